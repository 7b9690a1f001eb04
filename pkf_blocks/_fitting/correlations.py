"""Autocorrelations by phase, from which to choose the order of a periodic model."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

from systems import ModelError
from systems._support import arguments as read
from systems._support import display, notebook
from systems._support.errors import MAX_ELEMENTS, check_limit
from systems._support.linalg import EPS, Array, preceding

from .data import read_series

if TYPE_CHECKING:
    from pandas import DataFrame

_MAX_PRODUCTS = 10**10


@dataclass(frozen=True, eq=False)
class PeriodicACF:
    """The autocorrelations of a series. Entry [s, h-1] relates a sample in phase s to that h steps before.

    Attributes
    ----------
    acf : (p, lags)
        In phase s it vanishes beyond the order of a moving average.
    pacf : (p, lags)
        The correlation given the samples in between, which vanishes beyond the order of an autoregression.
        NaN from the lag at which the estimates no longer make a valid covariance.
    bounds : (p, lags)
        White noise stays within plus or minus this, 95% of the time.
    count : (p,)
        The samples in each phase.
    """

    acf: Array
    pacf: Array
    bounds: Array
    count: NDArray[np.int64]
    _names: list[str] | None = field(default=None, repr=False)

    def plot(self, ax: Axes | None = None, kind: str = "pacf") -> Axes:
        """Map "pacf" or "acf" by phase and lag, on `ax` or new axes; return the axes.

        Entries within their bounds are pale.
        """
        values, ax = getattr(self, read.choice(kind, "kind", ("pacf", "acf"))), display.axes(ax)
        p, lags = values.shape
        image = ax.imshow(
            values.T,
            "RdBu_r",
            vmin=-1,
            vmax=1,
            alpha=np.where(np.abs(values) > self.bounds, 1.0, 0.25).T,
            origin="lower",
            aspect="auto",
            interpolation="nearest",
            extent=(-0.5, p - 0.5, 0.5, lags + 0.5),
        )
        ax.figure.colorbar(
            image, ax=ax, label="partial autocorrelation" if kind == "pacf" else "autocorrelation"
        )
        ax.set(xlabel="phase (pale: within the 95% bounds)", ylabel="lag")
        display.name_phases(ax.xaxis, self._names)
        display.name_phases(ax.yaxis, None)
        return ax

    def to_pandas(self) -> "DataFrame":
        """A DataFrame of acf, pacf and bounds by lag, one row per phase."""
        lags = range(1, self.acf.shape[1] + 1)
        groups = {key: (getattr(self, key), lags) for key in ("acf", "pacf", "bounds")}
        return display.frame(self._names, **groups).rename_axis("phase")  # type: ignore[arg-type]

    def _repr_html_(self) -> str:
        lags = [str(h + 1) for h in range(self.acf.shape[1])]
        return notebook.groups("Periodic autocorrelations", self._names, pacf=(self.pacf.round(2), lags))


def periodic_acf(
    y: ArrayLike, period: int | str, lags: int, *, phase: ArrayLike | None = None
) -> PeriodicACF:
    """The autocorrelations and partial autocorrelations of one series, phase by phase.

    Each phase's mean is removed, and each sum of products is divided by the number of periods. With gaps,
    a sum is first scaled up for the pairs that it lacks.

    Parameters
    ----------
    y, period, phase
        As for `fit_parma`.
    lags : int

    Returns
    -------
    PeriodicACF
    """
    lags, found = read.integer(lags, "lags", 1), read_series(y, period, phase)
    p, phases, (steps, m) = found.period, found.phase, found.y.shape
    if m != 1:
        raise ModelError(f"y must be one series, but has {m} channels. Take them one at a time.")
    values, names = found.y[:, 0], found.calendar.phase_names() if found.calendar else None
    seen, rows = ~np.isnan(values), np.bincount(phases, minlength=p)
    count = np.bincount(phases[seen], minlength=p)
    if count.min() < 3:
        raise ModelError(
            f"y has {count.min()} observations in phase {count.argmin()}: too few periods for a correlation. "
            "Give at least 3, and better some tens."
        )
    if lags >= steps:
        raise ModelError(f"lags is {lags}, but y has only {steps} rows. Lower lags.")
    check_limit("The number of autocorrelations", p * lags, MAX_ELEMENTS // 8, "Lower lags.")
    check_limit("The number of products", (steps + p * lags) * lags, _MAX_PRODUCTS, "Lower lags.")
    d = np.where(seen, values, 0.0)
    size = np.zeros(p)
    np.maximum.at(size, phases, np.abs(d))
    d = d / np.where(size > 0, size, 1.0)[phases]
    for _ in range(2):  # the second pass removes the round-off of the first
        d = (d - (np.bincount(phases, d, p) / count)[phases]) * seen
    if (deviation := np.sqrt(np.bincount(phases, d * d, p) / count)).min() <= 4 * EPS:
        raise ModelError(f"y is constant in phase {deviation.argmin()}, where it has no correlation.")
    d /= deviation[phases]
    acf, periods = np.ones((2, p, lags + 1))
    with np.errstate(invalid="ignore", divide="ignore"):
        for h in range(1, lags + 1):
            total, pairs, places = (
                np.bincount(phases[h:], terms, p) for terms in (d[h:] * d[:-h], seen[h:] & seen[:-h], None)
            )
            periods[:, h] = rows * pairs / places
            acf[:, h] = np.clip(total / periods[:, h], -1, 1)
        bounds = ndtri(0.975) / np.sqrt(periods[:, 1:])
        return PeriodicACF(acf[:, 1:], _partial(acf), bounds, count, names)


def _partial(acf: Array) -> Array:
    """The periodic Levinson recursion (Sakai, 1982) on correlations (p, lags + 1), in its lattice form.

    `ahead[s, j]` and `behind[s, j]` are the covariances of the forward and the backward prediction error in
    phase s with the sample j steps before.
    """
    ahead, behind, (forward, backward) = acf.copy(), acf.copy(), np.ones((2, len(acf)))
    partial = np.empty((len(acf), acf.shape[1] - 1))
    for h in range(partial.shape[1]):
        ahead, behind, backward = ahead[:, 1:], preceding(behind)[:, :-1], preceding(backward)
        link = ahead[:, :1]
        partial[:, h] = link[:, 0] / np.sqrt(forward * backward)
        partial[np.abs(partial[:, h]) > 1, h] = np.nan
        ahead, behind = ahead - link / backward[:, None] * behind, behind - link / forward[:, None] * ahead
        left = 1 - partial[:, h] ** 2
        left[left < 1e-10] = np.nan  # the earlier samples determine this one
        forward, backward = forward * left, backward * left
    return partial
