"""Copying narrow rows, which NumPy does with one call to its inner loop for each."""

from systems._jit import kernel
from systems._linalg import Array

from .primitives import Size, count


@kernel
def leading_columns(N: Size, source: Array, out: Array) -> None:
    for t in range(len(out)):
        for i in range(count(N)):
            out[t, i] = source[t, i]
