"""The paper's network: encoders, one round of messages, and a score for each choice."""

from collections.abc import Callable
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from hcjax.networks.choice_network import ChoiceNetwork
from hcjax.networks.graph import Graph
from hcjax.networks.message_passing import pass_messages
from hcjax.networks.paper.paper_features import feature_statistics, raw_features, standardised
from hcjax.networks.paper.paper_layers import Layers
from hcjax.networks.paper.paper_program import paper_program


class PaperNetwork(ChoiceNetwork):
    """Returns scores, `[1, choices]`."""

    width: int
    rounds: int
    dropout: float

    team_program: ClassVar = staticmethod(paper_program)

    @nn.nowrap
    def statistics(self, training: Callable[[], Graph]) -> dict[str, Any]:
        return {
            "statistics": jax.jit(lambda graph: feature_statistics(raw_features(graph)))(training())
        }

    @nn.compact
    def __call__(self, graph: Graph, training: bool = False) -> Array:
        def mlp(name: str, inputs: list[Array]) -> Array:
            hidden = nn.Dense(self.width, name=f"{name}_in")(jnp.concatenate(inputs, axis=1))
            hidden = nn.relu(hidden)
            if training and self.dropout:
                hidden = _dropout(self.make_rng("dropout"), hidden, self.dropout)
            return nn.Dense(1 if name == "score" else self.width, name=f"{name}_out")(hidden)

        layers, features = Layers(mlp), standardised(self, raw_features(graph))
        teams, robots = (layers.encode(table, features[table]) for table in ("team", "robot"))
        edges, valid = graph.edges, graph.edges.valid[:, None]

        def exchange(teams: Array, number: int) -> Array:
            def message(edge: Array, sender: Array, receiver: Array) -> tuple[Array, Array]:
                sent = layers.message(number, sender, receiver, edge)
                return jnp.where(valid, sent, 0), valid.astype(float)

            def update(team: Array, received: tuple[Array, Array]) -> Array:
                return layers.update(number, team, *received)

            return pass_messages(
                teams, features["edge"], edges.sender, edges.receiver, message, update
            )[0]

        for number in range(self.rounds):
            teams = exchange(teams, number)
        choices = graph.choices
        parts = robots[choices.robot], teams[graph.source], teams[choices.team]
        return layers.score(*parts, features["choice"])[None]


def _dropout(key: Array, values: Array, rate: float) -> Array:
    """Zeroes a random share of `values`, of any shape.

    The mask hashes each position with one random word. Threefry for every element would cost a
    CPU more than the matrix products do.
    """
    bits = jnp.arange(values.size, dtype=jnp.uint32) + jax.random.bits(key, dtype=jnp.uint32)
    for multiplier in (0x7FEB352D, 0x846CA68B):
        bits = (bits ^ (bits >> 16)) * jnp.uint32(multiplier)
    keep = bits.reshape(values.shape) >= jnp.uint32(int(rate * 2**32))
    return jnp.where(keep, values / (1 - rate), 0)
