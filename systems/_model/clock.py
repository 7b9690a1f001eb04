"""From python-control's time to a phase."""

import math
import threading

import numpy as np

from .._support.errors import ModelError, warn
from .._support.linalg import Array

# Times round to the nearest step. The tie lies just past one half, so that on a grid offset by half a
# step round-off cannot send some times up and others down.
_TIE = 0.5 + 1 / 3001
_CURE = "Build the model with the dt of the simulation."


def is_uneven(intervals: Array | None) -> bool:
    return intervals is not None and bool(np.ptp(intervals) > 1e-9 * intervals.max())


class Clock(threading.local):
    """The steps of one simulation. With dt=True their length is read from its first two times."""

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self._first: float | None = None
        self._step: float | None = None

    def steps(self, t: float, dt: float, intervals: Array | None) -> int:
        """The number of the step at time t."""
        if self._first is None:
            self._first = t
            if dt is True and abs(t - round(t)) > 1e-6:
                message = f"With dt=True the phase at t = {t:g} is unknown, and t is taken to count steps."
                warn(f"{message} {_CURE}")
        elif self._step is None and t != self._first:
            self._step = t - self._first
            if dt is True and self._first and not math.isclose(self._step, 1, rel_tol=1e-6):
                raise ModelError(
                    f"With dt=True the phase is unknown on times that start at {self._first:g} and go in "
                    f"steps of {self._step:g}. {_CURE}"
                )
            if is_uneven(intervals):
                warn(
                    "python-control ticks evenly, but this model's intervals are uneven. Sample k belongs "
                    "to the sum of the first k intervals, not to the time k * dt."
                )
        if dt is True:
            dt = self._step if self._step and not self._first else 1
        return math.ceil(t / dt - _TIE)
