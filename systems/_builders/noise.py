"""The white noise that drives a continuous plant."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._support import arguments as read
from .._support.errors import ModelError
from .._support.labels import aligned, axes_of
from .._support.linalg import Array

Varying = ArrayLike | Callable[[float], ArrayLike]


class ProcessNoise:
    """W = G noise_density G', where each is constant, per phase, or a function of t.

    `first` holds both as they were given, or as they are at t = 0.
    """

    def __init__(self, G: Varying | None, density: Varying, states: list[str]) -> None:
        self._given: dict[str, Any] = {"G": 1.0 if G is None else G, "noise_density": density}
        axes = axes_of(G) or []
        self._states, self._sources = states, states if G is None else axes[1] if len(axes) == 2 else None
        self.varies = callable(G) or callable(density)
        self.first: dict[str, Array] = {}
        for key, value in self._given.items():
            self.first[key] = self._call(key, np.zeros(1)) if callable(value) else self._read(key, value)

    def at(self, phases: NDArray[np.intp], times: Array) -> Array:
        """W at some times, which lie in the intervals `phases`."""
        G, density = (
            self._call(key, times) if callable(self._given[key]) else M[phases % len(M)]
            for key, M in self.first.items()
        )
        return G @ density @ G.mT

    def _read(self, key: str, value: Any) -> Array:
        if key == "G":
            labels = [self._states] if len(axes_of(value) or []) == 1 else [self._states, None]
            return read.matrices(aligned(value, key, *labels), key, len(self._states), None, identity=True)
        value = aligned(value, key, self._sources, self._sources)
        return read.covariances(value, key, self.first["G"].shape[2])

    def _call(self, key: str, times: Array) -> Array:
        values = [self._read(key, self._given[key](t)).copy() for t in times.tolist()]
        shape = (1, *self.first.get(key, values[0]).shape[1:])
        if wrong := [M.shape for M in values if M.shape != shape]:
            raise ModelError(f"{key}(t) must return one matrix of size {shape[1:]}, not {wrong[0]}.")
        return np.concatenate(values)
