"""fit_auto: its forecasts on data that it has not seen, its members, dates, and odd series."""

import pickle

import numpy as np
import pandas as pd
import pytest
from oracle import ROOT, close
from scipy.stats import norm

import pkf_blocks as pkf
from systems import ModelError

SEA = pd.read_csv(ROOT / "examples" / "data" / "el_nino.csv", index_col=[0, 1])


def business(seed, rows=72):
    """Growth, a season and noise, which all multiply."""
    rng, k = np.random.default_rng(seed), np.arange(rows)
    logs = 0.008 * k + np.cumsum(0.015 * rng.normal(size=rows)) + 0.2 * np.sin(2 * np.pi * k / 12 + seed)
    return 100 * np.exp(logs + 0.04 * rng.normal(size=rows))


def hourly(index, seed=0):
    """10 in office hours by the local clock, and otherwise 2."""
    busy = (index.hour >= 8) & (index.hour < 18) & (index.day_of_week < 5)
    return pd.Series(2 + 8 * busy + 0.1 * np.random.default_rng(seed).normal(size=len(index)), index)


def bands(forecast):
    return np.hstack([forecast.median, *forecast.interval(0.95)])


@pytest.fixture(scope="module")
def sea():
    return pkf.fit_auto(SEA)


@pytest.fixture(scope="module")
def shop():
    """Closed on Sundays, with gaps, and with two regressors of effects -3 and 8."""
    rng, index = np.random.default_rng(1), pd.date_range("2023-01-04", periods=214, freq="D")
    X = pd.DataFrame({"price": rng.normal(5, 1, 214), "promo": rng.random(214) < 0.2}, index).astype(float)
    y = 60 + 4 * index.day_of_week + X @ [-3, 8] + rng.normal(size=214)
    y = pd.Series(np.where(index.day_of_week == 6, 0, y), index, name="sales")
    past = y[:200].mask(rng.random(200) < 0.05)
    return pkf.fit_auto(past, regressors=X[:200], transform=None), past, y, X


def test_bands_hold_what_they_say_and_the_median_beats_repeating_the_last_year():
    inside, errors = [], []
    for seed in range(30):
        y = business(seed)
        median, lower, upper = bands(pkf.fit_auto(y[:60], 12).forecast(12)).T
        inside.append((lower <= y[60:]) & (y[60:] <= upper))
        errors.append(np.abs([y[60:] - median, y[60:] - y[48:60]]).mean(axis=1))
    assert 0.89 < np.mean(inside) < 0.995
    ours, naive = np.mean(errors, axis=0)
    assert ours < 0.7 * naive


def test_the_forecast_combines_the_members_own_forecasts():
    fit = pkf.fit_auto(SEA[-300:], transform="log")
    assert all(isinstance(member, pkf.Fit) and member.converged for member in fit.members)
    assert len({type(member) for member in fit.members}) == 2
    each = [member.forecast(30) for member in fit.members]  # by the Kalman filter, on each one's model
    means, variances = np.array([f.mean[:, 0] for f in each]), np.array([f.cov[:, 0, 0] for f in each])
    centre = fit.weights @ means
    variance = np.prod(variances.T**fit.weights, axis=1) + fit.weights @ means**2 - centre**2
    ahead = fit.forecast(30)
    close(ahead.median[:, 0], np.exp(centre), 1e-8)
    close(ahead.interval(0.8)[1][:, 0], np.exp(norm.ppf(0.9, centre, np.sqrt(variance))), 1e-8)
    close(ahead.mean[:, 0], np.exp(centre + variance / 2), 1e-8)
    close(ahead.cov[:, 0, 0], np.expm1(variance) * np.exp(2 * centre + variance), 1e-6)
    assert each[0].median is each[0].mean
    assert fit.members[0].loglik == pytest.approx(fit.members[0].estimate().loglik, abs=1e-6)


@pytest.mark.parametrize("pattern_drifts", [False, True])
def test_with_two_periods_each_member_forecasts_as_its_own_model_does(pattern_drifts):
    steps = np.random.default_rng(0).normal(size=(30, 20))
    y = (steps.cumsum(axis=0) if pattern_drifts else steps + 3 * steps[0]).ravel()
    fit = pkf.fit_auto(y, [4, 20], transform=None)
    best = fit.to_pandas()["error"].idxmin()
    assert ("20 phases" not in best) == pattern_drifts
    close(
        fit.forecast(45).median,
        np.tensordot(fit.weights, [m.forecast(45).mean for m in fit.members], 1),
        1e-6,
    )


def test_the_weights_follow_the_series(sea):
    def autoregressive(fit):
        return fit.to_pandas().filter(like="autoregression", axis=0)["weight"].sum()

    assert autoregressive(sea) > 0.7
    assert autoregressive(pkf.fit_auto(business(0, 240), 12)) < 0.3
    assert sea.weights.sum() == pytest.approx(1)


def test_the_end_of_a_record_may_be_a_gap(sea):
    cut = SEA.copy()
    cut[-5:] = np.nan
    close(bands(pkf.forecast(sea, cut, steps=3)), bands(pkf.forecast(sea, SEA[:-5], steps=8))[5:], 1e-9)


def test_another_record_takes_its_phases_from_its_dates(sea):
    close(bands(pkf.forecast(sea, SEA, steps=12)), bands(sea.forecast(12)), 1e-12)
    close(bands(pkf.forecast(sea, SEA[101:], steps=12)), bands(sea.forecast(12)), 1e-9)
    lower, upper = pkf.forecast(sea, SEA[-7:], steps=3).interval()  # shorter than the lags, and so vaguer
    assert (lower < sea.forecast(3).median).all() and (sea.forecast(3).median < upper).all()


@pytest.mark.parametrize("unit", [1e-40, 1e-6, 1e12])
def test_any_units(unit):
    y = business(3, 130)
    close(
        bands(pkf.fit_auto(unit * y, 12).forecast(12)) / unit, bands(pkf.fit_auto(y, 12).forecast(12)), 1e-4
    )


def test_a_large_offset():
    y = business(3) - 150
    found = bands(pkf.fit_auto(y + 1e9, 12).forecast(12)) - 1e9
    close(found, bands(pkf.fit_auto(y, 12).forecast(12)), 1e-4)


@pytest.mark.parametrize(
    "curve",
    [
        lambda k: 0 * k,
        lambda k: 0 * k + 7,
        lambda k: 0 * k - 1e-9,
        lambda k: 3 - 2 * k,
        lambda k: 5 + 2 * k,
        lambda k: k % 12,
        lambda k: 20 + k + 5 * np.sin(np.pi * k / 6),
    ],
)
@pytest.mark.parametrize("rows", [40, 150])
def test_a_series_without_noise_goes_on(curve, rows):
    y = curve(np.arange(rows + 12.0))
    found = bands(pkf.fit_auto(y[:rows], 12).forecast(12))
    assert np.abs(found - y[rows:, None]).max() <= 0.005 * (np.abs(y).max() or 1e-3)


def test_a_series_that_is_never_negative_gets_no_negative_forecast():
    rng = np.random.default_rng(0)
    for y in (np.linspace(50, 1, 48) + rng.random(48), rng.poisson(0.3, 120), np.r_[np.zeros(47), 5.0]):
        for transform in ("auto", None):
            ahead = pkf.fit_auto(y, 12, transform=transform).forecast(24)
            assert 0 <= bands(ahead).min() <= bands(ahead).max() < 50
            assert (ahead.mean >= 0).all()


def test_one_wild_value_does_not_become_a_season():
    y = business(5)
    spoilt = y[:60].copy()
    spoilt[50] *= 4
    assert np.abs(pkf.fit_auto(spoilt, 12).forecast(12).median[:, 0] / y[60:] - 1).max() < 0.25


def test_short_records():
    y = business(2)
    assert np.abs(pkf.fit_auto(y[:20], 12).forecast(6).median[:, 0] / y[20:26] - 1).max() < 0.3
    with pytest.warns(UserWarning, match="too few to fit that pattern"):
        fit = pkf.fit_auto(y[:5], 12)
    assert fit.period == 1 and np.isfinite(bands(fit.forecast(6))).all()


def test_a_phase_that_was_never_seen_gets_a_warning():
    with pytest.warns(UserWarning, match="no value in 1 of its 12 phases"):
        pkf.fit_auto(np.where(np.arange(72) % 12 == 3, np.nan, business(0)), 12)


def test_closed_days_gaps_and_regressors(shop):
    fit, past, y, X = shop
    close(fit.beta, [-3, 8], 0.06)
    ahead = fit.forecast(14, X[200:][["promo", "price"]])
    table = ahead.to_pandas(0.95)
    assert table.index.equals(y.index[200:])
    assert not table[table.index.day_of_week == 6].to_numpy().any()
    assert np.abs(ahead.median[:, 0] - y[200:]).max() < 3.5
    close(bands(pkf.forecast(fit, past, X, steps=14)), bands(ahead), 1e-12)
    with pytest.raises(ModelError, match="future_u"):
        fit.forecast(14)
    with pytest.warns(UserWarning, match="was always 0"):
        pkf.forecast(fit, past + 1, X, steps=14)


def test_components(shop):
    fit, past = shop[:2]
    close(fit.components().to_pandas().sum(axis=1, skipna=False).dropna(), past.dropna(), 1e-9)
    k = np.arange(120)
    trend, season = 10 + 0.2 * k, 3 * np.sin(np.pi * k / 6)
    parts = pkf.fit_auto(trend + season + 0.2 * np.random.default_rng(0).normal(size=120), 12).components()
    assert np.abs([parts.trend - trend, parts.season - season]).max() < 0.4


def test_hours_follow_the_local_clock_across_its_changes():
    y = hourly(pd.date_range("2024-02-21", "2024-04-10", freq="h", tz="Europe/Berlin"))
    fit = pkf.fit_auto(y[:"2024-03-29"])
    assert fit.period == (24, 168)
    for past in (y[:"2024-03-29"], y["2024-03-01 07:00":"2024-04-02"].tz_convert("UTC")):
        median = pkf.forecast(fit, past, steps=120).to_pandas()["median"].iloc[:, 0]
        assert np.abs(median - y.reindex(median.index)).max(skipna=False) < 1
    autumn = hourly(pd.date_range("2024-10-01", "2024-11-02", freq="h", tz="Europe/Berlin"))
    for rows in (len(autumn) - 200, len(autumn) - 100):
        median = pkf.forecast(fit, autumn[:rows], steps=100).median[:, 0]
        assert np.abs(median - autumn[rows : rows + 100]).max() < 1


@pytest.mark.parametrize(
    ("freq", "rows", "period"),
    [
        ("MS", 40, 12),
        ("QE", 20, 4),
        ("YS", 20, 1),
        ("D", 60, 7),
        ("B", 60, 5),
        ("6h", 40, 4),
        ("4W", 40, 365.25 / 28),
    ],
)
def test_the_period_comes_from_the_dates(freq, rows, period):
    y = pd.Series(business(0, rows), pd.date_range("2001-01-01", periods=rows, freq=freq))
    assert pkf.fit_auto(y).period == pytest.approx(period)


@pytest.mark.parametrize("period", [9, 20.4])
def test_without_dates_the_period_is_found(period):
    wave = np.sin(2 * np.pi * np.arange(330) / period)
    fit = pkf.fit_auto(wave[:300] + 0.2 * np.random.default_rng(0).normal(size=300))
    assert fit.period == pytest.approx(period, rel=0.005)
    assert np.abs(fit.forecast(30).median[:, 0] - wave[300:]).max() < 0.3


def test_saving_and_pickling(sea, shop, tmp_path):
    for fit, future in ((sea, None), (shop[0], shop[3][200:][["promo", "price"]])):
        pkf.save(fit, tmp_path / "fit.npz")
        for copy in (pkf.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit))):
            assert copy.forecast(14, future).to_pandas(0.9).equals(fit.forecast(14, future).to_pandas(0.9))
            assert copy.summary() == fit.summary()


def test_a_saved_sample_still_forecasts():
    fit = pkf.load(ROOT / "tests" / "saved" / "auto_fit.npz")  # of the last 300 months
    assert len(fit.members) == 3
    assert np.abs(fit.forecast(24).median[12:, 0] - SEA[-300:].groupby("month").mean().iloc[:, 0]).max() < 0.6


def test_summary_progress_and_plots(shop, capsys):
    fit = pkf.fit_auto(business(0), 12, transform="log", progress=True)
    assert "fitted a wandering level" in capsys.readouterr().err
    assert "Period: 12 (as given)" in fit.summary() and "logarithm" in fit._repr_html_()
    assert "1 of the 7 phases" in shop[0].summary()
    ahead = fit.forecast(12)
    ax = ahead.plot(level=0.8)
    close(ax.lines[0].get_ydata(), ahead.median[:, 0], 1e-12)
    close(ax.lines[1].get_ydata(), business(0)[-36:], 1e-12)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == ahead.interval(0.8)[1].max()
    assert [panel.get_ylabel() for panel in shop[0].plot().figure.axes] == [
        "sales",
        "season",
        "regression",
        "remainder",
    ]


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([1.0, 2.0, np.nan], {}, "2 observations"),
        (np.full(30, np.nan), {}, "0 observations"),
        (np.ones((30, 2)), {}, "2 channels"),
        (np.r_[np.ones(30), np.inf], {}, r"y\[30\] is infinite"),
        (np.arange(30.0), {"transform": "log"}, r"y\[0\] is 0"),
        (np.arange(30.0) - 1, {"transform": 0.5}, "negative"),
        (np.arange(30.0), {"transform": "sqrt"}, "transform must be"),
        (np.arange(30.0), {"period": 0}, "period"),
        (np.arange(30.0), {"period": [12, 1.5]}, "period counts samples"),
        (np.arange(30.0), {"period": "monthly"}, "period"),
        (np.arange(30.0), {"regressors": np.ones(30)}, "collinear"),
        (np.arange(30.0), {"regressors": np.ones(29)}, "regressors must have shape"),
        (1e200 * np.arange(30.0), {}, "Rescale"),
    ],
)
def test_refusals(y, options, message):
    with pytest.raises(ModelError, match=message):
        pkf.fit_auto(y, **options)


def test_what_an_autofit_does_not_take(sea):
    with pytest.raises(ModelError, match="takes no P0"):
        pkf.forecast(sea, SEA, P0=1.0, steps=1)
    with pytest.raises(ModelError, match="set of models"):
        pkf.smooth(sea, SEA)
    with pytest.raises(ModelError, match="no regressors"):
        sea.forecast(2, np.ones(2))


@pytest.mark.parametrize("coefficient", [0.0, 0.8, 1.0])
def test_paths_have_the_forecasts_bands_and_the_true_spread_of_a_total(coefficient):
    rng, y = np.random.default_rng(3), [0.0]
    for noise in rng.normal(size=600):
        y.append(coefficient * y[-1] + noise)
    ahead = pkf.fit_auto(np.array(y), 1, transform=None).forecast(12)
    paths = pickle.loads(pickle.dumps(ahead)).paths(20_000, rng=0)
    lower, upper = ahead.interval(0.9)
    assert np.abs(((paths > lower) & (paths < upper)).mean(axis=0) - 0.9).max() < 0.01
    # The noise of step j reaches the total through all the later steps.
    reach = np.cumsum(coefficient ** np.arange(12))
    assert paths.sum(axis=1).std() == pytest.approx(np.linalg.norm(reach), rel=0.2)


@pytest.mark.parametrize("noise", [1e-2, 1e-4])
def test_regressors_may_explain_nearly_everything(noise):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(124, 2))
    y = 30 + X @ [2, 10] + noise * rng.normal(size=124)
    ahead = pkf.fit_auto(y[:120], 4, regressors=X[:120]).forecast(4, X[120:])
    assert np.abs(ahead.median[:, 0] - y[120:]).max() < 5 * noise


def test_a_week_with_a_short_saturday():
    hours = pd.date_range("2024-01-01", periods=24 * 70, freq="h")
    closes = np.array([17] * 5 + [12, 0])[hours.day_of_week]
    hours = hours[(hours.hour >= 9) & (hours.hour < closes)]
    noise = np.random.default_rng(0).normal(size=len(hours))
    y = pd.Series(hours.hour + 24 * hours.day_of_week + 0.1 * noise, hours)
    assert np.abs(pkf.fit_auto(y[:-43]).forecast(43).median[:, 0] - y[-43:]).max() < 0.5
