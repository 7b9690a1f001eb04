"""A linear system as a block."""

from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike

from systems import ModelError, PeriodicSystem, from_control, is_stable
from systems._support import arguments as read
from systems._support.linalg import EPS, Array

from .._filters import forgetting
from .._filters.base import foreign_state
from .._kernels import layout
from .._kernels.glue import linear
from .._kernels.primitives import tokens
from .._running import samples
from .glue import Glue, alike, table

_PROBLEMS = {
    layout.GAP: 'is a gap (NaN), which would stay in the state of Linear for ever. Use missing="hold", '
    "or put a KalmanFilter before it.",
    layout.NOT_FINITE: "is infinite. Mark a bad reading as a gap, with NaN.",
    layout.OVERFLOW: "makes the state of Linear overflow. Check that the system is stable.",
}


class Linear(Glue):
    """A discrete linear system driven by z, without its noise::

        x[k+1]    = A[k] x[k] + B[k] z[k]
        output[k] = C[k] x[k] + D[k] z[k] + offset[k]

    Parameters
    ----------
    system : PeriodicSystem, or a discrete `control.StateSpace` or `control.TransferFunction`
        Its labels and sample time are kept. A list holds one system per phase.
    x0 : (n,), zero by default
    missing : "raise" or "hold"
        What a gap does. "hold" repeats that channel's last value, which is zero before the first.

    Attributes
    ----------
    model : PeriodicSystem
    """

    def __init__(self, system: Any, x0: ArrayLike | None = None, *, missing: str = "raise") -> None:
        if not isinstance(system, PeriodicSystem | control.LTI | list | tuple):
            raise ModelError(
                "system must be a PeriodicSystem, or a discrete StateSpace or TransferFunction, "
                f"not a {type(system).__name__}. For a matrix use Gain, and for a function Function."
            )
        if not isinstance(system, PeriodicSystem):
            timeless = {"dt": True} if getattr(system, "dt", 0) is None else {}
            system = from_control(system, Q=None, R=None, **timeless)
        self.model = model = system
        self._skip = read.choice(missing, "missing", ("raise", "hold")) == "hold"
        x = read.vector(0 if x0 is None else x0, "x0", model.nstates)
        state = np.concatenate([[0.0], x, np.zeros(model.ninputs * self._skip)])
        if not model.ninputs:
            raise ModelError("system has no inputs for z to drive. Give it a B or a D.")
        super().__init__(model.ninputs, model.noutputs, state=state, dt=model.dt)
        self._period, self._labels = model.period, (model.input_labels, None, model.output_labels)
        self._table = table(model.A.mT, model.B.mT, model.C.mT, model.D.mT, model.offset)
        self._flops = self._table.shape[1]

    def _advance(self, state: Array, z: Array, u: Array, out: Array) -> None:
        sizes = tokens(len(z), self.model.nstates, self.ninputs, self.noutputs)
        if code := linear(*sizes, self._table, state, z, out, self._skip):
            place, kind = divmod(code, layout.FAULTS)
            where = divmod(place, self.ninputs)
            raise samples.SampleError("z", where[:1] if kind == layout.OVERFLOW else where, _PROBLEMS[kind])

    def _checked(self, value: Any) -> Array:
        state = super()._checked(value)
        if not np.isfinite(state).all():
            raise foreign_state()
        return state

    def _memory(self) -> int | None:
        return self.model._once(_decay_time)

    def _agrees(self, state: Array, other: Array) -> bool:
        return alike(state[None], other[None])


def _decay_time(model: PeriodicSystem) -> int | None:
    """Twice the steps in which the free response shrinks by eps, which leaves room for uneven units."""
    if not model.nstates:
        return 1
    if not is_stable(model):
        return None
    return 2 * forgetting.first_count(
        lambda steps: bool(np.abs(forgetting.across(model.A, steps)).max() <= EPS), exact=False
    )
