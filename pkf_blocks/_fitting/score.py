"""The exact log-likelihood of a periodic ARMA model from its stationary start, with its gradient."""

from typing import NamedTuple

import numpy as np

from systems._equations.companion import companion
from systems._equations.lyapunov import solve_once
from systems._support.linalg import Array, apply, following, outer, preceding

from .._kernels import arma as kernels

_MARGIN = 1e-9  # nearer the unit circle than this, the stationary covariance is mostly round-off


class Parts(NamedTuple):
    """The coefficients of a one-channel model, or a gradient with respect to them. Each is (p, columns)."""

    ar: Array
    ma: Array
    variance: Array  # its logarithm
    mean: Array  # no columns where it is not estimated


def _form(ar: Array, ma: Array) -> tuple[Array, Array]:
    return companion(ar[..., None, None], ma[..., None, None], max(ar.shape[1], ma.shape[1] + 1))


def _radius(A: Array) -> float:
    """The largest multiplier. A product serves for that one, and is quick enough for every trial point."""
    while len(A) > 1:
        even = len(A) // 2 * 2
        A = np.concatenate([A[1:even:2] @ A[:even:2], A[even:]])
    return float(np.abs(np.linalg.eigvals(A[0])).max()) if np.isfinite(A).all() else np.inf


def radius(ar: Array) -> float:
    """The largest multiplier of an autoregression (p, order) over its whole period."""
    return _radius(_form(ar, ar[:, :0])[0])


def unstaggered(blocks: Array, count: int) -> Array:
    """The first `count` lags (p, count) of a column of the companion form, each back in its own phase."""
    lag = np.arange(count)
    return blocks[(np.arange(len(blocks))[:, None] - 1 - lag) % len(blocks), lag]


def score(parts: Parts, y: Array) -> tuple[float, Parts] | None:
    """The log-likelihood of y (T,) and its gradient, or None where the model is not stationary."""
    A, G = _form(parts.ar, parts.ma)
    p, n = A.shape[:2]
    a, g, q = A[:, :, 0].copy(), G[:, :, 0].copy(), following(np.exp(parts.variance[:, 0]))
    W = q[:, None, None] * outer(g)
    if not (np.isfinite(W).all() and _radius(A) < 1 - _MARGIN):
        return None
    X = solve_once(A, W)
    d = y - np.tile(parts.mean.sum(axis=1), len(y) // p + 1)[: len(y)]
    P, trace = np.zeros((n + 1, n + 1)), np.empty((len(y), n + 1))
    P[:n, :n] = X[0]
    value = kernels.forward(a, g, q, d, np.zeros(n + 1), P, trace)
    if not np.isfinite(value):
        return None
    da, dW, dd, start = np.zeros((p, n)), np.zeros((p, n, n)), np.zeros(p), np.zeros((p, n, n))
    kernels.backward(a, d, trace, np.zeros(n), start[-1], np.empty(n), da, dW, dd)
    if not np.isfinite(start[-1]).all():
        return None
    # X[0] depends on every phase. The adjoint equation L[k] = A[k]' L[k+1] A[k], driven at phase 0 by
    # the gradient with respect to X[0], runs backwards in time; row k of `later` is L[k+1].
    later = solve_once(A[::-1].mT, start)[::-1]
    da += 2 * apply(later, apply(A, X[:, :, 0]))
    dg = 2 * q[:, None] * apply(dW + later, g)
    return value, Parts(
        unstaggered(da, parts.ar.shape[1]),
        unstaggered(dg, parts.ma.shape[1] + 1)[:, 1:],
        preceding((dg * g).sum(axis=1, keepdims=True) / 2),
        -dd[:, None][:, : parts.mean.shape[1]],
    )
