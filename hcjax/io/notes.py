"""Tells the notes below a table from its last rows, which must not vanish for a slip in them."""

import re
from collections.abc import Sequence
from typing import TypeVar

from hcjax.io.mistakes import warn
from hcjax.io.spellings import shown

_Row = TypeVar("_Row", bound=tuple[int, Sequence[object]])

_NOTE_MARK = re.compile(r"[*\u2020\u2021]+\s+\D|(notes?|sources?)\s*:|notes$|```", re.IGNORECASE)


def skips_note(source: object, row: _Row, width: int, after_a_gap: bool) -> bool:
    """Says whether a row is a note below a table `width` cells wide. Warns if it has no mark."""
    first, *others = (cell for cell in row[1] if cell not in (None, ""))
    if not isinstance(first, str):
        return False
    if _NOTE_MARK.match(first) or (re.match(r"[*\u2020\u2021(]+[^\W\d]", first) and not others):
        return True
    words = len(re.findall(r"\S*[^\W\d]\S*", first))
    if others:  # A sentence that its commas have split.
        is_note = after_a_gap and words > 2 and len(row[1]) < width
    else:
        is_note = words > (1 if after_a_gap else 2)
    if is_note:
        warn(f"{source}, row {row[0]}: skipped {shown(first)} as a note.")
    return is_note


def without_notes(source: object, rows: Sequence[_Row]) -> list[_Row]:
    """Drops the notes that end these filled rows, each of which has its line number."""
    kept, width = list(rows), max((len(cells) for _, cells in rows), default=0)
    gap = max((at for at in range(1, len(rows)) if rows[at][0] > rows[at - 1][0] + 1), default=0)
    # An empty row with a full one after it is within the table, and sets no notes apart.
    is_apart = gap > 1 and all(len([x for x in row if x]) < width for _, row in rows[gap:])
    while len(kept) > 1 and skips_note(source, kept[-1], width, is_apart and len(kept) > gap):
        kept.pop()
    return kept
