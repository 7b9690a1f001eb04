"""The exact filter on factors of the covariance: its prediction, and its kernel.

`sqrt_correction` describes the array of sources that both halves work on.
"""

import math

import numpy as np

from systems._support.jit import Size, Vector, llvm_inline, out_of_line
from systems._support.levels import kernel
from systems._support.linalg import Array

from .codes import CORRECT, FAULTS, OVERFLOW, PAUSE, PREDICT, SCORE, TRACE_ROTATION, WHOLE
from .deferred import (
    CANCELLING,
    ILL_CONDITIONED_STEPS,
    MEAN_DEFERRED,
    DeferredMean,
    deferred_state,
    is_ill_conditioned,
    reflect_means,
)
from .halves import begin, finish
from .layout import (
    CROSS,
    DIFFUSE_RESOLVED,
    DIFFUSE_ROWS,
    LOGLIK,
    NOISE_FREE,
    PHASE,
    SQRT_FORM,
    SQRT_STEPS_LEFT,
    STARTED,
    CovarianceState,
    PhaseRow,
    Rotation,
    correction_row,
    covariance_state,
    factor_state,
    mean_state,
    phase_row,
    position,
    rotation_row,
    trace_row,
    unpack_tables,
    width,
)
from .measurement import decorrelation_size, log_density, predict_mean, sample_phase, trace_mean
from .primitives import accumulate, copy, copy_columns, count, dot, row, scratch, take, view, zero
from .product import add
from .roots import gram, multiply_exactly, reflect
from .sparse import propagate_mean
from .sqrt_correction import correct


def work_size(n: int, m: int) -> int:
    return width(trace_row, n, m) + (2 * n + 1) * 4 * n + 13 * n * n + decorrelation_size(n, m)


@llvm_inline
def predict(
    N: Size, W: Size, model: PhaseRow, pattern: Array, noise_factor: Array, cov: CovarianceState,
    deferred: DeferredMean, Z: Array, array: Array, rotation: Rotation, work: Array,
) -> bool:  # fmt: skip
    """Move the array on, so that F' F = A P[k|k] A' + W. Return whether that is finite.

    This is the time update of Kailath, Sayed and Hassibi, "Linear Estimation", chapter 12: with
    noise_factor' noise_factor = W, Householder reflections T give::

        T [  F[k|k] A'   ]  =  [ F ]
          [ noise_factor ]     [ 0 ]
    """
    n, columns = count(N), count(W)
    finite = n + position(cov.head[DIFFUSE_RESOLVED], len(Z) + 1)  # rows of F[k|k]
    sources = finite + n
    rows, column = view(work, 0, (sources, columns)), scratch(3 * n)
    copy(view(rows, 0, (finite, columns)), view(array, columns, (finite, columns)))
    zero(view(rows, finite * columns, (n, columns)))
    copy_columns(view(rows, finite * columns, (n, columns)), 0, noise_factor, 0, n)
    for i in range(finite):
        predicted, filtered = view(rows, i * columns, (n,)), (i + 1) * columns
        propagate_mean(N, predicted, model.At, view(array, filtered, (n,)), pattern)
        if model.flags[CROSS]:
            accumulate(predicted, 1.0, view(array, filtered + n, (n,)))

    is_finite = True
    for j in range(n):
        lower = view(column, 0, (sources - j,))
        for i in range(j, sources):
            column[i - j] = rows[i, j]
        if deferred.head[MEAN_DEFERRED]:
            reflect_means(deferred.means, 1 + j, lower, view(work, sources * columns, (sources,)))
        norm = reflect(W, view(rows, j * columns, (sources - j, columns)), lower)
        for i in range(j, sources):
            rows[i, j] = 0.0
        rows[j, j], is_finite = norm, is_finite and norm < math.inf
        if norm == 0 and model.flags[CROSS]:  # the samples have revealed all of this state's process noise
            cov.head[NOISE_FREE] = 1.0
    copy_columns(cov.P, 0, rows, 0, n)

    diffuse = view(array, (1 + finite) * columns, (n + len(Z) - finite, columns))
    if len(Z):
        is_finite &= _predict_diffuse(Z, diffuse, model.At)
    if len(rotation.J):
        _trace_rotation(n, rotation, rows, diffuse)
    if deferred.head[MEAN_DEFERRED]:
        _drop_means(n, deferred.means, rows, rotation.shift)
    cov.head[DIFFUSE_ROWS], cov.head[DIFFUSE_RESOLVED] = len(diffuse), 0.0
    return is_finite


# A diffuse start.


@out_of_line
def _predict_diffuse(Z: Array, diffuse: Array, At: Array) -> bool:
    """Z = the rows that are still diffuse, times A'. Return whether it is finite."""
    zero(Z)
    multiply_exactly(view(Z, 0, (len(diffuse), len(At))), diffuse, At)
    flat = view(Z, 0, (Z.size,))
    return dot(flat, flat) < math.inf


# What the smoother and the record functions need.


@out_of_line
def _trace_rotation(n: int, rotation: Rotation, rows: Array, diffuse: Array) -> None:
    """Read J and V off the last columns, which have followed the sources of the start of the step."""
    carried, columns = len(rotation.J), rows.shape[1]
    first = columns - carried
    zero(rotation.J)
    copy_columns(view(rotation.J, 0, (n, carried)), 0, rows, first, carried)
    copy_columns(view(rotation.J, n * carried, (len(diffuse), carried)), 0, diffuse, first, carried)
    gram(rotation.V, view(rows, n * columns, (len(rows) - n, columns)), first)


@out_of_line
def _trace_factors(factors: Rotation, F: Array, Z: Array, diffuse: Array, metric: Array) -> None:
    """Keep F and Z from before the correction, and the rows that it has left diffuse."""
    n = len(F)
    copy(view(factors.F, 0, (n, n)), F)
    copy(view(factors.F, n * n, (len(factors.F) - n, n)), Z)
    zero(factors.Z_filtered)
    copy_columns(view(factors.Z_filtered, 0, (len(diffuse), n)), 0, diffuse, 0, n)
    copy(factors.metric_filtered, metric)


# An ill-conditioned P, during which the mean is deferred: see `deferred`.


@out_of_line
def _drop_means(n: int, means: Array, rows: Array, shift: Array) -> None:
    """The sources after the first n no longer reach the state. Only the smoother still needs their means."""
    columns = rows.shape[1]
    for i in range(n, len(rows)):
        accumulate(shift, means[1 + i], view(rows, (i + 1) * columns - len(shift), shift.shape))
        means[1 + i] = 0.0


@out_of_line
def _predict_deferred_mean(
    N: Size,
    model: PhaseRow,
    x: Array,
    cov: CovarianceState,
    deferred: DeferredMean,
    u: Array,
    rotation: Rotation,
) -> None:
    """x[k+1|k] = base + F' means. Stop deferring once that sum loses nothing."""
    n, base, means = count(N), scratch(N), view(deferred.means, 1, (count(N),))
    add(N, base, None, deferred.base, model.At)
    if len(u):
        add(N, base, base, u, model.Bt)
    copy(deferred.base, base)
    add(N, x, base, means, cov.P)
    for j in range(n):  # no sample corrects the base, so an unstable A can make it far larger than x
        if abs(base[j]) > CANCELLING * (abs(x[j]) + np.sqrt(cov.largest_variance[j])):
            deferred.head[MEAN_DEFERRED] = 0.0
    if not (deferred.head[ILL_CONDITIONED_STEPS] and deferred.head[MEAN_DEFERRED]):
        if len(rotation.J):
            for i in range(n):
                accumulate(rotation.shift, means[i], row(rotation.J, i))
        deferred.head[MEAN_DEFERRED] = 0.0
        zero(deferred.base)
        zero(means)


@kernel(seconds=7.0)
def square_root(
    N: Size, M: Size, W: Size, table: Vector, state: Vector, z: Vector, u: Vector, out: Vector, work: Vector,
    steps: int, mode: int,
) -> int:  # fmt: skip
    """A stage. If the rows of `out` are wider than x, they get a Correction, a Trace and a Rotation.

    It pauses once nothing is diffuse any more, and when the factor need no longer be kept.
    """
    n, m, columns, tables = count(N), count(M), count(W), unpack_tables(table)
    r, period, out_width = tables.r, len(tables.phases), len(out) // steps
    mean = mean_state(state, n, m, r)
    cov = covariance_state(state, mean.end, n)
    halves, u_rows, fault = begin(mean, r, u, out, steps, mode)
    if fault or not halves:
        return fault
    u_width, is_traced = u_rows.shape[1], out_width > n
    if not cov.head[SQRT_FORM] or (u_width > r and not mean.head[STARTED]):
        return PAUSE

    size = correction_row(work, 0, n, m).end
    stored, at = take(work, 0, (size,))
    array, at = take(work, at, (2 * n + 1, columns))
    spare = view(work, at, (len(work) - at,))
    deferred = deferred_state(state, cov.end + size, n)
    factors = factor_state(state, deferred.end, n, 0 if halves == WHOLE else columns)
    flat_Z, metric = view(factors.Z, 0, (n * n,)), factors.metric
    if halves != WHOLE:  # between two half steps, the state holds the correction and the array
        stored, array = view(state, cov.end, (size,)), factors.array
    if halves == CORRECT:
        copy(deferred.before_correction, deferred.whole)
        copy(factors.metric_before, metric)
    sources, k = 2 * n if cov.head[DIFFUSE_ROWS] else n, position(mean.head[PHASE], period)
    no_rotation = rotation_row(work, 0, 0, 0)

    for t in range(steps):
        if halves & CORRECT and not (dot(flat_Z, flat_Z) if sources > n else cov.head[SQRT_STEPS_LEFT]) > 0:
            mean.head[PHASE] = k
            return t * m * FAULTS + PAUSE
        k = sample_phase(mean, row(u_rows, t), r, k, period)
        model, result = phase_row(row(tables.phases, k), n, m, r), view(out, t * out_width, (out_width,))
        inputs, Z = (
            view(u_rows, t * u_width, (r,)),
            view(flat_Z, 0, (position(cov.head[DIFFUSE_ROWS], n + 1), n)),
        )
        correction = correction_row(result if is_traced else stored, 0, n, m)
        traced = rotation_row(result, n, m, sources) if is_traced else no_rotation
        rotation = traced if mode & TRACE_ROTATION else no_rotation
        if halves & CORRECT:
            sample, own_R = (
                view(z, t * m, (m,)),
                view(u_rows, t * u_width + r + 1, (max(u_width - r - 1, 0),)),
            )
            if is_traced:
                copy(traced.metric, metric)
            fault = correct(
                N, M, W, model, mean, cov, deferred, Z, metric, sample, inputs, own_R, tables.gate,
                correction, array, rotation, spare,
            )  # fmt: skip
            if fault:
                return t * m * FAULTS + fault
            if mode & SCORE:
                mean.head[LOGLIK] += log_density(model, mean, own_R, correction)
            if not is_traced:
                copy(view(result, 0, (n,)), correction.x)
        if halves & PREDICT:
            finite = n + position(cov.head[DIFFUSE_RESOLVED], len(Z) + 1)
            if is_traced:
                trace = trace_row(result, n, m)
                trace_mean(trace, mean, k)
                gram(trace.P, cov.P, 0)
                diffuse = view(array, (1 + finite) * columns, (n + len(Z) - finite, columns))
                _trace_factors(traced, cov.P, factors.Z, diffuse, metric)
            noise_factor = (
                correction.P if model.flags[CROSS] else view(row(tables.noise_factors, k), 0, (n, n))
            )
            is_finite = predict(
                N, W, model, tables.pattern, noise_factor, cov, deferred, Z, array, rotation, spare
            )
            if is_traced:
                gram(correction.P, view(array, columns, (finite, columns)), 0)
            fault = (
                predict_mean(N, model, mean, cov, correction, inputs, tables.pattern)
                if is_finite
                else OVERFLOW
            )
            if fault:
                return t * m * FAULTS + fault
            if 0 < deferred.head[ILL_CONDITIONED_STEPS] <= n and not is_ill_conditioned(cov.P):
                deferred.head[ILL_CONDITIONED_STEPS] = 0.0
            if deferred.head[MEAN_DEFERRED]:
                _predict_deferred_mean(N, model, mean.x, cov, deferred, inputs, rotation)
            # The factor is kept while P is ill-conditioned. A row without readings does not count as a step.
            if deferred.head[ILL_CONDITIONED_STEPS] and not dot(flat_Z, flat_Z) > 0:
                cov.head[SQRT_STEPS_LEFT] = max(cov.head[SQRT_STEPS_LEFT], 1)
            elif sources == n and cov.head[SQRT_STEPS_LEFT] < 2**52 and dot(mean.status, mean.status) > 0:
                cov.head[SQRT_STEPS_LEFT] -= 1
            if halves == PREDICT:
                zero(stored)
                zero(array)
                zero(deferred.before_correction)
                zero(factors.metric_before)
            k, mean.head[STARTED] = k + 1 if k + 1 < period else 0, 1.0
    return finish(mean, r, k, z, u_rows, out, mode)
