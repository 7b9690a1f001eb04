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
    """The lags, the period of the coefficients, and that of the mean."""

    lags: set[int]
    period: int
    mean_period: int

    def __str__(self) -> str:
        kind = "an autoregression" if self.period == 1 else "a periodic autoregression"
        mean = "one mean" if self.mean_period == 1 else f"a mean for each of {self.mean_period} phases"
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
        return self.filled(y)[ahead + size - 1] + self._means(ahead), np.array([variance[k] for k in ahead])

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


def _shrunk_regression(Z: Array, target: Array, precision: Array, group: Any) -> tuple[Array, Array, Array]:
    """The posterior mean and covariance of terms with this prior `precision`, for noise of variance 1.

    Also returns the precision after a few of MacKay's updates, which scale it in each `group` of terms.
    """
    gram, right = Z.T @ Z, Z.T @ target
    for _ in range(3):
        cov = np.linalg.inv(gram + np.diag(precision))
        terms = cov @ right
        determined = np.bincount(group, 1 - precision * cov.diagonal())[group]
        precision = np.clip(
            precision * determined / np.bincount(group, precision * terms**2)[group], 1.0, 1e8
        )
    return terms, cov, precision


@np.errstate(all="ignore")
def fit_autoregression(y: Array, form: Form) -> AutoregressionFit | None:
    """Weighted least squares on y (T,), in turn with the variances and the gaps. None if that fails."""
    lags, period, mean_period = sorted(form.lags), form.period, form.mean_period
    seen, longest = np.flatnonzero(~np.isnan(y)), lags[-1]
    rows = seen[seen >= seen[0] + longest] if len(seen) else seen
    counts = np.bincount(seen % mean_period, minlength=mean_period)
    if len(rows) < max(4 * len(lags), 2 * period) or (repeats := np.median(counts[counts > 0])) < 2:
        return None
    centre = y[seen].mean()
    recency = 0.5 ** ((seen[-1] - seen) / (_HALF_LIFE * len(y)))
    sums, totals = (np.bincount(seen % mean_period, recency * v, mean_period) for v in (y[seen] - centre, 1))
    mean = centre + sums / nonzero(totals)
    waves = fourier.terms(list(range(1, min(_HARMONICS, period // 2) + 1)), period)
    basis, phase = fourier.basis(waves, period), rows % period
    # The constants and the harmonics are shrunk apart, and so are lag 1, lags 2 and 3, and the longer ones.
    number = np.tile([h for _, h in waves], len(lags))
    group = 2 * np.repeat(np.digitize(lags, [2, 4]), len(waves)) + (number > 0)
    precision = np.where(number > 0, 100.0 * number, 4.0)
    found = Autoregression(np.array(lags), np.eye(1, len(lags)).repeat(period, 0), np.ones(period), mean)
    d = found.filled(y)
    if not (size := np.mean(d[longest + seen] ** 2)) > 1e-20 * np.mean(y[seen] ** 2):
        return None  # y repeats exactly
    variance = np.full(period, np.mean(np.diff(d[longest + seen]) ** 2))
    for _ in range(_ROUNDS):
        past, target, root = (
            d[longest + rows[:, None] - found.lags],
            d[longest + rows],
            variance[phase] ** -0.5,
        )
        Z = (past[:, :, None] * basis[phase, None]).reshape(len(rows), -1)
        terms, cov, precision = _shrunk_regression(Z * root[:, None], target * root, precision, group)
        squares = (target - Z @ terms) ** 2
        pooled = (np.bincount(phase, squares, period) + _POOLED * squares.mean()) / (
            np.bincount(phase, minlength=period) + _POOLED
        )
        # The residuals are smaller than future errors, by the share of them that the terms have fitted.
        fitted = np.sum((Z @ cov) * Z * root[:, None] ** 2) / len(rows)
        variance = pooled * (1 + fitted) / (1 - min(fitted, 0.9)) + 1e-10 * size
        found = found._replace(ar=basis @ terms.reshape(len(lags), -1).T)
        if len(seen) < len(y):  # an unstable model would fill a long gap with nonsense
            found = found.stabilised()
        d = found.filled(y)
    # The same holds for a mean that is the average of only a few periods.
    found = found.stabilised()._replace(variance=variance * (repeats + 1) / (repeats - 1))
    loglik = -np.sum(np.log(2 * np.pi * found.variance[phase]) + squares / found.variance[phase]) / 2
    if not np.isfinite(loglik + found.ar.sum()):
        return None
    return AutoregressionFit(
        found,
        params=terms,
        names=tuple(
            f"ar[:, {lag - 1}] {f'{wave}{h}' if h else 'const'}" for lag in lags for wave, h in waves
        ),
        cov=cov,
        loglik=float(loglik),
        nobs=len(rows),
        converged=True,
        message=f"This is a shrunk least-squares estimate, given the first {longest} rows.",
        _data=Data(y[:, None], P0=np.array(100 * size)),
    )
