"""A pipeline's run against the sum of its parts, each timed alone on its own input."""

from timing import Row, in_turns, show  # isort: skip

import numpy as np
import peers

from pkf_blocks import Dropout, Gain, KalmanFilter, Noise, Output, Predictor, Series, warm_up


def running(block, z):
    def work():
        block.reset()
        block.run(z)

    return work


def rows():
    model, z = peers.problem(4, 2, 12, 1_000_000)
    for blocks in [
        (Gain(np.eye(2)), KalmanFilter(model, P0=1), Output(model)),
        (KalmanFilter(model, P0=1), Predictor(model, 3), Gain(np.ones((1, 4)))),
        (Noise(0.1, seed=0), Dropout(0.1, seed=0), KalmanFilter(model, P0=1)),
    ]:
        pipeline, signals = Series(*blocks), [z]
        warm_up(pipeline)
        for block in blocks:
            signals.append(block.run(signals[-1]))
        pipeline.reset()
        peers.agree(pipeline.run(z), signals[-1])
        *parts, whole = in_turns(*map(running, blocks, signals), running(pipeline, z), rounds=15)
        apart, whole = sum(parts) / len(z), whole / len(z)
        yield Row(
            "`" + " >> ".join(type(block).__name__ for block in blocks) + "` (4, 2, 12)",
            f"{whole * 1e9:.1f} ns, {whole / apart:.2f} times the sum of its parts",
            "at most 1.2 times",
            whole <= 1.2 * apart,
        )


if __name__ == "__main__":
    show(rows())
