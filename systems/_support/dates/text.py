"""Dates written as text. Where two readings are possible, neither is guessed."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..errors import ModelError
from .zones import Times

MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")

_MONTH_OF = {name[:size].lower(): k for k, name in enumerate(MONTHS, 1) for size in (3, 4, None)}
_WEEKDAY = re.compile(rf"^(?:{'|'.join(WEEKDAYS)})[a-z]*\.?,?\s+", re.I)
_CLOCK = re.compile(
    r"(?:T|,?\s+)(\d\d?)(?::(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?|(?=\s*[ap]m))\s*([ap]m)?\s*"
    r"(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?$",
    re.I,
)
_DAY = re.compile(r"(\d{1,4})([-/. ])\s?(\d\d?)\2\s?(\d{1,4})\.?")
_MONTH = re.compile(r"(\d{4})(?:[-/]|\s?M)(\d\d?)|(\d\d?)[-/](\d{4})", re.I)
_QUARTER = re.compile(r"(\d{4})[- ]?Q([1-4])|Q([1-4])[- /]?(\d{4})", re.I)
_WEEK = re.compile(r"(\d{4})-?W(\d\d)(?:-?([1-7]))?")
_COMPACT = re.compile(r"([12]\d{3})(0[1-9]|1[0-2])([0-3]\d)")
_ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,9})?)?)?)?")

_Date = tuple[int, int, int]  # year, month, day
_Readings = tuple[_Date, _Date]  # with the day first, and with the month first
_CURE = "Convert the column first, as with pandas.to_datetime(column, format=...)"


def parse_dates(texts: Sequence[str | None], name: str) -> tuple[Times, Any] | None:
    """The clock times, and their offsets from UTC or None. None if the texts are not dates."""
    cells = [(text or "").strip() for text in texts]
    filled = [cell for cell in cells if cell]
    probes = filled[:3] + filled[-3:]
    if 2 * sum(_split(cell) is not None for cell in probes) < max(len(probes), 1):
        return None
    if _ISO.fullmatch(filled[0]) and set(map(len, filled)) == {len(filled[0])}:
        with suppress(ValueError, Warning), warnings.catch_warnings(action="error"):
            return np.array(cells, np.datetime64(filled[0]).dtype), None
    rows = [row for row, cell in enumerate(cells) if cell]
    parts = []
    for row in rows:
        if (part := _split(cells[row])) is None:
            raise ModelError(f"{name} holds dates, but row {row} is {cells[row]!r}. Correct or drop the row.")
        parts.append(part)
    readings, clock, ahead = zip(*parts, strict=True)
    if 0 < ahead.count(None) < len(ahead):
        raise ModelError(f"{name} mixes stamps with and without a time zone. Give one to all, or to none.")
    times = _coarsest(np.array(clock, "m8[ns]"))
    days = _choose(np.array(readings), filled, rows, name)
    wall = np.full(len(cells), "NaT", (days[:1] + times[:1]).dtype)
    wall[rows] = days + times
    if ahead[0] is None:
        return wall, None
    offsets = np.zeros(len(cells), "m8[s]")
    offsets[rows] = ahead
    return wall, offsets


def parse_clock(items: Sequence[object]) -> Any:
    """Times of day, as text or `datetime.time`, as the time since midnight; None if any is not one."""
    found = {}
    for item in dict.fromkeys(items):
        if item is None or item != item:  # a blank line, which has no date either
            found[item] = 0
        elif (part := _split(f"1970-01-01 {item}".strip())) is None or not str(item).strip():
            return None
        else:
            found[item] = part[1]
    return _coarsest(np.array([found[item] for item in items], "m8[ns]")) if any(found.values()) else None


def _coarsest(times: Any) -> Any:
    return next(times.astype(u) for u in ("m8[s]", "m8[us]", "m8[ns]") if (times.astype(u) == times).all())


def month_number(text: str) -> int | None:
    """1 for "Jan" or "january", and so on."""
    return _MONTH_OF.get(text.strip().lower())


def from_parts(year: Any, month: Any, day: Any) -> Times:
    """The dates, with NaT where there is no such day."""
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (np.asarray(day) - 1).astype("m8[D]")
    exists = (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
    return np.where(exists, days, np.datetime64("NaT", "D"))


def from_week(year: Any, week: Any) -> Times:
    """The Monday of each ISO week. Week 1 is the one that holds 4 January."""
    first = np.busday_offset(from_parts(year, np.ones_like(year), 4), 0, "backward", weekmask="Mon")
    return first + (7 * (week - 1)).astype("m8[D]")


def _choose(readings: Any, cells: list[str], rows: list[int], name: str) -> Times:
    """The one reading under which every row is a date."""
    first, second = (from_parts(*readings[:, i].T) for i in (0, 1))
    valid = [days for days in (first, second) if not np.isnat(days).any()]
    if not valid:
        k = int(min(np.isnat(first), np.isnat(second), key=np.sum).argmax())
        raise ModelError(f"{name} holds dates, but row {rows[k]} is {cells[k]!r}. Correct or drop the row.")
    if len(valid) == 1 or (first == second).all():
        return valid[0]
    # Over more than a year, only one reading has no jump: 01/12/2019, 01/01/2020 are months.
    even = [days for days in valid if _even(days)]
    if len(even) == 1 and np.ptp(readings[:, 0, 0]):
        return even[0]
    k = int((first != second).argmax())
    raise ModelError(
        f"{name} is ambiguous: {cells[k]!r} in row {rows[k]} is {first[k]} with the day first, and "
        f"{second[k]} with the month first. {_CURE}."
    )


def _even(days: Times) -> bool:
    steps = np.diff(np.unique(days).astype(np.int64))
    return len(steps) > 1 and steps.max() <= 6 * np.median(steps)


def _split(text: str) -> tuple[_Readings, int, int | None] | None:
    """The date, the nanoseconds since midnight, and the seconds ahead of UTC."""
    text, time, ahead = _WEEKDAY.sub("", text), 0, None
    if clock := _CLOCK.search(text):
        hour, minute, second = (int(part or 0) for part in clock.groups()[:3])
        if clock[5]:
            hour = hour % 12 + 12 * (clock[5].lower() == "pm")
        if hour > 24 or minute > 59 or second > 59:
            return None
        time = ((hour * 60 + minute) * 60 + second) * 10**9 + int((clock[4] or "").ljust(9, "0"))
        if zone := clock[6]:
            digits = zone[1:].replace(":", "").ljust(4, "0") if zone[0] in "+-" else "0000"
            ahead = (-60 if zone[0] == "-" else 60) * (int(digits[:2]) * 60 + int(digits[2:]))
        text = text[: clock.start()]
    if (found := _DAY.fullmatch(text)) and len(found[1]) <= 2 and len(found[4]) in (2, 4):
        a, b, year = int(found[1]), int(found[3]), _year(found[4])
        return ((year, b, a), (year, a, b)), time, ahead
    date = _date(text)
    return None if date is None else ((date, date), time, ahead)


def _year(digits: str) -> int:
    """Two digits are 1969 to 2068, as in POSIX."""
    return int(digits) if len(digits) > 2 else 1969 + (int(digits) - 69) % 100


def _date(text: str) -> _Date | None:
    """A date in a form that has only one reading."""
    if (found := _DAY.fullmatch(text)) and len(found[1]) == 4:
        return int(found[1]), int(found[3]), int(found[4])
    if found := _COMPACT.fullmatch(text):
        return int(found[1]), int(found[2]), int(found[3])
    if found := _MONTH.fullmatch(text):
        return int(found[1] or found[4]), int(found[2] or found[3]), 1
    if found := _QUARTER.fullmatch(text):
        return int(found[1] or found[4]), 3 * int(found[2] or found[3]) - 2, 1
    if found := _WEEK.fullmatch(text):
        monday = from_week(np.array([int(found[1])]), np.array([int(found[2])]))[0]
        day: Any = (monday + np.timedelta64(int(found[3] or 1) - 1, "D")).item()
        return day.year, day.month, day.day
    words = re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    names, numbers = [word for word in words if not word.isdecimal()], [w for w in words if w.isdecimal()]
    if len(names) != 1 or (month := month_number(names[0])) is None:
        return None
    if len(numbers) == 2 and len(numbers[0]) == 4:
        numbers.reverse()
    if len(numbers) == 2 and len(numbers[0]) <= 2 and len(numbers[1]) in (2, 4):
        return _year(numbers[1]), month, int(numbers[0])
    return (int(numbers[0]), month, 1) if len(numbers) == 1 and len(numbers[0]) == 4 else None
