"""Turning the fault code of a filter's kernel into an error or a warning that names the row and the cure."""

from typing import NamedTuple

import numpy as np

from systems import PeriodicSystem
from systems._support.errors import warn
from systems._support.linalg import Array

from .._core.states import half_done
from .._kernels import codes
from .._running.samples import SampleError

_PROBLEMS = {
    codes.OVERFLOW: "makes the filter overflow: an unstable mode has gone unmeasured for too long. "
    "Measure that mode, or remove it from the model.",
    codes.INDEFINITE: "finds that round-off has made the covariance lose its definiteness. ",
    codes.CONTRADICTION: "contradicts the model, in which that channel has no noise and is already "
    "determined by P0, the past or the other channels. Give it some noise in R. "
    "(If the data are right, round-off has grown; a smaller P0 or another order of the channels may stop "
    "that.)",
    codes.UNSTABLE: "finds the filter unstable: the samples fix the state exactly, and round-off in it "
    "grows at each step. Give them some noise of their own in R, or start from a P0 that is not singular.",
    codes.BAD_NOISE: "is not a covariance at the channels that are present. Variances must be finite and not "
    "negative, and a matrix symmetric and positive semidefinite.",
}
GAP_CURE = "Use KalmanFilter, which takes gaps."
ROUND_OFF_CURE = 'Use form="sqrt", or a smaller P0.'


class PrecisionLost(SampleError):
    """At this row the covariance form has lost more digits than the caller can spare."""


class Reporter(NamedTuple):
    """The words in which one filter reports its faults."""

    model: PeriodicSystem
    name: str = "KalmanFilter"
    gap_cure: str = GAP_CURE  # empty for a filter that skips gaps
    round_off_cure: str = ROUND_OFF_CURE

    def __call__(self, code: int, z: Array, phase: int = 0) -> None:
        """Raise or warn. z has the rows that the kernel was given, and `phase` is that of the first."""
        place, kind = divmod(code, codes.FAULTS)
        row, channel = divmod(place, z.shape[1])
        if kind == codes.INACCURATE:
            message = "Variances have shrunk by over 1e10, so round-off may spoil the covariance form. "
            warn(message + self.round_off_cure, RuntimeWarning)
            return
        if kind == codes.ORDER:
            raise half_done()
        if kind == codes.BAD_NOISE:
            raise SampleError("R", (row,), _PROBLEMS[kind])
        if kind == codes.GAP:  # fixed gains stop at any value that is not finite, without naming its channel
            due = np.where(self.model.sampled[(phase + row) % self.model.period], z[row], 0.0)
            _refuse_infinite(due, row)
            if self.gap_cure and np.isnan(due).any():
                problem = f"is a gap (NaN), which {self.name} cannot take. {self.gap_cure}"
                raise SampleError("z", (row, np.isnan(due).argmax()), problem)
        if kind == codes.NOT_FINITE:
            _refuse_infinite(np.where(np.arange(z.shape[1]) == channel, z[row], 0.0), row)
        if kind in (codes.GAP, codes.NOT_FINITE, codes.OVERFLOW):  # the sample is sound, so the state is not
            raise SampleError("z", (row,), _PROBLEMS[codes.OVERFLOW])
        cure = self.round_off_cure if kind == codes.INDEFINITE else ""
        raise SampleError("z", (row, channel), _PROBLEMS[kind] + cure)


def _refuse_infinite(sample: Array, row: int) -> None:
    if (infinite := np.isinf(sample)).any():
        raise SampleError(
            "z", (row, infinite.argmax()), "is infinite. Mark a bad reading as a gap, with NaN."
        )
