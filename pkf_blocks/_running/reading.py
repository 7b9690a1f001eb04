"""A record is read here, once, into arrays and what is known of its labels and its time."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from systems import ModelError, PeriodicSystem
from systems._support.extras import require
from systems._support.linalg import Array
from systems._support.tables import Table, check_same, is_table, read_stack, read_table, record_phases

from . import dates, row_inputs, samples
from .models import Model, ModelReader
from .protocol import Advancing, Reader
from .times import Times, matrices_at, plant_of, read_times


class Record(NamedTuple):
    """Its arrays are checked for shape, but may be of any real dtype and have not been read yet."""

    z: Any  # (T, m), or (series, T, m)
    u: Any  # (T, r) likewise; or `RowInputs`, if rows have their own phase or noise
    first: int | None  # the phase of the first row, where that was given or dated
    table: Table  # z as it came
    dated: bool = False  # whether its dates set the phases
    begun: Array | None = None  # a block's state, moved to the first date
    times: Times | None = None  # the rows' own
    matrices: Callable[[slice], row_inputs.RowMatrices] | None = None  # of some rows, if they have their own

    @property
    def inputs(self) -> Any:
        return self.u.u if isinstance(self.u, row_inputs.RowInputs) else self.u

    @property
    def row_labels(self) -> Any:
        """The index of a result with a row for each of the record's.

        A DataFrame whose other columns, dates included, played no part keeps its own, so that the result can
        be assigned back into it.
        """
        table = self.table
        if self.times is not None and table.index is None:
            return self.times.labels()[: len(self.z)]
        return table.rows if table.pandas and table.as_typed and not self.dated else table.index

    def start(self, block: Advancing) -> Array:
        """A copy of the block's state, in the phase of the first row."""
        if self.begun is not None and block._members:  # which may each have another phase
            return self.begun.copy()
        state = block.state
        if self.first is not None:
            block._enter(state, self.first)
        return state

    def own_phases(self) -> Any:
        """The phase of each row, or None if they count on from `first`."""
        own = isinstance(self.u, row_inputs.RowInputs) and self.u.phase.size and self.u.phase.flat[0] >= 0
        return self.u.phase if own else None

    def phases(self, period: int) -> Any:
        """The phase of each row, from a start in phase 0 unless another was given."""
        own = self.own_phases()
        return ((self.first or 0) + np.arange(len(self.z))) % period if own is None else own

    def at_times(self, model: Model, first: int) -> "Record":
        """With the matrices of `model` for the intervals between its `times`, from the phase `first`."""
        assert self.times is not None
        if not isinstance(model, PeriodicSystem):  # its matrices depend on the estimates
            return self
        own = self.own_phases()

        def phases(rows: Any) -> Any:
            return (first + rows) % model.period if own is None else own[rows]

        return self._replace(matrices=matrices_at(model, self.times, phases))


def read_record(
    block: Advancing,
    z: Any,
    u: Any,
    phase: Any = None,
    R: Any = None,
    times: Any = None,
    *,
    state: Array | None = None,
) -> Record:
    """A record checked against the block, which takes its width from it if it has none.

    Its dates are checked against `state`, by default the block's own.
    """
    return _read(block, z, u, phase, R, times, partial(_on_dates, block, state=state))


def read_for_model(
    model: Model, z: Any, u: Any, phase: Any = None, R: Any = None, times: Any = None, ahead: int = 0
) -> Record:
    """A record for the exact filter of `model`, from its start. `times` may go on for the rows `ahead`."""
    reader = ModelReader(model)
    if times is not None and isinstance(model, PeriodicSystem):
        plant_of(model, "times")

    def on_dates(record: Record, table: Table, phase: Any) -> tuple[Record, Any]:
        found = record_phases(table, model.calendar, {model.period}, given=phase is not None)
        if not found.dated or table.stamps is None:
            return record, phase
        return record._replace(first=found.first, dated=True), found.each

    record = _read(reader, z, u, phase, R, times, on_dates, ahead)
    return record if times is None else record.at_times(model, record.first or 0)


def _read(
    reader: Reader,
    z: Any,
    u: Any,
    phase: Any,
    R: Any,
    times: Any,
    on_dates: Callable[[Record, Table, Any], tuple[Record, Any]],
    ahead: int = 0,
) -> Record:
    if times is not None and not reader._can.takes_times:
        raise reader._refusal("times")
    table, inputs = read_tables(reader, z, u)
    record = _shaped(reader, table, inputs.values, many=False)
    for name, value in (("phase", phase), ("R", R)):
        if is_table(value):
            check_same(_timed(table, inputs), read_table(value, name, every_number=True))
    if times is not None:  # they replace whatever time the table has
        if phase is None and reader._can.calendar is not None and reader._can.period > 1:
            raise ModelError(
                "The model has a calendar, which counts even steps, so with times= it cannot tell each row's "
                "phase. Pass those as phase=."
            )
        record = record._replace(times=read_times(times, table, len(record.z), reader.dt, ahead))
    elif is_table(z) or is_table(u):
        record, phase = on_dates(record, _timed(table, inputs), phase)
    return with_own(reader, record, phase, R)


def read_many(block: Advancing, z: Any, u: Any, phase: Any, R: Any) -> list[Record]:
    """Many series as one record; or as one each, if their dates put them in different phases."""
    z, tables = read_series(block, z, "z")
    u, inputs = read_series(block, u, "u")
    record = _shaped(block, Table(z), u, many=True)
    count = max(len(tables), len(inputs))
    tables, inputs = (
        each * count if len(each) == 1 else each or [Table(None)] * count for each in (tables, inputs)
    )
    found = []
    for table, known_inputs in zip(tables, inputs, strict=True):
        check_same(table, known_inputs)
        found.append(_on_dates(block, record, _timed(table, known_inputs), phase))
    first, own = found[0] if found else (record, phase)
    if all(one.first == first.first and np.array_equal(each, own) for one, each in found):
        return [with_own(block, first, own, R)]
    noises = [None] * count if R is None else with_own(block, record, None, R).u.R
    return [
        with_own(block, one._replace(z=record.z[i], u=record.u[i]), each, noises[i])
        for i, (one, each) in enumerate(found)
    ]


def read_series(block: Advancing, data: Any, name: str) -> tuple[Any, list[Table]]:
    """The z or u of many series, and the tables that it came in: one for each, one for all, or none."""

    def read(one: Any) -> Table:
        return read_tables(block, one, None)[0] if name == "z" else read_tables(block, None, one)[1]

    if isinstance(data, list | tuple) and any(map(is_table, data)) and not (name == "u" and is_table(data)):
        tables = [read(one) for one in data]
        return [table.values for table in tables], tables
    if hasattr(data, "dims") and getattr(data, "ndim", 0) >= 3 - (name == "z") and len(data):
        return read_stack(data, read)
    if not is_table(data):
        return data, []
    if name == "z":
        raise ModelError(
            "z must be an array (series, T, channels) or a list of tables, not one table such as a pandas "
            "object. If each column is a series, pass [z[label] for label in z.columns]."
        )
    return (table := read(data)).values, [table]


def _shaped(block: Reader, table: Table, u: Any, many: bool) -> Record:
    z = samples.record(table.values, "z", block.ninputs, many=many)
    u = samples.controls(u, z.shape[:-1], block.ncontrols, block._can.needs_u)
    if block.ninputs is None:
        block._fix_width(z.shape[-1])
    return Record(z, u, None, table)


def _timed(z: Table, u: Table) -> Table:
    """The table whose stamps set the phases: z if it has any, else u."""
    return z if z.stamps is not None or z.time.doubt or (u.stamps is None and z.names is not None) else u


def _on_dates(
    block: Advancing, record: Record, table: Table, phase: Any, state: Array | None = None
) -> tuple[Record, Any]:
    """The record with the start that its dates ask for, and each row's phase if counting will not do."""
    if not (phases := dates.check_time(block, table, phase is not None)) or table.stamps is None:
        return record, phase
    state = block.state if state is None else state.copy()
    dates.move_to(block, state, table.stamps, phases)
    return record._replace(first=phases[0].first, dated=True, begun=state), phases[0].each


def with_own(block: Reader, record: Record, phase: Any, R: Any, name: str = "phase") -> Record:
    """The record with each row's own phase and noise. Phases that count on need only the first."""
    if phase is None and R is None:
        return record
    shape, first = record.z.shape[:-1], record.first
    if phase is not None:
        if not block._can.takes_phase:
            raise block._refusal("phase")
        phase = row_inputs.phases(phase, shape[-1], block._can.period, name)
        first = int(phase[0]) if len(phase) else None
        phase = None if row_inputs.counts_on(phase, block._can.period) else phase
    if R is not None and not block._can.noise_width:
        raise block._refusal("R")
    if phase is None and R is None:
        return record._replace(first=first)
    R = np.empty((*shape, 0)) if R is None else row_inputs.noises(R, shape, block._noise_labels())
    columns = row_inputs.RowInputs(record.u, np.broadcast_to(-1 if phase is None else phase, shape), R)
    return record._replace(u=columns, first=first)


def read_tables(block: Reader, z: Any, u: Any) -> tuple[Table, Table]:
    """z and u in the block's order of channels. What is not a table is only wrapped."""
    if not (is_table(z) or is_table(u)):
        return Table(z, "z"), Table(u, "u")
    labels = block._labels_for(z)
    z = read_table(z, "z", labels, block.control_labels, every_number=not labels)
    u = read_table(u, "u", block.control_labels, labels)
    check_same(z, u)
    return z, u


def labelled(out: Array, record: Record, block: Advancing) -> Any:
    """The outputs, as a DataFrame if z was a pandas object."""
    if not record.table.pandas:
        return out
    columns = block._column_labels(record.table.names)
    return require("pandas").DataFrame(out, index=record.row_labels, columns=columns, copy=False)
