"""From a state-space model to ARMA form, by eliminating the state."""

import numpy as np

from .._design.gains import steady_state
from .._equations.lyapunov import solve_once
from .._equations.multipliers import stable
from .._equations.scaling import natural_scales, rescaled
from .._model.system import PeriodicSystem
from .._support.arguments import check_model
from .._support.errors import ModelError, warn
from .._support.linalg import Array, deviations, factor, nonzero
from .arma import PeriodicARMA
from .fidelity import mismatch
from .recurrences import lowest_order, reachable_basis, recurrence

# What counts as zero beside signals of size one. Poles that crowd together need the finer ones.
_TOLERANCES = (1e-10, 1e-12, 1e-14)
_FAITHFUL = 1e-8
_MAX_ORDER = 400
_TOO_LONG = f"model needs an ARMA order above the limit of {_MAX_ORDER}; keep it in state-space form."


def to_arma(model: PeriodicSystem) -> PeriodicARMA:
    """The ARMA model of lowest order with the input response and autocovariances of `model`.

    Its noise e[k] is the steady innovation, so a noisy model needs a steady state. A noise-free
    model gives variance 0. The order can exceed n where some phases see little of the state.

    Coefficients cannot hold many poles that crowd together, as when a plant is sampled very fast.
    The result's response and autocovariances are therefore compared with the model's, and a mismatch
    is a warning.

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
    if n > _MAX_ORDER and _plainly_too_long(model):
        raise ModelError(_TOO_LONG)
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
    reach = reachable_basis(A, sources) if driven else np.tile(np.eye(n), (p, 1, 1))
    noisy = (deviations(variance) > 0)[:, None, :]
    into, through = np.concatenate([K * noisy, B], 2), np.concatenate([np.eye(m) * noisy, D], 2)
    root = factor(variance) / channel[:, None]
    original = PeriodicSystem(A, sources, C, np.concatenate([root, D], axis=2))
    candidates, highest = [], min(_MAX_ORDER, n * p)
    for tolerance in _TOLERANCES:
        if (found := _eliminate(A, C, reach, into, through, tolerance, highest)) is None:
            break
        candidates.append((mismatch(original, root, *found), found))
        highest = min(highest, max(M.shape[1] for M in found) + n)
        if candidates[-1][0] <= _FAITHFUL / 100:
            break
    if not candidates:
        raise ModelError(_TOO_LONG)
    # A finer tolerance may raise the order, so it has to earn that.
    least = min(error for error, _ in candidates)
    error, (ar, ma, exog) = next(pair for pair in candidates if pair[0] <= 10 * least)
    if error > _FAITHFUL:
        warn(
            f"The ARMA form is ill-conditioned: its response or autocovariances differ from those of model "
            f"by {error:.0e} (relative). Keep the state-space form, or sample more slowly."
        )
    return PeriodicARMA(
        ar=rescaled(ar, 1 / channel, 1 / channel),
        ma=rescaled(ma, 1 / channel, 1 / channel),
        variance=variance,
        mean=model.offset,
        exog=rescaled(exog, 1 / channel, 1 / effort),
        calendar=model.calendar,
        intervals=model.intervals,
    )


def _plainly_too_long(model: PeriodicSystem) -> bool:
    """Spares a large model its Riccati equation: E[x[k+1] y[k]'] reaches the states that the gain would."""
    (W, S), A, B, C = model._noise(), model.A, model.B, model.C
    cross = A @ solve_once(A, W) @ C.mT + S if W.any() and stable(A) else 0 * S
    state, channel = natural_scales(A, C, W + B @ B.mT, model.R)
    # Scaled down, so that the round-off in it does not count as reach.
    sources = np.concatenate([B, 1e-3 * cross / channel], axis=2) / state[:, None]
    A, C = rescaled(A, state, state), rescaled(C, channel, state)
    return lowest_order(A, C, reachable_basis(A, sources), _TOLERANCES[0], _MAX_ORDER) is None


def _input_scales(model: PeriodicSystem, noise: Array, variance: Array) -> Array:
    """The size at which each input moves the model about as much as the noise does."""
    state, channel = natural_scales(model.A, model.C, noise, variance)
    effect = np.concatenate([model.B / state[:, None], model.D / channel[:, None]], axis=1)
    return 1 / nonzero(np.abs(effect).max(axis=(0, 1), initial=0))


def _eliminate(
    A: Array, C: Array, reach: Array, B: Array, D: Array, tolerance: float, highest: int
) -> tuple[Array, Array, Array] | None:
    """ar, ma and exog of the innovations form (A, B, C, D), whose inputs are (e, u)."""
    p, m, n = C.shape
    width = B.shape[2]
    if (first := lowest_order(A, C, reach, tolerance, highest)) is None:
        return None
    # At order q, outputs[k, i] gives y[k-i] in terms of x[k-q] and (e, u) at k-q, ..., k.
    outputs = np.concatenate([C, D], axis=2)[:, None]
    for q in range(highest + 1):
        if q >= first:
            free = outputs[..., :n] @ np.roll(reach, q, axis=0)[:, None]
            forced = outputs[..., n:].reshape(p, q + 1, m, q + 1, width)
            if (ar := recurrence(free, q, tolerance)) is not None:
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
        if (shorter := recurrence(stricter, q, tolerance)) is None:
            break
        free, ar = stricter, shorter
    while ar.shape[1] and (shorter := recurrence(free, ar.shape[1] - 1, tolerance)) is not None:
        ar = shorter
    rest = forced[:, 0] - np.einsum("kiab,kibjc->kajc", ar, forced[:, 1 : ar.shape[1] + 1])
    rest = rest.transpose(0, 2, 1, 3)[:, ::-1]
    return (
        _trimmed(ar, tolerance),
        _trimmed(rest[:, 1:, :, :m], tolerance),
        _trimmed(rest[..., m:], tolerance, 1),
    )


def _trimmed(coefficients: Array, tolerance: float, least: int = 0) -> Array:
    used = np.flatnonzero(np.abs(coefficients).max(axis=(0, 2, 3), initial=0) > tolerance)
    return coefficients[:, : max(least, used.max(initial=-1) + 1)]
