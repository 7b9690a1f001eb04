"""A block as a sampled bdsim block."""

from functools import cache
from typing import Any

import numpy as np

from systems import ModelError
from systems._support.extras import require
from systems._support.linalg import Array

from .._core.block import Block
from .._core.ports import Ports
from .._core.schedule import warn_if_uneven
from .ticks import Ticks


def to_bdsim(
    block: Block,
    clock: Any,
    *,
    u: str = "held",
    predictor: bool = False,
    validity: bool = False,
    output_validity: bool = False,
    inputs: int | None = None,
    name: str | None = None,
) -> Any:
    """`block` as a bdsim ``SampledBlock``, added to the diagram of `clock`.

    bdsim has no tick at t = 0, so sample k is taken at t = (k + 1) dt + the clock's offset. The output is
    held until the next tick, and is zero before the first. Two sampled blocks in a row delay a signal by
    one sample, so convert a whole pipeline as one block. A model on uneven intervals gives a warning.

    The input ports are z, then u if the block takes one, then the flags. Each port carries a vector, or a
    float if it has one channel. Every run starts from the state that the block has now, and the block's
    own state never moves.

    Parameters
    ----------
    block : Block
    clock : bdsim clock
        From ``diagram.clock(block.dt)``.
    u : "held" or "sampled"
        u[k] is the value held from tick k to tick k + 1, as the output of a sampled block is ("held"), or is
        read with z[k] ("sampled", for a signal that varies between ticks).
    predictor, validity, output_validity, name
        As for `to_iosystem`. The output's flags are a second port.
    inputs : int, optional
        The width of z, for a block of any width.
    """
    if not isinstance(clock, require("bdsim.components").Clock) or clock.bd is None:
        raise ModelError(f"clock must come from diagram.clock(dt), not be {clock!r}.")
    if clock.time(1) <= 0:
        raise ModelError("clock would tick first at t <= 0, so bdsim never starts it. Raise its offset.")
    ticks = Ticks(Ports(block, clock.T, inputs, None, validity, output_validity, predictor), u)
    warn_if_uneven(block, "bdsim")
    return _block_class(require("bdsim.block").SampledBlock)(ticks, clock, name)


@cache
def _block_class(base: Any) -> type:
    class Periodic(base):
        """The result of `pkf_blocks.to_bdsim`."""

        def __init__(self, ticks: Ticks, clock: Any, name: str | None) -> None:
            ports, block = ticks.ports, ticks.ports.hosted.block
            widths = {"z": block.ninputs, "u": block.ncontrols, "validity": block.ninputs * ports.validity}
            self._ticks, self._widths = ticks, {port: width for port, width in widths.items() if width}
            nin, nout = len(self._widths), 1 + ports.output_validity
            super().__init__(clock, x0=ticks.start, nin=nin, nout=nout, name=name, bd=clock.bd)

        def output(self, t: float, inputs: list[Any], x: Array) -> list[Any]:
            ports = self._ticks.output(x).reshape(self.nout, -1)
            return [port.item() if port.size == 1 else port for port in ports]

        def next(self, t: float, inputs: list[Any], x: Array) -> Array:
            ports = [np.ravel(value).astype(float) for value in inputs]
            for values, (port, width) in zip(ports, self._widths.items(), strict=True):
                if len(values) != width:
                    raise ModelError(f"The port {port} needs {width} values, but is given {len(values)}.")
            return self._ticks.tick(x, np.concatenate(ports))

    return Periodic
