"""Picking, delaying and transforming channels."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from systems import ModelError
from systems._support import arguments as read
from systems._support.errors import MAX_ELEMENTS, check_limit
from systems._support.linalg import Array

from .._core.states import counts, foreign_state
from .._kernels.glue import GAP_MARK, delay, select, unwrap
from .._running import samples
from .._running.stages import Stage
from .glue import Glue, alike

_NO_TABLE = np.zeros(0)
_RING = 0.7318041562  # heads the state of a delay line, so that no other vector passes for one


def _read_indices(indices: Any) -> tuple[int, ...]:
    items = np.atleast_1d(np.asarray(indices, object))
    if items.ndim > 1 or not items.size:
        raise ModelError(f"indices must be an integer or a sequence of at least one; got {indices!r}.")
    return tuple(read.integer(item, "Each of indices", None) for item in items)


def _picked(indices: tuple[int, ...], width: int) -> Any:
    if not all(-width <= i < width for i in indices):
        raise ModelError(f"indices {list(indices)} do not fit a z of {width} channels. They count from 0.")
    return np.array(indices, np.int64) % width


class Select(Glue):
    """Some channels, in any order::

        output[k] = z[k][indices]

    Parameters
    ----------
    indices : int, or a sequence of them
        They may repeat. Negative ones count from the end.
    """

    def __init__(self, indices: int | Sequence[int]) -> None:
        self.indices = _read_indices(indices)
        super().__init__(None, len(self.indices))

    def _bind(self, width: int) -> None:
        self._picks = _picked(self.indices, width).astype(float)
        super()._bind(width)

    def _labels_after(self, labels: list[str] | None) -> list[str] | None:
        picked = [labels[i] for i in self.indices] if labels else []
        return picked if len(set(picked)) == self.noutputs else None

    def _stage(self, state: Array, steps: int) -> Stage:
        return Stage(select, (self.noutputs, self.ninputs, 0), self._picks)


class Delay(Glue):
    """A delay of whole steps. Gaps are delayed like any value::

        output[k] = z[k - steps]

    Parameters
    ----------
    steps : int
    initial : float
        The output until the first sample comes through. NaN makes it a gap, which suits a filter.
    """

    _transparent = True

    def __init__(self, steps: int = 1, *, initial: float = 0.0) -> None:
        self.steps = read.integer(steps, "steps")
        self._fill = samples.sample(initial, "initial", 1).item()
        self._check_size(1)
        self._declare(lead=-self.steps)
        super().__init__()

    def _check_size(self, width: int) -> None:
        check_limit(
            "The number of values in the delay line", self.steps * width, MAX_ELEMENTS // 2, "Lower steps."
        )

    def _bind(self, width: int) -> None:
        self._check_size(width)
        super()._bind(width)
        state = np.full(2 + self.steps * width, GAP_MARK if np.isnan(self._fill) else self._fill)
        state[:2] = _RING, 0
        self._start(state)

    def _stage(self, state: Array, steps: int) -> Stage:
        return Stage(delay, (self.ninputs, 0, 0), _NO_TABLE)

    def _line(self, state: Array) -> Array:
        """The samples on their way, oldest first."""
        values = np.roll(state[2:], -int(state[1]))
        return np.where(values == GAP_MARK, np.nan, values).reshape(self.steps, self.ninputs)

    def _checked(self, value: Any) -> Array:
        state = super()._checked(value)
        if state.size and not (state[0] == _RING and counts(state[1] / max(self.ninputs, 1), self.steps)):
            raise foreign_state()
        return state

    def _memory(self) -> int | None:
        return self.steps

    def _agrees(self, state: Array, other: Array) -> bool:
        return alike(self._line(state), self._line(other))


class Unwrap(Glue):
    """Makes angles continuous, so that a linear filter can take them::

        output[k] = z[k] + the whole number of turns that brings it nearest to the last output

    The first reading passes as it is. A gap stays a gap, and the reading after it is taken to be within
    half a turn of the one before it.

    Parameters
    ----------
    indices : int or a sequence of them, optional
        The channels that are angles; by default all. The others pass unchanged.
    period : float
        One turn: 2 pi, or 360 for degrees.
    """

    _transparent = True

    def __init__(self, indices: int | Sequence[int] | None = None, period: float = 2 * np.pi) -> None:
        self.indices = None if indices is None else _read_indices(indices)
        self.period = read.number(period, "period")
        super().__init__()

    def _bind(self, width: int) -> None:
        self._turns = np.zeros(width)
        self._turns[slice(None) if self.indices is None else _picked(self.indices, width)] = self.period
        super()._bind(width)
        self._start(np.zeros(2 * width))

    def _stage(self, state: Array, steps: int) -> Stage:
        return Stage(unwrap, (self.ninputs, 0, 0), self._turns)

    def _checked(self, value: Any) -> Array:
        state = super()._checked(value)
        if not (np.isfinite(state).all() and counts(state[len(state) // 2 :], 1)):
            raise foreign_state()
        return state

    def _memory(self) -> int | None:
        return None


class Function(Glue):
    """A Python function of each sample::

        output[k] = f(z[k])

    Parameters
    ----------
    f : callable
        From a 1-D array to a number or a 1-D array; None is a gap in every output. It must be pure,
        since hosts and threads may call it more than once for a sample.
    noutputs : int, optional
        Width of the output. Left out, `f` is tried once on a sample of ones to find it.
    vectorized : bool
        If true, `f` maps many rows (T, m) to (T, noutputs) at once, each by itself, which is far faster.
    """

    def __init__(
        self, f: Callable[[Array], Any], noutputs: int | None = None, *, vectorized: bool = False
    ) -> None:
        if not callable(f):
            raise ModelError(f"f must be callable, not a {type(f).__name__}. For a matrix, use Gain.")
        self.f, self._vectorized = f, bool(vectorized)
        super().__init__(None, noutputs)
        self._declare(runs_users_code=True, flops=0.0 if vectorized else 1e4)  # 1e4 for a call into Python

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, {getattr(self.f, '__name__', type(self.f).__name__)}>"

    def _bind(self, width: int) -> None:
        if self.noutputs is None:
            cure = "Check that it takes that many channels, or give Function its noutputs."
            try:
                with np.errstate(all="ignore"):
                    result = self.f(np.ones((1, width) if self._vectorized else width))
            except Exception as error:
                raise ModelError(f"f raised {error!r} on a trial sample of {width} ones. {cure}") from error
            if result is None:
                raise ModelError(f"f returned None on a trial sample of {width} ones. {cure}")
            self.noutputs = samples.sample(result, "The result of f", None).size
        super()._bind(width)

    def _advance(self, state: Array, z: Array, u: Array, out: Array) -> None:
        rows, f, width = z.copy(), self.f, self.noutputs  # f may write to its argument
        if not self._vectorized:
            for t, row in enumerate(rows):
                out[t] = samples.sample(f(row), "The result of f", width)
            return
        result = read.real(f(rows), "The result of f")
        if result.shape != out.shape and (width != 1 or result.shape != (len(z),)):
            raise ModelError(
                f"f must map shape {z.shape} to {out.shape}, a row for each sample, not {result.shape}."
            )
        out[:] = result.reshape(out.shape)
