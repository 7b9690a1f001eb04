"""What kernels are written in: views of flat buffers, stack scratch and one matrix product.

A size is passed as a token. An int is read at run time, so one compiled version serves every model.
A tuple's length is part of its type, so each size gets its own machine code, in which a whole row
lives in vector registers. Both add the same terms in the same order.
"""

import math
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic, overload

from systems._linalg import Array

Size = int | tuple[int, ...]

_LARGEST_FIXED = 64
_WIDEST_INLINED = 6
_WIDEST_WITHOUT_BLAS = 32
_SHORTEST_FIXED = 100  # samples in a call; a shorter one is not worth a compilation
_BLAS_WORK = 10_000  # multiplications from which dgemm beats plain loops
# LLVM does the inlining. Numba's own (inline="always") goes on to delete stores through views as dead.
_INLINED = {"forceinline": True, "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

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


@overload(count, jit_options=_INLINED)
def _count(size):  # type: ignore[no-untyped-def]
    return (lambda size: size) if isinstance(size, types.Integer) else (lambda size: len(size))


def take(buffer: Array, start: int, shape: tuple[int, ...]) -> tuple[Array, int]:
    """A view of `shape` from `start` on the last axis of `buffer`, and where it ends.

    In a kernel `buffer` is read as flat. In Python it may be a stack of rows, so one layout serves both.
    """
    end = start + math.prod(shape)
    return buffer[..., start:end].reshape(buffer.shape[:-1] + shape), end


@overload(take, jit_options=_INLINED)
def _take(buffer, start, shape):  # type: ignore[no-untyped-def]
    return lambda buffer, start, shape: _view(buffer, start, shape)


def _array(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any]) -> Any:
    strides = [_I64(8)]
    for extent in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], extent))
    array = context.make_array(kind)(context, builder)
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=_I64(8), meminfo=None)
    return array._getvalue()


@intrinsic
def _view(typing: Any, buffer: Any, start: Any, shape: Any) -> Any:
    kind = types.Array(types.float64, len(shape), "C")
    result = types.Tuple([kind, types.int64])

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = builder.gep(context.make_array(buffer)(context, builder, values[0]).data, [values[1]])
        extents, size = cgutils.unpack_tuple(builder, values[2]), _I64(1)
        for extent in extents:
            size = builder.mul(size, extent)
        parts = [_array(context, builder, kind, data, extents), builder.add(values[1], size)]
        return context.make_tuple(builder, result, parts)

    return result(buffer, types.int64, types.UniTuple(types.int64, len(shape))), generate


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
        target, origin = (context.make_array(signature.args[i])(context, builder, values[i]) for i in (0, 1))
        cgutils.raw_memcpy(builder, target.data, origin.data, target.nitems, 8)
        return context.get_dummy_value()

    return (types.none(out, source), generate) if out.layout == source.layout == "C" else None


class _Operand:
    """A vector or matrix inside generated code. A vector is one row."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        array = context.make_array(kind)(context, builder, value)
        self.data = array.data
        self.rows, self.columns = ([_I64(1), *cgutils.unpack_tuple(builder, array.shape)])[-2:]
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
            if width and (X.ndim == 1 or width <= _WIDEST_INLINED):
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
    """Each row of the result is one LLVM vector, summed without going through memory.

    Rows taken `together` share each load of Y, and their sums overlap in time.
    """
    out, base, X, Y, rows, inner, row_step, inner_step, sign = arguments
    vector = ir.VectorType(_F64, width)

    def row(data: Any, index: Any) -> Any:
        return builder.bitcast(_entry(builder, data, (index, _I64(width))), vector.as_pointer())

    totals = [cgutils.alloca_once(builder, vector) for _ in range(together)]
    with cgutils.for_range_slice(builder, _I64(0), rows, _I64(together)) as (first, _):
        # A last group that is short repeats its last row.
        group = [builder.add(first, _I64(i)) for i in range(together)]
        last = builder.sub(rows, _I64(1))
        group[1:] = [builder.select(builder.icmp_signed("<", i, last), i, last) for i in group[1:]]
        for i, total in zip(group, totals, strict=True):
            builder.store(vector([0.0] * width), total)
            with builder.if_then(cgutils.is_not_null(builder, base)):
                builder.store(builder.load(row(base, i), align=8), total)
        with cgutils.for_range(builder, inner) as k:
            term = builder.load(row(Y, k.index), align=8)
            for i, total in zip(group, totals, strict=True):
                weight = builder.fmul(
                    sign, builder.load(_entry(builder, X, (i, row_step), (k.index, inner_step)))
                )
                spread = builder.insert_element(vector(ir.Undefined), weight, _I32(0))
                spread = builder.shuffle_vector(spread, spread, ir.VectorType(_I32, width)([0] * width))
                builder.store(_fused(builder, spread, term, builder.load(total)), total)
        for i, total in zip(group, totals, strict=True):
            builder.store(builder.load(total), row(out, i), align=8)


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
