"""Running a block on whole records: arrays, pandas objects and Dask arrays."""

import copy
import sys
from collections.abc import Sized
from typing import Any

import numpy as np

from systems import ModelError
from systems._support import arguments as read

from .._core.binding import tentative
from .._core.block import Block
from . import frames as _pandas
from . import samples
from . import threads as _threads


def arrays(block: Block, z: Any, u: Any, many: bool = False) -> tuple[Any, Any]:
    """The record and its inputs, checked against the block, as arrays that have not been read yet."""
    if many and read.is_pandas(z):
        raise ModelError(
            "z must be an array (series, T, channels), not a pandas object. "
            "If each column is a series, pass z.to_numpy().T."
        )
    if many and isinstance(z, list | tuple) and any(map(read.is_pandas, z)):
        z = [_pandas.unwrapped(block, series, None)[0] for series in z]
    if many and isinstance(u, list | tuple) and any(map(read.is_pandas, u)):
        u = [_pandas.unwrapped(block, None, series)[1] for series in u]
    if read.is_pandas(z) or read.is_pandas(u):
        z, u = _pandas.unwrapped(block, z, u)
    z = samples.record(z, "z", block.ninputs, many=many)
    u = samples.controls(u, z.shape[:-1], block.ncontrols, block._needs_u)
    if block.ninputs is None:
        block._bind(z.shape[-1])
    return z, u


def run(block: Block, z: Any, u: Any, workers: int) -> Any:
    threads = _threads.count(workers)
    if _is_lazy(z) or _is_lazy(u):
        from . import dask

        return dask.run(block, z, u)
    if block.ninputs is not None:
        return _run(block, z, u, threads)
    with tentative(block):
        empty = isinstance(z, Sized) and getattr(z, "shape", None) != () and not len(z)
        return _run(copy.deepcopy(block) if empty else block, z, u, threads)  # [] says nothing of the width


def run_many(block: Block, z: Any, u: Any, workers: int) -> Any:
    threads = _threads.count(workers)
    if _is_lazy(z) or _is_lazy(u):
        from . import dask

        return dask.run_many(block, z, u)
    if block.ninputs is None:
        block = copy.deepcopy(block)  # a width could change the shape of the state
    z, u = arrays(block, z, u, many=True)
    out = np.empty((*z.shape[:2], block.noutputs))
    _threads.sweep_many(block, block.state, z, u, out, threads)
    return out


def _run(block: Block, z: Any, u: Any, threads: int) -> Any:
    given = z
    z, u = arrays(block, z, u)
    state, out = block.state, np.empty((len(z), block.noutputs))
    _threads.sweep(block, state, z, u, out, threads)
    result = _pandas.frame(out, given, block) if read.is_pandas(given) else out
    block._state = state
    return result


def _is_lazy(value: Any) -> bool:
    dask = sys.modules.get("dask")
    return dask is not None and not isinstance(value, np.ndarray) and dask.is_dask_collection(value)
