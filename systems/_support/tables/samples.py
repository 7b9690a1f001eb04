"""One sample that carries labels: a dict, a named tuple, or a row of a table."""

import difflib
import re
from collections.abc import Mapping, Sequence
from datetime import date
from functools import lru_cache
from typing import Any

import numpy as np

from ..arguments import is_pandas
from ..columns import to_numpy
from ..dates.stamps import Stamps, as_stamps
from ..errors import ModelError, warn
from ..labels import as_named_in, places, plain
from .records import as_dict, columns_of, is_named, is_table, read_table
from .time_columns import in_dates, in_index, is_time_name

_DATES = (date, np.datetime64)


def read_sample(value: Any, name: str, labels: Sequence[str] = (), others: Sequence[str] = ()) -> Any:
    """The values in the order of `labels`, for a sample that has labels; any other comes back as it is.

    A label that a dict or a named tuple lacks is a gap.
    """
    if is_named(value):
        given = as_dict(value)
        keys = tuple(key for key, item in given.items() if not _is_time(key, item, labels))
        order, doubt = _order(keys, tuple(as_named_in(keys, labels)), name, isinstance(value, Mapping))
        if doubt:
            warn(doubt)
        return [np.nan if i is None else given[keys[i]] for i in order]
    if isinstance(value, np.void | np.ma.mvoid) and value.dtype.names:
        row = np.ma.array([value.data], mask=[value.mask]) if hasattr(value, "mask") else np.atleast_1d(value)
        return read_table(row, name, labels, others, every_number=True).values
    if not is_table(value):
        return value
    if (cells := _as_row(value)) is not None:
        if not labels or None not in places(list(cells), labels, name):
            return read_sample(cells, name, labels)
        return read_table([cells], name, labels, others, every_number=True).values
    if not any(hasattr(value, key) for key in ("columns", "data_vars")) and np.ndim(value) < 2:
        return to_numpy(value)
    return read_table(value, name, labels, others, every_number=True).values


def stamp_of(value: Any, name: str) -> Stamps | None:
    """The date that a sample carries, if it carries just one."""
    if is_named(value):
        items = list(as_dict(value).items())
    elif is_pandas(value) and value.ndim == 1:
        items = [("time", value.name), *value.items()]
    elif (row := _as_row(value)) is not None:
        items = [*row.items(), *((key, c.to_numpy()[()]) for key, c in value.coords.items() if not c.ndim)]
    elif hasattr(value, "columns") and len(value) == 1:
        return _time_of_row(value, name)
    else:
        return None
    dates = [item for key, item in items if _is_date(item) or (isinstance(item, str) and is_time_name(key))]
    found = [stamps for item in dates if (stamps := as_stamps([item], f"The date of {name}")) is not None]
    return found[0] if len(found) == 1 and not np.isnat(found[0].instants[0]) else None


def _time_of_row(table: Any, name: str) -> Stamps | None:
    own = in_index(table.index, name).stamps if is_pandas(table) else None
    stamps = own or in_dates(columns_of(table, name), name).stamps
    return stamps if stamps and stamps.dated else None


def _is_date(item: Any) -> bool:
    return isinstance(item, _DATES) or hasattr(item, "start_time")


def _is_time(key: Any, item: Any, labels: Sequence[str]) -> bool:
    if type(item) is float and key != "Index":
        return False
    return key not in labels and (key == "Index" or _is_date(item))  # itertuples calls the index "Index"


def _as_row(value: Any) -> dict[Any, Any] | None:
    """A Series, or what xarray gives for one time, by label."""
    if is_pandas(value) and value.ndim == 1:
        return dict(value.items()) if value.index.is_unique else None
    if hasattr(value, "data_vars") and not value.dims:
        return {key: item.item() for key, item in value.data_vars.items()}
    if hasattr(value, "get_index") and getattr(value, "ndim", 0) == 1:
        return dict(zip(value.get_index(value.dims[0]), value.to_numpy().tolist(), strict=True))
    return None


@lru_cache(256)
def _order(
    keys: tuple[Any, ...], labels: tuple[str, ...], name: str, mapping: bool
) -> tuple[list[int | None], str]:
    """Which key gives each label, and a warning if that is in doubt."""
    found, by_position = places(keys, labels, name), list[int | None](range(len(keys)))
    if not labels:
        return by_position, ""
    absent = [label for label, place in zip(labels, found, strict=True) if place is None]
    unknown = [key for i, key in enumerate(keys) if i not in found and not is_time_name(key)]
    if not absent or not (unknown or (not mapping and len(absent) == len(labels) == len(keys))):
        return found, ""
    problem = f"{name} has {unknown} but not {absent}"
    in_place = len(keys) == len(labels) and all(place in (None, i) for i, place in enumerate(found))
    if len(absent) == len(labels):
        if in_place and (not mapping or len(keys) == 1 == labels[0].count("[0]")):
            return by_position, ""
        raise ModelError(f"{problem}. Use those labels, or pass the values as a list.")
    if not mapping and (renamed := [key for key in unknown if re.fullmatch(r"_\d+", key)]):
        if len(renamed) == len(absent) == 1 and not absent[0].isidentifier():
            return [keys.index(renamed[0]) if place is None else place for place in found], ""
        if not in_place:
            raise ModelError(f"{problem}: a named tuple cannot hold such labels. Pass a dict.")
    if not mapping and in_place:
        return by_position, f"{problem}, and is read by position. Rename the fields, or pass a dict."
    close = any(difflib.get_close_matches(plain(key), list(map(plain, absent)), 1, 0.8) for key in unknown)
    return found, f"{problem}, which is taken as a gap. Check the spelling." if close else ""
