"""What a policy is: a function of an instance, which may have `traits`."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array

from hcjax.core.arguments import as_assignment
from hcjax.core.errors import HcjaxWarning, InputError, describe_failure
from hcjax.core.footprint import UNKNOWN, Footprint
from hcjax.core.instance import Instance
from hcjax.core.rules import Rules
from hcjax.core.solution import Solution
from hcjax.core.tracing import standard_numerics
from hcjax.core.trees import PyTree

Policy = Callable[[Instance], Array]
"""Maps an instance to each robot's next team, `[robots]`."""

P = TypeVar("P")


class Memory(NamedTuple):
    """What a policy keeps from one step of an episode to the next.

    Attributes:
      blank: Returns the arrays at the start, for an instance or a batch, of which it reads shapes.
      decide: Takes an instance and those arrays. Returns each robot's next team, and the new ones.
    """

    blank: Callable[[Instance], PyTree]
    decide: Callable[[Instance, PyTree], tuple[Array, PyTree]]


class Traits(NamedTuple):
    """All that hcjax asks of a policy, beyond calling it. The defaults suit any JAX function.

    Attributes:
      footprint: What it asks of a device.
      plain_function: If it is plain Python, the function of one instance of NumPy arrays.
      solve: If it proves its answers, solves a batch on the host, given a `chunk_size`. The same
        step always gets the same answer, however many steps are left.
      ignores_rule: True if it may send any robot to any team, so that no referee judges it.
      central: True if it reads all the teams at once, so that lost messages do not touch it.
      team_program: If each team can run it alone, builds the `TeamProgram` for a mission.
      scores: If it follows a network's scores, returns an instance's `Problem` and those scores.
      plan: If it plans ahead, takes an instance and a route to beat, and returns its own. A route
        is each robot's team after each step, `[steps, robots]`.
      most: If it has limits, the most teams and the most robots, without padding.
      memory: If it has one, what episodes use in place of a plain call.
    """

    footprint: Footprint = UNKNOWN
    plain_function: Callable[[Instance], Any] | None = None
    solve: Callable[[Instance, int | None], Solution] | None = None
    ignores_rule: bool = False
    central: bool = True
    team_program: Callable[[Rules], Any] | None = None
    scores: Callable[[Instance], tuple[Any, Array]] | None = None
    plan: Callable[[Instance, Array], Array] | None = None
    most: tuple[int, int] | None = None
    memory: Memory | None = None

    @property
    def on_host(self) -> bool:
        """Whether it decides outside any compiled program."""
        return self.plain_function is not None or self.solve is not None

    def __call__(self, function: P) -> P:
        """Gives a function these traits, as a decorator."""
        function.traits = self  # type: ignore[attr-defined]
        return function


def traits_of(policy: Any) -> Traits:
    own = policy.func if isinstance(policy, jax.tree_util.Partial) else policy
    return found if isinstance(found := getattr(own, "traits", None), Traits) else Traits()


def policy_name(policy: Any) -> str:
    return getattr(policy, "__name__", type(policy).__name__.lower())


@standard_numerics
def propose(policy: Policy, instance: Instance) -> Array:
    """Calls a policy, perhaps under a trace. Returns `[robots]`, or says what is wrong with it."""
    if not callable(policy):
        raise InputError(f"A policy is a function, not {policy!r:.80}. Use hcjax.get_policy.")
    source = f"The policy {policy_name(policy)}"
    try:
        answer = policy(instance.without_events())
    except InputError:
        raise
    except Exception as error:  # A user's policy may raise anything.
        raise InputError(
            f"{source} failed under jit{describe_failure(error)}\nIts arrays are traced by JAX. "
            "If it is plain Python, such as NumPy or a solver, wrap it in hcjax.host_policy."
        ) from error
    return as_assignment(instance, answer, f"{source}'s answer")


def blank_memory(policy: Policy | None, instances: Instance) -> PyTree:
    """Returns what a policy starts an episode with, or a batch of them. For most it is None."""
    return memory.blank(instances) if (memory := traits_of(policy).memory) else None


@standard_numerics
def propose_in_episode(policy: Policy, instance: Instance, kept: PyTree) -> tuple[Array, PyTree]:
    """Does `propose` with what the policy `kept` last time, and also returns what it keeps."""
    if kept is None or not (memory := traits_of(policy).memory):
        return propose(policy, instance), None
    return memory.decide(instance.without_events(), kept)


def require_size(policy: Policy, teams: int, robots: int) -> None:
    """Refuses more teams or robots than a policy takes."""
    if (most := traits_of(policy).most) and (teams > most[0] or robots > most[1]):
        raise InputError(
            f"{policy_name(policy)} takes up to {most[0]} teams and {most[1]} robots, and this has "
            f"{teams:,} and {robots:,}. Use a local policy, such as gnn-horizon."
        )


def warn_if_losses_are_ignored(policy: Policy, instance: Instance) -> None:
    """A policy that sends no messages would seem to survive their loss."""
    if instance.radio and traits_of(policy).central:
        warnings.warn(
            f"message_loss does not touch {policy_name(policy)}, which sees all the teams at once. "
            "Only gnn-horizon, gnn-paper and local networks run as teams that send messages.",
            HcjaxWarning,
            stacklevel=3,
        )
