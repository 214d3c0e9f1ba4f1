"""The error and the warning that blame the input rather than the program."""

import difflib
import re
import sysconfig
import traceback
from collections.abc import Iterable
from pathlib import Path

_LIBRARIES = (str(Path(__file__).parents[1]), *sysconfig.get_paths().values())


class InputError(ValueError):
    """A file, flag or argument is wrong. The message names the place and the cure."""


class HcjaxWarning(UserWarning):
    """The work goes on, but its result may not mean what the user expects."""


def is_out_of_memory(error: Exception) -> bool:
    """Recognises exhausted memory, which JAX reports under more than one type of error."""
    return isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)


def how_to_install(extra: str) -> str:
    """Returns the end of a sentence about a missing extra."""
    return f"in hcjax's clone, run pip install '.[{extra}]'"


def describe_failure(error: Exception) -> str:
    """Returns the rest of a sentence that says where in the user's code `error` arose, and why."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith((*_LIBRARIES, "<"))]
    place = f" at {own[-1].filename}:{own[-1].lineno}" if own else ""
    return f"{place}: {type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"


def suggest(word: str, known: Iterable[str]) -> str:
    """Returns a sentence that offers the nearest known word, or else lists some."""
    choices = list(known)
    if guess := nearest(word, choices):
        return f"Did you mean {guess!r}?"
    more = ", ..." if len(choices) > 12 else "."
    return f"Choose from {', '.join(choices[:12])}{more}"


def nearest(word: str, known: Iterable[str]) -> str | None:
    """Returns the known word that `word` could be a slip for, if there is one."""
    folded = {choice.casefold(): choice for choice in known}
    close = difflib.get_close_matches(word.casefold(), folded, n=5, cutoff=0.5)
    return next((folded[one] for one in close if _is_slip(word.casefold(), one)), None)


def _is_slip(word: str, meant: str) -> bool:
    """Says whether `word` is `meant` cut short, run on, reordered, or up to a third mistyped."""
    short, long = sorted((word, meant), key=len)
    few, many = ({*re.split(r"[-_ ]", each)} for each in (short, long))
    most_typos = max(len(long) // 3, 1)
    return long.startswith(short) or few <= many or _edit_distance(short, long) <= most_typos


def _edit_distance(first: str, second: str) -> int:
    """Returns the Damerau-Levenshtein distance, in its optimal string alignment form."""
    rows = [list(range(len(second) + 1))]
    for i, letter in enumerate(first):
        row = [i + 1]
        for j, other in enumerate(second):
            least = min(row[j] + 1, rows[i][j + 1] + 1, rows[i][j] + (letter != other))
            swapped = i and j and (first[i - 1], letter) == (other, second[j - 1])
            row.append(min(least, rows[i - 1][j - 1] + 1) if swapped else least)
        rows.append(row)
    return rows[-1][-1]
