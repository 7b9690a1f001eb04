"""Blocks made of blocks."""

from itertools import pairwise
from typing import Any

import numpy as np

from systems import ModelError
from systems._support.columns import check_order
from systems._support.linalg import Array

from .._core.binding import Flexible, keeps_width
from .._core.block import Block
from .._core.composite import Composite, Labels, shared_labels
from .._core.phases import warn_of_wrong_phase
from .._kernels.glue import gather
from .._running import samples


class Series(Composite):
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
        super().__init__(
            [part for block in blocks for part in (block.blocks if type(block) is Series else [block])]
        )
        self._transparent = all(keeps_width(block) for block in self._members)
        warn_of_wrong_phase(self._members)

    def _connect(self, width: int | None) -> None:
        members = self._members
        if width is not None:
            _feed(members[0], width, "z")
        for before, after in reversed(list(pairwise(members))):
            if before.ninputs is None and after.ninputs is not None and keeps_width(before):
                before._bind(after.ninputs)
        for before, after in pairwise(members):
            if before.noutputs is not None:
                _feed(after, before.noutputs, f"the output of {before!r}")
        self.ninputs, self.noutputs = members[0].ninputs, members[-1].noutputs

    def _input_labels(self) -> Labels:
        return next((b._labels[0] for b in self._members if not getattr(b, "_transparent", False)), None)

    def _labels_after(self, labels: Labels) -> Labels:
        for block in self._members:
            labels = _after(block, labels)
        return labels

    def _through(self, state: Array, z: Any, u: Any, out: Array, first: int | None = None) -> None:
        for i, (block, part) in enumerate(self._split(state)):
            result = out if block is self._members[-1] else np.empty((*z.shape[:-1], block.noutputs))
            try:
                _call(block, part, z, u, result, first)
            except samples.SampleError as error:
                name, place, problem = error.args
                if i and name == "z":
                    source, target = (type(member).__name__ for member in self._members[i - 1 : i + 1])
                    problem += f" (Here z is what {source} passes to {target}.)"
                raise samples.SampleError(name, place, problem) from None
            z = result

    def _memory(self) -> int | None:
        found = self._memories()
        return None if found is None else sum(found)


class Parallel(Composite):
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
        super().__init__(blocks)

    def _connect(self, width: int | None) -> None:
        source = "z"
        for block in self._members:
            if width is None and block.ninputs is not None:
                width, source = block.ninputs, f"the z that it shares with {block!r}"
        if width is not None:
            for block in self._members:
                _feed(block, width, source)
        widths = [block.noutputs for block in self._members]
        self.ninputs, self.noutputs = width, None if None in widths else sum(widths)

    def _input_labels(self) -> Labels:
        return shared_labels(self._members, 0)

    def _labels_after(self, labels: Labels) -> Labels:
        groups = [_after(block, labels) for block in self._members]
        if not any(groups) or self.noutputs is None:
            return None
        named = [group or block.output_labels for group, block in zip(groups, self._members, strict=True)]
        clash = len({label for group in named for label in group}) < self.noutputs
        return [f"b{i}_" * clash + label for i, group in enumerate(named) for label in group]

    def _through(self, state: Array, z: Any, u: Any, out: Array, first: int | None = None) -> None:
        rows, column = int(np.prod(z.shape[:-1])), 0
        for block, part in self._split(state):
            width = block.noutputs
            result = np.empty((*z.shape[:-1], width))
            _call(block, part, z, u, result, first)
            gather(result.reshape(rows, width), np.arange(width), out.reshape(rows, self.noutputs), column)
            column += width

    def _memory(self) -> int | None:
        found = self._memories()
        return None if found is None else max(found)


def _feed(block: Block, width: int, source: str) -> None:
    if block.ninputs is None:
        block._bind(width)
    elif block.ninputs != width:
        raise ModelError(
            f"{block!r} takes {block.ninputs} channels, but {source} has {width}. "
            "Make the widths match, with Select, Gain or Output."
        )


def _call(block: Block, state: Array, z: Any, u: Any, out: Array, first: int | None) -> None:
    known = u if block.ncontrols else np.empty((*z.shape[:-1], 0))
    if first is None:
        block._advance(state, z, known, out)
    else:
        block._sweep_many(state, z, known, out, first)


def _after(block: Block, labels: Labels) -> Labels:
    check_order(labels, block._labels[0])
    return block._labels_after(labels) if isinstance(block, Flexible) else block._labels[2]
