"""An instance of any mission as rows of numbers from -1 to 1, which no change of units alters.

Each quantity is compared with one of the same kind in the same instance, so nothing is fitted.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core import loads, transition
from hcjax.core.admission import free_to_move
from hcjax.core.forecast import discount, persistence, two_steps, typical_events
from hcjax.core.instance import Instance
from hcjax.core.loads import Margins
from hcjax.core.problem import Problem
from hcjax.core.robot_states import full_capabilities
from hcjax.core.settings import HAMILTON, OPEN
from hcjax.core.tracing import cpu_barrier
from hcjax.core.travel import link_lengths, travel_steps
from hcjax.core.trees import take, where

# A count of so many robots, links or steps is shown as a half.
_FEW, _MANY_STEPS = 3, 10


@jax.jit  # A `reset` outside `jit` would compile each of its operations.
def reward_unit(instance: Instance) -> Array:
    """Returns the size of a step's `J` in the episode that starts here, which is above 0."""
    chance, struck = typical_events(instance.mission, instance.teams)
    now = _stakes(instance, _margins(instance))
    later = _stakes(instance, _margins(instance.replace(teams=instance.teams.replace(site=struck))))
    # An episode may start with no work, and wait for chance to bring some.
    unit = (now + jnp.minimum(chance * instance.steps_left, 1) * jnp.maximum(later - now, 0)).sum()
    return jnp.where(unit > 0, unit, 1)


def feature_rows(problem: Problem) -> tuple[Array, Array, Array, Array]:
    """Describes a step.

    Returns:
      The rows of the teams, `[teams, features]`, of the robots, `[robots, features]`, and of their
      options, `[rows, slots, features]`. Then each team's stake in the units of `J`, `[teams]`.
    """
    mission, teams, margins = problem.mission, problem.teams, _margins(problem)
    stake = _stakes(problem, margins)
    unit = _mean(stake, teams.valid)
    first, second, _ = jax.vmap(lambda *team: two_steps(mission, *team))(
        teams.site, margins.load[:, :-1]
    )
    # How many steps' worth of its present value a team has ahead, if nobody moves.
    ahead = 1 / (1 - discount(problem.steps_left) * persistence(first, second))
    of_teams = _joined(
        teams.valid,
        _against(stake, unit),
        _against(teams.weight * first, stake),
        _against(second - first, jnp.abs(first)),
        _against(ahead - 1, _FEW),
        *_team_columns(problem, margins, stake),
    )
    of_robots = _joined(
        problem.robots.working,
        _against(stake[problem.home], unit),
        _against(ahead[problem.home] - 1, _FEW),
        *_robot_columns(problem, margins),
    )
    return of_teams, of_robots, _option_rows(problem, unit, ahead), stake


def _team_columns(problem: Problem, margins: Margins, stake: Array) -> list[Any]:
    mission, teams, links, load = problem.mission, problem.teams, problem.links, margins.load
    typical = _typical_robot(problem)
    # Whichever features of the wider world are in use, a mission's rows have one width.
    site: dict[str, Any] = dict.fromkeys(mission._optional_arrays, jnp.zeros_like(stake))
    site |= {name: array for name, array in teams.site.items() if array.ndim == 1}
    own = [teams.weight, transition.remaining(problem), *(site[name] for name in sorted(site))]
    own.append(jax.vmap(mission.features, axis_size=len(stake))(teams.site, load[:, :-1]))
    rule = HAMILTON if problem.rule is None else problem.rule
    return [
        _against(margins.gain(typical[None]), stake),
        _against(load, _FEW * jnp.abs(typical)),
        _against(links.rows.sum(links.is_open.astype(float)) - 1, _FEW),
        _against(problem.steps_left, _MANY_STEPS),
        rule == HAMILTON,
        rule == OPEN,
        _among(jnp.column_stack(own), teams.valid),
    ]


def _robot_columns(problem: Problem, margins: Margins) -> list[Any]:
    robots, home = problem.robots, take(margins, problem.home)
    state = jnp.zeros((len(robots.team), len(problem.mission.robot_keys)))
    own = robots.capability, robots.speed, state if robots.state is None else robots.state
    return [
        _against(home.load[:, -1], _FEW),
        home.allows(-problem.contribution),
        free_to_move(robots),
        _against(robots.transit, _FEW),
        _among(jnp.column_stack(own), robots.working),
    ]


def _option_rows(problem: Problem, unit: Array, ahead: Array) -> Array:
    options, time, moves = problem.options, problem.option_time, problem.admissible
    benefit, cost, travel = (
        problem.benefit,
        options.spread(problem.cost),
        problem.travel_price * time,
    )
    lasting = benefit * options.of_team(ahead) - cost * options.spread(ahead[problem.home])
    gains = benefit, cost, travel, benefit - cost - travel, lasting - travel
    columns = [_against(gain, unit / _FEW) for gain in gains]
    columns.append(_against(travel_steps(time, problem.transit_rate), _FEW))
    stays = options.leads_to(problem.home) & options.spread(problem.robots.working)
    # Whole planes are quicker to work out than numbers that interleave.
    planes = jnp.stack([stays, *(jnp.where(moves, column, 0) for column in columns)])
    return jnp.moveaxis(cpu_barrier(planes.astype(jnp.float32)), 0, -1)


def _margins(instance: Instance) -> Margins:
    return loads.margins(instance.mission, instance.teams, loads.held_load(instance))


def _stakes(instance: Instance, margins: Margins) -> Array:
    """Adds up the sizes of a team's value, of one more robot's gain and of a trip, `[teams]`."""
    teams, robots, links = instance.teams, instance.robots, instance.links
    value = teams.weight * jax.vmap(instance.mission.scale)(teams.site, margins.load[:, :-1])
    length = link_lengths(links, teams.position).ravel()
    trip = _mean(length, (length > 0) & (length < jnp.inf)) * _mean(1 / robots.speed, robots.valid)
    gain = jnp.abs(margins.gain(_typical_robot(instance)[None]))
    return jnp.where(teams.valid, value + gain + instance.travel_price * trip, 0)


def _typical_robot(instance: Instance) -> Array:
    """Returns what the fleet's mean robot adds to a load, `[capabilities + 1]`."""
    return jnp.append(_mean(full_capabilities(instance.robots), instance.robots.valid), 1)


def _mean(values: Array, valid: Array) -> Array:
    """Averages the rows of `values`, `[rows, ...]`, that are `valid`. With none it gives 0."""
    return where(valid, values, 0.0).sum(axis=0) / jnp.maximum(valid.sum(), 1)


def _among(values: Array, valid: Array) -> Array:
    """Compares `values`, `[rows, columns]`, with the mean size of their column's `valid` rows."""
    sizes = jnp.abs(values)
    return _against(values, _mean(jnp.where(sizes < jnp.inf, sizes, 0), valid))


def _against(value: Any, unit: Any) -> Array:
    """Returns `value / (|value| + unit)`, which is a half at `unit`, or else its sign."""
    share = value / (jnp.abs(value) + unit)
    return jnp.where(jnp.abs(share) <= 1, share, (value > 0) * 1.0 - (value < 0))


def _joined(valid: Array, *columns: Any) -> Array:
    """Joins columns and blocks of columns to `[*valid.shape, features]`, with 0 if not `valid`."""
    blocks = (x if jnp.ndim(x) > valid.ndim else jnp.expand_dims(x, -1) for x in columns)
    kept = [jnp.where(valid[..., None], block, 0).astype(jnp.float32) for block in blocks]
    return jnp.concatenate(kept, axis=-1)
