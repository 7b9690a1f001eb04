"""The machinery of the exact filter: its state, and the moves between its two forms and its steady gains."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from systems import ModelError, PeriodicSystem
from systems._support.levels import GENERAL
from systems._support.linalg import Array, deviations, diagonal, factor, outer

from .._core.states import counts, foreign_state
from .._kernels import deferred, kalman, layout, sqrt
from .._kernels.codes import CORRECT, FAULTS, PAUSE, TRACE_ROTATION, WHOLE
from .._kernels.layout import (
    CANCELLATION,
    CANCELLATION_LIMIT,
    CORRECTED,
    DIFFUSE_RESOLVED,
    DIFFUSE_ROWS,
    NOISE_STEPS,
    PHASE,
    SQRT_FORM,
    SQRT_STEPS_LEFT,
    STARTED,
    STEADY,
)
from .._running import samples
from .._running.stages import Stage
from . import forgetting, tables
from .base import silence
from .diffuse import DiffusePart, with_diffuse
from .halves import HalvedFilter
from .start import Prior, prior

FOREVER = 2.0**53  # steps for which to keep square roots
_FEW = 64  # rows that are given at a time to a form that may soon be left
_LARGEST_SCHEDULE = 2**23  # values in the trace from which run_many takes its shared gains


class Traced(NamedTuple):
    """What the filter found in some rows, all in one form."""

    rows: Array
    found: layout.Correction
    step: layout.Trace
    turn: sqrt.Rotation | None  # in the square-root form

    @property
    def phases(self) -> NDArray[np.intp]:
        return self.step.phase[:, 0].astype(np.intp)

    @property
    def unknown(self) -> DiffusePart | None:
        """What is diffuse in each x[k|k-1], if anything."""
        return self.turn and DiffusePart(self.turn.F[:, self.turn.F.shape[2] :], self.turn.metric)

    @property
    def still_unknown(self) -> DiffusePart | None:
        """The same for x[k|k]."""
        return self.turn and DiffusePart(self.turn.Z_filtered, self.turn.metric_filtered)

    def seen(self, C: Array) -> Array:
        """The finite part of C P C', for one C to a row."""
        if self.turn is None:
            return C @ self.step.P @ C.mT
        FC = self.turn.F[:, : C.shape[2]] @ C.mT  # which keeps a small variance beside a huge one
        return FC.mT @ FC


class ExactFilter(HalvedFilter):
    """It keeps square roots while anything is diffuse, and for `root_steps` more; and then P itself."""

    _takes_phase = True

    def __init__(
        self,
        model: PeriodicSystem,
        x0: Any = None,
        P0: Any = None,
        *,
        root_steps: float = 0,
        gate: float = np.inf,
        hands_over: bool = True,
        tolerated: float = kalman.WARNING_CANCELLATION,
    ) -> None:
        super().__init__(model)
        n, m, r = self._sizes
        self._prior, self._gate, self._sqrt = prior(model, P0), gate, root_steps >= FOREVER
        self._cross = bool(model.N.any())
        self._noise_width = 0 if self._cross else m
        self._flops = (
            (12 if self._sqrt else 2) * n * n * (n + m) + 50 * m + m**3 * (m < 17 or not self._is_wide)
        )
        self._spread_at = layout.width(layout.mean_state, n, m, r)
        self._correction_at = layout.width(layout.covariance_state, self._spread_at, n)
        self._deferred_at = layout.width(layout.correction_row, self._correction_at, n, m)
        self._sources_at = layout.width(deferred.deferred_state, self._deferred_at, n)
        end = layout.width(sqrt.factor_state, self._sources_at, n, n * (1 + self._cross))
        self._trace_width, self._forms = layout.width(layout.trace_row, n, m), dict[bool, Stage]()
        self._targets = model._once(tables.targets) if hands_over and not self._sqrt else None
        self._form(self._sqrt)
        self._begin(x0, np.zeros(end - self._spread_at))
        head = self._spread(self._state).head
        head[SQRT_STEPS_LEFT], head[CANCELLATION_LIMIT] = root_steps, tolerated
        self._place(self._state, self._prior)
        self._initial[:] = self._state

    @property
    def _is_wide(self) -> bool:
        return self.model._once(tables.is_wide)

    def _refusal(self, keyword: str) -> Exception:
        return ModelError(
            "R= cannot replace the noise of a model that has a cross covariance N, which is tied to the "
            "model's own R. Drop N, or R=."
        )

    # The state.

    def _spread(self, state: Array) -> layout.CovarianceState:
        return layout.covariance_state(state, self._spread_at, self.noutputs)

    def _deferred(self, state: Array) -> deferred.DeferredMean:
        return deferred.deferred_state(state, self._deferred_at, self.noutputs)

    def _sources(self, state: Array) -> sqrt.FactorState:
        return sqrt.factor_state(state, self._sources_at, self.noutputs, self.noutputs * (1 + self._cross))

    def _unknown(self, state: Array) -> DiffusePart:
        """What is diffuse in x[k|k-1], as views."""
        stored, count = self._sources(state), int(state[self._spread_at + DIFFUSE_ROWS])
        return DiffusePart(
            stored.Z[:count], (stored.metric_before if state[CORRECTED] else stored.metric)[:count, :count]
        )

    def _set_unknown(self, state: Array, unknown: DiffusePart) -> None:
        """In a state that is zero from the correction on."""
        stored, count = self._sources(state), len(unknown.Z)
        state[self._spread_at + DIFFUSE_ROWS], stored.Z[:count], stored.metric[:count, :count] = (
            count,
            *unknown,
        )

    def _place(self, state: Array, start: Prior) -> None:
        """Make `start` the covariance of the prediction."""
        c, P, unknown = self._spread(state), start.of(int(state[PHASE])), np.flatnonzero(start.diffuse)
        rooted = bool(len(unknown) or c.head[SQRT_STEPS_LEFT])
        c.P[:] = factor(P).T if rooted and P.any() else P
        c.head[SQRT_FORM], c.largest_variance[:], c.drift[:] = rooted, 0.0, 0.0
        state[self._correction_at :] = 0.0
        self._set_unknown(state, DiffusePart(np.eye(self.noutputs)[unknown], np.eye(len(unknown))))
        state[STEADY], state[CANCELLATION], state[NOISE_STEPS] = 0.0, 0.0, self.noutputs * start.definite

    def _enter(self, state: Array, phase: int) -> None:
        if state[CORRECTED] and phase != state[PHASE]:
            raise ModelError(
                f"correct has begun this step in phase {state[PHASE]:.0f}. Call predict before another phase."
            )
        if phase == state[PHASE]:
            return
        self._leave_steady(state)
        state[PHASE], state[NOISE_STEPS] = phase, 0.0
        if not state[STARTED]:
            self._place(state, self._prior)

    def _is_fresh(self, state: Array) -> bool:
        return bool(state[STARTED] != 1 and not state[CORRECTED])

    def _leave_steady(self, state: Array) -> None:
        if state[STEADY]:
            self._spread(state).P[:], state[STEADY] = self._covariance(state), 0.0

    def _covariance(self, state: Array) -> Array:
        if state[STEADY] and self._targets is not None:
            return self._targets[int(state[PHASE]), :-1]
        c = self._spread(state)
        return with_diffuse(c.P.T @ c.P, self._unknown(state)) if c.head[SQRT_FORM] else c.P

    def _factors(self, state: Array) -> tuple[Array, DiffusePart]:
        """The covariance of `x`: F, whose F' F is its finite part, and the rest."""
        n, c = self.noutputs, self._spread(state)
        if not c.head[SQRT_FORM]:
            P = self._filtered_covariance(state) if state[CORRECTED] else self._covariance(state)
            return factor(P).T, self._unknown(state)
        if not state[CORRECTED]:
            return c.P, self._unknown(state)
        stored, finite = self._sources(state), n + int(c.head[DIFFUSE_RESOLVED])
        rows, left = stored.array[1:, :n], n + int(c.head[DIFFUSE_ROWS]) - finite
        return rows[:finite], DiffusePart(rows[finite : finite + left], stored.metric[:left, :left])

    def _filtered_covariance(self, state: Array) -> Array:
        """Between the halves."""
        if state[STEADY] and self._targets is not None:
            return tables.design(tables.equivalent(self.model)).P_filt[int(state[PHASE])]
        if state[self._spread_at + SQRT_FORM]:
            F, unknown = self._factors(state)
            return with_diffuse(F.T @ F, unknown)
        return layout.correction_row(state, self._correction_at, *self._sizes[:2]).P

    def _held_covariance(self, state: Array) -> Array:
        """For a block that holds a sample for this filter, and has not corrected it."""
        z, u, released = HalvedFilter._held(self, state)
        self._recur(released, z, u, np.empty((1, self.noutputs)), CORRECT)
        return self._filtered_covariance(released)

    def _checked(self, value: Any) -> Array:
        state = super()._checked(value)
        head, n = self._spread(state).head, self.noutputs
        rooted = counts(head[SQRT_FORM], 1) and counts(head[DIFFUSE_ROWS], n * head[SQRT_FORM])
        if not (
            rooted
            and counts(head[DIFFUSE_RESOLVED], head[DIFFUSE_ROWS])
            and counts(head[SQRT_STEPS_LEFT], FOREVER)
        ):
            raise foreign_state()
        if (head[SQRT_STEPS_LEFT] == FOREVER) != self._sqrt or (state[STEADY] and self._targets is None):
            raise foreign_state()
        return state

    # Running.

    def _table(self, rooted: bool) -> Array:
        return self._form(rooted).table

    def _form(self, rooted: bool, carried: int = 0) -> Stage:
        """`carried` is the number of sources that the smoother follows."""
        if rooted not in self._forms:
            (n, m, _), model = self._sizes, self.model
            if rooted:
                table = tables.gated(model._once(tables.root_table), self._gate)
                stage = Stage(sqrt.square_root, (n, m, n * (1 + self._cross)), table, sqrt.work_size(n, m))
            else:
                table = tables.covariance_table(model, self._gate, self._targets is not None)
                stage = Stage(kalman.kalman, (n, m, 0), table, kalman.work_size(n, m))
            self._forms[rooted] = stage
        stage = self._forms[rooted]
        return stage._replace(sizes=(*stage.sizes[:2], stage.sizes[2] + carried)) if carried else stage

    def _stage(self, state: Array, steps: int) -> Stage:
        return self._form(bool(state[self._spread_at + SQRT_FORM]))

    def _prepare(self, state: Array, u: Array) -> int:
        """Do what the kernels pause for. Returns the number of sources, or 0 for the covariance form."""
        n, r = self.noutputs, self.ncontrols
        if u.shape[1] > r and not (state[STARTED] or state[CORRECTED]):
            if u[0, r] >= 0:
                self._enter(state, int(u[0, r]))
            state[STARTED] = 1.0
        rooted, steps, diffuse = state[self._spread_at : self._spread_at + DIFFUSE_ROWS + 1].tolist()
        if diffuse and (state[CORRECTED] or not state[STARTED] or self._sources(state).Z.any()):
            return 2 * n
        if diffuse:  # A has wiped out what was left
            state[self._spread_at + DIFFUSE_ROWS] = self._sources(state).metric[:] = 0.0
        return n if rooted and (steps > 0 or state[CORRECTED]) else 0

    def _piece(self, state: Array, stage: Stage, z: Array, u: Array, out: Array, mode: int) -> int:
        """Take rows until the form must change, and return how many."""
        code = stage.run(state, z, u, out, mode)
        if code % FAULTS == PAUSE:
            return code // FAULTS // self.ninputs
        if code:
            self._report(code, z, 0)
        return len(z)

    def _recur(self, state: Array, z: Array, u: Array, out: Array, mode: int = WHOLE) -> None:
        """When it scores, `out` is only room to work in."""
        done = 0
        while done < len(z):
            stage = self._form(self._prepare(state, u[done:]) > 0)
            try:
                done += self._piece(state, stage, z[done:], u[done:], out[done:], mode)
            except samples.SampleError as error:
                raise error.moved(done) from None

    def _traced(self, state: Array, z: Array, u: Array, mode: int = WHOLE) -> Traced:
        """The full recursion, on as many of the rows as are taken in one form."""
        (n, m, _), sources = self._sizes, self._prepare(state, u)
        count, width = len(z), self._trace_width
        if sources:
            width = layout.width(sqrt.rotation_row, n, m, sources)
            lasting = sources == n and state[self._spread_at + SQRT_STEPS_LEFT]
            count = min(count, int(max(lasting, _FEW)))
        rows, stage = np.empty((count, width)), self._form(sources > 0, sources * bool(mode & TRACE_ROTATION))
        rows = rows[: self._piece(state, stage, z[:count], u[:count], rows, mode)]
        turn = sqrt.rotation_row(rows, n, m, sources) if sources else None
        return Traced(rows, layout.correction_row(rows, 0, n, m), layout.trace_row(rows, n, m), turn)

    def _warm_up(self) -> None:
        rooted = self._form(True)
        if self._sqrt:
            return rooted.warm_up()
        self._form(False).warm_up()
        rooted.warm_up(GENERAL)  # for a diffuse P, which may also be assigned later
        self._warm_bank()

    # Many series, and stretches of one.

    def _shared_gains(self, state: Array, series: int, steps: int) -> tuple[Array, int] | None:
        model, p = self.model, self.model.period
        if series < 8 or state[self._spread_at + SQRT_FORM] or self._is_wide:
            return None
        quiet, phase, traces, done = state.copy(), int(state[PHASE]), [], 0
        self._common(quiet).x[:] = 0.0
        while done < steps:
            count = min(max(done, 64), steps - done)
            if (done + count) * self._trace_width > _LARGEST_SCHEDULE:
                return None
            try:
                traces.append(self._traced(quiet, *silence(model, phase + done, count)[:2]).rows)
            except ModelError:
                return None  # each series reports it in its own terms
            done += count
            aim = None if self._targets is None else self._targets[(phase + done) % p]
            if aim is not None and kalman.settled(self._spread(quiet).P, aim):
                break
        rows, phases = np.concatenate(traces), (phase + np.arange(done)) % p
        found, P = (
            layout.correction_row(rows, 0, *self._sizes[:2]),
            layout.trace_row(rows, *self._sizes[:2]).P,
        )
        if ((found.weight == 0) & model.sampled[phases]).any():
            return None
        T, C = tables.whiteners(model, found, phases), model.C[phases]
        L, variances = found.U.mT @ T, (C @ P * C).sum(axis=2) + diagonal(model.R)[phases]
        K = model.A[phases] @ L + found.V.mT @ T
        gains = tables.gain_table(model, phases, L, K, T, variances, self._gate)
        restart = 0 if done == steps else done
        if restart:
            steady = layout.unpack_tables(self._table(False)).gains[:, : gains.shape[1]]
            gains = np.concatenate([gains, np.roll(steady, -(phase + done), axis=0)])
        gains = tables.with_strides(gains, restart, model, self._gate)
        return layout.pack_tables(self.ncontrols, restart=restart, gains=gains), 0

    def _memory(self) -> int | None:
        if self._gate < np.inf or self._targets is None:
            return None
        return 2 * tables.equivalent(self.model)._once(forgetting.memory)  # gaps, and P, take time to settle

    def _jump(self, state: Array, steps: int) -> Array:
        moved = super()._jump(state, steps)
        moved[STEADY] = moved[STARTED] = 1.0
        moved[self._spread_at + SQRT_FORM] = moved[self._spread_at + DIFFUSE_ROWS] = 0.0
        moved[self._correction_at :] = 0.0
        return moved

    def _agrees(self, state: Array, other: Array) -> bool:
        if self._targets is None or state[self._spread_at + SQRT_FORM]:
            return False
        P = self._covariance(state)
        allowed = 1e-13 * outer(deviations(P)) + 2 * outer(self._targets[int(state[PHASE]), -1])
        alike = (np.abs(P - self._covariance(other)) <= allowed).all()
        return bool(alike) and forgetting.same_mean(self._common(state), self._common(other), P)
