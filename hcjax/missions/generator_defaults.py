"""The generator's settings as a mission sees them, with any defaults of its own."""

import dataclasses

from hcjax.core.errors import InputError
from hcjax.core.mission import Mission
from hcjax.core.settings import GENERATOR, Setting, resolve, without_unused


def generator_defaults(**defaults: float) -> dict[str, Setting]:
    """Returns these settings of the generator with new defaults, for a mission's `settings`."""
    return {
        name: dataclasses.replace(GENERATOR[name], default=default)
        for name, default in defaults.items()
    }


def setting_table(mission: Mission) -> dict[str, Setting]:
    """Returns every setting that a distribution of this mission has."""
    for name, own in mission.settings.items():
        # Its value would switch the feature on, and change every result without a word.
        if own.off is None and name in GENERATOR and (off := GENERATOR[name].off) is not None:
            raise InputError(
                f"{type(mission).__name__}.settings has {name!r}, which is a feature of the wider "
                f"world. Rename yours, or to change that feature's default give it off={off:g}."
            )
    return {**GENERATOR, **mission.settings}


def default_settings(mission: Mission) -> dict[str, float]:
    """Returns the settings that its samplers get by default."""
    table = setting_table(mission)
    return without_unused(table, resolve(table, {}))
