"""The Numba options that every compiled function shares."""

import functools
import gc
import hashlib
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numba

# "contract" allows fused multiply-adds and nothing else: NaN tests stay, and so does the order of sums.
# Compiled code allocates nothing, so reference counting (_nrt) is switched off.
_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
# LLVM does the inlining. An overload with inline="always" makes Numba delete stores through views as dead.
INLINED = _OPTIONS | {"forceinline": True}


@functools.cache
def _digest(folder: Path) -> str:
    sources = b"".join(path.read_bytes() for path in [*sorted(folder.glob("*.py")), Path(__file__)])
    return hashlib.sha256(sources).hexdigest()[:10]


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point: it releases the GIL, and is cached on disk where that is possible."""
    # Numba notices a change to a kernel's own file only. Naming the cache after the whole folder
    # keeps an upgrade from loading machine code that was built with older helpers.
    function.__qualname__ += "_" + _digest(Path(inspect.getfile(function)).parent)
    try:
        compiled = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # no cache directory can be written
        compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    compiled.compile = _collector_paused()(compiled.compile)
    return compiled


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


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into the kernels that call it. Called from Python, it runs as written."""
    return numba.extending.register_jitable(**INLINED)(function)


def pasted(function: Callable[..., Any]) -> Any:
    """Paste a helper of a few lines into its callers, which is quicker than compiling it apart."""
    return numba.njit(inline="always", **_OPTIONS)(function)
