"""The one matrix product of the kernels: NumPy when interpreted, and else generated as LLVM code.

A fixed width is summed in vector registers. Any other is summed in strips or, if it is large, through
BLAS.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import get_cython_function_address

from systems._support.jit import LARGEST_FIXED, Fixed, Size, cgutils, primitive
from systems._support.linalg import Array

from .primitives import broadcast, counted_loop, fused
from .views import data_of, shape_of

_F64, _I64, _I32, _I8 = ir.DoubleType(), ir.IntType(64), ir.IntType(32), ir.IntType(8)
_BITS = [2**power for power in range(LARGEST_FIXED.bit_length())]
_STRIPS = (32, 8, 4, 2, 1)
_WIDEST_INLINED = 6
_WIDEST_HALVED = 4  # up to here, a product mostly waits for its own chain of additions
_WIDEST_WITHOUT_BLAS = 32
_BLAS_WORK = 10_000  # multiplications from which dgemm beats plain loops
_BLAS_ROWS = 5  # with fewer, dgemm's own copy of Y costs more than the product
binding.add_symbol("pkf_dgemm", get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))


class _Operand:
    """A vector or matrix inside generated code. A vector is one row."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        self.data = data_of(context, builder, kind, value)
        self.rows, self.columns = ([_I64(1), *shape_of(context, builder, kind, value)])[-2:]
        self.steps = [_I64(1), self.rows] if kind.layout == "F" else [self.columns, _I64(1)]


def _product(sign: int, outer: bool = False) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds = signature.args
        if outer:  # it has no base but `out`
            kinds, values = ([*given[:2], *given[1:]] for given in (kinds, values))
        target, left, right = (_Operand(context, builder, kinds[i], values[i]) for i in (1, 3, 4))
        if outer:
            left.rows, left.steps = left.columns, [_I64(1), _I64(1)]
        start = _F64.as_pointer()(None)
        if kinds[2] != types.none:
            start = _Operand(context, builder, kinds[2], values[2]).data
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
        width = kinds[0].value if isinstance(kinds[0], Fixed) else None
        if width and width <= LARGEST_FIXED and (kinds[3].ndim == 1 or width <= _WIDEST_INLINED):
            _in_registers(builder, width, *arguments, halved=width <= _WIDEST_HALVED and not outer)
        else:
            builder.call(_shared(builder.module, width), [*arguments, right.columns])
        return context.get_dummy_value()

    def typer(size: Any, out: Any, base: Any, X: Any, Y: Any) -> Any:
        ordered = X.layout in "CF" and all(types.none == M or M.layout == "C" for M in (out, base, Y))
        return types.none if ordered else None

    return primitive((lambda size, out, a, b: typer(size, out, out, a, b)) if outer else typer, generate)


@_product(+1)
def add(size: Size, out: Array, base: Array | None, X: Array, Y: Array) -> None:
    """out = base + X Y, where Y has `size` columns.

    X is a vector, a matrix or a transposed matrix, and Y a C-ordered matrix. `base` may be None or `out`
    itself, but neither X nor Y may overlap `out`.
    """
    out[...] = X.dot(Y) if base is None else base + X.dot(Y)


@_product(-1)
def subtract(size: Size, out: Array, base: Array, X: Array, Y: Array) -> None:
    """out = base - X Y."""
    np.subtract(base, X.dot(Y), out=out)


@_product(-1, outer=True)
def subtract_outer(size: Size, out: Array, a: Array, b: Array) -> None:
    """out -= a b'."""
    out -= a[:, None] * b


def _entry(builder: Any, data: Any, *terms: tuple[Any, Any]) -> Any:
    for index, step in terms:
        data = builder.gep(data, [builder.mul(index, step)])
    return data


def _in_registers(
    builder: Any, width: int, *arguments: Any, together: int = 1, stride: Any = None, halved: bool = False
) -> None:
    """Each row of the result is summed in LLVM vectors, without going through memory.

    Their lengths are powers of two, as LLVM breaks any other into scalars between loops. Rows taken
    `together` share each load of Y, and their sums overlap in time. `stride` is the length of a row of Y,
    if only `width` of it is taken. If `halved`, each half of the terms is summed apart, so that the
    processor can work on both at once.
    """
    out, base, X, Y, rows, inner, row_step, inner_step, sign = arguments
    pieces = [(width & -2 * bit, ir.VectorType(_F64, bit)) for bit in _BITS if width & bit]

    def place(data: Any, row: Any, start: int, vector: Any) -> Any:
        entry = _entry(builder, data, (row, stride or _I64(width)), (_I64(start), _I64(1)))
        return builder.bitcast(entry, vector.as_pointer())

    def new_sums(group: list[Any], zero: float) -> list[Any]:
        """(row, piece, the address of its sum) for each piece of these rows."""
        starts = [(i, piece, piece[1]([zero] * piece[1].count)) for i in group for piece in pieces]
        return [(i, piece, cgutils.alloca_once_value(builder, start)) for i, piece, start in starts]

    def add_terms(sums: list[Any], first: Any, end: Any) -> None:
        with counted_loop(builder, first, end) as k:
            for i, (start, vector), total in sums:
                weight = builder.load(_entry(builder, X, (i, row_step), (k, inner_step)))
                factor = broadcast(builder, builder.fmul(sign, weight), vector.count)
                term = builder.load(place(Y, k, start, vector), align=8)
                builder.store(fused(builder, factor, term, builder.load(total)), total)

    with counted_loop(builder, _I64(0), rows, together) as first:
        group, last = [first], builder.sub(rows, _I64(1))
        for _ in range(1, together):  # a last group that is short repeats its last row
            more = builder.icmp_signed("<", group[-1], last)
            group.append(builder.add(group[-1], builder.zext(more, _I64)))
        sums = new_sums(group, 0.0)
        with builder.if_then(cgutils.is_not_null(builder, base)):
            for i, piece, total in sums:
                builder.store(builder.load(place(base, i, *piece), align=8), total)
        middle = builder.lshr(inner, _I64(1)) if halved else inner
        add_terms(sums, _I64(0), middle)
        if halved:
            later = new_sums(group, -0.0)  # which adds nothing, so the first term needs only a multiplication
            add_terms(later, middle, inner)
            for (*_, total), (*_, rest) in zip(sums, later, strict=True):
                builder.store(builder.fadd(builder.load(total), builder.load(rest)), total)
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
    large = builder.icmp_signed(">=", builder.mul(size, inner), _I64(_BLAS_WORK))
    with builder.if_then(builder.and_(large, builder.icmp_signed(">=", rows, _I64(_BLAS_ROWS)))):
        with builder.if_else(cgutils.is_null(builder, base)) as (empty, given):
            with empty:
                cgutils.memset(builder, out, builder.mul(size, _I64(8)), 0)
            with given, builder.if_then(builder.icmp_unsigned("!=", base, out)):
                cgutils.raw_memmove(builder, out, base, size, 8)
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

    done = _I64(0)
    for width in _STRIPS:  # the columns in strips, each summed in registers
        end = builder.add(done, builder.and_(builder.sub(columns, done), _I64(-width)))
        with counted_loop(builder, done, end, width) as j:
            shifted = builder.select(cgutils.is_null(builder, base), base, builder.gep(base, [j]))
            strip = builder.gep(out, [j]), shifted, X, builder.gep(Y, [j])
            _in_registers(builder, width, *strip, rows, inner, row_step, inner_step, sign, stride=columns)
        done = end
