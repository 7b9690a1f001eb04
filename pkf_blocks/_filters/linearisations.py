"""Two ways to replace a nonlinear model by a linear one, for a state of mean x and covariance P.

Each gives, for the output function and for the transition, ``value + matrix (error in x) + noise``.
"""

import math
from typing import Any

import numpy as np

from systems._equations.dynamics import Dynamics
from systems._equations.sigma_points import regress, sigma_points
from systems._support import arguments as read
from systems._support.linalg import Array

METHODS = ("extended", "unscented")


class Extended:
    """The tangent at the mean."""

    may_be_indefinite = False

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self.transition = dynamics.linearised  # the next mean, A and Q
        # P sets the scale of differences, and of the errors of integration.
        self.reads_covariance = dynamics.continuous or None in (dynamics.f.jacobian, dynamics.h.jacobian)

    def output(self, t: float, x: Array, u: Array, P: Array) -> tuple[Array, Array, Array | None]:
        """The predicted sample, C, and any covariance to add to R."""
        value, C = self.dynamics.h.linearised(t, x, u, P)
        return value, C, None

    def warm_up(self) -> None:
        """It has no kernel."""


class Unscented:
    """The least-squares fit at the sigma points. What the fit leaves over is added to the noise."""

    reads_covariance = True

    def __init__(self, dynamics: Dynamics, alpha: Any = 1, beta: Any = 2, kappa: Any = 0) -> None:
        (n,) = dynamics.f.shape
        alpha, beta = read.number(alpha, "alpha"), read.number(beta, "beta", -np.inf)
        kappa = read.number(kappa, "kappa", -n)
        self.dynamics, self._spread, self._excess = dynamics, alpha * math.sqrt(n + kappa), beta - alpha**2
        self.may_be_indefinite = beta + alpha**2 * kappa / n < 0

    def output(self, t: float, x: Array, u: Array, P: Array) -> tuple[Array, Array, Array | None]:
        """The predicted sample, C, and the covariance to add to R."""
        h, (L, points) = self.dynamics.h, self._points(x, P)
        values = h.at_each(t, points, u)
        for i in h.angles:
            if _may_be_wrapped(values[:, i].tolist()):
                _unwrap(values[:, i])
        return self._fitted(values, L)

    def transition(
        self, t: float, interval: float, phase: int, x: Array, u: Array, P: Array
    ) -> tuple[Array, Array, Array]:
        """The next mean, A and Q."""
        L, points = self._points(x, P)
        values = self.dynamics.advance(t, interval, points, u)
        for i, column in enumerate(values.T.tolist()):
            if _may_be_wrapped(column) and self.dynamics.wraps_state(i, t, x, u):
                _unwrap(values[:, i])
        mean, A, Q = self._fitted(values, L)
        Q += self.dynamics.noise(t, interval, phase, x, u, P)
        return mean, A, Q

    @staticmethod
    def warm_up() -> None:
        for kernel in (sigma_points, regress):
            kernel.at().warm_up()

    def _points(self, x: Array, P: Array) -> tuple[Array, Array]:
        L, points = np.empty(P.shape), np.empty((2 * len(x) + 1, len(x)))
        sigma_points(x, P, self._spread, L, points)
        return L, points

    def _fitted(self, values: Array, L: Array) -> tuple[Array, Array, Array]:
        m = values.shape[1]
        mean, matrix, residual = np.empty(m), np.empty((m, len(L))), np.empty((m, m))
        regress(values, L, self._spread, self._excess, mean, matrix, residual)
        return mean, matrix, residual


def _may_be_wrapped(angles: list[float]) -> bool:
    """Values that span more than a turn were not wrapped, so their differences are real."""
    return math.pi < max(angles) - min(angles) <= 2 * math.pi


def _unwrap(angles: Array) -> None:
    """Move each by whole turns, to lie nearest to the first."""
    angles -= 2 * math.pi * np.rint((angles - angles[0]) / (2 * math.pi))


Linearisation = Extended | Unscented


def read_method(method: Any) -> str | None:
    """The argument `method` of a record function. On a linear model both are the exact filter."""
    return None if method is None else read.choice(method, "method", METHODS)


def named(method: str | None, dynamics: Dynamics) -> Linearisation:
    return Unscented(dynamics) if read_method(method) == "unscented" else Extended(dynamics)
