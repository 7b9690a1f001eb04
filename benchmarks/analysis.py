"""Norms and Floquet analysis against python-control on the circulant form, and their growth with p."""

from timing import Row, best_time, in_turns, show

# isort: split
import tracemalloc

import control
import numpy as np
from riccati import random_model
from scipy.integrate import solve_ivp

import systems


def driven_model(p):
    model = random_model(p)
    return systems.PeriodicSystem(model.A, np.random.default_rng(1).normal(size=(p, 4, 1)), model.C)


def with_modes(model):
    result = systems.floquet(model)
    return result.modes, result.frequency


WORK = {
    "norm 2": lambda model: systems.norm(model, 2),
    'norm "inf"': lambda model: systems.norm(model, "inf"),
    'norm "hankel"': lambda model: systems.norm(model, "hankel"),
    "floquet": lambda model: systems.floquet(model).exponents[0].real,
    "floquet with modes": with_modes,
    "zeros": systems.zeros,
    "frequency_response at 20 frequencies": lambda model: systems.frequency_response(
        model, np.arange(20) / 7
    ),
}


def hankel(ss):
    """control.hankel_singular_values is for continuous systems only."""
    P, Q = control.dlyap(ss.A, ss.B @ ss.B.T), control.dlyap(ss.A.T, ss.C.T @ ss.C)
    return np.sqrt(np.abs(np.linalg.eigvals(P @ Q)).max())


PEERS = {
    "norm 2": ("control.norm", lambda ss: control.norm(ss, 2) / 120**0.5),
    'norm "inf"': ("control.linfnorm", lambda ss: control.linfnorm(ss)[0]),
    'norm "hankel"': ("control.dlyap", hankel),
    "floquet": ("control.poles", lambda ss: np.log(np.abs(control.poles(ss)).max())),
}


def against_control(name):
    """Each run gets a new model, so that nothing is remembered from the last."""
    models, found = [driven_model(120) for _ in range(12)], []
    big, (peer_name, peer) = systems.to_circulant(models[0]), PEERS[name]
    ours = best_time(lambda: WORK[name](models.pop()))
    theirs = best_time(lambda: found.append(peer(big)), 1 if "inf" in name else 2, warm=False)
    ours = min(ours, best_time(lambda: found.append(WORK[name](models.pop())), warm=False))
    assert np.isclose(found[0], found[-1], rtol=1e-5, atol=0)
    measured = (
        f"{ours * 1e3:.1f} ms, {theirs / ours:,.0f} times {peer_name} on the circulant form ({theirs:.2f} s)"
    )
    return Row(f"{name} (4, 2, 120)", measured, "20 times", theirs / ours >= 20)


def cost(name, p):
    models = [driven_model(p) for _ in range(3)]
    tracemalloc.start()
    WORK[name](models.pop())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    repeats = 1 if name == "zeros" and p > 1000 else 2
    return best_time(lambda: WORK[name](models.pop()), repeats, warm=False), peak


def against_solve_ivp(count=100):
    """Both call the same function of t, which builds a StateSpace, and are checked on the exponent -24."""

    def plant(t):
        return control.ss([[0, 1], [-10 * np.cos(t), -24 - 10 * np.sin(t)]], [[0], [1]], [[1, 0]], 0)

    def rates(t, packed):
        now = plant(t)
        return (now.A @ packed.reshape(2, 3) + now.B * [0, 0, 1]).ravel()

    def by_scipy():
        spans = 2 * np.pi / count * (np.arange(count)[:, None] + [0, 1])
        ends = [
            solve_ivp(rates, span, np.eye(2, 3).ravel(), "DOP853", rtol=1e-9, atol=1e-12).y for span in spans
        ]
        return np.array([each[:, -1].reshape(2, 3)[:, :2] for each in ends])

    def by_discretize():
        return systems.discretize(plant, np.full(count, 2 * np.pi / count)).A

    errors = [
        abs(np.linalg.slogdet(work())[1].sum() / (2 * np.pi) / 24 + 1) for work in (by_discretize, by_scipy)
    ]
    ours, theirs = in_turns(by_discretize, by_scipy, rounds=3)
    return Row(
        f"discretize of A(t), {count} intervals",
        f"{ours * 1e3:.0f} ms, {theirs / ours:.1f} times solve_ivp; "
        f"relative errors {errors[0]:.0e} and {errors[1]:.0e}",
    )


def rows():
    yield from map(against_control, PEERS)
    for name in WORK:
        (short, small), (long, large) = cost(name, 1000), cost(name, 10_000)
        yield Row(
            f"{name} (4, 2, 10000)",
            f"{long * 1e3:,.0f} ms and {large / 1e6:.0f} MB, {long / short:.1f} and {large / small:.1f} "
            "times those at p = 1,000",
            "linear in p (under 15 times)",
            max(long / short, large / small) < 15,
        )
    yield against_solve_ivp()


if __name__ == "__main__":
    show(rows())
