"""What `backtest` returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from systems._support import arguments as read
from systems._support import display, notebook
from systems._support.extras import require
from systems._support.linalg import Array

from .._records.pictures import Choice

if TYPE_CHECKING:
    from pandas import DataFrame

_COLUMNS = ("truth", "median", "lower", "upper", "errors", "naive")


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Forecasts from several origins, beside what came. With m > 1 channels, arrays have a last axis of m.

    Attributes
    ----------
    origins : (origins,)
        The first row of each forecast.
    errors : (origins, steps)
        `truth` less `median`; NaN at gaps.
    truth, median, lower, upper, naive : (origins, steps)
        The values of y, the forecasts with their bounds at `level`, and the last period repeated.
    scale : (origins,)
        The mean of ``|y[k] - y[k - p]|`` before each origin.
    mase, naive_mase : float
        The mean of ``|errors| / scale``, and the same for `naive`. Lower is better.
    coverage : float
        The share of the values that were inside their bands. It should be near `level`.
    interval_score : float
        The mean scaled width of the bands, with a penalty for each value outside. Lower is better.
    """

    origins: NDArray[np.int64]
    level: float
    _y: Array = field(repr=False)  # (T, m)
    _index: Any
    _labels: list[str]
    truth: Array
    median: Array
    lower: Array
    upper: Array
    naive: Array
    scale: Array

    @property
    def errors(self) -> Array:
        return self.truth - self.median

    @property
    def mase(self) -> float:
        return self._scaled_mean(np.abs(self.errors))

    @property
    def naive_mase(self) -> float:
        return self._scaled_mean(np.abs(self.truth - self.naive))

    @property
    def coverage(self) -> float:
        return _mean(((self.lower <= self.truth) & (self.truth <= self.upper))[~np.isnan(self.truth)])

    @property
    def interval_score(self) -> float:
        # Gneiting and Raftery, "Strictly proper scoring rules, prediction, and estimation", equation 43.
        outside = np.maximum(np.maximum(self.lower - self.truth, self.truth - self.upper), 0)
        return self._scaled_mean(self.upper - self.lower + 2 / (1 - self.level) * outside)

    def _scaled_mean(self, values: Array) -> float:
        scale = self.scale[:, None]
        return _mean((values / scale)[~np.isnan(self.truth + scale)])

    def _rows(self) -> NDArray[np.int64]:
        return self.origins[:, None] + np.arange(self.truth.shape[1])

    def plot(self, ax: Axes | None = None, *, history: int | None = None, channels: Choice = None) -> Axes:
        """Draw the series, and each forecast inside its band, on `ax` or new axes; return the (first) axes.

        `history` is the number of rows shown before the first origin: by default twice a forecast's length.
        """
        rows = self._rows()
        before = 2 * rows.shape[1] if history is None else read.integer(history, "history")
        shown = slice(max(rows.min() - before, 0), rows.max() + 1)
        time, name = display.time_axis(self._index, lambda: np.arange(len(self._y), dtype=float))
        columns = display.chosen(channels, self._labels, "channels")
        drawn = display.panels(ax, columns, self._y[shown], "channels")
        bands = np.reshape([self.median, self.lower, self.upper], (3, *rows.shape, -1))
        for panel, own in drawn:
            labels = [self._labels[i] for i in own]
            style = {"xlabel": name, "ylabel": labels[0] if len(own) == 1 else "y", "color": "0.2", "lw": 0.8}
            display.lines(panel, time[shown], self._y[shown, own], labels, **style)  # type: ignore[arg-type]
            for color, i in enumerate(own):
                for window, (median, lower, upper) in zip(rows, bands[..., i].swapaxes(0, 1), strict=True):
                    at, shade = display.placed(panel, time[window]), f"C{color}"
                    band, width = (panel.vlines, 4) if len(window) == 1 else (panel.fill_between, 0)
                    band(at, lower, upper, color=shade, alpha=0.2, linewidth=width)
                    (line,) = panel.plot(at, median, color=shade, marker="o", markersize=4, markevery=[0])
                what = "forecasts" if len(own) == 1 else f"forecasts of {self._labels[i]}"
                display.named(line, f"{what}, with {100 * self.level:g}% bands")
            display.legend(panel)
        return drawn[0][0]

    def to_pandas(self) -> "DataFrame":
        """A row for each origin and step from 1, with its "time" and the arrays of that shape.

        With several channels the columns are (quantity, channel).
        """
        rows, steps = self._rows().ravel(), range(1, self.truth.shape[1] + 1)
        index = require("pandas").MultiIndex.from_product([self.origins, steps], names=["origin", "step"])
        groups = {key: (getattr(self, key).reshape(len(rows), -1), self._labels) for key in _COLUMNS}
        frame = display.frame(index, **groups)
        frame.insert(0, ("time", ""), rows if self._index is None else list(self._index[rows]))
        return frame.droplevel(1, axis=1) if len(self._labels) == 1 else frame

    def _scores(self) -> str:
        return (
            f"MASE {self.mase:.3f}, against {self.naive_mase:.3f} for repeating the last period; the "
            f"{100 * self.level:g}% bands held {100 * self.coverage:.1f}%"
        )

    def _title(self) -> str:
        return f"Backtest of {self.truth.shape[1]} steps from {len(self.origins)} origins"

    def __repr__(self) -> str:
        return f"<{self._title()}: {self._scores()}>"

    def _repr_html_(self) -> str:
        return notebook.page(self._title(), f"<p>{notebook.text(self._scores())}</p>")


def _mean(values: NDArray[Any]) -> float:
    return float(values.mean()) if values.size else float("nan")
