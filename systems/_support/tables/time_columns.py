"""Finding a table's time: in its index, in one column, or spread over several such as year and month."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..dates.stamps import Stamps, as_stamps
from ..dates.text import from_parts, month_number, parse_clock
from ..errors import ModelError
from ..labels import plain

Column = tuple[Any, Any]  # a label, and the values in any library

_PARTS = {
    **dict.fromkeys(("year", "yr", "yyyy"), "year"),
    **dict.fromkeys(("quarter", "qtr"), "quarter"),
    **dict.fromkeys(("month", "mon", "mnth", "mo", "mm"), "month"),
    **dict.fromkeys(("day", "dd"), "day"),
    **dict.fromkeys(("hour", "hr", "hh"), "hour"),
    **dict.fromkeys(("minute", "min"), "minute"),
}
_DATE_NAME = re.compile(
    r"(decimal[ _]?)?(date|year)|date[ _]?time|time[ _]?stamp|month|yyyymm(dd)?|ym|period|ds"
)
_COUNT_NAME = re.compile(r"t|time([ _]?\(?m?s\)?)?|seconds|index|unnamed: 0|")


class Time(NamedTuple):
    """What was found of a table's time."""

    stamps: Stamps | None = None
    counts: Any = None  # numbers that seem to count time, where there are no stamps
    columns: tuple[int, ...] = ()  # the places of the columns that hold it
    sure: bool = True  # false if the values may be something other than times
    doubt: str = ""  # why dates that are there cannot be read


def is_date_name(label: object) -> bool:
    return bool(_DATE_NAME.fullmatch(plain(label))) or plain(label) == "time"


def is_time_name(label: object) -> bool:
    name = plain(label)
    return name in _PARTS or bool(_DATE_NAME.fullmatch(name) or _COUNT_NAME.fullmatch(name))


def in_index(index: Any, name: str) -> Time:
    """The time in a pandas index."""
    if type(index).__name__ == "RangeIndex":
        return Time(counts=None if index.step > 0 else index.to_numpy(), sure=False)
    if index.nlevels == 1:
        found = in_dates([(index.name, index)], name, "The index")
        return (found if found.columns else _in_number(index.name, index, 0))._replace(columns=())
    levels = [(label, index.get_level_values(i)) for i, label in enumerate(index.names)]
    if index.nlevels == 2 and not any(index.names) and _whole(levels[0][1], 1700, 2200) is not None:
        part = "month" if _whole(levels[1][1], 1, 4) is None else "quarter"
        guess = _in_parts([("year", levels[0][1]), (part, levels[1][1])])
        if guess.stamps is not None and levels[1][1].max() >= 4:
            return Time(guess.stamps, sure=False)
    found = in_dates(levels, name, "The index")
    found = found if found.columns else _in_parts(levels)
    # Another level may count the rows within a date.
    whole = all(i in found.columns or level.nunique() < 2 for i, (_, level) in enumerate(levels))
    return found._replace(columns=(), sure=whole)


def in_dates(columns: Sequence[Column], name: str, place: str = "") -> Time:
    """The time in columns of dates, as such or as text."""
    found: dict[int, Stamps | str] = {}
    for i, (label, column) in enumerate(columns):
        try:
            if not is_numeric(column) and (
                stamps := as_stamps(column, f"{place or f'Column {label!r}'} of {name}")
            ):
                found[i] = stamps
        except ModelError as error:
            found[i] = str(error)
    if not found:
        return Time()
    places, dates = tuple(found), [i for i, each in found.items() if getattr(each, "dated", True)]
    named = [i for i in dates if is_time_name(columns[i][0])]
    chosen = next((each for each in (dates, named, places) if len(each) == 1), None)
    if chosen is None:
        labels = [columns[i][0] for i in places]
        return Time(columns=places, doubt=f"{name} has more than one time column, {labels}. Keep one.")
    if isinstance(first := found[chosen[0]], str):
        return Time(columns=places, doubt=first)
    if first.dated and first.zone is None and not first.step and len(np.unique(first.instants)) < len(first):
        for i, (label, column) in enumerate(columns):  # a date that repeats, with the time of day beside it
            if i != chosen[0] and (clock := _time_of_day(label, column)) is not None:
                return Time(Stamps(first.instants + clock), columns=(*places, i))
    return Time(first, columns=places)


def in_numbers(columns: Sequence[Column]) -> Time:
    """The time in columns of numbers, which only their labels tell from channels."""
    parts = _in_parts(columns)
    each = [parts] if parts.columns else []
    for i, (label, column) in enumerate(columns):
        named = is_time_name(label)
        if i in parts.columns:
            continue
        if named or (is_numeric(column) and len(column) > 12 and _mostly_moves(_floats(column[:64]))):
            time = _in_number(label, column, i)
            if time.stamps is not None or (named and _mostly_moves(time.counts)):
                each.append(time if named else time._replace(sure=False))
    best = next((time for time in each if time.stamps is not None), each[-1] if each else Time())
    return best._replace(columns=tuple(i for time in each for i in time.columns))


def is_numeric(column: Any) -> bool:
    kind = getattr(column, "dtype", None)
    if hasattr(kind, "is_numeric"):
        return bool(kind.is_numeric())  # type: ignore[union-attr]
    if hasattr(column, "null_count") and kind is None:
        return str(column.type).startswith(("int", "uint", "float", "double", "halffloat", "bool"))
    return getattr(kind, "kind", "O") in "fiubc"


def _floats(column: Any) -> Any:
    try:
        return np.asarray(column, np.float64)
    except (TypeError, ValueError):
        return None


def _whole(column: Any, low: int, high: int) -> Any:
    """The column as integers, if it holds only those from low to high."""
    values = _floats(column)
    if (
        values is None
        or not len(values)
        or not ((values >= low) & (values <= high) & (values % 1 == 0)).all()
    ):
        return None
    return values.astype(np.int64)


def _mostly_moves(counts: Any) -> bool:
    """Whether most steps have one direction, as those of a clock do and those of a channel do not."""
    if counts is None or len(counts) < 2:
        return counts is not None
    steps = np.diff(counts)
    return max((steps >= 0).mean(), (steps <= 0).mean()) > 0.8


def _time_of_day(label: Any, column: Any) -> Any:
    if _PARTS.get(plain(label)) == "hour" and (hours := _whole(column, 0, 24)) is not None:
        return hours.astype("m8[h]")
    if is_numeric(column):
        return None
    values = np.asarray(column)
    return values if values.dtype.kind == "m" else parse_clock(values.tolist())


def _in_parts(columns: Sequence[Column]) -> Time:
    places = {_PARTS[plain(label)]: i for i, (label, _) in enumerate(columns) if plain(label) in _PARTS}
    used: list[int] = []

    def part(key: str, low: int, high: int) -> Any:
        if key not in places:
            return None
        column = columns[places[key]][1]
        if key == "month" and _floats(column) is None:
            column = [month_number(str(text)) for text in np.asarray(column)]
        if (values := _whole(column, low, high)) is not None:
            used.append(places[key])
        return values

    if (year := part("year", 1000, 2999)) is None:
        return Time()
    if (month := part("month", 1, 12)) is None:
        if (quarter := part("quarter", 1, 4)) is None:
            return Time()
        month = 3 * quarter - 2
    day = part("day", 1, 31)
    times = from_parts(year, month, 1 if day is None else day)
    if day is not None and (hour := part("hour", 0, 24)) is not None:
        minute = part("minute", 0, 59)
        times = times + (60 * hour + (0 if minute is None else minute)).astype("m8[m]")
    return Time(Stamps(times), columns=tuple(used))


def _in_number(label: Any, column: Any, place: int) -> Time:
    """yyyymm, yyyymmdd or a decimal year as dates, and other numbers as a count of time."""
    if (values := _floats(column)) is None or not len(values) or not np.isfinite(values).all():
        return Time()
    named, times = is_date_name(label), None
    low, high = values.min(), values.max()
    if 150001 <= low <= high <= 250012 and (digits := _whole(values, 0, 10**6)) is not None:
        times, named = from_parts(digits // 100, digits % 100, 1), named or high - low > 88
    elif 15000101 <= low <= high <= 25001231 and (digits := _whole(values, 0, 10**8)) is not None:
        times, named = (
            from_parts(digits // 10000, digits // 100 % 100, digits % 100),
            named or high - low > 69,
        )
    elif 1500 <= low < high <= 2500:
        step = np.median(np.abs(np.diff(values)))
        if abs(12 * step - 1) < 0.1 or (named and plain(label) != "time" and abs(4 * step - 1) < 0.03):
            months = np.floor(12 * (values - 1970) + 0.1).astype(np.int64)  # 2000.08 is February
            return Time(Stamps(months.view("M8[M]")), values, (place,), sure=named)
    if times is not None and named and not np.isnat(times).any():
        return Time(Stamps(times), columns=(place,))
    return Time(counts=values, columns=(place,), sure=False)
