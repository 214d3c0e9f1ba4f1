"""`gnn-horizon`: a network values each team's robots, and neighbours move them to raise the sum."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core.instance import Instance, distance
from hcjax.core.loads import ROUNDING, team_best, team_sum
from hcjax.core.problem import Problem, pose
from hcjax.core.trees import Tree, static, take
from hcjax.errors import InputError
from hcjax.learning.horizon_network import HorizonNetwork, Valuation
from hcjax.learning.outlook import decay_curve, survey

# Loads go out and come back, then offers go out and verdicts come back.
_EXCHANGES_A_ROUND = 4
_once = jax.lax.optimization_barrier


class HorizonPolicy(Tree):
    """A policy for the whole episode.

    Attributes:
      network: The architecture.
      mission: The name of the mission that it was trained for.
      trading_rounds: How many rounds of moves follow the network.
      variables: The weights.
    """

    network: HorizonNetwork = static()
    mission: str = static()
    trading_rounds: int = static()
    variables: Any

    def __call__(self, instance: Instance) -> Array:
        if instance.mission.name != self.mission:
            raise InputError(
                f"This policy was trained for {self.mission!r}, not {instance.mission.name!r}."
            )
        instance = jax.tree.map(jnp.asarray, instance)
        problem = pose(instance)
        valuation: Any = self.network.apply(self.variables, survey(instance, problem))
        return relocate(instance, problem, valuation, self.trading_rounds)

    @property
    def exchanges(self) -> int:
        """How often neighbours talk in one decision. No team further away can sway a robot."""
        # The mask shares the survey's exchange, and one more announces the valuations.
        return 2 + self.network.rounds + self.trading_rounds * _EXCHANGES_A_ROUND


class _Standing(Tree):
    """Teams at their planned loads, in which a robot on its way counts for less than one."""

    valuation: Valuation
    power: Array
    rate: Array
    rate_step: Array
    loss: Array

    def gain(self, sensors: Array, power: Array) -> Array:
        """Returns what a robot's arrival or departure adds to the team's value."""
        valuation = self.valuation
        decay = (self.rate + sensors * self.rate_step) * (self.power + power)
        held = sensors * valuation.sensor_price + power * valuation.power_price
        return self.loss - valuation.loss(decay) + held


def relocate(instance: Instance, problem: Problem, valuation: Valuation, rounds: int) -> Array:
    """Raises the teams' values, less travel, by rounds of admissible moves. Returns `[robots]`.

    In a round a team lets at most one robot go and takes at most one in. It counts no arrival
    when it lets one go, so it stays feasible.
    """
    options, teams, robots = problem.options, problem.team_count, instance.robots
    position, robot = problem.teams.position, jnp.arange(options.robots)
    sensor, power = problem.contribution[:, 0], problem.contribution[:, 1]

    def presence(time: Array, transit: Array, patience: Array) -> Array:
        return jnp.exp(-(jnp.ceil(time * instance.transit_rate * (1 - 1e-6)) + transit) / patience)

    length = distance(options.of_team(position), options.of_robot(position[problem.home]))
    time = length / options.of_robot(robots.speed)
    fare = jnp.where(problem.allowed, instance.travel_price * time, jnp.inf)
    share = presence(time, options.of_robot(robots.transit), options.of_team(valuation.patience))
    rounding = ROUNDING * sum(valuation.weights, jnp.zeros(()))

    def rate_at(count: Array) -> Array:
        rate = decay_curve(problem.mission, problem.teams.site, jnp.maximum(count, 1))[1]
        return jnp.clip(count, 0, 1) * rate

    def one_round(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        plan, _, done = state
        trip = instance.travel_time(plan)
        counted = presence(trip, robots.transit, valuation.patience[plan])
        brought = jnp.stack([sensor * counted, power * counted, sensor], axis=1)
        count, total, members = team_sum(brought, plan, teams).T
        fewer, rate, more = jax.vmap(rate_at)(count + jnp.arange(-1, 2)[:, None])
        joined = _Standing(valuation, total, rate, more - rate, valuation.loss(rate * total))

        joined, fewer = _once((joined, fewer))
        left = take(joined.replace(rate_step=rate - fewer), plan)
        leave = left.gain(-brought[:, 0], -brought[:, 1]) + instance.travel_price * trip
        join = options.of_team(joined).gain(
            options.of_robot(sensor) * share, options.of_robot(power) * share
        )
        elsewhere = (options.team != options.of_robot(plan)) & (fare < jnp.inf)
        best_join, team = options.best(jnp.where(elsewhere, join - fare, -jnp.inf))
        gain = leave + best_join
        worthwhile = (gain > rounding[plan] + rounding[team]) & (members[plan] - sensor > 0.5)
        gain, team = _once((jnp.where(worthwhile, gain, -jnp.inf), team))
        moves = _once(team_best(gain, robot, plan, teams))[plan] == robot
        moves &= _once(team_best(gain, robot, team, teams))[team] == robot
        return jnp.where(moves, team, plan), moves.any(), done + 1

    # After a round in which nobody moves, the rest would change nothing.
    start = (problem.home, problem.admissible.any(), jnp.array(0))
    return jax.lax.while_loop(lambda state: state[1] & (state[2] < rounds), one_round, start)[0]
