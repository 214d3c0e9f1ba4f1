"""Reads dates and times in the usual spellings, and never guesses between day and month."""

import contextlib
import datetime
import re
from collections.abc import Iterable

from dateutil import parser

from hcjax.io.spellings import shown

# A part that the text lacks comes out differently with each of these as the default.
_DEFAULTS = (datetime.datetime(2000, 1, 1), datetime.datetime(2004, 3, 2))
_SPREADSHEET_DAY_ZERO = datetime.date(1899, 12, 30)


def _readings(text: str) -> dict[str, datetime.date]:
    """Returns the date that the text spells in each order, `dmy` or `mdy`, that it allows."""
    if days := re.fullmatch(r"([3-6]\d{4})(?:[.,]\d+)?", text):
        text = str(_SPREADSHEET_DAY_ZERO + datetime.timedelta(int(days[1])))
    leading, readings = re.match(r"(\d\d?)[-/. ]+\d", text), {}
    for order in ("dmy", "mdy") if len(text) < 50 and not re.fullmatch(r"\d{,7}", text) else ():
        day_first = bool(leading) and order == "dmy"
        with contextlib.suppress(ValueError, ArithmeticError):
            (date,) = {
                parser.parse(text, default=x, dayfirst=day_first, ignoretz=True).date()
                for x in _DEFAULTS
            }
            # dateutil takes the other order in silence if the one asked for does not fit.
            if not leading or int(leading[1]) == (date.day if day_first else date.month):
                readings[order] = date
    return readings


def evident_order(texts: Iterable[str]) -> str | None:
    """Returns the order of day and month, if a day above 12 shows it and no date denies it."""
    orders = {order for found in map(_readings, texts) if len(found) == 1 for order in found}
    return orders.pop() if len(orders) == 1 else None


def to_date(text: str, order: str | None) -> datetime.date:
    """Reads a date. `order` settles one like 04/09/2022. A ValueError says what is wrong."""
    readings = _readings(text)
    if not order and len(readings) > 1 and re.match(r"\d\d?\.", text):
        order = "dmy"  # Those who write points between the parts put the day first.
    dates = {date for read_as, date in readings.items() if order in (None, read_as)}
    if len(dates) > 1:
        raise ValueError(
            f"{shown(text)} is ambiguous: the day or the month could come first. "
            "Pass --date_order=dmy or --date_order=mdy"
        )
    if not dates:
        raise ValueError(f"must be a date such as 2025-03-25, not {shown(text)}")
    return dates.pop()


def to_minutes(text: str) -> int:
    """Reads a time of day, such as 0130, 130, 01:30 or 1:30:00 AM, as minutes from midnight."""
    # A spreadsheet takes 1236 for a number, and may write it as 1,236 or 1236.0.
    digits = re.fullmatch(r"([12][,.\s']\d{3}|\d{1,4})(?:[.,]0+)?", text)
    clock = "{}:{:02}".format(*divmod(int(re.sub(r"\D", "", digits[1])), 100)) if digits else text
    if re.fullmatch(r"(?i)\d\d?:\d\d(:[\d.]+)?\s*([ap]\.?m\.?|z|utc)?", clock):
        with contextlib.suppress(ValueError, ArithmeticError):
            time = parser.parse(clock, ignoretz=True)
            return 60 * time.hour + time.minute
    raise ValueError(f"must be a time such as 0130 or 01:30, not {shown(text)}")
