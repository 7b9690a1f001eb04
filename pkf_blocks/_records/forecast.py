"""Predicting the samples after a record."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from systems import ModelError, PeriodicSystem
from systems._support import arguments as read
from systems._support.errors import MAX_ELEMENTS, check_limit
from systems._support.linalg import apply
from systems._support.tables import Table, following, future_phases, is_table, read_table, with_inputs

from .._filters import passes
from .._filters.exact import ExactRecursion, Traced
from .._running import samples
from .._running.models import ModelReader, capabilities
from .._running.reading import Record, read_for_model, read_tables, with_own
from .._running.samples import Signal, length
from .._running.times import own_intervals
from .estimate import sample_covariance
from .fitted import Fitted, Forecaster, Result, unpacked
from .results import Forecast

_HISTORY = 10_000  # rows of the record that a forecast keeps, to plot them


def forecast(
    model: PeriodicSystem | Fitted | Forecaster[Result],
    z: Signal,
    u: Signal | None = None,
    x0: ArrayLike | None = None,
    P0: ArrayLike | str | None = None,
    *,
    steps: int,
    phase: ArrayLike | None = None,
    R: Signal | None = None,
    times: ArrayLike | None = None,
    future_phase: ArrayLike | None = None,
    future_u: Signal | None = None,
    form: str = "auto",
) -> Forecast | Result:
    """The mean and covariance of z[T], ..., z[T + steps - 1] given a record of T samples.

    Parameters
    ----------
    model, z, x0, P0, phase, R, form
        As for `estimate`. `model` may also be an `AutoFit`, which takes only z, u and `future_u`, and gives
        an `AutoForecast`.
    u : (T + steps, r), or (T, r) together with `future_u`, or 0 for no input
    steps : int
    times : (T,), (T + 1,) or (T + steps,), optional
        As for `estimate`. They may go on with the times to forecast. Any later step is the model's own.
    future_phase : (steps,) integers, optional
        By default those of the dates ahead, or else they count on from the record's last.
        The future samples have the model's own R.
    future_u : (steps, r), or 0 for no input
        If it has dates, they must follow the record's.

    Returns
    -------
    Forecast
    """
    steps = read.integer(steps, "steps")
    if isinstance(model, Forecaster):
        others = {"x0": x0, "P0": P0, "phase": phase, "R": R, "times": times, "future_phase": future_phase}
        if given := [name for name, value in others.items() if value is not None]:
            raise ModelError(f"An AutoFit takes no {given[0]}. Leave it out; the dates of z set the phases.")
        return model._forecast(z, u, steps, future_u)
    plant: PeriodicSystem = read.check_model(model.model if isinstance(model, Fitted) else model)
    whole: Any = u
    if is_table(u) and not isinstance(model, Fitted):
        whole = read_table(u, "u", plant.input_labels, plant.output_labels)
    z = read_table(z, "z", plant.output_labels, plant.input_labels) if is_table(z) else z  # type: ignore[assignment]
    count = length(z)
    if future_u is None:
        u, future_u = split_inputs(u, whole, count, steps)
    fitted, (system, u, x0, P0) = isinstance(model, Fitted) and model, unpacked(model, z, u, x0, P0)
    future_u = fitted._future_inputs(z, u, future_u, steps) if fitted else future_u

    record, n, m = read_for_model(system, z, u, phase, R, times, steps), system.nstates, system.noutputs
    check_limit("The size of the forecast", steps * (n + m * m), MAX_ELEMENTS, "Lower steps.")
    if future_u is None and capabilities(system).needs_u and steps:
        raise ModelError(
            f"The forecast needs the future inputs. Give u {count + steps} rows, or pass future_u with "
            f"{steps} rows, or future_u=0 for none."
        )
    if record.times is None:
        future, index = (
            _future(system, record, steps, future_u, future_phase, phase is None),
            record.table.index,
        )
        future_index = future.table.index
    else:
        future, index, future_index = _timed_future(system, record, steps, future_u, future_phase)

    def work(exact: ExactRecursion) -> Forecast:
        state = exact.start(record.first)
        passes.forward(exact, state, record)
        if future.first is not None:
            exact.view(state).enter(future.first)
        x, mean, cov = np.empty((steps, n)), np.empty((steps, m)), np.empty((steps, m, m))

        def keep(rows: slice, piece: Traced) -> None:
            k, x[rows], cov[rows] = (
                piece.phases,
                piece.prediction.x,
                sample_covariance(system, future, rows, piece),
            )
            mean[rows] = (
                apply(system.C[k], x[rows])
                + apply(system.D[k], samples.chunk(future.inputs, rows))
                + system.offset[k]
            )

        passes.traced(exact, state, future, keep)
        table, last = record.table, slice(-max(_HISTORY, 2 * steps), None)
        past = np.array(read.real(record.z[last], "z")), None if index is None else index[last]
        return Forecast(mean, cov, x, system, future_index, len(record.z), *past, table.names)

    return passes.run_with_sqrt_fallback(
        work, system, x0, P0, form, hands_over=passes.is_long(record, system)
    )


def split_inputs(u: Any, table: Any, count: int, steps: int) -> tuple[Any, Any]:
    """u for a record of `count` rows, and for the steps after it if it covers them. `table` is u as read."""
    if isinstance(u, int | float):
        return u, u
    if u is not None and length(table) == count + steps:
        rows = getattr(table, "iloc", table)
        return rows[:count], rows[count:]
    return u, None


def _timed_future(
    model: PeriodicSystem, record: Record, steps: int, u: Any, phase: Any
) -> tuple[Record, Any, Any]:
    """`_future` for a record at its own times; and the stamps of the record and of the forecast."""
    assert record.times is not None
    reader, count, given = ModelReader(model), len(record.z), len(record.times)
    future_u = read_tables(reader, None, u)[1].values
    inputs = samples.controls(future_u, (steps,), model.ninputs, False, "future_u")
    past, gaps = record.phases(model.period), np.broadcast_to(np.nan, (steps, model.noutputs))
    first = int(past[-1] + 1) % model.period if count else 0
    future = Record(gaps, inputs, first, Table(gaps), times=record.times.after(count))
    future = with_own(reader, future, phase, None, "future_phase")
    future = future.at_times(model, future.first or 0)
    if not given:
        return future, None, None
    unstamped = np.append(past, future.phases(model.period))[given - 1 : count + steps - 1]
    stamps = record.times.labels(own_intervals(model, unstamped))
    return future, stamps[:count], stamps[count : count + steps]


def _future(model: PeriodicSystem, record: Record, steps: int, u: Any, phase: Any, on_dates: bool) -> Record:
    """The steps after a record, as a record of gaps. `on_dates` is false if its phases were given."""
    block = ModelReader(model)
    table, known = record.table, read_tables(block, None, u)[1]
    known = replace(known, name="future_u")
    inputs = samples.controls(known.values, (steps,), block.ncontrols, False, "future_u")
    calendar, periods = model.calendar if on_dates else None, {model.period} if on_dates else ()
    ahead = following(table, steps, calendar, periods)
    ahead = with_inputs(table, ahead, known, calendar, periods, phase is not None or not on_dates)
    first = None
    if phase is None and (dated := future_phases(ahead, calendar)).dated:
        first, phase = dated.first, dated.each
    gaps = np.broadcast_to(np.nan, (steps, block.ninputs))
    return with_own(block, Record(gaps, inputs, first, ahead), phase, None, "future_phase")
