"""The periodic Lyapunov equation X[k+1] = A[k] X[k] A[k]' + W[k], for stable A."""

import contextlib
import warnings

import numpy as np
import slycot
from scipy.linalg import lapack

from .._support.errors import ModelError
from .._support.linalg import (
    EPS,
    Array,
    diagonal,
    diagonal_matrix,
    factor,
    following,
    nonzero,
    outer,
    symmetric,
)
from .scaling import rescaled, state_scales

_CONVERGED = 1e-10
_TRACE = 1e-6  # beside states of size one
_BUILD_UP = 1000  # steps; a slower mode is left to the solver


def extended(M: Array) -> Array:
    """M in extended precision, where the platform has it and the products stay cheap without BLAS."""
    return M.astype(np.longdouble, order="C") if M.shape[-1] <= 128 else M


def solve_once(A: Array, W: Array) -> Array:
    """Join the phases in pairs, solve the problem of half the period, and fill in the odd phases."""
    if len(A) == 1:
        with warnings.catch_warnings():  # it warns near the unit circle, which callers check themselves
            warnings.simplefilter("ignore", slycot.exceptions.SlycotResultWarning)
            try:
                _, _, X, scale, *_ = slycot.sb03md57(A[0].T.copy(), C=-W[0], dico="D")
            except slycot.exceptions.SlycotError:  # the product overflowed, and callers check for NaN
                return np.full_like(W, np.nan)
        return symmetric(X[None] / scale)
    even = len(A) // 2 * 2
    A0, W0, A1, W1 = A[:even:2], W[:even:2], A[1:even:2], W[1:even:2]
    X = np.empty_like(W, order="C")
    X[::2] = solve_once(np.concatenate([A1 @ A0, A[even:]]), np.concatenate([A1 @ W0 @ A1.mT + W1, W[even:]]))
    X[1::2] = symmetric(A0 @ X[:even:2] @ A0.mT + W0)
    return X


def _refined(A: Array, W: Array) -> tuple[Array, float]:
    """The solution refined on its residual, and the relative size of the last correction."""
    X, wide = solve_once(A, W), extended(A)
    for _ in range(4):
        correction = solve_once(A, symmetric(wide @ X @ wide.mT + W - following(X)).astype(float))
        X = X + correction
        change = float(np.abs(correction).max() / nonzero(np.abs(X).max()))
        if change <= _CONVERGED:
            break
    return X, change


def _contracting_basis(A: Array, root: Array, start: Array | None) -> Array:
    """Upper triangular U[k] such that A is close to a contraction in the coordinates inv(U[k]') x.

    U' U is the covariance that the noise `root` builds up, with a trace of noise on every state.
    Propagating the factor keeps its small directions. Slow modes take too long to build up from nothing, and
    need that covariance in phase 0, roughly, as a `start`.
    """
    p, n = A.shape[:2]
    U = np.tile(_TRACE * np.eye(n), (p, 1, 1))
    noise, upper = np.concatenate([root.mT, U], axis=1), np.tri(n).T
    if start is not None:
        U[0] = factor(start).T
    for k in range(p * (2 + _BUILD_UP // p)):
        U[(k + 1) % p] = upper * lapack.dgeqrf(np.vstack([U[k % p] @ A[k % p].T, noise[k % p]]))[0][:n]
    return U * np.copysign(1.0, diagonal(U))[:, :, None]  # so that a slow state keeps its sign


def contracted(A: Array, root: Array, start: Array | None = None) -> tuple[Array, Array, Array]:
    """A in that basis, with the maps that take x[k+1] into it (in extended precision) and x[k] back."""
    U = _contracting_basis(A, root, start)
    into = extended(np.linalg.inv(following(U)).mT.astype(float))
    # An inexact inverse would move the poles.
    into = into + (np.eye(A.shape[1]) - into @ following(U).mT) @ into
    return (into @ (extended(A) @ U.mT)).astype(float), into, U.mT


def _rebased(A: Array, root: Array) -> tuple[Array, float]:
    """For A far from normal, such as the companion form of poles that crowd together."""
    A, into, back = contracted(A, root)
    root = (into @ root).astype(float)
    X, change = _refined(A, root @ root.mT)
    return symmetric(back @ X @ back.mT), change


@np.errstate(all="ignore")
def solve(A: Array, W: Array, root: Array | None = None) -> Array:
    """Solve in natural units for a covariance W, refine, and refuse a result that does not settle.

    A `root` with W = root root' keeps the digits that forming W loses where zeros nearly cancel poles.
    """
    if not A.size:
        return W.copy()
    scale = state_scales(A, W)
    A, W = rescaled(A, scale, scale), W / outer(scale)
    X, change = _refined(A, W)
    rounding = solve_once(A, diagonal_matrix(EPS * diagonal(W)))  # what the last digit of W does to X
    if not (change <= _CONVERGED and np.abs(rounding).max() <= _CONVERGED * np.abs(X).max()):
        with contextlib.suppress(np.linalg.LinAlgError):
            X, change = _rebased(A, factor(W) if root is None else root / scale[:, None])
    X = X * outer(scale)
    if not (change <= 1e-6 and np.isfinite(X).all()):
        raise ModelError(
            "The steady covariance cannot be computed in double precision: A grows too much within one "
            "period, or its multipliers crowd against the unit circle. Choose a better state basis."
        )
    return X
