"""Lets any policy be an argument of `jit`, so that new weights compile nothing."""

import dataclasses
import sys
from typing import Any

import jax
from jax import Array

from hcjax.core.host_policies import HostPolicy
from hcjax.core.instance import Instance, in_jax
from hcjax.core.referee import Policy, propose
from hcjax.core.tracing import standard_promotion, trace_digest
from hcjax.core.trees import Tree, static
from hcjax.runtime.plans import SEARCH, UNKNOWN_WORK, Work


class _Function(Tree):
    """A function, which compiles anew when what it computes changes."""

    identity: Any = static()
    function: "_Opaque" = static()

    def __call__(self, instance: Instance) -> Array:
        return propose(self.function.held, instance)


@dataclasses.dataclass(frozen=True)
class _Opaque:
    """Holds a static value that need not be hashable, and plays no part in comparing."""

    held: Any = dataclasses.field(compare=False)


@standard_promotion
def as_argument(policy: Policy, batch: Instance) -> Policy:
    """Returns the policy as a pytree. `batch` need only have shapes and types."""
    if isinstance(policy, Tree | jax.tree_util.Partial):
        return policy
    if _is_ours(policy):
        return _Function(f"{policy.__module__}:{policy.__name__}", _Opaque(policy))
    # A user's function may read a variable that has changed since it was last compiled.
    one = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[1:], array.dtype), batch)
    digest = trace_digest(lambda instance: propose(policy, in_jax(instance)), one)
    return _Function((type(policy), id(policy), digest), _Opaque(policy))


def work_of(policy: Policy) -> Work:
    """Returns what a policy says of its own `work`, or else what is known of its kind."""
    function = policy.func if isinstance(policy, jax.tree_util.Partial) else policy
    if isinstance(own := getattr(function, "work", None), Work):
        return own
    # Of a policy that decides on the host, the device runs only the referee and the step.
    return SEARCH if _is_ours(function) or isinstance(policy, HostPolicy) else UNKNOWN_WORK


def _is_ours(function: Any) -> bool:
    module, name = (getattr(function, x, None) or "" for x in ("__module__", "__name__"))
    return module.startswith("hcjax.") and getattr(sys.modules[module], name, None) is function
