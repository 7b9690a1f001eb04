"""Running a block on whole records."""

from typing import Any

import numpy as np

from . import _samples as samples
from ._block import Block


def arrays(block: Block, z: Any, u: Any, many: bool = False) -> tuple[Any, Any]:
    """The record and its inputs, checked against the block, as arrays that have not been read yet."""
    z = samples.record(z, "z", block.ninputs, many=many)
    if block.ninputs is None:
        block._bind(z.shape[-1])
    return z, samples.controls(u, z.shape[:-1], block.ncontrols, block._needs_u)


def run(block: Block, z: Any, u: Any, workers: int) -> Any:
    z, u = arrays(block, z, u, many=False)
    state, out = block.state, np.empty((len(z), block.noutputs))
    block._sweep(state, z, u, out)
    block._state = state
    return out


def run_many(block: Block, z: Any, u: Any, workers: int) -> Any:
    z, u = arrays(block, z, u, many=True)
    out = np.empty((*z.shape[:2], block.noutputs))
    block._sweep_many(block.state, z, u, out)
    return out
