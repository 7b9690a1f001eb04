"""Starting values for a periodic ARMA fit, by regression on a series with its mean removed."""

from collections.abc import Iterator

import numpy as np

from systems._support.linalg import Array, diagonal, nonzero, outer

from .harmonics import Layout
from .score import Parts, radius

_FILLED = 0.05  # the weight of a sample whose regressors include a gap, which is read as the mean
_SMALL = 40  # parameters, up to which extra starting points cost little
_RIDGE = 1e-9  # on a unit diagonal


def _solve(gram: Array, right: Array) -> Array:
    scale = nonzero(np.sqrt(diagonal(gram)))
    scaled = gram / outer(scale) + _RIDGE * np.eye(gram.shape[-1])
    return np.linalg.solve(scaled, (right / scale)[..., None])[..., 0] / scale


def smoothed(values: Array, weights: Array, basis: Array) -> Array:
    """The curve (p,) in the span of `basis` nearest to some values by phase, in weighted least squares."""
    if basis.shape[1] == len(basis):
        return values
    root = np.sqrt(weights)
    return basis @ np.linalg.lstsq(basis * root[:, None], values * root, rcond=None)[0]


def _lagged(series: Array, count: int) -> list[Array]:
    padded = np.concatenate([np.full(count, np.nan), series])
    return [padded[count - lag : len(padded) - lag] for lag in range(1, count + 1)]


def _regress(
    d: Array, columns: list[Array], bases: list[Array], layout: Layout
) -> tuple[Array, Array, Array]:
    """Least squares of d on columns whose coefficients lie in the span of their bases.

    Returns the coefficients (p, columns), the residuals (T,) and their log variance (p, 1).
    """
    p, count = layout.period, len(columns)
    table: Array = np.full((-(-len(d) // p) * p, count + 1), np.nan)
    table[: len(d)] = np.column_stack([*columns, d])
    table = table.reshape(-1, p, count + 1).swapaxes(0, 1)
    gaps, table = np.isnan(table), np.nan_to_num(table)
    weights = np.where(gaps.any(axis=2), _FILLED, 1.0) * ~gaps[:, :, -1]
    gram = table.mT @ (table * weights[:, :, None])
    if all(basis.shape[1] == p for basis in bases):
        coefficients = _solve(gram[:, :-1, :-1], gram[:, :-1, -1])
    else:
        rows = [[B.T @ (gram[:, i, j, None] * C) for j, C in enumerate(bases)] for i, B in enumerate(bases)]
        terms = _solve(np.block(rows), np.concatenate([gram[:, i, -1] @ B for i, B in enumerate(bases)]))
        each = np.split(terms, np.cumsum([basis.shape[1] for basis in bases])[:-1])
        coefficients = np.column_stack([basis @ part for basis, part in zip(bases, each, strict=True)])
    residuals = table[:, :, -1] - (table[:, :, :-1] @ coefficients[:, :, None])[:, :, 0]
    squares, total = (weights * residuals**2).sum(axis=1), weights.sum(axis=1)
    # A regression that happens to be exact must not start the search at a variance of zero.
    squares = np.maximum(squares, 1e-8 * gram[:, -1, -1])
    level = smoothed(np.log(nonzero(squares) / nonzero(total)), total * (squares > 0), layout.bases.variance)
    level = level + np.log((squares / np.exp(level)).sum() / total.sum())
    return coefficients, np.where(gaps[:, :, -1], np.nan, residuals).T.ravel()[: len(d)], level[:, None]


def damped(ar: Array) -> Array:
    """An autoregression with its multipliers drawn inside the unit circle, if they are not there."""
    while (largest := radius(ar)) > 0.9999:
        factor = (0.98 / largest) ** (1 / len(ar)) if np.isfinite(largest) else 0.5
        ar = ar * factor ** np.arange(1, ar.shape[1] + 1)
    return ar


def starts(d: Array, layout: Layout) -> Iterator[Parts]:
    """A pure autoregression and, with an MA part, Hannan and Rissanen's estimate."""
    (ar, ma, _, mean), p, bases = layout.columns, layout.period, layout.bases
    past, zero = _lagged(d, ar), np.zeros((p, mean))
    coefficients, _, level = _regress(d, past, [bases.ar] * ar, layout)
    yield Parts(damped(coefficients), np.zeros((p, ma)), level, zero)
    seen = np.isfinite(d)
    if ar and (seen[1:] & seen[:-1]).sum() < seen.sum() / 4:
        # With few neighbours the regression gives zero, where the likelihood is flat but need not be highest.
        for root in (0.8, -0.8):
            yield Parts(
                np.tile(root * np.eye(1, ar), (p, 1)), np.zeros((p, ma)), level + np.log(1 - root**2), zero
            )
    if not ma:
        return
    # The residuals of a long autoregression stand in for the noise.
    basis, count = max(bases.ar, bases.ma, key=lambda basis: basis.shape[1]), seen.sum()
    long = max(ar + ma, int(min(2 * np.log(count), count / basis.shape[1] / 8)))
    noise = _regress(d, _lagged(d, long), [basis] * long, layout)[1]
    both, _, variance = _regress(d, past + _lagged(noise, ma), [bases.ar] * ar + [bases.ma] * ma, layout)
    yield Parts(damped(both[:, :ar]), -damped(-both[:, ar:]), variance, zero)


def long_shots(d: Array, layout: Layout) -> Iterator[Parts]:
    """Models in which an AR and an MA root cancel. Near them is often a maximum that regression misses."""
    (ar, ma, _, mean), p = layout.columns, layout.period
    if not ar or not ma or layout.size > _SMALL:
        return
    shorter, _, level = _regress(d, _lagged(d, ar - 1), [layout.bases.ar] * (ar - 1), layout)
    shorter = damped(shorter)
    for root in (0.9, -0.9):
        product = np.pad(shorter, ((0, 0), (0, 1))) + root * np.c_[np.ones(p), -np.roll(shorter, 1, axis=0)]
        yield Parts(product, np.tile(-root * np.eye(1, ma), (p, 1)), level, np.zeros((p, mean)))
