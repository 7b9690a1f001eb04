"""The exact recursion, with matrices that a linearisation supplies before each half step."""

import math
import threading
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from systems import ModelError, PeriodicSystem
from systems._equations.functions import PlantError
from systems._support.levels import planned
from systems._support.linalg import Array, deviations

from .._core.states import half_done
from .._kernels import layout
from .._kernels.chain import chain
from .._kernels.codes import CORRECT, HAS_INPUT, PREDICT, WHOLE
from .._running import samples, stages
from .._running.protocol import Capabilities
from .._running.reading import Record
from .._running.row_inputs import COUNTED, RowMatrices
from . import tables
from .exact import ExactRecursion
from .linearisations import Linearisation
from .start import prior

# What follows the exact filter's state in the vector. The time is ORIGIN + STEPS dt, so that it does not
# gather round-off. Between the halves, OWN_NOISE is 1 if the sample brought its own R, which then follows.
ORIGIN, STEPS, ROW, OWN_NOISE, NOISE = range(5)
_PREDICTION, _UNREAD = PREDICT | HAS_INPUT, np.empty((0, 0))


class Linearised(NamedTuple):
    """The linear model of one step: z = C x + offset + v, and x[k+1] = mean + A (x - x[k|k]) + w.

    Its arrays may be overwritten by the next step.
    """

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
                    stepper.tail[ORIGIN], stepper.tail[STEPS], interval = (
                        clock[0].item(k),
                        0.0,
                        clock[1].item(k),
                    )
                try:
                    if stepper.step(z[k], u[k], out[k], mode, interval, keep and partial(keep, k)):
                        raise half_done()
                except samples.SampleError as error:
                    raise error.moved(k) from None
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
    """Takes steps on one state vector, with its own copy of the kernel's table, which it rewrites as it goes.

    Once there is machine code, a link runs the covariance form on that table. Square roots, and any fault,
    are left to `ExactRecursion`, which is given the same matrices.
    """

    _can = Capabilities(takes_phase=True)  # to the link, it is a block

    def __init__(self, exact: ExactRecursion, method: Linearisation, vector: Array) -> None:
        (n, m, r), frame, stage = exact.sizes, exact.model, exact.stage(False)
        self.vector, self.state, self.ncontrols = vector, exact.view(vector), r
        self.tail: Any = vector[exact.setup.width :].data  # a memoryview gives plain floats quickly
        self._exact, self._method, self._dynamics, self._frame = exact, method, method.dynamics, frame
        dense = RowMatrices(np.ones((frame.period, n, n)), C=np.ones((frame.period, m, n)))
        table = tables.sample_table(frame, stage.table, np.arange(frame.period), dense)
        rows = layout.phase_row(layout.unpack_tables(table).phases, n, m, r)
        self._output_views = list(zip(rows.C, rows.Ct.mT, rows.offset, strict=True))
        self._transition_views = list(zip(rows.At.mT, rows.W, strict=True))
        self._own_stage, self._link_wait = stage._replace(table=table), 0
        self._link: Any = stages.unlinked
        self._periodic, self._last_Q = frame.period > 1, np.empty(0)
        self._gap, self._unused, self._before = np.full(m, np.nan), np.empty(n), vector.copy()
        self._x, self._pending_u = self.state.mean.x, self.state.mean.pending[2 * m :]

    def step(
        self,
        z: Array,
        known: Array,
        out: Array,
        mode: int,
        interval: float | None = None,
        keep: Callable[[Linearised], None] | None = None,
    ) -> int:
        """One sample, or the half of it that `mode` names. After an error the state is as it was.

        `known` is u, and perhaps the sample's own phase and noise. `keep` is given the step's linear model.
        Returns 0; or 1, with nothing done, if a correction is asked for while another is pending.
        """
        state, tail, r = self.state, self.tail, self.ncontrols
        if mode & CORRECT and state.corrected:
            return 1
        t, u = tail[ORIGIN] + tail[STEPS] * self._dynamics.dt, known if len(known) == r else known[:r]
        self._before[:] = self.vector
        try:
            if mode & CORRECT:
                prediction = (self._x.copy(), state.covariance().copy()) if keep else ()
                output = self._correct(t, z, u, known, out, mode & ~PREDICT, keep is not None)
                if not mode & PREDICT:
                    return 0
            elif not mode & HAS_INPUT and state.corrected:
                u = self._pending_u.copy()
            transition = self._predict(t, u, self._dynamics.dt if interval is None else interval)
        except BaseException as error:
            self.vector[:] = self._before
            samples.check_known(u)  # the likelier cause
            if not isinstance(error, PlantError):
                raise
            named = RowError(f"In row {tail[ROW]:.0f}, {error}")
            named.row = int(tail[ROW])
            raise named from error.__cause__
        tail[ROW] += 1.0
        if interval is None:
            tail[STEPS] += 1.0
        else:
            tail[ORIGIN], tail[STEPS] = t + interval, 0.0
        if tail[OWN_NOISE]:
            np.asarray(tail)[OWN_NOISE:] = 0.0
        if keep:
            keep(Linearised._make((t, *prediction, *output, out, *transition)))
        return 0

    def _correct(
        self, t: float, z: Array, u: Array, known: Array, out: Array, mode: int, keep: bool
    ) -> tuple[Array, ...]:
        """With `keep`, returns C, the offset and R."""
        state, h = self.state, self._dynamics.h
        R = None if known is u else self._take_own(known[len(u) :])
        x, phase = self._x, state.phase if self._periodic else 0
        P = state.covariance() if self._method.reads_covariance else _UNREAD
        if not self.tail[ROW]:
            h.check_jacobian(t, x, u, deviations(state.covariance()), self._frame.state_labels)
        if math.isnan(z.item(0)) and not keep and np.isnan(z).all():  # a gap needs no h
            if self._link(z, known, out, mode):
                self._unlinked(z, known, out, mode)
            return ()
        value, C, residual = self._method.output(t, x, u, P)
        table_C, table_C_again, offset = self._output_views[phase]
        table_C[...] = table_C_again[...] = C
        np.subtract(value, table_C.dot(x), offset)
        for i in h.angles:  # the predicted angle is moved by whole turns, to lie nearest to the reading
            if math.pi < abs(difference := z.item(i) - value.item(i)) < math.inf:
                offset[i] += 2 * math.pi * round(difference / (2 * math.pi))
        if residual is not None:  # it travels as the sample's own R
            R, state.started = (self._frame.R[phase] if R is None else R) + residual, True
            known = np.concatenate((u, COUNTED, R.ravel()))
        if self._link(z, known, out, mode):
            self._unlinked(z, known, out, mode, C=C, offset=offset)
        return (table_C, offset, self._frame.R[phase] if R is None else R) if keep else ()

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
        self.tail[OWN_NOISE], np.asarray(self.tail)[NOISE:] = 1.0, np.where(np.isfinite(R), R, 0.0).ravel()
        return R

    def _predict(self, t: float, u: Array, interval: float) -> tuple[Array, Array, Array]:
        """Returns the next mean, A and Q. The kernel moves P, and its A x is then replaced by that mean."""
        state = self.state
        x, phase = state.estimate(), state.phase if self._periodic else 0
        P = state.covariance() if self._method.reads_covariance else _UNREAD
        if not self.tail[ROW]:
            self._dynamics.f.check_jacobian(t, x, u, deviations(state.covariance()), self._frame.state_labels)
        mean, A, Q = found = self._method.transition(t, interval, phase, x, u, P)
        table_A, table_Q = self._transition_views[phase]
        table_A[...] = A
        if Q is not self._last_Q:
            table_Q[...] = self._last_Q = Q
        if self._link(self._gap, u, self._unused, _PREDICTION):
            self._unlinked(self._gap, u, self._unused, _PREDICTION, A=A, Q=Q)
            state.set_mean(mean)
        else:
            self._x[:] = mean
        return found

    def _unlinked(self, z: Array, known: Array, out: Array, mode: int, **matrices: Array) -> None:
        samples.check_known(known[: self.ncontrols])
        start, own = perf_counter(), RowMatrices(**{key: M[None] for key, M in matrices.items()})
        try:
            self._exact.advance(self.state.vector, z[None].copy(), known[None].copy(), out[None], mode, own)
        except samples.SampleError as error:
            if error.args[0] == "R" and self._method.may_be_indefinite:
                problem = "gets a negative variance from the sigma points' weights. Raise beta or kappa."
                raise samples.SampleError("z", (0,), problem) from None
            raise
        chain.at().spend(perf_counter() - start)
        self._link_wait -= 1
        if self._link_wait < 0:
            m, n = len(self._gap), len(self._x)
            place = stages.Place(self, slice(0, m), slice(m, m + n))
            self._link = stages.link([place], self.ncontrols, [self.state.vector]) or stages.unlinked
            self._link_wait = 32

    def _stage(self, state: Array, steps: int) -> stages.Stage:
        return self._own_stage
