"""Gain, phase and disk margins of a periodic loop."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from .._design.servo import Servo
from .._equations.boundary import first_crossing, log_multipliers
from .._equations.multipliers import describe, margin, product_eigenvalues, stable
from .._model.system import PeriodicSystem
from .._support import display
from .._support.arguments import check_model
from .._support.errors import ModelError
from .._support.extras import require
from .._support.linalg import Array, Complex
from .norms import conditioned, largest_gain

if TYPE_CHECKING:
    from pandas import DataFrame

_FARTHEST = 35.0  # gains are searched from exp(-35) to exp(35), about 1e-15 to 1e15


class _ClosedLoop:
    """The loop L closed through a factor f, from a realisation of T = L (I + L)^-1, its value at f = 1::

    A(f) = A - B (f - 1) (I + (f - 1) D)^-1 C
    """

    def __init__(self, A: Array, B: Array, C: Array, D: Array) -> None:
        self.A, self.B, self.C, self.D = A, B, C, D
        self._coupling = None if D.any() else self.B @ self.C

    def logarithms(self, factor: complex) -> Complex:
        """Of the multipliers, measured from the edge of what `is_stable` accepts."""
        change = factor - 1
        if self._coupling is None:
            direct = np.eye(self.D.shape[1]) + change * self.D
            A = self.A - change * self.B @ np.linalg.solve(direct, self.C)
        else:
            A = self.A - change * self._coupling
        return log_multipliers(A) + margin(len(A))

    def growth(self, factor: complex) -> float:
        return float(self.logarithms(factor).real.max(initial=-np.inf))

    def singular_factors(self) -> Complex:
        """The factors at which the loop's algebraic part has no solution in some phase."""
        values = np.linalg.eigvals(self.D).ravel().astype(complex)
        return 1 - 1 / values[np.abs(values) > 1e-15]

    def limit(self, direction: complex, start: float, stop: float) -> float:
        """The least t up to `stop` at which the factor exp(direction t) is not stable, or infinity."""
        factors = self.singular_factors()
        places = np.log(factors[np.abs(factors) > 1e-14]) / direction
        on_path = (np.abs(places.imag) < 1e-12) & (places.real > 0)
        singular = places.real[on_path].min(initial=np.inf)
        if not self.A.size:
            return float(singular)
        stop = min(stop, singular * (1 - 1e-12))
        found = first_crossing(lambda t: self.logarithms(np.exp(direction * t)), min(start, stop), stop)
        return float(singular) if found is None else found

    def gain_limit(self, direction: int, start: float) -> float:
        """The factor at which stability ends, going up (1) or down (-1) from exp(direction start)."""
        marginal = self.A.size > 0 and abs(self.growth(math.exp(direction * _FARTHEST))) < 1e-6
        t = self.limit(direction, start, 14 if marginal else _FARTHEST)
        # As the gain tends to 0, a multiplier tends to each integrator of the loop, and as it tends to
        # infinity, to each zero on the circle. Round-off then crosses the circle where the loop does not.
        if 9 < t < _FARTHEST and self.A.size and not self._is_singular(math.exp(direction * t)):
            beyond = np.linspace(t, _FARTHEST, 12)[1:]
            if max(self.growth(math.exp(direction * s)) for s in beyond) < 1e-6:
                t = math.inf
        return math.exp(direction * t)

    def _is_singular(self, factor: float) -> bool:
        return bool(np.isclose(self.singular_factors(), factor, rtol=1e-9, atol=0).any())


@dataclass(frozen=True, eq=False)
class Margins:
    """How far a factor, common to all the channels of a loop, can move from 1 before the loop is unstable.

    Attributes
    ----------
    gain : (low, high)
        The loop is stable for every real factor between these. They are ratios, not decibels; 0 and infinity
        mean that there is no limit.
    phase : float
        In degrees: the least angle for which the factor exp(i angle) is not stable, or infinity.
    disk : float
        1 / ||S - 1/2||, with S the sensitivity. The loop is stable for every factor (2 + d) / (2 - d) with
        |d| below it, which changes gain and phase together, and may differ between channels and in time.
    """

    gain: tuple[float, float]
    phase: float
    disk: float
    _closed: _ClosedLoop = field(repr=False)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the three margins in the plane of gain and phase, with the unstable factors grey.

        Parameters
        ----------
        ax : matplotlib axes, new ones by default

        Returns
        -------
        matplotlib axes
        """
        ax, (low, high) = display.axes(ax), self.gain
        left, right = low / 2 if low else 0.05, 2 * high if high < math.inf else 20
        top = min(1.6 * self.phase, 180)
        gains, angles = np.geomspace(left, right, 41), np.linspace(0, top, 21)
        factors = gains * np.exp(1j * np.radians(angles))[:, None]
        if self._closed.A.size:
            growth = np.clip([[self._closed.growth(factor) for factor in row] for row in factors], -1e3, 1e3)
            both = np.append(-angles[:0:-1], angles), np.vstack([growth[:0:-1], growth])
            ax.contourf(gains, *both, levels=[0, 2e3], colors="0.85")
        ax.fill_between([], [], color="0.85", label="unstable")

        # On the disk's edge, |f - 1| = a |f + 1| for f = g exp(i angle), and a is half the disk margin.
        a, fine = min(self.disk / 2, 1e6), np.geomspace(left, right, 2001)
        cosine = (1 - a**2) / (1 + a**2) * (fine + 1 / fine) / 2
        edge = np.degrees(np.arccos(np.clip(cosine, -1, 1)))
        ax.fill_between(fine, -edge, edge, cosine <= 1, alpha=0.3, label=f"disk margin {self.disk:.3g}")
        ends: dict[str, Any] = {"marker": "o", "markersize": 4}
        ax.plot(
            [low or left / 2, min(high, 2 * right)],
            [0, 0],
            "C1",
            label=f"gain {low:.3g} to {high:.3g}",
            **ends,
        )
        reach = min(self.phase, 360)
        ax.plot([1, 1], [-reach, reach], "C2", label=f"phase ±{self.phase:.3g}°", **ends)
        ax.set(
            xscale="log", xlim=(left, right), ylim=(-top, top), xlabel="gain factor", ylabel="phase (degrees)"
        )
        if right < 1e3 * left:
            ticks = [
                tick for tick in np.outer(10.0 ** np.arange(-3, 4), [1, 2, 5]).flat if left <= tick <= right
            ]
            ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            ax.xaxis.set_minor_formatter(NullFormatter())
        ax.legend(fontsize="small", loc="upper right")
        return ax

    def to_pandas(self) -> "DataFrame":
        """A DataFrame of one row, with the columns gain_low, gain_high, phase and disk."""
        columns = ["gain_low", "gain_high", "phase", "disk"]
        return require("pandas").DataFrame([[*self.gain, self.phase, self.disk]], columns=columns)


def margins(loop: PeriodicSystem) -> Margins:
    """The stability margins of negative feedback round `loop`, at a cost linear in its period.

    The loop is closed as u = -f z, with one factor f on all channels. The gain and phase margins are where
    a multiplier first reaches the unit circle as f leaves 1, along the real axis or the unit circle. The disk
    margin is that of Seiler, Packard and Gahinet, "An introduction to disk margins", with no skew.

    Parameters
    ----------
    loop : PeriodicSystem
        The open loop, with as many outputs as inputs, such as ``Servo.loop`` or ``controller * plant``. A
        channel is zero where it is not sampled. Noise and offset play no part.

    Returns
    -------
    Margins
        ``gain`` (low, high), ``phase`` in degrees and ``disk``, with ``plot()`` and ``to_pandas()``.
    """
    if isinstance(loop, Servo):
        raise ModelError("loop is a Servo. Pass its attribute loop, the open loop at the plant's input.")
    m, r = check_model(loop, "loop").shape
    if m != r or not m:
        raise ModelError(
            f"loop has {r} inputs and {m} outputs, so it cannot be closed on itself. Pass the whole open "
            "loop, such as controller * plant."
        )
    A, B, C, D = _shortest_period(loop.A, loop.B, *loop._seen()[:2])
    if (singular := np.abs(np.linalg.eigvals(np.eye(m) + D)).min(axis=1) < 1e-12).any():
        raise ModelError(f"The closed loop has no solution in phase {singular.argmax()}: I + D is singular.")
    direct = np.linalg.inv(np.eye(m) + D)
    A, B, C, D = A - B @ direct @ C, B @ direct, direct @ C, direct @ D
    if not stable(A):
        largest = product_eigenvalues(A)[0] ** (loop.period // len(A))
        raise ModelError(
            f"The closed loop is unstable, so it has no margins: its multiplier {describe(largest)} is "
            "not inside the unit circle. margins closes loop with negative feedback; for the controller of "
            "lqg, which has its minus sign inside, pass -controller * plant."
        )
    A, B, C, gramian = conditioned(A, B, C)
    peak = largest_gain(A, B, C, D - np.eye(m) / 2, gramian)  # T - 1/2 = 1/2 - S
    disk = 1 / peak if peak else math.inf

    # Every factor inside the disk is stable, so the searches start just within its edge.
    closed, half = _ClosedLoop(A, B, C, D), min(0.45 * disk, 0.9)
    low, high = (closed.gain_limit(direction, 2 * math.atanh(half)) for direction in (-1, 1))
    phase = math.degrees(closed.limit(1j, 2 * math.atan(half), math.pi))
    return Margins((low, high), phase, disk, closed)


def _shortest_period(*matrices: Array) -> list[Array]:
    """The matrices over the fewest phases in which they all repeat."""
    p = len(matrices[0])
    divisors = np.flatnonzero(p % np.arange(1, p + 1) == 0) + 1
    period = next(q for q in divisors if all(np.array_equal(M[q:], M[:-q]) for M in matrices))
    return [M[:period] for M in matrices]
