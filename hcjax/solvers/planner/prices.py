"""Prices each capability at each team and step, and finds robots' best routes at those prices."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core import loads, loops
from hcjax.core.instance import Robots
from hcjax.core.robot_states import full_capabilities, state_as_row, state_by_name
from hcjax.core.rules import Site
from hcjax.core.transition import State, state_like, working_load
from hcjax.core.travel import travel_steps
from hcjax.core.trees import PyTree, take, updated
from hcjax.runtime.lanes import in_lanes
from hcjax.solvers.planner.draws import uniform
from hcjax.solvers.planner.outlook import Outlook
from hcjax.solvers.planner.plans import HORIZON, Plan, for_each_lane, rule_for_any_move

# For a robot with a state, each team and step keeps the best way there in so many states.
_LABELS = 8


def price(outlook: Outlook, plan: Plan, capability: Array) -> Array:
    """Returns what a unit less of a capability loses and a unit more gains, `[2, HORIZON, teams]`.

    These are finite differences over the episode, for a typical robot's amount during one step.
    """
    start, able = outlook.start, full_capabilities(outlook.start.robots)
    amounts = jnp.where(start.robots.working, jnp.abs(able[:, capability]), 0)
    typical = jnp.where(amounts.any(), amounts.sum() / (amounts != 0).sum(), 1)
    change = typical * (jnp.arange(able.shape[1] + 1) == capability)
    # Each lane tries one step at all the teams. The one for less at the last step changes nothing.
    when, unchanged = jnp.tile(jnp.arange(HORIZON), 2), HORIZON - 1
    sign = jnp.repeat(jnp.array([-1.0, 1.0]), HORIZON).at[unchanged].set(0)

    def play_step(step: Array, carry: PyTree) -> PyTree:
        planned = plan.at(outlook, step)[1]
        load = working_load(planned)

        def one_lane(when: Array, sign: Array, sites: State, value: Array, shift: Array) -> PyTree:
            tried = load + (step == when) * sign * change
            tried = jnp.where(load >= 0, jnp.maximum(tried, 0), tried)
            after, gained = outlook.work(updated(planned, sites), step, plan.steps, tried)
            return state_like(sites, after), value + gained, shift + (tried - load).sum(axis=1)

        return in_lanes(one_lane, when, sign, *carry)

    sites = {path: x[0] for path, x in plan.states.items() if path.startswith("teams/")}
    first = for_each_lane((sites, *jnp.zeros((2, len(start.teams.valid)))), len(when))
    _, value, shift = loops.fori_loop(0, plan.steps, play_step, first)
    slopes = (value.T - value[:, unchanged]) / shift.T
    return jnp.where(jnp.isfinite(slopes), slopes, 0).reshape(2, HORIZON, -1)


def best_routes(outlook: Outlook, plan: Plan, prices: Array, chosen: Array, key: Array) -> Array:
    """Finds shortest paths in the time-expanded graph for the `chosen` robots, `[count]`.

    `prices` holds each capability's, `[capabilities, 2, HORIZON, teams]`. The paths ignore
    feasibility, and charge a slow trip for the work that it misses instead of delaying it.

    Returns:
      Their teams after each step, `[HORIZON, count]`.
    """
    start, mission = outlook.start, outlook.start.mission
    team, labels = jnp.arange(len(start.teams.valid)), 1 if start.robots.state is None else _LABELS

    def begin(robot: Array) -> PyTree:
        own = take(start.robots, robot)
        value = jnp.where((team == own.team)[:, None] & (jnp.arange(labels) == 0), 0, -jnp.inf)
        state = jax.tree.map(lambda x: jnp.tile(x, (*value.shape, 1)), own.state)
        return own, outlook.time[robot], (value, state)

    def forward(step: Array, carry: PyTree) -> PyTree:
        before, planned = plan.at(outlook, step)
        (less, more), admits = prices[:, :, step].transpose(1, 2, 0), rule_for_any_move(before)

        def one_robot(robot: Array, own: Robots, time: Array, value: Array, state: Any) -> PyTree:
            there = team == planned.robots.team[robot]
            terms = there[:, None] * loads.at_work(planned.robots)[robot, :-1], less, more
            able = full_capabilities(own)
            worth = jax.vmap(_worth, (None, 0, 0, 0))(able, *terms)
            missed = travel_steps(time, start.transit_rate) * jnp.maximum(worth, 0)
            possible = (time < jnp.inf) & (step >= own.transit) & admits(robot, team[:, None], team)
            possible |= team == team[:, None]
            trip = jnp.where(possible, start.travel_price * time + missed, jnp.inf)
            arriving = value[:, None] - trip[..., None]
            source, value = arriving.argmax(axis=0), arriving.max(axis=0)
            if state is None:
                return (value + worth[:, None], None), source

            def work_at(rows: Array, site: Site, *terms: Array) -> tuple[Array, Array]:
                named = jax.vmap(lambda row: state_by_name(mission, row))(rows)
                gained = jax.vmap(lambda x: _worth(mission.robot_capability(x, able), *terms))
                after = jax.vmap(lambda x: state_as_row(mission, mission.advance_robot(x, site)))
                return after(named), gained(named)

            state = _along(state, source[..., None], 0)
            state, gained = jax.vmap(work_at)(state, before.teams.site, *terms)
            fits = _label(outlook, state, key)[..., None] == jnp.arange(labels)
            rivals = jnp.where(fits, (value + gained)[..., None], -jnp.inf)
            winner = rivals.argmax(axis=1)
            kept = rivals.max(axis=1), _along(state, winner[..., None], 1)
            return kept, _along(source, winner, 1) * labels + winner

        kept, parent = in_lanes(one_robot, chosen, own, time, *carry[0])
        return kept, carry[1].at[step].set(parent.reshape(-1, len(chosen)))

    def backward(node: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        step, parent = row
        return jnp.where(step < plan.steps, _along(parent, node[None], 0)[0], node), node // labels

    own, time, first = in_lanes(begin, chosen)
    parents = jnp.zeros((HORIZON, len(team) * labels, len(chosen)), int)
    (value, _), parents = loops.fori_loop(0, plan.steps, forward, (first, parents))
    last = value.reshape(-1, len(chosen)).argmax(axis=0)
    return loops.scan(backward, last, (jnp.arange(HORIZON), parents), reverse=True)[1]


def _worth(capability: Array, planned: Array, less: Array, more: Array) -> Array:
    """Prices a robot's `capability` at a team where it adds `planned`. All are `[capabilities]`."""
    change = capability - planned
    return (less * planned + jnp.where(change < 0, less, more) * change).sum()


def _label(outlook: Outlook, state: Array, key: Array) -> Array:
    """Hashes robots' states, `[..., states]`, to labels, `[...]`. Each `key` hashes differently."""
    whole = jnp.array([one.whole for one in outlook.start.mission.robot_keys.values()])
    largest = jnp.abs(jnp.asarray(outlook.start.robots.state)).max(axis=0)
    level = jnp.floor(state / jnp.where(whole | (largest == 0), 1, largest / _LABELS))
    odd = 2 * (_LABELS * uniform(key, whole.shape)).astype(int) + 1
    return (level.astype(int) * odd).sum(axis=-1) & (_LABELS - 1)


def _along(array: Array, index: Array, axis: int) -> Array:
    return jnp.take_along_axis(array, index, axis=axis, mode="clip")
