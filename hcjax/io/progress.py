"""Says on a terminal what a command is doing, whenever it has been silent for a while."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any, TextIO

_PATIENCE_SECONDS = 1.5
# Set while one process reports, so that those that it starts do not write over its line.
_TAKEN = "HCJAX_REPORTING_WAITS"
_reasons: list[str] = []


@contextlib.contextmanager
def waiting(reason: str) -> Iterator[None]:
    """Names what the command is doing, for the status line shown during a silence in this block."""
    _reasons.append(reason)
    try:
        yield
    finally:
        _reasons.remove(reason)


@contextlib.contextmanager
def reporting_waits(usual_reason: str) -> Iterator[None]:
    """Shows the innermost reason during each silence, if standard error is a terminal."""
    terminal, plain = sys.stderr, os.environ.get("TERM") == "dumb" or os.environ.get(_TAKEN)
    if plain or not (terminal and terminal.isatty()):
        yield
        return
    from tqdm import tqdm
    from tqdm.utils import ObjectWrapper

    line, silent_since, done = None, time.monotonic(), threading.Event()

    def erasing_the_line(stream: TextIO) -> Any:
        def write(text: str) -> int:
            nonlocal line, silent_since
            with tqdm.get_lock():
                if line is not None:
                    line.close()
                line, silent_since = None, time.monotonic()
                return stream.write(text)

        wrapped = ObjectWrapper(stream)
        wrapped.wrapper_setattr("write", write)
        return wrapped if stream and stream.isatty() else stream

    def show_silences() -> None:
        nonlocal line
        while not done.wait(0.25):
            with tqdm.get_lock():
                if (seconds := time.monotonic() - silent_since) >= _PATIENCE_SECONDS:
                    if line is None:
                        # Given no height, tqdm hides it on a terminal that states no size.
                        line = tqdm(
                            file=terminal, bar_format="{desc}", leave=False, ncols=0, nrows=9
                        )
                    line.set_description_str(f"{_reasons[-1]} ({seconds:.0f} s)")

    with (
        waiting(usual_reason),
        contextlib.redirect_stdout(erasing_the_line(sys.stdout)),
        contextlib.redirect_stderr(erasing_the_line(terminal)),
    ):
        os.environ[_TAKEN] = "1"
        (watcher := threading.Thread(target=show_silences, daemon=True)).start()
        try:
            yield
        finally:
            done.set()
            watcher.join()
            sys.stderr.write("")
            del os.environ[_TAKEN]
