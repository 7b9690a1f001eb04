"""Sizes, views of flat buffers, stack scratch and vector operations.

Each is NumPy in an interpreted kernel, and generated code or a plain loop in a compiled one.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from systems._support.jit import Fixed, Size, cgutils, compiled_as, primitive
from systems._support.linalg import Array

from .views import View, data_of, shape_of, size_of, view_at

_F64, _I64, _I32 = ir.DoubleType(), ir.IntType(64), ir.IntType(32)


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
    result = types.Tuple([View(len(shape)), types.int64])
    return result(buffer, types.int64, types.UniTuple(types.int64, len(shape)))


def _take(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = builder.gep(data_of(context, builder, signature.args[0], values[0]), [values[1]])
    extents = cgutils.unpack_tuple(builder, values[2])
    view = view_at(builder, data, extents)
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
    data = builder.gep(data_of(context, builder, signature.args[0], values[0]), [values[1]])
    return view_at(builder, data, cgutils.unpack_tuple(builder, values[2]))


@primitive(_type_view, _view)
def view(buffer: Array, start: int, shape: tuple[int, ...]) -> Array:
    """A view of `shape` from entry `start` of any C-ordered array, which is read as flat."""
    return buffer.reshape(-1)[start : start + math.prod(shape)].reshape(shape)


def _row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    matrix = context, builder, signature.args[0], values[0]
    data, width = data_of(*matrix), shape_of(*matrix)[1]
    return view_at(builder, builder.gep(data, [builder.mul(values[1], width)]), [width])


@primitive(lambda matrix, i: View(1)(matrix, types.int64), _row)
def row(matrix: Array, i: int) -> Array:
    """``matrix[i]``, without the test for a negative index."""
    return matrix[i]


def _scratch(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    length = _count(context, builder, signature, values)
    fixed = isinstance(signature.args[0], Fixed)
    data = cgutils.alloca_once(builder, _F64, length) if fixed else builder.alloca(_F64, length)
    return view_at(builder, data, [length])


@primitive(lambda size: View(1), _scratch)
def scratch(size: Size) -> Array:
    """An uninitialised vector on the stack. Call it outside loops; it lasts until the function returns."""
    return np.empty(size)


def _copy(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    target, origin = (data_of(context, builder, signature.args[i], values[i]) for i in (0, 1))
    cgutils.raw_memcpy(builder, target, origin, size_of(context, builder, signature.args[0], values[0]), 8)
    return context.get_dummy_value()


@primitive(lambda out, source: types.none if out.layout == source.layout == "C" else None, _copy)
def copy(out: Array, source: Array) -> None:
    """Fill `out` from the start of `source`. Both are C-ordered, and they do not overlap."""
    out[...] = source if source.shape == out.shape else view(source, 0, out.shape)


def _is_same(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    a, b = (data_of(context, builder, signature.args[i], values[i]) for i in (0, 1))
    return builder.icmp_unsigned("==", a, b)


@primitive(lambda a, b: types.boolean, _is_same)
def is_same(a: Array, b: Array) -> bool:
    """Whether two arrays, which are either the same or apart, are the same."""
    return np.may_share_memory(a, b)


def _zero(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    out = context, builder, signature.args[0], values[0]
    data, size = data_of(*out), size_of(*out)
    cgutils.memset(builder, data, builder.mul(size, _I64(8)), 0)
    return context.get_dummy_value()


@primitive(lambda out: types.none if out.layout == "C" else None, _zero)
def zero(out: Array) -> None:
    out.fill(0.0)


@contextmanager
def counted_loop(builder: Any, start: Any, stop: Any, step: int = 1) -> Iterator[Any]:
    """Generate ``for index in range(start, stop, step)``.

    LLVM may unroll it fully, but not by a remainder loop, which gains nothing here and is slow to compile.
    """
    with cgutils.for_range_slice(builder, start, stop, _I64(step)) as (index, _):
        yield index
        latch = builder.block
    module = builder.module
    hint = module.add_metadata(["llvm.loop.unroll.runtime.disable"])
    identity = ir.MDValue(module, [hint], name=str(len(module.metadata)))
    identity.operands = identity, hint  # LLVM wants a loop's metadata to begin with itself
    latch.terminator.set_metadata("llvm.loop", identity)


def _in_pieces(builder: Any, length: Any, body: Callable[[Any, int], None]) -> None:
    """Generate body(start, width) for each four entries of a vector, then for the two and the one left."""
    fours = builder.and_(length, _I64(-4))
    with counted_loop(builder, _I64(0), fours, 4) as start:
        body(start, 4)
    for width in (2, 1):
        with builder.if_then(cgutils.is_true(builder, builder.and_(length, _I64(width)))):
            body(builder.and_(length, _I64(-2 * width)), width)


def piece_at(builder: Any, data: Any, start: Any, width: int) -> Any:
    """The address of `width` entries, as an LLVM vector."""
    return builder.bitcast(builder.gep(data, [start]), ir.VectorType(_F64, width).as_pointer())


def broadcast(builder: Any, value: Any, width: int) -> Any:
    vector = builder.insert_element(ir.VectorType(_F64, width)(ir.Undefined), value, _I32(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(_I32, width)(None))


def _shuffled(builder: Any, a: Any, b: Any, picks: Iterable[int]) -> Any:
    picks = list(picks)
    return builder.shuffle_vector(a, b, ir.VectorType(_I32, len(picks))(picks))


def _sum_of_products(squared: bool) -> Any:
    """Generates the sum of a b, or of a a b, over the length of a."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [data_of(context, builder, *pair) for pair in zip(signature.args, values, strict=True)]
        sums = {w: cgutils.alloca_once_value(builder, ir.VectorType(_F64, w)([-0.0] * w)) for w in (4, 2, 1)}

        def add_piece(start: Any, width: int) -> None:
            a, b = (builder.load(piece_at(builder, data, start, width), align=8) for data in operands)
            a = builder.fmul(a, a) if squared else a
            builder.store(fused(builder, a, b, builder.load(sums[width])), sums[width])

        _in_pieces(builder, size_of(context, builder, signature.args[0], values[0]), add_piece)
        total = builder.load(sums[4])
        for width in (
            2,
            1,
        ):  # -0.0 + x is x exactly, so LLVM drops the sums that a fixed length leaves unused
            low, high = (_shuffled(builder, total, total, range(i, i + width)) for i in (0, width))
            total = builder.fadd(builder.fadd(low, high), builder.load(sums[width]))
        return builder.extract_element(total, _I32(0))

    return generate


def fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c."""
    name = f"llvm.fmuladd.{f'v{a.type.count}' if isinstance(a.type, ir.VectorType) else ''}f64"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(a.type, [a.type] * 3), name)
    return builder.call(function, [a, b, c])


@primitive(lambda a, b: types.float64, _sum_of_products(squared=False))
def dot(a: Array, b: Array) -> float:
    return a.dot(b)


@primitive(lambda c, variances: types.float64, _sum_of_products(squared=True))
def variance_terms(c: Array, variances: Array) -> float:
    """The sum of c[j]^2 variances[j]: the size of the terms in c P c', which sets its round-off."""
    return (c * c).dot(variances)


def _scaling(keep: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        out, v = (data_of(context, builder, signature.args[i], values[i]) for i in (0, 2))

        def write_piece(start: Any, width: int) -> None:
            place, factor = piece_at(builder, out, start, width), broadcast(builder, values[1], width)
            term = builder.load(piece_at(builder, v, start, width), align=8)
            if keep:
                builder.store(fused(builder, factor, term, builder.load(place, align=8)), place, align=8)
            else:
                builder.store(builder.fmul(factor, term), place, align=8)

        _in_pieces(builder, size_of(context, builder, signature.args[0], values[0]), write_piece)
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


def _move_tile(builder: Any, out: Any, source: Any, i: Any, j: Any, pick: Callable[[int, int], int]) -> None:
    """Entry (a, b) of the 4 by 4 tile at (j, i) of `out` is entry pick(a, b) of the flat one at (i, j).

    Both matrices are given as (address, length of a row).
    """

    def rows(matrix: Any, top: Any, left: Any) -> list[Any]:
        data, width = matrix
        starts = (builder.add(builder.mul(builder.add(top, _I64(a)), width), left) for a in range(4))
        return [piece_at(builder, data, start, 4) for start in starts]

    loaded = [builder.load(place, align=8) for place in rows(source, i, j)]
    upper, lower = (_shuffled(builder, loaded[a], loaded[a + 1], range(8)) for a in (0, 2))
    for a, place in enumerate(rows(out, j, i)):
        builder.store(_shuffled(builder, upper, lower, (pick(a, b) for b in range(4))), place, align=8)


def _mirror_tiles(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    matrix = context, builder, signature.args[0], values[0]
    P = data_of(*matrix), shape_of(*matrix)[0]
    with counted_loop(builder, _I64(0), builder.and_(P[1], _I64(-4)), 4) as i:
        _move_tile(builder, P, P, i, i, lambda a, b: 4 * max(a, b) + min(a, b))
        with counted_loop(builder, _I64(0), i, 4) as j:
            _move_tile(builder, P, P, i, j, lambda a, b: 4 * b + a)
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


def _transpose_tiles(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    out, M = (data_of(context, builder, signature.args[i], values[i]) for i in (0, 1))
    height, width = shape_of(context, builder, signature.args[1], values[1])
    with (
        counted_loop(builder, _I64(0), builder.and_(width, _I64(-4)), 4) as j,
        counted_loop(builder, _I64(0), builder.and_(height, _I64(-4)), 4) as i,
    ):
        _move_tile(builder, (out, height), (M, width), i, j, lambda a, b: 4 * b + a)
    return context.get_dummy_value()


@primitive(lambda out, M: types.none if out.layout == M.layout == "C" else None, _transpose_tiles)
def transpose_tiles(out: Array, M: Array) -> None:
    """Compiled only: `transpose` on the whole tiles of four by four, in registers."""


def _transpose(out: Array, M: Array) -> None:
    transpose_tiles(out, M)
    for i in range(len(out)):
        for j in range(len(M) & -4 if i < len(out) & -4 else 0, len(M)):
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


def _copy_columns(out: Array, left: int, source: Array, start: int, width: int) -> None:
    for i in range(len(out)):
        for j in range(width):
            out[i, left + j] = source[i, start + j]


@compiled_as(_copy_columns)
def copy_columns(out: Array, left: int, source: Array, start: int, width: int) -> None:
    """Fill `width` columns of `out`, from `left` on, with those of `source` from `start` on."""
    out[:, left : left + width] = source[: len(out), start : start + width]
