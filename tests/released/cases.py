"""What is stored, written against the released API alone so that both versions can build it."""

import inspect

import numpy as np

import pkf_blocks as pkf
import systems

MODEL = systems.PeriodicSystem(
    [[[0.9, 0.2], [0.0, 0.5]], [[0.4, -0.3], [0.6, 0.7]]],
    [[0.0], [1.0]],
    [[1.0, 0.0], [0.5, 1.0]],
    Q=np.diag([0.3, 0.2]),
    R=np.diag([0.5, 0.1]),
    offset=[[1.0, 2.0], [3.0, 4.0]],
    dt=0.5,
    name="tank",
    inputs=["valve"],
    outputs=["level", "flow"],
    states=["upper", "lower"],
)
FREE = systems.PeriodicSystem(MODEL.A, C=MODEL.C, Q=MODEL.Q, R=MODEL.R)
WAVES = np.sin(np.arange(180.0).reshape(60, 3) ** 2)
Z, U = WAVES[:, :2], WAVES[:, 2:]


class Average(pkf.Block):
    def __init__(self):
        super().__init__(2, state=np.zeros(2))
        self.weight = 0.1

    def update(self, state, z, u):
        state = state + self.weight * (z - state)
        return state, state


class Logged(pkf.KalmanFilter):
    """A user's subclass of a built-in block."""


BLOCKS = {
    "KalmanFilter": lambda: pkf.KalmanFilter(FREE),
    "square roots": lambda: pkf.KalmanFilter(FREE, form="sqrt"),
    "SteadyStateFilter": lambda: pkf.SteadyStateFilter(FREE),
    "FIRFilter": lambda: pkf.FIRFilter(FREE, 1e-3),
    "ChandrasekharFilter": lambda: pkf.ChandrasekharFilter(FREE),
    "RandomDelayFilter": lambda: pkf.RandomDelayFilter(FREE, 0.3),
    "LateMeasurementFilter": lambda: pkf.LateMeasurementFilter(FREE, 2),
    "FixedLagSmoother": lambda: pkf.FixedLagSmoother(FREE, 2),
    "FixedPointSmoother": lambda: pkf.FixedPointSmoother(FREE, 2),
    "Predictor": lambda: pkf.Predictor(FREE, 3),
    "Linear": lambda: pkf.Linear(systems.PeriodicSystem(MODEL.A, np.eye(2), MODEL.C)),
    "holding": lambda: pkf.Linear(
        systems.PeriodicSystem(0.5 * np.eye(2), np.eye(2), MODEL.C), missing="hold"
    ),
    "Gain": lambda: pkf.Gain(MODEL.A),
    "constant": lambda: pkf.Gain(MODEL.A[0]),
    "Output": lambda: pkf.Output(FREE),
    "Select": lambda: pkf.Select([1]),
    "Delay": lambda: pkf.Delay(3),
    "one step": lambda: pkf.Delay(),
    "Function": lambda: pkf.Function(np.tanh),
    "Noise": lambda: pkf.Noise(np.eye(2), 1),
    "Dropout": lambda: pkf.Dropout(0.4, 1),
    "RandomDelay": lambda: pkf.RandomDelay(0.4, 1),
    "Series": lambda: pkf.Delay(2) >> pkf.KalmanFilter(FREE) >> pkf.Output(FREE),
    "Parallel": lambda: pkf.Parallel(Average(), pkf.Gain(MODEL.A)),
    "own": Average,
    "own in a row": lambda: Average() >> Average(),
    "subclass": lambda: Logged(FREE),
}


def build(params):
    return systems.PeriodicSystem(np.tanh(params[:2]), C=1, Q=np.exp(params[2]), R=0.1)


def results(z):
    """`z` is Z, as an array or a table."""
    estimate = pkf.estimate(MODEL, z, U)
    return {
        "Estimate": estimate,
        "Whiteness": estimate.whiteness(3),
        "Smoothed": pkf.smooth(MODEL, z, U),
        "Forecast": pkf.forecast(MODEL, z, U, steps=3, future_u=U[:3]),
    }


def objects():
    y, regulator = build(np.array([1.0, 0.3, 0.0])).simulate(200, rng=0).z, systems.lqr(MODEL, 1, 1)
    design = systems.steady_state(MODEL)
    return results(Z) | {
        "PeriodicSystem": MODEL,
        "PeriodicARMA": systems.PeriodicARMA([[0.5], [0.9]], [[0.3], [0.1]], [1.0, 2.0], [3.0, 4.0]),
        "vector ARMA": systems.to_arma(MODEL),
        "Simulation": MODEL.simulate(9, U[:9], rng=0),
        "SteadyState": design,
        "Regulator": regulator,
        "ErrorCovariance": systems.error_covariance(MODEL, design),
        "Loop": pkf.simulate_loop(MODEL, pkf.KalmanFilter(MODEL), regulator, 9, 0),
        "no covariances": pkf.estimate(MODEL, Z, U, covariances=False),
        "means only": pkf.smooth(MODEL, Z, U, covariances=False),
        "Fit": pkf.fit(build, [0.5, 0.5, 0.0], y),
        "ParmaFit": pkf.fit_parma(y, 2, (1, 1)),
        "ModelError": systems.ModelError("why"),
        "NoSteadyStateError": systems.NoSteadyStateError("why"),
    }


def parameters(function):
    """(name, kind, default) of each argument."""
    return [(p.name, int(p.kind), repr(p.default)) for p in inspect.signature(function).parameters.values()]


def surface(thing):
    """The public attributes of an object, with the arguments of those that are our own methods."""
    found = {}
    for name in dir(thing):
        if not name.startswith("_"):
            member = getattr(type(thing), name, None)
            ours = inspect.isfunction(member) and member.__module__.startswith(("systems", "pkf_blocks"))
            found[name] = parameters(member) if ours else None
    return found
