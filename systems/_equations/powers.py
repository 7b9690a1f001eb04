"""Long products of a periodic matrix."""

from collections.abc import Callable

import numpy as np

from .._support.linalg import Array

LONGEST = 2**40


def across(F: Array, steps: int) -> Array:
    """Row k is the product of `steps` maps that ends with F[k], by repeated squaring."""
    total, length, done = np.broadcast_to(np.eye(F.shape[1]), F.shape), 1, 0
    while done < steps:
        if steps & length:
            total, done = total @ np.roll(F, done % len(F), axis=0), done + length
        F, length = F @ np.roll(F, length % len(F), axis=0), 2 * length
    return total


def first_count(holds: Callable[[int], bool], exact: bool) -> int:
    """The first count at which a decaying quantity is small; with `exact`, even if it decays unevenly."""
    high = 1
    while high < LONGEST and not holds(high):
        high *= 2
    if exact and high <= 512:
        return next(count for count in range(1, high + 1) if holds(count))
    low = high // 2
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
