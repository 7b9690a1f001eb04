"""What the lifted and circulant forms share."""

from typing import Any

import numpy as np

from .._support.errors import MAX_DENSE_ORDER, ModelError, check_limit
from .._support.linalg import Array


def check_dense_order(form: str, order: int) -> None:
    cure = "Work on the periodic model itself: steady_state and the filters are linear in the period."
    check_limit(f"The order of the {form} form", order, MAX_DENSE_ORDER, cure)


def per_phase(period: int, **counts: int) -> list[int]:
    """Divide each signal count of a constant form among the phases."""
    for name, count in counts.items():
        if count % period:
            raise ModelError(f"ss has {count} {name}, which is not a multiple of period={period}.")
    return [count // period for count in counts.values()]


def stray_block(M: Array, allowed: Any) -> tuple[int, int] | None:
    """The first block of M outside the (p, p) pattern `allowed` that is more than round-off.

    Round-off is judged against the same row and column signals in any phase, which share units.
    """
    p = len(allowed)
    blocks = np.abs(M).reshape(p, len(M) // p, p, M.shape[1] // p).transpose(0, 2, 1, 3)
    stray = np.argwhere((blocks > 1e-12 * blocks.max(axis=(0, 1))).any(axis=(2, 3)) & ~allowed)
    return (int(stray[0, 0]), int(stray[0, 1])) if len(stray) else None
