import control
import numpy as np
import pytest
from loops import DT, X0, Observer, by_hand, cart
from oracle import changed, close, random_model

from pkf_blocks import (
    Dropout,
    FIRFilter,
    Gain,
    KalmanFilter,
    Linear,
    Select,
    SteadyStateFilter,
    simulate_loop,
)
from systems import ModelError, PeriodicSystem, lqr, steady_state


@pytest.mark.parametrize("predictor", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_loop_equals_one_written_by_hand(seed, predictor, level):
    model = random_model(seed, r=2, radius=1.05)
    model = model if predictor else changed(model, D=0)
    plant, design = changed(model, B=1.02 * model.B), lqr(model, 1, 1)
    estimator = KalmanFilter(model, P0=1)
    loop = simulate_loop(plant, estimator, design, 60, seed, x0=X0, predictor=predictor)
    noise = loop.process_noise, loop.measurement_noise
    expected = by_hand(model, design.gain, *noise, predictor=predictor, plant=plant)
    for actual, wanted in zip((loop.x, loop.u, loop.xhat), expected, strict=True):
        close(actual, wanted)
    close(estimator.state, KalmanFilter(model, P0=1).state, 0)


def test_the_noise_is_that_of_simulate():
    model = random_model(3)
    loop = simulate_loop(model, KalmanFilter(model), lqr(model, 1, 1), 50, 7, x0=X0, predictor=True)
    replayed = model.simulate(50, loop.u, X0, rng=7)
    close(loop.x, replayed.x)
    close(loop.z, replayed.z)


def test_every_kind_of_controller_and_estimator_gives_the_same_loop():
    model = cart()[1]
    design = lqr(model, 1, 0.1)
    K, steady = design.gain, SteadyStateFilter(model)
    pairs = [
        (steady, design),
        (steady, Gain(-K)),
        (steady, lambda xhat: -K[0] @ xhat),
        (steady, lambda k, xhat: -K[k % 3] @ xhat),
        (steady, Linear(control.ss([], [], [], -K[0], DT))),
        (steady >> Gain(-K), Select([0])),
        (FIRFilter(model), design),
    ]
    for estimator, controller in pairs:
        loop = simulate_loop(model, estimator, controller, 40, 1, x0=X0)
        P0 = steady_state(model).P_pred[0]
        close(loop.x, by_hand(model, K, loop.process_noise, loop.measurement_noise, P0=P0)[0])


def test_periodic_lqg_reaches_the_predicted_cost():
    model = changed(random_model(4, cross=False, radius=1.1), D=0)
    design, steady = lqr(model, 1, 1), steady_state(model)
    loop = simulate_loop(model, SteadyStateFilter(model), design, 15_000, 0)
    S, K = np.roll(design.cost, -1, axis=0), design.gain
    noise = S @ model.G @ model.Q @ model.G.mT
    ignorance = K.mT @ (1 + model.B.mT @ S @ model.B) @ K @ steady.P_filt
    batches = ((loop.x**2).sum(axis=1) + loop.u[:, 0] ** 2).reshape(50, -1).mean(axis=1)
    error = batches.mean() - np.trace(noise + ignorance, axis1=1, axis2=2).mean()
    assert abs(error) < 4 * batches.std() / np.sqrt(50) < 0.1 * batches.mean()


def test_a_users_block_and_a_lossy_pipeline_see_the_loops_own_record():
    model = cart()[1]
    for estimator in (Observer(model), Dropout(0.3, 1) >> KalmanFilter(model, P0=1)):
        loop = simulate_loop(model, estimator, lqr(model, 1, 1), 40, 2, x0=X0)
        close(loop.xhat, estimator.run(loop.z, loop.u))


def test_the_predictor_of_a_pipeline_is_that_of_its_filter():
    model = cart(D=0.7)[1]
    K = lqr(model, 1, 1).gain
    pipeline = Dropout(0, 1) >> KalmanFilter(model, P0=1) >> Gain(-K)
    loop = simulate_loop(model, pipeline, lambda u: u, 40, 3, x0=X0, predictor=True)
    close(loop.x, by_hand(model, K, loop.process_noise, loop.measurement_noise, predictor=True)[0])


def test_results_plot_and_convert():
    model = cart()[1]
    loop = simulate_loop(model, SteadyStateFilter(model), lqr(model, 1, 1), 9, 0)
    close(np.array([line.get_ydata() for line in loop.plot().lines]).T, np.hstack([loop.x, loop.xhat]), 0)
    close(loop.to_pandas()["z", "fix"], loop.z[:, 1], 0)
    assert simulate_loop(model, SteadyStateFilter(model), lqr(model, 1, 1), 0).x.shape == (0, 3)


MODEL, THROUGH = cart()[1], cart(D=1.0)[1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"plant": THROUGH}, "predictor=True"),
        ({"estimator": SteadyStateFilter(THROUGH)}, "algebraic loop"),
        ({"estimator": FIRFilter(MODEL), "predictor": True}, "needs a recursive filter"),
        ({"estimator": SteadyStateFilter(changed(MODEL, dt=1))}, "sample times differ"),
        ({"estimator": steady_state(MODEL)}, "estimator must be a Block"),
        ({"estimator": Dropout(1, 0) >> SteadyStateFilter(MODEL)}, "In step 0 .* gap"),
        ({"plant": changed(MODEL, B=None, D=None)}, "no inputs"),
        ({"plant": MODEL[0]}, "from_control"),
        ({"controller": np.ones((1, 3))}, r"Gain\(-K\)"),
        ({"controller": MODEL[0]}, r"Linear\(system\)"),
        ({"controller": Gain(np.ones((2, 3)))}, "2 outputs"),
        ({"controller": Gain(np.ones((1, 2)))}, "takes 2 channels"),
        ({"controller": lqr(PeriodicSystem(1, 1), 1, 1)}, "gains of shape"),
        ({"controller": lambda xhat: xhat}, "controller's result"),
        ({"controller": lambda xhat: None}, "u is NaN"),
        ({"controller": Gain([[1e100, 0, 0]])}, "unstable"),
        ({"x0": [1, 2]}, "x0"),
        ({"rng": "seed"}, "rng"),
        ({"steps": 10**12}, "Lower steps"),
    ],
)
def test_bad_loops_are_refused(changes, message):
    good = {"plant": MODEL, "estimator": SteadyStateFilter(MODEL), "controller": lqr(MODEL, 1, 1)}
    with pytest.raises(ModelError, match=message):
        simulate_loop(**good | {"steps": 20, "rng": 0} | changes)


def test_an_estimator_out_of_phase_is_refused():
    estimator = SteadyStateFilter(MODEL)
    estimator.step([1, 2], 0)
    with pytest.raises(ModelError, match="reset"):
        simulate_loop(MODEL, estimator, lqr(MODEL, 1, 1), 5)


def test_a_loop_is_plotted_on_its_plants_schedule():
    plant = PeriodicSystem(0.5, B=1, C=1, Q=1, R=1, intervals=[0.1, 0.7])
    loop = simulate_loop(plant, KalmanFilter(plant), Gain(-0.1), 5, rng=0)
    close(loop.plot().lines[0].get_xdata(), [0, 0.1, 0.8, 0.9, 1.6])
