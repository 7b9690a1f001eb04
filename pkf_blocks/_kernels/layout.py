"""How matrices are packed into flat rows. Python fills them, and kernels read them, by the same functions.

Kernels multiply row vectors from the left, so most matrices are stored transposed: At is A'.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from systems._support.jit import inline, pasted
from systems._support.linalg import Array

from .primitives import take

# The head of a filter's state.
PHASE = 0
STEADY = 1  # 1 while the steady gains are in use
HELD = 2  # between correct and predict, 1; or 2 if correct was given u
LOGLIK = 3  # summed only when a kernel is asked to score
STRAIN = 4  # the largest ratio so far of the variances that were summed to the variance that was left
AGE = 5  # steps of the model's own process noise that P is known to hold, up to n
STARTED = 6  # 1 once a sample has been taken, or the start assigned
OWN = 7  # 1 if the sample that is held brought its own R or C

# The head of the exact filter's part.
ROOTED = 0  # 1 while a factor is stored in place of P
ROOT_STEPS = 1  # samples for which the factor must still be kept, once nothing is diffuse
DIFFUSE = 2  # the number of rows of Z
EXACT = 3  # 1 once a channel without noise has been used, or N has left a state without any
TOLERATED = 4  # the strain above which a warning is due
ABSORBED = 5  # rows of Z that the held sample has determined

# What became of a channel. The last is one that determined a diffuse direction.
ABSENT, USED, REJECTED, SPENT = 0.0, 1.0, 2.0, 3.0


class Tables(NamedTuple):
    """All that a filter's kernel knows of the model. A part that it does not need has no rows."""

    r: int
    gate: float
    skip: bool  # whether fixed gains let a gap pass
    restart: int  # the row of `gains` that follows the last
    phases: Array
    gains: Array
    targets: Array  # the steady P, above one row with the round-off of each standard deviation
    roots: Array  # F with F' F = G Q G'


@inline
def tables(table: Array) -> Tables:
    phases, at = take(table, 16, (int(table[4]), int(table[5])))
    gains, at = take(table, at, (int(table[6]), int(table[7])))
    targets, at = take(table, at, (int(table[8]), int(table[9])))
    roots, at = take(table, at, (int(table[10]), int(table[11])))
    return Tables(int(table[0]), table[1], table[2] != 0, int(table[3]), phases, gains, targets, roots)


def packed(r: int, gate: float = np.inf, skip: bool = False, restart: int = 0, **parts: Array) -> Array:
    """The vector that `tables` reads."""
    given = [parts.get(name, _NOTHING) for name in Tables._fields[4:]]
    table, at = rows(1, 16 + sum(part.size for part in given))[0], 16
    table[:12] = r, gate, skip, restart, *(size for part in given for size in part.shape)
    for part in given:
        place, at = take(table, at, part.shape)
        place[...] = part
    return table


_NOTHING = np.zeros((0, 0))


class Phase(NamedTuple):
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
    noisy: Array  # from which sample on fresh noise keeps this channel from being determined; 0 for never
    flags: Array
    end: int


CROSS, CORRELATED = 0, 1  # the flags: N is not zero; R is not diagonal


@inline
def phase_row(row: Array, n: int, m: int, r: int) -> Phase:
    At, at = take(row, 0, (n, n))
    W, at = take(row, at, (n, n))
    C, at = take(row, at, (m, n))
    Ct, at = take(row, at, (n, m))
    variances, at = take(row, at, (m,))
    offset, at = take(row, at, (m,))
    sampled, at = take(row, at, (m,))
    flags, at = take(row, at, (2,))
    noisy, at = take(row, at, (m,))
    St, at = take(row, at, (m, n))
    R, at = take(row, at, (m, m))
    Bt, at = take(row, at, (r, n))
    Dt, at = take(row, at, (r, m))
    return Phase(At, W, C, St, Bt, Ct, Dt, R, variances, offset, sampled, noisy, flags, at)


class Gains(NamedTuple):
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


@inline
def gain_row(row: Array, n: int, m: int, r: int) -> Gains:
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
    return Gains(At, Kt, Lt, Bt, Ct, Dt, Tt, offset, sampled, limit, constant, at)


class Stride(NamedTuple):
    """May follow a row of gains: four steps as one, from x, four rows of z - offset, and four of u."""

    outputs: Array  # to the four estimates
    onward: Array  # to the prediction after them
    offset: Array
    sampled: Array
    plain: Array  # 1 if the model has no offset and no mask
    end: int


@inline
def stride_row(row: Array, n: int, m: int, r: int) -> Stride:
    outputs, at = take(row, (gain_row(row, n, m, r).end + 7) // 8 * 8, (n + 4 * (m + r), 4 * n))
    onward, at = take(row, at, (n + 4 * (m + r), n))
    offset, at = take(row, at, (4 * m,))
    sampled, at = take(row, at, (4 * m,))
    plain, at = take(row, at, (1,))
    return Stride(outputs, onward, offset, sampled, plain, at)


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


@inline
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


@inline
def trace_row(row: Array, n: int, m: int) -> Trace:
    x, at = take(row, n + n * n + m * (3 * n + 2), (n,))
    P, at = take(row, at, (n, n))
    e, at = take(row, at, (m,))
    status, at = take(row, at, (m,))
    phase, at = take(row, at, (1,))
    return Trace(x, P, e, status, phase, (at + 7) // 8 * 8)


class State(NamedTuple):
    """How every recursive filter's state begins. It holds no NaN, which hosts cannot integrate."""

    head: Array
    x: Array  # x[k|k-1]
    e: Array  # the last innovation
    status: Array
    rejections: Array
    filtered: Array  # x[k|k] between the halves, and else zero
    held: Array  # what correct was given: the sample, 1 for its channels that are present, and u
    end: int


@inline
def filter_state(state: Array, n: int, m: int, r: int) -> State:
    head, at = take(state, 0, (8,))
    x, at = take(state, at, (n,))
    e, at = take(state, at, (m,))
    status, at = take(state, at, (m,))
    rejections, at = take(state, at, (m,))
    filtered, at = take(state, at, (n,))
    held, at = take(state, at, (2 * m + r,))
    return State(head, x, e, status, rejections, filtered, held, at)


class Spread(NamedTuple):
    """How the exact filter's state goes on. Room for a correction follows, and then the square roots' own."""

    head: Array
    P: Array  # or its factor; out of date while the steady gains are in use
    peak: Array  # each state's largest variance so far: round-off of that size may still be in P
    largest: Array  # each state's largest magnitude, since a channel without noise was first used
    drift: Array  # a sample of the round-off that x has gathered since then
    end: int


@inline
def spread_state(state: Array, start: int, n: int) -> Spread:
    head, at = take(state, start, (6,))
    P, at = take(state, at, (n, n))
    peak, at = take(state, at, (n,))
    largest, at = take(state, at, (n,))
    drift, at = take(state, at, (n,))
    return Spread(head, P, peak, largest, drift, at)


@pasted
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
