"""The lines in the spectrum of a series with a trend, coloured noise and gaps.

A line is a peak of the periodogram that stands far above its neighbours. The strongest is fitted to the
observed samples and subtracted before the next is sought, as in Roberts, Lehar and Dreher's "Time series
analysis with CLEAN". That also removes the aliases that regular gaps give it.

Frequencies are in cycles per record, so one unit is the resolution of the periodogram.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.special import fdtrc

from systems._support.linalg import Array

FEWEST_CYCLES = 1.8  # about two: anything slower cannot be told from a trend
_FALSE_ALARM = 3e-4  # the nominal chance that noise alone passes one search
_MOST_LINES = 60
_LONGEST_WHOLE_PERIOD = 400
_WEAKEST = 1e-7  # of the strongest line's power
_ROUND_OFF = 1e-13  # the amplitude of a line that round-off could make in values up to 1
_PADDING = 4
_FILTERS = [(a, 1) for a in (-0.8, -0.5, 0.0, 0.4, 0.7, 0.9)] + [(1.0, order) for order in (1, 2, 3, 4)]
_QUANTILE = 0.7  # of a neighbourhood, from which its mean is estimated. Other lines there hardly move it


class Line(NamedTuple):
    frequency: float
    power: float  # the square of the amplitude
    signal_to_noise: float  # the periodogram over its mean without the line


def _neighbourhood(frequency: float, span: int) -> float:
    """How far to either side of a frequency the noise is measured."""
    return max(24.0, min(frequency / 4, span / 40))


def _mean_of_exponentials(values: Array) -> float:
    rank = int(_QUANTILE * len(values))
    return float(np.partition(values, rank)[rank] / -np.log1p(-_QUANTILE))


class Periodogram:
    """A series' `power`, from its increments, and the `noise` under it. Both run over `frequency`."""

    def __init__(self, increments: Array, removed: Sequence[float], observed: float) -> None:
        """The `removed` frequencies have lost their noise. `observed` is the share of rows with values."""
        self._observed = observed
        self._span = span = len(increments) + 1
        size = 2 * fft.next_fast_len(_PADDING * span // 2, real=True)
        self.frequency = np.arange(1, size // 2 + 1) * (span / size)
        difference_gain = 4 * np.sin(np.pi * self.frequency / span) ** 2
        self.power = np.abs(fft.rfft(increments, size)[1:] * (2 / span)) ** 2 / difference_gain + 1e-100
        is_noise = self.is_beyond(0.7, [0.0, *removed])

        # The filter (1 - a / z)^order that makes the spectrum flattest, so that neighbours are nearly alike.
        def gain(choice: tuple[float, int], places: Any) -> Array:
            a, order = choice
            return ((1 - a) ** 2 + a * difference_gain[places]) ** order

        some = np.flatnonzero(is_noise)[:: max(2, size // 4000)]
        whitening = gain(min(_FILTERS, key=lambda f: np.log(self.power[some] * gain(f, some)).var()), ...)
        self.whitened = self.power * whitening

        knots = [FEWEST_CYCLES]
        while knots[-1] < span / 2:
            knots.append(min(knots[-1] + min(_neighbourhood(knots[-1], span), knots[-1]) / 4, span / 2))
        noise_only = self.frequency[is_noise], self.whitened[is_noise]
        level, count = np.transpose([self._level(knot, *noise_only) for knot in knots])
        self.noise = np.exp(np.interp(self.frequency, knots, np.log(level))) / whitening
        self._count = np.interp(self.frequency, knots, count)

    def _level(self, centre: float, frequency: Array, values: Array) -> tuple[float, float]:
        """The mean of the noise round a frequency, and how many independent values the estimate is worth."""
        width = _neighbourhood(centre, self._span)
        edges = np.searchsorted(frequency, centre + np.array([-width, -1, 1, width]))
        sides = [side for side in (values[edges[0] : edges[1]], values[edges[2] : edges[3]]) if len(side)]
        if not sides:
            return 1e3, 1.0  # above any power of values up to 1
        both = np.concatenate(sides)
        # On a steep slope, as near a trend, the level of both sides together would be far too low.
        level = max(_mean_of_exponentials(both), *(_mean_of_exponentials(side) / 2 for side in sides))
        return level, min(0.7 * len(both) * self.frequency[0], 3 * centre)

    def is_beyond(self, distance: float, frequencies: Sequence[float]) -> NDArray[np.bool_]:
        """For each place, whether it is so far from all these frequencies."""
        found = np.ones(len(self.frequency), bool)
        for first, last in np.searchsorted(self.frequency, np.add.outer(frequencies, [-distance, distance])):
            found[first:last] = False
        return found

    def places(self, frequencies: Any) -> Any:
        places = np.rint(frequencies / self.frequency[0]).astype(int) - 1
        return np.minimum(np.maximum(places, 0), len(self.frequency) - 1)

    def chance(self, places: Any, power: Array) -> Any:
        """The probability that noise has as much power, summed along the last axis of `places`: an F test."""
        freedom = np.where(self.frequency[places] > self._span / 2 - 0.5, 1, 2)  # no sine at Nyquist
        ratio = (freedom * power[places] / self.noise[places]).sum(axis=-1) / freedom.sum(axis=-1)
        # Gaps make the frequencies depend on each other, so fewer of them count.
        summed = freedom[..., 0] + self._observed * freedom[..., 1:].sum(axis=-1)
        return fdtrc(summed, 2 * self._observed * self._count[places].mean(axis=-1), ratio)


class Spectrum:
    """The `lines` of a series, strongest first, and the periodogram of the `rest`."""

    def __init__(self, y: Array) -> None:
        """y is (T,), with NaN at gaps and values at both ends."""
        self.span = len(y)
        self._rows = np.flatnonzero(~np.isnan(y))
        self._lengths = np.diff(self._rows)
        edge = np.minimum(np.arange(1, self.span), np.arange(self.span - 1, 0, -1)) / (0.1 * self.span)
        self._taper = np.sin(np.pi / 2 * np.minimum(edge, 1)) ** 2  # Tukey's, over a tenth at each end
        values = y[self._rows] / (np.nanmax(np.abs(y)) or 1.0)
        # A straight line across a gap misses a curved trend by about this much, in step with regular gaps.
        gaps = self._lengths[self._lengths > 1]
        bend = 2 * np.ptp(values) * (np.median(gaps) / self.span) ** 2 if len(gaps) > 3 else 0.0
        self._least_power = max(_ROUND_OFF, bend) ** 2
        self._least_pattern = (1e-3 * np.ptp(values)) ** 2  # the taper's own ripple on a curve is below this

        self.lines: list[Line] = []
        self._residual = self._increments(values)
        self.rest = Periodogram(self._residual, [], len(self._rows) / self.span)
        while len(self.lines) < _MOST_LINES and (self._take_peak() or self._take_whole_period()):
            self.lines.sort(key=lambda line: -line.power)

    def is_new(self, places: Any, lines: Sequence[Line]) -> Any:
        """Whether the power of `rest` at these places is more than the removal of `lines` could have left."""
        frequency, power = self.rest.frequency[places, None], self.rest.power[places, None]
        centres, strengths, _ = np.reshape(lines, (-1, 3)).T
        # A line whose amplitude or phase wanders has skirts, which fall as the square of the distance.
        distance, reach = np.abs(frequency - centres), [_neighbourhood(f, self.span) for f in centres]
        is_skirt = (distance < reach) & ((distance < 1) | (power * distance**2 < 4 * strengths))
        least = max(self._least_power, _WEAKEST * self.lines[0].power if self.lines else 0.0)
        return (power[..., 0] > least) & ~is_skirt.any(axis=-1)

    def _take_peak(self) -> bool:
        """Add a line: the strongest significant peak, or else the most nearly significant, or the highest."""
        rest, level = self.rest, _FALSE_ALARM / (self.span / 2)
        values = np.r_[np.inf, rest.whitened, 0.0]
        is_peak = (values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]) & (rest.power > rest.noise)
        peaks = np.flatnonzero(is_peak & (rest.frequency >= FEWEST_CYCLES))
        peaks = peaks[self.is_new(peaks, self.lines)]
        if not len(peaks):
            return False
        chance = rest.chance(peaks[:, None], rest.power)
        strongest = np.where(chance <= max(level, chance.min()), rest.power[peaks], 0).argmax()
        tried = dict.fromkeys(peaks[[strongest, chance.argmin(), rest.whitened[peaks].argmax()]])
        return any(self._take([self._refined(rest.frequency[k])], np.array([k]), level) for k in tried)

    def _take_whole_period(self) -> bool:
        """Try the whole period whose harmonics have most power together, though each may be lost in noise."""
        found, is_free = [], self.rest.is_beyond(1.0, [line.frequency for line in self.lines])
        periods = range(3, min(self.span // 3, _LONGEST_WHOLE_PERIOD) + 1)
        for period in periods:
            fundamental = self.span / period
            harmonics = fundamental * np.arange(1, period // 2 + 1)
            harmonics = harmonics[is_free[self.rest.places(harmonics)]]
            if len(harmonics) > 1:
                places = self.rest.places(harmonics)
                found.append((self.rest.chance(places, self.rest.power), period, harmonics, places))
        if not found:
            return False
        _, period, harmonics, places = min(found, key=lambda each: each[:2])
        fundamental = self.span / period
        others = [line for line in self.lines if abs(np.remainder(line.frequency + 0.5, fundamental)) > 1]
        places = places[self.is_new(places, others)]
        is_visible = self.rest.power[places].sum() > self._least_pattern
        return len(places) > 1 and is_visible and self._take(harmonics, places, _FALSE_ALARM / len(periods))

    def _take(self, frequencies: Any, places: Any, level: float) -> bool:
        """Make lines of these frequencies, if the power at `places` is significant beside what they leave.

        The noise is measured after their removal, since in a short record they leak into all neighbours.
        """
        residual, powers = self._residual, []
        for frequency in frequencies:
            basis = self._sinusoids(frequency)[0]
            amplitudes = _least_squares(basis, residual)
            residual = residual - amplitudes @ basis
            powers.append(float(amplitudes @ amplitudes) + 1e-100)
        removed = [*frequencies, *(line.frequency for line in self.lines)]
        rest = Periodogram(residual, removed, len(self._rows) / self.span)
        # Over many harmonics, a small error in the noise level would be significant too.
        is_clear = np.mean(self.rest.power[places] / rest.noise[places]) > 3
        if not (is_clear and rest.chance(places, self.rest.power) < level):
            return False
        at = rest.places(np.array(frequencies))
        self.lines += map(Line, frequencies, powers, self.rest.power[at] / rest.noise[at])
        self._residual, self.rest = residual, rest
        return True

    def _increments(self, values: Array) -> Array:
        """The tapered increments of observed values, less their mean. A gap is bridged by a straight line.

        Zeros in the gaps would turn a trend into lines at the gaps' own period.
        """
        steps = np.repeat(np.diff(values) / self._lengths, self._lengths)
        return self._taper * (steps - steps @ self._taper / self._taper.sum())

    def _sinusoids(self, frequency: float) -> tuple[Array, Array]:
        """The increments of a cosine and a sine, and the values of their derivatives by the frequency."""
        angle = 2 * np.pi * (self._rows - self.span // 2) / self.span
        cos, sin = np.cos(frequency * angle), np.sin(frequency * angle)
        return np.array([self._increments(cos), self._increments(sin)]), angle * np.array([-sin, cos])

    def _refined(self, frequency: float) -> float:
        """The frequency of the sinusoid that best fits the residual near a guess, by Gauss-Newton."""
        nyquist = self.span / 2
        if frequency > nyquist - 0.5:
            return nyquist
        for _ in range(3):
            basis, derivatives = self._sinusoids(frequency)
            amplitudes = _least_squares(basis, self._residual)
            size = np.hypot(*amplitudes) or 1.0
            slope = self._increments(amplitudes / size @ derivatives)
            step = _least_squares(np.vstack([basis, slope]), self._residual)[2] / size
            frequency = min(frequency + np.clip(step, -0.2, 0.2), nyquist - 0.25)
            if abs(step) < 1e-3:
                break
        return float(frequency)


def _least_squares(rows: Array, target: Array) -> Array:
    return np.asarray(np.linalg.lstsq(rows @ rows.T, rows @ target, rcond=1e-8)[0], float)
