"""Plays the same episodes under several policies, in few enough shapes that little is compiled."""

import collections
import json
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import hcjax
from hcjax.core.episode import Trajectory
from hcjax.core.instance import Instance
from hcjax.core.policy import Policy
from hcjax.core.settings import GENERATOR
from hcjax.core.trees import length
from hcjax.io.terminal import format_table
from hcjax.runtime.segments import play_each
from hcjax.scenarios.episode_keys import event_keys
from hcjax.scenarios.families import FAMILIES, WIDER_WORLD
from hcjax.scenarios.generator import Distribution

PLANS = Path(__file__).parents[1] / "tests/cases/worlds.jsonl"
SIMPLE = ("stay", "greedy", "lookahead")
ZERO = "gnn-horizon-zero"
EVERY_FEATURE: dict[str, Any] = {
    **{name: x for family in WIDER_WORLD for name, x in FAMILIES[family].settings.items()},
    "link_probability": GENERATOR["link_probability"].default,
    "failure_rate": 0.001,
}


def rivals_of(name: str, mission: str | None = None) -> dict[str, Policy]:
    """Returns a trained gnn-horizon under the key `tested`, and its rivals under their names."""
    tested: Any = hcjax.get_policy(name, mission=mission)
    # With a head of zeros it makes the zero network's moves, in the program already compiled.
    zero = tested.replace(
        weights={**tested.weights, "head": jnp.zeros_like(tested.weights["head"])}
    )
    others = {one: hcjax.get_policy(one) for one in (*SIMPLE, "lookahead-tuned", "grape")}
    return {"tested": tested, ZERO: zero, **others}


def shared_shape(source: Distribution) -> Distribution:
    """Pads a small distribution to 8 teams and 24 robots."""
    return source.replace(teams=max(source.teams, 8), robots=max(source.robots, 24))


def play(batch: Instance, policy: Policy, seed: int) -> Trajectory:
    """Plays each instance for the steps that it has left."""
    keys = event_keys(seed, np.arange(length(batch)))
    return play_each(batch, policy, keys, int(batch.steps_left.max()))[1]


def over_annealed_plans(policy: str) -> dict[str, list[float]]:
    """Returns a policy's costs over those of the `PLANS` that were annealed, by family."""
    found = collections.defaultdict(list)
    for case in map(json.loads, PLANS.read_text("utf-8").splitlines()):
        if not case["scenario"].get("events"):
            cost = hcjax.run(hcjax.parse_scenario(case["scenario"]), policy).episode_cost
            found[case["family"]].append(cost / case["expected"]["plan_cost"])
    rows = [[family, np.mean(ratios), max(ratios)] for family, ratios in found.items()]
    print(format_table(["plans", "mean", "worst"], rows))
    return found
