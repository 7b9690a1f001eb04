"""The exact periodic Kalman filter."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from systems import ModelError, PeriodicSystem
from systems._support import arguments as read
from systems._support.labels import aligned
from systems._support.linalg import Array

from .._core.settings import SettingError
from .._kernels import layout
from .._kernels.codes import CORRECT, HAS_INPUT
from .._kernels.deferred import ILL_CONDITIONED_STEPS, MEAN_DEFERRED
from .._kernels.layout import (
    ABSENT,
    CORRECTED,
    DIFFUSE_RESOLVED,
    HAS_OVERRIDE,
    NOISE_STEPS,
    PHASE,
    REJECTED,
    SQRT_FORM,
    SQRT_STEPS_LEFT,
    STARTED,
    STEADY,
)
from .._running import row_inputs
from . import tables
from .exact import FOREVER, ExactFilter
from .start import Prior, prior

_CURES = {
    **dict.fromkeys(
        ["x0", "x_prior", "x_post"], "Assign its x, as in kalman.x = 100, or pass x0= when it is built."
    ),
    **dict.fromkeys(["P0", "P_prior", "P_post"], "Assign its P, or pass P0= when it is built."),
    **dict.fromkeys(
        "AFBQ", "For one step, pass A=, B= or Q= to predict. For all, build a new model and block."
    ),
    **dict.fromkeys("CHR", "For one sample, pass C= or R= to correct. For all, build a new model and block."),
}


class KalmanFilter(ExactFilter):
    """The exact Kalman filter. With x, P the prediction of x[k], and only the channels that are present::

        e = z[k] - C x - D u[k] - offset             S = C P C' + R
        x[k|k]   = x + P C' S^-1 e                   K = (A P C' + G N) S^-1
        x[k+1|k] = A x + B u[k] + K e                P[k+1] = A P A' + G Q G' - K S K'

    Once P is within round-off of its periodic limit, the filter moves to the steady gains, which is
    much faster. A gap sends it back to the full recursion until P settles again, and so does a
    sample with its own phase or matrices. `x`, `P` and `phase` can be assigned.

    Parameters
    ----------
    model : PeriodicSystem
    x0 : (n,), zero by default
    P0 : (n, n), "stationary" (the default), "steady" or "diffuse"
        Mean and covariance of x[0] before z[0] is seen. "diffuse" is the exact limit of an infinite
        variance, and an infinity on the diagonal makes that state alone diffuse.
    form : "covariance" or "sqrt"
        "sqrt" propagates a factor of P by orthogonal steps. It stays accurate with a huge P0 or very
        precise sensors, is slower, and never moves to the steady gains.
    gate : float, optional
        A channel whose innovation is more than this many standard deviations is treated as a gap,
        and shows in `rejected` and `rejections`.
    """

    _assignable = ("state", "x", "P", "phase")

    def __init__(
        self,
        model: PeriodicSystem,
        x0: ArrayLike | None = None,
        P0: ArrayLike | str | None = None,
        *,
        form: str = "covariance",
        gate: float | None = None,
    ) -> None:
        rooted = read.choice(form, "form", ("covariance", "sqrt")) == "sqrt"
        super().__init__(model, x0, P0, root_steps=FOREVER * rooted, gate=read_gate(gate))
        n, start = self.noutputs, self._correction_at - 3 * self.noutputs
        self._P_parts = (
            slice(start - n * n, start),
            slice(self._correction_at + n, self._correction_at + n + n * n),
        )
        self._P_shape = n, n
        if self._targets is not None:
            design = tables.design(tables.equivalent(model))
            self._steady_P = design.P_pred, design.P_filt

    @property
    def x(self) -> Array:
        """The estimate (n,): x[k|k] after `correct`, and x[k+1|k] after `predict` or `step`."""
        state = self._state
        return state[self._filtered_part if state.item(CORRECTED) else self._x_part].copy()

    @x.setter
    def x(self, value: ArrayLike) -> None:
        self._assign(x=read.vector(aligned(value, "x", self.model.state_labels), "x", self.noutputs))

    @property
    def P(self) -> Array:
        """The error covariance (n, n) of `x`. It is infinite where the samples have not yet made it finite.

        Anything that P0 takes can be assigned.
        """
        state = self._state
        held = state.item(CORRECTED) > 0
        if state.item(STEADY):
            return self._steady_P[held][int(state.item(PHASE))].copy()
        if state.item(self._spread_at):  # its square root is stored
            return self._filtered_covariance(state) if held else self._covariance(state)
        return state[self._P_parts[held]].reshape(self._P_shape).copy()

    @P.setter
    def P(self, value: ArrayLike | str) -> None:
        if value is None:
            raise ModelError('P must be an (n, n) array, "stationary", "steady" or "diffuse", not None.')
        self._assign(start=prior(self.model, value, "P"))

    @property
    def phase(self) -> int:
        """The phase of the next sample, or after `correct` that of the sample just taken."""
        return int(self._state[PHASE])

    @phase.setter
    def phase(self, value: int) -> None:
        state = self.state
        self._enter(state, row_inputs.one_phase(value, self._period))
        self._commit(state)

    @property
    def is_steady(self) -> bool:
        """Whether the steady gains are in use."""
        return bool(self._state[STEADY])

    @property
    def rejected(self) -> NDArray[np.bool_]:
        """The channels (m,) of the last sample that the gate rejected."""
        return self._latest().status == REJECTED

    @property
    def rejections(self) -> NDArray[np.int64]:
        """How many samples of each channel (m,) the gate has rejected since the start."""
        return self._latest().rejections.astype(np.int64)

    def _cannot_set(self, name: str) -> Exception:
        if name not in _CURES:
            return super()._cannot_set(name)
        return SettingError(f"{name} of a KalmanFilter cannot be set. {_CURES[name]}")

    def _assign(self, x: Array | None = None, start: Prior | None = None) -> None:
        state = self.state
        if held := state[CORRECTED]:
            before = self._common(self._state)
            u = self._absorb(state, "x and P cannot be assigned between correct and predict")
        if x is not None:
            self._common(state).x[:], self._spread(state).drift[:] = x, 0.0
            self._deferred(state).means[:] = self._deferred(state).head[MEAN_DEFERRED] = 0.0
        if start is not None:
            self._place(state, start)
            state[STARTED] = state[STARTED] or 0.5  # no longer the named P0, and still before any sample
        if held:  # correct again, with nothing
            self._recur(state, self._gap[None].copy(), u, np.empty((1, self.noutputs)), CORRECT)
            self._remember(state, before)
            state[CORRECTED] = held
        self._commit(state)

    def _held(self, state: Array) -> tuple[Array, Array, Array]:
        z, u, released = super()._held(state)
        s = self._common(released)
        s.rejections[:] -= s.status == REJECTED
        released[HAS_OVERRIDE] = released[self._spread_at + DIFFUSE_RESOLVED] = 0.0
        stored = self._sources(released)
        stored.metric[:] = stored.metric_before
        released[self._correction_at : self._sources_at] = stored.metric_before[:] = stored.array[:] = 0.0
        self._deferred(released).whole[:] = self._deferred(state).before_correction
        return z, u, released

    def _absorb(self, state: Array, refusal: str) -> Array:
        """Make the correction that is held the prior of this same step. Returns the row of u."""
        if self._cross:
            raise ModelError(f"{refusal}, since the model has a cross covariance N. Call predict first.")
        x, rejections = state[self._filtered_part].copy(), self._common(state).rejections.copy()
        before = state.copy()
        if state[self._spread_at + SQRT_FORM]:
            P, unknown = self._factors(before)
            P = np.asarray(np.linalg.qr(P, mode="r")) if len(P) > self.noutputs else P
        else:
            P, unknown = self._filtered_covariance(before), self._unknown(before)
        wary = self._deferred(state).head[ILL_CONDITIONED_STEPS]
        _, u, state[:] = self._held(state)
        s, c = self._common(state), self._spread(state)
        state[self._correction_at :] = 0.0
        s.x[:], s.rejections[:], c.P[:] = x, rejections, P
        self._set_unknown(state, unknown)
        self._deferred(state).head[ILL_CONDITIONED_STEPS], c.head[SQRT_STEPS_LEFT] = (
            wary,
            max(c.head[SQRT_STEPS_LEFT], wary > 0),
        )
        state[STEADY] = state[NOISE_STEPS] = 0.0
        return u

    def _remember(self, state: Array, before: layout.MeanState) -> None:
        """Keep what an earlier correction in this step found of the channels that the last one lacked."""
        s, m = self._common(state), self.ninputs
        earlier = s.status == ABSENT
        for now, then in (
            (s.e, before.e),
            (s.status, before.status),
            (s.pending, before.pending),
            (s.pending[m:], before.pending[m:]),
        ):
            now[:m][earlier] = then[:m][earlier]
        state[HAS_OVERRIDE] = 1.0

    def _correct(self, state: Array, z: Array, u: Any, out: Array, phase: Any, R: Any, C: Any) -> None:
        if phase is not None:
            self._enter(state, row_inputs.one_phase(phase, self._period))
        held, (n, m, _) = state[CORRECTED], self._sizes
        if held and R is None and C is None and not state[HAS_OVERRIDE]:
            return super()._correct(state, z, u, out, None, None, None)
        if C is not None:
            C = _one_matrix(aligned(C, "C", self.input_labels, self.model.state_labels), "C", m, n)
        if held:
            before, earlier = self._common(self._state), self._held(state)[0][0]
            if C is None:
                self._check_new(z, earlier)
            noise = self.model.R[self.phase] if R is None else row_inputs.one_noise(R, self.input_labels)
            shared = (
                noise.size > m
                and noise.reshape(m, m)[~np.isnan(earlier)][:, ~np.isnan(z) & np.isnan(earlier)]
            )
            refusal = "A second correct in one step cannot follow or bring its own R or C"
            if np.any(np.nan_to_num(shared)):
                raise ModelError(
                    f"{refusal} if their noises are correlated. Give all the channels in one call."
                )
            inputs = self._absorb(state, refusal)[0]
        if u is not None or not held:
            inputs = self._control(u, self._feeds_u)
        row = inputs if R is None else self._with_own(inputs, None, R)
        mode = CORRECT | HAS_INPUT * (u is not None or held == 2)
        self._with_matrices(state, z[None].copy(), row[None], out[None], mode, C=C)
        if held:
            self._remember(state, before)
        state[HAS_OVERRIDE] = state[HAS_OVERRIDE] or C is not None

    def _predict(self, state: Array, u: Array, mode: int, A: Any, B: Any, Q: Any) -> None:
        (n, _, r), states = self._sizes, self.model.state_labels
        if Q is not None and self._cross:
            raise ModelError(
                "Q= cannot replace the noise of a model that has a cross covariance N. Drop N, or Q=."
            )
        if B is not None and not r:
            raise ModelError("B= was given, but the model has no inputs. Give the model a B of that shape.")
        A = None if A is None else _one_matrix(aligned(A, "A", states, states), "A", n, n)
        B = None if B is None else _one_matrix(aligned(B, "B", states, self.control_labels), "B", n, r)
        if Q is not None:
            Q = _one_matrix(read.covariances(aligned(Q, "Q", states, states), "Q", n), "Q", n, n)
        out = np.empty((1, n))
        if state[CORRECTED] and state[STEADY] and not (A is None and B is None and Q is None):
            given = HAS_INPUT * (state[CORRECTED] == 2)  # the steady gains have left no correction to move on
            z, before, state[:] = self._held(state)
            self._leave_steady(state)
            self._recur(state, z, before, out, CORRECT | given)
        self._with_matrices(state, self._gap[None].copy(), u, out, mode, A=A, B=B, Q=Q)

    def _with_matrices(
        self, state: Array, z: Array, u: Array, out: Array, mode: int, **own: Array | None
    ) -> None:
        """Half a step, on a table of one phase in which some matrices are the caller's."""
        if all(M is None for M in own.values()):
            return self._recur(state, z, u, out, mode)
        self._leave_steady(state)
        stage, k = self._form(self._prepare(state, u) > 0), int(state[PHASE])
        given = layout.unpack_tables(stage.table)
        row, roots = given.phases[k : k + 1].copy(), given.noise_factors[k : k + 1]
        model = layout.phase_row(row[0], *self._sizes)
        places = {"A": [model.At.T], "B": [model.Bt.T], "Q": [model.W], "C": [model.C, model.Ct.T]}
        for key, M in own.items():
            for place in places[key] * (M is not None):
                place[...] = M
        if (Q := own.get("Q")) is not None and len(roots):
            roots = tables.noise_roots(np.eye(len(Q))[None], Q[None])
        model.noisy_from[:], state[PHASE] = 0.0, 0.0
        table = layout.pack_tables(given.r, given.gate, phases=row, noise_factors=roots)
        self._piece(state, stage._replace(table=table), z, u, out, mode)
        state[PHASE], state[NOISE_STEPS] = k if mode & CORRECT else (k + 1) % self._period, 0.0


def read_gate(gate: float | None) -> float:
    return np.inf if gate is None else read.number(gate, "gate")


def _one_matrix(value: Any, name: str, rows: int, columns: int) -> Array:
    if np.shape(value) == (rows * columns,) and 1 in (rows, columns):
        value = np.reshape(value, (rows, columns))
    M = read.finite(value, name)
    if M.shape not in ((rows, columns), (1, rows, columns)) and not (M.ndim == 0 and rows == columns == 1):
        raise ModelError(f"{name} must be one matrix of shape ({rows}, {columns}), not of shape {M.shape}.")
    return M.reshape(rows, columns)
