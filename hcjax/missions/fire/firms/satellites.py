"""What differs between the satellites whose detections FIRMS distributes."""

import dataclasses
import re
from collections.abc import Callable

# One overpass may span two granules, 5 or 6 minutes apart. The next comes after 100.
_OVERPASS_MINUTES = 20
# A geostationary scan crosses a fire within a minute or two, and is back in 5 to 15.
SCAN_MINUTES = 2

# Live files and the archive name the same satellites differently.
_SAME = {"terra": "t", "aqua": "a", "npp": "n", "snpp": "n", "suominpp": "n"}
_SAME |= {"1": "n20", "j1": "n20", "noaa20": "n20", "2": "n21", "j2": "n21", "noaa21": "n21"}

# GOES's fire mask, as the top of a class of confidence: good, saturated, cloudy, and of high,
# medium and low probability. 20 more means that the pixel burnt in an earlier scan too.
_MASK = {10: 100, 11: 100, 12: 79.9, 13: 100, 14: 79.9, 15: 29.9}
_MASK |= {code + 20: percentage for code, percentage in _MASK.items()}


@dataclasses.dataclass(frozen=True)
class Product:
    """How to read one satellite's rows.

    Attributes:
      look_minutes: A longer gap between detections starts another look at a fire.
      pixel_km: A pixel's side straight below the satellite, if `scan` and `track` are not sizes.
      percentage: Turns a number in the column `confidence` into one.
      polar: Whether it is known to pass over, and so to see a place only once in a look.
    """

    look_minutes: int = _OVERPASS_MINUTES
    pixel_km: float | None = None
    percentage: Callable[[float], float] = float
    polar: bool = False


_PRODUCTS = {
    r"[tan]|n2\d": Product(polar=True),
    r"(l|landsat)[89]": Product(pixel_km=0.03, polar=True),
    r"(g|goes)\d\d": Product(SCAN_MINUTES, 2, lambda code: _MASK.get(int(code), code)),
    r"(met|meteosat)(0?[89]|1[01])|msg\d?": Product(SCAN_MINUTES, 3),
    r"(met|meteosat)\d\d|mtg.*": Product(SCAN_MINUTES, 2, lambda x: 100 * x if x <= 1 else x),
    r"g\d\dfrp|goes.*|(h|him|himawari)\d+": Product(SCAN_MINUTES, 2),
}


def satellite_key(cell: str) -> str:
    """Folds the spellings of a satellite's name."""
    key = re.sub(r"[\W_]", "", cell.lower())
    return _SAME.get(key, key)


def product_of(key: str) -> Product:
    return next((one for names, one in _PRODUCTS.items() if re.fullmatch(names, key)), Product())
