"""Exact sampling of dx/dt = F x + B u + w over any interval h, with u held and w white of density W::

    A = exp(F h)      B_h = integral of exp(F t) B dt      Q = integral of exp(F t) W exp(F t)' dt

All three are power series in h whose coefficients belong to the plant, so they are computed once. A long
interval is halved until the series converge, and the result is then doubled back::

    A <- A A      B_h <- B_h + A B_h      Q <- Q + A Q A'

Van Loan's block matrix holds exp(-F h), which overflows if F is stiff. Nothing here does.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from .._support.jit import Matrix, Vector, compiled_as
from .._support.levels import kernel
from .._support.linalg import Array, diagonal, frozen, symmetric

Matrices = tuple[Array, Array, Array]

_REACH = 0.5  # the series are summed for intervals up to this over the plant's `_rate`
_TERMS = 19  # which leaves 1 / 19! of an entry's leading term: Q moves at twice the rate
_SLOW = 0.5  # a diagonal entry of A that is this near to 1 is doubled as its difference from 1


class ConstantPlant:
    """dx/dt = A x + B u + w, where w is white noise of spectral density W.

    `usual_interval` is the size of the intervals to come. It affects only speed and the range of
    the coefficients, and any other interval is as accurate.
    """

    def __init__(self, A: Array, B: Array, W: Array, usual_interval: float) -> None:
        self.A, self.B, self.W, self.usual_interval = frozen(A), frozen(B), frozen(W), usual_interval
        self.nstates, self.ninputs = B.shape
        self.width = 2 * A.size + B.size  # of a row that holds A, B and Q of one interval

    def __reduce__(self) -> tuple[type, tuple[Array, Array, Array, float]]:
        return ConstantPlant, (self.A, self.B, self.W, self.usual_interval)

    @cached_property
    def unit(self) -> float:
        """The longest interval for which the series are summed: a power of two."""
        longest = _REACH / max(float(_rate(self.A)), _REACH / (16 * self.usual_interval))
        return math.ldexp(0.5, math.frexp(longest)[1])

    @cached_property
    @np.errstate(all="ignore")
    def series(self) -> Array:
        """Row k multiplies (h / unit)^(k + 1) in the row that holds A - I, B and Q."""
        terms = _terms(self.A * self.unit, self.B * self.unit, self.W * self.unit)
        rows = np.array([np.concatenate(term, axis=None) for term in terms])
        return rows[: np.flatnonzero(rows.any(axis=1)).max(initial=0) + 1]  # integrators end early

    def split(self, rows: Array) -> Matrices:
        """Views of A, B and Q in a row of `width` entries, or in a stack of rows."""
        return _split(rows, self.nstates, self.ninputs)

    def sample(self, intervals: Array) -> Matrices:
        """A, B and Q for each interval, by NumPy. What overflows is not finite."""
        rows = np.empty((len(intervals), self.width))
        fill_rows(self.nstates, self.ninputs, self.series, self.unit, intervals, rows, rows[:0])
        return self.split(rows)

    def sample_into(self, intervals: Array, rows: Array) -> int:
        """Fill a row for each interval, by the kernel. Returns the first that overflows, or else -1."""
        work = np.empty(self.width)
        return int(sample_rows(self.nstates, self.ninputs, self.series, self.unit, intervals, rows, work))


@np.errstate(all="ignore")
def sample_each(F: Array, B: Array, W: Array, intervals: Array) -> Matrices:
    """A, B and Q for stacks of plants, each over its own interval."""
    halvings = np.maximum(np.frexp(_rate(F) * intervals / _REACH)[1], 0)
    short = np.ldexp(intervals, -halvings)[:, None, None]
    sums = np.zeros_like(F), np.zeros_like(B), np.zeros_like(W)
    for term in _terms(F * short, B * short, W * short):
        for total, part in zip(sums, term, strict=True):
            total += part
    _double(*sums, halvings)
    return sums


def _rate(F: Array) -> Array:
    """The spectral radius of |F|: the least that a norm of F can be made by the choice of units."""
    return np.abs(np.linalg.eigvals(np.abs(F))).max(axis=-1, initial=0)


def _terms(F: Array, B: Array, W: Array) -> Iterator[Matrices]:
    """The terms of the series for A - I, B and Q over one unit of time, from the first power on."""

    def endless(A: Array, B: Array, Q: Array) -> Iterator[Matrices]:
        power = 1
        while True:
            yield A, B, Q
            power += 1
            step = F / power
            spread = step @ Q
            A, B, Q = step @ A, step @ B, spread + spread.mT

    # Noise that passes n - 1 integrators first shows at the power 2 n - 1. In a plant of hundreds of
    # states such entries are negligible, and their terms would fill the memory.
    n = F.shape[-1]
    return islice(endless(F, B, symmetric(W)), _TERMS + min(2 * n, 64, 8 + 2**20 // (1 + n * n)))


def _split(rows: Array, n: int, r: int) -> Matrices:
    stack, end = rows.shape[:-1], n * (n + r)
    A, B, Q = rows[..., : n * n], rows[..., n * n : end], rows[..., end:]
    return A.reshape(*stack, n, n), B.reshape(*stack, n, r), Q.reshape(*stack, n, n)


def _double(A: Array, B: Array, Q: Array, doublings: NDArray[np.intc]) -> None:
    """Double each interval so many times, in place. A comes in less the identity, and leaves whole.

    A slow state's diagonal entry is 1 plus a small change, whose rounding each doubling would double.
    So the change is carried apart.
    """
    states, changes = np.arange(A.shape[1]), diagonal(A).copy()
    A[:, states, states] += 1
    for count in range(doublings.max(initial=0)):
        rows = np.flatnonzero(doublings > count)
        half, change = A[rows], changes[rows]
        B[rows] += half @ B[rows]
        Q[rows] += symmetric(half @ Q[rows] @ half.mT.copy())
        round_trips = half * half.mT
        round_trips[:, states, states] = 0
        change, whole = change * (2 + change) + round_trips.sum(axis=2), half @ half
        slow = np.abs(change) < _SLOW
        changes[rows] = np.where(slow, change, diagonal(whole) - 1)
        whole[:, states, states] = np.where(slow, 1 + change, diagonal(whole))
        A[rows] = whole


def _fill_by_loops(
    n: int, r: int, series: Array, unit: float, intervals: Array, rows: Array, work: Array
) -> int:
    b, q, width = n * n, n * (n + r), n * (2 * n + r)  # where B and Q start in a row, and its end
    for t in range(len(intervals)):
        row, fraction, doublings = rows[t], intervals[t] / unit, 0
        if not 0.0 <= fraction < math.inf:
            return t
        while fraction > 1.0:
            fraction, doublings = fraction / 2, doublings + 1
        for j in range(width):
            row[j] = 0.0
        for k in range(len(series) - 1, -1, -1):
            coefficients = series[k]
            for j in range(width):
                row[j] = (row[j] + coefficients[j]) * fraction
        for i in range(n):
            work[q + i] = row[i * n + i]  # the change of the diagonal, as in `_double`
            row[i * n + i] += 1.0
        for _ in range(doublings):
            for i in range(n):  # A Q and A B
                for j in range(n):
                    total = 0.0
                    for k in range(n):
                        total += row[i * n + k] * row[q + k * n + j]
                    work[i * n + j] = total
                for j in range(r):
                    total = 0.0
                    for k in range(n):
                        total += row[i * n + k] * row[b + k * r + j]
                    work[b + i * r + j] = total
            for j in range(b, q):
                row[j] += work[j]
            for i in range(n):  # Q + (A Q) A'
                for j in range(i + 1):
                    total = row[q + i * n + j]
                    for k in range(n):
                        total += work[i * n + k] * row[j * n + k]
                    row[q + i * n + j] = row[q + j * n + i] = total
            for i in range(n):  # A A
                for j in range(n):
                    total = 0.0
                    for k in range(n):
                        if k != i or j != i:
                            total += row[i * n + k] * row[k * n + j]
                    work[i * n + j] = total
                round_trips = work[i * n + i]
                change = work[q + i] * (2.0 + work[q + i]) + round_trips
                if abs(change) < _SLOW:
                    work[i * n + i], work[q + i] = 1.0 + change, change
                else:
                    work[i * n + i] = row[i * n + i] * row[i * n + i] + round_trips
                    work[q + i] = work[i * n + i] - 1.0
            for j in range(b):
                row[j] = work[j]
        finite = True
        for j in range(width):
            finite &= abs(row[j]) < math.inf
        if not finite:
            return t
    return -1


@compiled_as(_fill_by_loops)
def fill_rows(n: int, r: int, series: Array, unit: float, intervals: Array, rows: Array, work: Array) -> int:
    """Interpreted, all intervals are taken together."""
    with np.errstate(all="ignore"):
        fractions = np.where(intervals >= 0, intervals / unit, np.nan)
        doublings = np.frexp(fractions)[1] * (fractions > 1)
        powers = np.vander(np.ldexp(fractions, -doublings), len(series) + 1, increasing=True)
        np.matmul(powers[:, 1:], series, out=rows)
        _double(*_split(rows, n, r), doublings)
    faulty = ~np.isfinite(rows).all(axis=1)
    return int(faulty.argmax()) if faulty.any() else -1


@kernel(seconds=1.5, pace=lambda rows: 4e-5 + 2e-8 * rows.size)
def sample_rows(
    n: int, r: int, series: Matrix, unit: float, intervals: Vector, rows: Matrix, work: Vector
) -> int:
    """A row of A, B and Q for each interval, from a `ConstantPlant`'s series and unit.

    `work` is as long as a row. Returns the first interval that is negative or overflows, or else -1.
    """
    return fill_rows(n, r, series, unit, intervals, rows, work)
