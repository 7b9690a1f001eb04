"""Closed phases: those in which a series always has the same value, as a shop's sales on Sundays.

A Gaussian likelihood grows without bound as their variance goes to zero. So they are left out of the fit, and
put back afterwards as exactly known.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from systems._support.linalg import Array

from .series import Regression

_BY_CHANCE = 0.01  # the largest probability with which an open phase may be taken for a closed one


def closed_values(y: Array, phase: NDArray[np.intp], period: int) -> Array:
    """The value (p, m) of y (T, m) in each closed phase, and NaN in the open ones. One at least is open."""
    low, high = np.full((2, period, y.shape[1]), np.nan)
    np.fmin.at(low, phase, y)
    np.fmax.at(high, phase, y)
    seen = ~np.isnan(y).any(axis=1)
    counts = np.bincount(phase[seen], minlength=period)
    constant = (low == high).all(axis=1) & (counts >= 3)
    others = y[seen & ~constant[phase]]
    for value in np.unique(low[constant], axis=0):
        # In a series of small counts a phase can repeat a common value, such as zero, by chance.
        frequency = ((others == value).all(axis=1).sum() + 1) / (len(others) + 1)
        constant &= (low != value).any(axis=1) | (period * frequency**counts < _BY_CHANCE)
    return np.where(constant[:, None], low, np.nan)


class OpenPhases(NamedTuple):
    """The map between a model of all p phases and one of only the open phases, which has a shorter period."""

    values: Array  # as from `closed_values`

    @property
    def numbers(self) -> NDArray[np.intp]:
        return np.flatnonzero(np.isnan(self.values[:, 0]))

    def select(self, series: Regression) -> Regression:
        """The rows in open phases, with the phases numbered anew."""
        rows = np.isnan(self.values[series.phase, 0])
        phase = np.searchsorted(self.numbers, series.phase[rows])
        return series._replace(y=series.y[rows], X=series.X[rows], phase=phase)

    def by_phase(self, table: Array) -> Array:
        """A table by open phase as one by phase, with zeros in the closed phases."""
        whole = np.zeros((len(self.values), *table.shape[1:]))
        whole[self.numbers] = table
        return whole

    def by_lag(self, table: Array) -> Array:
        """The same for a table by open phase and lag. Friday, at lag 1 from Monday, moves to lag 3."""
        numbers, period = self.numbers, len(self.values)
        turns, earlier = np.divmod(
            np.arange(len(numbers))[:, None] - 1 - np.arange(table.shape[1]), len(numbers)
        )
        lags = numbers[:, None] - (numbers[earlier] + turns * period)
        whole = np.zeros((period, lags.max(initial=0), *table.shape[2:]))
        whole[numbers[:, None], lags - 1] = table
        return whole
