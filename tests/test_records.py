"""estimate, smooth, loglikelihood and forecast."""

import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from oracle import Dense, changed, close, random_model, record
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from pkf_blocks import KalmanFilter, estimate, forecast, loglikelihood, smooth
from systems import ModelError, PeriodicARMA, PeriodicSystem, from_arma

ARMA = from_arma(PeriodicARMA([[1.2, -0.3], [0.4, 0.1]], [[0.5, 0.2], [-0.3, 0.1]], [1, 2], [3, 4]))
MODELS = [random_model(1), random_model(2, 2, 3, 2, 4), random_model(3, 1, 1, 0, 1), ARMA]
FORMS = ["auto", "covariance", "sqrt"]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.fixed_where(model=MODELS[:1])
def test_records_are_dense_conditioning(model, form, level):
    (z, u), x0 = record(model, 24, gaps=0.2), np.ones(model.nstates)
    z[20:] = np.nan
    dense, found = Dense(model, z, u, x0), estimate(model, z, u, x0, form=form)
    smoothed = smooth(model, z, u, x0, form=form)
    ahead = forecast(model, z[:20], u, x0, steps=4, form=form)
    mean, cov = dense.each(lambda k: dense.output(k, k))
    for actual, expected in [
        ((found.x_filt, found.P_filt), dense.filtered()),
        ((found.x_pred, found.P_pred), dense.each(lambda k: dense.state(k, k))),
        ((found.innovations, found.innovation_cov), (np.where(dense.seen, z - mean, np.nan), cov)),
        ((smoothed.x_smooth, smoothed.P_smooth), dense.smoothed()),
        ((ahead.mean, ahead.cov), (mean[20:], cov[20:])),
        ((found.loglik, loglikelihood(model, z, u, x0, form=form)), [dense.loglik()] * 2),
    ]:
        close(actual[0], expected[0])
        close(actual[1], expected[1])
    close(smooth(model, z, u, x0, form=form, covariances=False).x_smooth, smoothed.x_smooth)


def test_likelihood_uses_the_innovation():
    close(loglikelihood(PeriodicSystem(1, C=1, R=1), [2], P0=1), -2.265512, 1e-6)


def test_likelihood_at_period_one_is_arima():
    model = from_arma(PeriodicARMA([[0.5, 0.2]], [[0.4]], 1.5, 2.0))
    y = record(model, 6000)[0][:, 0]
    y[[3, 700]] = np.nan
    peer = ARIMA(y, order=(2, 0, 1), trend="c")
    peer.ssm.tolerance = 0
    for steady in (True, False):
        close(loglikelihood(model, y, steady=steady), peer.loglike([2.0, 0.5, 0.2, 0.4, 1.5]), 1e-12)


@pytest.mark.parametrize("method", ["auto", "kalman", "chandrasekhar"])
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_likelihood_methods(method, gaps):
    model = random_model(4, 40, 1, 1, 2, mask=False, radius=0.6)
    z, u = record(model, 30, gaps=gaps)
    if gaps and method == "chandrasekhar":
        with pytest.raises(ModelError, match="KalmanFilter"):
            loglikelihood(model, z, u, method=method)
    else:
        close(loglikelihood(model, z, u, method=method), Dense(model, z, u).loglik())


@pytest.mark.parametrize("form", ["covariance", "sqrt"])
def test_a_record_of_many_chunks_matches_statsmodels(form):
    model, steps = random_model(5, 4, 2, 0, 5, cross=False, mask=False, offset=False), 12_003
    z = record(model, steps, gaps=0.002)[0]
    peer = KalmanSmoother(2, 4, 4, tolerance=0)
    peer.bind(z)
    for name, key in zip(["transition", "design", "selection", "state_cov", "obs_cov"], "ACGQR", strict=True):
        peer[name] = np.moveaxis(getattr(model, key)[np.arange(steps) % 5], 0, -1)
    peer.initialize_known(np.zeros(4), np.eye(4))
    expected, smoothed = peer.smooth(), smooth(model, z, P0=1, form=form)
    close(smoothed.x_smooth, expected.smoothed_state.T)
    close(smoothed.P_smooth, np.moveaxis(expected.smoothed_state_cov, -1, 0))
    close(estimate(model, z, P0=1, form=form, covariances=False).x_filt, expected.filtered_state.T)
    close(loglikelihood(model, z, P0=1, form=form), expected.llf, 1e-12)
    z[11_000, 1] = np.inf
    with pytest.raises(ModelError, match=r"z\[11000, 1\]"):
        smooth(model, z, P0=1, form=form)


def test_memory_does_not_grow_with_the_record():
    model, peaks = random_model(5, 4, 2, 0), []
    z = record(model, 2_000_000)[0].astype(np.float32)
    for work in (lambda z: loglikelihood(model, z), KalmanFilter(model).run):
        work(z[:6000])
        for steps in (200_000, 2_000_000):
            tracemalloc.start()
            result = work(z[:steps])
            peaks.append(tracemalloc.get_traced_memory()[1] - np.asarray(result).nbytes)
            tracemalloc.stop()
    assert max(peaks) < 4e6


def test_whiteness_tells_the_right_model_from_a_wrong_one():
    model = from_arma(PeriodicARMA([[0.8], [-0.5], [0.3]], [[0.2]]))
    z = record(model, 3000, gaps=0.1)[0]
    right = estimate(model, z).whiteness()
    assert right.overall_pvalue[0] > 0.05
    assert np.abs(right.variance - 1).max() < 0.15
    wrong = estimate(from_arma(PeriodicARMA([[0.8], [0.0], [0.3]], [[0.2]])), z).whiteness()
    assert wrong.overall_pvalue[0] < 1e-9
    assert wrong.pvalue[:, 0].argmin() == 1


def test_whiteness_pvalues_are_uniform_under_the_model():
    model = random_model(6, 2, 1, 0, 50, mask=False)
    model = changed(model, sampled=np.arange(50) % 5 > 0)
    found = np.array(
        [estimate(model, record(model, 4000, seed)[0]).whiteness(5).pvalue for seed in range(20)]
    )
    assert np.isnan(found[:, ::5]).all()
    found = found[~np.isnan(found)]
    assert abs(found.mean() - 0.5) < 0.04
    assert 0.025 < np.mean(found < 0.05) < 0.075


def test_gate_is_reported():
    z = record(ARMA, 50)[0]
    z[17] += 100
    assert np.argwhere(estimate(ARMA, z, gate=5).rejected).tolist() == [[17, 0]]


def test_forecast_inputs_and_interval():
    model = random_model(1)
    z, u = record(model, 14)
    ahead = forecast(model, z[:10], u, steps=4)
    close(forecast(model, z[:10], u[:10], steps=4, future_u=u[10:]).mean, ahead.mean)
    low, high = ahead.interval(0.95)
    close((high - low) / 2, 1.959963984540054 * np.sqrt(np.diagonal(ahead.cov, 0, 1, 2)))
    with pytest.raises(ModelError, match="future inputs"):
        forecast(model, z[:10], u[:10], steps=4)
    with pytest.raises(ModelError, match="future_u must have"):
        forecast(model, z[:10], u[:10], steps=4, future_u=u[11:])
    with pytest.raises(ModelError, match="level"):
        ahead.interval(95)
    index = pd.date_range("2020-01-01", periods=14, freq="MS")
    frame = forecast(model, pd.DataFrame(z, index)[:10], pd.DataFrame(u, index), steps=4).to_pandas()
    assert frame.index.equals(index[10:])
    close(frame["mean"], ahead.mean)


def test_empty_records():
    assert loglikelihood(ARMA, []) == 0
    assert estimate(ARMA, []).P_filt.shape == smooth(ARMA, []).P_smooth.shape == (0, 3, 3)
    close(forecast(ARMA, [], steps=2).mean, [[3], [4]])


@pytest.mark.parametrize("index", [None, pd.period_range("2020-01", periods=40, freq="M")])
def test_results_plot_and_convert(index):
    z = record(ARMA, 40, gaps=0.1)[0]
    z = z if index is None else pd.Series(z[:, 0], index)
    found = estimate(ARMA, z)
    for result in (found, estimate(ARMA, z, covariances=False), smooth(ARMA, z), forecast(ARMA, z, steps=40)):
        ax = plt.subplots()[1]
        assert result.plot(ax) is ax
        assert len(ax.lines[0].get_ydata()) == len(result.to_pandas()) == 40
    assert index is None or found.to_pandas().index.equals(index)
    close(found.plot(kind="innovations").lines[0].get_ydata(), found.standardized[:, 0])
    assert len(found.plot(kind="whiteness").lines[0].get_ydata()) == 20
    assert found.whiteness().to_pandas()["count"].to_numpy().sum() == np.isfinite(np.asarray(z)).sum()
    plt.close("all")
