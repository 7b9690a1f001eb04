"""Starting values for a periodic ARMA fit, by regression on a series with its mean removed."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from systems._support.linalg import Array, diagonal, nonzero, outer

from .harmonics import Layout
from .objective import Indices
from .score import Parts, covariance, spectral_radius
from .series import Standard, project_on_basis

_IMPUTED_WEIGHT = 0.05  # the weight of a sample whose regressors include a gap, which is read as the mean
SMALL_MODEL = 40  # parameters, up to which extra starting points cost little


def _solve(gram: Array, right: Array, ridge: float = 1e-9) -> Array:
    """gram^-1 right, with a ridge on the unit diagonal."""
    scale = nonzero(np.sqrt(diagonal(gram)))
    scaled = gram / outer(scale) + ridge * np.eye(gram.shape[-1])
    return np.linalg.solve(scaled, right / scale[..., None]) / scale[..., None]


def _lagged(series: Array, lags: Sequence[int]) -> list[Array]:
    """The columns of series (T, m), delayed by each lag in turn."""
    count = max(lags, default=0)
    padded = np.concatenate([np.full((count, series.shape[1]), np.nan), series])
    return [column for lag in lags for column in padded[count - lag : len(padded) - lag].T]


def _gram(table: Array, weights: Array, phase: Indices, period: int) -> Array:
    """table' weights table (p, columns, columns), over the rows of each phase."""
    rows = np.argsort(phase, kind="stable")
    ends = np.searchsorted(phase[rows], np.arange(period + 1)).tolist()
    table = table[rows] * np.sqrt(weights[rows, None])
    return np.array([(own := table[ends[k] : ends[k + 1]]).T @ own for k in range(period)])


def _in_terms(gram: Array, bases: list[Array]) -> Array:
    """A quadratic form in coefficients by phase, as one in the terms of their bases."""
    rows = [[B.T @ (gram[:, i, j, None] * C) for j, C in enumerate(bases)] for i, B in enumerate(bases)]
    return np.vstack([np.hstack(row) for row in rows])


def _regress(
    target: Array, columns: list[Array], bases: list[Array], phase: Indices, layout: Layout
) -> tuple[Array, Array, Array]:
    """Least squares of target (T,) on columns whose coefficients lie in the span of their bases.

    Returns the coefficients (p, columns), the residuals (T,) and their log variance (p, 1).
    """
    p, table = layout.period, np.column_stack([*columns, target])
    gaps = np.isnan(table)
    table[gaps], weights = 0, np.where(gaps.any(axis=1), _IMPUTED_WEIGHT, 1.0) * ~gaps[:, -1]
    gram = _gram(table, weights, phase, p)
    if all(basis.shape[1] == p for basis in bases):
        coefficients = _solve(gram[:, :-1, :-1], gram[:, :-1, -1:])[:, :, 0]
    else:
        right = np.concatenate([B.T @ gram[:, i, -1:] for i, B in enumerate(bases)])
        each = np.split(_solve(_in_terms(gram, bases), right), np.cumsum([B.shape[1] for B in bases])[:-1])
        coefficients = np.hstack([basis @ terms for basis, terms in zip(bases, each, strict=True)])
    residuals = table[:, -1] - np.einsum("ti,ti->t", table[:, :-1], coefficients[phase])
    squares, total = (np.bincount(phase, weights * each, p).astype(float) for each in (residuals**2, 1))
    # A regression that happens to be exact must not start the search at a variance of zero.
    squares = np.maximum(squares, 1e-8 * gram[:, -1, -1])
    log_variance = project_on_basis(
        np.log(nonzero(squares) / nonzero(total)), total * (squares > 0), layout.bases.variance
    )
    log_variance = log_variance + np.log((squares / np.exp(log_variance)).sum() / total.sum())
    return coefficients, np.where(gaps[:, -1], np.nan, residuals), log_variance[:, None]


def stabilised(ar: Array, m: int = 1) -> Array:
    """An autoregression with its multipliers drawn inside the unit circle, if they are not there."""
    while (largest := spectral_radius(ar, m)) > 0.9999:
        factor = (0.98 / largest) ** (1 / len(ar))
        ar = ar * factor ** (1 + np.arange(ar.shape[1]) // m**2)
    return ar


def _autoregression(series: Standard, layout: Layout, lags: list[int]) -> tuple[Array, Array]:
    """Parts.ar and Parts.variance. Each channel's noise is regressed on that of the channels before it."""
    m, past, ar, variance = layout.m, _lagged(series.d, lags), [], []
    noises: list[Array] = []
    for channel in series.d.T:
        coefficients, noise, log_variance = _regress(
            channel, past, [layout.bases.ar] * len(past), series.phase, layout
        )
        if noises:
            bases = [layout.bases.variance] * len(noises)
            loadings, noise, log_variance = _regress(noise, noises, bases, series.phase, layout)
            variance.append(loadings)
        ar.append(coefficients.reshape(layout.period, len(lags), 1, m))
        variance.append(log_variance)
        noises.append(noise)
    whole = np.zeros((layout.period, max(lags, default=0), m, m))
    whole[:, np.array(lags, int) - 1] = np.concatenate(ar, axis=2)
    return stabilised(whole.reshape(layout.period, -1), m), np.hstack(variance)


def starts(series: Standard, layout: Layout) -> Iterator[Parts]:
    """With an MA part Hannan and Rissanen's estimate, and then a pure autoregression."""
    (ar, ma), p, m, bases, d = map(len, layout.lags), layout.period, layout.m, layout.bases, series.d
    zero, seen = np.zeros((p, layout.columns[3])), np.isfinite(d)
    if ma:  # the residuals of a long autoregression stand in for the noise
        basis, count = max(bases.ar, bases.ma, key=lambda basis: basis.shape[1]), seen.sum()
        long = max(sum(layout.order), int(min(2 * np.log(count), count / basis.shape[1] / 8)))
        noise = _regress(d[:, 0], _lagged(d, range(1, long + 1)), [basis] * long, series.phase, layout)[1]
        columns = _lagged(d, layout.lags[0]) + _lagged(noise[:, None], layout.lags[1])
        both, _, variance = _regress(
            d[:, 0], columns, [bases.ar] * ar + [bases.ma] * ma, series.phase, layout
        )
        found = layout.with_all_lags(Parts(both[:, :ar], both[:, ar:], variance, zero))
        yield found._replace(ar=stabilised(found.ar), ma=-stabilised(-found.ma))
    coefficients, log_variance = _autoregression(series, layout, layout.lags[0])
    ar, ma = layout.order
    yield Parts(coefficients, np.zeros((p, ma)), log_variance, zero)
    if ar and (seen[1:] & seen[:-1]).sum() < seen.sum() / 4:
        # With few neighbours the regression gives zero, where the likelihood is flat but need not be highest.
        own = np.tile(np.eye(ar * m, m).ravel(), (p, 1))
        for root in (0.8, -0.8):
            shrunk = np.where(np.equal(*np.tril_indices(m)), log_variance + np.log(1 - root**2), log_variance)
            yield Parts(root * own, np.zeros((p, ma)), shrunk, zero)


def cancelling_starts(series: Standard, layout: Layout) -> Iterator[Parts]:
    """Models in which an AR and an MA root cancel. Near them is often a maximum that regression misses."""
    (ar, ma), p = layout.order, layout.period
    if not ar or not ma or not layout.has_every_lag or layout.size > SMALL_MODEL:
        return
    (shorter, log_variance), zero = (
        _autoregression(series, layout, layout.lags[0][:-1]),
        np.zeros((p, layout.columns[3])),
    )
    for root in (0.9, -0.9):
        product = np.c_[shorter, np.zeros(p)] + root * np.c_[np.ones(p), -np.roll(shorter, 1, axis=0)]
        yield Parts(product, np.tile(-root * np.eye(1, ma), (p, 1)), log_variance, zero)


def approximate_covariance(series: Standard, layout: Layout, parts: Parts, noise: Array) -> Array:
    """That of the parameters, if the fit were a regression on the past of the series and of its noise."""
    (ar, ma), p, m, bases, phase = map(len, layout.lags), layout.period, layout.m, layout.bases, series.phase
    present = np.isfinite(series.d).mean(axis=1)
    counts, (a, b) = np.bincount(phase, present, p), np.tril_indices(m)
    precision: Any = (
        np.linalg.inv(covariance(parts.variance, m)[0]) if m > 1 else np.exp(-parts.variance)[:, None]
    )
    blocks = []
    if ar + ma:
        table = np.nan_to_num(
            np.column_stack(_lagged(series.d, layout.lags[0]) + _lagged(noise, layout.lags[1]))
        )
        gram = _gram(table, present, phase, p).reshape(p, ar + ma, m, ar + ma, m)
        gram = np.einsum("sac,sibjd->siabjcd", precision, gram).reshape(p, (ar + ma) * m * m, -1)
        blocks.append(_in_terms(gram, [bases.ar] * (ar * m * m) + [bases.ma] * ma))
    weights = np.where(a == b, 0.5, diagonal(precision)[:, a] * np.exp(parts.variance[:, a == b])[:, b])
    blocks += [bases.variance.T @ (bases.variance * (counts * each)[:, None]) for each in weights.T]
    own = np.einsum("siaa->asi", parts.ar.reshape(p, layout.order[0], m, m))
    ar_columns = [lag - 1 for lag in layout.lags[0]]
    for channel in range(layout.columns[3]):
        B = bases.mean
        left = B - sum(own[channel, :, i, None] * B[np.arange(p) - (i + 1) % p] for i in ar_columns)
        blocks.append(left.T @ (left * (counts * precision[:, channel, channel])[:, None]) + B.T @ B / p)
    for channel, Z in enumerate(series.Z if layout.r else ()):
        left = Z - sum(own[channel, phase, i, None] * np.roll(Z, i + 1, axis=0) for i in ar_columns)
        blocks.append(left.T @ (left * (present * precision[phase, channel, channel])[:, None]))
    ridge = (
        1e-2 if ma or present.mean() < 0.8 else 1e-6
    )  # with an MA part or many gaps, small eigenvalues are unreliable
    return block_diag(*(_solve(block, np.eye(len(block)), ridge) for block in blocks))
