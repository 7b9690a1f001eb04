"""Calendars, which tie a model's phases to dates: a named season, or an origin and a frequency."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np

from .. import arguments as read
from ..errors import MAX_PERIOD, ModelError, warn
from . import zones
from .frequencies import UNITS, Frequency, as_frequency, read_frequency
from .seasons import CYCLES, NAMES, SEASONS, Season, count_slots
from .stamps import DAY, HOUR, NANOSECONDS, Stamps, read_stamps
from .text import MONTHS
from .zones import Counts


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """Steps of one frequency, with phase 0 at the one stamp `first`. It unpacks as (origin, freq).

    `clock` is the zone of the record that it was made from. Grids of earlier releases have none.
    """

    first: Stamps
    frequency: Frequency
    period: int = 1
    clock: str | None = None

    @classmethod
    def at(cls, first: Stamps, frequency: Frequency, period: int = 1) -> Grid:
        """A grid from the first of some stamps, that holds no object of the library that they came from."""
        clock, first = first.zone_name, first[[0]]
        exact = next(unit for unit in NANOSECONDS if first.instants.astype(f"M8[{unit}]") == first.instants)
        zone = first.zone and zones.read_zone(zones.zone_name(first.zone, first.instants))
        return cls(Stamps(first.instants.astype(f"M8[{exact}]"), zone, first.wall), frequency, period, clock)

    @property
    def zone(self) -> str | None:
        """The zone to which stamps are converted."""
        return self.clock or getattr(self.first.zone, "key", None)

    def made_from(self, stamps: Stamps) -> Grid:
        """The grid with the zone of a record, if its origin has none."""
        return self if self.clock or self.first.zone else replace(self, clock=stamps.zone_name)

    def count(self, stamps: Stamps, jitter: float = 0.02) -> tuple[Counts, Any]:
        """The steps from the origin to each stamp, and whether it is on the grid, to a `jitter` of a step."""
        frequency, first = self.frequency, self.first
        if first.zone is None or frequency.unit != "elapsed":
            stamps = stamps.in_zone(self.zone)
        if (first.zone is None) != (stamps.zone is None):
            first, stamps = Stamps(first.wall), Stamps(stamps.wall)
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
        if not j:
            return self
        moved = Grid.at(self.stamps(np.array([j])), self.frequency.turned(j), self.period)
        return replace(moved, clock=self.clock)

    def phase_names(self) -> list[str] | None:
        """The names of a season whose phases these resemble, if there is one."""
        stamps = self.stamps(np.arange(min(self.period, 365)))
        for name, rule in SEASONS.items():
            drifts = name in ("week", "day_of_year")
            if (rule.period, rule.frequency) == (self.period, self.frequency) and not drifts:
                return Season(name, int(Season(name).phases(stamps)[0])).phase_names()
        if self.frequency.unit == "month" and len(self.frequency.steps) == self.period > 1:
            return [MONTHS[month % 12][:3] for month in stamps.months]
        return None

    def to_json(self) -> dict[str, Any]:
        first = self.first
        zone = first.zone and zones.zone_name(first.zone, first.instants)
        origin = {"origin": str(first.wall[0]), "instant": str(first.instants[0])}
        return origin | {"zone": zone, "clock": self.clock} | asdict(self.frequency)

    def __iter__(self) -> Iterator[Any]:
        origin = self.first.wall[0]
        if self.first.zone is not None:
            utc = self.first.instants[0].astype("M8[us]").item()
            origin = datetime.replace(utc, tzinfo=zones.read_zone("UTC")).astimezone(self.first.zone)
        name = str(self.frequency)
        plain = len(self.frequency.steps) == 1 and as_frequency(name, self.first) == self.frequency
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
    season = calendar.with_slots_of(stamps)
    return int(season.phases(season.steadied(stamps[:1]))[0])


def read_period(period: object, name: str = "period", least: int = 1) -> tuple[int, Season | None]:
    """A number of phases or a season, as the number and the season's calendar."""
    if isinstance(period, str):
        period = Season(read.choice(period, f"{name}, if it is not an integer,", NAMES))
    if not isinstance(period, Season):
        return read.integer(period, name, least), None
    if period.name in CYCLES and not period.slots:
        raise ModelError(
            f"{period!r} has a phase for each slot that a dated record uses, and there is no such record. "
            f"Give the series its dates, or give {name} as the number of slots, with calendar={period!r}."
        )
    return period.period, period


def read_calendar(calendar: object, period: int) -> Calendar | None:
    """The calendar of a model with so many phases. For a constant model, a season sets the period."""
    if isinstance(calendar, str):
        name = read.choice(calendar, "calendar, if it is not (origin, freq),", NAMES)
        calendar = Season(name, slots=period if name in CYCLES else 0)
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
        raise ModelError(f"The origin of calendar, {first.text(0)}, is not a business day or hour. Move it.")
    return Grid.at(first, frequency, period)


def from_json(data: dict[str, Any] | None) -> Calendar | None:
    """The inverse of `to_json`. The model that is given the calendar sets its period."""
    if data is None:
        return None
    try:
        clock = data.get("clock")  # format version 1 has no clock and no slots
        for part in clock.split(" or ") if clock is not None else ():
            zones.read_zone(part)
        if "season" in data:
            name = read.choice(data["season"], "season", NAMES)
            slots = read.integer(data["slots"], "slots", 1) if name in CYCLES else 0
            schedule = _frequency_from(data["schedule"]) if slots and data["schedule"] else None
            if slots > MAX_PERIOD or (schedule and count_slots(schedule) != slots):
                raise ValueError("its slots do not match its schedule")
            return Season(name, 0, clock, slots, schedule).shift(read.integer(data["start"], "start"))
        zone = data["zone"] and zones.read_zone(data["zone"])
        instant, wall = (np.array([np.datetime64(data[key])]) for key in ("instant", "origin"))
        grid = Grid(Stamps(instant, zone, wall), _frequency_from(data), 1, clock)
        grid.count(read_stamps(grid.first, "origin"))
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError, IndexError) as error:
        raise ModelError(f"The stored calendar is damaged: {error}") from None
    return grid


def _frequency_from(data: dict[str, Any]) -> Frequency:
    steps, holidays, times, days = (
        tuple(read.integer(value, key, least) for value in data.get(key, ()))
        for key, least in (("steps", 1), ("holidays", None), ("times", 0), ("days", 1))
    )
    found = Frequency(
        read.choice(data["unit"], "unit", UNITS), steps, data["weekmask"], holidays, times, days
    )
    np.busdaycalendar(found.weekmask)
    rising = (np.diff([*times, found.cycle]) > 0).all() and (np.diff([*days, 32]) > 0).all()
    if not (steps and rising) or bool(days) != (found.unit == "days_of_month"):
        raise ValueError("its steps, times or days are not valid")
    return found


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
    short, long = sorted((a, b), key=lambda season: (season.period, season.schedule is not None))
    nested = (
        short.name == long.name and short.period == long.period and short.schedule in (None, long.schedule)
    )
    if not nested and all(season.name.startswith(("hour", "time_of")) for season in (a, b)):
        # A week that holds the day's slots on each of its days.
        day, week = (each.frequency.times or range(0, each.period * HOUR, HOUR) for each in (short, long))
        nested = [time % DAY for time in week] == [*day] * (long.period // short.period)
    if not nested or long.start % short.period != short.start:
        return None
    if a.zone and b.zone and a.zone != b.zone:
        warn(
            f"The calendars {a!r} and {b!r} have different zones. The result reads stamps on their own clock."
        )
        return replace(long, zone=None)
    return replace(long, zone=a.zone or b.zone)


def _common_grid(a: Grid, b: Grid) -> Grid | None:
    """The grid from a date on which both are in phase 0."""
    steps, shared = a.steps_to(b), math.gcd(a.period, b.period)
    if steps is None or steps % shared:
        return None
    turns = b.period // shared
    return a.shift(a.period * (steps // shared * pow(a.period // shared, -1, turns) % turns))
