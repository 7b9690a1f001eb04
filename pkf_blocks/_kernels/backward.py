"""Smoothing from the filter's trace. No covariance is inverted, so a singular one is no special case.

The covariance form is Bryson and Frazier's. With white = H (error in x[k|k-1]) + noise, and F the map from
that error to the next::

    r[k] = H' white + F' r[k+1]          x[k|all] = x[k|k] + P F' r[k+1]
    Y[k] = H' H + F' Y[k+1] F            P[k|all] = P[k|k] - P F' Y[k+1] F P
"""

from typing import NamedTuple

from systems._support.jit import Matrix, Size, Stack, Vector, llvm_inline
from systems._support.levels import kernel
from systems._support.linalg import Array

from .layout import CROSS, Correction, PhaseRow, correction_row, phase_row, position, trace_row, unpack_tables
from .primitives import accumulate, clear, copy, count, dot, mirror, row, scratch, take, transpose, view, zero
from .product import add, subtract, subtract_outer
from .roots import multiply_exactly
from .sqrt import rotation_row


class SmootherRow(NamedTuple):
    """What the backward pass needs of one step."""

    F: Array
    FP: Array
    H: Array
    x: Array  # x[k|k]
    weighted_innovation: Array  # H' white
    P: Array
    status: Array
    end: int


@llvm_inline
def smoother_row(row: Array, n: int, m: int) -> SmootherRow:
    F, at = take(row, 0, (n, n))
    FP, at = take(row, at, (n, n))
    P, at = take(row, at, (n, n))
    H, at = take(row, at, (m, n))
    x, at = take(row, at, (n,))
    weighted_innovation, at = take(row, at, (n,))
    status, at = take(row, at, (m,))
    return SmootherRow(F, FP, H, x, weighted_innovation, P, status, at)


@llvm_inline
def connect(N: Size, model: PhaseRow, found: Correction, link: SmootherRow, A: Array) -> None:
    """Fill all of `link` but P and status. A is room for that matrix."""
    n, m, kept = count(N), len(found.white), link.FP  # what the channels so far have left of the error
    copy(link.H, found.H)
    if m > n:
        zero(kept)
        for j in range(n):
            kept[j, j] = 1.0
    for i in range(m):
        if m > n:
            add(N, row(link.H, i), None, row(found.H, i), kept)
            subtract_outer(N, kept, row(found.U, i), row(link.H, i))
        else:
            for j in range(i):
                accumulate(row(link.H, i), -dot(row(found.H, i), row(found.U, j)), row(link.H, j))
    transpose(A, model.At)
    if m > n:
        add(N, link.F, None, A, kept)
    else:
        gains = view(kept, 0, (m, n))
        add(N, gains, None, found.U, model.At)
        subtract(N, link.F, A, gains.T, link.H)
    add(N, link.FP, None, A, found.P)
    if model.flags[CROSS]:
        subtract(N, link.F, link.F, found.V.T, link.H)
        subtract(N, link.FP, link.FP, found.V.T, found.U)
    copy(link.x, found.x)
    add(N, link.weighted_innovation, None, found.white, link.H)


@kernel(seconds=3.0, pace=lambda trace, M: len(trace) * (7e-5 + 1e-5 * M))
def backward(
    N: Size, M: Size, table: Vector, trace: Matrix, carried: Vector, work: Vector, x: Matrix, P: Stack
) -> None:
    """Go back through a chunk. `carried` is (Y, r). P may be empty."""
    n, m, given = count(N), count(M), unpack_tables(table)
    Y, at = take(carried, 0, (n, n))
    later, at = take(carried, at, (n,))
    square, at = take(work, 0, (n, n))
    link, earlier = smoother_row(view(work, at, (len(work) - at,)), n, m), scratch(N)
    for t in range(len(trace) - 1, -1, -1):
        found, k = correction_row(row(trace, t), 0, n, m), trace_row(row(trace, t), n, m).phase[0]
        connect(
            N,
            phase_row(row(given.phases, position(k, len(given.phases))), n, m, given.r),
            found,
            link,
            square,
        )
        add(N, view(x, t * n, (n,)), link.x, later, link.FP)
        add(N, earlier, link.weighted_innovation, later, link.F)
        copy(later, earlier)
        if len(P):
            smoothed = view(P, t * n * n, (n, n))
            add(N, square, None, Y, link.FP)
            subtract(N, smoothed, found.P, link.FP.T, square)
            add(N, square, None, Y, link.F)
            add(N, Y, None, link.F.T, square)
            add(N, Y, Y, link.H.T, link.H)
            mirror(smoothed)
            for j in range(n):
                if smoothed[j, j] < 0 or found.P[j, j] == 0:
                    clear(smoothed, j)


@kernel(seconds=2.0, pace=lambda trace: len(trace) * 6e-5)
def backward_sqrt(
    n: int, m: int, trace: Matrix, V: Matrix, later: Vector, unknown: Matrix, work: Vector, x: Matrix,
    P: Stack, Z: Stack,
) -> None:  # fmt: skip
    """The same for the square-root filter, in which every covariance is a sum of positive terms.

    V and `later` are the covariance and mean of the sources. A row of `unknown` is a combination of them
    that no sample determines, and Z gets its weights on x. P and Z may be empty.
    """
    sources = len(later)
    square, mean = view(work, 0, (sources, sources)), scratch(sources)
    for t in range(len(trace) - 1, -1, -1):
        turn = rotation_row(trace[t], n, m, sources)
        add(sources, mean, turn.shift, later, turn.J)
        copy(later, mean)
        add(n, x[t], turn.x, mean, turn.F)
        if len(P):
            add(sources, square, None, V, turn.J)
            add(sources, V, turn.V, turn.J.T, square)
            add(n, view(square, 0, (sources, n)), None, V, turn.F)
            add(n, P[t], None, turn.F.T, view(square, 0, (sources, n)))
            mirror(P[t])
            for j in range(n):  # the covariance form, which may have begun V, subtracts
                if P[t, j, j] < 0:
                    clear(P[t], j)
        if len(Z):
            multiply_exactly(view(square, 0, unknown.shape), unknown, turn.J)
            copy(unknown, square)
            multiply_exactly(Z[t], unknown, turn.F)


@kernel(seconds=3.0, pace=lambda trace, ring: len(trace) * (7e-5 + 1.2e-5 * len(ring)))
def fixed_lag(
    N: Size, M: Size, table: Vector, trace: Matrix, place: Vector, ring: Matrix, out: Matrix
) -> None:
    """For each step, go back through a ring of links. `place` is the next slot, and the number filled."""
    n, m, slots, given = count(N), count(M), len(ring), unpack_tables(table)
    later, earlier = scratch(N), scratch(N)
    slot, filled = position(place[0], slots), position(place[1], slots + 1)
    for t in range(len(trace)):
        step, link = trace_row(trace[t], n, m), smoother_row(ring[slot], n, m)
        model = phase_row(given.phases[position(step.phase[0], len(given.phases))], n, m, given.r)
        connect(N, model, correction_row(trace[t], 0, n, m), link, link.P)
        copy(link.P, step.P)
        copy(link.status, step.status)
        filled, j = min(filled + 1, slots), slot
        zero(later)
        for _ in range(filled - 1):
            link = smoother_row(row(ring, j), n, m)
            add(N, earlier, link.weighted_innovation, later, link.F)
            copy(later, earlier)
            j = j - 1 if j else slots - 1
        link = smoother_row(ring[j], n, m)
        add(N, out[t], link.x, later, link.FP)
        slot = slot + 1 if slot + 1 < slots else 0
    place[0], place[1] = slot, filled
