"""The flags that `hcjax bundle`, `hcjax fleet` and `hcjax-testbed` share."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from absl import flags

from hcjax.cli import shared_flags
from hcjax.policies.policy_table import BEST_FOR_AN_EPISODE

if TYPE_CHECKING:
    from hcjax.deploy.lab_files import LabFile
    from hcjax.deploy.onboard.plan import Plan
    from hcjax.scenarios.scenario import Scenario

_LIMITS = ("timeout", "max_seconds")


def define(values: flags.FlagValues) -> None:
    shared_flags.define_policy(values, BEST_FOR_AN_EPISODE)
    define_layout(values)
    define_seconds(values, "timeout", 60, "Seconds that a robot has to reach its region.")
    shared_flags.define_overwrite(values)


def define_layout(values: flags.FlagValues) -> None:
    shared_flags.define_mission(values)
    flags.DEFINE_bool("fit", False, "Move and scale the map to fill the floor.", flag_values=values)
    shared_flags.define_seed(values, "Draws the start poses, and any random events.")


def define_lab(values: flags.FlagValues) -> None:
    flags.DEFINE_string(
        "lab",
        None,
        "A file with your floor, period and robots. By default, the Robotarium's. "
        "Default time limits grow with the time to cross its floor.",
        flag_values=values,
    )


def define_seconds(values: flags.FlagValues, name: str, default: float, help: str) -> None:
    flags.DEFINE_float(name, default, help, flag_values=values)
    flags.register_validator(name, lambda seconds: seconds > 0, "must be positive", values)


def lab_from(values: flags.FlagValues) -> "LabFile":
    from hcjax.deploy.lab_files import DEFAULT_LAB, load_lab

    return load_lab(Path(values.lab)) if "lab" in values and values.lab is not None else DEFAULT_LAB


def staged(values: flags.FlagValues, file: str, place: "LabFile") -> tuple["Scenario", "Plan"]:
    from hcjax.deploy.staging import stage
    from hcjax.scenarios.scenario_files import load_scenario

    scenario = load_scenario(file, shared_flags.mission_from(values))
    given = {
        name: values[name].value for name in _LIMITS if name in values and values[name].present
    }
    return scenario, stage(file, scenario, place, fit=values.fit, seed=values.seed, **given)


def describe_errors(errors: Mapping[str, int]) -> str:
    return ", ".join(f"{count} {kind}" for kind, count in errors.items() if count) or "none"
