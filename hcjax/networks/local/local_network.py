"""What a user writes to define a local network, and how its shapes are found and checked."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core.errors import InputError, describe_failure
from hcjax.core.mission import Mission
from hcjax.io.fingerprints import Fingerprint, fingerprint, traced_part
from hcjax.networks.architecture import Params, build_module, small_instance
from hcjax.networks.local.local_features import Statistics
from hcjax.networks.local.local_policy import LocalPolicy, feature_tables
from hcjax.networks.local.local_valuation import OUTPUTS


class LocalNetwork(nn.Module):
    """A network that each team runs for itself, and that learns from whole episodes.

    Each method is written for one robot, team, link or move, and hcjax maps it over the rest. So
    it can know of another team only by messages. Each method has its own weights: mark it with
    `flax.linen.compact`. Fields named `width` and `rounds` take those flags.
    """

    def encode_robot(self, robot: Array) -> Array:
        """Describes a robot to its team.

        Args:
          robot: Its features, a vector.

        Returns:
          A vector. By default `robot`.
        """
        return robot

    def encode(self, team: Array, fleet: Array) -> Array:
        """Gives a team its first state.

        Args:
          team: Its features, a vector.
          fleet: The sum of its robots' `encode_robot`.

        Returns:
          A vector.
        """
        raise NotImplementedError("a local network must define it")

    def message(self, state: Array, link: Array) -> Array:
        """Says what a team tells one neighbour, in each round.

        Args:
          state: The sender's.
          link: The features of the link between them, a vector.

        Returns:
          A vector.
        """
        raise NotImplementedError("a local network must define it")

    def update(self, state: Array, heard: Array) -> Array:
        """Takes in a round's messages.

        Args:
          state: The receiver's.
          heard: The mean of the messages and then their maximum, in one vector. With none, zeros.

        Returns:
          The next state, in the same shape.
        """
        raise NotImplementedError("a local network must define it")

    def value(self, state: Array) -> Array:
        """Says how a team weighs the forecasts that make up its utility.

        Args:
          state: The team's, after the last round.

        Returns:
          The logarithms of six weights, `[6]`. By default zeros.
        """
        return jnp.zeros(OUTPUTS)

    def reserve(self, state: Array, capability: Array) -> Array:
        """Says what it is worth to a team to have some of a capability, however little.

        Args:
          state: The team's, after the last round.
          capability: Which one, as a vector of zeros and a 1.

        Returns:
          One number, by default 0. The worth is its `sinh`, times a typical move's gain.
        """
        return jnp.zeros(())

    def score(self, here: Array, there: Array, move: Array) -> Array:
        """Says what a move is worth beyond the two teams' utilities and its travel.

        Args:
          here: The last state of the robot's team.
          there: That of the neighbour to which it would go.
          move: The features of the move and the robot, a vector.

        Returns:
          One number. The move's bonus is its `sinh`, times a typical move's gain.
        """
        raise NotImplementedError("a local network must define it")


@dataclasses.dataclass(frozen=True)
class LocalArchitecture:
    """A `LocalNetwork` and its numbers of rounds, from which its weights and its policy follow."""

    network: LocalNetwork
    rounds: int
    move_rounds: int

    @classmethod
    def around(cls, kind: type[LocalNetwork], settings: Mapping[str, float]) -> Self:
        rounds = (int(settings[name]) for name in ("rounds", "move_rounds"))
        return cls(build_module(kind, settings), *rounds)

    def untrained_variables(self, mission: Mission, key: Array) -> Params:
        """Its statistics hide every feature and give no bonus, until training fits them."""
        statistics, params = _blank_statistics(mission), dict[str, Any]()

        def initialise(method: str, *inputs: Array) -> Any:
            own_key = jax.random.fold_in(key, len(params))
            result, found = self.network.init_with_output(own_key, *inputs, method=method)
            if shared := sorted(set(found) - {"params"}):
                raise InputError(
                    f"keeps {', '.join(shared)}, which would pool over all the teams. A local "
                    "network has only params. In place of BatchNorm, use LayerNorm."
                )
            params[method] = found.get("params", {})
            return result

        self._try_methods(initialise, mission, statistics)
        return {"params": {name: x for name, x in params.items() if x}, "statistics": statistics}

    def as_policy(self, mission: str, trading_rounds: int, variables: Params) -> LocalPolicy:
        return LocalPolicy(self.network, mission, self.rounds, self.move_rounds, variables)

    def fingerprint(self, mission: Mission) -> Fingerprint | None:
        def outputs(variables: Params) -> Any:
            policy = self.as_policy(mission.name, 0, variables)
            return self._try_methods(policy.call_method, mission, variables["statistics"])

        kind = type(self.network)
        if kind.__module__.startswith("hcjax."):
            return None
        with jax.enable_x64(False):
            variables = jax.eval_shape(lambda: self.untrained_variables(mission, jax.random.key(0)))
        return fingerprint({kind.__name__: traced_part(kind, outputs, variables)})

    def _try_methods(
        self, call: Callable[..., Any], mission: Mission, statistics: Statistics
    ) -> list[Array]:
        """Calls each method once, and checks what it returns."""

        def tried(method: str, shapes: list[tuple[int, ...]] | None, *inputs: Array) -> Array:
            name = f"{type(self.network).__name__}.{method}"
            try:
                result = jnp.asarray(call(method, *inputs), float)
            except InputError as error:
                raise InputError(f"{name} {error}") from None
            except Exception as error:  # A user's module may raise anything.
                raise InputError(
                    f"{name} failed{describe_failure(error)}\nIt sees one robot, team, link or "
                    f"move, as vectors of {[len(x) for x in inputs]} numbers, never all the teams."
                ) from error
            if result.shape not in shapes if shapes else result.ndim != 1:
                wanted = f"the shape {shapes[0]}" if shapes else "a vector"
                raise InputError(f"{name} must return {wanted}, not the shape {result.shape}.")
            return result

        team, robot, link, move = (statistics[x][1] for x in ("team", "robot", "link", "move"))
        state = tried("encode", None, team, tried("encode_robot", None, robot))
        state = tried(
            "update", [state.shape], state, jnp.tile(tried("message", None, state, link), 2)
        )
        return [
            tried("value", [(OUTPUTS,)], state),
            tried("reserve", [(), (1,)], state, jnp.zeros(len(mission.capabilities))),
            tried("score", [(), (1,)], state, state, move),
        ]


def _blank_statistics(mission: Mission) -> Statistics:
    tables = jax.eval_shape(lambda: feature_tables(small_instance(mission, jax.random.key(0))))
    blank = jnp.array([[1e-30], [0], [0]], jnp.float32)
    return {name: jnp.tile(blank, table.shape[-1]) for name, (table, _) in tables.items()}
