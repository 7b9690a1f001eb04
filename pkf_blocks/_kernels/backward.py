"""Smoothing from the filter's trace. No covariance is inverted, so a singular one is no special case.

The covariance form is Bryson and Frazier's. With H = T C and F = A - K' H::

    r[k] = H' white + F' r[k+1]          x[k|all] = x[k|k] + P F' r[k+1]
    Y[k] = H' H + F' Y[k+1] F            P[k|all] = P[k|k] - P F' Y[k+1] F P
"""

from typing import NamedTuple

from systems._support.jit import inline, kernel
from systems._support.linalg import Array

from .layout import Phase, Trace, phase_row, position, trace_row
from .measurement import clear, mirror
from .primitives import Size, copy, count, scratch, take
from .product import add, subtract
from .sqrt import rotation_row


class Link(NamedTuple):
    """What the backward pass needs of one step."""

    F: Array
    FP: Array
    H: Array
    x: Array  # x[k|k]
    news: Array  # H' white
    P: Array
    status: Array
    end: int


@inline
def link_row(row: Array, n: int, m: int) -> Link:
    F, at = take(row, 0, (n, n))
    FP, at = take(row, at, (n, n))
    P, at = take(row, at, (n, n))
    H, at = take(row, at, (m, n))
    x, at = take(row, at, (n,))
    news, at = take(row, at, (n,))
    status, at = take(row, at, (m,))
    return Link(F, FP, H, x, news, P, status, at)


@inline
def _connect(N: Size, model: Phase, step: Trace, link: Link) -> None:
    add(N, link.H, None, step.T, model.C)
    for i in range(count(N)):
        for j in range(count(N)):
            link.F[i, j] = model.At[j, i]
    subtract(N, link.F, link.F, step.K.T, link.H)
    add(N, link.FP, None, link.F, step.P)
    add(N, link.x, step.x, step.white, step.U)
    add(N, link.news, None, step.white, link.H)


@kernel
def backward(
    N: Size,
    M: Size,
    r: int,
    phases: Array,
    first: int,
    trace: Array,
    carried: Array,
    work: Array,
    x: Array,
    P: Array,
) -> None:
    """Go back through a chunk whose first phase is `first`. `carried` is (Y, r). P may be empty."""
    n, m = count(N), count(M)
    Y, at = take(carried, 0, (n, n))
    later, at = take(carried, at, (n,))
    square, at = take(work, 0, (n, n))
    link, earlier = link_row(work[at:], n, m), scratch(N)
    k = (first + len(trace)) % len(phases)
    for t in range(len(trace) - 1, -1, -1):
        k = k - 1 if k else len(phases) - 1
        step = trace_row(trace[t], n, m)
        _connect(N, phase_row(phases[k], n, m, r), step, link)
        add(N, x[t], link.x, later, link.FP)
        add(N, earlier, link.news, later, link.F)
        copy(later, earlier)
        if len(P):
            smoothed = take(P[t], 0, (n, n))[0]
            add(N, square, None, Y, link.FP)
            subtract(N, smoothed, step.Pf, link.FP.T, square)
            add(N, square, None, Y, link.F)
            add(N, Y, None, link.F.T, square)
            add(N, Y, Y, link.H.T, link.H)
            mirror(smoothed)
            for j in range(n):
                if smoothed[j, j] < 0 or step.Pf[j, j] == 0:
                    clear(smoothed, j)


@kernel
def backward_sqrt(n: int, m: int, trace: Array, carried: Array, work: Array, x: Array, P: Array) -> None:
    """The same for the square-root filter. `carried` is the covariance and mean of the sources of F.

    Every covariance here is a sum of positive terms, so a diffuse prior costs no digits.
    """
    V, at = take(carried, 0, (n, n))
    later, at = take(carried, at, (n,))
    square, mean = take(work, 0, (n, n))[0], scratch(n)
    for t in range(len(trace) - 1, -1, -1):
        step, turn = trace_row(trace[t], n, m), rotation_row(trace[t], n, m)
        add(n, mean, None, step.white, turn.E)
        add(n, mean, mean, later, turn.J)
        copy(later, mean)
        add(n, x[t], step.x, mean, turn.F)
        if len(P):
            add(n, square, None, V, turn.J)
            add(n, V, turn.V, turn.J.T, square)
            add(n, square, None, V, turn.F)
            add(n, P[t], None, turn.F.T, square)
            mirror(P[t])


@kernel
def fixed_lag(
    N: Size, M: Size, r: int, phases: Array, k: int, trace: Array, place: Array, ring: Array, out: Array
) -> None:
    """For each step, go back through a ring of links. `place` is the next slot, and the number filled."""
    n, m, slots = count(N), count(M), len(ring)
    later, earlier = scratch(N), scratch(N)
    slot, filled = position(place[0], slots), position(place[1], slots + 1)
    for t in range(len(trace)):
        step, link = trace_row(trace[t], n, m), link_row(ring[slot], n, m)
        _connect(N, phase_row(phases[k], n, m, r), step, link)
        copy(link.P, step.P)
        copy(link.status, step.status)
        filled, j = min(filled + 1, slots), slot
        for i in range(n):
            later[i] = 0.0
        for _ in range(filled - 1):
            link = link_row(ring[j], n, m)
            add(N, earlier, link.news, later, link.F)
            copy(later, earlier)
            j = j - 1 if j else slots - 1
        link = link_row(ring[j], n, m)
        add(N, out[t], link.x, later, link.FP)
        slot, k = slot + 1 if slot + 1 < slots else 0, k + 1 if k + 1 < len(phases) else 0
    place[0], place[1] = slot, filled
