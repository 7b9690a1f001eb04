"""Climbing a log-likelihood, and judging whether the top was reached."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from systems._support.linalg import Array, nonzero

from . import walls
from .climb import Progress, climb
from .surface import Indices, Surface

TOLERANCE = 1e-6  # on the Newton decrement g' H^-1 g: the top is within 0.001 standard errors
_FAR_FLOOR = 1e-2  # far from the top, a weaker curvature than this says little
_ROUNDS = 40
ROUND_ITERATIONS = 200


class Summit(NamedTuple):
    """Where a search ended."""

    x: Array
    value: float
    cov: Array  # NaN for a parameter that has no standard error
    converged: bool
    message: str


class _Shape(NamedTuple):
    """The information about the free parameters, scaled to a unit diagonal and diagonalised."""

    free: Indices
    scale: Array
    curvatures: Array
    axes: Array
    measured: bool  # whether every entry was finite

    @classmethod
    def of(cls, surface: Surface, information: Array, sides: Array) -> "_Shape":
        free = np.flatnonzero(sides == 0)
        known = information[free][:, free]
        known = np.where(finite := np.isfinite(known), known, 0.0)
        own = np.abs(np.diagonal(known))
        scale = np.where(own * surface.scale[free] ** 2 > 1e-4, nonzero(own) ** -0.5, surface.scale[free])
        curvatures, axes = np.linalg.eigh(known * scale * scale[:, None])
        return cls(free, scale, curvatures, axes, bool(finite.all()))

    def whitening(self, floor: float) -> Array:
        """Columns that are each about one standard error long, and uncorrelated."""
        return self.scale[:, None] * self.axes / np.sqrt(np.maximum(np.abs(self.curvatures), floor))


def first_guess(surface: Surface, x: Array) -> Array:
    """An inverse information to climb by, far from the top."""
    basis = _Shape.of(surface, surface.sketch(x), np.zeros(len(x))).whitening(_FAR_FLOOR)
    return basis @ basis.T


def _highest(surface: Surface, x: Array, free: Indices, steps: Sequence[Array]) -> Array:
    """The best of x and x plus each step."""
    trials = np.tile(x, (len(steps) + 1, 1))
    trials[1:, free] += steps
    return max(trials, key=surface.value)


def _listed(names: Sequence[str], chosen: Indices) -> str:
    return ", ".join(names[i] for i in chosen[:6]) + (" and others" if len(chosen) > 6 else "")


def _judge(
    surface: Surface, x: Array, shape: _Shape, sides: Array, level: bool, spent: bool, names: Sequence[str]
) -> Summit:
    """Standard errors where the curvature gives them, and a verdict in words."""
    weak = shape.curvatures <= surface.flat
    loose = shape.free[(shape.axes[:, weak] ** 2).sum(axis=1) > 1e-4]
    root = np.full((len(x), int((~weak).sum())), np.nan)
    root[shape.free] = shape.whitening(surface.flat)[:, ~weak]
    cov, held = root @ root.T, np.flatnonzero(sides)
    for unknown in (loose, held):
        cov[unknown], cov[:, unknown] = np.nan, np.nan
    converged = False
    if spent and not level:
        message = "max_iterations was reached. Raise it, or fit a smaller model."
    elif walls.slanted(surface, x, sides):
        message = (
            f"The search stopped at a limit that ties {_listed(names, held)} to other parameters. "
            "Write the model so that each limit concerns one parameter, or so that there is none."
        )
    elif len(loose) and shape.measured and (level or shape.curvatures[0] > -1e-3):
        message = (
            f"The data do not determine {_listed(names, loose)}. Use fewer parameters; remove any trend."
        )
    elif not level:
        message = (
            "The likelihood is still rising where no step can follow it, as it does near a unit root or "
            "a variance of zero. Remove any trend, or fit a model with fewer parameters."
        )
    else:
        converged, message = True, "The maximum was reached."
        if len(held):
            message = (
                f"The maximum is at the limit of {_listed(names, held)}: no standard error applies there."
            )
    return Summit(x, surface.value(x), cov, converged, message)


@np.errstate(all="ignore")
def maximise(
    surface: Surface,
    x: Array,
    names: Sequence[str],
    max_iterations: int,
    progress: Progress,
    tidy: Callable[[Array], Array] = lambda x: x,
) -> Summit:
    """Climb from x in rounds. Each measures the curvature, then runs BFGS from it.

    `tidy` replaces a point by a preferred one that is as likely.
    """
    last, stalls = progress.iterations + max_iterations, 0
    for remaining in range(_ROUNDS, -1, -1):
        before = surface.value(x)
        progress.report(before, "measuring the curvature", always=True)
        gradient, information = surface.survey(x)
        pressed, sides = walls.press(surface, x, gradient, information)
        if (pressed != x).any():
            x = pressed
            gradient, information = surface.survey(x)
            sides *= sides * gradient > 0
        shape = _Shape.of(surface, information, sides)
        free, white = shape.free, shape.whitening(surface.flat)
        slope = gradient[free] @ white
        level = bool(slope @ slope < TOLERANCE and shape.measured and np.isfinite(information.trace()))
        if level and (shape.curvatures > surface.flat).all():
            x = _highest(surface, x, free, [white @ slope]) if slope @ slope > TOLERANCE / 500 else x
            break
        if stalls == 2 or not remaining or progress.iterations >= last:
            break
        if not stalls and slope @ slope < 1e-3 and (shape.curvatures > surface.flat).all():
            # On a long record what is left to gain is below the round-off of the value, so trust the slope.
            nearer = x.copy()
            nearer[free] += white @ slope
            if surface.value(nearer) > before - 1e-12 * abs(before):
                x, stalls = nearer, 1
                continue
        if (level or stalls) and (shape.curvatures <= 0).any():  # a saddle has no slope to follow
            way = shape.scale * shape.axes[:, 0]
            x = _highest(surface, x, free, [sign * 4.0**k * way for k in range(-2, 3) for sign in (1, -1)])
        # After a stall, the axes may lead off a wall.
        basis = (
            np.diag(shape.scale) if stalls else shape.whitening(_FAR_FLOOR if remaining == _ROUNDS else 1e-8)
        )
        iterations = min(last - progress.iterations, ROUND_ITERATIONS)
        x = tidy(climb(surface, x, free, basis @ basis.T, iterations, progress))
        stalls = 0 if surface.value(x) > before + TOLERANCE / 10 else stalls + 1
    summit = _judge(surface, x, shape, sides, level, progress.iterations >= last, names)
    progress.report(summit.value, summit.message, always=True)
    return summit
