"""Fits that must warn or stay sound on awkward series, chosen lags, and a prior with parameters."""

import warnings

import numpy as np
import pandas as pd
import pytest
from oracle import ROOT, close
from scipy.signal import lfilter
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pkf_blocks as pkf
from systems import PeriodicSystem, seasonal

SEA = np.genfromtxt(ROOT / "examples" / "data" / "el_nino.csv", delimiter=",", names=True)["temperature"]
MONTHS = np.arange(120)
WAVE = np.sin(2 * np.pi * MONTHS / 12)


def noise(seed, rows=120):
    return np.random.default_rng(seed).normal(size=rows)


@pytest.mark.parametrize(
    "y",
    [
        100 * np.exp(0.01 * MONTHS + 0.15 * WAVE + 0.03 * noise(0)),
        (MONTHS / 30 - 2) ** 2 * 5 + WAVE + noise(1),
        10 + MONTHS / 10 * WAVE + noise(2),
    ],
    ids=["growth", "a dip", "a growing season"],
)
def test_a_series_that_is_not_stationary_is_told_of_fit_auto(y):
    with pytest.warns(UserWarning, match="not look stationary.*fit_auto"):
        pkf.fit_parma(y, 12, 1, harmonics=2)


def test_stationary_series_get_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pkf.fit_parma(SEA, 12, 2, harmonics=2)
        for seed in range(20):
            pkf.fit_parma(3 * WAVE + lfilter([1], [1, -0.7], noise(seed)), 12, 1, harmonics=1)


@pytest.mark.filterwarnings("ignore:y .* not look stationary")
def test_auto_picks_a_sound_fit_where_the_least_bic_has_no_maximum():
    fit = pkf.fit_parma(np.cumsum(3 + noise(8, 72)), 12, "auto")
    assert fit.converged
    assert fit.forecast(12).cov.min() > 0.01


def test_closed_days_are_known_exactly(tmp_path):
    index = pd.date_range("2024-01-03", periods=210, freq="D")
    y = pd.Series(np.where(index.day_of_week < 5, 50 + 3 * noise(0, 210), 0), index)
    fit = pkf.fit_parma(y, "day_of_week", "auto")
    pkf.save(fit, tmp_path / "fit.npz")
    for each in (fit, pkf.load(tmp_path / "fit.npz")):
        ahead, is_open = each.forecast(7), index[:7].day_of_week < 5
        close(ahead.mean[:, 0], 50 * is_open, 0.03)
        close(np.sqrt(ahead.cov[:, 0, 0]), 3 * is_open, 0.15)
    assert "Sat, Sun" in fit.summary()


def test_a_variance_within_round_off_of_zero_is_at_its_limit():
    def build(v):
        return seasonal(12, 2, R=v[0], level=v[1], slope=v[2], drift=v[3])

    fit = pkf.fit(build, np.ones(4), SEA, P0="diffuse")
    assert fit.converged and fit.loglik == pytest.approx(-493.2018, abs=1e-4)
    assert np.array_equal(np.isnan(fit.stderr), fit.params == 0)


def test_diffuse_fits_rank_alike_in_any_units():
    y = 3000 + 600 * WAVE[:50] + 500 * noise(0, 50) + np.cumsum(200 * noise(1, 50))

    def scores(unit):
        fits = [
            pkf.fit(
                lambda v, H=H: seasonal(12, H, R=v[0], level=v[1], drift=0), [1, 1], y / unit, P0="diffuse"
            )
            for H in (1, 2, 6)
        ]
        return np.array([(fit.aic, fit.bic) for fit in fits])

    found = scores(1)
    close(found - scores(1000), np.full((3, 2), 2 * 50 * np.log(1000)), 1e-5)
    assert not found.argmin(axis=0).any()


@pytest.mark.parametrize(("ar", "ma"), [([1, 2, 12], []), ([1, 13], [12]), ([], [1, 3])])
def test_chosen_lags_have_statsmodels_likelihood(ar, ma):
    y = lfilter([1, 0.3, 0, 0.2], [1, -0.4, *[0] * 10, -0.3], noise(0, 400))
    y[[30, 31, 200]] = np.nan
    fit = pkf.fit_parma(y, 1, (ar, ma), mean=False)
    peer = SARIMAX(y, order=(ar or 0, 0, ma or 0))
    assert fit.converged and len(fit.params) == len(ar) + len(ma) + 1
    assert fit.loglik == pytest.approx(peer.loglike(fit.params), abs=1e-6)
    assert np.abs(peer.score(fit.params) * fit.stderr).max() < 0.01  # it is at the peer's maximum too
    close(fit.forecast(15).mean[:, 0], peer.filter(fit.params).forecast(15), 1e-6)


def test_auto_finds_a_seasonal_lag(tmp_path):
    fit = pkf.fit_parma(lfilter([1], [1, -0.3, *[0] * 10, -0.5], noise(0, 480)), 12, "auto")
    assert fit.order == ((1, 12), 0)
    pkf.save(fit, tmp_path / "fit.npz")
    assert pkf.load(tmp_path / "fit.npz").order == fit.order


def test_a_saved_sample_keeps_its_lags():
    fit = pkf.load(ROOT / "tests" / "saved" / "fit_lags.npz")
    assert fit.order == ((1, 4), 0)
    assert fit.estimate().loglik == pytest.approx(fit.loglik, rel=1e-9)


@pytest.mark.parametrize("lags", [[0, 1], [1, 1], [1, 0, 1], [-1], [1.5]])
def test_bad_lags_are_refused(lags):
    with pytest.raises(ValueError, match="lag"):
        pkf.fit_parma(SEA, 12, (lags, 0))


def test_a_diffuse_level_with_stationary_noise_has_statsmodels_likelihood():
    y = np.cumsum(0.3 * noise(0, 300)) + lfilter([1], [1, -0.6], noise(1, 300))

    def build(v):
        return PeriodicSystem(np.diag([1, v[2]]), C=[[1, 1]], Q=np.diag(v[:2]), R=0)

    fit = pkf.fit(build, [1, 1, 0.2], y, P0=lambda v: np.diag([np.inf, v[1] / (1 - v[2] ** 2)]))
    peer = UnobservedComponents(y, level="random walk", autoregressive=1, use_exact_diffuse=True)
    assert fit.converged
    assert fit.loglik == pytest.approx(peer.loglike(fit.params), abs=1e-6)
    assert fit.loglik >= peer.fit(disp=False).llf - 1e-6
    close(fit.forecast(5).cov[:, 0, 0], peer.filter(fit.params).get_forecast(5).var_pred_mean, 1e-6)
