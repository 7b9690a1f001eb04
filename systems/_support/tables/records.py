"""A record of any table library, taken apart into an array, labels and time."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import timedelta, timezone
from functools import cached_property
from typing import Any

import numpy as np

from ..arguments import is_pandas, real
from ..columns import library_of, to_numpy
from ..dates.stamps import Stamps
from ..dates.zones import Counts
from ..errors import ModelError, warn
from ..labels import FittedLabel, as_named_in, places, plain
from . import time_columns
from .time_columns import Column, Time

_LIBRARIES = ("pandas", "polars", "pyarrow", "xarray")


@dataclass(eq=False)
class Table:
    """A record as it was given, taken apart.

    Attributes
    ----------
    values : (T, channels), in the order of the labels that were asked for
        What was not a table is kept as it came.
    names : the labels of those columns, or None
    rows : the pandas index that came with it, or None
    pandas : whether it was a Series or a DataFrame
    as_typed : whether it had a column for each label, to the letter
    other_columns : those that no label asked for, where the table has some to spare
    """

    values: Any
    name: str = "z"
    names: list[Any] | None = None
    time: Time = field(default_factory=Time)
    rows: Any = None
    pandas: bool = False
    time_label: Any = None
    as_typed: bool = False
    other_columns: Sequence[Column] = ()

    @property
    def stamps(self) -> Stamps | None:
        return self.time.stamps

    @cached_property
    def index(self) -> Any:
        """What labels the rows of a result: the time column, or else the table's own index, or None."""
        if self.stamps is None or (self.rows is not None and not self.time.columns):
            return self.rows
        return as_index(self.stamps, self.time_label, self.rows is not None)

    @property
    def readable_index(self) -> Any:
        """An `index` that can be read again as the same time.

        Text may give each stamp its own offset from UTC, and a DatetimeIndex can hold only one.
        """
        stamps, index = self.stamps, self.index
        if not (stamps and hasattr(index, "tz") and " or " in (stamps.zone_name or "")):
            return index
        zones = (timezone(timedelta(seconds=ahead)) for ahead in stamps.offsets.tolist())
        local = [stamp.tz_convert(zone) for stamp, zone in zip(index, zones, strict=True)]
        return sys.modules["pandas"].Index(local, object, name=index.name)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | Counts) -> Table:
        stamps, counts, index = (x if x is None else x[rows] for x in (*self.time[:2], self.rows))
        time = self.time._replace(stamps=stamps, counts=counts)
        return replace(self, values=self.values[rows], time=time, rows=index)


def as_index(stamps: Stamps, label: Any, pandas: bool) -> Any:
    """A pandas index if that is asked for, or is at hand to hold a zone; or else NumPy's local times."""
    if pandas or stamps.zone is not None:
        with suppress(ImportError):
            import pandas as pd

            index = pd.Index(stamps.instants, name=label, copy=False)
            return index if stamps.zone is None else index.tz_localize("UTC").tz_convert(stamps.zone)
    return stamps.wall


def is_table(data: Any) -> bool:
    """Whether `data` carries labels or time that `read_table` would use."""
    if data is None or isinstance(data, np.ndarray):
        return data is not None and data.dtype.names is not None
    if isinstance(data, list | tuple) and not hasattr(data, "_fields"):
        return _is_row(next((row for row in data if row is not None), None))
    return library_of(data) in _LIBRARIES or is_named(data) or isinstance(data, Table) or is_pandas(data)


def is_named(sample: Any) -> bool:
    """Whether `sample` is a dict or a named tuple."""
    if isinstance(sample, tuple):
        return hasattr(sample, "_fields")
    return isinstance(sample, Mapping) and not hasattr(sample, "data_vars")


def _is_row(sample: Any) -> bool:
    """Whether `sample` is named, or is a row of a structured array."""
    return is_named(sample) or (isinstance(sample, np.void | np.ma.mvoid) and bool(sample.dtype.names))


def read_table(
    data: Any,
    name: str,
    labels: Sequence[str] = (),
    others: Sequence[str] = (),
    *,
    every_number: bool = False,
) -> Table:
    """Take the columns that carry `labels`, or else all but the time, by position.

    `others` label the other of z and u. Columns of numbers such as year and month are the time, unless they
    are needed to fill `labels`, or `every_number` asks for them as channels.
    """
    if isinstance(data, Table):
        return data
    if not is_table(data):
        return Table(data, name)
    pandas = is_pandas(data)
    if library_of(data) == "xarray":
        data = _from_xarray(data, name, labels)
    columns, rows = columns_of(data, name), data.index if is_pandas(data) else None
    names = [label for label, _ in columns]
    _check_separator(columns, rows, name)
    found = places(names, labels, name)
    rest = [i for i in range(len(columns)) if i not in found]
    matched = bool(labels) and None not in found
    needed = len(columns) if every_number else max(len(labels), 1)
    time, unused = _time(rows, [columns[i] for i in rest], name, 0 if matched else needed)
    time = time._replace(columns=tuple(rest[i] for i in time.columns))
    if not matched:
        dropped = {rest[i] for i in unused} | {
            i for i in rest if len(columns) > needed and _is_blank(*columns[i])
        }
        kept = [i for i in range(len(columns)) if i not in dropped]
        _check_by_position([names[i] for i in kept], name, labels, others)
    else:
        kept = [i for i in found if i is not None]
    label = names[time.columns[0]] if len(time.columns) == 1 else getattr(rows, "name", None)
    values = _values(data, columns, kept, name).view()
    with suppress(ValueError):  # pandas lends its memory as read-only, which kernels would have copied
        values.flags.writeable = True
    taken = [names[i] for i in kept]
    spare = [columns[i] for i in rest if len(columns) > needed and names[i] not in others]
    as_typed = matched and taken == [*labels]
    return _without_blank_lines(Table(values, name, taken, time, rows, pandas, label, as_typed, spare))


def read_stack(data: Any, read: Callable[[Any], Table]) -> tuple[Any, list[Table]]:
    """A DataArray of many series as (series, T, channels), with the table that `read` makes of the first."""
    timed = [dim for dim in data.dims if data.get_index(dim).dtype.kind in "Mm"]
    if len(timed) == 1:
        series, *rest = (dim for dim in data.dims if dim != timed[0])
        data = data.transpose(series, timed[0], *rest)
    first, values = read(data[0]), _without_fill_values(data).to_numpy()
    if data.ndim == 3 and first.names != (names := list(data.get_index(data.dims[2]))):
        values = values[..., [names.index(name) for name in first.names or ()]]
    return values, [first]


def carries(data: Any, labels: Sequence[str]) -> bool:
    """Whether a table or a sample has all these labels."""
    if library_of(data) == "xarray":
        names = [
            *getattr(data, "data_vars", ()),
            *(x for i in data.indexes.values() if i.dtype.kind == "O" for x in i),
        ]
    elif is_named(data) or (is_pandas(data) and data.ndim == 1):
        names = [*as_dict(data)] if is_named(data) else [data.name, *data.index[: 4 * len(labels) + 64]]
    else:
        names = (
            [label for label, _ in columns_of(data, "z")]
            if is_table(data) and not isinstance(data, Table)
            else []
        )
    return set(map(plain, as_named_in(names, labels))) <= set(map(plain, names))


def _without_blank_lines(table: Table) -> Table:
    """A blank line in a file is read as a row with no time and no values."""
    stamps, counts = table.time[:2]
    if (stamps is None and counts is None) or (stamps is not None and stamps.step):
        return table
    blank = np.isnan(counts) if stamps is None else np.isnat(stamps.instants)
    blank[blank] = np.isnan(table.values[blank]).all(axis=1)
    return table[np.flatnonzero(~blank)] if blank.any() else table


def _check_separator(columns: list[Column], rows: Any, name: str) -> None:
    """Refuse a file that was split at its commas and has another separator.

    With decimal commas, pandas makes an index of the start of each line, and data of the last decimals.
    """
    has_index = rows is not None and len(rows) and rows.dtype.kind == "O"
    labels = [label for label, _ in columns] + (list(rows.names) if has_index else [])
    header = "".join(label for label in labels if isinstance(label, str))
    line = " ".join(map(str, rows[0] if rows.nlevels > 1 else rows[:1])) if has_index else ""
    if header.count("\r") > 1 and not has_index and not len(columns[0][1]):
        raise ModelError(
            f"{name} has no rows, because the lines of its file end in a carriage return. State that line "
            "end, as with polars.read_csv(file, eol_char='\\r')."
        )
    for separator in ";\t|":
        if separator in header and not line:
            line = " ".join(str(cell) for cell in to_numpy(columns[0][1][:1]).tolist() if len(columns) == 1)
        if separator in line and (separator in header or re.search(r"\d[;\t]-?\d+$", line)):
            raise ModelError(
                f"{name} starts with {line!r}, so its file has the separator {separator!r} and was read with "
                f"another. State the separator, as with pandas.read_csv(file, sep={separator!r}), and add "
                "decimal=',' if the numbers have decimal commas."
            )


def _time(rows: Any, columns: list[Column], name: str, needed: int) -> tuple[Time, tuple[int, ...]]:
    """The table's time, and the columns that hold times. So many of the others are `needed` as channels."""
    own = Time() if rows is None else time_columns.in_index(rows, name)
    found = time_columns.in_dates(columns, name)
    rest, unused = [i for i in range(len(columns)) if i not in found.columns], found.columns
    if len(rest) > needed:
        counted = time_columns.in_numbers([columns[i] for i in rest], name)
        counted = counted._replace(columns=tuple(rest[i] for i in counted.columns))
        if own.stamps is None and not found.columns:
            found = counted
        # Beside dates, a lone column such as "time" is a channel.
        if (
            found is counted
            or len(counted.columns) > 1
            or any(_is_unnamed(columns[i][0]) for i in counted.columns)
        ):
            unused += counted.columns
    return own if own.stamps is not None or own.doubt or not found.columns else found, unused


def _is_unnamed(label: Any) -> bool:
    return not plain(label) or plain(label).startswith(("unnamed: ", "_duplicated_"))


def _is_blank(label: Any, column: Any) -> bool:
    """Whether this is the empty column that a separator at the end of each line of a file makes."""
    return _is_unnamed(label) and all(item is None or item != item for item in to_numpy(column).tolist())


def _check_by_position(names: list[Any], name: str, labels: Sequence[str], others: Sequence[str]) -> None:
    """Refuse to take columns by position if their labels say that it is wrong."""
    found = places(names, labels, name)
    by_position = f"or pass {name}.to_numpy() to take the columns by position."
    in_place = len(names) == len(labels) and all(place in (None, i) for i, place in enumerate(found))
    present = [label for label, place in zip(labels, found, strict=True) if place is not None]
    if present and (not in_place or set(present) & set(names)):
        absent = [label for label in labels if label not in present]
        raise ModelError(
            f"{name} has the columns {present} but not {absent}. Add or rename them (a column of NaN is a "
            f"channel that is all gaps), {by_position}"
        )
    foreign = [given for given in names if plain(given) in map(plain, others)]
    if labels and not present and foreign:
        message = (
            f"{name} should carry {list(labels)}, but has {foreign}, which belongs to the other of z and u. "
            f"Check the order of the arguments, {by_position}"
        )
        if set(foreign) & set(others):
            raise ModelError(message)
        warn(message)
    if labels and len(names) != len(labels):
        raise ModelError(
            f"{name} must have shape (T, {len(labels)}), but has the columns {names}, and none is among "
            f"{[getattr(label, 'column', label) for label in labels]}. Select the columns to use, or give "
            "them those labels. If they came from a file, state its separator, and skip any lines above its "
            "header."
        )
    if not present and not foreign and (expected := _other_names(names, labels, name)):
        warn(
            f"{name} has the columns {names}, which are taken by position for {expected}. Rename them, or "
            f"pass {name}.to_numpy() if that order is right."
        )


def _other_names(names: list[Any], labels: Sequence[str], name: str) -> list[Any]:
    """The names that were expected, if there is reason to doubt that these columns are the same in turn."""
    expected = [getattr(label, "column", label) for label in labels]
    fitted = bool(labels) and isinstance(labels[0], FittedLabel) and (len(labels) > 1 or name.endswith("u"))
    if fitted and all(isinstance(each, str) for each in (*names, *expected)):
        return expected
    words, wanted = ([set(re.findall(r"[^\W_]+", plain(x))) for x in each] for each in (names, expected))
    crossed = (
        any(other and other <= has for other in wanted) and not own <= has
        for own, has in zip(wanted, words, strict=False)
    )
    return expected if any(crossed) else []


def columns_of(data: Any, name: str) -> list[Column]:
    if is_pandas(data):
        return [(data.name, data)] if data.ndim == 1 else list(data.items())
    if isinstance(data, np.ndarray):
        return [(label, data[label]) for label in data.dtype.names or ()]
    if is_named(data):
        columns = [
            (key, to_numpy(c) if isinstance(c, list | tuple) else c) for key, c in as_dict(data).items()
        ]
        if len(shapes := {_shape(column) for _, column in columns}) != 1 or len(shapes.pop()) != 1:
            raise ModelError(
                f"{name} must hold a column of one length for each label. Give one sample to step."
            )
        indexes = [column.index for _, column in columns if is_pandas(column)]
        if not all(index.equals(indexes[0]) for index in indexes):
            raise ModelError(
                f"The columns of {name} have different indexes. Join them with pandas.DataFrame."
            )
        return columns
    if isinstance(data, list | tuple):
        if not all(row is None or _is_row(row) for row in data):
            raise ModelError(f"{name} mixes rows with and without labels. Give all of them in one form.")
        rows = [{} if row is None else as_dict(row) for row in data]
        keys = dict.fromkeys(key for row in rows for key in row)
        return [(key, np.array([row.get(key) for row in rows], object)) for key in keys]
    if hasattr(data, "collect"):
        raise ModelError(f"{name} is a lazy table. Pass {name}.collect().")
    if hasattr(data, "get_columns"):
        return [(column.name, column) for column in data.get_columns()]
    if hasattr(data, "column_names"):
        return list(zip(data.column_names, data.columns, strict=True))
    return [(getattr(data, "name", None) or None, data)]


def _shape(column: Any) -> tuple[int, ...]:
    return (len(column),) if hasattr(column, "null_count") else np.shape(column)


def as_dict(sample: Any) -> Mapping[Any, Any]:
    if isinstance(sample, Mapping):
        return sample
    return dict(zip(getattr(sample, "_fields", None) or sample.dtype.names, sample, strict=True))


def _values(data: Any, columns: list[Column], kept: list[int], name: str) -> Any:
    """The chosen columns as one array: a view where that can be, so that a long record is not copied."""
    if is_pandas(data) and data.ndim == 2 and len(kept) == len(columns) > 1 and kept == sorted(kept):
        kinds = {column.dtype for _, column in columns}
        if len(kinds) == 1 and isinstance(kind := kinds.pop(), np.dtype) and kind.kind in "fiub":
            return data.to_numpy()
    arrays = [_numbers(*columns[i], name) for i in kept]
    if len(arrays) == 1:
        return arrays[0][:, None]
    return np.stack(arrays, axis=1) if arrays else np.empty((len(columns[0][1] if columns else data), 0))


def _numbers(label: Any, column: Any, name: str) -> Any:
    values = to_numpy(column)
    what = name if label is None else f"Column {label!r} of {name}"
    if values.ndim != 1:
        raise ModelError(f"{what} must hold one number in each row, but has shape {values.shape}.")
    if values.dtype.kind in "fiub" or not len(values):
        return values if len(values) else np.empty(0)
    cells = values.tolist() if values.dtype.kind in "OUT" else []
    if texts := [row for row, cell in enumerate(cells) if isinstance(cell, str)]:
        row = next((row for row in texts if not _is_number(cells[row])), texts[0])
        raise ModelError(
            f"{what} must hold real numbers, but holds text such as {cells[row]!r}, in row {row}. Drop the "
            "column or the row, or convert it. When you read a file, state its separator, its decimal mark, "
            "its marks for a gap, and the lines to skip above its header."
        )
    return real(values, what)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _without_fill_values(array: Any) -> Any:
    """A DataArray with NaN for the gaps that its attributes still mark, as in a file that was not decoded."""
    marks = [mark for key in ("_FillValue", "missing_value") for mark in np.ravel(array.attrs.get(key, ()))]
    return array.where(~array.isin(marks)) if marks else array


def _from_xarray(data: Any, name: str, labels: Sequence[str]) -> Any:
    """A DataArray or a Dataset as a pandas object, with time along its rows."""
    whole = hasattr(data, "data_vars")
    if whole and (found := places(list(data.data_vars), labels, name)) and None not in found:
        data = data[[list(data.data_vars)[i] for i in found if i is not None]]
    if not 1 <= len(data.dims) <= 2 - whole:
        raise ModelError(
            f"{name} has the dimensions {list(data.dims)}, where time and at most the channels are wanted. "
            "Select one series with sel."
        )
    data = data.map(_without_fill_values) if whole else _without_fill_values(data)
    timed = [c for c in data.coords.values() if c.ndim == 1 and c.dtype.kind in "Mm"]
    if len(timed) == 1 and timed[0].name not in data.dims:
        data = data.swap_dims({timed[0].dims[0]: timed[0].name})
    dims = list(data.dims)
    if len(dims) == 2:
        first, second = (data.get_index(dim) for dim in dims)
        labelled = bool(labels) and None not in places(
            first.tolist() if first.dtype.kind == "O" else [], labels, name
        )
        if first.dtype.kind not in "Mm" and (labelled or second.dtype.kind in "Mm" or dims[1] == "time"):
            data = data.transpose()
    table = data.reset_coords(drop=True).to_dataframe() if whole else data.to_pandas()
    if hasattr(table.index, "to_datetimeindex"):  # a climate model's own calendar
        table = table.set_axis(sys.modules["pandas"].Index([stamp.isoformat() for stamp in table.index]))
    return table
