"""Maxima on the edge of the allowed parameters, such as a variance of zero. The edge is found by trial."""

import numpy as np

from systems._support.linalg import Array

from .surface import Surface, moved

_CONTACT = 1e-12  # how near a wall is on it, in units of the parameter's scale


def _wall(surface: Surface, x: Array, i: int, step: float) -> Array:
    """The last allowed point between x and x[i] + step, which is not allowed."""
    close = np.sign(step) * _CONTACT * surface.scale[i]
    if 0 <= -x[i] / step <= 1:  # most walls are at zero, and should be reported as zero
        zero = moved(x, (i, -x[i]))
        if surface.allows(zero) and not surface.allows(moved(zero, (i, close))):
            return zero
    while abs(step) > abs(close):
        step /= 2
        if surface.allows(trial := moved(x, (i, step))):
            x = trial
    return x


def press(surface: Surface, x: Array, gradient: Array, information: Array) -> tuple[Array, Array]:
    """Move onto each wall that a parameter is climbing towards, if it is higher there.

    Returns the point, and for each parameter the side of its wall: -1, 1, or 0 for none.
    """
    sides, here, scale = np.zeros(len(x)), surface.value(x), surface.scale
    steps = np.sign(gradient) * np.clip(np.abs(gradient / information.diagonal()), 1e-6 * scale, scale)
    steps[~np.isfinite(steps)] = 0
    if surface.allows(x + steps):
        return x, sides
    for i, step in enumerate(steps):
        if not step or surface.allows(moved(x, (i, step))):
            continue
        wall = _wall(surface, x, i, step)
        if (there := surface.value(wall)) >= here:
            x, here, sides[i] = wall, there, np.sign(step)
    return x, sides


def slanted(surface: Surface, x: Array, sides: Array) -> bool:
    """Whether a wall gives way when another parameter moves. The top may then be further along it."""
    scale = surface.scale
    return any(
        surface.allows(moved(x, (i, 1e-6 * sides[i] * scale[i]), (j, step * scale[j])))
        for i in np.flatnonzero(sides).tolist()
        for j in range(len(x))
        for step in (1e-2, -1e-2)
        if j != i
    )
