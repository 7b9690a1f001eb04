"""The chain rule for `fit`: the gradient by the matrices is exact, and only `build` is differenced."""

from collections.abc import Callable
from functools import partial
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from systems._support.linalg import EPS, Array, symmetric

from .gradient import Likelihood, Matrices
from .objective import Indices, Objective, memoized, shifted, tune_step


class ChainRuleObjective(Objective):
    """The log-likelihood of `matrices(x)`, which is None out of bounds.

    `tangents[i]` is the derivative of the matrices by parameter i. It is kept for as long as it predicts
    them, so a `build` that is linear or exponential in its parameters is called once at each point.
    """

    _relative_step = 1e-3

    def __init__(
        self, matrices: Callable[[Array], Matrices | None], likelihood: Likelihood, x: Array, scale: Array
    ) -> None:
        super().__init__(self._value, scale)
        self._matrices, self._likelihood = memoized(matrices), likelihood
        first = self._matrices(x)
        assert first is not None
        self._first, self._F_varies = first, np.zeros(first.F.shape[1:], bool)
        self._x, self._flat, self.tangents = x, first.flat, np.zeros((len(x), len(first.flat)))
        self._last: tuple[bytes, bytes, float, Array | None] = (b"", b"", np.nan, None)
        self._difference(x, first.flat, np.arange(len(x)))
        self._probed: tuple[Array, Array] | None = None  # a point, and steps that are feasible both ways

    def is_feasible(self, x: Array) -> bool:
        """A point between those of the last Hessian's differences is taken to be, without a trial."""
        if self._probed is not None and np.abs((x - self._probed[0]) / self._probed[1]).sum() <= 1:
            return True
        return super().is_feasible(x)

    def _flat_matrices(self, x: Array) -> Array | None:
        """The matrices as one vector. Notes which entries of F = [C; A] vary: their gradient is costly."""
        if (model := self._matrices(x)) is None:
            return None
        if model.F.tobytes() != self._first.F.tobytes():
            self._F_varies |= (model.F != self._first.F).any(axis=0)
        return model.flat

    def _score(self, x: Array) -> tuple[float, Array | None]:
        if (model := self._matrices(x)) is None:
            return -np.inf, None
        if self._last[:2] != (key := (x.tobytes(), self._F_varies.tobytes())):
            self._last = *key, *self._likelihood(model, moving=self._F_varies)
        return self._last[2:]

    def _value(self, x: Array) -> float:
        if self._last[0] == x.tobytes():
            return self._last[2]
        model = self._matrices(x)
        return -np.inf if model is None else self._likelihood(model, slope=False)[0]

    def _difference(self, x: Array, flat: Array, chosen: Indices) -> None:
        for i in chosen.tolist():
            step = 1e-7 * max(abs(x[i]), self.scale[i])
            for trial in (shifted(x, (i, step)), shifted(x, (i, -step))):
                if (there := self._flat_matrices(trial)) is not None:
                    self.tangents[i] = (there - flat) / (trial[i] - x[i])
                    break

    def _update_tangents(self, x: Array, flat: Array) -> None:
        """Predict the matrices at x from the tangents, and recompute those behind any wrong entry."""
        if flat is self._flat:
            return
        step, size = x - self._x, np.abs(self.tangents)
        linear, allowed = step.dot(self.tangents), 1e-6 * np.abs(step).dot(size)
        (wrong,) = (np.abs(flat - self._flat - linear) > allowed + 8 * EPS * np.abs(flat)).nonzero()
        if len(wrong):  # try an exponential next: its tangent grows by the same factor as its value
            factors = flat[wrong] / self._flat[wrong]
            exponential = np.abs(np.log(factors) * self._flat[wrong] - linear[wrong]) < allowed[wrong]
            self.tangents[:, wrong[exponential]] *= factors[exponential]
            wrong = wrong[~exponential]
        if len(wrong):
            parts = size[:, wrong] > 0
            unexplained = not parts.any(axis=0).all()
            self._difference(x, flat, np.flatnonzero(parts.any(axis=1) | ~size.any(axis=1) | unexplained))
        self._x, self._flat = x, flat

    def value_and_gradient(self, x: Array, free: Indices) -> tuple[float, Array]:
        if (flat := self._flat_matrices(x)) is not None:
            self._update_tangents(x, flat)
        value, gradient = self._score(x)
        return value, np.zeros(len(free)) if gradient is None else self.tangents.dot(gradient)[free]

    def approximate_information(self, x: Array) -> Array:
        """The information by one-sided differences of the gradient, as if `build` were linear."""
        self.value_and_gradient(x, np.arange(0))
        (value, gradient), gradient_tangents = self._score(x), np.zeros(self.tangents.shape)
        (p, q, n), r = self._first.F.shape, self._first.H.shape[2] - 1

        def change(i: int, step: float) -> float:
            near = Matrices.over(self._flat + step * self.tangents[i], p, n, q - n, r)
            slope = self._likelihood(near, moving=self._F_varies)[1]
            gradient_tangents[i] = np.nan if slope is None or gradient is None else (slope - gradient) / step
            return float(abs(self.tangents[i] @ gradient_tangents[i])) * step**2

        for i in np.flatnonzero(self.tangents.any(axis=1)).tolist():
            self._tune_scale(partial(change, i), i, value)
        return -symmetric(self.tangents @ gradient_tangents.T)

    def _tune_scale(self, change: Callable[[float], float], i: int, value: float) -> None:
        target = max(self._relative_step**2, 1e-12 * abs(value))  # far from the maximum, round-off is larger
        self.scale[i] = tune_step(change, self._relative_step * self.scale[i], target) / self._relative_step

    def gradient_and_information(self, x: Array) -> tuple[Array, Array]:
        """With v the matrices and g the gradient by them, the Hessian is dv' dg + g' ddv."""
        size, flat, (value, gradient) = len(x), self._flat_matrices(x), self._score(x)
        moving = self._F_varies.tobytes()
        assert flat is not None and gradient is not None
        tangents, gradient_tangents, increments = np.empty((3, size, len(flat)))
        steps, second_order, is_two_sided = np.empty(size), np.zeros((size, size)), [False] * size

        def probe(i: int, step: float) -> Array | None:
            """The changes in the matrices and in the gradient."""
            there, slope = self._flat_matrices(trial := shifted(x, (i, step))), self._score(trial)[1]
            return None if there is None or slope is None else np.array([there - flat, slope - gradient])

        def change(i: int, step: float) -> float:
            step = (x[i] + step) - x[i]
            near, far = probe(i, step), probe(i, -step)
            is_two_sided[i] = near is not None and far is not None
            if near is not None and far is not None:
                first, second = (near - far) / 2, near[0] + far[0]
            else:
                step, near = (-step, far) if near is None else (step, near)
                if near is None or (far := probe(i, 2 * step)) is None:
                    tangents[i] = gradient_tangents[i] = increments[i] = steps[i] = np.nan
                    return np.nan
                first, second = 2 * near - far / 2, far[0] - 2 * near[0]
            (tangents[i], gradient_tangents[i]), increments[i], steps[i] = first / step, near[0], step
            second[np.abs(second) <= 16 * EPS * (np.abs(flat) + np.abs(x[i] * tangents[i]))] = 0
            second_order[i, i] = gradient @ second / step**2
            return float(abs(first[0] @ first[1] + gradient @ second))

        for i in range(size):
            self._tune_scale(partial(change, i), i, value)
        if self._F_varies.tobytes() != moving:
            return self.gradient_and_information(x)
        known = np.isfinite(steps)
        for i, j in combinations(self._interacting(x, flat, steps, increments, known).tolist(), 2):
            both = self._flat_matrices(shifted(x, (i, steps[i]), (j, steps[j])))
            mixed = np.nan if both is None else gradient @ (both - flat - increments[i] - increments[j])
            second_order[i, j] = second_order[j, i] = mixed / (steps[i] * steps[j])
        self._x, self._flat, self.tangents[known] = x, flat, tangents[known]
        self._last = x.tobytes(), moving, value, gradient
        self._probed = (x, steps) if all(is_two_sided) else None
        return tangents @ gradient, -symmetric(tangents @ gradient_tangents.T) - second_order

    def _interacting(
        self, x: Array, flat: Array, steps: Array, increments: Array, known: NDArray[np.bool_]
    ) -> Indices:
        """The parameters whose effects on the matrices may not simply add, as in a product of two."""
        together = self._flat_matrices(x + np.where(known, steps, 0.0))
        if together is None:
            return np.flatnonzero(known)
        error = np.abs(together - flat - increments[known].sum(axis=0))
        wrong = error > 16 * EPS * (np.abs(flat) + np.abs(x / steps)[known] @ np.abs(increments[known]))
        parts = increments[:, wrong] != 0
        return np.flatnonzero(known & (parts.any(axis=1) | (parts.sum(axis=0) < 2).any()))
