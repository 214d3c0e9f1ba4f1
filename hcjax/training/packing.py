"""Packs instances of any sizes end to end into one graph, so that little of a batch is padding."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.footprint import UNKNOWN
from hcjax.core.instance import Instance
from hcjax.core.trees import Tree, concatenate, length, padded, take, updated
from hcjax.networks.choice_network import ChoiceNetwork
from hcjax.networks.graph import Graph, to_graph
from hcjax.runtime.batches import map_instances
from hcjax.runtime.launches import Launch, per_item
from hcjax.training.datasets import Dataset

TABLES = ("nodes", "edges", "movers", "choices")
Room = tuple[int, ...]
"""The rows of each of `TABLES`."""

_VALID = ("nodes/teams/valid", "edges/valid", "movers/valid", "choices/valid")
# Each column that holds row numbers, and the table whose rows they are.
_REFERENCES = {
    ("edges", "sender"): "nodes",
    ("edges", "receiver"): "nodes",
    ("movers", "home"): "nodes",
    ("choices", "robot"): "movers",
    ("choices", "team"): "nodes",
}
_INSTANCES_AT_ONCE = 8192


class Pack(Tree):
    """Instances side by side, with their labels.

    Attributes:
      graph: The instances.
      label: Marks each mover's optimal choice, `[choices]`.
      stakes: The optimal gain for each robot of the choice's instance, softened, `[choices]`.
      robots: How many robots there are, movers or not.
    """

    graph: Graph
    label: Any
    stakes: Any
    robots: Any


class Rows(Tree):
    """Every instance's valid rows, end to end.

    Attributes:
      rows: The rows. Row numbers count from the start of each instance, and `robots` is
        `[instances]`.
      counts: How many rows each instance has in each of `TABLES`, `[instances, 4]`.
      starts: Where they start, `[instances, 4]`.
    """

    rows: Pack
    counts: Any
    starts: Any

    def deal(self, random: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
        """Deals the instances into packs of nearly equal size, `[*shape, places]`; -1 is empty."""
        order, packs = random.permutation(len(self.counts)), math.prod(shape)
        order = order[np.argsort(-self.counts[order, -1], kind="stable")]
        strata = np.pad(order, (0, -len(order) % packs), constant_values=-1).reshape(-1, packs)
        return random.permuted(strata, axis=1).T.reshape(*shape, -1)

    def room(self, dealt: np.ndarray) -> Room:
        """Returns the rows that the fullest of the packs `[..., places]` needs."""
        totals = (self.counts[dealt] * (dealt >= 0)[..., None]).sum(axis=-2)
        return tuple(np.maximum(totals.reshape(-1, len(TABLES)).max(axis=0), 1).tolist())

    def subset(self, chosen: np.ndarray, room: Room) -> "Rows":
        """Returns some instances, `[count]`, in tables of one size. It runs on the host."""
        counts = self.counts[chosen] * (chosen >= 0)[:, None]
        starts = np.cumsum(counts, axis=0) - counts
        shifts = (
            np.repeat(*x) for x in zip((self.starts[chosen] - starts).T, counts.T, strict=True)
        )
        index = [padded(x + np.arange(len(x)), size) for x, size in zip(shifts, room, strict=True)]
        return Rows(self._at(index, self.rows.robots[chosen]), counts, starts)

    def pack(self, chosen: Array, room: Room) -> Pack:
        """Packs some instances, `[places]`, into one graph. It runs on the device."""
        counts = jnp.where(chosen[:, None] >= 0, self.counts[chosen], 0)
        ends = jnp.cumsum(counts, axis=0)
        offsets, owners, index = ends - counts, [], []
        for column, size in enumerate(room):
            row = jnp.arange(size)
            owners.append(jnp.searchsorted(ends[:-1, column], row, "right", method="scan_unrolled"))
            shift = self.starts[chosen, column] - offsets[:, column]
            index.append(jnp.where(row < ends[-1, column], row + shift[owners[-1]], 0))
        pack = self._at(index, jnp.where(chosen >= 0, self.rows.robots[chosen], 0).sum(dtype=float))
        used = [jnp.arange(size) < end for size, end in zip(room, ends[-1], strict=True)]
        arrays = dict(zip(_VALID, used, strict=True))
        for (owner, field), target in _REFERENCES.items():
            column, other = TABLES.index(owner), TABLES.index(target)
            numbers = getattr(getattr(pack.graph, owner), field) + offsets[owners[column], other]
            arrays[f"{owner}/{field}"] = jnp.where(used[column], numbers, room[other] - 1)
        return pack.replace(graph=updated(pack.graph, arrays))

    def _at(self, index: Sequence[Any], robots: Any) -> Pack:
        """Takes some rows of each table."""
        graph, choices = self.rows.graph, index[-1]
        tables = {x: take(getattr(graph, x), at) for x, at in zip(TABLES, index, strict=True)}
        return Pack(
            graph.replace(**tables), *take((self.rows.label, self.rows.stakes), choices), robots
        )


def to_rows(parts: Sequence[Dataset], network: ChoiceNetwork) -> Rows:
    """Turns each instance into this network's graph, and drops all padding."""
    pieces = []
    for part in parts:
        for start in range(0, length(part), _INSTANCES_AT_ONCE):
            some = take(part, slice(start, start + _INSTANCES_AT_ONCE))
            labels = some.assignment, some.objective
            packs = map_instances(
                _packer(network), (some.instance, *labels), None, footprint=UNKNOWN
            )
            pieces.append(_unpadded(packs))
    rows, counts = concatenate(pieces)
    return Rows(rows, counts, np.cumsum(counts, axis=0) - counts)


@functools.lru_cache(8)
def _packer(network: ChoiceNetwork) -> Launch:
    def to_pack(instance: Instance, assignment: Array, objective: Array) -> Pack:
        problem = network.problem(instance)
        graph, robots = to_graph(problem), instance.robots.valid.sum()
        label = graph.choices.team == assignment[graph.choices.robot]
        stay = problem.objective(problem.home)
        stakes = (objective - stay + 0.05 * abs(stay)) / robots + 1e-30
        return Pack(graph, label, jnp.broadcast_to(stakes, label.shape), robots)

    return per_item(to_pack)


def _unpadded(batch: Pack) -> tuple[Pack, np.ndarray]:
    """Returns the valid rows of a batch of single instances, and their counts."""
    tables = {name: getattr(batch.graph, name) for name in TABLES}
    valid = {name: table.valid for name, table in tables.items()}
    for (owner, field), target in _REFERENCES.items():
        renumbered = np.cumsum(valid[target], axis=1, dtype=np.int32) - 1
        numbers = np.take_along_axis(renumbered, getattr(tables[owner], field), axis=1)
        tables[owner] = tables[owner].replace(**{field: numbers})
    graph = Graph(batch.graph.mission, **{name: take(tables[name], valid[name]) for name in TABLES})
    rows = Pack(graph, batch.label[valid["choices"]], batch.stakes[valid["choices"]], batch.robots)
    return rows, np.stack([valid[name].sum(axis=1) for name in TABLES], axis=1)
