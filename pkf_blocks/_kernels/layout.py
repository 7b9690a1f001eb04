"""How matrices are packed into flat rows. Python fills them, and kernels read them, by the same functions.

Kernels multiply row vectors from the left, so most matrices are stored transposed: At is A'.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from systems._support.jit import llvm_inline, numba_inline
from systems._support.linalg import Array

from .primitives import take

# The head of a filter's state.
PHASE = 0
STEADY = 1  # 1 while the steady gains are in use
CORRECTED = 2  # between correct and predict, 1; or 2 if correct was given u
LOGLIK = 3  # summed only when a kernel is asked to score
CANCELLATION = 4  # the largest ratio so far of the variances that were summed to the variance that was left
NOISE_STEPS = 5  # steps of the model's own process noise that P is known to hold, up to n
STARTED = 6  # 1 once a sample has been taken, or the start assigned
HAS_OVERRIDE = 7  # 1 if the sample that is held brought its own R or C

# The head of the exact filter's part.
SQRT_FORM = 0  # 1 while a factor is stored in place of P
SQRT_STEPS_LEFT = 1  # samples for which the factor must still be kept, once nothing is diffuse
DIFFUSE_ROWS = 2  # the number of rows of Z
NOISE_FREE = 3  # 1 once a channel without noise has been used, or N has left a state without any
CANCELLATION_LIMIT = 4  # the strain above which a warning is due
DIFFUSE_RESOLVED = 5  # rows of Z that the held sample has determined

# What became of a channel. The last is one that determined a diffuse direction.
ABSENT, USED, REJECTED, USED_FOR_DIFFUSE = 0.0, 1.0, 2.0, 3.0


class Tables(NamedTuple):
    """All that a filter's kernel knows of the model. A part that it does not need has no rows."""

    r: int
    gate: float
    skips_gaps: bool  # whether fixed gains let a gap pass
    restart: int  # the row of `gains` that follows the last
    phases: Array
    gains: Array
    steady_P: Array  # the steady P, above one row with the round-off of each standard deviation
    noise_factors: Array  # F with F' F = G Q G'


@llvm_inline
def unpack_tables(table: Array) -> Tables:
    phases, at = take(table, 16, (int(table[4]), int(table[5])))
    gains, at = take(table, at, (int(table[6]), int(table[7])))
    steady_P, at = take(table, at, (int(table[8]), int(table[9])))
    noise_factors, at = take(table, at, (int(table[10]), int(table[11])))
    return Tables(
        int(table[0]), table[1], table[2] != 0, int(table[3]), phases, gains, steady_P, noise_factors
    )


def pack_tables(
    r: int, gate: float = np.inf, skips_gaps: bool = False, restart: int = 0, **parts: Array
) -> Array:
    """The vector that `unpack_tables` reads."""
    given = [parts.get(name, _NOTHING) for name in Tables._fields[4:]]
    table, at = rows(1, 16 + sum(part.size for part in given))[0], 16
    table[:12] = r, gate, skips_gaps, restart, *(size for part in given for size in part.shape)
    for part in given:
        place, at = take(table, at, part.shape)
        place[...] = part
    return table


_NOTHING = np.zeros((0, 0))


class PhaseRow(NamedTuple):
    """One phase of the model."""

    At: Array
    W: Array  # G Q G'
    C: Array
    St: Array  # (G N)'
    Bt: Array
    Ct: Array
    Dt: Array
    R: Array
    variances: Array  # the diagonal of R
    offset: Array
    sampled: Array
    noisy_from: (
        Array  # from which sample on fresh noise keeps this channel from being determined; 0 for never
    )
    flags: Array
    end: int


CROSS, CORRELATED = 0, 1  # the flags: N is not zero; R is not diagonal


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
    Tt: Array  # T e is white
    offset: Array
    sampled: Array
    limit: Array  # the largest innovation that is taken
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
    """May follow a row of gains: four steps as one, from x, four rows of z - offset, and four of u."""

    to_estimates: Array  # to the four estimates
    to_prediction: Array  # to the prediction after them
    offset: Array
    sampled: Array
    plain: Array  # 1 if the model has no offset and no mask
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
    """What a correction leaves for the prediction. Channels are taken one after another, each with what
    it shares with the noise of the earlier ones removed. A row is zero for a channel that was not used.
    """

    x: Array  # x[k|k] = x[k|k-1] + white U
    P: Array  # its covariance
    U: Array  # the covariance of each white innovation with the state,
    V: Array  # and with the process noise
    H: Array  # white[i] = weight[i] e[i] - H[i] (what the earlier channels added to x)
    white: Array
    weight: Array
    by_channel: Array  # the last five, as one vector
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
    """Follows a correction, in a row of `out` that has room for it."""

    x: Array  # x[k|k-1]
    P: Array  # its covariance
    e: Array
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
    status: Array
    rejections: Array
    filtered: Array  # x[k|k] between the halves, and else zero
    pending: Array  # what correct was given: the sample, 1 for its channels that are present, and u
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
    """How the exact filter's state goes on. Room for a correction follows, and then the square roots' own."""

    head: Array
    P: Array  # or its factor; out of date while the steady gains are in use
    largest_variance: Array  # each state's largest variance so far: round-off of that size may still be in P
    largest_mean: Array  # each state's largest magnitude, since a channel without noise was first used
    drift: Array  # a sample of the round-off that x has gathered since then
    end: int


@llvm_inline
def covariance_state(state: Array, start: int, n: int) -> CovarianceState:
    head, at = take(state, start, (6,))
    P, at = take(state, at, (n, n))
    largest_variance, at = take(state, at, (n,))
    largest_mean, at = take(state, at, (n,))
    drift, at = take(state, at, (n,))
    return CovarianceState(head, P, largest_variance, largest_mean, drift, at)


@numba_inline
def position(value: float, length: int) -> int:
    """An index kept in a state vector. No value, NaN included, leads outside the table."""
    return int(value) if 0 <= value < length else 0


@functools.lru_cache(maxsize=1024)
def width(layout: Callable[..., Any], *sizes: int) -> int:
    return int(layout(np.empty((0, 2**40)), *sizes).end)


def rows(count: int, width: int) -> Array:
    """A zero table whose rows start on cache lines, so that no vector load straddles two."""
    width = -(-width // 8) * 8
    space = np.zeros(count * width + 8)
    start = -space.__array_interface__["data"][0] % 64 // 8
    return space[start : start + count * width].reshape(count, width)
