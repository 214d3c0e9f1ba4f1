"""Sets the planners against proven optima, for a dozen crews that are alike and share a base.

python -m experiments.small_crews --out=data/results/small_crews.json
"""

from typing import Any

import numpy as np
from absl import flags

import hcjax
from experiments import harness
from experiments.baselines import crew_flow
from experiments.crew_seasons import missed_rests, small_season, to_instance
from hcjax.core.trees import stack

COUNT = flags.DEFINE_integer("count", 24, "Seasons to draw.", lower_bound=1)
TIME_LIMIT = flags.DEFINE_float("time_limit", 5, "Seconds of HiGHS for each.")


def experiment() -> dict[str, Any]:
    count, seconds = (3, 60) if harness.QUICK.value else (COUNT.value, TIME_LIMIT.value)
    seasons = [small_season(harness.SEED.value + at) for at in range(count)]
    best, bound = np.transpose([crew_flow.solve(one, seconds)[:2] for one in seasons])
    proven, batch, found = best <= bound * (1 + 1e-6), stack(list(map(to_instance, seasons))), {}
    for name in ("planner", "planner-quick"):
        played = hcjax.rollout_batch(batch, name, seasons[0].growth.shape[1])
        ratios = (played.cost / best)[proven]
        missed = int(sum(map(missed_rests, seasons, np.asarray(played.assignment))))
        found[name] = {"mean": ratios.mean(), "worst": ratios.max(), "missed_rests": missed}
        print(name, found[name])
    return {"seasons": count, "proven": int(proven.sum()), "policies": found}


if __name__ == "__main__":
    harness.run(experiment)
