"""What the referee adds to an episode, and the native vector environment beside Gymnasium's.

python -m experiments.benchmark_interfaces --out=data/results/interfaces.json
"""

import functools
from collections.abc import Callable
from typing import Any
from unittest import mock

import gymnasium
import numpy as np

import hcjax
from experiments import harness
from hcjax.core import episode
from hcjax.evaluation.comparison import play_for_totals
from hcjax.io.terminal import format_table
from hcjax.runtime.batches import map_instances
from hcjax.runtime.compiling import tuned_jit
from hcjax.runtime.players import as_player
from hcjax.solvers.greedy import greedy


def referee_overhead() -> dict[str, float]:
    """Times the same episodes with and without the referee, in turns."""
    count, repeats = (8, 1) if harness.QUICK.value else (4096, 25)
    batch = hcjax.distribution(7).batch(harness.SEED.value, count)

    def play() -> Callable[[], Any]:
        compiled = tuned_jit(lambda *arguments: play_for_totals(*arguments))
        shared = [as_player(greedy, batch)]
        return functools.partial(map_instances, compiled, (batch, None), None, *shared)

    runs = play(), play()
    with mock.patch.object(episode, "referee", lambda _, moves: (moves, np.zeros(0, bool))):
        plain = runs[0]()
    np.testing.assert_allclose(plain, runs[1](), rtol=1e-5)
    seconds = np.array([[harness.cpu_seconds(run) for run in runs] for _ in range(repeats)])
    without, with_it = np.median(seconds, axis=0) / count * 1e6
    return {
        "episodes": count,
        "cpu_microseconds_without": float(without),
        "cpu_microseconds_with": float(with_it),
        "added_share": float(np.median(seconds[:, 1] / seconds[:, 0]) - 1),
    }


def vector_environment() -> dict[str, float]:
    """Times a step of each, restarts included, on the same episodes with the same legal actions."""
    # By the last step, every episode has ended once.
    count, steps = (2, 3) if harness.QUICK.value else (1024, 51)
    seconds, returns = {}, {}
    for mode in ("vector_entry_point", "sync"):
        envs = gymnasium.make_vec("hcjax.gym:Allocation-v0", count, mode)
        envs.step(envs.reset(seed=0)[0]["robot_team"])
        observation, random = envs.reset(seed=harness.SEED.value)[0], np.random.default_rng(0)
        seconds[mode] = returns[mode] = 0.0
        for _ in range(steps):
            mask = observation["action_mask"]
            actions = (mask * random.uniform(1, 2, mask.shape)).argmax(axis=-1)
            (observation, reward, *_), taken = harness.timed(functools.partial(envs.step, actions))
            seconds[mode] += taken
            returns[mode] += float(reward.sum())
    # Lloyd's algorithm may take another path at a near tie.
    np.testing.assert_allclose(returns["sync"], returns["vector_entry_point"], rtol=5e-3)
    native, plain = (1e3 * seconds[mode] / steps for mode in seconds)
    return {"environments": count, "native_ms": native, "sync_ms": plain, "speedup": plain / native}


def experiment() -> dict[str, Any]:
    results = {}
    for name, measure in {
        "referee": referee_overhead,
        "vector_environment": vector_environment,
    }.items():
        results[name] = measure()
        print(format_table([name, "value"], results[name].items()), end="\n\n", flush=True)
    return results


if __name__ == "__main__":
    harness.run(experiment)
