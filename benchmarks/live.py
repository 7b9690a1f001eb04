"""One sample at a time, against filterpy's update and predict, and fast-kalman. Sizes are (n, m, p)."""

from timing import faster, in_turns, show  # isort: skip

from functools import partial

import numpy as np
import peers

from pkf_blocks import Gain, KalmanFilter, Output, simulate_loop, warm_up
from systems import lqr

SMALL, STEPS = (4, 2, 12), 5_000


def steps(block, *records):
    block.reset()
    for arguments in zip(*records, strict=True):
        estimate = block.step(*arguments)
    return estimate


def with_noise(block, z, u, R):
    block.reset()
    for sample, known, noise in zip(z, u, R, strict=True):
        estimate = block.step(sample, known, R=noise)
    return estimate


def halves(block, z, u):
    block.reset()
    for sample, known in zip(z, u, strict=True):
        estimate = block.correct(sample)
        block.predict(known)
    return estimate


def halves_read(block, z, u):
    block.reset()
    for sample, known in zip(z, u, strict=True):
        block.correct(sample)
        estimate, _ = block.x, block.P
        block.predict(known)
    return estimate


def race(name, work, peer, target, same=lambda estimate: estimate):
    peers.agree(work(), same(peer()))
    ours, theirs = in_turns(work, peer, rounds=15)
    return faster(f"{name} {SMALL}", ours / STEPS, target, filterpy=theirs / STEPS)


def rows():
    model, z = peers.problem(*SMALL, STEPS, inputs=1)
    rng, block = np.random.default_rng(1), KalmanFilter(model, P0=1)
    u, R = list(rng.normal(size=(STEPS, 1))), rng.uniform(0.5, 2, z.shape)
    z, gapped = list(z), list(np.where(rng.random((STEPS, 1)) < 0.1, np.nan, z))
    pipeline = Gain(np.eye(2)) >> KalmanFilter(model, P0=1) >> Output(model)
    warm_up(pipeline)
    peer, peer_gapped = peers.filterpy_steps(model, z, u), peers.filterpy_steps(model, gapped, u)
    yield race("`step(z, u)`", partial(steps, block, z, u), peer, 15)
    yield race("`step(z, u)`, 10% missing", partial(steps, block, gapped, u), peer_gapped, None)
    own = peers.filterpy_steps(model, z, u, list(R[:, :, None] * np.eye(2)))
    yield race("`step(z, u, R=r)`", partial(with_noise, block, z, u, list(R)), own, 8)
    for name, work, target in (("", halves, 8), (", reading `x` and `P`", halves_read, 5)):
        yield race(f"`correct` and `predict`{name}", partial(work, block, z, u), peer, target)
        yield race(
            f"`correct` and `predict`{name}, 10% missing",
            partial(work, block, gapped, u),
            peer_gapped,
            target,
        )
    last = model.C[(STEPS - 1) % model.period]
    yield race(
        "`step` of `Gain >> KalmanFilter >> Output`", partial(steps, pipeline, z, u), peer, 8, last.dot
    )

    loop = partial(simulate_loop, model, KalmanFilter(model, P0=1), lqr(model, 1, 1), 20 * STEPS, 0)
    record = loop()
    peer = peers.filterpy_steps(model, record.z[:STEPS], record.u)
    peers.agree(record.xhat[STEPS - 1], peer())
    ours, theirs = in_turns(loop, peer)
    yield faster(f"`simulate_loop` with `lqr` {SMALL}", ours / len(record.z), 50, filterpy=theirs / STEPS)

    model, z = peers.problem(4, 2, 1, STEPS)
    z, block, fresh = list(z), KalmanFilter(model, P0=1), peers.fast_kalman(model)

    def fast():
        peer = fresh()
        for sample in z:
            peer.update(sample)
            estimate = peer.x
        return estimate

    peers.agree(steps(block, z), fast())
    ours, theirs = in_turns(partial(steps, block, z), fast, rounds=25)
    yield faster("`step(z)` (4, 2, 1)", ours / STEPS, fast_kalman=theirs / STEPS)


if __name__ == "__main__":
    show(rows())
