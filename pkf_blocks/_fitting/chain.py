"""The chain rule for `fit`: the gradient by the matrices is exact, and only `build` is differenced."""

from collections.abc import Callable
from functools import partial
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from systems._support.linalg import EPS, Array, symmetric

from .gradient import Likelihood, Matrices
from .surface import Indices, Surface, moved, remembered, settle


class ChainedSurface(Surface):
    """The log-likelihood of `matrices(x)`, which is None out of bounds.

    `tangents[i]` is the derivative of the matrices by parameter i. It is kept for as long as it predicts
    them, so a `build` that is linear or exponential in its parameters is called once at each point.
    """

    _reach = 1e-3

    def __init__(
        self, matrices: Callable[[Array], Matrices | None], likelihood: Likelihood, x: Array, scale: Array
    ) -> None:
        super().__init__(self._value, scale)
        self._matrices, self._likelihood = remembered(matrices), likelihood
        first = self._matrices(x)
        assert first is not None
        self._first, self._moving = first, False
        self._x, self._flat, self.tangents = x, first.flat, np.zeros((len(x), len(first.flat)))
        self._last: tuple[bytes, bool, float, Array | None] = (b"", False, np.nan, None)
        self._difference(x, first.flat, np.arange(len(x)))

    def _at(self, x: Array) -> Array | None:
        """The matrices, flat. The gradient with respect to A and C is costly, and waits until they move."""
        if (model := self._matrices(x)) is None:
            return None
        self._moving = self._moving or bool((model.F != self._first.F).any())
        return model.flat

    def _score(self, x: Array) -> tuple[float, Array | None]:
        if (model := self._matrices(x)) is None:
            return -np.inf, None
        if self._last[:2] != (key := (x.tobytes(), self._moving)):
            self._last = *key, *self._likelihood(model, moving=self._moving)
        return self._last[2:]

    def _value(self, x: Array) -> float:
        if self._last[0] == x.tobytes():
            return self._last[2]
        model = self._matrices(x)
        return -np.inf if model is None else self._likelihood(model, slope=False)[0]

    def _difference(self, x: Array, flat: Array, chosen: Indices) -> None:
        for i in chosen.tolist():
            step = 1e-7 * max(abs(x[i]), self.scale[i])
            for trial in (moved(x, (i, step)), moved(x, (i, -step))):
                if (there := self._at(trial)) is not None:
                    self.tangents[i] = (there - flat) / (trial[i] - x[i])
                    break

    def _follow(self, x: Array, flat: Array) -> None:
        """Renew the tangents that have a part in an entry which they did not predict."""
        step, size = x - self._x, np.abs(self.tangents)
        linear, allowed = step @ self.tangents, 1e-6 * (np.abs(step) @ size)
        wrong = np.flatnonzero(np.abs(flat - self._flat - linear) > allowed + 8 * EPS * np.abs(flat))
        if len(wrong):  # the next likeliest is an exponential, which is its own tangent
            factors = flat[wrong] / self._flat[wrong]
            grown = np.abs(np.log(factors) * self._flat[wrong] - linear[wrong]) < allowed[wrong]
            self.tangents[:, wrong[grown]] *= factors[grown]
            wrong = wrong[~grown]
        if len(wrong):
            parts = size[:, wrong] > 0
            unexplained = not parts.any(axis=0).all()
            self._difference(x, flat, np.flatnonzero(parts.any(axis=1) | ~size.any(axis=1) | unexplained))
        self._x, self._flat = x, flat

    def slope(self, x: Array, free: Indices) -> tuple[float, Array]:
        if (flat := self._at(x)) is not None:
            self._follow(x, flat)
        value, gradient = self._score(x)
        return value, np.zeros(len(free)) if gradient is None else (self.tangents @ gradient)[free]

    def sketch(self, x: Array) -> Array:
        """As if `build` were linear, and from one side."""
        self.slope(x, np.arange(0))
        (value, gradient), turns = self._score(x), np.zeros(self.tangents.shape)
        (p, q, n), r = self._first.F.shape, self._first.H.shape[2] - 1

        def change(i: int, step: float) -> float:
            near = Matrices.over(self._flat + step * self.tangents[i], p, n, q - n, r)
            slope = self._likelihood(near, moving=self._moving)[1]
            turns[i] = np.nan if slope is None or gradient is None else (slope - gradient) / step
            return float(abs(self.tangents[i] @ turns[i])) * step**2

        for i in np.flatnonzero(self.tangents.any(axis=1)).tolist():
            self._settle(partial(change, i), i, value)
        return -symmetric(self.tangents @ turns.T)

    def _settle(self, change: Callable[[float], float], i: int, value: float) -> None:
        target = max(self._reach**2, 1e-12 * abs(value))  # far from the top, round-off is larger
        self.scale[i] = settle(change, self._reach * self.scale[i], target) / self._reach

    def survey(self, x: Array) -> tuple[Array, Array]:
        """With v the matrices and g the gradient by them, the Hessian is dv' dg + g' ddv."""
        size, moving, flat, (value, gradient) = len(x), self._moving, self._at(x), self._score(x)
        assert flat is not None and gradient is not None
        tangents, turns, moves = np.empty((3, size, len(flat)))
        steps, bends = np.empty(size), np.zeros((size, size))

        def probe(i: int, step: float) -> Array | None:
            """The changes in the matrices and in the gradient."""
            there, slope = self._at(trial := moved(x, (i, step))), self._score(trial)[1]
            return None if there is None or slope is None else np.array([there - flat, slope - gradient])

        def change(i: int, step: float) -> float:
            step = (x[i] + step) - x[i]
            near, far = probe(i, step), probe(i, -step)
            if near is not None and far is not None:
                first, second = (near - far) / 2, near[0] + far[0]
            else:
                step, near = (-step, far) if near is None else (step, near)
                if near is None or (far := probe(i, 2 * step)) is None:
                    tangents[i] = turns[i] = moves[i] = steps[i] = np.nan
                    return np.nan
                first, second = 2 * near - far / 2, far[0] - 2 * near[0]
            (tangents[i], turns[i]), moves[i], steps[i] = first / step, near[0], step
            second[np.abs(second) <= 16 * EPS * (np.abs(flat) + np.abs(x[i] * tangents[i]))] = 0
            bends[i, i] = gradient @ second / step**2
            return float(abs(first[0] @ first[1] + gradient @ second))

        for i in range(size):
            self._settle(partial(change, i), i, value)
        if self._moving != moving:
            return self.survey(x)
        known = np.isfinite(steps)
        for i, j in combinations(self._entangled(x, flat, steps, moves, known).tolist(), 2):
            both = self._at(moved(x, (i, steps[i]), (j, steps[j])))
            mixed = np.nan if both is None else gradient @ (both - flat - moves[i] - moves[j])
            bends[i, j] = bends[j, i] = mixed / (steps[i] * steps[j])
        self._x, self._flat, self.tangents[known] = x, flat, tangents[known]
        self._last = x.tobytes(), moving, value, gradient
        return tangents @ gradient, -symmetric(tangents @ turns.T) - bends

    def _entangled(
        self, x: Array, flat: Array, steps: Array, moves: Array, known: NDArray[np.bool_]
    ) -> Indices:
        """The parameters whose effects on the matrices may not simply add, as in a product of two."""
        together = self._at(x + np.where(known, steps, 0.0))
        if together is None:
            return np.flatnonzero(known)
        error = np.abs(together - flat - moves[known].sum(axis=0))
        wrong = error > 16 * EPS * (np.abs(flat) + np.abs(x / steps)[known] @ np.abs(moves[known]))
        parts = moves[:, wrong] != 0
        return np.flatnonzero(known & (parts.any(axis=1) | (parts.sum(axis=0) < 2).any()))
