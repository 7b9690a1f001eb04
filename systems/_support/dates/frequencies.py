"""Ways of counting time, and the steps between samples in each."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import lru_cache
from typing import Any

import numpy as np

from ..errors import ModelError
from .stamps import DAY, HOUR, NANOSECONDS, WEEK, Stamps, first_days
from .zones import Counts

HALF_MONTHS = {"half_month": (1, 15), "half_month_end": (15, 31)}
UNITS = ("elapsed", "clock", "day", "business_day", "week", "days_of_month", *HALF_MONTHS, "month")
_LONG_AGO = np.datetime64("0001-01-01")  # NumPy counts business days differently when it counts backward
_LENGTHS = {"h": HOUR, "min": 60 * 10**9} | NANOSECONDS
_OFFSET_WORDS = dict(years="Y", months="M", weeks="W", days="D", hours="h", minutes="min", seconds="s")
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

    With `times`, in nanoseconds on the local clock since the start of the day or week, each of those is one
    unit. So is each of the `days` of the month, where 31 stands for the last.
    """

    unit: str
    steps: tuple[int, ...] = (1,)
    weekmask: str = "1111100"
    holidays: tuple[int, ...] = ()
    times: tuple[int, ...] = ()
    days: tuple[int, ...] = ()

    @property
    def timed(self) -> bool:
        return self.unit in ("elapsed", "clock")

    @property
    def tick(self) -> int:
        """The coarsest resolution of stamps that can hold these steps."""
        lengths = self.steps if self.timed else self.times
        return next(size for size in NANOSECONDS.values() if not any(length % size for length in lengths))

    @property
    def cycle(self) -> int:
        """The nanoseconds after which the `times` repeat."""
        return WEEK if self.unit == "week" else DAY

    @property
    def spacing(self) -> int:
        """The nanoseconds between the two `times` that are closest."""
        return int(np.diff(self.times, append=self.times[0] + self.cycle).min())

    @property
    def month_days(self) -> tuple[int, ...]:
        return HALF_MONTHS.get(self.unit, self.days)

    @property
    def length(self) -> float:
        """The mean step in nanoseconds, roughly."""
        days = {"day": 1, "business_day": 7 / self.weekmask.count("1"), "week": 7}.get(self.unit, 30.44)
        unit = 1 if self.timed else days * DAY / max(len(self.times or self.month_days), 1)
        return sum(self.steps) / len(self.steps) * unit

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
        if self.unit == "month":
            return stamps.months
        if days := self.month_days:  # they end the parts of the month if one is the last, and else start them
            ends = days[-1] == 31
            part = np.searchsorted(days, stamps.day_of_month, "left" if ends else "right") - (not ends)
            return len(days) * stamps.months + part
        whole = (stamps.days + 3) // 7 if self.unit == "week" else stamps.days
        if self.unit == "business_day":  # a day off counts with the business day before it
            whole = np.busday_count(_LONG_AGO, (whole + 1).view("M8[D]"), busdaycal=self._open()) - 1
        if not self.times:
            return whole
        slot = np.searchsorted(self.times, stamps.time_within(self.cycle), "right") - 1
        return whole * len(self.times) + np.where(self.is_open(stamps), slot, len(self.times) - 1)

    def is_open(self, stamps: Stamps) -> Any:
        """Whether each stamp falls on a day that is counted."""
        if self.unit != "business_day":
            return np.True_
        return np.is_busday(stamps.days.view("M8[D]"), busdaycal=self._open())

    def holds(self, stamps: Stamps) -> Any:
        """Whether each stamp falls on a day that is counted, and at one of the `times` if there are any."""
        if not self.times:
            return self.is_open(stamps)
        on_time = np.isin(stamps.time_within(self.cycle), self.times)
        if not on_time.all():  # a time that the clock skips is kept an hour later
            off = stamps[np.flatnonzero(~on_time)].finer(self.tick)
            on_time[~on_time] = self.stamps(self.measure(off), off).instants == off.instants
        return on_time & self.is_open(stamps)

    def stamps(self, counts: Counts, like: Stamps) -> Stamps:
        """The inverse of `measure`, with the zone, the time of day and the day of the month of `like`."""
        if self.unit == "elapsed":
            return Stamps(counts.view(like.instants.dtype), like.zone)
        if self.unit == "clock":
            return Stamps.on_the_wall(counts.view(like.instants.dtype), like.zone)
        day = DAY // like.tick
        if self.times:
            counts, slot = np.divmod(counts, len(self.times))
            time = np.array(self.times)[slot] // like.tick
        else:
            times, votes = np.unique(like.wall[-60:].view(np.int64) % day, return_counts=True)
            time = times[votes.argmax()]
        if self.unit == "business_day":
            days = np.busday_offset(_LONG_AGO, counts, "forward", busdaycal=self._open()).view(np.int64)
        elif self.unit == "month":
            days = _in_months(counts, like)
        elif self.month_days:
            months, part = np.divmod(counts, len(self.month_days))
            days = _on_day(months, np.array(self.month_days)[part])
        else:
            days = 7 * counts - 3 if self.unit == "week" else counts
        return Stamps.on_the_wall((days * day + time).view(like.instants.dtype), like.zone)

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
        return _business_days(self.weekmask, self.holidays)

    def __str__(self) -> str:
        if self.times or self.days:
            cycle = "month" if self.days else self.unit.replace("_", " ")
            count = len(self.times or self.days) / self.steps[0]
            return f"once a {cycle}" if count == 1 else f"{count:g} times a {cycle}"
        return " then ".join(map(self._word, self.steps))

    def _word(self, step: int) -> str:
        if self.timed:
            word, size = next((word, size) for word, size in _LENGTHS.items() if not step % size)
        elif self.unit == "month":
            word, size = next((w, size) for w, size in (("YS", 12), ("QS", 3), ("MS", 1)) if not step % size)
        else:
            word, size = next(word for word, named in _NAMED.items() if named == (self.unit, 1)), 1
        return word if step == size else f"{step // size}{word}"


@lru_cache(32)
def _business_days(weekmask: str, holidays: tuple[int, ...]) -> np.busdaycalendar:
    return np.busdaycalendar(weekmask, np.array(holidays, "M8[D]"))


def _on_day(months: Counts, day: Any) -> Counts:
    """That day of each month, or the last if the month is too short."""
    return np.minimum(first_days(months) + day, first_days(months + 1)) - 1


def _in_months(months: Counts, like: Stamps) -> Counts:
    """A day in each month, by the rule that gives the most days of `like`, and its latest above all."""
    day = int(like.day_of_month.max())

    def weekday(days: Counts, roll: Any) -> Counts:
        return np.busday_offset(days.view("M8[D]"), 0, roll).view(np.int64)

    def same_weekday(start: Counts) -> Counts:
        return start + (like.days[-1] - start) % 7

    rules = (
        lambda m: _on_day(m, 31),
        lambda m: _on_day(m, day),
        lambda m: _on_day(m, like.day_of_month[-1]),
        lambda m: weekday(first_days(m + 1) - 1, "backward"),
        lambda m: weekday(first_days(m), "forward"),
        lambda m: same_weekday(first_days(m + 1) - 7),
        lambda m: same_weekday(first_days(m) + min((day - 1) // 7, 3) * 7),
    )
    right = [rule(like.months) == like.days for rule in rules]
    votes = [(each[-13:].sum(), each.sum()) for each in right]
    return rules[votes.index(max(votes))](months)


def on_days_of_month(days: tuple[int, ...], step: int = 1) -> Frequency:
    unit = next((unit for unit, halves in HALF_MONTHS.items() if halves == days), None)
    return Frequency(unit, (step,)) if unit else Frequency("days_of_month", (step,), days=days)


def open_days(freq: Any) -> Frequency | None:
    """The days on which a pandas frequency of business days or hours has stamps; None for any other."""
    if not type(freq).__name__.endswith(("BusinessDay", "BusinessHour")):
        return None
    if (days := getattr(freq, "calendar", None)) is None:
        return Frequency("business_day")
    mask = "".join(str(int(day)) for day in days.weekmask)
    return Frequency("business_day", (1,), mask, tuple(days.holidays.view(np.int64).tolist()))


def _business_hours(days: Frequency, opening: list[tuple[int, int]], first: Stamps) -> Frequency | None:
    """Each hour in the (start, end) intervals, as pandas counts from `first`. None if days would differ."""
    if not first.dated or any(end <= start or (end - start) % HOUR for start, end in opening):
        return None
    time = int(first[:1].time_within(DAY)[0])
    late = next(((time - start) % HOUR for start, end in opening if start <= time < end), 0)
    return replace(days, times=tuple(t for start, end in opening for t in range(start + late, end, HOUR)))


def as_frequency(freq: Any, first: Stamps) -> Frequency | None:
    """A pandas frequency or its name, a polars interval, or a length of time; None for anything else."""
    if isinstance(freq, Frequency):
        return freq
    if isinstance(freq, np.timedelta64) and np.datetime_data(freq.dtype)[0] in "YM":
        freq = f"{freq.astype('m8[M]').astype(int)}MS"
    if isinstance(freq, timedelta | np.timedelta64):
        length = int(np.timedelta64(getattr(freq, "asm8", freq), "ns").astype(np.int64))
        freq = f"{length}ns" if length % DAY else f"{length // DAY}D"
    elif (days := open_days(freq)) is not None:
        if freq.n < 1 or freq.offset:
            return None
        days = replace(days, steps=(freq.n,))
        if not hasattr(freq, "start"):
            return days
        starts, ends = ([(60 * t.hour + t.minute) * HOUR // 60 for t in ts] for ts in (freq.start, freq.end))
        return _business_hours(days, list(zip(starts, ends, strict=True)), first)
    elif type(freq).__name__ == "DateOffset":  # which has no name
        terms = (freq.kwds or {"days": 1}).items()
        freq = "".join(f"{count * freq.n}{_OFFSET_WORDS.get(key, '?')}" for key, count in terms)
    elif hasattr(freq, "day_of_month") and freq.n > 0:
        begins = type(freq).__name__.endswith("Begin")
        return on_days_of_month((1, freq.day_of_month) if begins else (freq.day_of_month, 31), freq.n)
    text = getattr(freq, "freqstr", freq)
    if not isinstance(text, str):
        return None
    if text.lower() == "bh":
        return _business_hours(Frequency("business_day"), [(9 * HOUR, 17 * HOUR)], first)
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
