"""The periodic Lyapunov equation X[k+1] = A[k] X[k] A[k]' + W[k], for stable A."""

import warnings

import numpy as np
import slycot

from .._linalg import Array, following, outer, symmetric
from .scaling import natural_scales, rescaled


def extended(M: Array) -> Array:
    """M in extended precision, where the platform has it and the products stay cheap without BLAS."""
    return M.astype(np.longdouble) if M.shape[-1] <= 128 else M


def solve_once(A: Array, W: Array) -> Array:
    """Join the phases in pairs, solve the problem of half the period, and fill in the odd phases."""
    if len(A) == 1:
        with warnings.catch_warnings():  # it warns near the unit circle, which callers check themselves
            warnings.simplefilter("ignore", slycot.exceptions.SlycotResultWarning)
            _, _, X, scale, *_ = slycot.sb03md57(A[0].T.copy(), C=-W[0], dico="D")
        return symmetric(X[None] / scale)
    even = len(A) // 2 * 2
    A0, W0, A1, W1 = A[:even:2], W[:even:2], A[1:even:2], W[1:even:2]
    X = np.empty_like(W)
    X[::2] = solve_once(np.concatenate([A1 @ A0, A[even:]]), np.concatenate([A1 @ W0 @ A1.mT + W1, W[even:]]))
    X[1::2] = symmetric(A0 @ X[:even:2] @ A0.mT + W0)
    return X


def solve(A: Array, W: Array) -> Array:
    """Solve in natural units, and refine on the residual."""
    p, n = A.shape[:2]
    if n == 0:
        return W.copy()
    scale = natural_scales(A, np.zeros((p, 0, n)), W, np.zeros((p, 0, 0)))[0]
    A, W = rescaled(A, scale, scale), W / outer(scale)
    X, wide = solve_once(A, W), extended(A)
    for _ in range(4):
        correction = solve_once(A, symmetric(wide @ X @ wide.mT + W - following(X)).astype(float))
        X = X + correction
        if np.abs(correction).max() <= 1e-10 * np.abs(X).max():
            break
    return X * outer(scale)
