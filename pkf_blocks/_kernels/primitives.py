"""What kernels are written in: views of flat buffers, stack scratch and one matrix product.

A size is passed as a token. An int is read at run time, so one compiled version serves every model.
A tuple's length is part of its type, so each size gets its own machine code, in which a whole row
lives in vector registers. Both add the same terms in the same order.
"""

import functools
import math
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic, lower_builtin, type_callable

from systems._linalg import Array

Size = int | tuple[int, ...]

_LARGEST_FIXED = 64
_BITS = [2**power for power in range(_LARGEST_FIXED.bit_length())]
_WIDEST_INLINED = 6
_WIDEST_WITHOUT_BLAS = 32
_SHORTEST_FIXED = 100  # samples in a call; a shorter one is not worth a compilation
_BLAS_WORK = 10_000  # multiplications from which dgemm beats plain loops

_F64, _I64, _I32, _I8 = ir.DoubleType(), ir.IntType(64), ir.IntType(32), ir.IntType(8)
binding.add_symbol("pkf_dgemm", get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))


def tokens(steps: int, *sizes: int) -> tuple[Size, ...]:
    """Tokens for a call that covers `steps` samples."""
    if steps < _SHORTEST_FIXED or max(sizes) > _LARGEST_FIXED or min(sizes) == 0:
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


def _field(context: Any, builder: Any, kind: Any, array: Any, name: str) -> Any:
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
    data = builder.gep(_field(context, builder, signature.args[0], values[0], "data"), [values[1]])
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
        target, origin = (_field(context, builder, signature.args[i], values[i], "data") for i in (0, 1))
        cgutils.raw_memcpy(builder, target, origin, _field(context, builder, out, values[0], "nitems"), 8)
        return context.get_dummy_value()

    return (types.none(out, source), generate) if out.layout == source.layout == "C" else None


class _Operand:
    """A vector or matrix inside generated code. A vector is one row."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        self.data, shape = (_field(context, builder, kind, value, name) for name in ("data", "shape"))
        self.rows, self.columns = ([_I64(1), *cgutils.unpack_tuple(builder, shape)])[-2:]
        self.steps = [_I64(1), self.rows] if kind.layout == "F" else [self.columns, _I64(1)]


def _define(sign: int) -> Any:
    def product(typing: Any, size: Any, out: Any, base: Any, X: Any, Y: Any) -> Any:
        if X.layout not in "CF" or any(types.none != M and M.layout != "C" for M in (out, base, Y)):
            return None

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            target, left, right = (
                _Operand(context, builder, signature.args[i], values[i]) for i in (1, 3, 4)
            )
            start = _F64.as_pointer()(None)
            if base != types.none:
                start = _Operand(context, builder, base, values[2]).data
                builder.assume(cgutils.is_not_null(builder, start))
            arguments = [
                target.data,
                start,
                left.data,
                right.data,
                left.rows,
                right.rows,
                *left.steps,
                _F64(sign),
            ]
            width = len(size) if isinstance(size, types.BaseTuple) else None
            if width and width <= _LARGEST_FIXED and (X.ndim == 1 or width <= _WIDEST_INLINED):
                _in_registers(builder, width, *arguments)
            else:
                builder.call(_shared(builder.module, width), [*arguments, right.columns])
            return context.get_dummy_value()

        return types.none(size, out, base, X, Y), generate

    return intrinsic(product)


# add(size, out, base, X, Y) sets out = base + X Y, and subtract sets out = base - X Y.
# `size` is the token of Y's columns. X is a vector, a matrix or a transposed matrix; Y is a C-ordered
# matrix. `base` may be None or `out` itself, but neither X nor Y may overlap `out`.
add, subtract = _define(+1), _define(-1)


def _fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    name = f"llvm.fmuladd.{f'v{a.type.count}' if isinstance(a.type, ir.VectorType) else ''}f64"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(a.type, [a.type] * 3), name)
    return builder.call(function, [a, b, c])


def _entry(builder: Any, data: Any, *terms: tuple[Any, Any]) -> Any:
    for index, step in terms:
        data = builder.gep(data, [builder.mul(index, step)])
    return data


def _in_registers(builder: Any, width: int, *arguments: Any, together: int = 1) -> None:
    """Each row of the result is summed in LLVM vectors, without going through memory.

    Their lengths are powers of two, as LLVM breaks any other into scalars between loops. Rows taken
    `together` share each load of Y, and their sums overlap in time.
    """
    out, base, X, Y, rows, inner, row_step, inner_step, sign = arguments
    pieces = [(width & -2 * bit, ir.VectorType(_F64, bit)) for bit in _BITS if width & bit]

    def place(data: Any, row: Any, start: int, vector: Any) -> Any:
        entry = _entry(builder, data, (row, _I64(width)), (_I64(start), _I64(1)))
        return builder.bitcast(entry, vector.as_pointer())

    with cgutils.for_range_slice(builder, _I64(0), rows, _I64(together)) as (first, _):
        group, last = [first], builder.sub(rows, _I64(1))
        for _ in range(1, together):  # a last group that is short repeats its last row
            more = builder.icmp_signed("<", group[-1], last)
            group.append(builder.add(group[-1], builder.zext(more, _I64)))
        sums = [(i, piece, cgutils.alloca_once(builder, piece[1])) for i in group for piece in pieces]
        for _, (_, vector), total in sums:
            builder.store(vector(None), total)
        with builder.if_then(cgutils.is_not_null(builder, base)):
            for i, piece, total in sums:
                builder.store(builder.load(place(base, i, *piece), align=8), total)
        with cgutils.for_range(builder, inner) as k:
            for i, (start, vector), total in sums:
                weight = builder.load(_entry(builder, X, (i, row_step), (k.index, inner_step)))
                spread = builder.insert_element(vector(ir.Undefined), builder.fmul(sign, weight), _I32(0))
                spread = builder.shuffle_vector(spread, spread, ir.VectorType(_I32, vector.count)(None))
                term = builder.load(place(Y, k.index, start, vector), align=8)
                builder.store(_fused(builder, spread, term, builder.load(total)), total)
        for i, piece, total in sums:
            builder.store(builder.load(total), place(out, i, *piece), align=8)


def _shared(module: Any, width: int | None) -> Any:
    """The product as one function that all its uses call, which keeps compilation short."""
    shape = ir.FunctionType(ir.VoidType(), [_F64.as_pointer()] * 4 + [_I64] * 4 + [_F64, _I64])
    function = cgutils.get_or_insert_function(module, shape, f"pkf_product_{width}")
    if function.is_declaration:
        function.linkage = "linkonce_odr"
        function.attributes.add("noinline")
        builder = ir.IRBuilder(function.append_basic_block())
        if width and width <= _WIDEST_WITHOUT_BLAS:
            _in_registers(builder, width, *function.args[:-1], together=min(4, 64 // width))
        else:
            _any_size(builder, *function.args)
        builder.ret_void()
    return function


def _any_size(builder: Any, *arguments: Any) -> None:
    out, base, X, Y, rows, inner, row_step, inner_step, sign, columns = arguments
    size = builder.mul(rows, columns)
    with builder.if_else(cgutils.is_null(builder, base)) as (empty, given):
        with empty:
            cgutils.memset(builder, out, builder.mul(size, _I64(8)), 0)
        with given, builder.if_then(builder.icmp_unsigned("!=", base, out)):
            cgutils.raw_memmove(builder, out, base, size, 8)

    with builder.if_then(builder.icmp_signed(">=", builder.mul(size, inner), _I64(_BLAS_WORK))):
        # BLAS is column-major, so it is asked for out' += Y' X'.
        plain = builder.and_(
            builder.icmp_signed("==", inner_step, _I64(1)), builder.icmp_signed("==", row_step, inner)
        )
        flag, leading = (
            builder.select(plain, _I8(ord("N")), _I8(ord("T"))),
            builder.select(plain, inner, rows),
        )
        values = [
            _I8(ord("N")),
            flag,
            columns,
            rows,
            inner,
            sign,
            Y,
            columns,
            X,
            leading,
            _F64(1),
            out,
            columns,
        ]
        values = [builder.trunc(value, _I32) if value.type == _I64 else value for value in values]
        values = [
            value if value.type.is_pointer else cgutils.alloca_once_value(builder, value) for value in values
        ]
        dgemm = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(cgutils.get_or_insert_function(builder.module, dgemm, "pkf_dgemm"), values)
        builder.ret_void()

    with cgutils.for_range(builder, rows) as i, cgutils.for_range(builder, inner) as k:
        weight = builder.fmul(
            sign, builder.load(_entry(builder, X, (i.index, row_step), (k.index, inner_step)))
        )
        with cgutils.for_range(builder, columns) as j:
            target = _entry(builder, out, (i.index, columns), (j.index, _I64(1)))
            term = builder.load(_entry(builder, Y, (k.index, columns), (j.index, _I64(1))))
            builder.store(_fused(builder, weight, term, builder.load(target)), target)
