"""Operations on factors of covariances. A row is an independent source, and a column a variable.

A finite source has unit variance. A diffuse one has an infinite variance, so any part of it that is left
by round-off would swamp everything: sums of diffuse rows are made exactly zero where they cancel.

Diffuse rows Z are therefore never made orthogonal, which would mix states of different units and leave
sums that nearly cancel. They are only eliminated, and their covariance is kept beside them as a `metric`.
"""

import math

import numpy as np

from systems._support.jit import Size, compiled_as, llvm_inline, out_of_line
from systems._support.linalg import Array

from .primitives import accumulate, clear, copy, count, dot, row, scale, scratch, take, view, zero
from .product import add, subtract_outer

_CANCELLED = 1e-10  # a sum below this share of its terms is round-off
_SMALLEST = 1e-150  # whose square does not underflow


@llvm_inline
def reflect(W: Size, rows: Array, column: Array) -> float:
    """Apply the Householder reflection that maps `column` to (its norm, 0, ..., 0). Return the norm.

    `column` holds a variable's weight on each source, so the first row alone carries that variable
    afterwards. It is overwritten. Rows are exchanged as in Powell and Reid, "On applying Householder
    transformations to linear least squares problems" (1969).
    """
    width, norm = count(W), np.sqrt(dot(column, column))
    if not norm > 0:
        return norm
    # The largest source goes first, which keeps the small ones accurate beside it.
    largest, largest_weight = 0, abs(column[0])
    for i in range(1, len(column)):
        largest, largest_weight = (
            (i, abs(column[i])) if abs(column[i]) > largest_weight else (largest, largest_weight)
        )
    combined, direction, first = scratch(W), scratch(W), view(rows, 0, (width,))
    add(W, combined, None, column, rows)
    scale(direction, math.copysign(1.0, column[largest]), view(rows, largest * width, (width,)))
    scale(view(rows, largest * width, (width,)), 1.0, first)
    column[largest] = column[0]
    scale(first, 1 / norm, combined)
    accumulate(direction, 1.0, first)
    scale(direction, 1 / (largest_weight + norm), direction)
    others = len(column) - 1
    subtract_outer(W, view(rows, width, (others, width)), view(column, 1, (others,)), direction)
    return norm


def _weights(out: Array, rows: Array, c: Array) -> None:
    for i in range(len(out)):
        out[i] = dot(c, row(rows, i))


@compiled_as(_weights)
def weights(out: Array, rows: Array, c: Array) -> None:
    """The weight of c x on each source, where x is the leading columns."""
    out[...] = rows[: len(out), : len(c)].dot(c)


def _gram(out: Array, rows: Array, left: int) -> None:
    for i in range(len(out)):
        for j in range(i + 1):
            total = 0.0
            for k in range(len(rows)):
                total += rows[k, left + i] * rows[k, left + j]
            out[i, j] = out[j, i] = total


@compiled_as(_gram)
def gram(out: Array, rows: Array, left: int) -> None:
    """The covariance that the sources give to the variables from `left` on."""
    part = np.ascontiguousarray(rows[:, left : left + len(out)])
    out[...] = part.T @ part


def exact_product(X: Array, Y: Array) -> Array:
    """X Y, with zeros where the terms cancel."""
    product = X @ Y
    return np.where(
        np.abs(product) <= np.maximum(_CANCELLED * np.abs(X) @ np.abs(Y), _SMALLEST), 0.0, product
    )


def _multiply_exactly(out: Array, X: Array, Y: Array) -> None:
    """A column of Y at a time, so that the zeros of a sparse transition cost nothing."""
    totals, terms = scratch(len(out)), scratch(len(out))
    for j in range(Y.shape[1]):
        zero(totals)
        zero(terms)
        for k in range(len(Y)):
            if Y[k, j] != 0:
                for i in range(len(out)):
                    totals[i], terms[i] = totals[i] + X[i, k] * Y[k, j], terms[i] + abs(X[i, k] * Y[k, j])
        for i in range(len(out)):
            out[i, j] = 0.0 if abs(totals[i]) <= max(_CANCELLED * terms[i], _SMALLEST) else totals[i]


@compiled_as(_multiply_exactly)
def multiply_exactly(out: Array, X: Array, Y: Array) -> None:
    """`exact_product`, from the leading columns of X into those of `out`."""
    out[:, : Y.shape[1]] = exact_product(X[: len(out), : len(Y)], Y)


def _subtract_outer_exactly(rows: Array, a: Array, b: Array, cancelled: float) -> None:
    for i in range(len(rows)):
        for j in range(len(b)):
            difference = rows[i, j] - a[i] * b[j]
            rows[i, j] = difference if abs(difference) > cancelled * abs(rows[i, j]) else 0.0


@compiled_as(_subtract_outer_exactly)
def subtract_outer_exactly(rows: Array, a: Array, b: Array, cancelled: float) -> None:
    """rows -= a b', with an exact zero where less than the share `cancelled` would be left."""
    difference = rows - a[:, None] * b
    rows[...] = np.where(np.abs(difference) > cancelled * np.abs(rows), difference, 0.0)


@out_of_line
def has_diffuse_part(Z: Array, c: Array, column: Array) -> bool:
    """Whether c x has a diffuse part. `column` gets its weight on each of the diffuse sources Z."""
    multiply_exactly(view(column, 0, (len(Z), 1)), Z, view(c, 0, (len(c), 1)))
    return dot(column, column) > 0


@llvm_inline
def remove_diffuse_round_off(Z: Array, c: Array) -> None:
    """c x has no diffuse part. Remove the round-off that says otherwise, before it builds up."""
    for i in range(len(Z)):
        total = terms = 0.0
        for j in range(len(c)):
            total, terms = total + Z[i, j] * c[j], terms + abs(Z[i, j] * c[j])
        if 0 < abs(total) <= _CANCELLED * terms:
            for j in range(len(c)):
                Z[i, j] -= total / terms * np.sign(c[j]) * abs(Z[i, j])


@llvm_inline
def eliminate_diffuse(Z: Array, metric: Array, column: Array, work: Array) -> float:
    """`reflect` for diffuse sources, by Gaussian elimination. Returns the variable's weight on the first.

    The first row becomes the unit source that carries the variable. The rest no longer carry it, and `metric`
    becomes their covariance, given the first. Pivoting on the largest weight keeps it well conditioned.
    """
    (size, width), n, pivot = Z.shape, len(metric), 0
    gain, at = take(work, 0, (n,))
    first_row, at = take(work, at, (1, width))
    zero(gain)
    for i in range(size):
        accumulate(gain, column[i], row(metric, i))
        pivot = i if abs(column[i]) > abs(column[pivot]) else pivot
    norm = np.sqrt(dot(column, view(gain, 0, (size,))))
    scale(gain, 1 / norm, gain)
    subtract_outer(n, metric, gain, gain)
    multiply_exactly(first_row, view(gain, 0, (1, size)), Z)
    pivot_weight, pivot_row = column[pivot], view(work, at, (width,))
    copy(pivot_row, row(Z, pivot))
    scale(row(Z, pivot), 1.0, row(Z, 0))  # the first takes the pivot's place
    scale(row(metric, pivot), 1.0, row(metric, 0))
    column[pivot] = column[0]
    for i in range(size):
        column[i], metric[i, pivot] = column[i] / pivot_weight, metric[i, 0]
    subtract_outer_exactly(
        view(Z, width, (size - 1, width)), view(column, 1, (size - 1,)), pivot_row, _CANCELLED
    )
    copy(row(Z, 0), first_row)
    for i in range(size - 1):
        copy(view(metric, i * n, (size - 1,)), view(metric, (i + 1) * n + 1, (size - 1,)))
    clear(metric, size - 1)
    return norm


@out_of_line
def factorise(out: Array, rest: Array, whole: Array, floor: float) -> None:
    """A factor with out' out = `rest`, by Cholesky's method with pivoting. `rest` is destroyed.

    It is what subtraction has left of `whole`, so a variance below the share `floor` of that is round-off.
    """
    n = len(rest)
    zero(out)
    for i in range(n):
        best, share = -1, floor
        for j in range(n):
            if rest[j, j] > share * whole[j, j] > 0:
                best, share = j, rest[j, j] / whole[j, j]
        if best >= 0:
            scale(row(out, i), 1 / np.sqrt(rest[best, best]), row(rest, best))
            subtract_outer(n, rest, row(out, i), row(out, i))
