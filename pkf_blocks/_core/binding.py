"""Built-in blocks whose state grows when they learn their width."""

import copy
from contextlib import suppress
from typing import Any

import numpy as np

from systems import ModelError
from systems._support.linalg import Array

from .base import BlockBase


class Flexible(BlockBase):
    """A block that may have no width yet."""

    _built_in = True

    def _fit_state(self, size: int) -> None:
        def size_at(width: int) -> int:
            twin = copy.deepcopy(self)
            twin._fix_width(width)
            return twin._state.size

        if size != self._state.size:
            with suppress(ModelError):  # `_checked` then refuses the state in its own words
                first = size_at(1)
                slope = size_at(2) - first if size != first else 1
                if slope > 0 and size >= first:
                    self._fix_width(1 + (size - first) // slope)

    def _checked(self, value: Any) -> Array:
        # An empty vector was read before the block had a width, and so before it had moved.
        return self._initial.copy() if np.shape(value) == (0,) else super()._checked(value)
