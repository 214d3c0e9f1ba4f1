"""Searches for the small scenarios on which a default is furthest behind the best of its rivals.

  python -m experiments.default_worst_cases --out=data/results/default_worst_cases.json
  python -m experiments.default_worst_cases --policy=gnn-local --rivals=planner

It draws scenarios, and then in each generation tries changed copies of the worst. The result holds
the very worst, which can be saved as a scenario file.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from absl import flags

import hcjax
from experiments import harness, small_scenarios
from experiments.paired_episodes import SIMPLE, play
from hcjax.policies.policy_table import DEFAULT_SEARCH, SHIPPED

COUNT = flags.DEFINE_integer("count", 256, "Scenarios to draw.", lower_bound=2)
GENERATIONS = flags.DEFINE_integer("generations", 3, "Rounds of changes.", lower_bound=0)
POLICY = flags.DEFINE_string("policy", DEFAULT_SEARCH, "The policy under test.")
RIVALS = flags.DEFINE_list("rivals", [*SIMPLE, "lookahead-tuned", *SHIPPED], "Those to beat.")

_COPIES = 4


def search(policy: str, rivals: Sequence[str], count: int, generations: int) -> dict[str, Any]:
    random = np.random.default_rng(harness.SEED.value)
    policies = [hcjax.get_policy(name) for name in (policy, *rivals)]

    def costs_of(scenarios: list[small_scenarios.Mapping]) -> np.ndarray:
        batch = small_scenarios.to_batch(scenarios)
        return np.stack([play(batch, one, 0).cost for one in policies], axis=1).astype(float)

    def ratios(costs: np.ndarray) -> np.ndarray:
        # A fire may be out after one step, at no cost.
        return (costs[:, 0] + 1e-6) / (costs[:, 1:].min(axis=1) + 1e-6)

    costs = costs_of(found := [small_scenarios.draw(random) for _ in range(count)])
    drawn = {"count": count, "mean": ratios(costs).mean(), "worst": ratios(costs).max()}
    drawn |= {f"above_{x}": int((ratios(costs) > x).sum()) for x in (1.01, 1.5)}
    print(drawn, flush=True)
    for _ in range(generations):
        parents = np.argsort(-ratios(costs))[: max(count // 16, 1)].repeat(_COPIES)
        copies = [small_scenarios.changed(found[at], random) for at in parents]
        found, costs = found + copies, np.vstack([costs, costs_of(copies)])
        print(f"The worst of {len(found)} costs {ratios(costs).max():.4f} of the best.", flush=True)
    at = ratios(costs).argmax()
    named = dict(zip((policy, *rivals), costs[at], strict=True))
    worst = {"of": len(found), "ratio": ratios(costs)[at], "costs": named, "scenario": found[at]}
    return {"policy": policy, "drawn": drawn, "worst": worst}


def experiment() -> dict[str, Any]:
    if harness.QUICK.value:
        return search(POLICY.value, ["greedy", "lookahead-tuned"], 32, 1)
    return search(POLICY.value, RIVALS.value, COUNT.value, GENERATIONS.value)


if __name__ == "__main__":
    harness.run(experiment)
