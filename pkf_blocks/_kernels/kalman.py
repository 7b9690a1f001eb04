"""The exact filter in covariance form, which hands over to the steady gains and back.

`correct` and `predict` are the textbook's equations. Each rare case follows them under its own name.
"""

import math

import numpy as np

from systems._support.jit import Size, Vector, compiled_as, llvm_inline, out_of_line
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
    contradicts,
    decorrelation_size,
    gate_channel,
    holds_process_noise,
    independent_channels,
    innovate,
    log_density,
    noise_variance,
    predict_mean,
    sample_phase,
    trace_mean,
    update_mean,
    without_overflow,
)
from .primitives import (
    accumulate,
    clear,
    copy,
    count,
    dot,
    is_same,
    mirror,
    row,
    scale,
    scratch,
    take,
    variance_terms,
    view,
    zero,
)
from .product import add, subtract, subtract_outer
from .sparse import propagate_covariance
from .steady import run_fixed_gains

WARNING_CANCELLATION = 1e10  # from here on, fewer than six digits are certain
_PRECISE_CHANNEL = 1e3  # S / r, from which P - P c' c P / S loses so many digits that they are restored


def work_size(n: int, m: int) -> int:
    return width(trace_row, n, m) + n * n + decorrelation_size(n, m)


@llvm_inline
def correct(
    N: Size, M: Size, model: PhaseRow, mean: MeanState, cov: CovarianceState, z: Array, u: Array,
    own_R: Array, gate: float, correction: Correction, work: Array,
) -> int:  # fmt: skip
    """Condition x and the process noise on a sample. Return a fault, or 0.

    This is sequential processing (Anderson and Moore, "Optimal Filtering", section 6.4). For each channel
    in turn, with row c of C, noise variance r, and innovation e given the earlier channels::

        S = c P c' + r          x += P c' e / S          P -= P c' c P / S
    """
    n, m, P = count(N), count(M), correction.P
    fault = innovate(M, model, mean, mean.x, z, u)
    if fault:
        return fault
    if gate < math.inf:
        _apply_gate(N, model, mean, cov.P, own_R, gate)
    X, at = take(work, 0, (n, n))  # the covariance of the error in x with the process noise
    channels, fault = independent_channels(N, M, model, mean, own_R, view(work, at, (len(work) - at,)))
    if fault:
        return fault

    dx, Pc, gain, U = scratch(N), scratch(N), scratch(N), scratch(N)
    prior_variances = scratch(N)
    magnitudes = scratch(N)  # by state, the variance whose round-off may be in P
    for j in range(n):
        prior_variances[j] = cov.P[j, j]
        magnitudes[j] = cov.largest_variance[j] = max(cov.largest_variance[j], prior_variances[j])
    if not is_same(P, cov.P):
        copy(P, cov.P)
    zero(correction.by_channel)
    zero(dx)
    if model.flags[CROSS]:
        zero(X)
    zero_below = 0.0  # the share of its prior variance at which a state counts as known exactly

    for i in range(m):
        if mean.status[i] != USED:
            continue
        c, r = row(channels.C, i), without_overflow(channels.variances[i])
        add(N, Pc, None, c, P)
        S, e = dot(Pc, c) + r, channels.e[i] - dot(c, dx)

        S_terms = variance_terms(c, magnitudes) + r
        if r == 0:
            cov.head[NOISE_FREE], zero_below = 1.0, ROUND_OFF
        if not ROUND_OFF * S_terms < S:
            is_usable, kind = _judge_vanishing_variance(model, mean, cov, own_R, i, z[i], dx, e, S, r)
            if kind:
                fault = i * FAULTS + kind
                if kind != INACCURATE:
                    return fault
            if not is_usable:
                continue

        inverse, root = 1 / S, np.sqrt(S)
        weight = root * inverse
        scale(gain, inverse, Pc)
        scale(U, root, gain)  # P c' / sqrt(S), whose outer product is exactly symmetric
        subtract_outer(N, P, U, U)
        copy(row(correction.U, i), U)
        update_mean(correction, i, c, weight, e, dx)

        if 0 < _PRECISE_CHANNEL * r < S:
            _restore_by_joseph_form(N, P, c, r, gain)
        if model.flags[CROSS]:
            _condition_process_noise(N, X, c, row(channels.St, i), gain, weight, row(correction.V, i))
        if _note_cancellation(mean, cov, magnitudes, U, S_terms * inverse):
            fault = i * FAULTS + INACCURATE

    accumulate(dx, 1.0, mean.x)
    copy(correction.x, dx)
    for j in range(n):
        if P[j, j] <= zero_below * prior_variances[j]:
            clear(P, j)
    return fault


@llvm_inline
def predict(
    N: Size, model: PhaseRow, mean: MeanState, cov: CovarianceState, u: Array, correction: Correction,
    pattern: Array, work: Array,
) -> int:  # fmt: skip
    """Move a correction on to the next step. Return a fault, or 0::

    x[k+1|k] = A x[k|k] + B u          P[k+1|k] = A P[k|k] A' + W
    """
    n, P = count(N), cov.P
    propagate_covariance(N, P, model.At, correction.P, model.W, pattern, view(work, 0, (n, n)))
    if model.flags[CROSS]:
        _subtract_known_noise(N, model.At, model.W, cov, correction.U, correction.V, work)
    finite = True
    for j in range(n):
        finite &= P[j, j] < math.inf
        if P[j, j] <= 0:
            clear(P, j)
            if model.flags[CROSS]:  # the samples have revealed all of this state's process noise
                cov.head[NOISE_FREE] = 1.0
    return predict_mean(N, model, mean, cov, correction, u, pattern) if finite else OVERFLOW


# The gate.


@llvm_inline
def _apply_gate(N: Size, model: PhaseRow, mean: MeanState, P: Array, own_R: Array, gate: float) -> None:
    """Test each channel against the prediction alone, so that the order of the channels does not matter."""
    Pc = scratch(N)
    for i in range(len(model.C)):
        add(N, Pc, None, row(model.C, i), P)
        gate_channel(mean, i, mean.e[i], dot(Pc, row(model.C, i)) + noise_variance(model, own_R, i), gate)


# Noise-free channels, and cancellation.


@llvm_inline
def _judge_vanishing_variance(
    model: PhaseRow, mean: MeanState, cov: CovarianceState, own_R: Array, i: int, z: float, dx: Array,
    e: float, S: float, r: float,
) -> tuple[bool, int]:  # fmt: skip
    """Channel i has an S within round-off of zero. Return whether to use it, and a kind of fault or 0."""
    if r > 0 or holds_process_noise(model, mean, own_R, i):
        # The true S is positive, so digits were lost. At zero, the sample is lost with them.
        return S > 0, 0 if S > 0 else INACCURATE if S == 0 else INDEFINITE
    # The channel is redundant: it must agree with what is known, and adds nothing to it.
    if contradicts(model, mean, cov, own_R, i, z, dx, e):
        return False, CONTRADICTION
    # A caller with a lower limit can start again with square roots, which tell a small variance from none.
    return False, INACCURATE if cov.head[CANCELLATION_LIMIT] < WARNING_CANCELLATION else 0


@llvm_inline
def _restore_by_joseph_form(N: Size, P: Array, c: Array, r: float, gain: Array) -> None:
    """Restore the digits that P has just lost to a precise channel, whose gain is L.

    In exact arithmetic c P = r L' now. Removing the residual c P - r L' from both sides of P gives
    Joseph's (I - L c) P (I - L c)' + L r L', at a cost of n^2.
    """
    residual = scratch(N)
    add(N, residual, None, c, P)
    accumulate(residual, -r, gain)
    accumulate(residual, -dot(c, residual) / 2, gain)
    subtract_outer(N, P, gain, residual)
    subtract_outer(N, P, residual, gain)
    mirror(P)


@llvm_inline
def _note_cancellation(
    mean: MeanState, cov: CovarianceState, magnitudes: Array, U_row: Array, cancellation: float
) -> bool:
    """Track the size of the terms of S over S. Return whether that has just passed its limit."""
    for j in range(len(magnitudes)):  # the error in this S is now in P too
        magnitudes[j] += cancellation * U_row[j] * U_row[j]
    worst = mean.head[CANCELLATION]
    if not cancellation > worst:
        return False
    mean.head[CANCELLATION] = min(cancellation, 1e300)
    return cancellation > cov.head[CANCELLATION_LIMIT] >= worst


# A cross covariance N between the process and measurement noises (Anderson and Moore, section 5.5).


@llvm_inline
def _condition_process_noise(
    N: Size, X: Array, c: Array, St_row: Array, gain: Array, weight: float, V_row: Array
) -> None:
    """V_row = the covariance of the standardised innovation with G w, and X -= gain (c X + St_row)."""
    covariance = scratch(N)
    add(N, covariance, St_row, c, X)
    scale(V_row, weight, covariance)
    subtract_outer(N, X, gain, covariance)


@llvm_inline
def _subtract_known_noise(
    N: Size, At: Array, W: Array, cov: CovarianceState, U: Array, V: Array, work: Array
) -> None:
    """Take from P what the sample has revealed of the process noise: P -= V' U A' + (U A' + V)' V."""
    P, K = cov.P, view(work, 0, U.shape)
    add(N, K, None, U, At)
    subtract(N, P, P, V.T, K)
    add(N, K, V, U, At)
    subtract(N, P, P, K.T, V)
    mirror(P)
    for j in range(count(N)):
        cov.largest_variance[j] = max(cov.largest_variance[j], W[j, j])


# Changes of form.


@out_of_line
def _leave_sqrt_form(N: Size, mean_head: Array, cov: CovarianceState, work: Array) -> None:
    """P = F' F. The factor has kept round-off only in what is known exactly."""
    F = view(work, 0, cov.P.shape)
    copy(F, cov.P)
    add(N, cov.P, None, F.T, F)
    scale(cov.largest_variance, EPS * cov.head[NOISE_FREE], cov.largest_variance)
    cov.head[SQRT_FORM] = mean_head[CANCELLATION] = 0.0


def _settled(P: Array, target: Array) -> bool:
    n = len(P)
    for i in range(n):
        for j in range(i + 1):
            if not abs(P[i, j] - target[i, j]) <= target[n, i] * target[n, j]:
                return False
    return True


@compiled_as(_settled)
def settled(P: Array, target: Array) -> bool:
    """Whether P is within round-off of one phase's steady P, which `target` holds above its tolerances."""
    return bool((np.abs(P - target[:-1]) <= target[-1, :, None] * target[-1]).all())


@kernel(seconds=5.0)
def kalman(
    N: Size, M: Size, _: Size, table: Vector, state: Vector, z: Vector, u: Vector, out: Vector, work: Vector,
    steps: int, mode: int,
) -> int:  # fmt: skip
    """A stage. If the rows of `out` are wider than x, they get a Correction and a Trace."""
    n, m, tables = count(N), count(M), unpack_tables(table)
    r, period, out_width = tables.r, len(tables.phases), len(out) // steps
    mean = mean_state(state, n, m, r)
    cov = covariance_state(state, mean.end, n)
    halves, u_rows, fault = begin(mean, r, u, out, steps, mode)
    if fault or not halves:
        return fault
    if u_rows.shape[1] > r and not mean.head[STARTED]:  # a named P0 depends on the first row's own phase
        return PAUSE
    if cov.head[SQRT_FORM]:
        if cov.head[DIFFUSE_ROWS] or cov.head[SQRT_STEPS_LEFT] > 0 or mean.head[CORRECTED]:
            return PAUSE
        _leave_sqrt_form(N, mean.head, cov, work)

    samples, u_width, is_traced = view(z, 0, (steps, m)), u_rows.shape[1], out_width > n
    size = correction_row(work, 0, n, m).end  # between two half steps, the state holds the correction
    stored = view(work, 0, (size,)) if halves == WHOLE else view(state, cov.end, (size,))
    spare = view(work, size, (len(work) - size,))
    state_P, has_moved = cov.P, False
    if halves == WHOLE:
        # P is kept in `work` meanwhile, which is aligned for vector instructions. Without a trace, that makes
        # P[k|k-1] and P[k|k] one matrix, updated in place.
        P = correction_row(stored, 0, n, m).P
        cov = CovarianceState(cov.head, P, cov.largest_variance, cov.largest_mean, cov.drift, cov.end)
        if not (mean.head[STEADY] and len(tables.gains)):
            copy(P, state_P)
    t, k, warning = 0, position(mean.head[PHASE], period), 0
    while t < steps:
        if mean.head[STEADY] and len(tables.gains):
            if not is_traced:
                t, k = run_fixed_gains(
                    N, M, tables, k, mean, samples, u_rows, view(out, 0, out.shape), t, halves | mode & SCORE
                )
                if t == steps:
                    break
            copy(cov.P, row(tables.steady_P, k))
            mean.head[STEADY] = 0.0

        k = sample_phase(mean, row(u_rows, t), r, k, period)
        model, result = phase_row(row(tables.phases, k), n, m, r), view(out, t * out_width, (out_width,))
        inputs, correction = (
            view(u_rows, t * u_width, (r,)),
            correction_row(result if is_traced else stored, 0, n, m),
        )
        if halves & CORRECT:
            own_R = view(u_rows, t * u_width + r + 1, (max(u_width - r - 1, 0),))
            fault = correct(
                N, M, model, mean, cov, row(samples, t), inputs, own_R, tables.gate, correction, spare
            )
            if fault % FAULTS == INACCURATE and not mode & STRICT:
                warning = warning or t * m * FAULTS + fault
            elif fault:
                return t * m * FAULTS + fault
            if mode & SCORE:
                mean.head[LOGLIK] += log_density(model, mean, own_R, correction)
            if is_traced:
                trace = trace_row(result, n, m)
                trace_mean(trace, mean, k)
                copy(trace.P, cov.P)
            else:
                copy(view(result, 0, (n,)), correction.x)
        if halves & PREDICT:
            fault = predict(N, model, mean, cov, inputs, correction, tables.pattern, spare)
            if fault:
                return t * m * FAULTS + fault
            if halves == PREDICT:
                zero(stored)
            k = k + 1 if k + 1 < period else 0
            may_hand_over = len(tables.gains) > 0 and not is_traced
            if may_hand_over and settled(cov.P, view(row(tables.steady_P, k), 0, (n + 1, n))):
                mean.head[STEADY] = 1.0
        t, has_moved = t + 1, True
    if halves == WHOLE and has_moved:
        copy(state_P, cov.P)
    return finish(mean, r, k, z, u_rows, out, mode) or warning
