"""Finding the periods of a series: the lines of its spectrum, grouped as harmonics of fundamentals."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import bdtrc

from systems import ModelError
from systems._support import arguments as read
from systems._support.linalg import Array

from .data import read_series
from .spectrum import FEWEST_CYCLES, Line, Spectrum

_FEWEST_VALUES = 8
_PRESENT = 0.001  # the chance that noise passes for a harmonic at a frequency that is known beforehand
_FAINTEST = 1e-3  # the least power of a fundamental, over that of its strongest harmonic
_HIGHEST_HARMONIC = 200
_SHORT = 12.5  # samples. Cycles of 6 and 4 samples are far more often a year of months than two periods


def find_periods(y: ArrayLike, count: int = 3) -> Array:
    """The periods with which the mean of a series repeats, in samples, strongest first.

    They are found as lines in the spectrum, above a noise level that is measured beside each line. So
    trends, gaps and correlated noise make no period, and the result is empty for noise or a random walk.

    A period's harmonics count toward its strength and are not listed. The exception is a cycle that fits five
    or more times into a longer one and is far stronger than the harmonics next to it, as a day is in a week.

    Parameters
    ----------
    y : (T,), an array or a table
        Evenly spaced, with NaN or a mask at gaps. It must cover a period at least twice, and five times or
        more unless the noise is weak.
    count : int
        The most periods to return.

    Returns
    -------
    (count,) or shorter
        Not rounded: a year of days is near 365.25.
    """
    count, values = read.integer(count, "count", 1), read_series(y, 1, None).y
    if values.shape[1] != 1:
        raise ModelError(f"y has {values.shape[1]} channels, and find_periods takes one. Select a column.")
    observed = np.flatnonzero(~np.isnan(values[:, 0]))
    if len(observed) < _FEWEST_VALUES:
        return np.empty(0)
    spectrum = Spectrum(values[observed[0] : observed[-1] + 1, 0])
    families: list[_Family] = []
    for line in spectrum.lines:
        families.sort(key=lambda family: -family.frequency)  # a day takes its harmonics before a week does
        for family in families:
            if number := family.number_of(line.frequency, spectrum):
                family.add(line, number)
                break
        else:
            if not _is_by_product(line, families, spectrum):
                new = _Family(line, _harmonic_number(line, spectrum))
                if not any(family.number_of(new.frequency, spectrum) for family in families):
                    families = [family for family in families if not new.absorb(family, spectrum)] + [new]
    families.sort(key=lambda family: -family.power)
    return np.array([spectrum.span / family.frequency for family in families[:count]])


class _Family:
    """The lines that are harmonics of one fundamental frequency."""

    def __init__(self, line: Line, number: int) -> None:
        self._lines, self._numbers = [line], [number]

    @property
    def power(self) -> float:
        return sum(line.power for line in self._lines)

    @property
    def frequency(self) -> float:
        """The fundamental, by least squares. The variance of a line's frequency goes as noise over signal."""
        frequencies, _, signal_to_noise = np.transpose(self._lines)
        weights = signal_to_noise * self._numbers
        return float(weights @ frequencies / (weights @ self._numbers))

    def number_of(self, frequency: float, spectrum: Spectrum) -> int:
        """Which harmonic a frequency is; 0 if none, or if it is a period of its own."""
        fundamental = self.frequency
        number = round(frequency / fundamental)
        is_near = abs(frequency - number * fundamental) <= _tolerance(fundamental)
        return number if is_near and not _stands_apart(frequency, number, spectrum) else 0

    def add(self, line: Line, number: int) -> None:
        self._lines.append(line)
        self._numbers.append(number)

    def absorb(self, other: "_Family", spectrum: Spectrum) -> bool:
        """Take over another family's lines, if its fundamental is one of these harmonics."""
        if factor := self.number_of(other.frequency, spectrum):
            self._lines += other._lines
            self._numbers += [factor * number for number in other._numbers]
        return bool(factor)


def _tolerance(fundamental: float) -> float:
    """How far a line may be from a multiple of its fundamental: the resolution, if harmonics are sparse."""
    return min(1.0, fundamental / 4)


def _at(frequency: float, tolerance: float, spectrum: Spectrum) -> tuple[float, bool]:
    """The power at a frequency, and whether it is more than noise."""
    for line in spectrum.lines:
        if abs(line.frequency - frequency) <= tolerance:
            return line.power, True
    rest = spectrum.rest
    place = rest.places(np.array([frequency]))
    is_present = rest.chance(place, rest.power) < _PRESENT and spectrum.is_new(place, spectrum.lines)[0]
    return rest.power[place[0]], bool(is_present)


def _stands_apart(frequency: float, number: int, spectrum: Spectrum) -> bool:
    """Whether this harmonic is a period of its own: three times as strong as nearly all near it."""
    if number < (5 if frequency < spectrum.span / 3.9 else 7):  # a few samples are seldom a period
        return False
    fundamental = frequency / number
    near = range(1 if number < 7 else max(number // 2 + 1, number - 20), number + min(max(number, 10), 20))
    powers = {k: _at(k * fundamental, _tolerance(fundamental), spectrum)[0] for k in near}
    others = [power for k, power in powers.items() if k % number and k * fundamental < spectrum.span / 2]
    return bool(powers[number] > 3 * np.quantile(others, 0.9, method="higher"))


def _harmonic_number(line: Line, spectrum: Spectrum) -> int:
    """Which harmonic a line is, judged by the others that it would then have. 1 for a fundamental."""
    number, factor = 1, 2
    while factor <= min(line.frequency / number / FEWEST_CYCLES, _HIGHEST_HARMONIC):
        frequency = line.frequency / number
        if (
            _has_fundamental(Line(frequency, *line[1:]), factor, spectrum)
            and not _stands_apart(frequency, factor, spectrum)
            and not _stands_apart(line.frequency, number * factor, spectrum)
        ):
            number, factor = number * factor, 2
        else:
            factor += 1
    return number


def _has_fundamental(line: Line, number: int, spectrum: Spectrum) -> bool:
    """Whether a line's frequency over `number` is present itself, or enough of its other harmonics are."""
    fundamental = line.frequency / number
    tolerance = _tolerance(fundamental) / 2
    power, is_present = _at(fundamental, tolerance, spectrum)
    is_present &= power > _FAINTEST * line.power
    if is_present and not _is_folded(Line(fundamental, power, 0.0), line.frequency, line.power, spectrum):
        return True
    harmonics = [
        other
        for other in spectrum.lines
        if math.gcd(k := round(other.frequency / fundamental), number) == 1
        and abs(other.frequency - k * fundamental) <= tolerance
        and not _is_folded(other, line.frequency, line.power, spectrum)
    ]
    if spectrum.span / fundamental < _SHORT and (
        harmonics or _has_weak_harmonics(fundamental, number, spectrum)
    ):
        return True
    # One alone is as likely a period of its own, as 20 is beside 30. Many lines may also match by chance.
    by_chance = bdtrc(len(harmonics) - 1, len(spectrum.lines), 2 * tolerance / fundamental)
    return len(harmonics) > 1 and by_chance < (0.1 if number <= len(harmonics) else _PRESENT) / number


def _has_weak_harmonics(fundamental: float, number: int, spectrum: Spectrum) -> bool:
    """Whether the harmonics that are prime to `number` are significant together, though none is a line."""
    numbers = np.arange(1, int((spectrum.span + 1) / 2 / fundamental) + 1)
    places = spectrum.rest.places(fundamental * numbers[np.gcd(numbers, number) == 1])
    places = places[spectrum.is_new(places, spectrum.lines)]
    return len(places) > 1 and spectrum.rest.chance(places, spectrum.rest.power) < _PRESENT


def _is_folded(line: Line, fundamental: float, power: float, spectrum: Spectrum) -> bool:
    """Whether a line is a harmonic from beyond the Nyquist frequency, of a wave with this power."""
    if fundamental > spectrum.span / 3.9:
        return False
    # The power of harmonic k falls as 1 / k^2 if the wave has a jump, and else faster. The exponent is above
    # a half because noise inflates the weakest lines.
    last = min(1.1 * (power / line.power) ** 0.6, _HIGHEST_HARMONIC)
    harmonics = fundamental * np.arange(spectrum.span / 2 // fundamental + 1, last)
    folded = np.abs(harmonics - spectrum.span * np.round(harmonics / spectrum.span))
    return bool((np.abs(folded - line.frequency) < 0.3).any())


def _is_by_product(line: Line, families: list[_Family], spectrum: Spectrum) -> bool:
    """Whether a weak line comes from stronger ones: as a folded harmonic, or as a sideband."""
    for family in families:
        if _is_folded(line, family.frequency, family.power, spectrum):
            return True
        # Where a long cycle scales a short one, there are lines at the sums and differences of frequencies.
        offset = abs(line.frequency - family.frequency * max(round(line.frequency / family.frequency), 1))
        sidebands = [k * other.frequency for other in families if other is not family for k in (1, 2)]
        if line.power < family.power / 3 and any(abs(offset - each) < 0.5 for each in sidebands):
            return True
    return False
