"""How the state of the Chandrasekhar filter is packed, after the part that all filters share."""

from typing import NamedTuple

from systems._support.jit import llvm_inline
from systems._support.linalg import Array

from .primitives import take

# The head of the increments.
RANK = 0
PERIODS = 1  # completed before the gains froze
PERIODS_SINCE_RESTART = 2
NEEDS_RESTART = 3  # 1 if the next period needs a restart
GAINS_CHANGING = 4  # 1 if an innovation variance has changed in this period
HEAD_SIZE = 5


class ChandrasekharGains(NamedTuple):
    """One phase's share of the state."""

    T: Array  # T S T' = I, with a zero row for a channel that is not used
    Uw: Array  # T U
    Kw: Array  # T K
    S: Array  # the paper's Omega
    U: Array  # C P
    K: Array  # (A P C' + G N)'
    highest: Array  # of each channel's pivot since the restart
    signal: Array  # the highest of each variance in C P C' since the restart
    size: Array  # of the terms in each channel's variance
    end: int


@llvm_inline
def chandrasekhar_gains(row: Array, n: int, m: int) -> ChandrasekharGains:
    T, at = take(row, 0, (m, m))
    Uw, at = take(row, at, (m, n))
    Kw, at = take(row, at, (m, n))
    S, at = take(row, at, (m, m))
    U, at = take(row, at, (m, n))
    K, at = take(row, at, (m, n))
    highest, at = take(row, at, (m,))
    signal, at = take(row, at, (m,))
    size, at = take(row, at, (m,))
    return ChandrasekharGains(T, Uw, Kw, S, U, K, highest, signal, size, at)


class Increments(NamedTuple):
    """What follows the common part of the state. Variances are those of phase 0."""

    head: Array
    variances: Array
    highest: Array  # of each variance, or of the terms added to it, since the restart
    floor: Array  # a variance is judged as if it were at least this
    weights: Array  # the largest |M[a, a]| since the restart
    Yt: Array
    M: Array  # or its inverse
    gains: Array
    end: int


@llvm_inline
def increments(state: Array, start: int, n: int, m: int, p: int, room: int, rank: int) -> Increments:
    """`room` is the largest rank that the state can hold."""
    head, at = take(state, start, (HEAD_SIZE,))
    variances, at = take(state, at, (n,))
    highest, at = take(state, at, (n,))
    floor, at = take(state, at, (n,))
    weights, Yt = take(state, at, (rank,))[0], take(state, at + room, (rank, n))[0]
    M = take(state, at + room * (1 + n), (rank, rank))[0]
    gains, at = take(state, at + room * (1 + n + room), (p, chandrasekhar_gains(state, n, m).end))
    return Increments(head, variances, highest, floor, weights, Yt, M, gains, at)
