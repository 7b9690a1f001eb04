"""Sampling plants that vary or switch, interpolating them, and holding inputs."""

import pickle

import control
import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy import cos, pi, sin
from oracle import close, monodromy, response
from plants import even, free, integrated, zhou_hagiwara

import systems
from systems import ModelError

pytestmark = pytest.mark.filterwarnings("error")
CART = control.ss([[0, 1], [0, -0.5]], [[0], [1]], [[1, 0]], 0, states=["place", "speed"], inputs="push")


def wavy(t):
    A = [[-0.3 + sin(t), 2 + cos(3 * t), 0], [-2, -0.1, sin(2 * t)], [cos(t), 1, -4]]
    return control.ss(A, [[cos(t), 0], [1, sin(t)], [0, 2]], [[1, sin(t), 0]], [[0, cos(t)]])


def test_a_varying_plant_on_uneven_intervals_matches_solve_ivp():
    steps, G = np.array([0.01, 2, 0, 2 * pi - 2.01]), lambda t: wavy(t).B
    model = systems.discretize(wavy, steps, G=G, noise_density=lambda t: np.diag([1, 2 + sin(t)]), R=1)
    assert np.array_equal(model.intervals, steps)
    for k, t in enumerate(np.cumsum(steps) - steps):
        wanted = integrated(wavy, t, t + steps[k], lambda t: G(t) @ np.diag([1, 2 + sin(t)]) @ G(t).T)
        for found, right in zip((model.A, model.B, model.Q), wanted, strict=True):
            close(found[k], right, 1e-10)
        close(model.C[k], wavy(t).C, 1e-15)
        close(model.D[k], wavy(t).D, 1e-15)


@pytest.mark.parametrize("speed", [1e2, 1e5, 1e9])
def test_a_stiff_plant_matches_its_closed_form_in_few_calls(speed):
    """A constant stiff plant on a clock that runs at the rate 1 + cos(t) / 2."""
    F, B, calls = np.array([[-1, 1], [0.5 * speed, -speed]]), np.array([[0], [speed]]), []

    def plant(t):
        calls.append(t)
        return control.ss((1 + cos(t) / 2) * F, (1 + cos(t) / 2) * B, [[1, 0]], 0)

    steps = np.array([1, 2 * pi - 1])
    found = systems.discretize(plant, steps, noise_density=lambda t: 1 + cos(t) / 2)
    warped = steps + np.diff(sin([0, 1, 2 * pi])) / 2
    exact = systems.discretize(control.ss(F, B, [[1, 0]], 0), warped, noise_density=1)
    with mpmath.workdps(50):
        whole = np.array(
            mpmath.expm(mpmath.matrix(np.block([[F, B], [0, 0, 0]])) * warped[0]).tolist(), float
        )
    np.testing.assert_allclose(np.hstack([exact.A[0], exact.B[0]]), whole[:2], rtol=1e-11)
    for key in "ABQ":
        np.testing.assert_allclose(getattr(found, key), getattr(exact, key), rtol=1e-9)
    assert len(calls) < 2500


def test_a_transition_that_decays_far_keeps_its_relative_accuracy():
    model = systems.discretize(lambda t: free([[-100 + 30 * cos(t)]]), [pi / 2, 3 * pi / 2])
    np.testing.assert_allclose(model.A.ravel(), np.exp([-50 * pi + 30, -150 * pi - 30]), rtol=1e-9)


def test_units_of_states_inputs_and_time_do_not_matter():
    s, effort, tick = np.array([1e-9, 1, 1e8]), np.array([1e10, 1e-10]), 1e-7

    def scaled(t):
        P = wavy(t / tick)
        return control.ss(s[:, None] * P.A / s / tick, s[:, None] * P.B * effort / tick, P.C / s, 0)

    plain = systems.discretize(wavy, even(2 * pi, 3), noise_density=1)
    model = systems.discretize(scaled, even(2 * pi * tick, 3), noise_density=np.diag(s**2) / tick)
    close(model.A / s[:, None] * s, plain.A)
    close(model.B / s[:, None] / effort, plain.B)
    close(model.Q / np.outer(s, s), plain.Q)


ON = control.ss([[-1, 0], [0, -3]], [[2], [0]], [[0, 1]], 0)
OFF = control.ss([[-1, -5], [4, -3]], [[0], [1]], [[1, 1]], 0)


@pytest.mark.parametrize("closed", [np.less, np.less_equal])
def test_a_switched_plant_as_a_list_or_as_a_function(closed):
    steps = [0.1, 0.2, 0.7]
    listed = systems.discretize([ON, ON, OFF], steps, noise_density=1)
    for k, plant in enumerate([ON, ON, OFF]):
        close(listed.B[k], control.c2d(plant, steps[k]).B)
        close(listed.C[k], plant.C)
    model = systems.discretize(lambda t: ON if closed(t % 1, 0.3) else OFF, steps, noise_density=1)
    for key in "ABCQ":
        close(getattr(model, key), getattr(listed, key), 1e-12)


@pytest.mark.parametrize("duty", [0.001, 0.37, 0.9995])
def test_a_jump_inside_an_interval_is_found(duty):
    model = systems.discretize(lambda t: ON if t % 1 < duty else OFF, 1.0)
    exact = systems.discretize([ON, OFF], [duty, 1 - duty])
    close(model.A[0], monodromy(exact.A), 1e-9)
    close(model.B[0], exact.A[1] @ exact.B[0] + exact.B[1], 1e-9)


def test_period_one_is_c2d_and_keeps_the_labels():
    for plant in (CART, [CART], lambda t: CART):
        model = systems.discretize(plant, 0.3)
        close(np.hstack([model.A[0], model.B[0]]), np.hstack([CART.sample(0.3).A, CART.sample(0.3).B]), 1e-14)
        assert (model.dt, model.state_labels, model.input_labels) == (0.3, ["place", "speed"], ["push"])
        assert not model.Q.any() and not model.R.any()


def test_labelled_noise_is_matched():
    density = pd.DataFrame(np.diag([2.0, 0]), index=["speed", "place"], columns=["speed", "place"])
    wanted = systems.discretize(CART, [1], noise_density=np.diag([0, 2])).Q
    close(systems.discretize(CART, [1], noise_density=density).Q, wanted)
    close(systems.discretize(CART, [1], noise_density=2, G=pd.Series({"speed": 1, "place": 0})).Q, wanted)


def test_a_plant_that_does_not_repeat_is_reported():
    with pytest.warns(UserWarning, match="does not repeat after 3: its A"):
        systems.discretize(zhou_hagiwara, even(3, 4))
    with pytest.warns(UserWarning, match="does not repeat.*IndexError") as caught:
        model = systems.discretize(lambda t: [ON, OFF][int(t)], [1, 1])
    assert caught[0].filename == __file__
    close(model.A, systems.discretize([ON, OFF], [1, 1]).A)


@pytest.mark.parametrize(
    ("plant", "words"),
    [
        (lambda t: ON if t % 1 < 0.5 else free([[1]]), "another size"),
        ([ON, free([[1]])], r"plant\[1\] has another size"),
        (lambda t: ON.sample(0.1), "is discrete"),
        ([ON, ON.sample(0.1)], r"plant\[1\] is discrete"),
        (lambda t: ON.A, "must be a continuous control.StateSpace, not a ndarray"),
        (lambda t: free([[np.nan if t % 1 > 0.9 else 1]]), "NaN"),
        (lambda t: free([[1e4]]), "overflows"),
        ([ON, OFF, ON], "intervals has 2, plant has 3"),
        ([], "empty"),
        (control.nlsys(lambda t, x, u, params: x, states=1), "linearize"),
    ],
)
def test_unusable_plants_are_refused(plant, words):
    with pytest.raises(ModelError, match=words):
        systems.discretize(plant, [0.5, 0.5])


def test_a_plant_that_is_nowhere_smooth_is_refused():
    rng = np.random.default_rng(0)
    plants = [free([[a]]) for a in rng.normal(size=50)]
    with pytest.raises(ModelError, match="not a smooth"), pytest.warns(UserWarning, match="repeat"):
        systems.discretize(lambda t: plants[rng.integers(50)], even(1, 1000))


@pytest.mark.parametrize(
    "times",
    [None, [0.3, 5.5, 1, 2, 2.9, 4, 4.6], [0.2, 1, 1.5, 2.4, 3, 4, 4.9, 5.6], np.arange(1, 9) * pi / 4],
)
def test_interpolation_reproduces_a_plant_with_few_harmonics(times):
    at = np.arange(7) * 2 * pi / 7 if times is None else times
    plant = pickle.loads(pickle.dumps(systems.interpolate([wavy(t) for t in at], 2 * pi, times)))
    for t in (-1.2, 0, 2.2, 40):
        for key in "ABCD":
            close(getattr(plant(t), key), getattr(wavy(t), key), 1e-12)
    close(systems.discretize(plant, even(2 * pi, 3)).B, systems.discretize(wavy, even(2 * pi, 3)).B)


@pytest.mark.parametrize("times", [[0], [0, 0.5], [0.25, 0.75], [0, 0.2, 0.55, 0.7], np.arange(6) / 6])
def test_interpolation_passes_through_any_plants(times):
    values = np.random.default_rng(0).normal(size=len(times))
    plant = systems.interpolate([free([[a]]) for a in values], 1, times)
    close([plant(t).A[0, 0] for t in times], values, 1e-13)
    assert plant(0.1).isctime(strict=True)


def test_interpolation_checks_its_times():
    for times, words in (([0, 1], "same point"), ([0, 180], "degrees"), ([0], "shape")):
        with pytest.raises(ModelError, match=words):
            systems.interpolate([ON, OFF], 1, times)
    with pytest.warns(UserWarning, match="uneven"):
        systems.interpolate([ON, OFF, ON, OFF, ON], 360, np.arange(5))


def test_held_inputs_match_the_plant_on_a_staircase():
    rng = np.random.default_rng(0)
    plant = control.ss(*(rng.normal(size=shape) / 2 for shape in ((2, 2), (2, 3), (2, 2), (2, 3))), 0.1)
    model = systems.multirate(plant, [1, 2], hold=[3, 1, 4], Q=np.diag([1, 2]), R=1)
    assert (model.period, model.state_labels[2:]) == (12, ["held u[0]", "held u[2]"])
    u, k = rng.normal(size=(30, 3)), np.arange(30)[:, None]
    close(response(model, u), response(plant, np.take_along_axis(u, k - k % [3, 1, 4], axis=0)))
    close((model.G @ model.Q @ model.G.mT)[5], np.diag([1, 2, 0, 0]))
    gain = systems.lqr(model, 1, 1).gain
    assert np.array_equal(gain.any(axis=2), k[:12] % [3, 1, 4] == 0)
    assert systems.multirate(plant, 1, hold=1, Q=1, R=1).nstates == 2
    for hold in ([1, 2], [0, 1, 1], [1.5, 1, 1]):
        with pytest.raises(ModelError, match="hold"):
            systems.multirate(plant, 1, hold=hold, Q=1, R=1)


def test_builders_and_conversions_keep_the_calendar_and_the_intervals():
    steps, plant = np.array([90.0, 91, 92, 92]), control.ss(0.5, 1, 1, 0, True)
    timing = {"calendar": "quarter", "intervals": steps}
    model, quiet = (
        systems.from_control(plant, Q=1, R=1, **timing),
        systems.from_covariance(0.5, 1, 1, 1, **timing),
    )
    for each in (
        model,
        systems.discretize(control.ss(-0.01, 1, 1, 0), steps, calendar="quarter"),
        systems.multirate(plant, 4, hold=2, Q=1, R=1, **timing),
        systems.with_random_delay(quiet, 0.1),
        pickle.loads(pickle.dumps(systems.to_arma(model))),
        systems.from_arma(systems.to_arma(model)),
        systems.PeriodicARMA([[0.5]], **timing),
        systems.steady_state(model).estimator(),
        systems.lqg(model, 1, 1),
    ):
        assert (each.calendar, each.period) == ("quarter", 4)
        assert np.array_equal(each.intervals, steps)
    assert model.dt == steps.mean()
    assert systems.multirate(plant, 3, Q=1, R=1, calendar="month").sampled.sum() == 4


def test_a_function_may_reuse_its_arrays_or_compute_in_single_precision():
    one, G, calls = wavy(0), np.zeros((3, 2)), []

    def reusing(t):
        one.A[:], one.B[:] = wavy(t).A, wavy(t).B
        return one

    def entry(t):
        G[:] = wavy(t).B
        return G

    def single(t):
        calls.append(t)
        return control.ss(*(np.float32(M) for M in control.ssdata(wavy(t))))

    wanted = systems.discretize(wavy, even(2 * pi, 8), G=lambda t: wavy(t).B, noise_density=1)
    model = systems.discretize(reusing, even(2 * pi, 8), G=entry, noise_density=1)
    close(model.Q, wanted.Q)
    close(systems.discretize(single, even(2 * pi, 8)).A, wanted.A, 1e-6)
    assert len(calls) < 1000


def test_entries_that_vanish_at_every_sample():
    def plant(t):
        return control.ss([[-1 - (t % (2 * pi) > 1), 0], [sin(t), -1]], [[1], [0]], [[sin(t), 0]], 0)

    model = systems.discretize(plant, [2 * pi], noise_density=np.diag([1, 0]))
    close(model.A[0], monodromy(systems.discretize(plant, [1, 2 * pi - 1]).A), 1e-9)
    assert not model.C.any()
