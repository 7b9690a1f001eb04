"""The structured method: collapse the period into one step, solve by doubling, sweep the phases.

A run of Riccati steps is the map P -> H + F P (I + G P)^-1 F', and two such maps make another.
"""

import numpy as np

from .._support.linalg import Array, symmetric
from .riccati import Problem

Map = tuple[Array, Array, Array]


def _then(first: Map, second: Map) -> Map:
    (F1, G1, H1), (F2, G2, H2) = first, second
    n = F1.shape[-1]
    solved = np.linalg.solve(np.eye(n) + H1 @ G2, np.concatenate([F1, H1], axis=-1))
    F, H = solved[..., :n], solved[..., n:]
    return F2 @ F, symmetric(G1 + F1.mT @ G2 @ F), symmetric(H2 + F2 @ H @ F2.mT)


def _fixed_point(F: Array, G: Array, H: Array) -> Array:
    if len(F) == 1:
        for _ in range(60):
            F, G, H = _then((F, G, H), (F, G, H))
            if not np.abs(F).max() > 1e-9:
                break
        return H
    even = len(F) // 2 * 2
    F0, G0, H0 = F[:even:2], G[:even:2], H[:even:2]
    joined = _then((F0, G0, H0), (F[1:even:2], G[1:even:2], H[1:even:2]))
    P = np.empty_like(H)
    P[::2] = _fixed_point(*(np.concatenate([J, M[even:]]) for J, M in zip(joined, (F, G, H), strict=True)))
    before = P[:even:2]
    P[1::2] = symmetric(H0 + F0 @ np.linalg.solve(np.eye(F.shape[1]) + before @ G0, before) @ F0.mT)
    return P


def by_doubling(problem: Problem) -> Array:
    """P for a problem with invertible R whose noise reaches every unstable mode."""
    A, C, W, R, S = problem
    weighted = np.linalg.solve(R, C)
    return _fixed_point(A - S @ weighted, C.mT @ weighted, symmetric(W - S @ np.linalg.solve(R, S.mT)))
