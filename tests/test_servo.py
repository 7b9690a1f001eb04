"""with_disturbance and servo, against known answers and the loop written out in NumPy."""

import pickle

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from servos import PLANTS, RIPPLE, load, motor, textbook_loop, without_noise

from systems import (
    ModelError,
    NoSteadyStateError,
    PeriodicSystem,
    lqr,
    margins,
    multipliers,
    multirate,
    servo,
    steady_state,
    with_disturbance,
)


def design(name, **options):
    plant, track = PLANTS[name]()
    return plant, track, servo(plant, 1, 0.1, track=track, drift=0.02, frequencies=[0, RIPPLE], **options)


@pytest.mark.parametrize("name", PLANTS)
def test_the_disturbance_states_act_as_an_input(name):
    plant = without_noise(PLANTS[name]()[0])
    whole, inputs = with_disturbance(plant, [0, RIPPLE], drift=0), np.arange(plant.ninputs)
    start = np.column_stack([0.4 - inputs, 0.3 * np.sin(1 + inputs), -0.3 * np.cos(1 + inputs)]).ravel()
    record = whole.simulate(12, x0=np.append(np.zeros(plant.nstates), start))
    assert_allclose(record.z, plant.simulate(12, u=load(plant, 12)).z, rtol=1e-10, atol=1e-12)


def test_the_drift_is_the_variance_of_each_added_state():
    whole = with_disturbance(motor(every=[2]), [0, 2.5, 4 * np.pi - 1], drift=[1, 2, 3])
    assert_allclose((whole.G @ whole.Q @ whole.G.mT)[0], np.diag([1e-3, 1e-3, 1, 2, 2, 3, 3]))
    assert whole.state_labels[2:5] == ["volts bias", "volts cos 2_5", "volts sin 2_5"]
    assert with_disturbance(PeriodicSystem(0.5, 1, 1), [np.pi], drift=1).nstates == 2


def test_the_input_that_holds_a_varying_plant():
    law = servo(PeriodicSystem([0.5, 1.2], B=[1, 2], C=1), 1, 1, track=0, drift=1)
    assert_allclose(law.reference_gain[:, 0, 0] - law.gain[:, 0, 0], [0.5, -0.1])


@pytest.mark.parametrize("name", PLANTS)
def test_the_tracking_error_goes_to_round_off(name):
    plant, track, law = design(name)
    r = [1.5, -2][: len(track)]
    y, _ = textbook_loop(plant, law, r, load(plant, 1200), predictor=plant.D.any())
    assert np.abs(y[-24:, track] - r).max() < 1e-11
    assert_allclose(law.gain[:, :, : plant.nstates], lqr(plant, 1, 0.1).gain)


@pytest.mark.parametrize("gain", [0.8, 1.2])
@pytest.mark.parametrize("name", ["slow sensor", "held input"])
def test_a_wrong_gain_leaves_no_error(name, gain):
    plant, _, law = design(name)
    y, _ = textbook_loop(without_noise(plant, gain), law, 1.5, load(plant, 2000))
    assert np.abs(y[-24:] - 1.5).max() < 1e-11


@pytest.mark.parametrize("name", PLANTS)
def test_the_closed_loop_has_the_multipliers_of_the_regulator_and_the_filter(name):
    *_, law = design(name)
    expected = np.poly(np.append(law.multipliers, steady_state(law.model).multipliers))
    for loop in (law.loop, law.predictor_loop):
        assert_allclose(np.poly(multipliers(loop.feedback())), expected, atol=1e-8)


@pytest.mark.parametrize("predictor", [False, True])
def test_the_gain_margin_is_where_the_simulated_loop_diverges(predictor):
    plant, _, law = design("slow sensor")
    high = margins(law.predictor_loop if predictor else law.loop).gain[1]
    for factor in (0.97, 1.03):
        y, _ = textbook_loop(without_noise(plant, factor * high), law, 1, np.zeros((1500, 1)), predictor)
        assert (np.abs(y[-100:] - 1).max() > 1) == (factor > 1)


def test_a_spare_input_is_shared_at_the_least_cost():
    plant = PeriodicSystem(0.5, B=[[1, 1]], C=1, Q=1, R=1)
    law = servo(plant, 1, np.diag([1, 4]), track=0, drift=1, disturbed=0)
    assert_allclose(law.reference_gain[0, :, 0] - law.gain[0, :, 0], [0.4, 0.1])


def test_weights_may_have_a_longer_period_than_the_plant():
    plant = motor(every=[2])
    law = servo(plant, 1, [1, 2, 3, 4], track="angle", drift=0.1)
    assert law.gain.shape == (4, 1, 3)
    assert abs(textbook_loop(plant, law, 2, np.ones((600, 1)))[0][-1, 0] - 2) < 1e-11


def test_units_do_not_matter():
    plant, _, law = design("slow sensor")
    x, u, z = np.array([1e-6, 1e5]), 1e4, 1e-7  # what each signal is multiplied by
    matrices = x[:, None] * plant.A / x, x[:, None] * plant.B / u, z * plant.C / x
    scaled = PeriodicSystem(*matrices, G=np.diag(x), Q=1e-3, R=1e-2 * z**2, sampled=plant.sampled, dt=0.25)
    other = servo(scaled, np.diag(x**-2), 0.1 / u**2, track=0, drift=0.02 * u**2, frequencies=[0, RIPPLE])
    assert_allclose(other.reference_gain, law.reference_gain * u / z, rtol=1e-8)
    assert_allclose(margins(other.loop).to_pandas(), margins(law.loop).to_pandas(), rtol=1e-7)


def test_a_long_period_with_a_zero_outside_the_circle():
    plant = control.ss(control.tf([-1, 1], [1, 3, 2])).sample(0.05)
    law = servo(multirate(plant, every=[1000], Q=1, R=1), 1, 1, track=0, drift=1)
    held = np.linalg.solve(np.eye(2) - plant.A, plant.B) / plant.dcgain()
    assert_allclose(law.reference_gain - law.gain[:, :, :2] @ held, 1 / plant.dcgain(), rtol=1e-9)


CART = PeriodicSystem([[1, 0.1], [0, 1]], [0.005, 0.1], np.eye(2), Q=1, R=1, outputs=["place", "speed"])
LAG = PeriodicSystem(0.5, B=1, C=1, Q=1, R=1)


@pytest.mark.parametrize(
    ("plant", "options", "message"),
    [
        (PeriodicSystem(0.5, 1, -0.5, 1), {}, "cannot see a disturbance of frequency 0"),
        (PeriodicSystem(0.5, [[1, 2]], 1), {}, "cannot see the disturbances .* disturbed="),
        (LAG, {"frequencies": [2 * np.pi]}, "aliases the frequency 6.28319 onto 0"),
        (LAG, {"frequencies": [1, 2 * np.pi - 1]}, "aliases the frequency 5.28319 onto 1"),
        (multirate(LAG, every=[4]), {"frequencies": [0, np.pi / 2]}, "aliases the frequency 1.5708 onto 0"),
        (multirate(LAG, every=[4]), {"frequencies": [0.3, 0.3 + np.pi / 2]}, "aliases .* onto 0.3"),
        (LAG, {"frequencies": [1, 1]}, "1 twice"),
        (LAG, {"frequencies": [-1]}, "frequencies must be"),
        (LAG, {"frequencies": [np.nan]}, "frequencies"),
        (LAG, {"drift": -1}, "drift must be"),
        (LAG, {"drift": [1, 2]}, "drift must be"),
        (PeriodicSystem(0.5, C=1), {}, "no inputs"),
    ],
)
def test_disturbances_that_are_refused(plant, options, message):
    with pytest.raises(ModelError, match=message):
        with_disturbance(plant, **{"drift": 1} | options)
    with pytest.raises(ModelError, match=message):
        servo(plant, 1, 1, track=0, **{"drift": 1} | options)


@pytest.mark.parametrize(
    ("plant", "track", "message"),
    [
        (CART, "speed", "'speed' in track cannot be held"),
        (PeriodicSystem([0.5, 1.2], B=[1, 0], C=1), 0, "cannot be held"),
        (PeriodicSystem(np.diag([0.5, 0.2]), [1, 1], np.eye(2)), [0, 1], "an input for each"),
        (CART, "height", "track"),
        (CART, 2, "track"),
        (CART, [], "track"),
        (CART, None, "track must name"),
        (CART, [0, "place"], "twice"),
        (CART, [True, False], "not True and False"),
    ],
)
def test_demands_that_are_refused(plant, track, message):
    with pytest.raises(ModelError, match=message):
        servo(plant, 1, 1, track=track, drift=1)


def test_a_drift_of_zero_has_a_law_and_no_steady_loop():
    with pytest.raises(NoSteadyStateError, match="drift above 0"):
        _ = servo(LAG, 1, 1, track=0, drift=0).loop


def test_the_table_and_the_plots():
    law = pickle.loads(pickle.dumps(design("several outputs")[2]))
    assert_allclose(law.to_pandas()["reference_gain"], law.reference_gain.reshape(3, -1))
    assert_allclose(law.plot(kind="reference_gain").lines[1].get_ydata(), law.reference_gain[:, 0, 1])
    assert len(law.plot().lines) == law.gain[0].size
    assert law.plot(kind="multipliers").has_data()
    plt.close("all")
