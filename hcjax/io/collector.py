"""Keeps Python's garbage collector out of the way while a large file is read."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """A reader keeps what it makes, so passes over it free little, and outgrow the file's size."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
