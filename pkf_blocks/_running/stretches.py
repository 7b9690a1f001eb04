"""Running one stretch of a record apart from the rest, for threads and for Dask.

A block that forgets can start a little before its stretch, from any state in the right phase. That is
a guess, and it is kept only if it reaches the stretch in the state in which the stretch before ended.
"""

from threading import Event
from typing import Any, NamedTuple

import numpy as np

from systems._support.levels import planned
from systems._support.linalg import Array

from . import samples
from .protocol import Advancing


class Guess(NamedTuple):
    """The states in which a stretch began and ended."""

    first: Array
    last: Array


def sweep(
    block: Advancing, state: Array, z: Any, u: Any, out: Array | None, start: int, stop: Event | None = None
) -> None:
    """`_sweep`, which gives up once `stop` is set, and may throw the outputs away."""
    for rows in samples.spans(len(z), block.ninputs + block.ncontrols + block.noutputs, block._can.flops):
        if stop is not None and stop.is_set():
            return
        target = np.empty((rows.stop - rows.start, block.noutputs)) if out is None else out[rows]
        with planned((len(z) - rows.start) / len(target)):
            block._sweep(state, z[rows], u[rows], target, start + rows.start)


def warmed_up(
    block: Advancing, origin: Array, z: Any, u: Any, start: int, stop: Event | None = None
) -> Array:
    """The state at row `start`, from the one at row 0 and only the rows z and u just before `start`."""
    state = block._jump(origin, start - len(z)) if start > len(z) else origin.copy()
    sweep(block, state, z, u, None, start - len(z), stop)
    return state


def guess(
    block: Advancing, origin: Array, before: tuple[Any, Any], z: Any, u: Any, out: Array, start: int,
    stop: Event | None = None,
) -> Guess | None:  # fmt: skip
    """Run a stretch after a warm-up on the z and u `before` it. None if that fails."""
    try:
        first = warmed_up(block, origin, *before, start, stop)
        last = first.copy()
        sweep(block, last, z, u, out, start, stop)
    except Exception:  # the guessed state may be to blame; if not, the stretch fails again when it is redone
        return None
    return Guess(first, last)
