"""Routes fire crews on a public problem, beside a flow model's optimum or bound from HiGHS.

  python -m experiments.crew_problem --folder=CLONE/data/raw/big_fire \\
    --out=data/results/crew_problem.json

CLONE is https://github.com/jacobwachspress/fire-suppression-crew-routing at commit 1075e5d, which
goes with arXiv:2605.04510. Later commits have other starts, to which the published optima do not
apply.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from absl import flags

import hcjax
from experiments import harness
from experiments.baselines import crew_flow
from experiments.crew_seasons import missed_rests, read_season, to_instance
from hcjax.core.trees import stack
from hcjax.io.terminal import format_table

FOLDER = flags.DEFINE_string("folder", None, "The authors' data/raw/big_fire.", required=True)
FIRES = flags.DEFINE_list("fires", "3,6,9,12,15,18,21", "The sizes. 3 fires have 10 crews.")
POLICIES = flags.DEFINE_list("policies", "planner,lookahead-tuned,gnn-horizon", "Ours.")
TIME_LIMIT = flags.DEFINE_float("time_limit", 150, "Seconds of HiGHS for each instance.")
GRID_LIMIT = flags.DEFINE_float("grid_time_limit", 300, "Those for the smallest, on the grid.")

# The authors' proven optima, on their grid of perimeters.
PUBLISHED = {3: 1_150_142, 6: 2_714_762}


def on_size(folder: Path, fires: int) -> dict[str, Any]:
    season = read_season(folder, fires, fires * 10 // 3)
    flow = crew_flow.solve(season, TIME_LIMIT.value)
    batch, days, policies = stack([to_instance(season)]), season.growth.shape[1], {}
    for name in POLICIES.value:
        played = hcjax.rollout_batch(batch, name, days)
        missed = missed_rests(season, np.asarray(played.assignment[0]))
        policies[name] = {"cost": float(played.cost[0]), "missed_rests": missed}
    found = {"fires": fires, "crews": len(season.start), "best": flow.cost, "bound": flow.bound}
    print(found, policies, file=sys.stderr)
    return found | {"published": PUBLISHED.get(fires), "policies": policies}


def cells(row: dict[str, Any]) -> list[Any]:
    """Returns one size's line of the table. HiGHS may have found no answer, or no bound."""
    known = (row[name] for name in ("published", "best", "bound"))
    ours = (
        f"{x['missed_rests']} miss a rest" if x["missed_rests"] else f"{x['cost']:,.0f}"
        for x in row["policies"].values()
    )
    costs = (f"{x:,.0f}" if x and np.isfinite(x) else "" for x in known)
    return [row["fires"], row["crews"], *costs, *ours]


def experiment() -> dict[str, Any]:
    folder, sizes = Path(FOLDER.value), sorted(map(int, FIRES.value))
    rows = [on_size(folder, fires) for fires in sizes]
    header = ["fires", "crews", "published, on a grid", "flow model", "its bound"]
    print(format_table([*header, *POLICIES.value], [cells(row) for row in rows]))
    smallest = read_season(folder, sizes[0], rows[0]["crews"])
    cost, bound, _ = crew_flow.solve(smallest, GRID_LIMIT.value, on_grid=True)
    print(f"On the authors' grid, the first lies between {bound:,.0f} and {cost:,.0f}.")
    on_grid = {"fires": sizes[0], "best": cost, "bound": bound, "seconds": GRID_LIMIT.value}
    return {"time_limit": TIME_LIMIT.value, "sizes": rows, "on_grid": on_grid}


if __name__ == "__main__":
    harness.run(experiment)
