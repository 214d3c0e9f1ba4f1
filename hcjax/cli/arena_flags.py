"""The flags that `hcjax bundle`, `hcjax fleet` and `hcjax-testbed` share."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from absl import flags

from hcjax.cli import shared_flags
from hcjax.cli.flag_tables import Flag, checked, real, switch, text
from hcjax.cli.shared_flags import MISSION, OVERWRITE
from hcjax.policies.policy_table import BEST_FOR_AN_EPISODE

if TYPE_CHECKING:
    from hcjax.deploy.lab_files import LabFile
    from hcjax.deploy.onboard.plan import Plan
    from hcjax.scenarios.scenario import Scenario

_LIMITS = ("timeout", "max_seconds")


def seconds(default: float, meaning: str) -> Flag:
    return checked(real(default, meaning), lambda seconds: seconds > 0, "must be positive")


LAYOUT = MISSION | {
    "fit": switch("Move and scale the map to fill the floor."),
    "seed": shared_flags.seed("Draws the start poses, and any random events."),
}
RUN = shared_flags.policy(BEST_FOR_AN_EPISODE) | LAYOUT | OVERWRITE
RUN["timeout"] = seconds(60, "Seconds that a robot has to reach its region.")
LAB = {
    "lab": text(
        None,
        "A file with your floor, period and robots. By default, the Robotarium's. "
        "Default time limits grow with the time to cross its floor.",
    )
}


def lab_from(values: flags.FlagValues) -> "LabFile":
    from hcjax.deploy.lab_files import DEFAULT_LAB, load_lab

    return load_lab(Path(values.lab)) if "lab" in values and values.lab is not None else DEFAULT_LAB


def staged(values: flags.FlagValues, file: str, lab_file: "LabFile") -> tuple["Scenario", "Plan"]:
    """Returns the scenario in `file`, and its layout on the lab's floor."""
    from hcjax.deploy.staging import stage
    from hcjax.scenarios.scenario_files import load_scenario

    scenario = load_scenario(file, shared_flags.mission_from(values))
    given = {
        name: values[name].value for name in _LIMITS if name in values and values[name].present
    }
    return scenario, stage(file, scenario, lab_file, fit=values.fit, seed=values.seed, **given)


def describe_errors(errors: Mapping[str, int]) -> str:
    return ", ".join(f"{count} {kind}" for kind, count in errors.items() if count) or "none"
