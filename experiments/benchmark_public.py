"""Solves public weapon-target assignment instances through hcjax's public API.

  python -m experiments.benchmark_public --folder=wta/data --out=data/results/public_benchmark.json

The instances are those of Andersen, Pavlikov and Toffolo, "Weapon-target assignment problem: exact
and approximate solution algorithms", Annals of Operations Research, 2022, at
https://github.com/tuliotoffolo/wta. Their times are from other hardware.
"""

import csv
import json
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from absl import flags
from jax import Array

import hcjax
from experiments import harness
from hcjax.io.terminal import format_table

FOLDER = flags.DEFINE_string("folder", None, "Holds the instances, as *.txt.", required=True)
TIME_LIMIT = flags.DEFINE_float("time_limit", 90, "Seconds of HiGHS for each instance.")
POLICIES = flags.DEFINE_list("policies", "greedy", "Others to score, such as gnn-horizon-zero.")
MOST_KINDS = flags.DEFINE_integer("most_kinds", 150, "Score those only up to so many kinds.")

# The published figures for these instances are cited there.
_CITED = Path(__file__).parent.parent / "data" / "results" / "public_benchmark.json"
_FLOAT32 = 2e-6
# Some published upper bounds are a piecewise-linear model's, which understates a solution's cost.
_THEIR_ERROR = 1e-5


class Targets(NamedTuple):
    """One instance: `value`, `[teams]`, and each kind's `chance` of ending it, `[kinds, teams]`."""

    value: np.ndarray
    chance: np.ndarray
    copies: int

    def cost(self, assignment: np.ndarray) -> float:
        """Returns the value left, in float64. `assignment` lists each kind's copies in turn."""
        kinds, teams = self.chance.shape
        left = self.value.copy()
        for kind, team in zip(np.arange(kinds).repeat(self.copies), assignment, strict=True):
            if team < teams:
                left[team] *= 1 - self.chance[kind, team]
        return float(left.sum())


class Assignment(hcjax.DecayMission):
    """Each kind of robot is a power, worth `-log(1 - chance)` at each site."""

    def __init__(self, kinds: int) -> None:
        self.capabilities = ("keeper", *(f"kind {k}" for k in range(kinds)))  # type: ignore[misc]

    def decay_curve(self, site: dict, count: Array) -> tuple[Array, Array]:
        return site["value"], jnp.ones(())

    def effectiveness(self, site: dict) -> Array:
        return site["worth"]

    def sample_site(self, key: Array, settings: Any) -> dict:
        return {"value": jnp.ones(()), "worth": jnp.ones(len(self.capabilities) - 1)}

    def sample_robot(self, key: Array, rank: Array, settings: Any) -> Array:
        return (jnp.arange(len(self.capabilities)) == jnp.minimum(rank, 1)).astype(float)


def read_targets(path: Path) -> Targets:
    """Reads `kinds teams copies`, a value for each team, and a line `kind team chance` a pair."""
    try:
        numbers = np.array(path.read_text(encoding="utf-8-sig").split(), float)
        kinds, teams, copies = map(int, numbers[:3])
        value, (kind, team, given) = numbers[3 : 3 + teams], numbers[3 + teams :].reshape(-1, 3).T
        if min(kinds, teams, copies) < 1 or len(given) != kinds * teams or (numbers < 0).any():
            raise ValueError("it needs one line for each kind and team, and no negative number")
        chance = np.full((kinds, teams), np.nan)
        chance[kind.astype(int), team.astype(int)] = given
        if not ((chance <= 1).all() and np.isfinite(value).all()):
            raise ValueError("a chance is missing or above 1, or a value is not finite")
    except (ValueError, IndexError, OverflowError) as error:
        raise hcjax.InputError(f"{path}: not an instance of this benchmark ({error}).") from None
    return Targets(value, chance, copies)


def to_batch(targets: Targets) -> hcjax.Instance:
    """Gives every team a keeper for its count. The robots wait at one more team, with no value."""
    kinds, teams = targets.chance.shape
    worth = -np.log(np.maximum(1 - targets.chance.T, 1e-30))
    kind = np.concatenate([1 + np.arange(kinds).repeat(targets.copies), np.zeros(teams + 1, int)])
    instance = hcjax.make_instance(
        Assignment(kinds),
        site={"value": np.append(targets.value, 0), "worth": np.vstack([worth, np.zeros(kinds)])},
        team=np.concatenate([np.full(kinds * targets.copies, teams), np.arange(teams + 1)]),
        capability=np.eye(kinds + 1)[kind],
        links=[(team, teams) for team in range(teams)],
    )
    return jax.tree.map(lambda array: array[None], instance.replace(steps_left=np.int32(1)))


def published_figures(folder: Path) -> dict[str, Any]:
    """Returns those that we cite, and those of any `published.csv` in the folder."""
    cited = json.loads(_CITED.read_text())["instances"] if _CITED.exists() else {}
    figures = {name: row["published"] for name, row in cited.items()}
    if (path := folder / "published.csv").exists():
        for row in csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines()):
            name = row.pop("instance")
            figures[name] = {key: float(text) if text else None for key, text in row.items()}
    return figures


def solve(targets: Targets, published: dict[str, Any] | None) -> dict[str, Any]:
    """The time includes building the instance and compiling."""
    exact = hcjax.get_policy("exact", whole=True, time_limit=TIME_LIMIT.value)
    solution, seconds = harness.timed(lambda: hcjax.decide_batch(to_batch(targets), exact))
    robots = len(targets.chance) * targets.copies
    cost, bound = targets.cost(solution.assignment[0, :robots]), -float(solution.bound[0])
    np.testing.assert_allclose(-solution.objective[0], cost, _FLOAT32, 1e-20)
    if published and (
        bound > published["upper"] * (1 + _THEIR_ERROR)
        or cost < published["lower"] * (1 - _FLOAT32)
    ):
        raise AssertionError(f"Our {bound} to {cost} contradicts the published {published}.")
    return {
        "cost": cost,
        "bound": min(bound, cost),
        "gap": max(cost - bound, 0) / (cost or 1),
        "proven": bool(solution.optimal[0]),
        "seconds": seconds,
        "peak_memory_gib": harness.peak_memory_gib(),
        "published": published,
    }


def policy_cost(targets: Targets, policy: str) -> float:
    robots = len(targets.chance) * targets.copies
    return targets.cost(hcjax.decide_batch(to_batch(targets), policy).assignment[0, :robots])


def experiment() -> dict[str, Any]:
    folder = Path(FOLDER.value)
    instances = {path.stem: read_targets(path) for path in sorted(folder.glob("*.txt"))}
    if not instances:
        raise hcjax.InputError(f"{folder}: holds no instance. They end in .txt.")
    published, results, rows = published_figures(folder), {}, []
    for name in sorted(instances, key=lambda name: instances[name].chance.size):
        print(f"Solving {name}...", file=sys.stderr)
        results[name] = solve(instances[name], published.get(name))
    # These come last, since peak memory is the process's so far.
    for name, row in results.items():
        for policy in POLICIES.value if len(instances[name].chance) <= MOST_KINDS.value else []:
            print(f"Scoring {policy} on {name}...", file=sys.stderr)
            row[f"{policy} over exact"] = policy_cost(instances[name], policy) / (row["cost"] or 1)
        theirs = [
            (row["published"] or {}).get(key) for key in ("lower", "upper", "seconds_to_prove")
        ]
        ours = [f"{row['cost']:.6f}", f"{row['gap']:.1e}", f"{row['seconds']:.1f}"]
        others = [row.get(f"{policy} over exact") for policy in POLICIES.value]
        rows.append([name, *ours, *("-" if x is None else f"{x:.8g}" for x in [*theirs, *others])])
    header = ["instance", "cost", "gap", "seconds", "their lower", "their upper", "their seconds"]
    print(format_table([*header, *(f"{name} over ours" for name in POLICIES.value)], rows))
    return {"time_limit": TIME_LIMIT.value, "instances": results}


if __name__ == "__main__":
    harness.run(experiment)
