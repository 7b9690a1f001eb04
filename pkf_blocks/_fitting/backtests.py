"""Judging a way of forecasting on values that its fits have not seen."""

import inspect
import numbers
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from systems import ModelError
from systems._support import arguments as read
from systems._support.errors import warn
from systems._support.linalg import Array
from systems._support.tables import Table, read_table, time_columns

from .auto.result import AutoFit
from .backtest_result import Backtest
from .data import read_regressors, read_values
from .fit_result import Fit


def backtest(
    fitter: Callable[..., Any],
    y: ArrayLike,
    steps: int,
    *,
    origins: int | ArrayLike = 5,
    level: float = 0.95,
    regressors: ArrayLike | None = None,
    progress: bool = False,
) -> Backtest:
    """Fit on the rows before each origin o, forecast ``y[o:o + steps]``, and compare with what came.

    Errors are scaled as in Hyndman and Koehler's "Another look at measures of forecast accuracy": by the mean
    of ``|y[k] - y[k - p]|`` before the origin, where p is the fit's shortest period, rounded.

    Parameters
    ----------
    fitter : function
        ``fitter(y[:o])`` returns a fit: `fit_auto`, or such as ``lambda past: fit_parma(past, 12, 2)``.
    y : (T,) or (T, m), an array or a table
        Gaps count in no score.
    steps : int
    origins : int, or a list of rows
        An int is the number of windows of `steps` rows that end the record without overlap.
    level : float
        The probability of the bands.
    regressors : (T, r), optional
        Their rows from the origin on are the forecast's `future_u`. Those before it go to the fitter, as its
        argument `regressors` if it has one, or else as its second.
    progress : bool
        Report each origin on standard error.

    Returns
    -------
    Backtest
    """
    if not callable(fitter):
        raise ModelError(
            f"fitter must be a function from a series to a fit, not a {type(fitter).__name__}. Pass "
            "fit_auto, or such as lambda past: fit_parma(past, 12, 2)."
        )
    steps, level = read.integer(steps, "steps", 1), read.number(level, "level", 0, 1)
    progress, table = read.flag(progress, "progress"), read_table(y, "y")
    values = np.array(read_values(table))
    starts = _read_origins(origins, len(values), steps)
    if regressors is not None:
        read_regressors(regressors, "regressors", table, len(values))
        known = read_table(regressors, "regressors", every_number=True)
    windows = []
    for number, origin in enumerate(starts.tolist(), 1):
        if progress:
            print(f"origin {number} of {len(starts)}: fitting {origin} rows", file=sys.stderr, flush=True)
        past, ahead = slice(origin), slice(origin, origin + steps)
        try:
            if regressors is None:
                fit = _checked(fitter(_rows(y, table, past)))
                forecast = fit.forecast(steps)
            else:
                fit = _checked(
                    _with_regressors(fitter, _rows(y, table, past), _rows(regressors, known, past))
                )
                forecast = fit.forecast(steps, _rows(regressors, known, ahead))
        except Exception as error:
            error.add_note(f"This was in backtest, at the origin {origin}, with y[:{origin}] to fit.")
            raise
        _check_dates(forecast, table, ahead)
        channels = _channels(fit, table, np.shape(forecast.median)[1:])
        if isinstance(fit, Fit | AutoFit) and fit._data is not None:
            _check_fitted_to(fit._data.z, values[past, channels])
        own = (np.reshape(each, (steps, -1)) for each in (forecast.median, *forecast.interval(level)))
        in_order = [each[:, np.argsort(channels)] for each in own]
        windows.append((*in_order, *_seasonal_naive(values[past], _shortest_period(fit), steps)))
    median, lower, upper, naive, scale = (np.array(part) for part in zip(*windows, strict=True))
    if not (is_scaled := (scale > 0).all(axis=1)).all():
        warn(
            f"Before the origins {starts[~is_scaled].tolist()}, y never differs from its value a period "
            "earlier. Their errors have no scale, and are left out of mase, naive_mase and interval_score."
        )
    truth = values[starts[:, None] + np.arange(steps)]
    arrays = [truth, median, lower, upper, naive, np.where(scale > 0, scale, np.nan)]
    if values.shape[1] == 1:
        arrays = [array[..., 0] for array in arrays]
    names = [*(table.names or [None] * values.shape[1])]
    labels = [name if isinstance(name, str) else f"y[{i}]" for i, name in enumerate(names)]
    return Backtest(starts, level, values, table.index, labels, *arrays)


def _read_origins(origins: Any, count: int, steps: int) -> NDArray[np.int64]:
    if isinstance(origins, numbers.Number) or not np.ndim(origins):
        windows = read.integer(origins, "origins", 1)
        if windows * steps >= count:
            raise ModelError(
                f"y has {count} rows, too few for {windows} windows of {steps} steps and a record to fit. "
                f"Lower origins or steps. For one origin at row {windows}, pass origins=[{windows}]."
            )
        return count - steps * np.arange(windows, 0, -1)
    rows = np.array([read.integer(row, "Each entry of origins", None) for row in origins], np.int64)
    if not len(rows) or rows.min() < 1 or rows.max() > count - steps:
        raise ModelError(
            f"origins must be rows from 1 to {count - steps}, which leave {steps} of the {count} rows of y "
            f"to forecast; got {rows.tolist()}."
        )
    return rows


def _rows(data: Any, table: Table, rows: slice) -> Any:
    """A copy of some rows, of the type that the user gave where that can be sliced by row."""
    if isinstance(data, Mapping) and not hasattr(data, "data_vars"):
        return {label: _rows(column, Table(column), rows) for label, column in data.items()}
    if hasattr(data, "_fields") or hasattr(data, "data_vars") or len(data) != len(table):
        return table[rows]
    some = getattr(data, "iloc", data)[rows]
    return some.copy() if hasattr(some, "copy") else some


def _with_regressors(fitter: Callable[..., Any], y: Any, X: Any) -> Any:
    """A fitter of y alone is taken to find its own rows of the regressors."""
    parameters = inspect.signature(fitter).parameters
    second = [*parameters.values()][1:2]
    if "regressors" in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return fitter(y, regressors=X)
    if any(p.kind is not p.KEYWORD_ONLY and (p.default is p.empty or p.default is None) for p in second):
        return fitter(y, X)
    return fitter(y)


def _checked(fit: Any) -> Any:
    if not callable(getattr(fit, "forecast", None)):
        raise ModelError(
            f"fitter must return a fit, which has forecast, but returned a {type(fit).__name__}."
        )
    return fit


def _check_dates(forecast: Any, table: Table, ahead: slice) -> None:
    """A forecast continues the calendar, so it is for other dates than y's rows if these skip some."""
    if table.stamps is None or not table.stamps.dated:
        return
    with suppress(ImportError, AttributeError):  # without pandas, or for a forecast of the user's own
        index, truth = forecast.to_pandas().index, table.stamps[ahead]
        stamps = time_columns.in_index(index, "The forecast").stamps
        if stamps is None or not stamps.dated:
            return
        if hasattr(index, "end_time"):  # a pandas period stands for every date within it
            differs = (truth.wall < stamps.wall) | (truth.wall > index.end_time.to_numpy())
        else:  # jitter, or another day of the month, is less than half a step
            late = (
                truth.instants - stamps.instants if truth.zone and stamps.zone else truth.wall - stamps.wall
            )
            differs = 2 * np.abs(late) > np.abs(np.diff(table.stamps.instants)).min()
        if differs.any():
            k = int(differs.argmax())
            raise ModelError(
                f"Row {ahead.start + k} of y is dated {truth.text(k)}, but its forecast is for "
                f"{stamps.text(k)}. Give y a row of NaN for each date that it skips."
            )


def _channels(fit: Any, table: Table, shape: tuple[int, ...]) -> list[int]:
    """The column of y that each channel of the forecast is for."""
    width, count = int(np.prod(np.shape(table.values)[1:])), int(np.prod(shape))
    if count != width:
        raise ModelError(
            f"y has {width} channels, but the fit forecasts {count}. Pass only the series to forecast as "
            "y, and other columns as regressors."
        )
    if isinstance(fit, Fit) and table.names and set(table.names) == set(fit.model.output_labels):
        return [table.names.index(label) for label in fit.model.output_labels]
    return list(range(width))


def _check_fitted_to(fitted: Array, past: Array) -> None:
    """Scores mean nothing if the fitter transformed the series, or looked past the origin."""
    rows = min(len(fitted), len(past))
    differs = np.abs(fitted[-rows:] - past[-rows:]) > 1e-6 * np.abs(past[-rows:])
    if differs.sum() > np.isfinite(past[-rows:]).sum() / 2:
        warn(
            "The fit was made from other values than those that fitter was given, but its forecast is "
            "compared with y. To judge a model of log y, pass log y to backtest."
        )


def _shortest_period(fit: Any) -> int:
    if isinstance(fit, Fit):
        periods = fit.model._origin.seasons or fit.model.period
    else:
        periods = getattr(fit, "period", 1)
    return max(round(np.min(periods)), 1)


def _seasonal_naive(past: Array, period: int, steps: int) -> tuple[Array, Array]:
    """The forecast (steps, m) that repeats the last value of each phase, and its mean error (m,) so far."""
    changes = np.abs(past[period:] - past[:-period])
    scale = np.nansum(changes, axis=0) / np.maximum(np.isfinite(changes).sum(axis=0), 1)
    naive = np.full((period, past.shape[1]), np.nan)
    for channel, series in zip(naive.T, past.T, strict=True):
        if len(latest := np.flatnonzero(~np.isnan(series))[::-1]):
            phases, first = np.unique((latest - len(past)) % period, return_index=True)
            channel[:] = series[latest[0]]  # for a phase that was never observed
            channel[phases] = series[latest[first]]
    return naive[np.arange(steps) % period], scale
