"""Does the model fit? If so, its standardised innovations are white in every phase."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from systems import PeriodicSystem
from systems._support import display
from systems._support.errors import MAX_ELEMENTS, check_limit
from systems._support.linalg import Array


@dataclass(frozen=True, eq=False)
class Whiteness:
    """Statistics of the standardised innovations, by phase and channel. NaN where there are no samples.

    Lag h pairs a sample with the h-th one present before it in the same channel. The test is a
    portmanteau: the sum over lags of (number of pairs) times (autocorrelation squared) is chi-squared.
    It needs some tens of samples per phase, and is lenient on a model fitted to the same record.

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

    def plot(self, ax: Any = None) -> Any:
        """Draw the autocorrelations by phase, in standard errors, on `ax` or new axes; return the axes."""
        ax, (p, lags, _) = display.axes(ax), self.autocorrelation.shape
        places = np.arange(p)[:, None] + 0.7 * ((np.arange(lags) + 0.5) / lags - 0.5)
        for i, label in enumerate(self._model.output_labels):
            scaled = self.autocorrelation[:, :, i] * np.sqrt(self.count[:, i, None])
            ax.plot(places.ravel(), scaled.ravel(), ".", label=f"{label}: p = {self.overall_pvalue[i]:.2g}")
        ax.axhspan(-2, 2, color="0.9", zorder=0)
        ax.set(xlabel=f"phase (lags 1 to {lags}, left to right)", ylabel="autocorrelation / standard error")
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.legend(fontsize="small")
        return ax

    def to_pandas(self) -> Any:
        """A DataFrame of the count, mean, variance and p-value, one row per phase."""
        groups = {
            key: (getattr(self, key), self._model.output_labels)
            for key in ("count", "mean", "variance", "pvalue")
        }
        return display.frame(None, **groups).rename_axis("phase")


def whiteness(white: Array, model: PeriodicSystem, lags: int) -> Whiteness:
    p, m = model.period, white.shape[1]
    check_limit("The number of autocorrelations", p * lags * m, MAX_ELEMENTS, "Lower lags.")
    count, total, squares = (np.zeros((p, m)) for _ in range(3))
    pairs, correlation = np.zeros((p, lags, m)), np.full((p, lags, m), np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):
        for i in range(m):
            rows = np.flatnonzero(~np.isnan(white[:, i]))
            values, phases = white[rows, i], rows % p
            count[:, i], total[:, i], squares[:, i] = (np.bincount(phases, values**k, p) for k in range(3))
            for lag in range(1, min(lags + 1, len(rows))):
                now, before, where = values[lag:], values[:-lag], phases[lag:]
                cross, own, other = (
                    np.bincount(where, terms, p) for terms in (now * before, now**2, before**2)
                )
                pairs[:, lag - 1, i] = np.bincount(where, minlength=p)
                correlation[:, lag - 1, i] = cross / np.sqrt(own * other)
        statistic, freedom = np.nansum(pairs * correlation**2, axis=1), (pairs > 0).sum(axis=1)
        mean = total / count
        variance = (squares - total * mean) / (count - 1)
    by_phase, overall = (
        np.where(terms > 0, chdtrc(np.maximum(terms, 1), value), np.nan)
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
