"""What the methods that learn from episodes share: their environments, and the held-out costs."""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.footprint import UNKNOWN, Footprint
from hcjax.core.instance import Instance
from hcjax.core.transition import expects_events
from hcjax.core.trees import PyTree, stack, take, updated
from hcjax.networks.architecture import Params
from hcjax.networks.local.local_features import fit_statistics
from hcjax.networks.local.local_policy import LocalPolicy, feature_tables
from hcjax.runtime.batches import map_instances
from hcjax.runtime.compiling import tuned_jit
from hcjax.runtime.launches import per_item
from hcjax.scenarios.generator import Distribution, drawing_bytes
from hcjax.training.cohorts import Cohort, Member
from hcjax.training.gradient_steps import Numbers, State, Turn
from hcjax.training.loop import Point
from hcjax.training.student_episodes import Played, Student, play, state_weights
from hcjax.training.training_instances import (
    HELD_OUT,
    HELD_OUT_SEED,
    Starts,
    alike,
    draw,
    shape_groups,
)

RELATIVE_COST = "validation/relative_cost"
# Features are scaled to so many states of each distribution.
_STATES_TO_FIT = 512
# A step of the optimiser takes so many times a decision's memory for each example.
_FOR_A_GRADIENT = 4
# A CPU core finds the gradient of so many at a time.
_EXAMPLES_IN_CACHE = 32


class EpisodeMethod:
    """A method whose members play episodes.

    Attributes:
      cohort: The members.
      first: Each one's policy before training, on the host.
      groups: The numbers of the mixes, in groups of one shape. Each has its own programs.
      lengths: The most steps of an episode in each group.
    """

    def __init__(self, cohort: Cohort, first: Sequence[Any]) -> None:
        self.cohort, self.first, members = cohort, list(first), cohort.members
        self.settings, self.groups = members[0].settings, shape_groups(members[0].sources)
        self.lengths = [
            max(member.sources[mix].steps for member in members for mix in group)
            for group in self.groups
        ]

    def policy(self, state: State) -> Any:
        """Returns the policy of one member's state, or the placed policies of a placed state."""
        raise NotImplementedError

    def environments(self, starts: Callable[[Member, int], Starts]) -> list[Starts]:
        """Places each group's, `[mixes, count]`, given each member's `starts` of each mix."""
        members = self.cohort.members
        return [
            self.cohort.place(
                alike([stack(alike([starts(x, mix) for mix in group])) for x in members])
            )
            for group in self.groups
        ]

    def pools(self, size: int) -> list[Starts]:
        """Places so many instances of each mix to train on."""
        return self.environments(lambda x, mix: draw(x.sources[mix], x.seed, mix, HELD_OUT, size))

    def play(self, policies: Any, environments: Sequence[Starts]) -> list[Played]:
        return [
            self.cohort.each(play, (Student(policies, steps), starts))
            for steps, starts in zip(self.lengths, environments, strict=True)
        ]

    def validate(self, state: State, numbers: Numbers) -> list[Point]:
        points = []
        for (cost, finished), (first, _) in zip(
            self._scores(self.policy(state)), self._first_scores, strict=True
        ):
            relative = 1 + (cost - first) / np.where(first, np.abs(first), 1)
            means = {"cost": cost, "relative_cost": relative, "finished": finished}
            point = {f"validation/{name}": float(x.mean()) for name, x in means.items()}
            each = {f"mix_{n}/relative_cost": float(x) for n, x in enumerate(relative, 1)}
            points.append(point | (each if len(each) > 1 else {}))
        return points

    def training_point(self, step: int, loss: float, error_rate: float) -> Point:
        return {"train/loss": loss}

    def by_mix(self, groups: Sequence[PyTree]) -> list[PyTree]:
        """Splits one member's arrays of each group, `[mixes, ...]`, in the order of the mixes."""
        found = {
            mix: take(arrays, place)
            for group, arrays in zip(self.groups, groups, strict=True)
            for place, mix in enumerate(group)
        }
        return [found[mix] for mix in sorted(found)]

    @functools.cached_property
    def _held_out(self) -> list[Starts]:
        return self.environments(
            lambda x, mix: draw(x.sources[mix], HELD_OUT_SEED, mix, 0, HELD_OUT)
        )

    @functools.cached_property
    def _first_scores(self) -> list[np.ndarray]:
        return self._scores(self.cohort.place(self.first))

    def _scores(self, policies: Any) -> list[np.ndarray]:
        """Returns each member's mean cost and share finished, `[2, mixes]`."""
        means = [self.cohort.each(_means, (one,)) for one in self.play(policies, self._held_out)]
        return [np.array(self.by_mix(one), float).T for one in self.cohort.read(means)]


class LocalMethod(EpisodeMethod):
    """Trains a local `network`, and beside it any weights of the `method`'s own."""

    def own_variables(self, member: Member, policy: LocalPolicy) -> Params:
        raise NotImplementedError

    def start(self) -> list[tuple[Params, Params]]:
        if not self.first[0].variables["statistics"]["team"][2].any():
            self.first = self._with_statistics()
        return [
            (
                {"network": one.variables["params"], "method": self.own_variables(member, one)},
                {"statistics": one.variables["statistics"]},
            )
            for member, one in zip(self.cohort.members, self.first, strict=True)
        ]

    def variables(self, state: State) -> Params:
        return self.policy(state).variables

    def policy(self, state: State) -> LocalPolicy:
        return with_state(self.first[0], state)

    def batch_parts(self) -> tuple[int, int]:
        """Returns how many parts a batch has, and the examples in each."""
        size = int(self.settings["batch_size"])
        on_cores = 2 * -(-size // (2 * _EXAMPLES_IN_CACHE))
        parts = on_cores if self.cohort.mesh is None else self.cohort.devices_each
        return parts, -(-size // parts)

    def _with_statistics(self) -> list[LocalPolicy]:
        """Scales each member's features to the states that it reaches untrained."""
        own = self.environments(lambda x, mix: draw(x.sources[mix], x.seed, mix, 0, HELD_OUT))
        episodes, found = self.cohort.read(self.play(self.cohort.place(self.first), own)), []
        for member, policy, groups in zip(self.cohort.members, self.first, episodes, strict=True):
            random, rows = np.random.default_rng(member.seed), collections.defaultdict(list)
            for played in self.by_mix(groups):
                states = _drawn_states(played, random)
                tables = map_instances(_launch_tables, states, None, footprint=UNKNOWN)
                for name, (table, counts) in tables.items():
                    rows[name].append(table[counts])
            statistics = {name: fit_statistics(np.concatenate(x)) for name, x in rows.items()}
            found.append(policy.replace(variables={**policy.variables, "statistics": statistics}))
        return found


def with_state(policy: LocalPolicy, state: State) -> LocalPolicy:
    return policy.replace(variables={"params": state["params"]["network"], **state["fixed"]})


def pass_key(seed: Array, number: Array) -> Array:
    """Returns the key of a pass, which is none of the steps' keys."""
    return jax.random.fold_in(jax.random.key(seed), ~number)


def drawn_examples(turn: Turn, shape: tuple[int, int], count: Array | int) -> tuple[Array, Array]:
    """Draws a part of a batch of this `shape`: examples below `count`, and numbers below 1."""
    keys = jax.random.split(turn.key)
    drawn = jax.random.randint(keys[0], shape, 0, count), jax.random.uniform(keys[1], shape)
    return take(drawn, turn.part)


def bytes_a_member(
    sources: Sequence[Distribution], held: float, played: float, batch: float, use: Footprint
) -> float:
    """Estimates the memory for so many instances of each mix `held` and `played`, and a `batch`."""
    return sum(
        (held + played * x.steps / 4) * drawing_bytes(x) / 4
        + played * use.bytes(*x.option_shape)
        + batch * _FOR_A_GRADIENT * UNKNOWN.bytes(*x.option_shape) / len(sources)
        for x in sources
    )


@tuned_jit
def _means(played: Played) -> Array:
    """Returns each mix's mean cost and share finished, `[mixes, 2]`. Endless work is let off."""
    finished = played.finished | jax.vmap(jax.vmap(expects_events))(played.start)
    return jnp.stack([-played.objective.sum(axis=2), finished], axis=-1).mean(axis=1)


def _drawn_states(played: Played, random: np.random.Generator) -> Instance:
    weight = np.asarray(_state_weights(played.objective, played.live), float)
    chance, again = weight.ravel() / weight.sum(), played.live.sum() < _STATES_TO_FIT
    places = np.unravel_index(
        random.choice(len(chance), _STATES_TO_FIT, again, chance), weight.shape
    )
    return updated(take(played.start, places[0]), take(played.states, places))


_state_weights = jax.jit(state_weights)
_launch_tables: Callable[..., Any] = per_item(feature_tables)
