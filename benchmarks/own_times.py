"""Samples at their own times, at 4 states and 2 channels, against filterpy and SciPy's exponentials."""

from timing import faster, in_turns, show  # isort: skip

import control
import numpy as np
import peers
from filterpy.kalman import KalmanFilter as PeerFilter
from scipy.linalg import expm

import pkf_blocks as pkf
import systems

STEPS, ROWS = 5_000, 20_000
# Two masses on springs, with white noise in the forces.
F = np.array([[0, 1, 0, 0], [-2, -0.1, 1, 0], [0, 0, 0, 1], [1, 0, -1, -0.1]])
H, W, R = np.eye(4)[[0, 2]], np.diag([0, 0.5, 0, 0.5]), 0.1 * np.eye(2)


def van_loan(intervals):
    return expm(np.block([[-F, W], [0 * F, F.T]]) * intervals[:, None, None])


def rows():
    model = systems.discretize(control.ss(F, np.zeros((4, 1)), H, 0), 0.1, noise_density=W, R=R)
    rng, block = np.random.default_rng(0), pkf.KalmanFilter(model, P0=1)
    intervals, record = rng.uniform(0.05, 0.15, ROWS), rng.normal(size=(ROWS, 2))
    exponentials = van_loan(intervals[:STEPS])
    A = np.ascontiguousarray(exponentials[:, 4:, 4:].mT)
    steps = list(zip(record, intervals.tolist(), A, A @ exponentials[:, :4, 4:], strict=False))
    pkf.warm_up(block)

    def peer():
        other = PeerFilter(4, 2)
        other.x, other.H, other.R = np.zeros(4), H, R
        for z, _, A, Q in steps:
            other.update(z)
            other.predict(F=A, Q=Q)
        return other.x

    def by_matrices():
        block.reset()
        for z, _, A, Q in steps:
            block.correct(z)
            block.predict(A=A, Q=Q)
        return block.x

    def by_length():
        block.reset()
        for z, dt, _, _ in steps:
            block.correct(z)
            block.predict(dt=dt)
        return block.x

    for name, work in (("A=, Q=", by_matrices), ("dt=", by_length)):
        peers.agree(work(), peer())
        ours, theirs = in_turns(work, peer)
        yield faster(f"`correct` and `predict({name})`", ours / STEPS, 3, filterpy=theirs / STEPS)

    times = np.append(0, np.cumsum(intervals))

    def run():
        block.reset()
        return block.run(record, times=times)

    def smooth():
        return pkf.smooth(model, record, P0=1, times=times).x_smooth

    peers.agree(run()[-1], smooth()[-1])
    *ours, theirs = in_turns(run, smooth, lambda: van_loan(intervals), rounds=5)
    for name, seconds, target in zip(("run", "smooth"), ours, (None, 3), strict=True):
        yield faster(
            f"`{name}(times=)`, {ROWS:,} rows", seconds / ROWS, target, exponentials_alone=theirs / ROWS
        )


if __name__ == "__main__":
    show(rows())
