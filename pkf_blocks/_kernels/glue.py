"""The stages of the small blocks. A table begins with the period and the number of inputs u."""

import math

import numpy as np

from systems._support.jit import Size, Vector, compiled_as, llvm_inline
from systems._support.levels import kernel
from systems._support.linalg import Array

from .codes import FAULTS, GAP, NOT_FINITE, OVERFLOW, PAUSE
from .layout import PHASE, position
from .primitives import all_finite, copy, count, row, scratch, take, view
from .product import add

# Hosts cannot carry a NaN in a state, so a delay line holds this for a gap.
GAP_MARK = -1.7976931348620011e308


def glue_table(*parts: Array, r: int = 0) -> Array:
    """A table with one row for each phase, in which that phase's parts lie end to end."""
    rows = np.hstack([part.reshape(len(part), part[0].size) for part in parts])
    return np.concatenate([[len(rows), r], rows.ravel()])


@llvm_inline
def _rows(table: Array) -> Array:
    return view(table, 2, (int(table[0]), (len(table) - 2) // int(table[0])))


@llvm_inline
def add_sparsely(out: Array, base: Array, z: Array, Kt: Array) -> None:
    """out = base + z Kt, where a zero weight does not pass on a NaN."""
    for j in range(len(out)):
        total = base[j]
        for i in range(len(z)):
            if Kt[i, j] != 0.0:
                total += z[i] * Kt[i, j]
        out[j] = total


@kernel(seconds=1.0)
def affine(
    N: Size, M: Size, _: Size, table: Vector, state: Vector, z: Vector, u: Vector, out: Vector, work: Vector,
    steps: int, mode: int,
) -> int:  # fmt: skip
    """out = offset + K z + D u. A phase holds the offset, K' and D'. The state is the phase, if it varies."""
    n, m, r, phases, stride = count(N), count(M), int(table[1]), _rows(table), len(u) // steps
    k = position(state[PHASE], len(phases)) if len(state) else 0
    for t in range(steps):
        if stride > r and u[t * stride + r] >= 0:
            k = position(u[t * stride + r], len(phases))
        sample, result = view(z, t * m, (m,)), view(out, t * n, (n,))
        offset, at = take(row(phases, k), 0, (n,))
        Kt, at = take(row(phases, k), at, (m, n))
        if all_finite(sample):
            add(N, result, offset, sample, Kt)
        else:
            add_sparsely(result, offset, sample, Kt)
        if r:
            add(N, result, result, view(u, t * stride, (r,)), view(row(phases, k), at, (r, n)))
        k = k + 1 if k + 1 < len(phases) else 0
    if len(state):
        state[PHASE] = k
    return 0


@kernel(seconds=1.5)
def linear(
    N: Size, M: Size, L: Size, table: Vector, state: Vector, z: Vector, u: Vector, out: Vector, work: Vector,
    steps: int, mode: int,
) -> int:  # fmt: skip
    """A system with N states, M inputs and L outputs. A phase holds A', B', C', D' and the offset.

    The state is the phase, x and, if gaps are to be held over, the last input.
    """
    n, m, outputs, phases, stride = count(N), count(M), count(L), _rows(table), len(u) // steps
    stored, at = take(state, 1, (n,))
    held, hold, k = view(state, at, (len(state) - at,)), len(state) > at, position(state[PHASE], len(phases))
    x, Bu, x_next, v = scratch(N), scratch(N), scratch(N), scratch(M)
    copy(x, stored)
    if hold:
        copy(v, held)
    for t in range(steps):
        if stride and u[t * stride] >= 0:
            k = position(u[t * stride], len(phases))
        phase, sample, result = row(phases, k), view(z, t * m, (m,)), view(out, t * outputs, (outputs,))
        At, at = take(phase, 0, (n, n))
        Bt, at = take(phase, at, (m, n))
        Ct, at = take(phase, at, (n, outputs))
        Dt, at = take(phase, at, (m, outputs))
        offset, at = take(phase, at, (outputs,))
        for i in range(m):
            if abs(sample[i]) < math.inf:
                v[i] = sample[i]
            elif sample[i] == sample[i]:
                return (t * m + i) * FAULTS + NOT_FINITE
            elif not hold:
                return (t * m + i) * FAULTS + GAP
        add(L, result, offset, x, Ct)
        add(L, result, result, v, Dt)
        add(N, Bu, None, v, Bt)
        add(N, x_next, Bu, x, At)
        copy(x, x_next)
        if not all_finite(x):
            return t * m * FAULTS + OVERFLOW
        k = k + 1 if k + 1 < len(phases) else 0
    state[PHASE] = k
    copy(stored, x)
    if hold:
        copy(held, v)
    return 0


def _pick(out: Array, z: Array, picks: Array) -> None:
    for t in range(len(out)):
        for j in range(out.shape[1]):
            out[t, j] = z[t, np.uint64(picks[j])]


@compiled_as(_pick)
def pick(out: Array, z: Array, picks: Array) -> None:
    z.take(picks.astype(np.intp), axis=1, out=out, mode="clip")


@kernel(seconds=0.5)
def select(
    N: Size, M: Size, _: Size, table: Vector, state: Vector, z: Vector, u: Vector, out: Vector, work: Vector,
    steps: int, mode: int,
) -> int:  # fmt: skip
    """The columns of z that the table lists."""
    pick(view(out, 0, (steps, count(N))), view(z, 0, (steps, count(M))), table)
    return 0


@kernel(seconds=0.5)
def delay(
    M: Size, _: Size, __: Size, table: Vector, state: Vector, z: Vector, u: Vector, out: Vector, work: Vector,
    steps: int, mode: int,
) -> int:  # fmt: skip
    """The state is a tag, the place of the oldest value, and a ring of values."""
    ring = view(state, 2, (len(state) - 2,))
    at = position(state[1], len(ring))
    for i in range(steps * count(M)):
        out[i] = z[i] if not len(ring) else math.nan if ring[at] == GAP_MARK else ring[at]
        if len(ring):
            ring[at], at = z[i] if z[i] == z[i] else GAP_MARK, at + 1 if at + 1 < len(ring) else 0
    state[1] = at
    return 0


@kernel(seconds=0.5)
def unwrap(
    M: Size, _: Size, __: Size, turns: Vector, state: Vector, z: Vector, u: Vector, out: Vector, work: Vector,
    steps: int, mode: int,
) -> int:  # fmt: skip
    """`turns` is each channel's period, or 0. The state is the last outputs, and 1 where there was one."""
    m = count(M)
    for t in range(steps):
        for i in range(m):
            angle = z[t * m + i]
            if turns[i] and abs(angle) < math.inf:
                if state[m + i]:
                    angle += turns[i] * np.rint((state[i] - angle) / turns[i])
                state[i], state[m + i] = angle, 1.0
            out[t * m + i] = angle
    return 0


@kernel(seconds=0.5)
def disturb(
    M: Size, _: Size, __: Size, drawn: Vector, state: Vector, z: Vector, u: Vector, out: Vector, work: Vector,
    steps: int, mode: int,
) -> int:  # fmt: skip
    """A channel whose draws were made ahead. `drawn` is the count at its first row, and then the rows.

    The state is the count. If there is no more, the draws are added to z. Otherwise the last sample and
    the flags of its gaps follow, and a draw says whether to pass that on instead.
    """
    m, first = count(M), state[0] - drawn[0]
    width = m if len(state) == 1 else 1
    if not (first >= 0 and (first + steps) * width < len(drawn)):
        return PAUSE
    for t in range(steps):
        draws = view(drawn, 1 + (int(first) + t) * width, (width,))
        for i in range(m):
            value = z[t * m + i]
            if len(state) == 1:
                out[t * m + i] = value + draws[i]
                continue
            last = math.nan if state[1 + m + i] else state[1 + i]
            out[t * m + i] = last if draws[0] and state[0] + t > 0 else value
            state[1 + i], state[1 + m + i] = value if value == value else 0.0, value != value
    state[0] += steps
    return 0
