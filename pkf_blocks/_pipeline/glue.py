"""What the glue blocks and the impairments share."""

from typing import Any

import numpy as np

from systems import ModelError
from systems._support.linalg import Array

from .._core.binding import Flexible
from .._core.block import Block
from .._core.states import counts, foreign_state
from .._kernels.layout import PHASE
from .._running import samples
from .._running.row_inputs import RowInputs


class Glue(Flexible, Block):
    """A built-in block that is not a filter."""

    def _advance(self, state: Array, z: Array, u: Array, out: Array) -> None:
        stage: Any = self._stage(state, len(z))
        if code := stage.run(state, z, u, out):
            raise self._fault(code)

    def _fault(self, code: int) -> Exception:
        raise NotImplementedError

    def _checked(self, value: Any) -> Array:
        state = super()._checked(value)
        if np.isnan(state).any() or (self._can.period > 1 and not counts(state[PHASE], self._can.period - 1)):
            raise foreign_state()
        return state

    def _memory(self) -> int | None:
        return 0

    def _sweep_many(self, state: Array, z: Any, u: Any, out: Array, first: int = 0) -> None:
        if state.size or not out.size or isinstance(u, RowInputs):
            return super()._sweep_many(state, z, u, out, first)
        steps = z.shape[1]  # with no state, series laid end to end are one record
        for some in samples.spans(len(z), steps * (self.ninputs + self.noutputs), 0, least=1):
            rows = (some.stop - some.start) * steps
            joined = [part[some].reshape(rows, part.shape[2]) for part in (z, u, out)]
            try:
                self._sweep(state, joined[0], joined[1], joined[2])
            except ModelError:  # found again, at its place in its series
                super()._sweep_many(state, z[some], u[some], out[some], first + some.start)


def alike(values: Array, others: Array) -> bool:
    """Whether rows of samples differ by round-off, judged channel by channel."""
    with np.errstate(invalid="ignore"):
        size = np.abs(np.where(np.isfinite(values), values, 0.0)).max(axis=0, initial=0.0)
        near = np.abs(values - others) <= 1e-13 * size
    return bool((near | (values == others) | (np.isnan(values) & np.isnan(others))).all())
