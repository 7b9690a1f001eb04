"""The BFGS method for maximising a log-likelihood (Nocedal and Wright, Numerical Optimization, chapter 6).

scipy's BFGS spends longer on an iteration than a small model's gradient takes, and its line search cannot
step back from a point that is out of bounds.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from systems._support.linalg import Array

from .objective import Indices, Objective
from .progress import Progress

# A line search that needs more trials is limited by a bound or by round-off. Restarting BFGS does better.
_LINE_TRIALS = 16
_MAX_BLOCKED = 8  # consecutive iterations that meet a bound, after which BFGS returns for a restart
_MAX_LOG_STEP = 3.0  # the longest step in the logarithm of a variance


class VarianceParameters(NamedTuple):
    """How the parameters act on a model's variances, whose sizes may be wrong by orders of magnitude."""

    is_power: NDArray[np.bool_]  # a variance is this parameter or its square: search its logarithm
    rates: Array  # the largest derivative of any log variance with respect to each parameter
    common_factor: Array  # the change of the parameters that adds 1 to every log variance


@np.errstate(all="ignore")
def with_scaled_variances(
    objective: Objective, x: Array, variances: VarianceParameters, nobs: int
) -> tuple[Array, VarianceParameters]:
    """Multiply all variances by their most likely common factor, and return the new x and `variances`.

    That factor is the mean square of the `nobs` standardised innovations. It equals 1 + 2 g / nobs, with g
    the derivative of the log-likelihood with respect to the factor's logarithm.
    """
    for _ in range(8):
        is_power, rates, common_factor = variances
        value, gradient = objective.value_and_gradient(x, np.arange(len(x)))
        step = np.log(max(1 + 2 * float(gradient @ common_factor) / nobs, 1e-6))
        factors = np.where(is_power, np.exp(step * common_factor / x), 1.0)
        trial = np.where(is_power, x * factors, x + step * common_factor)
        if not (
            abs(step) > 0.5
            and np.isfinite(trial).all()
            and objective.value_and_gradient(trial, np.arange(0))[0] > value
        ):
            break
        x, variances = trial, VarianceParameters(is_power, rates / factors, common_factor * factors)
        objective.scale *= factors
    return x, variances


class _Point(NamedTuple):
    move: Array  # from the starting point, in the coordinates of the search
    x: Array
    value: float
    gradient: Array  # with respect to `move`


def bfgs(
    objective: Objective,
    x: Array,
    free: Indices,
    inverse_hessian: Array,
    iterations: int,
    progress: Progress,
    tolerance: float = 1e-9,
    variances: VarianceParameters | None = None,
    needed_value: float = -np.inf,
) -> Array:
    """Maximise over the parameters `free`, until the Newton decrement g' H^-1 g is below `tolerance`.

    `inverse_hessian` is a first guess at H^-1, where H is minus the Hessian. Parameters that `variances`
    marks as powers are searched in their logarithms. The search stops early if the increase that it
    predicts is far too small to reach `needed_value`.
    """
    start, rates = x[free], np.zeros(len(free)) if variances is None else variances.rates[free]
    is_power = free[:0] if variances is None else np.flatnonzero(variances.is_power[free] & (start != 0))

    def at(move: Array) -> _Point:
        trial = x.copy()
        trial[free] += move
        if len(is_power):
            factors = np.exp(move[is_power] / start[is_power])
            trial[free[is_power]] = start[is_power] * factors
        value, gradient = objective.value_and_gradient(trial, free)
        if len(is_power):
            gradient[is_power] *= factors
        return _Point(move, trial, value, gradient)

    current, blocked = at(np.zeros(len(free))), 0
    for _ in range(iterations):
        direction = inverse_hessian @ current.gradient
        if not direction @ current.gradient > max(tolerance, (needed_value - current.value) / 3):
            break
        max_length = np.inf if variances is None else _MAX_LOG_STEP / np.abs(direction * rates).max()
        candidate, hit_bound = _line_search(at, current, direction, max_length)
        if candidate is None:
            break
        step, change, current = (
            candidate.move - current.move,
            current.gradient - candidate.gradient,
            candidate,
        )
        progress.iterations += 1
        progress.report(current.value)
        if (blocked := (blocked + 1) * hit_bound) == _MAX_BLOCKED:
            break
        if (curvature := step @ change) > 0:  # the BFGS update, as a symmetric matrix of rank two
            image, step = inverse_hessian @ change, step / curvature
            half = step[:, None] * ((curvature + change @ image) / 2 * step - image)
            inverse_hessian = inverse_hessian + half + half.T
    return current.x


def _line_search(
    at: Callable[[Array], _Point], current: _Point, direction: Array, max_length: float
) -> tuple[_Point | None, bool]:
    """A higher point along `direction`, if there is one, and whether a trial was out of bounds."""
    slope, length = float(direction @ current.gradient), min(1.0, max_length)
    best, hit_bound, round_off = None, False, 1e-14 * abs(current.value)
    for _ in range(_LINE_TRIALS):
        candidate = at(current.move + length * direction)
        increase, slope_ratio = candidate.value - current.value, float(direction @ candidate.gradient) / slope
        feasible = np.isfinite(increase + slope_ratio)
        if (
            feasible
            and increase > 1e-4 * length * slope - round_off
            and not (best and candidate.value < best.value)
        ):
            best = candidate
            if slope_ratio < 0.5 or length >= max_length:
                break
            length = min(length / max(1 - slope_ratio, 0.2), max_length)
        elif best:
            break
        else:  # backtrack to the maximum of the interpolating parabola, and never lengthen again
            shorter = length * slope / (length * slope - increase) / 2 if feasible else 0.3
            max_length = length = length * min(max(shorter, 0.1), 0.5)
            hit_bound |= not feasible
    return best, hit_bound
