"""Named seasons. A season reads each date's phase off the local clock, and never counts rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..errors import ModelError
from .frequencies import Frequency, open_days
from .stamps import DAY, HOUR, WEEK, Stamps, first_days
from .text import MONTHS, WEEKDAYS
from .zones import Counts

_MINUTE = HOUR // 60
_NIGHT = np.timedelta64(4, "h")  # a shorter absence round midnight is missing data
_WHOLE_DAY = np.timedelta64(20, "h")  # with room for a clock change
# In periods. A longer absence is missing data.
_LONGEST_HOLIDAY = {"business_day": 2, "time_of_week": 2, "time_of_day": 16}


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
    thursday = stamps.days - stamps.weekdays + 3  # an ISO week belongs to the year of its Thursday
    return np.minimum(_in_year(thursday)[0] // 7, 51)


def _business_day(stamps: Stamps) -> Counts:
    if (weekend := stamps.weekdays > 4).any():
        raise ModelError(
            f'{stamps.text(int(weekend.argmax()))} is on a weekend, which has no phase in "business_day". '
            'Drop such rows, or use "day_of_week" or "time_of_week".'
        )
    return stamps.weekdays


def _date_name(k: int) -> str:
    day = np.datetime64(k, "D").item()
    return f"{MONTHS[day.month - 1][:3]} {day.day:02}"


def _slot_name(schedule: Frequency, k: int) -> str:
    if not schedule.times:
        return WEEKDAYS[[day for day in range(7) if schedule.weekmask[day] == "1"][k]]
    day, time = divmod(schedule.times[k], DAY)
    clock = str(np.datetime64(time // 10**9, "s"))[11:].removesuffix(":00")
    return f"{WEEKDAYS[day]} {clock}" if schedule.unit == "week" else clock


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
CYCLES = {"time_of_day": DAY, "time_of_week": WEEK}  # the seasons whose slots come from a record
NAMES = (*SEASONS, *CYCLES)


@dataclass(frozen=True, eq=False, repr=False)
class Season:
    """A named season, whose own phase `start` is phase 0. Unshifted, it equals its name.

    Attributes
    ----------
    zone : str or None
        That of the record that it was made from. Without one, stamps are read on their own clock.
    slots, schedule : int, and Frequency or None
        For the `CYCLES`: how many slots there are, and when. Without a schedule, each record gives one.
    """

    name: str
    start: int = 0
    zone: str | None = None
    slots: int = 0
    schedule: Frequency | None = None

    @property
    def period(self) -> int:
        return self.slots or SEASONS[self.name].period

    @property
    def frequency(self) -> Frequency:
        if self.name in SEASONS:
            return SEASONS[self.name].frequency
        return self.schedule or _even_slots(CYCLES[self.name], self.slots)

    def made_from(self, stamps: Stamps) -> Season:
        """The season with the zone and the slots of a record, where it has none yet."""
        return replace(self.with_slots_of(stamps), zone=self.zone or stamps.zone_name)

    def with_slots_of(self, stamps: Stamps) -> Season:
        """The season with a schedule. If the record does not show all the slots, they are evenly spaced."""
        if self.name in SEASONS or self.schedule:
            return self
        stamps = self.steadied(stamps)
        schedule = _slots_used(stamps, CYCLES[self.name])
        used = count_slots(schedule)
        if self.slots not in (0, used):
            schedule = self.frequency
            within_hours = len(schedule.times) > 1 and not HOUR % schedule.times[1]
            if not (schedule.holds(stamps).all() or within_hours) or count_slots(schedule) != self.slots:
                raise ModelError(
                    f'The model has {self.slots} phases, but these stamps use {used} slots of "{self.name}". '
                    "Give a record that uses them all, or give the model the calendar of a fit to one."
                )
        return replace(self, slots=self.slots or used, schedule=schedule)

    def steadied(self, stamps: Stamps) -> Stamps:
        """Stamps on this season's clock, without the jitter that would put 07:59:58 in the wrong hour."""
        stamps = stamps.in_zone(self.zone)
        if self.name in SEASONS:
            jitters = self.frequency.timed and not stamps.step and len(stamps) > 1
            return _rounded(stamps, HOUR // 4) if jitters else stamps
        if self.schedule and not self.schedule.times:  # only the date matters
            return stamps
        times = stamps.time_within(DAY)
        if not (times % _MINUTE).any() or not (self.schedule or (len(stamps) > 1 and not stamps.step)):
            return stamps
        if self.schedule:
            step = float(self.schedule.spacing)
        else:
            step = np.median(np.diff(stamps.instants.view(np.int64))) * stamps.tick
        for unit in (15 * _MINUTE, 5 * _MINUTE, _MINUTE, 10**9):
            if self.schedule and any(time % unit for time in self.schedule.times):
                continue
            if np.abs((times + unit // 2) % unit - unit // 2).max() <= 0.02 * min(step, 5 * unit):
                return _rounded(stamps, unit)
        return stamps

    def phases(self, stamps: Stamps) -> Counts:
        stamps = stamps.in_zone(self.zone)
        if self.name in SEASONS:
            return (SEASONS[self.name].phase(stamps) - self.start) % self.period
        return (self.with_slots_of(stamps).frequency.measure(stamps) - self.start) % self.period

    def allows_step(self, stamps: Stamps, rows: Counts) -> Any:
        """Whether each of `rows`, which is not one step after the row before it, may follow that row."""
        frequency, before, after = self.frequency, stamps[rows - 1], stamps[rows]
        steps = frequency.measure(after) - frequency.measure(before)
        if self.name in ("day_of_year", "week"):  # 29 February and week 53 have no phase of their own
            absent = frequency.stamps(frequency.measure(before) + frequency.steps[0], before)
            return (steps == 2 * frequency.steps[0]) & (self.phases(absent) == self.phases(before))
        if self.name in SEASONS and self.name != "business_day":
            return np.zeros(len(rows), bool)
        longest = _LONGEST_HOLIDAY[self.name] * self.period
        usual = len(stamps) < 4 or 2 * len(rows) <= len(stamps) - 1  # or it has another frequency
        allowed = usual & (steps > 1) & ((steps <= longest + 1) | (open_days(stamps.freq) is not None))
        if frequency.times:
            # The first and the last slot that is left out, on the local clock.
            clock, start = Stamps(before.wall).finer(frequency.tick), frequency.measure(before)
            first, last = (frequency.stamps(start + k, clock).wall for k in (1, steps - 1))
            # Whole days may be absent. Where there is a closing time, the day may also be cut short.
            closes = frequency.spacing * len(frequency.times) < frequency.cycle
            overnight = closes & (after.days > before.days) & (after.wall - before.wall > _NIGHT)
            allowed &= overnight | (after.wall - first >= _WHOLE_DAY)
            # The clock skips slots when it goes forward, and repeats them when it goes back.
            jump = (after.offsets - before.offsets).view("m8[s]")
            allowed |= (steps > 1) & (last - first < jump)
            allowed |= (steps < 1) & (after.offsets < before.offsets) & (after.wall - jump <= first)
        return allowed & frequency.holds(after)

    def shift(self, j: int) -> Season:
        """The calendar whose phase k is this one's phase k + j."""
        return replace(self, start=(self.start + j) % self.period)

    def phase_names(self) -> list[str] | None:
        own = [(k + self.start) % self.period for k in range(self.period)]
        if self.name in SEASONS:
            return [SEASONS[self.name].name(k) for k in own]
        return [_slot_name(self.schedule, k) for k in own] if self.schedule else None

    def to_json(self) -> dict[str, Any]:
        schedule = self.schedule and asdict(self.schedule)
        return dict(season=self.name, start=self.start, clock=self.zone, slots=self.slots, schedule=schedule)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, str):
            return self.name == other and not self.start
        return isinstance(other, Season) and self.to_json() == other.to_json()

    def __hash__(self) -> int:
        return hash(self.name)

    def __str__(self) -> str:
        first = (self.phase_names() or [f"slot {self.start}"])[0] if self.start else ""
        return f"{self.name} from {first}" if first else self.name

    def __repr__(self) -> str:
        if self.zone:
            return f"<{self} in {self.zone}>"
        return f"<{self}>" if self.start else repr(self.name)


def count_slots(schedule: Frequency) -> int:
    """The number of slots in a day or week of a season's schedule."""
    return len(schedule.times) or schedule.weekmask.count("1")


def _rounded(stamps: Stamps, unit: int) -> Stamps:
    unit //= stamps.tick
    off = (stamps.wall.view(np.int64) + unit // 2) % unit - unit // 2
    error = off.view(stamps.instants.dtype.str.replace("M", "m"))
    return Stamps(stamps.instants - error, stamps.zone, stamps.wall - error)


def _even_slots(cycle: int, count: int) -> Frequency:
    """`count` slots that divide the cycle evenly. Five to seven slots of a week are its days from Monday."""
    if cycle == WEEK and 5 <= count <= 7:
        return Frequency("business_day", weekmask=("1" * count).ljust(7, "0"))
    times = tuple(range(0, cycle, cycle // count)) if not cycle % (count * 10**6) else (0,)
    return Frequency("week" if cycle == WEEK else "day", times=times)


def _slots_used(stamps: Stamps, cycle: int) -> Frequency:
    """The slots that a record uses. A stray stamp makes none, and is refused when the record is checked."""
    one_a_day = cycle == WEEK and len(np.unique(stamps.days)) == len(stamps)
    slots, uses = np.unique(stamps.weekdays if one_a_day else stamps.time_within(cycle), return_counts=True)
    slots = slots[(10 * uses > np.median(uses)) & ((uses > 1) | (np.median(uses) < 4))].tolist()
    if one_a_day:
        return Frequency("business_day", weekmask="".join(str(int(day in slots)) for day in range(7)))
    return Frequency("week" if cycle == WEEK else "day", times=tuple(slots))
