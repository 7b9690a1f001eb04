"""Stacks of per-phase matrices, in which a matrix that is the same in every phase is stored once.

Such a stack is a read-only view whose first stride is 0, and reads like any other. NumPy's `empty_like`,
`astype`, `roll` and `array` would give a copy of it the phase as its fastest axis: ask them for order="C".
"""

import numpy as np
from numpy.typing import NDArray


def compact(stack: NDArray) -> NDArray:
    """A stack that is stored once as its one phase, (1, ...), which broadcasts; any other as it is."""
    return stack if stack.strides[0] else stack[:1]


def spread(stack: NDArray, period: int) -> NDArray:
    """A stack of one phase or of all as (period, ...), without a copy."""
    return stack if len(stack) == period else np.broadcast_to(stack, (period, *stack.shape[1:]))


def stored(stack: NDArray, period: int) -> NDArray:
    """An unchangeable copy (period, ...) of a stack of one phase or of all, stored once if they are equal."""
    if period == 1:
        return np.ndarray(stack.shape, stack.dtype, stack.tobytes())
    stack = compact(stack)
    if len(stack) > 1 and (stack[1] == stack[0]).all() and (stack == stack[0]).all():
        stack = stack[:1]
    return spread(np.ndarray(stack.shape, stack.dtype, stack.tobytes()), period)
