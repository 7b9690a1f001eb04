"""Nonlinear models for the tests, and linear ones that are passed off as nonlinear."""

import control
import numpy as np
from numpy import cos, sin

import pkf_blocks as pkf
from systems import NonlinearModel

FILTERS = {"extended": pkf.ExtendedKalmanFilter, "unscented": pkf.UnscentedKalmanFilter}
DT = 0.5
X0, P0 = np.array([-20.0, 6, -np.pi / 2, 1]), np.diag([1, 1, 0.02, 0.04])
Q, R = np.diag([0.01, 0.01, 1e-3, 1e-3]), np.diag([0.1, 0.02]) ** 2


def move(t, x, u, params):
    """A boat with a position, a heading and a speed, which is turned by u."""
    return np.array([x[0] + DT * x[3] * cos(x[2]), x[1] + DT * x[3] * sin(x[2]), x[2] + DT * u[0], x[3]])


def radar(t, x, u, params):
    return np.array([np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])])


def move_slopes(t, x, u, params):
    c, s = DT * cos(x[2]), DT * sin(x[2])
    return np.array([[1, 0, -x[3] * s, c], [0, 1, x[3] * c, s], [0, 0, 1, 0], [0, 0, 0, 1]])


def radar_slopes(t, x, u, params):
    r = np.hypot(x[0], x[1])
    return np.array([[x[0] / r, x[1] / r, 0, 0], [-x[1] / r**2, x[0] / r**2, 0, 0]])


def boat(update=move, output=radar, **options):
    """From X0 its bearing crosses pi after about 12 steps."""
    labels = {
        "states": ["east", "north", "heading", "speed"],
        "inputs": "turn",
        "outputs": ["range", "bearing"],
    }
    plant = control.nlsys(update, output, dt=DT, **labels)
    return NonlinearModel(plant, **{"Q": Q, "R": R, "angles": "bearing"} | options)


def voyage(steps=30, seed=0, x0=X0):
    """The states, the samples with bearings between -pi and pi, and the inputs."""
    u = 0.05 * sin(np.arange(steps) / 3)[:, None]
    record = boat().simulate(steps, u, x0, rng=seed)
    record.z[:, 1] = np.angle(np.exp(1j * record.z[:, 1]))
    return record.x, record.z, u


def disguised(plant):
    """A StateSpace as a plant of which nothing is known."""
    A, B, C, D = plant.A, plant.B, plant.C, plant.D
    sizes = {"states": len(A), "inputs": B.shape[1], "outputs": len(C), "dt": plant.dt}
    return control.nlsys(lambda t, x, u, _: A @ x + B @ u, lambda t, x, u, _: C @ x + D @ u, **sizes)
