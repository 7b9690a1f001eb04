"""How one kind of object turns into named fields and back, and the checks on fields from a file."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from systems import ModelError

T = TypeVar("T")


class Damaged(ModelError):
    """What a file holds cannot be what `save` wrote."""


class Fields(dict[str, Any]):
    """The fields of one object in a file. Nothing about them is known until it has been checked."""

    def __missing__(self, key: str) -> Any:
        raise Damaged(f"{key} is missing")

    def of(self, key: str, kind: type[T]) -> T:
        value = self[key]
        if not isinstance(value, kind) or (kind is int and isinstance(value, bool)):
            raise Damaged(f"{key} should be a {kind.__name__}, not a {type(value).__name__}")
        return value

    def optional(self, key: str, kind: type[T]) -> T | None:
        return None if self[key] is None else self.of(key, kind)

    def array(self, key: str, *shape: int | None, dtype: type = np.float64) -> NDArray[Any]:
        """An array of this shape, in which None is any length."""
        value = self.of(key, np.ndarray)
        fits = value.ndim == len(shape) and all(
            a in (None, b) for a, b in zip(shape, value.shape, strict=True)
        )
        if not fits or value.dtype != dtype:
            raise Damaged(
                f"{key} should be {np.dtype(dtype)} of shape {shape}, not {value.dtype} of shape "
                f"{value.shape}"
            )
        return value

    def part(self, key: str) -> "Fields":
        return Fields(self.of(key, dict))

    def count(self, key: str, largest: int) -> int:
        if not 0 <= (value := self.of(key, int)) <= largest:
            raise Damaged(f"{key} should be from 0 to {largest}, not {value}")
        return value

    def fill(self, places: dict[str, NDArray[np.float64]]) -> None:
        """Copy the arrays of these names into their places, whose shapes they must have."""
        for key, place in places.items():
            place[...] = self.array(key, *place.shape)

    def texts(self, key: str, count: int | None = None) -> list[str]:
        values = self.of(key, list)
        if count not in (None, len(values)) or not all(isinstance(value, str) for value in values):
            raise Damaged(f"{key} should be {'' if count is None else count} strings")
        return values


class Kind(NamedTuple):
    """`name` stands in files, and so never changes. Fields are plain values, arrays and other objects."""

    name: str
    describe: Callable[[Any], dict[str, Any]]
    build: Callable[[Fields], Any]
