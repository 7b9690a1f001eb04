"""The exact filter in covariance form, which hands over to the steady gains and back."""

import math

import numpy as np

from systems._support.jit import Size, Vector, compiled_as, llvm_inline
from systems._support.levels import kernel
from systems._support.linalg import EPS, Array

from .codes import (
    CONTRADICTION,
    CORRECT,
    FAULTS,
    INACCURATE,
    INDEFINITE,
    OVERFLOW,
    PAUSE,
    PREDICT,
    SCORE,
    STRICT,
    WHOLE,
)
from .halves import begin, finish
from .layout import (
    CANCELLATION,
    CANCELLATION_LIMIT,
    CORRECTED,
    CROSS,
    DIFFUSE_ROWS,
    LOGLIK,
    NOISE_FREE,
    PHASE,
    SQRT_FORM,
    SQRT_STEPS_LEFT,
    STARTED,
    STEADY,
    USED,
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
from .primitives import (
    accumulate,
    clear,
    copy,
    count,
    dot,
    mirror,
    row,
    scale,
    scratch,
    summed,
    take,
    view,
    zero,
)
from .product import add, subtract, subtract_outer
from .sparse import propagate_covariance
from .steady import run_fixed_gains

WARNING_CANCELLATION = 1e10  # from here on, fewer than six digits are certain


def work_size(n: int, m: int) -> int:
    return width(trace_row, n, m) + n * n + channel_room(n, m)


@llvm_inline
def correct(
    N: Size, M: Size, model: PhaseRow, s: MeanState, c: CovarianceState, z: Array, u: Array,
    own: Array, gate: float,
    found: Correction, work: Array,
) -> int:  # fmt: skip
    """Condition x and the process noise on a sample. Return a fault, or 0. For each channel in turn::

    pivot = c P c' + r          x += P c' e / pivot          P -= P c' c P / pivot
    """
    n, m, P = count(N), count(M), found.P
    moved, level, shared, gain, rest = scratch(N), scratch(N), scratch(N), scratch(N), scratch(N)
    fault = innovate(M, model, s, s.x, z, u)
    if fault:
        return fault
    if gate < math.inf:
        for i in range(m):
            add(N, shared, None, row(model.C, i), c.P)
            screen(s, i, s.e[i], dot(shared, row(model.C, i)) + noise_variance(model, own, i), gate)
    X, at = take(work, 0, (n, n))  # the covariance of the error in x with the process noise
    seen, fault = independent(N, M, model, s, own, view(work, at, (channel_room(n, m),)))
    if fault:
        return fault
    for j in range(n):
        level[j] = c.largest_variance[j] = max(c.largest_variance[j], c.P[j, j])
    copy(P, c.P)
    zero(found.by_channel)
    zero(moved)
    if model.flags[CROSS]:
        zero(X)
    exact = 0.0
    for i in range(m):
        if s.status[i] != USED:
            continue
        reads, noise = row(seen.C, i), seen.variances[i]
        add(N, shared, None, reads, P)
        pivot, size = dot(shared, reads) + noise, summed(reads, level) + noise
        surprise = seen.e[i] - dot(reads, moved)
        if noise == 0:
            exact = c.head[NOISE_FREE] = 1.0
        if not pivot > ROUND_OFF * size:
            if not (noise > 0 or is_noisy(model, s, own, i)):
                if contradicts(model, s, c, own, i, z[i], moved, surprise):
                    return i * FAULTS + CONTRADICTION
                if (
                    c.head[CANCELLATION_LIMIT] < WARNING_CANCELLATION
                ):  # square roots can tell a small variance from none
                    fault = i * FAULTS + INACCURATE
                continue
            if not pivot >= 0:
                return i * FAULTS + INDEFINITE
            if pivot == 0:
                fault = i * FAULTS + INACCURATE  # its whole variance was lost, so the sample is too
                continue
        inverse, U = 1 / pivot, row(found.U, i)
        weight, strain = np.sqrt(pivot) * inverse, size * inverse
        scale(gain, inverse, shared)
        scale(shared, weight, shared)
        subtract_outer(N, P, shared, shared)
        if 0 < 1e3 * noise < pivot:
            # That subtraction cancelled. Joseph's form, as a correction, restores the lost digits: it
            # removes the error d = c P - r L' from both sides.
            add(N, rest, None, reads, P)
            accumulate(rest, -noise, gain)
            accumulate(rest, -dot(reads, rest) / 2, gain)
            subtract_outer(N, P, gain, rest)
            subtract_outer(N, P, rest, gain)
            mirror(P)
        copy(U, shared)
        weigh(found, i, reads, weight, surprise, moved)
        if model.flags[CROSS]:
            add(N, rest, row(seen.St, i), reads, X)
            scale(row(found.V, i), weight, rest)
            subtract_outer(N, X, gain, rest)
        for j in range(n):  # the error in this pivot is now in P too
            level[j] += strain * shared[j] * shared[j]
        if strain > s.head[CANCELLATION]:
            if strain > c.head[CANCELLATION_LIMIT] >= s.head[CANCELLATION]:
                fault = i * FAULTS + INACCURATE
            s.head[CANCELLATION] = min(strain, 1e300)
    for j in range(n):
        found.x[j] = s.x[j] + moved[j]
        if P[j, j] <= exact * ROUND_OFF * c.P[j, j]:
            clear(P, j)
    return fault


@llvm_inline
def predict(
    N: Size,
    model: PhaseRow,
    s: MeanState,
    c: CovarianceState,
    u: Array,
    found: Correction,
    pattern: Array,
    work: Array,
) -> int:
    """Move a correction on to the next step. Return a fault, or 0. With K = U A' + V::

    P[k+1] = A P[k|k] A' + W - K' V - V' U A'
    """
    n, m, P = count(N), len(found.white), c.P
    PA, at = take(work, 0, (n, n))
    propagate_covariance(N, P, model.At, found.P, model.W, pattern, PA)
    if model.flags[CROSS]:
        K = view(work, at, (m, n))
        add(N, K, None, found.U, model.At)
        subtract(N, P, P, found.V.T, K)
        add(N, K, found.V, found.U, model.At)
        subtract(N, P, P, K.T, found.V)
        for j in range(n):
            c.largest_variance[j] = max(c.largest_variance[j], model.W[j, j])
        mirror(P)
    finite = True
    for j in range(n):
        finite &= P[j, j] < math.inf
        if P[j, j] <= 0:
            clear(P, j)
            c.head[NOISE_FREE] = max(
                c.head[NOISE_FREE], model.flags[CROSS]
            )  # samples can give away the process noise
    return predict_mean(N, model, s, c, found, u, pattern) if finite else OVERFLOW


def _settled(P: Array, target: Array) -> bool:
    n = len(P)
    for i in range(n):
        for j in range(i + 1):
            if not abs(P[i, j] - target[i, j]) <= target[n, i] * target[n, j]:
                return False
    return True


@compiled_as(_settled)
def settled(P: Array, target: Array) -> bool:
    """Whether P is within round-off of one phase's target."""
    return bool((np.abs(P - target[:-1]) <= target[-1, :, None] * target[-1]).all())


@kernel(seconds=6.0)
def kalman(
    N: Size, M: Size, _: Size, table: Vector, state: Vector, z: Vector, u: Vector, out: Vector, work: Vector,
    steps: int, mode: int,
) -> int:  # fmt: skip
    """A stage. If the rows of `out` are wider than x, they get a correction and a trace."""
    n, m, given = count(N), count(M), unpack_tables(table)
    r, period, stride = given.r, len(given.phases), len(out) // steps
    s = mean_state(state, n, m, r)
    c = covariance_state(state, s.end, n)
    halves, known, fault = begin(s, r, u, out, steps, mode)
    if fault or not halves:
        return fault
    if known.shape[1] > r and not s.head[STARTED]:
        return PAUSE
    if c.head[SQRT_FORM]:
        if c.head[DIFFUSE_ROWS] or c.head[SQRT_STEPS_LEFT] > 0 or s.head[CORRECTED]:
            return PAUSE
        F = view(work, 0, (n, n))
        copy(F, c.P)
        add(N, c.P, None, F.T, F)
        scale(
            c.largest_variance, EPS * c.head[NOISE_FREE], c.largest_variance
        )  # the roots keep round-off only in what is known exactly
        c.head[SQRT_FORM] = s.head[CANCELLATION] = 0.0
    samples, extra = view(z, 0, (steps, m)), known.shape[1] - r
    size = correction_row(work, 0, n, m).end
    kept = view(work, 0, (size,)) if halves == WHOLE else view(state, c.end, (size,))
    room = view(work, size, (len(work) - size,))
    t, k, warning = 0, position(s.head[PHASE], period), 0
    while t < steps:
        if s.head[STEADY] and len(given.gains):
            if stride == n:
                t, k = run_fixed_gains(N, M, given, k, s, samples, known, out, t, halves | mode & SCORE)
                if t == steps:
                    break
            copy(c.P, row(given.steady_P, k))
            s.head[STEADY] = 0.0

        k = own_phase(s, row(known, t), r, k, period)
        model, result = phase_row(row(given.phases, k), n, m, r), view(out, t * stride, (stride,))
        inputs = view(known, t * (r + extra), (r,))
        found = correction_row(result if stride > n else kept, 0, n, m)
        if halves & CORRECT:
            own = view(known, t * (r + extra) + r + 1, (max(extra - 1, 0),))
            fault = correct(N, M, model, s, c, row(samples, t), inputs, own, given.gate, found, room)
            if fault % FAULTS == INACCURATE and not mode & STRICT:
                warning = warning or t * m * FAULTS + fault
            elif fault:
                return t * m * FAULTS + fault
            if mode & SCORE:
                s.head[LOGLIK] += score(s, found)
            if stride > n:
                trace = trace_row(result, n, m)
                note(trace, s, k)
                copy(trace.P, c.P)
            else:
                copy(view(result, 0, (n,)), found.x)
        if halves & PREDICT:
            fault = predict(N, model, s, c, inputs, found, given.pattern, room)
            if fault:
                return t * m * FAULTS + fault
            if halves == PREDICT:
                zero(kept)
            k = k + 1 if k + 1 < period else 0
            if len(given.gains) and stride == n and settled(c.P, view(row(given.steady_P, k), 0, (n + 1, n))):
                s.head[STEADY] = 1.0
        t += 1
    return finish(s, r, k, z, known, out, mode) or warning
