"""A plant that varies smoothly, from its linearisations at several times."""

from collections.abc import Sequence

import control
import numpy as np
from numpy.typing import ArrayLike

from .._model.system import state_space
from .._support import arguments as read
from .._support.errors import MAX_ELEMENTS, ModelError, check_limit, warn
from .._support.linalg import Array
from .continuous import Matrices, PlantFunction, matrices_of
from .plants import labels_of

_MAX_PLANTS = 4000  # the series comes from a dense solve
_MAX_SWING = 100  # how far it may magnify the differences between the plants
_WIDE_GAP = 1.45  # times the gap of even spacing


class FourierPlant:
    """A function of t whose [[A, B], [C, D]] is the trigonometric polynomial through given plants."""

    def __init__(self, plants: Sequence[control.StateSpace], period: float, times: Array) -> None:
        A, B, C, D = matrices_of(plants, "plants[{}]".format)
        self._period, self._labels, self._states = period, labels_of(plants[0]), A.shape[1]
        # An even count leaves one term of the top harmonic. This shift picks the one that the times see best.
        self._count, self._shift = len(times), np.pi * times.sum() / period
        values = np.block([[A, B], [C, D]])
        self._first, self._inverse = values[0], np.linalg.inv(self._terms(times))
        self._series = np.tensordot(self._inverse, values - self._first, 1)  # constant entries stay exact

    def _terms(self, times: Array) -> Array:
        angle = 2 * np.pi * (times[:, None] / self._period % 1)
        whole = angle * np.arange(1, (self._count + 1) // 2)
        top = np.sin(angle * self._count / 2 - self._shift)
        return np.hstack([np.ones_like(angle), np.cos(whole), np.sin(whole), top])[:, : self._count]

    def swing(self, times: Array) -> float:
        """The most that the series can be at these times, if no plant's entry exceeds 1."""
        return float(np.abs(self._terms(times) @ self._inverse).sum(axis=1).max())

    def has_converged(self, swing: float) -> bool:
        """Whether the highest harmonic, magnified by `swing`, stays within 1% of each entry.

        It stands for the harmonics beyond it, which are what a gap magnifies.
        """
        pairs = (self._count - 1) // 2  # of cosine and sine; an even count has one more term after them
        highest = [pairs, 2 * pairs, self._count - 1] if pairs else [self._count - 1]
        size = np.abs(self._first) + np.abs(self._series).sum(axis=0)
        beside = np.sqrt(size.max(axis=0, initial=0) * size.max(axis=1, initial=0)[:, None])
        return bool((swing * np.abs(self._series[highest]) <= 0.01 * size + 1e-8 * beside).all())

    def matrices(self, times: Array) -> Matrices:
        """A, B, C and D at many times."""
        pieces = np.array_split(times, 1 + 64 * len(times) * self._count // MAX_ELEMENTS)
        M = self._first + np.concatenate([np.tensordot(self._terms(t), self._series, 1) for t in pieces])
        n = self._states
        return M[:, :n, :n], M[:, :n, n:], M[:, n:, :n], M[:, n:, n:]

    def __call__(self, t: float) -> control.StateSpace:
        time = np.array([read.number(t, "t", -np.inf)])
        return state_space(tuple(M[0] for M in self.matrices(time)), 0, **self._labels)

    def __repr__(self) -> str:
        return f"<function of t through {self._count} plants, with period {self._period:g}>"


def interpolate(
    plants: Sequence[control.StateSpace], period: float, times: ArrayLike | None = None
) -> PlantFunction:
    """A periodic plant through linearisations at several times or azimuths, for `discretize`.

    Every entry of A, B, C and D is the shortest Fourier series through its values, so 2 h + 1 plants
    reproduce any plant with h harmonics.

    Parameters
    ----------
    plants : list of continuous `control.StateSpace`
        With the same states, inputs and outputs.
    period : float
        In the plants' unit of time.
    times : one for each plant, optional
        In that unit too: for azimuths in degrees, pass ``azimuths / 360 * period``. They may be uneven
        and in any order. By default they are evenly spaced from 0, and stop short of `period`.
        A wide gap in them is a warning, unless the series has converged.

    Returns
    -------
    function
        Of t. It returns the `control.StateSpace` at that time.
    """
    period = read.number(period, "period")
    if not isinstance(plants, Sequence | np.ndarray) or not len(plants):
        raise ModelError("plants must be a list of continuous control.StateSpace, one for each time.")
    count = len(plants)
    check_limit("The number of plants", count, _MAX_PLANTS, "Use fewer, or pass the list to discretize.")
    given = np.arange(count) * period / count if times is None else read.vector(times, "times", count)
    if np.ptp(given) > period * (1 + 1e-9):
        raise ModelError(
            f"times span {np.ptp(given):g}, which is more than period={period:g}. Give the times of one "
            "period, in its unit: for azimuths in degrees, azimuths / 360 * period."
        )
    order = np.argsort(given)
    gaps = np.diff(given[order], append=given.min() + period)
    if gaps.min() <= 1e-9 * period:
        same = np.roll(order, -gaps.argmin())[:2]
        raise ModelError(f"times[{same[0]}] and times[{same[1]}] are the same point of the period; drop one.")
    plant = FourierPlant(plants, period, given)
    if not (swing := plant.swing(given[order] + gaps / 2)) <= _MAX_SWING:
        warn(
            f"times are so uneven that the series can magnify errors in the plants {swing:.0e} times between "
            "them. Check that they are in the unit of period, and fill the widest gap."
        )
    elif gaps.max() > _WIDE_GAP * period / count and not plant.has_converged(swing):
        start = given[order][gaps.argmax()]
        warn(
            f"times leave a gap of {360 * gaps.max() / period:.0f} degrees of the period after {start:g}, "
            f"where even spacing has {360 / count:.0f}. The series can be far from the true plant there, and "
            "can make a stable plant unstable. Add linearisations in the gap."
        )
    return plant
