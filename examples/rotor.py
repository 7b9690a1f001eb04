"""A flapping rotor blade in fast forward flight, from A(t) to periodic LQG.

The blade is rigid and hinged, reverse flow is ignored, and the numbers are illustrative. Time is the
azimuth in radians, and angles are in degrees.
"""

import control
import matplotlib.pyplot as plt
import numpy as np

import systems

LOCK, FLAP_FREQUENCY, SAMPLES = 8.0, 1.05, 24  # Lock number; per revolution; per revolution
STEP = 2 * np.pi / SAMPLES
WEIGHTS = {"Q": np.diag([1.0, 0.0]), "R": 0.1}


def blade(azimuth, advance):
    """Pitch moves the blade most on the advancing side, and hardly at all on the retreating side."""
    s, c, air = advance * np.sin(azimuth), advance * np.cos(azimuth), LOCK / 8
    A = [[0, 1], [-(FLAP_FREQUENCY**2) - air * (4 / 3 * c + 2 * s * c), -air * (1 + 4 / 3 * s)]]
    B = [[0], [air * (1 + 8 / 3 * s + 2 * s**2)]]
    return control.ss(A, B, [[1, 0]], 0, states=["flap", "flap rate"], inputs="pitch", outputs="angle")


def sampled(plant):
    """Gusts are white noise on the flapping moment, and the angle is read to 0.05 degrees."""
    return systems.discretize(plant, [STEP] * SAMPLES, G=[0, 1], noise_density=0.5, R=0.05**2)


def designs(advance):
    """The periodic model, and the controllers designed on it and on the plant averaged over a revolution."""
    model = sampled(lambda t: blade(t, advance))
    around = [blade(t, advance) for t in STEP * np.arange(SAMPLES)]
    A, B = np.mean([each.A for each in around], axis=0), np.mean([each.B for each in around], axis=0)
    averaged = sampled(control.ss(A, B, [[1, 0]], 0))
    constant, periodic = systems.lqg(averaged, **WEIGHTS), systems.lqg(model, **WEIGHTS)
    return model, {"no control": 0 * periodic, "averaged": constant, "periodic": periodic}


def cost(model, controller):
    """The root of the mean of flap**2 + R pitch**2 in the closed loop, from its exact covariance."""
    X = systems.stationary_covariance(model.feedback(controller, sign=1))
    to_pitch = np.concatenate([controller.D @ model.C, controller.C], axis=2)
    pitch = to_pitch @ X @ to_pitch.mT + controller.D**2 * model.R
    return np.sqrt(np.mean(X[:, 0, 0] + WEIGHTS["R"] * pitch.ravel()))


def release(advance, controller, revolutions=2):
    """Let go from one degree. python-control flies the continuous blade, with the pitch held."""
    plant = control.nlsys(lambda t, x, u, _: blade(t, advance).dynamics(t, x, u), states=2, inputs=1)
    x, estimate, pieces = np.array([1.0, 0.0]), np.zeros(controller.nstates), []
    for k in range(revolutions * SAMPLES):
        t = k * STEP
        pitch, estimate = controller.output(t, estimate, x[:1]), controller.dynamics(t, estimate, x[:1])
        times = np.linspace(t, t + STEP, 5)
        states = control.input_output_response(
            plant, times, pitch[0], x, solve_ivp_kwargs={"rtol": 1e-7}
        ).states
        pieces.append(np.column_stack([times, states[0]])[:-1])
        x = states[:, -1]
    return np.concatenate(pieces).T


figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
advances, costs = np.linspace(0, 1.2, 13), {"no control": [], "averaged": [], "periodic": []}
for advance in advances:
    model, controllers = designs(advance)
    for name, controller in controllers.items():
        costs[name].append(cost(model, controller))
for name, values in costs.items():
    left.plot(advances, values, "o-", markersize=3, label=name)
left.set(xlabel="advance ratio", ylabel="root mean cost (degrees)", title="In gusts", ylim=0)
left.legend()

print(f"At an advance ratio of {advance}:\n{'':12}{'slowest exponent':>18}{'root mean cost':>16}")
for name, controller in controllers.items():
    loop = model.feedback(controller, sign=1)
    slowest = systems.floquet(model if name == "no control" else loop).exponents[0].real
    print(f"{name:12}{slowest:18.3f}{costs[name][-1]:16.3f}")
    azimuth, flap = release(advance, controller)
    (line,) = right.plot(azimuth / (2 * np.pi), flap, label=name)
    predicted = control.input_output_response(
        loop, STEP * np.arange(2 * SAMPLES), 0, np.eye(loop.nstates)[0]
    ).outputs
    right.plot(np.arange(2 * SAMPLES) / SAMPLES, predicted, ".", color=line.get_color(), markersize=4)
    assert np.abs(predicted - flap[::4]).max() < 1e-4
right.set(xlabel="revolutions", ylabel="flap (degrees)", title=f"Released at an advance ratio of {advance}")
right.text(
    0.98,
    0.03,
    "lines: continuous plant\ndots: sampled model",
    ha="right",
    fontsize="small",
    transform=right.transAxes,
)
figure.savefig("rotor.png", dpi=90)
