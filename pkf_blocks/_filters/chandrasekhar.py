"""The exact filter by the periodic Chandrasekhar recursions of Aknouche and Hamdi."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from systems import ModelError, PeriodicSystem, is_stable
from systems._support import arguments as read
from systems._support.levels import GENERAL
from systems._support.linalg import EPS, Array, apply, diagonal, preceding

from .._core.states import counts, foreign_state
from .._kernels import chandrasekhar as kernels
from .._kernels import layout
from .._kernels.codes import FAULTS, OVERFLOW, SCORE, WHOLE
from .._kernels.increments import HEAD_SIZE, NEEDS_RESTART, PERIODS, RANK, Increments, increments
from .._running.reading import Record
from . import passes, tables
from .anchors import CovarianceRecursion, Restart, noise_floor
from .halves import ReplayingFilter
from .start import finite_only, stationary
from .state import FilterState

_VARIANTS = {"updated": kernels.UPDATED, "lagged": kernels.LAGGED, "inverse": kernels.INVERSE}
_SPARE_RANK = 12  # a later restart may find increments that round-off hid from the first


class ChandrasekharFilter(ReplayingFilter):
    """The estimates of `KalmanFilter` on a record without gaps, at O(n^2 rank) a step in place of O(n^3).

    It carries the change of the covariance over one period, P[k+p] - P[k] = Y M Y', and never P. With
    S = C P C' + R and K = A P C' + G N, each step moves its phase's gains one period on::

        S+ = S + C Y M Y' C'                         K+ = K + A Y M Y' C'

        "updated"   Y <- (A - K+ S+^-1 C) Y          M    <- M + M Y' C' S^-1 C Y M
        "lagged"    Y <- (A - K S^-1 C) Y            M    <- M - M Y' C' S+^-1 C Y M
        "inverse"   Y <- (A - K+ S+^-1 C) Y          M^-1 <- M^-1 - Y' C' S+^-1 C Y

    The updates stop once they can no longer change the gains. These sums keep their round-off, so
    when a variance has fallen far, as from a huge P0, they start afresh from a square-root filter
    that is run up to that step. Reading `P` runs that filter too, at O(n^3) for each step since the
    last reading, up to the step at which the updates stopped.

    Parameters
    ----------
    model : PeriodicSystem
        Its `sampled` schedule is followed. Any other gap is refused.
    x0 : (n,), zero by default
    P0 : (n, n), "stationary" (the default) or "steady"
        Mean and covariance of x[0] before z[0] is seen. It sets `rank`: the smaller of n and the
        number of values sampled in a period for "stationary", 0 for "steady", and that of
        P[p] - P[0] for an array, which is usually n.
    variant : "updated", "lagged" or "inverse"
        Algorithm 3.1, Algorithm 3.2 or the recursion on the inverse of M, in Aknouche and Hamdi,
        "Periodic Chandrasekhar recursions". They agree to round-off.
    """

    def __init__(
        self,
        model: PeriodicSystem,
        x0: ArrayLike | None = None,
        P0: ArrayLike | str | None = None,
        *,
        variant: str = "updated",
    ) -> None:
        super().__init__(model)
        n, m, _ = self._sizes
        self._variant = _VARIANTS[read.choice(variant, "variant", tuple(_VARIANTS))]
        self._table = model._once(tables.full_table)
        self._covariances = CovarianceRecursion(
            model, finite_only(model, P0, "ChandrasekharFilter", "KalmanFilter")
        )
        restart = self._restart_after(0)
        if restart is None:
            raise ModelError(
                "P overflows within one period. Use a smaller P0, or rescale the model's states."
            )
        self._room = min(n, 2 * len(restart.signs) + _SPARE_RANK)  # the largest rank that the state can hold
        self._offset, self._work = FilterState.width(self._sizes), kernels.work_size(n, m, self._room)
        self._declare(flops=4 * (n + m) ** 2 * (self._room + 1))
        first = self._first_state(x0, layout.width(increments, 0, n, m, model.period, self._room, 0))
        self._increments(first).floor[:] = model._once(noise_floor)
        self._restart(first, restart)
        self._start(first)

    @property
    def rank(self) -> int:
        """The order of M, which is the number of columns of Y. A fresh start may change it."""
        return int(self._state[self._offset + RANK])

    @property
    def is_steady(self) -> bool:
        """Whether the gains have stopped changing."""
        return self._after_sample().steady

    def _recur(self, state: Array, z: Array, u: Array, out: Array, mode: int = WHOLE) -> None:
        """If it is to score, the log-likelihood is added to the state, and `out` is left unwritten."""
        (n, m, _), phase, first = self._sizes, self._phase(state), 0
        scoring, work = bool(mode & SCORE), np.empty(self._work)
        while code := kernels.chandrasekhar(
            n, m, self._table, self._room, self._variant, state, z, u, out, first, work, scoring
        ):
            if code < 0:
                first = -1 - code
                if restart := self._restart_after(int(state[self._offset + PERIODS])):
                    self._restart(state, restart)
                    continue
                code = first * m * FAULTS + OVERFLOW
            self._report(code, z, phase)

    def _enter(self, state: Array, phase: int) -> None:
        if phase != self._phase(state):
            raise ModelError(
                f"The first date is in phase {phase}, and ChandrasekharFilter starts only in phase 0. Build "
                f"it on model.shift({phase}), or use KalmanFilter."
            )

    def _warm_up(self) -> None:
        kernels.chandrasekhar.at(*self._sizes[:2]).warm_up()
        self._covariances.exact.stage(True).warm_up(GENERAL)

    def _restart_after(self, periods: int) -> Restart | None:
        try:
            return self._covariances.anchor(periods)
        except ModelError:  # without data, only overflow can stop the recursion
            return None

    def _restart(self, state: Array, restart: Restart) -> None:
        """Put `restart` in the state. If its rank does not fit, its gains serve for one period."""
        fits = len(restart.signs) <= self._room
        head = state[self._offset : self._offset + HEAD_SIZE]
        head[:] = len(restart.signs) * fits, head[PERIODS], 0, 0, 0
        head[NEEDS_RESTART], self._view(state).steady = not fits, not len(restart.signs)
        d = self._increments(state)
        d.gains[:], d.variances[:], d.highest[:] = restart.gains, restart.variances, restart.variances
        d.floor[:] = np.maximum(d.floor, EPS**2 * restart.variances)
        if fits:
            d.Yt[:], d.M[:], d.weights[:] = restart.Y.T, np.diag(restart.signs), 1.0

    def _increments(self, state: Array) -> Increments:
        (n, m, _), rank = self._sizes, int(state[self._offset + RANK])
        return increments(state, self._offset, n, m, self.model.period, self._room, rank)

    def _step_count(self, state: Array) -> int:
        """The steps so far, less the whole periods since the gains stopped changing."""
        return int(state[self._offset + PERIODS]) * self.model.period + self._phase(state)

    def _covariance(self, state: Array) -> Array:
        return self._covariances.covariance(self._step_count(state))

    def _pending_covariance(self, state: Array) -> Array:
        return self._covariances.trace(self._step_count(state), 1)[0].Pf[0]

    def _checked(self, value: Any) -> Array:
        state = super()._checked(value)
        rank, periods, age, *flags = state[self._offset : self._offset + HEAD_SIZE]
        if not (counts(rank, self._room) and counts(periods, 2**48) and counts(age, periods)):
            raise foreign_state()
        if not counts(np.array(flags), 1):
            raise foreign_state()
        return state


def loglikelihood(model: PeriodicSystem, x0: Any, P0: Any, record: Record) -> float:
    """That of a record whose phases count on, and which has no gaps."""
    block = ChandrasekharFilter(model.shift(record.first) if record.first else model, x0, P0)
    state = block._view(block.state)

    def score(chunk: passes.Chunk) -> None:
        block._recur(state.vector, chunk.z, chunk.u, np.empty((len(chunk.z), block.noutputs)), WHOLE | SCORE)

    return passes.sum_loglik(state, record, passes.spans(record, sum(block._sizes), block._can.flops), score)


def pays(model: PeriodicSystem, steps: int) -> bool:
    """Whether the recursions beat the full one on `steps` samples, from the stationary start.

    They are always accurate, but are cheap only as long as they need no restart.
    """
    n, m, p = model.nstates, model.noutputs, model.period
    rank = int(model.sampled.sum())
    full, own = 2 * (n + m) ** 3, 2 * (rank + 1) * (n + m) * (n + m + 2 * rank)
    start_up = 1e8 + (100 + 50 * p) * full
    if steps * (full - own) <= start_up or not model._once(is_stable):
        return False
    # Fresh noise bounds each innovation variance from below, and so how far it can fall.
    C, _, R, _ = model._seen()
    highest = apply(C**2, diagonal(model._once(stationary))) + diagonal(R)
    lowest = diagonal(C @ preceding(model._noise()[0]) @ C.mT + R)
    return bool((highest <= kernels.LARGEST_FALL * lowest).all())
