"""The exact filter on a factor F of the covariance, P = F' F.

Each row of an array is an independent unit-variance source, and each column a variable::

                    innovation   next error   error   source
    state sources [    F C'         F A'        F        I   ]
    noise sources [    (v)         (G w)        0        0   ]

Householder reflections mix the sources until the first two blocks are triangular. The top rows are then
the white innovations, and the next n are the new F. Nothing is squared, and no variance is subtracted.
"""

import math
from typing import NamedTuple

from systems._support.jit import inline, kernel
from systems._support.linalg import Array

from .kalman import advance_mean
from .layout import (
    CONTRADICTION,
    FAULTS,
    NOT_FINITE,
    OVERFLOW,
    PHASE,
    USED,
    filter_state,
    phase_row,
    position,
    trace_row,
)
from .measurement import ROUND_OFF, contradicts, innovate, is_noisy, mirror, screen, summed
from .primitives import copy, scratch, take
from .product import add, subtract
from .steady import overflow


class Rotation(NamedTuple):
    """Follows a trace row: old sources = white E + new sources J + a rest of covariance V."""

    F: Array
    E: Array
    J: Array
    V: Array
    end: int


@inline
def rotation_row(row: Array, n: int, m: int) -> Rotation:
    F, at = take(row, trace_row(row, n, m).end, (n, n))
    E, at = take(row, at, (m, n))
    J, at = take(row, at, (n, n))
    V, at = take(row, at, (n, n))
    return Rotation(F, E, J, V, at)


def work_size(n: int, m: int, sources: int) -> int:
    """What `square_root` needs after one rotation row."""
    return (n + 1) * (m + 3 * n) + (n + sources) * (m + 3 * n)


@inline
def _squares(array: Array, top: int, column: int) -> float:
    total = 0.0
    for i in range(top, len(array)):
        total += array[i, column] * array[i, column]
    return total


@inline
def _reflect(array: Array, top: int, column: int, v: Array, mixed: Array) -> None:
    """Gather a column, from row `top` down, into one entry that is not negative."""
    rest, norm = array[top:], math.sqrt(_squares(array, top, column))
    if norm == 0:
        return
    # The largest source goes first, which keeps the small ones accurate beside it.
    largest, columns = 0, array.shape[1]
    for i in range(len(rest)):
        if abs(rest[i, column]) > abs(rest[largest, column]):
            largest = i
    sign = math.copysign(1.0, rest[largest, column])
    for j in range(columns):
        rest[largest, j], rest[0, j] = rest[0, j], sign * rest[largest, j]
    lead = rest[0, column] + norm
    for i in range(len(rest)):
        v[i] = rest[i, column] / lead
    v[0] = 1.0
    add(columns, mixed[0], None, v, rest)
    for i in range(len(rest)):
        v[i] *= lead / norm
    subtract(columns, rest, rest, take(v, 0, (len(rest), 1))[0], mixed)
    for j in range(columns):
        rest[0, j] = -rest[0, j]
    for i in range(len(rest)):
        rest[i, column] = 0.0
    rest[0, column] = norm


@inline
def _extract(out: Array, array: Array, top: int, left: int) -> None:
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] = array[top + i, left + j]


@inline
def _gram(out: Array, array: Array, top: int, left: int) -> None:
    """The covariance that the sources from `top` on give to the variables from `left` on."""
    for i in range(len(out)):
        for j in range(i + 1):
            total = 0.0
            for k in range(top, len(array)):
                total += array[k, left + i] * array[k, left + j]
            out[i, j] = total
    mirror(out)


@kernel
def square_root(
    n: int, m: int, phases: Array, noise: Array, state: Array,
    z: Array, u: Array, out: Array, work: Array, trace: Array, gate: float, scoring: bool,
) -> int:  # fmt: skip
    """Filter a chunk. noise[k] holds the first two blocks of the noise sources. `trace` may be empty."""
    r, sources, columns = u.shape[1], noise.shape[1], m + (3 if len(trace) else 2) * n
    s = filter_state(state, n, m, r)
    F, at = take(state, s.end, (n, n))
    peak, at = take(state, at, (n,))
    step, turn = trace_row(work, n, m), rotation_row(work, n, m)
    array, at = take(work, turn.end, (n + sources, columns))
    mixed, at = take(work, at, (1, columns))
    FC, at = take(work, at, (n, m))
    FA, at = take(work, at, (n, n))
    v, slot = scratch(n + sources), scratch(m)
    k = position(s.head[PHASE], len(phases))
    for t in range(len(z)):
        model = phase_row(phases[k], n, m, r)
        bad = innovate(m, model, s, z[t], u[t])
        if bad >= 0:
            return (t * m + bad) * FAULTS + NOT_FINITE
        add(m, FC, None, F, model.Ct)
        add(n, FA, None, F, model.At)
        for i in range(n + sources):
            for j in range(columns):
                array[i, j] = noise[k, i - n, j] if i >= n and j < m + n else 0.0
        for i in range(n):
            peak[i] = max(peak[i], _squares(F, 0, i))
            copy(array[i, :m], FC[i])
            for j in range(n):
                array[i, m + j], array[i, m + n + j] = FA[i, j], F[i, j]
            if len(trace):
                array[i, m + 2 * n + i] = 1.0
        if len(trace):
            copy(turn.F, F)
            _gram(step.P, F, 0, 0)
            _gram(step.S, array, 0, 0)

        top = 0
        for i in range(m):
            screen(s, i, _squares(array, 0, i), gate)
            surprise, weight = s.e[i], 0.0
            for j in range(m):
                step.T[i, j] = 1.0 if i == j else 0.0
            for j in range(i):
                shared = array[int(slot[j]), i]
                surprise -= shared * step.white[j]
                for c in range(j + 1):
                    step.T[i, c] -= shared * step.T[j, c]
            if s.status[i] == USED:
                pivot, size = _squares(array, top, i), summed(model, i, peak)
                if pivot > (0.0 if is_noisy(model, s, i) else (n + m) * ROUND_OFF**2 * size):
                    _reflect(array, top, i, v, mixed)
                    weight = 1 / array[top, i]
                elif contradicts(surprise, _squares(array, 0, i) + 1e-12 * size, z[t, i], s.e[i]):
                    return (t * m + i) * FAULTS + CONTRADICTION
            slot[i], step.white[i], used = top, surprise * weight, weight > 0
            for j in range(i + 1):
                step.T[i, j] *= weight
            for j in range(n):
                step.K[i, j], step.U[i, j] = used * array[top, m + j], used * array[top, m + n + j]
                turn.E[i, j] = used * array[top, columns - n + j]
            top += used

        if len(trace):
            _gram(step.Pf, array, top, m + n)
        for j in range(n):
            _reflect(array, top + j, m + j, v, mixed)
            if not array[top + j, m + j] < math.inf:
                return t * m * FAULTS + OVERFLOW
        _extract(F, array, top, m)
        advance_mean(n, model, s, step, u[t], out[t], scoring)
        if len(trace):
            _extract(turn.J, array, top, m + 2 * n)
            _gram(turn.V, array, top + n, m + 2 * n)
            copy(trace[t], work)
        k = k + 1 if k + 1 < len(phases) else 0
    s.head[PHASE] = k
    return overflow(n, m, state, len(z))
