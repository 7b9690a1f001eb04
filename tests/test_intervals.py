"""The intervals between samples that come with their own times."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

from systems import ModelError
from systems._support.dates.intervals import intervals_between

# The clocks go back between the third stamp and the last.
TICKS = pd.Timestamp("2024-10-27 00:30", tz="UTC").value + np.cumsum([0, 1, 0, 3_600_000_000_007])
SECONDS = [1e-9, 0.0, 3600.000000007]


def containers(index):
    series = pd.Series(index)
    arrow = pa.array(series)
    yield from (index, series, series.to_frame(), list(index), xr.DataArray(index), pl.Series(arrow))
    yield from (arrow, arrow.dictionary_encode(), pa.chunked_array([arrow[:2], arrow[2:]]))
    yield from (pa.table({"t": arrow}), pl.DataFrame({"t": arrow}), series.astype(pd.ArrowDtype(arrow.type)))
    if getattr(index, "tz", None) is None:
        yield index.to_numpy()


@pytest.mark.parametrize("zone", [None, "UTC", "Europe/Berlin", "elapsed"])
def test_no_nanosecond_is_lost(zone):
    index = pd.to_timedelta(TICKS) if zone == "elapsed" else pd.to_datetime(TICKS, utc=True).tz_convert(zone)
    for times in containers(index):
        assert intervals_between(times).tolist() == SECONDS, type(times)


def test_numbers_keep_their_unit():
    for times in (*containers(pd.Index(TICKS)), pd.array(TICKS), pl.Series(TICKS, dtype=pl.Int128)):
        assert intervals_between(times).tolist() == [1, 0, 3_600_000_000_007], type(times)
    assert intervals_between(np.array([-100, 100], np.int8)).tolist() == [200]
    assert intervals_between([[0.5], [0.75]]).tolist() == [0.25]
    assert intervals_between([]).shape == intervals_between([3]).shape == (0,)


@pytest.mark.parametrize(("unit", "seconds"), [("D", 86400), ("15m", 900), ("10ms", 0.01), ("us", 1e-6)])
def test_every_unit_is_read_in_seconds(unit, seconds):
    for kind in "Mm":
        assert intervals_between(np.array([3, 4], f"{kind}8[{unit}]")).tolist() == [seconds]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0, 2, 1], "falls in row 2, from 2 to 1"),
        (np.array([3, 2], np.uint8), "falls in row 1"),
        (pd.to_datetime(["2024-10-27 02:59", "2024-10-27 02:00"]), "falls in row 1.*tz_localize"),
        ([0, np.inf], "infinite in row 1"),
        (np.ma.masked_equal([0, -9, 2], -9), "missing or infinite in row 1"),
        (pl.Series([datetime.datetime(2024, 1, 1), None]), "missing or infinite in row 1"),
        ([pd.Timedelta(1), pd.NaT], "missing or infinite in row 1"),
        ([1, datetime.date(2024, 1, 1)], "all of one kind"),
        (["a", "b"], "numbers, datetimes or timedeltas"),
        (np.ones((3, 2)), "one time for each row"),
        (0.1, "one time for each row"),
    ],
)
def test_bad_times_are_refused_by_row(times, message):
    with pytest.raises(ModelError, match=message):
        intervals_between(times)
