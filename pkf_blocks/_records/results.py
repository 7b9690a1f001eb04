"""What the record functions return."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray
from scipy.special import ndtri

from systems import ModelError, PeriodicSystem
from systems._support import arguments as read
from systems._support import display, notebook
from systems._support.linalg import Array, apply, deviations, diagonal, symmetric

from . import pictures
from .pictures import Choice
from .whiteness import Whiteness, whiteness

if TYPE_CHECKING:
    from pandas import DataFrame

Groups = dict[str, tuple[Array | None, list[str]]]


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
    _phase: NDArray[np.int64] | None = field(default=None, repr=False)

    def whiteness(self, lags: int = 10) -> Whiteness:
        """Test, phase by phase, whether the standardised innovations are white up to `lags`."""
        return whiteness_of(self, lags, 0.0)

    def plot(self, ax: Axes | None = None, kind: str = "estimate", *, states: Choice = None) -> Axes:
        """Draw on `ax`, or on new axes, and return the axes.

        `kind` is "estimate" (with bands of two standard deviations), "innovations" or "whiteness". `states`
        chooses some by label or number. Many states get a panel each, and the first is returned.
        """
        if read.choice(kind, "kind", ("estimate", "innovations", "whiteness")) == "whiteness":
            return self.whiteness().plot(ax)
        model = self._model
        time = display.time_axis(self._index, lambda: model._times(len(self.x_filt), _first(self._phase)))
        if kind == "estimate":
            return pictures.states(
                ax, time, self.x_filt, self.P_filt, model.state_labels, "filtered state", states
            )
        names: dict[str, Any] = {"xlabel": time[1], "ylabel": "standardised innovation"}
        ax = display.lines(
            ax, time[0], self.standardized, model.output_labels, **names, ls="none", marker="."
        )
        ax.axhspan(-2, 2, color="0.9", zorder=0)
        return ax

    def _groups(self) -> Groups:
        states, channels = self._model.state_labels, self._model.output_labels
        return {
            "x_filt": (self.x_filt, states),
            "var_filt": (_variances(self.P_filt), states),
            "x_pred": (self.x_pred, states),
            "var_pred": (_variances(self.P_pred), states),
            "innovations": (self.innovations, channels),
            "standardized": (self.standardized, channels),
        }

    def to_pandas(self) -> "DataFrame":
        """A DataFrame of the estimates, their variances and the innovations, with the record's index."""
        return display.frame(self._index, **self._groups())

    def _repr_html_(self) -> str:
        return notebook.groups(f"Estimate: log-likelihood {self.loglik:.3f}", self._index, **self._groups())


def whiteness_of(estimate: Estimate, lags: int, fitted: float) -> Whiteness:
    """`Estimate.whiteness`, for a model of which `fitted` coefficients were fitted to the same record."""
    model, phase = estimate._model, _phases(estimate._phase, estimate._model, len(estimate.x_filt))
    return whiteness(estimate.standardized, model, read.integer(lags, "lags", 1), phase, fitted)


@dataclass(frozen=True, eq=False)
class Smoothed:
    """The states and the channels, given the whole record. Covariances are None if they were left out.

    Attributes
    ----------
    x_smooth, P_smooth : (T, n), (T, n, n)
        x[k|T-1] and its error covariance.
    z_smooth, z_cov : (T, m), (T, m, m)
        C x + D u + offset and its error covariance: the record with its gaps filled, and without its noise v.
    """

    x_smooth: Array
    P_smooth: Array | None
    _model: PeriodicSystem = field(repr=False)
    _index: Any = field(repr=False)
    _phase: NDArray[np.int64] | None = field(default=None, repr=False)
    _z: Array | None = field(default=None, repr=False)
    _u: Array | None = field(default=None, repr=False)
    _names: list[Any] | None = field(default=None, repr=False)
    _head: Array | None = field(default=None, repr=False)  # z_cov where P_smooth has infinite entries

    @cached_property
    def z_smooth(self) -> Array:
        """C x + D u + offset, (T, m)."""
        model, k = self._model, _phases(self._phase, self._model, len(self.x_smooth))
        found = apply(model.C[k], self.x_smooth) + model.offset[k]
        if self._z is None and model.D.any():
            raise ModelError("This result was saved by a version that kept no inputs. Call smooth again.")
        return found if self._u is None else found + apply(model.D[k], self._u)

    @cached_property
    def z_cov(self) -> Array | None:
        """C P C', (T, m, m)."""
        if self.P_smooth is None:
            return None
        C, first = (
            self._model.C[_phases(self._phase, self._model, len(self.x_smooth))],
            0 if self._head is None else len(self._head),
        )
        rest = symmetric(C[first:] @ self.P_smooth[first:] @ C[first:].mT)
        return rest if self._head is None else np.concatenate([self._head, rest])

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Lower and upper bounds, each (T, m), that hold each C x + D u + offset with probability `level`."""
        if self.z_cov is None:
            raise ModelError("An interval needs the covariances. Call smooth with covariances=True.")
        half = half_width(self.z_cov, level)
        return self.z_smooth - half, self.z_smooth + half

    def plot(
        self,
        ax: Axes | None = None,
        kind: str | None = None,
        *,
        level: float = 0.95,
        channels: Choice = None,
        states: Choice = None,
    ) -> Axes:
        """Draw on `ax`, or on new axes, and return the axes; of several panels, the first.

        `kind` is "data" (the readings, and `z_smooth` inside its interval at `level`) or "states" (with bands
        of two standard deviations). The default is "data", unless the states have labels and the record
        had none. `channels` or `states` chooses some by label or number.
        """
        model = self._model
        if kind is None:
            bare = self._names is None and self._index is None and channels is None
            labelled = model.state_labels != [f"x[{i}]" for i in range(model.nstates)]
            kind = "states" if states is not None or self._z is None or (bare and labelled) else "data"
        time = display.time_axis(self._index, lambda: model._times(len(self.x_smooth), _first(self._phase)))
        if read.choice(kind, "kind", ("data", "states")) == "states":
            x, P = self.x_smooth, self.P_smooth
            return pictures.states(ax, time, x, P, model.state_labels, "smoothed state", states)
        spread = None if self.z_cov is None else half_width(self.z_cov, level)
        what = "smoothed" if spread is None else f"smoothed, with {100 * level:g}% band"
        readings, labels = None if self._z is None else (time[0], self._z), channel_titles(model, self._names)
        return pictures.channels(ax, time, self.z_smooth, spread, labels, what, channels, readings)

    def _groups(self, level: float | None) -> Groups:
        states, channels = self._model.state_labels, self._model.output_labels
        groups: Groups = {
            "x_smooth": (self.x_smooth, states),
            "var_smooth": (_variances(self.P_smooth), states),
        }
        if level is not None:
            groups |= {"z_smooth": (self.z_smooth, channels)} | _bounds(self.interval(level), channels)
        return groups

    def to_pandas(self, level: float | None = None) -> "DataFrame":
        """A DataFrame of the states and their variances, with the record's index.

        `level` adds the channels as "z_smooth", with their bounds as "lower" and "upper".
        """
        return display.frame(self._index, **self._groups(level))

    def _repr_html_(self) -> str:
        groups = self._groups(None if self.P_smooth is None or self._z is None else 0.95)
        shown = dict(sorted(groups.items(), key=lambda item: item[0] in ("x_smooth", "var_smooth")))
        return notebook.groups(
            "Smoothed record, with 95% bounds" if "lower" in shown else "Smoothed record",
            self._index,
            **shown,
        )


@dataclass(frozen=True, eq=False)
class Forecast:
    """The next samples of every channel, sampled or not, given the record.

    Attributes
    ----------
    mean, cov : (steps, m), (steps, m, m)
        Row h is for z[T + h], measurement noise included.
    median : (steps, m)
        The same as `mean`, since the samples are Gaussian.
    x : (steps, n)
        The predicted states.
    """

    mean: Array
    cov: Array
    x: Array
    _model: PeriodicSystem = field(repr=False)
    _index: Any = field(repr=False)
    _first: int = field(repr=False)
    _z: Array | None = field(default=None, repr=False)  # the end of the record
    _past: Any = field(default=None, repr=False)  # and of its index
    _names: list[Any] | None = field(default=None, repr=False)

    @property
    def median(self) -> Array:
        return self.mean

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Lower and upper bounds, each (steps, m), that hold each sample with probability `level`."""
        half = half_width(self.cov, level)
        return self.mean - half, self.mean + half

    def plot(
        self,
        ax: Axes | None = None,
        level: float = 0.95,
        *,
        history: int | None = None,
        channels: Choice = None,
    ) -> Axes:
        """Draw the forecast inside its interval at `level`, on `ax` or new axes; return the (first) axes.

        Axes that hold no data also get the last `history` samples of the record: by default twice the
        forecast's length or three periods. `channels` chooses some by label or number.
        """
        model, steps = self._model, len(self.mean)
        wanted = max(2 * steps, 3 * model.period, 20) if history is None else read.integer(history, "history")
        count = 0 if self._z is None else min(wanted, len(self._z))
        time = display.time_axis(self._index, lambda: _times(model, self._first, steps))
        index = self._past[-count:] if count and self._index is not None else None
        past = display.time_axis(index, lambda: _times(model, self._first - count, count))
        readings = (past[0], self._z[-count:]) if count and self._z is not None else None
        what, labels = f"forecast, with {100 * level:g}% band", channel_titles(model, self._names)
        spread = half_width(self.cov, level)
        return pictures.channels(
            ax, time, self.mean, spread, labels, what, channels, readings, ls="-", lw=0.7
        )

    def _groups(self, level: float | None) -> Groups:
        channels = self._model.output_labels
        groups: Groups = {"mean": (self.mean, channels), "variance": (diagonal(self.cov), channels)}
        return groups if level is None else groups | _bounds(self.interval(level), channels)

    def _rows(self) -> Any:
        return range(self._first, self._first + len(self.mean)) if self._index is None else self._index

    def to_pandas(self, level: float | None = None) -> "DataFrame":
        """A DataFrame of the means and variances, with an index that continues the record's.

        `level` adds the bounds as "lower" and "upper".
        """
        return display.frame(self._rows(), **self._groups(level))

    def _repr_html_(self) -> str:
        return notebook.groups("Forecast, with 95% bounds", self._rows(), **self._groups(0.95))


def half_width(cov: Array, level: float) -> Array:
    """That of each central interval of probability `level`."""
    return ndtri((1 + read.number(level, "level", 0, 1)) / 2) * deviations(cov)


def _bounds(interval: tuple[Array, Array], labels: list[str]) -> Groups:
    return {"lower": (interval[0], labels), "upper": (interval[1], labels)}


def _variances(P: Array | None) -> Array | None:
    return None if P is None else diagonal(P)


def _phases(phase: NDArray[np.int64] | None, model: PeriodicSystem, steps: int) -> NDArray[np.int64]:
    return np.arange(steps) % model.period if phase is None else phase


def _first(phase: NDArray[np.int64] | None) -> int:
    return 0 if phase is None or not len(phase) else int(phase[0])


def _times(model: PeriodicSystem, first: int, steps: int) -> Array:
    """The times of some rows of a record that starts in phase 0."""
    rounds, phase = divmod(first, model.period)
    cycle = model._times(model.period + 1)
    return rounds * cycle[-1] + cycle[phase] + model._times(steps, phase)


def channel_titles(model: PeriodicSystem, names: list[Any] | None) -> list[str]:
    """The channels' names in the record, or else in the model."""
    given = names or [None] * model.noutputs
    return [
        name if isinstance(name, str) else label
        for name, label in zip(given, model.output_labels, strict=True)
    ]
