"""The correction of the square-root filter, in which P = F' F + infinity Z' metric Z.

It is an array algorithm (Kailath, Sayed and Hassibi, "Linear Estimation", chapter 12). Each row of the array
is a *source*: an independent random number, of unit variance or else diffuse. Each column is a variable, and
holds its weights on the sources::

                          error in x   process noise   the sources at the start of the step
    a channel's noise   [     0              s                    0    ]
    finite sources      [     F              0                  I   0  ]
    diffuse sources     [     Z              0                  0   I  ]

The second block of columns is there if N is not zero, and the third for the smoother. For each channel, a
Householder reflection makes the top row its standardised innovation, whose value the sample then gives.
Nothing is squared, and no variance is subtracted.
"""

import math

import numpy as np

from systems._support.jit import Size, llvm_inline, out_of_line
from systems._support.linalg import Array

from .codes import CONTRADICTION, FAULTS
from .deferred import (
    CANCELLING,
    ILL_CONDITIONED_STEPS,
    MEAN_DEFERRED,
    DeferredMean,
    cancellation_in,
    defer_innovation,
)
from .layout import (
    ABSENT,
    CROSS,
    DIFFUSE_RESOLVED,
    NOISE_FREE,
    USED,
    USED_FOR_DIFFUSE,
    Correction,
    CovarianceState,
    MeanState,
    PhaseRow,
    Rotation,
)
from .measurement import (
    ROUND_OFF,
    contradicts,
    decorrelation_size,
    gate_channel,
    holds_process_noise,
    independent_channels,
    innovate,
    noise_variance,
    update_mean,
    without_overflow,
)
from .primitives import (
    accumulate,
    copy,
    copy_columns,
    count,
    dot,
    row,
    scale,
    scratch,
    variance_terms,
    view,
    zero,
)
from .product import subtract_outer
from .roots import eliminate_diffuse, factorise, has_diffuse_part, reflect, remove_diffuse_round_off, weights


@llvm_inline
def correct(
    N: Size, M: Size, W: Size, model: PhaseRow, mean: MeanState, cov: CovarianceState, deferred: DeferredMean,
    Z: Array, metric: Array, z: Array, u: Array, own_R: Array, gate: float,
    correction: Correction, array: Array, rotation: Rotation, work: Array,
) -> int:  # fmt: skip
    """Fill `array`, of W columns, and condition it on a sample. Return a fault, or 0.

    For each channel in turn, with row c of C and noise variance r, an orthogonal T gives::

        T [ sqrt(r)  0 ]  =  [ sqrt(S)  c P / sqrt(S) ]          S = c P c' + r
          [  F c'    F ]     [    0       the new F   ]          x += P c' e / S
    """
    n, m, columns, carried = count(N), count(M), count(W), len(rotation.shift)
    has_cross = model.flags[CROSS] != 0
    # A model with N, whose array has columns for the process noise, never defers its mean.
    is_deferred = (deferred.head[ILL_CONDITIONED_STEPS] != 0 or len(Z) > 0) and columns == n + carried
    dx, variances, prior_means, column = scratch(N), scratch(N), scratch(N), scratch(2 * n + 1)
    x = _choose_base(mean, deferred, is_deferred, prior_means)
    fault = innovate(M, model, mean, x, z, u)
    if fault:
        return fault
    if gate < math.inf:
        _apply_gate(N, model, mean, cov.P, Z, prior_means, own_R, gate)
    channels, fault = independent_channels(N, M, model, mean, own_R, work)
    if fault:
        return fault

    spare = view(work, decorrelation_size(n, m), (9 * n,))
    W_left = view(work, len(work) - n * n, (n, n))  # the process noise that no channel's noise accounts for
    _fill_array(N, cov, Z, array, carried, variances)
    zero(correction.by_channel)
    zero(dx)
    if carried:
        copy(rotation.x, x)
        zero(rotation.shift)
    if has_cross:
        copy(W_left, model.W)
    top, top_noise = view(array, 0, (columns,)), view(array, n, (n,))
    finite, total = 1 + n, 1 + n + len(Z)  # the numbers of rows: without the diffuse ones, and with them
    cancellation = -1.0  # the worst in any S, or -1 if no channel is used
    W_round_off = 0.0  # by how much decorrelating R has magnified the round-off in W_left

    for i in range(m):
        if mean.status[i] != USED:
            continue
        c, r = row(channels.C, i), without_overflow(channels.variances[i])
        e = channels.e[i] - dot(c, dx)
        zero(top)
        if r == 0:
            cov.head[NOISE_FREE] = 1.0
        elif has_cross:
            _share_process_noise(top_noise, W_left, row(channels.St, i), r)
            W_round_off += model.variances[i] / r
        rows, Fc = view(array, 0, (finite, columns)), view(column, 0, (finite,))
        weights(Fc, rows, c)
        innovation = e - dot(Fc, view(deferred.means, 0, (finite,))) if is_deferred else e
        Fc[0] = np.sqrt(r)

        diffuse = view(array, finite * columns, (total - finite, columns))
        Zc = view(column, finite, (total - finite,))
        is_diffuse = finite < total and _observes_diffuse(diffuse, c, Zc)
        if r == 0 and not is_diffuse and _is_redundant(model, mean, cov, own_R, i, c, Fc):
            if contradicts(model, mean, cov, own_R, i, z[i], dx, innovation):
                return i * FAULTS + CONTRADICTION
            continue
        if is_deferred:
            ratio = cancellation_in(diffuse, c, Zc) if is_diffuse else cancellation_in(rows, c, Fc)
            e = defer_innovation(deferred.means, Fc, e, CANCELLING * ratio * r, spare)

        root_S = reflect(W, rows, Fc)
        if is_diffuse:
            weight = _resolve_diffuse_row(top, diffuse, metric, Zc, root_S, spare)
            mean.status[i], deferred.means[finite], finite = USED_FOR_DIFFUSE, deferred.means[0], finite + 1
            _note_variances(cov, view(array, columns, (finite - 1, columns)), variances)
            cancellation = max(cancellation, 0.0)
        else:
            weight = 1 / root_S
            cancellation = max(cancellation, variance_terms(c, variances) * weight * weight)

        deferred.means[0] = 0.0
        copy(row(correction.U, i), top)
        update_mean(correction, i, c, weight, e, dx)
        correction.white[i] = weight * innovation
        if has_cross:
            copy(row(correction.V, i), top_noise)
        if carried:
            accumulate(rotation.shift, weight * e, view(top, columns - carried, (carried,)))

    cov.head[DIFFUSE_RESOLVED] = resolved = finite - 1 - n
    if deferred.head[ILL_CONDITIONED_STEPS] and _absent_channel_cancels(
        N, model, mean.status, cov.P, variances
    ):
        cancellation = math.inf
    _count_ill_conditioned_steps(deferred.head, n, cancellation, resolved > 0)
    copy(correction.x, x)
    accumulate(correction.x, 1.0, dx)
    if is_deferred:
        _add_deferred_mean(
            N, model.C, mean, deferred, cov.P, view(array, 0, (finite, columns)), prior_means, correction.x
        )
    if has_cross:  # the prediction finds this factor in the place of P[k|k]
        factorise(correction.P, W_left, model.W, min((n + m * W_round_off) * ROUND_OFF, 1e-10))
    return 0


@llvm_inline
def _fill_array(
    N: Size, cov: CovarianceState, Z: Array, array: Array, carried: int, variances: Array
) -> None:
    """Lay out F, Z and the identity as above, and set the finite variance of each state."""
    n, columns, total = count(N), array.shape[1], 1 + count(N) + len(Z)
    zero(view(array, 0, (total * columns,)))
    copy_columns(view(array, columns, (n, columns)), 0, cov.P, 0, n)
    copy_columns(view(array, (1 + n) * columns, (len(Z), columns)), 0, Z, 0, n)
    if carried:
        for i in range(1, total):
            array[i, columns - carried + i - 1] = 1.0
    _note_variances(cov, cov.P, variances)


@llvm_inline
def _note_variances(cov: CovarianceState, F: Array, variances: Array) -> None:
    """variances = the diagonal of F' F."""
    for j in range(len(variances)):
        variance = 0.0
        for i in range(len(F)):
            variance += F[i, j] * F[i, j]
        variances[j], cov.largest_variance[j] = variance, max(cov.largest_variance[j], variance)


# The gate.


@llvm_inline
def _apply_gate(
    N: Size, model: PhaseRow, mean: MeanState, F: Array, Z: Array, means: Array, own_R: Array, gate: float
) -> None:
    """Test each channel against the prediction alone. One of infinite variance always passes."""
    Fc, Zc = scratch(N), view(scratch(N), 0, (len(Z),))
    for i in range(len(model.C)):
        weights(Fc, F, row(model.C, i))
        if mean.status[i] == USED and not has_diffuse_part(Z, row(model.C, i), Zc):
            variance = dot(Fc, Fc) + noise_variance(model, own_R, i)
            gate_channel(mean, i, mean.e[i] - dot(Fc, means), variance, gate)


# Noise-free channels.


@llvm_inline
def _is_redundant(
    model: PhaseRow, mean: MeanState, cov: CovarianceState, own_R: Array, i: int, c: Array, Fc: Array
) -> bool:
    """Whether the past and the earlier channels determine channel i: its S = |F c'|^2 is only round-off."""
    floor = 0.0
    if not holds_process_noise(model, mean, own_R, i):
        floor = (len(c) + len(model.C)) * ROUND_OFF**2 * variance_terms(c, cov.largest_variance)
    return not dot(Fc, Fc) > floor


# A cross covariance N between the process and measurement noises.


@llvm_inline
def _share_process_noise(top_noise: Array, W_left: Array, St_row: Array, r: float) -> None:
    """Give the source of a channel's noise its weight s on the process noise, and take s' s from the rest."""
    scale(top_noise, 1 / np.sqrt(r), St_row)
    subtract_outer(len(top_noise), W_left, top_noise, top_noise)


# A diffuse start. This is the limit that Koopman takes in "Exact initial Kalman filtering and smoothing for
# nonstationary time series models" (1997), in factors.


@out_of_line
def _observes_diffuse(diffuse: Array, c: Array, Zc: Array) -> bool:
    """Whether the channel's variance is infinite. Zc gets its weights on the diffuse sources."""
    if has_diffuse_part(diffuse, c, Zc):
        return True
    remove_diffuse_round_off(diffuse, c)
    return False


@out_of_line
def _resolve_diffuse_row(
    top: Array, diffuse: Array, metric: Array, Zc: Array, root_S: float, work: Array
) -> float:
    """The channel observes a diffuse direction, so use it to eliminate one diffuse row. Return its weight.

    That row goes to the top, since the sample gives its value. The old top row, the channel's finite error,
    takes its place as a finite source. Large values stay in that row, so the others keep their precision.
    """
    weight, resolved = 1 / eliminate_diffuse(diffuse, metric, Zc, work), view(work, 0, top.shape)
    copy(resolved, diffuse)
    accumulate(top, -root_S * weight, resolved)
    copy(row(diffuse, 0), top)
    copy(top, resolved)
    return weight


# An ill-conditioned P, during which the mean is deferred: see `deferred`.


@llvm_inline
def _choose_base(mean: MeanState, deferred: DeferredMean, is_deferred: bool, prior_means: Array) -> Array:
    """Return the vector that innovations are taken from, and copy the means of the sources in F."""
    if is_deferred and not deferred.head[MEAN_DEFERRED]:
        copy(deferred.base, mean.x)
    deferred.head[MEAN_DEFERRED] = is_deferred
    copy(prior_means, view(deferred.means, 1, prior_means.shape))
    return deferred.base if is_deferred else mean.x


@out_of_line
def _add_deferred_mean(
    N: Size,
    C: Array,
    mean: MeanState,
    deferred: DeferredMean,
    F: Array,
    rows: Array,
    prior_means: Array,
    x: Array,
) -> None:
    """So far x[k|k] and the innovations refer to the base. Add what the means of the sources give to each."""
    copy(deferred.base, x)
    for i in range(1, len(rows)):
        accumulate(x, deferred.means[i], view(row(rows, i), 0, x.shape))
    Fc = scratch(N)
    for i in range(len(C)):
        if mean.status[i] != ABSENT:
            weights(Fc, F, row(C, i))
            mean.e[i] -= dot(Fc, prior_means)


@out_of_line
def _absent_channel_cancels(N: Size, model: PhaseRow, status: Array, F: Array, variances: Array) -> bool:
    """Whether a channel that is missing now will read a small difference of large variances on its return."""
    Fc = scratch(N)
    for i in range(len(status)):
        if status[i] == ABSENT:
            weights(Fc, F, row(model.C, i))
            if variance_terms(row(model.C, i), variances) > CANCELLING * (dot(Fc, Fc) + model.variances[i]):
                return True
    return False


@llvm_inline
def _count_ill_conditioned_steps(head: Array, n: int, cancellation: float, resolved: bool) -> None:
    """P counts as ill-conditioned until n samples have passed with neither cancellation nor a diffuse row."""
    if cancellation > CANCELLING:
        head[ILL_CONDITIONED_STEPS] = n + 1
    elif cancellation >= 0:
        head[ILL_CONDITIONED_STEPS] = n if resolved else max(head[ILL_CONDITIONED_STEPS] - 1, 0)
