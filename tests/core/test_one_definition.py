"""A field, the travel time and the rule are each written once. These tests edit a copy of hcjax."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import hcjax

pytestmark = pytest.mark.slow

TESTS = Path(__file__).parents[1]


def check_with_edits(folder, check, *edits):
    """Runs a function of `edited_checks.py` on a copy of the package that has these edits."""
    package = shutil.copytree(Path(hcjax.__file__).parent, folder / "hcjax")
    for file, old, new in edits:
        text = (package / file).read_text()
        assert text.count(old) == 1
        (package / file).write_text(text.replace(old, new))
    paths = os.pathsep.join(map(str, [folder, TESTS, TESTS / "core", TESTS.parent]))
    command = [sys.executable, "-c", f"import edited_checks; edited_checks.{check}()"]
    subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": paths}, check=True)


def test_a_new_field_of_the_robots_goes_everywhere(tmp_path):
    """Robots get a battery, which each step drains. One that is flat cannot move."""
    valid, after = '    valid: Array = array(bool, "robots")\n', "    after = instance.replace(\n"
    field = '    charge: Array = array(float, "robots", default=9.0)\n'
    drain = "    robots = robots.replace(charge=jax.tree.map(lambda x: x - 1, robots.charge))\n"
    free = "robots.working & (robots.transit == 0)"
    check_with_edits(
        tmp_path,
        "battery",
        ("core/instance.py", valid, valid + field),
        ("core/transition.py", after, drain + after),
        ("core/admission.py", free, f"{free} & (robots.charge is None or robots.charge > 0)"),
    )


def test_every_policy_follows_another_travel_time_and_another_rule(tmp_path):
    """A trip to the east takes very long, and a move must gain twice what it costs."""
    time = "distance(origin, destination, road) / speed"
    check_with_edits(
        tmp_path,
        "headwind_and_stricter_rule",
        ("core/travel.py", time, f"{time} + 1e4 * (destination[..., 0] > origin[..., 0])"),
        ("core/admission.py", "benefit - cost > margin", "benefit - 2 * cost > margin"),
    )
