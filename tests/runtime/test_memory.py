"""A policy's memory lasts a whole episode, by every way of playing one."""

import jax
import jax.numpy as jnp
import numpy as np
from helpers import graph_scenario

import hcjax
from hcjax.core.policy import Memory, Traits
from hcjax.core.trees import Tree, stack
from hcjax.evaluation.comparison import play_for_totals
from hcjax.runtime.batches import map_instances
from hcjax.runtime.players import as_player
from hcjax.runtime.segments import SEGMENT_STEPS

STEPS, MOVES_AT, ROBOT = SEGMENT_STEPS + 6, SEGMENT_STEPS + 2, 2


class Counter(Tree):
    """Counts the steps, and sends one robot to team 1 once a segment is over."""

    @property
    def traits(self):
        return Traits(memory=Memory(lambda x: np.zeros(x.steps_left.shape, int), self.count))

    def count(self, instance, done):
        team = instance.robots.team
        return team.at[ROBOT].set(jnp.where(done >= MOVES_AT, 1, 0)), done + 1

    def __call__(self, instance):
        return instance.robots.team


def test_every_way_of_playing_carries_it():
    scenario = graph_scenario(2, [(0, 1)], rule="open", max_steps=STEPS)
    instance, policy = hcjax.to_instance(scenario), Counter()
    batch, wanted = stack([instance]), np.arange(STEPS) >= MOVES_AT
    for played in (
        hcjax.rollout(instance, policy, STEPS),
        hcjax.rollout_batch(batch, policy, STEPS),
        jax.jit(lambda x: hcjax.rollout_batch(x, policy, STEPS))(batch),
    ):
        np.testing.assert_array_equal(played.assignment[..., ROBOT].ravel(), wanted)
    assert map_instances(play_for_totals, (batch, None), None, as_player(policy, batch))[2] == [1]
