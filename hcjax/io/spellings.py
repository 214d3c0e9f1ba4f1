"""Turns what people type into keys, names and numbers. A ValueError says what is wrong."""

import functools
import math
import numbers
import re
import reprlib
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

MAX_NAME_LENGTH = 200

_MOST_LISTED = 100
_NUMERAL = re.compile(
    r"(?P<sign>[-+]?)(?P<whole>\d*|[1-9]\d{0,2}(?P<group>[.,\s'\u2019])\d{3}((?P=group)\d{3})*)"
    r"((?!(?P=group))(?P<mark>[.,])(?P<fraction>\d+))?(?P<exponent>[eE][-+]?\d+)?"
)
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufeff\ufffe\uffff]")

_short = reprlib.Repr()
_short.maxstring = 60
_short.maxlevel = 2


def shown(value: object) -> str:
    """Quotes a user's value for a message, briefly and with control characters escaped."""
    if isinstance(value, dict):
        return "a mapping"
    is_empty = value is None or (isinstance(value, str) and not value)
    return "empty" if is_empty else _short.repr(value)


def listed(values: Sequence[Any], show: Callable[[Any], str] = shown) -> str:
    """Lists values for a message, and counts any that there is no room for."""
    more = f" and {len(values) - _MOST_LISTED:,} more" * (len(values) > _MOST_LISTED)
    return ", ".join(map(show, values[:_MOST_LISTED])) + more


def to_key(text: object) -> str:
    """Folds the spellings of a key, a kind or a header: ` Cost Weight` is `cost_weight`."""
    return "_".join(str(text).replace("-", " ").casefold().split())


def to_name(value: object) -> str:
    """Returns a name without stray spaces, and with accents in one Unicode form."""
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        raise ValueError(f"must be a name, not {shown(value)}. Write it as text, in quotes")
    name = unicodedata.normalize("NFC", str(value).strip().replace("\xa0", " "))
    if not name:
        raise ValueError("must be a name, not empty")
    if len(name) > MAX_NAME_LENGTH:
        raise ValueError(f"is over the limit of {MAX_NAME_LENGTH} characters")
    if _UNPRINTABLE.search(name):
        raise ValueError(f"{shown(name)} holds a line break or control character. Remove it")
    return name


def _is_doubtful(text: str) -> bool:
    """Says whether text is like 1.500 or 1,500, each of which could be 1500 or 1.5."""
    return text[-4:-3] in (".", ",") and bool(re.fullmatch(r"[-+\u2212]?[1-9]\d?\d?.\d{3}", text))


def number_reader(cells: Iterable[object], usually_points: bool) -> Callable[[str], float]:
    """Returns a function that reads a table's numbers, by the decimal mark that `cells` show.

    A cell such as 0.5 or 12,25 shows the mark. If none does, it is unknown unless the table is of
    a kind that has `usually_points`. The cells are read only when a number needs them.
    """

    @functools.cache
    def decimal_mark() -> str | None:
        plain = (x for x in cells if isinstance(x, str) and not _is_doubtful(x))
        marks = {found["mark"] for found in map(_NUMERAL.fullmatch, plain) if found} - {None}
        return marks.pop() if len(marks) == 1 else "." if usually_points and not marks else None

    return lambda cell: to_number(cell, decimal_mark() if _is_doubtful(cell) else ".")


def without_doubt(cell: str) -> str:
    """Respells 44.052 or 44,052 as a decimal, for a quantity that cannot reach 1000."""
    return f"{cell}0" if _is_doubtful(cell) else cell


def to_number(value: object, decimal_mark: str | None = ".") -> float:
    """Returns a finite number.

    Args:
      value: A number, or text that spells one.
      decimal_mark: The file's own, if known. Only that mark is read in 1.500 or 1,500.
    """
    if isinstance(value, str):
        number = _parse(value.strip(), decimal_mark)
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        try:
            number = float(value)
        except OverflowError:
            number = math.inf
    else:
        raise ValueError(f"must be a number, not {shown(value)}")
    if not math.isfinite(number):
        raise ValueError(f"must be a finite number, not {'NaN' if math.isnan(number) else number}")
    return number


def _parse(text: str, decimal_mark: str | None) -> float:
    if text[-4:-3] != decimal_mark and _is_doubtful(text):
        raise ValueError(
            f"{shown(text)} is ambiguous: {text[-4]!r} could mark thousands or decimals. "
            f"Write {text[:-4] + text[-3:]} or {text.replace(',', '.')}0"
        )
    try:
        return float(text)
    except ValueError:
        plain = re.sub(r"(?i)\.(nan|inf)$", r"\1", text.replace("\u2212", "-"))  # YAML has .nan.
    if found := _NUMERAL.fullmatch(plain):
        sign, whole, fraction, exponent = found.group("sign", "whole", "fraction", "exponent")
        plain = sign + re.sub(r"\D", "", whole) + "." + (fraction or "") + (exponent or "")
    try:
        return float(plain)
    except ValueError:
        raise ValueError(f"must be a number, not {shown(text)}") from None


def six_digits(numbers: ArrayLike) -> np.ndarray:
    """Rounds to 6 significant digits, in float64, so that files are short."""
    array = np.asarray(numbers, float)
    places = 5 - np.floor(np.log10(np.where(array == 0, 1, np.abs(array))))
    up, down = 10 ** np.maximum(places, 0), 10 ** np.maximum(-places, 0)
    return np.round(array * up / down) / up * down
