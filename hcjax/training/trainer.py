"""Checks what a network is to learn from, and takes members from their folders to policy files."""

import contextlib
import functools
import json
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from hcjax.core.errors import InputError, is_out_of_memory
from hcjax.core.mission import Mission
from hcjax.core.tracing import standard_numerics
from hcjax.core.trees import flatten
from hcjax.io.fingerprints import text_digest
from hcjax.networks.architecture import Params, require_mission
from hcjax.networks.network_table import METHODS, build_network, is_own, network_record
from hcjax.networks.user_network import network_class
from hcjax.old_formats.policies import refuse_retired
from hcjax.policies.policy_files import StoredPolicy, code_of, unflatten, write_policy
from hcjax.policies.policy_lookup import PolicyLike, find_policy
from hcjax.policies.policy_table import TEACHER
from hcjax.runtime import devices
from hcjax.training.cohorts import Cohort, Member, cohort_size
from hcjax.training.datasets import read_manifest
from hcjax.training.episode_methods import RELATIVE_COST
from hcjax.training.gradient_steps import State
from hcjax.training.imitation import Imitation, Splits
from hcjax.training.label_files import LabelFolder, label_folder
from hcjax.training.loop import Method, Point, train_cohort
from hcjax.training.policy_iteration import PolicyIteration
from hcjax.training.ppo import Ppo
from hcjax.training.run_folders import Run
from hcjax.training.teachers import Teacher
from hcjax.training.teaching import Teaching
from hcjax.training.training_instances import with_length

TRADING_ROUNDS = 4

PathLike = str | os.PathLike[str]


class Course(NamedTuple):
    """What members share, beside the shapes of their settings and sources. See `train`.

    Folders that are not `kept` get nothing but policies: no checkpoints, and no files of curves.
    """

    network: str | type
    mission: Mission
    data: Sequence[Path] = ()
    teacher: PolicyLike | None = None
    labels: PathLike | None = None
    start_from: PathLike | None = None
    checkpoint_every: int = 1000
    command: str = ""
    kept: bool = True


class Trained(NamedTuple):
    """A member's curves, and why it has no policy, or else any doubt about its policy."""

    curves: list[Point]
    error: str | None = None
    warning: str | None = None


class Trainer:
    """Trains members that are like `example`. Bad input is refused before any folder is made."""

    @standard_numerics
    def __init__(self, course: Course, example: Member) -> None:
        self._course, settings, network = course, example.settings, course.network
        own = network_class(network) if not isinstance(network, str) or is_own(network) else None
        self._name = f"{own.__module__}:{own.__qualname__}" if own else str(network)
        self._architecture = build_network(self._name, settings, own)
        self._record = record = network_record(self._name, settings)
        self._plays = record.learns_from == "episodes"
        self._imitates = record.is_local and METHODS[int(settings["method"])] == "imitation"
        self._require_what_it_learns_from(example)
        self._code = code_of(self._architecture, course.mission)
        # What a run must have to go on, and what its policy file tells of it.
        self._terms: dict[str, Any] = {}
        self._origin: dict[str, Any] = {}
        self._start: Params = None
        if self._plays:
            self._prepare_for_episodes(example)
            return
        self._origin["data"] = [read_manifest(folder) for folder in course.data]
        # By their manifests, so that a run still resumes after the data moves.
        self._terms["data"] = [
            text_digest(json.dumps(x, sort_keys=True)) for x in self._origin["data"]
        ]
        self._splits = Splits.read(course.data, course.mission, self._architecture)

    def description(self, member: Member) -> dict[str, Any]:
        """Returns all that a member's result depends on."""
        names = {"network": self._name, "mission": self._course.mission.name}
        own = {"seed": member.seed, "settings": member.settings, **self._mixes(member)}
        return names | own | self._terms | {"code": self._code}

    @standard_numerics
    def train(self, members: Sequence[Member], overwrite: bool = False) -> list[Trained]:
        """Trains as many at once as fit. With `overwrite` an error is raised, to keep old work."""
        size, done = cohort_size(len(members), self.bytes_a_member(members[0])), list[Trained]()
        while some := members[len(done) : len(done) + size]:
            title = (
                f"Training {len(done) + 1} of {len(members)}" if size < len(members) else "Training"
            )
            try:
                done += self._train_cohort(some, size, overwrite, title)
            except Exception as error:
                # Hosts could not agree to start again.
                if size == 1 or not is_out_of_memory(error) or jax.process_count() > 1:
                    raise
                size = -(-size // 2)
        return done

    def _train_cohort(
        self, members: Sequence[Member], size: int, overwrite: bool, title: str
    ) -> list[Trained]:
        folders, runs = list[LabelFolder](), list[Run]()
        cohort = Cohort([_with_lengths(x) for x in members], size)
        method = self.method(cohort, folders)
        # The folders stay claimed until the policy files are in them.
        with contextlib.ExitStack() as stack:

            def open_runs() -> list[Run]:
                for member in members:
                    run = Run(member.folder, self.description(member), overwrite, self._course.kept)
                    runs.append(stack.enter_context(run))
                if self._imitates:
                    folders.extend(self._label_folders(stack, cohort.members, overwrite))
                return runs

            states = train_cohort(cohort, method, open_runs, self._course.checkpoint_every, title)
            found = [self._finish(method, *one) for one in zip(members, runs, states, strict=True)]
            if overwrite and found[0].error:
                raise InputError(found[0].error)
        return found

    def method(self, cohort: Cohort, folders: list[LabelFolder]) -> Method:
        code = json.dumps(self._code, sort_keys=True)
        if not self._plays:
            return Imitation(cohort, self._architecture, self._splits, code)
        policy_with = functools.partial(self._architecture.as_policy, self._course.mission.name, 0)
        first = [policy_with(self._start or self._untrained(x.seed)) for x in cohort.members]
        if self._imitates:
            return Teaching(cohort, first, code, self._teacher, folders)
        return (Ppo if self._record.is_local else PolicyIteration)(cohort, first, code)

    def bytes_a_member(self, member: Member) -> float:
        if not self._plays:
            return self._splits.bytes_a_member(member.settings)
        member = _with_lengths(member)
        if self._imitates:
            return Teaching.bytes_a_member(member, self._teacher)
        return (Ppo if self._record.is_local else PolicyIteration).bytes_a_member(member)

    def _label_folders(
        self, stack: contextlib.ExitStack, members: Sequence[Member], overwrite: bool
    ) -> list[LabelFolder]:
        def claim(folder: Path, member: Member, replace: bool) -> LabelFolder:
            teacher = self._teacher.name, self._teacher.code
            return stack.enter_context(label_folder(folder, member, *teacher, replace))

        if shared := self._course.labels:
            return [claim(Path(shared), members[0], False)] * len(members)
        return [claim(x.folder / "labels", x, overwrite) for x in members]

    def _finish(self, method: Method, member: Member, run: Run, state: State) -> Trained:
        run.write_curves(member.seed)
        if step := math.ceil(state["diverged"] / method.schedule.unit):
            kept = f" {run.folder} keeps its last good checkpoint." * self._course.kept
            return Trained(
                run.curves,
                f"Training diverged: the loss or its gradient was not finite at step {step}.{kept} "
                "Look for a log, root or division in the network, or lower --learning_rate.",
            )
        own = {"command": self._course.command, "seed": member.seed, "code": self._code}
        origin, arrays = own | self._mixes(member) | self._origin, flatten(method.variables(state))
        rounds = {"policy.npz": 0} | ({} if self._plays else {"policy-refined.npz": TRADING_ROUNDS})
        names = self._name, self._course.mission.name, dict(member.settings)
        for file, trading in rounds.items():
            # A run that had finished keeps its very files.
            if devices.is_leader() and (run.has_moved or not (run.folder / file).exists()):
                write_policy(run.folder / file, StoredPolicy(*names, trading, origin, arrays))
        if (cost := run.curves[-1].get(RELATIVE_COST, 0) if run.curves else 0) <= 1:
            return Trained(run.curves)
        more = "--steps" if self._record.is_local else "--steps or --pairs"
        return Trained(
            run.curves,
            warning=f"On held-out episodes, the trained policy costs {cost:.3f} of the one that it "
            f"started from. Try more {more}, or a lower --learning_rate.",
        )

    def _mixes(self, member: Member) -> dict[str, Any]:
        return {"mixes": [one.description for one in member.sources]} if self._plays else {}

    def _untrained(self, seed: int) -> Params:
        return jax.device_get(self._initialise(jax.random.key(seed)))

    def _prepare_for_episodes(self, example: Member) -> None:
        course, architecture = self._course, self._architecture
        self._initialise = jax.jit(
            functools.partial(architecture.untrained_variables, course.mission)
        )
        untrained = self._untrained(example.seed)
        if course.start_from:
            found = _trained_start(os.fspath(course.start_from), course.mission, untrained)
            self._start, self._origin["start_from"] = found
            self._terms["start_from"] = text_digest(ravel_pytree(self._start)[0].tobytes())
        if self._imitates:
            sources = _with_lengths(example).sources
            self._teacher = Teacher(course.teacher or TEACHER, sources, type(architecture.network))
            self._terms["teacher"] = self._origin["teacher"] = self._teacher.name

    def _require_what_it_learns_from(self, example: Member) -> None:
        name, course = self._name, self._course
        if self._plays and course.data:
            raise InputError(f"{name} learns from episodes that it plays. Drop --data.")
        if not self._plays and (example.sources or not course.data):
            raise InputError(
                f"{name} learns from labels. Give it only --data, from `hcjax generate`."
            )
        if not self._plays and course.start_from:
            raise InputError(
                f"{name} learns from labels, and always starts afresh. Drop --start_from."
            )
        if any(one.mission != course.mission for one in example.sources):
            raise InputError("Every distribution in source must be of the one mission.")
        if (course.teacher or course.labels) and not self._imitates:
            raise InputError("Only a local network's imitation takes a --teacher or --labels.")


def _with_lengths(member: Member) -> Member:
    return member._replace(sources=[with_length(x, member.settings) for x in member.sources])


def _trained_start(
    name: str, mission: Mission, untrained: Params
) -> tuple[Params, Mapping[str, object]]:
    """Returns a policy's variables and their origin, once they are seen to fit `untrained`."""
    _, stored = find_policy(name, mission)
    if stored is None:
        raise InputError(f"{name} has no weights for {mission.name!r} to start from.")
    require_mission(stored.mission, mission, Path(name))
    reason = "whose layers training does not use. --policy still opens it. Drop --start_from."
    refuse_retired(name, stored.network, stored.format, reason)
    if jax.tree.map(np.shape, dict(stored.arrays)) != jax.tree.map(np.shape, flatten(untrained)):
        shape = " ".join(f"--{key}={stored.settings[key]:g}" for key in ("width", "rounds"))
        raise InputError(f"{name} has another shape: that of --network={stored.network} {shape}.")
    return unflatten(stored.arrays), stored.origin
