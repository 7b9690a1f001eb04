"""A level, a slope and a seasonal pattern, each of which may wander."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._model.origin import Origin
from .._model.system import PeriodicSystem
from .._support import arguments as read
from .._support import fourier
from .._support.dates.calendars import read_period
from .._support.errors import MAX_ELEMENTS, MAX_PERIOD, ModelError, check_limit, check_size
from .plants import check_options


class _Wave(NamedTuple):
    """One harmonic of one period."""

    period: float
    number: int
    drift: float

    @property
    def terms(self) -> tuple[str, ...]:
        """The sine of harmonic p / 2 is zero at every sample, so it is left out."""
        return ("cos", "sin") if 2 * self.number < self.period else ("cos",)


def seasonal(
    period: float | str | Sequence[float],
    harmonics: fourier.Numbers | Sequence[fourier.Numbers],
    *,
    drift: ArrayLike | Sequence[ArrayLike | None] | None,
    R: ArrayLike,
    level: float | None = None,
    slope: float | None = None,
    **options: Any,
) -> PeriodicSystem:
    """A structural model of one channel: a level, a slope and the amplitudes of waves are random walks::

        z[k] = level[k] + sum_h (cos_h[k] cos(2 pi h k / p) + sin_h[k] sin(2 pi h k / p)) + v[k]
        level[k+1] = level[k] + slope[k] + noise

    The states are level, slope, cos 1, sin 1, cos 2, ... It is not stationary, so use ``P0="diffuse"``.

    With one whole period the model has p phases. With a fractional period, or several, it is constant,
    and each pair of amplitudes turns by 2 pi h / p in a step, as in Harvey's trigonometric seasonal: the
    state "cos h" is then the wave's present value, and "sin h" its value a quarter of a cycle later.

    Parameters
    ----------
    period : number, list of numbers, or a season such as "month", which becomes the calendar
        In samples: 12, 365.25 or [24, 168].
    harmonics : int, list of int or None; for a list of periods, one of these for each
        H means h = 1, ..., H, and None all of them. Harmonic p / 2 has no sine. A wave that an earlier
        period already has, as harmonic 7 of 168 is harmonic 1 of 24, is left out.
    drift : float, or one for each harmonic; for a list of periods, a float or one of these for each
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
    season = None
    if _is_list(period):
        periods = [_read_length(value, "Each entry of period") for value in period]  # type: ignore[union-attr]
        if not periods:
            raise ModelError("period is an empty list. Give at least one period.")
        harmonics_by_period = _for_each_period(harmonics, "harmonics", len(periods))
        drift_by_period = _for_each_period(drift, "drift", len(periods))
    else:
        if isinstance(period, numbers.Real) and not isinstance(period, numbers.Integral):
            periods = [_read_length(period, "period")]
        else:
            count, season = read_period(period)
            periods = [count]
        harmonics_by_period, drift_by_period = [harmonics], [drift]
    check_options(options, "G", "N", *(["calendar"] if season else []))
    if slope is not None and level is None:
        raise ModelError("slope needs a level to act on. Give level=0 for one without noise of its own.")

    turning = len(periods) > 1 or not isinstance(periods[0], int)
    phases = 1 if turning else int(periods[0])
    check_size(phases, 1)
    waves = _waves(periods, harmonics_by_period, drift_by_period, phases)
    trend = {name: value for name, value in (("level", level), ("slope", slope)) if value is not None}
    labels, variances = [*trend], [_variances(value, name, 1)[0] for name, value in trend.items()]
    for wave in waves:
        which = f" of {wave.period:.12g}" if len(periods) > 1 else ""
        labels += [f"{term} {wave.number}{which}" for term in wave.terms]
        variances += [wave.drift] * len(wave.terms)
    if not (n := len(labels)):
        raise ModelError("The model would have no state. Give level, or harmonics and their drift.")

    A, C, first = np.eye(n), np.zeros((phases, 1, n)), len(trend)
    if trend:
        A[0, :first] = C[:, 0, 0] = 1.0
    if turning:
        for wave in waves:
            angle, size = 2 * math.pi * wave.number / wave.period, len(wave.terms)
            rotation = np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
            A[first : first + size, first : first + size] = rotation[:size, :size]
            C[0, 0, first] = 1.0
            first += size
    elif waves:
        C[:, 0, first:] = fourier.basis([(term, w.number) for w in waves for term in w.terms], phases)
    options = {"states": labels, "calendar": season, **options}
    model = PeriodicSystem(A, C=C, Q=np.diag(variances), R=R, **options)
    return model._sampled_from(Origin(seasons=tuple(periods)))


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or np.ndim(value) > 0


def _read_length(value: Any, name: str) -> float:
    """A period in samples, as an int if it is whole."""
    length = read.number(value, name)
    if length < 1:
        raise ModelError(f"{name} counts samples, so it must be at least 1, not {value!r}.")
    return int(length) if length.is_integer() else length


def _for_each_period(value: Any, name: str, count: int) -> list[Any]:
    if not _is_list(value):
        return [value] * count
    if len(value) != count:
        raise ModelError(
            f"{name} must be one value, or a list of {count}: one for each period. Got {value!r}."
        )
    return list(value)


def _waves(periods: list[float], harmonics: list[Any], drifts: list[Any], phases: int) -> list[_Wave]:
    """The harmonics of all periods. Two of one frequency could not be told apart, so the first is kept."""
    by_frequency: dict[str, _Wave] = {}
    for period, wanted, drift in zip(periods, harmonics, drifts, strict=True):
        check_limit("The period", period, MAX_PERIOD, "Give it in samples.")
        found = fourier.numbers(int(period // 2) if wanted is None else wanted, "harmonics", period)
        if drift is None or not found:
            continue
        size = phases * (2 * (len(by_frequency) + len(found)) + 2) ** 2  # a filter keeps tables of this size
        cure = "Ask for fewer harmonics, or list those that matter; fit_parma takes many more."
        check_limit("The period times the square of the number of states", size, MAX_ELEMENTS // 4, cure)
        for number, variance in zip(found, _variances(drift, "drift", len(found)), strict=True):
            by_frequency.setdefault(f"{number / period:.12g}", _Wave(period, number, variance))
    return list(by_frequency.values())


def _variances(value: Any, name: str, count: int) -> list[float]:
    found = read.finite(value, name)
    if found.shape not in ((), (count,)) or found.min() < 0:
        each = f", or one for each of the {count} harmonics" if count > 1 else ""
        raise ModelError(f"{name} must be a variance, 0 or more{each}; got {value!r}.")
    return found.tolist() if found.ndim else [float(found)] * count
