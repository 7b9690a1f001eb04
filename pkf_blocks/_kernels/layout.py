"""How matrices are packed into flat rows. Python fills them, and kernels read them, by the same functions.

Kernels multiply row vectors from the left, so most matrices are stored transposed: At is A'.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from systems._support.jit import inline, pasted
from systems._support.linalg import Array

from .primitives import take

# The head of a filter's state.
PHASE = 0
STEADY = 1  # 1 while the steady gains are in use
HELD = 2  # 1 between correct and predict
LOGLIK = 3  # summed only when a kernel is asked to score
STRAIN = 4  # the largest ratio so far of the variances that were summed to the variance that was left
AGE = 5  # steps of process noise that P is known to hold, up to n

# What became of a channel.
ABSENT, USED, REJECTED = 0.0, 1.0, 2.0

# Why a kernel stopped, as (row * m + channel) * FAULTS + kind. The last kind is a warning: it ran on.
NOT_FINITE, OVERFLOW, INDEFINITE, CONTRADICTION, GAP, INACCURATE = range(1, 7)
FAULTS = 8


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
    offset: Array
    sampled: Array
    noisy: Array  # from which sample on fresh noise keeps this channel from being determined; 0 for never
    flags: Array  # N is not zero; R is singular
    end: int


@inline
def phase_row(row: Array, n: int, m: int, r: int) -> Phase:
    At, at = take(row, 0, (n, n))
    W, at = take(row, at, (n, n))
    C, at = take(row, at, (m, n))
    St, at = take(row, at, (m, n))
    Ct, at = take(row, at, (n, m))
    R, at = take(row, at, (m, m))
    offset, at = take(row, at, (m,))
    sampled, at = take(row, at, (m,))
    noisy, at = take(row, at, (m,))
    flags, at = take(row, at, (2,))
    Bt, at = take(row, at, (r, n))
    Dt, at = take(row, at, (r, m))
    return Phase(At, W, C, St, Bt, Ct, Dt, R, offset, sampled, noisy, flags, at)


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


class Trace(NamedTuple):
    """What one step of the exact filter found. T is lower triangular, with zero rows for unused channels."""

    P: Array  # of x[k|k-1]
    Pf: Array  # of x[k|k]
    U: Array  # x[k|k] = x + white U
    K: Array  # x[k+1|k] = A x + B u + white K
    x: Array
    S: Array  # C P C' + R
    T: Array  # white = T e
    e: Array
    white: Array
    status: Array
    end: int


@inline
def trace_row(row: Array, n: int, m: int) -> Trace:
    P, at = take(row, 0, (n, n))
    Pf, at = take(row, at, (n, n))
    U, at = take(row, at, (m, n))
    K, at = take(row, at, (m, n))
    x, at = take(row, at, (n,))
    S, at = take(row, at, (m, m))
    T, at = take(row, at, (m, m))
    e, at = take(row, at, (m,))
    white, at = take(row, at, (m,))
    status, at = take(row, at, (m,))
    return Trace(P, Pf, U, K, x, S, T, e, white, status, (at + 7) // 8 * 8)


class State(NamedTuple):
    """How every recursive filter's state begins. It holds no NaN, which hosts cannot integrate."""

    head: Array
    x: Array  # x[k|k-1]
    e: Array  # the last innovation
    status: Array
    rejections: Array
    held: Array  # what correct was given: the sample, 1 for its channels that are present, and u
    end: int


@inline
def filter_state(state: Array, n: int, m: int, r: int) -> State:
    head, at = take(state, 0, (6,))
    x, at = take(state, at, (n,))
    e, at = take(state, at, (m,))
    status, at = take(state, at, (m,))
    rejections, at = take(state, at, (m,))
    held, at = take(state, at, (2 * m + r,))
    return State(head, x, e, status, rejections, held, at)


@pasted
def position(value: float, length: int) -> int:
    """An index kept in a state vector. No value, NaN included, leads outside the table."""
    return int(value) if 0 <= value < length else 0


def width(layout: Callable[..., Any], *sizes: int) -> int:
    return int(layout(np.empty((0, 2**40)), *sizes).end)


def rows(count: int, width: int) -> Array:
    """A zero table whose rows start on cache lines, so that no vector load straddles two."""
    width = -(-width // 8) * 8
    space = np.zeros(count * width + 8)
    start = -space.ctypes.data % 64 // 8
    return space[start : start + count * width].reshape(count, width)
