"""Dynamic programming over teams, given the worth of every crew that each could have.

After each team, a table keeps only the best way to have placed each set of robots. That covers
every assignment in far fewer steps than there are assignments.
"""

import collections
import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from hcjax.solvers.exact.robot_groups import RobotGroups

_STEPS_AT_ONCE = 2**15


class Table(NamedTuple):
    """Every crew of one team.

    Attributes:
      arcs: The arcs into the team. A crew's number has a digit for each, the first the lowest,
        that counts the robots on it.
      worth: `w F` less travel, or -inf if the crew is not feasible, `[crews]`.
    """

    arcs: list[int]
    worth: np.ndarray


class _Digit(NamedTuple):
    """One group's part in one stage.

    Attributes:
      ways: For each way to go on, its offsets into the table before the stage, the team's crews
        and the table after the stage, `[3, ways]`.
      stride: The group's stride in the table after the stage, or 0 if it is then all placed.
      size: The number of robots in the group.
    """

    ways: np.ndarray
    stride: int
    size: int

    def leading_to(self, state: int) -> np.ndarray:
        if not self.stride:
            return self.ways
        placed = state // self.stride % (self.size + 1)
        return self.ways[:, self.ways[2] == placed * self.stride]


class Stages:
    """An order for the teams, which always takes next the one that leaves the smallest table.

    Attributes:
      steps: The work that `best_flow` would do.
      entries: The size of all its tables.
    """

    def __init__(self, fleet: RobotGroups, tables: list[Table]) -> None:
        self._group, self._size = fleet.group.tolist(), fleet.size.tolist()
        waiting = {index: set(self._groups(table)) for index, table in enumerate(tables)}
        teams_left = collections.Counter(itertools.chain(*waiting.values()))
        self.steps = self.entries = 0
        self._tables: list[Table] = []
        # The groups that some teams have had and others have yet to, before and after each stage.
        self._open: list[set[int]] = [set()]

        def open_after(index: int) -> set[int]:
            last = {group for group in waiting[index] if teams_left[group] == 1}
            return (self._open[-1] | waiting[index]) - last

        while waiting:
            index = min(waiting, key=lambda index: self._count(open_after(index)))
            before, after, offered = self._open[-1], open_after(index), waiting.pop(index)
            shared = before & after & offered
            ways = math.prod(math.comb(self._size[group] + 2, 2) for group in shared)
            self.steps += ways * self._count((before | after) - shared)
            self.entries += self._count(after)
            teams_left.subtract(offered)
            self._tables.append(tables[index])
            self._open.append(after)

    def best_flow(self) -> np.ndarray | None:
        """Returns the best flow, `[arcs]`, or None if none is feasible."""
        stages = [self._digits(stage) for stage in range(len(self._tables))]
        bests = [np.zeros(1)]
        for table, digits, groups in zip(self._tables, stages, self._open[1:], strict=True):
            best = np.full(self._count(groups), -np.inf)
            for before, crew, after in _combinations([digit.ways for digit in digits]):
                np.maximum.at(best, after, bests[-1][before] + table.worth[crew])
            bests.append(best)
        if bests.pop()[0] == -np.inf:
            return None

        flow, state = np.zeros(len(self._group), int), 0
        for table, digits in zip(reversed(self._tables), reversed(stages), strict=True):
            best, highest = bests.pop(), -np.inf
            for before, crew, _ in _combinations([digit.leading_to(state) for digit in digits]):
                total = best[before] + table.worth[crew]
                if total[top := total.argmax()] > highest:
                    highest, state, chosen = total[top], int(before[top]), int(crew[top])
            for arc in table.arcs:
                chosen, flow[arc] = divmod(chosen, self._size[self._group[arc]] + 1)
        return flow

    def _groups(self, table: Table) -> list[int]:
        return [self._group[arc] for arc in table.arcs]

    def _count(self, groups: Iterable[int]) -> int:
        return math.prod([self._size[group] + 1 for group in groups])

    def _strides(self, groups: Iterable[int]) -> dict[int, int]:
        strides, stride = {}, 1
        for group in groups:
            strides[group], stride = stride, stride * (self._size[group] + 1)
        return strides

    def _digits(self, stage: int) -> list[_Digit]:
        before, after = (self._strides(sorted(groups)) for groups in self._open[stage : stage + 2])
        offered, digits = self._strides(self._groups(self._tables[stage])), []
        for group in sorted({*before, *offered}):
            strides = before.get(group, 0), offered.get(group, 0), after.get(group, 0)
            ways = _ways(self._size[group], *strides)
            digits.append(_Digit(ways, strides[2], self._size[group]))
        return digits


@functools.lru_cache(maxsize=4096)
def _ways(size: int, before_stride: int, crew_stride: int, after_stride: int) -> np.ndarray:
    """Returns one group's offsets, `[3, ways]`. A stride is 0 if the group is not in that table."""
    limits = (size * bool(before_stride) + 1, size * bool(crew_stride) + 1)
    placed, hired = np.indices(limits).reshape(2, -1)
    total = placed + hired
    offsets = np.stack([placed * before_stride, hired * crew_stride, total * after_stride])
    return offsets[:, total <= size if after_stride else total == size]


def _combinations(ways: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Yields blocks, `[3, steps]`, of every sum of one column from each of `ways`."""
    block, ways = np.zeros((3, 1), int), ways[::-1]
    while ways and block.shape[1] < _STEPS_AT_ONCE:
        block = (ways.pop()[:, :, None] + block[:, None]).reshape(3, -1)
    if not ways:
        yield block
        return
    for rest in itertools.product(*(part.T for part in ways)):
        yield block + np.sum(rest, axis=0)[:, None]
