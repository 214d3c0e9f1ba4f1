"""The parameters of fire, and the arrays that hold one team's fire."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hcjax.core.mission import Settings
from hcjax.core.rules import Site
from hcjax.core.settings import COMMON, LARGEST, MAX_STEPS, Setting, positive

FIRE = {
    "time_step": positive(1.0, "Length of a step (dt)."),
    "decay_time": positive(4.0, "Time in which unit power cuts a fire by a factor e (eta)."),
    "sigmoid_slope": positive(1.0, "Slope of sensing against 1 / coverage cost (a)."),
    "sigmoid_midpoint": Setting(0.0, "Midpoint of that sigmoid (b).", low=-LARGEST),
    "extinguished_below": Setting(0.05, "A fire mass below this becomes 0."),
    "ignition_rate": Setting(
        0.0, "Chance, in a unit of time, that a team gets a new fire.", high=1
    ),
    "ignition_mass": Setting(10.0, "Mass that a new fire adds."),
    "spread_rate": Setting(
        0.0, "Share of its neighbours' fire that a team gains in a unit of time.", off=0
    ),
}

SCENARIO_PARAMETERS = {**COMMON, **FIRE, "max_steps": MAX_STEPS}


def fire_site(
    mass: Any, unit_coverage: Any, growth_rate: Any, growth_cap: Any, parameters: Settings
) -> Site:
    """Builds sites from NumPy or JAX arrays.

    Args:
      mass: The fire mass, `[...]`.
      unit_coverage: `L(1), L(2), ...` for a fire of mass 1, `[..., K]`.
      growth_rate: The fire's exponential growth per unit of time, `[...]`.
      growth_cap: The mass at which growth stops, `[...]`.
      parameters: The model's parameters, without the features that are off.
    """
    xp = jnp if isinstance(mass, jax.Array) else np
    shared = {
        "full_rate": parameters["time_step"] / parameters["decay_time"],
        "sigmoid_slope": parameters["sigmoid_slope"],
        "sigmoid_midpoint": parameters["sigmoid_midpoint"],
        "extinguished_below": parameters["extinguished_below"],
        "ignition_chance": 1 - (1 - parameters["ignition_rate"]) ** parameters["time_step"],
        "ignition_mass": parameters["ignition_mass"],
    }
    if "spread_rate" in parameters:
        shared["spread"] = parameters["spread_rate"] * parameters["time_step"]
    return {
        "mass": xp.where(mass < parameters["extinguished_below"], 0, mass),
        "unit_coverage": unit_coverage,
        "growth": xp.exp(xp.minimum(growth_rate * parameters["time_step"], np.log(LARGEST))),
        "growth_cap": growth_cap,
        **{name: xp.full_like(mass, value) for name, value in shared.items()},
    }
