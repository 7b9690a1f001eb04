"""How matrices are packed into flat vectors: the model's tables, a filter's state, and its trace.

Each layout is a named tuple of views, with a function that cuts them from a vector. Python fills the vectors
and kernels read them through the same functions. In Python a function also takes a stack of vectors, and
then returns stacks. The field `end` is the index after the last view.

Kernels multiply row vectors from the left, so most matrices are stored transposed: At is A'.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from systems._support.jit import llvm_inline
from systems._support.linalg import Array

from .primitives import take

# The slots of MeanState.head, with which every recursive filter's state begins.
PHASE = 0  # the phase of the next sample, or of the pending one
STEADY = 1  # 1 while the steady gains are in use
CORRECTED = 2  # between correct and predict, 1; or 2 if correct was given u
LOGLIK = 3  # the log-likelihood, summed only in the mode SCORE
# Worst cancellation so far in S = c P c' + r: the size of its terms over S. At 1e10, ten digits are lost.
CANCELLATION = 4
# For how many steps, up to n, P is known to have received the model's own process noise. A channel that
# this noise must have reached cannot be determined exactly, however small its variance comes out.
NOISE_STEPS = 5
STARTED = 6  # 1 once a sample has been taken
HAS_OVERRIDE = 7  # 1 if the pending sample brought its own R or C

# The slots of CovarianceState.head, which only the exact filter has.
SQRT_FORM = 0  # 1 while a factor F, with F' F = P, is stored in place of P
SQRT_STEPS_LEFT = 1  # samples for which the factor must still be kept, once nothing is diffuse
DIFFUSE_ROWS = 2  # the number of directions of infinite variance, which are the rows of Z
NOISE_FREE = 3  # 1 once a channel without noise has been used, or N has left a state without any
CANCELLATION_LIMIT = 4  # the CANCELLATION above which the kernel reports INACCURATE
DIFFUSE_RESOLVED = 5  # how many rows of Z the pending sample has determined
PRIOR_ASSIGNED = 6  # 1 if the user assigned P before the first sample, so that no phase's P0 may replace it

# The status of a channel in a sample: missing, used, rejected by the gate, or used to determine a diffuse
# direction, in which case its innovation has infinite variance.
ABSENT, USED, REJECTED, USED_FOR_DIFFUSE = 0.0, 1.0, 2.0, 3.0


class Tables(NamedTuple):
    """All that a filter's kernel knows of the model. A table that the kernel does not need has no rows."""

    r: int  # the number of inputs
    gate: float  # in standard deviations of the innovation
    skips_gaps: bool  # whether fixed gains treat a gap as a zero innovation, instead of stopping
    restart: int  # the row of `gains` that follows the last
    phases: Array  # a PhaseRow for each phase
    gains: Array  # a GainRow for each phase, or for each step of a schedule
    steady_P: Array  # by phase, the steady P above one row with the round-off of each standard deviation
    noise_factors: Array  # by phase, a square F with F' F = G Q G'
    pattern: Array  # one row that says where A is not zero (see `sparse`), or none for the dense products


@llvm_inline
def unpack_tables(table: Array) -> Tables:
    phases, at = take(table, 16, (int(table[4]), int(table[5])))
    gains, at = take(table, at, (int(table[6]), int(table[7])))
    steady_P, at = take(table, at, (int(table[8]), int(table[9])))
    noise_factors, at = take(table, at, (int(table[10]), int(table[11])))
    pattern, at = take(table, at, (int(table[12]), int(table[13])))
    return Tables(
        int(table[0]), table[1], table[2] != 0, int(table[3]), phases, gains, steady_P, noise_factors, pattern
    )


def pack_tables(
    r: int, gate: float = np.inf, skips_gaps: bool = False, restart: int = 0, **parts: Array
) -> Array:
    """The vector that `unpack_tables` reads."""
    tables = [parts.get(name, _NOTHING) for name in Tables._fields[4:]]
    table, at = rows(1, 16 + sum(part.size for part in tables))[0], 16
    table[:14] = r, gate, skips_gaps, restart, *(size for part in tables for size in part.shape)
    for part in tables:
        place, at = take(table, at, part.shape)
        place[...] = part
    return table


_NOTHING = np.zeros((0, 0))


class PhaseRow(NamedTuple):
    """One phase of the model ``x[k+1] = A x + B u + G w``, ``z = C x + D u + offset + v``."""

    At: Array
    W: Array  # G Q G'
    C: Array
    St: Array  # (G N)', the covariance of v with G w
    Bt: Array
    Ct: Array
    Dt: Array
    R: Array
    variances: Array  # the diagonal of R
    offset: Array
    sampled: Array  # 1 for a channel that is read in this phase
    # By channel: counting from an exactly known state, the first sample that holds new noise; 0 for never.
    noisy_from: Array
    flags: Array  # indexed by CROSS and CORRELATED
    end: int


CROSS, CORRELATED = 0, 1  # the slots of PhaseRow.flags: N is not zero; R is not diagonal


@llvm_inline
def phase_row(row: Array, n: int, m: int, r: int) -> PhaseRow:
    At, at = take(row, 0, (n, n))
    W, at = take(row, at, (n, n))
    C, at = take(row, at, (m, n))
    Ct, at = take(row, at, (n, m))
    variances, at = take(row, at, (m,))
    offset, at = take(row, at, (m,))
    sampled, at = take(row, at, (m,))
    flags, at = take(row, at, (2,))
    noisy_from, at = take(row, at, (m,))
    St, at = take(row, at, (m, n))
    R, at = take(row, at, (m, m))
    Bt, at = take(row, at, (r, n))
    Dt, at = take(row, at, (r, m))
    return PhaseRow(At, W, C, St, Bt, Ct, Dt, R, variances, offset, sampled, noisy_from, flags, at)


class GainRow(NamedTuple):
    """One step of a filter whose gains are known. All is zero for a channel that is not sampled."""

    At: Array
    Kt: Array  # predictor gain
    Lt: Array  # filter gain
    Bt: Array
    Ct: Array
    Dt: Array
    Tt: Array  # T whitens the innovation: T e has unit covariance
    offset: Array
    sampled: Array
    limit: Array  # by channel, the largest innovation that passes the gate
    constant: Array  # the step's log-likelihood at zero innovation
    end: int


@llvm_inline
def gain_row(row: Array, n: int, m: int, r: int) -> GainRow:
    At, at = take(row, 0, (n, n))
    Kt, at = take(row, at, (m, n))
    Lt, at = take(row, at, (m, n))
    Ct, at = take(row, at, (n, m))
    Tt, at = take(row, at, (m, m))
    offset, at = take(row, at, (m,))
    sampled, at = take(row, at, (m,))
    limit, at = take(row, at, (m,))
    constant, at = take(row, at, (1,))
    Bt, at = take(row, at, (r, n))
    Dt, at = take(row, at, (r, m))
    return GainRow(At, Kt, Lt, Bt, Ct, Dt, Tt, offset, sampled, limit, constant, at)


class LiftedRow(NamedTuple):
    """Four steps of fixed gains as one linear map, which may follow a GainRow in its table.

    The map takes x[k|k-1], then four rows of z - offset, then four rows of u.
    """

    to_estimates: Array  # to x[k|k], ..., x[k+3|k+3]
    to_prediction: Array  # to x[k+4|k+3]
    offset: Array
    sampled: Array
    plain: Array  # 1 if the model has no offset, and samples every channel in every phase
    end: int


@llvm_inline
def lifted_row(row: Array, n: int, m: int, r: int) -> LiftedRow:
    to_estimates, at = take(row, (gain_row(row, n, m, r).end + 7) // 8 * 8, (n + 4 * (m + r), 4 * n))
    to_prediction, at = take(row, at, (n + 4 * (m + r), n))
    offset, at = take(row, at, (4 * m,))
    sampled, at = take(row, at, (4 * m,))
    plain, at = take(row, at, (1,))
    return LiftedRow(to_estimates, to_prediction, offset, sampled, plain, at)


class Correction(NamedTuple):
    """What a correction leaves for the prediction and the smoother.

    Channels are decorrelated and then taken one after another, so each has a scalar innovation, which is
    white once it is divided by its standard deviation. The rows of a channel that was not used are zero.
    """

    x: Array  # x[k|k] = x[k|k-1] + white U
    P: Array  # P[k|k]
    U: Array  # row i: the covariance of white[i] with the state
    V: Array  # row i: the covariance of white[i] with the process noise G w; zero without N
    H: Array  # row i: weight[i] times the channel's row of C
    white: Array  # weight[i] e[i] - H[i] (what the earlier channels added to x)
    weight: Array  # 1 / the standard deviation of the channel's innovation, given the earlier channels
    by_channel: Array  # the last five as one vector, to clear them at once
    end: int


@llvm_inline
def correction_row(row: Array, start: int, n: int, m: int) -> Correction:
    x, at = take(row, start, (n,))
    P, at = take(row, at, (n, n))
    by_channel = take(row, at, (m * (3 * n + 2),))[0]
    U, at = take(row, at, (m, n))
    H, at = take(row, at, (m, n))
    V, at = take(row, at, (m, n))
    white, at = take(row, at, (m,))
    weight, at = take(row, at, (m,))
    return Correction(x, P, U, V, H, white, weight, by_channel, at)


class Trace(NamedTuple):
    """What the filter knew before a correction. It follows the Correction in a wide row of `out`."""

    x: Array  # x[k|k-1]
    P: Array  # P[k|k-1]
    e: Array  # the innovation, zero where absent
    status: Array
    phase: Array
    end: int


@llvm_inline
def trace_row(row: Array, n: int, m: int) -> Trace:
    x, at = take(row, n + n * n + m * (3 * n + 2), (n,))
    P, at = take(row, at, (n, n))
    e, at = take(row, at, (m,))
    status, at = take(row, at, (m,))
    phase, at = take(row, at, (1,))
    return Trace(x, P, e, status, phase, (at + 7) // 8 * 8)


class MeanState(NamedTuple):
    """How every recursive filter's state begins. It holds no NaN, which hosts cannot integrate."""

    head: Array
    x: Array  # x[k|k-1]
    e: Array  # the last innovation
    status: Array  # of each channel of the last sample
    rejections: Array  # by channel, how many values the gate has rejected
    filtered: Array  # x[k|k] between correct and predict, and else zero
    pending: Array  # what correct was given: the sample, a 1 for each channel that is present, and u
    end: int


@llvm_inline
def mean_state(state: Array, n: int, m: int, r: int) -> MeanState:
    head, at = take(state, 0, (8,))
    x, at = take(state, at, (n,))
    e, at = take(state, at, (m,))
    status, at = take(state, at, (m,))
    rejections, at = take(state, at, (m,))
    filtered, at = take(state, at, (n,))
    pending, at = take(state, at, (2 * m + r,))
    return MeanState(head, x, e, status, rejections, filtered, pending, at)


class CovarianceState(NamedTuple):
    """Follows the MeanState in the exact filter. A Correction, a DeferredMean and a FactorState follow it."""

    head: Array
    P: Array  # P[k|k-1], or its factor; out of date while the steady gains are in use
    largest_variance: Array  # each state's largest variance so far: round-off of that size may still be in P
    largest_mean: Array  # each state's largest magnitude, since a channel without noise was first used
    drift: Array  # a simulated round-off error in x since then, to detect that such errors grow
    end: int


@llvm_inline
def covariance_state(state: Array, start: int, n: int) -> CovarianceState:
    head, at = take(state, start, (7,))
    P, at = take(state, at, (n, n))
    largest_variance, at = take(state, at, (n,))
    largest_mean, at = take(state, at, (n,))
    drift, at = take(state, at, (n,))
    return CovarianceState(head, P, largest_variance, largest_mean, drift, at)


class Rotation(NamedTuple):
    """What the square-root smoother needs of a step. It follows the Trace.

    The error in x is made of n independent *sources*, or 2 n while some are diffuse. As row vectors::

        x[k] = x + (old sources) F          old sources = shift + (new sources) J + noise of covariance V
    """

    F: Array  # the factor of P[k|k-1], above the diffuse rows Z
    metric: Array  # of those rows Z
    Z_filtered: Array  # what is still diffuse after the correction
    metric_filtered: Array
    x: Array
    shift: Array
    J: Array
    V: Array
    end: int


@llvm_inline
def rotation_row(row: Array, n: int, m: int, sources: int) -> Rotation:
    F, at = take(row, trace_row(row, n, m).end, (sources, n))
    metric, at = take(row, at, (sources - n, n))
    Z_filtered, at = take(row, at, (sources - n, n))
    metric_filtered, at = take(row, at, (sources - n, n))
    x, at = take(row, at, (n,))
    shift, at = take(row, at, (sources,))
    J, at = take(row, at, (sources, sources))
    V, at = take(row, at, (sources, sources))
    return Rotation(F, metric, Z_filtered, metric_filtered, x, shift, J, V, at)


class FactorState(NamedTuple):
    """The square-root filter's part of the state, after the DeferredMean.

    Each matrix is zero beyond the rows that are in use.
    """

    Z: Array  # the diffuse directions of x[k|k-1]
    metric: Array  # between the halves, that of the diffuse rows of the array
    metric_before: Array  # between the halves, that of Z
    array: Array  # between the halves
    end: int


@llvm_inline
def factor_state(state: Array, start: int, n: int, columns: int) -> FactorState:
    Z, at = take(state, start, (n, n))
    metric, at = take(state, at, (n, n))
    metric_before, at = take(state, at, (n, n))
    array, at = take(state, at, (2 * n + 1, columns))
    return FactorState(Z, metric, metric_before, array, at)


@llvm_inline
def position(value: float, length: int) -> int:
    """An index kept in a state vector. No value, NaN included, leads outside the table."""
    return int(value) if 0 <= value < length else 0


@functools.lru_cache(maxsize=1024)
def width(layout: Callable[..., Any], *sizes: int) -> int:
    """The number of values in a layout of these sizes."""
    return int(layout(np.empty((0, 2**40)), *sizes).end)


def rows(count: int, width: int) -> Array:
    """A zero table whose rows start on cache lines, so that no vector load straddles two."""
    width = -(-width // 8) * 8
    space = np.zeros(count * width + 8)
    start = -space.__array_interface__["data"][0] % 64 // 8
    return space[start : start + count * width].reshape(count, width)
