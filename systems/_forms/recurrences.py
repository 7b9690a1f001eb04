"""The linear recurrence that the outputs of a periodic system obey, and its order."""

import bisect

import numpy as np

from .._support.linalg import Array, following, nonzero

_SCANNED = 32  # orders tried one by one; bisection takes over from there


def reachable_basis(A: Array, sources: Array) -> Array:
    """Orthonormal columns, padded with zeros, that span the states the sources can reach in each phase."""
    p, n, _ = A.shape
    reach, ranks = np.zeros((p, n, n)), np.zeros(p, int)
    k, fresh = 0, np.zeros((n, 0))
    while k < p or fresh.size:  # only the directions that are new in one phase are carried to the next
        arriving = np.hstack([A[k % p] @ fresh, sources[k]]) if k < p else A[k % p] @ fresh
        k, size = k + 1, max(1.0, float(np.linalg.norm(arriving)))
        known = reach[k % p, :, : ranks[k % p]]
        for _ in range(2):
            arriving = arriving - known @ (known.T @ arriving)
        basis, weights, _ = np.linalg.svd(arriving, full_matrices=False)
        fresh = basis[:, weights > 1e-12 * size][:, : n - known.shape[1]]
        reach[k % p, :, known.shape[1] :][:, : fresh.shape[1]] = fresh
        ranks[k % p] += fresh.shape[1]
    return reach


def lowest_order(A: Array, C: Array, reach: Array, tolerance: float, highest: int) -> int | None:
    """The fewest past outputs that determine the next, in a free motion from a state in `reach`."""
    views, seen = [C], [C @ reach]  # views[j][k] gives y[k + j] in terms of x[k]

    def suffices(order: int) -> bool:
        while len(views) <= order:
            views.append(following(views[-1]) @ A)
            seen.append(views[-1] @ reach)
        return recurrence(np.stack(seen[order::-1], axis=1), order, tolerance) is not None

    for order in range(min(highest, _SCANNED) + 1):
        if suffices(order):
            return order
    low = _SCANNED
    while low < highest:
        if suffices(high := min(2 * low, highest)):
            return bisect.bisect_left(range(high), True, low + 1, key=suffices)
        low = high
    return None


def recurrence(rows: Array, order: int, tolerance: float) -> Array | None:
    """ar with rows[k, 0] = sum_i ar[k, i] rows[k, 1 + i] in every phase k, if there is one."""
    p, _, m, width = rows.shape
    target, past = rows[:, 0], rows[:, 1 : order + 1].reshape(p, order * m, width)
    left, weights, right = np.linalg.svd(past, full_matrices=False)
    size = np.abs(rows).max(axis=(1, 2, 3), initial=0)[:, None]
    kept = weights > tolerance / 100 * size
    along = (target @ right.mT) * kept[:, None, :]
    if (np.abs(target - along @ right) > tolerance * size[:, None]).any():
        return None
    ar = (along / nonzero(weights)[:, None, :]) @ left.mT
    return ar.reshape(p, m, order, m).transpose(0, 2, 1, 3)
