"""What all filters share, and the halves of a recursive filter's step."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from systems import ModelError, PeriodicSystem
from systems._support import arguments as read
from systems._support.arguments import check_model
from systems._support.errors import warn
from systems._support.labels import aligned
from systems._support.linalg import Array

from .._core.block import Block
from .._core.signals import numbered
from .._core.states import counts, foreign_state, half_done
from .._kernels import codes, layout
from .._kernels.layout import CORRECTED, PHASE
from .._running import samples
from .._running.samples import Sample
from . import tables

_PROBLEMS = {
    codes.OVERFLOW: "makes the filter overflow: an unstable mode has gone unmeasured for too long. "
    "Measure that mode, or remove it from the model.",
    codes.INDEFINITE: "finds that round-off has made the covariance lose its definiteness. ",
    codes.CONTRADICTION: "contradicts the model, in which that channel has no noise and is already "
    "determined by P0, the past or the other channels. Give it some noise in R. "
    "(If the data are right, round-off has grown; a smaller P0 or another order of the channels may stop "
    "that.)",
    codes.UNSTABLE: "finds the filter unstable: the samples fix the state exactly, and round-off in it "
    "grows at each step. Give them some noise of their own in R, or start from a P0 that is not singular.",
    codes.BAD_NOISE: "is not a covariance at the channels that are present. Variances must be finite and not "
    "negative, and a matrix symmetric and positive semidefinite.",
}


class Filter(Block):
    """A block that turns the samples of a model into estimates of its state. The phase leads the state."""

    _built_in = _estimates = True
    _gap_cure = "Use KalmanFilter, which takes gaps."
    _round_off_cure = 'Use form="sqrt", or a smaller P0.'

    def __init__(self, model: PeriodicSystem, noutputs: int | None = None) -> None:
        """The output is the first `noutputs` states; by default all."""
        self.model = check_model(model)
        self._sizes = n, m, r = tables.sizes(model)
        if not n or not m:
            raise ModelError(f"model has {n} states and {m} outputs; a filter needs both. Give it A and C.")
        super().__init__(m, n if noutputs is None else noutputs, ncontrols=r, dt=model.dt)
        self._period, self._feeds_u = model.period, bool(r and model.D[model.sampled].any())
        self._has_calendar = model.calendar is not None
        self._needs_u = self._feeds_u or bool(model.B.any())
        self._labels = (model.output_labels, model.input_labels, numbered("xhat", self.noutputs))

    @property
    def phase(self) -> int:
        """The phase of the next sample, or after `correct` that of the sample just taken."""
        return int(self._state[PHASE])

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, period {self.model.period}>"

    def _phase(self, state: Array) -> int:
        return int(state[PHASE])

    def _enter(self, state: Array, phase: int) -> None:
        state[PHASE] = phase

    def _checked(self, value: Any) -> Array:
        state = super()._checked(value)
        if not np.isfinite(state).all() or not counts(state[PHASE], self.model.period - 1):
            raise foreign_state()
        return state

    def _jump(self, state: Array, steps: int) -> Array:
        moved = state.copy()
        moved[PHASE] = (state[PHASE] + steps) % self.model.period
        return moved

    def _report(self, code: int, z: Array, phase: int) -> None:
        """Turn a kernel's fault into an error or a warning. `phase` is that of the first row of z."""
        place, kind = divmod(code, codes.FAULTS)
        row, channel = divmod(place, self.ninputs)
        if kind == codes.INACCURATE:
            message = "Variances have shrunk by over 1e10, so round-off may spoil the covariance form. "
            warn(message + self._round_off_cure, RuntimeWarning)
            return
        if kind == codes.ORDER:
            raise half_done()
        if kind == codes.BAD_NOISE:
            raise samples.SampleError("R", (row,), _PROBLEMS[kind])
        if kind in (codes.GAP, codes.NOT_FINITE):
            due = self.model.sampled[(phase + row) % self.model.period]
            taken = np.where(due if kind == codes.GAP else np.arange(self.ninputs) == channel, z[row], 0.0)
            if np.isinf(taken).any():
                problem = "is infinite. Mark a bad reading as a gap, with NaN."
                raise samples.SampleError("z", (row, np.isinf(taken).argmax()), problem)
            if kind == codes.GAP and self._gap_cure and np.isnan(taken).any():
                problem = f"is a gap (NaN), which {type(self).__name__} cannot take. {self._gap_cure}"
                raise samples.SampleError("z", (row, np.isnan(taken).argmax()), problem)
            kind = codes.OVERFLOW
        problem = _PROBLEMS[kind] + self._round_off_cure * (kind == codes.INDEFINITE)
        raise samples.SampleError("z", (row,) if kind == codes.OVERFLOW else (row, channel), problem)


def silence(model: PeriodicSystem, start: int, steps: int) -> tuple[Array, Array, Array]:
    """Samples and inputs from step `start` that leave a zero mean at zero, and room for the output."""
    z = model.offset[(start + np.arange(steps)) % model.period]
    return z, np.zeros((steps, model.ninputs)), np.empty((steps, model.nstates))


def stowed(z: Array, u: Array) -> Array:
    """Rows of (z, 1 where it is present, u), for a state. A channel that is not sampled may hold anything."""
    present = np.isfinite(z)
    return np.concatenate((np.where(present, z, 0.0), present, u), axis=1)


def unstowed(rows: Array, m: int) -> tuple[Array, Array]:
    """Copies of the z and u in rows from `stowed`."""
    return np.where(rows[:, m : 2 * m], rows[:, :m], np.nan), rows[:, 2 * m :].copy()


class RecursiveFilter(Filter):
    """A filter whose step has two halves.

    Here `correct` holds the sample and tries the step on a copy, and `predict` takes it. That serves the
    filters that have no correction of their own to stop at.
    """

    _recursive = True
    _always_forgets = False

    def __init__(self, model: PeriodicSystem, noutputs: int | None = None) -> None:
        super().__init__(model, noutputs)
        end, (n, m, r) = layout.width(layout.mean_state, *self._sizes), self._sizes
        self._held_part, self._driven = slice(end - 2 * m - r, end), bool(r and model.B.any())
        self._filtered_part = slice(end - 2 * m - r - n, end - 2 * m - r)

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
        if self._has_calendar and type(z) not in samples.UNLABELLED:
            return self._on_its_date(self.correct, z, u)
        given = 2 if u is not None else self._state.item(CORRECTED) or 1  # 2 if predict may take u from here
        row, known, state = self._merged(self._sample(z), u)
        out = np.empty((1, self.noutputs))
        self._recur(state.copy(), row, known, out)
        state[CORRECTED], state[self._held_part] = given, stowed(row, known)
        self._commit(state)
        return out[0]

    def predict(
        self,
        u: Sample = None,
        *,
        A: ArrayLike | None = None,
        B: ArrayLike | None = None,
        Q: ArrayLike | None = None,
    ) -> None:
        """Move on to the next step with the input `u`, by default the one given to `correct`.

        Without `correct` before it, the step is a gap. Only `KalmanFilter` takes `A`, `B` and `Q`.
        """
        self._refuse(A=A, B=B, Q=Q)
        known = None
        if u is not None or self._state[CORRECTED] < 2:
            known = self._control(u, self._driven)[None]
        self._commit(self._completed(self._state, known)[0])

    @property
    def x(self) -> Array:
        """The estimate (n,): x[k|k] after `correct`, and x[k+1|k] after `predict` or `step`."""
        return self._completed(self._state)[1] if self._state[CORRECTED] else self._mean(self._state).copy()

    @property
    def P(self) -> Array:
        """The error covariance (n, n) of `x`."""
        return (self._held_covariance if self._state[CORRECTED] else self._covariance)(self._state).copy()

    @property
    def innovation(self) -> Array:
        """The last sample minus its prediction (m,), with NaN where there was none."""
        s = self._latest()
        return np.where(s.status == layout.ABSENT, np.nan, s.e)

    def _refuse(self, **keywords: Any) -> None:
        for keyword, value in keywords.items():
            if value is not None:
                raise self._refusal(keyword)

    def _holds_sample(self, state: Array) -> bool:
        return bool(state[CORRECTED])

    def _merged(self, z: Array, u: Any) -> tuple[Array, Array, Array]:
        """Rows of z and u joined with any that are held, and a copy of the state that holds none."""
        if not self._state[CORRECTED]:
            return z[None].copy(), self._control(u, self._feeds_u)[None], self.state
        earlier, known, state = self._held(self._state)
        self._check_new(z, earlier[0])
        return np.where(np.isnan(z), earlier, z), known if u is None else self._control(u, True)[None], state

    def _check_new(self, z: Array, earlier: Array) -> None:
        if (~np.isnan(earlier) & ~np.isnan(z) & self.model.sampled[self.phase]).any():
            raise ModelError("z repeats a channel that correct has already taken. Call predict first.")

    def _common(self, state: Array) -> layout.MeanState:
        return layout.mean_state(state, *self._sizes)

    def _latest(self) -> layout.MeanState:
        return self._common(self._completed(self._state)[0] if self._state[CORRECTED] else self._state)

    def _begin(self, x0: Any, *rest: Array) -> None:
        """Start from the common part of the state, followed by the subclass's own."""
        common = np.zeros(layout.width(layout.mean_state, *self._sizes))
        self._common(common).x[:] = read.vector(
            0 if x0 is None else aligned(x0, "x0", self.model.state_labels), "x0", self._sizes[0]
        )
        self._start(np.concatenate([common, *(part.ravel() for part in rest)]))

    def _held(self, state: Array) -> tuple[Array, Array, Array]:
        """The held z and u as rows, and a copy of the state without them."""
        released = state.copy()
        released[CORRECTED] = released[self._held_part] = released[self._filtered_part] = 0.0
        return *unstowed(state[None, self._held_part], self._sizes[1]), released

    def _completed(self, state: Array, u: Array | None = None) -> tuple[Array, Array]:
        """The state and output that the held sample leads to, if the input then becomes `u`."""
        z, held_u, after = self._held(state)
        if u is not None and self._feeds_u:
            z += (u - held_u) @ self.model.D[int(state[PHASE])].T  # the innovation stays what it was
        out = np.empty((1, self.noutputs))
        self._recur(after, z, held_u if u is None else u, out)
        return after, out[0]

    def _advance(self, state: Array, z: Array, u: Array, out: Array) -> None:
        if state.item(CORRECTED):
            raise half_done()
        self._recur(state, z, u, out)

    def _checked(self, value: Any) -> Array:
        state = super()._checked(value)
        if not (counts(state[layout.STEADY], 1) and counts(state[CORRECTED], 2)):
            raise foreign_state()
        return state

    def _prediction(self, state: Array) -> Array:
        """x[k|k-1], before the next sample."""
        return self._common(state).x[: self.noutputs]

    def _mean(self, state: Array) -> Array:
        return self._prediction(state)

    def _recur(self, state: Array, z: Array, u: Array, out: Array) -> None:
        """`_advance`, with nothing held."""
        raise NotImplementedError

    def _covariance(self, state: Array) -> Array:
        """The covariance of `_mean`."""
        raise NotImplementedError

    def _held_covariance(self, state: Array) -> Array:
        """The covariance of the output that the held sample gives."""
        raise NotImplementedError
