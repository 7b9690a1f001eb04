"""A log-likelihood to maximise, with finite differences whose steps follow each parameter's scale."""

from collections.abc import Callable
from itertools import combinations
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from systems._support.linalg import Array, symmetric

Indices = NDArray[np.intp]
T = TypeVar("T")


def memoized(function: Callable[[Array], T]) -> Callable[[Array], T]:
    """`function`, with its results at the last eight points cached."""
    known: dict[bytes, T] = {}

    def answer(x: Array) -> T:
        if (key := x.tobytes()) not in known:
            if len(known) == 8:
                del known[next(iter(known))]
            known[key] = function(x)
        return known[key]

    return answer


def tune_step(change: Callable[[float], float], step: float, target: float) -> float:
    """A step at which `change`, which grows about as its square, is near `target`. NaN means too long.

    The last call of `change` is at the step returned.
    """
    short, long, first = 0.0, np.inf, step
    for _ in range(24):
        ratio = change(step) / target
        if 1e-2 < ratio < 1e2:
            return step
        short, long = (step, long) if ratio < 1 else (short, step)
        if long < 2 * short:
            break
        step *= 1e-2 if np.isnan(ratio) else max(float(np.clip(ratio, 1e-8, 1e8)) ** -0.5, 1e-4)
        if not short < step < long:
            step = float(np.sqrt(short * long))
    step = short if short and long < np.inf else first
    change(step)
    return step


def shifted(x: Array, *steps: tuple[int, float]) -> Array:
    """A copy of x with each (index, step) added."""
    x = x.copy()
    for i, step in steps:
        x[i] += step
    return x


class Objective:
    """A log-likelihood known by its values alone. It is -inf at a point that is out of bounds.

    `scale[i]` is about how far parameter i must move, alone, to lower the log-likelihood by 1. It is
    updated by `gradient_and_information`.
    """

    min_curvature = 1e-7  # a scaled curvature below this is lost in the error of the differences
    _relative_step = 1e-2  # the step of a difference, in units of `scale`

    def __init__(self, value: Callable[[Array], float], scale: Array) -> None:
        self.value, self.scale = memoized(value), scale.copy()

    def is_feasible(self, x: Array) -> bool:
        return bool(np.isfinite(self.value(x)))

    def _differences(self, x: Array, centre: float, i: int, step: float) -> tuple[float, float, int]:
        """First and second differences, and the side (0 for both) on which they could be taken."""
        up, down = (self.value(shifted(x, (i, sign * step))) - centre for sign in (1, -1))
        if np.isfinite(up + down):
            return (up - down) / 2, up + down, 0
        side, near = (1, up) if np.isfinite(up) else (-1, down)
        far = self.value(shifted(x, (i, 2 * side * step))) - centre
        return (
            (side * (2 * near - far / 2), far - 2 * near, side) if np.isfinite(far) else (np.nan, np.nan, 0)
        )

    def value_and_gradient(self, x: Array, free: Indices) -> tuple[float, Array]:
        """The value, and the gradient with respect to the parameters listed in `free`."""
        centre = self.value(x)
        if not np.isfinite(centre):
            return centre, np.zeros(len(free))
        steps = self._relative_step / 10 * self.scale[free]
        return centre, np.array(
            [self._differences(x, centre, i, h)[0] / h for i, h in zip(free, steps, strict=True)]
        )

    def approximate_information(self, x: Array) -> Array:
        """The information, accurate enough to choose a search direction."""
        return self.gradient_and_information(x)[1]

    def gradient_and_information(self, x: Array) -> tuple[Array, Array]:
        """The gradient and the observed information (minus the Hessian), with NaN where they are unknown."""
        centre, size = self.value(x), len(x)
        target = max(self._relative_step**2, 1e-9 * abs(centre))  # far from the maximum, round-off is larger
        second, first, sides = np.empty((size, size)), np.empty(size), np.zeros(size, int)
        for i in range(size):

            def change(step: float, i: int = i) -> float:
                first[i], second[i, i], sides[i] = self._differences(x, centre, i, step)
                return float(abs(second[i, i]))

            self.scale[i] = (
                tune_step(change, self._relative_step * self.scale[i], target) / self._relative_step
            )
        steps = self._relative_step * self.scale
        for i, j in combinations(range(size), 2):
            estimates = []
            for sign in (1, -1):
                a, b = sides[i] or sign, sides[j] or sign
                apart = a * first[i] + b * first[j] + (second[i, i] + second[j, j]) / 2
                together = self.value(shifted(x, (i, a * steps[i]), (j, b * steps[j]))) - centre
                estimates += [a * b * (together - apart)] if np.isfinite(together) else []
            second[i, j] = second[j, i] = np.mean(estimates) if estimates else np.nan
        return self.value_and_gradient(x, np.arange(size))[1], -second / steps / steps[:, None]


class GradientObjective(Objective):
    """A log-likelihood that comes with its gradient."""

    min_curvature = 1e-9
    _relative_step = 1e-4

    def __init__(self, score: Callable[[Array], tuple[float, Array]], scale: Array) -> None:
        self._score = memoized(score)
        super().__init__(lambda x: self._score(x)[0], scale)

    def value_and_gradient(self, x: Array, free: Indices) -> tuple[float, Array]:
        value, gradient = self._score(x)
        return value, gradient[free]

    def gradient_and_information(self, x: Array) -> tuple[Array, Array]:
        gradient, information = self._score(x)[1], np.empty((len(x), len(x)))
        for i in range(len(x)):

            def change(step: float, i: int = i) -> float:
                up, down = shifted(x, (i, step)), shifted(x, (i, -step))
                information[i] = (self._score(down)[1] - self._score(up)[1]) / (up[i] - down[i])
                return float(abs(information[i, i]) * step**2) if up[i] > down[i] else 0.0

            self.scale[i] = (
                tune_step(change, self._relative_step * self.scale[i], self._relative_step**2)
                / self._relative_step
            )
        return gradient, symmetric(information)
