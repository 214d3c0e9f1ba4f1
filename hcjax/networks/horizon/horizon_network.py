"""The network of `gnn-horizon`. It corrects hand-set valuations, and at zero changes nothing."""

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core.links import Rows
from hcjax.networks.architecture import with_finite_gradient
from hcjax.networks.horizon.neighbourhood import feature_count
from hcjax.networks.horizon.valuation import output_count

Weights = dict[str, Array]
"""Each layer's matrix, whose last row is its bias."""


def initial_weights(key: Array, capabilities: int, width: int, rounds: int) -> Weights:
    """Returns random hidden layers under a head of zeros."""
    features = feature_count(capabilities)
    inputs = {"encoder": features, **{f"round_{index}": 2 * width for index in range(rounds)}}
    hidden = {
        name: jax.random.normal(jax.random.fold_in(key, place), (size + 1, width)) / size**0.5
        for place, (name, size) in enumerate(inputs.items())
    }
    return {**hidden, "head": jnp.zeros((features + width + 1, output_count(capabilities)))}


def encode(weights: Weights, features: Array) -> Array:
    """Maps `features`, `[teams, features]`, to the first hidden states, `[teams, width]`."""
    return jnp.tanh(_dense(weights["encoder"], features))


def update(layer: Array, rows: Rows, state: Array, heard: Array, attention: Array) -> Array:
    """Runs one round on the hidden states, `[teams, width]`.

    Args:
      layer: The round's weights.
      rows: The teams' rows of ports.
      state: The hidden states.
      heard: Those of the neighbours, `[rows, slots, width]`.
      attention: Each neighbour's share, `[rows, slots]`.
    """
    # A run that finds its program stored need not import Jraph.
    from hcjax.networks.message_passing import pass_messages

    team = jnp.broadcast_to(rows.spread(jnp.arange(rows.count)), attention.shape).ravel()
    # A sender may be on another computer, so its state comes as the edge's features.
    return pass_messages(
        state,
        (attention.reshape(-1, 1), heard.reshape(len(team), -1)),
        team,
        team,
        lambda edge, *_: edge[0] * edge[1],
        lambda own, received: jnp.tanh(_dense(layer, jnp.concatenate([own, received], axis=1))),
        # A team's edges lie together, so they add up with no scatter.
        lambda edges, *_: rows.sum(edges.reshape(*attention.shape, -1)),
    )[0]


def head(weights: Weights, features: Array, state: Array) -> Array:
    """Maps `[teams, features]` and the hidden states, `[teams, width]`, to `[teams, outputs]`."""
    inputs = jnp.concatenate([features, state], axis=1)
    return with_finite_gradient(_dense(weights["head"], inputs))


def _dense(layer: Array, inputs: Array) -> Array:
    return jnp.matmul(inputs, layer[:-1], precision="highest") + layer[-1:]
