"""The two ways in which a recursive filter splits its step into `correct` and `predict`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from systems import PeriodicSystem
from systems._support.levels import planned
from systems._support.linalg import Array

from .._core.states import half_done
from .._kernels.codes import CORRECT, HAS_INPUT, PREDICT, WHOLE
from .._running import samples
from .._running.row_inputs import RowInputs
from .._running.samples import Sample
from . import batch
from .base import RecursiveFilter
from .exact import correction_mode
from .state import FilterState

# Looking a name up in NumPy costs a visible share of one step.
_ARRAY, _FLOAT, _PACKED, _empty = np.ndarray, np.dtype(np.float64), (8,), np.empty


class ReplayingFilter(RecursiveFilter):
    """For a recursion that can only take whole steps.

    `correct` keeps the sample and tries the step on a copy of the state. `predict` then takes the step.
    A subclass defines `_recur`, `_covariance` and `_pending_covariance`.
    """

    def correct(
        self,
        z: Sample,
        u: Sample = None,
        *,
        phase: int | None = None,
        R: ArrayLike | None = None,
        C: ArrayLike | None = None,
    ) -> Array:
        """Take the sample `z` and return the output, without moving on. `u` is needed only if D is not zero.

        A second call in the same step may add channels that the first lacked. Only `KalmanFilter` takes
        `phase`, `R` and `C`.
        """
        self._refuse(phase=phase, R=R, C=C)
        if self._can.calendar is not None and type(z) not in samples.UNLABELLED:
            return self._on_its_date(self.correct, z, u)
        row, inputs, state = self._with_pending(self._sample(z), u)
        out = np.empty((1, self.noutputs))
        self._recur(state.vector.copy(), row, inputs, out)
        state.set_pending(row, inputs, u is not None or self._current.has_input)
        self._commit(state.vector)
        return out[0]

    def predict(
        self,
        u: Sample = None,
        *,
        A: ArrayLike | None = None,
        B: ArrayLike | None = None,
        Q: ArrayLike | None = None,
        dt: Any = None,
    ) -> None:
        """Move on to the next step with the input `u`, by default the one given to `correct`.

        Without `correct` before it, the step is a gap. Only `KalmanFilter` takes `A`, `B`, `Q` and `dt`.
        """
        self._refuse(A=A, B=B, Q=Q, dt=dt)
        inputs = None
        if u is not None or not self._current.has_input:
            inputs = self._control(u, self._driven)[None]
        self._commit(self._completed(self._state, inputs)[0])

    @property
    def x(self) -> Array:
        """The estimate (n,): x[k|k] after `correct`, and x[k+1|k] after `predict` or `step`."""
        if self._current.corrected:
            return self._completed(self._state)[1]
        return self._prediction(self._state).copy()

    @property
    def P(self) -> Array:
        """The error covariance (n, n) of `x`."""
        if self._current.corrected:
            return self._pending_covariance(self._state).copy()
        return self._covariance(self._state).copy()

    def _after_sample(self) -> FilterState:
        return self._view(self._completed(self._state)[0]) if self._current.corrected else self._current

    def _completed(self, vector: Array, u: Array | None = None) -> tuple[Array, Array]:
        """The state and the output that the pending sample leads to, if the input then becomes `u`."""
        state = self._view(vector)
        (z, pending_u), after = state.pending(), state.without_sample().vector
        if u is not None and self._can.feeds_u:
            z += (u - pending_u) @ self.model.D[state.phase].T  # so that the innovation stays what it was
        out = np.empty((1, self.noutputs))
        self._recur(after, z, pending_u if u is None else u, out)
        return after, out[0]

    def _advance(self, state: Array, z: Array, u: Array, out: Array) -> None:
        if self._holds_sample(state):
            raise half_done()
        self._recur(state, z, u, out)

    def _recur(self, state: Array, z: Array, u: Array, out: Array) -> None:
        """`_advance`, from a state that holds no sample."""
        raise NotImplementedError

    def _covariance(self, state: Array) -> Array:
        """The error covariance of `_prediction`."""
        raise NotImplementedError

    def _pending_covariance(self, state: Array) -> Array:
        """The error covariance of the output that the pending sample gives."""
        raise NotImplementedError


class NativeFilter(RecursiveFilter):
    """For a kernel that can take either half by itself, so that nothing is computed twice.

    A subclass defines `_advance`, with a `mode` that names the halves, `_stage` and `P`.
    """

    def __init__(self, model: PeriodicSystem) -> None:
        super().__init__(model)
        self._declare(native_halves=True)
        _, m, r = self._sizes
        self._gap, self._zero_u, self._no_output = np.full(m, np.nan), np.zeros(r), np.empty(0)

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
            type(z) is _ARRAY
            and (z.strides == _PACKED or z.shape == (1,))
            and len(z) == self._z_size
            and z.dtype is _FLOAT
        ):
            if self._can.calendar is not None and phase is None and type(z) not in samples.UNLABELLED:
                return self._on_its_date(self.correct, z, u, R=R, C=C)
            z = self._sample(z)
        out = _empty(self.noutputs)
        if C is None and not (u is None and self._can.feeds_u):
            inputs = self._zero_u if u is None else self._control(u, True)
            if phase is not None or R is not None:
                inputs = self._with_own(inputs, phase, R)
            if not self._link(z, inputs, out, CORRECT if u is None else CORRECT | HAS_INPUT):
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
        dt: Any = None,
    ) -> None:
        """Move on to the next step with the input `u`, by default the one given to `correct`.

        Without `correct` before it, the step is a gap. `KalmanFilter` also takes, for this step only, its
        `A` (n, n), its `B` (n, r), and as `Q` the (n, n) covariance of the noise that enters the state.
        If the model was made by `systems.discretize` from one constant plant, it takes in their place the
        length `dt` of the step: a number in the plant's unit of time, or a timedelta, read in seconds.
        """
        mode = PREDICT | HAS_INPUT
        if u is None and ((B is None and not self._driven) or self._current.has_input):
            u, mode = self._zero_u, PREDICT
        elif not (
            type(u) is _ARRAY
            and (u.strides == _PACKED or u.shape == (1,))
            and len(u) == self._u_size
            and u.dtype is _FLOAT
        ):
            u = self._control(u, self.ncontrols > 0)
        if not (A is None and B is None and Q is None and dt is None):
            self._predict_with(u, mode, A, B, Q, dt)
        elif self._link(self._gap, u, self._no_output, mode):
            with self._unlinked(u) as state:
                self._advance(state, self._gap[None].copy(), u[None].copy(), _empty((1, self.noutputs)), mode)

    @property
    def x(self) -> Array:
        """The estimate (n,): x[k|k] after `correct`, and x[k+1|k] after `predict` or `step`."""
        return self._current.estimate().copy()

    def _advance(self, state: Array, z: Array, u: Array, out: Array, mode: int = WHOLE) -> None:
        raise NotImplementedError

    def _correct(self, state: Array, z: Array, u: Any, out: Array, phase: Any, R: Any, C: Any) -> None:
        """The first half, on a copy of the state. A second call takes both samples again, as one."""
        self._refuse(phase=phase, R=R, C=C)
        has_input = u is not None or self._current.has_input
        row, inputs, before = self._with_pending(z, u)
        state[:] = before.vector
        self._advance(state, row, inputs, out[None], correction_mode(has_input))

    def _predict_with(self, u: Array, mode: int, A: Any, B: Any, Q: Any, dt: Any) -> None:
        """The second half, with the caller's matrices or length."""
        self._refuse(A=A, B=B, Q=Q, dt=dt)

    # Many series.

    def _shared_gains(self, state: Array, series: int, steps: int) -> batch.Gains | None:
        """The gains that every series without gaps would find, if it pays to compute them once."""
        return None

    def _sweep_many(self, state: Array, z: Any, u: Any, out: Array, first: int = 0) -> None:
        (count, steps, _), values = z.shape, sum(self._sizes)
        rest: Any = range(count)
        short = len(list(samples.spans(steps, values, values**2))) == 1  # a long series gains nothing
        if short and not (self._holds_sample(state) or isinstance(u, RowInputs)):
            gains = self._shared_gains(state, count, steps)
            rest = rest if gains is None else batch.run(gains, self._view(state), z, u, out)
        with planned(len(rest)):
            for i in rest:
                super()._sweep_many(state, z[i : i + 1], u[i : i + 1], out[i : i + 1], first + i)
