"""Each periodic block counts its own phase. These checks catch blocks that are out of step."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from systems import ModelError, PeriodicSystem
from systems._support.errors import warn

from .base import BlockBase


def _in_step(model: PeriodicSystem, shift: int, other: PeriodicSystem, keys: Sequence[str]) -> bool:
    return isinstance(model, PeriodicSystem) and all(
        np.array_equal(np.roll(getattr(model, key), -shift, axis=0), getattr(other, key)) for key in keys
    )


def check_start(name: str, block: BlockBase, plant: PeriodicSystem) -> None:
    """Refuse a block that has left phase 0, unless `plant` is its model shifted to where it stands."""
    for part in block._parts():
        model: Any = getattr(part, "model", None)
        phase = 0 if part._members else part._phase(part._state)
        if phase and not (model and _in_step(model, phase, plant, ("A", "C", "sampled"))):
            raise ModelError(f"{name} has been stepped out of phase 0, where plant starts. Call its reset().")


class UpstreamFilter(NamedTuple):
    """The last filter before some place in a pipeline."""

    block: Any
    lead: int  # the steps by which the signal there is ahead of the filter's samples
    exact: bool  # whether that is known for sure


def follow(source: UpstreamFilter | None, block: Any) -> UpstreamFilter | None:
    """Warn if `block` is out of step with the filter before it, and return the source of its output."""
    if getattr(block, "_in_a_row", False):
        for member in block._members:
            source = follow(source, member)
        return source
    if block._members:
        ends = [follow(source, member) for member in block._members]
        found = source or next(filter(None, ends), None)
        return found and found._replace(exact=False)
    if source is not None and block._can.period > 1:
        _compare(source, block)
    if block._can.estimates:
        return UpstreamFilter(block, block._can.lead, True)
    exact = block._built_in and not block._can.runs_users_code
    return source and UpstreamFilter(source.block, source.lead + block._can.lead, source.exact and exact)


def _compare(source: UpstreamFilter, block: Any) -> None:
    ours, theirs, name = getattr(block, "model", None), source.block.model, type(block).__name__
    phase, own = source.block.phase, block._phase(block._state)
    keys = getattr(block, "_reads", None)
    if keys and ours is not None and isinstance(theirs, PeriodicSystem) and _is_shifted(theirs, ours, keys):
        shift = phase + source.lead - own
        if _in_step(theirs, shift, ours, keys):
            return
        if source.exact:
            slip = f"{shift:+d} steps " if ours is theirs else ""
            warn(
                f"{name} is {slip}out of phase with the estimate that it is given. "
                f"Use {name}(model.shift({shift}){'' if name == 'Output' else ', ...'})."
            )
            return
        if ours is not theirs:
            return
    if behind := (phase - own) % math.gcd(theirs.period, block._can.period):
        warn(
            f"{name} is in phase {own}, out of step with the {type(source.block).__name__} before it, which "
            f"is in phase {phase}. Join the blocks before either takes a sample, call reset() on the "
            f"pipeline, or first give {name} {behind} more sample{'s' if behind > 1 else ''}."
        )


def is_out_of_step(model: PeriodicSystem, other: PeriodicSystem, keys: Sequence[str]) -> bool:
    """Whether the two have the same matrices, but in other phases."""
    return _is_shifted(model, other, keys) and not _in_step(model, 0, other, keys)


def _is_shifted(model: PeriodicSystem, other: PeriodicSystem, keys: Sequence[str]) -> bool:
    """Whether the two have the same matrices, in any order of phases."""
    pairs = ((getattr(model, key), getattr(other, key)) for key in keys)
    return model is other or all(np.array_equal(np.sort(a, axis=0), np.sort(b, axis=0)) for a, b in pairs)
