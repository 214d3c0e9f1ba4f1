"""Depth-first branch and bound for decay missions with few teams.

The bound is a Lagrangian relaxation. Given each team's prices for power and for count, every free
robot takes its best offer alone, every team buys its best load alone, and the sum bounds `J` from
above. Subgradient steps lower that bound, and options that cannot beat the incumbent are struck.
"""

import jax.numpy as jnp
from jax import Array

from hcjax.core import loops
from hcjax.core.problem import Problem
from hcjax.core.trees import Tree
from hcjax.solvers.exact.premises import MOST_PRICE, DecayCosts
from hcjax.solvers.greedy import steepest_ascent

# "Proven" means that nothing is better by more than this share of |J|: a few float32 roundings.
TOLERANCE = 1e-6
_PRICE_STEPS = 6
_OPEN = 2**30
# A slope below this is lost to float32, so a bound may be short by this much for a unit of power.
_LEAST_SLOPE = 1e-37


class Search(Tree):
    """A search in progress.

    Attributes:
      counter: What each robot adds to the count, `[robots]`.
      power: What its power is worth at each team, `[robots, teams]`.
      travel: The travel cost of each option, `[robots, teams]`.
      amount: The weighted amount at each count from `least_count` up, `[counts, teams]`.
      rate: The decay rate at those counts, `[counts, teams]`.
      least_count: The least count at which each team is feasible, `[teams]`.
      struck_at: The depth at which an option was struck out, or `_OPEN`, `[robots, teams]`.
      taken_at: The depth that began by taking this option, or 0, `[robots, teams]`.
      depth: The current depth. The search is over at -1.
      prices: Each team's price for a counter and for power, `[2, teams]`.
      best: The incumbent, which is the best assignment so far, `[robots]`.
      best_objective: Its `J`.
    """

    counter: Array
    power: Array
    travel: Array
    amount: Array
    rate: Array
    least_count: Array
    struck_at: Array
    taken_at: Array
    depth: Array
    prices: Array
    best: Array
    best_objective: Array

    @property
    def progress(self) -> dict[str, Array]:
        """The fields that `advance` changes."""
        names = ("struck_at", "taken_at", "depth", "prices", "best", "best_objective")
        return {name: getattr(self, name) for name in names}

    @property
    def proven(self) -> Array:
        return self.depth < 0

    @property
    def resolved(self) -> Array:
        """False if `J` is so near 0 that float32 could have hidden a better assignment."""
        hidden = _LEAST_SLOPE * (1 + self.power.sum())
        return (self.best_objective == 0) | (-self.best_objective * TOLERANCE / 10 > hidden)


def start(problem: Problem, costs: DecayCosts) -> Search:
    """Returns the root, with `greedy`'s answer as incumbent. `costs` must break no premise."""
    assert problem.options.slot_is_team
    counter, powers = problem.contribution[:, 0], problem.contribution[:, 1:-1]
    power, amount, rate = (powers[:, None] * costs.worth).sum(axis=-1), costs.amount.T, costs.rate.T
    best = steepest_ascent(problem)
    member = best[:, None] == jnp.arange(problem.team_count)
    at_count = _arange(len(amount), 2) + costs.least_count == (member * counter[:, None]).sum(
        axis=0
    )
    slope = (at_count * amount * rate * jnp.exp(-rate * (member * power).sum(axis=0))).sum(axis=0)
    # Every feasible assignment must beat a start that is not, as when a team has lost its robots.
    floor = -2 * (amount.sum() + jnp.where(problem.allowed, problem.option_travel, 0).sum()) - 1
    return Search(
        counter=counter,
        power=power,
        travel=problem.option_travel,
        amount=amount,
        rate=rate,
        least_count=costs.least_count,
        struck_at=jnp.where(problem.allowed, _OPEN, -1),
        taken_at=jnp.zeros(problem.allowed.shape, int),
        depth=jnp.where(problem.admissible.any(), 0, -1),
        prices=_in_range(jnp.stack([jnp.zeros_like(slope), slope])),
        best=best,
        best_objective=jnp.where(problem.feasible(best), problem.objective(best), floor),
    )


def advance(search: Search, nodes: Array | int) -> Search:
    """Returns the search after it has visited up to `nodes` more nodes."""

    def unfinished(state: tuple[dict[str, Array], Array]) -> Array:
        return ~search.replace(**state[0]).proven & (state[1] < nodes)

    def visit(state: tuple[dict[str, Array], Array]) -> tuple[dict[str, Array], Array]:
        return _visit(search.replace(**state[0])).progress, state[1] + 1

    return search.replace(**loops.while_loop(unfinished, visit, (search.progress, jnp.array(0)))[0])


def _arange(size: int, axes: int) -> Array:
    """Returns `arange(size)`, shaped to lie along the first of `axes` axes."""
    return jnp.arange(size).reshape(size, *[1] * (axes - 1))


def _first_max(values: Array, axis: int) -> tuple[Array, Array]:
    """Returns the maximum along `axis`, and a mask of the first place that has it."""
    top = values.max(axis, keepdims=True)
    index = _arange(values.shape[axis], values.ndim - axis)
    first = jnp.where(values == top, index, values.shape[axis]).min(axis, keepdims=True)
    return top.squeeze(axis), index == first


def _load(search: Search, member: Array) -> tuple[Array, Array]:
    """Returns the count and the power, each `[teams]`, of the members `[robots, teams]`."""
    return (
        jnp.where(member, search.counter[:, None], 0).sum(axis=0),
        jnp.where(member, search.power, 0).sum(axis=0),
    )


def _visit(search: Search) -> Search:
    """Bounds the current node, then backtracks or branches."""
    is_open = search.struck_at == _OPEN
    free = is_open.sum(axis=1) > 1
    fixed_load, full_load = _load(search, is_open & ~free[:, None]), _load(search, is_open)

    def reprice(_: Array, state: tuple[Search, Array, Array, Array, Array]) -> tuple:
        search, votes, least_bound, best_prices, ceiling = state
        bound, option_bound, chosen, subgradient = _bound(
            search, is_open, free, fixed_load, full_load
        )
        search = _try_assignment(search, chosen)
        best_prices = jnp.where(bound < least_bound, search.prices, best_prices)
        return (
            search.replace(prices=_polyak_step(search, bound, subgradient)),
            votes + chosen,
            jnp.minimum(bound, least_bound),
            best_prices,
            jnp.minimum(ceiling, option_bound),
        )

    no_bound = jnp.full_like(search.travel, jnp.inf)
    state = (search, jnp.zeros_like(no_bound), no_bound[0, 0], search.prices, no_bound)
    search, votes, _, prices, ceiling = loops.fori_loop(0, _PRICE_STEPS, reprice, state)

    target = search.best_objective + TOLERANCE * jnp.abs(search.best_objective)
    hopeful = is_open & (ceiling > target)
    left = hopeful.sum(axis=1)
    dead = (left == 0).any(axis=0) | ~free.any(axis=0)
    search = search.replace(
        prices=prices, struck_at=jnp.where(is_open & ~hopeful, search.depth, search.struck_at)
    )

    # Branch on the robot whose choice wavered most, weighted by its size.
    support, favourite = _first_max(jnp.where(hopeful, votes, -1), axis=1)
    size = search.power.max(axis=1) + search.counter * search.power.max() + 1e-20
    doubt = (_PRICE_STEPS + 0.5 - support) * size
    robot = _first_max(jnp.where(left > 1, doubt, -1), axis=0)[1] & (left > 1)
    return _descend_or_backtrack(search, dead, robot[:, None] & hopeful, favourite)


def _bound(
    search: Search,
    is_open: Array,
    free: Array,
    fixed_load: tuple[Array, Array],
    full_load: tuple[Array, Array],
) -> tuple[Array, Array, Array, Array]:
    """Evaluates the Lagrangian dual, an upper bound on `J`, at the current prices.

    Returns the bound, the bound if each option were forced and the robots' choices, both
    `[robots, teams]`, and the subgradient, which is supply less demand, `[2, teams]`.
    """
    counter_price, power_price = search.prices
    pay = counter_price * search.counter[:, None] + power_price * search.power
    offer = jnp.where(is_open, jnp.where(free[:, None], pay, 0) - search.travel, -jnp.inf)
    best_offer, chosen = _first_max(offer, axis=1)

    count = _arange(len(search.amount), search.amount.ndim) + search.least_count
    rate = jnp.maximum(search.rate, 1e-20)
    steepest = jnp.log(search.amount * rate + _LEAST_SLOPE)
    wanted = (steepest - jnp.log(power_price + _LEAST_SLOPE)) / rate
    power = jnp.clip(wanted, fixed_load[1], full_load[1])
    bill = power_price * (power - fixed_load[1]) + counter_price * (count - fixed_load[0])
    reachable = (count >= fixed_load[0]) & (count <= full_load[0])
    profit = jnp.where(reachable, -search.amount * jnp.exp(-search.rate * power) - bill, -jnp.inf)
    best_profit, bought = _first_max(profit, axis=0)

    # Large prices cancel in the sum, so allow for their rounding.
    rounding = 2e-7 * jnp.abs(best_offer).sum(axis=0)
    bound = best_offer.sum(axis=0) + best_profit.sum(axis=0) + rounding
    supply = jnp.stack(_load(search, chosen))
    demand = jnp.stack([(bought * count).sum(axis=0), (bought * power).sum(axis=0)])
    return bound, bound + (offer - best_offer[:, None]), chosen, supply - demand


def _try_assignment(search: Search, chosen: Array) -> Search:
    """Keeps the assignment `chosen`, `[robots, teams]`, if it is feasible and the best yet."""
    count, power = _load(search, chosen)
    at_count = _arange(len(search.amount), search.amount.ndim) + search.least_count == count
    amount, rate = ((at_count * table).sum(axis=0) for table in (search.amount, search.rate))
    travel = jnp.where(chosen, search.travel, 0).sum(axis=0)
    objective = -(amount * jnp.exp(-rate * power) + travel).sum(axis=0)
    feasible = (count >= search.least_count).all(axis=0) & ~search.proven
    better = feasible & (objective > search.best_objective * (1 - TOLERANCE / 4))
    assignment = (chosen * _arange(chosen.shape[1], chosen.ndim - 1)).sum(axis=1)
    return search.replace(
        best=jnp.where(better, assignment, search.best),
        best_objective=jnp.where(better, objective, search.best_objective),
    )


def _polyak_step(search: Search, bound: Array, subgradient: Array) -> Array:
    """Returns the prices, `[2, teams]`, after a Polyak step aimed a little below the incumbent."""
    unit = jnp.maximum(search.power.max(axis=0), 1e-12)
    direction = jnp.stack([subgradient[0], subgradient[1] / unit / unit * 4])
    gap = jnp.maximum(bound - search.best_objective, 0)
    step = 1.5 * gap / jnp.maximum((direction * subgradient).sum(axis=(0, 1)), 1e-2)
    prices = search.prices - step * direction
    return _in_range(jnp.stack([prices[0], jnp.maximum(prices[1], 0)]))


def _in_range(prices: Array) -> Array:
    """Resets to 0 the prices that could overflow. Any others give a valid bound."""
    return jnp.where(jnp.abs(prices) < MOST_PRICE, prices, 0)


def _descend_or_backtrack(search: Search, dead: Array, rivals: Array, favourite: Array) -> Search:
    """Takes the favourite among one robot's `rivals`, or else undoes and bans the last take.

    `rivals` and `favourite` are `[robots, teams]`.
    """
    depth, struck_at, taken_at = search.depth, search.struck_at, search.taken_at
    last_take = (taken_at == depth) & (depth > 0)
    reopened = jnp.where(last_take, depth - 1, jnp.where(struck_at == depth, _OPEN, struck_at))
    going = ~search.proven
    back, down = going & dead, going & ~dead & rivals.any(axis=(0, 1))
    return search.replace(
        struck_at=jnp.where(
            back, reopened, jnp.where(down & rivals & ~favourite, depth + 1, struck_at)
        ),
        taken_at=jnp.where(
            back & last_take, 0, jnp.where(down & rivals & favourite, depth + 1, taken_at)
        ),
        depth=depth + down - back,
    )
