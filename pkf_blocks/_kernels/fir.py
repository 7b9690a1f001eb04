"""The steady filter as a finite sum over a window of v = (z - offset, u)."""

import math
from typing import NamedTuple

from systems._support.jit import Size, Stack, Vector, llvm_inline
from systems._support.levels import kernel
from systems._support.linalg import Array

from .codes import FAULTS, GAP, PREDICT
from .layout import PHASE, position
from .primitives import copy, count, row, take, view
from .product import add


class Window(NamedTuple):
    """The filter's table, after three numbers: the period, the window and the number of inputs."""

    taps: Array  # (p, window * (m + r), n), oldest sample first
    offset: Array
    sampled: Array
    end: int


@llvm_inline
def window_table(table: Array, n: int, m: int, p: int, terms: int) -> Window:
    taps, at = take(table, 8, (p, terms, n))
    offset, at = take(table, at, (p, m))
    sampled, at = take(table, at, (p, m))
    return Window(taps, offset, sampled, at)


@kernel(seconds=1.0, pace=lambda taps: 8e-6 * len(taps))
def impulse_responses(
    Ft: Stack, drive: Stack, keep: Stack, direct: Stack, work: Stack, taps: Stack, window: int
) -> None:
    """Fill taps (p * window, m + r, n), oldest sample first, by following an impulse from each phase.

    All four are transposed maps: prediction to next prediction, v to next prediction, prediction to
    estimate, and v to estimate.
    """
    p, n = len(Ft), taps.shape[2]
    for start in range(p):
        copy(taps[start * window + window - 1], direct[start])
        copy(work[0], drive[start])
        for age in range(1, window):
            k = (start + age) % p
            add(n, taps[k * window + window - 1 - age], None, work[0], keep[k])
            add(n, work[1], None, work[0], Ft[k])
            copy(work[0], work[1])


@kernel(seconds=1.0)
def fir(
    N: Size, M: Size, _: Size, table: Vector, state: Vector, z: Vector, u: Vector, out: Vector,
    history: Vector, steps: int, mode: int,
) -> int:  # fmt: skip
    """A stage. The state is the phase and the last window - 1 rows of v. `history` holds those and z."""
    n, m, p, r, past = count(N), count(M), int(table[0]), int(table[2]), len(state) - 1
    window, k = window_table(table, n, m, p, past + m + r), position(state[PHASE], p)
    copy(view(history, 0, (past,)), view(state, 1, (past,)))
    for t in range(steps):
        v, offset, sampled = (
            view(history, past + t * (m + r), (m + r,)),
            row(window.offset, k),
            row(window.sampled, k),
        )
        for i in range(m):
            v[i] = z[t * m + i] - offset[i] if sampled[i] else 0.0
            if not abs(v[i]) < math.inf:
                return (t * m + i) * FAULTS + GAP
        for i in range(r):
            v[m + i] = u[t * r + i]
        add(N, view(out, t * n, (n,)), None, view(history, t * (m + r), (past + m + r,)), window.taps[k])
        k = k + 1 if k + 1 < p else 0
    if mode & PREDICT:
        copy(view(state, 1, (past,)), view(history, steps * (m + r), (past,)))
        state[PHASE] = k
    return 0
