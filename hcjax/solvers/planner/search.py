"""The policy, and the rounds of its search."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core import loops
from hcjax.core.arguments import in_jax
from hcjax.core.errors import InputError
from hcjax.core.footprint import Footprint
from hcjax.core.instance import Instance
from hcjax.core.links import FEW_TEAMS
from hcjax.core.policy import Policy, Traits, require_size
from hcjax.core.problem import make_problem
from hcjax.core.robot_states import has_states
from hcjax.core.tracing import is_traced, standard_numerics
from hcjax.core.transition import expects_events, move, remaining
from hcjax.core.trees import Tree, take, where
from hcjax.runtime.compiling import tuned_jit
from hcjax.runtime.tiling import Tiling
from hcjax.solvers.greedy import greedy, lookahead
from hcjax.solvers.planner.change_gains import estimate_gains
from hcjax.solvers.planner.changes import draw_changes
from hcjax.solvers.planner.outlook import Outlook, look_out
from hcjax.solvers.planner.plans import HORIZON, Plan, most_steps, play
from hcjax.solvers.planner.prices import best_routes, price

MOST_TEAMS, MOST_ROBOTS = 128, 512

# At an effort of 1, the rounds for each team and robot, and their limits.
_ROUNDS, _FEWEST_ROUNDS, _MOST_ROUNDS = 5, 48, 900
# A plan of fewer steps than this gets fewer rounds, in proportion.
_FULL_STEPS = 16
# Rounds are cheap for a tiny instance, which gets this many more, over the square of its size.
_WHEN_TINY = 20_000
# A robot's state makes good routes so many times as hard to find.
_WITH_STATES = 3
# A route to beat is a good start, which needs only this share of the rounds.
_WITH_A_RIVAL = 0.25
# The shares of the rounds at which the first three of the four phases end.
_RESPONDING, _FIRST_DESCENT, _NOISY = 0.3, 0.45, 0.85
# The standard deviation of the logarithm of a team's strength, when the noise is greatest.
_NOISE = 0.15
# A round moves the mean prices by this share at first, and by a quarter of it in the end.
_LEARNING_RATE = 0.2
# Robots respond to the mean prices, with this share of the latest mixed in to damp a stampede.
_DAMPING = 0.01
# Each of a round's plans takes each promising change with this chance. The first is the old plan.
_UPTAKE = (0, 1, 1, 0.6, 0.4, 0.3, 0.2, 0.1)
_PLANS = len(_UPTAKE)


class Planner(Tree):
    """Searches over every robot's route for the rest of the episode, and takes the first step.

    Attributes:
      effort: Multiplies the rounds of the search, and so its time.
    """

    effort: Any = 1.0

    @property
    def traits(self) -> Traits:
        footprint = Footprint(False, 768, more_bytes=2**18, alone=True)
        return Traits(footprint, plan=self._plan, most=(MOST_TEAMS, MOST_ROBOTS))

    def __call__(self, instance: Instance) -> Array:
        return self._plan(instance)[0]

    def _plan(self, instance: Instance, rival: Array | None = None) -> Array:
        instance = in_jax(instance).without_events()
        valid = instance.teams.valid, instance.robots.valid
        if not is_traced(valid):
            require_size(self, *(int(marks.sum()) for marks in valid))
        # Under a trace only the padded sizes are known, and the usual ones are under twice these.
        elif len(valid[0]) > 2 * MOST_TEAMS or len(valid[1]) > 2 * MOST_ROBOTS:
            raise InputError(
                f"planner takes up to {MOST_TEAMS} teams and {MOST_ROBOTS} robots, and as much "
                f"padding again. This has room for {len(valid[0]):,} and {len(valid[1]):,}."
            )
        effort = jnp.asarray(self.effort, float)
        return _best_route(Tiling(1, 1, layout="alone"), instance, effort, rival)


@tuned_jit
@standard_numerics
def _best_route(_: Tiling, instance: Instance, effort: Array, rival: Array | None) -> Array:
    return search(instance, effort, rival).route


class _Search(NamedTuple):
    """The search between two rounds.

    Attributes:
      done: How many rounds are done.
      stuck: For how many rounds the plan has stayed the same.
      plan: The plan that it is changing.
      best: The best plan that it has played with no noise.
      latest: Each capability's `price`, as last found, `[capabilities, 2, HORIZON, teams]`.
      mean: Their running mean, `[capabilities, 1, HORIZON, teams]`.
    """

    done: Array
    stuck: Array
    plan: Plan
    best: Plan
    latest: Array
    mean: Array


def search(instance: Instance, effort: Array, rival: Array | None = None) -> Plan:
    """Returns the best plan that it finds. It keeps a `rival` route unless it finds a better."""
    outlook, robots = look_out(instance), instance.robots
    wanted = remaining(instance).any() | expects_events(instance)
    wanted &= make_problem(instance).admissible.any()
    first = _first_plan(outlook, jnp.where(wanted, most_steps(instance), 1), rival)
    rounds = jnp.minimum(_ROUNDS * _size(instance), _MOST_ROUNDS)
    rounds *= jnp.minimum(first.steps / _FULL_STEPS, 1)
    rounds = effort * jnp.maximum(rounds, _FEWEST_ROUNDS + _WHEN_TINY / _size(instance) ** 2)
    rounds *= jnp.where(has_states(instance), _WITH_STATES, 1)
    rounds *= 1 if rival is None else _WITH_A_RIVAL
    prices = jnp.zeros((robots.capability.shape[1], 2, HORIZON, len(instance.teams.valid)))
    zero = jnp.zeros((), int)
    start = _Search(zero, zero, first, first, prices, prices[:, :1])
    return loops.while_loop(
        lambda now: wanted & (now.done < rounds), lambda now: _round(outlook, now, rounds), start
    ).best


def _size(instance: Instance) -> Array:
    return instance.teams.valid.sum() + instance.robots.working.sum()


def _first_plan(outlook: Outlook, steps: Array, rival: Array | None) -> Plan:
    """Returns the best of any `rival`, of staying, and of following `lookahead` or `greedy`."""
    staying = jnp.tile(outlook.start.robots.team, (HORIZON, 1))

    def route_of(policy: Policy) -> Array:
        def follow(step: Array, carry: tuple[Instance, Array]) -> tuple[Instance, Array]:
            now, route = carry
            moved = move(now, policy(now))[0]
            return outlook.work(moved, step, steps)[0], route.at[step].set(moved.robots.team)

        return loops.fori_loop(0, steps, follow, (outlook.start, staying))[1]

    routes = [] if rival is None else [rival[jnp.minimum(jnp.arange(HORIZON), len(rival) - 1)]]
    routes += [staying, route_of(lookahead), route_of(greedy)]
    plans = play(outlook, jnp.stack(routes, axis=-1), steps)
    return take(plans, (..., plans.objective.argmax()))


def _round(outlook: Outlook, now: _Search, rounds: Array) -> _Search:
    progress, root = now.done / rounds, jax.random.key(0)
    keys = jax.random.split(jax.random.fold_in(root, now.done), 5)
    responding, noisy = progress < _RESPONDING, (progress >= _FIRST_DESCENT) & (progress < _NOISY)
    turns_noisy = noisy & ((now.done - 1) / rounds < _FIRST_DESCENT)
    plan = where(turns_noisy, now.best, now.plan)
    # A draw lasts two rounds, so that one change can follow from another.
    noise_key = jax.random.fold_in(root, 2**30 + now.done // 2)
    noise = jax.random.normal(noise_key, outlook.strength.shape)
    noise *= noisy * _NOISE * (_NOISY - progress) / (_NOISY - _FIRST_DESCENT)
    outlook = outlook.replace(strength=jnp.exp(noise))

    latest, mean = _repriced(outlook, plan, now, jnp.minimum(progress / _RESPONDING, 1))
    prices = jnp.where(responding, mean + _DAMPING * (latest - mean), latest)
    priority = jnp.log(outlook.mobility) + jax.random.gumbel(keys[0], outlook.mobility.shape)
    chosen = jax.lax.top_k(priority, min(_PLANS, len(priority)))[1].astype(int)  # Gumbel top-k.
    routes = best_routes(outlook, plan, prices, chosen, keys[1])
    # The larger the instance, the longer it takes to be sure that no change helps.
    kicked = now.stuck > _size(outlook.start) / 8
    goals = loops.cond(
        responding,
        lambda: _with_responses(plan, chosen, routes),
        lambda: _with_changes(outlook, plan, chosen, routes, kicked, keys[2:]),
    )
    plans = play(outlook, goals, plan.steps)
    # A response or a kick is taken even if it loses, as long as it breaks no rule.
    allowed = (plans.objective > -jnp.inf) & (jnp.arange(_PLANS) > 0)
    taken = jnp.where(responding | kicked, allowed.argmax(), plans.objective.argmax())
    plan = take(plans, (..., taken))
    best = where(~noisy & (plan.objective > now.best.objective), plan, now.best)
    return _Search(now.done + 1, jnp.where(taken > 0, 0, now.stuck + 1), plan, best, latest, mean)


def _repriced(outlook: Outlook, plan: Plan, now: _Search, settled: Array) -> tuple[Array, Array]:
    """Prices one capability again, and returns `latest` and `mean`. `settled` is from 0 to 1."""
    capability = now.done % len(now.latest)
    latest, mean = price(outlook, plan, capability), now.mean[capability, 0]
    change, level = latest.mean(axis=0) - mean, jnp.abs(mean).max(axis=0)
    # A team that has just gone short shows a vast price, which would draw every robot to it.
    usual = level.sum() / outlook.start.teams.valid.sum()
    limit = (level + usual / 10) / (jnp.abs(change).max(axis=0) + 1e-30)
    rate = _LEARNING_RATE / 4**settled * jnp.minimum(limit, 1)
    mean += jnp.where(now.done < len(now.latest), 1, rate) * change
    return now.latest.at[capability].set(latest), now.mean.at[capability, 0].set(mean)


def _with_responses(plan: Plan, chosen: Array, routes: Array) -> Array:
    """Returns goals, `[HORIZON, robots, plans]`, in which two `chosen` take their `routes`."""
    place, number = jnp.arange(len(chosen))[:, None], jnp.arange(_PLANS)
    return _goals(plan, chosen, routes, (number > 0) & ((place == number) | (place == number - 1)))


def _with_changes(
    outlook: Outlook, plan: Plan, chosen: Array, best: Array, kicked: Array, keys: Array
) -> Array:
    """Returns goals that each take some promising changes, `[HORIZON, robots, plans]`.

    If the plan is to be `kicked` out of a local optimum, they are any that alter it.
    """
    changes, routes = draw_changes(outlook, plan, chosen, best, keys[0])
    gain, altered = estimate_gains(outlook, plan, changes, routes)
    at_random = jax.random.uniform(keys[2], gain.shape) * ((gain > -jnp.inf) & altered.any(axis=0))
    gain = jnp.where(kicked, at_random, gain)
    gain, top = jax.lax.top_k(gain, 16 if len(altered) <= FEW_TEAMS else 48)
    changes, altered = take((changes, altered), (..., top))
    # The estimates of two changes add up only if they share no team and no robot.
    robots = changes.robots.reshape(-1, 1)
    shared = ((robots == robots.T) & (robots >= 0)).reshape(2, len(top), 2, len(top))
    clash = shared.any(axis=(0, 2)) | (altered[:, None] & altered[..., None]).any(axis=0)
    draw = jax.random.uniform(keys[1], (len(top), _PLANS))
    wanted = (gain[:, None] > 0) & (draw < jnp.array(_UPTAKE))
    # In the second plan the greater gain wins a clash, and in the others chance does.
    rank = draw.at[:, 1].set(jnp.arange(len(top)))
    yields = clash[..., None] & wanted & (rank < rank[:, None])
    taken = jnp.tile(wanted & ~yields.any(axis=1), (2, 1))
    goals = jax.vmap(changes.goals, (None, 0))(routes, jnp.arange(HORIZON))
    return _goals(plan, robots[:, 0], goals.reshape(HORIZON, -1), taken)


def _goals(plan: Plan, robots: Array, routes: Array, taken: Array) -> Array:
    """Gives `robots`, `[count]`, `routes`, `[HORIZON, count]`, where `taken`, `[count, plans]`."""
    takes = (jnp.arange(plan.route.shape[1])[:, None] == robots)[..., None] & taken
    return jnp.where(takes.any(axis=1), routes[:, takes.argmax(axis=1)], plan.route[..., None])
