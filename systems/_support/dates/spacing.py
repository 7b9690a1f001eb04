"""The step of a record's stamps. One row out of step would shift the phase of every later one."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .frequencies import HALF_MONTHS, Frequency, as_frequency, on_days_of_month
from .stamps import DAY, HOUR, WEEK, Stamps, first_days

OWN_TIMES = (
    "If the samples were taken at uneven times, use a model from discretize and pass times=table.index."
)


def disorder(stamps: Stamps, name: str) -> str:
    """What is wrong if the stamps do not rise; "" if they do."""
    if stamps.step:
        return ""
    if (absent := np.isnat(stamps.instants)).any():
        return (
            f"The index of {name} has no stamp (NaT) in row {absent.argmax()}. Fill it in, or drop the row."
        )
    ticks = stamps.instants.view(np.int64)
    if not (back := ticks[1:] <= ticks[:-1]).any():
        return ""
    order = np.argsort(ticks, kind="stable")
    if (again := order[1:][np.diff(ticks[order]) == 0]).size:
        return (
            f"The index of {name} repeats the stamp {stamps.text(again.min())}. Keep one row each, as with "
            f"{name}.groupby(level=0).mean(); at a clock change, give it a time zone. {OWN_TIMES}"
        )
    row = int(back.argmax())
    return (
        f"The index of {name} is out of order: {stamps.text(row + 1)} comes after {stamps.text(row)}. "
        f"Sort the rows by time, as with {name}.sort_index()."
    )


def frequency_of(stamps: Stamps, periods: Collection[int] = ()) -> Frequency | None:
    """The frequency of rising stamps, from the first on. Uneven steps may repeat with one of `periods`."""
    if stamps.freq is not None and (stated := as_frequency(stamps.freq, stamps)) is not None:
        # pandas moves a DateOffset in true time or on the clock, depending on how the index was made.
        doubtful = stated.times or type(stamps.freq).__name__ == "DateOffset"
        if not doubtful or _follows(stamps, stated):
            return stated
    if len(stamps) < 2:
        return None
    if 0 < stamps.step <= HOUR or (stamps.zone is None and 0 < stamps.step < 24 * DAY):
        whole_days = stamps.dated and not stamps.step % DAY
        return Frequency("day", (stamps.step // DAY,)) if whole_days else Frequency("elapsed", (stamps.step,))
    tried = []
    for frequency, steps in _ways(stamps):
        if steps[0] > 0 and (steps == steps[0]).all():
            return _with_steps(frequency, steps[:1], stamps)
        tried.append((frequency, steps))
    office = as_frequency("bh", stamps) if stamps.dated and len(stamps) > 2 else None
    if office and _follows(stamps, office):
        return office
    if stamps.dated and (daily := _opening_hours(stamps, periods)) and _follows(stamps, daily):
        return daily
    for frequency, steps in tried:
        for p in sorted(periods):
            if len(steps) >= 2 * p and steps.min() > 0 and (steps[p:] == steps[:-p]).all():
                return _with_steps(frequency, steps[:p], stamps)  # an uneven schedule, as from discretize
    return None


def open_each_week(record: Stamps, others: Stamps) -> Any:
    """Whether a record uses the time of the week of each of the `others`, or is too short to tell.

    One absence from Monday to Friday is a holiday, and not the rule.
    """
    first, last = record[[0, -1]].wall
    week = np.timedelta64(7, "D")
    passes = (others.wall - first) // week + (last - others.wall) // week + 1
    used = np.isin(others.time_within(WEEK), record.time_within(WEEK))
    return used | (passes < np.where(others.weekdays > 4, 1, 2))


def moves_by_an_hour(stamps: Stamps) -> bool:
    """Whether the times of day are those of the fullest day, and of the same day an hour earlier or later."""
    times = stamps.time_within(DAY)
    days, rows = np.unique(stamps.days, return_counts=True)
    used, fullest = np.unique(times), times[stamps.days == days[rows.argmax()]]
    moved = (np.union1d(fullest, (fullest + shift) % DAY) for shift in (-HOUR, HOUR))
    return len(days) > 2 and len(used) > len(fullest) and any(np.array_equal(used, each) for each in moved)


def _opening_hours(stamps: Stamps, periods: Collection[int]) -> Frequency | None:
    """The same times on each day that is used, if one of the `periods` is a whole number of such days."""
    times = tuple(np.unique(stamps.time_within(DAY)).tolist())
    if len(times) < 2 or len(stamps) <= 2 * len(times) or all(p % len(times) for p in periods):
        return None
    week = Stamps(np.arange(4, 11).view("M8[D]"))  # from a Monday
    mask = "".join(str(int(day)) for day in open_each_week(Stamps(stamps.days.view("M8[D]")), week))
    return (
        Frequency("business_day", (1,), mask, times=times) if "0" in mask else Frequency("day", times=times)
    )


def _follows(stamps: Stamps, frequency: Frequency) -> bool:
    stamps = stamps.finer(frequency.tick)
    even = np.diff(frequency.measure(stamps)) == frequency.sizes(stamps.tick)[0]
    return bool(even.all() and frequency.holds(stamps).all())


def rounded_step(stamps: Stamps) -> float:
    """The mean step in ticks, if all are within 1% of it, as at 30 Hz, where none is exact; else 0."""
    steps = np.diff(stamps.instants.view(np.int64))
    return float(steps.mean()) if len(steps) and np.ptp(steps) <= 0.01 * steps.mean() else 0.0


def usual_frequency(stamps: Stamps) -> tuple[Frequency, Any]:
    """The frequency that the stamps most nearly have, and the rows after which the step is another."""
    fits = []
    for frequency, steps in _ways(stamps):
        sizes, counts = np.unique(steps, return_counts=True)
        if (usual := sizes[counts.argmax()]) > 0:
            fits.append((_with_steps(frequency, usual[None], stamps), np.flatnonzero(steps != usual)))
    return min(fits, key=lambda fit: len(fit[1]))


def day_and_month_swapped(stamps: Stamps, name: str) -> str:
    """The message for months such as 01/02/2020 that a reader took for days of January; "" for others."""
    if not stamps.dated or (stamps.months % 12).any() or not np.ptp(stamps.months):
        return ""
    if stamps.day_of_month.max() != 12 or (np.diff(stamps.days) < 1).any():
        return ""
    return (
        f"The index of {name} has only 1 to 12 January of each year, so the day and the month were probably "
        "swapped when its file was read. State the format of the dates, as with dayfirst=True in pandas."
    )


def break_in(stamps: Stamps, name: str, frequency: Frequency, row: int, other_cure: str) -> str:
    """The message for a step, after `row`, that is not the first of `frequency`."""
    if swapped := day_and_month_swapped(stamps, name):
        return swapped
    before, after = stamps.text(row), stamps.text(row + 1)
    problem = f"goes from {before} to {after}, which is not its usual step"
    expected = frequency.after(stamps[max(row - 30, 0) : row + 30], np.array([1]), min(row, 30))
    if expected.instants[0] < stamps.instants[row + 1]:
        problem = f"is missing the stamp {expected.text(0)}: it goes from {before} to {after}"
        if stamps.dated and stamps.zone is None and expected.text(0)[11:16] == "02:00":
            problem += " (if the clocks changed then, give it a time zone with tz_localize)"
    return (
        f"The index of {name} {problem}. That would shift the phase of every later sample. Put it on a "
        f"regular grid with {name}.asfreq or {name}.reindex, which make absent rows gaps; or, {other_cure}. "
        f"{OWN_TIMES}"
    )


def uneven_row(counts: Any, periods: Collection[int]) -> int | None:
    """The first row after which numbers that count time leave their usual step."""
    steps = np.diff(counts)
    if not len(steps):
        return None
    usual = np.median(steps)
    odd = np.abs(steps - usual) > 0.25 * usual if usual > 0 else steps <= 0
    if not odd.any():
        return None
    repeats = (len(steps) >= 2 * p and np.abs(steps[p:] - steps[:-p]).max() <= 0.01 * usual for p in periods)
    return None if steps.min() >= 0 and usual > 0 and any(repeats) else int(odd.argmax())


def _with_steps(frequency: Frequency, steps: Any, stamps: Stamps) -> Frequency:
    return replace(
        frequency, steps=tuple(s * (stamps.tick if frequency.timed else 1) for s in steps.tolist())
    )


def _ways(stamps: Stamps) -> Iterator[tuple[Frequency, Any]]:
    """Each way of counting that suits the stamps, with their steps. Short records may fit several."""
    for frequency in _units(stamps):
        yield frequency, np.diff(frequency.measure(stamps))


def _units(stamps: Stamps) -> Iterator[Frequency]:
    if not stamps.dated:
        yield Frequency("elapsed")
        return
    shortest = int(np.diff(stamps.wall.view(np.int64)).min()) * stamps.tick
    wander = int(np.ptp(stamps.time_within(DAY)))
    # One reading a day may move by an hour, as where the clock skips its usual time.
    daily = wander <= HOUR and shortest > 12 * HOUR
    if shortest >= 24 * DAY and np.ptp(stamps.day_of_month) <= 6:
        yield Frequency("month")
    if not wander:
        yield Frequency("day")
    # With steps of an hour or less, a wall clock that looks regular at a clock change has lost samples.
    if stamps.zone is not None and (shortest > HOUR or np.diff(stamps.days).max() > 1):
        yield Frequency("clock")
    yield Frequency("elapsed")
    if daily and wander:
        yield Frequency("day")
    if daily and Frequency("business_day").holds(stamps).all():
        yield Frequency("business_day")
    if daily and shortest >= 3 * DAY:
        remaining = first_days(stamps.months + 1) - 1 - stamps.days
        if shortest >= 24 * DAY and remaining.max() <= 6:  # such as the last Friday
            yield Frequency("month")
        days = tuple(np.unique(np.where(remaining, stamps.day_of_month, 31)).tolist())
        even = np.ptp(np.diff(days, append=days[0] + 30)) <= 5
        if days in HALF_MONTHS.values() or (even and 2 < 2 * len(days) <= len(stamps)):
            yield on_days_of_month(days)
