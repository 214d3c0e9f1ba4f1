"""What teams hold, what it is worth, and what one more or one less robot would change.

Inside the engine a load has one more entry than the mission's: the last counts the robots.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.decay import DecayMission
from hcjax.core.instance import Instance, Robots, Teams
from hcjax.core.links import FEW_TEAMS
from hcjax.core.rules import Rules, Site
from hcjax.core.tracing import cpu_barrier
from hcjax.core.trees import Tree, broadcast_map, static, take

# A change in J below this share of the teams' scales may be rounding error.
ROUNDING = 1e-6
# Up to this width, a load is handled column by column. Wider, that would compile slowly.
FEW_COLUMNS = 8
# Up to here, a mask of robots and teams costs an accelerator less than their options do.
_MOST_TEAMS_BY_MASK = 128


def contributions(robots: Robots) -> Array:
    """Returns what each robot adds to a load, `[robots, capabilities + 1]`. Padding adds 0."""
    counted = jnp.concatenate([robots.capability, jnp.ones_like(robots.speed)[:, None]], axis=1)
    return jnp.where(robots.working[:, None], counted, 0)


def at_work(robots: Robots) -> Array:
    """Returns what each robot adds to a load, `[robots, capabilities + 1]`, or 0 if on its way."""
    return contributions(robots) * (robots.transit == 0)[:, None]


def team_sum(values: Array, assignment: Array, teams: int) -> Array:
    """Adds `values`, `[robots, width]`, by team, to `[teams, width]`."""
    if teams > _MOST_TEAMS_BY_MASK:
        return _scattered_sum(values, assignment, teams)
    return _sum_for_few_teams(values, assignment, teams)


@functools.partial(jax.jit, static_argnums=2)  # A policy traces it dozens of times.
def _sum_for_few_teams(values: Array, assignment: Array, teams: int) -> Array:
    """Adds by team. An accelerator uses a mask, since its scatter is slow and adds in any order."""

    def masked() -> Array:
        member = assignment[:, None, None] == jnp.arange(teams)[:, None]
        return jnp.where(member, values[:, None], 0).sum(axis=0, dtype=values.dtype)

    return jax.lax.platform_dependent(
        cpu=lambda: _scattered_sum(values, assignment, teams), default=masked
    )


def _scattered_sum(values: Array, assignment: Array, teams: int) -> Array:
    if values.shape[1] > FEW_COLUMNS:
        return jax.ops.segment_sum(values, assignment, teams)
    # Summed apart, each column is contiguous, which lets a CPU vectorise the loops that read it.
    return jnp.stack([jax.ops.segment_sum(column, assignment, teams) for column in values.T], 1)


def held_load(instance: Instance) -> Array:
    """Returns each team's load, `[teams, capabilities + 1]`, travellers included."""
    robots = instance.robots
    return team_sum(contributions(robots), robots.team, len(instance.teams.weight))


def team_loads(instance: Instance) -> Array:
    """Returns each team's summed capabilities, `[teams, capabilities]`, travellers included."""
    return held_load(instance)[:, :-1]


def team_max(values: Array, assignment: Array, teams: int) -> Array:
    """Returns each team's greatest value, `[teams]`, from floats `[robots]`; -inf if none."""
    if teams <= FEW_TEAMS:
        return jnp.where(assignment == jnp.arange(teams)[:, None], values, -jnp.inf).max(axis=1)
    return jax.ops.segment_max(values, assignment, teams)


def team_best(score: Array, robot: Array, team: Array, teams: int) -> Array:
    """Returns each team's best-scored robot, `[teams]`, from three arrays `[entries]`.

    Ties go to the lowest robot. A team whose scores are all -inf gets -1.
    """
    tied = (score == team_max(score, team, teams)[team]) & (score > -jnp.inf)
    first = -team_max(jnp.where(tied, -robot.astype(float), -jnp.inf), team, teams)
    return jnp.where(first < jnp.inf, first, -1).astype(int)


class Margins(Tree):
    """Teams at given loads, ready to price changes. Index it to line teams up with candidates.

    Attributes:
      mission: The rules.
      site: Arrays `[..., *]`.
      weight: `[...]`.
      load: `[..., capabilities + 1]`.
      marginal: The mission's change in value, as a pytree.
      rounding: The team's share of the rounding allowance, `[...]`.
      excused: Whether it is feasible with any load, `[...]`, or None if no team is.
    """

    mission: Rules = static()
    site: Site
    weight: Array
    load: Array
    marginal: Callable[[Array], Array]
    rounding: Array
    excused: Array | None

    def gain(self, change: Array) -> Array:
        """Returns the weighted change in value for `change`, `[..., capabilities + 1]`."""
        unweighted = broadcast_map(
            lambda marginal, delta: marginal(delta),
            self.weight.ndim,
            self.marginal,
            change[..., :-1],
        )
        # XLA would work it out again in each loop that reads it.
        return cpu_barrier(self.weight * unweighted)

    def allows(self, change: Array) -> Array:
        """Says whether the team is feasible after `change`, `[..., capabilities + 1]`."""
        if change.shape[-1] > FEW_COLUMNS:
            after = self.load + change
            return self.holds(after[..., :-1], after[..., -1])
        *columns, size = (self.load[..., k] + change[..., k] for k in range(change.shape[-1]))
        return self.holds(jnp.stack(columns, axis=-1), size)

    def holds(self, load: Array, size: Array) -> Array:
        """Says whether these teams are feasible, `[...]`, with `size` robots of this `load`."""
        return feasible(self.mission, self.site, load, size, self.excused)

    def allows_between(self, least: Array, most: Array) -> Array:
        """Says whether the team is feasible between two loads, each `[..., capabilities + 1]`.

        It tries both ends, and each with one capability from the other. With up to three
        capabilities that is every corner, which is a proof if the feasible loads are convex.
        """
        least, most = jnp.broadcast_arrays(least, most)
        allowed = self.holds(least[..., :-1], least[..., -1])
        if takes_any_arrival(self.mission):
            return allowed
        alone = np.eye(least.shape[-1] - 1, dtype=bool)
        for corner in np.unique(np.vstack([alone, ~alone, alone | True]), axis=0):
            load = jnp.stack([(most if up else least)[..., k] for k, up in enumerate(corner)], -1)
            allowed &= self.holds(load, least[..., -1])
        return allowed

    def feasible_gain(self, change: Array) -> Array:
        """Returns the weighted change in value, `[...]`, or -inf if `change` is infeasible."""
        return jnp.where(self.allows(change), self.gain(change), -jnp.inf)


def margins(mission: Rules, teams: Teams, load: Array) -> Margins:
    """Returns the margins of all teams at `load`, `[teams, capabilities + 1]`."""
    marginal = jax.vmap(mission._marginal)(teams.site, load[:, :-1])
    scale = jax.vmap(mission.scale)(teams.site, load[:, :-1])
    rounding = ROUNDING * teams.weight * scale
    return Margins(mission, teams.site, teams.weight, load, marginal, rounding, teams.may_be_empty)


def feasible(mission: Rules, site: Site, load: Array, size: Array, excused: Array | None) -> Array:
    """Says whether teams may have `size` robots, `[...]`, of this `load`, `[..., capabilities]`."""
    allowed = broadcast_map(mission.feasible, size.ndim, site, load) & (size > 0.5)
    return allowed if excused is None else allowed | excused


def feasible_teams(instance: Instance, load: Array) -> Array:
    """Says which teams, `[teams]`, are feasible at `load`, `[teams, capabilities + 1]`."""
    teams = instance.teams
    return feasible(instance.mission, teams.site, load[:, :-1], load[:, -1], teams.may_be_empty)


def may_excuse(instance: Instance) -> bool:
    """Says whether an instance, or a batch, uses a feature that can leave a team infeasible."""
    causes = instance.teams.may_be_empty, instance.robots.failed, instance.robots.state
    return any(cause is not None for cause in causes)


def excusing(instance: Instance, load: Array) -> Teams:
    """Returns the teams, with `may_be_empty` set for any that is already infeasible at `load`."""
    teams = instance.teams
    if not may_excuse(instance):
        return teams
    broken = ~feasible(instance.mission, teams.site, load[:, :-1], load[:, -1], None)
    given = False if teams.may_be_empty is None else teams.may_be_empty
    return teams.replace(may_be_empty=broken | given)


def can_be_spared(instance: Instance) -> Array:
    """Says which robots could leave, each alone, and keep their team feasible, `[robots]`."""
    robots, load = instance.robots, held_load(instance)
    teams = margins(instance.mission, excusing(instance, load), load)
    return take(teams, robots.team).allows(-contributions(robots))


def takes_any_arrival(mission: Rules) -> bool:
    """Says whether it is certain that no arrival makes a team infeasible."""
    return type(mission).feasible in (Rules.feasible, DecayMission.feasible)


def weighted_values(mission: Rules, teams: Teams, load: Array) -> Array:
    """Returns `w F` for each team, `[teams]`, and 0 for padding."""
    values = jax.vmap(mission.value)(teams.site, load[:, :-1])
    return jnp.where(teams.valid, teams.weight * values, 0)
