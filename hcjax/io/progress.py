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
_ERASE_LINE, _LINE_UP = "\r\x1b[2K", "\x1b[A"
_reasons: list[str] = []


@contextlib.contextmanager
def waiting(reason: str) -> Iterator[None]:
    """Gives the reason for any wait inside it."""
    _reasons.append(reason)
    try:
        yield
    finally:
        _reasons.remove(reason)


@contextlib.contextmanager
def reporting_waits(usual_reason: str) -> Iterator[None]:
    """Shows the innermost reason during each silence, if standard error is a terminal."""
    plain = os.environ.get("TERM") == "dumb" or os.environ.get(_TAKEN)
    if plain or not (sys.stderr and sys.stderr.isatty()):
        yield
        return
    status = _Status(sys.stderr, usual_reason)
    out: Any = _Watched(sys.stdout, status) if sys.stdout and sys.stdout.isatty() else sys.stdout
    errors: Any = _Watched(sys.stderr, status)
    os.environ[_TAKEN] = "1"
    try:
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(errors):
            yield
    finally:
        status.close()
        del os.environ[_TAKEN]


class _Status:
    """A line that a thread shows during a silence, and that any other output erases."""

    def __init__(self, terminal: TextIO, usual_reason: str) -> None:
        self._terminal, self._usual_reason = terminal, usual_reason
        self._silent_since, self._shown, self._under_a_bar = time.monotonic(), False, False
        self._lock, self._closed = threading.RLock(), threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def write(self, stream: TextIO, text: str) -> int:
        with self._lock:
            self._draw("")
            self._silent_since = time.monotonic()
            self._under_a_bar = not text.endswith(("\n", "\r")) if text else self._under_a_bar
            return stream.write(text)

    def close(self) -> None:
        self._closed.set()
        self._thread.join()
        self._draw("")

    def _watch(self) -> None:
        while not self._closed.wait(0.25):
            with self._lock:
                if (seconds := time.monotonic() - self._silent_since) >= _PATIENCE_SECONDS:
                    self._draw(f"{[self._usual_reason, *_reasons][-1]} ({seconds:.0f} s)")

    def _draw(self, text: str) -> None:
        if text or self._shown:
            line = f"{_ERASE_LINE}{text}"
            self._terminal.write(f"\n{line}{_LINE_UP}" if self._under_a_bar else line)
            self._terminal.flush()
        self._shown = bool(text)


class _Watched:
    def __init__(self, stream: TextIO, status: _Status) -> None:
        self._stream, self._status = stream, status

    def write(self, text: str) -> int:
        return self._status.write(self._stream, text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
