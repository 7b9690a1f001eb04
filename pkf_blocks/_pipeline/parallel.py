"""Blocks side by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from systems._support.linalg import Array

from .._core.base import BlockBase
from .._core.block import Block
from .._core.composite import Composite, Labels, check_units, give_width, labels_after, shared_labels
from .._running.samples import copy_columns
from .._running.stages import Place


class Parallel(Composite, Block):
    """Blocks side by side. Each gets the same z and u, and their outputs are stacked::

        output[k] = [blocks[0](z[k], u[k]), blocks[1](z[k], u[k]), ...]

    Where output labels would repeat, those of block i get the prefix ``b{i}_``.

    Parameters
    ----------
    *blocks : Block
        Different instances, with one input width and sample time.

    Attributes
    ----------
    blocks : tuple of Block
    """

    def __init__(self, *blocks: Block) -> None:
        check_units(blocks)
        super().__init__(blocks, blocks)

    def _connect(self, units: Sequence[BlockBase], width: int | None) -> None:
        source = "z"
        for block in units:
            if width is None and block.ninputs is not None:
                width, source = block.ninputs, f"the z that it shares with a {type(block).__name__}"
        if width is not None:
            for block in units:
                give_width(block, width, source)
        widths = [block.noutputs for block in units]
        self.ninputs, self.noutputs = width, None if None in widths else sum(widths)

    def _end_labels(self, units: Sequence[BlockBase]) -> tuple[Labels, Labels]:
        return shared_labels(units, 0), self._labels_after(None)

    def _labels_after(self, labels: Labels) -> Labels:
        groups = [labels_after(block, labels) for block in self._members]
        if not any(groups) or self.noutputs is None:
            return None
        named = [group or block.output_labels for group, block in zip(groups, self._members, strict=True)]
        clash = len({label for group in named for label in group}) < self.noutputs
        return [f"b{i}_{label}" if clash else label for i, group in enumerate(named) for label in group]

    def _lay_out(self, places: list[Place], source: int, target: int, free: int) -> int:
        for block in self._members:
            target, free = target + block.noutputs, block._lay_out(places, source, target, free)
        return free

    def _through(self, state: Array, z: Any, u: Any, out: Array, first: int | None = None) -> None:
        column = 0
        for block, part in self._split(state):
            result = np.empty((*z.shape[:-1], block.noutputs))
            self._feed(block, part, z, u, result, first)
            copy_columns(out[..., column : column + block.noutputs], result)
            column += block.noutputs

    def _memory(self) -> int | None:
        found = self._memories()
        return None if found is None else max(found)
