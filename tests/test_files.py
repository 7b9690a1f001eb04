"""Small files as people save them, loaded with the defaults of pandas and polars.

Each gives the result of the clean file, or a message that names the cause.
"""

import io
import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

import pkf_blocks as pkf
from systems import ModelError, PeriodicSystem

# The header of the time, and its cells for a date.
TIMES = {
    "date": lambda date: f"{date:%Y-%m-%d}",
    "year,month": lambda date: f"{date.year},{date.month}",
    "Datum": lambda date: f"{date:%d.%m.%Y}",
    "yyyymm": lambda date: f"{date:%Y%m}",
}
LOADERS = {
    "pandas": lambda file, levels: pd.read_csv(file),
    "pandas index": lambda file, levels: pd.read_csv(file, index_col=list(range(levels))),
    "polars": lambda file, levels: pl.read_csv(file),
}


def commas(lines):
    return "," * lines[0].count(",")


def semicolons(lines):
    return [line.replace(",", ";") for line in lines]


# How the lines change, and the cause that a refusal must name. None if the file must be read.
HABITS = {
    "clean": (lambda lines, k: lines, None),
    "bare commas at the end": (lambda lines, k: [*lines, commas(lines), commas(lines)], None),
    "bare commas within": (lambda lines, k: [*lines[:k], commas(lines), *lines[k:]], None),
    "bare commas first": (lambda lines, k: [lines[0], commas(lines), *lines[1:]], None),
    "blank lines at the end": (lambda lines, k: [*lines, "", ""], None),
    "a blank line within": (lambda lines, k: [*lines[:k], "", *lines[k:]], None),
    "a comma after each line": (lambda lines, k: [line + "," for line in lines], None),
    "Windows": (lambda lines, k: ["\ufeff" + "\r\n".join(lines) + "\r"], None),
    "old line ends": (lambda lines, k: ["\r".join(lines)], "carriage return"),
    "a total": (lambda lines, k: [*lines, f"Total{commas(lines)}390.5"], "row 60"),
    "a total without a word": (lambda lines, k: [*lines, f"{commas(lines)}390.5"], "row 60"),
    "the header again": (lambda lines, k: [*lines[:k], lines[0], *lines[k:]], r"row \d+"),
    "a note below": (lambda lines, k: [*lines, f"Source: the gauge{commas(lines)}"], "row 60"),
    "a title": (lambda lines, k: [f"Monthly flow{commas(lines)}", *lines], "above its header"),
    "a bare title": (lambda lines, k: ["Monthly flow", "", *lines], "above its header"),
    "units": (lambda lines, k: [lines[0], f"{commas(lines)}m3/s", *lines[1:]], "row 0"),
    "semicolons": (lambda lines, k: semicolons(lines), "separator ';'"),
    "tabs": (lambda lines, k: [line.replace(",", "\t") for line in lines], r"separator '\\t'"),
    "decimal commas": (
        lambda lines, k: [re.sub(r"\.(\d+)$", r",\1", line) for line in semicolons(lines)],
        "separator ';'",
    ),
    "newest first": (lambda lines, k: [lines[0], *lines[:0:-1]], "out of order"),
    "a line left out": (lambda lines, k: lines[:k] + lines[k + 1 :], "missing the stamp"),
}


@pytest.mark.parametrize("habit", HABITS)
def test_a_file_is_read_or_its_fault_is_named(habit):
    rng, (change, cause) = np.random.default_rng(list(HABITS).index(habit)), HABITS[habit]
    for header, cells in TIMES.items():
        dates = pd.date_range(f"1950-{rng.integers(2, 13)}", periods=63, freq="MS")
        lines = [f"{cells(date)},{date.month + rng.normal(0, 0.01):.3f}" for date in dates[:60]]
        text = "\n".join(change([f"{header},flow", *lines], rng.integers(5, 55))) + "\n"
        for name, load in LOADERS.items():
            try:
                table = load(io.BytesIO(text.encode()), header.count(",") + 1)
            except (ValueError, IndexError, pl.exceptions.PolarsError):
                assert cause  # the library's own error comes first
                continue
            try:
                fit = pkf.fit_parma(table, "month", 0, harmonics={"variance": 0})
            except ModelError as error:
                assert cause and re.search(cause, str(error)), (header, name, error)
            else:
                np.testing.assert_allclose(fit.model.offset[:, 0], range(1, 13), atol=0.05, err_msg=name)
                np.testing.assert_allclose(fit.forecast(3).mean[:, 0], dates.month[60:], atol=0.05)


@pytest.mark.parametrize("last", ["Total,45", ",45"])
@pytest.mark.parametrize("loader", LOADERS)
def test_a_total_below_a_log_is_named(loader, last):
    text = "t,a\n" + "".join(f"{k / 10},{k}\n" for k in range(10)) + last
    table = LOADERS[loader](io.BytesIO(text.encode()), 1)
    with pytest.warns(UserWarning, match="row 10"):
        pkf.estimate(PeriodicSystem(0.9, C=1, Q=1, R=1, outputs="a"), table)


def test_months_that_pandas_took_for_days():
    dates = pd.date_range("1950-04", periods=60, freq="MS").strftime("%d/%m/%Y")
    with warnings.catch_warnings(action="ignore"):
        y = pd.Series(np.arange(60.0), pd.to_datetime(dates))
    for period in ("month", 12):
        with pytest.raises(ModelError, match="the day and the month were probably swapped"):
            pkf.fit_parma(y, period, 0)
