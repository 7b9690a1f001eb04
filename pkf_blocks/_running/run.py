"""Running a block on whole records: arrays, tables and Dask arrays."""

import copy
import sys
from collections.abc import Sized
from typing import Any

import numpy as np

from systems import ModelError

from . import dask, samples, threads
from .protocol import Advancing
from .reading import Record, labelled, read_many, read_record


def run(block: Advancing, z: Any, u: Any, phase: Any, R: Any, times: Any, workers: int) -> Any:
    count = threads.count(workers)
    if any(map(_is_lazy, (z, u, R, times))):
        if times is not None:
            raise ModelError(
                "times= cannot be used with Dask arrays. Call compute() on them, a piece at a time."
            )
        return dask.run(block, z, u, phase, R)
    if block.ninputs is not None:
        return _run(block, read_record(block, z, u, phase, R, times), count)
    if isinstance(z, Sized) and getattr(z, "shape", None) != () and not len(z):
        block = copy.deepcopy(block)  # [] says nothing of the width
    with block._tentative():
        return _run(block, read_record(block, z, u, phase, R, times), count)


def run_many(block: Advancing, z: Any, u: Any, phase: Any, R: Any, workers: int) -> Any:
    count = threads.count(workers)
    if any(map(_is_lazy, (z, u, R))):
        return dask.run_many(block, z, u, phase, R)
    if block.ninputs is None:
        block = copy.deepcopy(block)  # a width could change the shape of the state
    record, *others = records = read_many(block, z, u, phase, R)
    if not others:
        out = np.empty((*record.z.shape[:2], block.noutputs))
        threads.sweep_many(block, record.start(block), record.z, record.u, out, count)
        return out
    out = np.empty((len(records), len(record.z), block.noutputs))
    for i, record in enumerate(records):
        try:
            threads.sweep(block, record.start(block), record.z, record.u, out[i], count)
        except samples.SampleError as error:
            raise error.moved(series=i) from None
    return out


def _run(block: Advancing, record: Record, count: int) -> Any:
    state, out = record.start(block), np.empty((len(record.z), block.noutputs))
    if record.times is None:
        threads.sweep(block, state, record.z, record.u, out, count)
    else:
        block._sweep_timed(state, record, out)
    result = labelled(out, record, block)
    block._commit(state)
    return result


def _is_lazy(value: Any) -> bool:
    loaded = sys.modules.get("dask")
    return loaded is not None and not isinstance(value, np.ndarray) and loaded.is_dask_collection(value)
