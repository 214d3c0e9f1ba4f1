"""Says on a terminal what a long wait is for."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

_PATIENCE_SECONDS = 1.0
_REFRESH_SECONDS = 0.25
_LOCK = threading.Lock()
_reasons: list[str] = []
_line: "_Line | None" = None


@contextlib.contextmanager
def waiting(reason: str) -> Iterator[None]:
    """Shows the innermost `reason` once a wait grows long. Nothing inside it should print."""
    global _line
    if not (sys.stderr and sys.stderr.isatty()):
        yield
        return
    with _LOCK:
        _reasons.append(reason)
        _line = _line or _Line()
    try:
        yield
    finally:
        with _LOCK:
            _reasons.remove(reason)
            if _line and not _reasons:
                _line.close()
                _line = None


class _Line:
    """A line that a thread keeps up to date. Being tqdm's, it makes room for progress bars."""

    def __init__(self) -> None:
        self._start, self._closed = time.monotonic(), threading.Event()
        self._bar: Any = None
        threading.Thread(target=self._show, daemon=True).start()

    def close(self) -> None:
        self._closed.set()
        if self._bar is not None:
            self._bar.close()

    def _show(self) -> None:
        if self._closed.wait(_PATIENCE_SECONDS):
            return
        from tqdm import tqdm

        while not self._closed.wait(_REFRESH_SECONDS):
            with _LOCK:
                if self._closed.is_set():
                    return
                if self._bar is None:
                    self._bar = tqdm(bar_format="{desc}", leave=False)
                seconds = time.monotonic() - self._start
                self._bar.set_description_str(f"{_reasons[-1]} ({seconds:.0f} s)")
