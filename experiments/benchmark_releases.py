"""Times the same episodes under this Python's JAX and under another's, in turns.

  python -m experiments.benchmark_releases --other_python=.venv-oldest/bin/python

A ratio is this JAX's processor time over the other's, and the median of the rounds'.
"""

import contextlib
import functools
import json
import subprocess
import sys
import time
from typing import Any

import jax
import numpy as np
from absl import flags

import hcjax
from experiments import harness
from hcjax.evaluation.comparison import play_for_totals
from hcjax.io.terminal import format_table
from hcjax.runtime.batches import map_instances
from hcjax.runtime.players import as_player

OTHER = flags.DEFINE_string("other_python", sys.executable, "A Python with another JAX and hcjax.")

_SERVE = "from experiments.benchmark_releases import serve; serve()"


def serve() -> None:
    """Answers each line `[policy, seed, count]` with the time and mean cost of those episodes."""
    draw = functools.cache(hcjax.distribution(7).batch)
    for name, *which in map(json.loads, sys.stdin):
        batch = draw(*which)
        shared = [as_player(hcjax.get_policy(name), batch)]
        start = time.process_time()
        cost = float(map_instances(play_for_totals, (batch, None), None, *shared)[0].mean())
        print(json.dumps([jax.__version__, time.process_time() - start, cost]), flush=True)


def benchmark() -> dict[str, Any]:
    count, rounds = (8, 1) if harness.QUICK.value else (4096, 9)
    names = ["greedy"] if harness.QUICK.value else ["greedy", "gnn-horizon"]
    results: dict[str, Any] = {"episodes": count}
    with contextlib.ExitStack() as stack:
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        sides: list[Any] = [
            stack.enter_context(subprocess.Popen([python, "-c", _SERVE], **pipes))
            for python in (sys.executable, OTHER.value)
        ]

        def ask(side: Any, name: str) -> list[Any]:
            print(json.dumps([name, harness.SEED.value, count]), file=side.stdin, flush=True)
            return json.loads(side.stdout.readline())

        for name in names:
            (_, _, cost), (results["other_jax"], _, other_cost) = (ask(x, name) for x in sides)
            np.testing.assert_allclose(cost, other_cost, rtol=1e-3)
            seconds = np.array([[ask(side, name)[1] for side in sides] for _ in range(rounds)])
            this, other = (1e6 * np.median(seconds, axis=0) / count).tolist()
            results[name] = {
                "cpu_microseconds": this,
                "other_cpu_microseconds": other,
                "ratio": float(np.median(seconds[:, 0] / seconds[:, 1])),
            }
            print(format_table([name, ""], results[name].items()), end="\n\n", flush=True)
    return results


if __name__ == "__main__":
    harness.run(benchmark)
