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
from .._kernels.layout import NOISE_STEPS, PHASE
from .._running import samples
from .._running.reading import read_record
from . import passes
from .base import RecursiveFilter, silence
from .exact import ExactFilter
from .start import finite_only


class _Smoother(RecursiveFilter):
    """Its `x` and `P` are those of the last output."""

    _round_off_cure = "Use a smaller P0, or smooth on the whole record."

    def _held_covariance(self, state: Array) -> Array:
        return self._covariance(self._completed(state)[0])

    def _prediction(self, state: Array) -> Array:
        return self._mean(state)


class FixedLagSmoother(_Smoother):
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
        self._filter = ExactFilter(
            model, x0, finite_only(model, P0, "FixedLagSmoother", "smooth"), hands_over=False
        )
        self._filter._round_off_cure = self._round_off_cure
        self._flops, self._lead = self._filter._flops + self.lag * n * n, -self.lag
        self._start(np.concatenate([self._filter.state, self._filter.x, np.zeros(2 + (self.lag + 1) * link)]))

    def _pieces(self, state: Array) -> tuple[Array, Array, Array, Array]:
        """The filter's state, the last output, the ring's next slot and fill, and the ring."""
        start, n = len(self._filter._state), self._sizes[0]
        ring = state[start + n + 2 :].reshape(self.lag + 1, -1)
        return state[:start], state[start : start + n], state[start + n : start + n + 2], ring

    def _recur(self, state: Array, z: Array, u: Array, out: Array) -> None:
        (n, m, _), (own, last, place, ring) = self._sizes, self._pieces(state)
        for rows in samples.spans(len(z), self._filter._trace_width, 0):
            with planned((len(z) - rows.start) / (rows.stop - rows.start)):
                try:
                    trace = self._filter._traced(own, z[rows], u[rows]).rows
                except samples.SampleError as error:
                    raise error.moved(rows.start) from None
                backward.fixed_lag(n, m, self._filter._table(False), trace, place, ring, out[rows])
            last[:] = out[rows.stop - 1]

    def _enter(self, state: Array, phase: int) -> None:
        self._filter._enter(self._pieces(state)[0], phase)

    def _mean(self, state: Array) -> Array:
        return self._pieces(state)[1]

    def _covariance(self, state: Array) -> Array:
        """Covariances depend only on which samples were present, so smooth a record of no surprises."""
        (own, _, place, ring), (n, m, _) = self._pieces(state), self._sizes
        slot, filled = place.astype(int)
        if not filled:
            return self._filter._covariance(own)
        links = backward.smoother_row(ring[np.arange(slot - filled, slot)], n, m)
        model = self.model.shift(int(own[PHASE]) - filled)
        z = np.where(links.status == layout.USED, silence(model, 0, filled)[0], np.nan)

        def smoothed(block: passes.Pass) -> Array:
            return passes.both_ways(block, read_record(block, z, 0), True).P[0]

        return passes.carefully(smoothed, model, None, _definite(links.P[0]), "auto", passes.SMOOTHING_STRAIN)

    def _warm_up(self) -> None:
        self._filter._warm_up()
        backward.fixed_lag.at(*self._sizes[:2]).warm_up()
        passes.warm_up(self.model)

    def _checked(self, value: Any) -> Array:
        state = super()._checked(value)
        slot, filled = self._pieces(state)[2]
        if not (counts(slot, self.lag) and counts(filled, self.lag + 1)):
            raise foreign_state()
        return state


def _definite(P: Array) -> Array:
    """A computed covariance without the round-off that a check of users' input would refuse."""
    F = factor(P)
    return F @ F.T


class FixedPointSmoother(_Smoother):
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
        self._before = ExactFilter(model, x0, finite_only(model, P0, "FixedPointSmoother", "smooth"))
        self._after = ExactFilter(_with_frozen_copy(model), None, np.zeros((2 * n, 2 * n)), hands_over=False)
        self._before._round_off_cure = self._after._round_off_cure = self._round_off_cure
        self._flops = self._after._flops
        last = [self._before.x, self._before._covariance(self._before._state).ravel()]
        self._start(np.concatenate([self._before.state, self._after.state, *last, [0.0]]))

    def _pieces(self, state: Array) -> list[Array]:
        """The two filters' states, the last output, its covariance, and the steps taken, up to point + 1."""
        n = self._sizes[0]
        return np.split(state, np.cumsum([len(self._before._state), len(self._after._state), n, n * n]))

    def _recur(self, state: Array, z: Array, u: Array, out: Array) -> None:
        n, (before, after, x, P, taken) = self.noutputs, self._pieces(state)
        early = min(len(z), max(self.point - int(taken[0]), 0))
        done = 0
        try:
            if early:
                self._before._recur(before, z[: early - 1], u[: early - 1], out[: early - 1])
                done, rows = early - 1, slice(early - 1, early)
                found = self._before._traced(before, z[rows], u[rows]).found
                out[rows], P[:] = found.x, found.P.ravel()
            if early < len(z):
                own, joined = self._common(before), self._after._common(after)
                if taken[0] <= self.point:
                    joined.head[PHASE], joined.x[:] = own.head[PHASE], np.tile(own.x, 2)
                    joined.head[NOISE_STEPS] = own.head[NOISE_STEPS]
                    self._after._spread(after).P[:] = np.tile(self._before._covariance(before), (2, 2))
                done, both = early, np.empty((len(z) - early, 2 * n))
                self._after._recur(after, z[early:], u[early:], both)
                out[early:], P[:] = both[:, n:], self._after._covariance(after)[n:, n:].ravel()
                own.head[PHASE], own.e[:], own.status[:] = joined.head[PHASE], joined.e, joined.status
        except samples.SampleError as error:
            raise error.moved(done) from None
        x[:], taken[0] = out[-1], min(taken[0] + len(z), self.point + 1)

    def _enter(self, state: Array, phase: int) -> None:
        if phase != state[PHASE]:
            before, _, _, P, _ = self._pieces(state)
            self._before._enter(before, phase)
            P[:] = self._before._covariance(before).ravel()

    def _mean(self, state: Array) -> Array:
        return self._pieces(state)[2]

    def _covariance(self, state: Array) -> Array:
        return self._pieces(state)[3].reshape(self.noutputs, -1)

    def _warm_up(self) -> None:
        self._before._warm_up()
        self._after._warm_up()

    def _checked(self, value: Any) -> Array:
        state = super()._checked(value)
        _, after, _, _, taken = self._pieces(state)
        self._after._checked(after)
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
