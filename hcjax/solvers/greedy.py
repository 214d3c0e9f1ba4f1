"""Steepest ascent on the objective, one robot at a time."""

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core.mission import Mission, Settings, Site
from hcjax.core.problem import Problem
from hcjax.core.trees import take


def greedy(problem: Problem) -> Array:
    """Makes the single change that raises `J` most, until none does. Returns `[robots]`."""
    options, contribution = problem.options, problem.contribution
    travel = jnp.where(problem.allowed, problem.option_travel, jnp.inf)

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        assignment, _, changes = state
        margins = problem.margins(assignment)
        source = take(margins, assignment)
        leave = source.feasible_gain(-contribution) + problem.travel(assignment)
        join = options.of_team(margins).feasible_gain(options.of_robot(contribution)) - travel
        elsewhere = options.team != options.of_robot(assignment)
        best_join, team = options.best(jnp.where(elsewhere & (travel < jnp.inf), join, -jnp.inf))
        gain = leave + best_join
        gain = jnp.where(gain > source.rounding + margins.rounding[team], gain, -jnp.inf)
        robot = jnp.argmax(gain)
        moves = (jnp.arange(len(gain)) == robot) & (gain > -jnp.inf)
        return jnp.where(moves, team, assignment), moves.any(), changes + 1

    def improving(state: tuple[Array, Array, Array]) -> Array:
        # The cap is never met unless a mission's scale is too small to hide its rounding.
        return state[1] & (state[2] < 4 * travel.size)

    start = (problem.home, problem.admissible.any(), jnp.array(0))
    return jax.lax.while_loop(improving, improve, start)[0]


class _Forecast(Mission):
    """A mission whose value is another's, summed over the coming steps."""

    def __init__(self, mission: Mission, steps: int) -> None:
        self.mission, self.steps = mission, steps

    def value(self, site: Site, load: Array) -> Array:
        return self.mission._forecast(site, load, self.steps)

    def feasible(self, site: Site, load: Array) -> Array:
        return self.mission.feasible(site, load)

    def scale(self, site: Site, load: Array) -> Array:
        return self.steps * self.mission.scale(site, load)

    def sample_site(self, key: Array, settings: Settings) -> Site:
        return self.mission.sample_site(key, settings)

    def sample_robot(self, key: Array, rank: Array, settings: Settings) -> Array:
        return self.mission.sample_robot(key, rank, settings)


def lookahead(problem: Problem, steps: int = 4) -> Array:
    """Runs `greedy` under the same mask, on the value of the next `steps` steps."""
    return greedy(problem.replace(mission=_Forecast(problem.mission, steps)))
