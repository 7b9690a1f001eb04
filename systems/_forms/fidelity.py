"""How well ARMA coefficients reproduce the model that they came from."""

import numpy as np

from .._design.stability import stationary_covariance
from .._equations.multipliers import log_radius
from .._model.system import PeriodicSystem
from .._support.errors import ModelError
from .._support.linalg import Array, following, nonzero
from .arma import PeriodicARMA, from_arma


def mismatch(original: PeriodicSystem, root: Array, ar: Array, ma: Array, exog: Array) -> float:
    """Relative difference of the responses to white noise, and of their covariances.

    Both forms take (e / root, u) as inputs.
    """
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
        error = np.max(
            [error, *(_covariance_error(original, copy, part) for part in (slice(m), slice(m, None)))]
        )
    return float(np.nan_to_num(error, nan=np.inf))


def _covariance_error(original: PeriodicSystem, copy: PeriodicSystem, inputs: slice) -> float:
    """A misplaced slow pole hardly shows in a short response, but it does in what builds up for ever."""
    if not original.B[:, :, inputs].any() or (wanted := _covariances(original, inputs)) is None:
        return 0.0
    if (found := _covariances(copy, inputs)) is None:
        return np.inf
    sizes = np.abs(wanted).max(axis=(1, 2, 3))
    return float((np.abs(found - wanted).max(axis=(1, 2, 3)) / nonzero(sizes + 1e-4 * sizes[0])).max())


def _covariances(system: PeriodicSystem, inputs: slice) -> Array | None:
    """Of the output for white noise on some inputs, at lags 0 and 1; None if they have no steady value."""
    A, B, C, D = system.A, system.B[:, :, inputs], system.C, system.D[:, :, inputs]
    try:
        X = stationary_covariance(PeriodicSystem(A, G=B, Q=1))
    except ModelError:
        return None
    return np.array([C @ X @ C.mT + D @ D.mT, following(C) @ (A @ X @ C.mT + B @ D.mT)])
