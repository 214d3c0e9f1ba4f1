"""What lost messages cost, in the batched simulator.

python -m experiments.message_loss --out=data/results/message_loss.json \\
  --figure=docs/images/message_loss.png
"""

from typing import Any

import numpy as np
from absl import flags

import hcjax
from experiments import figures, harness
from experiments.paired_episodes import play, shared_shape
from hcjax.evaluation.comparison import score_episodes
from hcjax.evaluation.estimates import ratio
from hcjax.io.terminal import format_table
from hcjax.scenarios.families import FAMILIES
from hcjax.viz.style import MUTED, policy_colour

POLICIES = flags.DEFINE_list("policies", "gnn-horizon,gnn-paper", "Those that send messages.")
TEAMS = flags.DEFINE_integer("teams", 10, "Teams in an instance.", lower_bound=2)
COUNT = flags.DEFINE_integer("count", 300, "Paired episodes at each loss.", lower_bound=2)

_LOSSES = (0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.6, 0.8, 0.9, 1)
_RIVALS = ("lookahead", "stay")


def experiment() -> dict[str, Any]:
    quick = harness.QUICK.value
    losses, count, teams = ((0, 1), 4, 3) if quick else (_LOSSES, COUNT.value, TEAMS.value)

    def costs(name: str, loss: float) -> np.ndarray:
        source, policy = hcjax.distribution(teams, message_loss=loss), hcjax.get_policy(name)
        scores = score_episodes(source, {name: policy}, count, harness.SEED.value)[name]
        assert not scores.refused.any()
        return scores.cost

    rivals = {name: costs(name, 0) for name in _RIVALS}
    curves: dict[str, list[dict[str, Any]]] = {}
    for name in POLICIES.value:
        each = [costs(name, loss) for loss in losses]
        curves[name] = [
            {
                "loss": loss,
                "cost": float(cost.mean()),
                "over_clean": ratio(cost, each[0]),
                **{f"over_{rival}": ratio(cost, theirs) for rival, theirs in rivals.items()},
            }
            for loss, cost in zip(losses, each, strict=True)
        ]
        rows = [[format(cell, ".4f") for cell in point.values()] for point in curves[name]]
        print(name, format_table(list(curves[name][0]), rows, 0), sep="\n", end="\n\n")
    means = {name: float(cost.mean()) for name, cost in rivals.items()}
    _draw(curves, means)
    by_family = {name: _on_family(name, count) for name in ([] if quick else FAMILIES)}
    found = {"policies": curves, "rivals": means, "families": by_family}
    return {"teams": teams, "episodes": count, **found}


def _on_family(name: str, count: int) -> dict[str, Any]:
    """Runs the first policy on 8 teams, with no loss and with 20%."""
    seed, policy = harness.SEED.value, hcjax.get_policy(POLICIES.value[0])
    batch = shared_shape(hcjax.distribution(8, family=name, message_loss=0.2)).batch(seed, count)
    assert batch.radio
    radios = batch.radio.replace(loss=0 * batch.radio.loss), batch.radio
    clean, lossy = (play(batch.replace(radio=radio), policy, seed) for radio in radios)
    assert not lossy.refused.any()
    finished = [int(one.finished.sum()) for one in (clean, lossy)]
    print(name, f"{ratio(lossy.cost, clean.cost):.3f}", finished, flush=True)
    return {"over_clean": ratio(lossy.cost, clean.cost), "finished": finished}


def _draw(curves: dict[str, list[dict[str, Any]]], rivals: dict[str, float]) -> None:
    with figures.panels(2) as (whole, close):
        for number, (name, points) in enumerate(curves.items()):
            style = {"marker": ".", "label": name, "color": policy_colour(number)}
            whole.plot(*zip(*((100 * x["loss"], x["cost"]) for x in points), strict=True), **style)
            near = [(100 * x["loss"], *x["over_clean"]) for x in points if x["loss"] <= 0.4]
            close.errorbar(*zip(*near, strict=True), **style)
        for (name, cost), dashes in zip(rivals.items(), ("--", ":"), strict=True):
            whole.axhline(cost, color=MUTED, linestyle=dashes, label=f"{name}, with no messages")
        whole.set(xlabel="messages lost (%)", ylabel="mean episode cost", ylim=(0, None))
        close.set(xlabel="messages lost (%)", ylabel="cost over its own with no loss")
        whole.legend(loc="center left")


if __name__ == "__main__":
    harness.run(experiment)
