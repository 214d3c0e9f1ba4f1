"""How many rounds a search gets."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hcjax.core import loads
from hcjax.core.instance import Instance
from hcjax.core.robot_states import full_capabilities, has_states
from hcjax.core.trees import take
from hcjax.solvers.planner.plans import Plan, most_steps

# At an effort of 1, the rounds for each team and robot, and their limits.
_ROUNDS, _FEWEST_ROUNDS, _MOST_ROUNDS = 5, 48, 900
# A plan of fewer steps than this gets fewer rounds, in proportion.
_FULL_STEPS = 16
# Rounds are cheap for a tiny instance, which gets this many more, over the square of its size.
_WHEN_TINY = 20_000
# A robot's state makes good routes so many times as hard to find.
_WITH_STATES = 3
# A small instance whose robots have states gets more passes: this over the square of its size.
_PASSES_WHEN_SMALL, _MOST_PASSES = 1000, 6
# A quick search gets a second pass up to this size.
_SMALL = 20
# The share of the rounds for a kept plan that still holds.
_WHEN_KEPT = 0.15
# It gets them all if events have changed its objective by this share.
_SURPRISE = 0.2
# A trial plays so many steps, over all its rounds.
_TRIAL_STEPS = 360
# A trial that gains this share shows that the simple rules are far from the best.
_LARGE_GAIN = 0.04
# So do two robots that gain a team this many times the sum of what each would alone.
_LARGE_SYNERGY = 1.4


class Budget(NamedTuple):
    """What decides the length of a search.

    Attributes:
      effort: Multiplies the rounds.
      quick: Whether to start with a short trial, and to stop there if the instance proves easy.
      thorough: Whether to make several passes. The first plan of an episode is worth them.
      expected: The objective that a kept plan had at the last step, or NaN if there is none.
      to_the_end: Whether a plan that outlasts the horizon is scored by playing on.
    """

    effort: Any = 1.0
    quick: Any = False
    thorough: Any = False
    expected: Any = jnp.nan
    to_the_end: Any = False

    def rounds(self, instance: Instance, first: Plan) -> tuple[Array, Array, Array]:
        """Returns the rounds of the first pass, those of each later one, and how many follow."""
        size, states = size_of(instance), has_states(instance)
        usual = jnp.minimum(_ROUNDS * size, _MOST_ROUNDS)
        usual *= jnp.minimum(first.steps / _FULL_STEPS, 1)
        full = jnp.maximum(usual, _FEWEST_ROUNDS + _WHEN_TINY / size**2)
        kept = _WHEN_KEPT * jnp.maximum(usual, 2 * _FEWEST_ROUNDS)
        surprise = _relative(jnp.abs(first.objective - self.expected), first) / _SURPRISE
        rounds = jnp.where(surprise < 1, jnp.maximum(surprise * full, kept), full)
        rounds *= self.effort * jnp.where(states, _WITH_STATES, 1)
        trial = _TRIAL_STEPS / jnp.maximum(first.steps, _FULL_STEPS / 2)
        tries = self.quick & (trial < rounds) & ~_pairs_matter(instance)
        more = jnp.minimum(states * _PASSES_WHEN_SMALL // size**2, _MOST_PASSES - 2)
        more = self.thorough * jnp.where(self.quick, size <= _SMALL, 1 + more)
        return jnp.where(tries, trial, rounds), rounds, tries + more


def is_hard(instance: Instance, start: Array, tried: Plan) -> Array:
    """Says whether a trial from the objective `start` gained much, or was busy to the horizon."""
    large_gain = _relative(tried.objective - start, tried) > _LARGE_GAIN
    return large_gain | (tried.steps == most_steps(instance))


def size_of(instance: Instance) -> Array:
    return instance.teams.valid.sum() + instance.robots.working.sum()


def _pairs_matter(instance: Instance) -> Array:
    """Tries typical robots of each two capabilities at each team, together and apart."""
    robots = instance.robots
    adds = loads.contributions(robots.replace(capability=full_capabilities(robots)))
    has = (adds[:, :-1] != 0).T[..., None]
    typical = (has * adds).sum(axis=1) / jnp.maximum(has.sum(axis=1), 1)
    teams = loads.margins(instance.mission, instance.teams, loads.held_load(instance))
    alone = take(teams, None).gain(typical[:, None])
    together = take(teams, (None, None)).gain((typical[:, None] + typical)[:, :, None])
    apart = jnp.maximum(alone[:, None] + alone, 0)
    return (instance.teams.valid & (together > _LARGE_SYNERGY * apart + teams.rounding)).any()


def _relative(change: Array, plan: Plan) -> Array:
    return change / (jnp.abs(plan.objective) + 1e-30)
