"""Blocks inside python-control."""

import pickle

import control
import numpy as np
import pytest
from loops import DT, X0, Observer, Summer, by_hand, cart
from oracle import Dense, changed, close, random_model, record, response

import pkf_blocks as pkf
from pkf_blocks import Dropout, Gain, KalmanFilter, SteadyStateFilter, simulate_loop, to_iosystem
from systems import ModelError, PeriodicSystem, lqr


def closed(plant, *members, v=None, x0=X0, start=None, steps=40):
    """Join by label, with v added to the plant's outputs. Returns the plant's states."""
    m, labels = plant.noutputs, plant.output_labels
    inner = changed(plant, inputs=plant.input_labels, outputs=[f"clean{i}" for i in range(m)])
    noise = [f"v{i}" for i in range(m)]
    adder = control.ss([], [], [], np.hstack([np.eye(m)] * 2), plant.dt)
    adder.update_names(inputs=inner.output_labels + noise, outputs=labels)
    system = control.interconnect([*members, adder, inner], inputs=noise, outputs=labels, check_unused=False)
    v = np.zeros((steps, m)) if v is None else v
    first = np.zeros(system.nstates - len(x0)) if start is None else start
    result = control.input_output_response(system, np.arange(len(v)) * plant.dt, v.T, [first, x0])
    return result.states[-len(x0) :].T


def law(gain):
    return Gain(-gain).to_iosystem(inputs=[f"xhat[{i}]" for i in range(gain.shape[2])], outputs=["u[0]"])


@pytest.mark.parametrize("predictor", [False, True])
def test_one_loop_three_ways(predictor):
    _, model, calm = cart(D=0.7 * predictor)
    design, block = lqr(model, np.arange(1, 4)[:, None, None] * np.eye(3), 0.1), KalmanFilter(model, P0=1)
    loop = simulate_loop(calm, block, design, 60, 0, x0=X0, predictor=predictor)
    v, gain = loop.measurement_noise, Gain(-design.gain)
    members = block.to_iosystem(predictor=predictor), law(design.gain)
    x = closed(calm, *members, v=v, start=np.concatenate([block.state, gain.state]))
    close(x, loop.x)
    close(x, by_hand(model, design.gain, loop.process_noise, v, predictor=predictor)[0])
    close(closed(calm, *members, v=v), x, 0)
    close(block.state, KalmanFilter(model, P0=1).state, 0)
    whole = (block >> gain).to_iosystem(predictor=predictor, outputs=["u[0]"])
    close(closed(calm, whole, v=v), x)


def test_feedthrough_without_the_predictor_is_an_algebraic_loop():
    _, model, calm = cart(D=0.7)
    with pytest.raises(RuntimeError, match="algebraic loop"):
        closed(changed(calm, D=3 * calm.D, **calm._labels()), *in_loop(model))


def in_loop(model):
    return KalmanFilter(model, P0=1).to_iosystem(), law(lqr(model, 1, 1).gain)


def test_as_the_estimator_of_create_statefbk_iosystem():
    model = cart()[1]
    block, K = KalmanFilter(model, P0=1), control.dlqr(model[0], np.eye(3), 1)[0]
    estimator = block.to_iosystem()
    assert estimator.input_labels == ["speed", "fix", "u[0]"]
    assert estimator.output_labels == ["xhat[0]", "xhat[1]", "xhat[2]"]
    for plant in (model, model[0]):
        system = control.create_statefbk_iosystem(plant, K, estimator=estimator)[1]
        assert system.input_labels == ["xd[0]", "xd[1]", "xd[2]", "ud[0]"]  # no input is left open
        x = control.input_output_response(system, np.arange(40) * DT, 0, [X0, block.state]).states[:3]
        close(x.T, by_hand(model, K[None], np.zeros((40, 3)), np.zeros((40, 2)))[0])


def test_a_plant_with_other_labels_is_left_open_until_the_inputs_are_named():
    model = cart()[1]
    plant, block = changed(model, outputs=["a", "b"], inputs="force"), KalmanFilter(model, P0=1)

    def open_inputs(**options):
        estimator = block.to_iosystem(**options)
        return control.create_statefbk_iosystem(plant, np.ones((1, 3)), estimator=estimator)[1].ninputs - 4

    assert open_inputs() == 3
    assert open_inputs(inputs=["a", "b"]) == 1
    assert open_inputs(inputs=["a", "b", "force"]) == 0


def test_a_block_without_state_refuses_at_once():
    root = pkf.Function(lambda z: np.where(z > 0, z, np.nan)).to_iosystem(inputs=1, dt=1)
    close(response(root, np.array([[1.0], [2]])), [[1], [2]], 0)
    with pytest.raises(ModelError, match="outputs a NaN"):
        response(root, np.array([[1.0], [-2]]))


PLAIN = changed(random_model(1, mask=False), B=None, D=None, N=0)
DRIVEN = random_model(2)
BLOCKS = {
    "kalman": lambda: KalmanFilter(DRIVEN, [1, 2, 3]),
    "sqrt": lambda: KalmanFilter(DRIVEN, form="sqrt"),
    "steady": lambda: SteadyStateFilter(DRIVEN, [1, 2, 3]),
    "fir": lambda: pkf.FIRFilter(DRIVEN, 1e-4),
    "chandrasekhar": lambda: pkf.ChandrasekharFilter(DRIVEN),
    "delayed": lambda: pkf.RandomDelayFilter(PLAIN, 0.3),
    "lag": lambda: pkf.FixedLagSmoother(DRIVEN, 2),
    "point": lambda: pkf.FixedPointSmoother(DRIVEN, 4),
    "late": lambda: pkf.LateMeasurementFilter(DRIVEN, 2),
    "predictor": lambda: KalmanFilter(PLAIN) >> pkf.Predictor(PLAIN, 2) >> pkf.Output(PLAIN.shift(2)),
    "network": lambda: pkf.Noise(np.eye(2), 1) >> Dropout(0.3, 2) >> pkf.Delay(2) >> KalmanFilter(DRIVEN),
    "parallel": lambda: pkf.Parallel(KalmanFilter(DRIVEN), SteadyStateFilter(DRIVEN)),
    "linear": lambda: pkf.Linear(DRIVEN),
    "constant": lambda: Gain([[1, 2]]),
    "user": Summer,
}


@pytest.mark.parametrize("kind", BLOCKS)
def test_every_block_goes_on_from_its_state(kind):
    block, rng = BLOCKS[kind](), np.random.default_rng(0)
    z, u = rng.normal(size=(14, block.ninputs)), rng.normal(size=(14, block.ncontrols))
    block.run(z[:2], u[:2])
    system, start = pickle.loads(pickle.dumps(block.to_iosystem(dt=1))), block.state
    expected = block.run(z[2:], u[2:])
    for x0 in (start, 0) if start.size else (0,):
        close(response(system, np.hstack([z, u])[2:], x0), expected, 1e-12)


def test_the_phase_holds_for_a_thousand_steps_of_a_tenth():
    model = changed(random_model(3, n=2, m=1, p=7, mask=False), dt=0.1)
    z, u = record(model, 1000)
    block = SteadyStateFilter(model)
    close(response(block.to_iosystem(), np.hstack([z, u])), block.run(z, u), 1e-12)


def test_a_wrong_start_is_harmless_or_refused():
    z, block = record(PLAIN, 10)[0], KalmanFilter(PLAIN)
    late = control.input_output_response(block.to_iosystem(), np.arange(1990, 2000), z.T).outputs
    close(late.T, Dense(PLAIN, z).filtered()[0])
    with pytest.raises(ModelError, match=r"X0=block\.state"):
        response(block.to_iosystem(), z, [0.3, 0.1, 0])


def test_a_state_that_comes_to_zero_stays_there():
    close(response(Summer().to_iosystem(dt=1), np.array([[0, 1], [0, 0], [2, 0]])), [[0], [0], [2]], 0)


def test_validity_inputs_mark_gaps_and_nan_is_refused():
    z, u = record(DRIVEN, 20, gaps=0.3)
    block = KalmanFilter(DRIVEN)
    system = block.to_iosystem(validity=True)
    assert system.input_labels == ["y[0]", "y[1]", "u[0]", "y_valid[0]", "y_valid[1]"]
    signals = np.hstack([np.nan_to_num(z, nan=99), u, ~np.isnan(z)])
    close(response(system, signals), Dense(DRIVEN, z, u).filtered()[0])
    with pytest.raises(ModelError, match="validity=True"):
        response(block.to_iosystem(), np.hstack([z, u]))
    with pytest.raises(ModelError, match="is a gap"):
        response(SteadyStateFilter(DRIVEN).to_iosystem(validity=True), signals)


def test_gaps_cross_a_wire_as_flags():
    z = record(PLAIN, 20)[0]
    channel = Dropout(0.4, 1).to_iosystem(inputs=["a", "b"], outputs=["y[0]", "y[1]"], output_validity=True)
    parts = [channel, KalmanFilter(PLAIN).to_iosystem(validity=True)]
    system = control.interconnect(parts, inputs=["a", "b"], outputs=parts[1].output_labels)
    close(response(system, z), Dense(PLAIN, Dropout(0.4, 1).run(z)).filtered()[0])
    with pytest.raises(ModelError, match="output_validity=True"):
        response(Dropout(0.4, 1).to_iosystem(inputs=2, dt=1), z)


def test_trial_zeros_do_not_upset_a_noise_free_filter():
    model = PeriodicSystem(0.9, 1, [[1], [1]], Q=1, offset=[0, 5])
    block = KalmanFilter(model)
    x = closed(model, block.to_iosystem(), law(np.array([[[0.4]]])), x0=[1.0], steps=10)
    close(x[:, 0], 0.5 ** np.arange(10))
    with pytest.raises(ModelError, match=r"at t = 0: .*contradicts"):
        closed(model, block.to_iosystem(), law(np.array([[[0.4]]])), x0=[1.0], v=np.eye(2))
    with pytest.raises(ModelError, match="contradicts"):
        block.to_iosystem().output(0, block.state, [0, 0, 0])


@pytest.mark.parametrize("make", [Observer, lambda model: KalmanFilter(model, X0, 0.01, gate=1.5)])
def test_a_users_block_and_a_gate_in_a_loop(make):
    _, model, calm = cart()
    block, design = make(model), lqr(model, 1, 1)
    loop = simulate_loop(calm, block, design, 40, 0, x0=X0)
    system = block.to_iosystem(inputs=["speed", "fix"], outputs=["xhat[0]", "xhat[1]", "xhat[2]"])
    close(closed(calm, system, law(design.gain), v=loop.measurement_noise), loop.x)


def test_without_feedthrough_the_output_ignores_u_to_the_last_bit():
    block = pkf.FIRFilter(changed(DRIVEN, D=0))
    system = block.to_iosystem()
    close(system.output(0, block.state, [1, 2, 1e300]), system.output(0, block.state, [1, 2, 0]), 0)


def test_bad_arguments_are_refused():
    block = KalmanFilter(DRIVEN)
    for options, message in [
        ({"inputs": 4}, "takes 2 channels"),
        ({"inputs": ["a", "u[0]"]}, "repeat"),
        ({"outputs": ["a"]}, "outputs must be 3"),
        ({"dt": 0.5}, "sample times differ"),
    ]:
        with pytest.raises(ModelError, match=message):
            block.to_iosystem(**options)
    with pytest.raises(ModelError, match="Pass inputs="):
        Dropout(0.1, 0).to_iosystem()
    with pytest.raises(ModelError, match="must be a Block"):
        to_iosystem(DRIVEN)
    block.correct([1, 2], 0)
    with pytest.raises(ModelError, match="Finish it with predict"):
        block.to_iosystem()
