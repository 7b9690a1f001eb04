"""The structured method: collapse the period into one step, solve by doubling, sweep the phases.

A run of Riccati steps is the map P -> H + F P (I + G P)^-1 F', and two such maps make another.
"""

import contextlib

import numpy as np

from .._support.linalg import Array, diagonal, outer, symmetric
from .riccati import Problem
from .scaling import rescaled

Map = Array  # F, G and H on a first axis, then the phase


def _then(first: Map, second: Map) -> Map:
    (F1, G1, H1), (F2, G2, H2) = first, second
    n = F1.shape[-1]
    solved = np.linalg.solve(np.eye(n) + H1 @ G2, np.concatenate([F1, H1], axis=-1))
    F, H = solved[..., :n], solved[..., n:]
    return np.array([F2 @ F, symmetric(G1 + F1.mT @ G2 @ F), symmetric(H2 + F2 @ H @ F2.mT)])


def _pairs(maps: Map) -> tuple[Map, Map, Map]:
    """The first and the second of each pair of phases, and the one left over, if any."""
    even = maps.shape[1] // 2 * 2
    return maps[:, :even:2], maps[:, 1:even:2], maps[:, even:]


def _forgotten(maps: Map) -> bool:
    return not np.abs(maps[0]).max() > 1e-9


def _fixed_point(maps: Map) -> Array:
    if maps.shape[1] == 1:
        for _ in range(60):
            if _forgotten(maps := _then(maps, maps)):
                break
        return maps[2]
    first, second, rest = _pairs(maps)
    P, (F, G, H) = np.empty_like(maps[2]), first
    P[::2] = _fixed_point(np.concatenate([_then(first, second), rest], axis=1))
    before = P[: 2 * len(F) : 2]
    P[1::2] = symmetric(H + F @ np.linalg.solve(np.eye(F.shape[1]) + before @ G, before) @ F.mT)
    return P


def _steps(problem: Problem) -> Map:
    A, C, W, R, S = problem
    weighted = np.linalg.solve(R, C)
    return np.array([A - S @ weighted, C.mT @ weighted, symmetric(W - S @ np.linalg.solve(R, S.mT))])


def by_doubling(problem: Problem) -> Array:
    """P for a problem with invertible R whose noise reaches every unstable mode."""
    return _fixed_point(_steps(problem))


@np.errstate(all="ignore")
def rough_deviations(problem: Problem) -> Array:
    """The size of each state's error, as a power of two and at least 1, however poor the present units.

    In a chain of slow states each error builds up over many steps, to many orders above that of one.
    So the units follow the covariance from one doubling to the next.
    """
    scale = np.ones(problem.A.shape[1])
    with contextlib.suppress(np.linalg.LinAlgError):
        maps = _steps(problem._replace(R=problem.regularised(1e-8).R))
        for _ in range(60):
            first, second, rest = (maps, maps, maps[:, :0]) if maps.shape[1] == 1 else _pairs(maps)
            F, G, H = maps = np.concatenate([_then(first, second), rest], axis=1)
            if not np.isfinite(maps).all():
                break
            growth = 2.0 ** np.round(np.log2(np.maximum(diagonal(H).mean(axis=0), 1)) / 2)
            maps = np.array([rescaled(F, growth, growth), G * outer(growth), H / outer(growth)])
            scale = scale * growth
            if scale.max() > 1e60:  # the errors grow without bound, and no units would help
                return np.ones_like(scale)
            if _forgotten(maps):
                break
    return scale


def stays_finite(problem: Problem) -> bool:
    """For a negative definite R: does the recursion from P = 0 keep C P C' + R negative for ever?

    G is then negative semidefinite, and two runs that pass make one that does if I + H1 G2 is positive.
    """
    maps = _steps(problem)
    for _ in range(100):
        whole = maps.shape[1] == 1
        first, second, rest = (maps, maps, maps[:, :0]) if whole else _pairs(maps)
        loop = -first[2] @ second[1]
        if not np.isfinite(loop).all():
            return False
        doubtful = loop[np.einsum("kii->k", loop) >= 1]  # no eigenvalue is negative, so the trace bounds them
        if len(doubtful) and np.linalg.eigvals(doubtful).real.max() >= 1:
            return False
        maps = np.concatenate([_then(first, second), rest], axis=1)
        if whole and _forgotten(maps):
            return True
    return False
