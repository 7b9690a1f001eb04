"""Compiling a kernel with Numba, and turning its machine code into bytes and back.

Numba has no public way to do the second. Its private names are therefore imported where they are used, so
that a release which drops one raises here, where the caller can fall back to interpreted kernels.
"""

import gc
import inspect
import pickle
import typing
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numba
from numba import types

from .jit import OPTIONS, Fixed, Size

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}


class Code(NamedTuple):
    """Machine code. Neither way to call it checks its arguments."""

    entry: Callable[..., Any]  # from Python
    address: int  # from other machine code
    owner: Any  # Numba's dispatcher, which keeps it in memory

    def to_bytes(self) -> bytes:
        from numba.core import serialize

        (result,) = self.owner.overloads.values()
        return serialize.dumps(result._reduce())


class Source:
    """A kernel's function, with the signature that its annotations give. The sizes come first."""

    def __init__(self, function: Callable[..., Any], fused: bool) -> None:
        hints = typing.get_type_hints(function, include_extras=True)
        self.names = list(inspect.signature(function).parameters)
        self.types = [_SCALARS.get(hints[name]) or hints[name].__metadata__[0] for name in self.names]
        self.size_count = sum(hints[name] == Size for name in self.names)
        self._function, self._options = function, OPTIONS if fused else OPTIONS | {"fastmath": False}

    def build(self, fixed: tuple[int, ...], stored: bytes | None = None) -> Code:
        """The code for these sizes, where 0 is any. It is loaded from `stored`, or else compiled."""
        with _collector_paused():
            options = self._options
            if stored is None:
                from .compiler import KernelCompiler

                options = options | {"pipeline_class": KernelCompiler}
            dispatcher = numba.njit(nogil=True, **options)(self._function)
            dispatcher._cache = _Loader(stored)
            sizes = [Fixed(size) if size else types.int64 for size in fixed]
            dispatcher.compile((*sizes, *self.types[self.size_count :]))
        (result,) = dispatcher.overloads.values()
        address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
        return Code(result.entry_point, address, dispatcher)


class _Loader:
    """Stands in for a dispatcher's cache."""

    def __init__(self, stored: bytes | None) -> None:
        self._stored = stored

    def load_overload(self, signature: Any, context: Any) -> Any:
        if self._stored is None:
            return None
        from numba.core import compiler
        from numba.core.runtime import rtsys

        # The code needs only the symbols of Numba's runtime. Numba's own cache calls context.refresh(),
        # which also imports the whole compiler, and would hold up a step ten times as long as the loading.
        rtsys.initialize(context)
        return compiler.CompileResult._rebuild(context, *pickle.loads(self._stored))

    def save_overload(self, signature: Any, result: Any) -> None:
        pass


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Compiling makes millions of objects, and collecting meanwhile would add an eighth to its time."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()
