"""Measures what changing one robot's move gains over the rest of an episode."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from hcjax.core import loops
from hcjax.core.footprint import Footprint
from hcjax.core.instance import Instance
from hcjax.core.transition import expects_events, step, step_key, transition
from hcjax.core.trees import PyTree, take
from hcjax.networks.horizon.horizon_policy import HorizonPolicy
from hcjax.runtime.compiling import tuned_jit
from hcjax.runtime.launches import per_item
from hcjax.training.gradient_steps import Numbers
from hcjax.training.student_episodes import Played, Student, map_mixes, play
from hcjax.training.training_instances import Starts

CHANGES_AN_EPISODE = 4
CHANGING = Footprint(lanes=False, bytes_an_option=384)
# With random events, what follows after so many steps is mostly chance.
_STEPS_WITH_EVENTS = 20


class Evidence(NamedTuple):
    """Changes of a move. Gains are in units of a typical error, and 0 where none could be made.

    Attributes:
      predicted: The gain that the policy expected, `[changes]`.
      actual: The gain that came, `[changes]`.
      slope: The gradient of `predicted` in the weights, `[changes, weights]`.
    """

    predicted: Any
    actual: Any
    slope: Any


class _Change(NamedTuple):
    """Where to change a move.

    Attributes:
      start: The episode's instance.
      key: Its events'.
      route: Each robot's team after each step, `[steps, robots]`.
      near: A predicted gain within this of 0 is a close choice.
      when: The step.
    """

    start: Instance
    key: Any
    route: Any
    near: Any
    when: Any


def try_changes(student: Student, starts: Starts, numbers: Numbers, key: Array) -> Evidence:
    """Plays episodes, `[mixes, count]`, and then each again with a few changes, one at a time."""
    usual = play(student, starts)
    changes, spans = _planned_changes(starts, usual, numbers["noise"], key)
    after, *found = map_mixes(launch_changes, tuple(changes), student.policy, footprint=CHANGING)
    other = play(student, Starts(after, changes.key), spans)
    return _evidence(usual, other, changes.when, *found, numbers["unfinished_penalty"])


@tuned_jit
def _planned_changes(starts: Starts, played: Played, noise: Array, key: Array) -> PyTree:
    """Returns the changes, and the spans that follow them. They favour early steps with moves."""
    batch, clock = starts.instance, jnp.arange(1, played.live.shape[2] + 1)
    moved = (played.route != played.states["robots/team"]).any(axis=3) * played.live * clock
    lively = jnp.minimum(moved.max(axis=2) + 2, batch.steps_left)
    near = noise * _size(played) / batch.teams.valid.sum(axis=2)
    batch, keys, route, near, lively = _repeated((*starts, played.route, near, lively))
    when = (lively * jax.random.uniform(key, lively.shape) ** 1.5).astype(int)
    spans = jnp.stack([when + 1, jnp.maximum(_span(batch, when)[0], 1)], axis=-1)
    return _Change(batch, keys, route, near, when), spans


@per_item
def launch_changes(
    start: Instance, key: Array, route: Array, near: Array, when: Array, policy: HorizonPolicy
) -> tuple[Instance, Array, Array, Array]:
    """Replays an episode up to a `_Change`, and makes it. It favours a close choice.

    Returns the next instance, the step's `J`, the predicted gain or -inf, and its slope.
    """
    key = jax.random.wrap_key_data(key)
    instance = loops.fori_loop(
        0, when, lambda done, now: transition(now, route[done], step_key(key, done))[0], start
    )

    def chosen_gain(policy: HorizonPolicy) -> tuple[Array, Array]:
        gain, robot, team = policy.move_gains(instance, route[when])
        gumbel = jax.random.gumbel(jax.random.fold_in(key, -1 - when), gain.shape)
        pick = jnp.argmax(gumbel - jnp.log1p((jax.lax.stop_gradient(gain) / near) ** 2))
        return gain.ravel()[pick], route[when].at[robot.ravel()[pick]].set(team.ravel()[pick])

    (gain, changed), slope = jax.value_and_grad(chosen_gain, has_aux=True)(policy)
    changed = jnp.where(gain > -jnp.inf, changed, route[when])
    slope = jnp.nan_to_num(ravel_pytree(slope)[0], posinf=0, neginf=0)
    return *step(instance, changed, step_key(key, when)), gain, slope


@tuned_jit
def _evidence(
    usual: Played,
    other: Played,
    when: Array,
    objective: Array,
    predicted: Array,
    slope: Array,
    unfinished_penalty: Array,
) -> Evidence:
    usual = _repeated(usual)
    (span, events), size = _span(usual.start, when), _size(usual)
    since = jnp.arange(usual.live.shape[2]) - when[..., None]
    before = jnp.where((since >= 0) & (since <= span[..., None]), usual.objective, 0).sum(axis=2)
    gain = objective + jnp.where(span > 0, other.objective.sum(axis=2), 0) - before
    finishes = jnp.where(events | (span == 0), 0, 1.0 * other.finished - usual.finished)
    actual = gain / size + unfinished_penalty * finishes
    made = jnp.isfinite(predicted) & jnp.isfinite(actual)
    predicted, actual = jnp.where(made, predicted / size, 0), jnp.where(made, actual, 0)
    slope = jnp.where(made[..., None], slope / size[..., None], 0)
    # Scaled by its own errors, a noisy distribution does not drown the others.
    error = jnp.abs(predicted - actual)
    typical = 1.5 * error.sum(axis=1) / jnp.maximum((error != 0).sum(axis=1), 1) + 1e-9
    scaled = jax.vmap(lambda one, unit: Evidence(*(x / unit for x in one)))
    found = scaled((predicted, actual, slope), typical)
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), found)


def _span(batch: Instance, when: Array) -> tuple[Array, Array]:
    """Returns how many steps after a change count, and whether there are random events."""
    events, left = jax.vmap(jax.vmap(expects_events))(batch), batch.steps_left - when - 1
    return jnp.where(events, jnp.minimum(left, _STEPS_WITH_EVENTS), left), events


def _size(played: Played) -> Array:
    return jnp.abs(played.objective.sum(axis=2)) + 1e-30


def _repeated(episodes: PyTree) -> PyTree:
    count = jax.tree.leaves(episodes)[0].shape[1]
    return take(episodes, (slice(None), jnp.arange(count).repeat(CHANGES_AN_EPISODE)))
