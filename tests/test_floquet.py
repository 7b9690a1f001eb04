"""Floquet exponents, modes, frequencies and damping."""

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy import cos, pi, sin
from oracle import close, in_units, monodromy, random_model
from plants import bittanti_colaneri, even, fast_mode, free, zhou_hagiwara
from scipy.linalg import block_diag
from scipy.special import mathieu_a, mathieu_b

import systems
from systems import ModelError, PeriodicSystem

pytestmark = pytest.mark.filterwarnings("error")


def check_modes(model, tolerance=1e-9):
    """Each mode, in each phase, is carried to the next by A."""
    result = systems.floquet(model)
    steps = np.full(model.period, model.dt) if model.intervals is None else model.intervals
    V = result.modes
    wanted = np.roll(V, -1, axis=0) * np.exp(steps[:, None, None] * result.exponents)
    assert (
        np.abs(model.A @ V - wanted).max(axis=1) <= tolerance * (np.abs(model.A) @ np.abs(V)).max(axis=1)
    ).all()
    close((np.abs(V) ** 2).sum(axis=1).mean(axis=0), np.ones(model.nstates))
    return result


@pytest.mark.parametrize(
    ("plant", "steps", "exponents", "stability"),
    [
        (fast_mode, even(2 * pi, 100), [0, -24], "marginal"),
        (fast_mode, np.diff(np.linspace(0, 1, 41) ** 1.5) * 2 * pi, [0, -24], "marginal"),
        (zhou_hagiwara, even(pi, 7), [-1, -2], "stable"),
        (bittanti_colaneri, even(2 * pi, 5), [-1, -3], "stable"),
    ],
)
def test_published_exponents(plant, steps, exponents, stability):
    result = check_modes(systems.discretize(plant, steps))
    close(result.exponents, exponents, 1e-9)
    np.testing.assert_allclose(result.multipliers, np.exp(np.multiply(exponents, steps.sum())), rtol=1e-7)
    assert result.stability == stability


@pytest.mark.parametrize("count", [1, 2, 4, 6, 8, 10, 14])
def test_a_lost_mode_is_never_wrong_in_silence(count, recwarn):
    result = systems.floquet(systems.discretize(fast_mode, even(2 * pi, count)))
    if count < 8:
        assert "more intervals" in str(recwarn.pop().message)
    elif count > 8 or not recwarn:
        close(result.exponents, [0, -24], 1e-7)
        assert not recwarn


def test_exponents_outlive_their_multipliers():
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    result = check_modes(PeriodicSystem(np.tile(turn @ np.diag([0.1, 3]) @ turn.T, (2000, 1, 1)), dt=0.5))
    close(result.exponents, 2 * np.log([3, 0.1]), 1e-13)
    assert (result.multipliers.real.tolist(), result.stability) == ([np.inf, 0], "unstable")


@pytest.mark.parametrize(("order", "q"), [(1, 1.0), (2, 3.0)])
def test_mathieu_boundaries(order, q):
    def stability(a):
        return systems.floquet(
            systems.discretize(lambda t: free([[0, 1], [2 * q * cos(2 * t) - a, 0]]), even(pi, 4))
        ).stability

    low, high = mathieu_b(order, q), mathieu_a(order, q)
    found = [stability(a) for a in (low - 1e-7, low + 1e-7, high - 1e-7, high + 1e-7)]
    assert found == ["marginal", "unstable", "unstable", "marginal"]


@pytest.mark.parametrize(("n", "p"), [(1, 1), (1, 4), (3, 1), (3, 2), (4, 7), (6, 30), (5, 400)])
def test_random_models(n, p):
    model = (
        random_model(p, n=n, p=p)
        if p < 100
        else PeriodicSystem(np.random.default_rng(0).normal(size=(p, n, n)))
    )
    result = check_modes(model)
    assert (np.diff(result.exponents.real) <= 0).all()
    close(result.exponents.real.sum(), np.linalg.slogdet(model.A)[1].mean(), 1e-10)
    if p < 10:
        close(np.poly(result.multipliers), np.poly(monodromy(model.A)))
        other = systems.floquet(in_units(model, 1e4 ** np.arange(n)))
        close(other.frequency, result.frequency)


def test_modes_of_triangular_repeated_and_singular_models():
    rng = np.random.default_rng(0)
    check_modes(PeriodicSystem(np.triu(rng.normal(size=(60, 3, 3))) * [0.1, 1, 10]))
    twins = np.array([block_diag(M, M) for M in rng.normal(size=(5, 2, 2))])
    assert np.linalg.cond(check_modes(PeriodicSystem(twins)).modes).max() < 1e3
    assert check_modes(PeriodicSystem([[1, 1], [0, 1]])).stability == "marginal"
    result = systems.floquet(PeriodicSystem([[[0.5, 1], [0, 0]], [[1, 2], [0, 3]]]))
    assert result.exponents[1] == -np.inf and result.damping[1] == 1 and np.isfinite(result.modes).all()


def test_period_one_is_control_damp():
    plant = control.tf(1, np.polymul([1, 0.4, 9], [1, -0.1, 1])) * control.tf(1, [1, 2])
    result = systems.floquet(systems.from_control(control.ss(plant).sample(0.1), Q=0, R=0))
    speed, damping, poles = control.damp(control.ss(plant).sample(0.1), doprint=False)
    order = np.lexsort((-poles.imag, -np.abs(poles)))
    close(result.multipliers, poles[order])
    close(np.abs(result.exponents), speed[order])
    close(result.damping, damping[order])


@pytest.mark.parametrize("steps", [even(2, 40), np.tile([0.02, 0.03, 0.15], 10), [0.1, 0.1, 0.25]])
def test_the_frequency_is_not_aliased_by_the_period(steps):
    result = systems.floquet(systems.discretize(free([[0, 1], [-144, -1.2]]), steps))
    close(result.frequency, [12 * np.sqrt(1 - 0.05**2)] * 2)
    close(result.damping, [0.05] * 2)


def test_the_frequency_in_a_turning_frame():
    """The modes are (cos 2t, -sin 2t) exp(-t) and its like."""
    result = systems.floquet(systems.discretize(zhou_hagiwara, even(pi, 16)))
    close(result.frequency, [2, 2])
    t = np.arange(16) * pi / 16
    close(np.abs(result.modes[:, :, 0]), np.abs([cos(2 * t), sin(2 * t)]).T, 1e-9)


def test_a_slow_pole_on_short_intervals_is_stable():
    assert systems.floquet(systems.discretize(free([[-0.01]]), [1e-7])).stability == "stable"


def test_display_and_refusals():
    result = systems.floquet(random_model(0))
    assert result.to_pandas().shape == (3, 4)
    for kind, drawn in (("multipliers", result.multipliers.imag), ("exponents", result.frequency)):
        close(result.plot(kind=kind).lines[-1].get_ydata(), drawn)
    assert len(result.plot(kind="mode").lines) == 3
    plt.close("all")
    with pytest.raises(ModelError, match="PeriodicSystem"):
        systems.floquet(fast_mode)
