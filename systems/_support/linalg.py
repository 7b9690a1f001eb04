"""Operations on stacks of matrices, none of which depends on the units of a row."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Complex = NDArray[np.complex128]
EPS = float(np.finfo(np.float64).eps)
# Drivers mark a channel as unused by giving it the largest double as its variance. A sum of two such numbers
# would overflow, so the filters replace any variance from UNUSED_VARIANCE up by STAND_IN_VARIANCE.
UNUSED_VARIANCE, STAND_IN_VARIANCE = 1e307, 1e300


def symmetric(M: Array) -> Array:
    half = M / 2  # first, so that a variance near the largest double does not overflow
    return half + half.mT


def diagonal(M: Array) -> Array:
    return np.diagonal(M, axis1=-2, axis2=-1)


def diagonal_matrix(values: Array) -> Array:
    return values[..., None] * np.eye(values.shape[-1])


def outer(scale: Array) -> Array:
    return scale[..., :, None] * scale[..., None, :]


def deviations(cov: Array) -> Array:
    """Standard deviations, with round-off below zero read as zero."""
    return np.sqrt(np.maximum(diagonal(cov), 0))


def cleared(cov: Array) -> Array:
    """Without the rows and columns whose variance round-off has left below zero."""
    return cov * outer(np.where(diagonal(cov) > 0, 1.0, 0.0))


def nonzero(scale: Array) -> Array:
    return np.where(scale > 0, scale, 1.0)


def following(M: Array) -> Array:
    """Row k is phase k + 1."""
    return np.concatenate([M[1:], M[:1]], out=np.empty(M.shape, M.dtype))


def preceding(M: Array) -> Array:
    """Row k is phase k - 1."""
    return np.concatenate([M[-1:], M[:-1]], out=np.empty(M.shape, M.dtype))


def apply(M: Array, v: Array) -> Array:
    """Each matrix times its own vector."""
    return np.einsum("...ij,...j->...i", M, v)


def joint(Q: Array, N: Array, R: Array) -> Array:
    return np.block([[Q, N], [N.mT, R]])


def factor(cov: Array) -> Array:
    """F with F F' = cov, singular or not: Cholesky with pivots chosen on the correlations."""
    size = cov.shape[-1]
    scale = nonzero(deviations(cov))
    rest = (cov / outer(scale)).reshape(int(np.prod(cov.shape[:-2])), size, size)
    F, stack = np.zeros_like(rest), np.arange(len(rest))
    for j in range(size):
        # Rounding settles ties by position, so a seeded simulation does not change with the units.
        pivots = np.argmax(diagonal(rest).astype(np.float32), axis=1)
        pivot = rest[stack, pivots, pivots]
        weight = (pivot > 2 * size * EPS) / np.sqrt(nonzero(pivot))
        F[:, :, j] = rest[stack, pivots] * weight[:, None]
        rest = rest - outer(F[:, :, j])
    return F.reshape(cov.shape) * scale[..., None]


def whitening(cov: Array, size: Array | None = None) -> Array:
    """Lower triangular T with T cov T' = I, but with a zero row for each variable that the earlier
    ones determine. T' T is a generalised inverse. `size` bounds the terms summed in each variance."""
    m = cov.shape[-1]
    size = diagonal(cov) if size is None else size
    T, rest = np.broadcast_to(np.eye(m), cov.shape).copy(), cov.copy()
    for i in range(m):
        pivot = rest[..., i, i]
        weight = ((pivot > 8 * m * EPS * size[..., i]) / np.sqrt(nonzero(pivot)))[..., None]
        T[..., i, :] *= weight
        column = rest[..., i + 1 :, i] * weight
        T[..., i + 1 :, :] -= column[..., None] * T[..., None, i, :]
        rest[..., i + 1 :, i + 1 :] -= outer(column)
    return T


def frozen(values: NDArray) -> NDArray:
    """A C-ordered copy that cannot be made writeable again."""
    return np.frombuffer(values.tobytes(), values.dtype).reshape(values.shape)
