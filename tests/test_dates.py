"""Dated records are read in the phases of their dates."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import KEYS, Dense, changed, close, outside_file, random_model, record
from pandas.tseries.holiday import USFederalHolidayCalendar
from test_calendars import SEASONS

import pkf_blocks as pkf
from systems import ModelError, PeriodicSystem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TRADING = pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar())
NEW_YORK = {"freq": "h", "tz": "America/New_York"}
DAYS = pd.date_range("2020-02-15", periods=30)
# Stretches in which a phase is skipped or repeated.
AWKWARD = {
    "spring": ("hour", pd.date_range("2012-03-10 15:00", periods=30, **NEW_YORK)),
    "autumn": ("hour_of_week", pd.date_range("2012-11-03 15:00", periods=30, **NEW_YORK)),
    "leap day": ("day_of_year", DAYS),
    "week 53": ("week", pd.date_range("2020-10-04", periods=30, freq="W")),
    "holidays": ("business_day", pd.date_range("2023-12-11", periods=30, freq=TRADING)),
}


def unrolled(model, phases):
    """The model with one phase for each row."""
    return PeriodicSystem(**{key: getattr(model, key)[phases] for key in KEYS})


def monthly(values, start):
    return pd.DataFrame(values, pd.date_range(start, periods=len(values), freq="MS"))


@pytest.mark.parametrize("case", AWKWARD)
def test_uneven_phases_against_dense_conditioning(case):
    season, index = AWKWARD[case]
    period, rule = SEASONS[season]
    model = changed(random_model(1, n=2, p=period, radius=0.5), calendar=season)
    phases = [rule(stamp) for stamp in index]
    z, u = record(unrolled(model, phases), 30, gaps=0.1)
    dense, table = Dense(unrolled(model, phases), z, u, P0=np.eye(2)), pd.DataFrame(z, pd.Index(list(index)))
    close(pkf.estimate(model, table, u, P0=1).x_filt, dense.filtered()[0])
    close(pkf.smooth(model, table, u, P0=1).x_smooth, dense.smoothed()[0])
    close(pkf.loglikelihood(model, table, u, P0=1), dense.loglik())
    close(pkf.KalmanFilter(model, P0=1).run(table, u), dense.filtered()[0])
    close(pkf.estimate(changed(model), z, u, P0=1, phase=phases).x_filt, dense.filtered()[0])
    ahead = pkf.forecast(model, pd.DataFrame(z, index)[:5], u, P0=1, steps=25)
    close(ahead.mean, [dense.output(k, 5)[0] for k in range(5, 30)])
    assert ahead.to_pandas().index.equals(index[5:])
    with pytest.raises(ModelError, match="KalmanFilter"):
        pkf.SteadyStateFilter(model).run(table, u)
    assert model.simulate(30, pd.DataFrame(u, index), rng=0).z == pytest.approx(
        unrolled(model, phases).simulate(30, u, rng=0).z, nan_ok=True
    )


@pytest.mark.parametrize("case", ["spring", "autumn", "leap day", "week 53"])
def test_a_running_filter_may_stop_at_any_row(case):
    season, index = AWKWARD[case]
    model = changed(random_model(1, n=1, m=1, r=0, p=SEASONS[season][0], radius=0.5), calendar=season)
    table = pd.DataFrame(np.random.default_rng(0).normal(size=30), index)
    block = pkf.KalmanFilter(model)
    close(pd.concat([block.run(table[k : k + 1]) for k in range(30)]), pkf.KalmanFilter(model).run(table))


def test_29_february_may_be_absent():
    model = changed(random_model(1, n=1, m=1, r=0, p=365, radius=0.5), calendar="day_of_year")
    z = pd.Series(np.random.default_rng(0).normal(size=29), DAYS.delete(14))
    close(pkf.SteadyStateFilter(model).run(z), pkf.SteadyStateFilter(model.shift(45)).run(z.to_numpy()))
    with pytest.raises(ModelError, match="missing the stamp 2020-02-28"):
        pkf.estimate(model, z.set_axis(DAYS.delete(13)))


REGULAR = [
    ("month", 12, "ME"),
    ("quarter", 4, "QS"),
    ("day_of_week", 7, "D"),
    ("hour", 24, "h"),
    ("business_day", 5, "B"),
]


@given(st.sampled_from(REGULAR), st.booleans(), st.integers(0, 60), st.integers(1, 30), st.integers(0, 99))
def test_any_stretch_equals_the_shifted_model_on_the_bare_array(kind, named, start, length, seed):
    season, period, freq = kind
    index = pd.date_range("2024-01-01", periods=90, freq=freq)  # from phase 0 of every season
    plain = random_model(seed, n=2, p=period, radius=0.6)
    model, shifted = changed(plain, calendar=season if named else (index[0], freq)), plain.shift(start)
    z, u = record(shifted, length, seed, gaps=0.1)
    table = pd.DataFrame(z, index[start : start + length])
    close(pkf.estimate(model, table, u).P_filt, pkf.estimate(shifted, z, u).P_filt)
    close(pkf.smooth(model, table, u).x_smooth, pkf.smooth(shifted, z, u).x_smooth)
    close(*(pkf.forecast(*given, u, steps=3, future_u=0).mean for given in ((model, table), (shifted, z))))
    close(pkf.KalmanFilter(model).run(table, u), pkf.KalmanFilter(shifted).run(z, u))


MODEL = changed(random_model(2, r=0, p=12, mask=False, cross=False, radius=0.5), calendar="month")
Z = record(MODEL.shift(3), 30)[0]
APRIL = monthly(Z, "2000-04")


def test_a_running_block_refuses_a_jump_and_loses_nothing():
    block = pkf.KalmanFilter(MODEL)
    first = block.run(APRIL[:10])
    for rest in (APRIL[11:], APRIL[9:]):
        with pytest.raises(ModelError, match="next phase"):
            block.run(rest)
    close(pd.concat([first, block.run(APRIL[10:])]), pkf.KalmanFilter(MODEL.shift(3)).run(Z))
    block.reset()
    close(block.run(Z), pkf.KalmanFilter(changed(MODEL)).run(Z))


def test_dates_in_order_keep_the_steady_gains():
    block = pkf.KalmanFilter(MODEL)
    block.run(monthly(record(MODEL.shift(3), 600)[0], "2000-04"))
    assert block.is_steady and block.phase == 3


def test_a_refused_record_leaves_a_fresh_block_fresh():
    block = pkf.KalmanFilter(MODEL)
    with pytest.raises(ModelError, match="infinite"):
        block.run(APRIL.where(Z[5, 0] != APRIL, np.inf))
    close(block.state, pkf.KalmanFilter(MODEL).state, 0)


@pytest.mark.parametrize("freq", ["D", "W", "QS"])
def test_another_frequency_is_refused(freq):
    table = APRIL.set_axis(pd.date_range("2000-04", periods=30, freq=freq))
    for model in (MODEL, changed(MODEL, calendar=("1990-01", "MS"))):
        for rows in (table, table[:1]):
            with pytest.raises(ModelError, match="frequency"):
                pkf.estimate(model, rows)


def test_future_inputs_must_follow_the_record():
    model = changed(random_model(0, m=1, p=7), calendar="day_of_week")
    z, u = pd.Series(1.0, DAYS[:20]), pd.Series(np.arange(30.0), DAYS)
    close(
        pkf.forecast(model, z, u[:20], steps=5, future_u=u[20:25]).mean,
        pkf.forecast(model, z, u[:25], steps=5).mean,
    )
    for known, future in ((u[:20], u[22:27]), (u[:27].drop(DAYS[20:22]), None)):
        with pytest.raises(ModelError, match="2020-03-06"):
            pkf.forecast(model, z, known, steps=5, future_u=future)


def test_future_inputs_may_show_a_holiday():
    model = changed(random_model(0, m=1, p=5), calendar="business_day")
    days = pd.Index(list(pd.date_range("2023-12-11", periods=14, freq=TRADING)))
    z, u = pd.Series(1.0, days[:8]), pd.Series(np.arange(14.0), days)
    ahead = pkf.forecast(model, z, u, steps=6)
    close(
        ahead.mean,
        pkf.forecast(model, np.ones(8), u.to_numpy(), steps=6, future_phase=days[8:].weekday).mean,
    )
    assert ahead.to_pandas().index.equals(days[8:])


def after(index, steps):
    return (
        pkf.forecast(PeriodicSystem(0.5, C=1, Q=1, R=1), pd.Series(1.0, index), steps=steps).to_pandas().index
    )


def test_forecast_dates():
    thirtieths = pd.to_datetime([f"2022-{month}-30" for month in range(8, 13)] + ["2023-01-30", "2023-02-28"])
    assert list(after(thirtieths, 2).strftime("%m-%d")) == ["03-30", "04-30"]
    assert list(after(thirtieths[:-1], 2).strftime("%m-%d")) == ["02-28", "03-30"]
    nights = pd.date_range("2024-03-25 02:30", periods=5, tz="Europe/Berlin")
    for index in (nights, pd.Index(list(nights))):
        ahead = after(index, 3)
        assert list(ahead.strftime("%d %H:%M")) == ["30 02:30", "31 03:30", "01 02:30"]
    assert after(nights.append(ahead), 1)[0] == pd.Timestamp("2024-04-02 02:30", tz="Europe/Berlin")
    seconds = pd.Index(list(pd.date_range("2024", periods=5, freq="s")))
    assert after(seconds, 10**6)[-1] == seconds[-1] + pd.Timedelta(seconds=10**6)


def test_the_evening_peak_stays_at_five_through_a_clock_change():
    index = pd.date_range("2012-02-01", "2012-03-10 23:00", **NEW_YORK)
    y = pd.Series(10.0 * (index.hour == 17) + np.random.default_rng(0).normal(size=len(index)), index)
    ahead = pkf.forecast(pkf.fit_parma(y, "hour", 1).model, y, steps=48).to_pandas()["mean"].squeeze()
    assert ahead[24:].idxmax().hour == 17
    with pytest.warns(UserWarning, match='"hour"'):
        counted = pkf.fit_parma(y, 24, 1).model
    with pytest.warns(UserWarning, match='"hour"'):
        pkf.forecast(counted, y, steps=48)
    pkf.forecast(pkf.fit_parma(y.tz_convert("UTC"), 24, 1).model, y.tz_convert("Asia/Tokyo"), steps=48)


@pytest.mark.parametrize("calendar", ["hour", ("2020-01-01", "h")])
def test_a_logger_that_is_a_little_early(calendar):
    model = PeriodicSystem(0.5, C=1, Q=1, R=1, offset=np.arange(24), calendar=calendar)
    stamps = pd.date_range("2024-01-01 08:00", periods=30, freq="h") + pd.to_timedelta([-2, 1, -3] * 10, "s")
    close(
        *(
            pkf.forecast(*given, steps=3).mean
            for given in ((model, pd.Series(1.0, stamps)), (model.shift(8), np.ones(30)))
        )
    )
    assert model.phase_of(stamps[0]) == 7


def test_holidays():
    index = pd.date_range("2015", "2020", freq=TRADING)
    y = pd.Series(
        np.where(index.weekday == 4, 80, 100) + np.random.default_rng(0).normal(size=len(index)), index
    )
    for series in (y, y.set_axis(pd.Index(list(index)))):
        close(pkf.fit_parma(series, "business_day", 1).model.offset[:, 0], [100, 100, 100, 100, 80], 0.003)
    with pytest.warns(UserWarning, match='"business_day"'):
        pkf.fit_parma(y, 5, 1)
    with pytest.raises(ModelError, match='"business_day"'):
        pkf.fit_parma(series, 5, 1)
    with pytest.raises(ModelError, match="missing the stamp"):
        pkf.fit_parma(y.drop(index[100:140]), "business_day", 1)


def test_a_century_of_days():
    index = pd.date_range("1920", "2020")
    wave = 10 * np.sin(2 * np.pi * np.arange(len(index)) / 365.25)
    y = pd.Series(wave + np.random.default_rng(0).normal(size=len(index)), index)
    model = pkf.fit_parma(y, "day_of_year", 1, harmonics=1).model
    assert np.abs(model.A).max() < 0.04
    with pytest.warns(UserWarning, match='"day_of_year"'):
        pkf.fit_parma(y[:3000], 365, 1, harmonics=1)


def test_a_gauge_read_from_april_to_october():
    months = pd.date_range("1990", "2020", freq="MS")
    months = months[(months.month >= 4) & (months.month <= 10)]
    y = pd.Series(10.0 * months.month + np.random.default_rng(0).normal(size=len(months)), months)
    for series in (y, y.to_period("M")):
        ahead = pkf.forecast(pkf.fit_parma(series, 7, 1).model, series["2010-06":"2019-09"], steps=3)
        assert list(ahead.to_pandas().index.month) == [10, 4, 5]
        close(ahead.mean[:, 0], [100, 40, 50], 0.02)


def test_the_fraser_river_from_april():
    flow = pd.read_csv(outside_file("data", "fraser_hope_monthly.csv"))
    flow["flow_m3s"] = np.log(flow["flow_m3s"])
    model = pkf.fit_parma(flow[flow.year < 2000], 12, 1).model
    later = flow[(flow.year + flow.month / 100).between(2000.035, 2015.2)]
    june = pkf.forecast(model, later, steps=6).to_pandas()["mean"].loc["2016-06-01"].item()
    assert round(np.exp(june)) == 6887


def test_bicycle_rentals_with_dates_as_text():
    rentals = np.log(pd.read_csv(outside_file("data", "bikeshare_hourly.csv"), index_col=0))
    with pytest.raises(ModelError, match="missing the stamp"):
        pkf.fit_parma(rentals.dropna(), 24, 1)
    with warnings.catch_warnings(action="ignore"):
        means = np.exp(pkf.fit_parma(rentals, 24, 1).model.offset[[4, 8, 17], 0])
    assert list(means.round()) == [5, 252, 385]
