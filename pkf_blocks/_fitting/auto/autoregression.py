"""Autoregressive members. With s the phase of k in the shortest period, and a few seasonal lags::

    d[k] = y[k] - mean[k] - X[k] beta = sum_i ar[s, i] d[k - lags[i]] + e[k]        var e[k] = variance[s]

Each coefficient is a short Fourier series in s, shrunk toward a constant as far as the evidence says
(MacKay, "Bayesian interpolation", 1992). A state-space form has as many states as the longest lag, 169 for
hours, so these members forecast by the recursion above and build that form only when it is asked for.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from systems import PeriodicARMA, PeriodicSystem, from_arma
from systems._support import fourier
from systems._support.errors import check_size
from systems._support.linalg import Array

from ..data import Data
from ..fit_result import Fit

_HARMONICS = 4  # of each coefficient
_CONSTANT_PRECISION = 4.0  # the prior of a coefficient's constant term has a deviation of 1 / 2
_POOLED = 6  # each phase's variance is pooled with so many values of the common one
_ROUNDS = 3


class Autoregression(NamedTuple):
    """The coefficients. Row 0 of a series is in phase 0 of both `ar` and `mean`."""

    lags: NDArray[np.int64]
    ar: Array  # (p, lags)
    variance: Array  # (p,)
    mean: Array  # its length is 1 or a multiple of p

    def _means(self, rows: Any) -> Array:
        return self.mean[rows % len(self.mean)]

    def filled(self, y: Array) -> Array:
        """The deviations d with their gaps predicted from the past, after zeros for the longest lag."""
        longest, p = self.lags[-1], len(self.ar)
        d = np.append(np.zeros(longest), y - self._means(np.arange(len(y))))
        for k in np.flatnonzero(np.isnan(y)).tolist():
            d[longest + k] = self.ar[k % p] @ d[longest + k - self.lags]
        return d

    def predict(self, y: Array, steps: int) -> tuple[Array, Array]:
        """The mean and variance (steps,) after y (T,), whose values must span the longest lag."""
        y, size, p = np.append(y, np.full(steps, np.nan)), self.lags[-1] + 1, len(self.ar)
        gaps, variance = np.isnan(y), np.zeros(len(y))
        # The covariance of the errors in the last `size` values of d. Row k is kept at k modulo `size`.
        cov = np.zeros((size, size))
        recent = max(np.flatnonzero(~gaps)[-1] - size, 0)
        for k in range(recent + int(gaps[recent:].argmax()), len(y)):
            earlier, own = (k - self.lags) % size, k % size
            cov[own] = cov[:, own] = self.ar[k % p] @ cov[earlier] if gaps[k] else 0.0
            if gaps[k]:
                variance[k] = cov[own, own] = self.ar[k % p] @ cov[own, earlier] + self.variance[k % p]
        ahead = np.arange(len(y) - steps, len(y))
        return self.filled(y)[ahead + size - 1] + self._means(ahead), variance[ahead]

    def predict_from(self, y: Array, origins: NDArray[np.intp], steps: int) -> Array:
        """The means (origins, steps) of y[o:o + steps] given y[:o]."""
        longest = self.lags[-1]
        paths = np.pad(self.filled(y)[origins[:, None] + np.arange(longest)], ((0, 0), (0, steps)))
        for h in range(steps):
            ar = self.ar[(origins + h) % len(self.ar)]
            paths[:, longest + h] = (ar * paths[:, longest + h - self.lags]).sum(axis=1)
        return paths[:, longest:] + self._means(origins[:, None] + np.arange(steps))

    def stabilised(self) -> "Autoregression":
        """The model with its growth in one step, if any, taken out. The power method measures that."""
        longest, p = self.lags[-1], len(self.ar)
        half = p * (max(4 * longest, 100) // p + 1)
        d = np.append(1 + np.cos(np.arange(longest) ** 2.0), np.zeros(2 * half))
        for k in range(2 * half):
            d[longest + k] = self.ar[k % p] @ d[longest + k - self.lags]
        middle, end = np.abs(d[half : half + longest]).max(), np.abs(d[-longest:]).max()
        if end <= middle:
            return self
        return self._replace(ar=self.ar * (middle / end) ** (self.lags / half))


class AutoregressionFit(Fit):
    """A `Fit` that builds its `model` from the `coefficients` when it is first used."""

    coefficients: Autoregression

    def __init__(self, coefficients: Autoregression, **fields: Any) -> None:
        vars(self).update(fields, coefficients=coefficients)

    @cached_property
    def model(self) -> PeriodicSystem:  # type: ignore[override]
        lags, ar, variance, mean = self.coefficients
        phase = np.arange(max(len(ar), len(mean)))
        check_size(len(phase), int(lags[-1]) ** 2)
        every_lag = np.zeros((len(phase), lags[-1]))
        every_lag[:, lags - 1] = ar[phase % len(ar)]
        return from_arma(PeriodicARMA(every_lag, None, variance[phase % len(ar)], mean[phase % len(mean)]))

    def _start(self) -> tuple[Any, Any]:
        return None, self._record().P0

    def _title(self) -> str:
        return f"PAR({self.coefficients.lags.tolist()}) fit of period {len(self.coefficients.ar)}"


def _shrunk_regression(Z: Array, target: Array, number: Array, spread: float) -> tuple[Array, Array, float]:
    """The posterior mean and covariance of terms of prior variance `spread` over their harmonic `number`.

    The noise has variance 1. Also returns the `spread` after a few of MacKay's updates.
    """
    gram, right, varies = Z.T @ Z, Z.T @ target, number > 0
    for _ in range(3 if varies.any() else 1):
        precision = np.where(varies, number / spread, _CONSTANT_PRECISION)
        cov = np.linalg.inv(gram + np.diag(precision))
        terms, determined = cov @ right, (1 - precision * cov.diagonal())[varies].sum()
        spread = float(np.clip(number @ terms**2 / max(determined, 1e-6), 1e-8, 1.0))
    return terms, cov, spread


@np.errstate(all="ignore")
def fit_autoregression(y: Array, lags: list[int], period: int, mean_period: int) -> AutoregressionFit | None:
    """Weighted least squares on y (T,), in turn with the variances and the gaps. None if y is too short."""
    seen, longest = np.flatnonzero(~np.isnan(y)), lags[-1]
    rows = seen[seen >= seen[0] + longest] if len(seen) else seen
    counts = np.bincount(seen % mean_period, minlength=mean_period)
    if len(rows) < max(4 * len(lags), 2 * period) or (repeats := np.median(counts[counts > 0])) < 2:
        return None
    centre = y[seen].mean()
    mean = centre + np.bincount(seen % mean_period, y[seen] - centre, mean_period) / np.maximum(counts, 1)
    waves = fourier.terms(list(range(1, min(_HARMONICS, period // 2) + 1)), period)
    basis, phase = fourier.basis(waves, period), rows % period
    number = np.tile([h for _, h in waves], len(lags)).astype(float)
    found = Autoregression(np.array(lags), np.eye(1, len(lags)).repeat(period, 0), np.ones(period), mean)
    d = found.filled(y)
    if not (size := np.mean(d[longest + seen] ** 2)) > 1e-20 * np.mean(y[seen] ** 2):
        return None  # y repeats exactly
    variance, spread = np.full(period, np.mean(np.diff(d[longest + seen]) ** 2)), 0.01
    for _ in range(_ROUNDS):
        past, target, root = (
            d[longest + rows[:, None] - found.lags],
            d[longest + rows],
            variance[phase] ** -0.5,
        )
        Z = (past[:, :, None] * basis[phase, None]).reshape(len(rows), -1)
        terms, cov, spread = _shrunk_regression(Z * root[:, None], target * root, number, spread)
        squares = (target - Z @ terms) ** 2
        pooled = (np.bincount(phase, squares, period) + _POOLED * squares.mean()) / (
            np.bincount(phase, minlength=period) + _POOLED
        )
        # The residuals are smaller than future errors, by the share of them that the terms have fitted.
        fitted = np.sum((Z @ cov) * Z * root[:, None] ** 2) / len(rows)
        variance = pooled * (1 + fitted) / (1 - min(fitted, 0.9)) + 1e-10 * size
        found = found._replace(ar=basis @ terms.reshape(len(lags), -1).T).stabilised()
        d = found.filled(y)
    # The same holds for a mean that is the average of only a few periods.
    found = found._replace(variance=variance * (repeats + 1) / (repeats - 1))
    loglik = -np.sum(np.log(2 * np.pi * found.variance[phase]) + squares / found.variance[phase]) / 2
    return AutoregressionFit(
        found,
        params=terms,
        names=tuple(
            f"ar[:, {lag - 1}] {f'{wave}{h}' if h else 'const'}" for lag in lags for wave, h in waves
        ),
        cov=cov,
        loglik=float(loglik),
        nobs=len(rows),
        converged=bool(np.isfinite(loglik) and np.isfinite(found.ar).all()),
        message=f"This is a shrunk least-squares estimate, given the first {longest} rows.",
        _data=Data(y[:, None], P0=np.array(100 * size)),
    )
