"""The filters against statsmodels, dynamax, filterpy and simdkalman. Sizes are (n, m, p)."""

from timing import Row, best_time, in_turns, show  # isort: skip

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numba
import numpy as np
import peers

from pkf_blocks import FIRFilter, KalmanFilter, RandomDelayFilter, SteadyStateFilter, loglikelihood, smooth
from pkf_blocks._filters.exact import ExactFilter
from systems import with_random_delay

SMALL = (4, 2, 12)


def faster(work, ours, theirs, peer, target):
    """Times are in seconds per sample."""
    measured = f"{ours * 1e9:,.1f} ns, {theirs / ours:,.1f} times {peer} ({theirs * 1e9:,.0f} ns)"
    return Row(work, measured, f"{target} times", theirs / ours >= target) if target else Row(work, measured)


def running(block, z):
    def again():
        block.reset()
        return block.run(z)

    return again


@numba.njit
def touch(z, out):
    for t in range(len(z)):
        for i in range(4):
            out[t, i] = z[t, i % 2]


def whole_records():
    # statsmodels needs a copy of each matrix for every sample, so it gets a shorter record at large n.
    for sizes, missing, steps, peer_steps, target in [
        (SMALL, 0, 1_000_000, 1_000_000, 100),
        ((16, 4, 24), 0, 1_000_000, 50_000, 30),
        ((64, 4, 12), 0, 200_000, 4_000, 30),
        (SMALL, 0.1, 1_000_000, 200_000, 10),
        ((16, 4, 24), 0.1, 50_000, 50_000, 3),
        ((64, 4, 12), 0.1, 4_000, 4_000, 1),
    ]:
        model, z = peers.problem(*sizes, steps, missing)
        run = running(KalmanFilter(model, P0=1), z)
        modes = [
            partial(peers.statsmodels_filter, peer) for peer in peers.statsmodels_modes(model, z[:peer_steps])
        ]
        for mode in modes:
            peers.agree(run()[peer_steps - 1], mode())
        ours, *theirs = in_turns(run, *modes)
        work = f"`KalmanFilter.run` {sizes}" + ", 10% missing" * (missing > 0)
        yield faster(work, ours / steps, min(theirs) / peer_steps, "statsmodels", target)
        if sizes == SMALL and not missing:
            yield from more_peers(work, model, z, modes)


def more_peers(work, model, z, modes):
    run, peer, steps = running(KalmanFilter(model, P0=1), z), peers.dynamax_filter(model, z), len(z)
    np.testing.assert_allclose(run(), peer(), atol=1e-6)  # dynamax adds a jitter of 1e-9
    ours, theirs = in_turns(run, peer, rounds=5)
    yield faster(work, ours / steps, theirs / steps, "dynamax", 100)

    ours, floor = in_turns(run, lambda: touch(z, np.empty((steps, 4))), rounds=99)
    measured = f"{ours / floor:.1f} times reading z and filling an output ({floor / steps * 1e9:.1f} ns)"
    yield Row(work, measured, "at most 2 times", ours <= 2 * floor)

    rooted = running(KalmanFilter(model, P0=1, form="sqrt"), z)
    peers.agree(rooted(), run())
    ours, *theirs = in_turns(rooted, *modes, rounds=3)
    yield faster(f'{work}, `form="sqrt"`', ours / steps, min(theirs) / steps, "statsmodels", None)


def single_steps():
    model, z = peers.problem(*SMALL, 10_000)
    settling, unsettled = KalmanFilter(model, P0=1), ExactFilter(model, P0=1, hands_over=False)

    def steps(block):
        block.reset()
        for sample in z:
            estimate = block.step(sample)
        return estimate

    def halves(block):
        block.reset()
        for sample in z:
            estimate = block.correct(sample)
            block.predict()
        return estimate

    peer = partial(peers.filterpy_steps, model, z)
    for name, work, target in [
        ("`step`", partial(steps, settling), 15),
        ("`step` before the hand-over", partial(steps, unsettled), None),
        ("`correct` and `predict`", partial(halves, settling), None),
    ]:
        peers.agree(work(), peer())
        ours, theirs = in_turns(work, peer, rounds=25)
        yield faster(f"{name} {SMALL}", ours / len(z), theirs / len(z), "filterpy", target)


def record_functions():
    model, z = peers.problem(*SMALL, 200_000)
    smoothed, modes = smooth(model, z, P0=1), list(peers.statsmodels_modes(model, z))
    for peer in modes:
        x, P = peers.statsmodels_smoother(peer)
        peers.agree(smoothed.x_smooth, x)
        peers.agree(smoothed.P_smooth, P)
        peers.agree(loglikelihood(model, z, P0=1), peer.loglike())
    for work, others, target in [
        (smooth, [partial(peers.statsmodels_smoother, peer) for peer in modes], 10),
        (loglikelihood, [peer.loglike for peer in modes], 50),
    ]:
        ours, *theirs = in_turns(partial(work, model, z, P0=1), *others)
        yield faster(f"`{work.__name__}` {SMALL}", ours / len(z), min(theirs) / len(z), "statsmodels", target)


def many_series():
    model, z = peers.problem(4, 2, 1, 500_000)
    z = z.reshape(1000, 500, 2)
    bank, peer = partial(KalmanFilter(model, P0=1).run_many, z), partial(peers.simdkalman_bank, model, z)
    peers.agree(bank(), peer())
    ours, theirs = in_turns(bank, peer)
    yield faster("`run_many`, 1,000 series of 500 (4, 2, 1)", ours / 5e5, theirs / 5e5, "simdkalman", 100)


def random_delay():
    model, z = peers.problem(*SMALL, 1_000_000)
    runs = running(RandomDelayFilter(model, 0.2), z), running(KalmanFilter(with_random_delay(model, 0.2)), z)
    peers.agree(runs[0](), runs[1]()[:, :4])
    ours, plain = in_turns(*runs, rounds=25)
    measured = f"{ours / plain:.2f} times `KalmanFilter.run` at the augmented size"
    yield Row(f"`RandomDelayFilter.run` {SMALL}", measured, "at most 2 times", ours <= 2 * plain)


def fir_at():
    model, z = peers.problem(*SMALL, 12_000)
    block, times = FIRFilter(model), []
    with tempfile.TemporaryDirectory() as folder:
        for steps in (12_000, 120_000_000):
            mapped = np.memmap(Path(folder, str(steps)), float, "w+", shape=(steps, 2))  # a sparse file
            mapped[-len(z) :] = z
            peers.agree(block.at(mapped, steps - 1), SteadyStateFilter(model).run(z)[-1])
            times.append(best_time(lambda mapped=mapped: block.at(mapped, len(mapped) - 1), 200))
    measured = f"{times[0] * 1e6:.0f} µs at T = 1.2e4, {times[1] * 1e6:.0f} µs at T = 1.2e8"
    yield Row("`FIRFilter.at`, memory-mapped", measured, "the same cost", times[1] < 1.2 * times[0])


FIRST_CALL = """
import sys, time, peers, pkf_blocks
model, z = peers.problem(*map(int, sys.argv[1:]), 1000)
start = time.perf_counter()
pkf_blocks.KalmanFilter(model, P0=1).run(z)
print(time.perf_counter() - start)
"""


def first_call():
    for sizes in (SMALL, (16, 4, 24), (64, 4, 12)):
        command, tries = [sys.executable, "-c", FIRST_CALL, *map(str, sizes)], []
        for _ in range(3):
            with tempfile.TemporaryDirectory() as cache:
                options = {"env": os.environ | {"NUMBA_CACHE_DIR": cache}, "cwd": Path(__file__).parent}
                tries.append([float(subprocess.check_output(command, **options)) for _ in range(2)])
        cold, cached = np.min(tries, axis=0)
        yield Row(
            f"First call {sizes}",
            f"{cold:.1f} s, then {cached:.2f} s in a new process",
            "at most 5 s",
            cold <= 5,
        )


def rows():
    for part in (
        whole_records,
        single_steps,
        record_functions,
        many_series,
        random_delay,
        fir_at,
        first_call,
    ):
        yield from part()


if __name__ == "__main__":
    show(rows())
