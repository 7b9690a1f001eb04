"""The exact filter in covariance form, which hands over to the steady gains and back."""

import math

from systems._support.jit import inline, kernel, pasted
from systems._support.linalg import Array

from .layout import (
    AGE,
    CONTRADICTION,
    FAULTS,
    INACCURATE,
    INDEFINITE,
    LOGLIK,
    NOT_FINITE,
    OVERFLOW,
    PHASE,
    STEADY,
    STRAIN,
    USED,
    Phase,
    State,
    Trace,
    filter_state,
    phase_row,
    position,
    trace_row,
)
from .measurement import (
    ROUND_OFF,
    clear,
    contradicts,
    eliminate,
    innovate,
    is_noisy,
    mirror,
    score,
    screen,
    summed,
)
from .primitives import Size, copy, count, scratch, take
from .product import add, subtract
from .steady import follow, overflow

WARNING_STRAIN = 1e10  # from here on, fewer than six digits are certain


def work_size(n: int, m: int) -> int:
    """What `kalman` needs after one trace row."""
    return n * n + 3 * m * n


@inline
def _whiten(
    N: Size, M: Size, model: Phase, s: State, P: Array, peak: Array, step: Trace, z: Array, gate: float
) -> int:
    """Fill step.T and step.white from step.S. Return a fault, or 0.

    `peak` holds each state's largest variance so far: round-off of that size may still be in P.
    """
    n, m, T, fault = count(N), count(M), step.T, 0
    sizes = scratch(M)
    for j in range(n):
        if P[j, j] > peak[j]:
            peak[j] = P[j, j]
    for i in range(m):
        screen(s, i, step.S[i, i], gate)
        sizes[i] = summed(model, i, peak)
        pivot, size, surprise, weight = eliminate(step.S, T, i), 0.0, 0.0, 0.0
        for j in range(i + 1):
            size += T[i, j] * T[i, j] * sizes[j]
            surprise += T[i, j] * s.e[j]
        if s.status[i] == USED:
            if pivot > ROUND_OFF * size or (is_noisy(model, s, i) and pivot > ROUND_OFF * step.S[i, i]):
                weight = 1 / math.sqrt(pivot)
                strain = size * weight * weight
                if strain > s.head[STRAIN]:
                    if strain > WARNING_STRAIN >= s.head[STRAIN]:
                        fault = i * FAULTS + INACCURATE
                    s.head[STRAIN] = strain if strain < 1e300 else 1e300
            elif is_noisy(model, s, i):
                if step.S[i, i] != 0:
                    return i * FAULTS + INDEFINITE
                fault = i * FAULTS + INACCURATE  # its whole variance was lost, so the sample is too
            elif contradicts(surprise, size, z[i], s.e[i]):
                return i * FAULTS + CONTRADICTION
        for j in range(i + 1):
            T[i, j] *= weight
        step.white[i] = surprise * weight
    return fault


@inline
def _correct(N: Size, M: Size, model: Phase, P: Array, step: Trace, Lt: Array, Z: Array) -> None:
    """step.Pf = P - U' U."""
    n, m, Pf = count(N), count(M), step.Pf
    subtract(N, Pf, P, step.U.T, step.U)
    precise = False
    for i in range(m):
        precise |= 0 < 1e3 * model.R[i, i] < step.S[i, i]
    if precise:
        # That subtraction cancelled. Joseph's form, written as a correction, restores the lost digits:
        # Pf -= L (C Pf' - R L').
        add(N, Lt, None, step.T.T, step.U)
        add(N, Z, None, model.C, Pf)
        subtract(N, Z, Z, model.R, Lt)
        subtract(N, Pf, Pf, Lt.T, Z)
        mirror(Pf)
    for j in range(n):
        if Pf[j, j] <= model.flags[1] * ROUND_OFF * P[j, j]:
            clear(Pf, j)


@inline
def _predict(N: Size, model: Phase, P: Array, step: Trace, PA: Array, AU: Array, V: Array) -> bool:
    """Set step.K and the next P. Return whether P is finite."""
    add(N, PA, None, step.Pf, model.At)
    add(N, P, model.W, model.At.T, PA)
    add(N, step.K, None, step.U, model.At)
    if model.flags[0]:
        copy(AU, step.K)
        add(N, V, None, step.T, model.St)
        add(N, step.K, step.K, step.T, model.St)
        subtract(N, P, P, step.K.T, V)
        subtract(N, P, P, V.T, AU)
    mirror(P)
    finite = True
    for j in range(count(N)):
        finite &= P[j, j] < math.inf
        if P[j, j] < 0:
            clear(P, j)
    return finite


@pasted
def _settled(P: Array, target: Array) -> bool:
    """`target` is the steady P, and in its last row the round-off of each standard deviation."""
    n = len(P)
    for i in range(n):
        for j in range(i + 1):
            if not abs(P[i, j] - target[i, j]) <= target[n, i] * target[n, j]:
                return False
    return True


@kernel
def kalman(
    N: Size, M: Size, phases: Array, gains: Array, targets: Array, state: Array,
    z: Array, u: Array, out: Array, work: Array, trace: Array, gate: float, scoring: bool,
) -> int:  # fmt: skip
    """Filter a chunk. `gains` and `targets` may be empty, for no hand-over, and `trace`, for no record."""
    n, m, r = count(N), count(M), u.shape[1]
    s = filter_state(state, n, m, r)
    P, at = take(state, s.end, (n, n))
    peak, at = take(state, at, (n,))
    step = trace_row(work, n, m)
    square, at = take(work, step.end, (n, n))
    CP, at = take(work, at, (m, n))
    first, at = take(work, at, (m, n))
    second, at = take(work, at, (m, n))
    t, k, warning = 0, position(s.head[PHASE], len(phases)), 0
    while t < len(z):
        if s.head[STEADY] and len(gains):
            t, k = follow(N, M, gains, 0, k, state, z, u, out, t, False, scoring)
            if t == len(z):
                break
            copy(P, targets[k])
            s.head[STEADY] = 0.0

        model = phase_row(phases[k], n, m, r)
        add(N, CP, None, model.C, P)
        add(M, step.S, model.R, CP, model.Ct)
        bad = innovate(M, model, s, z[t], u[t])
        if bad >= 0:
            return (t * m + bad) * FAULTS + NOT_FINITE
        fault = _whiten(N, M, model, s, P, peak, step, z[t], gate)
        if fault:
            warning = t * m * FAULTS + fault
            if fault % FAULTS != INACCURATE:
                return warning
        add(N, step.U, None, step.T, CP)
        _correct(N, M, model, P, step, first, second)
        if len(trace):
            copy(step.P, P)
        if not _predict(N, model, P, step, square, first, second):
            return t * m * FAULTS + OVERFLOW
        advance_mean(N, model, s, step, u[t], out[t], scoring)
        if len(trace):
            copy(trace[t], work)

        t, k = t + 1, k + 1 if k + 1 < len(phases) else 0
        if len(gains) and _settled(P, targets[k]):
            s.head[STEADY] = 1.0
    s.head[PHASE] = k
    return overflow(N, M, state, len(z)) or warning


@pasted
def advance_mean(N: Size, model: Phase, s: State, step: Trace, u: Array, out: Array, scoring: bool) -> None:
    """With the step's gains known, write x[k|k], move the state to x[k+1|k] and complete the trace."""
    s.head[AGE] += s.head[AGE] < count(N)
    copy(step.x, s.x)
    copy(step.e, s.e)
    copy(step.status, s.status)
    add(N, out, step.x, step.white, step.U)
    add(N, s.x, None, step.x, model.At)
    add(N, s.x, s.x, step.white, step.K)
    if len(u):
        add(N, s.x, s.x, u, model.Bt)
    if scoring:
        s.head[LOGLIK] += score(step.T, step.white)
