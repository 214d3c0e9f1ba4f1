"""Features built from true gains. They are free of units, position and rotation."""

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core.forecast import TINY
from hcjax.core.loads import feasible, team_max, team_sum
from hcjax.core.rules import Site
from hcjax.core.trees import Tree, take
from hcjax.networks.graph import Graph
from hcjax.networks.message_passing import robot_max, robot_sum


class Pricing(Tree):
    """What it takes to price each choice against the other robots' plans, gathered once.

    Attributes:
      graph: The step.
      site: The site of each choice's team, `[choices, ...]`.
      weight: That team's weight, `[choices]`.
      contribution: The robot's, `[choices, capabilities + 1]`; 0 if the choice is not valid.
      fixed_load: The load of the robots that cannot move, `[teams, capabilities + 1]`.
      unit: The size of the stakes for the choice's robot, `[choices]`.
    """

    graph: Graph
    site: Site
    weight: Array
    contribution: Array
    fixed_load: Array
    unit: Array

    def others_load(self, share: Array) -> Array:
        """Returns the load that each choice would find if robots split as `share`, `[choices]`."""
        team, brought = self.graph.choices.team, share[:, None] * self.contribution
        load = self.fixed_load + team_sum(brought, team, len(self.fixed_load))
        others = load[team] - brought
        # Rounding must not leave a trace of a capability, or a negative one.
        return jnp.where(jnp.abs(others) > 1e-6 * jnp.abs(load[team]), others, 0)

    def value(self, load: Array) -> Array:
        """Returns `w F` of each choice's team at `load`, `[choices, capabilities + 1]`."""
        return self.weight * jax.vmap(self.graph.mission.value)(self.site, load[:, :-1])

    def gain(self, others: Array) -> Array:
        """Returns what each choice adds to `J`, in units, at the load `others`."""
        gain = self.value(others + self.contribution) - self.value(others)
        return self.in_units(gain - self.graph.choices.travel)

    def needed(self, others: Array) -> Array:
        """Returns 1 where the robot makes its team feasible, and -1 where it breaks it."""

        def fits(load: Array) -> Array:
            excused = take(self.graph.nodes.teams.may_be_empty, self.graph.choices.team)
            fine = feasible(self.graph.mission, self.site, load[:, :-1], load[:, -1], excused)
            return fine.astype(float)

        return fits(others + self.contribution) - fits(others)

    def in_units(self, values: Array) -> Array:
        """Divides `[choices]` by the robot's unit, and keeps the result finite."""
        ratio = jnp.clip(jnp.nan_to_num(values / self.unit), -100, 100)
        return jnp.where(self.graph.choices.valid, ratio, 0)

    def portion(self, others: Array) -> Array:
        """Returns the robot's portion of each capability in the team that it would join."""
        return self.contribution / (jnp.abs(others) + jnp.abs(self.contribution) + TINY)


def pricing(graph: Graph) -> Pricing:
    choices, movers, nodes = graph.choices, graph.movers, graph.nodes
    contribution = jnp.where(choices.valid[:, None], movers.contribution[choices.robot], 0)
    movable = team_sum(contribution * graph.stays[:, None], choices.team, len(nodes.load))
    fixed = nodes.load - movable
    stakes = jnp.abs(choices.benefit) + jnp.abs(movers.cost[choices.robot])
    return Pricing(
        graph=graph,
        site=take(nodes.teams.site, choices.team),
        weight=nodes.teams.weight[choices.team],
        contribution=contribution,
        fixed_load=jnp.where(jnp.abs(fixed) > 1e-6 * jnp.abs(nodes.load), fixed, 0),
        unit=jnp.maximum(robot_max(graph, stakes), TINY),
    )


def opening_features(prices: Pricing) -> Array:
    """Describes each choice before anybody has a plan, `[features, choices]`."""
    graph, unit = prices.graph, prices.unit
    choices, stays = graph.choices, graph.stays
    others = prices.others_load(stays.astype(float))
    gain = prices.gain(others)
    team_unit = team_max(jnp.where(choices.valid, unit, TINY), choices.team, len(graph.nodes.load))
    features = [
        stays,
        prices.contribution[:, :-1] != 0,
        prices.portion(others),
        prices.needed(others),
        _squash(gain),
        _squash(gain - robot_sum(graph, gain * stays)),
        _squash(prices.gain(others + prices.contribution)),
        _squash(prices.gain(prices.fixed_load[choices.team])),
        _squash(prices.in_units(choices.travel)),
        jnp.arcsinh(prices.in_units(prices.value(others))) / 2,
        jnp.sqrt(unit / team_unit[choices.team]),
    ]
    return _stack(graph, features)


def plan_features(prices: Pricing, probability: Array, favourite: Array) -> Array:
    """Describes each choice given the robots' plans, `[features, choices]`.

    Args:
      prices: The step.
      probability: How likely each choice is, `[choices]`.
      favourite: Each robot's likeliest choice, `[choices]`.
    """
    graph, firm = prices.graph, favourite.astype(float)
    expected, decided = prices.others_load(probability), prices.others_load(firm)
    features = [probability, firm, prices.portion(expected), prices.needed(decided)]
    for share, others in ((probability, expected), (firm, decided)):
        gain = prices.gain(others)
        advantage = gain - robot_sum(graph, share * gain)
        features += [_squash(gain), _squash(advantage), jnp.tanh(50 * advantage)]
    return _stack(graph, features)


def _stack(graph: Graph, features: list[Array]) -> Array:
    """Joins arrays `[choices]` and `[choices, k]` into `[features, choices]`, 0 where not valid."""
    valid = graph.choices.valid
    rows = [jnp.where(valid, feature.T, 0).reshape(-1, len(valid)) for feature in features]
    return jnp.concatenate(rows, dtype=float)


def _squash(values: Array) -> Array:
    """Resolves small gains without letting large ones swamp the network."""
    return jnp.sign(values) * jnp.log1p(10 * jnp.abs(values)) * 0.7
