"""Makes a player of any policy, as an argument of `jit`, so that new weights compile nothing."""

import dataclasses
import sys
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core.arguments import in_jax
from hcjax.core.instance import Instance
from hcjax.core.policy import Policy, blank_memory, propose, propose_in_episode, traits_of
from hcjax.core.problem import make_problem
from hcjax.core.tracing import call_and_watch, is_tracing, standard_numerics, trace_digest
from hcjax.core.trees import Tree, static
from hcjax.runtime.runner import Episodes, Move, begin


class PolicyPlayer(Tree):
    """Plays for a policy.

    Attributes:
      policy: A pytree, or None if its moves come from the host.
      timeless: True if a policy on the host is known not to read `steps_left`.
      ignores_rule: As in `Traits`.
    """

    policy: Policy | None
    timeless: bool = static(default=False)
    ignores_rule: bool = static(default=False)

    def begin(self, batch: Instance, keys: Any) -> Episodes:
        """Starts whole episodes, with the policy's memory."""
        memory = jax.tree.map(jnp.asarray, blank_memory(self.policy, batch))
        return begin(batch, keys).replace(memory=memory)

    def move(self, episode: Episodes) -> Move:
        instance, proposal, reads_clock = episode.instance, episode.proposal, not self.timeless
        memory = episode.memory
        if (policy := self.policy) is not None:
            (proposal, memory), reads_clock = call_and_watch(
                lambda left: propose_in_episode(policy, instance.replace(steps_left=left), memory),
                instance.steps_left,
            )
            # A memory may count the steps too.
            proposal, reads_clock = jnp.asarray(proposal), reads_clock or memory is not None
        # The clock can change nothing where every robot must stay, and is asked to.
        asked = ((proposal != instance.robots.team) & instance.robots.valid).any()
        steady = not reads_clock or ~(asked | make_problem(instance).admissible.any())
        return Move(proposal, steady, ignores_rule=self.ignores_rule, memory=memory)


def as_player(policy: Policy, like: Instance) -> PolicyPlayer:
    traits = traits_of(policy)
    compiled = None if traits.on_host else as_argument(policy, like)
    return PolicyPlayer(compiled, bool(traits.solve), traits.ignores_rule)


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


def as_argument(policy: Policy, like: Instance) -> Policy:
    """Returns the policy as a pytree. `like` is an instance or a batch, or only its shapes."""
    if isinstance(policy, Tree | jax.tree_util.Partial):
        return policy
    if is_tracing():
        return jax.tree_util.Partial(policy)
    if _is_ours(policy):
        return _Function(f"{policy.__module__}:{policy.__name__}", _Opaque(policy))
    # A user's function may read a variable that has changed since it was last compiled.
    return _Function((type(policy), id(policy), _digest(policy, like)), _Opaque(policy))


@standard_numerics
def _digest(policy: Policy, like: Instance) -> str:
    batch_axes = like.teams.weight.ndim - 1
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[batch_axes:], x.dtype), like)
    return trace_digest(lambda instance: propose(policy, in_jax(instance)), one)


def _is_ours(function: Any) -> bool:
    module, name = (getattr(function, x, None) or "" for x in ("__module__", "__name__"))
    return module.startswith("hcjax.") and getattr(sys.modules[module], name, None) is function
