"""Continuous periodic plants with known answers, and their sampling by scipy's integrators."""

import control
import numpy as np
from numpy import cos, sin
from scipy.integrate import solve_ivp


def free(A):
    return control.ss(A, np.zeros((len(A), 1)), np.eye(1, len(A)), 0)


def fast_mode(t):
    """Exponents 0 and -24, with period 2 pi."""
    return free([[0, 1], [-10 * cos(t), -24 - 10 * sin(t)]])


def zhou_hagiwara(t):
    """Exponents -1 and -2, with period pi. Cantoni and Sandberg give its H-infinity norm as 1.7639."""
    A = [[-1 - sin(2 * t) ** 2, 2 - sin(4 * t) / 2], [-2 - sin(4 * t) / 2, -1 - cos(2 * t) ** 2]]
    return control.ss(A, [[0], [1]], [[1, 1]], 1)


def bittanti_colaneri(t):
    """Exponents -1 and -3, with period 2 pi."""
    return free([[-1 + sin(t), 0], [1 - cos(t), -3]])


def even(period, count):
    return np.full(count, period / count)


def integrated(plant, start, end, W, method="DOP853"):
    """A, B and Q of one interval, from their differential equations in forward time."""
    n, r = plant(start).B.shape

    def rates(t, packed):
        now, (Phi, held, Q) = plant(t), np.hsplit(packed.reshape(n, -1), [n, n + r])
        return np.hstack([now.A @ Phi, now.A @ held + now.B, now.A @ Q + Q @ now.A.T + W(t)]).ravel()

    last = solve_ivp(rates, (start, end), np.eye(n, 2 * n + r).ravel(), method, rtol=1e-12, atol=1e-15).y[
        :, -1
    ]
    return np.hsplit(last.reshape(n, -1), [n, n + r])
