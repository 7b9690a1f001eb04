"""Samples at their own times: the interval after each row, and the exact matrices for it."""

import datetime
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from systems import ModelError, NonlinearModel, PeriodicSystem
from systems._equations.constant_plant import ConstantPlant
from systems._support import arguments as read
from systems._support.columns import to_numpy
from systems._support.dates.intervals import intervals_between, only_column
from systems._support.dates.stamps import Stamps, as_stamps
from systems._support.errors import warn
from systems._support.linalg import Array
from systems._support.tables import Table
from systems._support.tables.records import as_index

from .row_inputs import RowMatrices
from .samples import SampleError, length

# Intervals that are so many times the model's own suggest milliseconds for seconds, or seconds for hours.
_OTHER_UNIT = 500
OVERFLOW = "is so long that the plant's state overflows. Check the unit: datetimes are read in seconds."


class Times:
    """The stamps of some rows, perhaps with that of the next. They are converted a chunk at a time."""

    def __init__(self, stamps: Any) -> None:
        self.stamps = stamps  # an array, an index or a column, which can be sliced by position

    def __len__(self) -> int:
        return len(self.stamps)

    def after(self, rows: int) -> "Times":
        return Times(self.stamps[rows:])

    def intervals(self, rows: slice) -> Array:
        """The time from each of these rows to the next, or NaN where no stamp follows."""
        intervals = np.full(rows.stop - rows.start, np.nan)
        if len(stamps := self.stamps[rows.start : rows.stop + 1]):
            try:
                intervals[: len(stamps) - 1] = intervals_between(stamps)
            except ModelError:
                intervals_between(self.stamps)  # the same error, with its row counted from the first
                raise
        return intervals

    def numbers(self, rows: slice) -> Array:
        """The stamps of these rows if they are plain numbers, and else none."""
        stamps = self.stamps[rows]
        if not len(stamps) or as_stamps(stamps, "times") is not None:
            return np.empty(0)
        return read.real(stamps, "times").ravel()

    def labels(self, later: Array | None = None) -> Any:
        """The stamps as an index for a result, followed by one more after each of the intervals `later`."""
        ahead, name = np.cumsum(() if later is None else later), getattr(self.stamps, "name", None)
        if (stamps := as_stamps(self.stamps, "times")) is None:
            numbers = np.array(to_numpy(self.stamps))
            return np.append(numbers, numbers[-1] + ahead) if len(ahead) else numbers
        if len(ahead):
            ticks = np.round(ahead * 1e9).astype("m8[ns]")
            # Microseconds where they are exact, since nanoseconds can hold only the years 1678 to 2262.
            if ((microseconds := ticks.astype("m8[us]")) == ticks).all():
                ticks = microseconds
            stamps = Stamps(np.append(stamps.instants, stamps.instants[-1] + ticks), stamps.zone)
        return as_index(stamps, name, hasattr(self.stamps, "is_monotonic_increasing")).copy()


def read_times(times: Any, table: Table, steps: int, dt: float, ahead: int = 0) -> Times:
    """`times` for the `steps` rows of this table. A forecast may have stamps for the rows `ahead` too.

    `dt` is the model's own interval.
    """
    if isinstance(times, str | Mapping) or not hasattr(times, "__len__") or getattr(times, "ndim", 1) == 0:
        raise ModelError(f"times must hold the time of each row, as in times=table.index, not {times!r:.40}.")
    times = only_column(times)
    if hasattr(times, "iloc") and times.ndim == 1:  # a pandas Series
        _check_order(times.index, table.rows)
        times = times.set_axis(range(len(times)))
    kind = getattr(getattr(times, "dtype", None), "kind", None)
    if isinstance(times, list | tuple | range) or kind in ("O", "U", "S") or getattr(times, "ndim", 1) != 1:
        intervals_between(times)  # what is not stored as numbers is checked and converted whole
        labels = Times(times).labels()
        times = labels.ravel() if isinstance(labels, np.ndarray) else labels
    if length(times) - steps not in (0, 1, ahead, ahead + 1):
        more = f", or {steps + ahead} with those of the forecast" if ahead > 1 else ""
        raise ModelError(
            f"times has {length(times)} stamps, but z has {steps} rows. Give one for each row, or "
            f"{steps + 1} with that of the next sample{more}."
        )
    _check_scale(found := Times(times), dt)
    return found


def _check_scale(times: Times, dt: float) -> None:
    """Warn of stamps that are too coarse to hold their intervals, or that seem to be in another unit."""
    count = min(len(times), 1000)
    if count < 2:
        return
    intervals = times.intervals(slice(0, count - 1))
    if _is_float(times.stamps):
        last = to_numpy(times.stamps[len(times) - 1 :])
        resolution = float(np.spacing(np.abs(last)).max())
        if last.dtype.itemsize < 8 and resolution > 0.01 * intervals.mean():
            warn(
                f"times is {last.dtype}, which near {last.max():g} holds only multiples of {resolution:g}, "
                "so its intervals are wrong. Read the stamps from their source as float64 or as datetimes."
            )
    if count >= 10 and (usual := float(np.median(intervals))) > _OTHER_UNIT * dt:
        warn(
            f"The usual interval in times is {usual:g}, but the model's own is {dt:g}. Numbers must be in "
            "the plant's unit of time, and datetimes are read in seconds. Convert them; or, if they are "
            "right, build the model with an interval like theirs."
        )


def _is_float(stamps: Any) -> bool:
    return "float" in str(getattr(stamps, "dtype", getattr(stamps, "type", ""))).lower()


def _check_order(index: Any, rows: Any) -> None:
    if rows is None or len(rows) != len(index) or index.equals(rows):
        return
    if index.is_unique and rows.is_unique and rows.isin(index).all():
        raise ModelError("times and z have the same rows in different orders. Sort both in the same way.")


def read_interval(dt: Any) -> float:
    """The length of one step: a number, or a timedelta in seconds."""
    if isinstance(dt, datetime.timedelta):
        dt = dt.total_seconds() if type(dt) is datetime.timedelta else dt / datetime.timedelta(seconds=1)
    elif isinstance(dt, np.timedelta64) and np.datetime_data(dt)[0] not in ("generic", "Y", "M"):
        dt = dt / np.timedelta64(1, "s")
    seconds = None if isinstance(dt, bool | np.timedelta64 | np.datetime64) else read.real(dt, "dt")
    if seconds is None or seconds.size != 1 or not 0 <= seconds.item() < math.inf:
        raise ModelError(f"dt must be the length of the step, a number or a timedelta from 0 up, not {dt!r}.")
    return float(seconds.item())


def plant_of(model: PeriodicSystem, keyword: str) -> ConstantPlant:
    """The continuous plant that gives this model's matrices for any interval."""
    if (plant := model._origin.plant) is None:
        raise ModelError(
            f"{keyword}= needs a model that remembers its continuous plant. Build it with systems.discretize "
            "from one constant plant and its noise_density, without N. For any other model, pass each step's "
            "own matrices to KalmanFilter.predict as A=, B= and Q=."
        )
    return plant


def discrete_refusal(keyword: str) -> ModelError:
    return ModelError(
        f"{keyword}= needs a continuous plant, and this model's is discrete. Build it from dx/dt, or pass "
        "the length of each step to the plant as an input."
    )


def sampled(plant: ConstantPlant, intervals: Array) -> RowMatrices:
    """A, B and Q for each interval. An error counts rows from the first."""
    rows = np.empty((len(intervals), plant.width))
    if (row := plant.sample_into(intervals, rows)) >= 0:
        raise SampleError(
            "times", (row,), f"is followed by an interval of {intervals[row]:g}, which {OVERFLOW}"
        )
    return RowMatrices(*plant.split(rows))


def own_intervals(model: PeriodicSystem | NonlinearModel, phases: Any) -> Array:
    """The lengths of the model's own steps from these phases."""
    return np.full(len(phases), model.dt) if model.intervals is None else model.intervals[phases]


def matrices_at(
    model: PeriodicSystem, times: Times, phases: Callable[[Any], Any]
) -> Callable[[slice], RowMatrices]:
    """A function that gives the matrices of some rows. `phases` gives those of an array of rows."""
    plant = plant_of(model, "times")

    def matrices(rows: slice) -> RowMatrices:
        intervals = times.intervals(rows)
        if len(last := np.flatnonzero(np.isnan(intervals))):  # with no next stamp, a step is the model's own
            intervals[last] = own_intervals(model, phases(rows.start + last))
        return sampled(plant, intervals)

    return matrices
