"""What the two forms of the exact filter share: all of a step but the covariance.

Channels are taken one after another, each as a scalar measurement, so that with a diagonal R the cost is
linear in their number (Durbin and Koopman, "Time Series Analysis by State Space Methods", section 6.4).

`own_R` is the noise that a sample brought with it: empty, m variances, or a flat (m, m) matrix.
"""

import math
from typing import NamedTuple

import numpy as np

from systems._support.jit import Size, llvm_inline
from systems._support.linalg import EPS, STAND_IN_VARIANCE, UNUSED_VARIANCE, Array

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
from .primitives import accumulate, copy, count, dot, row, scale, scratch, take, variance_terms, view, zero
from .product import add, subtract, subtract_outer
from .roots import subtract_outer_exactly
from .sparse import propagate_mean

ROUND_OFF = 32 * EPS  # a variance below this share of its terms cannot be told from zero
LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_SINGLE_PRECISION = 1e-6  # a sample's own R may have been rounded to 32 bits


class Channels(NamedTuple):
    """A sample as channels whose noises are independent."""

    C: Array
    St: Array  # row i: the covariance of channel i's noise with the process noise G w
    e: Array  # the innovations, from x[k|k-1]
    variances: Array


# The usual step.


@llvm_inline
def sample_phase(mean: MeanState, u_row: Array, r: int, k: int, period: int) -> int:
    """The phase that a row of u names after its r inputs, or else k, the one that was counted."""
    if len(u_row) > r and u_row[r] >= 0 and u_row[r] != k:
        k, mean.head[NOISE_STEPS] = position(u_row[r], period), 0.0
    return k


@llvm_inline
def innovate(M: Size, model: PhaseRow, mean: MeanState, x: Array, z: Array, u: Array) -> int:
    """Set e = z - offset - D u - C x, zero where absent, and each channel's status. Return a fault, or 0."""
    e = mean.e
    for i in range(count(M)):
        e[i] = z[i] - model.offset[i]
    if len(u):
        subtract(M, e, e, u, model.Dt)
    subtract(M, e, e, x, model.Ct)
    fault = 0
    for i in range(count(M)):
        present = (model.sampled[i] != 0) & (z[i] == z[i])
        e[i], mean.status[i] = e[i] if present else 0.0, USED if present else ABSENT
        if not abs(e[i]) < math.inf:
            fault = fault or i * FAULTS + NOT_FINITE
    return fault


@llvm_inline
def noise_variance(model: PhaseRow, own_R: Array, i: int) -> float:
    """R[i, i], of the sample's own R if it has one."""
    m = len(model.variances)
    return model.variances[i] if not len(own_R) else own_R[i * (m + 1) if len(own_R) > m else i]


@llvm_inline
def without_overflow(r: float) -> float:
    """The noise variance that the recursion takes for r."""
    return r if r < UNUSED_VARIANCE else STAND_IN_VARIANCE


@llvm_inline
def gate_channel(mean: MeanState, i: int, e: float, variance: float, gate: float) -> None:
    """Reject channel i if its innovation e is more than `gate` standard deviations."""
    if e * e > gate * gate * variance and variance > 0:
        mean.status[i] = REJECTED
        mean.rejections[i] += 1


@llvm_inline
def independent_channels(
    N: Size, M: Size, model: PhaseRow, mean: MeanState, own_R: Array, work: Array
) -> tuple[Channels, int]:
    """The channels as the correction takes them, and a fault or 0. With a diagonal R they are the model's."""
    m = count(M)
    channels = Channels(model.C, model.St, mean.e, view(own_R, 0, (m,)) if len(own_R) else model.variances)
    if len(own_R):
        mean.head[NOISE_STEPS] = 0.0  # a sample more precise than the model's may reveal earlier noise
        for i in range(m - 1, -1, -1):
            variance = noise_variance(model, own_R, i)
            if variance < 0 or (mean.status[i] != ABSENT and not variance < math.inf):
                return channels, i * FAULTS + BAD_NOISE
    if len(own_R) > m if len(own_R) else model.flags[CORRELATED] != 0:
        R = view(own_R, 0, (m, m)) if len(own_R) else model.R
        return _decorrelate(N, M, channels, mean.status, R, model.flags[CROSS] != 0, work)
    return channels, 0


@llvm_inline
def update_mean(correction: Correction, i: int, c: Array, weight: float, e: float, dx: Array) -> None:
    """dx += P c' e / S for channel i, given weight = 1 / sqrt(S) and U[i] = weight c P. Note H and white."""
    correction.weight[i], correction.white[i] = weight, weight * e
    scale(row(correction.H, i), weight, c)
    accumulate(dx, weight * e, row(correction.U, i))


@llvm_inline
def log_density(model: PhaseRow, mean: MeanState, own_R: Array, correction: Correction) -> float:
    """The sum of -(log(2 pi S) + e^2 / S) / 2 over the channels that were used.

    A channel that determined a diffuse direction has no term in e (Durbin and Koopman, section 7.2.2).
    """
    total = 0.0
    for i in range(len(correction.white)):
        if correction.weight[i] > 0:
            white = 0.0 if mean.status[i] == USED_FOR_DIFFUSE else correction.white[i]
            total += np.log(correction.weight[i]) - LOG_ROOT_TWO_PI - white * white / 2
            r = noise_variance(model, own_R, i)
            if r >= UNUSED_VARIANCE and mean.status[i] != USED_FOR_DIFFUSE:  # S is in proportion to r
                total -= np.log(r / STAND_IN_VARIANCE) / 2
    return total


@llvm_inline
def trace_mean(trace: Trace, mean: MeanState, k: int) -> None:
    """Fill all of the trace but P."""
    copy(trace.x, mean.x)
    copy(trace.e, mean.e)
    copy(trace.status, mean.status)
    trace.phase[0] = k


@llvm_inline
def predict_mean(
    N: Size, model: PhaseRow, mean: MeanState, cov: CovarianceState, correction: Correction, u: Array,
    pattern: Array,
) -> int:  # fmt: skip
    """x[k+1|k] = A x[k|k] + B u + E[G w | z]. Return a fault, or 0."""
    mean.head[NOISE_STEPS] += mean.head[NOISE_STEPS] < count(N)
    propagate_mean(N, mean.x, model.At, correction.x, pattern)
    if model.flags[CROSS]:
        add(N, mean.x, mean.x, correction.white, correction.V)
    if len(u):
        add(N, mean.x, mean.x, u, model.Bt)
    return _follow_drift(N, model.At, cov, correction) if cov.head[NOISE_FREE] else 0


# Correlated measurement noise.


@llvm_inline
def decorrelation_size(n: int, m: int) -> int:
    """The work that `independent_channels` needs."""
    return m * (2 * n + m + 3)


@llvm_inline
def _decorrelate(
    N: Size, M: Size, given: Channels, status: Array, R: Array, cross: bool, work: Array
) -> tuple[Channels, int]:
    """With R = L D L' over the channels in use, return L^-1 times the channels, whose noise is then D.

    The fault names a channel at which R turns out not to be a covariance.
    """
    n, m, fault = count(N), count(M), 0
    C, at = take(work, 0, (m, n))
    St, at = take(work, at, (m, n))
    e, at = take(work, at, (m,))
    variances, at = take(work, at, (m,))
    L_column, at = take(work, at, (m,))
    schur = view(work, at, (m, m))  # what the earlier channels leave of R
    copy(C, given.C)
    copy(St, given.St)
    copy(e, given.e)
    copy(schur, R)
    for i in range(m):  # until its turn, an entry holds the size of the terms that set its round-off
        variances[i] = R[i, i]
    for i in range(m):
        if status[i] != USED:
            continue
        pivot, terms, later = schur[i, i], variances[i], m - i - 1
        has_noise = pivot > 8 * m * EPS * terms
        variances[i] = pivot if has_noise else 0.0
        if pivot < -_SINGLE_PRECISION * terms:
            fault = i * FAULTS + BAD_NOISE
        for j in range(i + 1, m):
            L_column[j] = 0.0
            if status[j] == USED:
                allowed, asymmetry = _SINGLE_PRECISION * R[i, i] * R[j, j], R[i, j] - R[j, i]
                is_symmetric = asymmetry * asymmetry <= _SINGLE_PRECISION * allowed
                if not (is_symmetric and (has_noise or schur[i, j] * schur[i, j] <= allowed)):
                    fault = j * FAULTS + BAD_NOISE
                L_column[j] = schur[i, j] / pivot if has_noise else 0.0
                variances[j] += L_column[j] * L_column[j] * terms
        if has_noise and later:
            below = view(L_column, i + 1, (later,))
            subtract_outer(M, view(schur, (i + 1) * m, (later, m)), below, row(schur, i))
            subtract_outer_exactly(view(C, (i + 1) * n, (later, n)), below, row(C, i), 1e-12)
            accumulate(view(e, i + 1, (later,)), -e[i], below)
            if cross:
                subtract_outer(N, view(St, (i + 1) * n, (later, n)), below, row(St, i))
    return Channels(C, St, e, variances), fault


# Noise-free channels.


@llvm_inline
def holds_process_noise(model: PhaseRow, mean: MeanState, own_R: Array, i: int) -> bool:
    """Is channel i sure to hold process noise that the past and the earlier channels do not determine?"""
    return not len(own_R) and 1 < model.noisy_from[i] <= mean.head[NOISE_STEPS] + 1


@llvm_inline
def contradicts(
    model: PhaseRow,
    mean: MeanState,
    cov: CovarianceState,
    own_R: Array,
    i: int,
    z: float,
    dx: Array,
    e: float,
) -> bool:
    """Does channel i, which the past and the other channels determine, differ by more than round-off?

    e is that difference. The smaller of the channel's largest standard deviation so far and the size of the
    data sets the scale, so that a huge prior excuses nothing.
    """
    r = noise_variance(model, own_R, i)
    size = abs(z) + abs(z - mean.e[i]) + np.sqrt(r)
    for j in range(len(dx)):
        size += abs(model.C[i, j]) * (max(cov.largest_mean[j], abs(mean.x[j])) + abs(dx[j]))
    deviation = np.sqrt(variance_terms(row(model.C, i), cov.largest_variance) + r)
    return abs(e) > 1e-6 * min(deviation, size) + 1e-10 * size


@llvm_inline
def _follow_drift(N: Size, At: Array, cov: CovarianceState, correction: Correction) -> int:
    """Pass a simulated round-off error through the step, as an error in x would pass. Return a fault, or 0.

    Where a state is known exactly, the exact filter can be unstable, with no sign of it in P.
    """
    n, error, mean_squares, noise_error, fault = count(N), scratch(N), scratch(N), scratch(N), 0
    copy(error, cov.drift)
    zero(noise_error)
    for j in range(n):
        cov.largest_mean[j] = max(cov.largest_mean[j], abs(correction.x[j]))
        mean_squares[j] = cov.largest_mean[j] * cov.largest_mean[j]
    for i in range(len(correction.white)):
        h = row(correction.H, i)
        white = -dot(h, error)  # what the error adds to the standardised innovation
        if abs(white) > 1e-6 and white * white > 1e-18 * variance_terms(h, mean_squares):
            fault = i * FAULTS + UNSTABLE
        accumulate(error, white, row(correction.U, i))
        accumulate(noise_error, white, row(correction.V, i))
    for j in range(n):  # this step's own round-off, with the sign that does most harm
        error[j] += math.copysign(EPS * abs(correction.x[j]), error[j])
    add(N, cov.drift, noise_error, error, At)
    return fault
