"""The filter with known gains. With e = z - offset - D u - C x::

x[k|k] = x + L e,        x[k+1|k] = A x + K e + B u
"""

import math
from typing import Any

from systems._support.jit import Fixed, Size, Stack, Vector, compiled_as, llvm_inline
from systems._support.levels import kernel
from systems._support.linalg import Array

from .codes import CORRECT, FAULTS, GAP, PREDICT, SCORE, WHOLE
from .halves import begin, finish
from .layout import (
    ABSENT,
    LOGLIK,
    PHASE,
    USED,
    MeanState,
    Tables,
    gain_row,
    lifted_row,
    mean_state,
    position,
    unpack_tables,
)
from .primitives import all_finite, copy, count, dot, fourfold, row, scratch, view
from .product import add, subtract

LARGEST_LIFTED = 8  # states; with more, one step already keeps the processor busy


def _in_fours(
    N: Any, M: Any, given: Tables, k: int, x: Array, z: Array, u: Array, out: Array, t: int
) -> tuple[int, int]:
    """Four samples at a time, in lifted form. With few states a step mostly waits for the one before,
    and this waits a quarter as often. It leaves the last sample, and any four with a gap, to
    `run_fixed_gains`.
    """
    n, m, r, gains = count(N), count(M), given.r, given.gains
    if len(z) - t < 100 or gains.shape[1] < lifted_row(row(gains, 0), n, m, r).end:
        return t, k
    wide = fourfold(N)
    d, estimates, following = scratch(fourfold(M)), scratch(wide), scratch(N)
    while t + 4 < len(z):
        g, samples = lifted_row(row(gains, k), n, m, r), view(z, t * m, (4 * m,))
        if not g.plain[0]:
            for i in range(4 * m):
                d[i] = samples[i] - g.offset[i] if g.sampled[i] else 0.0
            samples = d
        add(N, following, None, samples, view(g.to_prediction, n * n, (4 * m, n)))
        add(wide, estimates, None, samples, view(g.to_estimates, n * 4 * n, (4 * m, 4 * n)))
        if r:
            inputs, before = view(u, t * r, (4 * r,)), n + 4 * m
            add(N, following, following, inputs, view(g.to_prediction, before * n, (4 * r, n)))
            add(wide, estimates, estimates, inputs, view(g.to_estimates, before * 4 * n, (4 * r, 4 * n)))
        add(N, following, following, x, view(g.to_prediction, 0, (n, n)))
        if not abs(following[0]) < math.inf:  # any NaN or infinity reaches every entry, even through a zero
            break
        add(wide, view(out, t * n, (4 * n,)), estimates, x, view(g.to_estimates, 0, (n, 4 * n)))
        copy(x, following)
        t, k = t + 4, k + 4
        while k >= len(gains):
            k -= len(gains) - given.restart
    return t, k


@compiled_as(_in_fours, where=lambda N, *_: isinstance(N, Fixed) and N.value <= LARGEST_LIFTED)
def _stride(
    N: Any, M: Any, given: Tables, k: int, x: Array, z: Array, u: Array, out: Array, t: int
) -> tuple[int, int]:
    """`_in_fours` for a small fixed size, and else nothing. Choosing by type spares the others its cost."""
    return t, k


@llvm_inline
def run_fixed_gains(
    N: Size,
    M: Size,
    given: Tables,
    k: int,
    s: MeanState,
    z: Array,
    known: Array,
    out: Array,
    t: int,
    mode: int,
) -> tuple[int, int]:
    """Go from sample t and row k of the gains, and return the t and k reached.

    It stops before a sample with its own phase or noise, and before an innovation that is over its limit
    or NaN, unless gaps are to be skipped.
    """
    n, m, r, gains = count(N), count(M), given.r, given.gains
    x, driven = scratch(N), scratch(N)
    d, e, white = scratch(M), scratch(M), scratch(M)
    copy(x, s.x)
    copy(e, s.e)
    first, loglik, extra = t, 0.0, known.shape[1] - r
    if mode == WHOLE and not extra:
        t, k = _stride(N, M, given, k, x, z, known, out, t)
    while t < len(z):
        if extra and (extra > 1 or (known[t, r] >= 0 and known[t, r] != k)):
            break
        g, u, sample = gain_row(row(gains, k), n, m, r), view(known, t * (r + extra), (r,)), row(z, t)
        if mode & CORRECT:
            for i in range(m):
                d[i] = sample[i] - g.offset[i] if g.sampled[i] else 0.0
            if r:
                subtract(M, d, d, u, g.Dt)
            subtract(M, e, d, x, g.Ct)
            usual = True
            for i in range(m):
                usual &= abs(e[i]) <= g.limit[i]  # one test catches gaps, infinities and outliers
            if not usual:
                usual = given.skips_gaps
                for i in range(m):
                    e[i] = e[i] if sample[i] == sample[i] else 0.0
                    usual &= abs(e[i]) <= g.limit[i]
                if not usual:
                    break
            if mode & SCORE:
                add(M, white, None, e, g.Tt)
                loglik += g.constant[0] - dot(white, white) / 2
            else:
                add(N, view(out, t * n, (n,)), x, e, g.Lt)
            if t == len(z) - 1:
                for i in range(m):
                    s.e[i], s.status[i] = e[i], USED if g.sampled[i] and sample[i] == sample[i] else ABSENT
        if mode & PREDICT:
            add(N, driven, None, x, g.At)
            if r:
                add(N, driven, driven, u, g.Bt)
            add(N, x, driven, e, g.Kt)
            k = k + 1 if k + 1 < len(gains) else given.restart
        t += 1
    if t > first:
        copy(s.x, x)
        s.head[LOGLIK] += loglik
    return t, k


@kernel(seconds=2.0)
def steady(
    N: Size, M: Size, _: Size, table: Vector, state: Vector, z: Vector, u: Vector, out: Vector, work: Vector,
    steps: int, mode: int,
) -> int:  # fmt: skip
    """A stage."""
    n, m, given = count(N), count(M), unpack_tables(table)
    s = mean_state(state, n, m, given.r)
    halves, known, fault = begin(s, given.r, u, out, steps, mode)
    if fault or not halves:
        return fault
    k = position(s.head[PHASE], len(given.gains))
    t, k = run_fixed_gains(N, M, given, k, s, view(z, 0, (steps, m)), known, out, 0, halves)
    return t * m * FAULTS + GAP if t < steps else finish(s, given.r, k, z, known, out, mode)


@kernel(seconds=2.0, pace=lambda z: 2e-5 * z.shape[0] * z.shape[1])
def run_fixed_gains_batch(
    N: Size, M: Size, table: Vector, k: int, start: Vector, state: Vector, z: Stack, u: Stack, out: Stack,
    reached: Vector,
) -> None:  # fmt: skip
    """Many series through the same gains, from row k. `reached` gets the number of samples that each took."""
    n, given = count(N), unpack_tables(table)
    s = mean_state(state, n, count(M), given.r)
    for i in range(len(z)):
        copy(s.x, start)
        taken = run_fixed_gains(N, M, given, k, s, z[i], u[i], out[i], 0, WHOLE)[0]
        reached[i] = taken if all_finite(s.x) else 0
