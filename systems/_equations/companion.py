"""The companion form of a periodic ARMA model, on plain arrays."""

import numpy as np

from .._support.linalg import Array


def staggered(coefficients: Array, blocks: int) -> Array:
    """(p, blocks * rows, cols), where block i of phase k is coefficients[k + 1 + i, i]."""
    p, count, rows, cols = coefficients.shape
    out = np.zeros((p, blocks, rows, cols))
    lag = np.arange(count)
    out[:, :count] = coefficients[(np.arange(p)[:, None] + 1 + lag) % p, lag]
    return out.reshape(p, blocks * rows, cols)


def companion(ar: Array, ma: Array, blocks: int) -> tuple[Array, Array]:
    """A and G of the form in which block i of x[k] is what time k and before add to d[k+i]."""
    p, _, m, _ = ar.shape
    A = np.tile(np.eye(blocks * m, k=m), (p, 1, 1))
    A[:, :, :m] = staggered(ar, blocks)
    return A, staggered(np.concatenate([np.broadcast_to(np.eye(m), (p, 1, m, m)), ma], axis=1), blocks)
