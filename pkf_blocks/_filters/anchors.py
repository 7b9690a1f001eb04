"""Start-ups of the Chandrasekhar recursions: one period of exact gains, and P[k+p] - P[k] in factors."""

from typing import Any, NamedTuple

import numpy as np

from systems import PeriodicSystem
from systems._analysis import scales
from systems._linalg import EPS, Array, deviations, diagonal, nonzero, outer, symmetric

from .._kernels import chandrasekhar as kernels
from .._kernels import layout
from .kalman import KalmanFilter

_REMEMBERED = 32  # states of the shadow filter


class Anchor(NamedTuple):
    """From the start of some period: P[k+p] - P[k] = Y diag(signs) Y', and a gain row for each phase."""

    variances: Array
    Y: Array
    signs: Array
    gains: Array


def noise_floor(model: PeriodicSystem) -> Array:
    """The variance that noise gives each state when nothing is measured, roughly; zero where it gives none."""
    reached, coupled = diagonal(model._noise()[0]).any(axis=0), model.A.any(axis=0)
    while (more := ~reached & (coupled @ reached)).any():
        reached = reached | more
    return reached * model._once(scales)[0] ** 2


def _signed_factor(change: Array, variances: Array) -> tuple[Array, Array, Array]:
    """Y and signs with change = Y diag(signs) Y', and each column's weight in units of `variances`."""
    scale = np.sqrt(variances)
    values, vectors = np.linalg.eigh(symmetric(change) / outer(nonzero(scale)))
    return scale[:, None] * vectors * np.sqrt(np.abs(values)), np.where(values > 0, 1.0, -1.0), np.abs(values)


class Shadow:
    """The square-root filter, run without data and only as far as it is asked.

    Its covariances depend on the step count alone, so what it remembers changes no result.
    """

    def __init__(self, model: PeriodicSystem, P0: Any) -> None:
        self._filter = KalmanFilter(model, None, P0, form="sqrt")
        self._start = "stationary" if P0 is None else P0 if isinstance(P0, str) else "given"
        self._known: dict[int, Array] = {}

    def covariance(self, step: int) -> Array:
        """P[step | step - 1]."""
        return self._filter._covariance(self._state(step))

    def trace(self, step: int, count: int) -> tuple[layout.Trace, Array]:
        """What the filter finds in `count` steps from `step`, and its state after them."""
        block, state = self._filter, self._state(step)
        rows = block._traced(state, *self._silence(step, count))
        return layout.trace_row(rows, block.noutputs, block.ninputs), state

    @np.errstate(over="ignore", invalid="ignore")
    def anchor(self, periods: int) -> Anchor | None:
        """The start-up after so many periods, or None if P overflows."""
        model = self._filter.model
        step, state = self.trace(periods * model.period, model.period)
        after = self._filter._covariance(state)
        if not (np.isfinite(after).all() and np.isfinite(step.P).all()):
            return None
        variances, gains = diagonal(step.P[0]).copy(), self._gains(step, peak=state[-model.nstates :])
        if self._start == "steady":
            return Anchor(variances, np.zeros((model.nstates, 0)), np.zeros(0), gains)

        # Each variance of the increment is a difference of terms of this size.
        size = np.maximum.reduce([variances, diagonal(after), model.A[-1] ** 2 @ diagonal(step.Pf[-1])])
        size = size + EPS * model._once(noise_floor)
        change, tolerance = after - step.P[0], 16 * EPS * np.sqrt(model.nstates)
        if self._start == "stationary" and not periods:
            Y, signs = self._stationary(step, change, size)
            # The paper's formulas take the Lyapunov equation as exactly solved.
            if (np.abs(Y * signs @ Y.T - change) <= 16 * tolerance * outer(np.sqrt(size))).all():
                return Anchor(variances, Y, signs, gains)
        Y, signs, weights = _signed_factor(change, size)
        return Anchor(variances, Y[:, weights > tolerance], signs[weights > tolerance], gains)

    def _stationary(self, step: layout.Trace, change: Array, size: Array) -> tuple[Array, Array]:
        """Aknouche and Hamdi's (13) or (14), with M scaled into Y so that it can be inverted."""
        model = self._filter.model
        if model.sampled.sum() < model.nstates:
            Y = np.zeros((model.nstates, 0))
            for A, K, T in zip(model.A, step.K, step.T, strict=True):
                Y = np.hstack([K[diagonal(T) > 0].T, A @ Y])
            return Y, -np.ones(Y.shape[1])
        if model._seen()[3][-1].any():  # A is no factor of the increment when K has a term G N
            return _signed_factor(change, size)[:2]
        X = step.P[0]
        for A, W in zip(model.A[:-1], model._noise()[0], strict=False):
            X = A @ X @ A.T + W
        Y, signs, _ = _signed_factor(step.Pf[-1] - X, deviations(X) ** 2)
        return model.A[-1] @ Y, signs

    def _gains(self, step: layout.Trace, peak: Array) -> Array:
        model = self._filter.model
        n, m = model.nstates, model.noutputs
        table = np.zeros((model.period, layout.width(kernels.gain_row, n, m)))
        g, weights = kernels.gain_row(table, n, m), diagonal(step.T)
        g.T[:], g.Uw[:], g.Kw[:], g.S[:] = step.T, step.U, step.K, step.S
        root = step.S @ step.T.mT  # undoes the whitening
        g.U[:], g.K[:] = root @ step.U, root @ step.K
        g.highest[:] = (weights > 0) / nonzero(weights) ** 2
        g.size[:] = model.C**2 @ peak + diagonal(model.R)
        return table

    def _silence(self, step: int, count: int) -> tuple[Array, Array, Array]:
        """Samples and inputs that leave the mean at zero, and room for the output."""
        model = self._filter.model
        z = model.offset[(step + np.arange(count)) % model.period]
        return z, np.zeros((count, model.ninputs)), np.empty((count, model.nstates))

    def _state(self, step: int) -> Array:
        known = self._known  # replaced and never changed, as threads share it
        done = max((count for count in known if count <= step), default=0)
        state = known.get(done, self._filter._initial).copy()
        while done < step:
            count = min(step - done, 4096)
            self._filter._sweep(state, *self._silence(done, count))
            done += count
        kept = [item for item in known.items() if item[0] != step][1 - _REMEMBERED :]
        self._known = dict([*kept, (step, state.copy())])
        return state
