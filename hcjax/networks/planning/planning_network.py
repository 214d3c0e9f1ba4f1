"""Our network: robots announce plans, see what they are worth beside the others', and revise.

Teams are the nodes, and each choice is an edge from its robot's team to its destination.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from hcjax.networks.choice_network import ChoiceNetwork
from hcjax.networks.graph import Graph
from hcjax.networks.message_passing import by_robot, is_best, log_softmax, pass_messages
from hcjax.networks.planning import planning_features


class PlanningNetwork(ChoiceNetwork):
    """Returns log-probabilities after each round, `[rounds, choices]`. Rounds share weights."""

    width: int
    rounds: int
    shortlists = True
    optimiser = "muon"

    @nn.compact
    def __call__(self, graph: Graph, training: bool = False) -> Array:
        prices = planning_features.pricing(graph)
        hidden = nn.relu(
            nn.Dense(self.width, name="opening")(planning_features.opening_features(prices).T)
        )
        state = nn.Dense(self.width, name="encoder")(hidden)
        scores = log_softmax(graph, nn.Dense(1, name="first_score")(state)[:, 0])
        rounds = nn.scan(
            _Round,
            variable_broadcast="params",
            split_rngs={"params": False},
            in_axes=nn.broadcast,
            length=self.rounds,
            # Unrolled, the backward pass keeps its activations without copying them to a stack.
            unroll=self.rounds if training else 1,
        )
        return rounds(self.width, name="round")((state, scores), prices)[1]


class _Round(nn.Module):
    width: int

    @nn.compact
    def __call__(
        self, carry: tuple[Array, Array], prices: planning_features.Pricing
    ) -> tuple[tuple[Array, Array], Array]:
        state, scores = carry
        graph, width = prices.graph, self.width
        choices, probability = graph.choices, jnp.exp(scores)

        def dense(name: str, inputs: Array) -> Array:
            return nn.Dense(width, use_bias=False, name=name)(inputs)

        # The mission's value is only ever evaluated, so it need not be differentiable.
        plans = planning_features.plan_features(
            prices, *jax.lax.stop_gradient((probability, is_best(graph, scores)))
        )
        seen = nn.relu(dense("recall", state) + nn.Dense(width, name="see")(plans.T))
        likely = probability[:, None] * seen

        def message(edge: Array, _sender: Array, _receiver: Array) -> tuple[Array, Array]:
            # Weighted by each choice's variance, so that many unlikely choices add up to little.
            doubtful = 4 * (probability * (1 - probability))[:, None] * edge[:, : width // 2]
            return likely, doubtful

        def update(_: Array, received: tuple[Array, Array]) -> Array:
            summary = jnp.concatenate(received, axis=1)
            return nn.Dense(width, name="answer")(nn.relu(nn.Dense(width, name="team")(summary)))

        blank = jnp.zeros((len(graph.nodes.load), 1))
        answers, _ = pass_messages(blank, seen, graph.source, choices.team, message, update)
        heard = nn.relu(dense("hear", seen) + answers[choices.team])
        plan = by_robot(graph, probability[:, None] * heard)
        rivals = nn.Dense(width, name="rivals")(plan)[choices.robot]
        state = jnp.tanh(state + dense("revise", nn.relu(dense("weigh", heard) + rivals)))
        scores = log_softmax(graph, 5 * nn.Dense(1, name="score")(state)[:, 0])
        return (state, scores), scores
