"""Each periodic block counts its own phase. These checks catch blocks that are out of step."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from systems import ModelError, PeriodicSystem
from systems._support.errors import warn

from .base import BlockBase


def _in_step(model: PeriodicSystem, shift: int, other: PeriodicSystem, keys: Sequence[str]) -> bool:
    return all(
        np.array_equal(np.roll(getattr(model, key), -shift, axis=0), getattr(other, key)) for key in keys
    )


def check_start(name: str, block: BlockBase, plant: PeriodicSystem) -> None:
    """Refuse a block that has left phase 0, unless `plant` is its model shifted to where it stands."""
    for part in block._parts():
        model: Any = getattr(part, "model", None)
        phase = 0 if part._members else part._phase(part._state)
        if phase and not (model and _in_step(model, phase, plant, ("A", "C", "sampled"))):
            raise ModelError(f"{name} has been stepped out of phase 0, where plant starts. Call its reset().")


def warn_of_wrong_phase(blocks: Sequence[Any], first_new: int) -> None:
    """Follow an estimate down a series, and warn if a new Output of its model is in another phase."""
    for i in range(first_new, len(blocks)):
        if not getattr(blocks[i], "_reads_states", False):
            continue
        lead, j = 0, i - 1
        while j and not blocks[j]._estimates and blocks[j]._lead:
            lead, j = lead + blocks[j]._lead, j - 1
        source, model = blocks[j], blocks[i].model
        if source._estimates and source.model is model:
            phase = source.phase + source._lead + lead
            shift = phase - blocks[i]._phase(blocks[i]._state)
            if not _in_step(model, shift, model, ("C", "D", "offset")):
                warn(
                    f"Output is {shift:+d} steps out of phase with the estimate that it is given. "
                    f"Use Output(model.shift({phase}))."
                )
