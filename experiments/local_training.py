"""Trains gnn-local from a random start on other missions and by PPO, and scores it.

python -m experiments.local_training --cases=rescue --count=512 --out=data/results/local_rescue.json
python -m experiments.local_training --cases=crews,ppo --out=data/results/local_training.json
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from absl import flags

import hcjax
from experiments import harness
from hcjax.evaluation.comparison import score_episodes
from hcjax.evaluation.estimates import ratio

WORK = flags.DEFINE_string("work", "out/local_training", "The runs' folder. They resume.")
COUNT = flags.DEFINE_integer("count", 64, "Paired episodes in each case.", lower_bound=2)
ONLY = flags.DEFINE_list("cases", [], "Just these of rescue, crews and ppo.")


class Case(NamedTuple):
    mission: str
    family: str
    seeds: int
    settings: dict[str, Any]
    rivals: tuple[str, ...] = ("planner", "lookahead-tuned", "gnn-horizon", "greedy")


_AS_ON_AN_ACCELERATOR = {"batch_size": 256, "steps": 6000}
CASES = {
    "rescue": Case("data.missions.rescue:Rescue", "default", 3, _AS_ON_AN_ACCELERATOR),
    "crews": Case("data.missions.fire_crews:FireCrews", "default", 3, {}),
    "ppo": Case("fire", "quiet_road", 1, {"method": "ppo", "steps": 3000}),
}
_TINY = {"steps": 10, "decisions": 10, "teacher": "stay", "width": 4, "rounds": 1, "max_steps": 4}


def on_case(name: str, case: Case, count: int) -> dict[str, Any]:
    """Returns each policy's cost over the first rival's. A run's name is its seed."""
    source = hcjax.distribution(mission=case.mission, family=case.family)
    policies = {one: hcjax.get_policy(one, mission=case.mission) for one in case.rivals}
    runs, seeds = Path(WORK.value, name), range(case.seeds)
    hcjax.train(runs, "gnn-local", source=source, seeds=seeds, **case.settings)
    for seed in seeds:
        policies[f"seed {seed}"] = hcjax.get_policy(runs / f"seed-{seed}", mission=case.mission)
    scores = score_episodes(source, policies, count, harness.SEED.value, source.steps)
    first, found = scores[case.rivals[0]].cost, {}
    for one, each in scores.items():
        over = each.cost[first > 0] / first[first > 0]
        found[one] = {
            "over": ratio(each.cost, first),
            "median": float(np.median(over)),
            "doubled": int((over > 2).sum()),
        }
        print(name, one, f"{found[one]['over']:.3f}", f"median {np.median(over):.3f}", flush=True)
    return found


def experiment() -> dict[str, Any]:
    cases, count = {name: CASES[name] for name in ONLY.value or CASES}, COUNT.value
    if harness.QUICK.value:
        tiny = CASES["rescue"]._replace(seeds=1, settings=_TINY, rivals=("stay",))
        cases, count = {"rescue": tiny}, 2
    return {"episodes": count, "cases": {k: on_case(k, x, count) for k, x in cases.items()}}


if __name__ == "__main__":
    harness.run(experiment)
