"""The door: a record is read here, once, into arrays and what is known of its labels and time."""

from typing import Any, NamedTuple

import numpy as np

from systems import ModelError
from systems._support.dating import check_same, record_phases
from systems._support.extras import require
from systems._support.linalg import Array
from systems._support.tables import Table, is_table, read_table

from . import known, samples
from .protocol import Advancing


class Record(NamedTuple):
    """Its arrays are checked for shape, but may be of any real dtype and have not been read yet."""

    z: Any  # (T, m), or (series, T, m)
    u: Any  # (T, r) likewise; or `Known`, if rows have their own phase or noise
    first: int | None  # the phase of the first row, where that was given
    table: Table  # z as it came

    @property
    def inputs(self) -> Any:
        return self.u.u if isinstance(self.u, known.Known) else self.u

    def start(self, block: Advancing) -> Array:
        """A copy of the block's state, in the phase of the first row."""
        state = block.state
        if self.first is not None:
            block._enter(state, self.first)
        return state

    def own_phases(self) -> Any:
        """The phase of each row, or None if they count on from `first`."""
        own = isinstance(self.u, known.Known) and self.u.phase.size and self.u.phase.flat[0] >= 0
        return self.u.phase if own else None

    def phases(self, period: int) -> Any:
        """The phase of each row, from a start in phase 0 unless another was given."""
        own = self.own_phases()
        return ((self.first or 0) + np.arange(len(self.z))) % period if own is None else own


def read_record(
    block: Advancing, z: Any, u: Any, phase: Any = None, R: Any = None, *, many: bool = False
) -> Record:
    """A record checked against the block, which takes its width from it if it has none."""
    table = Table(z, "z")
    if many:
        if is_table(z):
            raise ModelError(
                "z must be an array (series, T, channels), not a table such as a pandas object. "
                "If each column is a series, pass z.to_numpy().T."
            )
        if isinstance(z, list | tuple) and any(map(is_table, z)):
            z = [read_tables(block, series, None)[0].values for series in z]
        if isinstance(u, list | tuple) and any(map(is_table, u)):
            u = [read_tables(block, None, series)[1].values for series in u]
    if is_table(z) or is_table(u):
        table, inputs = read_tables(block, z, u, given=phase is not None)
        z, u = table.values, inputs.values
    z = samples.record(z, "z", block.ninputs, many=many)
    u = samples.controls(u, z.shape[:-1], block.ncontrols, block._needs_u)
    if block.ninputs is None:
        block._fix_width(z.shape[-1])
    for name, value in (("phase", phase), ("R", R)):
        if is_table(value) and table.rows is not None:
            check_same(table, read_table(value, name, every_number=True))
    return with_own(block, Record(z, u, None, table), phase, R)


def with_own(block: Advancing, record: Record, phase: Any, R: Any, name: str = "phase") -> Record:
    """The record with each row's own phase and noise. Phases that count on need only the first."""
    if phase is None and R is None:
        return record
    shape, first = record.z.shape[:-1], record.first
    if phase is not None:
        if not block._takes_phase:
            raise block._refusal("phase")
        phase = known.phases(phase, shape[-1], block._period, name)
        first = int(phase[0]) if len(phase) else None
        phase = None if known.counts_on(phase, block._period) else phase
    if R is not None and not block._noise_width:
        raise block._refusal("R")
    if phase is None and R is None:
        return record._replace(first=first)
    R = np.empty((*shape, 0)) if R is None else known.noises(R, shape, block._noise_labels())
    columns = known.Known(record.u, np.broadcast_to(-1 if phase is None else phase, shape), R)
    return record._replace(u=columns, first=first)


def read_tables(block: Advancing, z: Any, u: Any, given: bool = False) -> tuple[Table, Table]:
    """z and u in the block's order of channels, with their time checked."""
    periods = {
        part.model.period for part in block._parts() if hasattr(getattr(part, "model", None), "period")
    }
    z = read_table(z, "z", block.input_labels, block.control_labels, every_number=True)
    u = read_table(u, "u", block.control_labels, block.input_labels, every_number=True)
    record_phases(z if z.pandas else u, None, periods, given=given)
    check_same(z, u)
    return z, u


def labelled(out: Array, record: Record, block: Advancing) -> Any:
    """The outputs, as a DataFrame if z was a pandas object."""
    if not record.table.pandas:
        return out
    columns = block._column_labels(record.table.names)
    return require("pandas").DataFrame(out, index=record.table.index, columns=columns, copy=False)
