"""A level, a slope and a seasonal pattern, each of which may wander."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._model.system import PeriodicSystem
from .._support import arguments as read
from .._support import fourier
from .._support.dates.calendars import read_period
from .._support.errors import MAX_ELEMENTS, ModelError, check_limit, check_size
from .._support.linalg import Array
from .plants import check_options


def seasonal(
    period: int | str,
    harmonics: fourier.Numbers,
    *,
    drift: ArrayLike | None,
    R: ArrayLike,
    level: float | None = None,
    slope: float | None = None,
    **options: Any,
) -> PeriodicSystem:
    """A structural model of one channel, in which every state is a random walk. With s the phase of k::

        z[k] = level[k] + sum_h (cos_h[k] cos(2 pi h s / p) + sin_h[k] sin(2 pi h s / p)) + v[k]
        level[k+1] = level[k] + slope[k] + noise

    The states are level, slope, cos 1, sin 1, cos 2, ... It is not stationary, so use ``P0="diffuse"``.

    Parameters
    ----------
    period : int, or a season such as "month", which becomes the calendar
    harmonics : int, list of int or None
        H means h = 1, ..., H, and None all of them. Harmonic p / 2 has no sine.
    drift : float, or one for each harmonic
        The variance of one step of each amplitude. 0 is a fixed pattern, and None leaves it out.
    R : float or (p,)
        The variance of v.
    level, slope : float, optional
        The variance of one step of that state. 0 is an unknown constant, and None leaves the state out.
    **options
        Passed to `PeriodicSystem`: D for known effects of inputs, offset, dt, name and labels.

    Returns
    -------
    PeriodicSystem
    """
    p, season = read_period(period)
    check_options(options, "G", "N", *["calendar"] * (season is not None))
    check_size(p, 1)
    if slope is not None and level is None:
        raise ModelError("slope needs a level to act on. Give level=0 for one without noise of its own.")
    numbers = fourier.numbers(p // 2 if harmonics is None else harmonics, "harmonics", p) or []
    numbers = numbers * (drift is not None)
    size = p * (2 * len(numbers) + 2) ** 2  # a filter keeps about ten such tables
    cure = "Ask for fewer harmonics, or list those that matter; fit_parma takes many more."
    check_limit("The period times the square of the number of states", size, MAX_ELEMENTS // 4, cure)
    trend = {name: value for name, value in (("level", level), ("slope", slope)) if value is not None}
    waves, first = fourier.terms(numbers, p)[1:], len(trend)
    if not (n := first + len(waves)):
        raise ModelError("The model would have no state. Give level, or harmonics and their drift.")
    A, C, variances = np.eye(n), np.zeros((p, 1, n)), np.empty(n)
    for i, (name, value) in enumerate(trend.items()):
        A[0, i], variances[i], C[:, 0, 0] = 1.0, _variances(value, name, 1)[0], 1.0
    if waves:
        C[:, 0, first:] = fourier.basis(waves, p)
        variances[first:] = _variances(drift, "drift", len(numbers)).repeat(2)[: len(waves)]
    labels = [*trend, *(f"{wave} {h}" for wave, h in waves)]
    options = {"states": labels, "calendar": season, **options}
    return PeriodicSystem(A, C=C, Q=np.diag(variances), R=R, **options)


def _variances(value: Any, name: str, count: int) -> Array:
    found = read.finite(value, name)
    if found.shape not in ((), (count,)) or found.min() < 0:
        each = f", or one for each of the {count} harmonics" * (count > 1)
        raise ModelError(f"{name} must be a variance, 0 or more{each}; got {value!r}.")
    return np.full(count, found)
