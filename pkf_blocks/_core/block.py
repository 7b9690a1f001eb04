"""The block as users see it, and the series that `>>` makes of two."""

from __future__ import annotations

from typing import Any

import control

from .base import BlockBase
from .iosystem import to_iosystem
from .row import Row


class Block(BlockBase):
    """A discrete system with a sample z, an optional known input u, and a flat state::

        state[k+1], output[k] = update(state[k], z[k], u[k])

    To write a block, call this constructor and define `update`. It must be pure: everything that
    changes lives in the state. A refused or interrupted call leaves the state as it was. Pickles and
    state vectors are for use within one version of the library.

    Parameters
    ----------
    ninputs : int, optional
        Width of z. Left out, it is fixed by the first sample or by the block before this one.
    noutputs : int, optional
        Width of the output; that of z by default.
    state : 1-D array, empty by default
        The state at the start and after `reset`.
    ncontrols : int
        Width of u; 0 for a block that takes none.
    dt : float, optional
        Sample time. Left out, the block runs at any.
    period : int, optional
        For a block that repeats. Define ``update_at(self, phase, state, z, u)`` in place of `update`. The
        library counts the phase, and moves it with the rest of the pipeline when dates or ``phase=`` say
        so. The attribute `state` then holds the phase in front of your own values.
    calendar : str or (origin, freq), optional
        As for `PeriodicSystem`: it gives the phase of a date. Without one, the block moves with its pipeline.

    Attributes
    ----------
    ninputs, noutputs, ncontrols, dt
    input_labels, control_labels, output_labels : list of str
    """

    def to_iosystem(self, **options: Any) -> control.NonlinearIOSystem:
        """This block as a python-control system; `pkf_blocks.to_iosystem` lists the `options`."""
        return to_iosystem(self, **options)

    def __rshift__(self, other: Block) -> Series:
        return Series(self, other)


class Series(Row, Block):
    """Blocks in a row, each fed the output of the one before. ``a >> b`` builds one::

        output[k] = blocks[-1](... blocks[1](blocks[0](z[k], u[k]), u[k]) ..., u[k])

    An output that would have the label of an input gets ``_hat`` added, as in ``y_hat[0]``.

    Parameters
    ----------
    *blocks : Block
        Different instances, with matching widths and sample times. u goes to each that takes one.
        A Series among them gives its members.

    Attributes
    ----------
    blocks : tuple of Block
    """

    def __init__(self, *blocks: Block) -> None:
        super().__init__(*blocks)
