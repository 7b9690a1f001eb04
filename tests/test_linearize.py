"""Linearising round an orbit, against derivatives worked out by hand."""

import control
import numpy as np
import pandas as pd
import pytest
from numpy import cos, pi, sin
from oracle import close
from plants import even
from scipy.integrate import solve_ivp

import systems
from systems import ModelError

pytestmark = pytest.mark.filterwarnings("error")


def hopf(t, x, u, params):
    """A limit cycle on the unit circle, with exponents 0 and -2 rate."""
    pull = params.get("rate", 1) * (1 - x @ x)
    return [pull * x[0] - x[1], pull * x[1] + x[0] + np.exp(x[0]) * u[0]]


def hopf_deviations(t):
    x = np.array([cos(t), sin(t)])
    A = np.array([[0, -1], [1, 0]]) - 2 * np.outer(x, x)
    return control.ss(A, [[0], [np.exp(x[0])]], [x[::-1]], x[0])


def circle(steps):
    t = np.cumsum(steps) - steps
    return np.column_stack([cos(t), sin(t)])


def reading(t, x, u, params):
    return x[0] * (x[1] + u[0])


HOPF = control.nlsys(hopf, reading, states=["a", "b"], inputs="push", outputs="product")


@pytest.mark.parametrize("steps", [even(2 * pi, 8), np.array([0.1, 3, 2 * pi - 3.1])])
def test_a_limit_cycle(steps):
    model = systems.linearize(HOPF, circle(steps), dt=steps, noise_density=0.3, G=[0, 1], R=2)
    wanted = systems.discretize(hopf_deviations, steps, noise_density=0.3, G=[0, 1], R=2)
    for key in ("A", "B", "C", "D", "Q", "R", "intervals"):
        close(getattr(model, key), getattr(wanted, key), 1e-9)
    assert (model.state_labels, model.output_labels) == (["a", "b"], ["product"])
    assert systems.floquet(model).stability == "marginal"


def test_parameters_labels_and_a_stiff_plant():
    orbit = pd.DataFrame(circle(even(2 * pi, 6)), columns=["a", "b"])[["b", "a"]]
    model = systems.linearize(HOPF, orbit, dt=pi / 3, Q=0.5, params={"rate": 1e3})
    close(systems.multipliers(model), [1, 0], 1e-7)
    close(model.Q[0], np.eye(2) / 2)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    s, steps = np.array([unit, 1]), even(2 * pi, 4)
    plant = control.nlsys(lambda t, x, u, p: s * hopf(t, x / s, np.tanh(u / unit), p), states=2, inputs=1)
    model, wanted = (
        systems.linearize(plant, s * circle(steps), dt=steps),
        systems.discretize(hopf_deviations, steps),
    )
    close(model.A / s[:, None] * s, wanted.A, 1e-8)
    close(model.B / s[:, None] * unit, wanted.B, 1e-8)


@pytest.mark.parametrize(
    ("f", "at", "slope"),
    [
        (lambda x: x + 1e-6 * np.tanh(1e6 * x), 0, 2),
        (lambda x: x * np.exp(-((1e5 * x) ** 2)), 0, 1),
        (lambda x: np.exp(x) - 1, 1e-17, 1),
        (lambda x: np.clip(x, -1e-4, 1e-4), 0, 1),
        (lambda x: x / 2 + x * abs(x), 0, 0.5),
        (lambda x: 1e-3 * np.sqrt(x), 1e-6, 0.5),
        (lambda x: 7e6 + sin(x - 7e6), 7e6, 1),
    ],
)
def test_awkward_derivatives(f, at, slope):
    model = systems.linearize(control.nlsys(lambda t, x, u, p: f(x), states=1, inputs=0, dt=1), [at])
    close(model.A, [[[slope]]], 1e-7)


def test_a_discrete_two_cycle():
    logistic = control.nlsys(lambda t, x, u, p: u * x * (1 - x), states=1, inputs=1, dt=0.5)
    orbit = (4.2 + np.array([1, -1]) * np.sqrt(0.2 * 4.2)) / 6.4
    model = systems.linearize(logistic, orbit, 3.2)
    close(model.A.ravel(), 3.2 * (1 - 2 * orbit))
    close(model.B.ravel(), orbit * (1 - orbit))
    assert (model.dt, model.intervals) == (0.5, None)


def test_a_forced_orbit_under_held_inputs():
    def duffing(t, x, u, params):
        return [x[1], -2 * x[1] - 2 * x[0] - x[0] ** 3 + u[0] + cos(t)]

    def period(x):
        rows = [x]
        for k, held in enumerate(u):
            span = (k * pi / 2, (k + 1) * pi / 2)
            rows.append(
                solve_ivp(duffing, span, rows[-1], "DOP853", args=([held], {}), rtol=1e-12, atol=1e-14).y[
                    :, -1
                ]
            )
        return np.array(rows)

    u, x = [1, 0, -2, 0.5], np.zeros((1, 2))
    for _ in range(6):
        x = period(x[-1])
    model = systems.linearize(control.nlsys(duffing, states=2, inputs=1), x[:-1], u, dt=pi / 2)
    slopes = [(period(x[0] + step) - period(x[0] - step))[2] / 2e-5 for step in 1e-5 * np.eye(2)]
    close(model.A[1] @ model.A[0], np.transpose(slopes), 1e-6)


def test_period_one_is_control_linearize_and_c2d():
    pendulum = control.nlsys(lambda t, x, u, p: [x[1], u[0] - 9 * sin(x[0])], states=2, inputs=1)
    model = systems.linearize(pendulum, [1, 0], 9 * sin(1), dt=0.1)
    wanted = control.linearize(pendulum, [1, 0], 9 * sin(1)).sample(0.1)
    close(np.hstack([model.A[0], model.B[0]]), np.hstack([wanted.A, wanted.B]), 1e-6)


def test_an_angle_may_gain_whole_turns():
    rotor = control.nlsys(lambda t, x, u, p: [x[1], (1 - x[1]) * (2 + sin(x[0]))], states=2, inputs=0)
    model = systems.linearize(rotor, [[k * pi / 2, 1] for k in range(4)], dt=pi / 2)
    close(systems.floquet(model).exponents, [0, -2], 1e-9)


def test_an_orbit_that_is_not_followed_is_reported():
    steps = even(2 * pi, 50)
    for orbit in (1.01 * circle(steps), circle(steps)[::-1], circle(np.append(steps, steps[0]))):
        with pytest.warns(UserWarning, match="does not follow the orbit"):
            systems.linearize(HOPF, orbit, dt=steps[0])
    assert systems.linearize(HOPF, circle(steps).round(5), dt=steps).period == 50
    with pytest.warns(UserWarning, match="does not repeat"):
        systems.linearize(control.nlsys(lambda t, x, u, p: sin(t) * x, states=1, inputs=0), [0, 0], dt=1)


@pytest.mark.parametrize(
    ("plant", "x", "more", "words"),
    [
        (HOPF, [1, 0], {}, "give dt"),
        (HOPF, np.zeros((2, 5)), {"dt": 1}, "x has shape"),
        (HOPF, np.zeros((3, 2)), {"dt": [1, 2]}, "periods do not match"),
        (HOPF, [0, 0], {"dt": 1, "Q": 1, "noise_density": 1}, "not both"),
        (hopf, [1, 0], {"dt": 1}, "control.nlsys"),
        (control.nlsys(lambda t, x, u, p: [1, 2], states=1, inputs=0), [0], {"dt": 1}, "size 2"),
        (control.nlsys(lambda t, x, u, p: x * np.nan, states=1, inputs=0), [0], {"dt": 1}, "NaN"),
        (control.nlsys(lambda t, x, u, p: x * x, states=1, inputs=0), [1], {"dt": 2}, "cannot be followed"),
        (control.ss(0.5, 1, 1, 0, 0.1), [0], {"dt": 1}, "sample times differ"),
    ],
)
def test_refusals(plant, x, more, words):
    with pytest.raises(ModelError, match=words):
        systems.linearize(plant, x, **more)
