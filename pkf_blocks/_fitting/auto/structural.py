"""Structural members: a level, a slope, waves whose amplitudes wander, and noise.

They are `systems.seasonal` models (Harvey, "Forecasting, Structural Time Series Models and the Kalman
Filter", 1989), with two changes that let a short record carry them. Only the level is diffuse: the slope and
the amplitudes have finite prior variances, which are fitted, so a weak trend or harmonic is shrunk toward
zero. And each variance has a wide log-normal prior, so that none collapses to zero by chance.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from systems import PeriodicSystem, seasonal
from systems._support.linalg import Array, diagonal, symmetric

from ..._records.estimate import estimate
from ..._records.forecast import forecast
from ..bfgs import VarianceParameters, bfgs
from ..data import Data
from ..fit_result import Fit
from ..gradient import Likelihood, Matrices, SplitPrior
from ..objective import GradientObjective, shifted
from ..progress import Progress
from ..series import unmixing
from .box_cox import changes

KINDS = {
    "steady": "a wandering level with a steady slope, and short-lived swings round it",
    "damped": "a wandering level with a slope that dies away",
}

_HARMONICS = 26, 12, 10  # at most: of an only period, of the shortest of several, and of each other
_ROWS, _CYCLES = 200, 3  # a member is fitted to the last so many values, or longest periods if that is more
_SLOPE_MEMORY, _SWING_MEMORY = 0.95, 0.9  # what is left of each after one step
_OUTLIER = 2.5  # standard deviations
_LEAST_NOISE = 1e-9  # as a share of the variance of the series; it keeps the filter well conditioned
_TOLERANCE = 0.25  # on the Newton decrement: the mode is within half a standard error
_ROUNDS = 3  # of moving the outliers and searching again


class _Form(NamedTuple):
    """A model whose R and whose diagonals of Q and P0 are `loadings` times some variances."""

    A: Array
    C: Array
    states: list[str]
    names: tuple[str, ...]  # of the variances
    loadings: Array  # (variances, 1 + 2 n)
    prior: Array  # (2, variances): the mean and deviation of each log variance, in units of a step's variance


@lru_cache(32)
def _form(kind: str, periods: tuple[float, ...]) -> _Form:
    most = _HARMONICS[:1] if len(periods) == 1 else (_HARMONICS[1], *[_HARMONICS[2]] * len(periods))
    counts = [min(int(period // 2), limit) for period, limit in zip(periods, most, strict=False)]

    def waves(chosen: float) -> PeriodicSystem:
        """The model in which Q marks each state of one period with the number of its harmonic."""
        marks = [np.arange(1, count + 1) * (p == chosen) for p, count in zip(periods, counts, strict=True)]
        # With a second period, of 1, the model is constant however long the first is.
        return seasonal([*periods, 1], [*counts, 0], drift=[*marks, None], R=1.0, level=0.0, slope=0.0)

    model = waves(0)
    A, C, states = model.A[0].copy(), model.C[0], list(model.state_labels)
    if kind == "steady":
        A, C, states = np.pad(A, (0, 1)), np.append(C, [[1.0]], axis=1), [*states, "swing"]
    n = len(A)
    (level, slope), swing, none = np.eye(2, n), np.eye(n)[-1], np.zeros(n)
    # The constants are for months. A step of a shorter period, such as a quarter, counts as up to three.
    pace = 12 / np.clip(periods[0] if periods else 1, 4, 12)
    # name: its share in R, in Q and in P0, and the median and the log deviation of its prior
    terms = {"noise": (1, none, none, 0.2, 2), "level": (0, level, none, 0.2, 2)}
    if kind == "steady":
        A[-1, -1] = _SWING_MEMORY**pace
        terms["slope"] = 0, none, slope, 0.02 * pace, 2
        terms["swing"] = 0, swing * (1 - A[-1, -1] ** 2), swing, 0.3, 2
    else:
        A[1, 1] = _SLOPE_MEMORY**pace
        terms["slope"] = 0, slope * (1 - A[1, 1] ** 2), slope, 0.02 * pace, 2
    for period in periods:
        number = np.pad(diagonal(waves(period).Q[0]), (0, n - model.nstates))
        if not number.any():  # shorter periods have all its harmonics
            continue
        # Harmonic h has a share of 1, 1 / h or 1 / h^2, scaled so that the whole pattern has variance 1.
        shares = np.where(2 * number == period, 0.5, number > 0) / np.maximum(number, 1) ** [[0], [1], [2]]
        flat, falling, smooth = shares / (shares @ C.T)
        terms[f"smooth pattern of {period:g}"] = 0, none, smooth, 1.0, 3
        terms[f"sharp pattern of {period:g}"] = 0, none, flat, 0.3, 3
        terms[f"drift of {period:g}"] = 0, falling, none, 0.036 / period, 2
    loadings = np.array([np.hstack(term[:3]) for term in terms.values()])
    prior = np.array([(np.log(term[3]), term[4]) for term in terms.values()]).T
    return _Form(A, C, states, tuple(terms), loadings, prior)


def _step_regression(y: Array, X: Array, period: int) -> tuple[Array, float]:
    """The coefficients of the steps of X in those of y, and the variance that they and the season leave."""
    steps = changes(np.column_stack([y, X]), period)
    coefficients = np.linalg.lstsq(steps[:, 1:], steps[:, 0], rcond=1e-9)[0]
    rest = steps[:, 0] - steps[:, 1:] @ coefficients
    return coefficients.astype(float), float(rest @ rest / max(len(rest) - X.shape[1], 1))


def _likelihood(y: Array, X: Array, n: int) -> Likelihood:
    """That of models of n states, of which the first is diffuse."""
    level = np.eye(n, 1)
    prior = SplitPrior(np.c_[level, level * y[~np.isnan(y)][0]], np.zeros((n, n)), np.zeros(1))
    return Likelihood(y[:, None], X, np.zeros(len(y), np.intp), None, prior)


def _without_outliers(y: Array, likelihood: Likelihood, matrices: Matrices) -> Array:
    """y with each outlier pulled in to `_OUTLIER` deviations from what all the other values predict.

    With K the covariance of y, the gradient of the log-likelihood by y is -K^-1 (y - mean). Entry k is that
    residual over its variance, 1 / K^-1[k, k] (de Jong and Penzer, "Diagnosing shocks in time series", 1998).
    The middle column of K^-1, shifted, stands for all. Near the ends it moves a value less than it should.
    """
    seen, cleaned = np.flatnonzero(~np.isnan(y)), y.copy()
    middle, nudge, gradients = seen[len(seen) // 2], np.sqrt(matrices.J[0].trace()), []
    for values in (y + nudge * (np.arange(len(y)) == middle), y):
        likelihood.z[:, 0] = values
        likelihood(matrices, moving=False)
        gradients.append(likelihood.dz[:, 0].copy())
    gradient, column = gradients[1], np.pad(gradients[1] - gradients[0], len(y)) / nudge
    precision, is_free = column[len(y) + middle], ~np.isnan(y)
    # An outlier spoils the residuals of other values too, so the worst is moved first.
    for _ in range(len(seen) // 20 + 1 if precision > 0 else 0):
        k = np.abs(gradient * is_free).argmax()
        if not (excess := abs(gradient[k]) - _OUTLIER * np.sqrt(precision)) > 0:
            break
        move, is_free[k] = np.sign(gradient[k]) * excess / precision, False
        cleaned[k] += move
        gradient -= move * column[len(y) + middle - k :][: len(y)]
    return cleaned


class _Posterior:
    """The log posterior of a form's log variances and of the regression coefficients, for one record."""

    def __init__(self, form: _Form, y: Array, X: Array, period: int, regressors: tuple[str, ...]) -> None:
        seen, n, r = ~np.isnan(y), len(form.A), X.shape[1]
        spread = np.var(y[seen]) or 1e-6 * y[seen][0] ** 2 or 1e-6
        # The search uses combinations of the regressors whose steps are uncorrelated, and of unit variance.
        unmix = unmixing(np.diff(X[seen], axis=0), X[seen], regressors)
        self.form, self._least_noise = form, _LEAST_NOISE * spread
        coefficients, variance = _step_regression(y, X @ unmix, period)
        self._unit = max(variance, 1e4 * self._least_noise)
        self._least_squares = coefficients / np.sqrt(self._unit)
        self._to_beta = unmix * np.sqrt(self._unit)
        self.mean = np.append(form.prior[0], np.zeros(r))
        self.precision = np.append(form.prior[1] ** -2, np.full(r, 1e-4 * min(self._unit / spread, 1)))
        self._matrices = Matrices.over(np.zeros((n + 1) * (2 * n + r + 2) + n * n), 1, n, 1, r)
        self._matrices.F[0] = np.vstack([form.C, form.A])
        self.likelihood = _likelihood(y, X, n)

    def start(self, y: Array, X: Array, periods: tuple[float, ...]) -> Array:
        """The regression's least squares, and the variances' prior means.

        A trend or a pattern that stands far above the noise starts larger.
        """
        rows, x = np.flatnonzero(~np.isnan(y)), self.mean.copy()
        x[len(self.form.names) :] = self._least_squares
        y = y - X @ self.parameters(x)[1]
        time, values = rows - rows.mean(), y[rows] - y[rows].mean()
        slope = time @ values / (time @ time)
        sizes = {"slope": slope**2}
        for period in periods:
            phase = (rows % period).astype(int)
            means = np.bincount(phase, values - slope * time)[phase] / np.bincount(phase)[phase]
            sizes[f"smooth pattern of {period:g}"] = means.var()
        for i, name in enumerate(self.form.names):
            x[i] = np.log(np.exp(x[i]) + sizes.get(name, 0.0) / self._unit / 2)
        return x

    def parameters(self, x: Array) -> tuple[Array, Array]:
        """The variances and the regression coefficients."""
        count = len(self.form.names)
        return self._unit * np.exp(x[:count]), self._to_beta @ x[count:]

    def jacobian(self, x: Array) -> Array:
        jacobian, count = np.zeros((len(x), len(x))), len(self.form.names)
        jacobian[:count, :count], jacobian[count:, count:] = np.diag(self.parameters(x)[0]), self._to_beta
        return jacobian

    def diagonals(self, x: Array) -> tuple[Array, Array]:
        """That of the covariance of (v, w), and that of P0."""
        diagonals, n = self.parameters(x)[0] @ self.form.loadings, len(self.form.A)
        diagonals[0] += self._least_noise
        return diagonals[: n + 1], diagonals[n + 1 :]

    def matrices(self, x: Array) -> Matrices:
        matrices, n = self._matrices, len(self.form.A)
        matrices.J.flat[:: n + 2], matrices.P0.flat[:: n + 1] = self.diagonals(x)
        matrices.H[0, 0, :-1] = self.parameters(x)[1]
        return matrices

    def score(self, x: Array) -> tuple[float, Array]:
        (variances, beta), n = self.parameters(x), len(self.form.A)
        value, flat = self.likelihood(self.matrices(x), moving=False)
        if flat is None:
            return -np.inf, np.full(len(x), np.nan)
        by = Matrices.over(flat, 1, n, 1, len(beta))
        by_variance = variances * (self.form.loadings @ np.append(by.J[0].diagonal(), by.P0.diagonal()))
        pull = self.precision * (x - self.mean)
        return value - pull @ (x - self.mean) / 2, np.append(
            by_variance, by.H[0, 0, :-1] @ self._to_beta
        ) - pull

    def maximise(self, x: Array, inverse: Array, progress: Progress) -> Array:
        logs = (np.arange(len(x)) < len(self.form.names)).astype(float)
        limits = VarianceParameters(np.zeros(len(x), bool), logs, logs)
        objective = GradientObjective(self.score, np.ones(len(x)))
        return bfgs(objective, x, np.arange(len(x)), inverse, 100, progress, _TOLERANCE / 10, limits)

    def covariance(self, x: Array) -> Array:
        """The inverse of the curvature, which is taken to be at least half the prior's in any direction."""
        gradient, root = self.score(x)[1], self.precision**-0.5
        rows = np.array([gradient - self.score(shifted(x, (i, 1e-3)))[1] for i in range(len(x))]) / 1e-3
        values, vectors = np.linalg.eigh(np.nan_to_num(symmetric(rows)) * root * root[:, None])
        vectors = root[:, None] * vectors / np.sqrt(np.maximum(values, 0.5))
        return vectors @ vectors.T


def first_row(y: Array, periods: tuple[float, ...], X: Array | None = None) -> int:
    """Where the part of a long record begins that a member uses. Each regressor changes often in it."""
    rows = np.flatnonzero(~np.isnan(y))
    first = rows[-max(_ROWS, int(_CYCLES * max(periods, default=1))) :][0]
    for steps in () if X is None else np.abs(np.diff(X[rows], axis=0)).T:
        changed = rows[:-1][steps > 0.1 * steps.max(initial=0)]
        first = min(first, changed[-20:].min(initial=first))
    return int(first)


@np.errstate(all="ignore")
def fit_structure(
    kind: str, periods: tuple[float, ...], y: Array, X: Array, regressors: tuple[str, ...], progress: Progress
) -> Fit:
    """The mode of the posterior for y (T,) and X (T, r). The search goes on after outliers are pulled in."""
    form, count = _form(kind, periods), int(np.count_nonzero(~np.isnan(y)))
    posterior = _Posterior(form, y, X, round(periods[0]) if periods else 1, regressors)
    likelihood, x = posterior.likelihood, posterior.start(y, X, periods)
    information = np.append([count / 12] * 2 + [0.5] * (len(form.names) - 2), [count] * len(regressors))
    x = posterior.maximise(x, np.diag(1 / (information + posterior.precision)), progress)
    cov = posterior.covariance(x)
    converged = True
    for remaining in range(_ROUNDS, -1, -1):
        likelihood.z[:, 0] = _without_outliers(y, likelihood, posterior.matrices(x))
        value, gradient = posterior.score(x)
        if not remaining or gradient @ cov @ gradient < _TOLERANCE:
            break
        x = posterior.maximise(x, cov, progress)
        gradient = posterior.score(x)[1]
        converged = bool(gradient @ cov @ gradient < 10 * _TOLERANCE)

    (noise, P0), (variances, beta), jacobian = (
        posterior.diagonals(x),
        posterior.parameters(x),
        posterior.jacobian(x),
    )
    model = PeriodicSystem(
        form.A,
        None,
        form.C,
        beta[None] if regressors else None,
        Q=np.diag(noise[1:]),
        R=noise[0],
        states=form.states,
    )
    return Fit(
        model,
        np.append(variances, beta),
        (*form.names, *(f"beta[{name}]" for name in regressors)),
        jacobian @ cov @ jacobian.T,
        float(value + posterior.precision @ (x - posterior.mean) ** 2 / 2),
        count,
        converged,
        "This is the mode under log-normal priors on the variances." if converged else "No mode was found.",
        _data=Data(likelihood.z.copy(), X if regressors else None, P0=np.diag(np.append(np.inf, P0[1:]))),
    )


def _cleaned(member: Fit, y: Array) -> Array:
    """y (T,), from which the regression has been taken, with its outliers under a fitted member pulled in."""
    model, P0 = member.model, member._start()[1]
    assert isinstance(P0, np.ndarray)
    likelihood = _likelihood(y, np.zeros((len(y), model.ninputs)), model.nstates)
    return _without_outliers(y, likelihood, Matrices.of(model).with_prior(np.where(np.isinf(P0), 0.0, P0)))


def predict(member: Fit, y: Array, steps: int) -> tuple[Array, Array]:
    """The mean and variance (steps,) after y (T,), without the regression."""
    found = forecast(member, _cleaned(member, y), 0 if member.model.ninputs else None, steps=steps)
    return found.mean[:, 0], found.cov[:, 0, 0]


def error_covariance(member: Fit, y: Array, steps: int) -> Array:
    """That of the errors of `predict`. For i <= j it is C A^(j - i) P[i] C', and R more where i = j."""
    model, record = member.model, np.append(_cleaned(member, y), np.full(steps, np.nan))
    P = estimate(member, record, 0 if model.ninputs else None).P_pred
    assert P is not None
    c, cov = model.C[0, 0], model.R[0, 0, 0] * np.eye(steps)
    with_state = P[len(y) :] @ c  # row i: the covariance of error i with the state, `lag` steps later
    for lag in range(steps):
        rows = np.arange(steps - lag)
        cov[rows, rows + lag] += with_state[rows] @ c
        with_state = with_state @ model.A[0].T
    return cov + np.triu(cov, 1).T


def predict_from(member: Fit, y: Array, origins: NDArray[np.intp], steps: int) -> Array:
    """The means (origins, steps) of y[o:o + steps] given y[:o], without the regression."""
    model = member.model
    x, means = estimate(member, y, 0 if model.ninputs else None, covariances=False).x_pred[origins], []
    for _ in range(steps):
        means.append(x @ model.C[0, 0])
        x = x @ model.A[0].T
    return np.array(means).T
