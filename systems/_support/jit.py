"""What kernels are written in: the types of their arguments, and helpers that run interpreted or compiled."""

from collections.abc import Callable
from typing import Annotated, Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.datamodel import models
from numba.extending import (
    NativeValue,
    lower_builtin,
    overload,
    register_jitable,
    register_model,
    type_callable,
    unbox,
)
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


def llvm_inline(function: F) -> F:
    """Compile a helper into the kernels that call it.

    LLVM does the inlining: an overload with inline="always" makes Numba delete stores through views.
    """
    register_jitable(**OPTIONS, forceinline=True)(function)
    return function


def numba_inline(function: F) -> F:
    """Paste a helper of a few lines into its callers, which is quicker than compiling it apart."""
    return compiled_as(function)(function)


def compiled_as(loops: Callable[..., Any]) -> Callable[[F], F]:
    """Give a helper that is written in NumPy the loops to paste in its place in compiled code."""

    def mark(function: F) -> F:
        overload(function, jit_options=OPTIONS, strict=False)(lambda *arguments: loops)
        vars(function).update(targetoptions={"inline": "always"}, py_func=loops)  # what Numba looks for
        return function

    return mark


def primitive(typer: Callable[..., Any], generate: Callable[..., Any]) -> Callable[[F], F]:
    """Give a helper its compiled type, and the function that generates its LLVM code."""

    def register(function: F) -> F:
        type_callable(function)(lambda context: typer)
        lower_builtin(function, types.VarArg(types.Any))(generate)
        return function

    return register
