"""`gnn-horizon` as policy files of format 1 hold it. Frozen: they must decide as they always did.

A network gives each team a value of its load, and neighbours move robots to raise the sum, less
travel. Nothing trains it. It shares no code with today's `gnn-horizon`, which is free to change.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core import loops
from hcjax.core.decay import DecayMission, has_decay_structure
from hcjax.core.errors import InputError
from hcjax.core.instance import Instance
from hcjax.core.links import EMPTY
from hcjax.core.loads import team_best, team_sum
from hcjax.core.mission import Mission
from hcjax.core.problem import Problem, make_problem
from hcjax.core.rules import Rules
from hcjax.core.tracing import standard_numerics
from hcjax.core.travel import travel_steps, travel_time
from hcjax.core.trees import Tree, static, take
from hcjax.networks.architecture import Params, require_mission
from hcjax.solvers import trading

_FEATURES = 17
_TINY = 1e-30


@dataclasses.dataclass(frozen=True)
class FirstHorizon:
    """The sizes of the network, from which its weights' shapes and its policy follow."""

    width: int
    rounds: int
    move_rounds: int

    @classmethod
    def from_settings(cls, settings: Mapping[str, float]) -> Self:
        return cls(int(settings["width"]), int(settings["rounds"]), int(settings["move_rounds"]))

    def untrained_variables(self, mission: Mission, key: Array) -> Params:
        if not has_decay_structure(mission) or len(mission.capabilities) != 2:
            raise InputError(
                f"A gnn-horizon of format 1 needs work that decays under sensors and power, which "
                f"{mission.name!r} lacks."
            )
        shapes = {f"round_{index}": (2 * self.width, self.width) for index in range(self.rounds)}
        shapes |= {"encoder": (_FEATURES, self.width), "head": (_FEATURES + self.width, 9)}
        layers = {n: {"kernel": jnp.zeros(x), "bias": jnp.zeros(x[1])} for n, x in shapes.items()}
        return {"params": layers}

    def as_policy(
        self, mission: str, trading_rounds: int, variables: Params
    ) -> "FirstHorizonPolicy":
        return FirstHorizonPolicy(mission, self.move_rounds, trading_rounds, variables["params"])


class FirstHorizonPolicy(Tree):
    """The network, then rounds of single moves, then rounds of trading if moves are instant."""

    __name__ = "a gnn-horizon of format 1"

    mission: str = static()
    move_rounds: int = static()
    trading_rounds: int = static()
    layers: Params

    @standard_numerics
    def __call__(self, instance: Instance) -> Array:
        problem: Any = make_problem(instance)
        require_mission(self.mission, mission := problem.mission)
        valuation = _value_teams(mission, problem, self.layers)
        plan = _relocate(mission, problem, valuation, self.move_rounds)
        if not self.trading_rounds:
            return plan
        teams = problem.teams
        teams = teams.replace(weight=jnp.ones_like(teams.weight), site=(teams.site, valuation))
        revalued = problem.replace(mission=_Valued(mission), teams=teams)
        traded = trading.trade(revalued, plan, self.trading_rounds)
        # Trading counts every robot in full, so it would undo the allowance for delays.
        return jnp.where(problem.transit_rate > 0, plan, traded)


class _Valuation(NamedTuple):
    """Each team's weighted value of its load, `holdings - loss`, as arrays `[...]`.

    `weights` are those of the work left after 1, 2, 4 and 32 steps. `patience` is the delay that
    cuts a robot's worth by a factor e.
    """

    weights: tuple[Array, ...]
    haste: Array
    power_price: Array
    sensor_price: Array
    patience: Array

    @property
    def scale(self) -> Array:
        return sum(self.weights, jnp.zeros(()))

    def holdings(self, sensors: Array, power: Array) -> Array:
        return sensors * self.sensor_price + power * self.power_price

    def loss(self, decay: Array) -> Array:
        kept = jnp.exp(-self.haste * jnp.maximum(decay, 0))
        return sum(
            map(jnp.multiply, self.weights, (kept, kept**2, kept**4, kept**32)), jnp.zeros(())
        )


class _Valued(Rules):
    """Rules whose value is the learned one, which each site carries."""

    def __init__(self, mission: DecayMission) -> None:
        self.mission = mission

    def value(self, site: Any, load: Array) -> Array:
        decay = self.mission.decay_curve(site[0], load[0])[1] * load[1]
        return site[1].holdings(load[0], load[1]) - site[1].loss(decay)

    def feasible(self, site: Any, load: Array) -> Array:
        return self.mission.feasible(site[0], load)

    def scale(self, site: Any, load: Array) -> Array:
        return site[1].scale


def _value_teams(mission: DecayMission, problem: Problem, layers: Params) -> _Valuation:
    """Describes each team and its neighbours, and runs the network."""
    teams, robots, links, count = problem.teams, problem.robots, problem.links, problem.team_count
    sensors, power, members = problem.contribution.T
    on_the_way = power * (robots.transit > 0)
    columns = jnp.stack([sensors, power, members, members / robots.speed, power > 0, on_the_way], 1)
    sensors, power, members, slowness, fighters, on_the_way = team_sum(
        columns, robots.team, count
    ).T
    curve, neglected = jax.vmap(mission.decay_curve), teams.site
    amount, rate = curve(teams.site, sensors)
    rate_step = curve(teams.site, sensors + 1)[1] - rate
    best_rate = curve(teams.site, sensors + 1000)[1] + _TINY
    for _ in range(4):
        neglected = jax.vmap(mission.advance)(neglected, jnp.zeros((count, 2)))
    stake, kept = teams.weight * amount, jnp.exp(-rate * power)
    urgency, sensor_need = stake * rate * kept, stake * kept * power * rate_step

    # Each link runs from `there` to `here`.
    here, slot = jnp.repeat(links.row_team, links.table.shape[1]), links.table.ravel()
    there, linked = jnp.maximum(slot, 0), (slot != EMPTY) & (slot != here)
    pace = slowness / jnp.maximum(members, 1)
    road = None if links.length is None else links.length.ravel()
    time = travel_time(teams.position[there], teams.position[here], 1 / pace[there], road)
    fare, delay = problem.travel_price * time, problem.transit_rate * time
    near = jnp.where(linked, _share(stake[here] + stake[there], 4 * fare) / (1 + delay / 4), 0)
    pull, burning = _share(urgency[here], urgency[there]), stake[there] > 0
    lead = _log_ratio((stake * rate)[here], (stake * rate)[there])

    def total(by_link: Array) -> Array:
        return jax.ops.segment_sum(by_link, here, count)

    def mean(by_link: Array) -> Array:
        return total(near * by_link) / (total(near) + _TINY)

    lendable, fires = near * power[there], near * burning
    fleet = power + total(lendable)
    capacity = fleet / (fighters + total(near * fighters[there]) + _TINY)
    unscaled = [
        kept,
        _share(fighters, 1),
        rate / best_rate,
        2 * rate_step / best_rate + 0.4,
        on_the_way / (2 * power + _TINY) + 0.5,
        _log_ratio(curve(neglected, sensors)[0], amount) + 0.5,
        _share(total(near), 3),
        _share(total((linked & burning).astype(float)), 1),
        _share(rate * capacity, 0.25),
        _share(rate * total(lendable), 2),
        _share(rate * total(lendable * pull), 0.5),
        _share(rate * fleet / (1 + total(fires)), 0.5),
        _share(total(fires * (1 - pull)), 1),
        0.5 + total(fires * lead) / (total(fires) + 0.1) / 4,
        _share(stake, total(near * stake[there])),
        0.5 + _log_ratio(stake, 4 * mean(fare)) / 6,
        _share(mean(delay), 2),
    ]

    def dense(name: str, *inputs: Array) -> Array:
        layer = layers[name]
        return jnp.dot(jnp.hstack(inputs), layer["kernel"], precision="highest") + layer["bias"]

    features, attention = 4 * jnp.stack(unscaled, 1) - 2, near / (total(near)[here] + _TINY)
    state = jnp.tanh(dense("encoder", features))
    for index in range(len(layers) - 2):
        state = jnp.tanh(dense(f"round_{index}", state, total(attention[:, None] * state[there])))
    output = jnp.clip(dense("head", features, state), -5, 5)
    *boosts, haste, by_urgency, by_fare, by_need, patience = output.T
    untrained = zip((1.5, 1.5, 0.6, 0.3), boosts, strict=True)
    return _Valuation(
        weights=tuple(stake * weight * jnp.exp(1.5 * boost) for weight, boost in untrained),
        haste=jnp.exp(haste),
        power_price=mean(urgency[there]) * by_urgency + 4 * (mean(fare) * rate) * by_fare,
        sensor_price=2 * mean(sensor_need[there]) * by_need,
        patience=3 * jnp.exp(patience),
    )


def _relocate(mission: DecayMission, problem: Problem, valuation: _Valuation, rounds: int) -> Array:
    """Returns `[robots]`. In a round a team lets at most one robot go, and takes at most one in."""
    options, teams, robots = problem.options, problem.team_count, problem.robots
    robot, time, fare = jnp.arange(options.count), problem.option_time, problem.option_travel
    sensor, power, _ = problem.contribution.T

    def presence(time: Array, transit: Array, patience: Array) -> Array:
        return jnp.exp(-(travel_steps(time, problem.transit_rate) + transit) / patience)

    def rate_at(count: Array) -> Array:
        whole = jax.vmap(mission.decay_curve)(problem.teams.site, jnp.maximum(count, 1))[1]
        return jnp.clip(count, 0, 1) * whole

    def gain_from(sensors: Array, power: Array, standing: Any) -> Array:
        valuation, held, rate, loss, rate_step = standing
        decay = (rate + sensors * rate_step) * (held + power)
        return loss - valuation.loss(decay) + valuation.holdings(sensors, power)

    share = presence(time, options.spread(robots.transit), options.of_team(valuation.patience))
    offered = options.spread(sensor) * share, options.spread(power) * share
    rounding = 1e-6 * valuation.scale

    def one_round(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        plan, _, done = state
        trip = problem.travel_time(plan)
        counted = presence(trip, robots.transit, valuation.patience[plan])
        brought = jnp.stack([sensor * counted, power * counted, sensor], axis=1)
        count, held, sensors = team_sum(brought, plan, teams).T
        fewer, rate, more = jax.vmap(rate_at)(count + jnp.arange(-1, 2)[:, None])
        standing = valuation, held, rate, valuation.loss(rate * held)
        leave = gain_from(-brought[:, 0], -brought[:, 1], take((*standing, rate - fewer), plan))
        join = gain_from(*offered, options.of_team((*standing, more - rate)))
        elsewhere = (options.team != options.spread(plan)) & (fare < jnp.inf)
        best_join, team = options.best_team(jnp.where(elsewhere, join - fare, -jnp.inf))
        gain = leave + problem.travel_price * trip + best_join
        worthwhile = (gain > rounding[plan] + rounding[team]) & (sensors[plan] - sensor > 0.5)
        gain = jnp.where(worthwhile, gain, -jnp.inf)
        moves = team_best(gain, robot, plan, teams)[plan] == robot
        moves &= team_best(gain, robot, team, teams)[team] == robot
        return jnp.where(moves, team, plan), moves.any(), done + 1

    start = (problem.home, problem.admissible.any(), jnp.array(0))
    return loops.while_loop(lambda state: state[1] & (state[2] < rounds), one_round, start)[0]


def _share(part: Array, rest: Array | float) -> Array:
    return part / (part + rest + _TINY)


def _log_ratio(top: Array, bottom: Array) -> Array:
    return jnp.log(jnp.clip((top + _TINY) / (bottom + _TINY), 0.01, 100))
