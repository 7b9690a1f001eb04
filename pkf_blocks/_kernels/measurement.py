"""What the two forms of the exact filter share: all of a step but the covariance.

Channels are taken one after another, so that with a diagonal R the cost is linear in their number.
"""

import math
from typing import NamedTuple

import numpy as np

from systems._support.jit import Size, llvm_inline
from systems._support.linalg import EPS, Array

from .codes import BAD_NOISE, FAULTS, NOT_FINITE, UNSTABLE
from .layout import (
    ABSENT,
    CORRELATED,
    CROSS,
    NOISE_FREE,
    NOISE_STEPS,
    REJECTED,
    USED,
    USED_FOR_DIFFUSE,
    Correction,
    CovarianceState,
    MeanState,
    PhaseRow,
    Trace,
    position,
)
from .primitives import accumulate, copy, count, dot, row, scale, scratch, summed, take, view, zero
from .product import add, subtract, subtract_outer
from .roots import deduct
from .sparse import propagate_mean

ROUND_OFF = 32 * EPS
LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_SINGLE = 1e-6  # a sample's own R may have been rounded to single precision


class Channels(NamedTuple):
    """Channels whose noises are independent."""

    C: Array
    St: Array
    e: Array
    variances: Array


@llvm_inline
def channel_room(n: int, m: int) -> int:
    """The work that `independent` needs."""
    return m * (2 * n + m + 3)


@llvm_inline
def own_phase(s: MeanState, known: Array, r: int, k: int, period: int) -> int:
    """The phase that a row of u names, or else the one that was counted."""
    if len(known) > r and known[r] >= 0 and known[r] != k:
        k, s.head[NOISE_STEPS] = position(known[r], period), 0.0
    return k


@llvm_inline
def innovate(M: Size, model: PhaseRow, s: MeanState, x: Array, z: Array, u: Array) -> int:
    """Set the innovation from x, zero where absent, and the status. Return a fault, or 0."""
    for i in range(count(M)):
        s.e[i] = z[i] - model.offset[i]
    if len(u):
        subtract(M, s.e, s.e, u, model.Dt)
    subtract(M, s.e, s.e, x, model.Ct)
    fault = 0
    for i in range(count(M)):
        present = (model.sampled[i] != 0) & (z[i] == z[i])
        s.e[i], s.status[i] = s.e[i] if present else 0.0, USED if present else ABSENT
        if not abs(s.e[i]) < math.inf:
            fault = fault or i * FAULTS + NOT_FINITE
    return fault


@llvm_inline
def noise_variance(model: PhaseRow, own: Array, i: int) -> float:
    """That of channel i. `own` is the sample's own R: nothing, variances or a flat matrix."""
    m = len(model.variances)
    return model.variances[i] if not len(own) else own[i * (m + 1) if len(own) > m else i]


@llvm_inline
def screen(s: MeanState, i: int, e: float, variance: float, gate: float) -> None:
    """Reject channel i if its innovation e is more than `gate` standard deviations."""
    if e * e > gate * gate * variance and variance > 0:
        s.status[i] = REJECTED
        s.rejections[i] += 1


@llvm_inline
def _decorrelate(
    M: Size, s: MeanState, R: Array, cross: bool, seen: Channels, rest: Array, shares: Array
) -> int:
    """Take from each channel that is used what it shares with the noise of the earlier ones: R = L D L'.

    Return a channel at which R turns out not to be a covariance, or -1.
    """
    m, n, bad = count(M), seen.C.shape[1], -1
    copy(rest, R)
    for i in range(m):  # until it is known, each holds the size that sets its round-off
        seen.variances[i] = R[i, i]
    for i in range(m):
        if s.status[i] != USED:
            continue
        pivot, later = rest[i, i], m - i - 1
        level = seen.variances[i]
        noisy = pivot > 8 * m * EPS * level
        seen.variances[i] = pivot if noisy else 0.0
        if pivot < -_SINGLE * level:
            bad = i
        for j in range(i + 1, m):
            shares[j] = 0.0
            if s.status[j] == USED:
                bound = _SINGLE * R[i, i] * R[j, j]
                uneven = R[i, j] - R[j, i]
                if not (uneven * uneven <= _SINGLE * bound and (noisy or rest[i, j] * rest[i, j] <= bound)):
                    bad = j
                shares[j] = rest[i, j] / pivot if noisy else 0.0
                seen.variances[j] += shares[j] * shares[j] * level
        if noisy and later:
            below = view(shares, i + 1, (later,))
            subtract_outer(M, view(rest, (i + 1) * m, (later, m)), below, row(rest, i))
            deduct(view(seen.C, (i + 1) * n, (later, n)), below, row(seen.C, i), 1e-12)
            accumulate(view(seen.e, i + 1, (later,)), -seen.e[i], below)
            if cross:
                subtract_outer(n, view(seen.St, (i + 1) * n, (later, n)), below, row(seen.St, i))
    return bad


@llvm_inline
def independent(
    N: Size, M: Size, model: PhaseRow, s: MeanState, own: Array, work: Array
) -> tuple[Channels, int]:
    """The channels as the correction takes them, and a fault or 0."""
    n, m, bad = count(N), count(M), -1
    seen = Channels(model.C, model.St, s.e, view(own, 0, (m,)) if len(own) else model.variances)
    if len(own):
        s.head[NOISE_STEPS] = 0.0  # a sample more precise than the model's may give away earlier noise
        for i in range(m):
            variance = noise_variance(model, own, i)
            if variance < 0 or (s.status[i] != ABSENT and not variance < math.inf):
                bad = i
    if bad < 0 and (len(own) > m if len(own) else model.flags[CORRELATED] != 0):
        C, at = take(work, 0, (m, n))
        St, at = take(work, at, (m, n))
        e, at = take(work, at, (m,))
        variances, at = take(work, at, (m,))
        shares, at = take(work, at, (m,))
        copy(C, model.C)
        copy(St, model.St)
        copy(e, s.e)
        seen, R = Channels(C, St, e, variances), view(own, 0, (m, m)) if len(own) else model.R
        bad = _decorrelate(M, s, R, model.flags[CROSS] != 0, seen, view(work, at, (m, m)), shares)
    return seen, bad * FAULTS + BAD_NOISE if bad >= 0 else 0


@llvm_inline
def is_noisy(model: PhaseRow, s: MeanState, own: Array, i: int) -> bool:
    """Is channel i sure to hold process noise that the past and the earlier channels do not determine?"""
    return not len(own) and 1 < model.noisy_from[i] <= s.head[NOISE_STEPS] + 1


@llvm_inline
def contradicts(
    model: PhaseRow,
    s: MeanState,
    c: CovarianceState,
    own: Array,
    i: int,
    z: float,
    moved: Array,
    surprise: float,
) -> bool:
    """Does a channel that the past and the other channels determine differ by more than round-off?

    The smaller of its spread and the size of the data sets the scale, so a huge prior excuses nothing.
    """
    noise = noise_variance(model, own, i)
    size = abs(z) + abs(z - s.e[i]) + np.sqrt(noise)
    for j in range(len(moved)):
        size += abs(model.C[i, j]) * (max(c.largest_mean[j], abs(s.x[j])) + abs(moved[j]))
    spread = np.sqrt(summed(row(model.C, i), c.largest_variance) + noise)
    return abs(surprise) > 1e-6 * min(spread, size) + 1e-10 * size


@llvm_inline
def weigh(found: Correction, i: int, c: Array, weight: float, surprise: float, moved: Array) -> None:
    """With row i of U known, note the channel's white innovation, and add its share to the mean."""
    found.weight[i], found.white[i] = weight, weight * surprise
    scale(row(found.H, i), weight, c)
    accumulate(moved, weight * surprise, row(found.U, i))


@llvm_inline
def score(s: MeanState, found: Correction) -> float:
    """The log density of one sample. A channel that met an infinite variance has no surprise to score."""
    total = 0.0
    for i in range(len(found.white)):
        if found.weight[i] > 0:
            surprise = 0.0 if s.status[i] == USED_FOR_DIFFUSE else found.white[i] * found.white[i] / 2
            total += np.log(found.weight[i]) - LOG_ROOT_TWO_PI - surprise
    return total


@llvm_inline
def note(trace: Trace, s: MeanState, k: int) -> None:
    copy(trace.x, s.x)
    copy(trace.e, s.e)
    copy(trace.status, s.status)
    trace.phase[0] = k


@llvm_inline
def _follow_drift(N: Size, model: PhaseRow, c: CovarianceState, found: Correction) -> int:
    """Pass a sample of round-off through the step, as an error in x would pass. Return a fault, or 0.

    Where a state is known exactly, the exact filter can be unstable, with no sign of it in P.
    """
    n, drift, squares, kick, fault = count(N), scratch(N), scratch(N), scratch(N), 0
    copy(drift, c.drift)
    zero(kick)
    for j in range(n):
        c.largest_mean[j] = max(c.largest_mean[j], abs(found.x[j]))
        squares[j] = c.largest_mean[j] * c.largest_mean[j]
    for i in range(len(found.white)):
        white = -dot(row(found.H, i), drift)
        if abs(white) > 1e-6 and white * white > 1e-18 * summed(row(found.H, i), squares):
            fault = i * FAULTS + UNSTABLE
        accumulate(drift, white, row(found.U, i))
        accumulate(kick, white, row(found.V, i))
    for j in range(n):
        drift[j] += math.copysign(EPS * abs(found.x[j]), drift[j])
    add(N, c.drift, kick, drift, model.At)
    return fault


@llvm_inline
def predict_mean(
    N: Size, model: PhaseRow, s: MeanState, c: CovarianceState, found: Correction, u: Array, pattern: Array
) -> int:
    """x[k+1|k] = A x[k|k] + B u + E[G w | z]. Return a fault, or 0."""
    s.head[NOISE_STEPS] += s.head[NOISE_STEPS] < count(N)
    propagate_mean(N, s.x, model.At, found.x, pattern)
    if model.flags[CROSS]:
        add(N, s.x, s.x, found.white, found.V)
    if len(u):
        add(N, s.x, s.x, u, model.Bt)
    return _follow_drift(N, model, c, found) if c.head[NOISE_FREE] else 0
