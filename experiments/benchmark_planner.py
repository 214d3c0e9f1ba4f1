"""What `planner` costs in time and memory, and what more effort buys.

python -m experiments.benchmark_planner --out=data/results/planner_effort.json \\
  --figure=docs/images/planner_effort.png
"""

from typing import Any

import numpy as np
from absl import flags

import hcjax
from experiments import figures, harness
from hcjax.core.trees import length, take
from hcjax.evaluation.estimates import ratio
from hcjax.viz.style import MUTED, policy_colour

COUNT = flags.DEFINE_integer("count", 6, "Paired episodes of 10 teams.", lower_bound=2)
EFFORTS = flags.DEFINE_list("efforts", "0.1,0.3,1,3", "Those to try.")
LARGE = flags.DEFINE_list("large", "50,100", "The teams of one larger episode each.")

# Each family, with the quick policy that does best in it.
_RIVALS = {"default": "gnn-horizon", "tanks": "lookahead-tuned"}
# A rival is timed on so many episodes, which fill its vectors.
_MANY = 1024


def timed_costs(batch: hcjax.Instance, policy: str, steps: int) -> tuple[np.ndarray, float]:
    """Returns the episodes' costs, and the CPU seconds for each, without compiling."""
    hcjax.rollout_batch(batch, "planner@0" if policy.startswith("planner") else policy, 1)
    played: list[Any] = []
    seconds = harness.cpu_seconds(lambda: played.append(hcjax.rollout_batch(batch, policy, steps)))
    return played[0].cost, seconds / length(batch)


def beside(rival: str, many: hcjax.Instance, count: int, efforts: list[str], steps: int) -> Any:
    theirs, their_seconds = timed_costs(many, rival, steps)
    rows = []
    for effort in efforts:
        cost, seconds = timed_costs(take(many, slice(count)), f"planner@{effort}", steps)
        rows.append(
            {
                "teams": int(many.teams.valid[0].sum()),
                "rival": rival,
                "effort": float(effort),
                "cost_over_rival": ratio(cost, theirs[:count]),
                "cpu_seconds": seconds,
                "time_over_rival": seconds / their_seconds,
                "peak_memory_gib": harness.peak_memory_gib(),
            }
        )
        print(rows[-1], flush=True)
    return rows


def benchmark() -> dict[str, Any]:
    seed, found = harness.SEED.value, {}
    if harness.QUICK.value:
        found["default"] = beside("stay", hcjax.distribution().batch(seed, 2), 2, ["0", "0.1"], 2)
    for family, rival in {} if harness.QUICK.value else _RIVALS.items():
        many = hcjax.distribution(10, family=family).batch(seed, _MANY)
        found[family] = beside(rival, many, COUNT.value, EFFORTS.value, 50)
    _draw(found)
    large = [
        beside(_RIVALS["default"], hcjax.distribution(int(teams)).batch(seed, 16), 1, ["1"], 50)[0]
        for teams in ([] if harness.QUICK.value else LARGE.value)
    ]
    return {"episodes": COUNT.value, "families": found, "large": large}


def _draw(found: dict[str, Any]) -> None:
    with figures.panels(len(_RIVALS)) as panels:
        for axes, (family, rows) in zip(panels, found.items(), strict=False):
            efforts = [row["effort"] for row in rows]
            mean, margin = np.transpose([row["cost_over_rival"] for row in rows])
            axes.errorbar(efforts, mean, margin, marker="o", color=policy_colour(0))
            axes.axhline(1, color=MUTED, zorder=0)
            axes.set(xscale="log", xlabel="effort, and CPU time for an episode", title=family)
            axes.set_ylabel(f"cost over that of {rows[0]['rival']}")
            axes.set_xticks(efforts, [f"{x['effort']:g}\n{x['cpu_seconds']:.1f} s" for x in rows])
            axes.minorticks_off()


if __name__ == "__main__":
    harness.run(benchmark)
