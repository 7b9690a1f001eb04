"""Start-ups of the Chandrasekhar recursions: one period of exact gains, and P[k+p] - P[k] in factors."""

from typing import Any, NamedTuple

import numpy as np

from systems import PeriodicSystem, is_detectable
from systems._support.errors import warn
from systems._support.levels import planned
from systems._support.linalg import EPS, Array, apply, deviations, diagonal, nonzero, outer, symmetric

from .._kernels import layout
from .._kernels.chandrasekhar import LARGEST_FALL
from .._kernels.increments import chandrasekhar_gains
from .._kernels.kalman import WARNING_CANCELLATION
from .._running import samples
from . import tables
from .base import silence
from .exact import ExactRecursion
from .state import FOREVER, ExactState

_REMEMBERED = 32  # states that a CovarianceRecursion keeps, to go on from


class Restart(NamedTuple):
    """From the start of some period: P[k+p] - P[k] = Y diag(signs) Y', and a gain row for each phase."""

    variances: Array
    Y: Array
    signs: Array
    gains: Array


class Steps(NamedTuple):
    """What the exact filter finds in some steps. T whitens the innovations, of covariance S."""

    P: Array
    Pf: Array
    S: Array
    T: Array
    U: Array  # T C P
    K: Array  # T (A P C' + G N)'


def noise_floor(model: PeriodicSystem) -> Array:
    """Roughly the variance that noise gives each state, and zero where it gives none."""
    reached, coupled = diagonal(model._noise()[0]).any(axis=0), np.abs(model.A).max(axis=0)
    while (more := ~reached & (coupled @ reached > 0)).any():
        reached = reached | more
    return reached * model._scales[0] ** 2


def _signed_factor(change: Array, scale: Array) -> tuple[Array, Array]:
    """A square Y and signs with change = Y diag(signs) Y', found in units of `scale`."""
    values, vectors = np.linalg.eigh(symmetric(change) / outer(nonzero(scale)))
    return scale[:, None] * vectors * np.sqrt(np.abs(values)), np.where(values > 0, 1.0, -1.0)


def _difference(new: Array, old: Array, scale: Array, tolerance: float) -> tuple[Array, Array]:
    """Y and signs with new' new - old' old = Y diag(signs) Y', less the round-off of the factors.

    Neither product is formed, so a small variance stays accurate beside a huge one in any basis.
    """
    left, lengths, right = np.linalg.svd(np.vstack([new, old]) / nonzero(scale), full_matrices=False)
    real = lengths > tolerance
    upper, lower = np.split(left[:, real], 2)
    values, vectors = np.linalg.eigh(upper.T @ upper - lower.T @ lower)
    directions = right[real].T * lengths[real] @ vectors
    kept = np.abs(values) * np.linalg.norm(directions, axis=0) > tolerance
    return (scale[:, None] * directions * np.sqrt(np.abs(values)))[:, kept], np.sign(values[kept])


class CovarianceRecursion:
    """The square-root filter, run without data and only as far as it is asked.

    Its covariances depend on the step count alone, so what it remembers changes no result.
    """

    def __init__(self, model: PeriodicSystem, P0: Any) -> None:
        self.model, self.exact = model, ExactRecursion(model, None, P0, sqrt_steps=FOREVER)
        self._start = "stationary" if P0 is None else P0 if isinstance(P0, str) else "given"
        self._remembered: dict[int, Array] = {}

    def covariance(self, step: int) -> Array:
        """P[step | step - 1]."""
        return self._state(step).covariance()

    def trace(self, step: int, count: int) -> tuple[Steps, ExactState]:
        """What the filter finds in `count` steps from `step`, and its state after them."""
        model, state = self.model, self._state(step)
        traced = self.exact.trace_one_form(state.vector, *silence(model, step, count))
        correction, k = traced.correction, traced.phases
        S, T = traced.output_covariance(model.C[k]) + model.R[k], tables.whiteners(model, correction, k)
        K = correction.U @ model.A[k].mT + correction.V
        return Steps(traced.prediction.P, correction.P, S, T, correction.U, K), state

    @np.errstate(over="ignore", invalid="ignore")
    def anchor(self, periods: int) -> Restart | None:
        """The start-up after so many periods, or None if P overflows."""
        model = self.model
        step, state = self.trace(periods * model.period, model.period)
        after = state.covariance()
        if not (np.isfinite(after).all() and np.isfinite(step.P).all()):
            return None
        n, variances = model.nstates, diagonal(step.P[0]).copy()
        gains = self._gains(step, peak=state.cov.largest_variance)
        if self._start == "steady":
            return Restart(variances, np.zeros((n, 0)), np.zeros(0), gains)

        # Each variance of the increment is a difference of terms of this size.
        larger, floor = np.maximum(variances, diagonal(after)), model._once(noise_floor)
        size = np.maximum(larger, model.A[-1] ** 2 @ diagonal(step.Pf[-1])) + EPS * floor
        scale, tolerance = np.sqrt(size), 16 * EPS * np.sqrt(n)
        terms = apply(model.C**2, diagonal(step.P)) * diagonal(step.T) ** 2
        cancellation = max(terms.max(), (size / nonzero(larger + floor)).max())
        if cancellation > WARNING_CANCELLATION and not model._once(is_detectable):
            warn(
                "A mode that is never measured has over 1e10 times the variance of what is measured, "
                "so round-off may spoil its estimate. Use a smaller P0, or remove that mode from the model.",
                RuntimeWarning,
            )
        if periods or cancellation > LARGEST_FALL:
            old = self._state(periods * model.period).cov.P
            return Restart(variances, *_difference(state.cov.P, old, scale, tolerance), gains)

        # P0 is itself rounded, and an increment below that level would only add to the rank. Leaving it
        # out is an error of the size of the terms, which the kernel must know of.
        g = chandrasekhar_gains(gains, n, model.noutputs)
        g.highest[:] = np.maximum(g.highest, g.size)
        change = after - step.P[0]
        if self._start == "stationary":
            Y, signs = self._stationary(step, change, scale)
            # The paper's formulas take the Lyapunov equation as exactly solved.
            if (np.abs(Y * signs @ Y.T - change) <= 16 * tolerance * outer(scale)).all():
                return Restart(variances, Y, signs, gains)
        Y, signs = _signed_factor(change, scale)
        kept = ((Y / nonzero(scale)[:, None]) ** 2).sum(axis=0) > tolerance
        return Restart(variances, Y[:, kept], signs[kept], gains)

    def _stationary(self, step: Steps, change: Array, scale: Array) -> tuple[Array, Array]:
        """Aknouche and Hamdi's (13) or (14), with M scaled into Y so that it can be inverted."""
        model = self.model
        if model.sampled.sum() < model.nstates:
            Y = np.zeros((model.nstates, 0))
            for A, K, T in zip(model.A, step.K, step.T, strict=True):
                Y = np.hstack([K[diagonal(T) > 0].T, A @ Y])
            return Y, -np.ones(Y.shape[1])
        if model._seen()[3][-1].any():  # A is no factor of the increment when K has a term G N
            return _signed_factor(change, scale)
        X = step.P[0]
        for A, W in zip(model.A[:-1], model._noise()[0], strict=False):
            X = A @ X @ A.T + W
        Y, signs = _signed_factor(step.Pf[-1] - X, deviations(X))
        return model.A[-1] @ Y, signs

    def _gains(self, step: Steps, peak: Array) -> Array:
        model = self.model
        n, m = model.nstates, model.noutputs
        table = np.zeros((model.period, layout.width(chandrasekhar_gains, n, m)))
        g, weights = chandrasekhar_gains(table, n, m), diagonal(step.T)
        g.T[:], g.Uw[:], g.Kw[:], g.S[:] = step.T, step.U, step.K, step.S
        root = step.S @ step.T.mT  # undoes the whitening
        g.U[:], g.K[:] = root @ step.U, root @ step.K
        g.highest[:] = (weights > 0) / nonzero(weights) ** 2
        g.signal[:] = diagonal(step.S - model.R)
        g.size[:] = model.C**2 @ peak + diagonal(model.R)
        return table

    def _state(self, step: int) -> ExactState:
        remembered = self._remembered  # replaced and never changed, as threads share it
        done = max((count for count in remembered if count <= step), default=0)
        state, exact = remembered.get(done, self.exact.initial).copy(), self.exact
        for rows in samples.spans(step - done, sum(exact.sizes), exact.flops):
            count = rows.stop - rows.start
            with planned((step - done - rows.start) / count):
                z, u = silence(self.model, done + rows.start, count)
                exact.advance(state, z, u, np.empty((count, self.model.nstates)))
        kept = [item for item in remembered.items() if item[0] != step][1 - _REMEMBERED :]
        self._remembered = dict([*kept, (step, state.copy())])
        return exact.view(state)


Shadow = CovarianceRecursion  # the name under which the tests of the first release count restarts
