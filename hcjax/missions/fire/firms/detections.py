"""Reads and filters FIRMS detections: MODIS or VIIRS, live or archive."""

import array
import dataclasses
import datetime
import functools
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from hcjax.core.errors import InputError
from hcjax.core.settings import Setting
from hcjax.io.dates import evident_order, to_date, to_minutes
from hcjax.io.mistakes import Mistakes
from hcjax.io.spellings import shown, to_key
from hcjax.missions.fire.firms.downloads import Download, open_downloads

# The least and greatest percentage in each class of confidence.
_CLASSES = {"low": (0, 29.9), "nominal": (30, 79.9), "high": (80, 100)}
_CLASSES |= {word[0]: span for word, span in _CLASSES.items()}
PERCENTAGE = Setting(0, high=100)

_NUMBERS = {
    "latitude": Setting(0, low=-90, high=90),
    "longitude": Setting(0, low=-180, high=360),
    "frp": Setting(0, low=-1e6, high=1e6),
    "scan": Setting(1, low=0.001, high=100),
    "track": Setting(1, low=0.001, high=100),
}
_DEFAULTS = {column: setting.default for column, setting in _NUMBERS.items()}
_DEFAULTS |= {"acq_date": 0, "acq_time": np.nan, "satellite": -1, "confidence": 100, "type": 0}
# Live files and the archive name the same satellites differently.
_SATELLITES = {"terra": "t", "aqua": "a", "snpp": "n", "suominpp": "n"}
_SATELLITES |= {"1": "n20", "noaa20": "n20", "2": "n21", "noaa21": "n21"}
_BLANKS = ("", "na", "n/a", "nan", "null")
_LEAST_POWER = 0.001


@dataclasses.dataclass(frozen=True)
class Filters:
    """Which detections to keep.

    Attributes:
      box: West, south, east and north in degrees. West is above east across the 180th meridian.
      first_day: The earliest day, in UTC.
      last_day: The latest day.
      date_order: `dmy` or `mdy`, for a file whose dates do not show it.
      min_confidence: A percentage.
      vegetation_only: Whether to drop volcanoes, industry and flares, which archives mark.
    """

    box: tuple[float, ...] | None = None
    first_day: datetime.date | None = None
    last_day: datetime.date | None = None
    date_order: str | None = None
    min_confidence: float = 0.0
    vegetation_only: bool = False

    @property
    def columns(self) -> list[str]:
        """The columns that these filters read."""
        used = {
            "acq_date": self.first_day or self.last_day,
            "confidence": self.min_confidence,
            "type": self.vegetation_only,
        }
        return [column for column, is_used in used.items() if is_used]


@dataclasses.dataclass(frozen=True)
class Detections:
    """Burning pixels.

    Attributes:
      degrees: Latitude and longitude, `[detections, 2]`.
      power: Fire radiative power in megawatts, `[detections]`.
      footprint: The pixel's width and height in kilometres, `[detections, 2]`.
      satellite: A number for the satellite that saw it, `[detections]`.
      minutes: When, `[detections]`.
      untimed: How many have no time of day.
      dropped: How many rows were left out, by reason.
    """

    degrees: np.ndarray
    power: np.ndarray
    footprint: np.ndarray
    satellite: np.ndarray
    minutes: np.ndarray
    untimed: int
    dropped: dict[str, int]


def confidence_range(text: str) -> tuple[float, float] | None:
    """Returns the percentages that a class of confidence spans, from its word or letter."""
    return _CLASSES.get(to_key(text))


def read_detections(paths: Sequence[Path], filters: Filters) -> Detections:
    """Raises an InputError with all of a file's mistakes, or if no detection is left."""
    satellites: dict[str, int] = {}
    downloads = open_downloads(paths, filters.columns)
    rows = np.concatenate([_read_rows(one, filters, satellites) for one in downloads])
    dropped = {}
    for reason, drop in _REASONS_TO_DROP.items():
        unwanted = drop(rows, filters)
        if unwanted.any():
            dropped[reason], rows = int(unwanted.sum()), rows[~unwanted]
    if not len(rows):
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in dropped.items())
        why = f"are left, with {reasons}. Loosen the filters" if dropped else "follow the header"
        raise InputError(f"{', '.join(map(str, paths))}: no detections {why}.")
    return Detections(
        degrees=np.column_stack([rows["latitude"], rows["longitude"]]),
        power=rows["frp"],
        footprint=np.column_stack([rows["scan"], rows["track"]]),
        satellite=rows["satellite"].astype(int),
        minutes=_minutes(rows),
        untimed=int(np.isnan(rows["acq_time"]).sum()),
        dropped=dropped,
    )


def _read_rows(download: Download, filters: Filters, satellites: dict[str, int]) -> np.ndarray:
    """Returns a record with the fields of `_DEFAULTS` for each row."""
    numbers, mistakes = array.array("d"), download.mistakes
    # Each date's number and first line. One that shows the order settles the others, at the end.
    dates: dict[str, tuple[int, int]] = {}

    @functools.lru_cache(100_000)
    def read_repeating(column: str, cell: str) -> float:
        if column == "satellite":
            key = re.sub(r"[\W_]", "", cell.lower())
            return satellites.setdefault(_SATELLITES.get(key, key), len(satellites))
        return _read(download, column, cell)

    for line, row in download.rows:
        values, date = dict(_DEFAULTS), row.pop("acq_date", "")
        values["acq_date"] = dates.setdefault(date, (len(dates), line))[0]
        for column, cell in row.items():
            try:
                unique = column in ("latitude", "longitude")
                values[column] = (
                    _read(download, column, cell) if unique else read_repeating(column, cell)
                )
            except ValueError as error:
                mistakes.add(str(error), line, column)
        numbers.extend(values.values())
    days = np.array(_to_days({text: line for text, (_, line) in dates.items()}, filters, mistakes))
    mistakes.raise_if_any()
    rows = np.array(numbers).view([(column, float) for column in _DEFAULTS])
    rows["acq_date"] = days[rows["acq_date"].astype(int)]
    return rows


def _to_days(first_lines: dict[str, int], filters: Filters, mistakes: Mistakes) -> list[int]:
    order, filtered = (
        filters.date_order or evident_order(first_lines),
        "acq_date" in filters.columns,
    )
    days = []
    for text, line in first_lines.items():
        try:
            if not filtered and text.lower() in _BLANKS:
                days.append(0)
            else:
                # To tell overpasses apart, either order will do.
                fallback = None if filtered else evident_order([text]) or "dmy"
                days.append(to_date(text, order or fallback).toordinal())
        except ValueError as error:
            mistakes.add(str(error), line, "acq_date")
    return days


def _read(download: Download, column: str, cell: str) -> float:
    if column in ("frp", "acq_time") and cell.lower() in _BLANKS:
        return _DEFAULTS[column]
    if column == "acq_time":
        return to_minutes(cell)
    if column == "confidence":
        if span := confidence_range(cell):
            return span[1]  # A class passes any threshold within it.
        if cell[:1].isalpha():
            raise ValueError(f"must be low, nominal, high or a percentage, not {shown(cell)}")
        cell = cell.removesuffix("%")
    number = download.number(cell)
    if complaint := _NUMBERS.get(column, PERCENTAGE).complaint(number):
        raise ValueError(complaint)
    return number


def _minutes(rows: np.ndarray) -> np.ndarray:
    return 24 * 60 * rows["acq_date"] + np.nan_to_num(rows["acq_time"])


def _outside_the_box(rows: np.ndarray, filters: Filters) -> np.ndarray:
    west, south, east, north = filters.box or (-180, -90, 180, 90)
    width = 360 if east - west >= 360 else (east - west) % 360
    beside = (rows["longitude"] - west) % 360 > width
    return beside | (rows["latitude"] < south) | (rows["latitude"] > north)


def _outside_the_dates(rows: np.ndarray, filters: Filters) -> np.ndarray:
    first = filters.first_day.toordinal() if filters.first_day else 0
    last = (filters.last_day or datetime.date.max).toordinal()
    return (rows["acq_date"] < first) | (rows["acq_date"] > last)


def _repeated(rows: np.ndarray, _: Filters) -> np.ndarray:
    """Marks all but the strongest of the rows for one pixel, time and satellite."""
    # The archive gives some places to only four decimals.
    place = rows["latitude"].round(4), (rows["longitude"] % 360).round(4)
    keys = np.stack([*place, _minutes(rows), rows["satellite"]])
    order = np.lexsort([-rows["frp"], *keys])
    repeated = np.zeros(len(rows), bool)
    repeated[order[1:]] = (keys[:, order[1:]] == keys[:, order[:-1]]).all(axis=0)
    return repeated


_REASONS_TO_DROP: dict[str, Callable[[np.ndarray, Filters], np.ndarray]] = {
    "outside the box": _outside_the_box,
    "outside the dates": _outside_the_dates,
    "below the confidence": lambda rows, filters: rows["confidence"] < filters.min_confidence,
    "not vegetation fires": lambda rows, _: rows["type"] != 0,
    "without radiative power": lambda rows, _: rows["frp"] < _LEAST_POWER,
    "duplicates": _repeated,
}
