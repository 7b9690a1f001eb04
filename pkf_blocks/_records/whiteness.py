"""Does the model fit? If so, its standardised innovations are white in every phase."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray
from scipy.special import chdtrc

from systems import ModelError, PeriodicSystem
from systems._support import display, notebook
from systems._support.errors import MAX_ELEMENTS, check_limit
from systems._support.linalg import Array, nonzero

if TYPE_CHECKING:
    from pandas import DataFrame

_SPARE_LAGS = 1000  # up to here, lags beyond the record are NaN and not an error
_MAX_PRODUCTS = 10**10


@dataclass(frozen=True, eq=False)
class Whiteness:
    """Statistics of the standardised innovations, by phase and channel. NaN where there are no samples.

    Lag h pairs a sample with the h-th one present before it in the same channel. The test is a
    portmanteau: the sum over lags of (number of pairs) times (autocorrelation squared) is chi-squared.
    It needs some tens of samples per phase. For a model fitted to the same record use `Fit.whiteness`.

    Attributes
    ----------
    count, mean, variance : (p, m)
        A model that fits gives means near 0 and variances near 1.
    autocorrelation : (p, lags, m)
        From lag 1.
    pvalue : (p, m)
    overall_pvalue : (m,)
        Of all phases together. A small value says that the model does not fit.
    """

    count: NDArray[np.int64]
    mean: Array
    variance: Array
    autocorrelation: Array
    pvalue: Array
    overall_pvalue: Array
    _model: PeriodicSystem = field(repr=False)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the autocorrelations by phase, in standard errors, on `ax` or new axes; return the axes."""
        ax, (p, lags, _) = display.axes(ax), self.autocorrelation.shape
        places = np.arange(p)[:, None] + 0.7 * ((np.arange(lags) + 0.5) / lags - 0.5)
        for i, label in enumerate(self._model.output_labels):
            scaled = self.autocorrelation[:, :, i] * np.sqrt(self.count[:, i, None])
            (dots,) = ax.plot(places.ravel(), scaled.ravel(), ".")
            display.named(dots, f"{label}: p = {self.overall_pvalue[i]:.2g}")
        ax.axhspan(-2, 2, color="0.9", zorder=0)
        ax.set(xlabel=f"phase (lags 1 to {lags}, left to right)", ylabel="autocorrelation / standard error")
        display.name_phases(ax.xaxis, display.phase_names(self._model))
        display.legend(ax)
        return ax

    def _groups(self) -> dict[str, tuple[Array, list[str]]]:
        keys = ("count", "mean", "variance", "pvalue")
        return {key: (getattr(self, key), self._model.output_labels) for key in keys}

    def to_pandas(self) -> "DataFrame":
        """A DataFrame of the count, mean, variance and p-value, one row per phase."""
        return display.frame(None, **self._groups()).rename_axis("phase")

    def _repr_html_(self) -> str:
        title = f"Whiteness: overall p-value {', '.join(f'{value:.3g}' for value in self.overall_pvalue)}"
        return notebook.groups(title, display.phase_names(self._model), **self._groups())


def whiteness(
    white: Array, model: PeriodicSystem, lags: int, phase: NDArray[np.int64], fitted: float
) -> Whiteness:
    """`fitted` parameters are taken off each channel's degrees of freedom, in equal shares by phase."""
    p, (steps, m) = model.period, white.shape
    if lags > max(steps, _SPARE_LAGS):
        raise ModelError(f"lags is {lags:,}, but the record has only {steps:,} rows. Lower lags.")
    if fitted >= lags * p:
        raise ModelError(
            f"The fit leaves no degrees of freedom at lags={lags}. Ask for more than {fitted / p:g}."
        )
    check_limit("The number of products", steps * lags * m, _MAX_PRODUCTS, "Lower lags.")
    check_limit("The number of autocorrelations", p * lags * m, MAX_ELEMENTS // 4, "Lower lags.")
    count, total, squares = (np.zeros((p, m)) for _ in range(3))
    pairs, correlation = np.zeros((p, lags, m)), np.full((p, lags, m), np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):
        for i in range(m):
            rows = np.flatnonzero(~np.isnan(white[:, i]))
            values, phases = white[rows, i], phase[rows]
            count[:, i], total[:, i], squares[:, i] = (np.bincount(phases, values**k, p) for k in range(3))
            for lag in range(1, min(lags + 1, len(rows))):
                now, before, where = values[lag:], values[:-lag], phases[lag:]
                cross, own, other = (
                    np.bincount(where, terms, p) for terms in (now * before, now**2, before**2)
                )
                pairs[:, lag - 1, i] = np.bincount(where, minlength=p)
                correlation[:, lag - 1, i] = cross / np.sqrt(own * other)
        statistic, freedom = np.nansum(pairs * correlation**2, axis=1), (pairs > 0).sum(axis=1)
        freedom = freedom - fitted * freedom / np.maximum(freedom.sum(axis=0), 1)
        mean = total / count
        variance = (squares - total * mean) / (count - 1)
    by_phase, overall = (
        np.where(terms > 0, chdtrc(nonzero(terms), value), np.nan)
        for terms, value in ((freedom, statistic), (freedom.sum(axis=0), statistic.sum(axis=0)))
    )
    return Whiteness(
        count.astype(np.int64),
        mean,
        np.where(count > 1, variance, np.nan),
        correlation,
        by_phase,
        overall,
        model,
    )
