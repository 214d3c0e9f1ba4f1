"""The one judge of what a policy proposes, wherever a policy is scored."""

import warnings

import jax.numpy as jnp
from jax import Array

from hcjax.core import loops
from hcjax.core.errors import HcjaxWarning
from hcjax.core.instance import Instance
from hcjax.core.problem import make_problem
from hcjax.core.selection import broken_teams, select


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
    in_mask = options.any(problem.admissible & options.leads_to(proposal))
    admitted = jnp.where(in_mask, proposal, home)

    def settle(state: tuple[Array, Array]) -> tuple[Array, Array]:
        selected = select(problem, state[0], -jnp.arange(len(home), dtype=float))
        broken = broken_teams(problem, state[0]).any()
        return jnp.where(broken, selected, state[0]), jnp.array(False)

    # Unlike `cond`, a loop under `vmap` is skipped when no instance needs it.
    start = (admitted, problem.infeasible_teams(admitted).any())
    assignment = loops.while_loop(lambda state: state[1], settle, start)[0]
    return assignment, (assignment != proposal) & instance.robots.valid


def judge(instance: Instance, proposal: Array) -> tuple[Array, Array, Array]:
    """Referees `proposal`, `[robots]`. Returns the assignment, its `J`, and who was kept back."""
    assignment, refused = referee(instance, proposal)
    return assignment, make_problem(instance).objective(assignment), refused


def warn_of_refusals(name: str, count: int) -> None:
    if count:
        warnings.warn(
            f"{name} proposed {count:,} move{'s' * (count != 1)} outside the rule, or that "
            "would leave a team infeasible. Those robots were kept back, and count as refused.",
            HcjaxWarning,
            stacklevel=3,
        )
