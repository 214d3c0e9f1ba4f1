"""How many rows go into a launch, and how a device works through them."""

import math
from typing import Literal, NamedTuple

import jax

from hcjax.core.instance import Instance
from hcjax.core.trees import Tree, length, static
from hcjax.runtime.devices import memory_limit, on_cpu

Layout = Literal["rows", "long rows", "lanes", "tiny"]
"""Rows are `vmap`'s, `lanes` has the batch axis last, and `tiny` is one small instance."""

# About what stays in a CPU's cache.
_OPTIONS_A_BLOCK = 8192
_MOST_OPTIONS_IN_LANES = 2048
# So few small instances go one by one, which compiles soonest.
_FEW_INSTANCES = 3
_FEWEST_ROWS, _MOST_ROWS = 64, 65_536
# A launch holds its arguments, the block at work, and its queue of states.
_COPIES_OF_AN_INSTANCE = 4


class Work(NamedTuple):
    """What planning needs to know of a function of one instance.

    Attributes:
      lanes: Whether it works on short rows only, and so suits lanes.
      bytes_an_option: What an accelerator holds for each option, beside the instance. `make
        test-cuda` checks ours against the compiler. A launch that still runs out is halved.
      most_slots: How many of each robot's options it works on, if it keeps a shortlist.
    """

    lanes: bool
    bytes_an_option: float
    most_slots: float = math.inf


SEARCH = Work(True, 32)
"""One of our functions that prices each option a few times over."""
UNKNOWN_WORK = Work(False, 2048)
"""Anything else, with room for a wide network."""


class Plan(Tree):
    """The shape of a launch.

    Attributes:
      rows: The room for rows, on each device. Room that is left empty costs no work.
      width: The rows that a device works on at once.
      devices: How many devices share the launch.
      layout: How the rows are batched.
    """

    rows: int = static()
    width: int = static()
    devices: int = static(default=1)
    layout: Layout = static(default="rows")

    def at_width(self, on_a_cpu: int) -> "Plan":
        """An accelerator takes all its rows at once."""
        return self.replace(width=min(self.rows, on_a_cpu) if on_cpu() else self.rows)

    def halved(self) -> "Plan":
        return self.replace(rows=self.rows // 2, width=min(self.width, self.rows // 2))


def option_count(batch: Instance) -> int:
    """Returns how many options each instance's robots have together, padding included."""
    links = batch.links
    return (links.row_budget or batch.robots.team.shape[-1]) * links.table.shape[-1]


def row_bytes(batch: Instance, work: Work) -> float:
    """Estimates an accelerator's memory for each row of a launch. `batch` need only have shapes."""
    own = sum(math.prod(x.shape[1:]) * x.dtype.itemsize for x in jax.tree.leaves(batch))
    options = option_count(batch) * min(1, work.most_slots / batch.links.table.shape[-1])
    return _COPIES_OF_AN_INSTANCE * own + work.bytes_an_option * options


def plan_for(batch: Instance, chunk_size: int | None, work: Work = SEARCH) -> Plan:
    """Plans work on each instance's options."""
    options, few_teams = option_count(batch), batch.links.slot_is_team
    if few_teams and options <= _MOST_OPTIONS_IN_LANES and length(batch) <= _FEW_INSTANCES:
        return fitted(Plan(1, 1), batch)
    width = cpu_width(options, few_teams and work.lanes)
    plan = plan_rows(length(batch), width, row_bytes(batch, work), chunk_size)
    return fitted(plan, batch, work.lanes)


def fitted(plan: Plan, batch: Instance, lanes: bool = True) -> Plan:
    """Keeps a plan's rows and devices, and chooses the rest for these instances."""
    options, few_teams = option_count(batch), batch.links.slot_is_team
    small = few_teams and options <= _MOST_OPTIONS_IN_LANES
    layout: Layout = "tiny" if small and plan.rows == 1 else "lanes" if small and lanes else "rows"
    return plan.at_width(cpu_width(options, few_teams and lanes)).replace(layout=layout)


def cpu_width(options: int, lanes: bool) -> int:
    """Returns how many instances with so many options a CPU works on at once."""
    if lanes and options <= _MOST_OPTIONS_IN_LANES:
        return 64 if options <= 256 else 32
    return max(1, _OPTIONS_A_BLOCK // options)


def plan_rows(count: int, width: int, bytes_a_row: float, chunk_size: int | None) -> Plan:
    """Plans work on `count` rows. A CPU takes `width` at once."""
    if count == 1:
        return Plan(1, 1)
    if chunk_size:
        rows = chunk_size
    elif on_cpu():
        rows = width * (8 if count <= 32 * width else 32)
    else:
        fitting = int(min(memory_limit() / 2 / bytes_a_row, _MOST_ROWS))
        wanted = max(-(-count // jax.device_count()), _FEWEST_ROWS)
        rows = min(1 << (wanted - 1).bit_length(), 1 << max(fitting.bit_length() - 1, 0))
    plan = Plan(rows, rows).at_width(width)
    return plan.replace(devices=jax.device_count() if count > plan.width else 1)
