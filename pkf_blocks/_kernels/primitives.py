"""Sizes, views of flat buffers, stack scratch and vector operations.

Each is NumPy in an interpreted kernel, and generated code or a plain loop in a compiled one.
"""

import functools
import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from systems._support.jit import Fixed, Size, compiled_as, primitive
from systems._support.linalg import Array

_F64, _I64 = ir.DoubleType(), ir.IntType(64)
VECTOR = types.Array(types.float64, 1, "C")


def field(context: Any, builder: Any, kind: Any, array: Any, name: str) -> Any:
    return context.data_model_manager[kind].get(builder, array, name)


def array_at(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any]) -> Any:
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


def _count(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = signature.args[0]
    return _I64(kind.value) if isinstance(kind, Fixed) else values[0]


@primitive(lambda size: types.int64, _count)
def count(size: Size) -> int:
    """A size as a number."""
    return size


@primitive(
    lambda size: Fixed(4 * size.value) if isinstance(size, Fixed) else types.int64,
    lambda context, builder, signature, values: builder.mul(values[0], _I64(4)),
)
def fourfold(size: Size) -> Size:
    return 4 * size


def _type_take(buffer: Any, start: Any, shape: Any) -> Any:
    result = types.Tuple([types.Array(types.float64, len(shape), "C"), types.int64])
    return result(buffer, types.int64, types.UniTuple(types.int64, len(shape)))


def _take(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = builder.gep(field(context, builder, signature.args[0], values[0], "data"), [values[1]])
    extents = cgutils.unpack_tuple(builder, values[2])
    view = array_at(context, builder, signature.return_type[0], data, extents)
    end = builder.add(values[1], functools.reduce(builder.mul, extents))
    return context.make_tuple(builder, signature.return_type, [view, end])


@primitive(_type_take, _take)
def take(buffer: Array, start: int, shape: tuple[int, ...]) -> tuple[Array, int]:
    """A view of `shape` from `start` in a vector, and where it ends.

    Outside kernels `buffer` may be a stack of such vectors, so that one layout serves both.
    """
    if len(shape) == 1:
        return buffer[..., start : start + shape[0]], start + shape[0]
    end = start + math.prod(shape)
    return buffer[..., start:end].reshape(buffer.shape[:-1] + shape), end


def _type_view(buffer: Any, start: Any, shape: Any) -> Any:
    taken = _type_take(buffer, start, shape)
    return taken.return_type[0](*taken.args)


def _view(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = builder.gep(field(context, builder, signature.args[0], values[0], "data"), [values[1]])
    return array_at(context, builder, signature.return_type, data, cgutils.unpack_tuple(builder, values[2]))


@primitive(_type_view, _view)
def view(buffer: Array, start: int, shape: tuple[int, ...]) -> Array:
    """A view of `shape` from entry `start` of any C-ordered array, which is read as flat."""
    return buffer.reshape(-1)[start : start + math.prod(shape)].reshape(shape)


def _row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data, shape = (field(context, builder, signature.args[0], values[0], name) for name in ("data", "shape"))
    width = builder.extract_value(shape, 1)
    return array_at(context, builder, VECTOR, builder.gep(data, [builder.mul(values[1], width)]), [width])


@primitive(lambda matrix, i: VECTOR(matrix, types.int64), _row)
def row(matrix: Array, i: int) -> Array:
    """``matrix[i]``, without the test for a negative index."""
    return matrix[i]


def _scratch(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    length = _count(context, builder, signature, values)
    fixed = isinstance(signature.args[0], Fixed)
    data = cgutils.alloca_once(builder, _F64, length) if fixed else builder.alloca(_F64, length)
    return array_at(context, builder, VECTOR, data, [length])


@primitive(lambda size: VECTOR, _scratch)
def scratch(size: Size) -> Array:
    """An uninitialised vector on the stack. Call it outside loops, and not in a pasted helper."""
    return np.empty(size)


def _copy(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    target, origin = (field(context, builder, signature.args[i], values[i], "data") for i in (0, 1))
    cgutils.raw_memcpy(
        builder, target, origin, field(context, builder, signature.args[0], values[0], "nitems"), 8
    )
    return context.get_dummy_value()


@primitive(lambda out, source: types.none if out.layout == source.layout == "C" else None, _copy)
def copy(out: Array, source: Array) -> None:
    """Fill `out` from the start of `source`. Both are C-ordered, and they do not overlap."""
    out[...] = source if source.shape == out.shape else view(source, 0, out.shape)


def _zero(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data, size = (field(context, builder, signature.args[0], values[0], name) for name in ("data", "nitems"))
    cgutils.memset(builder, data, builder.mul(size, _I64(8)), 0)
    return context.get_dummy_value()


@primitive(lambda out: types.none if out.layout == "C" else None, _zero)
def zero(out: Array) -> None:
    out.fill(0.0)


def _entries(context: Any, builder: Any, signature: Any, values: Any, body: Any) -> None:
    """Loop over the first vector, and give `body` a pointer into each vector and the value of each number."""
    pairs = list(zip(signature.args, values, strict=True))
    with cgutils.for_range(builder, field(context, builder, *pairs[0], "nitems")) as loop:
        body(
            *(
                builder.gep(field(context, builder, kind, value, "data"), [loop.index])
                if isinstance(kind, types.Array)
                else value
                for kind, value in pairs
            )
        )


def _sum_of(term: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total = cgutils.alloca_once_value(builder, _F64(0.0))

        def body(*pointers: Any) -> None:
            a, b = term(builder, *map(builder.load, pointers))
            product = builder.fmul(a, b, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract", "reassoc"]), total)

        _entries(context, builder, signature, values, body)
        return builder.load(total)

    return generate


def fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c."""
    name = f"llvm.fmuladd.{f'v{a.type.count}' if isinstance(a.type, ir.VectorType) else ''}f64"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(a.type, [a.type] * 3), name)
    return builder.call(function, [a, b, c])


@primitive(lambda a, b: types.float64, _sum_of(lambda builder, a, b: (a, b)))
def dot(a: Array, b: Array) -> float:
    return a.dot(b)


@primitive(lambda c, variances: types.float64, _sum_of(lambda builder, c, v: (builder.fmul(c, c), v)))
def summed(c: Array, variances: Array) -> float:
    """The size of the terms in the variance of c x, which sets its round-off."""
    return (c * c).dot(variances)


def _scaling(keep: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def body(out: Any, factor: Any, v: Any) -> None:
            v = builder.load(v)
            builder.store(
                fused(builder, factor, v, builder.load(out)) if keep else builder.fmul(factor, v), out
            )

        _entries(context, builder, signature, values, body)
        return context.get_dummy_value()

    return primitive(lambda out, factor, v: types.none(out, types.float64, v), generate)


@_scaling(keep=False)
def scale(out: Array, factor: float, v: Array) -> None:
    """out = factor v."""
    np.multiply(v, factor, out=out)


@_scaling(keep=True)
def accumulate(out: Array, factor: float, v: Array) -> None:
    """out += factor v."""
    out += factor * v


def _all_finite(values: Array) -> bool:
    finite = True
    for i in range(len(values)):
        finite &= abs(values[i]) < math.inf
    return finite


@compiled_as(_all_finite)
def all_finite(values: Array) -> bool:
    return all(map(math.isfinite, values.tolist()))


def _mirror_tiles(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data, shape = (field(context, builder, signature.args[0], values[0], name) for name in ("data", "shape"))
    n, quad = builder.extract_value(shape, 0), ir.VectorType(_F64, 4)

    def shuffled(a: Any, b: Any, picks: Any) -> Any:
        return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), len(picks))(list(picks)))

    def places(i: Any, j: Any) -> list[Any]:
        starts = (builder.add(builder.mul(builder.add(i, _I64(k)), n), j) for k in range(4))
        return [builder.bitcast(builder.gep(data, [start]), quad.as_pointer()) for start in starts]

    def move(i: Any, j: Any, source: Any) -> None:
        rows = [builder.load(place, align=8) for place in places(i, j)]
        halves = shuffled(rows[0], rows[1], range(8)), shuffled(rows[2], rows[3], range(8))
        for a, place in enumerate(places(j, i)):
            builder.store(shuffled(*halves, [source(a, b) for b in range(4)]), place, align=8)

    with cgutils.for_range_slice(builder, _I64(0), builder.and_(n, _I64(-4)), _I64(4)) as (i, _):
        move(i, i, lambda a, b: 4 * max(a, b) + min(a, b))
        with cgutils.for_range_slice(builder, _I64(0), i, _I64(4)) as (j, _):
            move(i, j, lambda a, b: 4 * b + a)
    return context.get_dummy_value()


@primitive(lambda P: types.none if P.layout == "C" else None, _mirror_tiles)
def mirror_tiles(P: Array) -> None:
    """Compiled only: `mirror` on the whole tiles of four by four, in registers."""


def _mirror(P: Array) -> None:
    mirror_tiles(P)
    for i in range(len(P) // 4 * 4, len(P)):
        for j in range(i):
            P[j, i] = P[i, j]


@functools.lru_cache(maxsize=16)
def _above_diagonal(n: int) -> Any:
    return ~np.tri(n, dtype=bool)


@compiled_as(_mirror)
def mirror(P: Array) -> None:
    """Make P exactly symmetric, from its lower triangle."""
    np.copyto(P, P.T, where=_above_diagonal(len(P)))


def _transpose(out: Array, M: Array) -> None:
    for i in range(len(out)):
        for j in range(len(M)):
            out[i, j] = M[j, i]


@compiled_as(_transpose)
def transpose(out: Array, M: Array) -> None:
    out[...] = M.T


def _clear(P: Array, i: int) -> None:
    for j in range(len(P)):
        P[i, j] = P[j, i] = 0.0


@compiled_as(_clear)
def clear(P: Array, i: int) -> None:
    """State i is known exactly, and what stands in its row and column is round-off."""
    P[i] = P[:, i] = 0.0


def _paste(out: Array, left: int, source: Array, start: int, width: int) -> None:
    for i in range(len(out)):
        for j in range(width):
            out[i, left + j] = source[i, start + j]


@compiled_as(_paste)
def paste(out: Array, left: int, source: Array, start: int, width: int) -> None:
    """Fill `width` columns of `out`, from `left` on, with those of `source` from `start` on."""
    out[:, left : left + width] = source[: len(out), start : start + width]
