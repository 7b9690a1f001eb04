"""Stages that run one after another, a step at a time, without a return to Python.

A plan has a row for each stage. Compiled, it is a table of integers that holds the addresses of each
stage's machine code, table and state. Interpreted, each row is a tuple that begins with a Python function.
"""

from typing import Any

from llvmlite import ir
from numba import types

from systems._support.jit import IntegerMatrix, Matrix, Vector, cgutils, llvm_inline, primitive
from systems._support.levels import kernel
from systems._support.linalg import Array

from .codes import NOT_FINITE, PAUSE
from .primitives import accumulate, all_finite, copy, row, take, view, zero
from .product import add
from .views import View, data_of, size_of, view_at

# The columns of a plan. A signal is its start and end among the signals; a vector, its address and length.
CODE = 0
SOURCE, TARGET = 1, 3  # signals
INPUTS = 5  # whether the stage takes u
EXTRAS = 6  # whether it takes a sample's own phase and noise
EARLY, LATE = 7, 8  # in a loop, its modes before and after u is known; 0 to do nothing
# In a chain, EARLY is the stage's own mode, or 0 for the caller's.
KNOWN = 9  # a signal that the stage takes in place of u, unless it is empty
SIZES = 11
TABLE, STATE, WORK = 14, 16, 18  # vectors

_I64, _F64 = ir.IntType(64), ir.DoubleType()
_ARGUMENT = types.float64[::1]


def _entry(context: Any, builder: Any, kind: Any, stage: Any, column: int) -> Any:
    return builder.load(builder.gep(data_of(context, builder, kind, stage), [_I64(column)]))


def _vector(context: Any, builder: Any, kind: Any, stage: Any, column: int) -> tuple[Any, Any]:
    """The address and length that stand at `column` of a stage's row."""
    address, length = (_entry(context, builder, kind, stage, column + i) for i in range(2))
    return builder.inttoptr(address, _F64.as_pointer()), length


def _as_argument(context: Any, builder: Any, data: Any, length: Any) -> Any:
    """One of Numba's own vectors, which is what a kernel takes."""
    fields = {"data": data, "nitems": length, "itemsize": _I64(8)}
    fields |= {"shape": cgutils.pack_array(builder, [length]), "strides": ir.ArrayType(_I64, 1)([8])}
    array = context.get_value_type(_ARGUMENT)(None)
    for name, value in fields.items():
        array = context.data_model_manager[_ARGUMENT].set(builder, array, value, name)
    return array


def _invoke(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    stage, mode = (context, builder, signature.args[0], values[0]), values[4]
    signals = [(context, builder, signature.args[i], values[i]) for i in (1, 2, 3)]
    vectors = [_vector(*stage, TABLE), _vector(*stage, STATE)]
    vectors += [(data_of(*signal), size_of(*signal)) for signal in signals] + [_vector(*stage, WORK)]
    arguments = [_entry(*stage, SIZES + i) for i in range(3)]
    arguments += [_as_argument(context, builder, *vector) for vector in vectors] + [_I64(1), mode]
    kinds, convention = (*[types.int64] * 3, *[_ARGUMENT] * 6, types.int64, types.int64), context.call_conv
    code = builder.inttoptr(
        _entry(*stage, CODE), convention.get_function_type(types.int64, kinds).as_pointer()
    )
    return convention.call_function(builder, code, types.int64, kinds, arguments)[1]


@primitive(lambda stage, z, u, out, mode: types.int64(stage, z, u, out, types.int64), _invoke)
def invoke(stage: Any, z: Array, u: Array, out: Array, mode: int) -> int:
    """One step of a stage. Returns its fault, or 0."""
    return stage[CODE](z, u, out, mode)


def _state_of(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data, length = _vector(context, builder, signature.args[0], values[0], STATE)
    return view_at(builder, data, [length])


@primitive(lambda stage: View(1), _state_of)
def state_of(stage: Any) -> Array:
    return stage[STATE]


@llvm_inline
def signal(signals: Array, stage: Any, end: int) -> Array:
    """A stage's input or output, where `end` is SOURCE or TARGET."""
    return view(signals, stage[end], (stage[end + 1] - stage[end],))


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
        start, end = 0 if stage[INPUTS] else r, len(u) if stage[EXTRAS] else r
        own = signal(signals, stage, KNOWN)
        known = own if len(own) else view(u, start, (end - start,))
        source, target = signal(signals, stage, SOURCE), signal(signals, stage, TARGET)
        if len(u) > r and len(own):
            fault = PAUSE  # the sample's own phase or noise would not reach this stage
        else:
            fault = invoke(stage, source, known, target, stage[EARLY] if stage[EARLY] else mode)
        if fault:
            for j in range(i, -1, -1):
                at -= len(state_of(plan[j]))
                copy(state_of(plan[j]), view(spare, at, (len(spare) - at,)))
            return fault
    copy(out, view(signals, len(z), (len(out),)))
    return 0


@kernel(seconds=1.5)
def loop(
    plan: IntegerMatrix, signals: Vector, plant: Matrix, first: int, draws: Matrix, reference: Matrix,
    disturbance: Matrix, record: Matrix, n: int, m: int, r: int,
) -> int:  # fmt: skip
    """Close a loop from step `first`, with a row of normal `draws` for each step. Return the steps taken.

    A row of `plant` holds the transposes of the noise's factor, A, B, C and D, and the offset. The signals
    begin with G w, v, x, z, u and the estimate, as a row of `record` does, and go on with the reference.
    That and the `disturbance`, which is added to u in the plant, have a row for each step, perhaps empty.
    """
    noise, at = take(signals, 0, (n + m,))
    x, at = take(signals, at, (n,))
    z, at = take(signals, at, (m,))
    u, k, w, v = view(signals, at, (r,)), first % len(plant), view(noise, 0, (n,)), view(noise, n, (m,))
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
        if disturbance.shape[1]:
            add(m, z, z, row(disturbance, t), Dt)
        copy(view(signals, len(result), (reference.shape[1],)), row(reference, t))
        zero(u)
        for moment in (EARLY, LATE):
            for i in range(len(plan)):
                stage = plan[i]
                own = signal(signals, stage, KNOWN)
                if stage[moment] and invoke(
                    stage,
                    signal(signals, stage, SOURCE),
                    own if len(own) else view(u, 0, (r * stage[INPUTS],)),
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
        if disturbance.shape[1]:
            add(n, x, x, row(disturbance, t), Bt)
        k = k + 1 if k + 1 < len(plant) else 0
    return len(draws)
