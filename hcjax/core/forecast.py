"""What a team can expect, from its mission's own rules."""

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core import loops
from hcjax.core.instance import Teams
from hcjax.core.rules import Rules, Site

TINY = 1e-30
_EVENT_DRAWS = 512


def two_steps(mission: Rules, site: Site, load: Array) -> tuple[Array, Array, Site]:
    """Returns two steps' values at `load`, `[capabilities]`, and the site between them."""
    after = mission.advance(site, load)
    return mission.value(site, load), mission.value(after, load), after


def step_ratio(first: Array, second: Array) -> Array:
    """Returns `|second| / |first|`, for the values of two successive steps."""
    return jnp.abs(second) / (jnp.abs(first) + TINY)


def persistence(first: Array, second: Array) -> Array:
    """Returns the share of one step's value that is left in the next, from 0 to 1."""
    return jnp.minimum(step_ratio(first, second), 1)


def discount(steps: Array) -> Array:
    """Returns the discount under which a constant counts `steps` times, or at least once."""
    return 1 - 1 / jnp.maximum(steps, 1)


def geometric_forecast(first: Array, second: Array, steps: Array) -> tuple[Array, Array]:
    """Returns the discounted sum of the geometric series from two steps' values, and its ratio."""
    factor, ratio = discount(steps), persistence(first, second)
    return first + factor * second / (1 - factor * ratio), ratio


def typical_events(mission: Rules, teams: Teams) -> tuple[Array, Site]:
    """Returns the chance that a step's events change each site, `[teams]`, and the mean result.

    The draws come from fixed keys, which have nothing to do with the world's.
    """
    if type(mission).random_event is Rules.random_event:
        return jnp.zeros_like(teams.weight), teams.site
    if known := jax.vmap(mission._typical_event)(teams.site):
        return jnp.where(teams.valid, known[0], 0), known[1]
    expected = jax.vmap(lambda site, valid: mission.expects_events(site) & valid)(
        teams.site, teams.valid
    )
    State = tuple[Array, Array, Site]

    def draw(state: State) -> State:
        chance, struck = jax.vmap(lambda site, _: _typical_event(mission, site))(state[2], expected)
        return jnp.array(False), jnp.where(expected, chance, 0), struck

    # A loop of at most one turn, which unlike `cond` is skipped under `vmap` too.
    start = (expected.any(), jnp.zeros_like(teams.weight), teams.site)
    return loops.while_loop(lambda state: state[0], draw, start)[1:]


def _typical_event(mission: Rules, site: Site) -> tuple[Array, Site]:
    def changes(key: Array) -> Site:
        struck = mission.random_event(key, site)
        return {
            name: struck[name].astype(float) - array.astype(float)
            for name, array in site.items()
            if struck[name] is not array
        }

    drawn = jax.vmap(changes)(jax.random.split(jax.random.key(0), _EVENT_DRAWS))
    changed = jnp.zeros(_EVENT_DRAWS, bool)
    for change in drawn.values():
        changed |= (change != 0).reshape(_EVENT_DRAWS, -1).any(axis=1)
    count, typical = changed.astype(float).sum(), dict(site)
    for name, change in drawn.items():
        mean = site[name].astype(float) + change.sum(axis=0) / jnp.maximum(count, 1)
        whole = not jnp.issubdtype(site[name].dtype, jnp.floating)
        typical[name] = (jnp.floor(mean + 0.5) if whole else mean).astype(site[name].dtype)
    return count / _EVENT_DRAWS, typical
