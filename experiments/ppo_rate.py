"""Times PPO, learning included, beside independent PPO on JaxMARL's MPE with as many agents.

  python -m experiments.ppo_rate --out=data/results/ppo_rate.json

Each of ours is paired with a rival that has about as many weights, and makes as many passes over
each step that it collects. A rate is the best of a few warm runs, in steps of a whole environment.
Without JaxMARL, the rival is left out.
"""

import importlib.util
import math
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from absl import flags
from flax.training.train_state import TrainState
from jax import Array

import hcjax
from experiments import harness
from experiments.training_setup import Setup
from hcjax import environment
from hcjax.training.student_episodes import play

ENVIRONMENTS = flags.DEFINE_integer(
    "environments", None, "How many are played at once. By default as suits the device.", 1
)

TEAMS, AGENTS = 7, 21
_STEPS, _MINIBATCHES, _MOVES = 16, 4, 5
_GAMMA, _LAMBDA, _CLIP, _ENTROPY = 0.99, 0.95, 0.2, 0.01
_PAGE = Path(__file__).parents[1] / "docs" / "own_loop.md"


class Learner(NamedTuple):
    """A run of training to time.

    Attributes:
      weights: How many it trains.
      epochs: How often it learns from each step that it collects, in the mean.
      steps: How many environment steps `work` collects.
      work: Trains from the start, and returns something that depends on all of the training.
    """

    weights: int
    epochs: float
    steps: int
    work: Callable[[], Any]


def sizes() -> tuple[int, int]:
    """Returns how many environments fill this device, and how many updates make a steady rate."""
    if harness.QUICK.value:
        return 4, 1
    environments, updates = (128, 8) if jax.default_backend() == "cpu" else (16_384, 16)
    return ENVIRONMENTS.value or environments, updates


def manual_loop() -> Learner:
    """Returns the manual's loop for one seed, from the page's own code."""
    (environments, updates), page = sizes(), dict[str, Any](__name__=__name__)
    exec(re.findall(r"^```python\n(.*?)^```", _PAGE.read_text("utf-8"), re.S | re.M)[0], page)
    page.update(ENVS=environments, UPDATES=updates, STEPS=_STEPS, MINIBATCHES=_MINIBATCHES)
    key, train = jax.random.key(harness.SEED.value), jax.jit(page["train"])
    pool = environment.pool(hcjax.distribution(TEAMS), key, environments)
    assert (pool.instance.robots.valid.sum(axis=1) == AGENTS).all()
    weights = _count(train.eval_shape(key, pool)[0])
    steps = environments * _STEPS * updates
    return Learner(weights, page["EPOCHS"], steps, lambda: train(key, pool))


def local_network() -> Learner:
    """Returns a pass of `hcjax train --method=ppo`. Steps with no work left do not count."""
    episodes, source = sizes()[0], hcjax.distribution(TEAMS)
    tiny = {"width": 4, "rounds": 1, "move_rounds": 1} if harness.QUICK.value else {}
    settings = {"method": "ppo", "batch_size": episodes, "steps": 1, **tiny}
    setup = Setup("gnn-local", 1, settings, [source])
    method: Any = setup.method
    pool, explorer = method.pools(method.episodes)[0], method.explorer(setup.state, source.steps)
    (played,) = setup.cohort.read(setup.cohort.each(play, (explorer, pool)).objective)
    steps = int((played != 0).sum())
    epochs = len(setup.steps) * episodes / steps
    return Learner(
        _count(setup.first["params"]), epochs, steps, lambda: setup.learn(setup.collect())
    )


class _ActorCritic(nn.Module):
    """Two networks of two hidden layers, which all the agents share."""

    width: int

    @nn.compact
    def __call__(self, seen: Array) -> tuple[Array, Array]:
        def layers(outputs: int) -> Array:
            hidden = nn.relu(nn.Dense(self.width)(seen))
            return nn.Dense(outputs)(nn.relu(nn.Dense(self.width)(hidden)))

        return nn.log_softmax(layers(_MOVES)), layers(1)[..., 0]


def rival(weights: int, epochs: float) -> Learner:
    """Returns feed-forward IPPO on MPE, with about so many weights, and these epochs.

    It takes the manual's short cuts too: it does not shuffle, and its gradient has no scatter.
    """
    make, (environments, updates) = importlib.import_module("jaxmarl").make, sizes()
    mpe = make("MPE_simple_spread_v3", num_agents=AGENTS, num_landmarks=TEAMS)
    key, blank = (
        jax.random.key(harness.SEED.value),
        jnp.zeros(mpe.observation_space("agent_0").shape),
    )

    def size(width: int) -> int:
        return _count(jax.eval_shape(_ActorCritic(width).init, key, blank))

    # Its weights are a quadratic in the width, and a GPU is slower at a width that is uneven.
    linear = len(blank) + 2 + (_MOVES + 1) / 2
    width = 4 * max(1, round((math.sqrt(linear**2 + 2 * weights) - linear) / 8))
    network, rows = _ActorCritic(width), environments * _STEPS
    descents = math.ceil(epochs * _MINIBATCHES)
    batch_rows = max(1, round(epochs * rows / descents))

    def stacked(by_agent: dict[str, Array]) -> Array:
        return jnp.stack([by_agent[agent] for agent in mpe.agents])

    def loss(
        params: Any, seen: Array, taken: Array, old: Array, lead: Array, target: Array
    ) -> Array:
        log_p, value = network.apply(params, seen)
        ratio, lead = jnp.exp((log_p * taken).sum(-1) - old), nn.standardize(lead, (0, 1))
        gain = jnp.minimum(ratio * lead, ratio.clip(1 - _CLIP, 1 + _CLIP) * lead)
        entropy = -(jnp.exp(log_p) * log_p).sum(-1)
        return (optax.l2_loss(value, target) - gain - _ENTROPY * entropy).mean()

    def look_back(later: Array, outcome: tuple[Array, Array, Array]) -> tuple[Array, Any]:
        value, reward, discount = outcome
        target = reward + discount * later
        return _LAMBDA * target + (1 - _LAMBDA) * value, (target - value, target)

    def update(carry: tuple[TrainState, Any], key: Array) -> tuple[Any, Array]:
        learner, now = carry

        def act(now: tuple[Array, Any], keys: Array) -> tuple[Any, Any]:
            log_p, value = network.apply(learner.params, now[0])
            action = jax.random.categorical(keys[0], log_p)
            actions = dict(zip(mpe.agents, action, strict=True))
            seen, state, reward, done, _ = mpe.step(keys[1], now[1], actions)
            taken = nn.one_hot(action, _MOVES)
            outcome = value, stacked(reward), _GAMMA * ~stacked(done)
            return (stacked(seen), state), ((now[0], taken, (log_p * taken).sum(-1)), outcome)

        keys = jax.random.split(key, (_STEPS, environments, 2))
        now, (played, outcomes) = jax.lax.scan(jax.vmap(act), now, keys)
        last: Any = network.apply(learner.params, now[0])[1]
        learned = jax.lax.scan(look_back, last, outcomes, reverse=True)[1]
        flat = [x.reshape(rows, *x.shape[2:]) for x in played + learned]

        def descend(turn: Array, learner: TrainState) -> TrainState:
            first = turn % (rows // batch_rows) * batch_rows
            batch = (jax.lax.dynamic_slice_in_dim(x, first, batch_rows) for x in flat)
            return learner.apply_gradients(grads=jax.grad(loss)(learner.params, *batch))

        return (jax.lax.fori_loop(0, descents, descend, learner), now), outcomes[1].mean()

    @jax.jit
    def train(key: Array) -> tuple[Any, Array]:
        seen, states = jax.vmap(mpe.reset)(jax.random.split(key, environments))
        optimiser = optax.chain(optax.clip_by_global_norm(0.5), optax.adam(1e-3))
        learner = TrainState.create(apply_fn=None, params=network.init(key, blank), tx=optimiser)
        start = learner, (jax.vmap(stacked)(seen), states)
        (learner, _), curve = jax.lax.scan(update, start, jax.random.split(key, updates))
        return learner.params, curve

    return Learner(size(width), descents * batch_rows / rows, rows * updates, lambda: train(key))


def _count(params: Any) -> int:
    return sum(array.size for array in jax.tree.leaves(params))


def _row(name: str, learner: Learner) -> dict[str, Any]:
    harness.timed(learner.work)
    rate = learner.steps / harness.best_of(learner.work, 3)[1]
    print(
        f"{name}: {rate:,.0f} steps a second, {learner.weights} weights, {learner.epochs:g} epochs"
    )
    return {"weights": learner.weights, "epochs": learner.epochs, "steps_a_second": rate}


OURS: dict[str, Callable[[], Learner]] = {
    "The manual's loop": manual_loop,
    "`gnn-local`": local_network,
}


def benchmark() -> dict[str, Any]:
    if not (has_rival := importlib.util.find_spec("jaxmarl")):
        print("Left out, since it is not installed: JaxMARL", file=sys.stderr)
    rows = []
    for name, prepare in OURS.items():
        ours = prepare()
        row = {"work": name, **_row(name, ours)}
        if has_rival:
            row["rival"] = _row("IPPO on MPE", rival(ours.weights, ours.epochs))
            row["ratio"] = row["steps_a_second"] / row["rival"]["steps_a_second"]
            print(f"{row['ratio']:.2f} times the rival's rate")
        rows.append(row)
    return {"environments": sizes()[0], "rows": rows}


if __name__ == "__main__":
    harness.run(benchmark)
