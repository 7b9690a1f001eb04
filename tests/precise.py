"""Dense Gaussian conditioning with 300 digits, on a model unrolled into one set of matrices for each row."""

import math
from types import SimpleNamespace

import mpmath
import numpy as np
from oracle import KEYS

HUGE = 1e100  # stands for an infinite variance


def unrolled(model, steps, phase=None, R=None):
    """The matrices of each row, which a test may change."""
    phase = np.arange(steps) % model.period if phase is None else phase
    rows = [SimpleNamespace(**{key: getattr(model, key)[k] for key in KEYS}) for k in phase]
    for row, own in zip(rows, [] if R is None else R, strict=False):
        row.R = np.nan_to_num(own if np.ndim(own) == 2 else np.diag(np.atleast_1d(own)))
    return rows


def _rounded(M):
    M = np.array(M, float)
    return np.where(np.abs(M) > HUGE**0.5, np.copysign(np.inf, M), np.where(np.abs(M) < HUGE**-0.5, 0.0, M))


@mpmath.workdps(300)
def conditioned(rows, z, u=None, x0=0.0, P0=1.0, gate=np.inf, kept=np.inf, number=mpmath.mpf):
    """Keep the joint Gaussian of all the states so far, and condition it on one reading after another.

    The fields are those of `Estimate` and `Smoothed`, with `x` and `P` for the step after the last.
    Only the first `kept` states are smoothed, which makes a long record affordable.
    """
    exact = np.vectorize(lambda value: number(float(value)), otypes=[object])
    (m, n), found = rows[0].C.shape, []
    P0 = np.diag(np.full(n, P0)) if np.ndim(P0) == 0 else P0
    mean, cov, loglik = exact(np.broadcast_to(x0, n)), exact(np.minimum(P0, HUGE)), 0.0
    for t, (row, sample) in enumerate(zip(rows, np.reshape(z, (len(rows), m)), strict=True)):
        now, old = slice(len(mean) - n, len(mean)), len(mean)
        step = {"x_pred": mean[now], "P_pred": cov[now, now], "rejected": np.zeros(m, bool)}
        # Append the next state and the sample.
        M, G, Q, N, R = map(exact, (np.vstack([row.A, row.C]), row.G, row.Q, row.N, row.R))
        known = np.concatenate([np.zeros(n), row.offset])
        added = M @ mean[now] + exact(known if u is None else known + np.vstack([row.B, row.D]) @ u[t])
        shared, noise = M @ cov[now], np.block([[G @ Q @ G.T, G @ N], [N.T @ G.T, R]])
        mean, cov = (
            np.append(mean, added),
            np.block([[cov, shared.T], [shared, shared[:, now] @ M.T + noise]]),
        )
        step["innovation_cov"] = cov[-m:, -m:]
        step["innovations"] = np.where(row.sampled, sample - np.array(mean[-m:], float), np.nan)
        if gate < np.inf:
            step["rejected"] = step["innovations"] ** 2 > gate**2 * _rounded(np.diag(cov)[-m:])
        for i in np.flatnonzero(row.sampled & ~np.isnan(sample) & ~step["rejected"]):
            j = old + n + i
            variance, e = cov[j, j], number(float(sample[i])) - mean[j]
            if variance > HUGE**-0.5:
                loglik -= math.log(2 * math.pi * float(variance) / (HUGE if variance > HUGE**0.5 else 1)) / 2
                loglik -= float(e * e / variance) / 2
                gain = cov[j] / variance
                mean, cov = mean + gain * e, cov - np.outer(gain, cov[j])
        found.append(step | {"x_filt": mean[now], "P_filt": cov[now, now]})
        staying = np.r_[: old - n * (t >= kept), old : old + n]
        mean, cov = mean[staying], cov[np.ix_(staying, staying)]
    result = {key: _rounded([step[key] for step in found]) for key in found[0]}
    blocks = _rounded([cov[t : t + n, t : t + n] for t in range(0, len(mean), n)])
    means = _rounded(mean).reshape(-1, n)
    result |= {"x_smooth": means[:-1], "P_smooth": blocks[:-1], "x": means[-1], "P": blocks[-1]}
    return SimpleNamespace(**result | {"rejected": result["rejected"] > 0, "loglik": loglik})


def agree(actual, expected, tolerance=1e-10):
    """The same infinities and gaps, and the rest near, relative to the largest finite entry expected."""
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    assert actual.shape == expected.shape
    size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * size)
