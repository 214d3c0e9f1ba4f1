"""Brings the lengths and speeds of several tables to one unit, by the units in their headers."""

import re

from hcjax.core.errors import InputError
from hcjax.io.columns import Column, Layout
from hcjax.io.spellings import shown
from hcjax.io.units import KILOMETRES

_LENGTHS = ("position", "size", "length", "speed")
_AREA = re.compile(r"\w+\^?[2²]|ha|hectares?|acres?|sq.*")
_NOT_DEGREES_NORTH_OR_EAST = re.compile(r"rad\w*|(°_?|deg\w*_)?(w|s|west|south)")


class LengthUnit:
    """The scenario's unit of length: that of its positions, or else the first that is stated.

    Attributes:
      name: The unit, or empty while no header has stated one.
      has_converted: Whether some column was in another unit.
    """

    def __init__(self) -> None:
        self.name, self.has_converted = "", False

    def factors(self, layout: Layout) -> dict[Column, float]:
        """Returns what each column's numbers are multiplied by."""
        factors = {}
        for column in sorted(layout.found, key=lambda column: column.place[0] != "position"):
            key, unit = str(column.place[0]), layout.unit(column)
            place = layout.where(layout.header[0], column)
            if unit in ("%", "percent"):
                raise InputError(
                    f"{place}: 5 could mean 5 or 0.05. Write the numbers that are meant, and take "
                    "the percent sign out of the header."
                )
            if key in ("latitude", "longitude") and _NOT_DEGREES_NORTH_OR_EAST.fullmatch(unit):
                raise InputError(f"{place}: must be in degrees north and east.")
            factors[column] = self.factor(key, unit, place) if key in _LENGTHS else 1.0
        return factors

    def factor(self, key: str, unit: str, place: str) -> float:
        """Returns the factor for a `position`, `size`, `length` or `speed` that is in `unit`."""
        length, _, per = unit.partition("/") if key == "speed" else (unit, "", "")
        if not unit or (key, unit) == ("length", "time"):
            return 1.0
        if key == "position" and re.fullmatch(r"°|deg\w*", unit):
            raise InputError(
                f"{place}: is in degrees. Name the two columns with --column=longitude=HEADER and "
                "--column=latitude=HEADER."
            )
        if length in KILOMETRES:
            self.name = self.name or length
        if length == self.name or not (self.name or _AREA.fullmatch(unit)):
            return 1.0
        if length not in KILOMETRES:
            raise InputError(
                f"{place}: {shown(unit)} cannot be converted to {self.name or 'a length'}. "
                f"Give lengths in any of {', '.join(KILOMETRES)}."
            )
        if per not in ("", "h"):
            raise InputError(
                f"{place}: lengths are in {self.name}, so {unit} could become {self.name}/{per} or "
                f"{self.name}/h. Give speeds in one of those."
            )
        self.has_converted = True
        return KILOMETRES[length] / KILOMETRES[self.name]


def converted(number: float, factor: float) -> float:
    """Returns `number * factor` to 12 digits, so that 3,600 m are exactly 3.6 km."""
    return number if factor == 1 else float(f"{number * factor:.12g}")
