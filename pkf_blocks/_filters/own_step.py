"""`predict` with the caller's own A, B, Q or dt, in machine code.

It is a short cut, like a block's link: what it does not take, `ExactRecursion.advance` takes or refuses.
"""

from typing import Any

import numpy as np

from systems._equations.constant_plant import sample_rows
from systems._support.levels import Runner
from systems._support.linalg import Array

from .._kernels.chain import chain
from .._kernels.own_step import fill_step
from .._running import stages
from .._running.protocol import Capabilities
from .._running.row_inputs import RowMatrices
from . import tables
from .exact import ExactRecursion
from .state import ExactState

_ARRAY, _FLOAT, _NONE = np.ndarray, np.dtype(np.float64), np.empty((0, 0))
_NUMBERS = float, np.float64, int


class OwnStep:
    """The exact filter's kernel, linked to one state and to a table of one row, rewritten each step.

    `stages.link` takes it for a block, which is why it has `_can`, `_stage` and `ncontrols`.
    """

    _can = Capabilities()

    def __init__(self, exact: ExactRecursion, state: ExactState, timed: bool) -> None:
        (n, m, r), stage = exact.sizes, exact.stage(state.sqrt_form)
        self._state, self._view, self.ncontrols, self._period = state.vector, state, r, exact.model.period
        # The table of one row. Its A is a placeholder, which `fill_step` overwrites before each step.
        row = tables.sample_table(
            exact.model, stage.table, np.zeros(1, np.intp), RowMatrices(np.ones((1, n, n)))
        )
        self._own_stage = stage._replace(table=row)
        self._tables, self._work = (n, m, stage.table, row, state.vector), np.empty(2 * n * n)
        self._A_shape, self._B_shape = (n, n), (n, r)
        # A sample with every channel missing, so that the kernel only predicts; and no output is wanted.
        self._gap, self._out = np.full(m, np.nan), np.empty(0)
        self._fill = _entry(fill_step.at())
        self._link = stages.link([stages.Place(self, slice(0, m), slice(m, m + n))], r)
        self._sample, plant = None, exact.model._origin.plant
        if timed and plant is not None:
            self._sample, self._interval = _entry(sample_rows.at()), np.empty(1)
            matrices = np.empty((1, plant.width))
            self._series = n, r, plant.series, plant.unit, self._interval, matrices, np.empty(plant.width)
            self._sampled = plant.split(matrices[0])

    def _stage(self, state: Array, steps: int) -> stages.Stage:
        return self._own_stage

    def predict(self, u: Array, mode: int, A: Any, B: Any, Q: Any, dt: Any) -> bool:
        """Take the step and return True; or else change nothing."""
        state = self._view
        if self._fill is None or self._link is None or state.steady:
            return False
        if dt is not None:
            if self._sample is None or not (type(dt) in _NUMBERS and A is None and B is None and Q is None):
                return False
            self._interval[0] = dt
            if self._sample(*self._series) >= 0:
                return False
            A, B, Q = self._sampled
        else:
            if Q is not None and state.setup.cross:
                return False
            A, B, Q = _plain(A, self._A_shape), _plain(B, self._B_shape), _plain(Q, self._A_shape)
            if A is None or B is None or Q is None:
                return False
        phase = state.phase
        if self._fill(*self._tables, A, B, Q, self._work) or self._link(self._gap, u, self._out, mode):
            return False
        state.phase, state.noise_steps = (phase + 1) % self._period, 0  # the kernel counted in the one row
        return True


def _plain(M: Any, shape: tuple[int, int]) -> Array | None:
    """M as the kernel takes it, with no rows if it was not given. None if it needs to be read properly."""
    if M is None:
        return _NONE
    if type(M) is _ARRAY and M.dtype is _FLOAT and M.shape == shape and shape[1]:
        return M if M.flags.c_contiguous else M.copy()
    return None


def _entry(runner: Runner) -> Any:
    code = runner.code()
    return code and code.entry


def spend(seconds: float, timed: bool) -> None:
    """Count the time of a step that Python took, toward compiling the kernels of this short cut."""
    for kernel in (fill_step, chain, sample_rows) if timed else (fill_step, chain):
        kernel.at().spend(seconds)


def warm_up(timed: bool) -> None:
    fill_step.at().warm_up()
    if timed:
        sample_rows.at().warm_up()
