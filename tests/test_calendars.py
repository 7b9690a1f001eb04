"""Calendars and clocks of a model, against phases worked out from the dates by other means."""

import calendar
import json
import pickle
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import control
import numpy as np
import pandas as pd
import pytest
from oracle import changed, close, random_model

from systems import ModelError, PeriodicSystem, from_control
from systems._support.dates.calendars import from_json

# The period, and the phase of a `datetime`.
SEASONS = {
    "month": (12, lambda t: t.month - 1),
    "quarter": (4, lambda t: (t.month - 1) // 3),
    "day_of_week": (7, lambda t: t.weekday()),
    "business_day": (5, lambda t: t.weekday()),
    "hour": (24, lambda t: t.hour),
    "hour_of_week": (168, lambda t: 24 * t.weekday() + t.hour),
    "day_of_year": (
        365,
        lambda t: date(2001, t.month, min(t.day, calendar.mdays[t.month])).toordinal() - 730486,
    ),
    "week": (52, lambda t: min(t.isocalendar().week, 52) - 1),
}


def counting(period, calendar=None, **options):
    return PeriodicSystem(0.5, 1, 1 + np.arange(period), Q=1, R=1, calendar=calendar, **options)


@pytest.mark.parametrize("zone", [None, "America/New_York", "Australia/Lord_Howe", "Asia/Kathmandu"])
@pytest.mark.parametrize("season", SEASONS)
def test_seasons_follow_the_local_date(season, zone):
    period, rule = SEASONS[season]
    hours = [*range(0, 130 * 8766, 1009), *range(111 * 8766, 113 * 8766, 7)]  # from 1900, which is not leap
    times = [datetime(1900, 1, 1, tzinfo=UTC) + timedelta(hours=hour) for hour in hours]
    times = [t.astimezone(ZoneInfo(zone)) if zone else t.replace(tzinfo=None) for t in times]
    times = [t for t in times if season != "business_day" or t.weekday() < 5]
    model, expected = counting(period, season), np.array([rule(t) for t in times])
    index = pd.to_datetime(times, utc=True).tz_convert(zone) if zone else np.array(times, "M8[s]")
    close(model.phase_of(index), expected, 0)
    close(model.phase_of(times[::40]), expected[::40], 0)
    close(model.shift(3).phase_of(index), (expected - 3) % period, 0)
    assert model.phase_of(times[5]) == expected[5]


@pytest.mark.parametrize(
    "freq", ["15min", "h", "D", "3D", "B", "W-WED", "MS", "ME", "QS", "QE", "YE", "SMS", "SME", "bh"]
)
def test_an_origin_and_a_frequency_count_as_pandas_does(freq):
    index = pd.date_range("1967-03-08 10:00", periods=60, freq=freq)
    for stated in (freq, index.freq):
        model = counting(7, (index[20], stated))
        for j in (0, 3, -1):
            close(model.shift(j).phase_of(index), (np.arange(60) - 20 - j) % 7, 0)
    assert model.shift(3).shift(4).calendar == model.calendar != model.shift(1).calendar
    assert counting(7, tuple(model.calendar)).calendar == model.calendar


def test_month_starts_ends_and_periods_are_one_frequency():
    for period, names in ((12, ("MS", "ME", "M")), (5, ("QS", "QE", "Q")), (3, ("YS", "YE", "Y"))):
        starts, ends = (pd.date_range("2001-01-01", periods=14, freq=name) for name in names[:2])
        kinds = starts, ends, starts.to_period(names[2])
        for own, name in zip(kinds, names, strict=True):
            for other in kinds:
                close(counting(period, (own[2], name)).phase_of(other), (np.arange(14) - 2) % period, 0)


@pytest.mark.parametrize(
    "given", ["month", ("2000-04-30", "ME"), (pd.Timestamp("2012-03-10 22:00", tz="America/New_York"), "h")]
)
def test_a_calendar_is_kept(given):
    model, dates = (
        counting(12, given),
        pd.date_range("2012-03-01", periods=50, freq="113h", tz="America/New_York"),
    )
    plain = control.ss(0.1, 1, 1, 0, 1)
    for kept in (2 * model, model + model, -model, model.feedback(0.1), model * plain, model - counting(3)):
        assert kept.calendar == given
    moved = model.shift(5)
    stored = counting(12, from_json(json.loads(json.dumps(moved.calendar.to_json()))))
    for copy in (pickle.loads(pickle.dumps(moved)), stored):
        close(copy.phase_of(dates), (model.phase_of(dates) - 5) % 12, 0)
    with pytest.raises(ModelError, match="calendars differ"):
        model + moved


def test_joined_calendars_keep_each_part_on_its_dates():
    a, b = counting(4, ("2020-01-01", "D")), counting(6, ("2020-01-03", "D"))
    days = np.arange("2021-01", "2021-02", dtype="M8[D]")
    both = a + b
    close(both.C[both.phase_of(days), 0], np.stack([a.phase_of(days), b.phase_of(days)], 1) + 1.0)
    assert (counting(12, ("1990-01", "MS")) + counting(12, "month")).calendar == "month"
    assert (counting(24, "hour") * counting(168, "hour_of_week")).calendar == "hour_of_week"
    with pytest.warns(UserWarning, match="cannot keep"):
        assert (counting(12, "month") + counting(5)).calendar is None


def test_intervals_are_kept():
    model = counting(3, intervals=[0.1, 0.1, 0.7])
    assert model.dt == pytest.approx(0.3) and counting(3).intervals is None
    close(pickle.loads(pickle.dumps(2 * model.shift(2))).intervals, [0.7, 0.1, 0.1], 0)
    with pytest.warns(UserWarning, match="different intervals"):
        model + model.shift(1)
    with pytest.warns(UserWarning, match="ticks evenly"):
        control.input_output_response(model, np.arange(4) * model.dt, 1)


def test_bad_calendars_are_refused():
    for given, message in [
        ("months", "one of"),
        ("month", "has 12 phases"),
        (5, "origin, freq"),
        (("soon", "D"), "must hold dates"),
        (("01/02/2020", "D"), "ambiguous"),
        (("2020-01-01", "-1D"), "positive"),
        (("2020-01-01", "0h"), "positive"),
        (("2020-01-04", "B"), "not a business day"),
    ]:
        with pytest.raises(ModelError, match=message):
            counting(5, given)
    for model, stamps, message in [
        (counting(5), "2020-01-01", "no calendar"),
        (counting(5, "business_day"), "2020-01-04", "weekend"),
        (counting(5, "business_day"), [1, 2], "must hold dates"),
        (counting(5, "business_day"), ["2020-01-01", None], "NaT"),
    ]:
        with pytest.raises(ModelError, match=message):
            model.phase_of(stamps)


def clocked(dt, time):
    model = from_control([control.ss(0, 1, c, 0, dt) for c in (1, 2, 3)], Q=1, R=1)
    return control.input_output_response(model, time, 1, 1).outputs


@pytest.mark.parametrize(
    "dt, step, start",
    [(True, 0.1, 0), (True, 2, 0), (True, 1, 3), (1, 1, 0.5), (0.1, 0.1, 0.05), (0.1, 0.1, 0.02)],
)
def test_python_control_counts_the_phases(dt, step, start):
    close(clocked(dt, start + step * np.arange(300)), [1, 2, 3] * 100, 0)


def test_a_clock_that_cannot_give_the_phase_says_so():
    with pytest.raises(ModelError, match="dt=True"):
        clocked(True, 1 + 0.1 * np.arange(5))
    with pytest.warns(UserWarning, match="dt=True"):
        close(clocked(True, 0.5 + np.arange(4)), [1, 2, 3, 1], 0)


def test_labelled_arguments_are_matched_by_label():
    labels = {"states": ["p", "q", "r"], "inputs": ["a", "b"], "outputs": ["level", "flow"]}
    model = changed(random_model(0, r=2, p=1, cross=False), G=None, **labels)
    x, u, z = labels.values()
    axes = {"A": (x, x), "B": (x, u), "C": (z, x), "D": (z, u), "Q": (x, x), "R": (z, z)}
    frames = {key: pd.DataFrame(getattr(model, key)[0], *axes[key]).iloc[::-1, ::-1] for key in axes}
    frames["R"] = [frames["R"].rename(columns=str.upper)]
    offset = dict(zip(z[::-1], model.offset[0, ::-1], strict=True))
    again = PeriodicSystem(**frames, offset=offset, **labels)
    for key in (*axes, "offset"):
        close(getattr(again, key), getattr(model, key), 0)
    x0 = pd.Series([3.0, 2, 1], x[::-1])
    close(model.simulate(1, x0=x0).x[0], [1, 2, 3], 0)
    with pytest.raises(ModelError, match="x0 has the labels"):
        model.simulate(1, x0=x0.rename({"q": "s"}))
