"""Imitation of a teacher on the states that the student itself reaches (DAgger)."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

from hcjax.core.errors import InputError
from hcjax.core.instance import Instance
from hcjax.core.policy import Policy, propose, traits_of
from hcjax.core.transition import state_like
from hcjax.core.trees import take, updated
from hcjax.io import storage
from hcjax.io.fingerprints import Fingerprint
from hcjax.io.work_folders import claim_folder, working_folder
from hcjax.missions.mission_fingerprint import mission_fingerprint
from hcjax.networks.architecture import Params
from hcjax.networks.local.local_policy import LocalPolicy
from hcjax.policies.policy_fingerprint import policy_fingerprint
from hcjax.policies.policy_lookup import PolicyLike, named_policy
from hcjax.policies.policy_table import record_of
from hcjax.runtime import devices
from hcjax.runtime.batches import decide_each, map_instances
from hcjax.runtime.launches import per_item
from hcjax.scenarios.generator import Distribution
from hcjax.training.episode_learning import Examples
from hcjax.training.student_episodes import Student, at_teams, move_log_probs, play
from hcjax.training.training_instances import HELD_OUT, draw, replay

FORMAT = 1
_KIND = "set of labels"
_PASSES = 10
# A teacher that plans ahead labels so many steps at once.
_PLANNED_STEPS = 8


class Teacher(NamedTuple):
    """A policy to imitate, with the fingerprint of any that is not built in."""

    name: str
    policy: Policy
    code: Fingerprint | None


def find_teacher(teacher: PolicyLike, sources: Sequence[Distribution], network: type) -> Teacher:
    """Finds a teacher, perhaps a trained `network`, and checks that it runs every distribution."""
    mission = sources[0].mission
    try:
        name, policy = named_policy(teacher, mission, network=network)
        for source in sources:
            sound = source.replace(lossy=False)
            if traits_of(policy).on_host:
                decide_each(sound.batch(0, 1), policy)
            else:
                one = jax.eval_shape(sound.sample, jax.random.key(0))
                jax.eval_shape(functools.partial(propose, policy), one)
    except InputError as error:
        raise InputError(f"This teacher cannot run {mission.name}: {error}") from None
    built_in = isinstance(teacher, str) and record_of(teacher)
    return Teacher(name, policy, None if built_in else policy_fingerprint(policy, mission))


@contextlib.contextmanager
def teaching(
    teacher: Teacher,
    folder: Path,
    sources: Sequence[Distribution],
    settings: Mapping[str, float],
    seed: int,
    overwrite: bool,
) -> Iterator["Teaching"]:
    """Holds a folder of labels. Even with `overwrite`, those that suit this run are kept."""
    mission, record = sources[0].mission, record_of(teacher.name)
    manifest = {
        "kind": _KIND,
        "format": FORMAT,
        "mission": mission.name,
        "mixes": [source.description for source in sources],
        "teacher": teacher.name,
        "teacher's edition": max(record.changed_in, default=0) if record else 0,
        "decisions": settings["decisions"],
        "code": {"the mission": mission_fingerprint(mission), "the teacher": teacher.code},
    }
    with contextlib.ExitStack() as stack:
        if devices.is_leader():
            stack.enter_context(
                claim_folder(folder, "labels.json", manifest, overwrite, ["pass-*.npz"], reuse=True)
            )
        devices.wait_for_all("labels claimed")
        folder = working_folder(folder, overwrite)
        yield Teaching(teacher.policy, folder, sources, int(settings["decisions"]), seed)


class Teaching:
    """Has the teacher label the student's states in each pass, unless `folder` has those labels."""

    passes = _PASSES

    def __init__(
        self, teacher: Policy, folder: Path, sources: Sequence[Distribution], labels: int, seed: int
    ) -> None:
        self._teacher, self._folder, self._sources, self._seed = teacher, folder, sources, seed
        self._labels = -(-labels // _PASSES)
        self._known: dict[tuple[int, int], tuple[Instance, np.ndarray]] = {}

    def own_variables(self, policy: LocalPolicy, example: Instance) -> Params:
        return {"log_sharpness": jnp.ones(())}

    def student(self, policy: LocalPolicy, own: Params, steps: int) -> Student:
        return Student(policy, steps)

    def examples(self, number: int, students: Sequence[Student]) -> list[Examples]:
        places = [(done, mix) for done in range(number + 1) for mix in range(len(students))]
        missing = [place for place in places if place not in self._known]
        for done, mix in tqdm(missing, "Labelling", disable=None, leave=False):
            self._known[done, mix] = self._labelled(done, mix, students[mix])
        return [self._known[place] for place in places]

    def loss(self, policy: LocalPolicy, own: Params, example: Examples, uniform: Array) -> Array:
        """Each robot should prefer the teacher's move, given that all the others make theirs."""
        start, route = example
        step = (uniform**2 * jnp.minimum(len(route), start.steps_left)).astype(int)
        instance, label = replay(start, route, step, None), route[step]
        market = policy.market(instance)[0]
        log_probs = move_log_probs(policy, market, label, jnp.exp(own["log_sharpness"]))
        return -at_teams(market, log_probs, label).sum() / instance.teams.valid.sum()

    def _labelled(self, number: int, mix: int, student: Student) -> tuple[Instance, np.ndarray]:
        path, source = self._folder / f"pass-{number:02d}-mix-{mix + 1:02d}.npz", self._sources[mix]
        place = mix, HELD_OUT + number * self._labels, self._labels
        if devices.from_leader(np.array(path.exists())):
            return _read_labels(path, lambda seed: draw(source, seed, *place)[0])
        played = play(student, *draw(source, self._seed, *place))
        random = np.random.default_rng([self._seed, number, mix])
        episode, step = played.draw_states(random, self._labels)
        states = played.instances(episode, step)
        # The student's radio is not the teacher's.
        route = _routes(self._teacher, states.replace(radio=None), played.routes(episode, step))
        if devices.is_leader():
            header = {"kind": _KIND, "format": FORMAT, "seed": self._seed}
            arrays: dict[str, Any] = state_like(played.states, states)
            storage.write_arrays(path, header, {"episode": episode, "label": route, **arrays})
        return states, route


def _read_labels(path: Path, instances: Callable[[int], Instance]) -> tuple[Instance, np.ndarray]:
    """A file holds only what steps change. The rest comes from the `instances` of its seed."""
    header, arrays = storage.read_arrays(path, _KIND, FORMAT)
    with contextlib.suppress(KeyError, IndexError, TypeError, ValueError):
        start = take(instances(header["seed"]).without_events(), arrays.pop("episode"))
        route = arrays.pop("label")
        fit = all(x.shape == arrays[name].shape for name, x in state_like(arrays, start).items())
        if fit and route.shape[::2] == start.robots.team.shape:
            return updated(start, arrays), route
    raise InputError(f"{path}: damaged: it does not fit its distribution. Delete it.")


def _routes(teacher: Policy, batch: Instance, own: np.ndarray) -> np.ndarray:
    """Returns each robot's team after the steps that it decides, `[batch, steps, robots]`.

    Many plans tie, so a planner keeps the student's `own` routes unless it finds better ones.
    """
    if (traits := traits_of(teacher)).plan:
        return map_instances(_launch_plans, (batch, own), None, teacher, footprint=traits.footprint)
    return decide_each(batch, teacher).assignment[:, None]


@per_item
def _launch_plans(instance: Instance, own: Array, teacher: Any) -> Array:
    return teacher.traits.plan(instance, own)[:_PLANNED_STEPS]
