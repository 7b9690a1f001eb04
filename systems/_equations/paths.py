"""The path of dx/dt = f(t, x) over one interval, stiff or not."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.integrate import DOP853, LSODA, OdeSolution

from .._support.linalg import Array, nonzero

Rate = Callable[[float, Array], Array]

_MAX_STEPS = 200_000  # in one interval, judged by the pace of every thousand
_STIFF = 50  # time constants of the fastest decay in one interval, from which implicit steps are cheaper


class IntegrationError(Exception):
    """The integrator stalled at `time`, counted from the start of the interval."""

    def __init__(self, time: float) -> None:
        super().__init__(time)
        self.time = time


def is_stiff(J: Array, h: float) -> bool:
    return bool(-np.linalg.eigvals(J).real.min() * h > _STIFF)


def state_accuracy(J: Array, sizes: Array, h: float) -> Array:
    """An absolute tolerance for each state, from the sizes of the variables that J's columns belong to.

    A state that is zero has the size to which the others could drive it in the time h.
    """
    n, J = len(J), np.abs(J)
    return 1e-13 * nonzero(np.maximum(sizes[:n], J @ sizes / (1 / h + J.diagonal())))


@np.errstate(all="ignore")
def follow(rate: Rate, x: Array, h: float, accuracy: Array, stiff: bool) -> OdeSolution:
    """x(t) for t from 0 to h, to a relative 1e-12 a step.

    Where one method stalls, the other goes on from there: Dormand and Prince's cannot follow a stiff
    plant, and LSODA can stick at a jump.
    """
    times, pieces = [0.0], []
    for method in (LSODA, DOP853, LSODA) if stiff else (DOP853, LSODA, DOP853):
        if not np.isfinite(rate(times[-1], x)).all():
            break
        solver = method(rate, times[-1], x, h, rtol=1e-12, atol=accuracy)
        checked, count = times[-1], 0
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "lsoda")  # its failure is handled here
            while solver.step() is None and solver.t > times[-1] and np.isfinite(solver.y).all():
                times.append(solver.t)
                pieces.append(solver.dense_output())
                x, count = solver.y, count + 1
                if solver.status == "finished":
                    return OdeSolution(times, pieces)
                if count % 1000 == 0:
                    if solver.t - checked < h * 1000 / _MAX_STEPS:
                        break
                    checked = solver.t
    raise IntegrationError(times[-1])
