"""A PARMA(1,1) fit of period 12, against the same model written on statsmodels' MLEModel.

The series is the log monthly flow of the Fraser River, where that file lies beside the repository, and
otherwise a simulated one of the same length. statsmodels starts from the same pure autoregression as one
of our searches, in the faster of its filter modes. Both sides compute standard errors.
"""

from timing import Row, best_time, show  # isort: skip

import time
import warnings
from pathlib import Path

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel

from pkf_blocks import fit_parma
from systems import PeriodicARMA, from_arma

FRASER = Path(__file__).resolve().parents[2] / "shared" / "data" / "fraser_hope_monthly.csv"
PERIOD = 12


class Parma(MLEModel):
    """Parameters by phase: ar, ma, log variance, mean. The state is (y - mean, ma[next] e)."""

    def __init__(self, y):
        super().__init__(y, k_states=2, k_posdef=1)
        self["design"] = [[1.0, 0.0]]
        self.phase = np.arange(len(y)) % PERIOD

    def update(self, params, **options):
        ar, ma, log_variance, mean = super().update(params, **options).reshape(4, PERIOD)
        A, G = np.zeros((PERIOD, 2, 2), ar.dtype), np.ones((PERIOD, 2, 1), ar.dtype)
        A[:, 0, 0], A[:, 0, 1], G[:, 1, 0] = np.roll(ar, -1), 1, np.roll(ma, -2)
        Q = np.exp(np.roll(log_variance, -1))[:, None, None]
        for key, table in (
            ("transition", A),
            ("selection", G),
            ("state_cov", Q),
            ("obs_intercept", mean[:, None]),
        ):
            self[key] = table[self.phase].transpose(*range(1, table.ndim), 0)
        cycle, noise = np.eye(2), np.zeros((2, 2))
        for step, added in zip(A, G @ Q @ G.mT, strict=True):
            cycle, noise = step @ cycle, step @ noise @ step.T + added
        # Solved without conjugation, which would spoil statsmodels' complex-step derivatives.
        P0 = np.linalg.solve(np.eye(4) - np.kron(cycle, cycle), noise.ravel()).reshape(2, 2)
        self.ssm.initialize_known(np.zeros(2), P0)


def series():
    if FRASER.exists():
        return "Fraser River", np.log(np.genfromtxt(FRASER, delimiter=",", skip_header=1)[:, 2])
    wave = np.cos(2 * np.pi * np.arange(PERIOD) / PERIOD)
    arma = PeriodicARMA(
        (0.6 + 0.2 * wave)[:, None], (0.3 - 0.2 * wave)[:, None], 0.04 + 0.01 * wave, 8 - wave
    )
    return "simulated", from_arma(arma).simulate(1272, rng=0).z[:, 0]


def parameters(arma):
    ma = arma.ma[:, 0] if arma.ma.size else np.zeros(PERIOD)
    return np.concatenate([arma.ar[:, 0], ma, np.log(arma.variance), arma.mean])


def rows():
    name, y = series()
    ours, peer = fit_parma(y, PERIOD, (1, 1)), Parma(y)
    start = parameters(fit_parma(y, PERIOD, 1).arma)
    speeds = {}
    for peer.ssm.filter_univariate in (False, True):
        assert abs(peer.loglike(parameters(ours.arma)) - ours.loglik) < 1e-8 * abs(ours.loglik)
        speeds[peer.ssm.filter_univariate] = best_time(lambda: peer.loglike(start, complex_step=True), 20)
    peer.ssm.filter_univariate = min(speeds, key=speeds.get)

    fits = []
    for method in ("lbfgs", "bfgs"):
        begun = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = peer.fit(start, method=method, maxiter=1000, maxfun=10**6, disp=False, cov_type="opg")
        assert result.bse.shape == start.shape
        fits.append((time.perf_counter() - begun, result.llf))
    theirs, highest = min(fits)[0], max(loglik for _, loglik in fits)
    mine = best_time(lambda: fit_parma(y, PERIOD, (1, 1)), 3)
    work = f"fit_parma, PARMA(1,1) of period 12, {len(y)} months ({name})"
    measured = f"{mine:.2f} s; {theirs / mine:.0f} times statsmodels ({theirs:.1f} s)"
    yield Row(work, measured, "10 times", theirs >= 10 * mine)
    reached = bool(ours.converged and ours.loglik >= highest - 1e-8)
    yield Row("Its log-likelihood", f"{ours.loglik:.6f}", f"statsmodels' {highest:.6f}", reached)


if __name__ == "__main__":
    show(rows())
