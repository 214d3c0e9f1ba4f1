"""A teacher, and its moves in the states that a student reaches."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core.errors import InputError
from hcjax.core.footprint import Footprint
from hcjax.core.instance import Instance
from hcjax.core.policy import Policy, propose, traits_of
from hcjax.core.referee import judge
from hcjax.core.trees import Tree, static
from hcjax.io.fingerprints import Fingerprint
from hcjax.policies.policy_fingerprint import policy_fingerprint
from hcjax.policies.policy_lookup import PolicyLike, named_policy
from hcjax.policies.policy_table import record_of
from hcjax.runtime.batches import decide_each
from hcjax.runtime.launches import per_item
from hcjax.runtime.players import as_argument
from hcjax.scenarios.generator import Distribution
from hcjax.training.student_episodes import map_mixes

# A teacher that plans ahead labels so many steps at once.
_PLANNED_STEPS = 8


class Teacher:
    """A policy to imitate, which is seen to run every distribution.

    Attributes:
      name: Its own, or its path.
      policy: Itself.
      code: Its fingerprint, unless it is built in.
    """

    def __init__(self, given: PolicyLike, sources: Sequence[Distribution], network: type) -> None:
        """`given` may be a trained `network`."""
        mission = sources[0].mission
        try:
            self.name, self.policy = named_policy(given, mission, network=network)
            for source in sources:
                sound = source.replace(lossy=False)
                if traits_of(self.policy).on_host:
                    decide_each(sound.batch(0, 1), self.policy)
                else:
                    one = jax.eval_shape(sound.sample, jax.random.key(0))
                    jax.eval_shape(functools.partial(propose, self.policy), one)
        except InputError as error:
            raise InputError(f"This teacher cannot run {mission.name}: {error}") from None
        built_in = isinstance(given, str) and record_of(given)
        self.code: Fingerprint | None = (
            None if built_in else policy_fingerprint(self.policy, mission)
        )

    @property
    def steps(self) -> int:
        """How many steps a label covers."""
        return _PLANNED_STEPS if traits_of(self.policy).plan else 1

    def on_device(self, like: Instance) -> "CompiledTeacher":
        return CompiledTeacher(as_argument(self.policy, like), traits_of(self.policy).footprint)

    def routes_on_host(self, states: Instance) -> Any:
        """Does `routes` for a teacher that no program can hold."""
        flat = jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), states)
        return decide_each(flat, self.policy).assignment.reshape(*states.steps_left.shape, 1, -1)


class CompiledTeacher(Tree):
    policy: Policy
    footprint: Footprint = static()


def routes(states: Instance, own: Array, teacher: CompiledTeacher) -> Array:
    """Returns each robot's team after the steps that it decides, `[mixes, labels, steps, robots]`.

    Many plans tie, so a planner keeps the student's `own` routes unless it finds better ones.
    """
    return map_mixes(launch_routes, (states, own), teacher.policy, footprint=teacher.footprint)


@per_item
def launch_routes(instance: Instance, own: Array, teacher: Policy) -> Array:
    if plan := traits_of(teacher).plan:
        return plan(instance, own)[:_PLANNED_STEPS]
    return jnp.asarray(judge(instance, propose(teacher, instance))[0])[None]
