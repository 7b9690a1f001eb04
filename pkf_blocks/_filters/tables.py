"""Packing a model, and its gains, into the tables that kernels read."""

from typing import Any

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
    factor,
    nonzero,
    preceding,
    whitening,
)

from .._kernels import layout
from .._kernels.measurement import LOG_ROOT_TWO_PI
from .._kernels.sparse import pack_pattern
from .._kernels.steady import LARGEST_LIFTED
from .._running.row_inputs import RowMatrices

_LONGEST_NOISE_DELAY = 64  # steps that process noise is followed on its way to a noise-free channel
_LARGE = 2**18  # values in a table of p n^2, from which memory counts for more than a second Riccati solve


def sizes(model: PeriodicSystem) -> tuple[int, int, int]:
    return model.nstates, model.noutputs, model.ninputs


def _fill(views: tuple, **values: NDArray) -> None:
    for name, value in values.items():
        getattr(views, name)[...] = value


def _first_noisy(problem: Problem, sampled: NDArray, independent: bool) -> Array:
    """For each channel, from which sample after an exactly known state it holds fresh noise; 0 for never.

    Any other start, and any gap, can only add to that noise.
    """
    A, C, W, R, S = problem
    if independent and (diagonal(R)[sampled] > 0).all():
        return sampled.astype(float)
    T = whitening(R)
    first = (diagonal(T) > 0).astype(float)
    P, spread = np.zeros_like(W), np.zeros(W.shape[:2])
    for sample in range(2, min(A.shape[1], _LONGEST_NOISE_DELAY) + 2):
        if (first[sampled] > 0).all():
            break
        K = (A @ P @ C.mT + S) @ T.mT
        P = preceding(A @ P @ A.mT + W - K @ K.mT)
        spread = preceding(np.hypot(apply(np.abs(A), spread), deviations(W)))
        T = whitening(C @ P @ C.mT + R, 1e3 * (apply(np.abs(C), spread) ** 2 + diagonal(R)))
        first[(first == 0) & (diagonal(T) > 0)] = sample
    return first


def _correlated(model: PeriodicSystem) -> NDArray[np.bool_]:
    """The phases whose R is not diagonal."""
    return np.count_nonzero(model.R, axis=(1, 2)) > np.count_nonzero(diagonal(model.R), axis=1)


def phase_rows(model: PeriodicSystem) -> Array:
    problem, correlated = model._problem(), _correlated(model)
    table = layout.rows(model.period, layout.width(layout.phase_row, *sizes(model)))
    _fill(
        layout.phase_row(table, *sizes(model)),
        At=model.A.mT,
        Bt=model.B.mT,
        C=model.C,
        Ct=model.C.mT,
        Dt=model.D.mT,
        W=problem.W,
        R=model.R,
        variances=diagonal(model.R),
        St=problem.S.mT,
        offset=model.offset,
        sampled=model.sampled,
        noisy_from=_first_noisy(problem, model.sampled, not correlated.any()),
        flags=np.array([problem.S.any(axis=(1, 2)), correlated]).T,
    )
    return table


def _pattern(model: PeriodicSystem) -> Array:
    return pack_pattern(model.A, model._problem().W)


def full_table(model: PeriodicSystem) -> Array:
    """For the covariance form without steady gains, and for the passes back."""
    table = layout.pack_tables(model.ninputs, phases=model._once(phase_rows), pattern=model._once(_pattern))
    model._keep(phase_rows, layout.unpack_tables(table).phases)
    return table


def noise_roots(G: Array, Q: Array) -> Array:
    """Rows that each hold a square F with F' F = G Q G'."""
    n, roots = G.shape[1], (G @ factor(Q)).mT
    if roots.shape[1] > n:
        roots = np.asarray(np.linalg.qr(roots, mode="r"))
    table = layout.rows(len(roots), n * n)
    table[:, : roots[0].size] = roots.reshape(len(roots), -1)
    return table


def root_table(model: PeriodicSystem) -> Array:
    """For the square-root form."""
    return layout.pack_tables(
        model.ninputs,
        phases=model._once(phase_rows),
        noise_factors=noise_roots(model.G, model.Q),
        pattern=model._once(_pattern),
    )


def gated(table: Array, gate: float) -> Array:
    """A table with another gate."""
    if gate == np.inf:
        return table
    return layout.pack_tables(**layout.unpack_tables(table)._replace(gate=gate)._asdict())


def sample_table(model: PeriodicSystem, table: Array, phases: NDArray, own: RowMatrices) -> Array:
    """A table with a row for each sample: that of its phase in `table`, with the sample's own matrices."""
    (n, m, r), source = sizes(model), layout.unpack_tables(table)
    rows, factors = source.phases[phases], source.noise_factors
    views = layout.phase_row(rows, n, m, r)
    transposed = {"At": own.A, "Bt": own.B, "Ct": own.C}
    as_given = {"W": own.Q, "C": own.C, "offset": own.offset}
    _fill(views, **{name: M.mT for name, M in transposed.items() if M is not None})
    _fill(views, **{name: M for name, M in as_given.items() if M is not None})
    views.noisy_from[:] = 0.0  # it was worked out for the model's own matrices
    if len(factors):
        factors = factors[phases] if own.Q is None else noise_roots(np.eye(n)[None], own.Q)
    return layout.pack_tables(r, source.gate, phases=rows, noise_factors=factors)


def noisy_from(model: PeriodicSystem) -> NDArray[np.int64]:
    """`PhaseRow.noisy_from`, for each phase and channel."""
    return layout.phase_row(model._once(phase_rows), *sizes(model)).noisy_from.astype(np.int64)


def whiteners(model: PeriodicSystem, found: layout.Correction, phases: NDArray) -> Array:
    """T with white = T e, for the corrections of samples without gaps."""
    m, rest = model.noutputs, model._seen()[2][phases]
    unmixed, variances = np.broadcast_to(np.eye(m), rest.shape).copy(), diagonal(rest).copy()
    for i in range(m if _correlated(model).any() else 0):  # as the kernels take R apart
        pivot = rest[:, i, i]
        shares = rest[:, i, i + 1 :] * ((pivot > 8 * m * EPS * variances[:, i]) / nonzero(pivot))[:, None]
        variances[:, i + 1 :] += shares**2 * variances[:, i, None]
        for M in (rest, unmixed):
            M[:, i + 1 :] -= shares[:, :, None] * M[:, None, i]
    T, shared = found.weight[:, :, None] * unmixed, found.H @ found.U.mT
    for i in range(1, m):
        T[:, i] -= (shared[:, i, None, :i] @ T[:, :i])[:, 0]
    return T


def gain_table(
    model: PeriodicSystem, phases: NDArray, L: Array, K: Array, T: Array | None, variances: Array, gate: float
) -> Array:
    """Rows for `phases`, from filter gains L, predictor gains K, whiteners T and innovation variances.

    Without T they cannot score.
    """
    C, D = (M[phases] for M in model._seen()[:2])
    table = layout.rows(len(phases), layout.width(layout.gain_row, *sizes(model)))
    weights, largest = np.zeros((1, 1)) if T is None else diagonal(T), np.finfo(float).max
    _fill(
        layout.gain_row(table, *sizes(model)),
        At=model.A[phases].mT,
        Kt=K.mT,
        Lt=L.mT,
        Bt=model.B[phases].mT,
        Ct=C.mT,
        Dt=D.mT,
        Tt=np.zeros(1) if T is None else T.mT,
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
    striding = n <= LARGEST_LIFTED and terms <= 32 and count <= 10_000 and gate == np.inf
    if striding:
        # The maps round A - K C, and a filter that forgets slowly would sum that error into a bias.
        g = layout.gain_row(table[restart:], n, m, r)
        striding = log_radius((g.At - g.Ct @ g.Kt).mT) < -0.005 * len(g.At)
    longer = layout.rows(count, layout.width(layout.lifted_row, n, m, r) if striding else table.shape[1])
    longer[:, : table.shape[1]] = table
    if striding:
        # Take the four steps with each term in turn set to 1.
        stride, rows, basis = layout.lifted_row(longer, n, m, r), np.arange(count), np.eye(terms)
        x, estimates = basis[:, :n], []
        for i in range(4):
            g, channels = layout.gain_row(table[rows], n, m, r), slice(i * m, (i + 1) * m)
            u = basis[:, n + 4 * m :][:, i * r : (i + 1) * r]
            e = basis[:, n:][:, channels] - u @ g.Dt - x @ g.Ct
            estimates.append(x + e @ g.Lt)
            stride.offset[:, channels], stride.sampled[:, channels] = g.offset, g.sampled
            x, rows = x @ g.At + e @ g.Kt + u @ g.Bt, np.where(rows + 1 < count, rows + 1, restart)
        stride.to_estimates[:], stride.to_prediction[:] = np.concatenate(estimates, axis=2), x
        stride.plain[:] = model.sampled.all() and not model.offset.any()
    return longer


def design(model: PeriodicSystem) -> SteadyState:
    return model._once(steady_state)


def steady_covariances(model: PeriodicSystem) -> tuple[Array, Array]:
    """The steady P[k|k-1] and P[k|k], by phase."""
    steady = design(equivalent(model))
    return steady.P_pred, steady.P_filt


def is_wide(model: PeriodicSystem) -> bool:
    """Whether there are so many independent channels that nothing may cost the square of their number."""
    if model.noutputs <= max(16, 2 * model.nstates):
        return False
    return bool((diagonal(model.R) > 0).all() and not _correlated(model).any() and not model.N.any())


def steady_rows(model: PeriodicSystem, gate: float = np.inf) -> Array:
    steady = design(model)
    T, variances = (
        model._problem().whitener(steady.P_pred, steady.predictor_gain),
        diagonal(steady.innovation_cov),
    )
    table = gain_table(
        model, np.arange(model.period), steady.filter_gain, steady.predictor_gain, T, variances, gate
    )
    return with_strides(table, 0, model, gate)


def _narrowed(model: PeriodicSystem) -> tuple[PeriodicSystem, Array]:
    """A wide model as one with n channels of unit noise and the same P, and the map to those channels."""
    weights = model.sampled[:, :, None] / deviations(model.R)[:, :, None]
    basis, C = np.linalg.qr(model.C * weights)
    return PeriodicSystem(model.A, C=C, G=model.G, Q=model.Q, R=1.0), (basis * weights).mT


def _wide_rows(model: PeriodicSystem, gate: float) -> Array:
    narrow, to_narrow = model._once(_narrowed)
    steady = design(narrow)
    variances = (model.C @ steady.P_pred * model.C).sum(axis=2) + diagonal(model.R)
    L, K = steady.filter_gain @ to_narrow, steady.predictor_gain @ to_narrow
    return gain_table(model, np.arange(model.period), L, K, None, variances, gate)


def equivalent(model: PeriodicSystem) -> PeriodicSystem:
    """The cheapest model that has the same steady covariances."""
    return model._once(_narrowed)[0] if model._once(is_wide) else model


def targets(model: PeriodicSystem) -> Array | None:
    """When the exact filter may use the steady gains: once P is as near them as its own round-off allows.

    For each phase, the steady P above one row of tolerances. None if it never may.
    """
    model = equivalent(model)
    try:
        steady = design(model)
    except ModelError:
        return None
    problem, P = model._problem(), steady.P_pred
    if ((diagonal(problem.whitener(P, steady.predictor_gain)) == 0) & model.sampled).any():
        return None  # a redundant channel must still be checked against the others
    # Each step leaves some round-off, and the closed loop sums it. Where a variance tends to zero,
    # so does its round-off, and the state's natural size sets a floor.
    scale = model._scales[0]
    loop = problem.closed_loop(steady.predictor_gain)
    summed = lyapunov.solve(loop, diagonal_matrix(problem.round_off(P) + (EPS * scale) ** 2))
    tolerance = np.sqrt(8 * np.sqrt(model.nstates) * (np.abs(diagonal(summed)) + EPS * np.abs(diagonal(P))))
    return np.concatenate([P, tolerance[:, None]], axis=1)


def covariance_table(model: PeriodicSystem, gate: float, steady: bool) -> Array:
    """For the covariance form, with or without the steady gains."""
    if not steady:
        return gated(model._once(full_table), gate)
    return model._once(_handing_table) if gate == np.inf else _handing_table(model, gate)


def _handing_table(model: PeriodicSystem, gate: float = np.inf) -> Array:
    aims = np.asarray(model._once(targets))
    if model._once(is_wide):
        gains = _wide_rows(model, gate)
    else:
        gains = model._once(steady_rows) if gate == np.inf else steady_rows(model, gate)
    rows = layout.rows(model.period, aims[0].size)
    rows[:, : aims[0].size] = aims.reshape(model.period, -1)
    table = layout.pack_tables(
        model.ninputs,
        gate,
        phases=model._once(phase_rows),
        gains=gains,
        steady_P=rows,
        pattern=model._once(_pattern),
    )
    if gate == np.inf and model.A.size > _LARGE:
        _keep_one_copy(model, layout.unpack_tables(table))
    return table


def _keep_one_copy(model: PeriodicSystem, packed: layout.Tables) -> None:
    """Have the model keep views of its packed table, and not also the parts that went into it."""
    p, n = model.period, model.nstates
    aims: Any = packed.steady_P[:, : (n + 1) * n].reshape(p, n + 1, n)
    model._keep(steady_covariances, (aims[:, :n], model._once(steady_covariances)[1]))
    model._keep(targets, aims)
    model._keep(phase_rows, packed.phases)
    model._keep(steady_rows, None if model._once(is_wide) else packed.gains)
    equivalent(model)._keep(steady_state, None)  # the few who still need it solve again
