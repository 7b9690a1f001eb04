"""The periodic Chandrasekhar recursions, which carry P[k+p] - P[k] = Y M Y' in place of P.

A step uses its phase's gains, and then turns them into those of one period later. Gains are sums of
increments, so they keep the round-off of the largest term that they ever held. The kernel watches
for that, and stops at a period's start to ask for a fresh anchor.
"""

import math

import numpy as np

from systems._support.jit import Matrix, Size, Vector, llvm_inline
from systems._support.levels import kernel
from systems._support.linalg import EPS, Array

from .codes import CONTRADICTION, FAULTS, GAP
from .increments import (
    GAINS_CHANGING,
    NEEDS_RESTART,
    PERIODS,
    PERIODS_SINCE_RESTART,
    RANK,
    ChandrasekharGains,
    Increments,
    chandrasekhar_gains,
    increments,
)
from .layout import LOGLIK, PHASE, STARTED, STEADY, PhaseRow, mean_state, phase_row, position, unpack_tables
from .measurement import LOG_ROOT_TWO_PI, ROUND_OFF, innovate
from .primitives import copy, count, mirror, scratch, take, transpose
from .product import add, subtract

UPDATED, LAGGED, INVERSE = range(3)

LARGEST_FALL = 1e4  # of a variance since the anchor
_COLLINEAR = 1e6  # a channel's variance over what the earlier channels leave of it
_FAINT = 1e-10  # a smaller share of a variance cannot be told from round-off
_NEGLIGIBLE = EPS / 64


def work_size(n: int, m: int, room: int) -> int:
    return room * (n + 4 * m + 2 * room) + m * m


@llvm_inline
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


@llvm_inline
def score(T: Array, white: Array) -> float:
    """The log density of one sample."""
    total = 0.0
    for i in range(len(white)):
        if T[i, i] > 0:
            total += np.log(T[i, i]) - LOG_ROOT_TWO_PI - white[i] * white[i] / 2
    return total


@llvm_inline
def _invert(out: Array, M: Array, spare: Array) -> None:
    """Gauss-Jordan elimination with row exchanges, as M may be indefinite."""
    rank = len(M)
    copy(spare, M)
    for a in range(rank):
        for b in range(rank):
            out[a, b] = a == b
    for a in range(rank):
        best = a
        for b in range(a, rank):
            if abs(spare[b, a]) > abs(spare[best, a]):
                best = b
        weight = 1 / spare[best, a]
        for c in range(rank):
            spare[best, c], spare[a, c] = spare[a, c], weight * spare[best, c]
            out[best, c], out[a, c] = out[a, c], weight * out[best, c]
        for b in range(rank):
            share = spare[b, a] if b != a else 0.0
            for c in range(rank):
                spare[b, c] -= share * spare[a, c]
                out[b, c] -= share * out[a, c]


@llvm_inline
def _allowed_fall(age: float) -> float:
    """Round-off acts once a period for as long as the filter remembers, and the age bounds that."""
    return min(max(100 * LARGEST_FALL / (age + 1), 16.0), LARGEST_FALL)


@llvm_inline
def _review(N: Size, d: Increments, M: Array, MY: Array) -> tuple[bool, bool]:
    """Move the variances a period on. Are they still accurate, and can they no longer change?"""
    add(N, MY, None, M, d.Yt)
    accurate, settled, fall = True, not d.head[GAINS_CHANGING], _allowed_fall(d.head[PERIODS_SINCE_RESTART])
    for j in range(count(N)):
        size, change, terms = max(d.variances[j], d.floor[j]), 0.0, 0.0
        for a in range(len(M)):
            term = d.weights[a] * d.Yt[a, j] * d.Yt[a, j]
            change, terms = change + d.Yt[a, j] * MY[a, j], terms + term
            if term < EPS**4 * size:
                d.Yt[a, j] = 0.0  # on its way to the denormals, which are slow
        settled &= terms * (d.head[PERIODS_SINCE_RESTART] + 1) <= _NEGLIGIBLE * size
        d.variances[j] += change
        d.highest[j] = max(d.highest[j], d.variances[j], terms)
        d.floor[j] = max(d.floor[j], EPS**2 * d.variances[j])
        accurate &= d.highest[j] / fall <= max(d.variances[j], d.floor[j]) < math.inf
    d.head[GAINS_CHANGING] = 0.0
    return accurate, settled


@llvm_inline
def _whiten(model: PhaseRow, g: ChandrasekharGains, fall: float) -> bool:
    """Renew g.T from g.S. Return whether each pivot is accurate, and zero only where it was before."""
    for i in range(len(g.T)):
        before = g.T[i, i] * g.T[i, i]
        pivot, weight = eliminate(g.S, g.T, i), 0.0
        if before > 0:
            signal = g.S[i, i] - model.variances[i]
            g.highest[i], g.signal[i] = max(g.highest[i], pivot), max(g.signal[i], signal)
            fallen = g.highest[i] > fall * pivot or g.signal[i] > fall * (signal + _FAINT * g.S[i, i])
            if fallen or not g.S[i, i] / _COLLINEAR <= pivot <= LARGEST_FALL / before:
                return False
            weight = 1 / np.sqrt(pivot)
        elif model.sampled[i] and (0 < model.noisy_from[i] <= 2 or not abs(pivot) <= ROUND_OFF * g.size[i]):
            return False
        for j in range(i + 1):
            g.T[i, j] *= weight
    return True


@llvm_inline
def _update(
    N: Size,
    C: Size,
    model: PhaseRow,
    g: ChandrasekharGains,
    d: Increments,
    M: Array,
    variant: int,
    work: Array,
) -> bool:
    """Move this phase's gains a period on, and Y and M a step on. Return whether they are accurate."""
    n, m, rank = count(N), count(C), len(M)
    AY, at = take(work, 0, (rank, n))
    YC, at = take(work, at, (rank, m))
    CY, at = take(work, at, (m, rank))
    CYM, at = take(work, at, (m, rank))
    white, at = take(work, at, (m, rank))
    change, at = take(work, at, (m, m))
    add(N, AY, None, d.Yt, model.At)
    add(C, YC, None, d.Yt, model.Ct)
    transpose(CY, YC)
    add(rank, CYM, None, CY, M)
    add(C, change, None, CYM, YC)
    for i in range(m):
        if g.T[i, i] * g.T[i, i] * abs(change[i, i]) > _NEGLIGIBLE:
            d.head[GAINS_CHANGING] = 1.0
        for j in range(i + 1):
            g.S[i, j] = g.S[j, i] = g.S[i, j] + change[i, j]
    add(N, g.U, g.U, CYM, d.Yt)
    add(N, g.K, g.K, CYM, AY)

    # Each algorithm takes the old gains for one of Y and M, and the new gains for the other.
    add(rank, white, None, g.T, CYM if variant == UPDATED else CY)
    if variant == UPDATED:
        add(rank, d.M, d.M, white.T, white)
    elif variant == LAGGED:
        subtract(N, d.Yt, AY, white.T, g.Kw)
    if not _whiten(model, g, _allowed_fall(d.head[PERIODS_SINCE_RESTART])):
        return False
    add(N, g.Uw, None, g.T, g.U)
    add(N, g.Kw, None, g.T, g.K)
    add(rank, white, None, g.T, CYM if variant == LAGGED else CY)
    if variant != UPDATED:
        subtract(rank, d.M, d.M, white.T, white)
    if variant != LAGGED:
        subtract(N, d.Yt, AY, white.T, g.Kw)
    mirror(d.M)
    return True


@llvm_inline
def _contradicted(g: ChandrasekharGains, i: int, z: float, e: Array, c: Array, x: Array, T: Array) -> bool:
    """Does channel i, which has no variance of its own, differ from what determines it?"""
    copy(T, g.T)
    eliminate(g.S, T, i)
    surprise = size = 0.0
    for j in range(i + 1):
        surprise, size = surprise + T[i, j] * e[j], size + T[i, j] * T[i, j] * g.size[j]
    level = abs(z) + abs(z - e[i])
    for j in range(len(x)):
        level += abs(c[j] * x[j])
    return abs(surprise) > 1e-6 * min(np.sqrt(size), level) + 1e-10 * level  # a huge prior excuses nothing


@kernel(seconds=6.0, pace=lambda z, first, N, room: (len(z) - first) * (1e-4 + 1e-6 * N * room))
def chandrasekhar(
    N: Size, C: Size, table: Vector, room: int, variant: int, state: Vector,
    z: Matrix, u: Matrix, out: Matrix, first: int, work: Vector, scoring: bool,
) -> int:  # fmt: skip
    """Filter a chunk from row `first`. Return 0, a fault, or -1 - t if row t needs an anchor."""
    phases = unpack_tables(table).phases
    n, m, r, p = count(N), count(C), u.shape[1], len(phases)
    s = mean_state(state, n, m, r)
    rank = position(state[s.end + RANK], room + 1)
    d = increments(state, s.end, n, m, p, room, rank)
    inverse, at = take(work, 0, (rank, rank))
    spare, at = take(work, at, (rank, rank))
    rest = take(work, at, (len(work) - at,))[0]
    M = inverse if variant == INVERSE else d.M
    white, driven, following = scratch(C), scratch(N), scratch(N)
    k = position(s.head[PHASE], p)
    for t in range(first, len(z)):
        live = not s.head[STEADY] and not d.head[NEEDS_RESTART]
        if live:
            if variant == INVERSE:
                _invert(inverse, d.M, spare)
            for a in range(rank):
                d.weights[a] = max(d.weights[a], abs(M[a, a]))
        if k == 0 and not s.head[STEADY]:
            accurate, settled = _review(N, d, M, take(rest, 0, (rank, n))[0]) if live else (False, False)
            if (
                not accurate and d.head[PERIODS_SINCE_RESTART]
            ):  # at age 0 this period's gains are the anchor's own
                s.head[PHASE] = 0
                return -1 - t
            d.head[NEEDS_RESTART], s.head[STEADY], live = (
                not accurate,
                accurate and settled,
                accurate and not settled,
            )

        model, g = phase_row(phases[k], n, m, r), chandrasekhar_gains(d.gains[k], n, m)
        if innovate(C, model, s, s.x, z[t], u[t]):
            return t * m * FAULTS + GAP
        for i in range(m):
            total = 0.0
            for j in range(i + 1):
                total += g.T[i, j] * s.e[j]
            white[i] = total
            if model.sampled[i]:
                if z[t, i] != z[t, i]:
                    return (t * m + i) * FAULTS + GAP
                if g.T[i, i] == 0 and _contradicted(
                    g, i, z[t, i], s.e, model.C[i], s.x, take(rest, 0, (m, m))[0]
                ):
                    return (t * m + i) * FAULTS + CONTRADICTION
        if scoring:
            s.head[LOGLIK] += score(g.T, white)
        else:
            add(N, out[t], s.x, white, g.Uw)
        add(N, driven, None, s.x, model.At)
        if r:
            add(N, driven, driven, u[t], model.Bt)
        add(N, following, driven, white, g.Kw)
        copy(s.x, following)

        if live and not _update(N, C, model, g, d, M, variant, rest):
            d.head[NEEDS_RESTART] = 1.0
        k = k + 1 if k + 1 < p else 0
        if k == 0 and not s.head[STEADY]:
            d.head[PERIODS] += 1
            d.head[PERIODS_SINCE_RESTART] += 1
    s.head[PHASE], s.head[STARTED] = k, 1.0
    return 0
