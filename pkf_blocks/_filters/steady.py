"""The filter with fixed periodic gains."""

from itertools import combinations
from math import comb

import numpy as np
from numpy.typing import ArrayLike

from systems import PeriodicSystem
from systems._equations.multipliers import log_radius
from systems._support import arguments as read
from systems._support.errors import warn
from systems._support.linalg import Array

from .._kernels import layout
from .._kernels.codes import WHOLE
from .._kernels.steady import steady
from .._running.stages import Stage
from . import batch, forgetting, tables
from .halves import NativeFilter

_MOST_LOSSES = 64  # sets of several channels that are tried


class SteadyStateFilter(NativeFilter):
    """The Kalman filter with its periodic steady gains from the first sample on::

        e[k]     = z[k] - C x[k|k-1] - D u[k] - offset
        x[k|k]   = x[k|k-1] + filter_gain[k] e[k]
        x[k+1|k] = A x[k|k-1] + B u[k] + predictor_gain[k] e[k]

    It equals ``KalmanFilter(model, x0, "steady")`` on a record without gaps. `P` is the design's
    covariance, which does not know of skipped samples.

    Parameters
    ----------
    model : PeriodicSystem
        It must have a steady state.
    x0 : (n,), zero by default
        The mean of x[0] before z[0] is seen.
    missing : "raise" or "skip"
        What a gap does. "skip" sets that channel's innovation to zero, which is not optimal. If the
        lasting loss of a channel would then make the filter unstable, a warning names it.

    Attributes
    ----------
    design : SteadyState
    """

    def __init__(self, model: PeriodicSystem, x0: ArrayLike | None = None, *, missing: str = "raise") -> None:
        super().__init__(model)
        self._skip = read.choice(missing, "missing", ("raise", "skip")) == "skip"
        cure = 'Use KalmanFilter, which is exact with gaps, or missing="skip".'
        self._report = self._report._replace(gap_cure="" if self._skip else cure)
        self.design = tables.design(model)
        self._table = model._once(_skipping_table if self._skip else _table)
        self._declare(flops=sum(self._sizes) ** 2, always_forgets=not self._skip)
        first = self._view(self._first_state(x0))
        first.steady = True
        self._start(first.vector)
        warn_of_losses(self)

    @property
    def P(self) -> Array:
        """The design's error covariance (n, n) of `x`."""
        state = self._current
        return (self.design.P_filt if state.corrected else self.design.P_pred)[state.phase].copy()

    def _stage(self, state: Array, steps: int) -> Stage:
        return Stage(steady, (self.noutputs, self.ninputs, 0), self._table)

    def _advance(self, state: Array, z: Array, u: Array, out: Array, mode: int = WHOLE) -> None:
        phase = self._phase(state)
        if code := self._stage(state, len(z)).run(state, z, u, out, mode):
            self._report(code, z, phase)

    def _warm_up(self) -> None:
        super()._warm_up()
        batch.warm_up(self._sizes)

    def _shared_gains(self, state: Array, series: int, steps: int) -> batch.Gains:
        return batch.Gains(self._table, self._phase(state))

    def _memory(self) -> int | None:
        return self.model._once(forgetting.memory)

    def _agrees(self, state: Array, other: Array) -> bool:
        P = self.design.P_pred[self._phase(state)]
        return forgetting.same_mean(self._view(state), self._view(other), P)


def skips_gaps(block: SteadyStateFilter) -> bool:
    return block._skip


def warn_of_losses(block: SteadyStateFilter) -> None:
    if block._skip and (losses := block.model._once(_fatal_losses)):
        names = " or of ".join(
            " with ".join(repr(block.input_labels[i]) for i in lost) for lost in losses[:8]
        )
        warn(
            f'With missing="skip", a lasting loss of the channel {names} makes these fixed gains '
            "unstable: the estimate would diverge, and P would not show it. Use KalmanFilter, which is "
            "exact with gaps."
        )


def _table(model: PeriodicSystem, skip: bool = False) -> Array:
    return layout.pack_tables(model.ninputs, skips_gaps=skip, gains=model._once(tables.steady_rows))


def _skipping_table(model: PeriodicSystem) -> Array:
    return _table(model, skip=True)


def _fatal_losses(model: PeriodicSystem) -> list[tuple[int, ...]]:
    """The smallest sets of channels without which the errors of the fixed gains grow exponentially."""
    problem, K, m = model._problem(), tables.design(model).predictor_gain, model.noutputs
    # Round-off splits a repeated multiplier on the unit circle, and that is no growth.
    plant = log_radius(model.A)
    floor = 1e-9 + (plant if 0 < plant < 1e-4 else 0.0)
    found: list[tuple[int, ...]] = []
    for count in range(1, m + 1):
        if count > 1 and comb(m, count) > _MOST_LOSSES:
            break
        for lost in combinations(range(m), count):
            kept = ~np.isin(np.arange(m), lost)
            known = any(set(fewer) <= set(lost) for fewer in found)
            if not known and log_radius(problem.closed_loop(K * kept)) > floor:
                found.append(lost)
    return found
