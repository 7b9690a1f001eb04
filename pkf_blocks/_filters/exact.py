"""The exact Kalman recursion as a plain object, which filters, smoothers and record functions hold."""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from systems import PeriodicSystem
from systems._support.levels import GENERAL
from systems._support.linalg import Array

from .._kernels import codes, kalman, layout, sqrt
from .._kernels.codes import CORRECT, FAULTS, PAUSE, PREDICT, TRACE_ROTATION, WHOLE
from .._kernels.steady import steady
from .._running.row_inputs import RowMatrices
from .._running.samples import SampleError
from .._running.stages import Stage
from . import tables
from .diffuse import DiffusePart
from .faults import ROUND_OFF_CURE, PrecisionLost, Reporter
from .start import mean, prior
from .state import FOREVER, ExactState, FilterState, Setup

_FEW = 64  # rows that are prepared at a time for a form that may soon be left


class Traced(NamedTuple):
    """All that the filter found in some rows, which it took in one form."""

    rows: Array
    correction: layout.Correction
    prediction: layout.Trace  # what was known before each correction
    rotation: layout.Rotation | None  # in the square-root form
    phases: NDArray[np.intp]
    table: Array  # the matrices that the kernel read, which the smoother needs again
    own: RowMatrices | None  # those of them that the rows brought

    @property
    def predicted_diffuse(self) -> DiffusePart | None:
        """What is diffuse in each x[k|k-1], if anything."""
        rotation = self.rotation
        return rotation and DiffusePart(rotation.F[:, rotation.F.shape[2] :], rotation.metric)

    @property
    def filtered_diffuse(self) -> DiffusePart | None:
        """The same for x[k|k]."""
        return self.rotation and DiffusePart(self.rotation.Z_filtered, self.rotation.metric_filtered)

    def output_covariance(self, C: Array) -> Array:
        """The finite part of C P[k|k-1] C', given one C for each row."""
        if self.rotation is None:
            return C @ self.prediction.P @ C.mT
        # (F C')'(F C'), with P = F'F: forming P first would round away a small variance beside a huge one.
        FC = self.rotation.F[:, : C.shape[2]] @ C.mT
        return FC.mT @ FC


class ExactRecursion:
    """Advances a state vector over rows of samples. It keeps no running state, so threads may share it.

    It chooses between the two kernels, `square_root` and `kalman`. `ExactState` lists the forms.

    Parameters
    ----------
    model, x0, P0, gate
        As for `KalmanFilter`, with an infinite gate for none.
    sqrt_steps
        Samples for which to keep square roots once nothing is diffuse, or `FOREVER`.
    hands_over
        Whether to solve for the steady gains, and to move to them.
    cancellation_limit, strict
        The cancellation at which the covariance form warns, or if `strict` raises `PrecisionLost`.
    round_off_cure
        What the user is told to do then.
    """

    def __init__(
        self,
        model: PeriodicSystem,
        x0: Any = None,
        P0: Any = None,
        *,
        gate: float = np.inf,
        sqrt_steps: float = 0,
        hands_over: bool = True,
        cancellation_limit: float = kalman.WARNING_CANCELLATION,
        strict: bool = False,
        round_off_cure: str = ROUND_OFF_CURE,
    ) -> None:
        self.model, self.gate, self.strict = model, gate, strict
        self.sizes = n, m, _ = tables.sizes(model)
        self.report = Reporter(model, round_off_cure=round_off_cure)
        start, always_sqrt = prior(model, P0), sqrt_steps >= FOREVER
        # By phase, the steady P above a row of tolerances; None if the steady gains are never used.
        self.targets = model._once(tables.targets) if hands_over and not always_sqrt else None
        self._stages: dict[bool, Stage] = {}
        self._has_cross = bool(model.N.any())
        self.stage(always_sqrt)  # the table is built now, so that the first step does not wait for it
        steady_P = None
        if self.targets is not None:  # ask again, since the model may now keep views of that table
            self.targets, steady_P = model._once(tables.targets), model._once(tables.steady_covariances)
            start = start._replace(P=steady_P[0]) if start.name == "steady" else start
        self.setup = Setup.of(self.sizes, self._has_cross, start, always_sqrt, steady_P)
        self.trace_width = layout.width(layout.trace_row, n, m)
        decorrelating = 0 if m > 16 and model._once(tables.is_wide) else m**3
        self.flops = (12 if always_sqrt else 2) * n * n * (n + m) + 50 * m + decorrelating

        self.initial = np.zeros(self.setup.width)
        state = self.view(self.initial)
        state.mean.x[:] = mean(model, x0)
        state.sqrt_steps_left, state.cancellation_limit = sqrt_steps, cancellation_limit
        state.set_prior(start)

    def view(self, vector: Array) -> ExactState:
        return ExactState(vector, self.setup)

    def start(self, phase: int | None = None) -> Array:
        """A new state vector, before a first sample in this phase."""
        vector = self.initial.copy()
        if phase:
            self.view(vector).enter(phase)
        return vector

    def stage(self, sqrt_form: bool, carried: int = 0) -> Stage:
        """The kernel of one form, with the model's table. The smoother has it carry more columns."""
        if sqrt_form not in self._stages:
            (n, m, _), model = self.sizes, self.model
            if sqrt_form:
                table = tables.gated(model._once(tables.root_table), self.gate)
                columns = 2 * n if self._has_cross else n
                stage = Stage(sqrt.square_root, (n, m, columns), table, sqrt.work_size(n, m))
            else:
                table = tables.covariance_table(model, self.gate, self.targets is not None)
                stage = Stage(kalman.kalman, (n, m, 0), table, kalman.work_size(n, m))
            self._stages[sqrt_form] = stage
        stage = self._stages[sqrt_form]
        return stage._replace(sizes=(*stage.sizes[:2], stage.sizes[2] + carried)) if carried else stage

    def warm_up(self) -> None:
        if self.setup.always_sqrt:
            self.stage(True).warm_up()
        else:
            self.stage(False).warm_up()
            self.stage(True).warm_up(GENERAL)  # for a diffuse P, which may also be assigned later

    # Rows of samples. An error names its row, and leaves a state that must be thrown away.

    def advance(
        self, vector: Array, z: Array, u: Array, out: Array, mode: int = WHOLE, own: RowMatrices | None = None
    ) -> None:
        """Take the rows of z and u, and write x[k|k] to `out`. `own` replaces matrices, row by row.

        `mode` may ask for half a step, or for the log-likelihood, which leaves `out` undefined.
        """
        state, done = self.view(vector), 0
        while done < len(z):
            sources = self._prepare(state, u[done:])
            rows = slice(done, None if own is None else done + self._rows_in_form(state, sources, len(z)))
            stage = self.stage(sources > 0)
            may_settle = self.targets is not None and not sources and own is None and len(z) - done > _FEW
            try:
                if may_settle and stage.runner.code() is None:
                    # A record without gaps needs the full recursion only until the gains settle. So that is
                    # interpreted, and the small steady kernel, which is quick to compile, takes the rest.
                    if state.steady and (
                        taken := self._steady_rows(state, z[rows], u[rows], out[rows], mode)
                    ):
                        done += taken
                        continue
                    if not stage.runner.is_timed:
                        rows = slice(done, done + _FEW)
                done += self._run(state, stage, z[rows], u[rows], out[rows], mode, own and own.rows(rows))[0]
            except SampleError as error:
                raise error.moved(done) from None

    def trace(
        self, vector: Array, z: Array, u: Array, mode: int = WHOLE, own: RowMatrices | None = None
    ) -> Iterator[tuple[slice, Traced]]:
        """Take the rows by the full recursion. Yields what is found, in pieces that each have one form."""
        (n, m, _), state, done = self.sizes, self.view(vector), 0
        while done < len(z):
            sources = self._prepare(state, u[done:])
            rows = slice(done, done + self._rows_in_form(state, sources, len(z) - done))
            width = layout.width(layout.rotation_row, n, m, sources) if sources else self.trace_width
            out = np.empty((rows.stop - done, width))
            stage = self.stage(sources > 0, sources if mode & TRACE_ROTATION else 0)
            try:
                taken, table, phases = self._run(
                    state, stage, z[rows], u[rows], out, mode, own and own.rows(rows)
                )
            except SampleError as error:
                raise error.moved(done) from None
            out, rows = out[:taken], slice(done, done + taken)
            correction, prediction = layout.correction_row(out, 0, n, m), layout.trace_row(out, n, m)
            rotation = layout.rotation_row(out, n, m, sources) if sources else None
            phases = prediction.phase[:, 0].astype(np.intp) if phases is None else phases[:taken]
            yield rows, Traced(out, correction, prediction, rotation, phases, table, own and own.rows(rows))
            done += taken

    def trace_one_form(self, vector: Array, z: Array, u: Array) -> Traced:
        """`trace`, for a filter that stays in one form."""
        ((_, piece),) = self.trace(vector, z, u)
        return piece

    def _prepare(self, state: ExactState, u: Array) -> int:
        """Do what the kernels pause for. Returns the rows of the factor, or 0 for the covariance form."""
        n, _, r = self.sizes
        if u.shape[1] > r and not state.started:  # a named P0 is that of the first sample's own phase
            if u[0, r] >= 0:
                state.enter(int(u[0, r]))
            state.started = True
        if not state.sqrt_form:
            return 0
        if state.diffuse_rows:
            if state.corrected or state.has_diffuse_direction():
                return 2 * n
            state.diffuse_rows = state.roots.metric[:] = 0  # A has mapped all that was diffuse to zero
        return n if state.sqrt_steps_left > 0 or state.corrected else 0

    def _rows_in_form(self, state: ExactState, sources: int, count: int) -> int:
        """How many of `count` rows to prepare for the present form."""
        if not sources:
            return count
        return min(count, int(max(_FEW, state.sqrt_steps_left if sources == self.sizes[0] else 0)))

    def _run(
        self,
        state: ExactState,
        stage: Stage,
        z: Array,
        u: Array,
        out: Array,
        mode: int,
        own: RowMatrices | None,
    ) -> tuple[int, Array, NDArray[np.intp] | None]:
        """Take rows until the form must change. Returns their number, the table, and any own phases."""
        if own is None:
            return self._call(stage, state, z, u, out, mode), stage.table, None

        # The kernel reads one row of its table for each step. So a table with a row for each sample is,
        # to the kernel, a model whose period is the number of samples, starting in phase 0.
        r, period = self.sizes[2], self.model.period
        phases = (state.phase + np.arange(len(z))) % period
        if u.shape[1] > r and u[0, r] >= 0:
            phases, u = u[:, r].astype(np.intp), u.copy()
            u[:, r] = -1.0
        table = tables.sample_table(self.model, stage.table, phases, own)
        self._leave_steady_gains(state, out)
        state.phase = 0
        taken = self._call(stage._replace(table=table), state, z, u, out, mode)
        state.phase = phases[taken] if taken < len(z) else (phases[-1] + bool(mode & PREDICT)) % period
        state.noise_steps = 0
        return taken, table, phases

    def _steady_rows(self, state: ExactState, z: Array, u: Array, out: Array, mode: int) -> int:
        """Take rows by the steady gains alone, for as long as they apply. Returns their number."""
        (n, m, _), phase = self.sizes, state.phase
        code = Stage(steady, (n, m, 0), self.stage(False).table).run(state.vector, z, u, out, mode)
        if code % FAULTS != codes.GAP:
            if code:
                self.report(code, z)
            return len(z)
        taken = code // FAULTS // m
        state.phase = (phase + taken) % self.model.period
        return taken

    def _leave_steady_gains(self, state: ExactState, out: Array) -> None:
        """A correction by the steady gains keeps no P[k|k] to predict from, so it is made again."""
        if not (state.steady and state.corrected):
            return state.leave_steady_gains()
        (z, u), has_input = state.pending(), state.has_input
        state.vector[:] = state.without_sample().vector
        state.leave_steady_gains()
        self.advance(state.vector, z, u, out, correction_mode(has_input))

    def _call(self, stage: Stage, state: ExactState, z: Array, u: Array, out: Array, mode: int) -> int:
        """Call the kernel, and return the number of rows that it took."""
        code = stage.run(state.vector, z, u, out, mode | codes.STRICT if self.strict else mode)
        if not code:
            return len(z)
        row, kind = code // FAULTS // self.sizes[1], code % FAULTS
        if kind == PAUSE:
            return row
        if self.strict and kind in (codes.INACCURATE, codes.INDEFINITE, codes.CONTRADICTION):
            raise PrecisionLost("z", (row,), "loses too many digits in the covariance form.")
        self.report(code, z)
        return len(z)

    # Between the halves of a step.

    def correct_again(
        self, vector: Array, z: Array, u: Array, out: Array, mode: int, own: RowMatrices | None = None
    ) -> None:
        """Add a row of readings to a corrected state. Their noise is independent of the earlier ones'.

        Innovations and the gate refer to x[k|k-1], as they would if all had come in one sample.
        """
        state = self.view(vector)
        earlier, alone = state.copy(), state.without_sample()
        self.advance(alone.vector, z, u, out, mode, own)
        state.absorb()
        self._without_gate().advance(vector, np.where(alone.rejected(), np.nan, z), u, out, mode, own)
        state.restore_prior(earlier)
        state.copy_readings(earlier)
        state.copy_readings(alone)
        state.mean.rejections[:] += alone.rejected()

    def _without_gate(self) -> Self:
        if self.gate == np.inf:
            return self
        twin = copy.copy(self)
        twin.gate, twin._stages = np.inf, {}
        return twin

    def pending_covariance(self, vector: Array) -> Array:
        """P[k|k], for a block that holds a sample in this state and has not corrected it."""
        held = FilterState(vector[: self.setup.width], self.sizes)
        before = held.without_sample().vector
        self.advance(before, *held.pending(), np.empty((1, self.sizes[0])), CORRECT)
        return self.view(before).covariance()


def correction_mode(has_input: bool) -> int:
    """The mode for a correction alone. With `has_input`, the prediction may use its u."""
    return CORRECT | codes.HAS_INPUT if has_input else CORRECT
