"""How far each policy's episode is from `planner`'s, in every family, and it from annealed plans.

python -m experiments.episode_yardstick --out=data/results/episode_yardstick.json
"""

from typing import Any

import numpy as np
from absl import flags

import hcjax
from experiments import harness
from experiments.paired_episodes import SIMPLE, over_annealed_plans, play, shared_shape
from hcjax.evaluation.estimates import ratio
from hcjax.policies.policy_table import BEST_FOR_AN_EPISODE, DEFAULT_SEARCH
from hcjax.scenarios.families import FAMILIES

COUNT = flags.DEFINE_integer("count", 8, "Paired episodes in each family.", lower_bound=2)
NAMES = flags.DEFINE_list("families", list(FAMILIES), "Which.")
POLICIES = flags.DEFINE_list(
    "policies", [DEFAULT_SEARCH, BEST_FOR_AN_EPISODE, "lookahead-tuned"], "Beside the simple rules."
)


def on_family(name: str, count: int, planner: str, policies: list[str]) -> dict[str, Any]:
    batch = shared_shape(hcjax.distribution(8, family=name)).batch(harness.SEED.value, count)
    played = {x: play(batch, hcjax.get_policy(x), harness.SEED.value) for x in [planner, *policies]}
    assert not played[planner].refused.any()
    costs = {policy: np.asarray(one.cost) for policy, one in played.items()}
    ours = costs.pop(planner)
    costs["simple"] = np.min([costs[x] for x in SIMPLE if x in costs], axis=0)
    found = {
        policy: {
            "over_planner": ratio(cost, ours),
            "worst": float((cost / ours).max()),
            "planners_worst": float((ours / cost).max()),
        }
        for policy, cost in costs.items()
    }
    print(
        name, *(f"{x} {one['over_planner']:.3f}" for x, one in found.items()), sep=", ", flush=True
    )
    return found


def experiment() -> dict[str, Any]:
    if harness.QUICK.value:
        return {"families": {"short": on_family("short", 2, "planner@0.1", ["stay"])}}
    policies = [*SIMPLE, *POLICIES.value]
    families = {name: on_family(name, COUNT.value, "planner", policies) for name in NAMES.value}
    return {"episodes": COUNT.value, "plans": over_annealed_plans("planner"), "families": families}


if __name__ == "__main__":
    harness.run(experiment)
