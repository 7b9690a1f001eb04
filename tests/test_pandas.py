import subprocess
import sys

import numpy as np
import pytest
from oracle import Dense, changed, close, random_model, record

from pkf_blocks import Delay, Dropout, FIRFilter, Gain, KalmanFilter, Output, estimate, forecast, smooth
from systems import ModelError, PeriodicSystem

pd = pytest.importorskip("pandas")

MODEL = changed(random_model(0, r=2), outputs=["level", "flow"], inputs=["pump", "valve"])
Z, U = record(MODEL, 12)
DAYS = pd.date_range("2024-01-01", periods=12)
TABLE = pd.DataFrame(np.hstack([Z, U]), DAYS, ["level", "flow", "pump", "valve"])
EXPECTED = Dense(MODEL, Z, U).filtered()[0]

REGULAR = {
    **{
        freq: pd.date_range("2023-06-01", periods=40, freq=freq)
        for freq in ("25ms", "h", "D", "B", "W", "MS", "ME", "BME", "QS", "YE", "SMS", "bh")
    },
    "mid-month": pd.date_range("2020-01-01", periods=40, freq="MS") + pd.Timedelta(days=14),
    "spring hours": pd.date_range("2024-03-30 12:00", periods=40, freq="h", tz="Europe/Berlin"),
    "autumn hours": pd.date_range("2024-10-26 12:00", periods=40, freq="h", tz="Europe/Berlin"),
    "local days": pd.date_range("2024-03-10", periods=40, freq="D", tz="Europe/Berlin"),
    "local shifts": pd.date_range("2024-03-28", periods=40, freq="8h").tz_localize("Europe/Berlin"),
    "local business days": pd.date_range("2024-03-04 09:00", periods=40, freq="B", tz="Europe/Berlin"),
    "periods": pd.period_range("2020-01", periods=40, freq="M"),
    "elapsed": pd.timedelta_range(0, periods=40, freq="100ms"),
}


def run_on(index, block=None):
    return (block or Gain(1.0)).run(pd.Series(1.0, index))


def following(index, steps):
    return forecast(PeriodicSystem(0.5, C=1, Q=1, R=1), pd.Series(1.0, index), steps=steps).to_pandas().index


def as_read(index):
    """The stamps as they come from a file, with no frequency attached."""
    return pd.Index(list(index))


def test_columns_are_matched_by_label():
    table = TABLE[["valve", "flow", "pump", "level"]].assign(note="text")
    out = (Dropout(0.0, 0) >> KalmanFilter(MODEL)).run(table, table)
    assert out.index.equals(DAYS)
    assert list(out.columns) == ["xhat[0]", "xhat[1]", "xhat[2]"]
    close(out, EXPECTED)
    assert list(Output(MODEL).run(out, table).columns) == ["level", "flow"]
    fir = FIRFilter(MODEL)
    close(fir.at(table, [3, 9], table), fir.at(Z, [3, 9], U), 0)


def test_other_columns_go_by_position():
    close(KalmanFilter(MODEL).run(pd.DataFrame(Z, columns=["a", "b"]), U), EXPECTED)
    close(KalmanFilter(MODEL).run(Z, TABLE), EXPECTED)
    assert run_on(DAYS[:0]).shape == (0, 1)


def test_nullable_columns():
    table = pd.DataFrame(
        {
            "a": pd.array([1, None], "Int64"),
            "b": pd.array([None, 0.5], "Float64"),
            "c": pd.array([True, None], "boolean"),
            "d": np.array([pd.NA, 3], object),
        }
    )
    close(Delay(0).run(table), [[1, np.nan, 1, np.nan], [np.nan, 0.5, np.nan, 3]])


def test_tables_that_would_mislead_are_refused():
    z, u, block = TABLE[["level", "flow"]], TABLE[["pump", "valve"]], KalmanFilter(MODEL)
    for message, arguments in {
        r"but not \['flow'\]": (z.rename(columns={"flow": "discharge"}), u),
        r"u has the columns \['pump'\]": (z, u.rename(columns={"valve": "v"})),
        "order of the arguments": (u, z),
        "more than one column": (pd.concat([z, z], axis=1), u),
        "row 0 is 2024-01-01 00:00:00 in z and 2024-01-02": (z, u.shift(1, freq="D")),
        "Column 'flow'": (z.assign(flow="1.0"), u),
        "complex": (z.assign(flow=1j), u),
        "datetime64": (z.assign(flow=DAYS), u),
    }.items():
        with pytest.raises(ModelError, match=message):
            block.run(*arguments)
    with pytest.raises(ModelError, match="each column is a series"):
        Gain(1.0).run_many(z)
    close(block.state, KalmanFilter(MODEL).state, 0)


@pytest.mark.parametrize("name", REGULAR)
def test_regular_steps_pass_and_go_on(name):
    index = REGULAR[name]
    for stamps in (index, as_read(index)):
        assert run_on(stamps).index.equals(index)
        assert list(following(stamps[:30], 10)) == list(index[30:])


@pytest.mark.parametrize("name", REGULAR)
def test_every_missing_stamp_is_refused(name):
    index = REGULAR[name]
    for row in range(1, 39):
        with pytest.raises(ModelError, match="reindex") as error:
            run_on(index.delete(row))
        if name not in ("SMS", "bh"):
            assert f"missing the stamp {index[row]}" in str(error.value)


def test_repeated_unordered_and_absent_stamps():
    for message, index in {
        "repeats the stamp 2024-01-03": DAYS[[0, 1, 2, 2, 3]],
        "2024-01-02 00:00:00 comes after 2024-01-03.*sort_index": DAYS[[0, 2, 1, 3]],
        "out of order": DAYS[::-1],
        "NaT.*row 1": DAYS.insert(1, pd.NaT),
        "not its usual step": DAYS.insert(1, pd.Timestamp("2024-01-01 07:00")),
        "missing the stamp 2024-01-03": pd.Index(DAYS.delete(2).date),
    }.items():
        with pytest.raises(ModelError, match=message):
            run_on(index)


def test_an_uneven_schedule_may_repeat_with_the_model():
    index = pd.to_timedelta(np.cumsum([1, 2, 4] * 4), unit="s")
    block = KalmanFilter(random_model(0, m=1, r=0, p=3))
    assert len(run_on(index, block)) == 12
    with pytest.raises(ModelError, match="index"):
        run_on(index.delete(6), block)


def test_following_other_indexes():
    assert list(following(pd.RangeIndex(0, 10, 2), 2)) == [10, 12]
    close(following(pd.Index(np.arange(9) * 0.1), 2), [0.9, 1.0])
    assert list(following(pd.Index(["a", "b"]), 2)) == [2, 3]
    with pytest.warns(UserWarning, match="usual step"):
        assert list(following(pd.Index([1, 2, 4, 5]), 2)) == [4, 5]


def test_arrays_do_not_import_the_extras():
    code = (
        "import sys; sys.modules.update(pandas=None, dask=None)\n"
        "from pkf_blocks import Gain; assert Gain(2.0).run([1.0]) == 2"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_result_can_be_assigned_back_into_a_frame_with_a_date_column():
    model = PeriodicSystem(0.5, C=1, Q=1, R=1, outputs=["level"])
    table = pd.DataFrame({"date": pd.date_range("2020-01-01", periods=6), "level": np.arange(6.0)})
    expected = KalmanFilter(model).run(np.arange(6.0))[:, 0]
    for result in (KalmanFilter(model).run(table), estimate(model, table).to_pandas()["x_filt"]):
        close(table.assign(estimate=result.iloc[:, 0])["estimate"], expected)
    assert smooth(model, table).to_pandas().index.equals(table.index)
    assert forecast(model, table, steps=1).to_pandas().index[0] == pd.Timestamp("2020-01-07")
