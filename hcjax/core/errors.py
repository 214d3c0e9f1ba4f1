"""The error and the warning that blame the input rather than the program."""

import difflib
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
    """JAX reports it as one type from a program's first launch, and as another from later ones."""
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
    if nearest := difflib.get_close_matches(word, choices, n=1):
        return f"Did you mean {nearest[0]!r}?"
    more = ", ..." if len(choices) > 12 else "."
    return f"Choose from {', '.join(choices[:12])}{more}"
