"""Reading the series for a periodic ARMA fit, and refusing one that cannot determine the parameters."""

from typing import Any

import numpy as np

from systems import ModelError
from systems._support import arguments as read
from systems._support.linalg import EPS, Array, nonzero

from .._running import samples
from .._running import stamps as _stamps
from .harmonics import Layout
from .score import Parts
from .starts import smoothed

_FEWER = "Give more data, lower the order, or share parameters between phases with harmonics."


def read_series(y: Any, period: int) -> Array:
    """One series as (T,), with NaN at its gaps."""
    if read.is_pandas(y):
        _stamps.check(y.index, "y", {period})
    values = read.real(samples.record(y, "y", None), "y")
    if values.shape[1] != 1:
        raise ModelError(
            f"y must be one series of shape (T,), but has shape {values.shape}. "
            "For several channels, write the model as a function and use fit."
        )
    if np.isinf(values).any():
        raise ModelError(f"y[{np.argmax(np.isinf(values))}] is infinite. Mark a missing sample with NaN.")
    return values[:, 0]


def check_enough(y: Array, layout: Layout) -> int:
    """The number of observations, if it is enough in all and in each phase."""
    p = layout.period
    counts = np.bincount(np.flatnonzero(~np.isnan(y)) % p, minlength=p)
    if counts.sum() <= layout.size:
        raise ModelError(f"y has {counts.sum()} observations, too few for {layout.size} parameters. {_FEWER}")
    own = sum(count for count, basis in zip(layout.columns, layout.bases, strict=True) if basis.shape[1] == p)
    if own and counts.min() <= own:
        raise ModelError(
            f"y has {counts.min()} observations in phase {counts.argmin()}, too few for the {own} "
            f"parameters of that phase. {_FEWER}"
        )
    for key, basis in zip(Parts._fields, layout.bases, strict=True):
        if basis.size and not counts.all() and np.linalg.matrix_rank(basis[counts > 0]) < basis.shape[1]:
            raise ModelError(
                f"y is observed in {np.count_nonzero(counts)} phases, too few for the {basis.shape[1]} "
                f"Fourier terms of {key}. Ask for fewer harmonics."
            )
    return int(counts.sum())


def standardised(y: Array, layout: Layout) -> tuple[Array, Array, float]:
    """(y - centre) / unit, the least-squares periodic mean `centre` (p, 0 or 1), and the unit."""
    p, seen = layout.period, np.flatnonzero(~np.isnan(y))
    values, phases = y[seen], seen % p
    counts = np.bincount(phases, minlength=p).astype(float)
    centre, size = np.zeros(p), np.zeros(p)
    for _ in range(2 * layout.columns[3]):  # the second pass removes the round-off of the first
        averages = np.bincount(phases, values - centre[phases], p) / nonzero(counts)
        centre = centre + smoothed(averages, counts, layout.bases.mean)
    spread, rest = np.zeros(p), values - centre[phases]
    np.maximum.at(spread, phases, np.abs(rest))
    np.maximum.at(size, phases, np.abs(values))
    if spread.max() <= 32 * EPS * size.max():
        raise ModelError("y is constant, or repeats exactly with the period, so there is no noise to model.")
    if layout.bases.variance.shape[1] == p and (still := spread <= 4 * EPS * size).any():
        raise ModelError(
            f"y is constant in phase {still.argmax()}, where the most likely variance would be zero. "
            "Mark that phase with NaN, and share parameters between phases with harmonics."
        )
    if not 1e-70 < spread.max() < 1e70:  # the variance of a variance goes as its fourth power
        raise ModelError(f"y varies by {spread.max():.3g}, beyond double precision for a fit. Rescale it.")
    unit = float(np.sqrt(np.mean(rest**2)))
    return (y - centre[np.arange(len(y)) % p]) / unit, centre[:, None][:, : layout.columns[3]], unit
