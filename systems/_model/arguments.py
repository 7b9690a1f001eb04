"""Working out a model's sizes from the arguments of PeriodicSystem."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import control
import numpy as np

from .._support import arguments as read
from .._support.errors import ModelError
from .._support.labels import aligned, axes_of
from .._support.linalg import Array
from .._support.stacks import compact, spread, stored

# The signals along the rows and the columns of each argument.
_AXES = {"A": "xx", "B": "xu", "C": "zx", "D": "zu", "G": "xw", "Q": "ww", "R": "zz", "N": "wz"}
_UNLABELLED = (type(None), np.ndarray, float, int)
_LARGEST_SHARED = 128  # rows or columns of a default that is kept for the next model


def in_label_order(given: dict[str, Any], states: Any, inputs: Any, outputs: Any) -> dict[str, Any]:
    """The arguments, with those that carry labels put in the model's order, or else in that of the first."""
    labelled = [key for key, value in given.items() if not isinstance(value, _UNLABELLED)]
    if not labelled:
        return given
    known = {
        signal: [labels] if isinstance(labels, str) else list(labels)
        for signal, labels in (("x", states), ("u", inputs), ("z", outputs))
        if labels is not None and (isinstance(labels, str) or np.ndim(labels) == 1)
    }
    for key in labelled:
        value = given[key]
        signals = _AXES.get(key, "z").replace("w", "x" if given["G"] is None else "w")
        axes = axes_of(value[0] if isinstance(value, list) and value else value) or []
        if len(axes) == 1 and key in "BG":
            signals = signals[0]
        for signal, names in zip(signals, axes, strict=False) if len(axes) == len(signals) == 2 else ():
            if all(isinstance(name, str) for name in names) and len(set(names)) == len(names):
                known.setdefault(signal, names)
        if axes:
            given[key] = aligned(value, key, *map(known.get, signals))
    return given


def read_intervals(intervals: Any, name: str = "intervals") -> Array:
    steps = np.atleast_1d(read.finite(intervals, name))
    if steps.ndim != 1 or not steps.size or (steps < 0).any() or not steps.any():
        raise ModelError(
            f"{name} must be a list of times, none negative and not all zero; got {intervals!r}."
        )
    return steps


class Sizes(NamedTuple):
    """The numbers of states, outputs, inputs and process noises."""

    n: int
    m: int
    r: int
    g: int


def read_arrays(
    A: Any, B: Any, C: Any, D: Any, Q: Any, R: Any, G: Any, N: Any, offset: Any, sampled: Any
) -> tuple[dict[str, Any], Sizes]:
    """The arguments that were given, each with a first axis of 1 or p, and the model's sizes."""
    found = {"A": _scalar(A) if _is_number(A) else read.square(A, "A")}
    n, m, r = found["A"].shape[1], None, None
    if B is not None:
        found["B"] = _matrices(B, "B", n, None)
        r = found["B"].shape[2]
    if C is not None:
        found["C"] = _matrices(C, "C", None, n)
        m = found["C"].shape[1]
    if D is not None and (np.ndim(read.finite(D, "D")) or np.any(D)):
        found["D"] = _matrices(D, "D", m, r)
        m, r = found["D"].shape[1:]
    if m is None:
        m = 0 if R is None else read.square(R, "R").shape[1]
    noise_input = None if G is None else read.matrices(G, "G", n, None, identity=True)
    g = n if noise_input is None else noise_input.shape[2]
    if Q is not None:
        found["Q"] = _covariances(Q, "Q", g)
    if R is not None:
        found["R"] = _covariances(R, "R", m)
    if noise_input is not None:
        found["G"] = noise_input
    if N is not None:
        found["N"] = _matrices(N, "N", g, m)
    if offset is not None:
        found["offset"] = read.per_channel(offset, "offset", m)
    if sampled is not None:
        mask = read.per_channel(sampled, "sampled", m)
        if ((mask != 0) & (mask != 1)).any():
            raise ModelError("sampled must hold only True and False, one for each phase and channel.")
        found["sampled"] = mask == 1
    return found, Sizes(n, m, r or 0, g)


def defaults(period: int, sizes: Sizes) -> dict[str, Any]:
    """The arrays of the arguments that are left out. A fit builds many small models, which share them."""
    return (_shared_defaults if max(sizes) <= _LARGEST_SHARED else _defaults)(period, sizes)


def _defaults(period: int, sizes: Sizes) -> dict[str, Any]:
    n, m, r, g = sizes
    shapes = {"B": (n, r), "C": (m, n), "D": (m, r), "Q": (g, g), "R": (m, m), "N": (g, m), "offset": (m,)}
    values = {key: np.zeros(shape) for key, shape in shapes.items()}
    values |= {"G": np.eye(n), "sampled": np.ones(m, bool)}
    return {key: stored(value[None], period) for key, value in values.items()}


_shared_defaults = lru_cache(maxsize=32)(_defaults)


def new_attributes(r: int, m: int, n: int) -> dict[str, Any]:
    """What python-control's constructor gives a system of these sizes. Copying takes a tenth of its time."""
    return {
        key: value.copy() if type(value) is dict else value for key, value in _attributes(r, m, n).items()
    }


@lru_cache(maxsize=32)
def _attributes(r: int, m: int, n: int) -> dict[str, Any]:
    def unused(*arguments: Any) -> None:
        pass

    return vars(control.NonlinearIOSystem(unused, unused, inputs=r, outputs=m, states=n, name="blank"))


def _is_number(value: Any) -> bool:
    return (isinstance(value, float) or (type(value) is int and abs(value) < 2**53)) and math.isfinite(value)


def _scalar(value: float) -> Array:
    return np.array(value, float, ndmin=3)


def _matrices(value: Any, name: str, rows: int | None, columns: int | None) -> Array:
    if _is_number(value) and rows in (1, None) and columns in (1, None):
        return _scalar(value)
    return read.matrices(value, name, rows, columns)


def _covariances(value: Any, name: str, size: int) -> Array:
    if size == 1 and _is_number(value) and value > 0:
        return _scalar(value)
    if type(value) is np.ndarray and value.ndim == 3 and value.shape[1:] == (size, size):
        return spread(read.covariances(compact(value), name, size), len(value))
    return read.covariances(value, name, size)
