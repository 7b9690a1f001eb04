"""The periodic solution of a forced recursion, stable or not, by cyclic reduction."""

import numpy as np

from .._support.linalg import Array, Complex

_GROWTH = 10  # in one step, above which phases are joined by orthogonal reductions and not by products


def forced_solution(A: Array, drive: Complex, turns: Complex) -> Complex:
    """x with x[k+1] = A[k] x[k] + drive[k], and x[p] = turns * x[0] in each column.

    `drive` is (p, n, len(turns), r), as is the result. A turn that is a multiplier gives infinities.
    """
    p, n, count, r = drive.shape
    if not n:
        return drive
    right = np.ascontiguousarray(drive).view(float).reshape(p, n, 2 * count * r)  # the reduction is real
    return _joined(A, right, turns)[:-1].view(complex).reshape(drive.shape)


def _joined(A: Array, b: Array, turns: Complex) -> Array:
    """x[0], ..., x[p]. While little can grow, phases are joined by products, which keep small entries."""
    p, n, width = b.shape
    if p == 1 or np.abs(np.linalg.eigvals(np.abs(A).max(axis=0))).max() > _GROWTH:
        return _reduced(np.broadcast_to(np.eye(n), A.shape), A, b, turns)
    even = p // 2 * 2
    A0, b0, A1, b1 = A[:even:2], b[:even:2], A[1:even:2], b[1:even:2]
    coarse = _joined(np.concatenate([A1 @ A0, A[even:]]), np.concatenate([A1 @ b0 + b1, b[even:]]), turns)
    x = np.empty((p + 1, n, width))
    x[: even + 1 : 2], x[-1] = coarse[: even // 2 + 1], coarse[-1]
    x[1:even:2] = A0 @ x[:even:2] + b0
    return x


def _reduced(E: Array, F: Array, b: Array, turns: Complex) -> Array:
    """x[0], ..., x[p] for E[k] x[k+1] = F[k] x[k] + b[k]. Rotations eliminate the odd phases."""
    p, n, width = b.shape
    if p == 1:
        pencil, right = turns[:, None, None] * E - F, b[0].view(complex).reshape(n, len(turns), -1)
        pole = np.linalg.slogdet(pencil)[0] == 0
        pencil[pole] = np.eye(n)
        first = np.linalg.solve(pencil, right.transpose(1, 0, 2))
        first[pole] = np.inf
        ends = np.array([first, turns[:, None, None] * first]).transpose(0, 2, 1, 3)
        return np.ascontiguousarray(ends).view(float).reshape(2, n, width)
    even = p // 2 * 2
    one, two = slice(0, even, 2), slice(1, even, 2)
    # With Q' [E0; -F1] = [R; 0], a pair reads [R; 0] x1 = before x0 - after x2 + right.
    Q, R = np.linalg.qr(np.concatenate([E[one], -F[two]], axis=1), mode="complete")
    upper, lower = Q.mT[:, :, :n], Q.mT[:, :, n:]
    before, after, right = upper @ F[one], lower @ E[two], upper @ b[one] + lower @ b[two]
    joined = (np.concatenate([J[:, n:], M[even:]]) for J, M in ((after, E), (before, F), (right, b)))
    coarse, x = _reduced(next(joined), next(joined), next(joined), turns), np.empty((p + 1, n, width))
    x[: even + 1 : 2], x[-1] = coarse[: even // 2 + 1], coarse[-1]
    middle = before[:, :n] @ x[one] - after[:, :n] @ x[2 : even + 1 : 2] + right[:, :n]
    x[two] = np.linalg.solve(R[:, :n], middle)
    return x
