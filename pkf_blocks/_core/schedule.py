"""When a block is due its samples."""

from typing import Any

import numpy as np

from systems import PeriodicSystem
from systems._support.errors import warn
from systems._support.linalg import Array

from .base import BlockBase


def intervals_of(block: BlockBase, dt: Any) -> Array | None:
    """The times from each of the block's next samples to the one after, which repeat; None if unknown."""
    known = [
        np.roll(model.intervals, -part._phase(part._state))
        for part in block._parts()
        if isinstance(model := getattr(part, "model", None), PeriodicSystem) and model.intervals is not None
    ]
    if uneven := [each for each in known if np.ptp(each) > 1e-9 * each.max()]:
        return uneven[0]
    if dt is None or dt is True:
        return known[0][:1] if known else None
    return np.array([float(dt)])


def warn_if_uneven(block: BlockBase, host: str) -> None:
    """For a host that can only tick evenly."""
    if (intervals := intervals_of(block, None)) is not None and len(intervals) > 1:
        warn(
            f"{host} ticks evenly, but the model was sampled on uneven intervals, from {intervals.min():g} "
            f"to {intervals.max():g}. A signal read on its clock gives wrong estimates. Use to_pathsim, "
            "which follows the schedule, or discretize on an even step and mark the samples with multirate."
        )
