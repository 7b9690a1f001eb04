"""A Kalman filter written from the textbook's equations, with the calls of `KalmanFilter`.

It works in 80 decimal digits, so a variance of 1e30 can stand for a diffuse one.
"""

import decimal

import numpy as np
from oracle import iterated_lyapunov
from scipy.linalg import block_diag

DIGITS, HUGE = decimal.Context(prec=80), 1e30


def wide(values):
    values = np.asarray(values, float)
    return np.array([decimal.Decimal(v) for v in values.flat], object).reshape(values.shape)


def solve(S, B):
    """S^-1 B for a positive definite S, by Gauss-Jordan elimination."""
    M = np.hstack([S, B])
    for i in range(len(S)):
        M[i] = M[i] / M[i, i]
        for j in range(len(S)):
            if j != i:
                M[j] = M[j] - M[j, i] * M[i]
    return M[:, len(S) :]


class Textbook:
    """Call it inside ``decimal.localcontext(DIGITS)``."""

    def __init__(self, model, P0, gate):
        self.model, self.gate, self.phase = model, gate, 0
        self.follows_phase = P0 is None  # a stationary start is that of the first sample's phase
        self.mean, self.cov = wide(np.zeros(model.nstates)), self.covariance(P0)
        self.innovation = np.full(model.noutputs, np.nan)
        self.rejections = np.zeros(model.noutputs, int)
        self.corrected, self.readings, self.noise = False, [], np.zeros((0, 0))

    def covariance(self, P):
        n = self.model.nstates
        if P is None:
            P = iterated_lyapunov(self.model, 200)[self.phase]
        elif isinstance(P, str):
            P = np.diag(np.full(n, np.inf))
        return wide(np.where(np.isinf(P), HUGE, P))

    def set_phase(self, phase):
        self.phase = phase
        if self.follows_phase:
            self.cov = self.covariance(None)

    def assign(self, x=None, P=None):
        self.mean, self.cov = self.posterior()[:2]
        self.readings, self.noise = [], np.zeros((0, 0))
        if x is not None:
            self.mean = wide(x)
        if P is not None:
            self.cov, self.follows_phase = self.covariance(P), False

    def correct(self, z, u, phase=None, R=None, C=None):
        """Each channel is gated against the prediction, and then joins the readings of this step."""
        if phase is not None:
            self.set_phase(phase)
        model, k = self.model, self.phase
        if not self.corrected:
            self.innovation = np.full(model.noutputs, np.nan)
        self.corrected, self.follows_phase = True, False
        C, R = model.C[k] if C is None else C, model.R[k] if R is None else R
        R, used = np.diag(R) if R.ndim == 1 else R, []
        for i in np.flatnonzero(~np.isnan(z) & model.sampled[k]):
            c = wide(C[i])
            e = wide(z[i] - model.offset[k, i] - model.D[k, i] @ u).item() - c @ self.mean
            self.innovation[i] = float(e)
            if self.gate and float(e) ** 2 > self.gate**2 * (float(c @ self.cov @ c) + R[i, i]):
                self.rejections[i] += 1
            else:
                used.append(i)
                self.readings.append((i, c, e))
        self.noise = block_diag(self.noise, R[np.ix_(used, used)]) if used else self.noise

    def posterior(self):
        """x[k|k], its covariance, E[G w | z], the covariance that z takes from G w, and that of x with it."""
        n, k = self.model.nstates, self.phase
        if not self.readings:
            return self.mean, self.cov, wide(np.zeros(n)), *wide(np.zeros((2, n, n)))
        channels, C, e = (np.array(part) for part in zip(*self.readings, strict=True))
        GN = wide(self.model.G[k] @ self.model.N[k][:, channels])
        S = C @ self.cov @ C.T + wide(self.noise)
        L, J = solve(S, C @ self.cov).T, solve(S, GN.T).T
        return self.mean + L @ e, self.cov - L @ C @ self.cov, J @ e, J @ GN.T, -L @ GN.T

    def predict(self, u, A=None, B=None, Q=None):
        model, k = self.model, self.phase
        A, B = wide(model.A[k] if A is None else A), model.B[k] if B is None else B
        Q = model.G[k] @ model.Q[k] @ model.G[k].T if Q is None else Q
        x, P, w, explained, cross = self.posterior()
        self.mean = A @ x + wide(B @ u) + w
        self.cov = A @ P @ A.T + wide((Q + Q.T) / 2) - explained + A @ cross + cross.T @ A.T
        if not self.corrected:
            self.innovation = np.full(model.noutputs, np.nan)
        self.corrected, self.readings, self.noise = False, [], np.zeros((0, 0))
        self.phase, self.follows_phase = (k + 1) % model.period, False

    def step(self, z, u, phase=None, R=None):
        self.correct(z, u, phase, R)
        x = self.posterior()[0].astype(float)
        self.predict(u)
        return x
