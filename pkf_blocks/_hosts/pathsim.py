"""A block as a sampled PathSim block."""

import sys
from functools import cache
from typing import Any

import numpy as np

from systems import ModelError
from systems._support import arguments as read
from systems._support.errors import warn
from systems._support.extras import require
from systems._support.labels import Labels
from systems._support.linalg import Array

from .._core.block import Block
from .._core.ports import Ports
from .._core.schedule import intervals_of
from .ticks import Ticks


def to_pathsim(
    block: Block,
    *,
    start: float = 0.0,
    u: str = "held",
    predictor: bool = False,
    validity: bool = False,
    output_validity: bool = False,
    inputs: Labels = None,
    outputs: Labels = None,
    dt: float | None = None,
) -> Any:
    """`block` as a PathSim block that takes sample k at t = start + k dt, and holds its output.

    If its model has uneven `intervals`, it ticks on those, from the phase that it is in.
    It has one scalar port for each channel of z and then of u, by number or by label. It starts from the
    state that the block has now, and returns there on ``reset``. Its own state never moves. A fixed
    solver step must divide each interval: a late tick is a warning, and a dropped one an error.

    Parameters
    ----------
    block : Block
    start : float
        The time of the first tick. The outputs are zero before it.
    u : "held" or "sampled"
        u[k] is read once the tick's output has gone round the loop ("held"), or with z[k] ("sampled").
    predictor, validity, output_validity, inputs, outputs, dt
        As for `to_iosystem`. Here NaN is also a gap.
    """
    kind = _block_class(require("pathsim.blocks._block").Block, require("pathsim.events").Schedule)
    ports = Ports(block, dt, inputs, outputs, validity, output_validity, predictor)
    if (intervals := intervals_of(block, ports.hosted.dt)) is None:
        raise ModelError("block has no sample time. Pass dt=, the time between ticks.")
    return kind(Ticks(ports, u), read.number(start, "start", -np.inf), intervals)


def _nesting() -> int:
    """How many Subsystems hold the block whose `set_solver` calls this. PathSim shows it no other way."""
    depth, frame, subsystem = 0, sys._getframe(2), require("pathsim").Subsystem
    while frame.f_back and isinstance(frame.f_locals.get("self"), subsystem):
        depth, frame = depth + 1, frame.f_back
    return depth


@cache
def _block_class(base: Any, schedule: Any) -> type:
    class Clock(schedule):
        """Events on intervals that repeat. PathSim evaluates the whole diagram again after each."""

        def __init__(self, start: float, intervals: Array, act: Any = None, last: bool = False) -> None:
            super().__init__(t_start=start, t_period=intervals[intervals > 0].min(), func_act=act)
            self._offsets, self._last = [0.0, *np.cumsum(intervals).tolist()], last

        def _next(self) -> float:
            cycles, k = divmod(len(self._times), len(self._offsets) - 1)
            return self.t_start + cycles * self._offsets[-1] + self._offsets[k]

        def detect(self, t: float) -> tuple[bool, bool, float]:
            detected, close, ratio = super().detect(t)
            return detected, close, ratio + self._last  # events fire in the order of their ratios

        def resolve(self, t: float) -> None:
            due = self._next()
            while self._next() - due < self.t_period / 2:  # an interval of zero is two samples at once
                super().resolve(t)

    class Ticker(Clock):
        def __init__(self, owner: Any, start: float, intervals: Array) -> None:
            super().__init__(start, intervals, owner._tick)
            self._owner = owner

        def buffer(self, t: float) -> None:
            """PathSim calls this before a solver step, when all events at t have gone round the diagram."""
            super().buffer(t)
            self._owner._settle()

    class PeriodicBlock(base):
        """The result of `pkf_blocks.to_pathsim`."""

        linearizable = False

        def __init__(self, ticks: Ticks, start: float, intervals: Array) -> None:
            self.input_port_labels, self.output_port_labels = (
                {label: i for i, label in enumerate(labels)} for labels in ticks.ports.labels()
            )
            super().__init__()
            self._ticks, self._timing, self._ticker = (
                ticks,
                (start, intervals),
                Ticker(self, start, intervals),
            )
            self._dt, self.events = self._ticker.t_period, [self._ticker]
            self.reset()

        def set_solver(self, *arguments: Any, **options: Any) -> None:
            """A signal enters one Subsystem in each evaluation, so idle events bring z in, and then u."""
            super().set_solver(*arguments, **options)
            idle = depth + 1 if (depth := _nesting()) else 0
            if len(self.events) != 2 * idle + 1:
                before, after = (
                    [Clock(*self._timing, last=last) for _ in range(idle)] for last in (False, True)
                )
                self.events = [*before, self._ticker, *after]

        def __len__(self) -> int:
            return 0  # no algebraic path from the inputs to the outputs

        def reset(self) -> None:
            super().reset()
            self._held, self._now, self._warned = self._ticks.start, 0.0, False

        def update(self, t: float) -> None:
            self._now = t  # an event is told when it was due, not when it happens

        def to_checkpoint(self, prefix: str, recordings: bool = False) -> tuple[Any, Any]:
            description, arrays = super().to_checkpoint(prefix, recordings)
            return description, arrays | {f"{prefix}/held": self._held}

        def load_checkpoint(self, prefix: str, json_data: Any, npz: Any) -> None:
            held = npz[f"{prefix}/held"]
            if held.shape != self._held.shape:
                raise ModelError(
                    "The checkpoint is of another block. Load it into the diagram that saved it."
                )
            super().load_checkpoint(prefix, json_data, npz)
            self._held = held

        def _tick(self, due: float) -> None:
            self._check_time(due)
            self._held = self._ticks.tick(self._held, self.inputs.to_array())
            self.outputs.update_from_array(self._ticks.output(self._held))

        def _settle(self) -> None:
            self._held = self._ticks.settle(self._held, self.inputs.to_array())

        def _check_time(self, due: float) -> None:
            late = (self._now - due) / self._dt
            if late < 1e-4:
                return
            message = (
                f"The tick due at t = {due:g} came at t = {self._now:g}. Give Simulation a dt that divides "
                "the time between ticks, or an adaptive solver, and begin it no later than start."
            )
            if late > 1 - 1e-4:
                raise ModelError("PathSim has dropped a tick. " + message)
            if not self._warned:
                self._warned = True
                warn(message, RuntimeWarning)

    return PeriodicBlock
