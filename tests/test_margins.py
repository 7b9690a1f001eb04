"""margins against python-control, closed forms, and a scan of the formed monodromy matrix."""

import pickle
from functools import reduce

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from systems import ModelError, PeriodicSystem, lqg, margins, multirate, to_lifted


def sampled(numerator, denominator, dt=0.1):
    return control.ss(control.tf(numerator, denominator)).sample(dt)


def disguised(loop, period):
    """A constant loop in a state basis that changes with the phase."""
    T = np.eye(loop.nstates) + 0.2 * np.random.default_rng(0).normal(size=(period, *loop.A.shape))
    after, back = np.roll(T, -1, axis=0), np.linalg.inv(T)
    return PeriodicSystem(after @ loop.A @ back, after @ loop.B, loop.C @ back, loop.D)


def radius(loop, factor):
    """The largest multiplier's size under u = -factor z."""
    C, D = (M * loop.sampled[:, :, None] for M in (loop.C, loop.D))
    A = loop.A - factor * loop.B @ np.linalg.solve(np.eye(loop.ninputs) + factor * D, C)
    return np.abs(np.linalg.eigvals(reduce(np.matmul, A[::-1]))).max()


def random_loop(seed):
    """A loop whose closed form is stable, with one or two channels, and with or without feedthrough."""
    rng = np.random.default_rng(seed)
    p, n, m = rng.integers(2, 8), rng.integers(1, 5), rng.integers(1, 3)
    A, B, C, D = (rng.normal(size=(p, *shape)) for shape in ((n, n), (n, m), (m, n), (m, m)))
    A *= rng.uniform(0.3, 0.98) / np.abs(np.linalg.eigvals(reduce(np.matmul, A[::-1]))).max() ** (1 / p)
    B, D = B * rng.choice([0.1, 0.5]), D * rng.choice([0, 0.2])
    return PeriodicSystem(A + B @ np.linalg.solve(np.eye(m) + D, C), B, C, D)


def test_a_scalar_loop_of_two_phases():
    found = margins(PeriodicSystem([2, 1.2], B=1, C=[1.5, 0.5]))
    assert_allclose(
        [*found.gain, found.phase, found.disk], [0.59474773, 3.1385856, 35.936414, 0.38843631], 2e-8
    )


CONSTANT = {
    "an integrator": sampled([1], [1, 1, 0]),
    "two integrators": sampled([2, 1], [1, 0, 0]),
    "stable in a band": sampled([3, 2, 1], [1, 0, 0, 0]),
    "unstable": sampled([3], [1, -1]),
    "three lags": sampled([4], [1, 3, 3, 1]),
    "no crossover": sampled([0.5], [1, 1]),
}


@pytest.mark.filterwarnings("ignore:stability_margins", "ignore::RuntimeWarning:control")
@pytest.mark.parametrize("period", [1, 301])
@pytest.mark.parametrize("name", CONSTANT)
def test_a_constant_loop_agrees_with_python_control(name, period):
    loop = CONSTANT[name]
    gains, phases, *_ = control.stability_margins(loop, returnall=True)
    gains = np.append(gains, -1 / loop(-1).real)  # python-control leaves out the Nyquist frequency
    low, high = gains[(gains > 1e-6) & (gains < 1)].max(initial=0), gains[gains > 1].min()
    disk = 1 / control.linfnorm(control.feedback(1, loop) - 0.5, 1e-10)[0]
    found = margins(disguised(loop, period))
    expected = low, high, np.abs(phases).min(initial=np.inf), disk
    assert_allclose([*found.gain, found.phase, found.disk], expected, rtol=1e-6)


@pytest.mark.parametrize("period", [1, 6])
@pytest.mark.parametrize(
    ("numerator", "denominator", "phase"),
    [([1, 0], [1, -1], 120), ([1, 1], [1, -1], 90), ([0.5, -0.05], [1, -0.5], np.inf)],
)
def test_a_loop_without_limits_of_gain(numerator, denominator, phase, period):
    found = margins(disguised(control.ss(control.tf(numerator, denominator, 1)), period))
    assert found.gain == (0, np.inf)
    assert_allclose(found.phase, phase)


@pytest.mark.parametrize(("D", "high", "disk"), [([0.5, 2], np.inf, 6), (-0.5, 2, 2 / 3)])
def test_a_loop_without_states(D, high, disk):
    found = margins(PeriodicSystem(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), D))
    assert_allclose([*found.gain, found.phase, found.disk], [0, high, np.inf, disk])
    plt.close(found.plot().figure)


def check_against_a_scan(loop):
    found = margins(loop)
    (low, high), phase = found.gain, np.radians(found.phase)
    gains = np.geomspace(max(low, 1e-4), min(high, 1e4), 150)[1:-1]
    angles = np.linspace(0, min(phase, np.pi), 80)[1:-1]
    assert max(radius(loop, factor) for factor in [*gains, *np.exp(1j * angles)]) < 1
    beyond = [low * (1 - 1e-6), high * (1 + 1e-6), np.exp(1j * (phase + 1e-6)) if phase < np.inf else 0]
    assert all(radius(loop, factor) > 1 for factor in beyond if 0 < abs(factor) < np.inf)
    lifted = to_lifted(loop)
    one = np.eye(lifted.ninputs)
    sensitivity = control.feedback(control.ss([], [], [], one, lifted.dt), lifted)
    assert_allclose(found.disk, 1 / control.linfnorm(sensitivity - one / 2, 1e-10)[0], rtol=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_a_varying_loop_is_stable_up_to_its_margins_and_not_beyond(seed):
    check_against_a_scan(random_loop(seed))


def test_an_lqg_loop_with_a_slow_sensor():
    plant = multirate(sampled([1], [1, 0, -1]), every=[4], Q=0.01, R=0.1)
    check_against_a_scan(-lqg(plant, 1, 1) * plant)
    with pytest.raises(ModelError, match=r"unstable.*pass -controller \* plant"):
        margins(lqg(plant, 1, 1) * plant)


def test_a_narrow_window_of_instability_is_the_limit():
    """The multiplier is 1.0001 (f - 0.9) (5.1 - f) / 4.41, which exceeds 1 only within 0.021 of f = 3."""
    size = 1.0001 / 4.41
    found = margins(PeriodicSystem([-0.9 * size, 5.1], B=1, C=[-size, 1]))
    assert_allclose(found.gain[1], 3 - np.sqrt(4.41 - 1 / size))


def test_the_units_of_the_states_do_not_matter():
    loop, unit = CONSTANT["stable in a band"], np.array([1e-7, 1, 1e8])
    scaled = PeriodicSystem(unit[:, None] * loop.A / unit, unit[:, None] * loop.B, loop.C / unit)
    assert_allclose(margins(scaled).to_pandas(), margins(disguised(loop, 1)).to_pandas(), rtol=1e-8)


@pytest.mark.parametrize(
    ("loop", "message"),
    [
        (PeriodicSystem([2, 1.2], B=1, C=0.1), "closed loop is unstable"),
        (PeriodicSystem(0.5, B=[[1, 1]], C=1), "2 inputs and 1 outputs"),
        (PeriodicSystem(0.5, B=1, C=1, D=[0, -1]), "no solution in phase 1"),
        (np.eye(2), "loop must be"),
    ],
)
def test_refusals(loop, message):
    with pytest.raises(ModelError, match=message):
        margins(loop)


@pytest.mark.parametrize(
    "loop", [PeriodicSystem([2, 1.2], B=1, C=[1.5, 0.5]), PeriodicSystem(0.5, 1, 0.2, 0.5)]
)
def test_the_plot_and_the_table_show_the_margins(loop):
    found = pickle.loads(pickle.dumps(margins(loop)))
    assert found.to_pandas().iloc[0].tolist() == [*found.gain, found.phase, found.disk]
    ax = found.plot()
    assert f"disk margin {found.disk:.3g}" in [text.get_text() for text in ax.get_legend().get_texts()]
    plt.close(ax.figure)
