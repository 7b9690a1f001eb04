"""Where a periodic system that depends on one parameter first loses stability.

Stability can be lost in a narrow window and then regained, so a fixed grid is not enough. The search follows
two sums over the multipliers that tend to minus infinity wherever one reaches the unit circle. Like any
logarithm, they bend well before that point, and the steps shorten until they no longer do.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from .._support.linalg import Array, Complex, nonzero

_BEND = 0.25  # how far either sum may depart, in one step, from the line through its last two values
_SHORTEST = 1e-6  # step, and so the narrowest window that is looked for
_PATIENCE = 200  # trials, after which the shortest step is lengthened: the sums are then mostly round-off
_VISIBLE = 20.0  # a multiplier that is this many e-folds below the largest may be round-off


@np.errstate(all="ignore")
def log_multipliers(A: NDArray[Any]) -> Complex:
    """Logarithms of the eigenvalues of the formed product A[p-1] ... A[0], for a search that needs hundreds.

    A must be in a well-scaled basis, and multipliers far below the largest are round-off.
    """
    log_scale = 0.0
    while len(A) > 1:
        for _ in range(3):  # eight phases cannot overflow
            even = len(A) // 2 * 2
            pairs = A[1:even:2] @ A[:even:2]
            A = pairs if even == len(A) else np.concatenate([pairs, A[even:]])
        sizes = nonzero(np.abs(A).max(axis=(1, 2)))
        A, log_scale = A / sizes[:, None, None], log_scale + np.log(sizes).sum()
    if not np.isfinite(A).all():
        return np.full(A.shape[1], np.inf, np.complex128)
    values: Any = np.linalg.eigvals(A[0]) + 0j  # complex, so that a negative one has a logarithm
    return np.log(values) + log_scale


def first_crossing(logarithms: Callable[[float], Complex], start: float, stop: float) -> float | None:
    """The least t in (start, stop] at which a multiplier reaches the unit circle, or None.

    `logarithms(t)` gives those of the multipliers, which at `start` must be inside the circle. The parameter
    should be one in which a step of 0.1 is moderate, such as an angle or the logarithm of a gain.
    """
    t, step, shortest, trials = start, 1e-3, _SHORTEST, 0
    sums, slope = _clearance(logarithms(t)), np.zeros(2)
    while t < stop:
        step = min(step, 0.1 * (1 + t), 1.0)
        trial = min(t + step, stop)
        logs, trials = logarithms(trial), trials + 1
        if trials % _PATIENCE == 0:
            shortest *= 10
        if logs.real.max() >= 0:
            if step <= shortest:
                return brentq(lambda s: min(logarithms(s).real.max(), 1e3), t, trial, xtol=1e-13)
            step = max((trial - t) / 4, shortest)
            continue
        new = _clearance(logs)
        bend = np.abs(new - sums - slope * (trial - t)).max()
        accepted = bend <= _BEND or step <= shortest
        if accepted:
            t, sums, slope = trial, new, (new - sums) / (trial - t)
        # The bend grows as the square of the step.
        step = max(step * np.clip(0.7 * np.sqrt(_BEND / (bend + 1e-9)), 0.25, 2), shortest)
    return None


def _clearance(logs: Complex) -> Array:
    """Two measures of how far the multipliers mu = exp(logs) are inside the unit circle.

    The first, the sum of log |1 - mu[i] conj(mu[j])|, is smooth even where two multipliers meet, and so shows
    a parametric resonance coming. It is blind to tiny multipliers, as all are over a long period. The second
    sees those, through the logarithms of their decay rates.
    """
    decay = -np.maximum(logs.real, -1e300)
    logs = -np.minimum(decay, 700) + 1j * logs.imag
    pairs = np.log(np.abs(np.expm1(logs[:, None] + logs.conj()))).sum()
    return np.array([pairs, np.log(np.minimum(decay, decay.min() + _VISIBLE) + 1).sum()])
