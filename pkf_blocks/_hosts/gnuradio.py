"""A block in a GNU Radio flowgraph."""

import copy
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from systems import ModelError
from systems._support import arguments as read
from systems._support.errors import check_limit

from .._core.block import Block
from .._core.hosted import HostedBlock
from .._core.schedule import warn_if_uneven
from .._running.samples import SampleError

_PIECE = 2**18  # values; in smaller pieces the cost of a call outweighs the gain from the cache
_DONE = -1  # what work returns to end a flowgraph
_CONNECTED: dict[int, object] = {}  # a flowgraph does not own its Python blocks, and crashes if one is freed


def to_gnuradio(
    block: Block,
    *,
    dtype: DTypeLike = "float32",
    name: str | None = None,
    inputs: int | None = None,
    buffer: int = 65536,
) -> Any:
    """A ``gnuradio.gr.sync_block`` that runs a copy of `block`, from the state that it has now.

    There is one input stream for each channel of z and then each of u, and one output stream for each
    output. NaN is a gap. The code is compiled here, so the stream never waits for it. A flowgraph that
    is stopped and started again goes on from where it was.

    Parameters
    ----------
    block : Block
    dtype : "float32" or "float64"
        The type of the streams. The arithmetic is float64.
    name : str, optional
    inputs : int, optional
        The width of z, for a block of any width. The default is then 1.
    buffer : int
        The least number of samples that the streams to and from the block can hold. GNU Radio spends some
        time on each call, so more is faster. Fewer shorten the delay behind a source that runs ahead.

    Returns
    -------
    gr.sync_block
        ``block`` is the copy. ``error`` is None, or the exception that ended the flowgraph: all the
        samples before a refused one are delivered, and none after it.
    """
    try:
        from gnuradio import gr
    except ImportError as error:
        raise ImportError(
            "This needs GNU Radio 3.10 or later, which pip cannot install. Install pkf-blocks into the "
            "Python environment that has it, such as one made from conda-forge's gnuradio."
        ) from error
    kind = _stream_type(dtype)
    if not isinstance(name, str | None):
        raise ModelError(f"name must be a string, not {name!r}.")
    check_limit("buffer", read.integer(buffer, "buffer", 2), 2**24, "Lower it.")
    if not isinstance(block, Block):
        raise ModelError(
            f"block must be a Block, not a {type(block).__name__}. For a model, pass KalmanFilter(model)."
        )
    width = (block.ninputs or 1) if inputs is None else read.integer(inputs, "inputs", 1)
    own = HostedBlock(copy.deepcopy(block), width, None).block
    warn_if_uneven(own, "GNU Radio")
    own._warm_up()
    return _block_class(gr)(own, kind, type(block).__name__ if name is None else name, int(buffer))


def _stream_type(dtype: DTypeLike) -> type:
    for kind in (np.float32, np.float64):
        if dtype is kind or (isinstance(dtype, str | np.dtype) and str(dtype) == kind.__name__):
            return kind
    raise ModelError(
        f'dtype must be "float32" or "float64", not {dtype!r}. Split a complex stream into two real ones.'
    )


class _Stream:
    """Takes samples from one array for each channel, through rows that it keeps for that."""

    def __init__(self, block: Block) -> None:
        self.block, self.taken = block, 0
        widths = block.ninputs, block.ncontrols, block.noutputs
        self._length = max(_PIECE // sum(widths), 1)
        self._rows = [np.empty((self._length, width)) for width in widths]

    @np.errstate(all="ignore")
    def take(self, streams: list[NDArray[Any]], outputs: list[NDArray[Any]], count: int) -> None:
        """Fill the first `count` of each output, or raise and leave the block as it was."""
        state = self.block._state.copy()
        for start in range(0, count, self._length):
            piece = slice(start, min(start + self._length, count))
            z, u, out = (rows[: piece.stop - start] for rows in self._rows)
            for column, stream in zip((*z.T, *u.T), streams, strict=True):
                column[:] = stream[piece]
            self.block._sweep(state, z, u, out, self.taken + start)
            try:
                with np.errstate(over="raise"):
                    for column, stream in zip(out.T, outputs, strict=True):
                        stream[piece] = column
            except FloatingPointError:
                problem = 'is too large for float32. Use dtype="float64".'
                raise SampleError("The output", (self.taken + start,), problem) from None
        self.block._commit(state)
        self.taken += count


@cache
def _block_class(gr: Any) -> type:
    class Periodic(gr.sync_block):
        """The result of `pkf_blocks.to_gnuradio`."""

        def __init__(self, block: Block, kind: type, name: str, buffer: int) -> None:
            streams = block.ninputs + block.ncontrols
            super().__init__(name=name, in_sig=[kind] * streams, out_sig=[kind] * block.noutputs)
            self._stream, self._batch, self._multiple = _Stream(block), buffer // 2, 1
            self.error: Exception | None = None
            self.stop()

        @property
        def block(self) -> Block:
            return self._stream.block

        def to_basic_block(self) -> Any:
            _CONNECTED[id(self)] = self
            return super().to_basic_block()

        # The buffers on both sides are sized, before start, to hold two output multiples. Left that high,
        # the multiple would hold samples back, and drop the last ones.
        def start(self) -> bool:
            self.error = None
            self.gateway.set_output_multiple(self._multiple)
            return True

        def stop(self) -> bool:
            self.gateway.set_output_multiple(max(self._batch, self._multiple))
            return True

        def set_output_multiple(self, multiple: int) -> None:
            self._multiple = multiple
            self.stop()

        def set_max_output_buffer(self, *port_and_size: int) -> None:
            self.gateway.set_max_output_buffer(*port_and_size)
            self._batch = min(self._batch, port_and_size[-1] // 2)
            self.stop()

        def work(self, input_items: list[NDArray[Any]], output_items: list[NDArray[Any]]) -> int:
            # An exception that got out would kill this thread, and leave the flowgraph waiting for ever.
            count = len(output_items[0])
            while count:
                try:
                    self._stream.take(input_items, output_items, count)
                    return count
                except Exception as error:
                    count, self.error = count // 2, error if count == 1 else None  # close in on the sample
            gr.logger(self.name()).error(f"The flowgraph ends at sample {self._stream.taken}: {self.error}")
            return _DONE

    return Periodic
