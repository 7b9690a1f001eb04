"""Fits against statsmodels and ssfortran: warm, with standard errors, each side building its own model.

The Nile, CO2 and sunspot series ship with statsmodels. Our variances start at the variance of the series'
steps, and the peers at their own starting values. The monthly series is the log flow of the Fraser River,
where that file lies beside the repository, and otherwise a simulated one of the same length. There
statsmodels starts from the same pure autoregression as one of our searches, in its faster filter mode.
"""

from timing import Row, best_time, in_turns, show  # isort: skip

import time
import warnings
from pathlib import Path

import numpy as np
import ssfortran
from statsmodels import datasets
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.structural import UnobservedComponents

from pkf_blocks import fit, fit_parma
from systems import PeriodicARMA, PeriodicSystem, from_arma, seasonal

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


def level(variances):
    return PeriodicSystem(1.0, C=1.0, R=variances[0], Q=variances[1])


# Level, slope and 11 seasonal dummies, as UnobservedComponents has them.
STRUCTURE = np.eye(13, k=-1)
STRUCTURE[:3] = np.r_[1, 1, [0] * 11], np.r_[0, 1, [0] * 11], np.r_[0, 0, [-1] * 11]


def dummies(variances):
    Q = np.diag(np.r_[variances[1:], np.zeros(10)])
    return PeriodicSystem(STRUCTURE, C=np.r_[1.0, 0, 1, [0] * 10], R=variances[0], Q=Q)


def waves(variances):
    return seasonal(12, 6, R=variances[0], level=variances[1], slope=variances[2], drift=variances[3])


def components(y, *form, diffuse=False, **options):
    """statsmodels' fit. Its default prior is P0 = 1e6, and here the first samples count too."""
    burn = {"use_exact_diffuse": True} if diffuse else {"loglikelihood_burn": 0}
    return UnobservedComponents(y, *form, **options, **burn).fit(disp=False)


def against(work, ours, name, *theirs, target, rounds):
    """Two rows: the time beside the fastest of the peer's ways, and the likelihood beside the first."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        mine, peer = ours(), theirs[0]()
        times = in_turns(ours, *(lambda way=way: way().bse for way in theirs), rounds=rounds)
    ratio = min(times[1:]) / times[0]
    yield Row(work, f"{1e3 * times[0]:.1f} ms; {ratio:.1f} times {name}", f"{target} times", ratio >= target)
    reached = bool(mine.converged and mine.loglik >= peer.llf - 1e-6)
    yield Row("Its log-likelihood", f"{mine.loglik:.6f}", f"{name}: {peer.llf:.6f}", reached)


def classics():
    nile = datasets.nile.load_pandas().data["volume"].to_numpy()
    co2 = datasets.co2.load_pandas().data["co2"].resample("MS").mean().to_numpy()
    spots = datasets.sunspots.load_pandas().data["SUNACTIVITY"].to_numpy()
    steps = np.nanvar(np.diff(co2))

    def fortran(kind):
        parts = [ssfortran.Irregular(), ssfortran.Trend(), ssfortran.Seasonal(12, kind)]
        return ssfortran.StructuralModel(co2, parts).fit()

    yield from against(
        "fit, the Nile's local level, diffuse",
        lambda: fit(level, [np.diff(nile).var()] * 2, nile, P0="diffuse"),
        "statsmodels",
        lambda: components(nile, "llevel", diffuse=True),
        lambda: components(nile, "llevel"),
        target=3,
        rounds=25,
    )
    yield from against(
        "fit, monthly CO2, trend and 12 seasons, P0 = 1e6",
        lambda: fit(dummies, [steps] * 4, co2, P0=1e6),
        "statsmodels",
        lambda: components(co2, "lltrend", seasonal=12),
        target=3,
        rounds=3,
    )
    for build, kind, how in ((dummies, "dummy", "diffuse"), (waves, "trig", "diffuse, through seasonal")):
        yield from against(
            f"The same, {how}",
            lambda build=build: fit(build, [steps] * 4, co2, P0="diffuse"),
            "ssfortran",
            lambda kind=kind: fortran(kind),
            target=1,
            rounds=5,
        )
    yield from against(
        "fit_parma, sunspots, ARMA(2, 1)",
        lambda: fit_parma(spots, 1, (2, 1)),
        "statsmodels",
        lambda: ARIMA(spots, order=(2, 0, 1)).fit(),
        target=2,
        rounds=15,
    )


def periodic():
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
    mine, tried = best_time(lambda: fit_parma(y, PERIOD, "auto"), 3), fit_parma(y, PERIOD, "auto").candidates
    measured = f"{mine:.2f} s for {len(tried)} models; {theirs / mine:.0f} times statsmodels' one fit above"
    yield Row('The same series, order="auto"', measured, "1 times", theirs > mine)


def rows():
    yield from classics()
    yield from periodic()


if __name__ == "__main__":
    show(rows())
