"""The rounds of the search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core import loops
from hcjax.core.instance import Instance
from hcjax.core.links import FEW_TEAMS
from hcjax.core.problem import make_problem
from hcjax.core.transition import expects_events, remaining
from hcjax.core.trees import take, where
from hcjax.solvers.planner.budget import Budget, is_hard, size_of
from hcjax.solvers.planner.change_gains import estimate_gains
from hcjax.solvers.planner.changes import draw_changes
from hcjax.solvers.planner.draws import fold_in, uniform
from hcjax.solvers.planner.first_plans import simple_routes
from hcjax.solvers.planner.outlook import Outlook, look_out
from hcjax.solvers.planner.plans import HORIZON, Plan, most_steps, play
from hcjax.solvers.planner.prices import best_routes, price

# The shares of the rounds at which the first three of the four phases end.
_RESPONDING, _FIRST_DESCENT, _NOISY = 0.3, 0.45, 0.85
# A quick search of fewer rounds than this has only the last phase.
_FEW_ROUNDS = 50
# The standard deviation of the logarithm of a team's strength, when the noise is greatest.
_NOISE = 0.15
# A round moves the mean prices by this share at first, and by a quarter of it in the end.
_LEARNING_RATE = 0.2
# Robots respond to the mean prices, with this share of the latest mixed in to damp a stampede.
_DAMPING = 0.01
# Each of a round's plans takes each promising change with this chance. The first is the old plan.
_UPTAKE = (0, 1, 1, 0.6, 0.4, 0.3, 0.2, 0.1)
_PLANS = len(_UPTAKE)


class _Search(NamedTuple):
    """The search between two rounds.

    Attributes:
      done: How many rounds of this pass are done. Round -1 plays the first plans.
      rounds: How many this pass has.
      later_rounds: How many each later pass has.
      passes: How many passes may follow.
      start: The objective of the best of the first plans.
      stuck: For how many rounds the plan has stayed the same.
      plan: The plan that it is changing.
      best: The best plan that it has played with no noise.
      latest: Each capability's `price`, as last found, `[capabilities, 2, HORIZON, teams]`.
      mean: Their running mean, `[capabilities, 1, HORIZON, teams]`.
    """

    done: Array
    rounds: Array
    later_rounds: Array
    passes: Array
    start: Array
    stuck: Array
    plan: Plan
    best: Plan
    latest: Array
    mean: Array


def search(instance: Instance, budget: Budget, rival: Array) -> Plan:
    """Returns the best plan that it finds. A `rival`, `[HORIZON, robots]`, wins a tie."""
    outlook, robots = look_out(instance, budget.to_the_end), instance.robots
    wanted = has_choices(instance)
    steps = jnp.where(wanted | (rival != robots.team).any(), most_steps(instance), 1)
    routes = jnp.dstack([rival, simple_routes(outlook, wanted * steps)])
    routes = routes[..., jnp.arange(_PLANS) % routes.shape[-1]].astype(robots.team.dtype)

    zero = jnp.zeros((), int)

    def advance(now: _Search) -> _Search:
        after, begins = _round(outlook, now, routes, budget.quick), now.done < 0
        rounds, later_rounds, passes = (wanted * x for x in budget.rounds(instance, after.best))
        begun = after._replace(rounds=rounds, later_rounds=later_rounds, passes=passes)
        after = where(begins, begun._replace(start=after.best.objective), after)
        goes_on = (after.done >= after.rounds) & (after.passes > 0)
        goes_on &= is_hard(instance, after.start, after.best) | jnp.logical_not(budget.quick)
        again = after._replace(done=zero, rounds=after.later_rounds, passes=after.passes - 1)
        return where(goes_on, again, after)

    # The first plans are played in the loop too, so that `play` is compiled only once.
    shapes = jax.eval_shape(lambda: take(play(outlook, routes, steps), (..., 0)))
    none = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes).replace(steps=steps)
    prices = jnp.zeros((robots.capability.shape[1], 2, HORIZON, len(instance.teams.valid)))
    real = jnp.zeros(())
    start = _Search(zero - 1, real, real, zero, real, zero, none, none, prices, prices[:, :1])
    return loops.while_loop(lambda now: now.done < now.rounds, advance, start).best


def has_choices(instance: Instance) -> Array:
    """Says whether there is work to plan for, and a robot that may move. Else nothing is tried."""
    has_work = remaining(instance).any() | expects_events(instance)
    return has_work & make_problem(instance).admissible.any()


def _round(outlook: Outlook, now: _Search, first_routes: Array, quick: Array) -> _Search:
    begins, progress = now.done < 0, jnp.maximum(now.done, 0) / jnp.maximum(now.rounds, 1)
    progress = jnp.where(quick & (now.rounds < _FEW_ROUNDS), 1, progress)
    # Each pass and each step draws other changes, since it may start from the same plan.
    root = fold_in(outlook.start.steps_left, now.passes)
    keys = fold_in(fold_in(root, now.done), jnp.arange(5))
    responding, noisy = progress < _RESPONDING, (progress >= _FIRST_DESCENT) & (progress < _NOISY)
    turns_noisy = noisy & ((now.done - 1) / now.rounds < _FIRST_DESCENT)
    plan = where(turns_noisy, now.best, now.plan)
    # A draw lasts two rounds, so that one change can follow from another.
    noise = jax.scipy.special.ndtri(uniform(fold_in(~root, now.done // 2), outlook.strength.shape))
    noise *= noisy * _NOISE * (_NOISY - progress) / (_NOISY - _FIRST_DESCENT)
    outlook = outlook.replace(strength=jnp.exp(noise))
    # The larger the instance, the longer it takes to be sure that no change helps.
    kicked = now.stuck > size_of(outlook.start) / 8

    def changed() -> tuple[Array, Array, Array]:
        latest, mean = _repriced(outlook, plan, now, jnp.minimum(progress / _RESPONDING, 1))
        prices = jnp.where(responding, mean + _DAMPING * (latest - mean), latest)
        # The least of these exponential draws are a sample without replacement.
        priority = jnp.log(uniform(keys[0], outlook.mobility.shape)) / outlook.mobility
        chosen = jax.lax.top_k(priority, min(_PLANS, len(priority)))[1].astype(int)
        routes = best_routes(outlook, plan, prices, chosen, keys[1])
        goals = loops.cond(
            responding,
            lambda: _with_responses(plan, chosen, routes),
            lambda: _with_changes(outlook, plan, chosen, routes, kicked, keys[2:]),
        )
        return goals, latest, mean

    goals, latest, mean = loops.cond(begins, lambda: (first_routes, now.latest, now.mean), changed)
    plans = play(outlook, goals, plan.steps)
    # A response or a kick is taken even if it loses, as long as it breaks no rule.
    allowed = (plans.objective > -jnp.inf) & (jnp.arange(_PLANS) > 0)
    taken = jnp.where((responding | kicked) & ~begins, allowed.argmax(), plans.objective.argmax())
    plan = take(plans, (..., taken))
    best = where(begins | ~noisy & (plan.objective > now.best.objective), plan, now.best)
    stuck = jnp.where((taken > 0) | begins, 0, now.stuck + 1)
    return now._replace(
        done=now.done + 1, stuck=stuck, plan=plan, best=best, latest=latest, mean=mean
    )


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
    at_random = uniform(keys[2], gain.shape) * ((gain > -jnp.inf) & altered.any(axis=0))
    gain = jnp.where(kicked, at_random, gain)
    gain, top = jax.lax.top_k(gain, 16 if len(altered) <= FEW_TEAMS else 48)
    changes, altered = take((changes, altered), (..., top))
    # The estimates of two changes add up only if they share no team and no robot.
    robots = changes.robots.reshape(-1, 1)
    shared = ((robots == robots.T) & (robots >= 0)).reshape(2, len(top), 2, len(top))
    clash = shared.any(axis=(0, 2)) | (altered[:, None] & altered[..., None]).any(axis=0)
    draw = uniform(keys[1], (len(top), _PLANS))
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
