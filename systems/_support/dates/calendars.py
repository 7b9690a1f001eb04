"""Calendars, which tie a model's phases to dates: a named season, or an origin and a frequency."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from .. import arguments as read
from ..errors import ModelError, warn
from . import zones
from .frequencies import HOUR, UNITS, Frequency, read_frequency
from .stamps import NANOSECONDS, Stamps, first_days, read_stamps
from .text import MONTHS, WEEKDAYS
from .zones import Counts


def _hours(stamps: Stamps) -> Counts:
    return stamps.wall.view(np.int64) // (HOUR // stamps.tick)


def _in_year(days: Counts) -> tuple[Counts, Any]:
    """The days since 1 January, and whether the year has a 29 February."""
    january = days.view("M8[D]").astype("M8[Y]").view(np.int64) * 12
    start = first_days(january)
    return days - start, first_days(january + 2) - start == 60


def _day_of_year(stamps: Stamps) -> Counts:
    day, leap = _in_year(stamps.days)
    return day - (leap & (day >= 59))


def _week(stamps: Stamps) -> Counts:
    thursday = stamps.days - (stamps.days + 3) % 7 + 3  # an ISO week belongs to the year of its Thursday
    return np.minimum(_in_year(thursday)[0] // 7, 51)


def _business_day(stamps: Stamps) -> Counts:
    weekday = (stamps.days + 3) % 7
    if (weekend := weekday > 4).any():
        raise ModelError(
            f'{stamps.text(int(weekend.argmax()))} is on a weekend, which has no phase in "business_day". '
            'Drop such rows, or use "day_of_week".'
        )
    return weekday


def _date_name(k: int) -> str:
    day = np.datetime64(k, "D").item()
    return f"{MONTHS[day.month - 1][:3]} {day.day:02}"


class _Rule(NamedTuple):
    period: int
    frequency: Frequency
    phase: Callable[[Stamps], Counts]  # the phase, up to whole periods
    name: Callable[[int], str]


_DAILY, _HOURLY = Frequency("day"), Frequency("elapsed", (HOUR,))
SEASONS = {
    "month": _Rule(12, Frequency("month"), lambda s: s.months, lambda k: MONTHS[k][:3]),
    "quarter": _Rule(4, Frequency("month", (3,)), lambda s: s.months // 3, lambda k: f"Q{k + 1}"),
    "day_of_week": _Rule(7, _DAILY, lambda s: s.days + 3, WEEKDAYS.__getitem__),
    "business_day": _Rule(5, Frequency("business_day"), _business_day, WEEKDAYS.__getitem__),
    "hour": _Rule(24, _HOURLY, _hours, "{:02}:00".format),
    "hour_of_week": _Rule(
        168, _HOURLY, lambda s: _hours(s) + 72, lambda k: f"{WEEKDAYS[k // 24]} {k % 24:02}"
    ),
    "day_of_year": _Rule(365, _DAILY, _day_of_year, _date_name),
    "week": _Rule(52, Frequency("day", (7,)), _week, lambda k: f"W{k + 1:02}"),
}


@dataclass(frozen=True, eq=False, repr=False)
class Season:
    """A named season, whose own phase `start` is phase 0. Unshifted, it equals its name."""

    name: str
    start: int = 0

    @property
    def period(self) -> int:
        return SEASONS[self.name].period

    @property
    def frequency(self) -> Frequency:
        return SEASONS[self.name].frequency

    def phases(self, stamps: Stamps) -> Counts:
        return (SEASONS[self.name].phase(stamps) - self.start) % self.period

    def shift(self, j: int) -> Season:
        """The calendar whose phase k is this one's phase k + j."""
        return Season(self.name, (self.start + j) % self.period)

    def phase_names(self) -> list[str]:
        return [SEASONS[self.name].name((k + self.start) % self.period) for k in range(self.period)]

    def to_json(self) -> dict[str, Any]:
        return {"season": self.name, "start": self.start}

    def __eq__(self, other: object) -> bool:
        other = Season(other) if isinstance(other, str) else other
        return isinstance(other, Season) and (self.name, self.start) == (other.name, other.start)

    def __hash__(self) -> int:
        return hash(self.name)

    def __str__(self) -> str:
        return f"{self.name} from {self.phase_names()[0]}" if self.start else self.name

    def __repr__(self) -> str:
        return f"<{self}>" if self.start else repr(self.name)


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """Steps of one frequency, with phase 0 at the one stamp `first`. It unpacks as (origin, freq)."""

    first: Stamps
    frequency: Frequency
    period: int = 1

    @classmethod
    def at(cls, first: Stamps, frequency: Frequency, period: int = 1) -> Grid:
        """A grid from the first of some stamps, that holds no object of the library that they came from."""
        first = first[[0]]
        exact = next(unit for unit in NANOSECONDS if first.instants.astype(f"M8[{unit}]") == first.instants)
        zone = first.zone and zones.read_zone(zones.zone_name(first.zone, first.instants))
        return cls(Stamps(first.instants.astype(f"M8[{exact}]"), zone, first.wall), frequency, period)

    def count(self, stamps: Stamps, jitter: float = 0.02) -> tuple[Counts, Any]:
        """The steps from the origin to each stamp, and whether it is on the grid, to a `jitter` of a step."""
        frequency, first = self.frequency, self.first
        if (first.zone is None) != (stamps.zone is None):
            first, stamps = Stamps(first.wall), Stamps(stamps.wall)
        elif hasattr(first.zone, "key") and frequency.unit != "elapsed" and first.zone != stamps.zone:
            stamps = Stamps(stamps.instants, first.zone)
        tick = min(first.tick, stamps.tick, frequency.tick) if frequency.timed else stamps.tick
        sizes = frequency.sizes(tick)
        slack = int(sizes.min() * jitter) if frequency.timed else self._months_before()
        since = frequency.measure(stamps.finer(tick)) - frequency.measure(first.finer(tick)) + slack
        cycles, rest = np.divmod(since, sizes.sum())
        if len(sizes) > 1:
            starts = np.cumsum(sizes) - sizes
            within = np.searchsorted(starts, rest, "right") - 1
            cycles, rest = cycles * len(sizes) + within, rest - starts[within]
        anywhere = frequency.unit == "month" and len(sizes) == 1
        return cycles, ((rest <= 2 * slack) | anywhere) & frequency.holds(stamps)

    def _months_before(self) -> int:
        """How many months of the origin's quarter or year come before the origin's own."""
        if self.frequency.unit != "month" or len(self.frequency.steps) > 1:
            return 0
        months, day = self.frequency.steps[0], self.first.day_of_month[0]
        if day >= 26:
            return months - 1
        return 0 if day <= 4 or 12 % months else int(self.first.months[0] % months)

    def stamps(self, counts: Counts) -> Stamps:
        """The stamps so many steps after the origin."""
        return self.frequency.after(self.first, counts)

    def phases(self, stamps: Stamps) -> Counts:
        return self.count(stamps, 0)[0] % self.period

    def shift(self, j: int) -> Grid:
        """The calendar whose phase k is this one's phase k + j."""
        return Grid.at(self.stamps(np.array([j])), self.frequency.turned(j), self.period) if j else self

    def phase_names(self) -> list[str] | None:
        """The names of a season whose phases these resemble, if there is one."""
        stamps = self.stamps(np.arange(min(self.period, 365)))
        for name, rule in SEASONS.items():
            if (rule.period, rule.frequency) == (self.period, self.frequency) and rule.period not in (
                52,
                365,
            ):
                return Season(name, int(Season(name).phases(stamps)[0])).phase_names()
        if self.frequency.unit == "month" and len(self.frequency.steps) == self.period > 1:
            return [MONTHS[month % 12][:3] for month in stamps.months]
        return None

    def to_json(self) -> dict[str, Any]:
        first, frequency = self.first, self.frequency
        return {
            "origin": str(first.wall[0]),
            "instant": str(first.instants[0]),
            "zone": first.zone and zones.zone_name(first.zone, first.instants),
            "unit": frequency.unit,
            "steps": list(frequency.steps),
            "weekmask": frequency.weekmask,
            "holidays": list(frequency.holidays),
        }

    def __iter__(self) -> Iterator[Any]:
        origin = self.first.wall[0]
        if self.first.zone is not None:
            utc = self.first.instants[0].astype("M8[us]").item()
            origin = datetime.replace(utc, tzinfo=zones.read_zone("UTC")).astimezone(self.first.zone)
        name = str(self.frequency)
        plain = len(self.frequency.steps) == 1 and read_frequency(name, self.first) == self.frequency
        return iter((origin, name if plain else self.frequency))

    def __getitem__(self, item: int) -> Any:
        return tuple(self)[item]

    def __eq__(self, other: object) -> bool:
        try:
            other = read_calendar(other, self.period) if isinstance(other, tuple) else other
        except ModelError:
            return False
        if not isinstance(other, Grid) or other.period != self.period:
            return False
        return (steps := self.steps_to(other)) is not None and not steps % self.period

    def steps_to(self, other: Grid) -> int | None:
        """The steps from this origin to the other's, if the two are one grid."""
        steps, on_grid = self.count(other.first)
        return (
            int(steps[0]) if on_grid[0] and self.frequency.turned(int(steps[0])) == other.frequency else None
        )

    def __hash__(self) -> int:
        return hash((self.frequency.unit, self.period))

    def __repr__(self) -> str:
        steps = len(self.frequency.steps)
        freq = str(self.frequency) if steps < 9 else f"{steps} steps in turn"
        return repr((self.first.text(0).removesuffix(" 00:00:00"), freq))


Calendar = Season | Grid
CalendarLike = Calendar | str | tuple[object, object] | None


def first_phase(calendar: Calendar, stamps: Stamps) -> int:
    """The phase of a record's first row, which may be a little early."""
    if isinstance(calendar, Grid):
        return int(calendar.count(stamps[:1])[0][0]) % calendar.period
    return int(calendar.phases(stamps[:1])[0])


def steadied(calendar: Calendar, stamps: Stamps) -> Stamps:
    """A record's stamps without a logger's jitter, which would put 07:59:58 in the wrong hour."""
    if isinstance(calendar, Grid) or not calendar.frequency.timed or stamps.step or len(stamps) < 2:
        return stamps
    quarter = HOUR // 4 // stamps.tick
    off = (stamps.instants.view(np.int64) + quarter // 2) % quarter - quarter // 2
    return Stamps(stamps.instants - off, stamps.zone, stamps.wall - off)


def read_period(period: object, name: str = "period", least: int = 1) -> tuple[int, Season | None]:
    """A number of phases or a season, as the number and the season's calendar."""
    if isinstance(period, str):
        period = Season(read.choice(period, f"{name}, if it is not an integer,", tuple(SEASONS)))
    return (
        (period.period, period) if isinstance(period, Season) else (read.integer(period, name, least), None)
    )


def read_calendar(calendar: object, period: int) -> Calendar | None:
    """The calendar of a model with so many phases. For a constant model, a season sets the period."""
    if isinstance(calendar, str):
        calendar = Season(read.choice(calendar, "calendar, if it is not (origin, freq),", tuple(SEASONS)))
    if isinstance(calendar, Season) and period not in (1, calendar.period):
        raise ModelError(
            f"calendar={calendar!r} has {calendar.period} phases, but the model has {period}. Give the "
            "matrices for each phase of the season, or use calendar=(origin, freq)."
        )
    if calendar is None or isinstance(calendar, Season):
        return calendar
    if isinstance(calendar, Grid):
        return calendar if calendar.period == period else replace(calendar, period=period)
    if not isinstance(calendar, tuple | list) or len(calendar) != 2 or np.ndim(calendar[0]):
        raise ModelError(f"calendar must be a season such as 'month', or (origin, freq); got {calendar!r}.")
    origin = f"{calendar[0]}-01" if isinstance(calendar[0], str) and len(calendar[0]) == 4 else calendar[0]
    first = read_stamps(origin, "The origin of calendar")
    frequency = read_frequency(calendar[1], first)
    if not frequency.holds(first).all():
        raise ModelError(f"The origin of calendar, {first.text(0)}, is not a business day. Move it to one.")
    return Grid.at(first, frequency, period)


def from_json(data: dict[str, Any] | None) -> Calendar | None:
    """The inverse of `to_json`. The model that is given the calendar sets its period."""
    if data is None:
        return None
    try:
        if "season" in data:
            name = read.choice(data["season"], "season", tuple(SEASONS))
            return Season(name).shift(read.integer(data["start"], "start"))
        zone = data["zone"] and zones.read_zone(data["zone"])
        first = Stamps(np.array([data["instant"]], "M8"), zone, np.array([data["origin"]], "M8"))
        steps = tuple(read.integer(step, "step", 1) for step in data["steps"])
        holidays = tuple(read.integer(day, "holiday", None) for day in data["holidays"])
        grid = Grid(
            first, Frequency(read.choice(data["unit"], "unit", UNITS), steps, data["weekmask"], holidays)
        )
        grid.count(read_stamps(first, "origin"))
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise ModelError(f"The stored calendar is damaged: {error}") from None
    return grid


def common_calendar(a: Calendar | None, b: Calendar | None, period: int) -> Calendar | None:
    """The calendar of two things joined phase by phase, which repeat together after `period`."""
    if a is None or b is None:
        both = a or b
    elif isinstance(a, Grid) and isinstance(b, Grid):
        both = _common_grid(a, b)
    else:
        season, other = (a, b) if isinstance(a, Season) else (b, a)
        if isinstance(other, Season):
            both = _common_season(a, b)
        else:
            alike = other.frequency == season.frequency
            agree = alike and not (season.phases(other.first) % other.period).any()
            both = (season if period == season.period else other) if agree else None
    if both is None and a is not None:
        raise ModelError(
            f"The calendars differ, {a!r} and {b!r}: phase 0 does not fall on the same dates. Bring one "
            "model into step with shift, or build both with one calendar."
        )
    if isinstance(both, Season) and both.period != period:
        warn(
            f"The result has period {period}, so it cannot keep calendar={both!r}, and will count rows. "
            "Give one of the models calendar=(origin, freq)."
        )
        return None
    return read_calendar(both, period)


def _common_season(a: Any, b: Any) -> Season | None:
    short, long = sorted((a, b), key=lambda season: season.period)
    nested = short.name == long.name or (short.name, long.name) == ("hour", "hour_of_week")
    return long if nested and long.start % short.period == short.start else None


def _common_grid(a: Grid, b: Grid) -> Grid | None:
    """The grid from a date on which both are in phase 0."""
    steps, shared = a.steps_to(b), math.gcd(a.period, b.period)
    if steps is None or steps % shared:
        return None
    turns = b.period // shared
    return a.shift(a.period * (steps // shared * pow(a.period // shared, -1, turns) % turns))
