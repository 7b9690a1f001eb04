"""The pass through a record that the record functions share."""

from collections.abc import Callable, Iterator
from typing import Any, NoReturn, TypeVar

import numpy as np

from systems import ModelError, PeriodicSystem
from systems._support import arguments as read
from systems._support.arguments import check_model
from systems._support.linalg import Array

from .._filters.kalman import KalmanFilter
from .._kernels import layout
from .._running import samples

T = TypeVar("T")
FORMS = ("auto", "covariance", "sqrt")


class _Strained(Exception):
    """The covariance form has lost more digits than the caller can spare."""


class Pass(KalmanFilter):
    """The exact filter, for one pass. It gives up once its strain is above `tolerated`."""

    def __init__(
        self, model: PeriodicSystem, *start: Any, steady: bool, tolerated: float, **options: Any
    ) -> None:
        self._hands_over, self._tolerated = steady, tolerated
        super().__init__(model, *start, **options)

    def give_up(self, message: str) -> NoReturn:
        raise _Strained if self._tolerated < np.inf else ModelError(message)

    def _recur(self, state: Array, *arguments: Any, **options: Any) -> None:
        super()._recur(state, *arguments, **options)
        if state[layout.STRAIN] > self._tolerated:
            raise _Strained

    def _report(self, code: int, z: Array, phase: int) -> None:
        if self._tolerated < np.inf and code % layout.FAULTS in (layout.INACCURATE, layout.INDEFINITE):
            raise _Strained
        super()._report(code, z, phase)


def carefully(
    work: Callable[[Pass], T],
    model: PeriodicSystem,
    x0: Any,
    P0: Any,
    form: str,
    tolerated: float = 1e7,
    **options: Any,
) -> T:
    """Do `work` with a filter of that form. "auto" starts again with square roots if it is strained."""
    if read.choice(form, "form", FORMS) == "auto":
        try:
            return work(Pass(model, x0, P0, form="covariance", tolerated=tolerated, **options))
        except _Strained:
            form = "sqrt"
    return work(Pass(model, x0, P0, form=form, tolerated=np.inf, **options))


def length(record: Any) -> int:
    """The number of rows; 0 for what has none, which is refused when it is read."""
    try:
        return len(record)
    except TypeError:
        return 0


def is_long(model: PeriodicSystem, z: Any) -> bool:
    """Whether the steady gains are worth solving for."""
    return length(z) >= max(5000, 20 * check_model(model).period)


def chunks(block: Any, steps: int, traced: bool) -> list[slice]:
    values = block.ninputs + block.ncontrols + block.noutputs + (block._trace_width if traced else 0)
    return list(samples.spans(steps, values, block._flops))


def each(spans: list[slice], z: Any, u: Any, n: int, work: Callable[[Array, Array, Array], T]) -> Iterator[T]:
    """Call work(z, u, out) on each chunk, with room for the output. Errors name rows of the whole record."""
    room = np.empty((max((rows.stop - rows.start for rows in spans), default=0), n))
    for rows in spans:
        try:
            yield work(samples.chunk(z, rows), samples.control_chunk(u, rows), room[: rows.stop - rows.start])
        except samples.SampleError as error:
            raise error.moved(rows.start) from None
