"""Ways of counting time, and the steps between samples in each."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np

from ..errors import ModelError
from .stamps import DAY, NANOSECONDS, Stamps, first_days
from .zones import Counts

HOUR = 3600 * 10**9
UNITS = ("elapsed", "clock", "day", "business_day", "half_month", "half_month_end", "month")
_LONG_AGO = np.datetime64("0001-01-01")  # NumPy counts business days differently when it counts backward
_LENGTHS = {"h": HOUR, "min": 60 * 10**9} | NANOSECONDS
_NAMED = {
    **dict.fromkeys(("D", "d"), ("day", 1)),
    **dict.fromkeys(("W", "w"), ("day", 7)),
    "B": ("business_day", 1),
    "SMS": ("half_month", 1),
    **dict.fromkeys(("SME", "SM"), ("half_month_end", 1)),
    **dict.fromkeys(("M", "MS", "ME", "BM", "BMS", "BME", "mo"), ("month", 1)),
    **dict.fromkeys(("Q", "QS", "QE", "BQ", "BQS", "BQE", "q"), ("month", 3)),
    **dict.fromkeys(("Y", "YS", "YE", "BY", "BYS", "BYE", "A", "AS", "y"), ("month", 12)),
}


@dataclass(frozen=True)
class Frequency:
    """Steps that repeat in turn, usually just one.

    They are in nanoseconds of true time ("elapsed") or of the local clock ("clock"), or else in whole
    units of the calendar. Business days are those of `weekmask`, less the `holidays`.
    """

    unit: str
    steps: tuple[int, ...] = (1,)
    weekmask: str = "1111100"
    holidays: tuple[int, ...] = ()

    @property
    def timed(self) -> bool:
        return self.unit in ("elapsed", "clock")

    @property
    def tick(self) -> int:
        """The coarsest resolution of stamps that can hold these steps."""
        sizes = NANOSECONDS.values()
        return next(size for size in sizes if not self.timed or not any(s % size for s in self.steps))

    @property
    def length(self) -> float:
        """The mean step in nanoseconds, roughly."""
        days = {"day": 1, "business_day": 1.4, "month": 30.44}.get(self.unit, 15.22)
        return sum(self.steps) / len(self.steps) * (1 if self.timed else days * DAY)

    def sizes(self, tick: int) -> Counts:
        """The steps as `measure` counts them, for stamps of the resolution `tick`."""
        return np.array([step // tick for step in self.steps] if self.timed else self.steps)

    def turned(self, j: int) -> Frequency:
        """The steps from the jth on."""
        j %= len(self.steps)
        return replace(self, steps=self.steps[j:] + self.steps[:j])

    def measure(self, stamps: Stamps) -> Counts:
        """Each stamp as a count of units."""
        if self.timed:
            return (stamps.instants if self.unit == "elapsed" else stamps.wall).view(np.int64)
        if self.unit == "day":
            return stamps.days
        if self.unit == "business_day":  # a day off counts with the business day before it
            return np.busday_count(_LONG_AGO, (stamps.days + 1).view("M8[D]"), busdaycal=self._open()) - 1
        if self.unit == "month":
            return stamps.months
        return 2 * stamps.months + (stamps.day_of_month >= (15 if self.unit == "half_month" else 16))

    def holds(self, stamps: Stamps) -> Any:
        """Whether each stamp falls on a day that is counted."""
        if self.unit != "business_day":
            return np.True_
        return np.is_busday(stamps.days.view("M8[D]"), busdaycal=self._open())

    def stamps(self, counts: Counts, like: Stamps) -> Stamps:
        """The inverse of `measure`, with the zone, the time of day and the day of the month of `like`."""
        if self.unit == "elapsed":
            return Stamps(counts.view(like.instants.dtype), like.zone)
        if self.unit == "clock":
            return Stamps.on_the_wall(counts.view(like.instants.dtype), like.zone)
        if self.unit == "day":
            days = counts
        elif self.unit == "business_day":
            days = np.busday_offset(_LONG_AGO, counts, "forward", busdaycal=self._open()).view(np.int64)
        elif self.unit == "month":
            days = _in_months(counts, like)
        elif self.unit == "half_month":
            days = first_days(counts // 2) + 14 * (counts % 2)
        else:
            days = first_days((counts + 1) // 2) + 14 - 15 * (counts % 2)
        day = DAY // like.tick
        times, votes = np.unique(like.wall[-60:].view(np.int64) % day, return_counts=True)
        return Stamps.on_the_wall((days * day + times[votes.argmax()]).view(like.instants.dtype), like.zone)

    def after(self, like: Stamps, counts: Counts, row: int = -1) -> Stamps:
        """The stamps so many steps after one row of `like`."""
        like = like.finer(self.tick)
        sizes = self.sizes(like.tick)
        if len(sizes) == 1:
            moves = counts * sizes[0]
        else:
            moves = counts // len(sizes) * sizes.sum() + (np.cumsum(sizes) - sizes)[counts % len(sizes)]
        return self.stamps(self.measure(like[[row]]) + moves, like)

    def _open(self) -> np.busdaycalendar:
        return np.busdaycalendar(self.weekmask, np.array(self.holidays, "M8[D]"))

    def __str__(self) -> str:
        return " then ".join(map(self._word, self.steps))

    def _word(self, step: int) -> str:
        if self.timed:
            word, size = next((word, size) for word, size in _LENGTHS.items() if not step % size)
        elif self.unit == "month":
            word, size = next((w, size) for w, size in (("YS", 12), ("QS", 3), ("MS", 1)) if not step % size)
        else:
            word, size = next(word for word, named in _NAMED.items() if named == (self.unit, 1)), 1
        return word if step == size else f"{step // size}{word}"


def _in_months(months: Counts, like: Stamps) -> Counts:
    """A day in each month, by the first rule that gives the days of `like`."""
    day = int(like.day_of_month.max())

    def weekday(days: Counts, roll: Any) -> Counts:
        return np.busday_offset(days.view("M8[D]"), 0, roll).view(np.int64)

    def same_weekday(start: Counts) -> Counts:
        return start + (like.days[-1] - start) % 7

    rules = (
        lambda m: first_days(m + 1) - 1,
        lambda m: np.minimum(first_days(m) + day, first_days(m + 1)) - 1,
        lambda m: weekday(first_days(m + 1) - 1, "backward"),
        lambda m: weekday(first_days(m), "forward"),
        lambda m: same_weekday(first_days(m + 1) - 7),
        lambda m: same_weekday(first_days(m) + min((day - 1) // 7, 3) * 7),
    )
    return next((rule for rule in rules if (rule(like.months) == like.days).all()), rules[1])(months)


def business_hours(first: Stamps) -> Frequency:
    """From 9:00 to 16:00 on weekdays, which is pandas' "bh", with the steps that follow `first`."""
    day = (HOUR,) * 7
    week = (*day, 17 * HOUR) * 4 + (*day, 65 * HOUR)
    hour = int(first.wall.view(np.int64)[0]) * first.tick // HOUR % 24
    return Frequency("clock", week).turned(8 * ((int(first.days[0]) + 3) % 7) + hour - 9)


def as_frequency(freq: Any, first: Stamps) -> Frequency | None:
    """A pandas frequency or its name, a polars interval, or a length of time; None for anything else."""
    if isinstance(freq, Frequency):
        return freq
    if isinstance(freq, np.timedelta64) and np.datetime_data(freq.dtype)[0] in "YM":
        freq = f"{freq.astype('m8[M]').astype(int)}MS"
    if isinstance(freq, timedelta | np.timedelta64):
        length = int(np.timedelta64(getattr(freq, "asm8", freq), "ns").astype(np.int64))
        freq = f"{length}ns" if length % DAY else f"{length // DAY}D"
    elif getattr(freq, "_prefix", None) == "C" and freq.n > 0:
        mask = "".join(str(int(day)) for day in freq.calendar.weekmask)
        return Frequency(
            "business_day", (freq.n,), mask, tuple(freq.calendar.holidays.view(np.int64).tolist())
        )
    elif type(freq).__name__ == "DateOffset" and len(freq.kwds) == 1:
        ((key, count),) = freq.kwds.items()
        words = {"years": "Y", "months": "M", "weeks": "W", "days": "D", "hours": "h", "minutes": "min"}
        freq = f"{count * freq.n}{words.get(key, '?')}"
    text = getattr(freq, "freqstr", freq)
    if not isinstance(text, str):
        return None
    if text.lower() == "bh":
        return business_hours(first)
    if (named := re.fullmatch(r"([1-9]\d*)?([A-Za-z]+)(-[A-Z]{3}|-15)?", text)) and named[2] in _NAMED:
        unit, size = _NAMED[named[2]]
        return Frequency(unit, (size * int(named[1] or 1),))
    term = r"(\d*)(h|min|ms|us|ns|s)"
    text = {"H": "h", "T": "min", "S": "s"}.get(text[-1:], text[-1:]).join([text[:-1], ""])
    if not re.fullmatch(f"(?:{term})+", text):
        return None
    length = sum(int(count or 1) * _LENGTHS[word] for count, word in re.findall(term, text))
    return Frequency("elapsed", (length,)) if length else None


def read_frequency(freq: Any, first: Stamps) -> Frequency:
    if (found := as_frequency(freq, first)) is None:
        raise ModelError(
            "The freq of calendar must be a positive length of time, or a frequency such as '15min', 'h', "
            f"'D', 'B', 'W', 'MS' or 'QS'; got {freq!r}."
        )
    return found
