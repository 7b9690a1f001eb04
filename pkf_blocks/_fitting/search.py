"""Climbing a log-likelihood, and judging whether the top was reached."""

import contextlib
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from systems._support.linalg import Array, nonzero, outer

from . import walls
from .surface import Indices, Surface

TOLERANCE = 1e-6  # on the Newton decrement g' H^-1 g: the top is within 0.001 standard errors
_ROUNDS = 40
_ROUND_ITERATIONS = 200
_LINE_TRIALS = 16  # a longer line search is up against a wall or round-off, and a new round does better
_LARGEST_DENSE = 150  # scipy's BFGS update costs the cube of the number of parameters


class _Stalled(Exception):
    """A line search is getting nowhere."""


class Summit(NamedTuple):
    """Where a search ended."""

    x: Array
    value: float
    cov: Array  # NaN for a parameter that has no standard error
    converged: bool
    message: str


class Progress:
    """Counts iterations and, if asked, reports them on standard error about once a second."""

    def __init__(self, shown: bool, offset: float = 0.0) -> None:
        self.iterations, self._shown, self._offset, self._last = 0, shown, offset, -np.inf

    def report(self, value: float, stage: str = "", always: bool = False) -> None:
        if self._shown and (always or time.monotonic() > self._last + 1):
            self._last = time.monotonic()
            line = f"iteration {self.iterations}: log-likelihood {value + self._offset:.6f}"
            print(f"{line}  {stage}".rstrip(), file=sys.stderr, flush=True)


class _Shape(NamedTuple):
    """The information about the free parameters, scaled to a unit diagonal and diagonalised."""

    free: Indices
    scale: Array
    curvatures: Array
    axes: Array

    @classmethod
    def of(cls, surface: Surface, information: Array, sides: Array) -> "_Shape":
        free = np.flatnonzero(sides == 0)
        known = np.nan_to_num(information[np.ix_(free, free)], posinf=0, neginf=0)
        own = np.abs(np.diagonal(known))
        scale = np.where(own * surface.scale[free] ** 2 > 1e-4, nonzero(own) ** -0.5, surface.scale[free])
        return cls(free, scale, *np.linalg.eigh(known * outer(scale)))

    def whitening(self, floor: float) -> Array:
        """Columns that are each about one standard error long, and uncorrelated."""
        return self.scale[:, None] * self.axes / np.sqrt(np.maximum(np.abs(self.curvatures), floor))


def _climb(
    surface: Surface, x: Array, free: Indices, basis: Array, iterations: int, progress: Progress
) -> Array:
    """Quasi-Newton steps along the columns of `basis`. Returns the highest point met."""
    best, floor = x, surface.value(x)
    top, trials = floor, 0

    def cost(w: Array) -> tuple[float, Array]:
        nonlocal best, top, trials
        if (trials := trials + 1) > _LINE_TRIALS:
            raise _Stalled
        trial = x.copy()
        trial[free] += basis @ w
        value, gradient = surface.slope(trial, free)
        if not np.isfinite(value + gradient.sum()):
            return 1 + top - floor, np.zeros_like(w)  # worse than the start, but finite for the line search
        if value > top:
            best, top = trial, value
        return floor - value, -(gradient @ basis)

    def count(_: Array) -> None:
        nonlocal trials
        trials = 0
        progress.iterations += 1
        progress.report(top)

    options: dict[str, Any] = {"maxiter": iterations, "gtol": 1e-5}
    dense = len(free) <= _LARGEST_DENSE
    options |= {} if dense else {"ftol": 0.0, "maxcor": 40}
    if len(free):
        method = "BFGS" if dense else "L-BFGS-B"
        with contextlib.suppress(_Stalled):
            minimize(cost, np.zeros(len(free)), jac=True, method=method, callback=count, options=options)
    return best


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
    elif len(loose) and (level or shape.curvatures[0] > -1e-3):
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
    """Climb from x in rounds. Each measures the curvature, then runs BFGS where it is the identity.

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
        level = bool(slope @ slope < TOLERANCE and np.isfinite(information[np.ix_(free, free)]).all())
        if level and (shape.curvatures > surface.flat).all():
            x = _highest(surface, x, free, [white @ slope])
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
        # Far from the top a weak curvature says little. After a stall, the axes may lead off a wall.
        basis = np.diag(shape.scale) if stalls else shape.whitening(1e-2 if remaining == _ROUNDS else 1e-8)
        x = tidy(
            _climb(surface, x, free, basis, min(last - progress.iterations, _ROUND_ITERATIONS), progress)
        )
        stalls = 0 if surface.value(x) > before + TOLERANCE / 10 else stalls + 1
    summit = _judge(surface, x, shape, sides, level, progress.iterations >= last, names)
    progress.report(summit.value, summit.message, always=True)
    return summit
