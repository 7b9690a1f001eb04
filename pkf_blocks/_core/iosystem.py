"""A block as a python-control system."""

from contextlib import suppress
from typing import Any

import control
import numpy as np

from systems import ModelError
from systems._support.labels import Labels
from systems._support.linalg import Array

from .base import BlockBase
from .ports import Ports
from .schedule import warn_if_uneven


def to_iosystem(
    block: BlockBase,
    *,
    predictor: bool = False,
    validity: bool = False,
    output_validity: bool = False,
    inputs: Labels = None,
    outputs: Labels = None,
    dt: float | None = None,
    name: str | None = None,
) -> control.NonlinearIOSystem:
    """`block` as a discrete `control.NonlinearIOSystem`, whose state is the block's state vector.

    The inputs are z and then u, so a filter's carry its model's output and input labels. Simulate from
    ``X0=block.state``. At t = 0, python-control's default X0 of all zeros stands for the state that the
    block has now. The block's own state never moves.

    Parameters
    ----------
    block : Block
    predictor : bool
        Output x[k|k-1], which depends on no input, in place of x[k|k]; a smoother repeats its last
        output. Feedback round a plant whose D is not zero needs this. In a `Series` it applies to the
        first recursive filter.
    validity : bool
        Add an input for each channel of z, after u: 1 for a sample and 0 for a gap. The flag of ``y[0]``
        is ``y_valid[0]``. NaN cannot travel on python-control's wires, and is refused.
    output_validity : bool
        Add such a flag for each output, and output 0 in a gap.
    inputs, outputs : list of str, or int
        Labels for z (or for z and u) and for the outputs, in place of the block's. A block of any width
        needs `inputs`, as a count or labels for z.
    dt : float, optional
        The sample time, for a block that has none.
    name : str, optional
    """
    ports = Ports(block, dt, inputs, outputs, validity, output_validity, predictor)
    warn_if_uneven(block, "python-control")
    return BlockSystem(ports, name)


class BlockSystem(control.NonlinearIOSystem):
    """The result of `to_iosystem`."""

    def __init__(self, ports: Ports, name: str | None) -> None:
        self._ports, self._hosted = ports, ports.hosted
        # If the block's state is never all zeros, zeros are python-control's default X0 at any t.
        self._never_zero = any(part._can.never_zero for part in self._hosted.block._parts())
        inputs, outputs = ports.labels()
        super().__init__(
            self._next_state,
            self._probe,
            inputs=inputs,
            outputs=outputs,
            states=len(self._hosted.start),
            state_prefix="state",
            dt=self._hosted.dt or True,
            name=name,
        )

    def output(self, t: float, x: Any, u: Any, params: Any = None) -> Array:
        """The output at time `t`, from the state `x` and the inputs `u`."""
        return self._sent(self._hosted.peek(*self._arguments(t, x, u)))

    def _next_state(self, t: float, x: Any, u: Any, params: Any) -> Array:
        arguments = self._arguments(t, x, u)
        try:
            state, out = self._hosted.advance(*arguments)
        except ModelError as error:
            raise ModelError(f"{self.name} at t = {t:g}: {error}") from None
        self._sent(out)
        return state

    def _probe(self, t: float, x: Any, u: Any, params: Any) -> Array:
        """The output, for inputs that may be mere trials while `interconnect` settles its wires.

        The settled inputs go on to `_next_state`, so a refusal can wait until then. A system without
        state gets no such call, and must refuse here.
        """
        if not self.nstates:
            return self.output(t, x, u)
        arguments = self._arguments(t, x, u)
        with suppress(Exception), np.errstate(all="ignore"):
            return self._sent(self._hosted.peek(*arguments))
        return np.zeros(self.noutputs)

    def _arguments(self, t: float, x: Any, u: Any) -> tuple[Array, Array, Array]:
        values, state = np.ravel(u).astype(float), np.ravel(x)
        if not np.isfinite(values).all():
            raise ModelError(
                f"An input of {self.name} is NaN or infinite at t = {t:g}, and python-control spreads it to "
                "other samples and signals. Put 0 there (np.nan_to_num). If the channel was due a sample, "
                "also pass validity=True and set its flag to 0."
            )
        if not self.nstates or (not state.any() and (t == 0 or self._never_zero)):
            return self._hosted.start, *self._ports.split(values)
        try:
            state = self._hosted.block._checked(state)
        except ModelError as error:
            raise ModelError(f"{self.name} at t = {t:g}: {error} Simulate from X0=block.state.") from None
        return state, *self._ports.split(values)

    def _sent(self, out: Array) -> Array:
        values = self._ports.join(out)
        if not np.isfinite(values).all():
            message = (
                f"{self.name} outputs a NaN or infinite value, which python-control cannot carry. For gaps, "
                "pass output_validity=True, or convert the whole pipeline as one block."
            )
            if not self.nstates:
                message += " A block without state must also take the zeros that interconnect tries first."
            raise ModelError(message)
        return values
