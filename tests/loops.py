"""What the tests of loops and hosts share: a plant, blocks that a user might write, and a loop by hand."""

import control
import numpy as np
from oracle import changed

from pkf_blocks import Block
from systems import multirate

DT = 0.1
X0 = np.array([1.0, -0.5, 0.2])


def cart(D=0.0):
    """A continuous plant, its multirate model, and that model without process noise."""
    F = [[0, 1, 0], [0, 0.1, 1], [0, 0, -2]]
    plant = control.ss(F, [[0], [0], [2]], [[0, 1, 0.5], [1, 0, 0]], [[D], [-D]], outputs=["speed", "fix"])
    model = multirate(plant.sample(DT), [1, 3], Q=np.diag([1e-3, 1e-2, 1e-1]), R=np.diag([0.01, 0.04]))
    return plant, model, changed(model, Q=0, **model._labels())


def sensor_noise(steps):
    """The v that the cart draws from seed 0, with zeros where it is not sampled."""
    return np.nan_to_num(cart()[2].simulate(steps, rng=0).z)


def by_hand(model, gain, w, v, x0=X0, P0=None, predictor=False, plant=None):
    """The textbook Kalman filter and u = -gain[k] xhat. Returns x, u and xhat."""
    plant, rows = plant or model, []
    x, mean, P = x0, np.zeros(model.nstates), np.eye(model.nstates) if P0 is None else P0
    for t in range(len(v)):
        k = t % model.period
        seen, A, G = model.sampled[k], model.A[k], model.G[k]
        C, K = model.C[k][seen], gain[t % len(gain)]
        u = -K @ mean
        z = plant.C[k] @ x + plant.D[k] @ u + plant.offset[k] + v[t]
        e = (z - model.C[k] @ mean - model.D[k] @ u - model.offset[k])[seen]
        S = C @ P @ C.T + model.R[k][np.ix_(seen, seen)]
        estimate = mean if predictor else mean + P @ C.T @ np.linalg.solve(S, e)
        u = -K @ estimate
        rows.append((x, u, estimate))
        L = (A @ P @ C.T + G @ model.N[k][:, seen]) @ np.linalg.inv(S)
        mean, P = A @ mean + model.B[k] @ u + L @ e, A @ P @ A.T + G @ model.Q[k] @ G.T - L @ S @ L.T
        x = plant.A[k] @ x + plant.B[k] @ u + w[t]
    return tuple(np.array(part) for part in zip(*rows, strict=True))


class Observer(Block):
    """A constant-gain observer in plain Python. Its output does not depend on u, but nothing says so."""

    def __init__(self, model):
        super().__init__(2, 3, state=[0.5, 0, 0], ncontrols=1, dt=DT)
        self.A, self.B, self.C = model.A[0], model.B[0], model.C[0]

    def update(self, state, z, u):
        estimate = state + np.array([0.1, 0.5, 0.2]) * (z[0] - self.C[0] @ state)
        return self.A @ estimate + self.B @ u, estimate


class Summer(Block):
    """The running sum of z - u, from 1."""

    def __init__(self):
        super().__init__(1, state=[1.0], ncontrols=1)

    def update(self, state, z, u):
        return state + z - u, state + z - u
