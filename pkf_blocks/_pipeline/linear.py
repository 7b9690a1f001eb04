"""A linear system as a block."""

from collections.abc import Sequence
from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike

from systems import ModelError, PeriodicSystem, from_control, is_stable
from systems._equations.powers import across, first_count
from systems._support import arguments as read
from systems._support.labels import aligned
from systems._support.linalg import EPS, Array

from .._core.states import foreign_state
from .._kernels import codes
from .._kernels.glue import glue_table, linear
from .._running import samples
from .._running.stages import Stage
from .glue import Glue, alike

_PROBLEMS = {
    codes.GAP: 'is a gap (NaN), which would stay in the state of Linear for ever. Use missing="hold", '
    "or put a KalmanFilter before it.",
    codes.NOT_FINITE: "is infinite. Mark a bad reading as a gap, with NaN.",
    codes.OVERFLOW: "makes the state of Linear overflow. Check that the system is stable.",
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

    def __init__(
        self,
        system: PeriodicSystem | control.LTI | Sequence[control.LTI],
        x0: ArrayLike | None = None,
        *,
        missing: str = "raise",
    ) -> None:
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
        x = read.vector(0 if x0 is None else aligned(x0, "x0", model.state_labels), "x0", model.nstates)
        state = np.concatenate([[0.0], x, np.zeros(model.ninputs * self._skip)])
        if not model.ninputs:
            raise ModelError("system has no inputs for z to drive. Give it a B or a D.")
        super().__init__(model.ninputs, model.noutputs, state=state, dt=model.dt)
        self._labels = model.input_labels, None, model.output_labels
        self._table = glue_table(model.A.mT, model.B.mT, model.C.mT, model.D.mT, model.offset)
        self._declare(
            period=model.period,
            calendar=model.calendar,
            has_model=True,
            takes_phase=model.period > 1,
            always_forgets=not self._skip,
            flops=len(self._table) / model.period,
        )

    def _stage(self, state: Array, steps: int) -> Stage:
        return Stage(linear, (self.model.nstates, self.ninputs, self.noutputs), self._table)

    def _fault(self, code: int) -> Exception:
        place, kind = divmod(code, codes.FAULTS)
        where = divmod(place, self.ninputs)
        return samples.SampleError("z", where[:1] if kind == codes.OVERFLOW else where, _PROBLEMS[kind])

    def _checked(self, value: Any) -> Array:
        state = super()._checked(value)
        if not np.isfinite(state).all():
            raise foreign_state()
        return state

    def _memory(self) -> int | None:
        return self.model._once(_decay_time)

    def _agrees(self, state: Array, other: Array) -> bool:
        return alike(state[None], other[None])


def state_parts(block: Linear, state: Array) -> dict[str, Array]:
    """Views of x, and of each channel's last value, which is empty unless gaps are held."""
    n = block.model.nstates
    return {"x": state[1 : 1 + n], "last": state[1 + n :]}


def _decay_time(model: PeriodicSystem) -> int | None:
    """Twice the steps in which the free response shrinks by eps, which leaves room for uneven units."""
    if not model.nstates:
        return 1
    if not is_stable(model):
        return None
    return 2 * first_count(lambda steps: bool(np.abs(across(model.A, steps)).max() <= EPS), exact=False)
