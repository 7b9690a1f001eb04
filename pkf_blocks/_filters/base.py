"""What all filters share, and what the recursive ones add. `halves.py` has their two kinds of half step."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from systems import ModelError, PeriodicSystem
from systems._support.arguments import check_model
from systems._support.linalg import Array

from .._core.block import Block
from .._core.signals import numbered
from .._core.states import counts, foreign_state
from .._running.models import capabilities
from .._running.samples import Sample
from . import tables
from .faults import Reporter
from .start import mean
from .state import FilterState


class Filter(Block):
    """A block that turns the samples of a model into estimates of its state."""

    _built_in = True

    def __init__(self, model: PeriodicSystem, noutputs: int | None = None) -> None:
        """The output is the first `noutputs` states; by default all."""
        can = capabilities(check_model(model))
        self.model = model
        self._sizes = n, m, r = tables.sizes(model)
        super().__init__(m, n if noutputs is None else noutputs, ncontrols=r, dt=model.dt)
        self._can = can
        self._labels = (model.output_labels, model.input_labels, numbered("xhat", self.noutputs))
        self._report = Reporter(model, type(self).__name__)

    @property
    def phase(self) -> int:
        """The phase of the next sample, or after `correct` that of the sample just taken."""
        return self._phase(self._state)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, period {self.model.period}>"

    def _feedthrough(self, state: Array, u: Array, before: Array) -> Array:
        return self.model.D[self._phase(state)] @ (u - before)

    def _checked(self, value: Any) -> Array:
        state = super()._checked(value)
        if not (np.isfinite(state).all() and counts(state[0], self.model.period - 1)):
            raise foreign_state()
        return state


def silence(model: PeriodicSystem, start: int, steps: int) -> tuple[Array, Array]:
    """Rows of z and u, from step `start`, that leave a zero mean at zero."""
    return model.offset[(start + np.arange(steps)) % model.period], np.zeros((steps, model.ninputs))


class RecursiveFilter(Filter):
    """A filter whose step has two halves, and whose state begins as a `FilterState`.

    Subclass `NativeFilter` or `ReplayingFilter`, which take the halves in two different ways.
    """

    def __init__(self, model: PeriodicSystem, noutputs: int | None = None) -> None:
        super().__init__(model, noutputs)
        self._declare(recursive=True, always_forgets=False)
        self._driven = bool(self.ncontrols and model.B.any())  # whether the prediction needs u

    def correct(
        self,
        z: Sample,
        u: Sample = None,
        *,
        phase: int | None = None,
        R: ArrayLike | None = None,
        C: ArrayLike | None = None,
    ) -> Array:
        raise NotImplementedError

    @property
    def innovation(self) -> Array:
        """The last sample minus its prediction (m,), with NaN where there was none."""
        return self._after_sample().innovation()

    def _after_sample(self) -> FilterState:
        """A state that has taken the last sample."""
        return self._current

    # The state.

    def _view(self, vector: Array) -> FilterState:
        return FilterState(vector, self._sizes)

    @cached_property
    def _current(self) -> Any:
        """The view of the block's own state, which is kept since a live loop reads x and P at each step."""
        return self._view(self._state)

    def _start(self, state: Array) -> None:
        vars(self).pop("_current", None)
        super()._start(state)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_current"}

    def _first_state(self, x0: Any, extra: int = 0) -> Array:
        """A state vector with the mean x0, followed by `extra` zeros for the subclass."""
        vector = np.zeros(FilterState.width(self._sizes) + extra)
        FilterState(vector, self._sizes).mean.x[:] = mean(self.model, x0)
        return vector

    def _checked(self, value: Any) -> Array:
        state = super()._checked(value)
        self._view(state).check(self.model.period)
        return state

    def _holds_sample(self, state: Array) -> bool:
        return self._view(state).corrected

    def _prediction(self, state: Array) -> Array:
        return self._view(state).mean.x[: self.noutputs]

    # The halves of a step.

    def _refuse(self, **keywords: Any) -> None:
        for keyword, value in keywords.items():
            if value is not None:
                raise self._refusal(keyword)

    def _with_pending(self, z: Array, u: Any) -> tuple[Array, Array, FilterState]:
        """Rows of z and u, joined with what `correct` already has in this step, and the state before both."""
        state = self._current
        if not state.corrected:
            return z[None].copy(), self._control(u, self._can.feeds_u)[None], state.copy()
        earlier, inputs = state.pending()
        self._check_new(z, earlier[0])
        inputs = inputs if u is None else self._control(u, True)[None]
        return np.where(np.isnan(z), earlier, z), inputs, state.without_sample()

    def _check_new(self, z: Array, earlier: Array) -> None:
        if (~np.isnan(earlier) & ~np.isnan(z) & self.model.sampled[self.phase]).any():
            raise ModelError("z repeats a channel that correct has already taken. Call predict first.")
