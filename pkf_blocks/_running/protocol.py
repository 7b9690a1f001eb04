"""All that the code outside a block's own folder may use of it.

The names begin with an underscore because they are not for users. `BlockBase` implements and explains them.
`tests/test_boundaries.py` checks that no other private name of a block is read across folders.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

from systems._support.dates.calendars import Calendar
from systems._support.linalg import Array

from .stages import Place, Stage


class Capabilities(NamedTuple):
    """What a block can do, and what it needs. A pipeline works its own out from those of its members."""

    period: int = 1
    calendar: Calendar | None = None  # which ties its phases to dates
    has_model: bool = False  # whether its steps are those of a model, so that dates must be evenly spaced
    takes_phase: bool = False  # whether it follows a sample's own phase, given after the inputs in a row of u
    noise_width: int = 0  # the channels of a sample's own R, given after that phase; 0 if it takes none
    takes_times: bool = False  # whether `_sweep_timed` takes rows at their own times
    needs_u: bool = False  # false if u has no effect, so that it may be left out
    feeds_u: bool = False  # false if output[k] is known not to depend on u[k]
    lead: int = 0  # the steps by which its output is ahead of its input; negative for a delay
    member_delays: bool = False  # whether a block inside it has a negative lead
    estimates: bool = False  # whether it turns samples into estimates of a model's state
    recursive: bool = False  # whether it has a `_prediction`, x[k|k-1]
    native_halves: bool = False  # whether its kernel can correct and predict in separate calls
    never_zero: bool = False  # whether its state vector is sure not to be all zeros after a step
    runs_users_code: bool = False  # so that nothing is known of what it does with the channels
    always_forgets: bool = True  # whether `_memory` holds for any data, long gaps included
    flops: float = 0.0  # operations per sample, roughly, which sets the length of a chunk


class Reader(Protocol):
    """What reading a record needs: the widths and labels of the signals, and the keywords that are taken."""

    ninputs: Any
    ncontrols: Any
    dt: Any
    _can: Capabilities

    @property
    def control_labels(self) -> list[str]: ...

    def _labels_for(self, z: Any) -> list[str]: ...

    def _noise_labels(self) -> list[str]: ...

    def _fix_width(self, width: int) -> None: ...

    def _refusal(self, keyword: str) -> Exception: ...


class Advancing(Reader, Protocol):
    """A block: fixed parameters, one flat state vector, and a pure step."""

    noutputs: Any
    _labels: tuple[list[str] | None, list[str] | None, list[str] | None]
    _members: tuple[Any, ...]
    _state: Array
    _initial: Array

    # Its signals and its members.

    def _column_labels(self, names: list[Any] | None) -> list[str]: ...

    def _tentative(self) -> AbstractContextManager[None]: ...

    def _parts(self) -> Iterator[Any]: ...

    def _in_turn(self, state: Array, lead: int = 0) -> Iterator[tuple[Any, Array, int]]: ...

    # Its state.

    @property
    def state(self) -> Array: ...

    def _commit(self, state: Array) -> None: ...

    def _checked(self, value: Any) -> Array: ...

    def _phase(self, state: Array) -> int: ...

    def _enter(self, state: Array, phase: int) -> None: ...

    def _is_fresh(self, state: Array) -> bool: ...

    def _holds_sample(self, state: Array) -> bool: ...

    def _prediction(self, state: Array) -> Array: ...

    def _feedthrough(self, state: Array, u: Array, before: Array) -> Array: ...

    # Running it from Python.

    def _advance(self, state: Array, z: Array, u: Array, out: Array) -> None: ...

    def _sweep(self, state: Array, z: Any, u: Any, out: Array, start: int = 0) -> None: ...

    def _sweep_many(self, state: Array, z: Any, u: Any, out: Array, first: int = 0) -> None: ...

    def _sweep_timed(self, state: Array, record: Any, out: Array) -> None: ...

    # Running it from compiled code.

    def _stage(self, state: Array, steps: int) -> Stage | None: ...

    def _lay_out(self, places: list[Place], source: int, target: int, free: int) -> int: ...

    def _warm_up(self) -> None: ...

    def _link_soon(self) -> None: ...

    # Running stretches of one record apart.

    def _memory(self) -> int | None: ...

    def _jump(self, state: Array, steps: int) -> Array: ...

    def _agrees(self, state: Array, other: Array) -> bool: ...
