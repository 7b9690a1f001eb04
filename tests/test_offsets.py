"""Every kind of pandas offset, in several zones and units, from each table library, and after save and load.

pandas makes one long index. A fit sees its start, where each value is what the local clock shows, and must
forecast the stamps and the values of the rest.
"""

import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from pandas import DateOffset, offsets

import pkf_blocks as pkf
from systems import ModelError

ZONES = (None, "UTC", "Europe/Berlin", "America/New_York", "Australia/Lord_Howe", "Asia/Kolkata")
HOLIDAYS = ["2024-03-08", "2024-03-29", "2024-04-01", "2024-05-01", "2024-10-31", "2024-12-25"]
STEPS = 30

# What the local clock says of each season, in pandas' own terms.
CLOCK = {
    "month": lambda t: t.month,
    "quarter": lambda t: t.quarter,
    "week": lambda t: np.minimum(t.isocalendar().week.to_numpy(int), 52),
    "day_of_year": lambda t: t.day_of_year - (t.is_leap_year & (t.day_of_year > 59)),
    "day_of_week": lambda t: t.day_of_week,
    "business_day": lambda t: t.day_of_week,
    "hour": lambda t: t.hour,
    "hour_of_week": lambda t: 24 * t.day_of_week + t.hour,
    "time_of_day": lambda t: t.hour + t.minute / 60,
    "time_of_week": lambda t: 24 * t.day_of_week + t.hour + t.minute / 60,
}
MONTHLY = [
    *(DateOffset(months=1), offsets.MonthBegin(), offsets.MonthEnd(), offsets.BMonthBegin()),
    *(offsets.BMonthEnd(), offsets.WeekOfMonth(week=1, weekday=1), offsets.LastWeekOfMonth(weekday=4)),
    *(offsets.CBMonthBegin(holidays=HOLIDAYS), offsets.CBMonthEnd(holidays=HOLIDAYS)),
    DateOffset(months=1, day=31),
]
QUARTERLY = [
    *(DateOffset(months=3), 3 * DateOffset(months=1), offsets.QuarterBegin(), offsets.QuarterEnd()),
    *(offsets.BQuarterBegin(), offsets.BQuarterEnd(startingMonth=2)),
]
YEARLY = [
    *(DateOffset(years=1), offsets.YearBegin(), offsets.YearEnd(month=6), offsets.BYearBegin()),
    *(offsets.BYearEnd(), offsets.Easter(), offsets.FY5253(weekday=5, startingMonth=1)),
]
HOURLY = [offsets.Hour(), DateOffset(hours=1)]
OPENING_HOURS = [
    offsets.BusinessHour(),
    offsets.BusinessHour(start="10:00", end="16:00"),
    offsets.BusinessHour(start=["08:00", "14:00"], end=["12:00", "18:00"]),
    offsets.BusinessHour(start="22:00", end="06:00"),
    offsets.CustomBusinessHour(start="09:30", end="15:30", holidays=HOLIDAYS),
]
# The offsets, the rows of the record, and the periods to fit.
KINDS = [
    (MONTHLY, 40, ("month", 12)),
    (QUARTERLY, 20, ("quarter", 4)),
    (YEARLY, 12, (2,)),
    ([offsets.FY5253Quarter(weekday=5), DateOffset(months=1, days=1), offsets.Week(2)], 20, (4,)),
    ([offsets.SemiMonthBegin(), offsets.SemiMonthEnd(), offsets.SemiMonthBegin(day_of_month=16)], 80, (24,)),
    ([offsets.Week(weekday=6), DateOffset(weeks=1)], 170, ("week", 4)),
    ([offsets.Day(), DateOffset(days=1), DateOffset()], 50, ("day_of_week", "time_of_week", 7)),
    ([offsets.Day()], 1130, ("day_of_year",)),
    ([offsets.BDay(), offsets.CDay(holidays=HOLIDAYS)], 40, ("business_day", "time_of_week", 5)),
    ([offsets.CDay(weekmask="1111110", holidays=HOLIDAYS)], 40, ("time_of_week", 6)),
    ([offsets.CDay(weekmask="1111001")], 40, ("time_of_week", 5)),
    ([offsets.BDay(2), offsets.Day(10), DateOffset(days=1, hours=1)], 30, (3,)),
    (HOURLY, 200, ("hour", "time_of_day", 24)),
    (HOURLY, 520, ("hour_of_week", "time_of_week")),
    ([offsets.Minute(30), DateOffset(minutes=30)], 300, ("time_of_day", 48)),
    ([offsets.Hour(6), DateOffset(hours=6), offsets.Minute(90)], 100, ("time_of_day", 4)),
    (OPENING_HOURS, 200, ("time_of_day", "time_of_week", 24)),
    ([offsets.Second(5), offsets.Milli(20), DateOffset(seconds=1), offsets.Micro(250)], 30, (3,)),
]  # fmt: skip
CASES = [(offset, rows, period) for kind, rows, periods in KINDS for offset in kind for period in periods]
LIBRARIES = {
    "pandas": lambda y: y,
    "column": lambda y: y.reset_index(),
    "polars": lambda y: pl.from_pandas(y.reset_index()),
    "pyarrow": lambda y: pa.Table.from_pandas(y.reset_index()),
    "xarray": lambda y: xr.DataArray(y),
}


def draw(rng, offset, rows):
    """An index whose record or forecast is near a clock change, a holiday or a leap day."""
    while True:
        near = pd.Timestamp(str(rng.choice(["2024-02-29", "2024-03-10", "2024-03-31", "2024-10-27"])))
        start = (near + pd.Timedelta(hours=rng.choice([0, 10]))) - int(rng.integers(1, rows + STEPS)) * offset
        zone, unit = ZONES[rng.integers(len(ZONES))], str(rng.choice(["s", "ms", "us", "ns"]))
        try:  # without the first stamp, which pandas leaves at a closing time
            index = pd.date_range(
                start, periods=rows + STEPS + 1, freq=offset, tz=zone, unit=unit, name="time"
            )[1:]
        except Exception:  # the unit is too coarse, or pandas stops at a time that the clock skips
            continue
        if index.is_unique and len(index) == rows + STEPS:
            return index


def is_evident(offset):
    """Whether the stamps alone show how they go on. Holidays ahead do not, nor do irregular steps."""
    irregular = isinstance(offset, offsets.Easter | offsets.FY5253 | offsets.FY5253Quarter)
    mixed = type(offset) is DateOffset and {"months", "days"} <= set(offset.kwds)
    return not (irregular or mixed or offset.kwds.get("holidays") or offset == OPENING_HOURS[3])


def check(seed, offset, rows, period, path):
    rng = np.random.default_rng(seed)
    index, library = draw(rng, offset, rows), str(rng.choice(list(LIBRARIES)))
    truth = np.asarray(CLOCK[period](index) if period in CLOCK else np.arange(len(index)) % period, float)
    y = pd.Series(truth + 0.001 * rng.normal(size=len(index)), index, name="y")[:rows]
    stated = library in ("pandas", "xarray")  # the others drop the frequency
    # Steps in true time that are longer than a clock change leave the slots of the local clock.
    off_the_clock = period == "time_of_day" and len(np.unique(truth)) > len(np.unique(truth[:48]))

    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            fit = pkf.fit_parma(LIBRARIES[library](y), period, 0, harmonics={"variance": 0})
        except ModelError as error:
            assert off_the_clock or not (stated or is_evident(offset) or period in CLOCK), error
            assert re.search(r"\d{4}-\d\d-\d\d|clock change", str(error)), error
            return
        pkf.save(fit, path)
        loaded = pkf.load(path)
        forecasts = [(fit.forecast(STEPS), stated), (loaded.forecast(STEPS), stated)]
        if fit.model.calendar is not None:  # a later start, and another zone
            later = y[3:] if index.tz is None else y[3:].tz_convert("Asia/Tokyo")
            forecasts.append((pkf.forecast(loaded, later, steps=STEPS), index.tz is None))

    for warning in caught:
        assert period not in CLOCK, warning.message
        assert re.search("drifts against the calendar|No calendar has the steps", str(warning.message))
    for forecast, knows_frequency in forecasts:
        stamps = forecast.to_pandas().index
        if (knows_frequency or is_evident(offset)) and not off_the_clock:
            assert list(stamps) == list(index[rows:])
        local = stamps if index.tz is None else stamps.tz_convert(index.tz)
        expected = CLOCK[period](local) if period in CLOCK else truth[rows:]
        np.testing.assert_allclose(forecast.mean[:, 0], expected, atol=0.01)


@pytest.mark.parametrize("case", range(len(CASES)), ids=[f"{each[0]}-{each[2]}" for each in CASES])
def test_phases_follow_the_local_clock_and_forecasts_go_on(case, tmp_path):
    check(case, *CASES[case], tmp_path / "fit.npz")
