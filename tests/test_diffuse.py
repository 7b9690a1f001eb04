"""The exact diffuse start."""

import numpy as np
import pytest
import statsmodels.api as sm
from oracle import changed, close, in_units, random_model, record
from precise import agree, conditioned, unrolled
from scipy.optimize import minimize
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter as Reference

from pkf_blocks import FixedLagSmoother, KalmanFilter, estimate, forecast, load, loglikelihood, save, smooth
from systems import ModelError, PeriodicSystem, seasonal

MODEL, CROSSED = (random_model(5, cross=cross, radius=1.1) for cross in (False, True))
SOME = np.array([[np.inf, 0, 0], [0, 2, 1], [0, 1, 3]])
TREND = PeriodicSystem([[1, 1], [0, 1]], C=[1, 0], Q=np.diag([0.5, 0.01]), R=1)
CASES = {
    "correlated": (MODEL, np.inf),
    "one state": (MODEL, SOME),
    "cross": (CROSSED, np.inf),
    "cross, one state": (CROSSED, SOME),
    "cross in one phase": (changed(CROSSED, N=CROSSED.N * [[[0]], [[1]], [[0]]]), np.inf),
    "noise-free": (changed(MODEL, R=np.diag([0, 1.0])), np.inf),
    "singular A": (changed(MODEL, A=np.outer([1, 2, 0.5], [0.5, 0, 1])), np.inf),
    "twin channels": (changed(MODEL, C=[[1, 2, 3], [2, 4, 6]], sampled=True), np.inf),
    "never known": (changed(MODEL, A=[[1, 0, 0], [0, 1, 0], [0, 0, 0.5]], C=[[1, 3, 0], [1, 3, 1]]), np.inf),
}


def check(model, z, u, P0, forms=("auto", "sqrt"), **gate):
    x0 = np.ones(model.nstates)
    truth = conditioned(unrolled(model, len(z)), z, u, x0, P0, **gate)
    for form in forms:
        found, smoothed = (f(model, z, u, x0, P0, form=form, **gate) for f in (estimate, smooth))
        for name in (
            "x_filt",
            "P_filt",
            "x_pred",
            "P_pred",
            "innovations",
            "innovation_cov",
            "rejected",
            "loglik",
        ):
            agree(getattr(found, name), getattr(truth, name))
        agree(smoothed.x_smooth, truth.x_smooth)
        agree(smoothed.P_smooth, truth.P_smooth)
        block = KalmanFilter(model, x0, P0, form=form.replace("auto", "covariance"), **gate)
        for t, sample in enumerate(z):
            agree(block.correct(sample, None if u is None else u[t]), truth.x_filt[t])
            agree(block.P, truth.P_filt[t])
            block.predict()
        agree(block.P, truth.P)
    return truth


@pytest.mark.parametrize("late", [0, 2])
@pytest.mark.parametrize("case", CASES)
def test_against_dense_conditioning(case, late):
    model, P0 = CASES[case]
    z, u = record(model, 7, gaps=0.15)
    z[:late] = np.nan
    agree(loglikelihood(model, z, u, np.ones(3), P0), check(model, z, u, P0).loglik)


def test_at_each_level(level):
    z, u = record(MODEL, 6)
    truth = conditioned(unrolled(MODEL, 6), z, u, P0=np.inf, kept=0)
    found = estimate(MODEL, z, u, P0="diffuse")
    for name in ("x_filt", "P_filt", "loglik"):
        agree(getattr(found, name), getattr(truth, name))


def test_the_gate_judges_only_what_has_a_finite_variance():
    z = np.array([1e4, 3e4, 5e4, 0, 9e4, 11e4])
    assert check(TREND, z, None, np.inf, gate=5).rejected[:, 0].tolist() == [0, 0, 0, 1, 0, 0]


def test_a_record_that_ends_too_soon():
    truth = check(TREND, np.array([np.nan, 3, np.nan]), None, np.inf)
    assert np.isinf(truth.P_smooth[:, 0, 0]).tolist() == [True, False, True]
    assert np.isinf(forecast(TREND, [3.0], P0="diffuse", steps=2).cov).all()
    close(forecast(TREND, [3.0, 5], P0="diffuse", steps=2).mean, [[7], [9]])


@pytest.mark.parametrize("case", ["correlated", "cross", "singular A", "never known"])
def test_units_do_not_decide_when_it_ends(case):
    model, state, channel = CASES[case][0], np.array([3e-12, 1, 7e11]), np.array([3e9, 1e-7])
    z, u = record(model, 7)
    truth = conditioned(unrolled(model, 7), z, u, P0=np.inf)
    other = in_units(model, state, channel)
    found, smoothed = (f(other, z * channel, u, P0="diffuse") for f in (estimate, smooth))
    for x, P, name in (
        (found.x_filt, found.P_filt, "filt"),
        (smoothed.x_smooth, smoothed.P_smooth, "smooth"),
    ):
        variances = np.einsum("tii->ti", getattr(truth, f"P_{name}"))
        agree(np.einsum("tii->ti", P) / state**2, variances)
        agree((x / state)[variances < np.inf], getattr(truth, f"x_{name}")[variances < np.inf])


@pytest.mark.parametrize("seed", range(10))
def test_a_trend_and_seasons_in_mixed_units_with_gaps(seed):
    """Many sums cancel exactly here, and orthogonal steps would leave them nearly cancelled."""
    rng, A = np.random.default_rng(seed), np.eye(8, k=-1)
    A[:2, :2], A[2] = [[1, 1], [0, 1]], [0, 0, *[-1] * 6]
    model = PeriodicSystem(A, C=[1, 0, 1, 0, 0, 0, 0, 0], Q=1, R=1)
    z, units = record(model, 24, seed, gaps=0.3)[0], 10 ** rng.uniform(-5, 5, 8)
    for function, name in ((estimate, "P_filt"), (smooth, "P_smooth")):
        usual, other = (getattr(function(M, z, P0="diffuse"), name) for M in (model, in_units(model, units)))
        agree(np.einsum("tii->ti", other) / units**2, np.einsum("tii->ti", usual))


def test_own_noise_and_phase():
    (z, u), rng = record(MODEL, 7), np.random.default_rng(0)
    given = {"phase": [1, 1, 0, 2, 2, 0, 1], "R": rng.exponential(size=(7, 2))}
    truth = conditioned(unrolled(MODEL, 7, **given), z, u, P0=np.inf)
    agree(smooth(MODEL, z, u, P0="diffuse", **given).P_smooth, truth.P_smooth)
    agree(KalmanFilter(MODEL, P0="diffuse").run(z, u, **given), truth.x_filt)


@pytest.mark.parametrize(
    ("period", "harmonics", "tolerance"), [(12, 3, 1e-11), (52, 3, 1e-8), (365, 3, 1e-5)]
)
def test_against_generalised_least_squares(period, harmonics, tolerance):
    """The first samples determine the harmonics of a long period only with variances of up to 1e25."""
    model, steps = seasonal(period, harmonics, drift=0.0, R=1, level=0.01), 400
    z = model.simulate(steps, x0=np.ones(model.nstates), rng=0).z[:, 0]
    X, t = model.C[np.arange(steps) % period, 0], np.arange(steps)
    V = np.eye(steps) + 0.01 * np.minimum.outer(t, t)
    information = X.T @ np.linalg.solve(V, X)
    first = np.linalg.solve(information, X.T @ np.linalg.solve(V, z))
    logs = steps * np.log(2 * np.pi) + np.linalg.slogdet(V)[1] + np.linalg.slogdet(information)[1]
    smoothed, block = smooth(model, z, P0="diffuse"), KalmanFilter(model, P0="diffuse")
    close(smoothed.x_smooth[0], first, tolerance)
    close(smoothed.P_smooth[0], np.linalg.inv(information), tolerance)
    close(block.run(z)[-1, 1:], first[1:], tolerance)
    expected = -(logs + (z - X @ first) @ np.linalg.solve(V, z - X @ first)) / 2
    assert loglikelihood(model, z, P0="diffuse") == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("form", ["covariance", "sqrt"])
def test_a_filter_can_be_saved_and_set_while_it_is_ill_conditioned(form, tmp_path):
    model = seasonal(52, 2, drift=1e-4, R=1, level=0.01)
    z, block = record(model, 60)[0], KalmanFilter(model, P0="diffuse", form=form)
    expected = block.run(z)
    for held in (False, True):
        block.reset()
        block.run(z[:7])
        if held:
            block.correct(z[7])
        save(block, tmp_path / "filter.npz")
        twin = load(tmp_path / "filter.npz")
        if held:
            twin.predict()
        assert np.array_equal(twin.run(z[7 + held :]), expected[7 + held :])
    block.predict()
    block.x = 0
    close(block.run(np.zeros(3)), np.zeros((3, 5)))


def test_against_statsmodels():
    model = random_model(2, r=0, cross=False, mask=False, offset=False, radius=1.02)
    model = changed(model, R=np.diag([1.0, 2]))
    z, k = record(model, 40, gaps=0.2)[0], np.arange(40) % 3
    reference = Reference(2, 3, 3)
    reference.bind(z)
    for name, key in zip(["transition", "design", "selection", "state_cov", "obs_cov"], "ACGQR", strict=True):
        reference[name] = np.moveaxis(getattr(model, key)[k], 0, -1)
    reference.initialize_diffuse()
    close(loglikelihood(model, z, P0="diffuse"), reference.loglike())


def test_the_nile():
    flow = sm.datasets.nile.load().data["volume"].to_numpy()
    with pytest.raises(ModelError, match='P0="diffuse"'):
        loglikelihood(PeriodicSystem(1, C=1, Q=1, R=1), flow)

    def cost(logs):
        return -loglikelihood(
            PeriodicSystem(1, C=1, R=np.exp(logs[0]), Q=np.exp(logs[1])), flow, P0="diffuse"
        )

    best = minimize(cost, [9, 7], method="Nelder-Mead", options={"xatol": 1e-6})
    np.testing.assert_allclose(np.exp(best.x), [15099, 1469.1], rtol=1e-4)


def test_a_start_that_outlasts_many_chunks():
    """A second sensor, which tells a bias from the level, starts late in a long record."""
    model, late = PeriodicSystem(np.eye(2), C=[[1, 1], [1, 0]], Q=np.diag([1.0, 0]), R=1), 40_000
    z = record(model, late + 50)[0]
    z[:late, 1] = np.nan
    alone = smooth(PeriodicSystem(1, C=1, Q=1, R=1), z[:late, 0], P0="diffuse")
    unknown = smooth(model, z[:late], P0="diffuse")
    assert np.isinf(unknown.P_smooth).all()
    close(unknown.x_smooth.sum(axis=1), alone.x_smooth[:, 0])
    truth = conditioned(unrolled(model, 100), z[-100:], P0=np.inf, kept=1)  # the level forgets the rest
    found, smoothed = estimate(model, z, P0="diffuse"), smooth(model, z, P0="diffuse")
    assert np.isinf(found.P_filt[:, 1, 1]).sum() == late
    agree(found.x_filt[-50:], truth.x_filt[-50:])
    agree(smoothed.x_smooth[:, 1], np.full(len(z), truth.x[1]))
    agree(smoothed.P_smooth[:, 1, 1], np.full(len(z), truth.P[1, 1]))
    agree(loglikelihood(model, z, P0="diffuse"), found.loglik)


def test_it_reaches_the_steady_gains_and_runs_in_stretches():
    z = record(TREND, 50_000)[0]
    block, expected = KalmanFilter(TREND, P0="diffuse"), estimate(TREND, z, P0="diffuse", form="sqrt")
    close(block.run_many(np.stack([z[:99]] * 9)), [expected.x_filt[:99]] * 9)
    close(block.run(z, workers=2), expected.x_filt)
    assert block.is_steady
    close(loglikelihood(TREND, z, P0="diffuse"), expected.loglik)


def test_a_huge_variance_beside_an_infinite_one():
    """The covariance form is strained only once the diffuse part has gone, so "auto" must start again."""
    model = changed(MODEL, A=np.eye(3), C=[[1, 0, 0], [1, 1, 1]], sampled=True, R=1.0)
    (z, u), P0 = record(model, 9), np.diag([np.inf, 1e16, 1])
    z[:5, 1] = np.nan
    truth = conditioned(unrolled(model, 9), z, u, P0=P0)
    agree(loglikelihood(model, z, u, P0=P0), truth.loglik)
    agree(smooth(model, z, u, P0=P0).P_smooth, truth.P_smooth)


def test_a_block_that_cannot_take_it_says_so():
    with pytest.raises(ModelError, match=r"diffuse.*smooth"):
        FixedLagSmoother(TREND, 2, P0="diffuse")
