"""Filters whose kernel takes either half of a step by itself."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from systems import PeriodicSystem
from systems._support.levels import planned
from systems._support.linalg import Array

from .._kernels import layout
from .._kernels.codes import CORRECT, HAS_INPUT, PREDICT, WHOLE
from .._kernels.layout import CORRECTED
from .._kernels.steady import run_fixed_gains_batch
from .._running import samples
from .._running.row_inputs import RowInputs
from .._running.samples import Sample
from .base import RecursiveFilter

# Looking a name up in NumPy costs a visible share of one step.
_ARRAY, _FLOAT, _PACKED, _empty = np.ndarray, np.dtype(np.float64), (8,), np.empty


class HalvedFilter(RecursiveFilter):
    """Its state holds x[k|k] between the halves, so nothing is worked out twice."""

    def __init__(self, model: PeriodicSystem) -> None:
        super().__init__(model)
        n, m, r = self._sizes
        self._x_part, self._gap, self._zero_u = slice(8, 8 + n), np.full(m, np.nan), np.zeros(r)
        self._no_output = np.empty(0)

    def correct(
        self,
        z: Sample,
        u: Sample = None,
        *,
        phase: int | None = None,
        R: ArrayLike | None = None,
        C: ArrayLike | None = None,
    ) -> Array:
        """Take the sample `z` and return x[k|k], without moving on. `u` is needed only if D is not zero.

        A second call in the same step may add channels that the first lacked. `KalmanFilter` also takes,
        for this sample only, its `phase`, its noise `R` as (m,) variances or (m, m), and its `C` (m, n).
        """
        if not (
            type(z) is _ARRAY and z.shape == self._z_shape and z.dtype is _FLOAT and z.strides == _PACKED
        ):
            if self._has_calendar and phase is None and type(z) not in samples.UNLABELLED:
                return self._on_its_date(self.correct, z, u, R=R, C=C)
            z = self._sample(z)
        out = _empty(self.noutputs)
        if C is None and not (u is None and self._feeds_u):
            known = self._zero_u if u is None else self._control(u, True)
            if phase is not None or R is not None:
                known = self._with_own(known, phase, R)
            if not self._link(z, known, out, CORRECT if u is None else CORRECT | HAS_INPUT):
                return out
        with self._unlinked(self._zero_u) as state:
            self._correct(state, z, u, out, phase, R, C)
        return out

    def predict(
        self,
        u: Sample = None,
        *,
        A: ArrayLike | None = None,
        B: ArrayLike | None = None,
        Q: ArrayLike | None = None,
    ) -> None:
        """Move on to the next step with the input `u`, by default the one given to `correct`.

        Without `correct` before it, the step is a gap. `KalmanFilter` also takes, for this step only, its
        `A` (n, n), its `B` (n, r), and as `Q` the (n, n) covariance of the noise that enters the state.
        """
        mode = PREDICT | HAS_INPUT
        if u is None and ((B is None and not self._driven) or self._state.item(CORRECTED) == 2):
            u, mode = self._zero_u, PREDICT
        elif not (
            type(u) is _ARRAY and u.shape == self._u_shape and u.dtype is _FLOAT and u.strides == _PACKED
        ):
            u = self._control(u, self.ncontrols > 0)
        if A is not None or B is not None or Q is not None or self._link(self._gap, u, self._no_output, mode):
            with self._unlinked(u) as state:
                self._predict(state, u[None].copy(), mode, A, B, Q)

    @property
    def x(self) -> Array:
        """The estimate (n,): x[k|k] after `correct`, and x[k+1|k] after `predict` or `step`."""
        state = self._state
        return state[self._filtered_part if state.item(CORRECTED) else self._x_part].copy()

    def _latest(self) -> layout.MeanState:
        return self._common(self._state)

    def _advance(self, state: Array, z: Array, u: Array, out: Array) -> None:
        self._recur(state, z, u, out)

    def _recur(self, state: Array, z: Array, u: Array, out: Array, mode: int = WHOLE) -> None:
        raise NotImplementedError

    def _correct(self, state: Array, z: Array, u: Any, out: Array, phase: Any, R: Any, C: Any) -> None:
        """The first half, on a copy of the state. A second call takes both samples again, as one."""
        self._refuse(phase=phase, R=R, C=C)
        given = u is not None or state[CORRECTED] == 2
        row, known, state[:] = self._merged(z, u)
        self._recur(state, row, known, out[None], CORRECT | HAS_INPUT * given)

    def _predict(self, state: Array, u: Array, mode: int, A: Any, B: Any, Q: Any) -> None:
        self._refuse(A=A, B=B, Q=Q)
        self._recur(state, self._gap[None].copy(), u, np.empty((1, self.noutputs)), mode)

    def _shared_gains(self, state: Array, series: int, steps: int) -> tuple[Array, int] | None:
        """A table of the gains that every series without gaps would find, and the row to start from."""
        raise NotImplementedError

    def _sweep_many(self, state: Array, z: Any, u: Any, out: Array, first: int = 0) -> None:
        (count, steps, _), values = z.shape, sum(self._sizes)
        short = len(list(samples.spans(steps, values, values**2))) == 1  # a long series gains nothing
        shared = (
            short
            and not (state[CORRECTED] or isinstance(u, RowInputs))
            and self._shared_gains(state, count, steps)
        )
        rest = list(self._through_gains(*shared, state, z, u, out)) if shared else range(count)
        with planned(len(rest)):
            for i in rest:
                super()._sweep_many(state, z[i : i + 1], u[i : i + 1], out[i : i + 1], first + i)

    def _through_gains(
        self, table: Array, row: int, state: Array, z: Any, u: Any, out: Array
    ) -> Iterator[int]:
        """Run many series through one table of gains, and yield those that it cannot finish."""
        (count, steps, _), (n, m, _), values = z.shape, self._sizes, sum(self._sizes)
        for some in samples.spans(count, steps * values, steps * values**2, least=1):
            known, reached = samples.chunk(u, some, "u"), np.zeros(some.stop - some.start)
            if np.isfinite(known).all():
                start, series = state[self._x_part], samples.chunk(z, some)
                with planned((count - some.start) / len(reached)):
                    run_fixed_gains_batch(
                        n, m, table, row, start, state.copy(), series, known, out[some], reached
                    )
            yield from (some.start + np.flatnonzero(reached < steps)).tolist()

    def _warm_up(self) -> None:
        super()._warm_up()
        self._warm_bank()

    def _warm_bank(self) -> None:
        run_fixed_gains_batch.at(*self._sizes[:2]).warm_up()
