"""The exact log-likelihood of a periodic ARMA model from its stationary start, with its gradient."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from systems._equations.companion import companion
from systems._equations.multipliers import log_radius
from systems._support.linalg import Array, following, preceding

from .._kernels import arma as kernels
from .._kernels import stationary
from .gradient import Likelihood, Matrices, SplitPrior


class Parts(NamedTuple):
    """The coefficients of a model, or a gradient with respect to them. Each is (p, columns)."""

    ar: Array  # with several channels, by lag, row and column
    ma: Array
    variance: Array  # its logarithm; with several channels, see `covariance`
    mean: Array  # no columns where it is not estimated


def spectral_radius(ar: Array, m: int = 1) -> float:
    """The largest multiplier of an autoregression (p, order m m) over its whole period."""
    if not ar.size:
        return 0.0
    lags = ar.reshape(len(ar), ar.shape[1] // m**2, m, m)
    return float(np.exp(min(log_radius(companion(lags, lags[:, :0], lags.shape[1])[0]), 700)))


def unstaggered(blocks: Array, count: int) -> Array:
    """The first `count` lags (p, count) of a column of the companion form, each back in its own phase."""
    lag = np.arange(count)
    return blocks[(np.arange(len(blocks))[:, None] - 1 - lag) % len(blocks), lag]


def covariance(columns: Array, m: int) -> tuple[Array, Array]:
    """L D L' (p, m, m), and its derivative (p, columns, m, m) by each column.

    The columns are a lower triangle by rows: log D on the diagonal, and below it L, whose diagonal is 1.
    """
    a, b = np.tril_indices(m)
    L = np.zeros((len(columns), m, m))
    L[:, a, b] = np.where(a == b, 1.0, columns)
    LD = L * np.exp(columns[:, None, a == b])
    left = np.where((a == b)[:, None], L.mT[:, b] / 2, np.eye(m)[a])
    half = left[..., None] * LD.mT[:, b, None, :]
    return LD @ L.mT, half + half.mT


class Univariate:
    """The likelihood of one channel at given phases. `innovations` are those of the last call."""

    def __init__(self, phase: NDArray[np.intp], period: int, order: tuple[int, int]) -> None:
        self._phase, self._shape = phase.astype(np.int64), (period, max(order[0], order[1] + 1))
        self._trace = np.empty((len(phase), self._shape[1] + 1))
        self.innovations = self._trace[:, -1:]

    def __call__(self, parts: Parts, d: Array) -> tuple[float, tuple[Array, Array, Array], Array] | None:
        """The log-likelihood of deviations d (T, 1) from the mean, its gradients with respect to ar, ma and
        variance, and that with respect to d. None where the model is not stationary."""
        (p, n), phase, trace, d = self._shape, self._phase, self._trace, d[:, 0]
        (a, g, da), (A, W, X, dA, dW) = np.zeros((3, p, n)), np.zeros((5, p, n, n))
        first, work, P, (x, r) = (
            int(phase[0]),
            np.empty((4, n, n)),
            np.zeros((n + 1, n + 1)),
            np.zeros((2, n + 1)),
        )
        kernels.stagger(*parts[:3], a, g, A, W)
        if not stationary.solve(A, W, first, X, work):
            return None
        P[:n, :n] = X[first]
        value = kernels.forward(a, W, d, phase, x, P, trace)
        if not math.isfinite(value):
            return None
        M, dd = np.zeros((n, n)), np.zeros(len(d))
        kernels.backward(a, d, phase, trace, r, M, x, da, dW, dd)
        stationary.adjoint(A, X, first, M, dA, dW, work)
        found = np.empty(parts.ar.shape), np.empty(parts.ma.shape), np.empty((p, 1))
        kernels.unstagger(g, W, da, dA, dW, *found)
        return value, found, dd[:, None]


class Multivariate:
    """The same for an autoregression of several channels, through the gradient of a general model."""

    def __init__(self, phase: NDArray[np.intp], d: Array, lags: int) -> None:
        self._lags, n = lags, d.shape[1] * max(lags, 1)
        prior = SplitPrior(np.zeros((n, 1)), None, np.zeros(0))
        self._likelihood = Likelihood(d.copy(), np.zeros((len(d), 0)), phase, None, prior)

    def __call__(self, parts: Parts, d: Array) -> tuple[float, tuple[Array, Array, Array], Array] | None:
        p, m, blocks = len(parts.ar), d.shape[1], max(self._lags, 1)
        ar, (variance, slopes) = parts.ar.reshape(p, self._lags, m, m), covariance(parts.variance, m)
        model = Matrices.over(None, p, m * blocks, m, 0)
        model.F[:, :m, :m], model.F[:, m:] = np.eye(m), companion(ar, ar[:, :0], blocks)[0]
        model.J[:, m : 2 * m, m : 2 * m] = following(variance)
        self._likelihood.z[:] = d
        value, flat = self._likelihood(model)
        if flat is None:
            return None
        _, F, J, *_ = Matrices.over(flat, p, m * blocks, m, 0)
        dar = unstaggered(F[:, m:, :m].reshape(p, blocks, m, m), self._lags).reshape(parts.ar.shape)
        dvariance = np.einsum("sab,scab->sc", preceding(J[:, m : 2 * m, m : 2 * m]), slopes)
        return value, (dar, parts.ma, dvariance), self._likelihood.dz
