"""Plants for the servo tests, and the servo loop written out from its equations."""

import control
import numpy as np

from systems import PeriodicSystem, discretize, multirate, steady_state

RIPPLE = 0.7  # radians per unit time


def motor(**options):
    plant = control.ss([[0, 1], [0, -0.5]], [[0], [1]], [[1, 0]], 0, inputs="volts", outputs="angle")
    return multirate(plant.sample(0.25), Q=1e-3, R=1e-2, **options)


def _two_by_two():
    rng = np.random.default_rng(3)
    A, B, C = 0.6 * rng.normal(size=(3, 3, 3)), rng.normal(size=(3, 3, 2)), rng.normal(size=(3, 3, 3))
    return PeriodicSystem(A, B, C, Q=0.1, R=0.1, sampled=[[1, 1, 0], [1, 0, 1], [1, 1, 1]])


def _spring(t):
    return control.ss([[0, 1], [-2 - np.cos(np.pi * t), -0.3]], [[0], [1]], [[1, 0]], 0)


# Each is a function that gives the plant and the outputs to track.
PLANTS = {
    "varying": lambda: (PeriodicSystem([0.5, 1.2], B=[1, 2], C=1, Q=0.1, R=0.1), [0]),
    "unstable": lambda: (PeriodicSystem([2, 1.2], B=1, C=[1.5, 0.5], Q=0.1, R=0.1), [0]),
    "several outputs": lambda: (_two_by_two(), [2, 0]),
    "slow sensor": lambda: (motor(every=[4], first=[1]), [0]),
    "held input": lambda: (motor(every=[2], hold=[3]), [0]),
    "feedthrough": lambda: (PeriodicSystem([0.5, 1.2], [1, 2], 1, [0.3, -0.4], Q=0.1, R=0.1), [0]),
    "offset": lambda: (PeriodicSystem([0.5, 1.2], B=[1, 2], C=1, offset=[[3], [-1]], Q=0.1, R=0.1), [0]),
    "uneven": lambda: (discretize(_spring, [0.3, 0.7, 0.4, 0.6], noise_density=0.1, R=0.1), [0]),
}


def without_noise(plant, gain=1.0):
    """The plant without its noise, and with its input multiplied by `gain`."""
    kept = {key: getattr(plant, key) for key in ("offset", "sampled", "dt", "intervals")}
    labels = {"inputs": plant.input_labels, "outputs": plant.output_labels}
    return PeriodicSystem(plant.A, gain * plant.B, plant.C, gain * plant.D, **kept, **labels)


def load(plant, steps):
    """A constant and a sinusoid, different at each input."""
    lengths = np.resize(plant.dt if plant.intervals is None else plant.intervals, steps)
    inputs = np.arange(plant.ninputs)
    return 0.4 - inputs + 0.3 * np.sin(RIPPLE * (np.cumsum(lengths) - lengths)[:, None] + 1 + inputs)


def textbook_loop(plant, law, r, d, predictor=False, limits=(-np.inf, np.inf)):
    """The outputs, sampled or not, and the inputs of a noiseless plant under the steady filter and law."""
    model, design = law.model, steady_state(law.model)
    x, xhat, outputs, inputs = np.zeros(plant.nstates), np.zeros(model.nstates), [], []
    for t, reference in enumerate(np.broadcast_to(r, (len(d), len(law.track)))):
        k, j = t % plant.period, t % len(law.gain)
        error = plant.C[k] @ x + plant.D[k] @ d[t] - model.C[k] @ xhat
        estimate = xhat if predictor else xhat + design.filter_gain[k] @ error
        u = np.clip(-law.gain[j] @ estimate + law.reference_gain[j] @ reference + law.bias[j], *limits)
        error += (plant.D[k] - model.D[k]) @ u
        outputs.append(plant.C[k] @ x + plant.D[k] @ (u + d[t]) + plant.offset[k])
        inputs.append(u)
        x = plant.A[k] @ x + plant.B[k] @ (u + d[t])
        xhat = model.A[k] @ xhat + model.B[k] @ u + design.predictor_gain[k] @ error
    return np.array(outputs), np.array(inputs)
