"""Message passing and per-robot reductions. The only module that uses Jraph."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jraph
from jax import Array

from hcjax.networks.graph import Graph

# Far below any score, yet safe to subtract and exponentiate.
MASKED = -1e9


def pass_messages(
    nodes: Array,
    edges: Any,
    senders: Array,
    receivers: Array,
    message: Callable[[Any, Array, Array], Any],
    update: Callable[[Array, Any], Array],
    add_up: Callable[[Array, Array, int], Array] = jraph.segment_sum,
) -> tuple[Array, Any]:
    """Runs one round, and returns the new nodes and the messages.

    Args:
      nodes: `[teams, width]`.
      edges: Arrays `[edges, ...]`.
      senders: `[edges]`.
      receivers: `[edges]`.
      message: Maps an edge, its sender and its receiver to arrays `[edges, ...]`.
      update: Maps the nodes and the sums of the messages that they receive to new nodes.
      add_up: Maps messages, their receivers and the number of nodes to those sums.
    """
    sizes = jnp.array([len(nodes)]), jnp.array([len(senders)])
    result = jraph.GraphNetwork(
        update_edge_fn=lambda edge, sender, receiver, _: message(edge, sender, receiver),
        update_node_fn=lambda node, _sent, received, _: update(node, received),
        aggregate_edges_for_nodes_fn=add_up,
    )(jraph.GraphsTuple(nodes, edges, receivers, senders, None, *sizes))
    return result.nodes, result.edges


def by_robot(graph: Graph, values: Array) -> Array:
    """Sums `values`, `[choices, ...]`, to `[robots, ...]`."""
    # Told that the robots are sorted, a GPU's compiler would unroll this over the whole batch.
    return jraph.segment_sum(values, graph.choices.robot, len(graph.movers.home))


def robot_sum(graph: Graph, values: Array) -> Array:
    """Gives each choice the sum of `values`, `[choices, ...]`, over its robot's choices."""
    return by_robot(graph, values)[graph.choices.robot]


def robot_max(graph: Graph, values: Array) -> Array:
    """Gives each choice the greatest of `values`, `[choices]`, over its robot's valid choices."""
    robot = graph.choices.robot
    masked = jnp.where(graph.choices.valid, values, MASKED)
    return jraph.segment_max(masked, robot, len(graph.movers.home))[robot]


def is_best(graph: Graph, scores: Array) -> Array:
    """Marks each robot's best valid choice, `[choices]`. Ties go to the lowest team."""
    tied = graph.choices.valid & (scores == robot_max(graph, scores))
    earliness = jnp.where(tied, -graph.choices.team.astype(float), MASKED)
    return tied & (earliness == robot_max(graph, earliness))


def log_softmax(graph: Graph, scores: Array) -> Array:
    """Returns log-probabilities over each robot's valid choices, `[choices]`; else `MASKED`."""
    valid = graph.choices.valid
    shifted = jnp.where(valid, scores - jax.lax.stop_gradient(robot_max(graph, scores)), MASKED)
    total = robot_sum(graph, jnp.exp(shifted))
    return jnp.where(valid, shifted - jnp.log(jnp.where(valid, total, 1)), MASKED)
