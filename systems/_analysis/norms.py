"""The H2, H-infinity and Hankel norms, from periodic Lyapunov and Riccati equations."""

import math
from typing import Literal

import numpy as np

from .._design.stability import is_stable
from .._equations import lyapunov
from .._equations.doubling import stays_finite
from .._equations.riccati import Problem
from .._equations.scaling import rescaled, state_scales
from .._model.system import PeriodicSystem
from .._support.arguments import check_model
from .._support.errors import ModelError
from .._support.linalg import Array, deviations, factor, nonzero, outer, preceding

_TOLERANCE = 1e-11


def norm(model: PeriodicSystem, kind: float | Literal["inf", "hankel"] = 2) -> float:
    """The size of the map from u to z of `model`; infinite if the model is not stable.

    The noise and the offset play no part, and a channel counts only in the phases in which it is sampled.

    Parameters
    ----------
    model : PeriodicSystem
    kind : 2, "inf" or "hankel"
        2 is the root of the mean, over the phases, of the energy of the responses to unit impulses.
        That is the RMS of z for white u of unit variance, and the lifted form's norm over sqrt(p).
        "inf" is the largest ratio of the root energies of z and u. "hankel" is the largest such ratio
        from inputs before a phase to outputs from that phase on, in the worst phase.

    Returns
    -------
    float
    """
    check_model(model)
    if not np.isscalar(kind) or kind not in (2, "2", "inf", math.inf, "hankel"):
        raise ModelError(f'kind must be 2, "inf" or "hankel", not {kind!r}.')
    if not model._once(is_stable):
        return math.inf
    C, D = model._seen()[:2]
    if not D.size:
        return 0.0
    A, B, C, P = conditioned(model.A, model.B, C)
    if kind == "hankel":
        seen = preceding(_gramian(A[::-1].mT, C[::-1].mT)[::-1])
        return float(np.linalg.svd(factor(seen).mT @ factor(P), compute_uv=False).max(initial=0))
    return _rms(C, D, P) if kind in (2, "2") else largest_gain(A, B, C, D, P)


def _rms(C: Array, D: Array, P: Array) -> float:
    return math.sqrt((np.sum((C @ factor(P)) ** 2) + np.sum(D**2)) / len(D))


def _gramian(A: Array, B: Array) -> Array:
    return lyapunov.solve(A, B @ B.mT, B)


def conditioned(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array, Array]:
    """The system in a state basis that keeps its digits, and its reachability Gramian."""
    if not A.size:
        return A, B, C, A
    state = state_scales(A, B @ B.mT, C)
    A, B, C = rescaled(A, state, state), B / state[:, None], C * state
    P = _gramian(A, B)
    # States that move almost as one, as in the companion form of crowded poles, cancel in every product.
    spread = deviations(P)
    correlation = P / outer(nonzero(spread)) + np.eye(A.shape[1]) * (spread == 0)[:, None]
    if np.linalg.eigvalsh(correlation).min() < 1e-4:
        A, into, back = lyapunov.contracted(A, B, P[0])
        B, C = (into @ B).astype(float), (lyapunov.extended(C) @ back).astype(float)
        P = _gramian(A, B)
    return A, B, C, P


@np.errstate(all="ignore")
def largest_gain(A: Array, B: Array, C: Array, D: Array, P: Array) -> float:
    """The H-infinity norm of a system that `conditioned` gave, by bisection on the bounded real lemma."""
    if not A.size or not (rms := _rms(C, D, P)):
        return float(np.linalg.svd(D, compute_uv=False).max())
    C, D, low = C / rms, D / rms, min(D.shape[1:]) ** -0.5
    # Lifting keeps the norm. Until the signals outnumber the states, it makes every trial cheaper.
    while len(A) > 8 and max(D.shape[1:]) < max(A.shape[1], 8):
        A, B, C, D = _lifted_in_pairs(A, B, C, D)
    W, R, S, one = B @ B.mT, D @ D.mT, B @ D.mT, np.eye(D.shape[1])

    def bounds_the_gain(level: float) -> bool:
        try:
            return stays_finite(Problem(A, C, W, R - level**2 * one, S))
        except np.linalg.LinAlgError:
            return False

    low = max(low, float(np.linalg.svd(D, compute_uv=False).max()))
    while not bounds_the_gain(high := 4 * low):
        if (low := high) > 1e12:  # a pole would have to lie within round-off of the circle
            raise ModelError(
                "The largest gain cannot be found in double precision; choose a better state basis."
            )
    while high > low * (1 + _TOLERANCE):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if bounds_the_gain(middle) else (middle, high)
    return rms * low


def _lifted_in_pairs(A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array, Array, Array]:
    """The system whose step is two phases. An odd period first gets a phase in which nothing happens."""
    if len(A) % 2:
        A = np.concatenate([A, np.eye(A.shape[1])[None]])
        B, C, D = (np.concatenate([M, np.zeros_like(M[:1])]) for M in (B, C, D))
    (A0, B0, C0, D0), (A1, B1, C1, D1) = ([M[first::2] for M in (A, B, C, D)] for first in (0, 1))
    direct = np.block([[D0, np.zeros_like(D0)], [C1 @ B0, D1]])
    return A1 @ A0, np.block([A1 @ B0, B1]), np.block([[C0], [C1 @ A0]]), direct
