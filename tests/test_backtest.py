"""`backtest` against the same loop written by hand."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from oracle import ROOT, close

import pkf_blocks as pkf
import systems
from systems import ModelError

RNG = np.random.default_rng(0)
Y = np.tile([1.0, 5.0, 2.0, -3.0], 30) + RNG.normal(size=120)
X = RNG.normal(size=(120, 1))
DATES = pd.date_range("1990-04-01", periods=120, freq="QS")


def parma(past, **options):
    return pkf.fit_parma(past, 4, 1, harmonics={"ar": 0, "variance": 0}, **options)


def by_hand(y, origins, steps, period, forecast, level=0.95):
    errors, scaled, naive, inside = [], [], [], []
    for o in origins:
        found, truth = forecast(o), y[o : o + steps]
        scale = np.mean([abs(y[k] - y[k - period]) for k in range(period, o)])
        low, high = (bound[:, 0] for bound in found.interval(level))
        errors.append(truth - found.median[:, 0])
        scaled += list(abs(errors[-1]) / scale)
        naive += [abs(truth[h] - y[o - period + h % period]) / scale for h in range(steps)]
        inside += list((low <= truth) & (truth <= high))
    return np.array(errors), [np.mean(scaled), np.mean(naive), np.mean(inside)]


def agrees(found, errors, scores):
    close(found.errors, errors, 1e-8)
    close([found.mase, found.naive_mase, found.coverage], scores, 1e-8)


@pytest.mark.parametrize(("origins", "rows"), [(3, [102, 108, 114]), ([61, 59], [61, 59])])
def test_scores(origins, rows):
    found = pkf.backtest(parma, Y, 6, origins=origins, level=0.6)
    assert found.origins.tolist() == rows and 0 < found.coverage < 1
    agrees(found, *by_hand(Y, rows, 6, 4, lambda o: parma(Y[:o]).forecast(6), 0.6))
    below, above = np.maximum(found.lower - found.truth, 0), np.maximum(found.truth - found.upper, 0)
    score = (found.upper - found.lower + 5 * below + 5 * above) / found.scale[:, None]
    close(pickle.loads(pickle.dumps(found)).interval_score, score.mean())


def test_the_period_of_a_structural_fit_is_its_shortest_season():
    def fitter(past):
        build = partial(systems.seasonal, [10.5, 4], [1, 2], drift=0, level=0)
        return pkf.fit(lambda v: build(R=np.exp(v[0])), [0.0], past, P0="diffuse")

    expected = by_hand(Y, [115], 5, 4, lambda o: fitter(Y[:o]).forecast(5))
    agrees(pkf.backtest(fitter, Y, 5, origins=1), *expected)


def test_fit_auto_with_dates_and_regressors():
    y, price = pd.Series(Y + 10 + 3 * X[:, 0], DATES)[:48], pd.DataFrame({"price": X[:, 0]}, DATES)[:48]
    expected = by_hand(
        y.to_numpy(), [44], 4, 4, lambda o: pkf.fit_auto(y[:o], regressors=price[:o]).forecast(4, price[o:])
    )
    agrees(pkf.backtest(pkf.fit_auto, y, 4, origins=1, regressors=price), *expected)


@pytest.mark.parametrize(
    "fitter",
    [parma, lambda y, x: parma(y, regressors=x), lambda y: parma(y, regressors=X[: len(y)])],
    ids=["keyword", "second", "its own"],
)
def test_regressors(fitter):
    y = Y + 3 * X[:, 0]
    expected = by_hand(y, [116], 4, 4, lambda o: parma(y[:o], regressors=X[:o]).forecast(4, X[o:]))
    agrees(pkf.backtest(fitter, y, 4, origins=1, regressors=X), *expected)


def test_gaps_count_in_no_score_and_the_naive_forecast_looks_further_back():
    y = Y.copy()
    y[[50, 113, 117]] = np.nan
    found = pkf.backtest(parma, y, 4, origins=1)
    close(found.naive[0], y[[112, 109, 114, 115]], 0)
    close(found.scale, [np.nanmean(np.abs(y[4:116] - y[:112]))])
    close(found.mase, np.abs(found.errors[0, [0, 2, 3]]).mean() / found.scale[0])
    assert np.isnan(found.errors[0, 1]) and found.coverage in (2 / 3, 1.0)


@pytest.mark.parametrize(
    "y",
    [
        pd.Series(Y, DATES, name="sales"),
        pd.DataFrame({"date": DATES, "sales": Y}),
        {"date": DATES.to_numpy(), "sales": Y},
    ],
    ids=["series", "frame", "dict"],
)
def test_tables_keep_their_dates(y, capsys):
    found = pkf.backtest(lambda past: pkf.fit_parma(past, "quarter", 0), y, 3, origins=2, progress=True)
    close(found.errors[1], Y[117:] - [Y[k:117:4].mean() for k in (1, 2, 3)], 1e-5)
    frame = found.to_pandas()
    assert frame["time"].tolist() == DATES[114:].tolist() and frame.loc[(117, 2), "truth"] == Y[118]
    ax = found.plot()
    assert ax.get_ylabel() == "sales" and len(ax.collections) == 2
    assert capsys.readouterr().err.count("origin") == 2


def test_several_channels_are_matched_by_label():
    table = pd.DataFrame({"a": Y, "b": 100 + X[:, 0]})
    found = pkf.backtest(lambda past: parma(past[["b", "a"]]), table, 2, origins=1)
    close(found.median[0], parma(table[:118][["b", "a"]]).forecast(2).mean[:, ::-1])
    assert found.errors.shape == (1, 2, 2) and found.to_pandas()["truth", "b"].min() > 90
    assert found.plot(channels="b").get_ylabel() == "b"


def test_bands_hold_on_el_nino():
    sea = pd.read_csv(ROOT / "examples" / "data" / "el_nino.csv")
    found = pkf.backtest(lambda past: pkf.fit_parma(past, "month", 1), sea, 12, origins=10)
    assert found.mase < found.naive_mase and found.coverage > 0.9


MONTHS, HOURS = pd.date_range("2000", periods=120, freq="MS"), pd.date_range("2000", periods=120, freq="h")


@pytest.mark.parametrize(
    "index, convert",
    [
        (MONTHS + pd.to_timedelta(MONTHS.days_in_month / 2, "D"), lambda past: past),
        (HOURS + pd.to_timedelta(np.arange(120) % 7 % 3, "s"), lambda past: past),
        (HOURS.tz_localize("UTC"), lambda past: past.tz_convert("Asia/Tokyo")),
        (MONTHS + pd.offsets.MonthEnd(), lambda past: past.to_period("M")),
    ],
    ids=["middle of the month", "jitter", "another zone", "periods"],
)
def test_the_forecast_may_stamp_the_same_rows_otherwise(index, convert):
    y, fitter = pd.Series(Y, index), lambda past: parma(convert(past))
    close(pkf.backtest(fitter, y, 4, origins=1).errors, pkf.backtest(parma, Y, 4, origins=1).errors)
    with pytest.raises(ModelError, match="Row 117 of y is dated"):
        pkf.backtest(fitter, y.drop(index[117]), 4, origins=1)


def test_a_skipped_date_is_refused():
    with pytest.raises(ModelError, match="Row 117 of y is dated"):
        pkf.backtest(parma, pd.Series(Y, DATES).drop(DATES[117]), 4, origins=1)


@pytest.mark.parametrize("fitter", [lambda past: parma(np.log(past + 10)), lambda past: parma(Y)])
def test_a_fit_of_other_values_gets_a_warning(fitter):
    with pytest.warns(UserWarning, match="other values"):
        pkf.backtest(fitter, Y, 4, origins=1)


def test_an_origin_without_a_scale_is_left_out():
    def level(past):
        return pkf.fit(lambda v: systems.PeriodicSystem(0, C=0, R=1, offset=v[0]), [1.0], past)

    y = np.r_[np.zeros(8), Y[:8]]
    with pytest.warns(UserWarning, match=r"origins \[8\]"):
        found = pkf.backtest(level, y, 4, origins=2)
    close(found.mase, np.abs(found.errors[1]).mean() / np.abs(np.diff(y[:12])).mean())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fitter": 3}, "must be a function"),
        ({"fitter": lambda past: None}, "must return a fit"),
        ({"steps": 0}, "steps"),
        ({"origins": 30}, "too few for 30 windows"),
        ({"origins": [117]}, "from 1 to 116"),
        ({"origins": []}, "from 1 to 116"),
        ({"origins": [60.5]}, "integer"),
        ({"origins": [3]}, "at the origin 3"),
        ({"level": 95}, "level"),
        ({"regressors": X[:50]}, "regressors must have shape"),
        ({"y": np.c_[Y, X], "fitter": lambda past: parma(past[:, 0])}, "2 channels"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(ModelError, match=message):
        pkf.backtest(**{"fitter": parma, "y": Y, "steps": 4} | changes)
