"""ChandrasekharFilter against the full recursion while the gains still change, and over a million samples."""

from timing import Row, best_time, show  # isort: skip

import numpy as np

from pkf_blocks import ChandrasekharFilter, KalmanFilter, SteadyStateFilter, warm_up
from systems import PeriodicSystem

STEPS = 1200
SWEEP = [(4, 2), (10, 2), (10, 12), (30, 2), (30, 12), (30, 30), (100, 12), (100, 50), (100, 100)]


def slow_model(n, p, damping=5e-4):
    """Lightly damped rotations seen by one noisy channel, so that the gains settle late."""
    rng = np.random.default_rng(0)
    A = (1 - damping) * np.linalg.qr(rng.normal(size=(p, n, n)))[0]
    C = rng.normal(size=(p, 1, n)) / np.sqrt(n)
    return PeriodicSystem(A, C=C, Q=2 * damping * np.eye(n), R=1.0)


def difference(found, expected):
    return np.abs(found - expected).max() / np.abs(expected).max()


def per_sample(block, z):
    def run():
        block.reset()
        block.run(z)

    warm_up(block)
    return best_time(run, repeats=3) / len(z) * 1e6


def race(n, p, variant="updated", target=None):
    model = slow_model(n, p)
    z = model.simulate(STEPS, rng=1).z
    block, full = ChandrasekharFilter(model, variant=variant), KalmanFilter(model)
    assert difference(block.run(z), full.run(z)) < 1e-9
    assert not (block.is_steady or full.is_steady)
    ours, theirs = per_sample(block, z), per_sample(full, z)
    return Row(
        f'Chandrasekhar "{variant}" before convergence, n={n}, m=1, p={p}, rank {block.rank}',
        f"{ours:.3g} µs a sample, full recursion {theirs:.3g} µs: {theirs / ours:.1f} times",
        f"{target} times" if target else "",
        theirs / ours >= target if target else None,
    )


def rows():
    for variant in ("updated", "lagged", "inverse"):
        yield race(100, 2, variant, target=5)
    for n, p in SWEEP:
        yield race(n, p)

    model = slow_model(100, 2)
    seconds = best_time(lambda: ChandrasekharFilter(model))
    yield Row(
        "Chandrasekhar start-up from a known stationary covariance, n=100, p=2", f"{seconds * 1e3:.3g} ms"
    )
    z = model.simulate(STEPS, rng=1).z
    block, steady = ChandrasekharFilter(model, P0="steady"), SteadyStateFilter(model)
    assert difference(block.run(z), steady.run(z)) < 1e-9
    yield Row(
        "Chandrasekhar after convergence, n=100, m=1, p=2",
        f"{per_sample(block, z):.3g} µs a sample, SteadyStateFilter {per_sample(steady, z):.3g} µs",
    )

    for damping in (5e-4, 1e-9):
        model = slow_model(4, 2, damping)
        z = model.simulate(10**6, rng=1).z
        block = ChandrasekharFilter(model)
        drift = difference(block.run(z), KalmanFilter(model, form="sqrt").run(z))
        yield Row(
            f"Chandrasekhar over 1e6 samples, n=4, gains {'settle' if block.is_steady else 'still changing'}",
            f"{drift:.0e} from the square-root filter",
            "1e-9",
            bool(drift < 1e-9),
        )


if __name__ == "__main__":
    show(rows())
