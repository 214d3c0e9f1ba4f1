"""Policies in plain Python, which run on the host."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from hcjax.core.arguments import as_assignment
from hcjax.core.errors import InputError, describe_failure
from hcjax.core.footprint import SEARCH
from hcjax.core.instance import Instance
from hcjax.core.policy import Policy, Traits, policy_name, traits_of
from hcjax.core.tracing import is_traced


class PlainPolicy:
    """Wraps a function of NumPy arrays as a policy, which under a trace runs as a callback."""

    def __init__(self, function: Callable[[Instance], ArrayLike], central: bool = True) -> None:
        self._function, self._central, self.__name__ = function, central, policy_name(function)

    @property
    def traits(self) -> Traits:
        # The device runs only the referee and the step.
        return Traits(SEARCH, plain_function=self._function, central=self._central)

    def __call__(self, instance: Instance) -> Array:
        decide = functools.partial(call_plain_function, self)
        if not is_traced(instance):
            return jnp.asarray(decide(instance))
        result = jax.ShapeDtypeStruct(instance.robots.team.shape, np.int32)
        return jax.pure_callback(decide, result, instance, vmap_method="sequential")


def call_plain_function(policy: Policy, instance: Instance) -> np.ndarray:
    """Returns each robot's next team, `[robots]`, or says what is wrong with the policy."""
    source, function = f"The policy {policy_name(policy)}", traits_of(policy).plain_function
    assert function is not None
    try:
        # Copies, so that the function cannot change what it is scored on.
        answer = function(jax.tree.map(np.array, instance.without_events()))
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
