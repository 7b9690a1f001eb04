"""Sharing a record, or many series, among threads. Kernels release the GIL."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import pairwise
from threading import Event
from typing import Any

from systems import ModelError
from systems._support import arguments as read
from systems._support.linalg import Array

from . import samples, stretches
from .protocol import Advancing

_SHORTEST = 4096  # samples that are worth a thread
_BATCH = 2**24  # values of whole series that a thread takes before it looks for Ctrl-C


def count(workers: Any) -> int:
    """The number of threads that `workers` asks for."""
    if type(workers) is int and workers == 1:
        return 1
    asked = read.integer(workers, "workers", None)
    if asked < 1 and asked != -1:
        raise ModelError(f"workers must be at least 1, or -1 for one per core; got {asked}.")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return cores if asked == -1 else min(asked, 8 * cores)


def sweep(block: Advancing, state: Array, z: Any, u: Any, out: Array, threads: int) -> None:
    """`_sweep`, with a stretch of the record for each thread."""
    warm_up = block._memory() if threads > 1 and len(z) >= 2 * _SHORTEST else None
    if warm_up is None or (threads := min(threads, len(z) // max(_SHORTEST, 2 * warm_up))) < 2:
        return block._sweep(state, z, u, out)
    head, *rest = _shares(len(z), threads)
    origin = state.copy()

    def guess(rows: slice) -> stretches.Guess | None:
        early = slice(rows.start - warm_up, rows.start)
        return stretches.guess(
            block, origin, (z[early], u[early]), z[rows], u[rows], out[rows], rows.start, stop
        )

    with _pool(len(rest)) as (pool, stop):
        guesses = [pool.submit(guess, rows) for rows in rest]
        block._sweep(state, z[head], u[head], out[head])
        for rows, future in zip(rest, guesses, strict=True):
            guessed = future.result()
            if guessed is not None and block._agrees(state, guessed.first):
                state[:] = guessed.last
            else:
                block._sweep(state, z[rows], u[rows], out[rows], rows.start)


def sweep_many(block: Advancing, state: Array, z: Any, u: Any, out: Array, threads: int) -> None:
    """`_sweep_many`, with a share of the series for each thread."""
    steps = z.shape[1]
    if (threads := min(threads, len(z), len(z) * steps // _SHORTEST)) < 2:
        return block._sweep_many(state, z, u, out)
    # A batch is large, since a filter works out its gains once for each.
    cost = steps * max(block.ninputs + block.ncontrols + block.noutputs, block._can.flops / 1000, 1)
    batch = int(_BATCH // cost)

    def work(share: slice) -> None:
        for first in range(share.start, share.stop, max(batch, 1)):
            if stop.is_set():
                return
            if batch:
                some = slice(first, min(first + batch, share.stop))
                block._sweep_many(state, z[some], u[some], out[some], first)
                continue
            try:
                stretches.sweep(block, state.copy(), z[first], u[first], out[first], 0, stop)
            except samples.SampleError as error:
                raise error.moved(series=first) from None

    head, *rest = _shares(len(z), threads)
    with _pool(len(rest)) as (pool, stop):
        futures = [pool.submit(work, share) for share in rest]
        work(head)
        for future in futures:  # in order, so an error is that of the first series at fault
            future.result()


def _shares(total: int, threads: int) -> list[slice]:
    return [slice(*pair) for pair in pairwise(total * i // threads for i in range(threads + 1))]


@contextmanager
def _pool(threads: int) -> Iterator[tuple[ThreadPoolExecutor, Event]]:
    """Threads, and the signal that tells them to give up after an error or Ctrl-C."""
    stop = Event()
    with ThreadPoolExecutor(threads, "pkf-blocks") as pool:
        try:
            yield pool, stop
        finally:
            stop.set()
