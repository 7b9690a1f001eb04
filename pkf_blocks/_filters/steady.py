"""The filter with fixed periodic gains."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from systems import PeriodicSystem
from systems._support import arguments as read
from systems._support.linalg import Array

from .._core.block import Block
from .._kernels.layout import HELD, PHASE, STEADY
from .._kernels.primitives import tokens
from .._kernels.steady import bank, steady, steady_step
from .._running import samples
from . import forgetting, tables
from .base import RecursiveFilter

# Looking a name up in NumPy costs a visible share of one step.
_ARRAY, _FLOAT, _NO_INPUT, _empty = np.ndarray, np.dtype(np.float64), np.zeros(0), np.empty


class GainFilter(RecursiveFilter):
    """A filter that has steady gains, and a short cut for single steps while it uses them."""

    _gains: Array

    def step(self, z: Any, u: Any = None) -> Array:
        state, gains, (n, m, r) = self._state, self._gains, self._sizes
        if state.item(STEADY) and len(gains):
            plain = type(z) is _ARRAY and z.dtype is _FLOAT and z.ndim == 1 and len(z) == m and z.flags.carray
            row, out = z if plain else self._sample(z)[0], _empty(n)
            known = _NO_INPUT if u is None and not r else self._control(u, self._needs_u)[0]
            if steady_step(gains, state, row, known, out):
                return out
        return Block.step(self, z, u)


class SteadyStateFilter(GainFilter):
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
        What a gap does. "skip" sets that channel's innovation to zero, which is not optimal.

    Attributes
    ----------
    design : SteadyState
    """

    def __init__(self, model: PeriodicSystem, x0: ArrayLike | None = None, *, missing: str = "raise") -> None:
        super().__init__(model)
        self._skip = read.choice(missing, "missing", ("raise", "skip")) == "skip"
        self._gap_cure = (
            "" if self._skip else 'Use KalmanFilter, which is exact with gaps, or missing="skip".'
        )
        self.design = tables.design(model)
        self._gains = model._once(tables.steady_table)
        self._flops = sum(self._sizes) ** 2
        self._begin(x0)
        self._initial[STEADY] = self._state[STEADY] = 1.0

    def _recur(self, state: Array, z: Array, u: Array, out: Array) -> None:
        (N, M), phase = tokens(len(z), self.noutputs, self.ninputs), state.item(PHASE)
        if code := steady(N, M, self._gains, state, z, u, out, self._skip):
            self._report(code, z, int(phase))

    def _sweep_many(self, state: Array, z: Any, u: Any, out: Array, first: int = 0) -> None:
        for i in through_gains(self, self._gains, 0, int(state[PHASE]), state, z, u, out, self._skip):
            super()._sweep_many(state, z[i : i + 1], u[i : i + 1], out[i : i + 1], first + i)

    def _covariance(self, state: Array) -> Array:
        return self.design.P_pred[int(state[PHASE])]

    def _held_covariance(self, state: Array) -> Array:
        return self.design.P_filt[int(state[PHASE])]

    def _memory(self) -> int | None:
        return self.model._once(forgetting.memory)

    def _agrees(self, state: Array, other: Array) -> bool:
        return forgetting.same_mean(self._parts(state), self._parts(other), self._covariance(state))


def through_gains(
    block: RecursiveFilter,
    gains: Array,
    restart: int,
    row: int,
    state: Array,
    z: Any,
    u: Any,
    out: Array,
    skip: bool,
) -> Iterator[int]:
    """Run many series through one table of gains, and yield those that it cannot finish."""
    (count, steps, _), values = z.shape, block.ninputs + block.ncontrols + block.noutputs
    flops = values**2
    if state[HELD] or len(list(samples.spans(steps, values, flops))) != 1:
        yield from range(count)  # a long series gains nothing from company
        return
    N, M = tokens(count * steps, block.noutputs, block.ninputs)
    for some in samples.spans(count, steps * values, steps * flops, least=1):
        known, reached = samples.chunk(u, some, "u"), np.zeros(some.stop - some.start)
        if np.isfinite(known).all():
            bank(
                N,
                M,
                gains,
                restart,
                row,
                state,
                state.copy(),
                samples.chunk(z, some),
                known,
                out[some],
                skip,
                reached,
            )
        yield from (some.start + np.flatnonzero(reached < steps)).tolist()
