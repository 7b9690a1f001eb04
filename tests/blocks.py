"""One of every kind of block, for the tests that all blocks must pass."""

import control
import numpy as np
from oracle import changed, random_model

import pkf_blocks as pkf
from systems import NonlinearModel, lqr


class Average(pkf.Block):
    def __init__(self):
        super().__init__(2, state=np.zeros(2))

    def update(self, state, z, u):
        state = 0.9 * state + 0.1 * z
        return state, state


def delayable(model):
    return changed(model, B=None, D=None, sampled=None)


def square():
    return random_model(11, n=2, m=2, r=0, cross=False, mask=False)


def controller():
    model = changed(random_model(13, r=1, mask=False), D=0)
    return pkf.Controller(pkf.KalmanFilter(model), lqr(model, 1, 1), limits=(-0.3, 0.4))


def sway(t, x, u, params):
    return 0.5 * np.sin(x[::-1])


def bent():
    plant = control.nlsys(sway, states=2, inputs=0, outputs=2, dt=1)
    return NonlinearModel(plant, Q=1, R=1, every=[1, 2])


# Each takes a model with two outputs and no inputs, or for the filters any model, and takes two channels.
FILTERS = {
    "kalman": pkf.KalmanFilter,
    "sqrt": lambda model: pkf.KalmanFilter(model, form="sqrt"),
    "gate": lambda model: pkf.KalmanFilter(model, gate=2),
    "steady": pkf.SteadyStateFilter,
    "fir": pkf.FIRFilter,
    "chandrasekhar": pkf.ChandrasekharFilter,
    "lag": lambda model: pkf.FixedLagSmoother(model, 3),
    "point": lambda model: pkf.FixedPointSmoother(model, 4),
    "late": lambda model: pkf.LateMeasurementFilter(model, 2),
}
BLOCKS = FILTERS | {
    "random delay filter": lambda model: pkf.RandomDelayFilter(delayable(model), 0.3),
    "random delay smoother": lambda model: pkf.RandomDelayFilter(delayable(model), 0.3, 2),
    "predictor": lambda _: pkf.Predictor(square(), 3),
    "linear": lambda _: pkf.Linear(random_model(12, r=2)),
    "gain": lambda _: pkf.Gain(np.arange(12.0).reshape(3, 2, 2)),
    "output": lambda _: pkf.Output(square()),
    "select": lambda _: pkf.Gain(np.eye(2)) >> pkf.Select([1]),
    "delay": lambda _: pkf.Gain(np.eye(2)) >> pkf.Delay(3),
    "function": lambda _: pkf.Gain(np.eye(2)) >> pkf.Function(np.tanh),
    "noise": lambda _: pkf.Noise(np.eye(2), 1),
    "network": lambda model: pkf.RandomDelay(0.3, 1) >> pkf.Dropout(0.2, 2) >> pkf.KalmanFilter(model),
    "parallel": lambda model: pkf.Parallel(pkf.SteadyStateFilter(model), Average()),
    "controller": lambda _: controller(),
    "extended": lambda _: pkf.ExtendedKalmanFilter(bent(), P0=1),
    "unscented": lambda _: pkf.UnscentedKalmanFilter(bent(), P0=1),
    "user": lambda _: Average(),
}
