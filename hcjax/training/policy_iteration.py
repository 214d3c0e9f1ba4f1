"""Trains `gnn-horizon` on the episode cost, by approximate policy iteration.

Each pass plays episodes, changes one robot's move in each, and plays on with the same events. The
network learns to predict what such a change gains. No gradient passes through an episode, so the
mask and the moves stay exact, and any mission will do.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from hcjax.core.trees import PyTree, Tree, length, static, take
from hcjax.networks.architecture import Params
from hcjax.networks.horizon.horizon_policy import HorizonPolicy
from hcjax.runtime.compiling import tuned_jit
from hcjax.training.changed_moves import CHANGES_AN_EPISODE, CHANGING, Evidence, try_changes
from hcjax.training.cohorts import Cohort, Member
from hcjax.training.episode_methods import EpisodeMethod, bytes_a_member, pass_key
from hcjax.training.gradient_steps import Examples, Learner, Numbers, State, Totals, Turn
from hcjax.training.loop import Schedule
from hcjax.training.student_episodes import Student
from hcjax.training.training_instances import Starts

_EPISODES_A_GROUP = 8
# An update on fewer changes than this is mostly noise.
_CHANGES_AN_UPDATE = 200
# An error sways an update by at most this many typical ones.
_LARGEST_ERROR = 3.0


class GainLoss(Tree):
    """Huber's loss on the predicted gains, in passes of so many `episodes` and `updates`."""

    episodes: int = static()
    updates: int = static()

    def __call__(
        self, state: State, numbers: Numbers, group: PyTree, shared: None, turn: Turn
    ) -> tuple[Array, Totals]:
        evidence, weights = group
        some = take(evidence, turn.step % self.updates)
        # The prediction is followed to first order, so no episode is looked at again.
        predicted = some.predicted + some.slope @ (ravel_pytree(state["params"])[0] - weights)
        loss = optax.huber_loss(predicted, some.actual, delta=_LARGEST_ERROR).sum()
        return loss, jnp.array([loss, 0, length(some)])


class PolicyIteration(EpisodeMethod):
    """Users count its passes as steps."""

    def __init__(self, cohort: Cohort, first: Sequence[HorizonPolicy], code: str) -> None:
        super().__init__(cohort, first)
        episodes, mixes = (
            int(self.settings["pairs"]) * _EPISODES_A_GROUP,
            sum(map(len, self.groups)),
        )
        updates = max(1, mixes * episodes * CHANGES_AN_EPISODE // _CHANGES_AN_UPDATE)
        self.schedule = Schedule(int(self.settings["steps"]), updates, unit=updates)
        self._loss, last = GainLoss(episodes, updates), self.schedule.last_step
        self.learner = Learner(self._loss, "adam", last, updates, cohort.devices_each, code=code)

    @staticmethod
    def bytes_a_member(member: Member) -> float:
        changes = member.settings["pairs"] * _EPISODES_A_GROUP * CHANGES_AN_EPISODE
        return bytes_a_member(member.sources, member.settings["pool"], changes, 0, CHANGING)

    def start(self) -> list[tuple[Params, Params]]:
        return [(one.weights, {}) for one in self.first]

    def policy(self, state: State) -> HorizonPolicy:
        return self.first[0].replace(weights=state["params"])

    def variables(self, state: State) -> Params:
        return state["params"]

    def collect(self, state: State, numbers: Numbers, steps: range) -> Examples:
        students = [Student(self.policy(state), most) for most in self.lengths]
        number = np.int32(steps.start // self.schedule.steps)
        return Examples(
            (self.cohort.each(gather, (students, self._pools, numbers), number, self._loss),)
        )

    @functools.cached_property
    def _pools(self) -> list[Starts]:
        return self.pools(int(self.settings["pool"]))


def gather(
    students: Sequence[Student],
    pools: Sequence[Starts],
    numbers: Numbers,
    number: Array,
    loss: GainLoss,
) -> tuple[Evidence, Array]:
    """Returns a pass's evidence, `[updates, changes]`, and the weights that it was found with."""
    starts, keys = _next_starts(pools, numbers["seed"], number, loss)
    groups = zip(students, starts, keys[1:], strict=True)
    found = [try_changes(student, some, numbers, key) for student, some, key in groups]
    return _dealt(found, students[0].policy, keys[0], loss)


@tuned_jit
def _next_starts(
    pools: Sequence[Starts], seed: Array, number: Array, loss: GainLoss
) -> tuple[list[Starts], list[Array]]:
    keys, starts = iter(jax.random.split(pass_key(seed, number), 3 * len(pools) + 1)), []
    for pool in pools:
        mixes, size = pool.key.shape[:2]
        chosen = jax.random.randint(next(keys), (mixes, loss.episodes), 0, size)
        events = jax.random.bits(next(keys), (*chosen.shape, 2), jnp.uint32)
        starts.append(Starts(jax.vmap(take)(pool.instance, chosen), events))
    return starts, list(keys)


@tuned_jit
def _dealt(
    found: Sequence[Evidence], policy: HorizonPolicy, key: Array, loss: GainLoss
) -> tuple[Evidence, Array]:
    evidence = jax.tree.map(lambda *parts: jnp.concatenate(parts), *found)
    order = jax.random.permutation(key, length(evidence))[length(evidence) % loss.updates :]
    return take(evidence, order.reshape(loss.updates, -1)), ravel_pytree(policy.weights)[0]
