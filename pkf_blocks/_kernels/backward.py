"""Smoothing from the filter's trace. No covariance is inverted, so a singular one is no special case.

The covariance form is Bryson and Frazier's, as in Durbin and Koopman, "Time Series Analysis by State Space
Methods", section 4.4. With white = H (error in x[k|k-1]) + noise, and F the map from
that error to the next::

    r[k] = H' white + F' r[k+1]          x[k|all] = x[k|k] + P F' r[k+1]
    Y[k] = H' H + F' Y[k+1] F            P[k|all] = P[k|k] - P F' Y[k+1] F P
"""

from typing import NamedTuple

from systems._support.jit import Matrix, Size, Stack, Vector, llvm_inline
from systems._support.levels import kernel
from systems._support.linalg import Array

from .layout import (
    CROSS,
    Correction,
    PhaseRow,
    correction_row,
    phase_row,
    position,
    rotation_row,
    trace_row,
    unpack_tables,
)
from .primitives import accumulate, clear, copy, count, dot, mirror, row, scratch, take, transpose, view, zero
from .product import add, subtract, subtract_outer
from .roots import multiply_exactly


class SmootherRow(NamedTuple):
    """What the backward pass needs of one step."""

    F: Array  # from the error in x[k|k-1] to that in x[k+1|k]
    FP: Array  # the covariance of the error in x[k+1|k] with that in x[k|k]
    H: Array  # from the error in x[k|k-1] to the standardised innovations
    x: Array  # x[k|k]
    weighted_innovation: Array  # H' white
    P: Array  # P[k|k-1], and the status of each channel, which only the fixed-lag smoother keeps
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
def fill_smoother_row(N: Size, model: PhaseRow, correction: Correction, step: SmootherRow, A: Array) -> None:
    """Fill all of `step` but P and status. A is room for that matrix.

    Each channel reads the error that the earlier ones have left. With many channels it is cheaper to carry
    that map as an (n, n) matrix, and with few to subtract their terms one by one.
    """
    n, m, error_map = count(N), len(correction.white), step.FP
    copy(step.H, correction.H)
    if m > n:
        zero(error_map)
        for j in range(n):
            error_map[j, j] = 1.0
    for i in range(m):
        if m > n:
            add(N, row(step.H, i), None, row(correction.H, i), error_map)
            subtract_outer(N, error_map, row(correction.U, i), row(step.H, i))
        else:
            for j in range(i):
                accumulate(row(step.H, i), -dot(row(correction.H, i), row(correction.U, j)), row(step.H, j))
    transpose(A, model.At)
    if m > n:
        add(N, step.F, None, A, error_map)
    else:
        gains = view(error_map, 0, (m, n))
        add(N, gains, None, correction.U, model.At)
        subtract(N, step.F, A, gains.T, step.H)
    add(N, step.FP, None, A, correction.P)
    if model.flags[CROSS]:
        subtract(N, step.F, step.F, correction.V.T, step.H)
        subtract(N, step.FP, step.FP, correction.V.T, correction.U)
    copy(step.x, correction.x)
    add(N, step.weighted_innovation, None, correction.white, step.H)


@kernel(seconds=1.0, pace=lambda trace, M: len(trace) * (7e-5 + 1e-5 * M))
def backward(
    N: Size, M: Size, table: Vector, trace: Matrix, adjoint: Vector, work: Vector, x: Matrix, P: Stack
) -> None:
    """Go back through a chunk. `adjoint` is (Y, r). P may be empty."""
    n, m, tables = count(N), count(M), unpack_tables(table)
    Y, at = take(adjoint, 0, (n, n))
    r, at = take(adjoint, at, (n,))
    product, at = take(work, 0, (n, n))
    step, r_before = smoother_row(view(work, at, (len(work) - at,)), n, m), scratch(N)
    for t in range(len(trace) - 1, -1, -1):
        correction, k = correction_row(row(trace, t), 0, n, m), trace_row(row(trace, t), n, m).phase[0]
        fill_smoother_row(
            N,
            phase_row(row(tables.phases, position(k, len(tables.phases))), n, m, tables.r),
            correction,
            step,
            product,
        )
        add(N, view(x, t * n, (n,)), step.x, r, step.FP)
        add(N, r_before, step.weighted_innovation, r, step.F)
        copy(r, r_before)
        if len(P):
            smoothed = view(P, t * n * n, (n, n))
            add(N, product, None, Y, step.FP)
            subtract(N, smoothed, correction.P, step.FP.T, product)
            add(N, product, None, Y, step.F)
            add(N, Y, None, step.F.T, product)
            add(N, Y, Y, step.H.T, step.H)
            mirror(smoothed)
            for j in range(n):
                if smoothed[j, j] < 0 or correction.P[j, j] == 0:
                    clear(smoothed, j)


@kernel(seconds=1.0, pace=lambda trace: len(trace) * 6e-5)
def backward_sqrt(
    n: int, m: int, trace: Matrix, V: Matrix, source_mean: Vector, undetermined: Matrix, work: Vector,
    x: Matrix, P: Stack, Z: Stack,
) -> None:  # fmt: skip
    """The same for the square-root filter, in which every covariance is a sum of positive terms.

    V and `source_mean` are the covariance and mean of the sources. A row of `undetermined` is a
    combination of them that no sample determines, and Z gets its weights on x. P and Z may be empty.
    """
    sources = len(source_mean)
    product, mean = view(work, 0, (sources, sources)), scratch(sources)
    for t in range(len(trace) - 1, -1, -1):
        rotation = rotation_row(trace[t], n, m, sources)
        add(sources, mean, rotation.shift, source_mean, rotation.J)
        copy(source_mean, mean)
        add(n, x[t], rotation.x, mean, rotation.F)
        if len(P):
            add(sources, product, None, V, rotation.J)
            add(sources, V, rotation.V, rotation.J.T, product)
            add(n, view(product, 0, (sources, n)), None, V, rotation.F)
            add(n, P[t], None, rotation.F.T, view(product, 0, (sources, n)))
            mirror(P[t])
            for j in range(n):  # the covariance form, which may have begun V, subtracts
                if P[t, j, j] < 0:
                    clear(P[t], j)
        if len(Z):
            multiply_exactly(view(product, 0, undetermined.shape), undetermined, rotation.J)
            copy(undetermined, product)
            multiply_exactly(Z[t], undetermined, rotation.F)


@kernel(seconds=1.0, pace=lambda trace, ring: len(trace) * (7e-5 + 1.2e-5 * len(ring)))
def fixed_lag(
    N: Size, M: Size, table: Vector, trace: Matrix, place: Vector, ring: Matrix, out: Matrix
) -> None:
    """For each step, go back through a ring of SmootherRows. `place` is (next slot, slots filled)."""
    n, m, slots, tables = count(N), count(M), len(ring), unpack_tables(table)
    r, r_before = scratch(N), scratch(N)
    slot, filled = position(place[0], slots), position(place[1], slots + 1)
    for t in range(len(trace)):
        prediction, step = trace_row(trace[t], n, m), smoother_row(ring[slot], n, m)
        model = phase_row(tables.phases[position(prediction.phase[0], len(tables.phases))], n, m, tables.r)
        fill_smoother_row(N, model, correction_row(trace[t], 0, n, m), step, step.P)
        copy(step.P, prediction.P)
        copy(step.status, prediction.status)
        filled, j = min(filled + 1, slots), slot
        zero(r)
        for _ in range(filled - 1):
            step = smoother_row(row(ring, j), n, m)
            add(N, r_before, step.weighted_innovation, r, step.F)
            copy(r, r_before)
            j = j - 1 if j else slots - 1
        step = smoother_row(ring[j], n, m)
        add(N, out[t], step.x, r, step.FP)
        slot = slot + 1 if slot + 1 < slots else 0
    place[0], place[1] = slot, filled
