"""Random models, and answers found without the library's algorithms."""

from pathlib import Path

import control
import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from systems import PeriodicSystem

ROOT = Path(__file__).parent.parent
KEYS = ("A", "B", "C", "D", "Q", "R", "G", "N", "offset", "sampled")


def outside_file(*parts):
    """Reference problems and data that may be laid beside the repository, and do not ship with it."""
    path = ROOT.parent.joinpath("shared", *parts)
    if not path.exists():
        pytest.skip(f"{path.name} is not available")
    return path


def close(actual, expected, tolerance=1e-10):
    """Agreement relative to the largest expected entry, with equal shapes and NaN in the same places."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    size = np.abs(np.nan_to_num(expected)).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * size)


def monodromy(A):
    M = np.eye(A.shape[1])
    for step in A:
        M = step @ M
    return M


def random_model(seed, n=3, m=2, r=1, p=3, *, cross=True, mask=True, offset=True, radius=0.85):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(p, n, n))
    A *= radius / np.abs(np.linalg.eigvals(monodromy(A))).max() ** (1 / p)
    root = rng.normal(size=(p, n + m, n + m + 2)) / np.sqrt(n + m)
    J = root @ root.mT
    sampled = rng.random((p, m)) > (0.3 if mask else -1)
    sampled[0, 0] = True
    return PeriodicSystem(
        A,
        rng.normal(size=(p, n, r)),
        rng.normal(size=(p, m, n)),
        rng.normal(size=(p, m, r)),
        G=np.eye(n) + 0.3 * rng.normal(size=(p, n, n)),
        Q=J[:, :n, :n],
        N=J[:, :n, n:] * cross,
        R=J[:, n:, n:],
        offset=rng.normal(size=(p, m)) * offset,
        sampled=sampled,
    )


def changed(model, **changes):
    return PeriodicSystem(**{key: getattr(model, key) for key in KEYS} | {"dt": model.dt} | changes)


def in_units(model, state=1.0, channel=1.0, noise=1.0):
    """The model of state * x and channel * z, with every covariance times `noise`."""
    s, c = np.ones(model.nstates) * state, np.ones(model.noutputs) * channel
    return changed(
        model,
        A=s[:, None] * model.A / s,
        B=s[:, None] * model.B,
        G=s[:, None] * model.G,
        C=c[:, None] * model.C / s,
        D=c[:, None] * model.D,
        Q=noise * model.Q,
        N=noise * model.N * c,
        R=noise * model.R * np.outer(c, c),
        offset=model.offset * c,
    )


def record(model, steps, seed=0, gaps=0.0):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(steps, model.ninputs))
    z = model.simulate(steps, u=u, rng=rng).z
    z[rng.random(z.shape) < gaps] = np.nan
    return z, u if model.ninputs else None


def response(system, u, x0=0):
    """The output (T, m) as python-control simulates it."""
    time = np.arange(len(u)) * system.dt
    return control.input_output_response(system, time, u.T, x0, squeeze=False).outputs.T


def iterated_lyapunov(model, periods=400):
    X, out = np.zeros_like(model.A[0]), np.empty_like(model.A)
    for k in np.tile(np.arange(model.period), periods):
        out[k], X = X, model.A[k] @ X @ model.A[k].T + model.G[k] @ model.Q[k] @ model.G[k].T
    return out


class Dense:
    """The joint Gaussian of all states and samples, as linear maps of (x[0], all noises)."""

    def __init__(self, model, z, u=None, x0=None, P0=None):
        n, m, g, steps = model.nstates, model.noutputs, model.Q.shape[1], len(z)
        self.z = np.reshape(z, (steps, m))
        u = np.zeros((steps, model.ninputs)) if u is None else u
        phases = np.arange(steps) % model.period
        noises = [np.block([[model.Q[k], model.N[k]], [model.N[k].T, model.R[k]]]) for k in phases]
        self.cov = block_diag(iterated_lyapunov(model)[0] if P0 is None else P0, *noises)
        basis = np.eye(len(self.cov))
        X, mean = basis[:n], np.zeros(n) if x0 is None else np.asarray(x0, float)
        self.states, self.outputs = [(mean, X)], []
        for t, k in enumerate(phases):
            w, v = np.split(basis[n + t * (g + m) : n + (t + 1) * (g + m)], [g])
            self.outputs.append((model.C[k] @ mean + model.D[k] @ u[t] + model.offset[k], model.C[k] @ X + v))
            mean, X = model.A[k] @ mean + model.B[k] @ u[t], model.A[k] @ X + model.G[k] @ w
            self.states.append((mean, X))
        self.seen = model.sampled[phases] & ~np.isnan(self.z)

    def _data(self, count):
        used = (self.seen & (np.arange(len(self.z)) < count)[:, None]).ravel()
        means, maps = (np.concatenate(part) for part in zip(*self.outputs, strict=True))
        return (self.z.ravel() - means)[used], maps[used]

    def _given(self, target, count):
        (mean, X), (error, Z) = target, self._data(count)
        gain = np.linalg.solve(Z @ self.cov @ Z.T, Z @ self.cov @ X.T).T
        rest = X - gain @ Z
        return mean + gain @ error, rest @ self.cov @ rest.T

    def state(self, k, count):
        """Mean and covariance of x[k] given the first `count` samples."""
        return self._given(self.states[k], count)

    def output(self, k, count):
        return self._given(self.outputs[k], count)

    def each(self, find):
        """Stack the means and the covariances that `find` gives for each step."""
        return tuple(np.array(part) for part in zip(*map(find, range(len(self.z))), strict=True))

    def filtered(self):
        return self.each(lambda k: self.state(k, k + 1))

    def smoothed(self):
        return self.each(lambda k: self.state(k, len(self.z)))

    def loglik(self):
        error, Z = self._data(len(self.z))
        return multivariate_normal.logpdf(error, cov=Z @ self.cov @ Z.T)
