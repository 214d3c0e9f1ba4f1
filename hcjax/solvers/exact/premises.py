"""What the proofs take for granted, checked on each instance itself."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.decay import decay_tables, effectiveness_table
from hcjax.core.errors import InputError
from hcjax.core.instance import Instance
from hcjax.core.problem import Problem
from hcjax.core.trees import Tree

# Within these, no product in the branch and bound overflows float32.
_MOST_COST, _MOST_POWER = 1e30, 1e12
MOST_PRICE = 1e24

# In the order of `DecayCosts.broken`.
BROKEN_PREMISES = (
    "a robot has a fraction of a count, or a negative capability",
    "a team could reach a count too great to tabulate",
    "an effectiveness is negative or not finite",
    f"the robots' power is worth more than {_MOST_POWER:g}",
    "at a count that a team could reach, its weighted amount or its rate is negative, NaN or "
    f"above {_MOST_COST:g}, or their product is",
    f"a travel cost is negative or above {_MOST_COST:g}",
    "a team is not feasible at the start",
)


class DecayCosts(Tree):
    """A decay problem's costs. Padding, and any number that breaks a premise, is 0.

    Attributes:
      amount: The weighted amount at each count from `least_count` up, `[teams, counts]`.
      rate: The decay rate at those counts, `[teams, counts]`.
      least_count: 1, or 0 for padding and a team that may be empty, `[teams]`.
      worth: Each power's effectiveness, `[teams, powers]`.
      broken: Which of `BROKEN_PREMISES` apply, `[premises]`. The branch and bound needs every
        premise but the last.
    """

    amount: Array
    rate: Array
    least_count: Array
    worth: Array
    broken: Array


def decay_costs(problem: Problem, counts: int) -> DecayCosts:
    """Tabulates a `DecayMission`'s costs at `counts` counts a team, and checks the premises."""
    mission, teams, capability = problem.mission, problem.teams, problem.contribution[:, :-1]
    valid = teams.valid[:, None]
    needs_one = teams.valid if teams.may_be_empty is None else teams.valid & ~teams.may_be_empty
    least_count = needs_one.astype(float)
    count = least_count[:, None] + jnp.arange(counts)
    amount, rate = decay_tables(mission, teams.site, count)
    amount = teams.weight[:, None] * amount
    usable = _in_range(amount) & _in_range(rate) & _in_range(amount * rate)
    worth = jnp.where(valid, effectiveness_table(mission, teams.site, problem.team_count), 0)
    least, most = _count_range(problem, least_count)
    reached = valid & (count >= least[:, None]) & (count <= most[:, None])
    holds = (
        (capability >= 0).all() & (capability[:, 0] == jnp.floor(capability[:, 0])).all(),
        (most <= count[:, -1]).all(),
        ((worth >= 0) & (worth < jnp.inf)).all(),
        ((worth * capability[:, 1:].sum(axis=0)).sum(axis=1) <= _MOST_POWER).all(),
        (usable | ~reached).all(),
        (_in_range(problem.option_travel) | ~problem.allowed).all(),
        problem.feasible(problem.home),
    )
    amount, rate = (jnp.where(valid & usable, table, 0) for table in (amount, rate))
    return DecayCosts(amount, rate, least_count, worth, ~jnp.stack(holds))


def require_scorable(batch: Instance) -> None:
    """Refuses a batch of NumPy arrays in which no method could compare two assignments."""
    teams, robots = batch.teams, batch.robots
    home = robots.team.clip(0, teams.valid.shape[1] - 1)
    housed = (home == robots.team) & teams.valid[np.arange(len(home))[:, None], home]
    with np.errstate(all="ignore"):
        price = batch.travel_price[:, None] / robots.speed
    for fine, valid, complaint in (
        (np.isfinite(teams.weight), teams.valid, "weight of team {} is not finite"),
        (np.isfinite(teams.position), teams.valid, "position of team {} is not finite"),
        (np.isfinite(robots.capability), robots.valid, "capability of robot {} is not finite"),
        (np.isfinite(price), robots.valid, "price of travel over robot {}'s speed is not finite"),
        (housed, robots.valid, "team of robot {} does not exist"),
    ):
        if not fine.all() and (wrong := valid & ~fine.reshape(*valid.shape, -1).all(axis=2)).any():
            row, index = np.argwhere(wrong)[0]
            raise InputError(f"exact cannot solve instance {row}: the {complaint.format(index)}.")


def _in_range(cost: Array) -> Array:
    """Says which entries are from 0 to `_MOST_COST`. NaN is not."""
    return (cost >= 0) & (cost <= _MOST_COST)


def _count_range(problem: Problem, least_count: Array) -> tuple[Array, Array]:
    """Returns the least and the greatest count of each team in a feasible answer, `[teams]`."""
    options, counter = problem.options, problem.contribution[:, 0]

    def total(chosen: Array) -> Array:
        brought = jnp.where(chosen, options.spread(counter), 0)
        if options.slot_is_team:
            return brought.sum(axis=0)
        return jax.ops.segment_sum(brought.ravel(), options.team.ravel(), problem.team_count)

    stuck = ~options.any(problem.admissible)
    # Every other team keeps its least count.
    most = jnp.minimum(total(problem.allowed), counter.sum() - least_count.sum() + least_count)
    return total(problem.allowed & options.spread(stuck)), most
