"""The episodes that a network plays while it learns, and the probability of each move."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from hcjax.core import loads
from hcjax.core.episode import Trajectory
from hcjax.core.footprint import Footprint
from hcjax.core.instance import Instance
from hcjax.core.radio import as_key
from hcjax.core.tracing import is_tracing
from hcjax.core.transition import State, remaining, state_like
from hcjax.core.trees import PyTree, Tree, changed, static, take, updated
from hcjax.networks.local.local_features import typical_gain
from hcjax.networks.local.local_policy import LocalPolicy
from hcjax.runtime import runner
from hcjax.runtime.compiling import tuned_jit
from hcjax.runtime.launches import Launch
from hcjax.runtime.tiling import Tiling
from hcjax.teams.market import Market, single_changes
from hcjax.training.cohorts import map_episodes
from hcjax.training.training_instances import Starts

# A gain of this share of a team's mean value is a close choice.
_CLOSE = 0.05
# A step with no cost to come has this weight, to teach staying.
_WHEN_IDLE = 0.02
_MOST_TO_COME = 1e4


class Student(Tree):
    """A policy in training, which plays up to so many `steps`. A subclass may explore."""

    policy: Any
    steps: int = static()

    def act(self, instance: Instance, key: Array) -> tuple[Array, Any]:
        """Returns each robot's next team, `[robots]`, and any arrays to keep of this step."""
        return self.policy(instance), ()

    def move(self, episode: runner.Episodes) -> runner.Move:
        key = jax.random.fold_in(as_key(episode.key), self.steps + episode.step)
        proposal, kept = self.act(episode.instance.without_events(), key)
        # While work is left, a student that stands still may yet explore or read the clock.
        return runner.Move(proposal, ~remaining(episode.instance).any(), kept)


class Played(NamedTuple):
    """Episodes. After the axes of their `Starts`, all but the first two have one for the steps.

    Attributes:
      start: The instances, with no events.
      finished: Whether no work was left.
      states: The arrays that steps change, before each step.
      route: Each robot's team after it.
      objective: `J`. It is 0 once an episode has no steps left.
      live: Whether the episode still had steps left.
      kept: The arrays that `Student.act` returned beside its moves.
    """

    start: Instance
    finished: Any
    states: State
    route: Any
    objective: Any
    live: Any
    kept: Any

    def draw_states(self, key: Array, count: int) -> tuple[Array, Array]:
        """Draws one mix's episodes and steps, each `[count]`, by `state_weights`.

        None comes twice until all have come.
        """
        weight = state_weights(self.objective, self.live)
        priority = jnp.log(weight.ravel()) + jax.random.gumbel(key, (weight.size,))
        best = jax.lax.top_k(priority, min(count, weight.size))[1]  # Gumbel top-k.
        return jnp.divmod(best[jnp.arange(count) % self.live.sum()], weight.shape[1])

    def instances(self, episode: Array, step: Array) -> Instance:
        """Returns a batch of one mix's states at these places, each `[count]`."""
        return updated(take(self.start, episode), take(self.states, (episode, step)))


def state_weights(objective: Array, live: Array) -> Array:
    """Weighs states, `[episodes, steps]`, the more the more cost is still to come.

    That is in units of the episode's first step, so the episodes that go wrong stand out.
    """
    size = jnp.nan_to_num(jnp.abs(objective), posinf=0)
    to_come = jax.lax.cumsum(size, axis=1, reverse=True)
    unit = jnp.take_along_axis(size, (size > 0).argmax(axis=1)[:, None], axis=1) + 1e-30
    return live * (jnp.sqrt(jnp.minimum(to_come / unit, _MOST_TO_COME)) + _WHEN_IDLE)


def play(student: Student, starts: Starts, spans: Array | None = None) -> Played:
    """Plays episodes, `[mixes, count]`, to their ends.

    With `spans`, `[mixes, count, 2]`, each has the number of its first step, and how many to take.
    """
    items = *starts, _whole_spans(starts.instance.steps_left) if spans is None else spans
    found = map_mixes(launch_episodes, items, student, footprint=student.policy.traits.footprint)
    return Played(starts.instance.without_events(), *found)


def map_mixes(launch: Launch, items: Any, *shared: Any, footprint: Footprint) -> Any:
    """Does `map_episodes` for items and results that are `[mixes, count, ...]`."""
    mixes, count = items[0].steps_left.shape

    def reshaped(tree: PyTree, axes: int, *shape: int) -> PyTree:
        # A CPU's launches take NumPy's arrays, which have no programs to compile.
        tree = tree if is_tracing() else jax.device_get(tree)
        return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[axes:]), tree)

    found = map_episodes(launch, reshaped(items, 2, mixes * count), *shared, footprint=footprint)
    return reshaped(found, 1, mixes, count)


@tuned_jit
def launch_episodes(tiling: Tiling, valid: Array, items: Any, student: Student) -> tuple[Any, ...]:
    """Returns the fields of `Played` but for the first. An episode at rest repeats its step."""

    def record(before: Instance, step: Trajectory, after: Instance) -> tuple[State, Array, Array]:
        paths = (path for path in changed(before, after) if not path.startswith("events/"))
        return state_like(paths, before), step.assignment, step.objective

    batch, keys, spans = items
    start = runner.begin(batch, keys, spans[:, 0], spans[:, 1])
    end, (*steps, objective), kept = runner.play(
        tiling, valid, start, student, record, student.steps
    )
    live = jnp.arange(student.steps) < spans[:, 1:]
    return end.totals.finished, *steps, jnp.where(live, objective, 0), live, kept


@jax.jit
def _whole_spans(steps: Array) -> Array:
    return jnp.stack([0 * steps, steps], axis=-1)


def stakes(policy: LocalPolicy, market: Market) -> Array:
    """Returns the size of each team's `w F`, `[teams]`, which is never 0 but for padding."""
    view = market.view
    values = loads.weighted_values(view.mission, view.teams, market.own.margins.load)
    least = typical_gain(policy.variables["statistics"])
    return jnp.where(view.teams.valid, jnp.nan_to_num(jnp.abs(values), posinf=0) + least, 0)


def move_log_probs(
    policy: LocalPolicy, market: Market, assignment: Array, sharpness: ArrayLike
) -> Array:
    """Returns each option's log-probability, `[rows, slots]`, if the other robots do as assigned.

    It rises with the gain over the robot's own team in `assignment`, `[robots]`. A move that is
    not allowed gets -inf.
    """
    options, gain = market.view.options, single_changes(market, assignment)[0]
    assigned, possible = options.leads_to(assignment), jnp.isfinite(gain)
    close = _CLOSE * stakes(policy, market).sum() / market.view.teams.valid.sum()
    # Gains span orders of magnitude, and the greatest must not drown the rest.
    logit = sharpness * jnp.arcsinh(jnp.where(possible, gain, 0) / close)
    logit = jnp.where(possible | assigned, logit, -jnp.inf)
    logit -= options.spread(jax.lax.stop_gradient(options.max(logit)))
    return logit - options.spread(jnp.log(options.sum(jnp.exp(logit))))


def at_teams(market: Market, per_option: Array, team: Array) -> Array:
    """Reads `per_option`, `[rows, slots]`, at each robot's `team`, `[robots]`."""
    options = market.view.options
    return options.sum(jnp.where(options.leads_to(team), per_option, 0))
