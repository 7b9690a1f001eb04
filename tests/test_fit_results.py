"""Fits on dated tables, and results as people read them."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracle import Dense, changed, close, outside_file, random_model, record

from pkf_blocks import estimate, fit, fit_parma, forecast, smooth
from systems import ModelError, PeriodicARMA, PeriodicSystem, from_arma, seasonal

pytestmark = pytest.mark.filterwarnings("error")

WAVE = np.cos(2 * np.pi * np.arange(12) / 12)
MONTHLY = from_arma(PeriodicARMA([[0.6]], None, np.exp(WAVE), 50 + 9 * WAVE, calendar="month"))
FLOW = pd.Series(
    MONTHLY.simulate(360, rng=0).z[:, 0], pd.date_range("1980-01", periods=360, freq="MS"), name="flow"
)


@pytest.fixture(autouse=True)
def drawn():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def noise(count):
    return np.random.default_rng(0).normal(size=count)


@pytest.mark.parametrize("period", [12, "month"])
def test_a_fit_remembers_its_calendar(period):
    found = fit_parma(FLOW["1980-07":"1999"], period, 1)
    assert found.arma.mean.argmin() == (0 if period == 12 else 6)
    for model in (found, found.model, from_arma(found.arma), pickle.loads(pickle.dumps(found))):
        ahead = forecast(model, FLOW["2000-04":], steps=36).to_pandas()["mean"].squeeze()
        close(ahead["2012-07-01"], found.arma.mean.min(), 1e-6)
    close(fit_parma(FLOW["1980-07":"1999"].reset_index(), period, 1).params, found.params, 0)
    close(
        fit_parma(pl.from_pandas(FLOW["1980-07":"1999"].reset_index()), period, 1).forecast(3).mean,
        found.forecast(3).mean,
    )


def test_own_phases_in_a_fit_and_in_its_whiteness():
    phase = np.random.default_rng(1).integers(3, size=900)
    y = noise(900) * np.array([1, 2, 3])[phase] + 10 * phase
    found = fit_parma(y, 3, 0, phase=phase)
    close(found.arma.mean, [y[phase == k].mean() for k in range(3)], 2e-3)
    assert found.whiteness().count[:, 0].tolist() == np.bincount(phase).tolist()
    mixed = fit_parma(y, 3, (1, 1), phase=phase, harmonics={"ar": 0, "ma": 0})
    close(mixed.loglik, estimate(mixed.model, y, phase=phase).loglik)
    late = estimate(MONTHLY, FLOW[3:]).whiteness()
    assert late.count[:, 0].tolist() == [29] * 3 + [30] * 9


def test_seasons_through_holidays_leap_days_and_clock_changes():
    days = pd.bdate_range("2001", "2006")
    days = days[np.arange(len(days)) % 29 > 0]
    sales = pd.Series(np.where(days.day_of_week == 4, 80, 100) + noise(len(days)), days)
    close(fit_parma(sales, "business_day", 0).arma.mean, [100, 100, 100, 100, 80], 3e-3)

    days = pd.date_range("1900", "1999-12-31")
    heat = pd.Series(10 * np.cos(2 * np.pi * np.arange(len(days)) / 365.2425) + noise(len(days)), days)
    assert abs(fit_parma(heat, "day_of_year", 1, harmonics=1).params[0]) < 0.02
    with pytest.warns(UserWarning, match='"day_of_year"'):
        fit_parma(heat, 365, 1, harmonics=1)

    hours = pd.date_range("2012-01-01", "2012-03-09 23:00", freq="h", tz="America/New_York")
    demand = pd.Series(20.0 * (hours.hour == 17) + noise(len(hours)), hours)
    ahead = fit_parma(demand, "hour", 1).forecast(96).to_pandas()["mean"].squeeze()
    assert ahead["2012-03-12"].idxmax().hour == 17
    with pytest.warns(UserWarning, match='"hour"'):
        fit_parma(demand, 24, 1)


def test_a_gauge_read_from_april_to_october():
    summer = FLOW[(FLOW.index.month >= 4) & (FLOW.index.month <= 10)]
    found = fit_parma(summer, 7, 1)
    close(found.params, fit_parma(summer.to_numpy(), 7, 1).params, 0)
    assert found.forecast(1).to_pandas().index[0] == pd.Timestamp("2010-04")


def test_fraser_river():
    values = np.log(np.genfromtxt(outside_file("data", "fraser_hope_monthly.csv"), delimiter=",")[1:, 2])
    flow = pd.Series(values, pd.date_range("1912-01", periods=len(values), freq="MS"))
    assert fit_parma(flow["1913":], 12, 1).whiteness(6).overall_pvalue[0] == pytest.approx(0.011, abs=5e-4)
    june = forecast(fit_parma(flow[:"1999"], 12, 1).model, flow["2000-04":"2015"], steps=6).mean[-1, 0]
    assert np.exp(june) == pytest.approx(6887, abs=1)


def test_the_smoothed_record_is_dense_conditioning():
    model = random_model(2)
    z, u = record(model, 12, gaps=0.3)
    (x, P), k, found = Dense(model, z, u).smoothed(), np.arange(12) % 3, smooth(model, z, u)
    z[:], given = 0, u.copy()
    u[:] = 0
    close(
        found.z_smooth, (model.C[k] @ x[..., None] + model.D[k] @ given[..., None])[..., 0] + model.offset[k]
    )
    close(found.z_cov, model.C[k] @ P @ model.C[k].mT)
    table = found.to_pandas(level=0.9)
    close(table["upper"] - table["z_smooth"], 1.644854 * np.sqrt(np.diagonal(found.z_cov, 0, 1, 2)), 1e-6)
    assert list(found.to_pandas().columns.levels[0]) == ["x_smooth", "var_smooth"]
    with pytest.raises(ModelError, match="covariances=True"):
        smooth(model, z, u, covariances=False).interval()


def test_infinite_variances():
    two = PeriodicSystem(np.eye(2), C=[[1.0, 1.0], [1.0, 0.0]], Q=0.5, R=1.0)
    z = np.c_[noise(9), np.full(9, np.nan)]
    found, one = smooth(two, z, P0="diffuse"), smooth(PeriodicSystem(1, C=1, Q=1, R=1), z[:, 0], P0="diffuse")
    close(found.z_cov[:, 0, 0], one.z_cov[:, 0, 0])
    ahead = forecast(two, z, P0="diffuse", steps=3)
    for result in (found, ahead):
        table = result.to_pandas(level=0.95)
        assert np.isfinite(table["lower", "y[0]"]).all() and (table["upper", "y[1]"] == np.inf).all()
        assert "inf" in result._repr_html_() and np.isfinite(result.plot().get_ylim()).all()
    line = (
        estimate(seasonal(4, 2, drift=1, R=1, level=1), noise(9), P0="diffuse").plot(states="level").lines[0]
    )
    assert np.isnan(line.get_ydata()).tolist() == [True] * 3 + [False] * 6


@pytest.mark.parametrize("index", [FLOW.index, FLOW.index.to_period(), FLOW.index.strftime("%Y-%m-%d")])
def test_plots_show_the_data_under_its_name_with_dates(index):
    flow = FLOW.set_axis(index)
    ahead = forecast(MONTHLY, flow, steps=12)
    ax = ahead.plot(history=30)
    close(ax.lines[0].get_ydata(), ahead.mean[:, 0])
    close(ax.lines[1].get_ydata(), FLOW[-30:])
    assert ax.get_ylabel() == "flow" and pd.Timestamp(ax.lines[0].get_xdata()[0]) == pd.Timestamp("2010")
    ax = smooth(MONTHLY, flow.mask(flow > 60)).plot()
    assert ax.get_ylabel() == "flow" and ax.lines[0].get_ydata().min() > 30 and len(ax.collections) == 1


@pytest.mark.parametrize(
    "index",
    [
        FLOW.index,
        FLOW.index.to_period(),
        pd.date_range("2000", periods=360, freq="ME"),
        pd.date_range("2020", periods=360, freq="h", tz="Asia/Tokyo"),
        pd.date_range("2020", periods=360, freq="7min"),
        pd.timedelta_range(0, periods=360, freq="s"),
        pd.RangeIndex(5, 365),
    ],
)
def test_a_forecast_follows_the_data_on_an_axis_of_pandas(index):
    flow = FLOW.set_axis(index)
    ax = forecast(changed(MONTHLY), flow, steps=24).plot(flow.plot())
    past, ahead = (line.get_xydata()[:, 0] for line in ax.lines)
    close(np.diff(np.r_[past[-2:], ahead[:2]]), np.full(3, past[1] - past[0]), 1e-6)
    assert ax.get_xlim()[0] <= past[0] and ahead[-1] <= ax.get_xlim()[1]


def test_labels_stay_text():
    labels = ["cost ($)", "price ($)", "_bias", r"$\oops$"]
    model = PeriodicSystem(0.5 * np.eye(4), C=np.eye(4), Q=1, R=1, states=labels, outputs=labels)
    z = pd.DataFrame(model.simulate(40, rng=0).z, columns=labels)
    found = estimate(model, z)
    for ax in (
        found.plot(),
        found.plot(kind="innovations"),
        smooth(model, z).plot(),
        forecast(model, z, steps=3).plot(),
    ):
        assert legend(ax) == labels
    assert legend(found.whiteness().plot())[2].startswith("_bias")
    assert forecast(model, z, steps=3).plot(channels=3).get_ylabel() == labels[3]
    result = fit(lambda x: PeriodicSystem(0, C=0, R=x[0]), [1], z["_bias"].rename("<b>"), names=[r"<i>$\a$"])
    assert result.plot().get_yticklabels()[0].get_text() == r"<i>$\a$"
    for page in (result._repr_html_(), result.summary()._repr_html_()):
        assert "<i>" not in page and "&lt;b&gt;" in page and "p-value" in page
    assert "$\\oops$" not in found._repr_html_() + found.whiteness()._repr_html_()


def test_a_multiindex_plots_against_row_numbers():
    flow = FLOW.set_axis(pd.MultiIndex.from_product([["a", "b"], range(180)]))
    for result in (estimate(MONTHLY, flow), smooth(MONTHLY, flow)):
        close(result.plot().lines[0].get_xdata(), np.arange(360))
    close(forecast(MONTHLY, flow, steps=2).plot().lines[0].get_xdata(), [360, 361])


def test_many_states_get_panels_or_a_choice():
    found = smooth(seasonal("month", 3, drift=0.01, R=1, level=1), FLOW, P0="diffuse")
    assert [ax.get_ylabel() for ax in found.plot(kind="states").figure.axes] == found._model.state_labels
    assert legend(found.plot(plt.subplots()[1], states=["cos 1", 2])) == ["cos 1", "sin 1"]
    with pytest.raises(ModelError, match="states must be among"):
        found.plot(states="slope")


def test_summary_and_names_of_phases():
    found = fit_parma(FLOW["1980-04":], 12, 1)
    text = found.summary()
    assert "flow, 1980-04-01 to 2009-12-01" in text and repr(text) == str(text)
    row = next(line for line in text.splitlines() if line.startswith("ar[2, 0]")).split()
    assert row[2] == "Jun"
    close(np.array(row[3:], float), found.to_pandas(0.95).iloc[2], 2e-3)
    assert found.plot().get_xticklabels()[2].get_text() == "Jun"


def test_a_fit_keeps_its_own_copy():
    y = FLOW.to_numpy().copy()
    found = fit_parma(y, 12, 1)
    before, y[:] = found.forecast(2).mean, 0
    close(found.forecast(2).mean, before, 0)
