"""What the exact, extended and unscented filters share: a mean and a covariance that can be assigned."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from systems import ModelError, PeriodicSystem
from systems._support.linalg import Array

from .._running import row_inputs
from .._running.models import exact_capabilities
from .exact import ExactRecursion, correction_mode
from .halves import NativeFilter
from .start import Prior, mean, prior
from .state import ExactState


class FullCovarianceFilter(NativeFilter):
    """A filter that holds an `ExactRecursion`, and whose state vector begins as that recursion's."""

    _assignable = ("state", "x", "P", "phase")

    def __init__(self, model: PeriodicSystem, x0: Any, P0: Any, **options: Any) -> None:
        super().__init__(model)
        self._exact = ExactRecursion(model, x0, P0, **options)
        self._declare(takes_phase=True, noise_width=exact_capabilities(model).noise_width, never_zero=True)

    @property
    def x(self) -> Array:
        """The estimate (n,): x[k|k] after `correct`, and x[k+1|k] after `predict` or `step`."""
        return self._current.estimate().copy()

    @x.setter
    def x(self, value: ArrayLike) -> None:
        if value is None:
            raise ModelError(f"x must be a vector of {self.noutputs} values, not None.")
        self._assign(x=mean(self._exact.model, value, "x"))

    @property
    def P(self) -> Array:
        """The error covariance (n, n) of `x`. It is infinite where the samples have not yet made it finite.

        Anything that P0 takes can be assigned.
        """
        return self._current.covariance().copy()

    @P.setter
    def P(self, value: ArrayLike | str) -> None:
        if value is None:
            raise ModelError('P must be an (n, n) array, "stationary", "steady" or "diffuse", not None.')
        self._assign(start=self._prior(value))

    @property
    def phase(self) -> int:
        """The phase of the next sample, or after `correct` that of the sample just taken."""
        return self._current.phase

    @phase.setter
    def phase(self, value: int) -> None:
        state = self.state
        self._enter(state, row_inputs.one_phase(value, self._can.period))
        self._commit(state)

    @property
    def rejected(self) -> NDArray[np.bool_]:
        """The channels (m,) of the last sample that the gate rejected."""
        return self._current.rejected()

    @property
    def rejections(self) -> NDArray[np.int64]:
        """How many samples of each channel (m,) the gate has rejected since the start."""
        return self._current.mean.rejections.astype(np.int64)

    # The state.

    def _view(self, vector: Array) -> ExactState:
        return self._exact.view(vector)

    def _enter(self, state: Array, phase: int) -> None:
        self._view(state).enter(phase)

    def _is_fresh(self, state: Array) -> bool:
        return not self._view(state).started

    def _prior(self, P: Any) -> Prior:
        return prior(self._exact.model, P, "P")

    def _assign(self, x: Array | None = None, start: Prior | None = None) -> None:
        earlier = self._current
        state = earlier.copy()
        if earlier.corrected:
            self._refuse_with_cross_covariance("x and P cannot be assigned between correct and predict")
            state.absorb()
        if x is not None:
            state.set_mean(x)
        if start is not None:
            state.set_prior(start)
            state.prior_assigned = not state.started
        if earlier.corrected:  # a correction without readings puts the state between the halves again
            out, mode = np.empty((1, self.noutputs)), correction_mode(earlier.has_input)
            self._exact.advance(state.vector, self._gap[None].copy(), earlier.pending()[1], out, mode)
            state.copy_readings(earlier)
        self._state[: len(state.vector)] = state.vector

    def _refuse_with_cross_covariance(self, refusal: str) -> None:
        """With N a sample also tells of the process noise, so x[k|k] and P[k|k] do not sum it up."""
        if self._exact.setup.cross:
            raise ModelError(f"{refusal}, since the model has a cross covariance N. Call predict first.")
