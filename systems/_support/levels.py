"""A kernel has one source, and runs interpreted, compiled for any size, or compiled for one size.

Work moves up a level when the time spent on it, or plainly about to be spent, exceeds the cost of
compiling; and at once where the code is in the cache.
"""

import functools
import gc
import inspect
import threading
import typing
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import perf_counter
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types

from .cache import Entry, sources
from .jit import LARGEST_FIXED, OPTIONS, Fixed, Size

INTERPRETED, GENERAL, FIXED = range(3)

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}
_TRIAL = 0.03  # the share of the cost of compiling that is spent before a pace is trusted
_SAVED = 0.6  # the share of the general code's time that a fixed size saves, roughly
_repeats: ContextVar[float] = ContextVar("repeats", default=1.0)
_lock = threading.RLock()
_pinned: int | None = None


class planned:
    """Say that each call of a kernel in this context stands for about so many."""

    def __init__(self, repeats: float) -> None:
        self._factor = max(repeats, 1.0)

    def __enter__(self) -> None:
        self._token = _repeats.set(_repeats.get() * self._factor)

    def __exit__(self, *error: object) -> None:
        _repeats.reset(self._token)


@contextmanager
def pinned(level: int | None) -> Iterator[None]:
    """Run every kernel at one level, whatever it costs. For tests and benchmarks."""
    global _pinned
    before, _pinned = _pinned, level
    try:
        yield
    finally:
        _pinned = before


class Code(NamedTuple):
    """Machine code. Neither way to call it checks its arguments."""

    entry: Callable[..., Any]  # from Python
    address: int  # from other machine code
    owner: Any  # which keeps it in memory


class Kernel:
    """A function of arrays that allocates nothing, and releases the GIL once it is compiled."""

    def __init__(
        self, function: Callable[..., Any], seconds: float, pace: Callable[..., float] | None, fused: bool
    ) -> None:
        functools.update_wrapper(self, function)
        self.function, self.seconds = function, seconds
        sources(function.__module__.rpartition(".")[0])
        self._options = OPTIONS if fused else OPTIONS | {"fastmath": False}
        hints = typing.get_type_hints(function, include_extras=True)
        names = list(inspect.signature(function).parameters)
        self._count = sum(hints[name] == Size for name in names)  # sizes come first
        self._types = [_SCALARS.get(hints[name]) or hints[name].__metadata__[0] for name in names]
        self._arrays = [
            (i, kind.ndim, np.dtype(kind.dtype.name))
            for i, kind in enumerate(self._types)
            if isinstance(kind, types.Array)
        ]
        self._pace, self._paced = (
            pace,
            [*map(names.index, inspect.signature(pace).parameters)] if pace else [],
        )
        self._codes: dict[tuple[int, ...], Code] = {}  # by the fixed sizes, with 0 for any
        self._runners: dict[tuple[int, ...], Runner] = {}

    def __reduce__(self) -> str:
        return self.function.__name__

    def at(self, *sizes: int) -> "Runner":
        return self._runners.get(sizes) or self._runners.setdefault(sizes, Runner(self, sizes))

    def __call__(self, *arguments: Any) -> Any:
        for i, ndim, dtype in self._arrays:
            array = arguments[i]
            if array.ndim != ndim or array.dtype != dtype or not array.flags.c_contiguous:
                raise TypeError(f"Argument {i} of {self.function.__name__} must be {self._types[i]}.")
        runner = self.at(*arguments[: self._count])
        if runner.level == INTERPRETED and self._pace is not None:
            runner.expect(self._pace(*(arguments[i] for i in self._paced)))
        code, start = runner.code(), perf_counter()
        if code is None:
            with np.errstate(all="ignore"):
                result = self.function(*arguments)
        else:
            result = code.entry(*arguments)
        runner.spend(perf_counter() - start)
        return result

    def _entry(self, fixed: tuple[int, ...]) -> Entry:
        return Entry(self.function, "-".join(map(str, fixed)))

    def _compiled(self, fixed: tuple[int, ...]) -> Code:
        if fixed in self._codes:
            return self._codes[fixed]
        with _lock, _collector_paused():
            if fixed not in self._codes:
                dispatcher = numba.njit(nogil=True, **self._options)(self.function)
                dispatcher._cache = self._entry(fixed)
                sizes = [Fixed(size) if size else types.int64 for size in fixed]
                dispatcher.compile((*sizes, *self._types[self._count :]))
                (result,) = dispatcher.overloads.values()
                address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
                self._codes[fixed] = Code(result.entry_point, address, dispatcher)
            return self._codes[fixed]


class Runner:
    """A kernel at some sizes: its level, and the time that it has cost there."""

    def __init__(self, kernel: Kernel, sizes: tuple[int, ...]) -> None:
        self._kernel, self.level, self._settled = kernel, INTERPRETED, bool(numba.config.DISABLE_JIT)
        self._fixed = {
            GENERAL: (0,) * len(sizes),
            FIXED: tuple(size if size <= LARGEST_FIXED else 0 for size in sizes),
        }
        self._spent = self._last = self._ahead = 0.0
        self._looked = False

    def code(self) -> Code | None:
        """The machine code to run now, compiled if that is due; None to interpret."""
        if numba.config.DISABLE_JIT or _pinned == INTERPRETED:
            return None
        if _pinned is not None:
            return self._kernel._compiled(self._fixed[_pinned])
        if not self._settled:
            self._review()
        return self._kernel._compiled(self._fixed[self.level]) if self.level else None

    def warm_up(self, level: int = FIXED) -> None:
        """Compile for `level` now, and never again."""
        if not numba.config.DISABLE_JIT:
            self._rise(max(level, self.level))
        self._settled = True

    def expect(self, seconds: float) -> None:
        """Say that work is coming which would take so long at the present level."""
        self._ahead = seconds * _repeats.get()

    def spend(self, seconds: float) -> None:
        """Count the time of one call."""
        if not self._settled and _pinned is None:
            self._spent += seconds
            steady, self._last = min(seconds, self._last), seconds  # one slow call may be the machine's fault
            self._ahead = steady * (_repeats.get() - 1) * self.is_timed

    @property
    def is_timed(self) -> bool:
        return self._spent > _TRIAL * self._kernel.seconds

    def _review(self) -> None:
        kernel, work = self._kernel, self._spent + self._ahead
        for level in (FIXED, GENERAL)[: FIXED - self.level]:
            fixed = self._fixed[level]
            if fixed in kernel._codes or (not self._looked and kernel._entry(fixed).exists()):
                self._looked = True
                return self._rise(level)
        self._looked = True
        if self.level == GENERAL:
            if _SAVED * work > kernel.seconds:
                self._rise(FIXED)
            return None
        others = sum(r._spent for r in [*kernel._runners.values()] if r is not self and not r.level)
        if work + others > kernel.seconds:
            # The wait is the same for either. Where one size has been all the work, it likely will be.
            self._rise(FIXED if work > others and not kernel._codes else GENERAL)
        return None

    def _rise(self, level: int) -> None:
        self._kernel._compiled(self._fixed[level])
        self.level, self._spent, self._last, self._ahead = level, 0.0, 0.0, 0.0
        self._settled = self._fixed[level] == self._fixed[FIXED]


def kernel(
    seconds: float, pace: Callable[..., float] | None = None, fused: bool = True
) -> Callable[[Callable[..., Any]], Kernel]:
    """Make an entry point, which takes about `seconds` to compile.

    `pace` takes some of its arguments, by name, and estimates the seconds that the call would take
    interpreted. Without `fused` multiply-adds, compiled loops round as NumPy does.
    """
    return lambda function: Kernel(function, seconds, pace, fused)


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
