"""Times `exact` against one plain tangent-cut HiGHS model an instance, and checks that they agree.

  python -m experiments.benchmark_exact --out=data/results/exact.json

Neither side's compilation is timed. The plain model's masks, tables and warm start are not timed
either, while those of `exact` are.
"""

import functools
import sys
import time
from typing import Any

import numpy as np

import hcjax
from experiments import harness
from experiments.baselines.highs import PlainAnswer, prepare, solve_plain
from hcjax.core.instance import Instance
from hcjax.core.solution import Solution
from hcjax.core.trees import length, take
from hcjax.io.terminal import format_table
from hcjax.solvers.exact.exact_policy import Exact

# The plain model's median needs no more, and a run stays short. Its stopped runs count at this.
_PLAIN_TIME_LIMIT = 15.0
_AGREEMENT = 3e-6


def check_agreement(objective: float, plain: PlainAnswer) -> None:
    """Raises if the plain model found better, or proved another optimum."""
    excess = (objective - plain.objective) / abs(plain.objective or 1)
    if excess < -_AGREEMENT or (plain.optimal and excess > _AGREEMENT):
        raise AssertionError(f"exact gives {objective}, but the plain model {plain.objective}.")


def labels(count: int, plain_count: int) -> dict[str, Any]:
    """Labels a second at 3 to 7 teams. The plain model solves only the first instances."""
    batch = hcjax.distribution((3, 7)).batch(harness.SEED.value, count)
    Exact().solve(batch)
    started = time.process_time()
    solution, seconds = harness.timed(lambda: Exact().solve(batch))
    cpu_seconds = time.process_time() - started
    inputs = prepare(take(batch, slice(plain_count)))
    started = time.process_time()
    answers, plain_seconds = harness.timed(lambda: [solve_plain(one) for one in inputs])
    plain_cpu_seconds = time.process_time() - started
    for objective, answer in zip(solution.objective, answers, strict=False):
        check_agreement(objective, answer)
    return {
        "instances": count,
        "proven": int(solution.optimal.sum()),
        "plain_instances": plain_count,
        "exact_per_second": count / seconds,
        "plain_per_second": plain_count / plain_seconds,
        "speedup": count / seconds * plain_seconds / plain_count,
        "speedup_by_cpu_time": count / cpu_seconds * plain_cpu_seconds / plain_count,
    }


def _solve_each(
    batch: Instance, time_limit: float | None, whole: bool = False
) -> list[tuple[Solution, float]]:
    singles = [take(batch, slice(index, index + 1)) for index in range(length(batch))]
    for single in singles:
        Exact(whole, 1e-9).solve(single)
    policy = Exact(whole, time_limit)
    return [harness.timed(functools.partial(policy.solve, single)) for single in singles]


def proofs(teams: int, count: int) -> dict[str, Any]:
    """Seconds to prove one large instance."""
    batch = hcjax.distribution(teams).batch(harness.SEED.value, count)
    solutions, seconds = zip(*_solve_each(batch, None), strict=True)
    runs = [
        harness.timed(functools.partial(solve_plain, one, _PLAIN_TIME_LIMIT))
        for one in prepare(batch)
    ]
    answers, plain_seconds = zip(*runs, strict=True)
    for solution, answer in zip(solutions, answers, strict=True):
        check_agreement(solution.objective[0], answer)
    return {
        "teams": teams,
        "instances": count,
        "proven": sum(bool(solution.optimal[0]) for solution in solutions),
        "plain_proven": sum(bool(answer.optimal) for answer in answers),
        "plain_time_limit": _PLAIN_TIME_LIMIT,
        "median_seconds": float(np.median(seconds)),
        "most_seconds": max(seconds),
        "plain_median_seconds": float(np.median(plain_seconds)),
        "speedup": float(np.median(plain_seconds) / np.median(seconds)),
    }


def gaps(
    teams: int, count: int, time_limit: float, whole: bool = False, **settings: Any
) -> dict[str, Any]:
    """The proven gap within a time limit, as a share of the cost and of the gain over staying."""
    batch = hcjax.distribution(teams, **settings).batch(harness.SEED.value, count)
    stay = hcjax.decide_batch(batch, hcjax.get_policy("stay")).objective
    solutions, seconds = zip(*_solve_each(batch, time_limit, whole), strict=True)
    shares = [
        (solution.bound[0] - solution.objective[0]) / max(solution.objective[0] - staying, 1e-30)
        for solution, staying in zip(solutions, stay, strict=True)
    ]
    return {
        "teams": teams,
        "instances": count,
        "time_limit": time_limit,
        "proven": sum(bool(solution.optimal[0]) for solution in solutions),
        "most_gap": float(max(1 - one.bound[0] / one.objective[0] for one in solutions)),
        "most_gap_share": float(max(shares)),
        "most_seconds": max(seconds),
        "peak_memory_gib": harness.peak_memory_gib(),
    }


def benchmark() -> dict[str, Any]:
    quick = harness.QUICK.value
    # Peak memory is the process's so far, so the order matters.
    parts = {
        "gaps": lambda: gaps(7, 16, 60) if quick else gaps(200, 5, 60),
        "proofs": lambda: proofs(7, 16) if quick else proofs(50, 20),
        "labels": lambda: labels(16, 16) if quick else labels(16_384, 500),
    }
    if not quick:
        parts["free_travel"] = lambda: gaps(200, 2, 30, cost_weight=0)
        parts["whole"] = lambda: gaps(200, 2, 30, whole=True)
    results = {}
    for name, part in parts.items():
        print(f"Timing {name}...", file=sys.stderr)
        results[name] = part()
        print(format_table([name, ""], results[name].items()), end="\n\n", flush=True)
    return results


if __name__ == "__main__":
    harness.run(benchmark)
