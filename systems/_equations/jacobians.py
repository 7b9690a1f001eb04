"""Derivatives of a black-box function, with difference steps that follow its own units."""

from collections.abc import Callable, Sequence

import numpy as np

from .._support.linalg import EPS, Array, nonzero

Function = Callable[[float, Array], Array]
_RATIO = 3.3  # between trial steps; not a power of two, so that round-off does not repeat itself


def _differences(f: Function, t: float, point: Array, j: int, h: float) -> tuple[Array, Array]:
    """The slope in variable j by central differences of fourth order, and the error of second order."""
    step = np.zeros_like(point)
    step[j] = h = (point[j] + h) - point[j]
    near, far = f(t, point + step) - f(t, point - step), f(t, point + 2 * step) - f(t, point - 2 * step)
    return (8 * near - far) / (12 * h), np.abs(2 * near - far) / (12 * h)


class Jacobian:
    """df/dv of f(t, v). Each entry gets the step on which its estimates at a few probes agree best.

    No one step suits a plant whose states are in metres and microradians, and an orbit does not show
    the size of a state that stays at zero. Where f curves far more sharply than at the probes, as in a
    close approach, the step is chosen again for that point alone.
    """

    def __init__(self, f: Function, probes: Sequence[tuple[float, Array]], sizes: Array) -> None:
        self._f, self._sizes = f, sizes
        with np.errstate(all="ignore"):
            self.steps = np.transpose([self._tuned(probes, j, size) for j, size in enumerate(sizes)])
            usual = [
                [self._column(t, point, j, steps)[1] for t, point in probes]
                for j, steps in enumerate(self.steps.T)
            ]
        self._usual_bend = np.nan_to_num(usual).max(axis=1).T

    @np.errstate(all="ignore")
    def __call__(self, t: float, point: Array) -> Array:
        J, values = np.empty(self.steps.shape), None
        for j, steps in enumerate(self.steps.T):
            J[:, j], bend = self._column(t, point, j, steps)
            sharp = ~(bend <= np.maximum(30 * self._usual_bend[:, j], 1e-5 * np.abs(J[:, j])))
            if sharp.any():
                values = np.abs(self._f(t, point)) if values is None else values
                sharp &= ~(bend <= 1e3 * EPS * values / steps)  # which is only round-off
            if sharp.any():
                shorter = np.minimum(self._tuned([(t, point)], j, self._sizes[j]), steps)
                J[sharp, j] = self._column(t, point, j, shorter)[0][sharp]
        return J

    def _column(self, t: float, point: Array, j: int, steps: Array) -> Array:
        """The two results of `_differences`, with each row at its own step."""
        column = np.empty((2, len(steps)))
        for h in set(steps.tolist()):
            np.copyto(column, self._trial(t, point, j, h), where=steps == h)
        return column

    def _trial(self, t: float, point: Array, j: int, h: float) -> Array:
        try:
            return np.array(_differences(self._f, t, point, j, h))
        except (ArithmeticError, ValueError):  # a long step may leave the function's domain
            return np.full((2, len(self._f(t, point))), np.nan)

    def _tuned(self, probes: Sequence[tuple[float, Array]], j: int, size: float) -> Array:
        """The step in variable j for each row."""
        shortest = max(1e-12 * min(size, 1e3), 1e-14 * size, 1e-40) if size else 1e-16
        for longest in np.array([0.5, 1e12]) * max(size, 1.0):  # the second only if the first was too short
            steps = longest / _RATIO ** np.arange(np.log(longest / shortest) // np.log(_RATIO))
            slope, error = self._assessed(probes, j, size, steps)
            # A slope of exactly zero may be a step too short to register, or one that jumps over a bump.
            relative = np.where(slope > 0, error / nonzero(slope), np.inf)
            best = relative.min(axis=0)
            if not ((best > 1e-11) & (best < 0.1) & (relative[:2].min(axis=0) == best)).any():
                break
        score = np.where(best < 1e-4, relative, error)
        good = score <= np.maximum(3 * score.min(axis=0), 1e-12 * (best < 1e-4))
        chosen = np.where(good, steps[1:-1, None], np.inf).min(axis=0)
        silent = ~(slope > 0).any(axis=0)  # no dependence at the probes; there may be some elsewhere
        return np.where(silent, 1e-4 * (size or 1.0) if silent.all() else chosen[~silent].min(), chosen)

    def _assessed(
        self, probes: Sequence[tuple[float, Array]], j: int, size: float, steps: Array
    ) -> tuple[Array, Array]:
        """The size of the slope and of its error, for each row and each step but the first and the last."""
        slopes = np.array([[self._trial(t, point, j, h)[0] for t, point in probes] for h in steps])
        values = np.abs([self._f(t, point) for t, point in probes]).max(axis=0)
        change = np.abs(np.diff(slopes, axis=0)).max(axis=1)
        slopes, steps = slopes[1:-1], steps[1:-1]
        slope = np.nan_to_num(np.abs(slopes).max(axis=1))
        # Agreement with one neighbour may be luck, so both count.
        error = (
            np.maximum(change[:-1] / _RATIO**4, change[1:]) + EPS * (values + slope * size) / steps[:, None]
        )
        error[np.isnan(error)] = np.inf
        # Long steps that see only the linear part of x + tanh(1e6 x) agree too. Short ones know better.
        for i in range(len(steps) - 1, 0, -1):
            apart = np.abs(slopes[:i] - slopes[i]).max(axis=1) > 1e3 * error[i] + 10 * error[:i]
            error[:i][apart & (error[i] < 1e-6 * slope[i])] = np.inf
        return slope, error
