"""Blocks that estimate an earlier state from the samples so far."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from systems import PeriodicSystem
from systems._support import arguments as read
from systems._support.errors import MAX_ELEMENTS, check_limit
from systems._support.levels import planned
from systems._support.linalg import Array, factor

from .._core.states import counts, foreign_state
from .._kernels import backward, layout
from .._running import samples
from .._running.reading import read_for_model
from . import passes
from .base import silence
from .exact import ExactRecursion
from .halves import ReplayingFilter
from .start import finite_only

_CURE = "Use a smaller P0, or smooth on the whole record."  # for round-off


class FixedLagSmoother(ReplayingFilter):
    """The estimate x[max(k - lag, 0) | k] after each sample k.

    A step costs time linear in `lag`. `x` is the last output, and `P` its error covariance, which is
    computed when it is read.

    Parameters
    ----------
    model : PeriodicSystem
    lag : int
    x0, P0
        As for `KalmanFilter`, but not diffuse.
    """

    def __init__(
        self, model: PeriodicSystem, lag: int, x0: ArrayLike | None = None, P0: ArrayLike | str | None = None
    ) -> None:
        super().__init__(model)
        (n, m, _), self.lag = self._sizes, read.integer(lag, "lag")
        link = layout.width(backward.smoother_row, n, m)
        cure = "Lower lag, or use smooth on the whole record."
        check_limit(f"The state for a lag of {lag:,}", (self.lag + 1) * link, MAX_ELEMENTS, cure)
        P0 = finite_only(model, P0, "FixedLagSmoother", "smooth")
        self._exact = exact = ExactRecursion(model, x0, P0, hands_over=False, round_off_cure=_CURE)
        self._declare(flops=exact.flops + self.lag * n * n, lead=-self.lag)
        output = exact.view(exact.initial).mean.x
        self._start(np.concatenate([exact.initial, output, np.zeros(2 + (self.lag + 1) * link)]))

    def _pieces(self, state: Array) -> tuple[Array, Array, Array, Array]:
        """The filter's state, the last output, the ring's next slot and fill, and the ring."""
        start, n = len(self._exact.initial), self._sizes[0]
        ring = state[start + n + 2 :].reshape(self.lag + 1, -1)
        return state[:start], state[start : start + n], state[start + n : start + n + 2], ring

    def _recur(self, state: Array, z: Array, u: Array, out: Array) -> None:
        (n, m, _), (own, last, place, ring) = self._sizes, self._pieces(state)
        for rows in samples.spans(len(z), self._exact.trace_width, 0):
            with planned((len(z) - rows.start) / (rows.stop - rows.start)):
                try:
                    trace = self._exact.trace_one_form(own, z[rows], u[rows])
                except samples.SampleError as error:
                    raise error.moved(rows.start) from None
                backward.fixed_lag(n, m, trace.table, trace.rows, place, ring, out[rows])
            last[:] = out[rows.stop - 1]

    def _enter(self, state: Array, phase: int) -> None:
        self._exact.view(state).enter(phase)

    def _prediction(self, state: Array) -> Array:
        return self._pieces(state)[1]

    def _pending_covariance(self, state: Array) -> Array:
        return self._covariance(self._completed(state)[0])

    def _covariance(self, state: Array) -> Array:
        """Covariances depend only on which samples were present, so smooth a record of zero innovations."""
        (own, _, place, ring), (n, m, _) = self._pieces(state), self._sizes
        slot, filled = place.astype(int)
        if not filled:
            return self._exact.view(own).covariance()
        links = backward.smoother_row(ring[np.arange(slot - filled, slot)], n, m)
        model = self.model.shift(self._phase(state) - filled)
        z = np.where(links.status == layout.USED, silence(model, 0, filled)[0], np.nan)

        record = read_for_model(model, z, 0)

        def smoothed(exact: ExactRecursion) -> Array:
            return passes.forward_backward(exact, record, covariances=True).P[0]

        P0 = _definite(links.P[0])
        return passes.run_with_sqrt_fallback(smoothed, model, None, P0, "auto", passes.SMOOTHING_CANCELLATION)

    def _warm_up(self) -> None:
        self._exact.warm_up()
        backward.fixed_lag.at(*self._sizes[:2]).warm_up()
        passes.warm_up(self.model)

    def _checked(self, value: Any) -> Array:
        state = super()._checked(value)
        self._exact.view(state).check(self.model.period)
        slot, filled = self._pieces(state)[2]
        if not (counts(slot, self.lag) and counts(filled, self.lag + 1)):
            raise foreign_state()
        return state


def _definite(P: Array) -> Array:
    """A computed covariance without the round-off that a check of users' input would refuse."""
    F = factor(P)
    return F @ F.T


class FixedPointSmoother(ReplayingFilter):
    """The estimate x[min(k, point) | k] after each sample k.

    From `point` on it is the Kalman filter of the state joined to a frozen copy of x[point]. `x` is
    the last output, and `P` its error covariance.

    Parameters
    ----------
    model : PeriodicSystem
    point : int
        The step to estimate, counted from the first sample.
    x0, P0
        As for `KalmanFilter`, but not diffuse.
    """

    def __init__(
        self,
        model: PeriodicSystem,
        point: int,
        x0: ArrayLike | None = None,
        P0: ArrayLike | str | None = None,
    ) -> None:
        super().__init__(model)
        n, self.point = self._sizes[0], read.integer(point, "point")
        P0, joined = finite_only(model, P0, "FixedPointSmoother", "smooth"), _with_frozen_copy(model)
        self._before = ExactRecursion(model, x0, P0, round_off_cure=_CURE)
        self._after = ExactRecursion(
            joined, None, np.zeros((2 * n, 2 * n)), hands_over=False, round_off_cure=_CURE
        )
        self._declare(flops=self._after.flops)
        first = self._before.view(self._before.initial)
        output = [first.mean.x, first.covariance().ravel()]
        self._start(np.concatenate([self._before.initial, self._after.initial, *output, [0.0]]))

    def _pieces(self, state: Array) -> list[Array]:
        """The two filters' states, the last output, its covariance, and the steps taken, up to point + 1."""
        n = self._sizes[0]
        return np.split(state, np.cumsum([len(self._before.initial), len(self._after.initial), n, n * n]))

    def _recur(self, state: Array, z: Array, u: Array, out: Array) -> None:
        n, (before, after, x, P, taken) = self.noutputs, self._pieces(state)
        early = min(len(z), max(self.point - int(taken[0]), 0))
        done = 0
        try:
            if early:
                self._before.advance(before, z[: early - 1], u[: early - 1], out[: early - 1])
                done, rows = early - 1, slice(early - 1, early)
                correction = self._before.trace_one_form(before, z[rows], u[rows]).correction
                out[rows], P[:] = correction.x, correction.P.ravel()
            if early < len(z):
                own, joined = self._before.view(before), self._after.view(after)
                if taken[0] <= self.point:  # the copy starts equal to the state, with the same error
                    joined.phase, joined.noise_steps = own.phase, own.noise_steps
                    joined.mean.x[:], joined.cov.P[:] = (
                        np.tile(own.mean.x, 2),
                        np.tile(own.covariance(), (2, 2)),
                    )
                done, both = early, np.empty((len(z) - early, 2 * n))
                self._after.advance(after, z[early:], u[early:], both)
                out[early:], P[:] = both[:, n:], joined.covariance()[n:, n:].ravel()
                own.phase, own.mean.e[:], own.mean.status[:] = joined.phase, joined.mean.e, joined.mean.status
        except samples.SampleError as error:
            raise error.moved(done) from None
        x[:], taken[0] = out[-1], min(taken[0] + len(z), self.point + 1)

    def _enter(self, state: Array, phase: int) -> None:
        if phase != self._phase(state):
            before = self._before.view(state)
            before.enter(phase)
            self._pieces(state)[3][:] = before.covariance().ravel()

    def _prediction(self, state: Array) -> Array:
        return self._pieces(state)[2]

    def _pending_covariance(self, state: Array) -> Array:
        return self._covariance(self._completed(state)[0])

    def _covariance(self, state: Array) -> Array:
        return self._pieces(state)[3].reshape(self.noutputs, -1)

    def _warm_up(self) -> None:
        self._before.warm_up()
        self._after.warm_up()

    def _checked(self, value: Any) -> Array:
        state = super()._checked(value)
        before, after, _, _, taken = self._pieces(state)
        self._before.view(before).check(self.model.period)
        self._after.view(after).check(self.model.period)
        if not counts(taken, self.point + 1):
            raise foreign_state()
        return state


def _with_frozen_copy(model: PeriodicSystem) -> PeriodicSystem:
    n = model.nstates
    below, beside = ((0, 0), (0, n), (0, 0)), ((0, 0), (0, 0), (0, n))
    A = np.pad(model.A, ((0, 0), (0, n), (0, n))) + block_diag(np.zeros((n, n)), np.eye(n))
    larger: dict[str, Any] = {
        "states": None,
        "A": A,
        "B": np.pad(model.B, below),
        "G": np.pad(model.G, below),
        "C": np.pad(model.C, beside),
    }
    return PeriodicSystem(**model._arguments() | larger)
