"""The exact periodic Kalman filter."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from systems import ModelError, PeriodicSystem
from systems._support import arguments as read
from systems._support.labels import aligned
from systems._support.linalg import Array, deviations, outer

from .._core.settings import SettingError
from .._kernels.codes import WHOLE
from .._running import row_inputs, times
from .._running.models import noise_refusal
from .._running.reading import Record
from .._running.row_inputs import RowMatrices
from .._running.samples import SampleError
from .._running.stages import Stage
from . import batch, forgetting, own_step, passes, tables
from .exact import ExactRecursion, correction_mode
from .full_covariance import FullCovarianceFilter
from .state import FOREVER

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


class KalmanFilter(FullCovarianceFilter):
    """The exact Kalman filter. With x, P the prediction of x[k], and only the channels that are present::

        e = z[k] - C x - D u[k] - offset             S = C P C' + R
        x[k|k]   = x + P C' S^-1 e                   K = (A P C' + G N) S^-1
        x[k+1|k] = A x + B u[k] + K e                P[k+1] = A P A' + G Q G' - K S K'

    Once P is within round-off of its periodic limit, the filter moves to the steady gains, which is
    much faster. A gap sends it back to the full recursion until P settles again, and so does a
    sample with its own phase or matrices. `x`, `P` and `phase` can be assigned.

    If the model comes from `systems.discretize` of one constant plant, samples may come at any times:
    use ``run(z, times=...)``, or ``predict(dt=...)`` between corrections.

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

    _own_step: own_step.OwnStep | None = None
    _own_step_wait = 0  # steps to take in Python before looking again for its machine code

    def __init__(
        self,
        model: PeriodicSystem,
        x0: ArrayLike | None = None,
        P0: ArrayLike | str | None = None,
        *,
        form: str = "covariance",
        gate: float | None = None,
    ) -> None:
        sqrt_steps, limit = read_form(form), read_gate(gate)
        super().__init__(model, x0, P0, gate=limit, sqrt_steps=sqrt_steps)
        self._declare(takes_times=True, flops=self._exact.flops)
        self._start(self._exact.start())

    @property
    def is_steady(self) -> bool:
        """Whether the steady gains are in use."""
        return self._current.steady

    def _cannot_set(self, name: str) -> Exception:
        if name not in _CURES:
            return super()._cannot_set(name)
        return SettingError(f"{name} of a KalmanFilter cannot be set. {_CURES[name]}")

    def _refusal(self, keyword: str) -> Exception:
        return noise_refusal()

    # Steps.

    def _advance(self, state: Array, z: Array, u: Array, out: Array, mode: int = WHOLE) -> None:
        self._exact.advance(state, z, u, out, mode)

    def _sweep_timed(self, state: Array, record: Record, out: Array) -> None:
        passes.forward(self._exact, state, record.at_times(self.model, self._phase(state)), out=out)

    def _stage(self, state: Array, steps: int) -> Stage:
        return self._exact.stage(self._view(state).sqrt_form)

    def _correct(self, vector: Array, z: Array, u: Any, out: Array, phase: Any, R: Any, C: Any) -> None:
        state, (n, m, _) = self._view(vector), self._sizes
        if phase is not None:
            state.enter(row_inputs.one_phase(phase, self._can.period))
        if state.corrected and R is None and C is None and not state.has_override:
            return super()._correct(vector, z, u, out, None, None, None)
        own = None
        if C is not None:
            own = RowMatrices(
                C=_one_matrix(aligned(C, "C", self.input_labels, self.model.state_labels), "C", m, n)
            )
        take: Callable[..., None] = self._exact.advance
        if state.corrected:
            self._check_second(z, state.pending()[0][0], R, may_repeat=C is not None)
            take = self._exact.correct_again
        inputs = (
            state.pending()[1][0] if state.corrected and u is None else self._control(u, self._can.feeds_u)
        )
        row = inputs if R is None else self._with_own(inputs, None, R)
        take(
            vector,
            z[None].copy(),
            row[None],
            out[None],
            correction_mode(u is not None or state.has_input),
            own,
        )
        if C is not None:
            state.has_override = True

    def _check_second(self, z: Array, earlier: Array, R: Any, may_repeat: bool) -> None:
        """A second correction is made from the result of the first, which needs independent noises."""
        if not may_repeat:
            self._check_new(z, earlier)
        m, refusal = self.ninputs, "A second correct in one step cannot follow or bring its own R or C"
        noise = self.model.R[self.phase] if R is None else row_inputs.one_noise(R, self.input_labels)
        taken, new = ~np.isnan(earlier), ~np.isnan(z) & np.isnan(earlier)
        if noise.size > m and np.nan_to_num(noise.reshape(m, m)[taken][:, new]).any():
            raise ModelError(f"{refusal} if their noises are correlated. Give all the channels in one call.")
        self._refuse_with_cross_covariance(refusal)

    def _predict_with(self, u: Array, mode: int, A: Any, B: Any, Q: Any, dt: Any) -> None:
        if self._own_step is not None and self._own_step.predict(u, mode, A, B, Q, dt):
            return
        start = perf_counter()
        with self._unlinked(u) as state:
            own, out = self._step_matrices(A, B, Q, dt), np.empty((1, self.noutputs))
            self._exact.advance(state, self._gap[None].copy(), u[None].copy(), out, mode, own)
        own_step.spend(perf_counter() - start, dt is not None)
        self._own_step_wait -= 1
        if self._own_step_wait < 0:
            self._own_step, self._own_step_wait = (
                own_step.OwnStep(self._exact, self._current, dt is not None),
                32,
            )

    def _step_matrices(self, A: Any, B: Any, Q: Any, dt: Any) -> RowMatrices:
        (n, _, r), states = self._sizes, self.model.state_labels
        if Q is not None and self._exact.setup.cross:
            raise ModelError(
                "Q= cannot replace the noise of a model that has a cross covariance N. Drop N, or Q=."
            )
        if B is not None and not r:
            raise ModelError("B= was given, but the model has no inputs. Give the model a B of that shape.")
        A = None if A is None else _one_matrix(aligned(A, "A", states, states), "A", n, n)
        B = None if B is None else _one_matrix(aligned(B, "B", states, self.control_labels), "B", n, r)
        if Q is not None:
            Q = _one_matrix(read.covariances(aligned(Q, "Q", states, states), "Q", n), "Q", n, n)
        if dt is None:
            return RowMatrices(A, B, Q)
        plant, interval = times.plant_of(self.model, "dt"), times.read_interval(dt)
        try:
            exact = times.sampled(plant, np.array([interval]))
        except SampleError:
            raise ModelError(f"dt={interval:g} {times.OVERFLOW}") from None
        return RowMatrices(*(exact[i] if M is None else M for i, M in enumerate((A, B, Q))))

    def __getstate__(self) -> dict[str, Any]:
        return {
            key: value for key, value in super().__getstate__().items() if not key.startswith("_own_step")
        }

    def _link_soon(self) -> None:
        super()._link_soon()
        self._own_step_wait = 0

    def _warm_up(self) -> None:
        self._exact.warm_up()
        own_step.warm_up(timed=self.model._origin.plant is not None)
        if not self._exact.setup.always_sqrt:
            batch.warm_up(self._sizes)

    # Many series, and stretches of one.

    def _shared_gains(self, state: Array, series: int, steps: int) -> batch.Gains | None:
        return batch.exact_gains(self._exact, state, series, steps)

    def _memory(self) -> int | None:
        if self._exact.gate < np.inf or self._exact.targets is None:
            return None
        return 2 * tables.equivalent(self.model)._once(forgetting.memory)  # gaps, and P, take time to settle

    def _jump(self, state: Array, steps: int) -> Array:
        moved = self._view(super()._jump(state, steps))
        moved.assume_steady()
        return moved.vector

    def _agrees(self, state: Array, other: Array) -> bool:
        ours, theirs, targets = self._view(state), self._view(other), self._exact.targets
        if targets is None or ours.sqrt_form:
            return False
        P = ours.covariance()
        allowed = 1e-13 * outer(deviations(P)) + 2 * outer(targets[ours.phase, -1])
        return bool((np.abs(P - theirs.covariance()) <= allowed).all()) and forgetting.same_mean(
            ours, theirs, P
        )


def recursion_of(block: KalmanFilter) -> ExactRecursion:
    return block._exact


def read_form(form: str) -> float:
    """The number of samples for which this form keeps square roots."""
    return FOREVER if read.choice(form, "form", ("covariance", "sqrt")) == "sqrt" else 0.0


def read_gate(gate: float | None) -> float:
    return np.inf if gate is None else read.number(gate, "gate")


def _one_matrix(value: Any, name: str, rows: int, columns: int) -> Array:
    """As a stack of one."""
    if np.shape(value) == (rows * columns,) and 1 in (rows, columns):
        value = np.reshape(value, (rows, columns))
    M = read.finite(value, name)
    if M.shape not in ((rows, columns), (1, rows, columns)) and not (M.ndim == 0 and rows == columns == 1):
        raise ModelError(f"{name} must be one matrix of shape ({rows}, {columns}), not of shape {M.shape}.")
    return M.reshape(1, rows, columns)
