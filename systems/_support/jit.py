"""What kernels are written in: the types of their arguments, and helpers that run interpreted or compiled."""

import functools
import importlib
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import NativeValue, lower_builtin, models, register_model, type_callable, unbox
from numpy.typing import NDArray

from .linalg import Array

F = TypeVar("F", bound=Callable[..., Any])

# A kernel's annotations are its compiled signature. Arrays are C-ordered.
Vector = Annotated[Array, types.float64[::1]]
Matrix = Annotated[Array, types.float64[:, ::1]]
Stack = Annotated[Array, types.float64[:, :, ::1]]
Integers = Annotated[NDArray[np.int64], types.int64[::1]]
IntegerMatrix = Annotated[NDArray[np.int64], types.int64[:, ::1]]
Size = Annotated[int, "size"]  # may be fixed at compile time; read it with `count`

LARGEST_FIXED = 64

# "contract" allows fused multiply-adds and nothing else: NaN tests stay, and so does the order of sums.
# Compiled code allocates nothing, so reference counting (_nrt) is switched off.
OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


class _ImportedOnUse:
    """A private module of Numba. If a release drops it, only compiling fails, and not the import."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        return getattr(importlib.import_module(self._name), attribute)


cgutils = _ImportedOnUse("numba.core.cgutils")  # helpers for the functions that generate LLVM code


class Fixed(types.Type):
    """The type of a size that is known at compile time, so that a whole row can live in registers."""

    def __init__(self, value: int) -> None:
        self.value = value
        super().__init__(f"Fixed({value})")


@register_model(Fixed)
class _FixedModel(models.PrimitiveModel):
    """It is passed as an integer, so every version of a kernel is called alike."""

    def __init__(self, manager: Any, kind: Fixed) -> None:
        super().__init__(manager, kind, ir.IntType(64))


@unbox(Fixed)
def _unbox(kind: Fixed, value: Any, context: Any) -> Any:
    return NativeValue(ir.IntType(64)(kind.value))


def _helper(function: F, choose: Callable[..., Callable[..., Any]], inlined: bool) -> F:
    """Send calls of `function` in compiled code to the source that `choose` picks for their types."""

    def compiled(argument_types: tuple[Any, ...]) -> Any:
        from .compiler import translated

        return translated(choose(*argument_types), argument_types, inlined)

    @functools.wraps(function)
    def typer(*argument_types: Any) -> Any:
        return compiled(tuple(map(types.unliteral, argument_types))).signature

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = compiled(signature.args)
        context.add_linking_libs([result.library])
        callee = context.declare_function(builder.module, result.fndesc)
        attributes = None if inlined else ("noinline",)
        kinds = signature.return_type, signature.args
        return context.call_conv.call_function(builder, callee, *kinds, values, attrs=attributes)[1]

    return primitive(typer, generate)(function)


def llvm_inline(function: F) -> F:
    """Compile a helper into each place that calls it."""
    return _helper(function, lambda *_: function, inlined=True)


def out_of_line(function: F) -> F:
    """Compile a helper once in each kernel, as a function of its own: for rare cases and long loops."""
    return _helper(function, lambda *_: function, inlined=False)


def compiled_as(loops: Callable[..., Any], where: Callable[..., bool] = lambda *_: True) -> Callable[[F], F]:
    """Give a helper that is written in NumPy the loops that take its place in compiled code.

    `where` takes the types of the arguments. If it is false of them, the helper itself is compiled.
    """
    return lambda function: _helper(
        function, lambda *kinds: loops if where(*kinds) else function, inlined=True
    )


def primitive(typer: Callable[..., Any], generate: Callable[..., Any]) -> Callable[[F], F]:
    """Give a helper its compiled type, and the function that generates its LLVM code."""

    def register(function: F) -> F:
        type_callable(function)(lambda context: typer)
        lower_builtin(function, types.VarArg(types.Any))(generate)
        return function

    return register
