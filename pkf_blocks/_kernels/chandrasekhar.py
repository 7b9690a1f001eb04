"""The periodic Chandrasekhar recursions, which carry P[k+p] - P[k] = Y M Y' in place of P.

A step uses its phase's gains, and then turns them into those of one period later. Gains are sums of
increments, so they keep the round-off of the largest term that they ever held. The kernel watches for that,
and stops at a period's start to ask for a restart from the full Riccati recursion.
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

LARGEST_FALL = 1e4  # of a variance since the last restart
_COLLINEAR = 1e6  # a channel's variance over what the earlier channels leave of it
_FAINT = 1e-10  # a smaller share of a variance cannot be told from round-off
_NEGLIGIBLE = EPS / 64


def work_size(n: int, m: int, room: int) -> int:
    return room * (n + 4 * m + 2 * room) + m * m


@llvm_inline
def cholesky_row(S: Array, T: Array, i: int) -> float:
    """Given the rows of T above i, make row i remove the earlier channels; return the variance left.

    Dividing the row by the root of that gives the inverse Cholesky factor of S.
    """
    pivot = S[i, i]
    for j in range(len(T)):
        T[i, j] = 1.0 if i == j else 0.0
    for j in range(i):
        covariance = 0.0
        for k in range(j + 1):
            covariance += T[j, k] * S[i, k]
        pivot -= covariance * covariance
        for k in range(j + 1):
            T[i, k] -= covariance * T[j, k]
    return pivot


@llvm_inline
def log_density(T: Array, white: Array) -> float:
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
    """Round-off adds up once a period while the filter remembers it: at most for the `age` of the restart."""
    return min(max(100 * LARGEST_FALL / (age + 1), 16.0), LARGEST_FALL)


@llvm_inline
def _advance_variances(N: Size, delta: Increments, M: Array, MY: Array) -> tuple[bool, bool]:
    """Move the variances a period on. Are they still accurate, and can they no longer change?"""
    add(N, MY, None, M, delta.Yt)
    accurate, settled, fall = (
        True,
        not delta.head[GAINS_CHANGING],
        _allowed_fall(delta.head[PERIODS_SINCE_RESTART]),
    )
    for j in range(count(N)):
        size, change, terms = max(delta.variances[j], delta.floor[j]), 0.0, 0.0
        for a in range(len(M)):
            term = delta.weights[a] * delta.Yt[a, j] * delta.Yt[a, j]
            change, terms = change + delta.Yt[a, j] * MY[a, j], terms + term
            if term < EPS**4 * size:
                delta.Yt[a, j] = 0.0  # on its way to the denormals, which are slow
        settled &= terms * (delta.head[PERIODS_SINCE_RESTART] + 1) <= _NEGLIGIBLE * size
        delta.variances[j] += change
        delta.highest[j] = max(delta.highest[j], delta.variances[j], terms)
        delta.floor[j] = max(delta.floor[j], EPS**2 * delta.variances[j])
        accurate &= delta.highest[j] / fall <= max(delta.variances[j], delta.floor[j]) < math.inf
    delta.head[GAINS_CHANGING] = 0.0
    return accurate, settled


@llvm_inline
def _whiten(model: PhaseRow, gains: ChandrasekharGains, fall: float) -> bool:
    """Renew g.T from g.S. Return whether each pivot is accurate, and zero only where it was before."""
    for i in range(len(gains.T)):
        before = gains.T[i, i] * gains.T[i, i]
        pivot, weight = cholesky_row(gains.S, gains.T, i), 0.0
        if before > 0:
            signal = gains.S[i, i] - model.variances[i]
            gains.highest[i], gains.signal[i] = max(gains.highest[i], pivot), max(gains.signal[i], signal)
            fallen = gains.highest[i] > fall * pivot or gains.signal[i] > fall * (
                signal + _FAINT * gains.S[i, i]
            )
            if fallen or not gains.S[i, i] / _COLLINEAR <= pivot <= LARGEST_FALL / before:
                return False
            weight = 1 / np.sqrt(pivot)
        elif model.sampled[i] and (
            0 < model.noisy_from[i] <= 2 or not abs(pivot) <= ROUND_OFF * gains.size[i]
        ):
            return False
        for j in range(i + 1):
            gains.T[i, j] *= weight
    return True


@llvm_inline
def _update(
    N: Size,
    C: Size,
    model: PhaseRow,
    gains: ChandrasekharGains,
    delta: Increments,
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
    add(N, AY, None, delta.Yt, model.At)
    add(C, YC, None, delta.Yt, model.Ct)
    transpose(CY, YC)
    add(rank, CYM, None, CY, M)
    add(C, change, None, CYM, YC)
    for i in range(m):
        if gains.T[i, i] * gains.T[i, i] * abs(change[i, i]) > _NEGLIGIBLE:
            delta.head[GAINS_CHANGING] = 1.0
        for j in range(i + 1):
            gains.S[i, j] = gains.S[j, i] = gains.S[i, j] + change[i, j]
    add(N, gains.U, gains.U, CYM, delta.Yt)
    add(N, gains.K, gains.K, CYM, AY)

    # Each algorithm takes the old gains for one of Y and M, and the new gains for the other.
    add(rank, white, None, gains.T, CYM if variant == UPDATED else CY)
    if variant == UPDATED:
        add(rank, delta.M, delta.M, white.T, white)
    elif variant == LAGGED:
        subtract(N, delta.Yt, AY, white.T, gains.Kw)
    if not _whiten(model, gains, _allowed_fall(delta.head[PERIODS_SINCE_RESTART])):
        return False
    add(N, gains.Uw, None, gains.T, gains.U)
    add(N, gains.Kw, None, gains.T, gains.K)
    add(rank, white, None, gains.T, CYM if variant == LAGGED else CY)
    if variant != UPDATED:
        subtract(rank, delta.M, delta.M, white.T, white)
    if variant != LAGGED:
        subtract(N, delta.Yt, AY, white.T, gains.Kw)
    mirror(delta.M)
    return True


@llvm_inline
def _contradicts(gains: ChandrasekharGains, i: int, z: float, e: Array, c: Array, x: Array, T: Array) -> bool:
    """Does channel i, which has no variance of its own, differ from what determines it?"""
    copy(T, gains.T)
    cholesky_row(gains.S, T, i)
    innovation = size = 0.0
    for j in range(i + 1):
        innovation, size = innovation + T[i, j] * e[j], size + T[i, j] * T[i, j] * gains.size[j]
    data_size = abs(z) + abs(z - e[i])
    for j in range(len(x)):
        data_size += abs(c[j] * x[j])
    return (
        abs(innovation) > 1e-6 * min(np.sqrt(size), data_size) + 1e-10 * data_size
    )  # a huge prior excuses nothing


@kernel(seconds=4.0, pace=lambda z, first, N, room: (len(z) - first) * (1e-4 + 1e-6 * N * room))
def chandrasekhar(
    N: Size, C: Size, table: Vector, room: int, variant: int, state: Vector,
    z: Matrix, u: Matrix, out: Matrix, first: int, work: Vector, scoring: bool,
) -> int:  # fmt: skip
    """Filter a chunk from row `first`. Return 0, a fault, or -1 - t if row t needs a restart."""
    phases = unpack_tables(table).phases
    n, m, r, p = count(N), count(C), u.shape[1], len(phases)
    mean = mean_state(state, n, m, r)
    rank = position(state[mean.end + RANK], room + 1)
    delta = increments(state, mean.end, n, m, p, room, rank)
    inverse, at = take(work, 0, (rank, rank))
    spare, at = take(work, at, (rank, rank))
    rest = take(work, at, (len(work) - at,))[0]
    M = inverse if variant == INVERSE else delta.M
    white, Ax_Bu, x_next = scratch(C), scratch(N), scratch(N)
    k = position(mean.head[PHASE], p)
    for t in range(first, len(z)):
        is_updating = not mean.head[STEADY] and not delta.head[NEEDS_RESTART]
        if is_updating:
            if variant == INVERSE:
                _invert(inverse, delta.M, spare)
            for a in range(rank):
                delta.weights[a] = max(delta.weights[a], abs(M[a, a]))
        if k == 0 and not mean.head[STEADY]:
            accurate, settled = (
                _advance_variances(N, delta, M, take(rest, 0, (rank, n))[0])
                if is_updating
                else (False, False)
            )
            if (
                not accurate and delta.head[PERIODS_SINCE_RESTART]
            ):  # straight after a restart, the gains are exact
                mean.head[PHASE] = 0
                return -1 - t
            delta.head[NEEDS_RESTART], mean.head[STEADY], is_updating = (
                not accurate,
                accurate and settled,
                accurate and not settled,
            )

        model, gains = phase_row(phases[k], n, m, r), chandrasekhar_gains(delta.gains[k], n, m)
        if innovate(C, model, mean, mean.x, z[t], u[t]):
            return t * m * FAULTS + GAP
        for i in range(m):
            total = 0.0
            for j in range(i + 1):
                total += gains.T[i, j] * mean.e[j]
            white[i] = total
            if model.sampled[i]:
                if z[t, i] != z[t, i]:
                    return (t * m + i) * FAULTS + GAP
                if gains.T[i, i] == 0 and _contradicts(
                    gains, i, z[t, i], mean.e, model.C[i], mean.x, take(rest, 0, (m, m))[0]
                ):
                    return (t * m + i) * FAULTS + CONTRADICTION
        if scoring:
            mean.head[LOGLIK] += log_density(gains.T, white)
        else:
            add(N, out[t], mean.x, white, gains.Uw)
        add(N, Ax_Bu, None, mean.x, model.At)
        if r:
            add(N, Ax_Bu, Ax_Bu, u[t], model.Bt)
        add(N, x_next, Ax_Bu, white, gains.Kw)
        copy(mean.x, x_next)

        if is_updating and not _update(N, C, model, gains, delta, M, variant, rest):
            delta.head[NEEDS_RESTART] = 1.0
        k = k + 1 if k + 1 < p else 0
        if k == 0 and not mean.head[STEADY]:
            delta.head[PERIODS] += 1
            delta.head[PERIODS_SINCE_RESTART] += 1
    mean.head[PHASE], mean.head[STARTED] = k, 1.0
    return 0
