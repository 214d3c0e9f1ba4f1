"""Plans and costs from an independent float64 solver."""

import json
from pathlib import Path

import numpy as np
import pytest
from fire_reference import plan_cost
from mixes import indices, parsed, play, scripted

import hcjax

LINES = (Path(__file__).parents[1] / "cases" / "worlds.jsonl").read_text().splitlines()
SCENARIOS, EXPECTED = ([json.loads(x)[key] for x in LINES] for key in ("scenario", "expected"))
PLANS = [indices(one, x["plan"]) for one, x in zip(SCENARIOS, EXPECTED, strict=True)]
COSTS = {"stay": [plan[:0] for plan in PLANS], "plan_cost": PLANS}


@pytest.mark.parametrize("cost", COSTS)
def test_the_reference_has_each_cost(cost):
    found = list(map(plan_cost, SCENARIOS, COSTS[cost]))
    assert found == pytest.approx([one[cost] for one in EXPECTED], rel=1e-9)


@pytest.mark.parametrize("cost", COSTS)
def test_the_engine_has_each_cost(cost):
    batch = hcjax.to_batch(parsed(SCENARIOS))
    played = play(batch, scripted(batch, COSTS[cost], 50), 50)
    assert not np.any([one.refused for one in played])
    assert [one.cost for one in played] == pytest.approx([x[cost] for x in EXPECTED], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("cost", COSTS)
def test_each_family_has_it_with_only_its_own_features(cost):
    scenarios, plans = parsed(SCENARIOS[::3]), COSTS[cost][::3]
    episodes = hcjax.run_all(scenarios, scripted(hcjax.to_batch(scenarios), plans, 50))
    assert not any(one.refused for one in episodes)
    found = [one.episode_cost for one in episodes]
    assert found == pytest.approx([one[cost] for one in EXPECTED[::3]], rel=1e-4)
