"""Policies that run on the host, outside any compiled program."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from hcjax.core.errors import InputError, describe_failure
from hcjax.core.instance import Instance, as_assignment
from hcjax.core.referee import Policy, policy_name
from hcjax.core.solution import Solution
from hcjax.core.tracing import is_traced
from hcjax.core.trees import length, take


class HostPolicy(abc.ABC):
    """A policy that is given whole batches of NumPy arrays."""

    @abc.abstractmethod
    def __call__(self, instance: Instance) -> Array:
        """Decides for one instance."""

    @abc.abstractmethod
    def propose(self, batch: Instance) -> np.ndarray:
        """Returns each robot's next team, `[batch, robots]`."""


class Solver(HostPolicy):
    """A host policy that proves its answers. With `whole`, it ignores the mask and the graph."""

    whole: bool

    @abc.abstractmethod
    def solve(self, batch: Instance, chunk_size: int | None = None) -> Solution:
        """Solves each instance of a batch. A device takes `chunk_size` at a time."""

    def propose(self, batch: Instance) -> np.ndarray:
        return self.solve(batch).assignment


def keeps_own_rules(policy: Any) -> bool:
    return isinstance(policy, Solver) and policy.whole


class PlainPolicy(HostPolicy):
    """A user's function of NumPy arrays."""

    def __init__(self, function: Callable[[Instance], ArrayLike]) -> None:
        self.function, self.__name__ = function, policy_name(function)

    def __call__(self, instance: Instance) -> Array:
        if not is_traced(instance):
            return jnp.asarray(self._decide(instance))
        result = jax.ShapeDtypeStruct(instance.robots.team.shape, np.int32)
        return jax.pure_callback(self._decide, result, instance, vmap_method="sequential")

    def propose(self, batch: Instance) -> np.ndarray:
        return np.stack([self._decide(take(batch, row)) for row in range(length(batch))])

    def _decide(self, instance: Instance) -> np.ndarray:
        source = f"The policy {self.__name__}"
        try:
            # Copies, so that the function cannot change what it is scored on.
            answer = self.function(jax.tree.map(np.array, instance))
        except InputError:
            raise
        except Exception as error:  # A user's policy may raise anything.
            raise InputError(f"{source} failed{describe_failure(error)}") from error
        answer = np.asarray(answer) if isinstance(answer, jax.Array) else answer
        return np.asarray(as_assignment(instance, answer, f"{source}'s answer"))


def host_policy(function: Callable[[Instance], ArrayLike]) -> Policy:
    """Makes a policy of plain Python, such as NumPy, a solver or a PyTorch model.

    It also serves as a decorator. The policy works wherever one is named, but for exports. Inside
    your own `jit` it runs as a callback, and must then not call JAX.

    Args:
      function: Takes one instance, as NumPy arrays, and returns each robot's next team,
        `[robots]`, padding included.

    Returns:
      The policy.
    """
    if not callable(function):
        raise InputError(f"host_policy wraps a function, not {function!r:.80}.")
    return PlainPolicy(function)
