"""The settings that a sweep may set, and the points that it visits."""

import dataclasses
import itertools
import math
import random
from collections.abc import Mapping, Sequence
from typing import Any

from hcjax.core.mission import Mission
from hcjax.core.settings import MAX_STEPS, Setting, without_unused
from hcjax.missions.generator_defaults import setting_table
from hcjax.networks.network_table import training_settings
from hcjax.networks.own_classes import imported_record
from hcjax.scenarios.families import get_family
from hcjax.scenarios.generator import Distribution, distribution

Point = dict[str, Any]
"""Settings' values: numbers, or words for the settings that have them."""


class Space:
    """Every setting of a mission's instances, of an episode and, with a network, of training.

    Attributes:
      settings: The settings proper.
      min_max_pairs: Each `NAME` that stands for both `NAME_min` and `NAME_max`, such as `teams`.
      plays: Whether the network learns from episodes.
      takes_teacher: Whether it is a local network.
    """

    def __init__(self, mission: Mission, network: str | None, family: str = "default") -> None:
        self.mission, self.network, self.family = mission, network, family
        self._generator = setting_table(mission)
        simulator = {**self._generator, "max_steps": MAX_STEPS}
        record = imported_record(network) if network else None
        training = record.settings if record else {}
        self.plays = bool(record and record.learns_from == "episodes")
        self.takes_teacher = bool(record and record.is_local)
        # Training may share a setting, as it does max_steps, or only a name with a user's mission.
        self._training = {
            name if simulator.get(name, setting) == setting else f"train_{name}": name
            for name, setting in training.items()
        }
        self.settings = simulator | {ours: training[name] for ours, name in self._training.items()}
        stems = [name.removesuffix("_min") for name in simulator if name.endswith("_min")]
        self.min_max_pairs: dict[str, Setting] = {
            stem: simulator[f"{stem}_max"]
            for stem in stems
            if f"{stem}_max" in simulator and stem not in self.settings
        }

    def parts(self, name: str) -> tuple[str, ...]:
        """Returns the settings proper that this name sets."""
        return (f"{name}_min", f"{name}_max") if name in self.min_max_pairs else (name,)

    def complete(self, point: Point) -> Point:
        """Returns the point with every other setting's value too, but for features that are off."""
        family = get_family(self.family)
        values = {name: setting.default for name, setting in self.settings.items()}
        values |= family.defaults(self._generator) | {"max_steps": family.steps}
        used = without_unused(self.settings, values)
        values = {name: x for name, x in values.items() if name in used or name in point} | point
        values |= {part: value for name, value in point.items() for part in self.parts(name)}
        return {name: self._plain(name, value) for name, value in values.items()}

    def _plain(self, name: str, value: float | str) -> float | str:
        setting = self.min_max_pairs.get(name) or self.settings[name]
        number = setting.number(value)
        return setting.shown(int(number) if setting.whole else float(number))

    def is_whole(self, name: str) -> bool:
        return (self.min_max_pairs.get(name) or self.settings[name]).whole

    def distribution(self, values: Point) -> Distribution:
        """Returns the instances at a complete point, or raises an InputError."""
        own = {name: values[name] for name in self._generator if name in values}
        return distribution(None, self.mission, None, family=self.family, **own)

    def training(self, values: Point) -> dict[str, float]:
        """Returns the training settings at a complete point, or raises an InputError."""
        own = {name: values[ours] for ours, name in self._training.items()}
        return training_settings(self.network, own) if self.network else {}


@dataclasses.dataclass(frozen=True)
class Range:
    """Numbers from `low` to `high`, both included, spread evenly or evenly in their logarithm."""

    low: float
    high: float
    log: bool
    whole: bool

    def at(self, fraction: float) -> float:
        # Each whole number owns the stretch up to the next.
        top = self.high + self.whole
        if self.log:
            value = self.low * (top / self.low) ** fraction
        else:
            value = self.low + fraction * (top - self.low)
        # Six digits can be typed again, and hide how each platform rounds a power.
        value = math.floor(value) if self.whole else float(f"{value:.6g}")
        return min(max(value, self.low), self.high)


def list_points(
    grid: Mapping[str, Sequence[float | str]],
    drawn: Mapping[str, Range | Sequence[float | str]],
    draws: int,
    seed: int,
) -> list[Point]:
    """Crosses every combination in the grid with the same random draws."""
    columns = {name: _draw(name, source, draws, seed) for name, source in drawn.items()}
    return [
        dict(zip(grid, cell, strict=True))
        | {name: column[draw] for name, column in columns.items()}
        for cell in itertools.product(*grid.values())
        for draw in range(draws)
    ]


def _draw(name: str, source: Range | Sequence[Any], draws: int, seed: int) -> list[float | str]:
    # Python promises this stream in every release, and a setting's draws depend on no other's.
    stream = random.Random(f"{seed} {name}")
    fractions = [stream.random() for _ in range(draws)]
    if isinstance(source, Range):
        return [source.at(fraction) for fraction in fractions]
    return [source[int(fraction * len(source))] for fraction in fractions]
