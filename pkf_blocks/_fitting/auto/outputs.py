"""The forecast and the components of an `AutoFit`, in the units of the data."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from systems._support import arguments as read
from systems._support import display, notebook
from systems._support.errors import MAX_ELEMENTS, check_limit
from systems._support.linalg import Array, deviations, factor, nonzero

from ..._records import pictures
from ..data import Data
from .box_cox import restored

if TYPE_CHECKING:
    from pandas import DataFrame


def _name(data: Data) -> str:
    return (data.names and data.names[0]) or "y"


@dataclass(frozen=True, eq=False, repr=False)
class AutoForecast:
    """The next samples of one series. They are normal after the transform, and so skewed in the data's units.

    Attributes
    ----------
    median, mean : (steps, 1)
        The median has the least absolute error. Means add up, so use them for a total, and `paths` for
        its interval.
    cov : (steps, 1, 1)
    """

    _centre: Array  # the mean of the transformed series
    _deviation: Array
    _power: float
    _floor: float  # 0 for a series that is never negative
    _known: Array  # the value in a closed phase, or NaN
    _index: Any
    _past: Data
    _period: float
    _error_covariance: Callable[[], Array]  # of the transformed series, between all steps

    def _at(self, scores: Any) -> Array:
        """The values (steps, scores) that lie so many standard deviations from the centre."""
        values = restored(self._centre[:, None] + self._deviation[:, None] * scores, self._power)
        return np.where(np.isnan(self._known)[:, None], np.maximum(values, self._floor), self._known[:, None])

    @cached_property
    def median(self) -> Array:
        return self._at(0.0)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        """By Gauss-Hermite quadrature."""
        scores, weights = np.polynomial.hermite_e.hermegauss(40)
        with np.errstate(invalid="ignore", over="ignore"):
            offsets, weights = self._at(scores) - self.median, weights[:, None] / weights.sum()
            shift = offsets @ weights
            return self.median + shift, np.where(np.isinf(shift), np.inf, (offsets - shift) ** 2 @ weights)

    @property
    def mean(self) -> Array:
        return self._moments[0]

    @property
    def cov(self) -> Array:
        return self._moments[1][:, :, None]

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Lower and upper bounds, each (steps, 1), that hold each sample with probability `level`."""
        score = ndtri((1 + read.number(level, "level", 0, 1)) / 2)
        return self._at(-score), self._at(score)

    def paths(self, count: int, rng: Any = None) -> Array:
        """`count` random futures, (count, steps, 1), for the uncertainty of a total or a peak.

        Each step has the forecast's distribution, and neighbouring steps are correlated as in its members.
        """
        count, steps = read.integer(count, "count", 1), len(self._centre)
        check_limit("The number of values in the paths", count * steps, MAX_ELEMENTS, "Lower count.")
        cov = self._error_covariance()
        errors = factor(cov) @ read.generator(rng).standard_normal((steps, count))
        return self._at(errors / nonzero(deviations(cov))[:, None]).T[:, :, None]

    def plot(self, ax: Axes | None = None, level: float = 0.95, *, history: int | None = None) -> Axes:
        """Draw the median inside its interval at `level`, on `ax` or new axes, and return the axes.

        Axes that hold no data also get the last `history` samples of the record: by default twice the
        forecast's length or three periods.
        """
        past, (lower, upper), steps = self._past, self.interval(level), len(self._centre)
        wanted = (
            max(2 * steps, int(3 * self._period), 20) if history is None else read.integer(history, "history")
        )
        rows = np.arange(len(past.z))[max(len(past.z) - wanted, 0) :]
        time = display.time_axis(self._index, lambda: len(past.z) + np.arange(float(steps)))
        before = display.time_axis(
            None if self._index is None else past.index[rows], lambda: rows.astype(float)
        )[0]
        what, readings = f"median, with {100 * level:g}% band", (before, past.z[rows]) if len(rows) else None
        ax = display.axes(ax)
        line = len(ax.lines)
        pictures.channels(ax, time, self.median, None, [_name(past)], what, None, readings, ls="-", lw=0.7)
        band, width = (ax.vlines, 8) if steps == 1 else (ax.fill_between, 0)
        shade: dict[str, Any] = {"color": ax.lines[line].get_color(), "alpha": 0.2, "linewidth": width}
        band(display.placed(ax, time[0]), lower[:, 0], upper[:, 0], **shade)
        return ax

    def _groups(self, level: float | None) -> dict[str, Any]:
        columns = {"median": self.median, "mean": self.mean, "variance": self.cov[:, 0]}
        if level is not None:
            columns["lower"], columns["upper"] = self.interval(level)
        return {key: (values, [_name(self._past)]) for key, values in columns.items()}

    def _rows(self) -> Any:
        first = len(self._past.z)
        return range(first, first + len(self._centre)) if self._index is None else self._index

    def to_pandas(self, level: float | None = None) -> "DataFrame":
        """A DataFrame of the medians, means and variances, with an index that continues the record's.

        `level` adds the bounds as "lower" and "upper".
        """
        return display.frame(self._rows(), **self._groups(level))

    def __repr__(self) -> str:
        return f"<AutoForecast of {_name(self._past)}: {len(self._centre)} steps>"

    def _repr_html_(self) -> str:
        return notebook.groups("Forecast, with 95% bounds", self._rows(), **self._groups(0.95))


@dataclass(frozen=True, eq=False)
class Components:
    """A series as a sum of parts, each (T,), in its own units.

    Attributes
    ----------
    trend, season
        They also run through the gaps. After a transform, the season's swings grow with the trend.
    remainder
        NaN at a gap.
    regression
        The effect of the regressors, measured from their means; zero without any.
    """

    trend: Array
    season: Array
    remainder: Array
    regression: Array
    _data: Data = field(repr=False)

    def _columns(self) -> dict[str, Array]:
        effect = {"regression": self.regression} if np.size(self._data.u) else {}  # type: ignore[arg-type]
        return {"trend": self.trend, "season": self.season, **effect, "remainder": self.remainder}

    def to_pandas(self) -> "DataFrame":
        """A column for each part, with the record's index. The rows add up to the series."""
        groups = {key: (values, [key]) for key, values in self._columns().items()}
        return display.frame(self._data.index, **groups).droplevel(0, axis=1)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the data with the trend, and each other part in a panel below; return the first axes.

        Given `ax`, draw only the data and the trend.
        """
        time, label = display.time_axis(self._data.index, lambda: np.arange(float(len(self.trend))))
        others = list(self._columns().items())[1:] if ax is None else []
        if ax is None:
            sizes: dict[str, Any] = {"figsize": (8, 6), "height_ratios": [2] + [1] * len(others)}
            ax, *panels = plt.subplots(1 + len(others), sharex=True, layout="constrained", **sizes)[1]
            for panel, (key, values) in zip(panels, others, strict=True):
                display.lines(panel, time, values[:, None], [key], xlabel=label, ylabel=key, lw=0.7)
                panel.get_legend().remove()
                panel.label_outer()
        names: dict[str, Any] = {"xlabel": "" if others else label, "ylabel": _name(self._data)}
        display.lines(ax, time, self._data.z, [_name(self._data)], **names, color="0.6", lw=0.7)
        return display.lines(ax, time, self.trend[:, None], ["trend"], **names)

    def _repr_html_(self) -> str:
        groups = {key: (values[:, None], [key]) for key, values in self._columns().items()}
        return notebook.groups("Components", self._data.index, **groups)
