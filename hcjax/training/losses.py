"""The training losses, as sums over robots."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from hcjax.networks.architecture import Params
from hcjax.networks.choice_network import ChoiceNetwork
from hcjax.networks.graph import Graph
from hcjax.networks.message_passing import MASKED, is_best, log_softmax, robot_max, robot_sum
from hcjax.networks.planning import planning_features
from hcjax.training.packing import Pack


def pack_loss(
    network: ChoiceNetwork,
    weights: Mapping[str, Any],
    variables: Params,
    pack: Pack,
    key: Array | None,
) -> tuple[Array, Array]:
    """Returns the sum to minimise, and sums of the last round's loss, wrong choices and robots.

    `weights` has the setting of each loss that is taken. With no key, dropout is off.
    """
    graph = pack.graph
    rngs = {} if key is None else {"dropout": key}
    scores = jnp.asarray(network.apply(variables, graph, training=key is not None, rngs=rngs))
    rounds = jax.vmap(lambda one: log_softmax(graph, one))(scores)
    terms = weights["move_weight"], weights.get("binary_weight")
    losses = jax.vmap(lambda one: imitation_loss(graph, one, pack.label, *terms))(rounds)
    # Every round learns from the label, and later rounds count for more.
    emphasis = jnp.arange(1.0, len(losses) + 1) ** 2
    total = (emphasis * losses).sum() / emphasis.sum()
    if "regret_weight" in weights and key is not None:
        regret = regret_loss(graph, rounds[-1], pack.stakes, jax.random.fold_in(key, 1))
        total += weights["regret_weight"] * regret
    wrong = (is_best(graph, rounds[-1]) & ~pack.label).sum()
    return total, jnp.stack([losses[-1], wrong, pack.robots])


def imitation_loss(
    graph: Graph,
    log_probs: Array,
    label: Array,
    move_weight: ArrayLike,
    binary_weight: ArrayLike | None,
) -> Array:
    """Returns the paper's loss: masked cross-entropy, plus a binary loss on moving or staying.

    `log_probs` and `label`, which marks each robot's optimal choice, are `[choices]`.
    """
    stays = graph.stays
    loss = -jnp.where(stays, 1, move_weight) * log_probs
    if binary_weight is not None:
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
