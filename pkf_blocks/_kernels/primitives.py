"""What kernels are written in: sizes, views of flat buffers and stack scratch.

A size is passed as a token. An int is read at run time, so one compiled version serves every model.
A tuple's length is part of its type, so each size gets its own machine code, in which a whole row
lives in vector registers.
"""

import functools
import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, type_callable

from systems._support.linalg import Array

Size = int | tuple[int, ...]

LARGEST_FIXED = 64
_SHORTEST_FIXED = 100  # samples in a call; a shorter one is not worth a compilation

_F64, _I64 = ir.DoubleType(), ir.IntType(64)


def tokens(steps: int, *sizes: int) -> tuple[Size, ...]:
    """Tokens for a call that covers `steps` samples."""
    if steps < _SHORTEST_FIXED or max(sizes) > LARGEST_FIXED or min(sizes) == 0:
        return sizes
    return tuple((0,) * size for size in sizes)


def count(size: Size) -> int:
    """The number that a token stands for."""
    return size if isinstance(size, int) else len(size)


@type_callable(count)
def _type_count(context: Any) -> Any:
    return lambda size: types.int64


@lower_builtin(count, types.Any)
def _count(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = signature.args[0]
    return _I64(len(kind)) if isinstance(kind, types.BaseTuple) else values[0]


def take(buffer: Array, start: int, shape: tuple[int, ...]) -> tuple[Array, int]:
    """A view of `shape` from `start` on the last axis of `buffer`, and where it ends.

    In a kernel `buffer` is read as flat. In Python it may be a stack of rows, so one layout serves both.
    """
    end = start + math.prod(shape)
    return buffer[..., start:end].reshape(buffer.shape[:-1] + shape), end


def field(context: Any, builder: Any, kind: Any, array: Any, name: str) -> Any:
    return context.data_model_manager[kind].get(builder, array, name)


def _array(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any]) -> Any:
    """A C-ordered array that owns nothing."""
    strides = [_I64(8)]
    for extent in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], extent))
    fields = {"data": data, "nitems": functools.reduce(builder.mul, shape), "itemsize": _I64(8)}
    fields |= {"shape": cgutils.pack_array(builder, shape), "strides": cgutils.pack_array(builder, strides)}
    array = context.get_value_type(kind)(None)
    for name, value in fields.items():
        array = context.data_model_manager[kind].set(builder, array, value, name)
    return array


@type_callable(take)
def _type_take(context: Any) -> Any:
    def typer(buffer: Any, start: Any, shape: Any) -> Any:
        result = types.Tuple([types.Array(types.float64, len(shape), "C"), types.int64])
        return result(buffer, types.int64, types.UniTuple(types.int64, len(shape)))

    return typer


@lower_builtin(take, types.Array, types.Any, types.Any)
def _take(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = builder.gep(field(context, builder, signature.args[0], values[0], "data"), [values[1]])
    extents = cgutils.unpack_tuple(builder, values[2])
    view = _array(context, builder, signature.return_type[0], data, extents)
    end = builder.add(values[1], functools.reduce(builder.mul, extents))
    return context.make_tuple(builder, signature.return_type, [view, end])


@intrinsic
def scratch(typing: Any, size: Any) -> Any:
    """An uninitialised vector on the stack. Call it outside loops."""
    kind, fixed = types.Array(types.float64, 1, "C"), isinstance(size, types.BaseTuple)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        length = _I64(len(size)) if fixed else values[0]
        data = cgutils.alloca_once(builder, _F64, length) if fixed else builder.alloca(_F64, length)
        return _array(context, builder, kind, data, [length])

    return kind(size), generate


@intrinsic
def copy(typing: Any, out: Any, source: Any) -> Any:
    """Fill `out` from the start of `source`. Both are C-ordered, and they do not overlap."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        target, origin = (field(context, builder, signature.args[i], values[i], "data") for i in (0, 1))
        cgutils.raw_memcpy(builder, target, origin, field(context, builder, out, values[0], "nitems"), 8)
        return context.get_dummy_value()

    return (types.none(out, source), generate) if out.layout == source.layout == "C" else None
