"""A block that a clock samples, inside a continuous simulation.

A tick gives the output alone, and the block takes its step afterwards, with the u that is then held.
"""

from typing import Any

import numpy as np

from systems import ModelError
from systems._support import arguments as read
from systems._support.linalg import Array

from .._core.ports import Ports
from .._pipeline.controller import Controller
from .._pipeline.impairments import Dropout, Noise

_ALGEBRAIC = (
    "The block's output depends on u, and u changed after the tick. If u does not depend on that output, "
    'pass u="sampled". If it does, the loop is algebraic: only a filter at the head of the pipeline may '
    "have a D."
)
_SAMPLED_EARLY = "This simulator samples the plant before u changes, and the Controller's model has a D. "
_NOT_ALONE = (
    _SAMPLED_EARLY + "To allow for that, only Noise and Dropout may stand before it, and nothing after."
)


class Ticks:
    """Pure functions of one flat state: the held output, a flag, the tick's inputs and the block's state."""

    def __init__(self, ports: Ports, u: str) -> None:
        self.ports, self._hosted = ports, ports.hosted
        held = read.choice(u, "u", ("held", "sampled")) == "held"
        # A Controller's known input is the reference, which does not wait for its output.
        controllers = [part for part in self._hosted.block._parts() if isinstance(part, Controller)]
        self._hosted.waits = held and self._hosted.block.ncontrols > 0 and not controllers
        self._flag = len(ports.outputs)
        self._own = self._flag + 1 + len(ports.inputs)
        self.start = np.concatenate([np.zeros(self._own), self._hosted.start])
        # A shift of z passes through noise and losses unchanged, so they may stand before the filter.
        stages = [stage for stage in self._hosted.stages if not isinstance(stage[0], Noise | Dropout)]
        self._controller: Any = None  # one whose plant has a D, with its place in the state
        if any(controller.estimator._can.feeds_u for controller in controllers):
            if [part for part, _ in stages] != controllers[:1] or controllers[0] is not self._hosted.stages[
                -1
            ][0]:
                raise ModelError(_NOT_ALONE)
            self._controller = stages[0]
        self._filter: Any = None
        if stages and stages[0][0]._can.estimates and stages[0][0]._can.feeds_u:
            self._filter = stages.pop(0)
        self._loop = _ALGEBRAIC if any(part._can.feeds_u for part, _ in stages) else ""

    def output(self, state: Array) -> Array:
        return state[: self._flag].copy()

    def tick(self, state: Array, values: Array) -> Array:
        """The state after a tick at which the inputs are `values`."""
        own = self.settle(state, values)[self._own :]
        z, u = self.ports.split(values)
        if self._controller is not None:
            # As in `settle`. This controller acts on x[k|k-1], so its new output is known before z is taken.
            part, place = self._controller
            z = z + part.estimator._feedthrough(
                own[place], self._hosted.peek(own, z, u), state[: part.noutputs]
            )
        own, out = self._hosted.begin(own, z, u)
        return np.concatenate([self.ports.join(out), [self._hosted.waits], values, own])

    def settle(self, state: Array, values: Array) -> Array:
        """Finish the last tick's step, if it waits, with the u among `values`."""
        if not state[self._flag]:
            return state
        own, u = state[self._own :], self.ports.split(values)[1]
        z, before = self.ports.split(state[self._flag + 1 : self._own])
        if self._filter is not None:
            # The plant was sampled under the old u, and the model's z[k] is under the new one.
            part, place = self._filter
            z = z + part._feedthrough(own[place], u, before)
        settled = state.copy()
        settled[self._flag], settled[self._own :] = 0.0, self._hosted.finish(own, z, u, before, self._loop)
        return settled
