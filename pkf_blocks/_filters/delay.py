"""Estimation when a sample may, unmarked, be the previous one (Nakamori, corrected)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from systems import PeriodicSystem, with_random_delay
from systems._support import arguments as read
from systems._support.linalg import Array

from .._running.samples import copy_columns
from .halves import ReplayingFilter
from .kalman import KalmanFilter
from .smoothers import FixedLagSmoother


class RandomDelayFilter(ReplayingFilter):
    """The best linear estimate x[max(k - lag, 0) | k] when, with some probability, z[k] is really z[k-1].

    It is the Kalman filter, or fixed-lag smoother, of ``with_random_delay(model, probability)`` from the
    stationary start, cut to the first n states. `P` is the real error covariance, delay included. With
    a lag, `x` and `P` are those of the last output.

    Parameters
    ----------
    model : PeriodicSystem
        Stable, without inputs, and with every channel sampled.
    probability : scalar or one per phase, from 0 to 1
    lag : int

    Attributes
    ----------
    model : PeriodicSystem
        The augmented model.
    """

    def __init__(self, model: PeriodicSystem, probability: ArrayLike, lag: int = 0) -> None:
        augmented, self.lag = with_random_delay(model, probability), read.integer(lag, "lag")
        super().__init__(augmented, model.nstates)
        self._undelayed, self._chances = model, read.probabilities(probability, "phase")
        self._inner = FixedLagSmoother(augmented, lag) if lag else KalmanFilter(augmented)
        cure = (
            "Use smooth(systems.with_random_delay(model, probability), z) on the whole record."
            if lag
            else 'Use KalmanFilter(systems.with_random_delay(model, probability), form="sqrt").'
        )
        exact = self._inner._exact
        exact.report = exact.report._replace(round_off_cure=cure)
        self._declare(lead=-self.lag, flops=self._inner._can.flops)
        self._start(self._inner.state)

    def _recur(self, state: Array, z: Array, u: Array, out: Array) -> None:
        whole = np.empty((len(z), self._inner.noutputs))
        self._inner._advance(state, z, u, whole)
        copy_columns(out, whole[:, : self.noutputs])

    def _enter(self, state: Array, phase: int) -> None:
        self._inner._enter(state, phase)

    def _prediction(self, state: Array) -> Array:
        return self._inner._prediction(state)[: self.noutputs]

    def _covariance(self, state: Array) -> Array:
        inner, n = self._inner, self.noutputs
        if isinstance(inner, FixedLagSmoother):
            return inner._covariance(state)[:n, :n]
        return inner._exact.view(state).covariance()[:n, :n]

    def _pending_covariance(self, state: Array) -> Array:
        inner, n = self._inner, self.noutputs
        if isinstance(inner, FixedLagSmoother):
            return inner._pending_covariance(state)[:n, :n]
        return inner._exact.pending_covariance(state)[:n, :n]

    def _checked(self, value: Any) -> Array:
        return self._inner._checked(value)

    def _warm_up(self) -> None:
        self._inner._warm_up()

    def _memory(self) -> int | None:
        return self._inner._memory()

    def _jump(self, state: Array, steps: int) -> Array:
        return self._inner._jump(state, steps)

    def _agrees(self, state: Array, other: Array) -> bool:
        return self._inner._agrees(state, other)
