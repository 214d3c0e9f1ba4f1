"""Writes training curves as a tidy table and a picture."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hcjax.io.tidy_files import write_table

CURVE_FILES = ("curves.csv", "curves.png")


class Curve(NamedTuple):
    """One run's curves.

    Attributes:
      columns: What tells it from the others, such as its `seed`.
      points: Each has a `step`, and measures by their names.
      label: Runs with one label differ only in their seeds, and are drawn as one band.
    """

    columns: Mapping[str, Any]
    points: Sequence[Mapping[str, float]]
    label: str = ""


def write_curves(folder: Path, curves: Sequence[Curve]) -> None:
    rows = [
        {**curve.columns, "step": point["step"], "measure": measure, "value": value}
        for curve in curves
        for point in curve.points
        for measure, value in point.items()
        if measure != "step"
    ]
    names = [*curves[0].columns, "step", "measure", "value"]
    write_table(folder / CURVE_FILES[0], {name: [row[name] for row in rows] for name in names})
    # Matplotlib is slow to import.
    from hcjax.viz.learning_curves import write_picture

    bands: dict[str, list[Any]] = {}
    for curve in curves:
        bands.setdefault(curve.label, []).append(curve.points)
    write_picture(folder / CURVE_FILES[1], bands)
