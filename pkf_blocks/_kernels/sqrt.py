"""The exact filter on factors of the covariance: P = F' F + infinity Z' metric Z.

It works on an array whose rows are sources, and whose columns are these variables::

                          error   process noise   the sources at the start of the step
    a channel's noise   [   0          s                0    ]
    finite sources      [   F          0              I   0  ]
    diffuse sources     [   Z          0              0   I  ]

The second block is there if N is not zero, and the third for the smoother. For each channel, a reflection
makes the top row its white innovation, which the sample then fixes. Nothing is squared, and no variance
is subtracted. A channel that sees a diffuse source fixes that source instead, and the top row takes its
place as a finite source.
"""

import math
from typing import NamedTuple

import numpy as np

from systems._support.jit import Size, Vector, llvm_inline
from systems._support.levels import kernel
from systems._support.linalg import Array

from .codes import CONTRADICTION, CORRECT, FAULTS, OVERFLOW, PAUSE, PREDICT, SCORE, TRACE_ROTATION, WHOLE
from .deferred import (
    CANCELLING,
    ILL_CONDITIONED_STEPS,
    MEAN_DEFERRED,
    DeferredMean,
    deferred_state,
    is_ill_conditioned,
    magnification,
    reflect_means,
)
from .halves import begin, finish
from .layout import (
    ABSENT,
    CROSS,
    DIFFUSE_RESOLVED,
    DIFFUSE_ROWS,
    LOGLIK,
    NOISE_FREE,
    PHASE,
    SQRT_FORM,
    SQRT_STEPS_LEFT,
    STARTED,
    USED,
    USED_FOR_DIFFUSE,
    Correction,
    CovarianceState,
    MeanState,
    PhaseRow,
    correction_row,
    covariance_state,
    mean_state,
    phase_row,
    position,
    trace_row,
    unpack_tables,
    width,
)
from .measurement import (
    ROUND_OFF,
    channel_room,
    contradicts,
    independent,
    innovate,
    is_noisy,
    noise_variance,
    note,
    own_phase,
    predict_mean,
    score,
    screen,
    weigh,
)
from .primitives import accumulate, copy, count, dot, paste, row, scale, scratch, summed, take, view, zero
from .product import add, subtract_outer
from .roots import determine, factorise, gram, hide, is_unknown, multiply_exactly, reflect, weights


class Rotation(NamedTuple):
    """Follows a trace. There are n sources, or 2 n while some are diffuse.

    x[k] is x + (old sources) F, and these are shift + (new sources) J + a rest of covariance V.
    """

    F: Array  # above Z
    metric: Array  # of those rows Z
    Z_filtered: Array  # what is still diffuse after the correction
    metric_filtered: Array
    x: Array
    shift: Array
    J: Array
    V: Array
    end: int


@llvm_inline
def rotation_row(row: Array, n: int, m: int, sources: int) -> Rotation:
    F, at = take(row, trace_row(row, n, m).end, (sources, n))
    metric, at = take(row, at, (sources - n, n))
    Z_filtered, at = take(row, at, (sources - n, n))
    metric_filtered, at = take(row, at, (sources - n, n))
    x, at = take(row, at, (n,))
    shift, at = take(row, at, (sources,))
    J, at = take(row, at, (sources, sources))
    V, at = take(row, at, (sources, sources))
    return Rotation(F, metric, Z_filtered, metric_filtered, x, shift, J, V, at)


class FactorState(NamedTuple):
    """How the state ends, after the deferred mean. Each part is zero beyond the rows that are diffuse."""

    Z: Array
    metric: Array  # between the halves, that of the diffuse rows of the array
    metric_before: Array  # between the halves, that of Z
    array: Array  # between the halves
    end: int


@llvm_inline
def factor_state(state: Array, start: int, n: int, columns: int) -> FactorState:
    Z, at = take(state, start, (n, n))
    metric, at = take(state, at, (n, n))
    metric_before, at = take(state, at, (n, n))
    array, at = take(state, at, (2 * n + 1, columns))
    return FactorState(Z, metric, metric_before, array, at)


def work_size(n: int, m: int) -> int:
    return width(trace_row, n, m) + (2 * n + 1) * 4 * n + 13 * n * n + channel_room(n, m)


@llvm_inline
def _begin(N: Size, c: CovarianceState, Z: Array, array: Array, carried: int, variances: Array) -> None:
    """Fill the array, and the finite variance of each state."""
    n, columns, total = count(N), array.shape[1], 1 + count(N) + len(Z)
    zero(view(array, 0, (total * columns,)))
    paste(view(array, columns, (n, columns)), 0, c.P, 0, n)
    paste(view(array, (1 + n) * columns, (len(Z), columns)), 0, Z, 0, n)
    for i in range(1, total if carried else 0):
        array[i, columns - carried + i - 1] = 1.0
    _note_variances(c, c.P, variances)


@llvm_inline
def _note_variances(c: CovarianceState, rows: Array, variances: Array) -> None:
    for j in range(len(variances)):
        variance = 0.0
        for i in range(len(rows)):
            variance += rows[i, j] * rows[i, j]
        variances[j], c.largest_variance[j] = variance, max(c.largest_variance[j], variance)


@llvm_inline
def correct(
    N: Size, M: Size, W: Size, model: PhaseRow, s: MeanState, c: CovarianceState, d: DeferredMean,
    Z: Array, metric: Array,
    z: Array, u: Array, own: Array, gate: float, found: Correction, array: Array, turn: Rotation, work: Array,
) -> int:  # fmt: skip
    """Fill `array`, of W columns, and condition it on a sample. Return a fault, or 0."""
    n, m, columns, total = count(N), count(M), count(W), 1 + count(N) + len(Z)
    moved, variances, before, column = scratch(N), scratch(N), scratch(N), scratch(2 * n + 1)
    finite, carried, seen_by = 1 + n, len(turn.shift), scratch(N)
    deferring = (d.head[ILL_CONDITIONED_STEPS] != 0 or len(Z) > 0) and columns == n + carried  # never with N
    if deferring and not d.head[MEAN_DEFERRED]:
        copy(d.base, s.x)
    base, d.head[MEAN_DEFERRED] = d.base if deferring else s.x, deferring
    copy(before, view(d.means, 1, (n,)))
    fault = innovate(M, model, s, base, z, u)
    if fault:
        return fault
    if gate < math.inf:
        for i in range(m):
            weights(moved, c.P, row(model.C, i))
            if s.status[i] == USED and not is_unknown(Z, row(model.C, i), view(column, 0, (len(Z),))):
                variance = dot(moved, moved) + noise_variance(model, own, i)
                screen(s, i, s.e[i] - dot(moved, before), variance, gate)
    seen, fault = independent(N, M, model, s, own, work)
    if fault:
        return fault
    room, remaining = view(work, channel_room(n, m), (9 * n,)), view(work, len(work) - n * n, (n, n))
    _begin(N, c, Z, array, carried, variances)
    zero(found.by_channel)
    zero(moved)
    if carried:
        copy(turn.x, base)
        zero(turn.shift)
    top, noise_part = view(array, 0, (columns,)), view(array, n, (n if model.flags[CROSS] else 0,))
    if len(noise_part):
        copy(remaining, model.W)
    strain, magnified = -1.0, 0.0
    for i in range(m):
        if s.status[i] != USED:
            continue
        reads, noise = row(seen.C, i), seen.variances[i]
        surprise = rest = seen.e[i] - dot(reads, moved)  # `rest` is what the means do not take up
        zero(top)
        if noise == 0:
            c.head[NOISE_FREE] = 1.0
        elif len(noise_part):
            scale(noise_part, 1 / np.sqrt(noise), row(seen.St, i))
            subtract_outer(n, remaining, noise_part, noise_part)
            magnified += model.variances[i] / noise  # as is the round-off in what R had left
        rows, known = view(array, 0, (finite, columns)), view(column, 0, (finite,))
        weights(known, rows, reads)
        if deferring:
            surprise -= dot(known, view(d.means, 0, (finite,)))
        known[0] = np.sqrt(noise)
        diffuse = view(array, finite * columns, (total - finite, columns))
        unknown = view(column, finite, (total - finite,))
        spent = finite < total and is_unknown(diffuse, reads, unknown)
        if not spent:
            hide(diffuse, reads)
            if noise == 0:
                floor = (
                    0.0
                    if is_noisy(model, s, own, i)
                    else (n + m) * ROUND_OFF**2 * summed(reads, c.largest_variance)
                )
                if not dot(known, known) > floor:
                    if contradicts(model, s, c, own, i, z[i], moved, surprise):
                        return i * FAULTS + CONTRADICTION
                    continue
        if deferring:
            gain = magnification(diffuse if spent else rows, reads, unknown if spent else known)
            if rest * rest < CANCELLING * gain * noise:  # or else the mean would be the larger number
                d.means[0], rest = -rest / known[0], 0.0
            reflect_means(d.means, 0, known, room)
        deviation = reflect(W, rows, known)
        if spent:  # the top row may now become huge, but no other has to
            weight, fixed = 1 / determine(diffuse, metric, unknown, room), view(room, 0, (columns,))
            copy(fixed, diffuse)
            accumulate(top, -deviation * weight, fixed)
            copy(row(diffuse, 0), top)
            copy(top, fixed)
            s.status[i], d.means[finite], finite = USED_FOR_DIFFUSE, d.means[0], finite + 1
            _note_variances(c, view(array, columns, (finite - 1, columns)), variances)
            strain = max(strain, 0.0)
        else:
            weight = 1 / deviation
            strain = max(strain, summed(reads, variances) * weight * weight)
        d.means[0] = 0.0
        copy(row(found.U, i), top)
        weigh(found, i, reads, weight, rest, moved)
        found.white[i] = weight * surprise
        if len(noise_part):
            copy(row(found.V, i), noise_part)
        if carried:
            accumulate(turn.shift, weight * rest, view(top, columns - carried, (carried,)))
    c.head[DIFFUSE_RESOLVED] = finite - 1 - n
    for i in range(m if d.head[ILL_CONDITIONED_STEPS] else 0):  # an absent channel will come back
        weights(seen_by, c.P, row(model.C, i))
        shared = dot(seen_by, seen_by) + model.variances[i]
        if s.status[i] == ABSENT and summed(row(model.C, i), variances) > CANCELLING * shared:
            strain = math.inf
    if strain > CANCELLING:
        d.head[ILL_CONDITIONED_STEPS] = n + 1
    elif strain >= 0:
        d.head[ILL_CONDITIONED_STEPS] = n if finite > 1 + n else max(d.head[ILL_CONDITIONED_STEPS] - 1, 0)
    copy(found.x, base)
    accumulate(found.x, 1.0, moved)
    if deferring:
        copy(d.base, found.x)
        for i in range(1, finite):
            accumulate(found.x, d.means[i], view(array, i * columns, (n,)))
        for i in range(m):
            weights(moved, c.P, row(model.C, i))
            s.e[i] -= dot(moved, before) if s.status[i] != ABSENT else 0.0
    if len(noise_part):  # the process noise that no channel's noise accounts for, in the room of P
        factorise(found.P, remaining, model.W, min((n + m * magnified) * ROUND_OFF, 1e-10))
    return 0


@llvm_inline
def predict(
    N: Size, W: Size, model: PhaseRow, root: Array, c: CovarianceState, d: DeferredMean, Z: Array,
    array: Array,
    turn: Rotation, work: Array,
) -> bool:  # fmt: skip
    """Move the array on: F' F becomes the covariance of A x + G w. Return whether it is finite."""
    n, columns, carried = count(N), count(W), len(turn.J)
    finite = n + position(c.head[DIFFUSE_RESOLVED], len(Z) + 1)
    left, sources = n + len(Z) - finite, finite + n
    rows, column = view(work, 0, (sources, columns)), scratch(3 * n)
    copy(view(rows, 0, (finite, columns)), view(array, columns, (finite, columns)))
    zero(view(rows, finite * columns, (n, columns)))
    paste(view(rows, finite * columns, (n, columns)), 0, root, 0, n)
    for i in range(finite):
        moving, old = view(rows, i * columns, (n,)), (i + 1) * columns
        add(N, moving, None, view(array, old, (n,)), model.At)
        if model.flags[CROSS]:
            accumulate(moving, 1.0, view(array, old + n, (n,)))
    sound = True
    for j in range(n):
        lower = view(column, 0, (sources - j,))
        for i in range(j, sources):
            column[i - j] = rows[i, j]
        if d.head[MEAN_DEFERRED]:
            reflect_means(d.means, 1 + j, lower, view(work, sources * columns, (sources,)))
        norm = reflect(W, view(rows, j * columns, (sources - j, columns)), lower)
        for i in range(j, sources):
            rows[i, j] = 0.0
        rows[j, j], sound = norm, sound and norm < math.inf
        if norm == 0 and model.flags[CROSS]:  # samples can give away the process noise
            c.head[NOISE_FREE] = 1.0
    paste(c.P, 0, rows, 0, n)
    diffuse = view(array, (1 + finite) * columns, (left, columns))
    if len(Z):
        zero(Z)
        multiply_exactly(view(Z, 0, (left, n)), diffuse, model.At)
        sound = sound and dot(view(Z, 0, (left * n,)), view(Z, 0, (left * n,))) < math.inf
    if carried:
        zero(turn.J)
        paste(view(turn.J, 0, (n, carried)), 0, rows, columns - carried, carried)
        paste(view(turn.J, n * carried, (left, carried)), 0, diffuse, columns - carried, carried)
        gram(turn.V, view(rows, n * columns, (finite, columns)), columns - carried)
    for i in range(n, sources if d.head[MEAN_DEFERRED] else 0):  # these sources no longer reach the state
        accumulate(turn.shift, d.means[1 + i], view(rows, (i + 1) * columns - carried, (carried,)))
        d.means[1 + i] = 0.0
    c.head[DIFFUSE_ROWS], c.head[DIFFUSE_RESOLVED] = left, 0.0
    return sound


@llvm_inline
def _move_base(
    N: Size, model: PhaseRow, s: MeanState, c: CovarianceState, d: DeferredMean, u: Array, turn: Rotation
) -> None:
    """Predict a deferred mean, and add it up for good once that loses nothing."""
    n, moved, means = count(N), scratch(N), view(d.means, 1, (count(N),))
    add(N, moved, None, d.base, model.At)
    if len(u):
        add(N, moved, moved, u, model.Bt)
    copy(d.base, moved)
    add(N, s.x, moved, means, c.P)
    for j in range(n):  # no sample holds the base back, so an unstable A can carry it away
        if abs(moved[j]) > CANCELLING * (abs(s.x[j]) + np.sqrt(c.largest_variance[j])):
            d.head[MEAN_DEFERRED] = 0.0
    if not (d.head[ILL_CONDITIONED_STEPS] and d.head[MEAN_DEFERRED]):
        for i in range(n if len(turn.J) else 0):
            accumulate(turn.shift, means[i], row(turn.J, i))
        d.head[MEAN_DEFERRED] = 0.0
        zero(d.base)
        zero(means)


@kernel(seconds=10.0)
def square_root(
    N: Size, M: Size, W: Size, table: Vector, state: Vector, z: Vector, u: Vector, out: Vector, work: Vector,
    steps: int, mode: int,
) -> int:  # fmt: skip
    """A stage. If the rows of `out` are wider than x, they get a correction, a trace and a rotation.

    It pauses once nothing is diffuse any more, and when the factor need no longer be kept.
    """
    n, m, columns, given = count(N), count(M), count(W), unpack_tables(table)
    r, period, stride = given.r, len(given.phases), len(out) // steps
    s = mean_state(state, n, m, r)
    c = covariance_state(state, s.end, n)
    halves, known, fault = begin(s, r, u, out, steps, mode)
    if fault or not halves:
        return fault
    if not c.head[SQRT_FORM] or (known.shape[1] > r and not s.head[STARTED]):
        return PAUSE
    extra, size = known.shape[1] - r, correction_row(work, 0, n, m).end
    kept, at = take(work, 0, (size,))
    array, at = take(work, at, (2 * n + 1, columns))
    d = deferred_state(state, c.end + size, n)
    stored = factor_state(state, d.end, n, 0 if halves == WHOLE else columns)
    room, unknown, metric = view(work, at, (len(work) - at,)), view(stored.Z, 0, (n * n,)), stored.metric
    if halves != WHOLE:
        kept, array = view(state, c.end, (size,)), stored.array
    if halves == CORRECT:
        copy(d.before_correction, d.whole)
        copy(stored.metric_before, metric)
    sources, k = 2 * n if c.head[DIFFUSE_ROWS] else n, position(s.head[PHASE], period)
    for t in range(steps):
        if halves & CORRECT and not (dot(unknown, unknown) if sources > n else c.head[SQRT_STEPS_LEFT]) > 0:
            s.head[PHASE] = k
            return t * m * FAULTS + PAUSE
        k = own_phase(s, row(known, t), r, k, period)
        model, result = phase_row(row(given.phases, k), n, m, r), view(out, t * stride, (stride,))
        inputs, Z = (
            view(known, t * (r + extra), (r,)),
            view(unknown, 0, (position(c.head[DIFFUSE_ROWS], n + 1), n)),
        )
        found = correction_row(result if stride > n else kept, 0, n, m)
        nothing, none = view(work, 0, (0, 0)), view(work, 0, (0,))
        turn = Rotation(nothing, nothing, nothing, nothing, none, none, nothing, nothing, 0)
        if mode & TRACE_ROTATION:
            turn = rotation_row(result, n, m, sources)
        if halves & CORRECT:
            own, sample = view(known, t * (r + extra) + r + 1, (max(extra - 1, 0),)), view(z, t * m, (m,))
            if stride > n:
                copy(rotation_row(result, n, m, sources).metric, metric)
            fault = correct(
                N, M, W, model, s, c, d, Z, metric, sample, inputs, own, given.gate, found, array, turn, room
            )
            if fault:
                return t * m * FAULTS + fault
            if mode & SCORE:
                s.head[LOGLIK] += score(s, found)
            if stride == n:
                copy(view(result, 0, (n,)), found.x)
        if halves & PREDICT:
            finite = n + position(c.head[DIFFUSE_RESOLVED], len(Z) + 1)
            if stride > n:
                trace, factors = trace_row(result, n, m), rotation_row(result, n, m, sources)
                note(trace, s, k)
                gram(trace.P, c.P, 0)
                copy(view(factors.F, 0, (n, n)), c.P)
                copy(view(factors.F, n * n, (sources - n, n)), unknown)
                diffuse = view(array, (1 + finite) * columns, (n + len(Z) - finite, columns))
                zero(factors.Z_filtered)
                paste(view(factors.Z_filtered, 0, (len(diffuse), n)), 0, diffuse, 0, n)
                copy(factors.metric_filtered, metric)
            root = found.P if model.flags[CROSS] else view(row(given.noise_factors, k), 0, (n, n))
            sound = predict(N, W, model, root, c, d, Z, array, turn, room)
            if stride > n:
                gram(found.P, view(array, columns, (finite, columns)), 0)
            fault = predict_mean(N, model, s, c, found, inputs, given.pattern) if sound else OVERFLOW
            if fault:
                return t * m * FAULTS + fault
            if 0 < d.head[ILL_CONDITIONED_STEPS] <= n and not is_ill_conditioned(c.P):
                d.head[ILL_CONDITIONED_STEPS] = 0.0
            if d.head[MEAN_DEFERRED]:
                _move_base(N, model, s, c, d, inputs, turn)
            if d.head[ILL_CONDITIONED_STEPS] and not dot(unknown, unknown) > 0:
                c.head[SQRT_STEPS_LEFT] = max(c.head[SQRT_STEPS_LEFT], 1)
            elif sources == n and c.head[SQRT_STEPS_LEFT] < 2**52 and dot(s.status, s.status) > 0:
                c.head[SQRT_STEPS_LEFT] -= 1
            if halves == PREDICT:
                zero(kept)
                zero(array)
                zero(d.before_correction)
                zero(stored.metric_before)
            k, s.head[STARTED] = k + 1 if k + 1 < period else 0, 1.0
    return finish(s, r, k, z, known, out, mode)
