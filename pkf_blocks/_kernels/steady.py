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


def _lifted_steps(
    N: Any, M: Any, tables: Tables, k: int, x: Array, z: Array, u: Array, out: Array, t: int
) -> tuple[int, int]:
    """Take four samples at a time, as one linear map (a LiftedRow). Return the t and k reached.

    With few states, the time of a step is the latency of its dependence on the step before, which this pays
    a quarter as often. It leaves the last sample, and any four with a gap, to `run_fixed_gains`.
    """
    n, m, r, gains = count(N), count(M), tables.r, tables.gains
    if len(z) - t < 100 or gains.shape[1] < lifted_row(row(gains, 0), n, m, r).end:
        return t, k
    N4 = fourfold(N)
    centred, estimates, x_next = scratch(fourfold(M)), scratch(N4), scratch(N)
    while t + 4 < len(z):
        step, samples = lifted_row(row(gains, k), n, m, r), view(z, t * m, (4 * m,))
        if not step.plain[0]:
            for i in range(4 * m):
                centred[i] = samples[i] - step.offset[i] if step.sampled[i] else 0.0
            samples = centred
        add(N, x_next, None, samples, view(step.to_prediction, n * n, (4 * m, n)))
        add(N4, estimates, None, samples, view(step.to_estimates, n * 4 * n, (4 * m, 4 * n)))
        if r:
            inputs, before = view(u, t * r, (4 * r,)), n + 4 * m
            add(N, x_next, x_next, inputs, view(step.to_prediction, before * n, (4 * r, n)))
            add(N4, estimates, estimates, inputs, view(step.to_estimates, before * 4 * n, (4 * r, 4 * n)))
        add(N, x_next, x_next, x, view(step.to_prediction, 0, (n, n)))
        if not abs(x_next[0]) < math.inf:  # any NaN or infinity reaches every entry, even through a zero
            break
        add(N4, view(out, t * n, (4 * n,)), estimates, x, view(step.to_estimates, 0, (n, 4 * n)))
        copy(x, x_next)
        t, k = t + 4, k + 4
        while k >= len(gains):
            k -= len(gains) - tables.restart
    return t, k


@compiled_as(_lifted_steps, where=lambda N, *_: isinstance(N, Fixed) and N.value <= LARGEST_LIFTED)
def lifted_steps(
    N: Any, M: Any, tables: Tables, k: int, x: Array, z: Array, u: Array, out: Array, t: int
) -> tuple[int, int]:
    """`_lifted_steps` for a small fixed size, and else nothing, so that no other size has to compile it."""
    return t, k


@llvm_inline
def run_fixed_gains(
    N: Size,
    M: Size,
    tables: Tables,
    k: int,
    mean: MeanState,
    z: Array,
    u_rows: Array,
    out: Array,
    t: int,
    mode: int,
) -> tuple[int, int]:
    """Go from sample t and row k of the gains, and return the t and k reached.

    It stops before a sample with its own phase or noise, and before an innovation that is over its limit
    or NaN, unless gaps are to be skipped.
    """
    n, m, r, gains = count(N), count(M), tables.r, tables.gains
    x, Ax_Bu = scratch(N), scratch(N)
    centred, e, white = scratch(M), scratch(M), scratch(M)
    copy(x, mean.x)
    copy(e, mean.e)
    first, loglik, extra_columns = t, 0.0, u_rows.shape[1] - r
    if mode == WHOLE and not extra_columns:
        t, k = lifted_steps(N, M, tables, k, x, z, u_rows, out, t)
    while t < len(z):
        if extra_columns and (extra_columns > 1 or (u_rows[t, r] >= 0 and u_rows[t, r] != k)):
            break
        step, u, sample = (
            gain_row(row(gains, k), n, m, r),
            view(u_rows, t * (r + extra_columns), (r,)),
            row(z, t),
        )
        if mode & CORRECT:
            for i in range(m):
                centred[i] = sample[i] - step.offset[i] if step.sampled[i] else 0.0
            if r:
                subtract(M, centred, centred, u, step.Dt)
            subtract(M, e, centred, x, step.Ct)
            passes = True
            for i in range(m):
                passes &= abs(e[i]) <= step.limit[i]  # one test catches gaps, infinities and outliers
            if not passes:
                passes = tables.skips_gaps
                for i in range(m):
                    e[i] = e[i] if sample[i] == sample[i] else 0.0
                    passes &= abs(e[i]) <= step.limit[i]
                if not passes:
                    break
            if mode & SCORE:
                add(M, white, None, e, step.Tt)
                loglik += step.constant[0] - dot(white, white) / 2
            else:
                add(N, view(out, t * n, (n,)), x, e, step.Lt)
            if t == len(z) - 1:
                for i in range(m):
                    mean.e[i], mean.status[i] = (
                        e[i],
                        USED if step.sampled[i] and sample[i] == sample[i] else ABSENT,
                    )
        if mode & PREDICT:
            add(N, Ax_Bu, None, x, step.At)
            if r:
                add(N, Ax_Bu, Ax_Bu, u, step.Bt)
            add(N, x, Ax_Bu, e, step.Kt)
            k = k + 1 if k + 1 < len(gains) else tables.restart
        t += 1
    if t > first:
        copy(mean.x, x)
        mean.head[LOGLIK] += loglik
    return t, k


@kernel(seconds=2.0)
def steady(
    N: Size, M: Size, _: Size, table: Vector, state: Vector, z: Vector, u: Vector, out: Vector, work: Vector,
    steps: int, mode: int,
) -> int:  # fmt: skip
    """A stage. It stops with GAP at a sample that the fixed gains cannot take."""
    n, m, tables = count(N), count(M), unpack_tables(table)
    mean = mean_state(state, n, m, tables.r)
    halves, u_rows, fault = begin(mean, tables.r, u, out, steps, mode)
    if fault or not halves:
        return fault
    k = position(mean.head[PHASE], len(tables.gains))
    t, k = run_fixed_gains(
        N,
        M,
        tables,
        k,
        mean,
        view(z, 0, (steps, m)),
        u_rows,
        view(out, 0, out.shape),
        0,
        halves | mode & SCORE,
    )
    return t * m * FAULTS + GAP if t < steps else finish(mean, tables.r, k, z, u_rows, out, mode)


@kernel(seconds=2.0, pace=lambda z: 2e-5 * z.shape[0] * z.shape[1])
def run_fixed_gains_batch(
    N: Size, M: Size, table: Vector, k: int, start: Vector, state: Vector, z: Stack, u: Stack, out: Stack,
    reached: Vector,
) -> None:  # fmt: skip
    """Many series through the same gains, from row k. `reached` gets the number of samples that each took."""
    n, tables = count(N), unpack_tables(table)
    mean = mean_state(state, n, count(M), tables.r)
    for i in range(len(z)):
        copy(mean.x, start)
        estimates = view(out[i], 0, (out[i].size,))
        samples, u_rows = view(z[i], 0, z[i].shape), view(u[i], 0, u[i].shape)
        taken = run_fixed_gains(N, M, tables, k, mean, samples, u_rows, estimates, 0, WHOLE)[0]
        reached[i] = taken if all_finite(mean.x) else 0
