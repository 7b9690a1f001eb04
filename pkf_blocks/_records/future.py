"""Reading a record together with the steps that follow it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from systems import ModelError
from systems._support.errors import MAX_ELEMENTS, check_limit
from systems._support.linalg import Array
from systems._support.tables import Table, following, future_phases, is_table, read_table, with_inputs

from .._filters import passes
from .._filters.exact import ExactRecursion
from .._running import samples
from .._running.models import Model, ModelReader, capabilities, frame_of
from .._running.reading import Record, read_for_model, read_tables, with_own
from .._running.samples import length
from .._running.times import own_intervals
from .fitted import Fitted, model_of, unpacked


class Continued(NamedTuple):
    """A model with its start, a record, and the steps after it as a record of gaps."""

    model: Any  # a PeriodicSystem, or for `forecast` a NonlinearModel
    x0: Any
    P0: Any
    record: Record
    future: Record
    past_index: Any  # the labels of the record's rows, or None
    future_index: Any

    def state_after_record(self, exact: ExactRecursion) -> Array:
        """The filter's state, ready for the first step of the future."""
        state = exact.start(self.record.first)
        passes.forward(exact, state, self.record)
        if self.future.first is not None:
            exact.view(state).enter(self.future.first)
        return state


def read_continued(
    model: Model | Fitted,
    z: Any,
    u: Any,
    x0: Any,
    P0: Any,
    *,
    steps: int,
    phase: Any,
    R: Any,
    times: Any,
    future_phase: Any,
    future_u: Any,
) -> Continued:
    """The arguments of `forecast`, checked."""
    plant = frame_of(model_of(model))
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
    if record.times is not None:
        return Continued(
            system, x0, P0, record, *_timed_future(system, record, steps, future_u, future_phase)
        )
    future = _future(system, record, steps, future_u, future_phase, phase is None)
    return Continued(system, x0, P0, record, future, record.table.index, future.table.index)


def split_inputs(u: Any, table: Any, count: int, steps: int) -> tuple[Any, Any]:
    """u for a record of `count` rows, and for the steps after it if it covers them. `table` is u as read."""
    if isinstance(u, int | float):
        return u, u
    if u is not None and length(table) == count + steps:
        rows = getattr(table, "iloc", table)
        return rows[:count], rows[count:]
    return u, None


def _timed_future(model: Model, record: Record, steps: int, u: Any, phase: Any) -> tuple[Record, Any, Any]:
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


def _future(model: Model, record: Record, steps: int, u: Any, phase: Any, on_dates: bool) -> Record:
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
