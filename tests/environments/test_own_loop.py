"""The manual's training loop learns."""

import re
from pathlib import Path

import numpy as np
import pytest

PAGE = Path(__file__).parents[2] / "docs" / "own_loop.md"


@pytest.mark.slow
def test_each_seed_beats_its_start_and_staying_on_episodes_that_it_never_met():
    page = {"__name__": "example"}
    for block in re.findall(r"^```python\n(.*?)^```", PAGE.read_text(), re.DOTALL | re.MULTILINE):
        exec(compile(block, PAGE.name, "exec"), page)
    cost = {row["policy"]: row["episode_cost"] for row in page["table"]}
    for seed in range(2):
        beaten = 0.9 * cost[f"start {seed}"], 0.4 * cost["stay"], 1.1 * cost["greedy"]
        assert cost[f"trained {seed}"] < min(beaten)
    assert not np.allclose(*page["curves"])
