"""The one judge of what a policy proposes, wherever a policy is scored."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core.errors import HcjaxWarning, InputError, describe_failure
from hcjax.core.instance import Instance, as_assignment
from hcjax.core.problem import make_problem
from hcjax.core.selection import broken_teams, select
from hcjax.core.tracing import standard_promotion

Policy = Callable[[Instance], Array]
"""Maps an instance to each robot's next team, `[robots]`."""


def policy_name(policy: Any) -> str:
    return getattr(policy, "__name__", type(policy).__name__.lower())


@standard_promotion
def propose(policy: Policy, instance: Instance) -> Array:
    """Calls a policy, perhaps under a trace. Returns `[robots]`, or says what is wrong with it."""
    if not callable(policy):
        raise InputError(f"A policy is a function, not {policy!r:.80}. Use hcjax.get_policy.")
    source = f"The policy {policy_name(policy)}"
    try:
        answer = policy(instance)
    except InputError:
        raise
    except Exception as error:  # A user's policy may raise anything.
        raise InputError(
            f"{source} failed under jit{describe_failure(error)}\nIts arrays are traced by JAX. "
            "If it is plain Python, such as NumPy or a solver, wrap it in hcjax.host_policy."
        ) from error
    return as_assignment(instance, answer, f"{source}'s answer")


def referee(instance: Instance, proposal: Array) -> tuple[Array, Array]:
    """Carries out as much of `proposal`, `[robots]`, as the rules allow.

    A robot whose move is outside the mask stays. If the other moves would leave some team
    infeasible, every team applies the selection rule, releasing low robot indices first.

    Returns:
      The assignment, and which robots were kept back, each `[robots]`.
    """
    problem = make_problem(instance)
    options, home = problem.options, problem.home
    proposal = proposal.astype(home.dtype)
    asked = problem.admissible & (options.team == options.of_robot(proposal))
    admitted = jnp.where(options.robot_max(asked.astype(jnp.int8)) > 0, proposal, home)

    def settle(state: tuple[Array, Array]) -> tuple[Array, Array]:
        selected = select(problem, state[0], -jnp.arange(len(home), dtype=float))
        broken = broken_teams(problem, state[0]).any()
        return jnp.where(broken, selected, state[0]), jnp.array(False)

    # Unlike `cond`, a loop under `vmap` is skipped when no instance needs it.
    start = (admitted, problem.infeasible_teams(admitted).any())
    assignment = jax.lax.while_loop(lambda state: state[1], settle, start)[0]
    return assignment, (assignment != proposal) & instance.robots.valid


def warn_of_refusals(name: str, count: int) -> None:
    if count:
        warnings.warn(
            f"{name} proposed {count:,} move{'s' * (count != 1)} outside Hamilton's rule, or that "
            "would leave a team infeasible. Those robots were kept back, and count as refused.",
            HcjaxWarning,
            stacklevel=3,
        )


def warn_if_deaf_to_losses(policy: Policy, instance: Instance) -> None:
    """A policy that sends no messages would seem to survive their loss."""
    name = policy_name(policy)
    if instance.radio and name != "stay" and not getattr(policy, "sends_messages", False):
        warnings.warn(
            f"message_loss does not touch {name}, which sees all the teams at once. Only "
            "gnn-horizon and gnn-paper run as teams that send messages.",
            HcjaxWarning,
            stacklevel=3,
        )
