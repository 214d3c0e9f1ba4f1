"""Packs instances of any sizes end to end into one graph, so that little of a batch is padding."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from hcjax.core.footprint import UNKNOWN
from hcjax.core.instance import Instance
from hcjax.core.trees import Tree, concatenate, length, padded, take
from hcjax.networks.choice_network import ChoiceNetwork
from hcjax.networks.graph import Graph, to_graph
from hcjax.runtime.batches import map_instances
from hcjax.runtime.launches import Launch, per_item
from hcjax.training.datasets import Dataset

TABLES = ("nodes", "edges", "movers", "choices")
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


@dataclasses.dataclass(frozen=True)
class Examples:
    """Every instance's valid rows, end to end on the host.

    Attributes:
      rows: The rows. Row numbers count from the start of each instance, and `robots` is
        `[instances]`.
      counts: How many rows each instance has in each of `TABLES`, `[instances, 4]`.
    """

    rows: Pack
    counts: np.ndarray

    def __len__(self) -> int:
        return len(self.counts)

    @functools.cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.counts, axis=0) - self.counts

    def deal(self, random: np.random.Generator, packs: int) -> np.ndarray:
        """Deals the instances into packs of nearly equal size, `[packs, places]`; -1 is empty."""
        order = random.permutation(len(self))
        order = order[np.argsort(-self.counts[order, -1], kind="stable")]
        strata = np.pad(order, (0, -len(order) % packs), constant_values=-1).reshape(-1, packs)
        return random.permuted(strata, axis=1).T

    def room(self, dealt: np.ndarray) -> np.ndarray:
        """Returns the rows, `[4]`, that the fullest of the packs `[..., places]` needs."""
        totals = (self.counts[dealt] * (dealt >= 0)[..., None]).sum(axis=-2)
        return np.maximum(totals.reshape(-1, len(TABLES)).max(axis=0), 1)

    def pack(self, members: np.ndarray, room: np.ndarray) -> Pack:
        """Packs the instances `members`, `[places]`, into tables of `room` rows, `[4]`."""
        members = members[members >= 0]
        counts = self.counts[members]
        offsets = np.cumsum(counts, axis=0) - counts
        tables, rows = {}, {}
        for column, name in enumerate(TABLES):
            count, size = counts[:, column], room[column]
            shift = np.repeat(self.starts[members, column] - offsets[:, column], count)
            rows[name] = padded(shift + np.arange(len(shift)), size)
            table = take(getattr(self.rows.graph, name), rows[name])
            # The table is a fresh copy, so its columns can be rewritten in place.
            table.valid[len(shift) :] = False
            for (owner, field), target in _REFERENCES.items():
                if owner == name:
                    other, numbers = TABLES.index(target), getattr(table, field)
                    numbers[: len(shift)] += np.repeat(offsets[:, other], count)
                    numbers[len(shift) :] = room[other] - 1
            tables[name] = table
        return Pack(
            Graph(self.rows.graph.mission, **tables),
            self.rows.label[rows["choices"]],
            self.rows.stakes[rows["choices"]],
            np.float32(self.rows.robots[members].sum()),
        )


def to_examples(parts: Sequence[Dataset], network: ChoiceNetwork) -> Examples:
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
    return Examples(*concatenate(pieces))


@functools.lru_cache(8)
def _packer(network: ChoiceNetwork) -> Launch:
    def to_pack(instance: Instance, assignment: Array, objective: Array) -> Pack:
        problem = network.problem(instance)
        graph, robots = to_graph(problem), instance.robots.valid.sum()
        label = graph.choices.team == assignment[graph.choices.robot]
        stay = problem.objective(problem.home)
        stakes = (objective - stay + 0.05 * abs(stay)) / robots + 1e-30
        return Pack(graph, label, jax.numpy.broadcast_to(stakes, label.shape), robots)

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
