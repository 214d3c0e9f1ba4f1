"""The paper's features, in the mission's own units, and their standardisation."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core.instance import Teams
from hcjax.core.rules import Rules
from hcjax.core.travel import distance, travel_time
from hcjax.core.trees import take
from hcjax.networks.graph import Graph

if TYPE_CHECKING:
    import flax.linen as nn

Tables = Mapping[str, tuple[Array, Array]]
"""Each table's features, `[rows, features]`, and which rows are valid, `[rows]`."""

End = tuple[Array, Array]
"""One end of a link: its position, `[..., 2]`, and its weight, `[...]`."""


def team_features(mission: Rules, teams: Teams, load: Array, holders: Array) -> Array:
    """Returns `[teams, features]`, from the `load` and `holders` of `Nodes`."""
    own = (jax.vmap(rule)(teams.site, load[:, :-1]) for rule in (mission.features, mission.value))
    return jnp.column_stack([teams.weight, load, holders, *own])


def robot_features(capability: Array, speed: Array) -> Array:
    """Returns `[robots, features]`, from `[robots, capabilities]` and `[robots]`."""
    return jnp.column_stack([capability != 0, capability, speed])


def link_features(source: End, target: End, differ: Array | bool, road: Array | None) -> Array:
    """Returns `[..., 5]`. `differ` is false from a team to itself. It and `road` are `[...]`."""
    (here, weight), (there, other_weight) = source, target
    offset = jnp.unstack(there - here, axis=-1)
    columns = [
        distance(here, there, road),
        *offset,
        other_weight / weight,
        jnp.asarray(differ, float),
    ]
    return jnp.stack(jnp.broadcast_arrays(*columns), axis=-1)


def choice_features(
    source: End, target: End, differ: Array, speed: Array, road: Array | None
) -> Array:
    """Returns a link's features and then the travel time, `[..., 6]`. `speed` is `[...]`."""
    time = travel_time(source[0], target[0], speed, road)
    return jnp.concatenate([link_features(source, target, differ, road), time[..., None]], axis=-1)


def raw_features(graph: Graph) -> Tables:
    nodes, movers, choices, teams = graph.nodes, graph.movers, graph.choices, graph.nodes.teams

    def ends(source: Array, target: Array) -> tuple[End, End, Array]:
        end = teams.position, teams.weight
        return take(end, source), take(end, target), source != target

    route, edges = ends(graph.source, choices.team), graph.edges
    tables = {
        "team": (team_features(graph.mission, teams, nodes.load, nodes.holders), teams.valid),
        "robot": (robot_features(movers.contribution[:, :-1], movers.speed), movers.valid),
        "edge": (link_features(*ends(edges.sender, edges.receiver), edges.road), edges.valid),
        "choice": (
            choice_features(*route, movers.speed[choices.robot], choices.road),
            choices.valid,
        ),
    }
    return {
        name: (jnp.where(valid[:, None], values, 0), valid)
        for name, (values, valid) in tables.items()
    }


def feature_statistics(tables: Tables) -> dict[str, Array]:
    """Returns a network's `statistics`: each feature's mean and spread over the valid rows."""
    statistics = {}
    for name, (values, valid) in tables.items():
        spread = jnp.nan_to_num(values.std(axis=0, where=valid[:, None]))
        mean = jnp.nan_to_num(values.mean(axis=0, where=valid[:, None]))
        statistics[f"{name}_mean"] = mean
        statistics[f"{name}_spread"] = jnp.where(spread > 1e-5 * jnp.abs(mean), spread, 1)
    return statistics


def standardised(network: "nn.Module", tables: Tables) -> dict[str, Array]:
    """Scales each table's features, `[rows, features]`, by the network's `statistics`."""
    features = {}
    for name, (values, _) in tables.items():
        mean = network.variable("statistics", f"{name}_mean", jnp.zeros, values.shape[1:])
        spread = network.variable("statistics", f"{name}_spread", jnp.ones, values.shape[1:])
        features[name] = (values - mean.value[None]) / spread.value[None]
    return features
