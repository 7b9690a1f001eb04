"""Crossed channels, slipped phases and changed parameters never pass in silence."""

import control
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from oracle import changed, close, random_model

import pkf_blocks as pkf
from systems import ModelError, multirate

BASE = random_model(1, 2, 2, 2, cross=False, mask=False)
MODEL, CROSSED = (changed(BASE, D=None, inputs=["p", "q"], outputs=list(names)) for names in ("ab", "ba"))
TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 2)), columns=["a", "b"])


def test_labels_are_followed():
    u, backwards = TABLE.set_axis(["p", "q"], axis=1), TABLE[["b", "a"]]
    close(MODEL.simulate(9, u[["q", "p"]], rng=0).z, MODEL.simulate(9, u.to_numpy(), rng=0).z)
    expected = pkf.KalmanFilter(MODEL).run(TABLE.to_numpy(), u.to_numpy())
    close(pkf.KalmanFilter(MODEL).run(pkf.Dropout(0, 1).run(backwards), u), expected)
    close(pkf.KalmanFilter(MODEL).run_many([backwards, TABLE], [u, u[["q", "p"]]]), [expected] * 2)
    assert list(pkf.Select(0).run(backwards)) == ["b"]


def test_crossed_labels_are_refused():
    with pytest.raises(ModelError, match="different orders"):
        pkf.Linear(MODEL) >> pkf.Delay() >> pkf.KalmanFilter(CROSSED)
    with pytest.raises(ModelError, match="different orders"):
        pkf.simulate_loop(MODEL, pkf.KalmanFilter(CROSSED), pkf.Gain(np.eye(2)), 3)


def test_a_loop_starts_in_step():
    design, gain = pkf.KalmanFilter(changed(MODEL, R=5)), pkf.Gain(np.ones((3, 2, 2)))
    design.step(None, 0)
    gain.step([0, 0])
    for members in [(design, pkf.Gain(np.eye(2))), (pkf.KalmanFilter(MODEL), gain)]:
        with pytest.raises(ModelError, match="out of phase 0"):
            pkf.simulate_loop(MODEL, *members, 3)
    assert len(pkf.simulate_loop(MODEL.shift(1), design, pkf.Gain(np.eye(2)), 3).x) == 3


@pytest.mark.filterwarnings("error")
def test_an_output_in_the_wrong_phase_warns():
    def estimators():
        stepped = pkf.KalmanFilter(MODEL)
        stepped.step(None, 0)
        return [pkf.KalmanFilter(MODEL) >> pkf.Predictor(MODEL, 2), pkf.FixedLagSmoother(MODEL, 1), stepped]

    for wrong, right, shift in zip(estimators(), estimators(), (2, -1, 1), strict=True):
        with pytest.warns(UserWarning, match=rf"shift\({shift}\)"):
            wrong >> pkf.Output(MODEL)
        right >> pkf.Output(MODEL.shift(shift))
    pkf.FixedLagSmoother(MODEL, 3) >> pkf.Output(MODEL)


@pytest.mark.filterwarnings("error")
def test_any_periodic_member_out_of_step_warns():
    def stepped(block):
        block.run(np.zeros((4, block.ninputs)), 0)
        return block

    K = np.arange(6.0).reshape(3, 1, 2)
    for make in (
        lambda: pkf.Gain(K),
        lambda: pkf.Predictor(MODEL, 1),
        lambda: pkf.Noise(np.arange(1, 4)[:, None, None] * np.eye(2), 0),
        lambda: pkf.Function(np.tanh, 2) >> pkf.Gain(K),
        lambda: pkf.Parallel(pkf.Select(0), pkf.Gain(K)),
        lambda: pkf.KalmanFilter(changed(MODEL, R=3, inputs=["p", "q"])),
    ):
        with pytest.warns(UserWarning, match=r"out of (step.*1 more sample|phase.*shift\(1\))"):
            stepped(pkf.KalmanFilter(MODEL)) >> make()
        pkf.KalmanFilter(MODEL) >> make()
    stepped(pkf.KalmanFilter(MODEL)) >> stepped(pkf.Gain(K))
    stepped(pkf.KalmanFilter(MODEL)) >> pkf.Gain(K[:2])  # no period in common
    with pytest.warns(UserWarning, match=r"shift\(2\)"):
        pkf.KalmanFilter(MODEL) >> pkf.Predictor(MODEL, 2) >> pkf.Output(MODEL.shift(1))


@pytest.mark.parametrize("name", ["ninputs", "noutputs", "ncontrols", "model", "lag", "R", "P"])
def test_parameters_cannot_be_assigned(name):
    with pytest.raises(AttributeError, match=name):
        setattr(pkf.FixedLagSmoother(MODEL, 4), name, 1)


def test_a_block_that_skips_its_constructor_is_told():
    class Forgetful(pkf.Block):
        def __init__(self):
            pass

    for call in (Forgetful().step, Forgetful().run, lambda _: Forgetful() >> pkf.Delay()):
        with pytest.raises(AttributeError, match=r"super\(\).__init__"):
            call([1.0])


def test_a_step_that_the_clock_cannot_hold_exactly():
    seconds = np.arange(92) / 30
    z = pd.DataFrame(np.ones((90, 2)), pd.to_timedelta(seconds[:90], unit="s"))
    ahead = pkf.forecast(MODEL, z, 0, steps=2)
    close(ahead.to_pandas().index.total_seconds(), seconds[90:], 1e-6)
    close(ahead.plot().lines[0].get_xdata(), seconds[90:], 1e-6)
    assert pkf.forecast(MODEL, z, 0, steps=1).plot().lines[0].get_marker() == "o"
    plt.close("all")
    with pytest.raises(ModelError, match="shift the phase"):
        pkf.KalmanFilter(MODEL).run(z.drop(z.index[40]), 0)


def test_a_block_without_a_width_starts_from_its_own_state():
    block = pkf.Delay(1, initial=7)
    system = block.to_iosystem(inputs=1)
    close(control.input_output_response(system, np.arange(3), [1, 2, 3], block.state).outputs, [7, 1, 2])


def test_one_rate_serves_all_outputs():
    assert multirate(BASE[0], 2, Q=1, R=1).sampled.tolist() == [[True, True], [False, False]]
