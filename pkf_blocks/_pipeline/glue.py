"""What the glue blocks and the channels share."""

from typing import Any

import numpy as np

from systems import ModelError
from systems._support.linalg import Array

from .._core.binding import Flexible
from .._filters.base import counts, foreign_state
from .._kernels.layout import PHASE
from .._running import samples


class Glue(Flexible):
    """A block whose state, if it has a `_period` above 1, begins with the phase."""

    _period = 1

    def _checked(self, value: Any) -> Array:
        state = super()._checked(value)
        if np.isnan(state).any() or (self._period > 1 and not counts(state[PHASE], self._period - 1)):
            raise foreign_state()
        return state

    def _jump(self, state: Array, steps: int) -> Array:
        moved = state.copy()
        if self._period > 1:
            moved[PHASE] = (int(state[PHASE]) + steps) % self._period
        return moved

    def _memory(self) -> int | None:
        return 0

    def _sweep_many(self, state: Array, z: Any, u: Any, out: Array, first: int = 0) -> None:
        if state.size or not out.size:
            return super()._sweep_many(state, z, u, out, first)
        steps = z.shape[1]  # with no state, series laid end to end are one record
        for some in samples.spans(len(z), steps * (self.ninputs + self.noutputs), 0, least=1):
            rows = (some.stop - some.start) * steps
            joined = [part[some].reshape(rows, part.shape[2]) for part in (z, u, out)]
            try:
                self._sweep(state, joined[0], joined[1], joined[2])
            except ModelError:  # found again, at its place in its series
                super()._sweep_many(state, z[some], u[some], out[some], first + some.start)


def table(*matrices: Array) -> Array:
    """One row for each phase, with that phase's matrices end to end."""
    return np.ascontiguousarray(np.hstack([M.reshape(len(M), M[0].size) for M in matrices]))


def packed(values: Array) -> Array:
    """Samples as part of a state: values, then flags for the gaps, since hosts cannot carry a NaN."""
    gaps = np.isnan(values).ravel()
    return np.concatenate([np.where(gaps, 0.0, values.ravel()), gaps])


def unpacked(part: Array, width: int) -> Array:
    half = len(part) // 2
    return np.where(part[half:], np.nan, part[:half]).reshape(half // max(width, 1), width)


def alike(values: Array, others: Array) -> bool:
    """Whether rows of samples differ by round-off, judged channel by channel."""
    with np.errstate(invalid="ignore"):
        size = np.abs(np.where(np.isfinite(values), values, 0.0)).max(axis=0, initial=0.0)
        near = np.abs(values - others) <= 1e-13 * size
    return bool((near | (values == others) | (np.isnan(values) & np.isnan(others))).all())
