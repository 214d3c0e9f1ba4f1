"""The training losses, as sums over robots."""

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.networks.graph import Graph
from hcjax.networks.message_passing import MASKED, is_best, robot_max, robot_sum
from hcjax.networks.planning import planning_features


def imitation_loss(
    graph: Graph, log_probs: Array, label: Array, move_weight: float, binary_weight: float
) -> Array:
    """Returns the paper's loss: masked cross-entropy, plus a binary loss on moving or staying.

    `log_probs` and `label`, which marks each robot's optimal choice, are `[choices]`.
    """
    stays = graph.stays
    loss = -jnp.where(stays, 1, move_weight) * log_probs
    if binary_weight:
        moving = jnp.where(stays, MASKED, log_probs)
        peak = jax.lax.stop_gradient(robot_max(graph, moving))
        log_move = peak + jnp.log(jnp.maximum(robot_sum(graph, jnp.exp(moving - peak)), 1e-30))
        loss -= binary_weight * jnp.where(stays, log_probs, log_move)
    return jnp.where(label & graph.choices.valid, loss, 0).sum()


def regret_loss(graph: Graph, log_probs: Array, stakes: Array, key: Array) -> Array:
    """Returns a loss whose gradient is that of `-J` when the robots draw their choices.

    Cross-entropy can hedge between two near-optimal assignments and end with half of each. This
    rewards choices that fit what the other robots really do.

    Args:
      graph: The steps.
      log_probs: `[choices]`.
      stakes: What `J` is divided by in each choice's instance, `[choices]`.
      key: Draws the other robots' choices.
    """
    prices = planning_features.pricing(graph)
    noisy = jax.lax.stop_gradient(log_probs) + jax.random.gumbel(key, log_probs.shape)
    others = prices.others_load(is_best(graph, noisy).astype(float))
    gain = prices.gain(others) + prices.needed(others)
    regret = jnp.minimum((robot_max(graph, gain) - gain) * prices.unit / stakes, 10)
    return jnp.where(graph.choices.valid, jnp.exp(log_probs) * regret, 0).sum()
