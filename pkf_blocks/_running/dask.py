"""Blocks on Dask arrays. This builds the graph, and any of Dask's schedulers runs it.

A record is cut into stretches, which depend on each other in one of three ways:

- The block is sure to forget. A stretch needs only the rows just before it, to warm up on.
- It forgets unless gaps are long. Stretches run in the same way, and then a chain of short tasks checks
  each against the true end of the one before, and redoes it if they differ.
- It never forgets. The chain does all the work.
"""

import copy
import functools
import pickle
from itertools import accumulate, pairwise
from operator import getitem
from typing import Any

import numpy as np

from systems import ModelError
from systems._support import arguments as read
from systems._support.extras import require
from systems._support.linalg import Array

from . import stretches
from .protocol import Advancing
from .reading import read_many, read_record, read_series, read_tables
from .row_inputs import RowInputs
from .samples import is_no_input

_SHORTEST = 4096  # samples that are worth a task
_LONGEST = 2**20  # samples to which chunks may be joined for the sake of a warm-up


def run(block: Advancing, z: Any, u: Any, phase: Any, R: Any) -> Any:
    block, z, u = _read(block, z, u, phase, R, many=False)
    warm_up, asked = block._memory(), z.chunks[0]
    counted = u is None or u.shape[-1] == block.ncontrols
    sure = counted and all(part._can.always_forgets for part in block._parts())
    if warm_up is not None:
        warm_up *= 1 + sure  # unchecked, it must also wipe out a start that is far larger than the signal
        if 4 * warm_up > max(_LONGEST, *asked):
            warm_up = None
    lengths = _merged(asked, max(_SHORTEST, 4 * (warm_up or 0)))
    z = z.rechunk((lengths, -1))
    u, frozen = _beside(u, z), _frozen(block)
    name = "pkf-run-" + require("dask.base").tokenize(frozen, z, u)
    graph: dict[Any, Any] = {f"block-{name}": frozen}
    for j, start in enumerate([0, *accumulate(lengths[:-1])]):
        stretch = (f"block-{name}", (z.name, j, 0), None if u is None else (u.name, j, 0), start)
        before = None
        if j and warm_up:
            before = (f"tail-{name}", j - 1)
            graph[before] = (_tail, (z.name, j - 1, 0), None if u is None else (u.name, j - 1, 0), warm_up)
        state, following = (f"state-{name}", j) if j else None, (f"state-{name}", j + 1)
        if warm_up is None:
            graph[both := (f"both-{name}", j)] = (_from, *stretch, state)
            graph[following], graph[name, j, 0] = (getitem, both, 0), (getitem, both, 1)
        elif sure:
            graph[name, j, 0] = (_apart, *stretch, before)
        else:  # one task to a link, or the chain falls behind and guesses pile up in memory
            graph[guess := (f"guess-{name}", j)] = (_guess, *stretch, before)
            graph[following] = (_checked, *stretch, state, guess, 0)
            graph[name, j, 0] = (_checked, *stretch, state, guess, 1)
    return _array(graph, name, (lengths, (block.noutputs,)), z, u).rechunk((asked, -1))


def run_many(block: Advancing, z: Any, u: Any, phase: Any, R: Any) -> Any:
    block, z, u = _read(block, z, u, phase, R, many=True)
    z = z.rechunk({0: "auto" if max(z.numblocks[1:]) > 1 else z.chunks[0], 1: -1, 2: -1})  # whole series
    u, frozen = _beside(u, z), _frozen(block)
    name = "pkf-run-many-" + require("dask.base").tokenize(frozen, z, u)
    graph: dict[Any, Any] = {f"block-{name}": frozen}
    for j, first in enumerate([0, *accumulate(z.chunks[0][:-1])]):
        known = None if u is None else (u.name, j, 0, 0) if u.ndim == 3 else (u.name, 0, 0)
        graph[name, j, 0, 0] = (_bank, f"block-{name}", (z.name, j, 0, 0), known, first)
    return _array(graph, name, (*z.chunks[:2], (block.noutputs,)), z, u)


def _read(block: Advancing, z: Any, u: Any, phase: Any, R: Any, many: bool) -> tuple[Advancing, Any, Any]:
    """A snapshot of the block, z with an axis of channels, and all that is known beside it, or None."""
    block = copy.deepcopy(block)
    given = [
        _lazy(x, name) if require("dask").is_dask_collection(x) else x for x, name in ((z, "z"), (u, "u"))
    ]
    if many:
        z, u = read_series(block, z, "z")[0], read_series(block, u, "u")[0]
    else:
        z, u = (table.values for table in read_tables(block, z, u))
    z, u, R = _lazy(z, "z"), u if is_no_input(u) else _lazy(u, "u"), R if R is None else _lazy(R, "R")
    # The usual checks need only shapes, so they run on stand-ins that take no memory.
    z_shaped, u_shaped, R_shaped = (
        np.broadcast_to(0.0, x.shape) if hasattr(x, "dask") else x for x in (*given, R)
    )
    read_all = read_many if many else lambda *arguments: [read_record(*arguments)]
    record, *others = read_all(block, z_shaped, u_shaped, phase, R_shaped)
    if others:
        raise ModelError("With Dask, all series must start in one phase. Run those of each start apart.")
    block._commit(record.start(block))
    z = z if z.shape == record.z.shape else z[..., None] if z.size else _lazy(record.z, "z")
    if is_no_input(u) or not record.inputs.size:
        u = None
    elif u.ndim == 1 or (block.ncontrols == 1 and many and u.shape == z.shape[:2]):
        u = u[..., None]
    if not isinstance(record.u, RowInputs):
        return block, z, u
    da, rows, own = require("dask.array"), z.shape[:-1], record.own_phases()
    columns = [da.zeros((rows[-1], block.ncontrols), chunks=(z.chunks[-2], -1)) if u is None else u]
    columns += [da.full((1, 1), -1.0) if own is None else _lazy(own[(0,) * many][:, None], "phase")]
    if R is not None:
        tail = record.u.R.shape[len(rows) :]
        columns += [R.reshape(*R.shape[: R.ndim - len(tail)], int(np.prod(tail)))]
    columns = [da.broadcast_to(part, (*rows, part.shape[-1])) for part in columns if part.shape[-1]]
    return block, z, da.concatenate([_beside(part, z) for part in columns], axis=-1)


def _lazy(value: Any, name: str) -> Any:
    da = require("dask.array")
    if not isinstance(value, da.Array):
        if require("dask").is_dask_collection(value):
            raise ModelError(
                f"{name} must be a Dask array, not a lazy {type(value).__name__}. "
                f"For a Dask DataFrame use {name}.to_dask_array(lengths=True), and for xarray {name}.data."
            )
        value = da.from_array(read.real(value, name), chunks=_LONGEST)
    if np.isnan(value.shape).any():
        raise ModelError(
            f"{name} has chunks of unknown length, so phases are unknown. Call {name}.compute_chunk_sizes()."
        )
    read.real(np.empty(0, value.dtype), name)
    if isinstance(value._meta, np.ma.MaskedArray):
        return value.map_blocks(read.real, name, meta=np.empty((0,) * value.ndim))
    return value


def _beside(u: Any, z: Any) -> Any:
    """u in the same chunks as z."""
    return None if u is None else u.rechunk((*z.chunks[z.ndim - u.ndim : -1], -1))


def _merged(lengths: tuple[int, ...], least: int) -> tuple[int, ...]:
    """Neighbouring chunks joined until each has `least` rows. The last may be shorter."""
    edges, total = [0], sum(lengths)
    for edge in accumulate(lengths):
        if edge - edges[-1] >= least and edge < total:
            edges.append(edge)
    return tuple(high - low for low, high in pairwise([*edges, total]))


def _array(graph: dict[Any, Any], name: str, chunks: tuple[Any, ...], z: Any, u: Any) -> Any:
    layers = require("dask.highlevelgraph").HighLevelGraph.from_collections(
        name, graph, dependencies=[z] if u is None else [z, u]
    )
    return require("dask.array").Array(layers, name, chunks, meta=np.empty((0,) * len(chunks)))


def _frozen(block: Advancing) -> bytes:
    """The block as bytes, so that it names the graph, and workers get arrays that they own."""
    import cloudpickle  # it comes with Dask, and takes lambdas and classes from a script

    return bytes(cloudpickle.dumps(block))


@functools.lru_cache(maxsize=2)
def _thawed(frozen: bytes) -> Advancing:
    block: Advancing = pickle.loads(frozen)
    return block


def _inputs(block: Advancing, z: Any, u: Any) -> Any:
    if u is not None and u.shape[-1] > (r := block.ncontrols):
        return RowInputs(u[..., :r], u[..., r], u[..., r + 1 :])
    return np.broadcast_to(0.0 if u is None else u, (*z.shape[:-1], block.ncontrols))


def _tail(z: Any, u: Any, rows: int) -> tuple[Any, Any]:
    return z[-rows:].copy(), None if u is None else u[-rows:].copy()  # a view would keep the chunk alive


def _before(block: Advancing, tail: tuple[Any, Any] | None) -> tuple[Any, Any]:
    z, u = tail or (np.empty((0, block.ninputs)), None)
    return z, _inputs(block, z, u)


def _from(frozen: bytes, z: Any, u: Any, start: int, state: Array | None) -> tuple[Array, Array]:
    """The last state and the outputs of a stretch that starts in `state`; None is the block's own."""
    block = _thawed(frozen)
    state, out = block.state if state is None else state.copy(), np.empty((len(z), block.noutputs))
    block._sweep(state, z, _inputs(block, z, u), out, start)
    return state, out


def _apart(frozen: bytes, z: Any, u: Any, start: int, tail: Any) -> Array:
    block = _thawed(frozen)
    state = stretches.warmed_up(block, block.state, *_before(block, tail), start)
    return _from(frozen, z, u, start, state)[1]


def _guess(frozen: bytes, z: Any, u: Any, start: int, tail: Any) -> tuple[stretches.Guess | None, Array]:
    block = _thawed(frozen)
    out = np.empty((len(z), block.noutputs))
    return stretches.guess(block, block.state, _before(block, tail), z, _inputs(block, z, u), out, start), out


def _checked(frozen: bytes, z: Any, u: Any, start: int, state: Array | None, guess: Any, part: int) -> Array:
    """One part of what `_from` gives, taken from the guess if that began in the true `state`."""
    guessed, out = guess
    if guessed is not None and (state is None or _thawed(frozen)._agrees(state, guessed.first)):
        return (guessed.last, out)[part]
    return _from(frozen, z, u, start, state)[part]


def _bank(frozen: bytes, z: Any, u: Any, first: int) -> Array:
    block = _thawed(frozen)
    out = np.empty((*z.shape[:2], block.noutputs))
    block._sweep_many(block.state, z, _inputs(block, z, u), out, first)
    return out
