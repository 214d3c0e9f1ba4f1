"""The routes that a search starts from, and so never does worse than."""

import jax.numpy as jnp
from jax import Array

from hcjax.core import loops
from hcjax.core.instance import Instance
from hcjax.core.transition import expects_events, move, remaining
from hcjax.solvers.greedy import greedy_or_lookahead
from hcjax.solvers.planner.outlook import Outlook
from hcjax.solvers.planner.plans import HORIZON


def simple_routes(outlook: Outlook, steps: Array) -> Array:
    """Returns those of `stay`, `lookahead` and `greedy`, `[HORIZON, robots, 3]`."""
    start = outlook.start
    staying = jnp.tile(start.robots.team, (HORIZON, 1))

    def follow(_: None, looks_ahead: Array) -> tuple[None, Array]:
        def goes_on(carry: tuple[Array, Instance, Array]) -> Array:
            step, now, _ = carry
            return (step < steps) & (remaining(now).any() | expects_events(now))

        def advance(carry: tuple[Array, Instance, Array]) -> tuple[Array, Instance, Array]:
            step, now, route = carry
            moved = move(now, greedy_or_lookahead(now, looks_ahead))[0]
            route = jnp.where(jnp.arange(HORIZON)[:, None] >= step, moved.robots.team, route)
            return step + 1, outlook.work(moved, step, steps)[0], route

        return None, loops.while_loop(goes_on, advance, (jnp.zeros((), int), start, staying))[2]

    return jnp.stack([staying, *loops.scan(follow, None, jnp.array([True, False]))[1]], axis=-1)
