"""Measures how time and memory grow, each job in a process of its own.

python -m experiments.benchmark_scale --out=data/results/scale.json
"""

import concurrent.futures
import dataclasses
import multiprocessing
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl import flags

import hcjax
from experiments import harness
from experiments.paired_episodes import EVERY_FEATURE
from hcjax.core.links import build_links, link_pairs
from hcjax.core.trees import stack, take
from hcjax.evaluation.comparison import score_episodes
from hcjax.io.terminal import format_table
from hcjax.scenarios.random_scenarios import sample_scenarios
from hcjax.training.datasets import generate

ONLY = flags.DEFINE_list("only", [], "Just these of teams, hub, episodes, limit, world and labels.")


def sample_and_decide(teams: int, seed: int, policy_name: str) -> dict[str, float]:
    source, policy = hcjax.distribution(teams), hcjax.get_policy(policy_name)

    def work() -> Any:
        return hcjax.decide_batch(source.batch(seed, 1), policy)

    _, first = harness.timed(work)
    _, seconds = harness.best_of(work, 3)
    return {"compile_seconds": first - seconds, "microseconds_a_robot": 1e6 * seconds / (3 * teams)}


def decide_with_hub(teams: int, hub_links: int, seed: int, policy_name: str) -> dict[str, float]:
    """Decides an instance in which team 0 is also linked to the next `hub_links` teams."""
    instance = take(hcjax.distribution(teams).batch(seed, 1), 0)
    spokes = np.stack([np.zeros(hub_links, int), np.arange(1, hub_links + 1)], axis=1)
    pairs = np.unique(np.concatenate([link_pairs(instance.links), spokes]), axis=0)
    links = build_links(pairs, teams, np.asarray(instance.robots.team))
    batch, policy = stack([instance.replace(links=links)]), hcjax.get_policy(policy_name)
    solution, seconds = harness.best_of(lambda: hcjax.decide_batch(batch, policy), 4)
    assert np.isfinite(solution.objective).all()
    options = (links.row_budget or 3 * teams) * links.table.shape[1]
    return {"slots_a_robot": options / (3 * teams), "milliseconds": 1000 * seconds}


def episodes(count: int, seed: int) -> dict[str, float]:
    """Runs `greedy` on 3 teams, where the memory kept for each episode weighs most."""
    scores = score_episodes(hcjax.distribution(3), {"": hcjax.get_policy("greedy")}, count, seed)
    return {"mean_cost": float(scores[""].cost.mean())}


def short_episodes(max_steps: int, seed: int) -> dict[str, float]:
    """Runs five scenarios whose fires are soon out, whatever their limit."""
    source = hcjax.distribution(decay_time=1, link_probability=1)
    scenarios = [
        dataclasses.replace(one, parameters={**one.parameters, "max_steps": max_steps})
        for one in sample_scenarios(source, seed, 5)
    ]
    return {"longest": max(episode.steps for episode in hcjax.run_all(scenarios, "gnn-horizon"))}


def wider_world(teams: int, seed: int) -> dict[str, float]:
    """Plays a few steps of one instance that uses every feature."""
    batch = hcjax.distribution(teams, **EVERY_FEATURE).batch(seed, 1)
    _, seconds = harness.best_of(lambda: hcjax.rollout_batch(batch, "gnn-horizon", 4), 2)
    return {"microseconds_a_robot_and_step": 1e6 * seconds / (4 * 3 * teams)}


def price_of_features(policy: str, seed: int) -> dict[str, float]:
    """Returns the CPU time of episodes with every feature over that with none, by their length."""
    batches = [hcjax.distribution(7, **x).batch(seed, 1024) for x in (EVERY_FEATURE, {})]

    def seconds(batch: hcjax.Instance, steps: int) -> float:
        return min(
            harness.cpu_seconds(lambda: hcjax.rollout_batch(batch, policy, steps)) for _ in range(3)
        )

    return {f"{n} steps": seconds(batches[0], n) / seconds(batches[1], n) for n in (8, 50)}


def labels(count: int, seed: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        generate(Path(folder), hcjax.distribution(), count=count, seed=seed)
        return {"megabytes": sum(path.stat().st_size for path in Path(folder).iterdir()) / 1e6}


def _with_peak(job: Callable[..., dict[str, float]], *arguments: Any) -> dict[str, float]:
    # Compiling is much of the peak, so no job may be spared it.
    jax.config.update("jax_enable_compilation_cache", False)
    return {**job(*arguments), "peak_memory_gib": harness.peak_memory_gib()}


def benchmark() -> dict[str, Any]:
    seed, policy = harness.SEED.value, "gnn-refined"
    jobs: dict[str, tuple[Any, ...]] = {
        "teams 1,000": (sample_and_decide, 1000, seed, policy),
        "teams 10,000": (sample_and_decide, 10_000, seed, policy),
        "hub none": (decide_with_hub, 2000, 0, seed, policy),
        "hub of 1,000": (decide_with_hub, 2000, 1000, seed, policy),
        "episodes 100,000": (episodes, 100_000, seed),
        "episodes 1,000,000": (episodes, 1_000_000, seed),
        "limit 50": (short_episodes, 50, seed),
        "limit 5,000": (short_episodes, 5000, seed),
        "world 1,000": (wider_world, 1000, seed),
        "world 10,000": (wider_world, 10_000, seed),
        "world greedy": (price_of_features, "greedy", seed),
        "world gnn-horizon": (price_of_features, "gnn-horizon", seed),
        "labels 60,000": (labels, 60_000, seed),
    }
    if harness.QUICK.value:
        jobs = {"teams 7": (sample_and_decide, 7, seed, "stay"), "labels 8": (labels, 8, seed)}
    results = {}
    context = multiprocessing.get_context("spawn")
    for name, job in jobs.items():
        if name.split()[0] in ONLY.value or not ONLY.value:
            print(f"Measuring {name}...", file=sys.stderr)
            with concurrent.futures.ProcessPoolExecutor(1, context) as process:
                results[name] = process.submit(_with_peak, *job).result()
            print(format_table([name, ""], results[name].items()), end="\n\n", flush=True)
    return results


if __name__ == "__main__":
    harness.run(benchmark)
