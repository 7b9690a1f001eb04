"""Tables as people load them give what a clean table gives, or a message that names the cause."""

import io
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
from oracle import Dense, changed, close, random_model, record

import pkf_blocks as pkf
from systems import ModelError, PeriodicSystem

pl, pa, xr = map(pytest.importorskip, ("polars", "pyarrow", "xarray"))
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LABELS = {"outputs": ["level", "flow"], "inputs": ["pump"]}
MODEL = changed(random_model(0, p=12, mask=False), calendar="month", **LABELS)
Z, U = record(MODEL.shift(3), 30, gaps=0.1)
MONTHS = pd.date_range("2019-04-01", periods=30, freq="MS", name="date")
CLEAN = pd.DataFrame(np.hstack([Z, U]), MONTHS, ["level", "flow", "pump"])[["pump", "flow", "level"]]
EXPECTED = Dense(MODEL.shift(3), Z, U).filtered()[0]


def as_text(form):
    return lambda table: table.set_axis(table.index.strftime(form))


def in_columns(**parts):
    return lambda table: table.reset_index(drop=True).assign(**{k: f(table.index) for k, f in parts.items()})


def csv(table):
    return io.BytesIO(table.to_csv().encode())


FORMS = {
    "month ends": lambda t: t.set_axis(t.index + pd.offsets.MonthEnd()),
    "periods": lambda t: t.to_period("M"),
    "zone": lambda t: t.tz_localize("Europe/Berlin"),
    "column": lambda t: t.reset_index(),
    "column of periods": lambda t: t.to_period("M").reset_index(),
    "date objects": lambda t: t.set_axis(t.index.date),
    "file": lambda t: pd.read_csv(csv(t)),
    "file, arrow types": lambda t: pd.read_csv(csv(t), dtype_backend="pyarrow", parse_dates=["date"]),
    **{
        f: as_text(f)
        for f in ("%Y-%m", "%Y/%m/%d", "%d.%m.%Y", "%m/%d/%y", "%b %Y", "%d-%b-%Y %I:%M %p", "%Y%m%d")
    },
    "offsets as text": lambda t: as_text("%Y-%m-%dT%H:%M%z")(t.tz_localize("Europe/Berlin")),
    "year and month": in_columns(Year=lambda i: i.year, Month=lambda i: i.month),
    "month names": in_columns(year=lambda i: i.year, month=lambda i: i.month_name()),
    "two levels": lambda t: t.set_axis(
        pd.MultiIndex.from_arrays([t.index.year, t.index.month], names=["year", "month"])
    ),
    "yyyymm": lambda t: t.set_axis(list(100 * t.index.year + t.index.month)),
    "decimal year": in_columns(year=lambda i: np.round(i.year + (i.month - 1) / 12, 2)),
    "case and spaces": lambda t: t.rename(columns={"flow": " Flow ", "level": "LEVEL"}),
    "nullable": lambda t: t.convert_dtypes(),
    "extra columns": lambda t: t.assign(station="Hope", quality=1),
    "polars": lambda t: pl.from_pandas(t.reset_index()),
    "polars file": lambda t: pl.read_csv(csv(t)),
    "polars dates": lambda t: pl.read_csv(csv(t), try_parse_dates=True),
    "polars zone": lambda t: pl.from_pandas(t.tz_localize("Asia/Tokyo").reset_index()),
    "pyarrow": lambda t: pa.Table.from_pandas(t),
    "pyarrow zone": lambda t: pa.Table.from_pandas(t.tz_localize("Asia/Tokyo")),
    "Dataset": lambda t: xr.Dataset(
        {key: ("time", t[key].to_numpy()) for key in t}, {"time": t.index.to_numpy()}
    ),
    "DataArray": lambda t: xr.DataArray(t.to_numpy().T, [("name", list(t)), ("time", t.index.to_numpy())]),
    "dict": lambda t: t.reset_index().to_dict("list"),
    "dicts": lambda t: t.reset_index().to_dict("records"),
    "named tuples": lambda t: list(t.itertuples()),
    "structured array": lambda t: t.to_records(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same(form):
    table = FORMS[form](CLEAN)
    out = pkf.KalmanFilter(MODEL).run(table, table)
    close(out, EXPECTED)
    assert isinstance(out, pd.DataFrame if isinstance(table, pd.DataFrame) else np.ndarray)
    ahead = pkf.forecast(MODEL, table, table, steps=2, future_u=0)
    close(ahead.mean, pkf.forecast(MODEL.shift(3), Z, U, steps=2, future_u=0).mean)
    assert list(ahead.to_pandas().index.strftime("%Y-%m")) == ["2021-10", "2021-11"]


@pytest.mark.parametrize(
    "rows", [np.r_[:9, 10:30], np.r_[:10, 9:30], np.r_[29:-1:-1]], ids=["lost", "twice", "back"]
)
@pytest.mark.parametrize("form", FORMS)
def test_broken_time_is_refused_in_every_form(form, rows):
    table = FORMS[form](CLEAN.iloc[rows])
    for model in (MODEL, changed(MODEL, **LABELS)):
        with pytest.raises(
            ModelError, match=r"missing the stamp 2020-01|repeats the stamp 2020-01|out of order"
        ):
            pkf.loglikelihood(model, table, table)


ONE = PeriodicSystem([0.5, 0.2, 0.1], C=1, Q=1, R=1)


def test_the_time_column_is_not_a_channel():
    flow, expected = CLEAN["flow"], pkf.KalmanFilter(ONE).run(Z[:, 1])
    for form in ("column", "file", "year and month", "decimal year", "polars", "pyarrow", "Dataset"):
        close(pkf.KalmanFilter(ONE).run(FORMS[form](flow.to_frame())), expected)
    assert pkf.KalmanFilter(ONE).run(flow.reset_index()).index.equals(MONTHS)
    for column in (pl.Series(Z[:, 1]), pa.array(Z[:, 1]), flow.to_xarray()):
        close(pkf.KalmanFilter(ONE).run(column), expected)
    assert pkf.Gain(1.0).run(FORMS["year and month"](CLEAN)).shape == (30, 5)


def test_time_is_found_under_any_name():
    flow, expected = CLEAN[["flow"]], pkf.estimate(ONE, Z[:, 1]).loglik
    twice = pd.read_csv(csv(flow.reset_index().assign(year=MONTHS.year, month=MONTHS.month)))
    assert pkf.estimate(ONE, twice).loglik == expected
    for table in (
        in_columns(when=lambda i: 100 * i.year + i.month)(flow),
        in_columns(when=lambda i: i.year + (i.month - 0.5) / 12)(flow),
        flow.set_axis(pd.MultiIndex.from_arrays([list(MONTHS.year), list(MONTHS.month)])),
    ):
        assert pkf.estimate(ONE, table).loglik == expected
        with pytest.warns(UserWarning, match="missing the stamp 2019-09"):
            pkf.estimate(ONE, table.drop(table.index[5]))


def test_numbers_that_may_be_times_give_a_warning():
    values = pd.Series(np.arange(20.0))
    for table in (
        values.drop(7),
        values[::-1],
        values.set_axis(values / 10).drop(0.7),
        values.to_frame("a").assign(t=values // 2),
    ):
        with pytest.warns(UserWarning, match="If it counts time"):
            pkf.KalmanFilter(ONE).run(table)
    pkf.KalmanFilter(ONE).run(values.set_axis(np.cumsum([1, 1, 7] * 7)[:20]))
    pkf.Gain(2.0).run(values.drop(7))


def test_ambiguous_and_damaged_dates():
    short = as_text("%d/%m/%Y")(CLEAN[:6])
    with pytest.raises(ModelError, match="'01/04/2019' in row 0 is 2019-04-01 with the day first"):
        pkf.estimate(MODEL, short, 0)
    with pytest.warns(UserWarning, match="ambiguous"):
        pkf.estimate(ONE, short["flow"])
    text = as_text("%Y-%m-%d")(CLEAN)
    for label in ("Total", "2020-02-30"):
        with pytest.raises(ModelError, match=f"row 10 is '{label}'"):
            pkf.estimate(MODEL, text.rename({"2020-02-01": label}), 0)
    with pytest.raises(ModelError, match="more than one time column"):
        pkf.estimate(MODEL, CLEAN.reset_index(drop=True).assign(opened=MONTHS, closed=MONTHS), 0)
    with pytest.raises(ModelError, match=r"Column 'flow' .* '1,5'"):
        pkf.estimate(MODEL, CLEAN.assign(flow="1,5"), 0)
    with pytest.raises(ModelError, match="collect"):
        pkf.estimate(MODEL, pl.from_pandas(CLEAN).lazy(), 0)


def test_files_with_blank_lines_and_serial_dates():
    text = CLEAN.to_csv().replace("\n2020-01", "\n,,,\n2020-01") + ",,,\n"
    for table in (pd.read_csv(io.StringIO(text)), pl.read_csv(io.StringIO(text))):
        close(pkf.estimate(MODEL, table, table).x_filt, EXPECTED)
    with pytest.warns(UserWarning, match="numbers and not dates"):
        pkf.estimate(MODEL, in_columns(date=lambda i: (i - pd.Timestamp("1899-12-30")).days)(CLEAN), 0)


def test_a_date_with_the_hour_beside_it():
    hours = pd.date_range("2024-01-01 05:00", periods=40, freq="h")
    model = PeriodicSystem(0.5, C=1, Q=1, R=1, offset=np.arange(24), calendar="hour")
    expected, days = pkf.loglikelihood(model.shift(5), np.ones(40)), hours.strftime("%Y-%m-%d")
    for clock in ({"hr": hours.hour}, {"Time": hours.strftime("%H:%M")}, {"time": hours.time}):
        assert pkf.loglikelihood(model, pd.DataFrame({"date": days, **clock, "y": 1.0})) == expected


def test_samples_are_matched_by_label():
    table = FORMS["case and spaces"](CLEAN)
    present = [row.dropna().to_dict() for _, row in table.reset_index().iterrows()]
    present[0]["date"] = "2019-04-01"
    dataset, polars = FORMS["Dataset"](CLEAN), FORMS["polars"](CLEAN)
    for rows in (
        present,
        CLEAN.itertuples(),
        (row for _, row in table.iterrows()),
        polars.iter_rows(named=True),
        polars.iter_slices(1),
        (dataset.isel(time=k) for k in range(30)),
    ):
        block = pkf.KalmanFilter(MODEL)
        close([block.step(row, row) for row in rows], EXPECTED)


def test_samples_that_would_mislead():
    block = pkf.KalmanFilter(changed(MODEL, outputs=["cost ($)", "flow"]))
    expected = block.update(block.state, [1, 2], [0])[1]
    row = next(pd.DataFrame({"flow": [2.0], "cost ($)": [1.0]}).itertuples())
    for sample in (row, namedtuple("Row", "a b")(1, 2)):
        close(block.update(block.state, sample, [0])[1], expected, 0)
    with pytest.raises(ModelError, match="Use those labels"):
        block.step({"a": 1, "b": 2}, 0)
    with pytest.warns(UserWarning, match="spelling"):
        block.step({"cost ($)": 1, "flows": 2}, 0)
    with pytest.raises(ModelError, match="u"):
        block.step({"flow": 1}, {})


def test_labels_pass_through_a_function_that_keeps_the_width():
    close((pkf.Function(np.positive) >> pkf.KalmanFilter(MODEL)).run(CLEAN[["flow", "level"]], U), EXPECTED)


def test_a_labelled_start():
    model = changed(MODEL, states=["a", "b", "c"])
    x0, P0 = pd.Series([3.0, 1, 2], list("cab")), pd.DataFrame(np.diag([3.0, 1, 2]), list("cab"), list("cab"))
    expected = Dense(model, Z, U, [1, 2, 3], np.diag([1, 2, 3])).filtered()[0]
    close(pkf.KalmanFilter(model, x0, P0).run(Z, U), expected)
    close(pkf.estimate(model, Z, U, x0, P0).x_filt, expected)
