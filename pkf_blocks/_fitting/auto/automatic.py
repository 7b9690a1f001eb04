"""`fit_auto`: reading the series, and choosing its periods, its transform and its members."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from systems import ModelError
from systems._support import arguments as read
from systems._support.errors import warn
from systems._support.tables import read_table

from ..closed import closed_values
from ..data import Data, read_regressors, read_values, regressor_labels
from ..progress import Progress
from .box_cox import choose_power, read_power, transformed
from .result import AutoFit, one_channel
from .selection import select
from .timeline import nested, on_grid, read_timeline

_FEWEST_VALUES = 4


def fit_auto(
    y: ArrayLike,
    period: float | str | Sequence[float | str] | None = None,
    *,
    regressors: ArrayLike | None = None,
    transform: Literal["auto", "log"] | float | None = "auto",
    progress: bool = False,
) -> AutoFit:
    """Fit several models to one series, and weigh them for forecasting.

    Two are structural, with a level, a slope and a seasonal pattern that wander. A long record also gets
    periodic autoregressions, whose weights depend on how well they forecast its last part. A phase in which
    y is always the same, such as a closed day, is taken as known.

    Parameters
    ----------
    y : (T,), an array or a table
        NaN or a mask marks a gap.
    period : number, season such as "month", or a list of them, optional
        In samples, such as 12, 52.18 or [24, 168]; 1 means none. By default the dates give it: a day and a
        week for hours, a week and a year for days, and a year for longer steps. Without dates it comes from
        `find_periods`.
    regressors : (T, r), optional
        Without gaps and without a constant. Their effects add to the transformed series.
    transform : "auto", "log", a Box-Cox power, or None
    progress : bool
        Report each model on standard error as it is fitted.

    Returns
    -------
    AutoFit
    """
    table, reporter = read_table(y, "y"), Progress(read.flag(progress, "progress"))
    values = one_channel(read_values(table), "y")
    X, names = np.zeros((len(values), 0)), None
    if regressors is not None:
        X, names = read_regressors(regressors, "regressors", table, len(values))
    if (count := np.count_nonzero(~np.isnan(values))) < (needed := _FEWEST_VALUES + 2 * X.shape[1]):
        raise ModelError(
            f"y has {count} observations, and a forecast needs at least {needed}. Give more data."
        )
    if (size := np.nanmax(np.abs(values))) and not 1e-100 < size < 1e100:
        raise ModelError(f"y is as large as {size:.3g}, beyond double precision for a fit. Rescale it.")
    power, labels = read_power(transform, values), tuple(regressor_labels(names, X.shape[1]))
    timeline, source = read_timeline(table, values, period)
    places = timeline.places(table, len(values))
    series, inputs = on_grid(values, places, np.nan), on_grid(X, places, 0.0)

    closed, grid = np.full(timeline.cycle, np.nan), np.arange(len(series))
    for length in nested(timeline.periods)[1:]:
        found = closed_values(series[:, None], grid % length, length)[:, 0]
        closed = np.fmax(closed, np.tile(found, timeline.cycle // length))
    is_closed = ~np.isnan(closed[grid % timeline.cycle])
    if np.count_nonzero(~np.isnan(series[~is_closed])) < needed:
        closed[:], is_closed[:] = np.nan, False
    for length in nested(timeline.periods)[1:2]:
        if unseen := length - len(np.unique(grid[~np.isnan(series)] % length)):
            warn(f"y has no value in {unseen} of its {length} phases. Forecasts for those are only guesses.")
    series[is_closed] = np.nan

    reason = "as given"
    if power is None:
        power, reason = choose_power(series, inputs, round((timeline.periods or (1,))[0]))
    series = on_grid(transformed(np.where(is_closed[places], np.nan, values), power), places, np.nan)
    selection = select(series, inputs, labels, timeline.periods, reporter)
    data = Data.of(table, values[:, None], u=X)
    return AutoFit(selection, timeline, power, closed, labels, data, (source, reason))
