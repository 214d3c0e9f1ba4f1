"""A local network's episodes beside those of planner, lookahead-tuned and gnn-horizon.

python -m experiments.local_costs --out=data/results/local_costs.json
"""

from typing import Any

import numpy as np
from absl import flags

import hcjax
from experiments import harness
from experiments.paired_episodes import over_annealed_plans, play, shared_shape
from hcjax.core.trees import take
from hcjax.evaluation.estimates import ratio

POLICY = flags.DEFINE_string("policy", "gnn-local", "By name or path.")
MISSION = flags.DEFINE_string("mission", "fire", "By name or import path.")
CASES = flags.DEFINE_list(
    "cases",
    "default:5,default:10,default:50,tree,corridor,skewed,depot,changing,"
    "quiet_road,rivers,tanks,spreading,restricted,surprises",
    "Families, each of 8 teams or as FAMILY:TEAMS.",
)
RIVALS = flags.DEFINE_list("rivals", "lookahead-tuned,gnn-horizon", "Beside planner.")
COUNT = flags.DEFINE_integer("count", 256, "Paired episodes in each case.", lower_bound=2)
SEARCHED = flags.DEFINE_integer("searched", 8, "How many of them planner plays.", lower_bound=0)

# Past this, planner takes minutes for an episode.
_MOST_TEAMS_SEARCHED = 10


def on_case(case: str, count: int, rivals: list[str], searched: int) -> dict[str, Any]:
    family, _, teams = case.partition(":")
    size, seed = int(teams or 8), harness.SEED.value
    batch = shared_shape(hcjax.distribution(size, MISSION.value, family=family)).batch(seed, count)

    def costs(name: str, count: int) -> np.ndarray:
        played = play(
            take(batch, slice(count)), hcjax.get_policy(name, mission=MISSION.value), seed
        )
        assert not played.refused.any()
        return np.asarray(played.cost)

    counts = dict.fromkeys(rivals, count)
    counts |= {"planner": searched} if searched and size <= _MOST_TEAMS_SEARCHED else {}
    ours = costs(POLICY.value, count)
    found = {name: ratio(ours[:some], costs(name, some)) for name, some in counts.items()}
    print(case, *(f"{name} {x:.3f}" for name, x in found.items()), sep=", ", flush=True)
    return {"family": family, "teams": size, "over": found}


def experiment() -> dict[str, Any]:
    if harness.QUICK.value:
        return {"cases": [on_case("tanks", 2, ["stay"], 0)]}
    cases = [on_case(case, COUNT.value, RIVALS.value, SEARCHED.value) for case in CASES.value]
    plans = over_annealed_plans(POLICY.value) if POLICY.value == "gnn-local" else {}
    return {"episodes": COUNT.value, "searched": SEARCHED.value, "cases": cases, "plans": plans}


if __name__ == "__main__":
    harness.run(experiment)
