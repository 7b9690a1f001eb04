"""Floquet exponents, modes, frequencies and damping."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import NDArray

from .._equations.modes import floquet_modes
from .._equations.multipliers import margin, split
from .._model.system import PeriodicSystem
from .._support import arguments as read
from .._support import display
from .._support.arguments import check_model
from .._support.errors import ModelError, warn
from .._support.extras import require
from .._support.linalg import Array, Complex, nonzero

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

_LOST = 1e-11  # a mode this much smaller than another in one transition keeps five digits at most
_INTEGRATED = 1e-7  # how far integration, or the error of an orbit, may move a multiplier off the circle


@dataclass(frozen=True, eq=False)
class Floquet:
    """The free motions of a model. With t[k] the time of step k, the motion j is::

        x[k] = modes[k mod p, :, j] exp(exponents[j] t[k])

    Attributes
    ----------
    exponents : (n,) complex
        Per unit time, largest real part first. With T the time of a period, the imaginary part is
        only defined up to multiples of 2 pi / T, and the one nearest zero is given.
    multipliers : (n,) complex
        exp(exponents T). These can underflow or overflow; the exponents cannot.
    stability : "stable", "marginal" or "unstable"
        By the first exponent. A marginal model with a repeated exponent can still drift.
    modes : (p, n, n) complex
        Each has a mean square length of 1. The modes of an exponent that is repeated without
        independent motions, as in a double integrator, are parallel.
    frequency : (n,)
        Of each mode's strongest harmonic, in radians per unit time. A warning says if the intervals of a
        sampled plant are too long to show it.
    damping : (n,)
        The damping ratio at that frequency; negative for a mode that grows.
    """

    exponents: Complex
    multipliers: Complex
    stability: Literal["stable", "marginal", "unstable"]
    _model: PeriodicSystem = field(repr=False)
    _order: NDArray[np.intp] = field(repr=False)
    _neutral: float = field(repr=False)

    @cached_property
    def _shapes(self) -> tuple[Complex, Array]:
        steps = _durations(self._model)
        V, participation = floquet_modes(split(self._model.A), steps / steps.sum())
        V, participation = V[:, :, self._order], participation[:, self._order]
        first = V[0, np.abs(V[0]).argmax(axis=0), np.arange(V.shape[2])]
        with np.errstate(all="ignore"):
            V = V / np.abs(V).max(axis=(0, 1)) * np.exp(-1j * np.angle(first))
            return V / np.sqrt((np.abs(V) ** 2).sum(axis=1).mean(axis=0)), participation

    @property
    def modes(self) -> Complex:
        """The periodic part of each motion, (p, n, n)."""
        return self._shapes[0]

    @cached_property
    def frequency(self) -> Array:
        """Of each mode's strongest harmonic, in radians per unit time."""
        steps, (V, participation) = _durations(self._model), self._shapes
        p, duration = len(steps), steps.sum()
        _check_aliasing(self._model._origin.fastest, steps)
        harmonics = np.arange(-(p // 2) - 1, p // 2 + 2)
        found = np.zeros(len(self.exponents))
        for j, exponent in enumerate(self.exponents):
            # States have their own units, so each one's spectrum counts by its part in the mode.
            power = _spectra(np.nan_to_num(V[:, :, j]), steps, harmonics) @ np.nan_to_num(participation[:, j])
            speeds = np.abs(exponent.imag + 2 * np.pi / duration * harmonics)
            power[speeds > np.pi * p / duration * (1 + 1e-9)] = 0
            found[j] = speeds[power >= power.max() * (1 - 1e-9)].min()
        return np.where(np.isfinite(self.exponents), found, 0.0)

    @property
    def damping(self) -> Array:
        """The damping ratio of each mode at its `frequency`."""
        decay = -self.exponents.real
        decay = np.where((np.abs(decay) <= self._neutral) & (self.frequency <= self._neutral), 0.0, decay)
        return np.sin(np.arctan2(decay, self.frequency))

    def plot(self, ax: Axes | None = None, kind: str = "multipliers") -> Axes:
        """Draw the result, and return the axes.

        Parameters
        ----------
        ax : matplotlib axes, new ones by default
        kind : "multipliers", "exponents" or "mode"
            The multipliers with the unit circle; each exponent's real part against its frequency; or
            the size of each state in the least stable mode, through the period.
        """
        if read.choice(kind, "kind", ("multipliers", "exponents", "mode")) == "mode":
            labels = self._model.state_labels
            return display.counted(ax, np.abs(self.modes[:, :, 0]), labels, "size in the least stable mode")
        if kind == "multipliers":
            ax = display.unit_circle(ax)
            ax.plot(self.multipliers.real, self.multipliers.imag, "x")
            ax.set_title(f"Multipliers: {self.stability}")
            return ax
        ax = display.axes(ax)
        ax.axvline(0, color="0.6", linewidth=1)
        ax.axhline(0, color="0.6", linewidth=1)
        ax.plot(self.exponents.real, self.frequency, "x")
        ax.set(xlabel="real part of the exponent", ylabel="frequency (rad per unit time)")
        return ax

    def to_pandas(self) -> pandas.DataFrame:
        """A DataFrame with one row for each mode."""
        table = require("pandas").DataFrame({"exponent": self.exponents, "multiplier": self.multipliers})
        return table.assign(frequency=self.frequency, damping=self.damping).rename_axis("mode")


def floquet(model: PeriodicSystem) -> Floquet:
    """The Floquet exponents, multipliers and modes of `model`, in time linear in the period.

    The product of the A[k] is not formed, so a fast mode is as accurate as a slow one. That holds
    while each A[k] still contains it: for a sampled plant, a warning asks for more intervals if not.

    Parameters
    ----------
    model : PeriodicSystem
        Its ``intervals``, or else its ``dt``, set the unit of time.

    Returns
    -------
    Floquet
    """
    if not check_model(model).nstates:
        raise ModelError("model has no states, so it has no modes.")
    parts, duration = split(model.A), _durations(model).sum()
    logs, neutral = parts.logarithms(), margin(model.period)
    order = np.lexsort((-logs.imag, -logs.real))
    if model.intervals is not None:
        values = np.linalg.eigvals(model.A)
        neutral += _INTEGRATED * min(1.0, np.abs(values - 1).max(axis=1).sum())
        _check_intervals(model.A, np.abs(values))
    logs = logs[order]
    return Floquet(
        exponents=logs.real / duration + 1j * (logs.imag / duration),
        multipliers=parts.multipliers()[order],
        stability="stable"
        if logs[0].real < -neutral
        else "unstable"
        if logs[0].real > neutral
        else "marginal",
        _model=model,
        _order=order,
        _neutral=neutral / duration,
    )


def _durations(model: PeriodicSystem) -> Array:
    return np.full(model.period, float(model.dt)) if model.intervals is None else model.intervals


@np.errstate(all="ignore")
def _check_intervals(A: Array, sizes: Array) -> None:
    """A transition of a continuous plant is invertible. Warn of one that round-off has made singular."""
    lost = ~(sizes.min(axis=1) > np.maximum(_LOST * sizes.max(axis=1), 1e-250))
    if not lost.any():  # far from normal, the eigenvalues can hide it; this measure has no units either
        A = A / sizes.max(axis=1)[:, None, None]
        lost = np.einsum("kij,kji->k", np.abs(np.linalg.inv(A)), np.abs(A)) > 1 / _LOST
    if lost.any():
        warn(
            f"Interval {np.argmax(lost)} is so long that its transition matrix has lost a fast mode in "
            "round-off, so the most negative exponents are not reliable. Discretize with more intervals. "
            "(A delay or a held input in the model looks the same, and is harmless.)"
        )


def _check_aliasing(fastest: float, steps: Array) -> None:
    """Samples cannot tell a frequency above pi over their interval from one below it.

    Uneven intervals count by their length, since a burst of short ones shows little more than one sample.
    """
    duration = steps.sum()
    highest = np.pi / np.average(steps, weights=steps / duration)
    if fastest > highest * (1 + 1e-9):
        warn(
            f"The intervals alias a mode: the plant oscillates at about {fastest:.4g} radians per unit time, "
            f"and they show at most {highest:.4g}. So its frequency and damping are not reliable, though "
            "the multipliers and the decay rates hold. Sample evenly, with at least "
            f"{np.ceil(1.5 * fastest * duration / np.pi):.0f} intervals in place of {len(steps)}."
        )


def _spectra(signals: Complex, steps: Array, harmonics: NDArray[np.int_]) -> Array:
    """The share of each column's power in each harmonic. Uneven times are rounded to a finer grid."""
    count = len(steps) * (1 if np.ptp(steps) <= 1e-6 * steps.mean() else 16)
    places = np.rint((np.cumsum(steps) - steps) / steps.sum() * count).astype(int) % count
    weights = (steps + np.roll(steps, 1)) / 2 / steps.sum()
    shares = []
    for signal in signals.T:
        signal, grid = signal / nonzero(np.abs(signal).max()), np.zeros(count, complex)
        np.add.at(grid, places, weights * signal)
        shares.append(
            np.abs(np.fft.fft(grid)[harmonics % count]) ** 2 / nonzero(weights @ np.abs(signal) ** 2)
        )
    return np.transpose(shares)
