"""The periodic filter Riccati equation, and the Newton iteration that ends every method::

P[k+1] = A P A' + W - (A P C' + S) (C P C' + R)^-1 (A P C' + S)'
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._support.linalg import (
    EPS,
    Array,
    apply,
    deviations,
    diagonal,
    diagonal_matrix,
    following,
    outer,
    preceding,
    symmetric,
    whitening,
)
from . import lyapunov
from .multipliers import log_radius, stable
from .scaling import rescaled

_NEWTON_STEPS = 100


class Problem(NamedTuple):
    """The equation's matrices, phase first. A channel that is not sampled is zero in C, R and S."""

    A: Array
    C: Array
    W: Array
    R: Array
    S: Array

    def in_units(self, state: Array, channel: Array) -> Problem:
        return Problem(
            rescaled(self.A, state, state),
            rescaled(self.C, channel, state),
            self.W / outer(state),
            self.R / outer(channel),
            self.S / state[:, None] / channel,
        )

    def regularised(self, amount: float) -> Problem:
        """Extra noise on every state and channel: solvable whenever (A, C) is detectable."""
        m, n = self.C.shape[1:]
        return self._replace(W=self.W + amount * np.eye(n), R=self.R + amount * np.eye(m))

    def whitener(self, P: Array, K: Array | None = None) -> Array:
        """T with T' T a generalised inverse of the innovation covariance.

        A variance in P can itself be round-off, as when a noise-free sample repeats the last one. So
        the gain K that led to P is used to judge it against the terms that were summed to make it.
        """
        spread, terms = deviations(P), np.abs(diagonal(self.W))
        if K is not None:
            terms = terms + apply(np.abs(self.closed_loop(K)), spread) ** 2 + self.round_off(P)
        size = apply(np.abs(self.C), np.sqrt(spread**2 + preceding(terms))) ** 2 + diagonal(self.R)
        return whitening(symmetric(self.C @ P @ self.C.mT) + self.R, size)

    def gains(self, P: Array, previous: Array | None = None) -> Array:
        """The filter gain and the predictor gain of P, stacked on a new first axis.

        Where the innovation covariance is singular the gain is not unique, and `previous` is kept.
        """
        T, U = self.whitener(P, None if previous is None else previous[1]), P @ self.C.mT
        wanted = np.stack([U, self.A @ U + self.S])
        if previous is None or not ((diagonal(T) == 0) & self.C.any(axis=2)).any():
            return wanted @ T.mT @ T
        return previous + (wanted - previous @ (self.C @ U + self.R)) @ T.mT @ T

    def closed_loop(self, K: Array) -> Array:
        return self.A - K @ self.C

    def advance(self, P: Array, K: Array) -> Array:
        """The next covariance under any predictor gain K. Errors in the best K enter at second order."""
        F, cross = self.closed_loop(K), K @ self.S.mT
        return symmetric(F @ P @ F.mT + self.W + K @ self.R @ K.mT - cross - cross.mT)

    def residual(self, P: Array, K: Array) -> Array:
        return (self.advance(P, lyapunov.extended(K)) - following(P)).astype(float)

    def round_off(self, P: Array) -> Array:
        """Size of the error that one step from P[k] leaves in each variance of P[k+1]."""
        return EPS * (apply(np.abs(self.A), deviations(P)) ** 2 + np.abs(diagonal(self.W)))


class Solution(NamedTuple):
    P: Array
    gains: Array
    residual: float
    stabilising: bool


def refine(problem: Problem, gains: Array) -> Solution:
    """Newton's method (Hewer's iteration) from stabilising gains, on a problem in natural units."""
    P, last, converged = np.zeros(problem.W.shape), np.inf, False
    for _ in range(_NEWTON_STEPS):
        step = lyapunov.solve_once(problem.closed_loop(gains[1]), problem.residual(P, gains[1]))
        P = P + step
        updated = problem.gains(P, gains)
        if not stable(problem.closed_loop(updated[1])):
            break
        gains = updated
        size = outer(np.sqrt(np.abs(diagonal(P)) + 1e-6))
        change = float(np.abs(step / size).max())
        if converged := change < 1e-14 or last <= change < 1e-7:
            break
        last = change
    size = outer(np.sqrt(problem.round_off(P) / EPS + np.abs(diagonal(following(P))) + 1e-6))
    residual = float(np.abs(problem.residual(P, gains[1]) / size).max())
    return Solution(
        P, gains, residual, converged and residual < 1e-11 and _clear_of_circle(problem, P, gains)
    )


def _clear_of_circle(problem: Problem, P: Array, gains: Array) -> bool:
    """Is the closed loop stable by more than round-off?

    A multiplier that belongs on the unit circle can settle sqrt(eps) inside it. It gives itself away
    by moving as far again when noise the size of round-off is added.
    """
    loop = problem.closed_loop(gains[1])
    radius = log_radius(loop)
    if radius < -0.05:
        return True
    nudge = lyapunov.solve_once(loop, diagonal_matrix(4 * problem.round_off(P)))
    return abs(log_radius(problem.closed_loop(problem.gains(P + nudge, gains)[1])) - radius) < -radius / 20
