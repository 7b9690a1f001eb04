"""The time update where A is mostly zeros, as in seasonal, companion and kinematic models.

A row of A that is a row of the identity leaves its state alone. Each other row combines a few rows of P,
so A P A' costs n times the number of entries in those rows, in place of n^3. The values are read from the
dense A of the phase. Only their places are stored, once for all phases.

Interpreted kernels always take the dense products, which NumPy does faster than Python loops.
"""

from typing import Any, NamedTuple

import numpy as np

from systems._support.jit import Fixed, Size, compiled_as, llvm_inline, out_of_line
from systems._support.linalg import Array

from .primitives import accumulate, copy, count, is_same, mirror, row, scale, take, view
from .product import add

LARGEST_ALWAYS_DENSE = 8  # states; up to here the dense products stay in registers


class Pattern(NamedTuple):
    """Where the A of any phase differs from the identity. Cut from `Tables.pattern`, unless that is empty."""

    changed: Array  # the rows that differ
    entries: Array  # (row, column) of each entry in those rows that may not be zero, in order of rows
    diagonal_noise: bool  # whether W is diagonal in every phase


@llvm_inline
def unpack_pattern(packed: Array) -> Pattern:
    changed, at = take(packed, 3, (int(packed[0]),))
    return Pattern(changed, view(packed, at, (int(packed[1]), 2)), packed[2] != 0)


def pack_pattern(A: Array, W: Array) -> Array:
    """The pattern of stacks A and W, as one row. It is empty where the dense products cost less."""
    n = A.shape[-1]
    if n <= LARGEST_ALWAYS_DENSE:
        return np.zeros((0, 0))
    occupied, identity = np.asarray(A.any(axis=0)), np.eye(n, dtype=bool)
    changed = (occupied & ~identity).any(axis=1) | (A[:, identity] != 1).any(axis=0)
    occupied[:, 0] |= ~occupied.any(axis=1)  # a row of zeros needs one entry, to be written at all
    entries = np.argwhere(occupied & changed[:, None])
    # Measured: a term of the sparse product costs about six of the dense one, and each loop twelve terms.
    if 6 * (len(entries) * (n + 12) + changed.sum() * n) > n**3:
        return np.zeros((0, 0))
    head = changed.sum(), len(entries), not (W.any(axis=0) & ~identity).any()
    return np.concatenate([head, np.flatnonzero(changed), entries.ravel()], dtype=float)[None]


def _may_be_sparse(N: Any, *others: Any) -> bool:
    return not isinstance(N, Fixed) or N.value > LARGEST_ALWAYS_DENSE


@out_of_line
def _multiply_rows(out: Array, At: Array, entries: Array, Y: Array) -> None:
    """The rows of A Y that `entries` lists."""
    previous = -1
    for k in range(len(entries)):
        i, j = int(entries[k, 0]), int(entries[k, 1])
        if i == previous:
            accumulate(row(out, i), At[j, i], row(Y, j))
        else:
            scale(row(out, i), At[j, i], row(Y, j))
        previous = i


@out_of_line
def _sparse_covariance(out: Array, At: Array, P: Array, W: Array, packed: Array, rows: Array) -> None:
    n, (changed, entries, diagonal_noise) = len(P), unpack_pattern(packed)
    if not is_same(out, P):
        copy(out, P)
    _multiply_rows(rows, At, entries, P)
    for k in range(len(changed)):  # out = P A', which is the transpose of A P
        i = int(changed[k])
        for j in range(n):
            out[j, i] = rows[i, j]
    _multiply_rows(rows, At, entries, out)
    for k in range(len(changed)):  # out = A (P A')
        copy(row(out, int(changed[k])), row(rows, int(changed[k])))
    if diagonal_noise:
        for j in range(n):
            out[j, j] += W[j, j]
    else:
        accumulate(view(out, 0, (n * n,)), 1.0, view(W, 0, (n * n,)))
    if len(changed) > 1 or not diagonal_noise:  # otherwise both triangles got the same numbers
        mirror(out)


@llvm_inline
def _dense_covariance(N: Size, out: Array, At: Array, P: Array, W: Array, PA: Array) -> None:
    add(N, PA, None, P, At)
    add(N, out, W, At.T, PA)
    mirror(out)


def _either_covariance(
    N: Size, out: Array, At: Array, P: Array, W: Array, pattern: Array, work: Array
) -> None:
    if len(pattern):
        _sparse_covariance(out, At, P, W, row(pattern, 0), work)
    else:
        _dense_covariance(N, out, At, P, W, work)


@compiled_as(_either_covariance, where=_may_be_sparse)
def propagate_covariance(
    N: Size, out: Array, At: Array, P: Array, W: Array, pattern: Array, work: Array
) -> None:
    """out = A P A' + W, exactly symmetric if P is. `out` may be P, and `work` is (n, n)."""
    _dense_covariance(N, out, At, P, W, work)


def _either_mean(N: Size, out: Array, At: Array, x: Array, pattern: Array) -> None:
    if len(pattern):
        copy(out, x)
        entries, column = unpack_pattern(row(pattern, 0)).entries, (count(N), 1)
        _multiply_rows(view(out, 0, column), At, entries, view(x, 0, column))
    else:
        add(N, out, None, x, At)


@compiled_as(_either_mean, where=_may_be_sparse)
def propagate_mean(N: Size, out: Array, At: Array, x: Array, pattern: Array) -> None:
    """out = A x."""
    add(N, out, None, x, At)


# The same for any stack of matrices X, whose entries are listed inside the kernel.


def _list_entries(X: Array, room: Array) -> Array:
    (p, height, width), found = X.shape, 0
    for i in range(height):
        for j in range(width):
            for k in range(p):
                if X[k, i, j] != 0:
                    room[found, 0], room[found, 1], found = i, j, found + 1
                    break
    return view(room, 0, (found, 2))


@compiled_as(_list_entries)
def list_entries(X: Array, room: Array) -> Array:
    """(row, column) of each entry that is not zero in every X[k], as the first rows of `room`."""
    return room


@out_of_line
def _add_listed(out: Array, X: Array, entries: Array, Y: Array) -> None:
    for k in range(len(entries)):
        i, j = int(entries[k, 0]), int(entries[k, 1])
        if X[i, j] != 0:
            accumulate(row(out, i), X[i, j], row(Y, j))


def _add_listed_product(out: Array, X: Array, entries: Array, Y: Array) -> None:
    _add_listed(view(out, 0, out.shape), view(X, 0, X.shape), entries, view(Y, 0, Y.shape))


@compiled_as(_add_listed_product)
def add_listed_product(out: Array, X: Array, entries: Array, Y: Array) -> None:
    """out += X Y, where X is zero but for its `entries`."""
    out += X.dot(Y)
