"""Stages that run one after another, a step at a time, without a return to Python.

A plan has a row for each stage. Compiled, it is a table of integers that holds the addresses of each
stage's machine code, table and state. Interpreted, each row is a tuple that begins with a Python function.
"""

from typing import Any

from llvmlite import ir
from numba import types

from systems._support.jit import IntegerMatrix, Matrix, Vector, compiled_as, primitive
from systems._support.levels import kernel
from systems._support.linalg import Array

from .codes import NOT_FINITE
from .primitives import VECTOR, accumulate, all_finite, array_at, copy, field, row, take, view, zero
from .product import add

# The columns of a plan. A signal is its start and end among the signals; a vector, its address and length.
CODE = 0
SOURCE, TARGET = 1, 3  # signals
INPUTS = 5  # whether the stage takes u
EXTRAS = 6  # whether it takes a sample's own phase and noise
EARLY, LATE = 7, 8  # in a loop, its modes before and after u is known; 0 to do nothing
SIZES = 9
TABLE, STATE, WORK = 12, 14, 16  # vectors

_I64, _F64 = ir.IntType(64), ir.DoubleType()


def _reader(context: Any, builder: Any, kind: Any, stage: Any) -> tuple[Any, Any]:
    data = field(context, builder, kind, stage, "data")

    def entry(column: int) -> Any:
        return builder.load(builder.gep(data, [_I64(column)]))

    def vector(column: int) -> Any:
        address = builder.inttoptr(entry(column), _F64.as_pointer())
        return array_at(context, builder, VECTOR, address, [entry(column + 1)])

    return entry, vector


def _invoke(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    stage, z, u, out, mode = values
    entry, vector = _reader(context, builder, signature.args[0], stage)
    kinds, convention = (*[types.int64] * 3, *[VECTOR] * 6, types.int64, types.int64), context.call_conv
    code = builder.inttoptr(entry(CODE), convention.get_function_type(types.int64, kinds).as_pointer())
    sizes = [entry(SIZES + i) for i in range(3)]
    arguments = [*sizes, vector(TABLE), vector(STATE), z, u, out, vector(WORK), _I64(1), mode]
    return convention.call_function(builder, code, types.int64, kinds, arguments)[1]


@primitive(lambda stage, z, u, out, mode: types.int64(stage, VECTOR, VECTOR, VECTOR, types.int64), _invoke)
def invoke(stage: Any, z: Array, u: Array, out: Array, mode: int) -> int:
    """One step of a stage. Returns its fault, or 0."""
    return stage[CODE](z, u, out, mode)


@primitive(
    lambda stage: VECTOR,
    lambda context, builder, signature, values: _reader(context, builder, signature.args[0], values[0])[1](
        STATE
    ),
)
def state_of(stage: Any) -> Array:
    return stage[STATE]


def _signal(signals: Array, stage: Any, end: int) -> Array:
    return view(signals, stage[end], (stage[end + 1] - stage[end],))


@compiled_as(_signal)
def signal(signals: Array, stage: Any, end: int) -> Array:
    """A stage's SOURCE or TARGET."""
    return signals[stage[end] : stage[end + 1]]


@kernel(seconds=0.5)
def chain(
    plan: IntegerMatrix, signals: Vector, spare: Vector, r: int, z: Vector, u: Vector, out: Vector, mode: int
) -> int:
    """A step, or half of one. A fault leaves every state as it was. The signals begin with z and out."""
    if not all_finite(view(u, 0, (r,))):
        return NOT_FINITE
    copy(view(signals, 0, (len(z),)), z)
    at = 0
    for i in range(len(plan)):
        stage = plan[i]
        saved, at = take(spare, at, (len(state_of(stage)),))
        copy(saved, state_of(stage))
        known = u[0 if stage[INPUTS] else r : len(u) if stage[EXTRAS] else r]
        fault = invoke(stage, signal(signals, stage, SOURCE), known, signal(signals, stage, TARGET), mode)
        if fault:
            for j in range(i, -1, -1):
                at -= len(state_of(plan[j]))
                copy(state_of(plan[j]), spare[at:])
            return fault
    copy(out, view(signals, len(z), (len(out),)))
    return 0


@kernel(seconds=1.5)
def loop(
    plan: IntegerMatrix, signals: Vector, plant: Matrix, first: int, draws: Matrix, record: Matrix,
    n: int, m: int, r: int,
) -> int:  # fmt: skip
    """Close a loop from step `first`, with a row of normal `draws` for each step. Return the steps taken.

    A row of `plant` holds the transposes of the noise's factor, A, B, C and D, and the offset. The signals
    begin with G w, v, x, z, u and the estimate, as a row of `record` does.
    """
    noise, at = take(signals, 0, (n + m,))
    x, at = take(signals, at, (n,))
    z, at = take(signals, at, (m,))
    u, k, w, v = view(signals, at, (r,)), first % len(plant), noise[:n], noise[n:]
    for t in range(len(draws)):
        phase, result = row(plant, k), row(record, t)
        Ft, at = take(phase, 0, (draws.shape[1], n + m))
        At, at = take(phase, at, (n, n))
        Bt, at = take(phase, at, (r, n))
        Ct, at = take(phase, at, (n, m))
        Dt, at = take(phase, at, (r, m))
        if not all_finite(x):
            return t
        add(n + m, noise, None, row(draws, t), Ft)
        add(m, z, view(phase, at, (m,)), x, Ct)
        accumulate(z, 1.0, v)
        zero(u)
        for moment in (EARLY, LATE):
            for i in range(len(plan)):
                stage = plan[i]
                if stage[moment] and invoke(
                    stage,
                    signal(signals, stage, SOURCE),
                    u[: r * stage[INPUTS]],
                    signal(signals, stage, TARGET),
                    stage[moment],
                ):
                    return t
            if moment == EARLY:
                if not all_finite(u):
                    return t
                add(m, z, z, u, Dt)
                copy(result, signals)
        add(n, x, w, view(result, n + m, (n,)), At)
        add(n, x, x, view(result, 2 * (n + m), (r,)), Bt)
        k = k + 1 if k + 1 < len(plant) else 0
    return len(draws)
