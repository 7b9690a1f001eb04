"""A block as a simulator sees it: pure functions of a state that the simulator holds."""

from typing import Any

import numpy as np

from systems import ModelError
from systems._support import arguments as read
from systems._support.arguments import common_dt
from systems._support.linalg import Array

from .._kernels.codes import CORRECT
from .base import BlockBase
from .row import Row
from .states import half_done


def stages(block: BlockBase, start: int = 0) -> list[tuple[Any, slice]]:
    """The blocks that a sample passes through in turn, each with its part of the state."""
    if not isinstance(block, Row):
        return [(block, slice(start, start + len(block._state)))]
    found = []
    for part in block.blocks:
        found += stages(part, start)
        start += len(part._state)
    return found


class HostedBlock:
    """`block` with a width, a start and a sample time. With `predictor`, its filter outputs x[k|k-1]."""

    def __init__(
        self, block: BlockBase, width: int | None, dt: Any, predictor: bool = False, name: str = "block"
    ) -> None:
        if not isinstance(block, BlockBase):
            raise ModelError(f"{name} must be a Block, such as a filter, not a {type(block).__name__}.")
        if block.ninputs is None:
            if width is None:
                raise ModelError(f"{name} takes samples of any width. Pass inputs=, the number of channels.")
            block._fix_width(width)  # the block itself, so that its state has the size that the host expects
        if width not in (None, block.ninputs):
            raise ModelError(f"{name} takes {block.ninputs} channels, but is given {width}.")
        self.block, self.start = block, block.state
        self.dt = common_dt(block.dt, dt if dt is None or dt is True else read.number(dt, "dt"))
        self.stages = stages(block)
        filters = [i for i, (part, _) in enumerate(self.stages) if part._can.recursive]
        if block._holds_sample(self.start):
            raise half_done()
        if predictor and not filters:
            raise ModelError(
                f"predictor=True needs a recursive filter, alone or in a Series, and {name} is {block!r}. "
                "Use KalmanFilter or SteadyStateFilter."
            )
        self.predicting = filters[0] if predictor else None
        shaping = self.stages[filters[0] + 1 :] if predictor else self.stages
        self.feeds_u = any(part._can.feeds_u for part, _ in shaping)
        self.waits = predictor or block.ncontrols > 0  # whether its step must wait for the end of the loop

    def advance(self, state: Array, z: Array, u: Array) -> tuple[Array, Array]:
        """The next state, and the output."""
        state = state.copy()
        if self.predicting is None:
            return state, _step(self.block, state, z, u)
        return state, self._through(0, state, z, u)

    def peek(self, state: Array, z: Array, u: Array) -> Array:
        """The output alone. It reads u only if it must, so that round-off cannot close an algebraic loop."""
        u = u if self.feeds_u else np.zeros(len(u))
        if self.predicting is None:
            for part, place in self.stages:  # a filter need not predict, which could fail on a trial input
                mode = [CORRECT] if part._can.native_halves else []
                z = _step(part, state[place].copy(), z, u[: part.ncontrols], *mode)
            return z
        part, place = self.stages[self.predicting]
        return self._through(self.predicting + 1, state.copy(), _prediction(part, state[place]), u)

    # In a loop, u[k] is known only after output[k] has gone round. So the block gives its output first, from
    # the u that there is, and takes its step once u[k] is known.

    def begin(self, state: Array, z: Array, u: Array) -> tuple[Array, Array]:
        """The state, moved on unless the block `waits`, and the output."""
        return (state, self.peek(state, z, u)) if self.waits else self.advance(state, z, u)

    def finish(self, state: Array, z: Array, u: Array, before: Array, loop: str) -> Array:
        """The state after the step. `loop` is the error if the output would not be that for u = `before`."""
        if loop and self.feeds_u and (u != before).any():
            # The second try is for a kernel that was compiled between the two, and rounds otherwise.
            tries = ((self.peek(state, z, u), self.peek(state, z, before)) for _ in range(2))
            if not any(np.array_equal(a, b, equal_nan=True) for a, b in tries):
                raise ModelError(loop)
        return self.advance(state, z, u)[0]

    def _through(self, first: int, state: Array, z: Array, u: Array) -> Array:
        for i, (part, place) in enumerate(self.stages[first:], first):
            predicted = _prediction(part, state[place]) if i == self.predicting else None
            out = _step(part, state[place], z, u[: part.ncontrols])
            z = out if predicted is None else predicted
        return z


def _prediction(block: Any, state: Array) -> Array:
    return block._prediction(state).copy()


def _step(block: Any, state: Array, z: Array, u: Array, *mode: int) -> Array:
    out = np.empty((1, block.noutputs))
    block._advance(state, np.array(z, float, ndmin=2), np.array(u, float, ndmin=2), out, *mode)
    return out[0]
