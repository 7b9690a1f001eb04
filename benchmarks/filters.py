"""The filters against statsmodels, dynamax, filterpy and simdkalman. Sizes are (n, m, p)."""

from timing import Row, best_time, show  # isort: skip

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numba
import numpy as np
import peers

from pkf_blocks import FIRFilter, KalmanFilter, RandomDelayFilter, SteadyStateFilter, loglikelihood, smooth
from pkf_blocks._filters.kalman import FullRecursion
from systems import with_random_delay

SMALL = (4, 2, 12)


def faster(work, ours, theirs, peer, target):
    """Times are in seconds per sample."""
    measured = f"{ours * 1e9:,.1f} ns, {theirs / ours:,.1f} times {peer} ({theirs * 1e9:,.0f} ns)"
    return Row(work, measured, f"{target} times", theirs / ours >= target) if target else Row(work, measured)


def restarted(block, work):
    def again():
        block.reset()
        return work()

    return again


def run_time(block, z):
    return best_time(restarted(block, lambda: block.run(z)), 9) / len(z)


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
        block, times = KalmanFilter(model, P0=1), []
        out, ours = block.run(z), run_time(block, z)
        for peer in peers.statsmodels_modes(model, z[:peer_steps]):
            peers.agree(out[peer_steps - 1], peers.statsmodels_filter(peer))
            times.append(
                best_time(lambda peer=peer: peers.statsmodels_filter(peer), 3, warm=False) / peer_steps
            )
        work = f"`KalmanFilter.run` {sizes}" + ", 10% missing" * (missing > 0)
        yield faster(work, ours, min(times), "statsmodels", target)
        if sizes == SMALL and not missing:
            peer = peers.dynamax_filter(model, z)
            np.testing.assert_allclose(out, peer(), atol=1e-6)  # dynamax adds a jitter of 1e-9
            yield faster(work, ours, best_time(peer, 3) / steps, "dynamax", 100)
            rooted = run_time(KalmanFilter(model, P0=1, form="sqrt"), z[:100_000])
            peers.agree(KalmanFilter(model, P0=1, form="sqrt").run(z[:1000]), out[:1000])
            yield faster(f'{work}, `form="sqrt"`', rooted, min(times), "statsmodels", None)
            floor = best_time(lambda z=z: touch(z, np.empty((len(z), 4))), 9) / steps
            measured = f"{ours / floor:.1f} times reading z and filling an output ({floor * 1e9:.1f} ns)"
            yield Row(work, measured, "at most 2 times", ours <= 2 * floor)


def single_steps():
    model, z = peers.problem(*SMALL, 20_000)
    settling, unsettled = KalmanFilter(model, P0=1), FullRecursion(model, P0=1)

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

    expected, theirs = peers.filterpy_steps(model, z), best_time(lambda: peers.filterpy_steps(model, z))
    for name, work, block, target in [
        ("`step`", steps, settling, 15),
        ("`step` before the hand-over", steps, unsettled, None),
        ("`correct` and `predict`", halves, settling, None),
    ]:
        peers.agree(work(block), expected)
        ours = best_time(lambda work=work, block=block: work(block))
        yield faster(f"{name} {SMALL}", ours / len(z), theirs / len(z), "filterpy", target)


def record_functions():
    model, z = peers.problem(*SMALL, 200_000)
    smoothed, loglik, smoothing, scoring = smooth(model, z, P0=1), loglikelihood(model, z, P0=1), [], []
    for peer in peers.statsmodels_modes(model, z):
        for ours, theirs in zip(
            (smoothed.x_smooth, smoothed.P_smooth), peers.statsmodels_smoother(peer), strict=True
        ):
            peers.agree(ours, theirs)
        smoothing.append(best_time(lambda peer=peer: peers.statsmodels_smoother(peer), 3, warm=False))
        peers.agree(loglik, peer.loglike())
        scoring.append(best_time(peer.loglike, 3, warm=False))
    for work, theirs, target in ((smooth, smoothing, 10), (loglikelihood, scoring, 50)):
        ours = best_time(lambda work=work: work(model, z, P0=1))
        yield faster(f"`{work.__name__}` {SMALL}", ours / len(z), min(theirs) / len(z), "statsmodels", target)


def many_series():
    model, z = peers.problem(4, 2, 1, 500_000)
    block, z = KalmanFilter(model, P0=1), z.reshape(1000, 500, 2)
    peers.agree(block.run_many(z), peers.simdkalman_bank(model, z))
    ours, theirs = (
        best_time(lambda: block.run_many(z), 9),
        best_time(lambda: peers.simdkalman_bank(model, z), 3),
    )
    yield faster("`run_many`, 1,000 series of 500 (4, 2, 1)", ours / 5e5, theirs / 5e5, "simdkalman", 100)


def random_delay():
    model, z = peers.problem(*SMALL, 1_000_000)
    ours, plain = RandomDelayFilter(model, 0.2), KalmanFilter(with_random_delay(model, 0.2))
    peers.agree(ours.run(z), plain.run(z)[:, :4])
    ratio = run_time(ours, z) / run_time(plain, z)
    measured = f"{ratio:.2f} times `KalmanFilter.run` at the augmented size"
    yield Row(f"`RandomDelayFilter.run` {SMALL}", measured, "at most 2 times", ratio <= 2)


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
