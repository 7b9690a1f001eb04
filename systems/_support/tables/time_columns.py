"""Finding a table's time: in its index, in one column, or spread over several such as year and month."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..columns import to_numpy
from ..dates.stamps import Stamps, as_stamps
from ..dates.text import WEEKDAYS, from_parts, from_week, month_number, parse_clock
from ..errors import ModelError
from ..labels import plain

Column = tuple[Any, Any]  # a label, and the values in any library

_PARTS = {
    **dict.fromkeys(("year", "yr", "yyyy"), "year"),
    **dict.fromkeys(("quarter", "qtr"), "quarter"),
    **dict.fromkeys(("month", "mon", "mnth", "mo", "mm"), "month"),
    **dict.fromkeys(("week", "wk", "isoweek", "iso_week"), "week"),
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
        return (
            found if found.columns else _in_number(index.name, index, 0, f"The index of {name}")
        )._replace(columns=())
    levels = [(label, index.get_level_values(i)) for i, label in enumerate(index.names)]
    if index.nlevels == 2 and not any(index.names) and _whole(levels[0][1], 1700, 2200) is not None:
        within = _whole(levels[1][1], 1, 12)
        if within is not None and (last := np.nanmax(within)) >= 4:
            guess = _in_parts(
                [("year", levels[0][1]), ("month" if last > 4 else "quarter", levels[1][1])], name
            )
            return guess._replace(columns=(), sure=False)
    found = in_dates(levels, name, "The index")
    found = found if found.columns else _in_parts(levels, name)
    # Another level may count the rows within a date.
    whole = all(i in found.columns or level.nunique() < 2 for i, (_, level) in enumerate(levels))
    return found._replace(columns=(), sure=whole and found.sure)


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
    named = [i for i in dates if len(dates) > 1 and is_time_name(columns[i][0])]
    chosen = next((each for each in (dates, named, places) if len(each) == 1), None)
    if chosen is None:
        labels = [columns[i][0] for i in places]
        return Time(columns=places, doubt=f"{name} has more than one time column, {labels}. Keep one.")
    if isinstance(first := found[chosen[0]], str):
        return Time(columns=places, doubt=first)
    if len(columns) > 1 and first.dated and first.zone is None and _repeats(first):
        for i, (label, column) in enumerate(columns):  # a date that repeats, with the time of day beside it
            if i != chosen[0] and (clock := _time_of_day(label, column)) is not None:
                return Time(Stamps(first.instants + clock), columns=(*places, i))
    return Time(first, columns=places)


def _repeats(stamps: Stamps) -> bool:
    rising = stamps.step or (stamps.instants[1:] > stamps.instants[:-1]).all()
    return not rising and len(np.unique(stamps.instants)) < len(stamps)


def in_numbers(columns: Sequence[Column], name: str) -> Time:
    """The time in columns of numbers, which only their labels tell from channels."""
    parts = _in_parts(columns, name)
    each = [parts] if parts.columns else []
    for i, (label, column) in enumerate(columns):
        named = is_time_name(label)
        if i in parts.columns:
            continue
        if named or (is_numeric(column) and len(column) > 12 and _mostly_moves(_floats(column[:64]))):
            time = _in_number(label, column, i, f"Column {label!r} of {name}")
            if time.stamps is not None or (named and time.doubt) or (named and _mostly_moves(time.counts)):
                each.append(time if named else time._replace(sure=False))
    best = next(
        (time for time in each if time.stamps is not None or time.doubt), each[-1] if each else Time()
    )
    return best._replace(columns=tuple(i for time in each for i in time.columns))


def may_be_time(index: Any, columns: Sequence[Column]) -> str:
    """For a message, the index or a column that seems to say when the rows are; "" if none does."""
    default = index is None or (type(index).__name__ == "RangeIndex" and index.name is None)
    levels = () if default else enumerate(index.names)
    if any(_looks_like_time(name, index.get_level_values(i)) for i, name in levels):
        return "The index"
    return next((f"Column {label!r}" for label, column in columns if _looks_like_time(label, column)), "")


def _looks_like_time(label: Any, column: Any) -> bool:
    cells = [cell for cell in to_numpy(column[:200]).tolist() if cell is not None and cell == cell]
    if len(cells) < 2:
        return False
    if all(isinstance(cell, int | float) for cell in cells):
        return _numbers_look_like_time(label, np.array(cells, float))
    texts = [str(cell).strip().title() for cell in cells]
    kinds = len(set(texts))
    dated = sum(
        bool(re.search(r"\d", text) or month_number(text) or text[:3] in WEEKDAYS) for text in {*texts}
    )
    in_turn = 4 <= kinds < len(texts) and texts[kinds:] == texts[:-kinds]  # months in another language
    return is_date_name(label) or in_turn or 2 * dated > min(len(cells), 8)


def _numbers_look_like_time(label: Any, values: Any) -> bool:
    steps = np.diff(values)
    moves = steps[steps != 0]
    if not len(moves):
        return False
    if 1500 <= values.min() <= values.max() <= 2500 and 0 < moves.min() <= moves.max() <= 1:  # years
        return True
    named = is_date_name(label) or plain(label) in _PARTS
    restarts = (values[1:] == 0) & (values[0] == 0) & (label is None)  # as pandas.concat leaves them
    row_numbers = ((steps == 1) | restarts).all() and values[0] < 1000 and not named
    if row_numbers or (values[0] in (0, 1) and np.allclose(steps, steps[0])):  # they count as we do
        return False
    if (usual := np.median(moves)) <= 0 or not (len(moves) > 3 or is_time_name(label)):
        return False
    tolerance = 0.11 if len(np.unique(moves)) <= 6 else 0.01  # months have 28 to 31 days
    return is_date_name(label) or (np.abs(moves - usual) <= tolerance * usual).mean() >= 0.7


def is_numeric(column: Any) -> bool:
    kind = getattr(column, "dtype", None)
    if hasattr(kind, "is_numeric"):
        return bool(kind.is_numeric())  # type: ignore[union-attr]
    if hasattr(column, "null_count") and kind is None:
        return str(column.type).startswith(("int", "uint", "float", "double", "halffloat", "bool"))
    return getattr(kind, "kind", "O") in "fiubc"


def _floats(column: Any, months: bool = False) -> Any:
    """The column's numbers, with NaN for a blank cell and infinity for text. None if it starts with text."""
    cells = to_numpy(column)
    if cells.ndim != 1 or cells.dtype.kind not in "fiubOUT":
        return None
    if cells.dtype.kind in "fiub":
        return cells.astype(np.float64, copy=False)

    def number(cell: Any) -> float:
        try:
            return float(cell) if cell is not None and str(cell).strip() else np.nan
        except (TypeError, ValueError):
            return (months and month_number(str(cell))) or np.inf

    if all(number(cell) == np.inf for cell in cells[:3].tolist()):
        return None
    return np.array([number(cell) for cell in cells.tolist()])


def _whole(column: Any, low: int, high: int, months: bool = False) -> Any:
    """`_floats`, if they are whole numbers from low to high. A total in the last row counts as text."""
    if (values := _floats(column, months)) is None:
        return None
    valid = (values >= low) & (values <= high) & (values == np.floor(values))
    if valid.all():
        return values if len(values) else None
    numbers = np.isfinite(values)
    wrong = np.flatnonzero(numbers & ~valid)
    total = len(wrong) == 1 and wrong[0] == np.flatnonzero(numbers)[-1] and values[wrong[0]] > 2 * high
    if (len(wrong) and not total) or valid.sum() <= np.isinf(values).sum() + total:
        return None
    return np.where(numbers & ~valid, np.inf, values)


def _dated(convert: Callable[..., Any], parts: list[Any], what: str) -> Time:
    """The dates that `convert` makes of columns from `_floats`. A row with a blank cell has none."""
    if np.isfinite(sum(parts)).all():
        return Time(Stamps(convert(*(part.astype(np.int64) for part in parts))))
    if (text := np.isinf(parts).any(axis=0)).any():
        return Time(doubt=f"{what} holds dates, but row {text.argmax()} is not one. Correct or drop the row.")
    blank = np.isnan(parts).any(axis=0)
    times = convert(*(np.where(blank, 1, part).astype(np.int64) for part in parts))
    times[blank] = np.datetime64("NaT", "D")
    return Time(Stamps(times))


def _mostly_moves(counts: Any) -> bool:
    """Whether most steps have one direction, as those of a clock do and those of a channel do not."""
    if counts is None or len(counts) < 2:
        return counts is not None
    steps = np.diff(counts[np.isfinite(counts)])
    return len(steps) > 0 and max((steps >= 0).mean(), (steps <= 0).mean()) > 0.8


def _time_of_day(label: Any, column: Any) -> Any:
    if _PARTS.get(plain(label)) == "hour" and (hours := _whole(column, 0, 24)) is not None:
        return np.where(np.isfinite(hours), hours, np.nan).astype("m8[h]")
    if is_numeric(column):
        return None
    values = to_numpy(column)
    return values if values.dtype.kind == "m" else parse_clock(values.tolist())


def _in_parts(columns: Sequence[Column], name: str) -> Time:
    """The time in a year and its month, quarter or week, and perhaps a day, an hour and a minute."""
    places = {_PARTS[plain(label)]: i for i, (label, _) in enumerate(columns) if plain(label) in _PARTS}
    parts: dict[str, Any] = {}

    def has(key: str, low: int, high: int) -> bool:
        if (
            key in places
            and (values := _whole(columns[places[key]][1], low, high, key == "month")) is not None
        ):
            parts[key] = values
        return key in parts

    def convert(*values: Any) -> Any:
        of = dict(zip(parts, values, strict=True))
        if "week" in of:
            return from_week(of["year"], of["week"])
        month = of["month"] if "month" in of else 3 * of["quarter"] - 2
        minutes = np.asarray(60 * of.get("hour", 0) + of.get("minute", 0))
        return from_parts(of["year"], month, of.get("day", 1)) + minutes.astype("m8[m]")

    if not has("year", 1000, 2999):
        return Time()
    if has("month", 1, 12) or has("quarter", 1, 4):
        if has("day", 1, 31) and has("hour", 0, 24):
            has("minute", 0, 59)
    elif not has("week", 1, 53):
        return Time()
    used = tuple(places[key] for key in parts)
    found = _dated(convert, list(parts.values()), f"{[columns[i][0] for i in used]} of {name}")
    if "week" in parts and found.stamps is not None:
        # Weeks are numbered in several ways. These are ISO weeks if they follow on, perhaps without week 53.
        known = ~np.isnat(found.stamps.instants)
        steps, new_year = np.diff(found.stamps.days[known]), np.diff(parts["week"][known]) == -51
        if not ((steps == 7) | (new_year & (steps == 14))).all():
            return Time()
    return found._replace(columns=used, sure="week" not in parts)


def _in_number(label: Any, column: Any, place: int, what: str) -> Time:
    """yyyymm, yyyymmdd or a decimal year as dates, and other numbers as a count of time."""
    if (values := _floats(column)) is None or not (finite := np.isfinite(values)).any():
        return Time()
    numbers = values if finite.all() else values[finite]
    named, low, high, found = is_date_name(label), numbers.min(), numbers.max(), None
    if 150001 <= low <= high <= 250012 and (named or high - low > 88) and not (numbers % 1).any():
        found = _dated(lambda n: from_parts(n // 100, n % 100, 1), [values], what)
    elif 15000101 <= low <= high <= 25001231 and (named or high - low > 69) and not (numbers % 1).any():
        found = _dated(lambda n: from_parts(n // 10000, n // 100 % 100, n % 100), [values], what)
    elif 1500 <= low < high <= 2500:
        step = np.median(np.abs(np.diff(numbers)))
        if abs(12 * step - 1) < 0.1 or (named and plain(label) != "time" and abs(4 * step - 1) < 0.03):
            months = np.floor(12 * (values - 1970) + 0.1)  # 2000.08 is February
            found = _dated(lambda n: n.astype("M8[M]"), [months], what)._replace(counts=values, sure=named)
    if found and not (found.stamps and np.isnat(found.stamps.instants[finite]).any()):
        return found._replace(columns=(place,))
    if not (text := np.isinf(values)).any():
        return Time(counts=values, columns=(place,), sure=False)
    if text.sum() > 2 or len(numbers) < 3 or not _mostly_moves(values):
        return Time()
    doubt = f"{what} counts time, but row {text.argmax()} is not a number. Correct or drop the row."
    return Time(columns=(place,), doubt=doubt)
