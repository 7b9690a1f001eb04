import control
import numpy as np
import pytest
from oracle import Dense, changed, close, random_model, record, response
from scipy.signal import lfilter

from pkf_blocks import Delay, Function, Gain, KalmanFilter, Linear, Output, Predictor, Select
from systems import ModelError, PeriodicSystem

NAN = np.nan
RNG = np.random.default_rng(0)


@pytest.mark.parametrize("steps", [30, 300])
def test_linear_against_python_control(steps, level):
    model, z, x0 = random_model(0, n=4, m=2, r=2), RNG.normal(size=(steps, 2)), [1, 2, 3, 4]
    close(Linear(model, x0).run(z), response(model, z, x0), 1e-13)


def test_linear_takes_transfer_functions_and_static_systems():
    z, block = RNG.normal(size=50), Linear(control.tf([1, 0.5, 0], [1, -0.9, 0.2], 0.1))
    close(block.run(z)[:, 0], lfilter([1, 0.5], [1, -0.9, 0.2], z), 1e-13)
    assert block.dt == 0.1
    static = Linear(control.ss([], [], [], [[2.0, 1.0]]))
    close(static.step([1, 2]), [4.0])
    assert static.dt is None


def test_a_gap_never_poisons_linear():
    adder = control.ss(1, 1, 1, 1, True)
    close(Linear(adder, missing="hold").run([NAN, 1, NAN, 3])[:, 0], [0, 1, 2, 5])
    for block, z, message in [
        (Linear(adder), [1, NAN], r'z\[1, 0\] is a gap.*"hold"'),
        (Linear(adder, missing="hold"), [1, 2, np.inf], r"z\[2, 0\] is infinite"),
        (Linear(control.ss(1e100, 1, 1, 0, True)), np.ones(9), r"z\[4\] makes the state"),
    ]:
        with pytest.raises(ModelError, match=message):
            block.run(z)
        assert not block.state.any()


@pytest.mark.parametrize("steps", [20, 300])
def test_a_periodic_gain(steps, level):
    K, z = RNG.normal(size=(3, 2, 4)), RNG.normal(size=(steps, 4))
    close(Gain(K).run(z), [K[k % 3] @ z[k] for k in range(steps)], 1e-14)


def test_the_short_spellings_of_a_gain():
    close(Gain(2).step([1, 2, NAN]), [2, 4, NAN])
    close(Gain([1, 2]).step([3, 4]), [11])
    close(Gain([1, 2]).run([3, 4, 5]), [[3], [8], [5]])


def test_a_zero_weight_stops_a_gap(level):
    close(Gain([[1, 0], [1, 1], [0, 0]]).step([2, NAN]), [2, NAN, 0])
    close(Gain(0).step([NAN]), [0])


def test_output_gives_the_noise_free_measurement(level):
    model, u = changed(random_model(1, mask=False), R=0, N=0), RNG.normal(size=(20, 1))
    truth = model.simulate(20, u=u, rng=0)
    close(Output(model).run(truth.x, u), truth.z, 1e-13)
    with pytest.raises(ModelError, match="u is missing"):
        Output(model).run(truth.x)


@pytest.mark.parametrize("horizon", [0, 1, 2, 7])
def test_predictor_against_dense_conditioning(horizon):
    model = random_model(2, cross=False)
    z, u = record(model, 8, gaps=0.2)
    ahead = KalmanFilter(model) >> Predictor(model, horizon)
    states = ahead.run(z, u)
    outputs = Output(model.shift(horizon)).run(states, u)
    for k in range(8):
        padded = np.vstack([z[: k + 1], np.full((horizon, 2), NAN)])
        dense = Dense(model, padded, np.vstack([u[: k + 1], *[u[k]] * horizon]))
        close(states[k], dense.state(k + horizon, k + 1)[0])
        if horizon:
            close(outputs[k], dense.output(k + horizon, k + 1)[0])


def test_a_far_horizon():
    drift = PeriodicSystem([[1, 1], [0, 1]], C=[1, 0])
    close(Predictor(drift, 10**12).step([5, 2]), [5 + 2e12, 2], 1e-15)


def test_select_and_delay(level):
    z = RNG.normal(size=(700, 3))
    z[5, 1] = NAN
    close(Select([-1, 1, 1]).run(z), z[:, [2, 1, 1]], 0)
    close(Delay(0).run(z), z, 0)
    close(Delay(4).run(z), np.vstack([np.zeros((4, 3)), z[:-4]]), 0)
    close(Delay(1, initial=NAN).run([1, 2]), [[NAN], [1]])


def test_function():
    def doubled(z):
        z *= 2
        return z[..., 0]

    z = RNG.normal(size=(9, 2))
    kept = z.copy()
    close(Function(doubled).run(z), 2 * kept[:, :1], 0)
    close(Function(doubled, vectorized=True).run(z), 2 * kept[:, :1], 0)
    close(z, kept, 0)
    close(Function(lambda z: None if z[0] > 0 else z, 1).run([-1, 1]), [[-1], [NAN]])


def test_bad_arguments():
    for message, build in {
        "continuous": lambda: Linear(control.tf(1, [1, 1])),
        "use Gain": lambda: Linear(np.eye(2)),
        "no inputs": lambda: Linear(PeriodicSystem(0.5, C=1)),
        "NaN": lambda: Gain([[NAN]]),
        "z has 3 channels": lambda: Gain([1, 2]).step([1, 2, 3]),
        "forecast": lambda: Predictor(random_model(0), 1),
        "overflow": lambda: Predictor(PeriodicSystem(2.0, C=1), 5000),
        "at least 0": lambda: Delay(-1),
        "above the limit": lambda: Delay(10**12),
        "must be an integer": lambda: Select([True, False]),
        "callable": lambda: Function(3),
        "noutputs": lambda: Function(lambda z: z[5]).step([1, 2]),
        "result of f": lambda: Function(lambda z: z[z > 0]).step([1, -2]),
        "a row for each sample": lambda: Function(np.sum, 1, vectorized=True).run([1, 2]),
    }.items():
        with pytest.raises(ModelError, match=message):
            build()
