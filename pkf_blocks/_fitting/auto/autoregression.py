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
from systems._support.linalg import Array, nonzero

from ..data import Data
from ..fit_result import Fit

_HARMONICS = 4  # of each coefficient
_POOLED = 6  # each phase's variance is pooled with so many values of the common one
_ROUNDS = 3
_HALF_LIFE = 0.4  # as a share of the record: a value so old has half the weight in the mean


class Form(NamedTuple):
    """The lags, the period of the coefficients, and that of the mean.

    If `differenced`, the value one `mean_period` earlier stands in for the mean, as in seasonal ARIMA.
    """

    lags: set[int]
    period: int
    mean_period: int
    differenced: bool = False

    @property
    def longest_lag(self) -> int:
        return max(self.lags) + (self.mean_period if self.differenced else 0)

    def __str__(self) -> str:
        kind = "an autoregression" if self.period == 1 else "a periodic autoregression"
        mean = "one mean" if self.mean_period == 1 else f"a mean for each of {self.mean_period} phases"
        if self.differenced:
            mean = f"the value {self.mean_period} steps before"
        return f"{kind} on {len(self.lags)} lags up to {max(self.lags)}, round {mean}"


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
        """The mean and variance (steps,) after y (T,). Later values do not revise what fills a gap."""
        size, p, seen = self.lags[-1] + 1, len(self.ar), np.flatnonzero(~np.isnan(y))
        y, ahead = np.append(y, np.full(steps, np.nan)), np.arange(len(y), len(y) + steps)
        # The covariance of the errors in the last `size` values of d. Row k is kept at k modulo `size`.
        cov, variance = np.zeros((size, size)), {}
        # Errors begin at the first recent gap. If the lags reach back before the record, that is a gap too.
        first = seen[-1] - size if seen[-1] - size >= seen[0] else seen[0] - 4 * size
        for k in range(first, len(y)):
            earlier, own = (k - self.lags) % size, k % size
            if k < 0 or np.isnan(y[k]):
                cov[own] = cov[:, own] = self.ar[k % p] @ cov[earlier]
                variance[k] = cov[own, own] = self.ar[k % p] @ cov[own, earlier] + self.variance[k % p]
            elif variance:
                cov[own] = cov[:, own] = 0.0
        return self.filled(y)[ahead + size - 1] + self._means(ahead), np.array(
            [variance[k] for k in ahead.tolist()]
        )

    def error_covariance(self, start: int, steps: int) -> Array:
        """That of the errors in the rows from `start` on, if all before them are known."""
        longest, p = self.lags[-1], len(self.ar)
        responses = np.zeros((longest + steps, steps))  # of each row to each step's noise
        for h in range(steps):
            responses[longest + h] = self.ar[(start + h) % p] @ responses[longest + h - self.lags]
            responses[longest + h, h] = np.sqrt(self.variance[(start + h) % p])
        return responses[longest:] @ responses[longest:].T

    def predict_from(self, y: Array, origins: NDArray[np.intp], steps: int) -> Array:
        """The means (origins, steps) of y[o:o + steps] given y[:o]."""
        longest = self.lags[-1]
        paths = np.pad(self.filled(y)[origins[:, None] + np.arange(longest)], ((0, 0), (0, steps)))
        for h in range(steps):
            ar = self.ar[(origins + h) % len(self.ar)]
            paths[:, longest + h] = (ar * paths[:, longest + h - self.lags]).sum(axis=1)
        return paths[:, longest:] + self._means(origins[:, None] + np.arange(steps))

    def integrated(self, lag: int, centre: float) -> "Autoregression":
        """The model of y, if this is that of y[k] - y[k - lag]. `lag` must exceed its own lags."""
        lags = np.concatenate([self.lags, [lag], self.lags + lag])
        ar = np.column_stack([self.ar, np.ones(len(self.ar)), -self.ar])
        return Autoregression(lags, ar, self.variance, np.array([centre]))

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


def _shrunk_regression(Z: Array, target: Array, precision: Array, group: Any) -> tuple[Array, Array, Array]:
    """The posterior mean and covariance of terms with this prior `precision`, for noise of variance 1.

    Also returns the precision after a few of MacKay's updates, which scale it in each `group` of terms.
    """
    gram, right = Z.T @ Z, Z.T @ target
    for _ in range(3):
        cov: Any = np.linalg.inv(gram + np.diag(precision))
        terms = cov @ right
        determined = np.bincount(group, 1 - precision * cov.diagonal())[group]
        precision = np.clip(
            precision * determined / np.bincount(group, precision * terms**2)[group], 1.0, 1e8
        )
    return terms, cov, precision


class _Estimate(NamedTuple):
    coefficients: Autoregression
    terms: Array  # of the Fourier series of each lag
    cov: Array
    squares: Array  # of the residuals


def _estimate(
    y: Array, rows: NDArray[np.intp], lags: list[int], basis: Array, harmonic: list[int]
) -> _Estimate:
    """Weighted least squares for some `rows` of y, of mean zero, in turn with the variances and the gaps."""
    period, phase = len(basis), rows % len(basis)
    # The constants and the harmonics are shrunk apart, and so are lag 1, lags 2 and 3, and the longer ones.
    number = np.tile(harmonic, len(lags))
    group = 2 * np.repeat(np.digitize(lags, [2, 4]), len(harmonic)) + (number > 0)
    precision, size = np.where(number > 0, 100.0 * number, 4.0), np.mean(y[rows] ** 2)
    variance = np.full(period, np.mean(np.diff(y[rows]) ** 2) + 1e-10 * size)
    found = Autoregression(np.array(lags), np.eye(1, len(lags)).repeat(period, 0), variance, np.zeros(1))
    for _ in range(_ROUNDS):
        if np.isnan(y).any():  # an unstable model would fill a long gap with nonsense
            found = found.stabilised()
        past = found.filled(y)[lags[-1] + rows[:, None] - found.lags]
        Z, root = (
            (past[:, :, None] * basis[phase, None]).reshape(len(rows), -1),
            found.variance[phase] ** -0.5,
        )
        terms, cov, precision = _shrunk_regression(Z * root[:, None], y[rows] * root, precision, group)
        squares = (y[rows] - Z @ terms) ** 2
        sums, counts = np.bincount(phase, squares, period), np.bincount(phase, minlength=period)
        variance = (sums + _POOLED * squares.mean()) / (counts + _POOLED) + 1e-10 * size
        # The residuals are smaller than future errors, by the share of them that the terms have fitted.
        fitted = min(np.sum((Z @ cov) * Z * root[:, None] ** 2) / len(rows), 0.9)
        ar = basis @ terms.reshape(len(lags), -1).T
        found = found._replace(ar=ar, variance=variance * (1 + fitted) / (1 - fitted))
    return _Estimate(found.stabilised(), terms, cov, squares)


def _recent_mean(y: Array, period: int) -> Array:
    """The mean (period,) of each phase, with more weight on later values."""
    seen = np.flatnonzero(~np.isnan(y))
    centre, recency = y[seen].mean(), 0.5 ** ((seen[-1] - seen) / (_HALF_LIFE * len(y)))
    sums, totals = (np.bincount(seen % period, recency * values, period) for values in (y[seen] - centre, 1))
    return centre + sums / nonzero(totals.astype(float))


@np.errstate(all="ignore")
def fit_autoregression(y: Array, form: Form) -> AutoregressionFit | None:
    """The fit to y (T,), or None if y is too short for it or repeats exactly."""
    lags, period, cycle = sorted(form.lags), form.period, form.mean_period
    counts = np.bincount(np.flatnonzero(~np.isnan(y)) % cycle)
    if not counts.any() or (repeats := np.median(counts[counts > 0])) < 2:
        return None
    mean = _recent_mean(y, cycle)
    d = y - (np.append(np.full(cycle, np.nan), y[:-cycle]) if form.differenced else np.resize(mean, len(y)))
    seen = np.flatnonzero(~np.isnan(d))
    rows = seen[seen >= seen.min(initial=len(y)) + lags[-1]]
    if len(rows) < max(4 * len(lags), 2 * period) or not np.mean(d[rows] ** 2) > 1e-20 * np.mean(
        y[rows] ** 2
    ):
        return None
    waves = fourier.terms(list(range(1, min(_HARMONICS, period // 2) + 1)), period)
    found, terms, cov, squares = _estimate(d, rows, lags, fourier.basis(waves, period), [h for _, h in waves])
    if form.differenced:
        found = found.integrated(cycle, mean.mean())
    else:  # a mean of only a few periods has fitted some of the noise, and is itself uncertain
        found = found._replace(mean=mean, variance=found.variance * (repeats + 1) / (repeats - 1))
    variance = found.variance[rows % period]
    if not np.isfinite(
        (loglik := -np.sum(np.log(2 * np.pi * variance) + squares / variance) / 2) + found.ar.sum()
    ):
        return None
    names = [f"{wave}{h}" if h else "const" for wave, h in waves]
    return AutoregressionFit(
        found,
        params=terms,
        names=tuple(f"ar[:, {lag - 1}] {name}" for lag in lags for name in names),
        cov=cov,
        loglik=float(loglik),
        nobs=len(rows),
        converged=True,
        message=f"This is a shrunk least-squares estimate, given the first {found.lags[-1]} rows.",
        _data=Data(y[:, None], P0=np.array(100 * np.nanvar(y))),
    )
