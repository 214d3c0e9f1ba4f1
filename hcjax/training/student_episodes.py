"""The episodes that a local network plays while it learns, and the probability of each move."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hcjax.core import loads
from hcjax.core.episode import Trajectory
from hcjax.core.footprint import UNKNOWN
from hcjax.core.instance import Instance
from hcjax.core.radio import as_key
from hcjax.core.transition import State, remaining, state_like
from hcjax.core.trees import Tree, changed, static, take, updated
from hcjax.networks.local.local_features import typical_gain
from hcjax.networks.local.local_policy import LocalPolicy
from hcjax.runtime import runner
from hcjax.runtime.batches import map_instances
from hcjax.runtime.compiling import tuned_jit
from hcjax.runtime.tiling import Tiling
from hcjax.teams.market import Market, single_changes

# A gain of this share of a team's mean value is a close choice.
_CLOSE = 0.05
# A step with no cost to come has this weight, to teach staying.
_WHEN_IDLE = 0.02
_MOST_TO_COME = 1e4


class Student(Tree):
    """A policy in training, which plays so many `steps`. A subclass may explore."""

    policy: LocalPolicy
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
    """Episodes. But for `start`, each array is `[episodes, steps, ...]`.

    Attributes:
      start: The instances, with no events.
      states: The arrays that steps change, before each step.
      objective: `J`. It is 0 once an episode has no steps left.
      live: Whether the episode still had steps left.
      kept: The arrays that `Student.act` returned beside its moves.
    """

    start: Instance
    states: State
    objective: Any
    live: Any
    kept: Any

    def draw_states(self, random: np.random.Generator, count: int) -> tuple[np.ndarray, ...]:
        """Draws episodes and steps, each `[count]`, the more often the more cost is still to come.

        That is in units of the episode's first step, so the episodes that go wrong stand out.
        """
        size = np.nan_to_num(np.abs(self.objective), posinf=0)
        to_come = np.cumsum(size[:, ::-1], axis=1, dtype=float)[:, ::-1]
        unit = np.take_along_axis(size, (size > 0).argmax(axis=1)[:, None], axis=1) + 1e-30
        weight = self.live * (np.sqrt(np.minimum(to_come / unit, _MOST_TO_COME)) + _WHEN_IDLE)
        chance = weight.ravel() / weight.sum()
        drawn = random.choice(len(chance), count, count > self.live.sum(), chance)
        return np.unravel_index(drawn, weight.shape)

    def instances(self, episode: np.ndarray, step: np.ndarray) -> Instance:
        """Returns a batch of the states at these places, each `[count]`."""
        return updated(take(self.start, episode), take(self.states, (episode, step)))

    def routes(self, episode: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Returns the robots' teams after each step from those places, `[count, steps, robots]`."""
        teams = np.asarray(self.states["robots/team"])
        later = np.minimum(step[:, None] + 1 + np.arange(teams.shape[1]), teams.shape[1] - 1)
        return teams[episode[:, None], later]


def play(student: Student, batch: Instance, keys: Any) -> Played:
    """Plays each instance with the events of its key, `[batch, 2]`."""
    found = map_instances(launch_episodes, (batch, keys), None, student, footprint=UNKNOWN)
    return Played(batch.without_events(), *found)


@tuned_jit
def launch_episodes(tiling: Tiling, valid: Array, items: Any, student: Student) -> tuple[Any, ...]:
    """Returns the fields of `Played` but for the first. An episode at rest repeats its step."""

    def record(before: Instance, step: Trajectory, after: Instance) -> tuple[State, Array]:
        paths = (path for path in changed(before, after) if not path.startswith("events/"))
        return state_like(paths, before), step.objective

    batch, keys = items
    start = runner.begin(batch, keys, steps=student.steps)
    _, (states, objective), kept = runner.play(tiling, valid, start, student, record, student.steps)
    live = jnp.arange(student.steps) < batch.steps_left[:, None]
    return states, jnp.where(live, objective, 0), live, kept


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
