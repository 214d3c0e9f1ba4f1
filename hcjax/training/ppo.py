"""Proximal policy optimisation, with a central critic. Each robot's move has its own ratio."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.footprint import UNKNOWN
from hcjax.core.instance import Instance
from hcjax.core.trees import PyTree, Tree, length, static, take, where
from hcjax.networks.architecture import Params
from hcjax.networks.local.local_policy import LocalPolicy
from hcjax.runtime.compiling import tuned_jit
from hcjax.teams.market import Market
from hcjax.training.cohorts import Cohort, Member
from hcjax.training.episode_methods import (
    LocalMethod,
    bytes_a_member,
    drawn_examples,
    pass_key,
    with_state,
)
from hcjax.training.gradient_steps import Examples, Learner, Numbers, State, Totals, Turn
from hcjax.training.loop import Schedule
from hcjax.training.student_episodes import Played, Student, at_teams, move_log_probs, play, stakes
from hcjax.training.training_instances import Starts

_STEPS_A_PASS, _FEWEST_EPISODES, _STATES_AN_EPISODE = 24, 64, 16
# After so many passes the instances come again, with other events.
_POOL_PASSES = 64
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


class PpoLoss(Tree):
    """The clipped loss with the critic's error, on batches of a `shape`, `[parts, examples]`."""

    policy: LocalPolicy
    shape: tuple[int, int] = static()

    def __call__(
        self, state: State, numbers: Numbers, group: PyTree, shared: None, turn: Turn
    ) -> tuple[Array, Totals]:
        policy, critic = with_state(self.policy, state), state["params"]["method"]

        def one_example(instance: Instance, step: _Step, advantage: Array, target: Array) -> Array:
            market, states = policy.market(instance, for_gradient=True)
            log_probs = move_log_probs(policy, market, step.agreed, _SHARPNESS)
            entropy = -(jnp.exp(log_probs) * jnp.where(log_probs > -jnp.inf, log_probs, 0)).sum()
            ratio = jnp.exp(jnp.minimum(at_teams(market, log_probs, step.drawn) - step.log_prob, 2))
            clipped = jnp.clip(ratio, 1 - _CLIP, 1 + _CLIP)
            surrogate = jnp.minimum(ratio * advantage, clipped * advantage)
            error = _estimate_value(policy, critic, market, states)[1] - target
            reward = (surrogate - advantage).sum() + _ENTROPY_WEIGHT * entropy
            return error**2 - reward / instance.teams.valid.sum()

        chosen, _ = drawn_examples(turn, self.shape, length(group))
        loss = jax.vmap(one_example)(*take(group, chosen)).sum()
        return loss, jnp.array([loss, 0, len(chosen)])


class Ppo(LocalMethod):
    """Each pass plays new episodes with exploration, from a pool of instances."""

    def __init__(self, cohort: Cohort, first: Sequence[LocalPolicy], code: str) -> None:
        super().__init__(cohort, first)
        self.schedule = Schedule(-(-int(self.settings["steps"]) // _STEPS_A_PASS), _STEPS_A_PASS)
        shape, shares = self.batch_parts(), tuple(map(len, self.groups))
        loss, steps = PpoLoss(first[0].replace(variables=None), shape), self.schedule.last_step
        self.learner = Learner(loss, "muon", steps, _STEPS_A_PASS, shape[0], shares, code)
        self.episodes = _episodes_a_pass(self.settings)

    @staticmethod
    def bytes_a_member(member: Member) -> float:
        episodes, batch = _episodes_a_pass(member.settings), member.settings["batch_size"]
        return bytes_a_member(member.sources, _POOL_PASSES * episodes, episodes, batch, UNKNOWN)

    def own_variables(self, member: Member, policy: LocalPolicy) -> Params:
        return _initial_critic(jax.random.key(member.seed), self._teams_states)

    def explorer(self, state: State, steps: int) -> Student:
        return _Explorer(self.policy(state), steps, state["params"]["method"])

    def collect(self, state: State, numbers: Numbers, steps: range) -> Examples:
        shared = np.int32(steps.start // _STEPS_A_PASS), _Sizes(self.episodes)
        return Examples(
            tuple(
                self.cohort.each(explore, (self.explorer(state, most), pool, numbers), *shared)
                for most, pool in zip(self.lengths, self._pools, strict=True)
            )
        )

    @functools.cached_property
    def _pools(self) -> list[Starts]:
        return self.pools(self.episodes * min(self.schedule.passes, _POOL_PASSES))

    @functools.cached_property
    def _teams_states(self) -> np.ndarray:
        policy, source = self.first[0], self.cohort.members[0].sources[0]
        states = jax.eval_shape(lambda key: policy.market(source.sample(key))[1], jax.random.key(0))
        return np.zeros(states.shape, np.float32)


class _Sizes(Tree):
    episodes: int = static()


def explore(
    explorer: Student, pool: Starts, numbers: Numbers, number: Array, sizes: _Sizes
) -> PyTree:
    """Plays the episodes of one pass, and returns their examples, `[examples]`."""
    starts, key = _next_starts(pool, numbers["seed"], number, sizes)
    return _examples(play(explorer, starts), key)


@tuned_jit
def _next_starts(pool: Starts, seed: Array, number: Array, sizes: _Sizes) -> tuple[Starts, Array]:
    mixes, size = pool.key.shape[:2]
    chosen = (number * sizes.episodes + jnp.arange(sizes.episodes)) % size
    events, states = jax.random.split(pass_key(seed, number))
    keys = jax.random.bits(events, (mixes, sizes.episodes, 2), jnp.uint32)
    return Starts(take(pool.instance, (slice(None), chosen)), keys), states


@tuned_jit
def _examples(played: Played, key: Array) -> PyTree:
    def of_one_mix(played: Played, key: Array) -> PyTree:
        value = jnp.where(played.live, played.kept.value, 0)
        advantage = advantages(played.objective, value, _GAE_LAMBDA)
        places = played.draw_states(key, _STATES_AN_EPISODE * len(value))
        step, advantage, value = take((played.kept, advantage, value), places)
        target = jnp.arcsinh((advantage + value) / step.stake)
        # As a share of what was at stake, so that no episode drowns the rest.
        advantage = advantage / (jnp.abs(value) + step.stake)
        advantage = (advantage - advantage.mean()) / (advantage.std() + 1e-12)
        return played.instances(*places), step, advantage, target

    found = jax.vmap(of_one_mix)(played, jax.random.split(key, len(played.live)))
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), found)


def advantages(objective: Array, value: Array, gae_lambda: float) -> Array:
    """Returns the generalised advantage estimates, undiscounted. All are `[episodes, steps]`."""

    def back(later: Array, error: Array) -> tuple[Array, Array]:
        return (error + gae_lambda * later,) * 2

    error = objective + jnp.pad(value[:, 1:], ((0, 0), (0, 1))) - value
    return jax.lax.scan(back, 0 * error[:, 0], error.T, reverse=True, unroll=8)[1].T


def _episodes_a_pass(settings: Mapping[str, float]) -> int:
    return max(_FEWEST_EPISODES, int(settings["batch_size"]))


@jax.jit
def _initial_critic(key: Array, states: Array) -> Params:
    return _Critic().init(key, states, states[:, 0])


def _estimate_value(
    policy: LocalPolicy, critic: Params, market: Market, states: Array
) -> tuple[Array, Any]:
    """Returns the sum of the teams' stakes, and the critic's output, both scalars."""
    stake = stakes(policy, market)
    return stake.sum(), _Critic().apply(critic, states, stake / stake.sum())
