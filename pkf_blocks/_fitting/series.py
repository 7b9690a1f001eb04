"""Standardising the series of a periodic ARMA fit, and refusing one that cannot determine it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr, solve_triangular

from systems import ModelError
from systems._support.linalg import EPS, Array, nonzero

from .harmonics import Layout
from .score import Parts

_FEWER = "Give more data, lower the order, or share parameters between phases with harmonics."
_COLLINEAR = 1e-7  # of a regressor's variation, the least that the others must leave unexplained


class Regression(NamedTuple):
    """y (T, m) with NaN at its gaps, the regressors (T, r) with any trend last, and each row's phase."""

    y: Array
    X: Array
    phase: NDArray[np.intp]
    regressors: tuple[str, ...]
    trend: bool


class Standard(NamedTuple):
    """A series less its least-squares mean and regression, in units of what is left::

        y = centre[phase] + X beta + unit d            Z = X unmix - overlap[phase]

    Z has orthogonal columns of unit variance, which are orthogonal to the mean too.
    """

    d: Array  # (T, m)
    Z: Array  # (m, T, r)
    phase: NDArray[np.intp]
    unit: Array  # (m,)
    centre: Array  # (p, m)
    beta: Array  # (m, r)
    unmix: Array  # (m, r, r)
    overlap: Array  # (m, p, r)

    @property
    def offset(self) -> float:
        """The log-likelihood of y less that of d."""
        return -float((~np.isnan(self.d)).sum(axis=0) @ np.log(self.unit))


def project_on_basis(values: Array, weights: Array, basis: Array) -> Array:
    """The curve (p,) in the span of `basis` nearest to some values by phase, in weighted least squares."""
    if basis.shape[1] == len(basis):
        return values
    root = np.sqrt(weights)
    return basis @ np.linalg.lstsq(basis * root[:, None], values * root, rcond=None)[0]


def _name(channel: int, m: int) -> str:
    return "y" if m == 1 else f"Channel {channel} of y"


def check_enough(series: Regression, layout: Layout) -> int:
    """The number of observations, if it is enough in all and in each phase."""
    p, m, seen = layout.period, layout.m, ~np.isnan(series.y)
    if (total := int(seen.sum())) <= layout.size:
        raise ModelError(f"y has {total} observations, too few for {layout.size} parameters. {_FEWER}")
    each = (
        len(layout.lags[0]) * m,
        len(layout.lags[1]),
        m,
        layout.columns[3] // m,
    )  # in one channel's equation
    own = sum(count for count, basis in zip(each, layout.bases, strict=True) if basis.shape[1] == p)
    for channel in range(m):
        counts, name = np.bincount(series.phase[seen[:, channel]], minlength=p), _name(channel, m)
        if own and counts.min() <= own:
            raise ModelError(
                f"{name} has {counts.min()} observations in phase {counts.argmin()}, too few for the {own} "
                f"parameters of that phase: it covers too few periods. {_FEWER}"
            )
        for key, basis in zip(Parts._fields, layout.bases, strict=True):
            if basis.size and np.count_nonzero(counts) < basis.shape[1]:
                raise ModelError(
                    f"{name} is observed in {np.count_nonzero(counts)} phases, too few for the "
                    f"{basis.shape[1]} Fourier terms of {key}. Ask for fewer harmonics."
                )
    return total


def standardised(series: Regression, layout: Layout, unit: Array | None = None) -> Standard:
    """The series for the search. By default the unit is the root mean square of the residuals."""
    each = [_regressed(series, layout, channel) for channel in range(layout.m)]
    rest, Z, centre, beta, unmix, overlap = (np.array(part) for part in zip(*each, strict=True))
    unit = np.sqrt(np.nanmean(rest**2, axis=1)) if unit is None else unit
    d = np.ascontiguousarray(rest.T / unit)
    if layout.m > 1 and len(whole := series.y[~np.isnan(d).any(axis=1)]) > 2 * layout.m:
        whole = whole - whole.mean(axis=0)
        left = np.abs(qr(whole, mode="economic")[1].diagonal()) / nonzero(np.linalg.norm(whole, axis=0))
        if left.min() < _COLLINEAR:
            raise ModelError(
                f"Channel {left.argmin()} of y is a combination of those before it. Leave it out."
            )
    return Standard(d, Z, series.phase, unit, centre.T, beta, unmix, overlap)


def _regressed(series: Regression, layout: Layout, channel: int) -> tuple[Array, ...]:
    (y, X, phase), p, name = series[:3], layout.period, _name(channel, layout.m)
    seen = np.flatnonzero(~np.isnan(y[:, channel]))
    table, phases = np.column_stack([X, y[:, channel]]), phase[seen]
    counts, means = np.bincount(phases, minlength=p).astype(float), np.zeros((p, table.shape[1]))
    for mean, values in zip(means.T, table[seen].T, strict=True):
        for _ in range(2 * bool(layout.columns[3])):  # the second pass removes the round-off of the first
            averages = np.bincount(phases, values - mean[phases], p) / nonzero(counts)
            mean += project_on_basis(averages, counts, layout.bases.mean)
    table = table - means[phase]
    unmix = unmixing(table[seen, :-1], X[seen], series.regressors)
    Z = table[:, :-1] @ unmix
    weights = table[seen, -1] @ Z[seen] / len(seen)
    rest, beta = table[:, -1] - Z @ weights, unmix @ weights

    spread, size = np.zeros((2, p))
    np.maximum.at(spread, phases, np.abs(rest[seen]))
    np.maximum.at(size, phases, np.abs(y[seen, channel]))
    if spread.max() <= (1e4 if layout.r else 32) * EPS * size.max():
        cause = "follows its regressors or trend exactly" if layout.r else "repeats exactly with the period"
        raise ModelError(f"{name} is constant, or {cause}, so there is no noise to model.")
    if layout.bases.variance.shape[1] == p and (still := spread <= 4 * EPS * size).any():
        raise ModelError(
            f"{name} is constant in phase {still.argmax()}, where the most likely variance would be zero. "
            'Use order="auto", which leaves such phases out of the fit; or mark that phase with NaN, and '
            "share parameters between phases with harmonics."
        )
    if not 1e-70 < spread.max() < 1e70:  # the variance of a variance goes as its fourth power
        raise ModelError(
            f"{name} varies by {spread.max():.3g}, beyond double precision for a fit. Rescale it."
        )
    return rest, Z, means[:, -1] - means[:, :-1] @ beta, beta, unmix, means[:, :-1] @ unmix


def unmixing(centred: Array, raw: Array, names: tuple[str, ...]) -> Array:
    """The matrix that gives the columns of `centred` unit variance and no correlation."""
    if not names:
        return np.zeros((0, 0))
    size, T = np.linalg.norm(centred, axis=0), qr(centred, mode="economic")[1]
    for j, (name, noise) in enumerate(zip(names, 1e3 * EPS * np.linalg.norm(raw, axis=0), strict=True)):
        if size[j] <= noise:
            raise ModelError(
                f"The regressor {name!r} is collinear with the mean: where y is observed, it is constant or "
                "repeats with the period. Leave it out; the mean already holds its effect."
            )
        if abs(T[j, j]) <= max(_COLLINEAR * size[j], noise):
            shares = np.abs(solve_triangular(T[:j, :j], T[:j, j])) * size[:j]
            others = [names[i] for i in np.flatnonzero(shares > 1e-4 * size[j])]
            raise ModelError(
                f"The regressor {name!r} is collinear with {', '.join(map(repr, others))}, so their effects "
                "cannot be told apart. Leave one of them out."
            )
    return solve_triangular(T, np.eye(len(T))) * len(centred) ** 0.5
