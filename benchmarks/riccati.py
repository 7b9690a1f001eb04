"""steady_state against control.dare on the circulant form, and its growth with the period."""

from timing import Row, best_time, show

# isort: split
import tracemalloc

import control
import numpy as np

import systems


def random_model(p, n=4, m=2):
    rng = np.random.default_rng(0)
    A = 0.98 * np.linalg.qr(rng.normal(size=(p, n, n)))[0]
    return systems.PeriodicSystem(A, C=rng.normal(size=(p, m, n)), Q=0.1, R=1)


def against_dare(p):
    model = random_model(p)
    big, (Q, R, _) = systems.to_circulant(model), systems.circulant_noise(model)
    found = []
    peer = best_time(lambda: found.append(control.dare(big.A.T, big.C.T, Q, R)[0]), repeats=2, warm=False)
    blocks = found[0].reshape(p, 4, p, 4)[np.arange(p), :, np.arange(p)]
    assert np.abs(systems.steady_state(model).P_pred - blocks).max() < 1e-10 * np.abs(blocks).max()
    return best_time(lambda: systems.steady_state(model), repeats=20), peer


def cost(p):
    """Seconds and peak bytes, after checking every phase against one step of the textbook recursion."""
    model = random_model(p)
    tracemalloc.start()
    P = systems.steady_state(model).P_pred
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    A, C = model.A, model.C
    after = A @ (P - P @ C.mT @ np.linalg.solve(C @ P @ C.mT + model.R, C @ P)) @ A.mT + model.Q
    assert np.abs(after - np.roll(P, -1, axis=0)).max() < 1e-10 * np.abs(P).max()
    return best_time(lambda: systems.steady_state(model)), peak


def rows():
    ours, peer = against_dare(120)
    yield Row(
        "steady_state (4, 2, 120)",
        f"{ours * 1e3:.1f} ms, {peer / ours:,.0f} times control.dare on the circulant form ({peer:.1f} s)",
        "200 times",
        peer / ours >= 200,
    )
    (short, small), (long, large) = cost(876), cost(8760)
    yield Row(
        "steady_state (4, 2, 8760), time",
        f"{long * 1e3:.0f} ms, {long / short:.1f} times that at p = 876",
        "linear in p (under 15 times)",
        long / short < 15,
    )
    yield Row(
        "steady_state (4, 2, 8760), peak memory",
        f"{large / 1e6:.1f} MB, {large / small:.1f} times that at p = 876",
        "linear in p (under 15 times)",
        large / small < 15,
    )


if __name__ == "__main__":
    show(rows())
