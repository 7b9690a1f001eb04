"""The exact recursion, with matrices that a linearisation supplies before each half step."""

import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from systems import ModelError, PeriodicSystem
from systems._equations.functions import PlantError
from systems._support.levels import planned
from systems._support.linalg import Array, deviations

from .._core.states import half_done
from .._kernels import layout
from .._kernels.codes import CORRECT, HAS_INPUT, PREDICT, WHOLE
from .._running import samples
from .._running.reading import Record
from .._running.row_inputs import COUNTED, RowMatrices
from . import tables
from .exact import ExactRecursion
from .linearisations import Linearisation
from .start import prior

# What follows the exact filter's state in the vector. The time is ORIGIN + STEPS dt, so that it does not
# gather round-off. Between the halves, OWN_NOISE is 1 if the sample brought its own R, which then follows.
ORIGIN, STEPS, ROW, OWN_NOISE, NOISE = range(5)


class Linearised(NamedTuple):
    """The linear model of one step: z = C x + offset + v, and x[k+1] = mean + A (x - x[k|k]) + w."""

    t: float
    x_pred: Array
    P_pred: Array
    C: Array
    offset: Array
    R: Array
    x_filt: Array
    mean: Array
    A: Array
    Q: Array


Keep = Callable[[int, Linearised], None]


class RowError(ModelError):
    """A function of the plant failed in this `row`, counted from the filter's start."""

    row = 0


def finite_prior(frame: PeriodicSystem, P0: Any, name: str = "P0") -> Any:
    """P0, unless it is of a kind that only a linear model can have."""
    if P0 is None or isinstance(P0, str) or prior(frame, P0, name).diffuse.any():
        raise ModelError(
            f"A NonlinearModel needs {name} in finite numbers: the covariance of the state about the mean at "
            "which the plant is linearised. Give a variance or an (n, n) array."
        )
    return P0


def row_times(record: Record, rows: slice, start: float, dt: float) -> tuple[Array, Array]:
    """The plant's time in some rows of a timed record, and the interval after each.

    Numbers are that time themselves. Dates count in seconds from `start`, which is that of the first row.
    """
    assert record.times is not None
    intervals, numbers = record.times.intervals(rows), record.times.numbers(rows)
    intervals[np.isnan(intervals)] = dt
    times = (numbers[0] if len(numbers) else start) + np.append(0.0, np.cumsum(intervals[:-1]))
    times[: len(numbers)] = numbers
    return times, intervals


class LinearisingRecursion:
    """Advances a state vector over rows of samples. Like `exact`, it keeps no running state."""

    def __init__(self, exact: ExactRecursion, method: Linearisation) -> None:
        self.exact, self.method, self._threads = exact, method, threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return LinearisingRecursion, (self.exact, self.method)

    def start(self, phase: int | None = None) -> Array:
        return np.append(self.exact.start(phase), np.zeros(NOISE + self.exact.sizes[1] ** 2))

    def time(self, vector: Array) -> float:
        origin, steps = vector[self.exact.setup.width :][:ROW].tolist()
        return float(origin + steps * self.method.dynamics.dt)

    def row(self, vector: Array) -> int:
        return int(vector[self.exact.setup.width + ROW])

    def own_noise(self, vector: Array) -> Array | None:
        """The (m, m) R that the pending sample brought, if any."""
        tail, m = vector[self.exact.setup.width :], self.exact.sizes[1]
        return tail[NOISE:].reshape(m, m).copy() if tail[OWN_NOISE] else None

    def step(
        self, vector: Array, z: Array, u: Array, out: Array, mode: int, interval: float | None = None
    ) -> None:
        """One sample, or the half of it that `mode` names. After an error `vector` is as it was."""
        stepper = self._stepper()
        stepper.vector[:] = vector
        stepper.step(z, u, out, mode, interval)
        vector[:] = stepper.vector

    def advance(
        self,
        vector: Array,
        z: Array,
        u: Array,
        out: Array,
        mode: int = WHOLE,
        clock: tuple[Array, Array] | None = None,
        keep: Keep | None = None,
    ) -> None:
        """Take the rows of z and u, and write x[k|k] to `out`. `clock` is the result of `row_times`."""
        stepper, interval = self._stepper(), None
        stepper.vector[:] = vector
        with planned(2 * len(z)):
            for k in range(len(z)):
                if clock is not None:
                    stepper.tail[:ROW], interval = (clock[0][k], 0.0), float(clock[1][k])
                try:
                    found = stepper.step(z[k], u[k], out[k], mode, interval, keep is not None)
                except samples.SampleError as error:
                    raise error.moved(k) from None
                if keep is not None and found is not None:
                    keep(k, found)
        vector[:] = stepper.vector

    def sweep(
        self,
        vector: Array,
        record: Record,
        out: Array | None = None,
        mode: int = WHOLE,
        keep: Keep | None = None,
    ) -> None:
        """`advance` through a record, chunk by chunk, at its own times if it has them."""
        n, m, r = self.exact.sizes
        for rows in samples.spans(len(record.z), n + m + r, self.exact.flops):
            clock = None
            if record.times is not None:
                clock = row_times(record, rows, self.time(vector), self.method.dynamics.dt)

            def keep_row(k: int, found: Linearised, first: int = rows.start) -> None:
                assert keep is not None
                keep(first + k, found)

            try:
                z, u = samples.chunk(record.z, rows), samples.control_chunk(record.u, rows)
                target = np.empty((len(z), n)) if out is None else out[rows]
                self.advance(vector, z, u, target, mode, clock, keep and keep_row)
            except samples.SampleError as error:
                raise error.moved(rows.start) from None

    def _stepper(self) -> "Stepper":
        try:
            return self._threads.stepper
        except AttributeError:
            self._threads.stepper = Stepper(self.exact, self.method, self.start())
            return self._threads.stepper


class Stepper:
    """One thread's copy of a state, and of the kernel's table, whose matrices it rewrites as it goes."""

    def __init__(self, exact: ExactRecursion, method: Linearisation, vector: Array) -> None:
        (n, m, r), frame, stage = exact.sizes, exact.model, exact.stage(False)
        self.vector, self.state, self.tail = vector, exact.view(vector), vector[exact.setup.width :]
        self._exact, self._method, self._dynamics, self._r = exact, method, method.dynamics, r
        dense = RowMatrices(np.ones((frame.period, n, n)), C=np.ones((frame.period, m, n)))
        table = tables.sample_table(frame, stage.table, np.arange(frame.period), dense)
        self._stage, self._runner = stage._replace(table=table), stage.runner
        self._matrices = layout.phase_row(layout.unpack_tables(table).phases, n, m, r)
        self._work, self._before = layout.rows(1, stage.work)[0], vector.copy()
        self._gap, self._unused, self._identity = np.full(m, np.nan), np.empty(n), np.eye(m)

    def step(
        self, z: Array, known: Array, out: Array, mode: int, interval: float | None, keep: bool = False
    ) -> Linearised | None:
        """`known` is u, and perhaps the sample's own phase and noise. With `keep`, the model is returned."""
        state, (origin, steps, row) = self.state, self.tail[:OWN_NOISE].tolist()
        t, u = origin + steps * self._dynamics.dt, known[: self._r]
        try:
            if mode & CORRECT:
                if state.corrected:
                    raise half_done()
                prediction = (state.estimate().copy(), state.covariance().copy()) if keep else ()
                output = self._correct(t, z, known, out, mode & ~PREDICT, keep, not row)
            elif state.corrected and not mode & HAS_INPUT:
                u = state.mean.pending[2 * len(z) :].copy()
            if not mode & PREDICT:
                return None
            transition = self._predict(t, u, interval, not row)
        except PlantError as fault:
            error = RowError(f"In row {row:.0f}, {fault}")
            error.row = int(row)
            raise error from fault.__cause__
        self.tail[:OWN_NOISE] = (
            (origin, steps + 1, row + 1) if interval is None else (t + interval, 0, row + 1)
        )
        return Linearised._make((t, *prediction, *output, out, *transition)) if keep and output else None

    def _correct(
        self, t: float, z: Array, known: Array, out: Array, mode: int, keep: bool, first: bool
    ) -> tuple[Array, Array, Array] | None:
        """Returns C, the offset and R, unless the sample is a gap for which nobody wants them."""
        state, r, matrices, h = self.state, self._r, self._matrices, self._dynamics.h
        R = self._take_own(known[r:]) if len(known) > r else None
        readings, phase, u = z.tolist(), state.phase, known[:r]
        x, P = state.mean.x, state.covariance()
        if first:
            h.check_jacobian(t, x, u, deviations(P), self._exact.model.state_labels)
        if not keep and all(map(math.isnan, readings)):
            self._half(z, known, out, mode, ())
            return None
        value, C, residual = self._method.output(t, x, P, u)
        for i in h.angles:  # the predicted angle is moved by whole turns, to lie nearest to the reading
            if math.pi < abs(difference := readings[i] - value[i]) < math.inf:
                value[i] += 2 * math.pi * round(difference / (2 * math.pi))
        offset = value - C.dot(x)
        if residual is not None:  # it travels as the sample's own R
            R, state.started = (self._exact.model.R[phase] if R is None else R) + residual, True
            known = np.concatenate((u, COUNTED, R.ravel()))
        matrices.C[phase], matrices.Ct[phase], matrices.offset[phase] = C, C.T, offset
        try:
            self._half(z, known, out, mode, (None, None, None, C, offset))
        except samples.SampleError as error:
            if error.args[0] == "R" and self._method.may_be_indefinite:
                problem = "gets a negative variance from the sigma points' weights. Raise beta or kappa."
                raise samples.SampleError("z", (0,), problem) from None
            raise
        return (C, offset, self._exact.model.R[phase] if R is None else R) if keep else None

    def _take_own(self, own: Array) -> Array | None:
        """Enter the sample's own phase. Its own R is returned as a matrix, and kept for `own_noise`."""
        m, noise = len(self._gap), own[1:]
        if own[0] >= 0:
            self.state.enter(int(own[0]))
        self.state.started = True
        if not len(noise):
            return None
        R = noise.reshape(m, m) if len(noise) > m else np.diag(noise)
        if (R.diagonal() < 0).any():
            raise samples.SampleError("R", (0,), "has a negative variance.")
        self.tail[OWN_NOISE], self.tail[NOISE:] = 1.0, np.where(np.isfinite(R), R, 0.0).ravel()
        return R

    def _predict(self, t: float, u: Array, interval: float | None, first: bool) -> tuple[Array, Array, Array]:
        state, dynamics, matrices = self.state, self._dynamics, self._matrices
        x, P, phase = state.estimate(), state.covariance(), state.phase
        if first:
            dynamics.f.check_jacobian(t, x, u, deviations(P), self._exact.model.state_labels)
        mean, A, Q = self._method.transition(t, dynamics.dt if interval is None else interval, phase, x, P, u)
        matrices.At[phase], matrices.W[phase] = A.T, Q
        if self._half(self._gap, u, self._unused, PREDICT | HAS_INPUT, (A, None, Q)):
            state.mean.x[:] = mean
        else:
            state.set_mean(mean)
        if self.tail.item(OWN_NOISE):
            self.tail[OWN_NOISE:] = 0.0
        return mean, A, Q

    def _half(
        self, z: Array, known: Array, out: Array, mode: int, matrices: tuple[Array | None, ...]
    ) -> bool:
        """Half a step. Returns whether the covariance form took it at once, from the rewritten table.

        Square roots, and any fault, are left to `ExactRecursion`, which is given the same `matrices`.
        """
        state, stage = self.state, self._stage
        if not state.sqrt_form:
            self._before[:] = self.vector
            if code := self._runner.code():
                fault = code.entry(
                    *stage.sizes, stage.table, state.vector, z, known, out, self._work, 1, mode
                )
            else:
                fault = stage.run(state.vector, z[None], known[None], out[None], mode)
            if not fault:
                return True
            self.vector[:] = self._before
        own = RowMatrices(*(None if M is None else M[None] for M in matrices))
        self._exact.advance(state.vector, z[None].copy(), known[None].copy(), out[None], mode, own)
        return False
