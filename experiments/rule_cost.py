"""What does Hamilton's rule cost? The three rules and a range of altruism, on paired episodes.

python -m experiments.rule_cost --out=data/results/rule_cost.json \\
  --figure=docs/images/rule_cost.png
"""

from typing import Any

import jax
import numpy as np
from absl import flags

import hcjax
from experiments import figures, harness
from experiments.paired_episodes import shared_shape
from hcjax.core.episode import Trajectory
from hcjax.core.settings import HAMILTON, OPEN, SPARE
from hcjax.core.transition import team_objectives
from hcjax.core.trees import Tree, length, take
from hcjax.evaluation.estimates import ratio
from hcjax.io.terminal import format_table
from hcjax.runtime.launches import read
from hcjax.runtime.segments import play_segments
from hcjax.scenarios.families import WIDER_WORLD
from hcjax.viz.style import MUTED, policy_colour

COUNT = flags.DEFINE_integer("count", 256, "Paired episodes in each family.", lower_bound=2)
SEARCHED = flags.DEFINE_integer("searched", 4, "How many of them planner plays.", lower_bound=2)
FAMILIES = flags.DEFINE_list(
    "families", ["default", "scarce", "skewed", "tree", "corridor", "depot", *WIDER_WORLD], "Which."
)

ALTRUISM = (0.25, 0.5, 1, 2, 4, 16)
_CASES = {f"k={k:g}": (HAMILTON, k) for k in ALTRUISM} | {"spare": (SPARE, 1), "open": (OPEN, 1)}
_POLICIES = ("gnn-horizon", "lookahead-tuned", "planner")


class _TeamObjectives(Tree):
    def __call__(self, before: hcjax.Instance, step: Trajectory, _: hcjax.Instance) -> jax.Array:
        return team_objectives(before, step.assignment)


def team_costs(batch: hcjax.Instance, policy: str) -> np.ndarray:
    """Returns each team's share of each episode's cost, `[episodes, teams]`."""
    (segment,) = play_segments(batch, hcjax.get_policy(policy), None, note=_TeamObjectives())
    assert not segment.totals.refused.any()
    return -read(segment.notes)[:, : batch.steps_left[0]].sum(axis=1)


def on_family(name: str, count: int) -> dict[str, Any]:
    batch = shared_shape(hcjax.distribution(8, family=name)).batch(harness.SEED.value, count)

    def under(rule: int, altruism: float) -> hcjax.Instance:
        ones = np.ones(length(batch), np.int32)
        return batch.replace(rule=rule * ones, altruism=np.float32(altruism * ones))

    alone, found = team_costs(under(HAMILTON, 1), "stay"), dict[str, Any]()
    for policy in _POLICIES[: 1 if harness.QUICK.value else None]:
        cases, some = _CASES, slice(count)
        if policy == "planner":
            cases, some = {x: _CASES[x] for x in ("k=1", "spare", "open")}, slice(SEARCHED.value)
        costs = {x: team_costs(take(under(*terms), some), policy) for x, terms in cases.items()}
        found[policy] = {
            case: {
                "cost": float(cost.sum(axis=1).mean()),
                "over_hamilton": ratio(cost.sum(axis=1), costs["k=1"].sum(axis=1)),
                "lost": float(np.maximum(cost - alone[some], 0).sum(axis=1).mean()),
                "gained": float(np.maximum(alone[some] - cost, 0).sum(axis=1).mean()),
            }
            for case, cost in costs.items()
        }
    return {"stay": float(alone.sum(axis=1).mean()), **found}


def experiment() -> dict[str, Any]:
    names, count = (["corridor"], 4) if harness.QUICK.value else (FAMILIES.value, COUNT.value)
    found = {name: on_family(name, count) for name in names}
    curves = {name: one[_POLICIES[0]] for name, one in found.items()}
    rows = [[name, *(f"{x['cost']:.4g}" for x in one.values())] for name, one in curves.items()]
    print(format_table(["family", *_CASES], rows, 1))
    _draw(curves)
    return {"episodes": count, "searched": SEARCHED.value, "families": found}


def _draw(curves: dict[str, dict[str, Any]]) -> None:
    names = sorted(curves, key=lambda name: curves[name]["open"]["over_hamilton"][0])
    shown = ("k=0.25", "k=4", "spare", "open")
    with figures.panels(2) as (costs, lenders):
        for number, (case, marker) in enumerate(zip(shown, "v^so", strict=True)):
            style = {"marker": marker, "linestyle": "", "color": policy_colour(number)}
            places = np.arange(len(names)) + (number - 1.5) / 6
            cells = [(curves[name][case], curves[name]["k=1"]) for name in names]
            mean, margin = np.transpose([one["over_hamilton"] for one, _ in cells])
            costs.errorbar(
                mean, places, xerr=margin, label=case.replace("k=", "altruism "), **style
            )
            lenders.plot([one["lost"] / usual["lost"] for one, usual in cells], places, **style)
        for axes, what in ((costs, "episode cost"), (lenders, "what lenders lose")):
            axes.axvline(1, color=MUTED, zorder=0)
            axes.set(xscale="log", xlabel=f"{what}, over that under Hamilton's rule")
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" * (f"{x:e}"[0] in "25"))
            axes.set_yticks(range(len(names)), names if axes is costs else [])
        costs.legend(loc="upper left")


if __name__ == "__main__":
    harness.run(experiment)
