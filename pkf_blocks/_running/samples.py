"""Reading samples and records. A record is converted a chunk at a time, so memory stays flat."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from systems import ModelError
from systems._support import arguments as read
from systems._support.linalg import Array

from .row_inputs import RowInputs

Sample = ArrayLike | Mapping[str, float | None] | None
Signal = ArrayLike | Mapping[str, ArrayLike]  # tables are array-like

UNLABELLED = (np.ndarray, float, np.float64, int, type(None))
_NUMBERS = (float, int)
_FLOAT = np.dtype(np.float64)
_CHUNK_VALUES = 2**18  # a chunk stays in the cache between the blocks of a pipeline
_CHUNK_FLOPS = 1e9  # a kernel returns often enough for Ctrl-C to be noticed


class SampleError(ModelError):
    """One sample is refused. Its place grows as the error passes out through chunks and series."""

    def __init__(self, name: str, place: tuple[Any, ...], problem: str) -> None:
        super().__init__(name, place, problem)

    def __str__(self) -> str:
        name, place, problem = self.args
        return f"{name}{[int(i) for i in place] if place else ''} {problem}"

    def moved(self, rows: int = 0, series: int | None = None) -> "SampleError":
        """The same fault, counted from `rows` earlier, in a given series."""
        name, place, problem = self.args
        if series is not None:
            return type(self)(name, (series, *place), problem)
        return type(self)(name, (place[0] + rows, *place[1:]), problem)


def sample(value: Any, name: str, width: int | None) -> Array:
    """One sample as a fresh (width,) array. None is a gap in every channel."""
    if type(value) is np.ndarray and value.dtype is _FLOAT and value.shape == (width,):
        return value.copy()
    if width == 1 and isinstance(value, float):
        return np.array([value])
    if value is None and width is not None:
        return np.full(width, np.nan)
    array = read.real(value, name)
    size = array.size if width is None else width
    if array.size != size or array.shape not in ((), (size,), (size, 1), (1, size)):
        raise ModelError(
            f"{name} must be one sample of shape ({size},), but has shape {array.shape}. "
            "Mark an absent channel with NaN, and pass a whole record to run."
        )
    return array.flatten()


def record(value: Any, name: str, width: int | None, *, many: bool = False) -> Any:
    """An array (T, width), or (series, T, width), of any real dtype. An array is not read or copied."""
    axes = 3 if many else 2
    if isinstance(value, list | tuple) and not many and any(row is None for row in value):
        shape = next((np.shape(row) for row in value if row is not None), (width or 1,))
        value = [np.full(shape, np.nan) if row is None else row for row in value]
    if isinstance(value, np.ma.MaskedArray):
        array: Any = np.ma.MaskedArray(np.asarray(value.data), value.mask)
    else:
        array = np.asarray(value) if isinstance(value, np.ndarray) else read.real(value, name)
    given = array.shape
    if array.ndim == axes - 1 and (width in (1, None) or not array.size):
        array = array[..., None] if array.size else array.reshape(*given, 1 if width is None else width)
    if array.ndim != axes or width not in (None, array.shape[-1]):
        wanted = f"({'series, ' if many else ''}T, {'channels' if width is None else width})"
        cure = "Transpose it." if array.ndim == 2 and given[0] == width and not many else "Reshape it."
        raise ModelError(f"{name} must have shape {wanted}, time before channels, not {given}. {cure}")
    read.real(array[:0], name)
    return array


def is_no_input(u: Any) -> bool:
    return u is None or (isinstance(u, int | float) and u == 0)


def controls(u: Any, shape: tuple[int, ...], width: int, needed: bool, name: str = "u") -> Any:
    """The known input for a record of `shape`, (T,) or (series, T). Series may share one (T, width)."""
    if u is None and needed:
        raise ModelError(f"{name} is missing, and the model has inputs. Pass {name}, or {name}=0 for none.")
    if is_no_input(u):
        return np.broadcast_to(0.0, (*shape, width)) if width else np.empty((*shape, 0))
    if width == 0 and np.size(u):
        raise ModelError(
            f"{name} was given, but there is no input to apply it to. Drop it, or give the model a B."
        )
    many = len(shape) == 2 and (np.ndim(u) == 3 or (width == 1 and np.shape(u) == shape))
    array = record(u, name, width, many=many)
    if array.shape[:-1] != (shape if many else shape[-1:]):
        raise ModelError(
            f"{name} must have shape {(*shape, width)}, a row for each sample, not {np.shape(u)}."
        )
    if len(shape) == 2 and not many:
        return np.broadcast_to(read.real(array, name), (*shape, width))
    return array


def control(u: Any, width: int, needed: bool) -> Array:
    """The known input of one step, as a fresh (width,) array."""
    if width == 1 and isinstance(u, _NUMBERS) and -1e308 < u < 1e308:
        return np.array((u,), _FLOAT)
    if (u is None and not needed) or (width == 0 and not np.size(u)):
        return np.zeros(width)
    if width == 0 or is_no_input(u):
        return controls(u, (1,), width, needed).flatten()
    return check_known(sample(u, "u", width))


def check_known(u: Array) -> Array:
    if not all(map(math.isfinite, u.tolist())):
        raise ModelError("u has a NaN or infinite entry. Inputs must be known: fill the gap.")
    return u


def chunk(array: Any, rows: slice, name: str = "z") -> Array:
    """Some rows, as the one kind of array that kernels take. Kernels never write to it."""
    part = array[rows]
    if not part.size:
        return np.empty(part.shape)
    plain = type(part) is np.ndarray and part.dtype is _FLOAT
    if plain and part.flags.carray:
        return part
    if plain and part.ndim == 2 and 1 < part.shape[1] <= 8 and part.strides[0] == 8:
        # A table's columns. NumPy's own copy would go a short row at a time.
        packed = np.empty(part.shape)
        for i in range(part.shape[1]):
            packed[:, i] = part[:, i]
        return packed
    return np.require(read.real(part, name), _FLOAT, ["C", "A", "W"])


def control_chunk(u: Any, rows: slice) -> Array:
    """`chunk` for known inputs, which have no gaps. A fault's place counts from the chunk's first row."""
    if isinstance(u, RowInputs):
        values = u[rows].joined()
        inputs = values[:, : u.u.shape[1]]
    else:
        values = inputs = chunk(u, rows, "u")
    if inputs.size and not np.isfinite(inputs).all():
        place = tuple(np.argwhere(~np.isfinite(inputs))[0])
        raise SampleError("u", place, "is NaN or infinite. Inputs must be known: fill the gap.")
    return values


def spans(rows: int, values: int, flops: float, least: int = 256) -> Iterator[slice]:
    """Cut rows into chunks of even length, given the values stored and the operations spent per row."""
    longest = max(1, int(min(max(_CHUNK_VALUES // max(values, 1), least), _CHUNK_FLOPS / max(flops, 1))))
    count = -(-rows // longest)
    return (slice(rows * i // count, rows * (i + 1) // count) for i in range(count))


def copy_columns(target: Array, source: Array) -> None:
    """``target[...] = source``, with each row moved as one item, which is far quicker if rows are narrow."""
    if target.size:
        item = f"V{8 * target.shape[-1]}"
        target.view(item)[...] = source.view(item)


def length(record: Any) -> int:
    """The number of rows; 0 for what has none, which is refused when it is read."""
    try:
        return len(record)
    except TypeError:
        return 0
