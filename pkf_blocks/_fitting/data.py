"""What a fit reads, and what it keeps so that it can filter, smooth and forecast afterwards."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from systems import ModelError, PeriodicSystem
from systems._support import arguments as read
from systems._support import notebook
from systems._support.dates.calendars import Calendar, Grid
from systems._support.dates.stamps import as_stamps
from systems._support.errors import MAX_PERIOD, check_limit
from systems._support.labels import fitted_to
from systems._support.linalg import Array
from systems._support.tables import (
    Table,
    calendar_for,
    check_same,
    fit_calendar,
    is_table,
    read_table,
    time_columns,
)

from .._running import row_inputs, samples


@dataclass(frozen=True, eq=False)
class Data:
    """The arguments of the record functions for a fit's own record: copies, and all plain data."""

    z: Array
    u: Array | None = None
    x0: Array | None = None
    P0: Array | str | None = None
    phase: NDArray[np.int64] | None = None
    R: Array | None = None
    index: Any = None  # a pandas index or NumPy dates
    names: tuple[str | None, ...] | None = None  # of the columns of z
    times: Any = None  # the rows' own: NumPy numbers or times, or a pandas index

    @classmethod
    def of(cls, table: Table, z: Array, **more: Any) -> "Data":
        names = table.names and tuple(name if isinstance(name, str) else None for name in table.names)
        return cls(z.copy(), index=table.readable_index, names=names or None, **more)

    def arguments(self) -> dict[str, Any]:
        """All but z, by name."""
        return {key: getattr(self, key) for key in ("u", "x0", "P0", "phase", "R", "times")}

    def description(self) -> str:
        """A line for a summary."""
        names, gaps = ", ".join(filter(None, self.names or ())), int(np.isnan(self.z).sum())
        index = range(len(self.z)) if self.index is None else self.index
        span = f"{notebook.stamp(index[0])} to {notebook.stamp(index[-1])}"
        return f"Sample: {names + ', ' if names else ''}{span}, {len(self.z)} rows, {gaps} values missing"

    def table(self) -> Table:
        """The record again. The fit took its time, so uneven steps in it get no more than a warning."""
        names = None if self.names is None else list(self.names)
        if self.index is None or isinstance(self.index, np.ndarray):
            stamps = None if self.index is None else as_stamps(self.index, "z")
            return Table(self.z, "z", names, time_columns.Time(stamps, sure=False))
        time = time_columns.in_index(self.index, "z")._replace(sure=False)
        return Table(self.z, "z", names, time, self.index, True)


class PhasedSeries(NamedTuple):
    """A series with the period, the calendar and the phases of a model that is yet to be found."""

    table: Table
    y: Array  # (T, m)
    period: int
    calendar: Calendar | None
    phase: NDArray[np.int64]


def read_values(table: Table) -> Array:
    """A series as (T, m), with NaN at its gaps."""
    name = table.name
    values = read.real(samples.record(table.values, name, None), name)
    if (infinite := np.isinf(values).any(axis=1)).any():
        raise ModelError(f"{name}[{infinite.argmax()}] is infinite. Mark a missing sample with NaN.")
    if not values.shape[1]:
        raise ModelError(
            f"{name} has 0 channels. Give it a column of values, beside any that holds the time."
        )
    if len(values) and (empty := np.isnan(values).all(axis=0)).any():
        label = (table.names or range(values.shape[1]))[int(empty.argmax())]
        raise ModelError(f"Channel {label!r} of {name} has 0 observations. Drop that column, or fill it.")
    return values


def read_series(y: ArrayLike, period: int | str, phase: ArrayLike | None) -> PhasedSeries:
    table = read_table(y, "y")
    p, calendar, phases = fit_calendar(table, period, given=phase is not None)
    check_limit("The period", p, MAX_PERIOD, "Give it as a number of samples.")
    values = read_values(table)
    each = phases.array(len(values), p) if phase is None else row_inputs.phases(phase, len(values), p).copy()
    return PhasedSeries(table, values, p, calendar, each)


def tied_to_record(model: PeriodicSystem, z: Table, u: Any) -> PeriodicSystem:
    """The model with what it should remember of its record: the time zone, and the names of the columns."""
    if type(model) is not PeriodicSystem or (z.names is None and not is_table(u)):
        return model
    inputs = read_table(u, "u", model.input_labels)
    remembered: dict[str, Any] = {
        "calendar": calendar_for(inputs if z.stamps is None else z, model.calendar),
        "inputs": fitted_to(model.input_labels, inputs.names),
        "outputs": fitted_to(model.output_labels, z.names),
    }
    return PeriodicSystem(**model._arguments() | remembered, name=model.name)._sampled_from(model._origin)


def read_regressors(
    X: Any, name: str, rows: Table, steps: int, names: tuple[str, ...] = ()
) -> tuple[Array, Any]:
    """X as a (steps, r) copy for the same times as `rows`, and its labels or None."""
    table = read_table(X, name, names, every_number=True)
    if rows.stamps is not None or rows.pandas:
        check_same(rows, table)
    values = np.array(read.real(table.values, name))
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or len(values) != steps or (names and values.shape[1] != len(names)):
        raise ModelError(
            f"{name} must have shape ({steps}, {len(names) or 'r'}), a row for each step and a column for "
            f"each regressor, but has shape {np.shape(table.values)}."
        )
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0].tolist()
        label = (table.names or names or range(column + 1))[column]
        raise ModelError(
            f"The regressor {label!r} is missing or infinite in row {row} of {name}. A regressor cannot have "
            "gaps: fill them, as with interpolate()."
        )
    return values, table.names


def distinct_names(names: Any) -> list[str] | None:
    """Column names, if they are distinct strings."""
    return (
        list(names)
        if names and all(isinstance(n, str) for n in names) and len({*names}) == len(names)
        else None
    )


def regressor_labels(names: Any, count: int) -> list[str]:
    """Labels for the regressors, which also answer to the `names` of their columns."""
    return fitted_to(distinct_names(names) or [f"u[{i}]" for i in range(count)], names)


def regression_inputs(X: Any, name: str, rows: Table, steps: int, names: tuple[str, ...]) -> Array:
    """The values (steps, r) of a fit's regressors, which have these `names`, from u or future_u."""
    if X is None and names and steps:
        raise ModelError(
            f"The fit has the regressors {list(names)}, and needs their "
            f"{'values' if name == 'u' else 'future values'}. Pass {name} with {steps} rows."
        )
    if X is None or (np.isscalar(X) and X == 0):
        return np.zeros((steps, len(names)))
    if not names:
        raise ModelError(f"The fit has no regressors, and continues its trend by itself. Leave out {name}.")
    return read_regressors(X, name, rows, steps, names)[0]


def elapsed(table: Table, steps: int, first: Table, calendar: Calendar | None) -> Array:
    """The steps from the start of the record `first` to each row of `table`, by their dates if any."""
    if calendar is None or not all(each.stamps and each.stamps.dated for each in (table, first)):
        return np.arange(float(steps))
    assert table.stamps and first.stamps
    if isinstance(calendar, Grid):
        return calendar.count(table.stamps)[0].astype(float)
    grid = Grid.at(calendar.steadied(first.stamps), calendar.frequency)
    return grid.count(calendar.steadied(table.stamps))[0].astype(float)
