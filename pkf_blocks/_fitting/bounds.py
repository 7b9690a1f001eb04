"""Maxima at a bound of the parameters, such as a variance of zero.

Nobody declares the bounds. A point is infeasible where the log-likelihood is -inf, so they are found by
bisection.
"""

import numpy as np

from systems._support.linalg import Array

from .objective import Objective, shifted

_BOUND_TOLERANCE = 1e-12  # a point this near a bound is on it, in units of the parameter's scale


def _locate_bound(objective: Objective, x: Array, i: int, step: float) -> Array:
    """The last feasible point between x and the infeasible x[i] + step."""
    tolerance = np.sign(step) * _BOUND_TOLERANCE * objective.scale[i]
    if 0 <= -x[i] / step <= 1:  # most bounds are at zero, and should be reported as zero
        zero = shifted(x, (i, -x[i]))
        if objective.is_feasible(zero) and not objective.is_feasible(shifted(zero, (i, tolerance))):
            return zero
    while abs(step) > abs(tolerance):
        step /= 2
        if objective.is_feasible(trial := shifted(x, (i, step))):
            x = trial
    return x


def move_to_bounds(
    objective: Objective, x: Array, gradient: Array, information: Array
) -> tuple[Array, Array]:
    """Move each parameter whose Newton step would cross a bound onto it, unless the value is lower there.

    Returns the point, and for each parameter its active bound: -1 for lower, 1 for upper, 0 for none.
    """
    sides, value, scale = np.zeros(len(x)), objective.value(x), objective.scale
    steps = np.sign(gradient) * np.clip(np.abs(gradient / information.diagonal()), 1e-6 * scale, scale)
    steps[~np.isfinite(steps)] = 0
    if objective.is_feasible(x + steps):
        return x, sides
    for i, step in enumerate(steps):
        if not step or objective.is_feasible(shifted(x, (i, step))):
            continue
        at_bound = _locate_bound(objective, x, i, step)
        # A parameter may be so near its bound that the two values differ only by round-off.
        if (bound_value := objective.value(at_bound)) >= value - 1e-12 * abs(value) - 1e-9:
            x, value, sides[i] = at_bound, bound_value, np.sign(step)
    return x, sides


def is_coupled(objective: Objective, x: Array, sides: Array) -> bool:
    """Whether an active bound depends on another parameter. The maximum may then lie further along it."""
    scale = objective.scale
    return any(
        objective.is_feasible(shifted(x, (i, 1e-6 * sides[i] * scale[i]), (j, step * scale[j])))
        for i in np.flatnonzero(sides).tolist()
        for j in range(len(x))
        for step in (1e-2, -1e-2)
        if j != i
    )
