"""The files that a command reads, which nothing that it writes may replace."""

import contextlib
import contextvars
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from hcjax.core.errors import InputError

_INPUTS = contextvars.ContextVar[set[Path]]("inputs")


@contextlib.contextmanager
def protecting(paths: Iterable[Path]) -> Iterator[None]:
    """Protects these paths within the block, and any that are given to `protect` there."""
    token = _INPUTS.set({*_INPUTS.get(()), *filter(os.path.exists, paths)})
    try:
        yield
    finally:
        _INPUTS.reset(token)


def protect(*paths: Path) -> None:
    """Adds inputs that come to light during a command, such as those that a file names."""
    _INPUTS.get(set()).update(paths)


def input_within(*outputs: Path) -> Path | None:
    """Returns an input that is one of `outputs` or lies inside one, by whatever path or link."""
    existing = list(filter(os.path.exists, outputs))
    for path in sorted(filter(os.path.exists, _INPUTS.get(()) if existing else ())):
        places = filter(os.path.exists, (path, *path.resolve().parents))
        if any(place.samefile(output) for place in places for output in existing):
            return path
    return None


def refuse_to_replace(*outputs: Path) -> None:
    """Raises if removing or replacing one of `outputs` would take an input with it."""
    for output in outputs:
        if path := input_within(output):
            raise InputError(
                f"{output}: writing here would replace {path}, which this command reads. "
                "Choose another path."
            )


def advice_for(*outputs: Path) -> str:
    """Says what to do about results that are in the way."""
    if path := input_within(*outputs):
        return f"Choose another path, since this command reads {path}."
    return "Choose another path, or pass --overwrite."
