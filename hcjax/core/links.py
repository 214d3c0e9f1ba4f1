"""The neighbour table: for each team, the teams that its robots could be in next."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.fields import array, fields_of
from hcjax.core.trees import Tree, static, take, where

# Up to this many teams a row has a slot for every team, which turns gathers into broadcasts.
FEW_TEAMS = 16
# Past this many slots, a team's neighbours fold into several short rows.
WIDEST_ROW = 48
FOLDED_WIDTH = 8
EMPTY = -1
STRAIGHT = -1.0

T = TypeVar("T")


class Rows(Tree):
    """Says who owns each row of a grid `[rows, slots]`. The owners are teams, or else robots.

    Attributes:
      owner: Each row's owner, `[rows]`, or None when row `k` is owner `k`'s only one.
      count: The number of owners.
    """

    owner: Array | None
    count: int = static()

    def spread(self, per_owner: T) -> T:
        """Spreads arrays `[owners, ...]` to `[rows, 1, ...]`."""
        return take(per_owner, (slice(None) if self.owner is None else self.owner, None))

    def sum(self, values: Array) -> Array:
        """Adds `[rows, slots, ...]` by owner, to `[owners, ...]`."""
        by_row = values.sum(axis=1)
        return by_row if self.owner is None else jax.ops.segment_sum(by_row, self.owner, self.count)

    def max(self, values: Array, where: Array | None = None) -> Array:
        """Returns each owner's greatest value, `[owners]`, from `[rows, slots]`; -inf if none."""
        by_row = (values if where is None else jnp.where(where, values, -jnp.inf)).max(axis=1)
        return by_row if self.owner is None else jax.ops.segment_max(by_row, self.owner, self.count)

    def any(self, marked: Array) -> Array:
        """Says which owners, `[owners]`, have a slot that is marked, `[rows, slots]`."""
        return self.max(marked.astype(jnp.int8)) > 0

    def best(self, scores: Array, label: Array) -> tuple[Array, Array]:
        """Returns each owner's best score and its label, each `[owners]`, from `[rows, slots]`.

        Ties go to the lowest label, whatever the layout.
        """
        top, lowest = self.max(scores), jnp.iinfo(jnp.int32).min + 1
        first = -self.max(jnp.where(scores == self.spread(top), -label, lowest))
        return top, jnp.where(top > -jnp.inf, first, 0)


class Links(Tree):
    """Rows of slots, each holding a team's own index, a neighbour's, or `EMPTY`.

    A team has one row, unless the graph has a hub: then every team has as many short rows as it
    needs, so that the hub's width pads nobody else.

    Attributes:
      table: `[rows, slots]`.
      first_row: Where each team's rows start, and where the last one's end, `[teams + 1]`.
      overflow: True if some link did not fit. Objectives are then NaN.
      row_budget: With folded rows, how many rows all the robots together may use. Else 0.
      length: Each link's, or `STRAIGHT` for that of the straight line, `[rows, slots]`.
      closed: Whether it carries no new trips, `[rows, slots]`.
    """

    table: Array
    first_row: Array
    overflow: Array
    row_budget: int = static(default=0)
    length: Array | None = array(float, "rows", "slots", default=STRAIGHT, least=STRAIGHT)
    closed: Array | None = array(bool, "rows", "slots", default=False)

    @property
    def slot_is_team(self) -> bool:
        """Whether each row has a slot for every team, in order."""
        return self.table.shape[-1] == self.first_row.shape[-1] - 1 <= FEW_TEAMS

    @property
    def rows(self) -> Rows:
        return Rows(self.row_team if self.row_budget else None, len(self.first_row) - 1)

    @property
    def row_team(self) -> Array:
        """The team that each row belongs to, `[rows]`. Spare rows are the last team's."""
        rows = jnp.arange(len(self.table))
        if not self.row_budget:
            return rows
        return jnp.searchsorted(self.first_row[:-1], rows, side="right") - 1

    @property
    def is_open(self) -> Array:
        """Marks the slots along which a trip can start, `[rows, slots]`."""
        return self.table != EMPTY if self.closed is None else (self.table != EMPTY) & ~self.closed

    def sum_over_neighbours(self, values: Array) -> Array:
        """Adds up, for each team, its neighbours' `values`, `[teams, ...]`."""
        linked = (self.table != EMPTY) & (self.table != self.row_team[:, None])
        return self.rows.sum(where(linked, values[None if self.slot_is_team else self.table], 0.0))

    def resized(self, rows: int, slots: int) -> "Links":
        """Adds empty rows and slots, or drops spare ones. It takes a batch too."""

        def resize(grid: Any, fill: Any) -> Any:
            grid = grid[..., :rows, :slots]
            more = [(0, 0)] * (grid.ndim - 2)
            more += [(0, rows - grid.shape[-2]), (0, slots - grid.shape[-1])]
            return np.pad(grid, more, constant_values=fill) if np.any(more) else grid

        fills = {"table": EMPTY} | {field.name: field.default for field in fields_of("", Links)}
        grids = {name: grid for name in fills if (grid := getattr(self, name)) is not None}
        return self.replace(**{name: resize(grid, fills[name]) for name, grid in grids.items()})


def equally_wide(some: Sequence[Links]) -> list[Links]:
    """Gives tables, or batches of them, as many slots as the widest has."""
    slots = max(one.table.shape[-1] for one in some)
    return [one.resized(one.table.shape[-2], slots) for one in some]


def round_up(size: int, least: int = 8) -> int:
    """Returns the next of 8, 12, 16, 24, 32, 48, ..., so that few shapes are ever compiled."""
    size = max(size, least)
    power = 1 << (size - 1).bit_length()
    return power * 3 // 4 if power * 3 // 4 >= size else power


def trace_links(ends: Array, present: Array, teams: int, slots: int) -> Links:
    """Builds one-row links under `jit`.

    Args:
      ends: The two teams of each distinct link, `[links, 2]`.
      present: Which links count, `[links]`.
      teams: The number of teams.
      slots: The width of a row, when there are more than a few teams.
    """
    own = jnp.arange(teams)
    source = jnp.concatenate([own, *jnp.where(present, ends.T, teams)])
    target = jnp.concatenate([own, ends[:, 1], ends[:, 0]])
    if teams <= FEW_TEAMS:
        # A GPU that is asked to repeat its results would sort a scatter's entries.
        linked = (teams * source + target == jnp.arange(teams**2)[:, None]).any(axis=1)
        table = jnp.where(linked.reshape(teams, teams), own, EMPTY)
        return Links(table, jnp.arange(teams + 1), jnp.array(False))
    order = jnp.argsort(source)
    source, target = source[order], target[order]
    degree = jnp.bincount(source, length=teams + 1)
    slot = jnp.arange(len(source)) - (jnp.cumsum(degree) - degree)[source]
    table = jnp.full((teams, slots), EMPTY).at[source, slot].set(target, mode="drop")
    return Links(table, jnp.arange(teams + 1), jnp.any((slot >= slots) & (source < teams)))


def build_links(ends: np.ndarray, teams: int, robot_teams: np.ndarray, widest: int = 0) -> Links:
    """Builds links on the host, in the layout that suits the graph.

    Args:
      ends: The two teams of each distinct link, `[links, 2]`.
      teams: The number of teams, padding included.
      robot_teams: Each robot's team, `[robots]`, which sizes the budget of folded rows.
      widest: Lay the rows out as if some team had this many links, to match another graph's.
    """
    own = np.arange(teams)
    source = np.concatenate([own, ends[:, 0], ends[:, 1]])
    order = np.argsort(source, kind="stable")
    source, target = source[order], np.concatenate([own, ends[:, 1], ends[:, 0]])[order]
    degree = np.bincount(source)
    slot = np.arange(len(source)) - (np.cumsum(degree) - degree)[source]
    slots = round_up(max(int(degree.max()), widest + 1), least=16)
    if teams <= FEW_TEAMS:
        slots, slot = teams, target
    folded = slots > WIDEST_ROW
    if folded:
        slots = FOLDED_WIDTH
    rows = -(-degree // slots)
    first_row = np.concatenate([[0], np.cumsum(rows)]).astype(np.int32)
    table = np.full((round_up(int(first_row[-1])) if folded else teams, slots), EMPTY, np.int32)
    table[first_row[source] + slot // slots, slot % slots] = target
    budget = round_up(int(rows[robot_teams].sum())) if folded else 0
    return Links(table, first_row, np.array(False), budget)  # type: ignore[arg-type]


def alike(graphs: Sequence[Links]) -> list[Links]:
    """Pads graphs of equal teams and slots to one number of rows and one budget, for stacking."""
    rows, budget = max(len(one.table) for one in graphs), max(one.row_budget for one in graphs)
    return [one.resized(rows, one.table.shape[1]).replace(row_budget=budget) for one in graphs]


def link_pairs(links: Links) -> np.ndarray:
    """Returns each link of one instance once, `[links, 2]`, the lower index first."""
    ends = _linked_slots(links)[0]
    return ends[ends[:, 0] < ends[:, 1]]


def slots_of(links: Links, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the row and slot at each of the `ends`, `[links, 2]`, of links, each `[2, links]`."""
    listed, row, slot = _linked_slots(links)
    digits = [len(links.first_row), 1]
    order = np.argsort(codes := listed @ digits)
    at = order[np.searchsorted(codes, np.stack([ends, ends[:, ::-1]]) @ digits, sorter=order)]
    return row[at], slot[at]


def _linked_slots(links: Links) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    table = np.asarray(links.table)
    row, slot = np.nonzero(table != EMPTY)
    source = np.searchsorted(np.asarray(links.first_row), row, side="right") - 1
    return np.stack([source, table[row, slot]], axis=1), row, slot
