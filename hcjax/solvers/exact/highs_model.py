"""The little of HiGHS that the solvers use. Models minimise, over variables from 0 up."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hcjax.solvers.exact.branch_and_bound import TOLERANCE

# HiGHS's tolerances are absolute. So a model is scaled until the best known cost is this, and
# its bounds are lowered by what those tolerances could hide.
MODEL_COST = 1e3
ALLOWANCE = MODEL_COST * TOLERANCE / 10

_OPTIONS = {
    "output_flag": False,
    "mip_rel_gap": TOLERANCE / 2,
    "mip_abs_gap": 0.0,
    "mip_feasibility_tolerance": 1e-7,
    # Every search starts from a good answer, so these cost more than they find.
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
}


Entries = tuple[ArrayLike, ArrayLike, ArrayLike]
"""Coefficients of the matrix: two indices and a value, as arrays that broadcast."""


class Outcome(NamedTuple):
    """The best values found, `[columns]`, if any, and a lower bound on the cost."""

    values: np.ndarray | None
    bound: float


class Model:
    """A linear model, built from blocks of rows and of columns."""

    def __init__(self) -> None:
        import highspy

        self._highs: Any = highspy.Highs()
        self._status = highspy.HighsModelStatus
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)

    def add_columns(
        self, cost: np.ndarray, most: ArrayLike, entries: Entries | None = None
    ) -> np.ndarray:
        """Adds columns with upper limits `most`, and returns their indices.

        `entries` is `(new column, row, value)`, as arrays that broadcast. Repeats add up.
        """
        first, count = self._highs.getNumCol(), len(cost)
        packed = _pack([entries] if entries else [], count, self._highs.getNumRow())
        self._highs.addCols(count, cost, np.zeros(count), np.full(count, most, float), *packed)
        return np.arange(first, first + count)

    def add_rows(self, count: int, least: ArrayLike, most: ArrayLike, *entries: Entries) -> None:
        """Adds rows. Each of `entries` is `(new row, column, value)`, as arrays that broadcast."""
        limits = np.full(count, least, float), np.full(count, most, float)
        self._highs.addRows(count, *limits, *_pack(entries, count, self._highs.getNumCol()))

    def relax(
        self, seconds: float, primal: bool = False
    ) -> tuple[np.ndarray, np.ndarray, float] | None:
        """Solves the linear programme. Returns the values, the rows' duals and the cost."""
        # The primal simplex method goes on from the last basis when columns are added.
        self._highs.setOptionValue("simplex_strategy", 4 if primal else 1)
        # For a linear programme, the limit counts the earlier runs too.
        self._highs.setOptionValue("time_limit", self._highs.getRunTime() + seconds)
        self._highs.run()
        if self._highs.getModelStatus() != self._status.kOptimal:
            return None
        solution = self._highs.getSolution()
        values, duals = np.array(solution.col_value), np.array(solution.row_dual)
        return values, duals, self._highs.getObjectiveValue()

    def search(self, whole: np.ndarray, start: np.ndarray, seconds: float) -> Outcome:
        """Solves with the columns `whole` as integers, from the feasible `start`, `[columns]`."""
        highs = self._highs
        highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), np.uint8))
        highs.setOptionValue("time_limit", float(seconds))
        highs.setSolution(len(start), np.arange(len(start)), start)
        # Python hears Ctrl-C only while it runs code of its own.
        highs.cbMipInterrupt.subscribe(lambda _: None)
        highs.run()
        solution = highs.getSolution()
        trusted = highs.getModelStatus() in (self._status.kOptimal, self._status.kTimeLimit)
        return Outcome(
            np.array(solution.col_value) if trusted and solution.value_valid else None,
            highs.getInfo().mip_dual_bound - ALLOWANCE if trusted else -np.inf,
        )


def _pack(entries: Any, count: int, width: int) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """Packs blocks of `(major index, minor index, value)` into compressed sparse form."""
    blocks = [np.broadcast_arrays(*block) for block in entries or [np.zeros((3, 0), int)]]
    major, minor, value = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
    place, repeat = np.unique(major.astype(np.int64) * width + minor, return_inverse=True)
    starts = np.searchsorted(place, np.arange(count) * width)
    return len(place), starts, place % max(width, 1), np.bincount(repeat, value).astype(float)
