"""How large a scenario may be. `hcjax.io` holds the limits on the file itself."""

import math
from collections.abc import Iterable

from hcjax.core.settings import LARGEST, Setting
from hcjax.io.documents import Document, Place

MAX_TEAMS = 100_000
MAX_ROBOTS = 1_000_000
MAX_LINKS = 1_000_000
MAX_EVENTS = 100_000
LONGEST = {"teams": MAX_TEAMS, "robots": MAX_ROBOTS, "links": MAX_LINKS, "events": MAX_EVENTS}
LONGEST["closed"] = MAX_LINKS
MAX_GRID_SIDE = 1024
MAX_CELLS = 64_000_000

# With these ranges, sums over the most teams and the most steps still fit float32.
COORDINATE = Setting(0.0, low=-LARGEST)
LENGTH = Setting(1.0, low=1e-9, high=1e9)
POSITIVE = Setting(1.0, low=1 / LARGEST)
AMOUNT = Setting(0.0)
SWITCH = Setting(0, high=1, whole=True)
_LARGEST_PRODUCT = 1e24


def check_product(
    formula: str, factors: Iterable[float], document: Document, place: Place = ("parameters",)
) -> None:
    """Refuses numbers that are each in range, but that overflow float32 when multiplied."""
    if math.prod(max(factor, 1) for factor in factors) > _LARGEST_PRODUCT:
        document.complain(place, f"{formula} could overflow 32-bit numbers. Change the units")
