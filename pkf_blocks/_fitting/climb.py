"""Quasi-Newton steps up a log-likelihood.

scipy's BFGS spends longer on an iteration than a small model's gradient takes, and its line search cannot
step back from a point that is out of bounds.
"""

import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from systems._support.levels import planned
from systems._support.linalg import Array

from .surface import Indices, Surface

_LINE_TRIALS = 16  # a longer line search is up against a wall or round-off, and a new round does better
_BLOCKED = 8  # iterations in a row that meet a wall, after which the same holds
_STRIDE = 3.0  # the longest step in the logarithm of a variance


_searches = count()


def expecting(evaluations: float) -> AbstractContextManager[None]:
    """Tell the kernels how much work a search brings. Whoever fits a second model is about to fit many."""
    return planned(evaluations * (1e4 if next(_searches) else 1))


class Progress:
    """Counts iterations and, if asked, reports them on standard error about once a second."""

    def __init__(self, shown: bool) -> None:
        self.iterations, self.offset, self._shown, self._last = 0, 0.0, shown, -np.inf

    def report(self, value: float, stage: str = "", always: bool = False) -> None:
        if self._shown and (always or time.monotonic() > self._last + 1):
            self._last = time.monotonic()
            line = f"iteration {self.iterations}: log-likelihood {value + self.offset:.6f}"
            print(f"{line}  {stage}".rstrip(), file=sys.stderr, flush=True)


class Variances(NamedTuple):
    """How the parameters act on a model's variances, whose sizes may be wrong by orders of magnitude."""

    powered: NDArray[np.bool_]  # a variance is this parameter or its square, so it moves by factors
    rates: Array  # the most that each changes the logarithm of a variance, per unit
    together: Array  # the move that adds 1 to all those logarithms


@np.errstate(all="ignore")
def with_scaled_variances(
    surface: Surface, x: Array, variances: Variances, nobs: int
) -> tuple[Array, Variances]:
    """x with every variance times one factor, the mean square of the `nobs` standardised innovations."""
    for _ in range(8):
        powered, rates, together = variances
        value, gradient = surface.slope(x, np.arange(len(x)))
        step = np.log(max(1 + 2 * float(gradient @ together) / nobs, 1e-6))
        factors = np.where(powered, np.exp(step * together / x), 1.0)
        trial = np.where(powered, x * factors, x + step * together)
        if not (
            abs(step) > 0.5 and np.isfinite(trial).all() and surface.slope(trial, np.arange(0))[0] > value
        ):
            break
        x, variances = trial, Variances(powered, rates / factors, together * factors)
        surface.scale *= factors
    return x, variances


class _Point(NamedTuple):
    move: Array  # from the start of the climb
    x: Array
    value: float
    gradient: Array  # with respect to `move`


def climb(
    surface: Surface,
    x: Array,
    free: Indices,
    inverse: Array,
    iterations: int,
    progress: Progress,
    tolerance: float = 1e-9,
    variances: Variances | None = None,
    wanted: float = -np.inf,
) -> Array:
    """BFGS in the parameters `free`, from a guess at the `inverse` information, until g' H^-1 g is small.

    It gives up where the value `wanted` is plainly out of reach.
    """
    start, rates = x[free], np.zeros(len(free)) if variances is None else variances.rates[free]
    powered = free[:0] if variances is None else np.flatnonzero(variances.powered[free] & (start != 0))

    def at(move: Array) -> _Point:
        trial = x.copy()
        trial[free] += move
        if len(powered):
            factors = np.exp(move[powered] / start[powered])
            trial[free[powered]] = start[powered] * factors
        value, gradient = surface.slope(trial, free)
        if len(powered):
            gradient[powered] *= factors
        return _Point(move, trial, value, gradient)

    here, blocked = at(np.zeros(len(free))), 0
    for _ in range(iterations):
        way = inverse @ here.gradient
        if not way @ here.gradient > max(tolerance, (wanted - here.value) / 3):
            break
        longest = np.inf if variances is None else _STRIDE / np.abs(way * rates).max()
        there, walled = _along(at, here, way, longest)
        if there is None:
            break
        step, change, here = there.move - here.move, here.gradient - there.gradient, there
        progress.iterations += 1
        progress.report(here.value)
        if (blocked := (blocked + 1) * walled) == _BLOCKED:
            break
        if (curvature := step @ change) > 0:
            image, step = inverse @ change, step / curvature
            half = step[:, None] * ((curvature + change @ image) / 2 * step - image)
            inverse = inverse + half + half.T
    return here.x


def _along(
    at: Callable[[Array], _Point], here: _Point, way: Array, longest: float
) -> tuple[_Point | None, bool]:
    """A higher point along `way`, if there is one, and whether a trial was out of bounds."""
    slope, length = float(way @ here.gradient), min(1.0, longest)
    best, walled, noise = None, False, 1e-14 * abs(here.value)
    for _ in range(_LINE_TRIALS):
        there = at(here.move + length * way)
        gain, left = there.value - here.value, float(way @ there.gradient) / slope
        allowed = np.isfinite(gain + left)
        if allowed and gain > 1e-4 * length * slope - noise and not (best and there.value < best.value):
            best = there
            if left < 0.5 or length >= longest:
                break
            length = min(length / max(1 - left, 0.2), longest)
        elif best:
            break
        else:  # go to the top of the parabola, and no further afterwards
            shorter = length * slope / (length * slope - gain) / 2 if allowed else 0.3
            longest = length = length * min(max(shorter, 0.1), 0.5)
            walled |= not allowed
    return best, walled
