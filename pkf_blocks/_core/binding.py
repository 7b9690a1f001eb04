"""Blocks that learn their width late: from a neighbour in a pipeline, or from the first sample."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from systems import ModelError
from systems._support import arguments as read
from systems._support.linalg import Array

from .block import Block


class Flexible(Block):
    """A block that may have no width yet. Its state may grow when it gets one."""

    _transparent = False  # output i is a version of input i, so widths and labels pass through

    def update(self, state: Array, z: Array, u: Array) -> tuple[ArrayLike, ArrayLike]:
        with tentative(self):
            return super().update(state, z, u)

    @property
    def state(self) -> Array:
        """A copy of the state vector. Assign one back to restore that moment."""
        return self._state.copy()

    @state.setter
    def state(self, value: ArrayLike) -> None:
        with tentative(self):
            if self.ninputs is None:
                self._bind_to_size(read.real(value, "state").size)
            self._state = self._checked(value)

    def _bind_to_size(self, size: int) -> None:
        """Take the width of the twin from which a state of this size was read, if the size tells it."""

        def size_at(width: int) -> int:
            twin = copy.deepcopy(self)
            twin._bind(width)
            return twin._state.size

        if size != self._state.size:
            with suppress(ModelError):  # `_checked` then refuses the state in its own words
                first = size_at(1)
                slope = size_at(2) - first if size != first else 1
                if slope > 0 and size >= first:
                    self._bind(1 + (size - first) // slope)

    def _checked(self, value: Any) -> Array:
        # An empty vector was read before the block had a width, and so before it had moved.
        return self._initial.copy() if np.shape(value) == (0,) else super()._checked(value)

    def _labels_after(self, labels: list[str] | None) -> list[str] | None:
        """The labels of the output, given those of the input."""
        return labels if self._transparent else self._labels[2]


def parts(block: Block) -> Iterator[Block]:
    """A block and all that it is made of."""
    yield block
    for member in getattr(block, "_members", ()):
        yield from parts(member)


def keeps_width(block: Block) -> bool:
    """Whether a block without a width will have as many outputs as inputs."""
    return block._transparent if isinstance(block, Flexible) else block.noutputs is None


@contextmanager
def tentative(*blocks: Block) -> Iterator[None]:
    """Take back any width that these blocks were given, if what follows fails."""
    saved = [(part, dict(vars(part))) for block in blocks for part in parts(block) if part.ninputs is None]
    try:
        yield
    except BaseException:
        for part, attributes in saved:
            vars(part).clear()
            vars(part).update(attributes)
        raise
