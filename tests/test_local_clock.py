"""A calendar reads each date's phase off the local clock, and never counts rows in silence."""

import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracle import ROOT

import pkf_blocks as pkf
import systems
from systems import ModelError

NEW_YORK = "America/New_York"
SAVED = ROOT / "tests" / "saved"


def noisy(values, index):
    noise = np.random.default_rng(0).normal(0, 0.01, len(index))
    return pd.Series(np.asarray(values, float) + noise, index, name="y").rename_axis("time")


def fitted(y, period, **options):
    return pkf.fit_parma(y, period, 0, harmonics={"variance": 0}, **options)


def shows(forecast, values):
    np.testing.assert_allclose(forecast.mean[:, 0], values, atol=0.05)


def shop(end, days=7):
    """Open from 10:00 to 16:00 in New York, where the clocks go forward on 12 March."""
    hours = pd.date_range("2023-02-01", f"{end} 23:00", freq="h", tz=NEW_YORK)
    hours = hours[(hours.hour >= 10) & (hours.hour <= 16) & (hours.day_of_week < days)]
    return noisy(hours.hour, hours)


def test_an_index_of_date_offsets():
    months = pd.date_range("2010-01-15", periods=120, freq=pd.DateOffset(months=1))
    for period in ("month", 12):
        shows(ahead := fitted(noisy(months.month, months), period).forecast(2), [1, 2])
        assert list(ahead.to_pandas().index) == list(pd.to_datetime(["2020-01-15", "2020-02-15"]))


def test_a_fit_keeps_the_zone_of_its_record():
    hours = pd.date_range("2023-06-01", periods=240, freq="h", tz=NEW_YORK)
    y = noisy(hours.hour, hours)
    from_file = pl.read_csv(io.StringIO(y.to_csv()), try_parse_dates=True)  # which converts to UTC
    general = pkf.fit(
        lambda v: systems.PeriodicSystem(0, C=1, R=v[0], offset=np.c_[:24], calendar="hour"), 1, y
    )
    for fit in (fitted(y, "hour"), pickle.loads(pickle.dumps(fitted(y, "time_of_day"))), general):
        for record in (y.tz_convert("UTC"), from_file, y.tz_localize(None)):
            shows(pkf.forecast(fit, record, steps=3), [0, 1, 2])
        assert fit.model.phase_of("2023-12-01T12:00Z") == 7


def test_an_offset_from_utc_does_not_say_when_the_clocks_change():
    hours = pd.date_range("2023-01-01", "2023-06-30 23:00", freq="h", tz=NEW_YORK)
    y = noisy(hours.hour, hours)
    winter, summer = (pd.read_csv(io.StringIO(part.to_csv())) for part in (y[:96], y[-96:]))
    fit = fitted(winter, "hour")
    shows(pkf.forecast(fit, y[:96].tz_convert("UTC"), steps=2), [0, 1])
    with pytest.warns(UserWarning, match="names no time zone"):
        shows(pkf.forecast(fit, summer, steps=2), [0, 1])
    with pytest.warns(UserWarning, match="names no time zone"):
        pkf.forecast(fit, y[-96:], steps=2)


def test_quarter_hours_across_a_clock_change():
    stamps = pd.date_range("2024-03-01", "2024-03-31 07:45", freq="15min", tz="Europe/Berlin")
    y = noisy(10 * ((stamps.hour >= 8) & (stamps.hour < 18)), stamps)
    shows(fitted(y, "time_of_day").forecast(2), [10, 10])
    with pytest.warns(UserWarning, match='96 rows drifts.*clock changes.*"time_of_day"'):
        fitted(y, 96)
    before = fitted(y[:"2024-03-30"], 96)
    with pytest.warns(UserWarning, match='"time_of_day"'):
        before.forecast(20)


@pytest.mark.parametrize("day", ["2024-03-10", "2024-11-03"])
def test_a_running_filter_follows_a_clock_change(day):
    stamps = pd.date_range(day, periods=20, freq="15min", tz=NEW_YORK)
    model = systems.PeriodicSystem(0.5, C=1, Q=1, R=1, offset=np.c_[:96], calendar="time_of_day")
    y, block = noisy(stamps.hour, stamps), pkf.KalmanFilter(model)
    expected = pkf.KalmanFilter(model).run(y.to_numpy(), phase=4 * stamps.hour + stamps.minute // 15)
    np.testing.assert_allclose([block.step(row) for row in y.to_frame().itertuples()], expected)


@pytest.mark.filterwarnings("ignore:y does not look stationary")
def test_a_six_day_week_with_holidays():
    week = pd.offsets.CDay(weekmask="1111110", holidays=["2023-02-01", "2023-04-07", "2023-05-01"])
    days = pd.date_range("2023-01-02", "2023-08-23", freq=week)
    y = noisy(days.day_of_week, days)
    for record in (y, y.set_axis(pd.DatetimeIndex(days.to_numpy()))):
        shows(fitted(record, "time_of_week").forecast(6), [3, 4, 5, 0, 1, 2])
    with pytest.warns(UserWarning, match='6 rows drifts.*holidays.*"time_of_week"'):
        fitted(y, 6)


@pytest.mark.parametrize("period", [7, "time_of_day"])
@pytest.mark.parametrize("end", ["2023-03-11", "2023-03-25"])
def test_opening_hours_across_a_clock_change(period, end):
    as_text = pd.read_csv(io.StringIO(shop(end).to_csv()))  # with offsets from UTC, but no zone
    for record in (as_text, shop(end)):
        shows(ahead := fitted(record, period).forecast(3), [10, 11, 12])
        assert list(ahead.to_pandas().index.hour) == [10, 11, 12]
    assert ahead.to_pandas().index[0].utcoffset() == pd.Timedelta(hours=-4)


def test_opening_hours_that_cannot_be_read():
    y = shop("2023-03-25")
    with pytest.warns(UserWarning) as caught:
        fitted(y.tz_convert("UTC"), "time_of_day")
    assert "its times of day move by an hour" in str(caught[0].message)
    with pytest.raises(ModelError, match=r'closing times.*"time_of_day".*times=table\.index'):
        fitted(y, "hour")
    with pytest.raises(ModelError, match="missing the stamp 2023-02-02 12:00"):
        fitted(y.drop(y.index[9]), "time_of_day")
    with pytest.raises(ModelError, match="there is no such record"):
        fitted(y.to_numpy(), "time_of_day")


def test_a_trend_goes_on_through_the_weekend():
    y = shop("2023-03-24", days=5)
    y += (y.index.normalize().tz_localize(None) - pd.Timestamp("2023-03-24")).days
    shows(fitted(y, "time_of_day", trend=True).forecast(2), [13, 14])


def test_three_readings_a_month():
    days = pd.date_range("2005-01-01", "2009-12-15")
    days = days[days.day.isin([1, 11, 21])]
    shows(ahead := fitted(noisy(days.day, days), 36).forecast(3), [21, 1, 11])
    assert list(ahead.to_pandas().index.day) == [21, 1, 11]


def test_a_night_shift_that_loses_an_hour_in_the_forecast():
    hours = pd.date_range("2024-03-01", "2024-03-30 12:00", freq="h", tz="Europe/London")
    hours = hours[(hours.hour >= 22) | (hours.hour < 6)]
    with pytest.warns(UserWarning, match='repeats a stamp. Use the season "time_of_day"'):
        fitted(noisy(hours.hour, hours), 8).forecast(8)
    ahead = fitted(noisy(hours.hour, hours), "time_of_day").forecast(5)
    assert ahead.mean[:, 0] == pytest.approx([22, 23, 0, 2, 3], abs=0.05)


def test_a_year_and_a_week():
    weeks = pd.date_range("2015-07-06", periods=300, freq="W-MON").isocalendar()
    y = pd.Series(noisy(10 * (weeks.week == 10), weeks.index).to_numpy(), [weeks.year, weeks.week])
    assert fitted(y, "week").model.offset[9, 0] == pytest.approx(10, abs=0.05)


@pytest.mark.parametrize("library", [pd, pl])
def test_a_fit_that_only_warned_of_its_dates_forecasts_from_them(library):
    years, weeks = np.divmod(np.arange(156), 52)  # 2020 lacks its week 53
    y = noisy(weeks % 4, range(156)).to_numpy()
    with pytest.warns(UserWarning, match="missing the stamp 2020-12-28"):
        fit = pkf.fit_parma(library.DataFrame({"year": 2019 + years, "week": weeks + 1, "y": y}), 4, 0)
        ahead = fit.forecast(4)
    assert ahead.mean[:, 0] == pytest.approx([0, 1, 2, 3], abs=0.05)


MONTHS = pd.date_range("2000-04", periods=48, freq="MS")
POLISH = np.array(["sty", "lut", "mar", "kwi", "maj", "cze", "lip", "sie", "wrz", "paź", "lis", "gru"])
UNREAD = {
    "German": pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.month], names=["Jahr", "Monat"]),
    "spreadsheet serials": (MONTHS - pd.Timestamp("1899-12-30")).days,
    "Unix time": pd.Index(MONTHS.as_unit("s").asi8),
    "short years": MONTHS.strftime("%b-%y"),
    "Polish": pd.Index(POLISH[MONTHS.month - 1]),
    "intervals": pd.interval_range(MONTHS[0], periods=48, freq="MS"),
}


@pytest.mark.parametrize("kind", UNREAD)
def test_time_that_is_not_understood_is_not_counted_in_silence(kind):
    model = systems.PeriodicSystem(0.5, C=1, Q=1, R=1, calendar="month", outputs="y")
    y = pd.Series(np.ones(48), UNREAD[kind], name="y")
    for record in (y, y.reset_index()):
        with pytest.warns(UserWarning, match="may be its time"):
            pkf.estimate(model, record)
    pkf.estimate(model, y, phase=MONTHS.month - 1)


def test_other_columns_are_not_taken_for_time():
    rng, model = (
        np.random.default_rng(0),
        systems.PeriodicSystem(0.5, C=1, Q=1, R=1, calendar="month", outputs="y"),
    )
    table = pd.DataFrame({"y": 1.0, "id": range(48), "site": "A1", "sum": rng.random(48).cumsum()})
    for record in (table, table[5:], table.iloc[list(range(5, 48))][["y"]]):
        assert pkf.loglikelihood(model, record) == pkf.loglikelihood(model, record["y"].to_numpy())


def office_fit():
    hours = pd.offsets.CustomBusinessHour(start="10:00", end="13:00", holidays=["2023-03-07", "2023-03-21"])
    stamps = pd.date_range("2023-03-01 10:00", "2023-03-20 12:00", freq=hours, tz=NEW_YORK)
    return fitted(noisy(stamps.hour, stamps), "time_of_day")


def test_a_file_of_version_2_keeps_the_zone_the_slots_the_holidays_and_the_column():
    fit = pkf.load(SAVED / "fit_office_hours.npz")  # written by office_fit
    assert fit.model.calendar == office_fit().model.calendar
    assert fit.forecast(1).to_pandas().index[0] == pd.Timestamp("2023-03-22 10:00", tz=NEW_YORK)
    wider = pd.DataFrame({"x": 0.0, "y": 11.0}, pd.to_datetime(["2023-07-03 15:00Z"]))
    shows(pkf.forecast(fit, wider, steps=2), [12, 10])


def test_a_file_of_version_1_reads_stamps_on_their_own_clock():
    fit = pkf.load(SAVED / "fit_hour_without_zone.npz")  # y = hour, in New York
    stamps = pd.date_range("2023-06-01", periods=24, freq="h", tz=NEW_YORK)
    shows(fit.forecast(2), [0, 1])
    shows(pkf.forecast(fit, noisy(stamps.hour, stamps).tz_convert("UTC"), steps=2), [4, 5])
