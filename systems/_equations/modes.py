"""Eigenvectors of a product of matrices, in every phase."""

import numpy as np
from scipy.linalg import block_diag, lapack, rsf2csf, schur
from scipy.optimize import linear_sum_assignment

from .._support.linalg import EPS, Array, Complex, following
from .multipliers import Split


@np.errstate(all="ignore")
def floquet_modes(parts: Split, shares: Array) -> tuple[Complex, Array]:
    """V (p, n, n) with A[k] V[k] = V[k+1] diag(exp(shares[k] logarithms)), and each state's part in it.

    The second result is the participation factor (n, n) of state i in mode j, which has no units.
    """
    U, T = _triangular(parts)
    logs, steps, (p, n, _) = parts.logarithms(), T.diagonal(axis1=1, axis2=2), T.shape
    # The columns of X are unit upper triangular, and T[k] X[k] = X[k+1] diag(steps[k]).
    X = np.tile(np.eye(n, dtype=complex), (p, 1, 1))
    steps = np.where(steps == 0, EPS**2 * np.abs(T).max(initial=1e-100), steps)
    sizes = np.log(np.abs(steps)).sum(axis=0)
    for i in range(n - 2, -1, -1):
        later = slice(i + 1, n)
        own, other = steps[:, i, None], steps[:, later]
        drive = (T[:, None, i, later] @ X[:, later, later])[:, 0]
        # Each recurrence runs in the direction of time in which it contracts.
        forward = sizes[i] <= sizes[later]
        found = _periodic_solution(
            np.where(forward, own / other, (other / own)[::-1]),
            np.where(forward, drive / other, (-drive / own)[::-1]),
        )
        X[:, i, later] = np.where(forward, found, np.roll(found[::-1], 1, axis=0))
    growth = np.where(np.isfinite(logs), np.log(steps) - shares[:, None] * logs, 0)
    level = np.cumsum(growth, axis=0) - growth
    V, some = U @ X, slice(0, p, -(-p // 32))
    left = np.linalg.solve(np.nan_to_num(X[some]), U[some].conj().mT)
    participation = np.abs(V[some] * left.mT).mean(axis=0)
    return parts.scale[:, None] * V * np.exp(level - level.real.max(axis=0))[:, None, :], participation


def _triangular(parts: Split) -> tuple[Complex, Complex]:
    """The complex periodic Schur form, with the diagonal of the product in the order of the multipliers."""
    rotations = []
    for block in parts.blocks:
        R, Z = rsf2csf(*schur(block.matrix))
        places = list(linear_sum_assignment(np.abs(R.diagonal()[:, None] - block.values))[1])
        for place in range(len(places)):
            now = places.index(place)
            R, Z, _ = lapack.ztrexc(R, Z, now + 1, place + 1)
            places.insert(place, places.pop(now))
        rotations.append(Z)
    Z = np.empty(parts.T.shape, complex)
    Z[0] = block_diag(*rotations)
    for k, step in enumerate(parts.T[:-1]):
        Z[k + 1] = lapack.zungqr(*lapack.zgeqrf(step @ Z[k])[:2])[0]
    return parts.U @ Z, np.triu(following(Z).conj().mT @ parts.T @ Z)


def _periodic_solution(a: Complex, b: Complex) -> Complex:
    """x[k+1] = a[k] x[k] + b[k] for each column, by joining the phases in pairs."""
    if len(a) == 1:
        return b / np.where(np.abs(1 - a) < EPS, EPS, 1 - a)  # a repeated multiplier
    even = len(a) // 2 * 2
    a0, b0, a1, b1 = a[:even:2], b[:even:2], a[1:even:2], b[1:even:2]
    x = np.empty_like(b)
    x[::2] = _periodic_solution(np.concatenate([a1 * a0, a[even:]]), np.concatenate([a1 * b0 + b1, b[even:]]))
    x[1::2] = a0 * x[:even:2] + b0
    return x
