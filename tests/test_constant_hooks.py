"""python-control's functions for constant systems work at period 1, and otherwise name the call to use."""

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracle import close

import pkf_blocks as pkf
import systems
from systems import ModelError, PeriodicSystem

PLANT = control.ss([[0.9, 0.2], [-0.2, 0.7]], [[0], [1]], [[1, 0.5]], 0, 0.1)
CONSTANT = systems.from_control(PLANT, Q=1, R=1)
PERIODIC = PeriodicSystem([2, 0.1], B=1, C=1)


def bode_lines(system):
    lines = [line.get_xydata() for each in control.bode_plot(system).lines.flat for line in each]
    plt.close("all")
    return lines


@pytest.mark.parametrize(
    ("call", "instead"),
    [
        (control.poles, "systems.multipliers"),
        (control.zeros, "systems.zeros"),
        (lambda s: control.damp(s, doprint=False), "systems.floquet"),
        (control.dcgain, "systems.frequency_response"),
        (lambda s: control.frequency_response(s, [1, 2]).complex, "systems.frequency_response"),
        (lambda s: control.pole_zero_map(s).poles, "systems.multipliers"),
        (lambda s: control.minreal(s, verbose=False).poles(), "systems.from_lifted"),
        (lambda s: control.linearize(s, 0, 0).A, r"model\[k\].*systems.floquet"),
        (bode_lines, "systems.frequency_response"),
    ],
)
def test_hooks(call, instead):
    close(call(CONSTANT), call(PLANT))
    with pytest.raises(ModelError, match=instead):
        call(PERIODIC)


@pytest.mark.parametrize("model", [CONSTANT, PERIODIC])
def test_calls_that_cannot_take_a_model_name_the_one_that_does(model):
    for call, instead in ((control.dlqr, "systems.lqr"), (control.dlqe, "systems.steady_state")):
        with pytest.raises(ModelError, match=instead):
            call(model, 1, 1)
    with pytest.raises(ModelError, match=r"systems\.frequency_response"):
        control.nyquist_plot(model)
    with pytest.raises(ModelError, match=r"lqg.*estimator"):
        model.feedback(pkf.Gain(1))
    plt.close("all")


def test_what_worked_before_still_does():
    assert np.array([CONSTANT, PERIODIC])[1] is PERIODIC
    assert np.array([CONSTANT, PERIODIC], object)[0] is CONSTANT
    close((np.array([[2.0]]) * PERIODIC).C, 2 * PERIODIC.C)
    assert not hasattr(PERIODIC, "plot")
    close(control.linearize(systems.multirate(PLANT, 3, Q=1, R=1), 0, 0).A, PLANT.A)
    with pytest.warns(UserWarning, match="one phase"):
        close(control.linearize(PERIODIC, 0, 0, t=1).A, [[0.1]])
