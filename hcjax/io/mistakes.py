"""Gathers a file's mistakes, so that one report holds them all."""

import warnings

from hcjax.core.errors import HcjaxWarning, InputError

MAX_MISTAKES = 200


def warn(message: str) -> None:
    """Says that a file was read, but perhaps not as its author meant."""
    warnings.warn(message, HcjaxWarning, stacklevel=2)


class Mistakes:
    """The mistakes found so far in `source`, which is a file's name, or empty for several."""

    def __init__(self, source: object, counted_in: str = "line") -> None:
        self.source, self._counted_in = str(source), counted_in
        self._prefix = f"{source}: " * bool(self.source)
        self._found: list[tuple[int, str]] = []

    def __len__(self) -> int:
        return len(self._found)

    def add(self, complaint: str, line: int | None = None, place: str = "") -> None:
        """Notes a mistake. Raises once there are too many for anyone to read."""
        if len(self._found) == MAX_MISTAKES:
            raise self._report(f"more than {MAX_MISTAKES} mistakes. The first are")
        where = ", ".join(filter(None, [f"{self._counted_in} {line}" if line else "", place]))
        stop = "" if complaint.endswith((".", "?")) else "."
        self._found.append((line or 0, f"{where}{': ' if where else ''}{complaint}{stop}"))

    def raise_if_any(self) -> None:
        if len(self._found) == 1:
            raise InputError(f"{self._prefix}{self._found[0][1]}")
        if self._found:
            raise self._report(f"{len(self._found)} mistakes")

    def _report(self, heading: str) -> InputError:
        in_order = sorted(self._found, key=lambda mistake: mistake[0])
        lines = "".join(f"\n  {text}" for _, text in in_order)
        return InputError(f"{self._prefix}{heading}:{lines}")
