"""Predicting the samples after a record."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from systems import ModelError, PeriodicSystem
from systems import _arguments as read
from systems import _display as display
from systems._errors import MAX_ELEMENTS, check_limit
from systems._linalg import Array, apply, deviations, diagonal, symmetric

from .. import _samples as samples
from .._kernels import layout
from .._pandas import following, index_of, unwrapped
from .._running import arrays
from . import forward


@dataclass(frozen=True, eq=False)
class Forecast:
    """The next samples of every channel, sampled or not, given the record.

    Attributes
    ----------
    mean, cov : (steps, m), (steps, m, m)
        Row h is for z[T + h], measurement noise included.
    x : (steps, n)
        The predicted states.
    """

    mean: Array
    cov: Array
    x: Array
    _model: PeriodicSystem = field(repr=False)
    _index: Any = field(repr=False)
    _first: int = field(repr=False)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Lower and upper bounds, each (steps, m), that hold each sample with probability `level`."""
        half = ndtri((1 + read.number(level, "level", 0, 1)) / 2) * deviations(self.cov)
        return self.mean - half, self.mean + half

    def plot(self, ax: Any = None, level: float = 0.95) -> Any:
        """Draw the forecast inside its interval at `level`, on `ax` or new axes; return the axes."""
        time = forward.time_axis(self._index, self._model, len(self.mean), self._first)
        spread = self.interval(level)[1] - self.mean
        return display.lines(
            ax, time, self.mean, self._model.output_labels, xlabel="time", ylabel="forecast", spread=spread
        )

    def to_pandas(self) -> Any:
        """A DataFrame of the means and variances, with an index that continues the record's."""
        index = range(self._first, self._first + len(self.mean)) if self._index is None else self._index
        channels = self._model.output_labels
        return display.frame(index, mean=(self.mean, channels), variance=(diagonal(self.cov), channels))


def forecast(
    model: PeriodicSystem,
    z: ArrayLike,
    u: Any = None,
    x0: ArrayLike | None = None,
    P0: ArrayLike | str | None = None,
    *,
    steps: int,
    future_u: ArrayLike | None = None,
    form: str = "auto",
) -> Forecast:
    """The mean and covariance of z[T], ..., z[T + steps - 1] given a record of T samples.

    Parameters
    ----------
    model, z, x0, P0, form
        As for `estimate`.
    u : (T + steps, r), or (T, r) together with `future_u`, or 0 for no input
    steps : int
    future_u : (steps, r), or 0 for no input

    Returns
    -------
    Forecast
    """
    steps, count, index = read.integer(steps, "steps"), forward.length(z), index_of(z)
    if future_u is None and u is not None and np.ndim(u) == 0:
        future_u = u
    elif future_u is None and u is not None and forward.length(u) == count + steps:
        rows = u.iloc if read.is_pandas(u) else u
        u, future_u = rows[:count], rows[count:]

    def work(block: forward.Pass) -> Forecast:
        (record, known), state, (n, m, _) = arrays(block, z, u), block.state, block._sizes
        check_limit("The size of the forecast", steps * (n + m * m), MAX_ELEMENTS, "Lower steps.")
        if future_u is None and block._needs_u and steps:
            raise ModelError(
                f"The forecast needs the future inputs. Give u {count + steps} rows, or pass future_u with "
                f"{steps} rows, or future_u=0 for none."
            )
        gaps, ahead = np.broadcast_to(np.nan, (steps, m)), unwrapped(block, None, future_u)[1]
        ahead = samples.controls(ahead, (steps,), block.ncontrols, False, "future_u")
        spans = forward.chunks(block, count, traced=False)
        for _ in forward.each(spans, record, known, n, lambda *chunk: block._recur(state, *chunk)):
            pass

        x, mean, cov = np.empty((steps, n)), np.empty((steps, m)), np.empty((steps, m, m))
        spans = forward.chunks(block, steps, traced=True)
        traces = forward.each(spans, gaps, ahead, n, lambda *chunk: block._traced(state, *chunk))
        for rows, trace in zip(spans, traces, strict=True):
            step, k = layout.trace_row(trace, n, m), (count + np.arange(rows.start, rows.stop)) % model.period
            x[rows], cov[rows] = step.x, symmetric(step.S)
            mean[rows] = (
                apply(model.C[k], step.x) + apply(model.D[k], samples.chunk(ahead, rows)) + model.offset[k]
            )
        return Forecast(mean, cov, x, model, following(index, steps), count)

    return forward.carefully(work, model, x0, P0, form, steady=forward.is_long(model, z))
