"""Picking, delaying and transforming channels."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from systems import ModelError
from systems._support import arguments as read
from systems._support.errors import MAX_ELEMENTS, check_limit
from systems._support.linalg import Array

from .._kernels.glue import gather
from .._running import samples
from .glue import Glue, alike, packed, unpacked


class Select(Glue):
    """Some channels, in any order::

        output[k] = z[k][indices]

    Parameters
    ----------
    indices : int, or a sequence of them
        They may repeat. Negative ones count from the end.
    """

    def __init__(self, indices: int | Sequence[int]) -> None:
        items = np.atleast_1d(np.asarray(indices, object))
        if items.ndim > 1 or not items.size:
            raise ModelError(f"indices must be an integer or a sequence of at least one; got {indices!r}.")
        self.indices = tuple(read.integer(item, "Each of indices", None) for item in items)
        super().__init__(None, len(self.indices))

    def _bind(self, width: int) -> None:
        if not all(-width <= i < width for i in self.indices):
            raise ModelError(
                f"indices {list(self.indices)} do not fit a z of {width} channels. They count from 0."
            )
        self._picks = np.array(self.indices, np.int64) % width
        super()._bind(width)

    def _labels_after(self, labels: list[str] | None) -> list[str] | None:
        picked = [labels[i] for i in self.indices] if labels else []
        return picked if len(set(picked)) == self.noutputs else None

    def _advance(self, state: Array, z: Array, u: Array, out: Array) -> None:
        gather(z, self._picks, out, 0)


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
        super().__init__()

    def _check_size(self, width: int) -> None:
        check_limit(
            "The number of values in the delay line", self.steps * width, MAX_ELEMENTS // 2, "Lower steps."
        )

    def _bind(self, width: int) -> None:
        self._check_size(width)
        super()._bind(width)
        self._start(packed(np.full((self.steps, width), self._fill)))

    def _advance(self, state: Array, z: Array, u: Array, out: Array) -> None:
        line, taken = unpacked(state, self.ninputs), min(self.steps, len(z))
        out[:taken], out[taken:] = line[:taken], z[: len(z) - taken]
        state[:] = packed(np.concatenate([line[taken:], z[len(z) - taken :]]))

    def _memory(self) -> int | None:
        return self.steps

    def _agrees(self, state: Array, other: Array) -> bool:
        return alike(unpacked(state, self.ninputs), unpacked(other, self.ninputs))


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
        self._flops = 0.0 if vectorized else 1e4  # a call into Python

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
