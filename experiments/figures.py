"""The figure of an experiment."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from absl import flags
from matplotlib.figure import Figure

from hcjax.io import storage
from hcjax.viz.style import house_style

FIGURE = flags.DEFINE_string("figure", None, "A PNG, PDF or SVG file for the figure.")


@contextlib.contextmanager
def panels(count: int) -> Iterator[Any]:
    """Yields axes in a row, and saves them at --figure."""
    with house_style():
        figure = Figure(figsize=(9, 3.2), dpi=110, layout="constrained")
        yield figure.subplots(1, count)
        save(lambda path: figure.savefig(path))


def save(write: Any) -> None:
    """Calls `write(path)` for --figure, if that is given."""
    if FIGURE.value:
        with storage.atomic_path(Path(FIGURE.value)) as scratch:
            write(scratch)
