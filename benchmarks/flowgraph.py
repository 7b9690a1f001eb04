"""A filter inside a GNU Radio flowgraph, against its own run. It needs GNU Radio's Python."""

from timing import Row, in_turns, show  # isort: skip

from importlib.util import find_spec

import numpy as np

from pkf_blocks import KalmanFilter, to_gnuradio
from systems import PeriodicSystem

SAMPLES = 5_000_000


def compared(model, z):
    """The time per sample of run, and of a flowgraph whose sources and sinks are counted too."""
    from gnuradio import blocks, gr

    block, graph = KalmanFilter(model, P0=1), gr.top_block()
    hosted, sources = to_gnuradio(block), [blocks.vector_source_f(column) for column in z.T]
    for i, source in enumerate(sources):
        graph.connect(source, (hosted, i))
    for i in range(block.noutputs):
        graph.connect((hosted, i), blocks.null_sink(4))

    def stream():
        for source in sources:
            source.rewind()
        graph.run()

    alone, streamed = in_turns(lambda: block.run(z), stream, rounds=7)
    assert hosted.error is None
    return alone / SAMPLES, streamed / SAMPLES


def rows():
    if not find_spec("gnuradio"):
        yield Row("GNU Radio", "not installed")
        return
    rng = np.random.default_rng(0)
    model = PeriodicSystem(0.4 * rng.normal(size=(12, 4, 4)), C=rng.normal(size=(12, 2, 4)), Q=1, R=1)
    z = model.simulate(SAMPLES, rng=rng).z
    for work, record in {"": z, ", 10% missing": np.where(rng.random(z.shape) < 0.1, np.nan, z)}.items():
        alone, streamed = compared(model, record)
        yield Row(
            f"`KalmanFilter` (4, 2, 12) in a GNU Radio flowgraph{work}",
            f"{streamed * 1e9:.1f} ns, {alone / streamed:.2f} of the throughput of `run`",
            "at least 0.33",
            3 * alone >= streamed,
        )


if __name__ == "__main__":
    show(rows())
