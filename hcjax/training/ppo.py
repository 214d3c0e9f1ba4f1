"""Proximal policy optimisation, with a central critic. Each robot's move has its own ratio."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.instance import Instance
from hcjax.core.tracing import standard_numerics
from hcjax.core.trees import take, where
from hcjax.networks.architecture import Params
from hcjax.networks.local.local_policy import LocalPolicy
from hcjax.scenarios.generator import Distribution
from hcjax.teams.market import Market
from hcjax.training.episode_learning import Examples
from hcjax.training.student_episodes import Student, at_teams, move_log_probs, play, stakes
from hcjax.training.training_instances import HELD_OUT, draw

_STEPS_A_PASS, _EPISODES_A_PASS, _STATES_A_PASS = 24, 64, 1024
_CLIP, _GAE_LAMBDA, _SHARPNESS = 0.2, 0.8, 3.0
# Most moves lose, so a reward for entropy keeps robots trying them.
_ENTROPY_WEIGHT = 0.03


class _Critic(nn.Module):
    """Pools all the teams' states, and returns `asinh` of the objective to come over the stakes."""

    @nn.compact
    def __call__(self, states: Array, share: Array) -> Array:
        team = nn.relu(nn.Dense(64)(nn.relu(nn.Dense(64)(jnp.column_stack([states, share])))))
        pooled = jnp.hstack([share @ team, where(share > 0, team, 0.0).max(axis=0)])
        return nn.Dense(1, kernel_init=nn.initializers.zeros)(nn.relu(nn.Dense(64)(pooled)))[0]


class _Step(NamedTuple):
    """What the explorer keeps of a step.

    Attributes:
      agreed: The negotiation's assignment, `[robots]`.
      drawn: Each robot's own draw, `[robots]`.
      log_prob: The log-probability of that draw, `[robots]`.
      stake: The sum of the teams' `stakes`, by which values are scaled.
      value: The critic's estimate of the objective to come.
    """

    agreed: Any
    drawn: Any
    log_prob: Any
    stake: Any
    value: Any


class _Explorer(Student):
    """After the negotiation, each robot draws its move again by `move_log_probs`."""

    critic: Params

    def act(self, instance: Instance, key: Array) -> tuple[Array, _Step]:
        market, states = self.policy.market(instance)
        agreed = self.policy(instance) if instance.radio else self.policy.negotiate(market)
        log_probs = move_log_probs(self.policy, market, agreed, _SHARPNESS)
        perturbed = log_probs + jax.random.gumbel(key, log_probs.shape)
        drawn = market.view.options.best_team(perturbed)[1]
        stake, estimate = _estimate_value(self.policy, self.critic, market, states)
        value = stake * jnp.sinh(estimate)
        return drawn, _Step(agreed, drawn, at_teams(market, log_probs, drawn), stake, value)


class Ppo:
    """Collects episodes with exploration, and takes PPO's clipped loss with a critic's error."""

    def __init__(self, sources: Sequence[Distribution], steps: int, seed: int) -> None:
        self._sources, self._seed, self.passes = sources, seed, -(-steps // _STEPS_A_PASS)

    @standard_numerics
    def own_variables(self, policy: LocalPolicy, example: Instance) -> Params:
        states = jnp.zeros(jax.eval_shape(policy.market, example)[1].shape)
        return jax.jit(_Critic().init)(jax.random.key(self._seed), states, states[:, 0])

    def student(self, policy: LocalPolicy, own: Params, steps: int) -> Student:
        return _Explorer(policy, steps, own)

    def examples(self, number: int, students: Sequence[Student]) -> list[Examples]:
        found, first = [], HELD_OUT + number * _EPISODES_A_PASS
        for mix, (source, student) in enumerate(zip(self._sources, students, strict=True)):
            played = play(student, *draw(source, self._seed, mix, first, _EPISODES_A_PASS))
            value = np.where(played.live, played.kept.value, 0)
            advantage = advantages(played.objective, value, _GAE_LAMBDA)
            places = played.draw_states(np.random.default_rng([self._seed, number]), _STATES_A_PASS)
            step, advantage, value = take((played.kept, advantage, value), places)
            target = np.arcsinh((advantage + value) / step.stake)
            # As a share of what was at stake, so that no episode drowns the rest.
            advantage = advantage / (np.abs(value) + step.stake)
            advantage = (advantage - advantage.mean()) / (advantage.std() + 1e-12)
            found.append((played.instances(*places), step, advantage, target))
        return found

    def loss(self, policy: LocalPolicy, own: Params, example: Examples, uniform: Array) -> Array:
        instance, step, advantage, target = example
        market, states = policy.market(instance)
        log_probs = move_log_probs(policy, market, step.agreed, _SHARPNESS)
        entropy = -(jnp.exp(log_probs) * jnp.where(log_probs > -jnp.inf, log_probs, 0)).sum()
        ratio = jnp.exp(jnp.minimum(at_teams(market, log_probs, step.drawn) - step.log_prob, 2))
        clipped = jnp.clip(ratio, 1 - _CLIP, 1 + _CLIP)
        surrogate = jnp.minimum(ratio * advantage, clipped * advantage)
        error = _estimate_value(policy, own, market, states)[1] - target
        reward = (surrogate - advantage).sum() + _ENTROPY_WEIGHT * entropy
        return error**2 - reward / instance.teams.valid.sum()


def advantages(objective: np.ndarray, value: np.ndarray, gae_lambda: float) -> np.ndarray:
    """Returns the generalised advantage estimates, undiscounted. All are `[episodes, steps]`."""
    advantage = objective + np.pad(value[:, 1:], ((0, 0), (0, 1))) - value
    for step in reversed(range(objective.shape[1] - 1)):
        advantage[:, step] += gae_lambda * advantage[:, step + 1]
    return advantage


def _estimate_value(
    policy: LocalPolicy, critic: Params, market: Market, states: Array
) -> tuple[Array, Any]:
    """Returns the sum of the teams' stakes, and the critic's output, both scalars."""
    stake = stakes(policy, market)
    return stake.sum(), _Critic().apply(critic, states, stake / stake.sum())
