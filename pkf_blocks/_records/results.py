"""What the record functions return."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from systems import PeriodicSystem
from systems._support import arguments as read
from systems._support import display
from systems._support.linalg import Array, deviations, diagonal

from .whiteness import Whiteness, whiteness


@dataclass(frozen=True, eq=False)
class Estimate:
    """What the exact filter found in a record. Covariances are None if they were left out.

    Attributes
    ----------
    x_filt, P_filt : (T, n), (T, n, n)
        x[k|k] and its error covariance.
    x_pred, P_pred : (T, n), (T, n, n)
        x[k|k-1] and its error covariance; row 0 is x0 and P0.
    innovations : (T, m)
        Each sample minus its prediction; NaN where there was none.
    innovation_cov : (T, m, m)
        C P_pred C' + R, for every channel, present or not.
    standardized : (T, m)
        Innovations made independent with unit variance, each channel given the earlier ones.
    rejected : (T, m) bool
        Samples that the gate treated as gaps.
    loglik : float
    """

    x_filt: Array
    P_filt: Array | None
    x_pred: Array
    P_pred: Array | None
    innovations: Array
    innovation_cov: Array | None
    standardized: Array
    rejected: NDArray[np.bool_]
    loglik: float
    _model: PeriodicSystem = field(repr=False)
    _index: Any = field(repr=False)

    def whiteness(self, lags: int = 10) -> Whiteness:
        """Test, phase by phase, whether the standardised innovations are white up to `lags`."""
        return whiteness(self.standardized, self._model, read.integer(lags, "lags", 1))

    def plot(self, ax: Any = None, kind: str = "estimate") -> Any:
        """Draw on `ax`, or on new axes, and return the axes.

        `kind` is "estimate" (with bands of two standard deviations), "innovations" or "whiteness".
        """
        if read.choice(kind, "kind", ("estimate", "innovations", "whiteness")) == "whiteness":
            return self.whiteness().plot(ax)
        time = time_axis(self._index, self._model, len(self.x_filt))
        if kind == "estimate":
            return bands(ax, time, self.x_filt, self.P_filt, self._model.state_labels, "filtered state")
        names: dict[str, Any] = {"xlabel": "time", "ylabel": "standardised innovation"}
        ax = display.lines(
            ax, time, self.standardized, self._model.output_labels, **names, ls="none", marker="."
        )
        ax.axhspan(-2, 2, color="0.9", zorder=0)
        return ax

    def to_pandas(self) -> Any:
        """A DataFrame of the estimates, their variances and the innovations, with the record's index."""
        states, channels = self._model.state_labels, self._model.output_labels
        return display.frame(
            self._index,
            x_filt=(self.x_filt, states),
            var_filt=(variances(self.P_filt), states),
            x_pred=(self.x_pred, states),
            var_pred=(variances(self.P_pred), states),
            innovations=(self.innovations, channels),
            standardized=(self.standardized, channels),
        )


@dataclass(frozen=True, eq=False)
class Smoothed:
    """``x_smooth`` (T, n) is x[k|T-1], and ``P_smooth`` (T, n, n) its error covariance, or None."""

    x_smooth: Array
    P_smooth: Array | None
    _model: PeriodicSystem = field(repr=False)
    _index: Any = field(repr=False)

    def plot(self, ax: Any = None) -> Any:
        """Draw the states with bands of two standard deviations, on `ax` or new axes; return the axes."""
        time = time_axis(self._index, self._model, len(self.x_smooth))
        return bands(ax, time, self.x_smooth, self.P_smooth, self._model.state_labels, "smoothed state")

    def to_pandas(self) -> Any:
        """A DataFrame of the estimates and their variances, with the record's index."""
        states = self._model.state_labels
        return display.frame(
            self._index, x_smooth=(self.x_smooth, states), var_smooth=(variances(self.P_smooth), states)
        )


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
        time = time_axis(self._index, self._model, len(self.mean), self._first)
        spread = self.interval(level)[1] - self.mean
        return display.lines(
            ax, time, self.mean, self._model.output_labels, xlabel="time", ylabel="forecast", spread=spread
        )

    def to_pandas(self) -> Any:
        """A DataFrame of the means and variances, with an index that continues the record's."""
        index = range(self._first, self._first + len(self.mean)) if self._index is None else self._index
        channels = self._model.output_labels
        return display.frame(index, mean=(self.mean, channels), variance=(diagonal(self.cov), channels))


def variances(P: Array | None) -> Array | None:
    return None if P is None else diagonal(P)


def bands(ax: Any, time: Any, x: Array, P: Array | None, labels: list[str], ylabel: str) -> Any:
    spread = None if P is None else 2 * deviations(P)
    return display.lines(ax, time, x, labels, xlabel="time", ylabel=ylabel, spread=spread)


def time_axis(index: Any, model: PeriodicSystem, steps: int, first: int = 0) -> Any:
    """What to plot against: the record's own index, or the time from its start."""
    if index is None:
        return (first + np.arange(steps)) * model.dt
    if hasattr(index, "total_seconds"):
        return index.total_seconds()
    return index.to_timestamp() if hasattr(index, "to_timestamp") else index
