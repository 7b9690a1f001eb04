"""Periodic gains, linear systems and the moving of columns."""

import math

from systems._support.jit import inline, kernel
from systems._support.linalg import Array

from .layout import FAULTS, GAP, NOT_FINITE, OVERFLOW, PHASE, position
from .measurement import all_finite
from .primitives import Size, copy, count, scratch, take
from .product import add


@inline
def add_sparsely(out: Array, base: Array, z: Array, Kt: Array) -> None:
    """out = base + z Kt, where a zero weight does not pass on a NaN."""
    for j in range(len(out)):
        total = base[j]
        for i in range(len(z)):
            if Kt[i, j] != 0.0:
                total += z[i] * Kt[i, j]
        out[j] = total


@kernel
def affine(N: Size, M: Size, table: Array, k: int, z: Array, u: Array, out: Array) -> None:
    """out = offset + K z + D u from phase k on. A row of `table` holds the offset, K' and D'."""
    n, m, r = count(N), count(M), u.shape[1]
    for t in range(len(z)):
        offset, at = take(table[k], 0, (n,))
        Kt, at = take(table[k], at, (m, n))
        if all_finite(z[t], m):
            add(N, out[t], offset, z[t], Kt)
        else:
            add_sparsely(out[t], offset, z[t], Kt)
        if r:
            add(N, out[t], out[t], u[t], take(table[k], at, (r, n))[0])
        k = k + 1 if k + 1 < len(table) else 0


@kernel
def linear(N: Size, M: Size, L: Size, table: Array, state: Array, z: Array, out: Array, hold: bool) -> int:
    """A system with N states, M inputs and L outputs. A row of `table` holds A', B', C', D' and the offset.

    The state is the phase, x and, with `hold`, the last input.
    """
    n, m, outputs, k = count(N), count(M), count(L), position(state[PHASE], len(table))
    stored, at = take(state, 1, (n,))
    held = take(state, at, (m,))[0]
    x, driven, following, v = scratch(N), scratch(N), scratch(N), scratch(M)
    copy(x, stored)
    if hold:
        copy(v, held)
    for t in range(len(z)):
        At, at = take(table[k], 0, (n, n))
        Bt, at = take(table[k], at, (m, n))
        Ct, at = take(table[k], at, (n, outputs))
        Dt, at = take(table[k], at, (m, outputs))
        offset, at = take(table[k], at, (outputs,))
        for i in range(m):
            if abs(z[t, i]) < math.inf:
                v[i] = z[t, i]
            elif z[t, i] == z[t, i]:
                return (t * m + i) * FAULTS + NOT_FINITE
            elif not hold:
                return (t * m + i) * FAULTS + GAP
        add(L, out[t], offset, x, Ct)
        add(L, out[t], out[t], v, Dt)
        add(N, driven, None, v, Bt)
        add(N, following, driven, x, At)
        copy(x, following)
        if not all_finite(x, n):
            return t * m * FAULTS + OVERFLOW
        k = k + 1 if k + 1 < len(table) else 0
    state[PHASE] = k
    copy(stored, x)
    if hold:
        copy(held, v)
    return 0


@kernel
def gather(source: Array, picks: Array, out: Array, first: int) -> None:
    """Copy the columns `picks` of `source` to those of `out` from `first` on."""
    for start in range(0, len(source), 256):  # rows are narrow, so the long loop goes inside
        for j in range(len(picks)):
            column = picks[j]
            for t in range(start, min(start + 256, len(source))):
                out[t, first + j] = source[t, column]


@kernel
def leading_columns(N: Size, source: Array, out: Array) -> None:
    """`gather` for the first N columns, as one vector move per row."""
    for t in range(len(out)):
        for i in range(count(N)):
            out[t, i] = source[t, i]
