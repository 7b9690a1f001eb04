"""From a state-space model to ARMA form, by eliminating the state."""

import warnings

import numpy as np

from .._design.gains import steady_state
from .._equations.multipliers import log_radius
from .._equations.scaling import natural_scales, rescaled
from .._model.system import PeriodicSystem
from .._support.arguments import check_model
from .._support.errors import ModelError
from .._support.linalg import Array, deviations, factor, nonzero
from .arma import PeriodicARMA, from_arma

# What counts as zero beside signals of size one. Poles that crowd together need the finer ones.
_TOLERANCES = (1e-10, 1e-12, 1e-14)
_FAITHFUL = 1e-8
_MAX_ORDER = 400


def to_arma(model: PeriodicSystem) -> PeriodicARMA:
    """The ARMA model of lowest order with the input response and autocovariances of `model`.

    Its noise e[k] is the steady innovation, so a noisy model needs a steady state. A noise-free
    model gives variance 0. The order can exceed n where some phases see little of the state.

    Coefficients cannot hold many poles that crowd together, as when a plant is sampled very fast.
    The result's response is therefore compared with the model's, and a mismatch is a warning.

    Parameters
    ----------
    model : PeriodicSystem
        With every channel sampled in every phase.

    Returns
    -------
    PeriodicARMA
    """
    if not check_model(model).sampled.all():
        raise ModelError(
            "model has channels that are not sampled in some phases, which an ARMA model cannot express. "
            "Convert the model without sampled=, and mark the absent samples with NaN."
        )
    p, m, n = model.C.shape
    K, variance = np.zeros((p, n, m)), model.R
    if model._noise()[0].any() or (n and model.R.any() and not model.B.any()):
        design = steady_state(model)
        K, variance = design.predictor_gain, design.innovation_cov

    # Work where states, outputs and inputs all have size one.
    drive = K @ factor(variance)
    noise = drive @ drive.mT
    effort = _input_scales(model, noise, variance)
    B, D = model.B * effort, model.D * effort
    state, channel = natural_scales(model.A, model.C, noise + B @ B.mT, variance + D @ D.mT)
    A, C = rescaled(model.A, state, state), rescaled(model.C, channel, state)
    B, D, K = B / state[:, None], D / channel[:, None], rescaled(K, state, channel)
    sources = np.concatenate([drive / state[:, None], B], axis=2)
    # With nothing to drive it, the model is its free response, and every state counts.
    driven = sources.any() or variance.any() or D.any()
    reach = _reachable(A, sources) if driven else np.tile(np.eye(n), (p, 1, 1))
    noisy = (deviations(variance) > 0)[:, None, :]
    into, through = np.concatenate([K * noisy, B], 2), np.concatenate([np.eye(m) * noisy, D], 2)
    root = factor(variance) / channel[:, None]
    original = PeriodicSystem(A, sources, C, np.concatenate([root, D], axis=2))
    candidates, highest = [], min(_MAX_ORDER, n * p)
    for tolerance in _TOLERANCES:
        if (found := _eliminate(A, C, reach, into, through, tolerance, highest)) is None:
            break
        candidates.append((_mismatch(original, root, *found), found))
        highest = min(highest, max(M.shape[1] for M in found) + n)
        if candidates[-1][0] <= _FAITHFUL / 100:
            break
    if not candidates:
        raise ModelError(
            f"model needs an ARMA order above the limit of {_MAX_ORDER}; keep it in state-space form."
        )
    # A finer tolerance may raise the order, so it has to earn that.
    least = min(error for error, _ in candidates)
    error, (ar, ma, exog) = next(pair for pair in candidates if pair[0] <= 10 * least)
    if error > _FAITHFUL:
        warnings.warn(
            f"The ARMA form is ill-conditioned: its response differs from that of model by {error:.0e} "
            "(relative). Keep the state-space form, or sample more slowly.",
            stacklevel=2,
        )
    return PeriodicARMA(
        ar=rescaled(ar, 1 / channel, 1 / channel),
        ma=rescaled(ma, 1 / channel, 1 / channel),
        variance=variance,
        mean=model.offset,
        exog=rescaled(exog, 1 / channel, 1 / effort),
    )


def _mismatch(original: PeriodicSystem, root: Array, ar: Array, ma: Array, exog: Array) -> float:
    """Relative difference of the two responses to a random input. Both take (e / root, u) as inputs."""
    p, m, _ = root.shape
    if not m:
        return 0.0
    drive = np.zeros((p, max(ma.shape[1] + 1, exog.shape[1]), m, original.ninputs))
    drive[:, 0, :, :m], drive[:, : exog.shape[1], :, m:] = root, exog
    for lag in range(1, ma.shape[1] + 1):
        drive[:, lag, :, :m] = ma[:, lag - 1] @ np.roll(root, lag, axis=0)
    # An unstable model is followed only while it magnifies round-off by a thousand.
    growth = max(log_radius(original.A) / p, 1e-9)
    u = np.random.default_rng(0).standard_normal((int(min(500 + p, 1 + 7 / growth)), original.ninputs))
    copy = from_arma(PeriodicARMA(ar, variance=np.zeros((m, m)), exog=drive))
    wanted, found = (system.simulate(len(u), u, rng=0).z for system in (original, copy))
    with np.errstate(all="ignore"):
        error = np.abs(found - wanted).max() / np.abs(wanted).max(initial=1.0)
    return float(np.nan_to_num(error, nan=np.inf))


def _input_scales(model: PeriodicSystem, noise: Array, variance: Array) -> Array:
    """The size at which each input moves the model about as much as the noise does."""
    state, channel = natural_scales(model.A, model.C, noise, variance)
    effect = np.concatenate([model.B / state[:, None], model.D / channel[:, None]], axis=1)
    return 1 / nonzero(np.abs(effect).max(axis=(0, 1), initial=0))


def _reachable(A: Array, sources: Array) -> Array:
    """Orthonormal columns, padded with zeros, that span the states the sources can reach in each phase."""
    p, n, _ = A.shape
    reach = np.zeros((p, n, n))
    for _ in range(n + 2):
        before = np.count_nonzero(reach.any(axis=1))
        for k in range(p):
            basis, weights, _ = np.linalg.svd(np.hstack([A[k] @ reach[k], sources[k]]), full_matrices=False)
            reach[(k + 1) % p] = basis * (weights > 1e-12 * weights.max(initial=1.0))
        if np.count_nonzero(reach.any(axis=1)) == before:
            break
    return reach


def _eliminate(
    A: Array, C: Array, reach: Array, B: Array, D: Array, tolerance: float, highest: int
) -> tuple[Array, Array, Array] | None:
    """ar, ma and exog of the innovations form (A, B, C, D), whose inputs are (e, u)."""
    p, m, n = C.shape
    width = B.shape[2]
    # At order q, outputs[k, i] gives y[k-i] in terms of x[k-q] and (e, u) at k-q, ..., k.
    outputs = np.concatenate([C, D], axis=2)[:, None]
    for q in range(highest + 1):
        free = outputs[..., :n] @ np.roll(reach, q, axis=0)[:, None]
        forced = outputs[..., n:].reshape(p, q + 1, m, q + 1, width)
        if (ar := _recurrence(free, q, tolerance)) is not None:
            break
        A0, B0, C0, D0 = (np.roll(M, q + 1, axis=0)[:, None] for M in (A, B, C, D))
        outputs = np.concatenate([outputs[..., :n] @ A0, outputs[..., :n] @ B0, outputs[..., n:]], axis=3)
        oldest = np.concatenate([C0, D0, np.zeros((p, 1, m, (q + 1) * width))], axis=3)
        outputs = np.concatenate([outputs, oldest], axis=1)
    else:
        return None

    # Where ar is not unique, spend the freedom on fewer MA terms, then on fewer AR terms.
    for j in range(q):
        stricter = np.concatenate([free, forced[:, :, :, j, :m]], axis=3)
        if (shorter := _recurrence(stricter, q, tolerance)) is None:
            break
        free, ar = stricter, shorter
    while ar.shape[1] and (shorter := _recurrence(free, ar.shape[1] - 1, tolerance)) is not None:
        ar = shorter
    rest = forced[:, 0] - np.einsum("kiab,kibjc->kajc", ar, forced[:, 1 : ar.shape[1] + 1])
    rest = rest.transpose(0, 2, 1, 3)[:, ::-1]
    return (
        _trimmed(ar, tolerance),
        _trimmed(rest[:, 1:, :, :m], tolerance),
        _trimmed(rest[..., m:], tolerance, 1),
    )


def _recurrence(rows: Array, order: int, tolerance: float) -> Array | None:
    """ar with rows[k, 0] = sum_i ar[k, i] rows[k, 1 + i] in every phase k, if there is one."""
    p, _, m, width = rows.shape
    target, past = rows[:, 0], rows[:, 1 : order + 1].reshape(p, order * m, width)
    left, weights, right = np.linalg.svd(past, full_matrices=False)
    size = np.abs(rows).max(axis=(1, 2, 3), initial=0)[:, None]
    kept = weights > tolerance / 100 * size
    along = (target @ right.mT) * kept[:, None, :]
    if (np.abs(target - along @ right) > tolerance * size[:, None]).any():
        return None
    ar = (along / nonzero(weights)[:, None, :]) @ left.mT
    return ar.reshape(p, m, order, m).transpose(0, 2, 1, 3)


def _trimmed(coefficients: Array, tolerance: float, least: int = 0) -> Array:
    used = np.flatnonzero(np.abs(coefficients).max(axis=(0, 2, 3), initial=0) > tolerance)
    return coefficients[:, : max(least, used.max(initial=-1) + 1)]
