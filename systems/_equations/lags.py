"""Covariances between a state and earlier outputs, at lags however long."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._support.linalg import Array, preceding
from .lyapunov import contracted, extended
from .scaling import rescaled, state_scales

_STEPPED = 1000  # longer gaps are crossed in strides that double


def lagged(A: Array, root: Array, cross: Array, lags: Sequence[int]) -> Iterator[Array]:
    """E[x[k] y[k-h]'] for each h of the increasing `lags`, from that at lag 0. `root` drives the state."""
    reached, strides = 0, None
    for lag in lags:
        if lag - reached <= _STEPPED:
            for _ in range(lag - reached):
                cross = preceding(A @ cross)
        else:
            strides = strides or _Strides(A, root, lags[-1].bit_length())
            cross = strides.carry(cross, lag - reached)
        reached = lag
        yield cross


class _Strides:
    """The maps from x[k] to x[k + 2**j], in a basis in which squaring keeps their digits."""

    def __init__(self, A: Array, root: Array, count: int) -> None:
        n = A.shape[1]
        scale = state_scales(A, root @ root.mT)
        A, into, back = rescaled(A, scale, scale), np.eye(n)[None], np.eye(n)[None]
        self._maps = _doubled(A, count)
        if not all(np.abs(M).max() < 30 for M in self._maps):  # large entries cancel when they are squared
            A, into, back = contracted(A, root / scale[:, None])
            self._maps = _doubled(A, count)
        self._into, self._back = preceding(extended(into)) / scale, scale[:, None] * back

    def carry(self, cross: Array, steps: int) -> Array:
        cross = (self._into @ cross).astype(float)
        for j, stride in enumerate(self._maps):
            if steps >> j & 1:
                cross = np.roll(stride @ cross, pow(2, j, len(stride)), axis=0)
        return self._back @ cross


@np.errstate(all="ignore")
def _doubled(A: Array, count: int) -> list[Array]:
    maps = [A]
    for j in range(count - 1):
        maps.append(np.roll(maps[-1], -pow(2, j, len(A)), axis=0) @ maps[-1])
    return maps
