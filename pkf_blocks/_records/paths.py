"""What `sample_paths` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from systems import PeriodicSystem
from systems._support import arguments as read
from systems._support import display
from systems._support.extras import require
from systems._support.linalg import Array

from .pictures import Choice
from .results import channel_titles

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Paths:
    """Independent draws of a whole record and of the steps after it.

    Attributes
    ----------
    x : (count, T + steps, n)
    z : (count, T + steps, m)
        The values that were read, and elsewhere draws that include the measurement noise.
    """

    x: Array
    z: Array
    _model: PeriodicSystem
    _was_read: NDArray[np.bool_]
    _length: int  # T
    _past_index: Any
    _future_index: Any
    _first_phase: int
    _names: list[Any] | None

    def _index(self) -> Any:
        """The labels of all rows, or None if some have none."""
        past, future = self._past_index, self._future_index
        if self._length == self.z.shape[1]:
            return past
        if past is None or future is None:
            return None
        return past.append(future) if hasattr(past, "append") else np.concatenate([past, future])

    def plot(
        self,
        ax: Axes | None = None,
        *,
        count: int = 20,
        history: int | None = None,
        channels: Choice = None,
        states: Choice = None,
    ) -> Axes:
        """Draw the first `count` paths of z, and the readings, on `ax` or new axes; return the (first) axes.

        `history` limits the record to its last rows. `channels` chooses some by label or number, and `states`
        draws those states instead.
        """
        model, count = self._model, min(read.integer(count, "count", 1), len(self.z))
        rows = slice(0 if history is None else max(self._length - read.integer(history, "history"), 0), None)
        time, name = display.time_axis(
            self._index(), lambda: model._times(self.z.shape[1], self._first_phase)
        )
        if states is None:
            values, labels, what, choice = self.z, channel_titles(model, self._names), "channels", channels
        else:
            values, labels, what, choice = self.x, model.state_labels, "states", states
        values, time = values[:count, rows], time[rows]
        drawn = display.panels(ax, display.chosen(choice, labels, what), values[0], what)
        for panel, own in drawn:
            title = labels[own[0]] if len(own) == 1 else what
            for color, i in enumerate(own):
                style: dict[str, Any] = {"color": f"C{color}", "lw": 0.7, "alpha": 0.5}
                label = f"{count} paths" if len(own) == 1 else labels[i]
                display.lines(panel, time, values[0, :, i, None], [label], xlabel=name, ylabel=title, **style)
                at = display.placed(panel, time)
                if count > 1:
                    panel.plot(at, values[1:, :, i].T, **style)
                if states is None:
                    readings = np.where(self._was_read[rows, i], values[0, :, i], np.nan)
                    (dots,) = panel.plot(at, readings, ".", color="0.2", markersize=3)
            if states is None:
                display.named(dots, "readings")
                display.legend(panel)
        return drawn[0][0]

    def to_pandas(self) -> "DataFrame":
        """A DataFrame with the column groups "x" and "z", indexed by the path and the record's own index."""
        pandas, (count, length, _), labels = require("pandas"), self.z.shape, self._index()
        times = pandas.RangeIndex(length) if labels is None else labels
        times = (times if isinstance(times, pandas.Index) else pandas.Index(times))[
            np.tile(range(length), count)
        ]
        levels = [np.arange(count).repeat(length), *map(times.get_level_values, range(times.nlevels))]
        names = ["path", *(name or "time" for name in times.names)]
        return display.frame(
            pandas.MultiIndex.from_arrays(levels, names=names),
            x=(self.x.reshape(count * length, self._model.nstates), self._model.state_labels),
            z=(self.z.reshape(count * length, self._model.noutputs), self._model.output_labels),
        )

    def __repr__(self) -> str:
        count, length, _ = self.z.shape
        return f"<Paths: {count} of {self._length} rows and {length - self._length} steps after them>"
