"""Operations on factors of covariances. A row is an independent source, and a column a variable.

A finite source has unit variance. A diffuse one has an infinite variance, so any part of it that is left
by round-off would swamp everything: sums of diffuse rows are made exactly zero where they cancel.

Diffuse rows Z are therefore never made orthogonal, which would mix states of different units and leave
sums that nearly cancel. They are only eliminated, and their covariance is kept beside them as a `metric`.
"""

import math

import numpy as np

from systems._support.jit import Size, compiled_as, llvm_inline
from systems._support.linalg import Array

from .primitives import accumulate, clear, copy, count, dot, row, scale, scratch, take, view, zero
from .product import add, subtract_outer

_CANCELLED = 1e-10  # a sum below this share of its terms is round-off
_SMALLEST = 1e-150  # whose square does not underflow


@llvm_inline
def reflect(W: Size, rows: Array, column: Array) -> float:
    """Mix the sources, by Householder's reflection, so that the first alone carries a variable.

    `column` is that variable's weight on each, and is overwritten. Returns its weight on the first.
    """
    width, norm = count(W), np.sqrt(dot(column, column))
    if not norm > 0:
        return norm
    # The largest source goes first, which keeps the small ones accurate beside it.
    largest, lead = 0, abs(column[0])
    for i in range(1, len(column)):
        largest, lead = (i, abs(column[i])) if abs(column[i]) > lead else (largest, lead)
    top, mixed, first = scratch(W), scratch(W), view(rows, 0, (width,))
    add(W, top, None, column, rows)
    scale(mixed, math.copysign(1.0, column[largest]), view(rows, largest * width, (width,)))
    scale(view(rows, largest * width, (width,)), 1.0, first)
    column[largest] = column[0]
    scale(first, 1 / norm, top)
    accumulate(mixed, 1.0, first)
    scale(mixed, 1 / (lead + norm), mixed)
    others = len(column) - 1
    subtract_outer(W, view(rows, width, (others, width)), view(column, 1, (others,)), mixed)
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
    for i in range(len(out)):
        for j in range(Y.shape[1]):
            total = terms = 0.0
            for k in range(len(Y)):
                total, terms = total + X[i, k] * Y[k, j], terms + abs(X[i, k] * Y[k, j])
            out[i, j] = 0.0 if abs(total) <= max(_CANCELLED * terms, _SMALLEST) else total


@compiled_as(_multiply_exactly)
def multiply_exactly(out: Array, X: Array, Y: Array) -> None:
    """`exact_product`, from the leading columns of X into those of `out`."""
    out[:, : Y.shape[1]] = exact_product(X[: len(out), : len(Y)], Y)


def _deduct(rows: Array, shares: Array, source: Array, cancelled: float) -> None:
    for i in range(len(rows)):
        for j in range(len(source)):
            left = rows[i, j] - shares[i] * source[j]
            rows[i, j] = left if abs(left) > cancelled * abs(rows[i, j]) else 0.0


@compiled_as(_deduct)
def deduct(rows: Array, shares: Array, source: Array, cancelled: float) -> None:
    """rows -= shares source', with an exact zero where less than the share `cancelled` would be left."""
    left = rows - shares[:, None] * source
    rows[...] = np.where(np.abs(left) > cancelled * np.abs(rows), left, 0.0)


@llvm_inline
def is_unknown(Z: Array, c: Array, column: Array) -> bool:
    """Whether c x has a diffuse part. `column` gets its weight on each of the diffuse sources Z."""
    multiply_exactly(view(column, 0, (len(Z), 1)), Z, view(c, 0, (len(c), 1)))
    return dot(column, column) > 0


@llvm_inline
def hide(Z: Array, c: Array) -> None:
    """c x has no diffuse part. Remove the round-off that says otherwise, before it builds up."""
    for i in range(len(Z)):
        total = terms = 0.0
        for j in range(len(c)):
            total, terms = total + Z[i, j] * c[j], terms + abs(Z[i, j] * c[j])
        for j in range(len(c) if 0 < abs(total) <= _CANCELLED * terms else 0):
            Z[i, j] -= total / terms * np.sign(c[j]) * abs(Z[i, j])


@llvm_inline
def determine(Z: Array, metric: Array, column: Array, work: Array) -> float:
    """`reflect` for diffuse sources: the first row becomes the unit source that carries the variable.

    The rest no longer carry it, and `metric` becomes their covariance, given the first. Eliminating on the
    largest weight keeps it well conditioned.
    """
    (size, width), n, pivot = Z.shape, len(metric), 0
    gain, at = take(work, 0, (n,))
    carrier, at = take(work, at, (1, width))
    zero(gain)
    for i in range(size):
        accumulate(gain, column[i], row(metric, i))
        pivot = i if abs(column[i]) > abs(column[pivot]) else pivot
    norm = np.sqrt(dot(column, view(gain, 0, (size,))))
    scale(gain, 1 / norm, gain)
    subtract_outer(n, metric, gain, gain)
    multiply_exactly(carrier, view(gain, 0, (1, size)), Z)
    lead, spent = column[pivot], view(work, at, (width,))
    copy(spent, row(Z, pivot))
    scale(row(Z, pivot), 1.0, row(Z, 0))  # the first takes the pivot's place
    scale(row(metric, pivot), 1.0, row(metric, 0))
    column[pivot] = column[0]
    for i in range(size):
        column[i], metric[i, pivot] = column[i] / lead, metric[i, 0]
    deduct(view(Z, width, (size - 1, width)), view(column, 1, (size - 1,)), spent, _CANCELLED)
    copy(row(Z, 0), carrier)
    for i in range(size - 1):
        copy(view(metric, i * n, (size - 1,)), view(metric, (i + 1) * n + 1, (size - 1,)))
    clear(metric, size - 1)
    return norm


@llvm_inline
def factorise(out: Array, rest: Array, whole: Array, floor: float) -> None:
    """Cholesky's factor of `rest`, which is destroyed, and is what subtraction has left of `whole`.

    A variance below the share `floor` of the whole is round-off.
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
