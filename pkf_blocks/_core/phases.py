"""Each periodic block counts its own phase. These checks catch blocks that are out of step."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from systems import ModelError, PeriodicSystem

from .._filters.base import Filter
from .._kernels.layout import PHASE
from .._pipeline.gains import Output, Predictor
from .._pipeline.glue import Glue
from .._pipeline.signals import Delay
from .binding import parts
from .block import Block


def _phase(block: Block) -> int:
    periodic = isinstance(block, Filter) or (isinstance(block, Glue) and block._period > 1)
    return int(block._state[PHASE]) if periodic and block._state.size else 0


def _in_step(model: PeriodicSystem, shift: int, other: PeriodicSystem, keys: Sequence[str]) -> bool:
    return all(
        np.array_equal(np.roll(getattr(model, key), -shift, axis=0), getattr(other, key)) for key in keys
    )


def check_start(name: str, block: Block, plant: PeriodicSystem) -> None:
    """Refuse a block that has left phase 0, unless `plant` is its model shifted to where it stands."""
    for part in parts(block):
        model: Any = getattr(part, "model", None)
        if (phase := _phase(part)) and not (model and _in_step(model, phase, plant, ("A", "C", "sampled"))):
            raise ModelError(f"{name} has been stepped out of phase 0, where plant starts. Call its reset().")


def warn_of_wrong_phase(blocks: Sequence[Block]) -> None:
    """Follow an estimate down a series, and warn if an Output of its model is in another phase."""
    model, phase = None, 0
    for block in blocks:
        if isinstance(block, Filter):
            model, phase = block.model, block.phase - getattr(block, "lag", 0)
        elif isinstance(block, Predictor | Delay):
            phase += block.horizon if isinstance(block, Predictor) else -block.steps
        else:
            shift = phase - _phase(block)
            same = isinstance(block, Output) and block.model is model
            if same and model and not _in_step(model, shift, model, ("C", "D", "offset")):
                message = f"Output is {shift:+d} steps out of phase with the estimate that it is given."
                warnings.warn(f"{message} Use Output(model.shift({phase})).", stacklevel=4)
            model = None
