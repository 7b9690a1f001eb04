"""The extended and unscented Kalman filters."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from systems import ModelError, NonlinearModel
from systems._equations.functions import PlantError
from systems._support.linalg import Array, deviations

from .._core.settings import SettingError
from .._kernels.codes import WHOLE
from .._running import row_inputs, times
from .._running.models import check_nonlinear
from .._running.reading import Record
from .exact import correction_mode
from .full_covariance import FullCovarianceFilter
from .kalman import read_form, read_gate
from .linearisations import Extended, Linearisation, Unscented
from .linearising import LinearisingRecursion, RowError, Stepper, finite_prior
from .start import Prior


class NonlinearFilter(FullCovarianceFilter):
    """The exact filter's correction and prediction, each on matrices from a linearisation."""

    def __init__(
        self, model: NonlinearModel, x0: Any, P0: Any, gate: float | None, form: str, method: Linearisation
    ) -> None:
        frame, dynamics = model._frame, model._dynamics
        options: dict[str, Any] = {"gate": read_gate(gate), "sqrt_steps": read_form(form)}
        super().__init__(frame, x0, finite_prior(frame, P0), hands_over=False, **options)
        vars(self)["model"], self._driven = model, model.ninputs > 0
        self._recursion = LinearisingRecursion(self._exact, method)
        self._start(self._recursion.start())
        x, spread = self._current.mean.x, deviations(self._current.covariance())
        try:  # again in the first row, when its time and its input are known
            for function in (dynamics.f, dynamics.h):
                function.check_jacobian(0.0, x, self._zero_u, spread, model.state_labels)
        except PlantError as fault:
            raise ModelError(f"At the start, {fault}") from None
        feeds_u = dynamics.output_reads_input(x, spread, model.ninputs)
        self._declare(needs_u=self._driven, feeds_u=feeds_u, takes_times=dynamics.continuous, flops=1e5)
        self._relink()

    @property
    def time(self) -> float:
        """The t of the next sample, or after `correct` that of the sample just taken."""
        return self._recursion.time(self._state)

    def _prior(self, P: Any) -> Prior:
        return super()._prior(finite_prior(self._exact.model, P, "P"))

    def _assign(self, x: Array | None = None, start: Prior | None = None) -> None:
        super()._assign(x, start)
        self._current.mean.pending[: 2 * self.ninputs] = 0.0  # a second `correct` must not take them again

    def _cannot_set(self, name: str) -> Exception:
        if name in ("R", "Q"):
            cure = "For one sample, pass R= to correct. " if name == "R" else ""
            return SettingError(f"{name} of a filter cannot be set. {cure}For all, build a new model.")
        return super()._cannot_set(name)

    def _refusal(self, keyword: str) -> Exception:
        if keyword in ("times", "dt"):
            return times.discrete_refusal(keyword)
        return ModelError(
            f"{type(self).__name__} cannot take {keyword}=, since it gets its matrices from the plant. "
            "Let the plant depend on t or u, or use KalmanFilter."
        )

    # Single steps. The link is a Python method, since the plant's functions are Python's.

    @cached_property
    def _link(self) -> Callable[..., int]:  # type: ignore[override]
        return Stepper(self._exact, self._recursion.method, self._state).step

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_link"}

    def _relink(self) -> None:
        self._z_size, self._u_size = self.ninputs, self.ncontrols
        self._no_input = None if self._driven else self._zero_u

    def _correct(self, state: Array, z: Array, u: Any, out: Array, phase: Any, R: Any, C: Any) -> None:
        """A second call takes both samples again as one, linearised at x[k|k-1]."""
        self._refuse(C=C)
        if phase is not None:
            self._enter(state, row_inputs.one_phase(phase, self._can.period))
        row, inputs, before = self._with_pending(z, u)
        known, earlier = inputs[0], self._recursion.own_noise(state)
        if R is not None or earlier is not None:
            known = self._with_own(known, None, self._joined_noise(z, R, earlier))
        state[: len(before.vector)] = before.vector
        mode = correction_mode(u is not None or self._current.has_input)
        self._recursion.advance(state, row, known[None], out[None], mode)

    def _joined_noise(self, z: Array, R: Any, earlier: Array | None) -> Array:
        """The R of this step's two samples together. One that came with its own R is independent."""
        usual, m, new = self._exact.model.R[self.phase], self.ninputs, ~np.isnan(z)
        given = usual if R is None else row_inputs.one_noise(R, self.input_labels)
        given = np.diag(given) if given.shape == (m,) else given.reshape(m, m)
        joined = np.where(np.outer(~new, ~new), usual if earlier is None else earlier, 0.0)
        return np.where(np.outer(new, new), given, joined)

    def _predict_with(self, u: Array, mode: int, A: Any, B: Any, Q: Any, dt: Any) -> None:
        self._refuse(A=A, B=B, Q=Q, dt=None if self._can.takes_times else dt)
        self._link(self._gap, u, self._no_output, mode, times.read_interval(dt))

    def _feedthrough(self, state: Array, u: Array, before: Array) -> Array:
        h, t, x = self._recursion.method.dynamics.h, self._recursion.time(state), self._prediction(state)
        return h.difference(h.at(t, x, u), h.at(t, x, before))

    # Records.

    def _advance(self, state: Array, z: Array, u: Array, out: Array, mode: int = WHOLE) -> None:
        self._recursion.advance(state, z, u, out, mode)

    def _sweep(self, state: Array, z: Any, u: Any, out: Array, start: int = 0) -> None:
        with _naming_rows_of_record(self._recursion.row(state) - start):
            super()._sweep(state, z, u, out, start)

    def _sweep_timed(self, state: Array, record: Record, out: Array) -> None:
        with _naming_rows_of_record(self._recursion.row(state)):
            self._recursion.sweep(state, record, out)

    def _warm_up(self) -> None:
        self._exact.warm_up()
        self._recursion.method.warm_up()


@contextmanager
def _naming_rows_of_record(earlier: int) -> Iterator[None]:
    """For a filter that had taken `earlier` samples before the record."""
    try:
        yield
    except RowError as error:
        if earlier:
            error.args = (
                f"{error} Counted from the start of this record, that is row {error.row - earlier}.",
            )
        raise


class ExtendedKalmanFilter(NonlinearFilter):
    """The Kalman filter of a nonlinear model, on its tangents. With x, P the prediction of x[k]::

        e = z[k] - h(x)                      H = dh/dx at x            S = H P H' + R
        x[k|k]   = x + P H' S^-1 e           P[k|k] = P - P H' S^-1 H P
        x[k+1|k] = f(x[k|k], u[k])           F = df/dx at x[k|k]       P[k+1] = F P[k|k] F' + Q

    For a continuous plant, f is its motion over the step, and ``run(z, times=...)`` and ``predict(dt=...)``
    take samples at any times. It is used as `KalmanFilter` is. `x`, `P` and `phase` can be assigned.

    Parameters
    ----------
    model : NonlinearModel
    x0 : (n,)
    P0 : (n, n), or one variance
        Mean and covariance of x[0] before z[0] is seen.
    gate, form
        As for `KalmanFilter`.
    """

    def __init__(
        self,
        model: NonlinearModel,
        x0: ArrayLike | None = None,
        P0: ArrayLike | None = None,
        *,
        gate: float | None = None,
        form: str = "covariance",
    ) -> None:
        super().__init__(model, x0, P0, gate, form, Extended(check_nonlinear(model)._dynamics))


class UnscentedKalmanFilter(NonlinearFilter):
    """The Kalman filter of a nonlinear model, on sigma points. It needs no smooth f or h.

    Each half step draws 2 n + 1 points afresh, from the lower Cholesky factor L of P, which may be singular::

        x,  and  x +- alpha sqrt(n + kappa) L[:, j]

    Their images give the mean and the covariances, with the weights of Wan and van der Merwe, "The unscented
    Kalman filter for nonlinear estimation". It is used as `ExtendedKalmanFilter` is.

    Parameters
    ----------
    model, x0, P0, gate, form
        As for `ExtendedKalmanFilter`.
    alpha : float
        How far the points spread. Lower it if they would leave the plant's domain.
    beta : float
        The centre's extra weight in a covariance; 2 suits a Gaussian.
    kappa : float, above -n
    """

    def __init__(
        self,
        model: NonlinearModel,
        x0: ArrayLike | None = None,
        P0: ArrayLike | None = None,
        *,
        gate: float | None = None,
        alpha: float = 1,
        beta: float = 2,
        kappa: float = 0,
        form: str = "covariance",
    ) -> None:
        method = Unscented(check_nonlinear(model)._dynamics, alpha, beta, kappa)
        super().__init__(model, x0, P0, gate, form, method)
