"""Reads dates and times in the usual spellings, and never guesses between day and month."""

import contextlib
import datetime
import re
from collections.abc import Iterable

from dateutil import parser

from hcjax.io.spellings import shown

ORDERS = ("dmy", "mdy")

_TIME = r"(?:[ T]+\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})(?:[-/.](\d\d?)[-/.](\d\d?)|(\d\d)(\d\d)){_TIME}")
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d\d|\d{{4}}){_TIME}")
_SERIAL = re.compile(r"([3-6]\d{4})(?:[.,]\d+)?")
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::[\d.]+)?\s*(?:([ap])\.?m\.?|z|utc)?", re.IGNORECASE)
# A spreadsheet takes 1236 for a number, and may write it as 1,236 or 1236.0.
_HOUR_AND_MINUTE = re.compile(r"([12][,.\s']\d{3}|\d{1,4})(?:[.,]0+)?")
_SERIAL_ZERO = datetime.date(1899, 12, 30)


def evident_order(texts: Iterable[str]) -> str | None:
    """Returns the order of day and month, if a day above 12 shows it and no date denies it."""
    orders = set()
    for match in filter(None, map(_YEAR_LAST.fullmatch, texts)):
        orders |= {
            order for order, day in zip(ORDERS, match.group(1, 3), strict=True) if int(day) > 12
        }
    return orders.pop() if len(orders) == 1 else None


def to_date(text: str, order: str | None) -> datetime.date:
    """Reads a date. `order` settles one like 04/09/2022. A ValueError says what is wrong."""
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = (int(part) for part in match.groups() if part)
    elif match := _YEAR_LAST.fullmatch(text):
        first, second, year = map(int, match.group(1, 3, 4))
        # Points between the parts always mean that the day comes first.
        if not order and match[2] != "." and first != second and max(first, second) <= 12:
            raise ValueError(
                f"{shown(text)} is ambiguous: the day or the month could come first. "
                "Pass --date_order=dmy or --date_order=mdy"
            )
        month_first = order == "mdy" if order else second > 12
        month, day = (first, second) if month_first else (second, first)
        year += 2000 * (year < 100)
    elif match := _SERIAL.fullmatch(text):  # A spreadsheet's count of days.
        return _SERIAL_ZERO + datetime.timedelta(int(match[1]))
    else:
        year, month, day = _with_month_name(text)
    try:
        return datetime.date(year, month, day)
    except ValueError:
        raise ValueError(f"must be a date such as 2025-03-25, not {shown(text)}") from None


def _with_month_name(text: str) -> tuple[int, int, int]:
    """Returns the year, month and day, or zeros unless the text gives all three."""
    with contextlib.suppress(ValueError, OverflowError):
        if len(text) < 50 and re.search("[A-Za-z]{3}", text):
            defaults = (datetime.datetime(2000, 1, 1), datetime.datetime(2004, 3, 2))
            one, other = (parser.parse(text, default=each, ignoretz=True) for each in defaults)
            if one == other:
                return one.year, one.month, one.day
    return 0, 0, 0


def to_minutes(text: str) -> int:
    """Reads a time of day, such as 0130, 130, 01:30 or 1:30:00 AM, as minutes from midnight."""
    if match := _CLOCK.fullmatch(text):
        hour, minute = int(match[1]), int(match[2])
        if match[3] and hour <= 12:
            hour = hour % 12 + 12 * (match[3].lower() == "p")
    elif match := _HOUR_AND_MINUTE.fullmatch(text):
        hour, minute = divmod(int(re.sub(r"\D", "", match[1])), 100)
    if not match or hour > 24 or minute > 59:
        raise ValueError(f"must be a time such as 0130 or 01:30, not {shown(text)}")
    return 60 * hour + minute
