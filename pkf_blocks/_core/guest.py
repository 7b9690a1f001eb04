"""A block as a simulator sees it: pure functions of a state that the simulator holds."""

from typing import Any

import numpy as np

from systems import ModelError
from systems._support import arguments as read
from systems._support.arguments import common_dt
from systems._support.linalg import Array

from .._filters.base import RecursiveFilter, half_done
from .._kernels.layout import HELD
from .._pipeline.compose import Series
from .block import Block


def stages(block: Block, start: int = 0) -> list[tuple[Block, slice]]:
    """The blocks that a sample passes through in turn, each with its part of the state."""
    if not isinstance(block, Series):
        return [(block, slice(start, start + len(block._state)))]
    found = []
    for part in block.blocks:
        found += stages(part, start)
        start += len(part._state)
    return found


class Guest:
    """`block` with a width, a start and a sample time. With `predictor`, its filter outputs x[k|k-1]."""

    def __init__(
        self, block: Block, width: int | None, dt: Any, predictor: bool = False, name: str = "block"
    ) -> None:
        if not isinstance(block, Block):
            raise ModelError(f"{name} must be a Block, such as a filter, not a {type(block).__name__}.")
        if block.ninputs is None:
            if width is None:
                raise ModelError(f"{name} takes samples of any width. Pass inputs=, the number of channels.")
            block._bind(width)  # the block itself, so that its state has the size that the host expects
        if width not in (None, block.ninputs):
            raise ModelError(f"{name} takes {block.ninputs} channels, but is given {width}.")
        self.block, self.start = block, block.state
        self.dt = common_dt(block.dt, dt if dt is None or dt is True else read.number(dt, "dt"))
        self.stages = stages(block)
        filters = [i for i, (part, _) in enumerate(self.stages) if isinstance(part, RecursiveFilter)]
        if any(self.start[self.stages[i][1]][HELD] for i in filters):
            raise half_done()
        if predictor and not filters:
            raise ModelError(
                f"predictor=True needs a recursive filter, alone or in a Series, and {name} is {block!r}. "
                "Use KalmanFilter or SteadyStateFilter."
            )
        self._predicting = filters[0] if predictor else None
        shaping = self.stages[filters[0] + 1 :] if predictor else self.stages
        self.feeds_u = any(part._feeds_u for part, _ in shaping)

    def advance(self, state: Array, z: Array, u: Array) -> tuple[Array, Array]:
        """The next state, and the output."""
        state = state.copy()
        if self._predicting is None:
            return state, _step(self.block, state, z, u)
        return state, self._through(0, state, z, u)

    def peek(self, state: Array, z: Array, u: Array) -> Array:
        """The output alone. It reads u only if it must, so that round-off cannot close an algebraic loop."""
        u = u if self.feeds_u else np.zeros(len(u))
        if self._predicting is None:
            return _step(self.block, state.copy(), z, u)
        part, place = self.stages[self._predicting]
        return self._through(self._predicting + 1, state.copy(), _prediction(part, state[place]), u)

    def _through(self, first: int, state: Array, z: Array, u: Array) -> Array:
        for i, (part, place) in enumerate(self.stages[first:], first):
            predicted = _prediction(part, state[place]) if i == self._predicting else None
            out = _step(part, state[place], z, u[: part.ncontrols])
            z = out if predicted is None else predicted
        return z


def _prediction(block: Any, state: Array) -> Array:
    return block._prediction(state).copy()


def _step(block: Block, state: Array, z: Array, u: Array) -> Array:
    out = np.empty((1, block.noutputs))
    block._advance(state, np.array(z, float, ndmin=2), np.array(u, float, ndmin=2), out)
    return out[0]
