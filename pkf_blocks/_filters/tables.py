"""Packing a model, and its gains, into the tables that kernels read."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from systems import ModelError, PeriodicSystem, SteadyState, steady_state
from systems._equations import lyapunov
from systems._equations.multipliers import log_radius
from systems._equations.riccati import Problem
from systems._support.linalg import (
    EPS,
    Array,
    apply,
    deviations,
    diagonal,
    diagonal_matrix,
    nonzero,
    outer,
    preceding,
    whitening,
)

from .._kernels import layout
from .._kernels.measurement import LOG_ROOT_TWO_PI
from .._kernels.steady import LARGEST_STRIDING

_LONGEST_NOISE_DELAY = 64  # steps that process noise is followed on its way to a noise-free channel


def sizes(model: PeriodicSystem) -> tuple[int, int, int]:
    return model.nstates, model.noutputs, model.ninputs


def _fill(views: tuple, **values: NDArray) -> None:
    for name, value in values.items():
        getattr(views, name)[...] = value


def _first_noisy(problem: Problem, sampled: NDArray, T: Array) -> Array:
    """For each channel, from which sample after an exactly known state it holds fresh noise; 0 for never.

    Any other start, and any gap, can only add to that noise. T whitens R.
    """
    A, C, W, R, S = problem
    P, spread = np.zeros_like(W), np.zeros(W.shape[:2])
    first = (diagonal(T) > 0).astype(float)
    for sample in range(2, min(A.shape[1], _LONGEST_NOISE_DELAY) + 2):
        if (first[sampled] > 0).all():
            break
        K = (A @ P @ C.mT + S) @ T.mT
        P = preceding(A @ P @ A.mT + W - K @ K.mT)
        spread = preceding(np.hypot(apply(np.abs(A), spread), deviations(W)))
        T = whitening(C @ P @ C.mT + R, 1e3 * (apply(np.abs(C), spread) ** 2 + diagonal(R)))
        first[(first == 0) & (diagonal(T) > 0)] = sample
    return first


def phase_table(model: PeriodicSystem) -> Array:
    problem = model._problem()
    table = layout.rows(model.period, layout.width(layout.phase_row, *sizes(model)))
    T = whitening(problem.R)
    singular = ((diagonal(T) == 0) & model.sampled).any(axis=1)
    _fill(
        layout.phase_row(table, *sizes(model)),
        At=model.A.mT,
        Bt=model.B.mT,
        C=model.C,
        Ct=model.C.mT,
        Dt=model.D.mT,
        W=problem.W,
        R=model.R,
        St=problem.S.mT,
        offset=model.offset,
        sampled=model.sampled,
        noisy=_first_noisy(problem, model.sampled, T),
        flags=np.stack([problem.S.any(axis=(1, 2)), singular], axis=1),
    )
    return table


def noise_table(model: PeriodicSystem) -> Array:
    """For the square-root filter: one row per noise source, with its part in v and then in G w."""
    return np.ascontiguousarray(np.roll(model._noise_factor, -model.nstates, axis=1).mT)


def gain_table(
    model: PeriodicSystem, phases: NDArray, L: Array, K: Array, T: Array, variances: Array, gate: float
) -> Array:
    """Rows for `phases`, from filter gains L, predictor gains K, whiteners T and innovation variances."""
    C, D = (M[phases] for M in model._seen()[:2])
    table = layout.rows(len(phases), layout.width(layout.gain_row, *sizes(model)))
    weights, largest = diagonal(T), np.finfo(float).max
    _fill(
        layout.gain_row(table, *sizes(model)),
        At=model.A[phases].mT,
        Kt=K.mT,
        Lt=L.mT,
        Bt=model.B[phases].mT,
        Ct=C.mT,
        Dt=D.mT,
        Tt=T.mT,
        offset=model.offset[phases],
        sampled=model.sampled[phases],
        limit=np.minimum(gate * np.sqrt(nonzero(variances)), largest),
        constant=(np.log(nonzero(weights)) - LOG_ROOT_TWO_PI * (weights > 0)).sum(axis=1, keepdims=True),
    )
    return table


def with_strides(table: Array, restart: int, model: PeriodicSystem, gate: float) -> Array:
    """The table of gains, which repeats from row `restart`, with its four-step maps where they pay."""
    n, m, r = sizes(model)
    terms, count = n + 4 * (m + r), len(table)
    table = table[:, : layout.width(layout.gain_row, n, m, r)]
    striding = n <= LARGEST_STRIDING and terms <= 32 and count <= 10_000 and gate == np.inf
    if striding:
        # The maps round A - K C, and a filter that forgets slowly would sum that error into a bias.
        g = layout.gain_row(table[restart:], n, m, r)
        striding = log_radius((g.At - g.Ct @ g.Kt).mT) < -0.005 * len(g.At)
    longer = layout.rows(count, layout.width(layout.stride_row, n, m, r) if striding else table.shape[1])
    longer[:, : table.shape[1]] = table
    if striding:
        # Take the four steps with each term in turn set to 1.
        stride, rows, basis = layout.stride_row(longer, n, m, r), np.arange(count), np.eye(terms)
        x, estimates = basis[:, :n], []
        for i in range(4):
            g, channels = layout.gain_row(table[rows], n, m, r), slice(i * m, (i + 1) * m)
            u = basis[:, n + 4 * m :][:, i * r : (i + 1) * r]
            e = basis[:, n:][:, channels] - u @ g.Dt - x @ g.Ct
            estimates.append(x + e @ g.Lt)
            stride.offset[:, channels], stride.sampled[:, channels] = g.offset, g.sampled
            x, rows = x @ g.At + e @ g.Kt + u @ g.Bt, np.where(rows + 1 < count, rows + 1, restart)
        stride.outputs[:], stride.onward[:] = np.concatenate(estimates, axis=2), x
        stride.plain[:] = model.sampled.all() and not model.offset.any()
    return longer


def design(model: PeriodicSystem) -> SteadyState:
    return model._once(steady_state)


def steady_table(model: PeriodicSystem, gate: float = np.inf) -> Array:
    steady = design(model)
    T, variances = (
        model._problem().whitener(steady.P_pred, steady.predictor_gain),
        diagonal(steady.innovation_cov),
    )
    table = gain_table(
        model, np.arange(model.period), steady.filter_gain, steady.predictor_gain, T, variances, gate
    )
    return with_strides(table, 0, model, gate)


class HandOver(NamedTuple):
    """The steady gains, and for each phase the steady P above one row of tolerances."""

    gains: Array
    targets: Array


NEVER = HandOver(np.zeros((0, 0)), np.zeros((0, 0, 0)))


def hand_over(model: PeriodicSystem) -> HandOver:
    """When the exact filter may use the steady gains: once P is as near them as its own round-off allows."""
    try:
        steady = design(model)
    except ModelError:
        return NEVER
    problem, P = model._problem(), steady.P_pred
    if ((diagonal(problem.whitener(P, steady.predictor_gain)) == 0) & model.sampled).any():
        return NEVER  # a redundant channel must still be checked against the others
    # Each step leaves some round-off, and the closed loop sums it. Where a variance tends to zero,
    # so does its round-off, and the state's natural size sets a floor.
    scale = model._scales[0]
    loop = problem.closed_loop(steady.predictor_gain)
    summed = lyapunov.solve(loop, diagonal_matrix(problem.round_off(P) + (EPS * scale) ** 2))
    tolerance = np.sqrt(8 * np.sqrt(model.nstates) * (np.abs(diagonal(summed)) + EPS * np.abs(diagonal(P))))
    return HandOver(model._once(steady_table), np.concatenate([P, tolerance[:, None]], axis=1))


def settled(P: Array, target: Array) -> bool:
    """Whether P is within tolerance of one phase's target."""
    return bool((np.abs(P - target[:-1]) <= outer(target[-1])).all())
