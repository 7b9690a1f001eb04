"""The parts of a measurement update that the exact filters share."""

import math

from systems._support.jit import pasted
from systems._support.linalg import EPS, Array

from .layout import ABSENT, AGE, REJECTED, USED, Phase, State
from .primitives import Size, count
from .product import subtract

ROUND_OFF = 32 * EPS
LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


@pasted
def all_finite(values: Array, size: int) -> bool:
    finite = True
    for i in range(size):
        finite &= abs(values[i]) < math.inf
    return finite


@pasted
def innovate(M: Size, model: Phase, s: State, z: Array, u: Array) -> int:
    """Set the innovation, zero where absent, and the status. Return a channel that is not finite, or -1."""
    for i in range(count(M)):
        s.e[i] = z[i] - model.offset[i]
    if len(u):
        subtract(M, s.e, s.e, u, model.Dt)
    subtract(M, s.e, s.e, s.x, model.Ct)
    bad = -1
    for i in range(count(M)):
        present = (model.sampled[i] != 0) & (z[i] == z[i])
        s.e[i], s.status[i] = s.e[i] if present else 0.0, USED if present else ABSENT
        if not abs(s.e[i]) < math.inf:
            bad = i
    return bad


@pasted
def screen(s: State, i: int, variance: float, gate: float) -> None:
    """Reject channel i if its innovation is more than `gate` standard deviations."""
    if s.e[i] * s.e[i] > gate * gate * variance and variance > 0:
        s.status[i] = REJECTED
        s.rejections[i] += 1


@pasted
def summed(model: Phase, i: int, variances: Array) -> float:
    """The size of the terms in the innovation variance of channel i, which sets its round-off."""
    total = model.R[i, i]
    for j in range(len(variances)):
        total += model.C[i, j] * model.C[i, j] * variances[j]
    return total


@pasted
def is_noisy(model: Phase, s: State, i: int) -> bool:
    """Is channel i sure to hold noise that the past and the earlier channels do not determine?"""
    return 0 < model.noisy[i] <= s.head[AGE] + 1


@pasted
def contradicts(surprise: float, size: float, z: float, e: float) -> bool:
    """Does a channel that the past and the other channels determine differ by more than round-off?"""
    return abs(surprise) > 1e-6 * math.sqrt(size) + 1e-10 * (abs(z) + abs(z - e))


@pasted
def eliminate(S: Array, T: Array, i: int) -> float:
    """Given the rows of T above i, make row i remove the earlier channels; return the variance left.

    Dividing the row by the root of that gives the inverse Cholesky factor of S.
    """
    pivot = S[i, i]
    for j in range(len(T)):
        T[i, j] = 1.0 if i == j else 0.0
    for j in range(i):
        shared = 0.0
        for k in range(j + 1):
            shared += T[j, k] * S[i, k]
        pivot -= shared * shared
        for k in range(j + 1):
            T[i, k] -= shared * T[j, k]
    return pivot


@pasted
def score(T: Array, white: Array) -> float:
    """The log density of one sample."""
    total = 0.0
    for i in range(len(white)):
        if T[i, i] > 0:
            total += math.log(T[i, i]) - LOG_ROOT_TWO_PI - white[i] * white[i] / 2
    return total


@pasted
def mirror(P: Array) -> None:
    """Make P exactly symmetric."""
    for i in range(len(P)):
        for j in range(i):
            P[j, i] = P[i, j]


@pasted
def clear(P: Array, i: int) -> None:
    """State i is known exactly, and what stands in its row and column is round-off."""
    for j in range(len(P)):
        P[i, j] = P[j, i] = 0.0
