"""All that this layer knows of a block."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any, Protocol

from systems._support.linalg import Array

from .stages import Stage


class Advancing(Protocol):
    """A thing that advances: fixed parameters, one flat state, and a pure step. `BlockBase` says more."""

    ninputs: Any
    noutputs: Any
    ncontrols: Any
    _needs_u: bool
    _feeds_u: bool
    _flops: float
    _period: int
    _takes_phase: bool
    _noise_width: int
    _always_forgets: bool
    _members: tuple[Any, ...]
    _state: Array

    @property
    def state(self) -> Array: ...

    @property
    def input_labels(self) -> list[str]: ...

    @property
    def control_labels(self) -> list[str]: ...

    def _column_labels(self, names: list[Any] | None) -> list[str]: ...

    def _refusal(self, keyword: str) -> Exception: ...

    def _noise_labels(self) -> list[str]: ...

    def _parts(self) -> Iterator[Any]: ...

    def _in_turn(self, state: Array, lead: int = 0) -> Iterator[tuple[Any, Array, int]]: ...

    def _labels_for(self, z: Any) -> list[str]: ...

    def _fix_width(self, width: int) -> None: ...

    def _tentative(self) -> AbstractContextManager[None]: ...

    def _commit(self, state: Array) -> None: ...

    def _enter(self, state: Array, phase: int) -> None: ...

    def _stage(self, state: Array, steps: int) -> Stage | None: ...

    def _sweep(self, state: Array, z: Any, u: Any, out: Array, start: int = 0) -> None: ...

    def _sweep_many(self, state: Array, z: Any, u: Any, out: Array, first: int = 0) -> None: ...

    def _memory(self) -> int | None: ...

    def _jump(self, state: Array, steps: int) -> Array: ...

    def _agrees(self, state: Array, other: Array) -> bool: ...
