"""The exact periodic Kalman filter."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from systems import ModelError, PeriodicSystem
from systems._support import arguments as read
from systems._support.linalg import Array, deviations, diagonal, factor, outer, whitening

from .._kernels import kalman, layout, sqrt
from .._kernels.layout import AGE, HELD, PHASE, STEADY
from .._kernels.primitives import tokens
from . import forgetting, tables
from .base import prior, silence
from .steady import GainFilter, through_gains

_NO_TRACE = np.zeros((0, 0))
_LARGEST_SCHEDULE = 2**23  # values in the trace from which run_many takes its shared gains


class KalmanFilter(GainFilter):
    """The exact Kalman filter. With x, P the prediction of x[k], and only the channels that are present::

        e = z[k] - C x - D u[k] - offset             S = C P C' + R
        x[k|k]   = x + P C' S^-1 e                   K = (A P C' + G N) S^-1
        x[k+1|k] = A x + B u[k] + K e                P[k+1] = A P A' + G Q G' - K S K'

    Once P is within round-off of its periodic limit, the filter moves to the steady gains, which is
    much faster. A gap sends it back to the full recursion until P settles again.

    Parameters
    ----------
    model : PeriodicSystem
    x0 : (n,), zero by default
    P0 : (n, n), "stationary" (the default) or "steady"
        Mean and covariance of x[0] before z[0] is seen.
    form : "covariance" or "sqrt"
        "sqrt" propagates a factor of P by orthogonal steps. It stays accurate with a huge P0 or very
        precise sensors, is slower, and never moves to the steady gains.
    gate : float, optional
        A channel whose innovation is more than this many standard deviations is treated as a gap,
        and shows in `rejected` and `rejections`.
    """

    _hands_over = True

    def __init__(
        self,
        model: PeriodicSystem,
        x0: ArrayLike | None = None,
        P0: ArrayLike | str | None = None,
        *,
        form: str = "covariance",
        gate: float | None = None,
    ) -> None:
        super().__init__(model)
        n, m, _ = self._sizes
        self._sqrt = read.choice(form, "form", ("covariance", "sqrt")) == "sqrt"
        self._gate = np.inf if gate is None else read.number(gate, "gate")
        P = prior(model, P0)
        self._begin(x0, factor(P).T if self._sqrt else P, np.zeros(n))
        if P0 is None or isinstance(P0, str) or (diagonal(whitening(P)) > 0).all():
            self._initial[AGE] = self._state[AGE] = n
        self._phases, (self._gains, self._targets) = model._once(tables.phase_table), tables.NEVER
        self._flops = (12 if self._sqrt else 2) * (n + m) ** 3
        if self._sqrt:
            self._noise = model._once(tables.noise_table)
            self._trace_width = layout.width(sqrt.rotation_row, n, m)
            self._work = self._trace_width + sqrt.work_size(n, m, self._noise.shape[1])
            return
        self._trace_width = layout.width(layout.trace_row, n, m)
        self._work = self._trace_width + kalman.work_size(n, m)
        if self._hands_over:
            self._gains, self._targets = model._once(tables.hand_over)
        if gate is not None and len(self._gains):
            self._gains = tables.steady_table(model, self._gate)

    @property
    def is_steady(self) -> bool:
        """Whether the steady gains are in use."""
        return bool(self._latest().head[STEADY])

    @property
    def rejected(self) -> NDArray[np.bool_]:
        """The channels (m,) of the last sample that the gate rejected."""
        return self._latest().status == layout.REJECTED

    @property
    def rejections(self) -> NDArray[np.int64]:
        """How many samples of each channel (m,) the gate has rejected since the start."""
        return self._latest().rejections.astype(np.int64)

    def _recur(
        self, state: Array, z: Array, u: Array, out: Array, trace: Array = _NO_TRACE, scoring: bool = False
    ) -> None:
        """With `scoring`, the log-likelihood is added to the state, and `out` is only room to work in."""
        (n, m, _), phase = self._sizes, state.item(PHASE)
        work = np.empty(self._work) if len(z) == 1 else layout.rows(1, self._work)[0]
        if self._sqrt:
            code = sqrt.square_root(
                n, m, self._phases, self._noise, state, z, u, out, work, trace, self._gate, scoring
            )
        else:
            N, M = tokens(len(z), n, m)
            gains, targets = (self._gains, self._targets) if trace is _NO_TRACE else tables.NEVER
            code = kalman.kalman(
                N, M, self._phases, gains, targets, state, z, u, out, work, trace, self._gate, scoring
            )
        if code:
            self._report(code, z, int(phase))

    def _traced(self, state: Array, z: Array, u: Array, out: Array, scoring: bool = False) -> Array:
        """`_recur` on the full recursion, returning a trace row for each sample."""
        if state[STEADY]:
            self._stored(state)[:], state[STEADY] = self._covariance(state), 0.0
        trace = np.empty((len(z), self._trace_width))
        self._recur(state, z, u, out, trace, scoring)
        return trace

    def _stored(self, state: Array) -> Array:
        """P or its factor. P is out of date while the steady gains are in use."""
        n, start = self.noutputs, self._parts(state).end
        return state[start : start + n * n].reshape(n, n)

    def _covariance(self, state: Array) -> Array:
        if state[STEADY] and len(self._targets):
            return self._targets[int(state[PHASE]), :-1]
        stored = self._stored(state)
        return stored.T @ stored if self._sqrt else stored

    def _held_covariance(self, state: Array) -> Array:
        z, u, released = self._held(state)
        trace = self._traced(released, z, u, np.empty((1, self.noutputs)))
        return layout.trace_row(trace[0], self.noutputs, self.ninputs).Pf

    def _sweep_many(self, state: Array, z: Any, u: Any, out: Array, first: int = 0) -> None:
        schedule = self._schedule(state, z.shape[1]) if len(z) >= 8 else None
        rest = (
            range(len(z)) if schedule is None else through_gains(self, *schedule, 0, state, z, u, out, False)
        )
        for i in rest:
            super()._sweep_many(state, z[i : i + 1], u[i : i + 1], out[i : i + 1], first + i)

    def _schedule(self, state: Array, steps: int) -> tuple[Array, int] | None:
        """The gains that every series without gaps would find, and the row from which they repeat."""
        (n, m, _), p, model = self._sizes, self.model.period, self.model
        if state[HELD] or self._sqrt or not steps:
            return None
        gains, targets = self._gains, self._targets
        quiet, phase, traces, done = state.copy(), int(state[PHASE]), [], 0
        self._parts(quiet).x[:] = 0.0
        while done < steps:
            count = min(max(done, 64), steps - done)
            if (done + count) * self._trace_width > _LARGEST_SCHEDULE:
                return None
            try:
                traces.append(self._traced(quiet, *silence(model, phase + done, count)))
            except ModelError:
                return None  # each series reports it in its own terms
            done += count
            if len(gains) and tables.settled(self._stored(quiet), targets[(phase + done) % p]):
                break
        step, phases = layout.trace_row(np.concatenate(traces), n, m), (phase + np.arange(done)) % p
        if ((diagonal(step.T) == 0) & model.sampled[phases]).any():
            return None
        L, K = step.U.mT @ step.T, step.K.mT @ step.T
        table = tables.gain_table(model, phases, L, K, step.T, diagonal(step.S), self._gate)
        restart = 0 if done == steps else done
        if restart:
            table = np.concatenate([table, np.roll(gains[:, : table.shape[1]], -(phase + done), axis=0)])
        return tables.with_strides(table, restart, model, self._gate), restart

    def _memory(self) -> int | None:
        if self._gate < np.inf or not len(self._gains):
            return None
        return 2 * self.model._once(forgetting.memory)  # gaps, and P itself, take time to settle too

    def _jump(self, state: Array, steps: int) -> Array:
        moved = super()._jump(state, steps)
        moved[STEADY] = 1.0
        return moved

    def _agrees(self, state: Array, other: Array) -> bool:
        P = self._covariance(state)
        alike = np.abs(P - self._covariance(other)) <= 1e-13 * outer(deviations(P)) + 2 * outer(
            self._targets[int(state[PHASE]), -1]
        )
        return bool(alike.all()) and forgetting.same_mean(self._parts(state), self._parts(other), P)


class FullRecursion(KalmanFilter):
    """The exact filter without the hand-over, which spares it the Riccati solve."""

    _hands_over = False
