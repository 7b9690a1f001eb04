"""Whole records, against statsmodels, ssfortran, dynamax, fast-kalman and simdkalman. Sizes are (n, m, p)."""

from timing import Row, faster, duration, best_time, in_turns, show  # isort: skip

import tempfile
from functools import partial
from pathlib import Path

import numba
import numpy as np
import peers

from pkf_blocks import (
    FIRFilter,
    KalmanFilter,
    RandomDelayFilter,
    SteadyStateFilter,
    estimate,
    loglikelihood,
    smooth,
    warm_up,
)
from systems import seasonal, with_random_delay

SMALL = (4, 2, 12)


def running(block, z, **keywords):
    def again():
        block.reset()
        return block.run(z, **keywords)

    return again


@numba.njit
def touch(z, out):
    for t in range(len(z)):
        for i in range(4):
            out[t, i] = z[t, i % 2]


def against_records(work, model, z, target, R=None, peer_steps=None, **options):
    """`run` against the faster mode of statsmodels, and of ssfortran's likelihood, which stores nothing."""
    block, some = KalmanFilter(model, P0=1, **options), z[:peer_steps]
    run, matrices = (
        running(block, z, R=R),
        None if R is None else R[: len(some), :, None] * np.eye(z.shape[1]),
    )
    warm_up(block)
    modes = [
        partial(peers.statsmodels_filter, peer) for peer in peers.statsmodels_modes(model, some, matrices)
    ]
    fortran = [peer.loglike for peer in peers.ssfortran_modes(model, some, matrices)]
    for mode, likelihood in zip(modes, fortran, strict=True):
        peers.agree(run()[len(some) - 1], mode())
        peers.agree(loglikelihood(model, some, P0=1, R=None if R is None else R[: len(some)]), likelihood())
    ours, *theirs = np.array(in_turns(run, *modes, *fortran, rounds=5))
    best = {"statsmodels": min(theirs[:2]) / len(some), "ssfortran": min(theirs[2:]) / len(some)}
    return faster(work, ours / len(z), target, **best)


def whole_records():
    # The peers need a copy of each matrix for every sample, so they get a shorter record.
    for sizes, missing, steps, peer_steps, target in [
        (SMALL, 0, 1_000_000, 100_000, 100),
        ((16, 4, 24), 0, 1_000_000, 20_000, 30),
        ((64, 4, 12), 0, 200_000, 2_000, 30),
        (SMALL, 0.1, 1_000_000, 100_000, 10),
        ((16, 4, 24), 0.1, 50_000, 20_000, 3),
        ((64, 4, 12), 0.1, 4_000, 2_000, 1),
        ((4, 200, 1), 0.1, 5_000, 300, 3),
        ((10, 50, 4), 0.1, 10_000, 3_000, 3),
    ]:
        work = f"`KalmanFilter.run` {sizes}" + ", 10% missing" * (missing > 0)
        yield against_records(work, *peers.problem(*sizes, steps, missing), target, peer_steps=peer_steps)
    model, z = peers.problem(*SMALL, 100_000)
    yield against_records(f'`KalmanFilter.run` {SMALL}, `form="sqrt"`', model, z, 3, form="sqrt")
    R = np.random.default_rng(0).uniform(0.5, 2, z.shape)
    yield against_records(f"`KalmanFilter.run` {SMALL}, its own `R`", model, z, 10, R)


def more_peers():
    model, z = peers.problem(*SMALL, 1_000_000)
    work, block = f"`KalmanFilter.run` {SMALL}", KalmanFilter(model, P0=1)
    run, peer, steps = running(block, z), peers.dynamax_filter(model, z[:100_000]), len(z)
    warm_up(block)
    np.testing.assert_allclose(run()[:100_000], peer(), atol=1e-6)  # dynamax adds a jitter of 1e-9
    ours, theirs = in_turns(run, peer, rounds=5)
    yield faster(work, ours / steps, 100, dynamax=theirs / 100_000)

    ours, floor = in_turns(run, lambda: touch(z, np.empty((steps, 4))), rounds=99)
    yield Row(
        work, f"{ours / floor:.1f} times reading z and filling an output ({floor / steps * 1e9:.1f} ns)"
    )

    model, z = peers.problem(4, 2, 1, 200_000)
    run, fresh = running(KalmanFilter(model, P0=1), z), peers.fast_kalman(model)
    (peer := fresh()).update_many(z)
    peers.agree(run()[-1], peer.x)
    ours, theirs = in_turns(run, lambda: fresh().update_many(z))
    yield faster("`KalmanFilter.run` (4, 2, 1)", ours / len(z), fast_kalman=theirs / len(z))


def record_functions():
    for steps, targets in ((100_000, (10, 50)), (500, (None, None))):
        model, z = peers.problem(*SMALL, steps)
        warm_up(model)
        smoothed, modes = smooth(model, z, P0=1), list(peers.statsmodels_modes(model, z))
        fortran = list(peers.ssfortran_modes(model, z))
        for peer, other in zip(modes, fortran, strict=True):
            x, P = peers.statsmodels_smoother(peer)
            peers.agree(smoothed.x_smooth, x)
            peers.agree(smoothed.P_smooth, P)
            peers.agree(smoothed.x_smooth, other.smooth().smoothed_state.T)
            peers.agree(loglikelihood(model, z, P0=1), peer.loglike())
        smoothers = [partial(peers.statsmodels_smoother, peer) for peer in modes] + [
            p.smooth for p in fortran
        ]
        likelihoods = [peer.loglike for peer in modes + fortran]
        for work, others, target in zip(
            (smooth, loglikelihood), (smoothers, likelihoods), targets, strict=True
        ):
            times = in_turns(partial(work, model, z, P0=1), *others, rounds=5 if steps > 500 else 99)
            ours, *theirs = np.array(times) / steps
            name = f"`{work.__name__}` {SMALL}, {steps:,} samples"
            yield faster(name, ours, target, statsmodels=min(theirs[:2]), ssfortran=min(theirs[2:]))
    known, diffuse = in_turns(*(partial(loglikelihood, model, z, P0=P0) for P0 in (1, "diffuse")), rounds=999)
    measured = f"adds {diffuse / known - 1:.0%} to {duration(known)}"
    yield Row(
        f"A diffuse start, `loglikelihood` {SMALL} of 500", measured, "under 10%", diffuse < 1.1 * known
    )


def estimate_against_smooth():
    model, z = peers.problem(*SMALL, 100_000)
    warm_up(model)
    ours, smoothing = in_turns(partial(estimate, model, z, P0=1), partial(smooth, model, z, P0=1), rounds=15)
    measured = f"{duration(ours / len(z))}; {ours / smoothing:.2f} times `smooth`"
    yield Row(f"`estimate` {SMALL}, 100,000 samples", measured, "at most 1.5 times", ours <= 1.5 * smoothing)


def sparse_transition():
    """statsmodels gets one copy of each constant matrix, which is its fastest setting."""
    model, rng = seasonal(52, 26, R=1, level=0.1, slope=1e-3, drift=0.01), np.random.default_rng(0)
    z = model.simulate(2000, x0=np.zeros(model.nstates), rng=rng).z
    z[rng.random(z.shape) < 0.1] = np.nan
    warm_up(KalmanFilter(model, P0=1))
    modes = list(peers.statsmodels_modes(model, z))
    for P0, target in ((1, 15), ("diffuse", None)):
        for peer in modes:
            peer["transition"], peer["state_cov"], peer["obs_cov"] = model.A[0], model.Q[0], model.R[0]
            if P0 == "diffuse":
                peer.initialize_diffuse()
            else:
                peers.agree(loglikelihood(model, z, P0=P0), peer.loglike())
        times = in_turns(partial(loglikelihood, model, z, P0=P0), *(peer.loglike for peer in modes), rounds=7)
        ours, *theirs = np.array(times) / len(z)
        work = f"`loglikelihood` of `seasonal(52, 26)`, 53 states, 2,000 samples, 10% missing, `P0={P0!r}`"
        yield faster(work, ours, target, statsmodels=min(theirs))


def many_series():
    model, z = peers.problem(4, 2, 1, 500_000)
    z = z.reshape(1000, 500, 2)
    warm_up(KalmanFilter(model))
    bank, peer = partial(KalmanFilter(model, P0=1).run_many, z), partial(peers.simdkalman_bank, model, z)
    peers.agree(bank(), peer())
    ours, theirs = in_turns(bank, peer)
    yield faster("`run_many`, 1,000 series of 500 (4, 2, 1)", ours / 5e5, 100, simdkalman=theirs / 5e5)


def random_delay():
    model, z = peers.problem(*SMALL, 1_000_000)
    warm_up(RandomDelayFilter(model, 0.2))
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


def rows():
    for part in (
        whole_records,
        more_peers,
        record_functions,
        estimate_against_smooth,
        sparse_transition,
        many_series,
        random_delay,
        fir_at,
    ):
        yield from part()


if __name__ == "__main__":
    show(rows())
