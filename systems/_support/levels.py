"""A kernel has one source, and runs interpreted, compiled for any size, or compiled for one size.

Code that is in the cache is used at once. Otherwise a kernel that has cost enough time is compiled in
another process, and stays at its level until the code arrives. A call waits for the compiler only if its
own remaining work would take longer than compiling, which is not so for one step of a block.
"""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from time import perf_counter
from typing import Any

import numba
import numpy as np
from numba import types

from .background import START_SECONDS, Job, compilers, describe, lock, spare_cores
from .cache import Entry, sources
from .errors import warn
from .jit import LARGEST_FIXED
from .machine_code import Code, Source

INTERPRETED, GENERAL, FIXED = range(3)

_TRIAL = 0.03  # the share of the cost of compiling that is spent before a pace is trusted
_ORDER = 0.1  # the share of it that is spent before another process is asked to compile
_SAVED = 0.6  # the share of the general code's time that a fixed size saves, roughly
_RECORD_SECONDS = 0.02  # a call with this much work ahead of it is taken to be no single step
_repeats: ContextVar[float] = ContextVar("repeats", default=1.0)
_deferred: ContextVar[list[tuple["Runner", int]] | None] = ContextVar("deferred", default=None)
_pinned: int | None = None
_has_warned = False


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


class Kernel:
    """A function of arrays that allocates nothing, and releases the GIL once it is compiled.

    Its versions are named by `fixed`: the sizes that are compiled in, with 0 for any.
    """

    def __init__(
        self, function: Callable[..., Any], seconds: float, pace: Callable[..., float] | None, fused: bool
    ) -> None:
        functools.update_wrapper(self, function)
        self.function, self.seconds = function, seconds
        sources(function.__module__.rpartition(".")[0])
        self._source = Source(function, fused)
        self._count = self._source.size_count
        self._arrays = [
            (i, kind.ndim, np.dtype(kind.dtype.name))
            for i, kind in enumerate(self._source.types)
            if isinstance(kind, types.Array)
        ]
        self._pace = pace
        self._paced = [*map(self._source.names.index, inspect.signature(pace).parameters)] if pace else []
        self._codes: dict[tuple[int, ...], Code] = {}
        self._ordered: dict[tuple[int, ...], Job] = {}  # asked of another process
        self._runners: dict[tuple[int, ...], Runner] = {}
        self._has_failed = False

    def __reduce__(self) -> str:
        return self.function.__name__

    def at(self, *sizes: int) -> "Runner":
        return self._runners.get(sizes) or self._runners.setdefault(sizes, Runner(self, sizes))

    def __call__(self, *arguments: Any) -> Any:
        for i, ndim, dtype in self._arrays:
            array = arguments[i]
            is_typed = array.dtype is dtype or array.dtype == dtype  # the first is much the quicker test
            if not (is_typed and array.ndim == ndim and array.flags.c_contiguous):
                raise TypeError(f"Argument {i} of {self.function.__name__} must be {self._source.types[i]}.")
        runner = self.at(*arguments[: self._count])
        code = runner.code()
        if code is None and self._pace is not None:
            runner.expect(self._pace(*(arguments[i] for i in self._paced)))
            code = runner.code()
        start = perf_counter()
        if code is None:
            with np.errstate(all="ignore"):
                result = self.function(*arguments)
        else:
            result = code.entry(*arguments)
        runner.spend(perf_counter() - start)
        return result

    def serialized(self, fixed: tuple[int, ...], digest: str | None) -> bytes:
        """A version's code, for a program whose sources and compiler have this digest."""
        entry = self._entry(fixed)
        if entry.digest != digest:
            raise RuntimeError("the library, or Numba's settings, changed after the program had started")
        if (stored := entry.read()) is not None:
            with suppress(Exception):  # an entry that does not load is replaced
                self._source.build(fixed, stored)
                return stored
        entry.write(stored := self._source.build(fixed).to_bytes())
        return stored

    def _entry(self, fixed: tuple[int, ...]) -> Entry:
        return Entry(self.function, "-".join(map(str, fixed)))

    def _job(self, fixed: tuple[int, ...]) -> Job:
        return Job(self.function.__module__, self.function.__name__, fixed, self._entry(fixed).digest)

    def _compiled(self, fixed: tuple[int, ...]) -> Code | None:
        """A version's code, however long that takes. None if it cannot be compiled."""
        if fixed not in self._codes and not self._has_failed:
            with lock:
                if fixed not in self._codes:
                    self._load(fixed, self._entry(fixed).read())
                if (job := self._ordered.pop(fixed, None)) and fixed not in self._codes:
                    self._load(fixed, compilers.wait(job, self.seconds))
                if fixed not in self._codes:
                    self._compile(fixed)
        return self._codes.get(fixed)

    def _compile(self, fixed: tuple[int, ...]) -> None:
        try:
            self._codes[fixed] = code = self._source.build(fixed)
        except Exception as error:
            self._has_failed = True
            _warn_once(f"could not compile {self.function.__name__} ({describe(error)})")
        else:
            with suppress(Exception):  # the code runs, even if it cannot be kept
                self._entry(fixed).write(code.to_bytes())

    def _load(self, fixed: tuple[int, ...], stored: bytes | None) -> None:
        if stored is not None:
            try:
                self._codes[fixed] = self._source.build(fixed, stored)
            except Exception as error:
                _warn_once(f"could not load the code of {self.function.__name__} ({describe(error)})")

    def _order(self, fixed: tuple[int, ...]) -> None:
        """Ask another process for a version. Call it with the lock held."""
        self._ordered[fixed] = self._job(fixed)
        compilers.order(self._ordered[fixed], self.seconds)

    def _receive(self) -> None:
        """Load what other processes have finished. Call it with the lock held."""
        compilers.poll()
        for fixed, job in list(self._ordered.items()):
            if job in compilers.done:
                del self._ordered[fixed]
                self._load(fixed, compilers.done.pop(job))
                self._has_failed |= fixed not in self._codes
            elif not compilers.has(job):  # its process failed, or stayed with the parent of a fork
                del self._ordered[fixed]


class Runner:
    """A kernel at some sizes: its level, and the time that it has cost there."""

    def __init__(self, kernel: Kernel, sizes: tuple[int, ...]) -> None:
        self._kernel, self.level, self._settled = kernel, INTERPRETED, bool(numba.config.DISABLE_JIT)
        self._fixed = {
            GENERAL: (0,) * len(sizes),
            FIXED: tuple(size if size <= LARGEST_FIXED else 0 for size in sizes),
        }
        self._spent = self._last = 0.0
        self._has_searched_cache = False

    def code(self) -> Code | None:
        """The best machine code that there is now; None to interpret. It waits only if a level is pinned."""
        if numba.config.DISABLE_JIT or _pinned == INTERPRETED:
            return None
        if _pinned is not None:
            return self._kernel._compiled(self._fixed[_pinned])
        if not self._settled:
            self._take_ready_code()
        return self._kernel._compiled(self._fixed[self.level]) if self.level else None

    def warm_up(self, level: int = FIXED) -> None:
        """Compile for `level` now, and never again."""
        if (deferred := _deferred.get()) is not None:
            deferred.append((self, level))
            return
        if not numba.config.DISABLE_JIT:
            self._rise(max(level, self.level))
        self._settled = True

    def expect(self, seconds: float) -> None:
        """Say that this call has work ahead which would take so long at the present level."""
        if not self._settled and _pinned is None:
            self._review(seconds * _repeats.get())

    def prepare(self, seconds: float) -> None:
        """Say that such work comes later in this call, so that a spare core can compile meanwhile."""
        if self._settled or _pinned is not None or not spare_cores():
            return
        if seconds * _repeats.get() > self._kernel.seconds and self.code() is None:
            self._order(FIXED)

    def spend(self, seconds: float) -> None:
        """Count the time of one call."""
        if not self._settled and _pinned is None:
            self._spent += seconds
            steady, self._last = min(seconds, self._last), seconds  # one slow call may be the machine's fault
            self._review(steady * (_repeats.get() - 1) if self.is_timed else 0.0)

    @property
    def is_timed(self) -> bool:
        return self._spent > _TRIAL * self._kernel.seconds

    def _take_ready_code(self) -> bool:
        """Move up if there is code in memory, in the cache or from another process. True if so."""
        kernel, better = self._kernel, (FIXED, GENERAL)[: FIXED - self.level]
        # If another thread is compiling, a later call looks again.
        if (kernel._ordered or not self._has_searched_cache) and lock.acquire(blocking=False):
            try:
                if kernel._ordered:
                    kernel._receive()
                if not self._has_searched_cache:
                    self._has_searched_cache = True
                    for fixed in (self._fixed[level] for level in better):
                        if fixed not in kernel._codes and (entry := kernel._entry(fixed)).exists():
                            kernel._load(fixed, entry.read())
                        if fixed in kernel._codes:
                            break
            finally:
                lock.release()
        for level in better:
            if self._fixed[level] in kernel._codes:
                self._rise(level)
                return True
        return False

    def _review(self, ahead: float) -> None:
        """Compile, here or elsewhere, if the time spent and the time `ahead` in this call are worth it."""
        kernel, cost = self._kernel, self._kernel.seconds
        if self.level == GENERAL:
            level, ahead, work = FIXED, _SAVED * ahead, _SAVED * (self._spent + ahead)
        else:
            own = self._spent + ahead
            others = sum(r._spent for r in [*kernel._runners.values()] if r is not self and not r.level)
            # Either takes as long to compile. Where one size has been all the work, it likely will be.
            level, work = FIXED if own > others and not kernel._codes else GENERAL, own + others
        is_worth_waiting = ahead > cost
        is_worth_ordering = work > _ORDER * (cost + START_SECONDS)
        if not (is_worth_waiting or is_worth_ordering) or kernel._has_failed or self._take_ready_code():
            return
        coming = [up for up in (FIXED, GENERAL) if up > self.level and self._fixed[up] in kernel._ordered]
        if is_worth_waiting:
            self._rise(coming[0] if coming else level)
        elif compilers.problem is None:
            if not coming:
                self._order(level)
        elif work > cost and ahead > _RECORD_SECONDS:
            self._rise(level)
        elif work > cost and self.level == INTERPRETED:
            _warn_once(f"could not compile in the background ({compilers.problem})")

    def _order(self, level: int) -> None:
        if lock.acquire(blocking=False):
            try:
                self._kernel._order(self._fixed[level])
            finally:
                lock.release()

    def _rise(self, level: int) -> None:
        if self._kernel._compiled(self._fixed[level]) is not None:
            self.level, self._spent, self._last = level, 0.0, 0.0
            self._settled = self._fixed[level] == self._fixed[FIXED]


@contextmanager
def side_by_side() -> Iterator[None]:
    """Put off each `Runner.warm_up` in this context to its end, and share them among the spare cores."""
    wanted: list[tuple[Runner, int]] = []
    token = _deferred.set(wanted)
    try:
        yield
    finally:
        _deferred.reset(token)
    versions = [(runner._kernel, runner._fixed[max(level, runner.level)]) for runner, level in wanted]
    if _pinned is None and not numba.config.DISABLE_JIT:
        with lock:
            _share(versions)
    is_ordered = [fixed in kernel._ordered for kernel, fixed in versions]
    for _, (runner, level) in sorted(zip(is_ordered, wanted, strict=True), key=lambda pair: pair[0]):
        runner.warm_up(level)


def _share(versions: list[tuple[Kernel, tuple[int, ...]]]) -> None:
    """Give each missing version, longest first, to the process with least to do. Process 0 is this one."""
    loads = [0.0] + [START_SECONDS] * spare_cores()
    shares: list[dict[Job, float]] = [{} for _ in loads]
    for kernel, fixed in sorted(dict.fromkeys(versions), key=lambda version: -version[0].seconds):
        if not (fixed in kernel._codes or fixed in kernel._ordered or kernel._entry(fixed).exists()):
            process = loads.index(min(loads))
            loads[process] += kernel.seconds
            if process:
                kernel._ordered[fixed] = job = kernel._job(fixed)
                shares[process][job] = kernel.seconds
    for jobs in filter(None, shares):
        compilers.start(jobs)


def _warn_once(problem: str) -> None:
    global _has_warned
    if not _has_warned:
        _has_warned = True
        warn(
            f"pkf-blocks {problem}. Results are unchanged, but work may stay interpreted, which is much "
            f"slower. Try warm_up(block), or else another version of Numba than {numba.__version__}.",
            RuntimeWarning,
        )


def kernel(
    seconds: float, pace: Callable[..., float] | None = None, fused: bool = True
) -> Callable[[Callable[..., Any]], Kernel]:
    """Make an entry point, which takes about `seconds` to compile.

    `pace` takes some of its arguments, by name, and estimates the seconds that the call would take
    interpreted. Without `fused` multiply-adds, compiled loops round as NumPy does.
    """
    return lambda function: Kernel(function, seconds, pace, fused)
