"""Reads and filters FIRMS detections: MODIS, VIIRS or geostationary, live or archive."""

import array
import dataclasses
import datetime
import functools
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from hcjax.core.errors import InputError
from hcjax.core.settings import Setting
from hcjax.io.dates import evident_order, to_date, to_minutes
from hcjax.io.mistakes import Mistakes
from hcjax.io.spellings import shown, to_key, without_doubt
from hcjax.missions.fire.firms import repeats
from hcjax.missions.fire.firms.downloads import Download, open_downloads
from hcjax.missions.fire.firms.satellites import Product, product_of, satellite_key

# The least and greatest percentage in each class of confidence.
_CLASSES = {"low": (0, 29.9), "nominal": (30, 79.9), "medium": (30, 79.9), "high": (80, 100)}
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
_DEFAULTS |= {"acq_date": 0, "acq_time": np.nan, "satellite": 0, "confidence": 100, "type": 0}
_BLANKS = ("", "na", "n/a", "nan", "null")
_LEAST_POWER = 0.001
_SIZES = ("scan", "track")
_NOT_A_SIZE = (
    ". It is a pixel's size in km. Geostationary data holds something else there: name its "
    "satellite, such as G18 or Met12, in the column satellite, or delete scan and track"
)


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
      look_minutes: For each satellite, the longest gap between detections of one look, which is
        one overpass or scan of a fire, `[satellites]`.
      untimed: How many have no time of day.
      dropped: How many rows were left out, by reason.
    """

    degrees: np.ndarray
    power: np.ndarray
    footprint: np.ndarray
    satellite: np.ndarray
    minutes: np.ndarray
    look_minutes: np.ndarray
    untimed: int
    dropped: dict[str, int]


def confidence_range(text: str) -> tuple[float, float] | None:
    """Returns the percentages that a class of confidence spans, from its word or letter."""
    return _CLASSES.get(to_key(text))


def read_detections(paths: Sequence[Path], filters: Filters) -> Detections:
    """Returns the filtered detections. Raises with all of a file's mistakes, or if none is left."""
    satellites: dict[str, int] = {}
    downloads = open_downloads(paths, filters.columns)
    rows = np.concatenate([_read_rows(one, filters, satellites) for one in downloads])
    dropped = {}
    for reason, drop in _REASONS_TO_DROP.items():
        unwanted = drop(rows, filters) if len(rows) else np.zeros(0, bool)
        if unwanted.any():
            dropped[reason], rows = int(unwanted.sum()), rows[~unwanted]
    if not len(rows):
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in dropped.items())
        filtered = set(dropped) != {"without radiative power"}
        cure = "Loosen the filters" if filtered else "Download MODIS or VIIRS"
        why = f"are left, with {reasons}. {cure}" if dropped else "follow the header"
        raise InputError(f"{', '.join(map(str, paths))}: no detections {why}.")
    return Detections(
        degrees=_degrees(rows),
        power=rows["frp"],
        footprint=np.column_stack([rows["scan"], rows["track"]]),
        satellite=rows["satellite"].astype(int),
        minutes=_minutes(rows),
        look_minutes=_look_minutes(rows, list(satellites)),
        untimed=int(np.isnan(rows["acq_time"]).sum()),
        dropped=dropped,
    )


def _read_rows(download: Download, filters: Filters, satellites: dict[str, int]) -> np.ndarray:
    """Returns a record with the fields of `_DEFAULTS` for each row."""
    numbers, mistakes = array.array("d"), download.mistakes
    # Each date's number and first line. One that shows the order settles the others, at the end.
    dates: dict[str, tuple[int, int]] = {}

    read_repeating = functools.lru_cache(100_000)(functools.partial(_read, download.number))

    @functools.lru_cache(1000)
    def read_satellite(cell: str) -> tuple[dict[str, float], Product]:
        """Returns the defaults of its rows, and how to read them."""
        product = product_of(key := satellite_key(cell))
        sizes = dict.fromkeys(_SIZES, product.pixel_km) if product.pixel_km else {}
        number = satellites.setdefault(key, len(satellites))
        return _DEFAULTS | sizes | {"satellite": number}, product

    for line, row in download.rows:
        defaults, product = read_satellite(row.pop("satellite", ""))
        if product.pixel_km:
            row = {column: cell for column, cell in row.items() if column not in _SIZES}
        values, date = dict(defaults), row.pop("acq_date", "")
        values["acq_date"] = dates.setdefault(date, (len(dates), line))[0]
        for column, cell in row.items():
            try:
                if column in ("latitude", "longitude"):
                    values[column] = _read(download.number, column, cell)
                else:
                    values[column] = read_repeating(column, cell)
            except ValueError as error:
                mistakes.add(str(error), line, column)
        values["confidence"] = product.percentage(values["confidence"])
        numbers.extend(values.values())
    days = np.array(_to_days({text: line for text, (_, line) in dates.items()}, filters, mistakes))
    mistakes.raise_if_any()
    rows = np.array(numbers).view([(column, float) for column in _DEFAULTS])
    rows["acq_date"] = days[rows["acq_date"].astype(int)]
    return rows


def _to_days(first_lines: dict[str, int], filters: Filters, mistakes: Mistakes) -> list[int]:
    order = filters.date_order or evident_order(first_lines)
    filtered = "acq_date" in filters.columns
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


def _read(to_number: Callable[[str], float], column: str, cell: str) -> float:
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
    number = to_number(cell if column == "frp" else without_doubt(cell))
    if complaint := _NUMBERS.get(column, PERCENTAGE).complaint(number):
        raise ValueError(complaint + (_NOT_A_SIZE if column in _SIZES else ""))
    return number


def _degrees(rows: np.ndarray) -> np.ndarray:
    return np.column_stack([rows["latitude"], rows["longitude"]])


def _look_minutes(rows: np.ndarray, satellites: Sequence[str]) -> np.ndarray:
    products = [product_of(key) for key in satellites]
    gaps = np.array([product.look_minutes for product in products])
    others = rows[~np.array([product.polar for product in products])[rows["satellite"].astype(int)]]
    others = others[others["satellite"].argsort()]
    numbers, starts = np.unique(others["satellite"].astype(int), return_index=True)
    for number, own in zip(numbers, np.split(others, starts)[1:], strict=True):
        gaps[number] = repeats.look_minutes(_degrees(own), _minutes(own), gaps[number])
    return gaps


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
    times = np.unique(_minutes(rows), return_inverse=True)[1]
    image = rows["satellite"] * (times.max() + 1) + times
    return repeats.duplicates(_degrees(rows), image, rows["frp"])


_REASONS_TO_DROP: dict[str, Callable[[np.ndarray, Filters], np.ndarray]] = {
    "outside the box": _outside_the_box,
    "outside the dates": _outside_the_dates,
    "below the confidence": lambda rows, filters: rows["confidence"] < filters.min_confidence,
    "not vegetation fires": lambda rows, _: rows["type"] != 0,
    "without radiative power": lambda rows, _: rows["frp"] < _LEAST_POWER,
    "duplicates": _repeated,
}
