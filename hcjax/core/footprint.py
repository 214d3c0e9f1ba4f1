"""What a function of one instance asks of a device, so that launches can be sized for it."""

import math
from typing import NamedTuple


class Footprint(NamedTuple):
    """The needs of a function of one instance.

    Attributes:
      lanes: True if all its arrays are narrow, so that small instances can run as vector lanes.
      bytes_an_option: An accelerator's memory for each option of each robot, beside the instance.
        `make test-cuda` checks ours against the compiler. A launch that still runs out is halved.
      most_slots: How many of each robot's options it works on, if it keeps a shortlist.
      more_bytes: Any memory for each instance that does not depend on its options.
      alone: True if one instance keeps a CPU core busy for long, so that each gets its own launch.
    """

    lanes: bool
    bytes_an_option: float
    most_slots: float = math.inf
    more_bytes: float = 0
    alone: bool = False

    def bytes(self, rows: int, slots: int) -> float:
        """Returns the memory for an instance whose options are `[rows, slots]`."""
        return self.bytes_an_option * rows * min(slots, self.most_slots) + self.more_bytes


SEARCH = Footprint(True, 32)
"""One of our functions that prices each option a few times over."""
UNKNOWN = Footprint(False, 2048)
"""Anything else, with room for a wide network."""
