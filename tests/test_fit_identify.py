"""From a series to a model: correlations, regressors, several channels, the order and tests of the fit."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from oracle import Dense, close
from scipy.stats import chi2, kstest
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.statespace.varmax import VARMAX
from statsmodels.tsa.stattools import acf, pacf

from pkf_blocks import estimate, fit_parma, forecast, loglikelihood, periodic_acf
from systems import ModelError, PeriodicARMA, from_arma

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.filterwarnings("ignore:::statsmodels")]

WAVE = np.cos(2 * np.pi * np.arange(12) / 12)
SEASONAL = PeriodicARMA((0.4 + 0.4 * WAVE)[:, None], None, np.exp(WAVE), 5 + 2 * WAVE)
VECTOR = PeriodicARMA(
    [[[[0.5, 0.3], [-0.2, 0.9]]], [[[-0.4, 0.0], [0.6, 0.3]]]],
    None,
    [[[1.0, 0.5], [0.5, 2.0]], [[3.0, -1.0], [-1.0, 1.0]]],
    [[1.0, 10.0], [2.0, 20.0]],
)


def draw(arma, steps, seed=0, gaps=0.0):
    rng = np.random.default_rng(seed)
    y = from_arma(arma).simulate(steps + 50 * arma.period, rng=rng).z[-steps:].copy()
    y[rng.random(y.shape) < gaps] = np.nan
    return y.squeeze()


def test_acf_of_period_one_is_statsmodels():
    y = draw(PeriodicARMA([[0.5, -0.3]], [[0.4]], mean=1e3), 300)
    found = periodic_acf(y, 1, 8)
    close(found.acf[0], acf(y, nlags=8)[1:])
    close(found.pacf[0], pacf(y, 8, method="ldb")[1:])
    close(found.bounds, np.full((1, 8), 1.959964 / 300**0.5), 1e-6)


def test_acf_is_its_definition():
    y = draw(SEASONAL, 480)
    d = (y.reshape(40, 12) - y.reshape(40, 12).mean(axis=0)).ravel()
    padded, found = np.r_[np.zeros(24), d, np.zeros(24)], periodic_acf(y, 12, 14)
    for s in range(12):
        lagged = np.array([padded[np.arange(24 + s, 528, 12) - h] for h in range(15)])
        cov = lagged @ lagged.T / 40
        close(found.acf[s], cov[0, 1:] / np.sqrt(cov[0, 0] * np.diag(cov)[1:]))
        inverses = [np.linalg.inv(cov[: h + 1, : h + 1]) for h in range(1, 15)]
        close(found.pacf[s], [-K[0, -1] / np.sqrt(K[0, 0] * K[-1, -1]) for K in inverses])


def test_acf_is_not_shrunk_by_gaps_and_follows_dates():
    y, cov = draw(SEASONAL, 60_000, gaps=0.3), SEASONAL.autocovariance(1)
    found = periodic_acf(y, 12, 6)
    assert np.abs(found.acf[:, 0] - cov[:, 1] / np.sqrt(cov[:, 0] * np.roll(cov[:, 0], 1))).max() < 0.06
    assert np.mean(np.abs(found.pacf) > found.bounds, axis=0)[1:].mean() < 0.2
    dated = periodic_acf(pd.Series(y[3:603], pd.period_range("1950-04", periods=600, freq="M")), "month", 2)
    close(dated.acf, np.roll(periodic_acf(y[3:603], 12, 2).acf, 3, axis=0))
    assert dated.plot().get_xticklabels()[5].get_text() == "Jun" == dated.to_pandas().index[5]
    plt.close("all")


@pytest.mark.parametrize(
    ("y", "lags", "message"),
    [
        (np.arange(30.0), 2, "too few periods"),
        (np.tile(WAVE, 9), 2, "constant in phase"),
        (np.arange(60.0), 60, "only 60 rows"),
        (np.arange(10.0**6), 10**5, "limit"),
        (np.ones((60, 2)), 2, "one series"),
    ],
)
def test_acf_refusals(y, lags, message):
    with pytest.raises(ModelError, match=message):
        periodic_acf(y, 12, lags)


def test_regression_is_statsmodels_arima():
    X = np.random.default_rng(1).normal(size=(320, 2)).cumsum(axis=0) + np.array([40, 0])
    y = (
        draw(PeriodicARMA([[0.7]], [[0.3]], 2.0, 5.0), 300, gaps=0.1)
        + X[:300] @ [2, -1]
        + 0.05 * np.arange(300)
    )
    ours = fit_parma(y, 1, (1, 1), regressors=X[:300], trend=True)
    line = np.c_[X, np.arange(320)]
    peer = ARIMA(y, line[:300], (1, 0, 1))
    peer.ssm.tolerance, order = 0, [3, 4, 5, 6, 0, 1, 2]
    theirs = peer.smooth(ours.params[order], cov_type="approx")
    assert abs(theirs.llf - ours.loglik) < 1e-8 and ours.loglik >= peer.fit().llf - 1e-8
    np.testing.assert_allclose(ours.stderr[order], theirs.bse, rtol=1e-3)
    np.testing.assert_allclose(ours.pvalues[order], theirs.pvalues, atol=1e-3)
    assert ours.names[4:] == ("beta[u[0]]", "beta[u[1]]", "slope")
    close(np.r_[ours.beta, ours.slope], ours.params[4:], 0)
    ahead, expected = ours.forecast(20, X[300:]), theirs.get_forecast(20, exog=line[300:])
    close(ahead.mean[:, 0], expected.predicted_mean)
    close(ahead.cov[:, 0, 0], expected.var_pred_mean, 1e-8)
    close(forecast(ours, y, X, steps=20).mean, ahead.mean)
    close(loglikelihood(from_arma(ours.arma), y, line[:300]), ours.loglik)


@pytest.mark.parametrize("harmonics", [None, 1])
def test_regressors_of_any_size_with_a_periodic_mean(harmonics):
    X = np.random.default_rng(1).normal(size=(600, 2)) + np.tile(WAVE, 50)[:, None]
    y = draw(SEASONAL, 600, gaps=0.1) + X @ [2, -1]
    plain = fit_parma(y, 12, 1, harmonics=harmonics, regressors=X)
    assert (np.abs(plain.beta - [2, -1]) < 3 * plain.stderr[-2:]).all()
    close(loglikelihood(plain.model, y, X), plain.loglik)
    odd = fit_parma(y, 12, 1, harmonics=harmonics, regressors=X * [1e-12, 1] + [0, 1e7])
    close(odd.beta * [1e-12, 1], plain.beta, 1e-6)
    close(odd.stderr[-2:] * [1e-12, 1], plain.stderr[-2:], 1e-4)


def test_regressor_refusals():
    index = pd.date_range("2000-01", periods=132, freq="MS")
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(132, 2)), index, ["rain", "year"])
    y, past, future = pd.Series(draw(SEASONAL, 120), index[:120]), X[:120], X[120:]
    for change, message in [
        (
            {"regressors": past.assign(both=past.rain - 2 * past.year)},
            "'both' is collinear with 'rain', 'year'",
        ),
        ({"regressors": past.assign(one=1.0)}, "'one' is collinear with the mean"),
        ({"regressors": past.assign(june=past.index.month == 6)}, "'june' is collinear with the mean"),
        ({"regressors": past.assign(k=np.arange(120)), "trend": True}, "'trend' is collinear with 'k'"),
        ({"regressors": past.mask(past == past.year.iloc[7])}, "'year' is missing or infinite in row 7"),
        ({"regressors": X[1:121]}, "same index"),
        ({"regressors": past.to_numpy()[1:]}, r"shape \(120"),
        ({"regressors": y}, "follows its regressors"),
        ({"trend": "c"}, "True or False"),
    ]:
        with pytest.raises(ModelError, match=message):
            fit_parma(y, "month", 1, harmonics={"ar": 0, "variance": 0}, **change)
    found = fit_parma(y, "month", 1, harmonics=1, regressors=past)
    close(found.forecast(12, future[["year", "rain"]]).mean, found.forecast(12, future.to_numpy()).mean, 0)
    for given, message in [
        (None, "future values. Pass future_u with 12 rows"),
        (future[["rain"]], "year"),
        (future.mask(future > 0), "missing"),
        (future.shift(1, "MS"), "same index"),
        (future.to_numpy()[:5], r"shape \(12, 2\)"),
    ]:
        with pytest.raises(ModelError, match=message):
            found.forecast(12, given)


def test_a_trend_is_noticed_and_then_continued():
    rise = 0.02 * np.arange(600)
    y = pd.Series(draw(SEASONAL, 600) + rise, pd.date_range("1960-01", periods=600, freq="MS"))
    with pytest.warns(UserWarning, match="trend=True"):
        fit_parma(y[:480], 12, 1)
    found = fit_parma(y[:480], "month", 1, trend=True)
    assert abs(found.slope - 0.02) < 3 * found.stderr[-1] and found.beta.shape == (0,)
    close(found.forecast(120).mean[-12:, 0], found.arma.mean + found.slope * np.arange(588, 600))
    close(forecast(found, y[507:], steps=5).mean, forecast(found, y, steps=5).mean)
    close(forecast(found, y.to_numpy(), steps=5).mean, forecast(found, y, steps=5).mean)
    with pytest.raises(ModelError, match="cannot tell when z starts"):
        forecast(found, y.to_numpy()[504:], steps=5)


def test_vector_autoregression_of_period_one_is_varmax():
    y = draw(PeriodicARMA(VECTOR.ar.swapaxes(0, 1) / 2, None, VECTOR.variance[0]), 150, gaps=0.15)
    ours, peer = fit_parma(y, 1, 2, mean=False), VARMAX(y, order=(2, 0), trend="n")
    peer.ssm.tolerance = 0
    coefficients = np.hstack(ours.arma.ar[0]).ravel()
    theirs = peer.smooth(
        np.r_[coefficients, np.linalg.cholesky(ours.arma.variance[0])[np.tril_indices(2)]], cov_type="approx"
    )
    assert abs(theirs.llf - ours.loglik) < 1e-8 and np.abs(peer.score(theirs.params)).max() < 1e-3
    np.testing.assert_allclose(np.hstack(ours.stderr[:8].reshape(2, 2, 2)).ravel(), theirs.bse[:8], rtol=1e-3)
    np.testing.assert_allclose(ours.stderr[8], 2 * theirs.params[8] * theirs.bse[8], rtol=1e-3)


@pytest.mark.parametrize("harmonics", [None, 1])
def test_vector_periodic_autoregression(harmonics):
    X, units = np.random.default_rng(5).normal(size=(2000, 1)), np.array([1e-4, 1e5])
    y = (draw(VECTOR, 2000, gaps=0.2) + X * [1.0, -3.0]) * units
    found = fit_parma(pd.DataFrame(y, columns=["a", "b"]), 2, 1, harmonics=harmonics, regressors=X)
    assert np.abs(found.arma.ar / units[:, None] * units - VECTOR.ar).max() < 0.15
    close(found.arma.variance / np.outer(units, units), VECTOR.variance, 0.1)
    close(found.beta[:, 0] / units, [1.0, -3.0], 0.04)
    close(found.loglik, loglikelihood(found.model, pd.DataFrame(y[:, ::-1], columns=["b", "a"]), X))
    for name, value in zip(found.names[:-2] * (harmonics is None), found.params, strict=False):
        assert eval(f"found.arma.{name}") == value
    for kind in ("coefficients", "variance", "mean"):
        assert len(found.plot(kind=kind).lines[0].get_ydata()) == 2
    plt.close("all")


def test_vector_likelihood_and_refusals():
    y = draw(VECTOR, 60, gaps=0.1)
    found = fit_parma(y, 2, 1)
    close(found.loglik, Dense(found.model, y).loglik())
    close(fit_parma(y, 2, 0, harmonics=0).loglik, fit_parma(y, 1, 0).loglik)
    with pytest.raises(ModelError, match="Channel 2 of y is a combination"):
        fit_parma(np.c_[y, y.sum(axis=1)], 2, 1)
    with pytest.raises(ModelError, match="Channel 1 of y has 0 observations"):
        fit_parma(y * [1, np.nan], 2, 1)


@pytest.mark.parametrize(
    ("true", "period", "order", "harmonics"),
    [
        (SEASONAL, 12, (1, 0), (1, 0, 1, 1)),
        (PeriodicARMA([[0.5, -0.4]], None, 1.0, 3.0), 12, (2, 0), (0, 0, 0, 0)),
        (PeriodicARMA(None), 7, (0, 0), (0, 0, 0, 0)),
        (PeriodicARMA([[0.8]], [[0.6]]), 1, (1, 1), (None,) * 4),
        (PeriodicARMA(None, [[0.7], [-0.7]]), 2, (0, 1), (0, None, 0, 0)),
        (PeriodicARMA([[0.5]], mean=np.cos(np.arange(168) * np.pi / 12)), 168, (1, 0), (0, 0, 0, (7,))),
        (VECTOR, 2, (1, 0), (None, 0, None, None)),
    ],
)
def test_auto_finds_the_generator(true, period, order, harmonics):
    y = draw(true, 1680, gaps=0.05)
    found = fit_parma(y, period, "auto")
    assert (found.order, tuple(found.harmonics.values())) == (order, harmonics)
    assert found.candidates[0].order == order and found.candidates[0].bic == pytest.approx(found.bic)
    assert len(found.candidates) > 4 and found.bic <= min(each.bic for each in found.candidates) + 1e-9
    for each in [each for each in found.candidates[:3] if each.bic < found.bic + 20]:
        assert abs(fit_parma(y, period, each.order, harmonics=each.harmonics).bic - each.bic) < 0.05


def test_auto_keeps_given_harmonics_and_copes_with_a_short_record():
    y = draw(SEASONAL, 240)
    assert {
        each.harmonics["mean"] for each in fit_parma(y, 12, "auto", harmonics={"mean": None}).candidates
    } == {None}
    assert set(fit_parma(y, 12, "auto", harmonics=2).harmonics.values()) == {2}
    assert len(fit_parma(y[:30], 12, "auto").params) <= 10
    with pytest.raises(ModelError, match="too few periods"):
        fit_parma(y[:12], 12, "auto")


def test_periodicity_is_the_likelihood_ratio():
    y = draw(PeriodicARMA([[0.5]], None, np.exp(WAVE), 0.1 * WAVE), 600, gaps=0.05)
    free = fit_parma(y, 12, 1)
    found = free.periodicity()
    for name, key in (("coefficients", "ar"), ("variance", "variance"), ("mean", "mean")):
        constant = fit_parma(y, 12, 1, harmonics={key: 0})
        assert found[name] == pytest.approx(chi2.sf(2 * (free.loglik - constant.loglik), 11), rel=1e-5)
    assert found["variance"] < 1e-6 < 0.01 < found["coefficients"]
    plain = fit_parma(y, 12, 0, harmonics=0, mean=False).periodicity()
    assert plain["variance"] < 1e-6 and np.isnan([plain["mean"], plain["coefficients"]]).all()


def test_tests_and_intervals_have_their_nominal_size():
    true, pvalues, held = PeriodicARMA([[0.6]] * 4), [], []
    for seed in range(100):
        y = draw(true, 408, seed)
        found = fit_parma(y[:400], 4, 1)
        pvalues.append([found.whiteness(3).overall_pvalue[0], *found.periodicity().values()])
        (low, high), (least, most) = found.interval(), found.forecast(8).interval()
        truth = np.repeat([0.6, 1.0, 0.0], 4)
        held.append(
            [np.mean((low < truth) & (truth < high)), np.mean((y[400:] > least.T) & (y[400:] < most.T))]
        )
    assert all(kstest(column, "uniform").pvalue > 0.01 for column in np.transpose(pvalues))
    assert np.abs(np.mean(held, axis=0) - 0.95).max() < 0.025


@pytest.mark.parametrize("m", [1, 2])
def test_the_interval_of_a_variance_is_that_of_its_logarithm(m):
    """From n white samples of known mean, a log variance has the standard error sqrt(2 / n)."""
    y = np.random.default_rng(0).normal(size=(6, 2, m))
    found = fit_parma(y.reshape(12, m), 2, 0, mean=False)
    table = found.to_pandas(0.95)
    expected = np.mean(y[:, 1, -1] ** 2) * np.exp(1.959964 * np.sqrt(2 / 6) * np.array([-1, 1]))
    close(table.loc["variance[1]" if m == 1 else "variance[1, 1, 1]", ["lower", "upper"]], expected, 1e-3)
    if m == 2:
        shared = table.loc["variance[1, 1, 0]"]
        close(shared["upper"] + shared["lower"], 2 * shared["params"])


def test_an_empty_or_absent_column_is_named():
    table = pd.DataFrame({"time": pd.date_range("2020", periods=50), "flow": np.arange(50.0), "note": np.nan})
    with pytest.raises(ModelError, match="Channel 'note' of y has 0 observations"):
        fit_parma(table, 7, 1)
    with pytest.raises(ModelError, match="column of values"):
        fit_parma(table[["time"]], 7, 1)


def test_whiteness_takes_off_the_fitted_coefficients():
    y = draw(SEASONAL, 600)
    found = fit_parma(y, 12, 1)
    plain, fair = estimate(found.model, y).whiteness(6), found.whiteness(6)
    close(fair.overall_pvalue, chi2.sf(chi2.isf(plain.overall_pvalue, 72), 60), 1e-8)
    close(fair.pvalue, chi2.sf(chi2.isf(plain.pvalue, 6), 5), 1e-8)
    with pytest.raises(ModelError, match="no degrees of freedom"):
        found.whiteness(1)
    with pytest.raises(ModelError, match="only 600 rows"):
        estimate(found.model, y).whiteness(4 * 10**7)
