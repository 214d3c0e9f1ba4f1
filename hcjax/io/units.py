"""Reads the unit in a column's header, and converts between units of length."""

import re

from hcjax.io.spellings import to_key

_SPELLINGS = {
    "km": (1.0, r"kms?|kilomet(er|re)s?"),
    "m": (1e-3, r"m|met(er|re)s?"),
    "cm": (1e-5, r"cm"),
    "mm": (1e-6, r"mm"),
    "mi": (1.609344, r"mi|miles?"),
    "yd": (9.144e-4, r"yds?|yards?"),
    "ft": (3.048e-4, r"ft|feet|foot"),
    "nmi": (1.852, r"nmi|nautical_miles?"),
}
KILOMETRES = {unit: size for unit, (size, _) in _SPELLINGS.items()}
"""The size of each unit of length."""

_SPEEDS = {"kmh": "km/h", "kph": "km/h", "mph": "mi/h", "mps": "m/s"}
_SPEEDS |= dict.fromkeys(("kn", "kt", "kts", "knots"), "nmi/h")
_HOUR, _MINUTE_OR_SECOND = r"h|hrs?|hours?", r"s|secs?|seconds?|mins?|minutes?"
_TIME = rf"{_HOUR}|{_MINUTE_OR_SECOND}|time|times|duration|steps?"
_LENGTH = "|".join(spelling for _, spelling in _SPELLINGS.values())
_SPEED = rf"(?P<length>{_LENGTH})(_?/_?|_per_|_)(?P<time>{_HOUR}|{_MINUTE_OR_SECOND})"
_IN_BRACKETS = re.compile(r"\s*(\([^()]*\)|\[[^\[\]\d]*\])$")
_AS_LAST_WORD = re.compile(rf"(^|[,_/]+(in_)?)(?P<unit>{_SPEED}|{_LENGTH}|{'|'.join(_SPEEDS)})$")


def split_header(header: object) -> tuple[str, str]:
    """Returns a header's key and its unit: `length` and `m` for `Length (metres)` or `length_m`.

    A speed's unit is as in `km/h`, and that of any time is `time`. Other units stay as typed.
    """
    text = "" if header is None else str(header)[:300].removeprefix("# ").strip()
    if found := _IN_BRACKETS.search(text):
        return to_key(text[: found.start()]), _standard(to_key(found[1][1:-1]).removeprefix("in_"))
    if found := _AS_LAST_WORD.search(key := to_key(text)):
        return key[: found.start()] or key, _standard(found["unit"])
    return key, "time" if re.search(rf"(^|_)({_TIME})$", key) else ""


def _standard(unit: str) -> str:
    if speed := re.fullmatch(_SPEED, unit):
        per = "h" if re.fullmatch(_HOUR, speed["time"]) else speed["time"]
        return f"{_standard(speed['length'])}/{per}"
    for name, (_, spelling) in _SPELLINGS.items():
        if re.fullmatch(spelling, unit):
            return name
    return "time" if re.fullmatch(_TIME, unit) else _SPEEDS.get(unit, unit)
