"""Completes the sites of datasets that were made before fires could start at random."""

import numpy as np

from hcjax.core.mission import Mission
from hcjax.missions.fire.fire_mission import Fire


def missing_site_arrays(mission: Mission, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Returns the arrays that a shard's sites may lack, each `[instances, teams]`."""
    values = {"ignition_chance": 0, "ignition_mass": 10} if isinstance(mission, Fire) else {}
    return {name: np.full(shape, value, np.float32) for name, value in values.items()}
