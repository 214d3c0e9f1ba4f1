"""Scores the one-step policies against proven optima, on fresh instances."""

import sys
from typing import Any

import numpy as np
from absl import flags
from jax import Array

import hcjax
from experiments import harness
from experiments.paired_episodes import shared_shape
from hcjax.core.instance import Instance
from hcjax.core.problem import make_problem
from hcjax.evaluation import estimates
from hcjax.evaluation.label_metrics import format_metrics, score_labels
from hcjax.scenarios.families import UNDER_HAMILTON
from hcjax.solvers.greedy import greedy
from hcjax.solvers.trading import trade
from hcjax.training.datasets import Dataset
from hcjax.training.trainer import TRADING_ROUNDS

BY_FAMILY = flags.DEFINE_bool("families", False, "Score gnn-refined against greedy in each family.")

_POLICIES = ("greedy", "gnn", "gnn-refined")


def greedy_then_trading(instance: Instance) -> Array:
    """The strongest rival that learns nothing: `gnn-refined`'s trading, from `greedy`'s answer."""
    return trade(make_problem(instance), greedy(instance), TRADING_ROUNDS)


def other_ranges(count: int, seed: int) -> Instance:
    """Returns instances in wider ranges, each with fire in its own unit, from 0.1 to 100."""
    batch = hcjax.distribution(
        vary={"decay_time": (2, 8)},
        weight_min=0.5,
        weight_max=4,
        capacity_min=0.3,
        capacity_max=3,
        robots_per_team_min=2,
        robots_per_team_max=4,
    ).batch(seed, count)
    unit = 10 ** np.random.default_rng(seed).uniform(-1, 2, count).astype(np.float32)
    site = dict(batch.teams.site)
    for name in ("mass", "growth_cap", "extinguished_below", "sigmoid_slope"):
        site[name] = site[name] * unit[:, None]
    return batch.replace(
        teams=batch.teams.replace(site=site), travel_price=batch.travel_price * unit
    )


def gain_in_family(name: str) -> dict[str, float]:
    """Returns the share of greedy's gain that gnn-refined keeps, at 8 teams."""
    batch = shared_shape(hcjax.distribution(8, family=name)).batch(harness.SEED.value, 256)
    staying, rival, refined = (
        hcjax.decide_batch(batch, policy, 32).objective
        for policy in ("stay", "greedy", "gnn-refined")
    )
    share = estimates.ratio(refined - staying, rival - staying)
    print(f"{name}: {share:.2%} of greedy's gain", flush=True)
    return share._asdict()


def experiment() -> dict[str, Any]:
    if BY_FAMILY.value:
        return {"families": {name: gain_in_family(name) for name in UNDER_HAMILTON}}
    seed, quick = harness.SEED.value, harness.QUICK.value
    sets = {"3 to 7 teams": lambda: hcjax.distribution().batch(seed, 50 if quick else 10_000)}
    if not quick:
        sets["other units and ranges"] = lambda: other_ranges(4000, seed)
        sets["50 teams"] = lambda: hcjax.distribution(50).batch(seed, 100)
    policies = {name: hcjax.get_policy(name) for name in (_POLICIES[:1] if quick else _POLICIES)}
    results = {}
    for title, draw in sets.items():
        print(f"Solving {title}...", file=sys.stderr)
        batch = draw()
        best = hcjax.decide_batch(batch, hcjax.get_policy("exact"))
        assert best.optimal.all()
        labelled = Dataset(batch, best.assignment, best.objective)
        metrics = {
            name: score_labels(labelled, policy)
            for name, policy in {**policies, "greedy, then trading": greedy_then_trading}.items()
        }
        print(f"{title}, {len(best.objective)} instances\n{format_metrics(metrics)}\n", flush=True)
        results[title] = {"instances": len(best.objective), "metrics": metrics}
    return results


if __name__ == "__main__":
    harness.run(experiment)
