"""The intervals between samples that were taken at their own times."""

from typing import Any

import numpy as np

from ..arguments import real
from ..columns import to_numpy
from ..errors import ModelError
from ..linalg import Array
from .stamps import as_stamps


def only_column(times: Any) -> Any:
    """The column of a pandas, polars or Arrow table that has just one. Anything else is returned as it is."""
    if hasattr(times, "columns") and len(times.columns) == 1:
        return times.column(0) if hasattr(times, "column_names") else times[times.columns[0]]
    return times


def intervals_between(times: Any, name: str = "times") -> Array:
    """The time from each stamp to the next: in seconds for datetimes and timedeltas, and else as given.

    Stamps and integers are subtracted before they become floats, which could not hold a date to the
    nanosecond. They may repeat. One that falls or is missing is refused by its row.
    """
    times = only_column(times)
    if (stamps := as_stamps(times, name)) is not None:
        values, missing = stamps.instants.view(np.int64), np.isnat(stamps.instants)
    else:
        values = _numbers(times, name)
        missing = ~np.isfinite(values)
    if missing.any():
        raise ModelError(
            f"{name} is missing or infinite in row {missing.argmax()}. Every sample needs its time: fill it "
            "in, or drop the row."
        )
    if (falls := values[1:] < values[:-1]).any():
        row = int(falls.argmax()) + 1
        before, after = (stamps.text(k) if stamps else values[k] for k in (row - 1, row))
        cure = "Sort the rows by time."
        if stamps and stamps.dated and stamps.zone is None:
            cure += " If the clocks went back then, give the stamps a time zone with tz_localize."
        raise ModelError(f"{name} falls in row {row}, from {before} to {after}. {cure}")
    if values.dtype.kind == "f":
        return np.diff(values.astype(np.float64, copy=False))
    ticks = np.diff(values.astype(np.uint64))  # unsigned, so that no rise can overflow
    return ticks / (10**9 // stamps.tick if stamps else 1)


def _numbers(times: Any, name: str) -> Any:
    try:
        values = to_numpy(times)
        if values.dtype.kind == "b":
            raise ValueError
        values = values if values.dtype.kind in "iu" else real(values, name)
    except ValueError:
        raise ModelError(f"{name} must hold numbers, datetimes or timedeltas, all of one kind.") from None
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise ModelError(f"{name} must hold one time for each row, but has shape {values.shape}.")
    return values
