"""The phases of a record's rows: from its dates where there is a calendar, and else by counting."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..dates import spacing
from ..dates.calendars import Calendar, Grid, first_phase, read_period
from ..dates.frequencies import Frequency, as_frequency
from ..dates.seasons import CYCLES, SEASONS, Season, count_slots
from ..dates.stamps import DAY, HOUR, WEEK, Stamps
from ..dates.zones import Counts
from ..errors import ModelError, warn
from .records import Table
from .time_columns import may_be_time

# Evenly spaced stamps may skip or repeat a phase of these.
_UNEVEN_SEASONS = ("hour", "hour_of_week", "business_day", "day_of_year", "week")


class Phases(NamedTuple):
    """The phase of the first row, and of `each` row unless they just count on from there."""

    first: int = 0
    each: Counts | None = None
    dated: bool = False  # whether they were read from dates

    @classmethod
    def of(cls, each: Counts, period: int) -> "Phases":
        steps = np.diff(each)
        return cls(int(each[0]), None if ((steps == 1) | (steps == 1 - period)).all() else each, True)

    def array(self, rows: int, period: int) -> Counts:
        return (self.first + np.arange(rows)) % period if self.each is None else self.each


def record_phases(
    table: Table,
    calendar: Calendar | None = None,
    periods: Collection[int] = (),
    *,
    given: bool = False,
    own_times: bool = False,
) -> Phases:
    """Check a record's time, and read its phases from it.

    `periods` are those of the models that will take it. If the phases are `given`, its steps may be any.
    If the samples come with their `own_times`, the table's time plays no part and the rows are counted.
    """
    if own_times:
        return Phases()
    stamps, time = table.stamps, table.time
    if time.doubt and not given:
        if calendar is not None:
            raise ModelError(time.doubt)
        warn(f"{time.doubt} Until then the rows are counted, and their time is not checked.")
    if stamps is None or not len(stamps):
        if periods and not given and not time.doubt and not _counts_break(table, periods) and calendar:
            _warn_of_unread_time(table, calendar)
        return Phases()
    problem = spacing.disorder(stamps, table.name)
    if calendar is not None and stamps.dated and not given:
        if problem:
            raise ModelError(problem)
        stamps = stamps.in_zone(calendar.zone, table.name)
        phases = _in_calendar(stamps, table.name, calendar)
        if isinstance(calendar, Grid):
            warn_of_drift(stamps, calendar.frequency, calendar.period, phases.first, calendar.first)
        return phases
    if not problem and not given:
        if calendar is not None and stamps.instants.view(np.int64)[0]:
            _warn_of_unread_time(table, calendar, "The elapsed time")
        if (frequency := spacing.frequency_of(stamps, periods)) is None:
            problem = _irregularity(stamps, table.name)
        for period in periods if frequency and stamps.dated else ():
            warn_of_drift(stamps, frequency, period)
    if problem:
        # Only an index of times leaves no doubt that the rows were meant to follow it.
        typed = not time.columns and table.pandas and _holds_times(table.rows)
        if time.sure and (typed or max(periods, default=1) > 1):
            raise ModelError(problem)
        if periods:
            warn(problem)
    return Phases()


def is_regular(stamps: Stamps, calendar: Calendar | None, periods: Collection[int]) -> bool:
    """Whether `record_phases` would find no fault with these stamps."""
    if spacing.disorder(stamps, ""):
        return False
    if calendar is None or not stamps.dated:
        return spacing.frequency_of(stamps, periods) is not None or not _irregularity(stamps, "")
    with suppress(ModelError):
        return _in_calendar(stamps, "", calendar).dated
    return False


def calendar_for(table: Table, calendar: Calendar | None) -> Calendar | None:
    """The calendar of a model that is fitted to this record. It takes the record's zone and slots."""
    stamps = table.stamps
    if calendar is not None and stamps and stamps.dated and not spacing.disorder(stamps, table.name):
        return calendar.made_from(stamps)
    return calendar


def fit_calendar(table: Table, period: object, *, given: bool = False) -> tuple[int, Calendar | None, Phases]:
    """The period of a fit to this record, its calendar, and the rows' phases. `period` may be a season."""
    stamps = table.stamps
    if isinstance(period, str) and period in CYCLES:
        if problem := table.time.doubt or (stamps and spacing.disorder(stamps, table.name)):
            raise ModelError(problem)
        period = calendar_for(table, Season(period))
        if stamps and stamps.zone_name == "UTC" and spacing.moves_by_an_hour(stamps):
            warn(
                f"{table.name} is in UTC, and its times of day move by an hour, as opening hours do at a "
                "clock change. That mixes neighbouring slots. Convert it to its local time zone."
            )
    p, season = read_period(period)
    phases = record_phases(table, season, {p}, given=given)
    if season is not None or given or not stamps or not stamps.dated or spacing.disorder(stamps, table.name):
        return p, calendar_for(table, season), phases
    frequency = spacing.frequency_of(stamps, {p}) or _nominal(stamps)
    grid = None if frequency is None else Grid.at(stamps, frequency, p)
    if frequency is None or grid is None or len(_breaks(stamps, grid)):
        if p > 1 and len(stamps) > 1 and not _irregularity(stamps, table.name):
            warn(
                f"No calendar has the steps of {table.name}, so the model will count the rows of any record "
                "from phase 0, whatever their dates. Give phase= with a record that starts in another phase."
            )
        return p, None, phases
    hourly = frequency == SEASONS["hour"].frequency and stamps.zone is not None
    if hourly and not _drift(stamps, frequency, p):  # it will at the next clock change
        year = np.arange(0, 366 * 24, 30 * 24) // p * p  # the same phase, each month
        warn_of_drift(grid.stamps(year), frequency, p, rows=year)
    return p, grid, Phases(dated=True)


def warn_of_drift(
    stamps: Stamps,
    frequency: Frequency | None,
    period: int,
    first: int = 0,
    origin: Stamps | None = None,
    rows: Counts | None = None,
) -> None:
    """Warn if counting `period` rows slips against the season that it resembles."""
    if frequency is not None and (season := _drift(stamps, frequency, period, first, origin, rows)):
        causes = {"day_of_year": "leap days", "week": "years of 53 weeks"}
        cause = causes.get(season, "clock changes" if frequency.timed else "holidays")
        warn(
            f"A period of {period} rows drifts against the calendar, because of {cause}. "
            f'Use the season "{season}" as the period of the fit, or as the calendar of the model.'
        )


def _drift(
    stamps: Stamps,
    frequency: Frequency,
    period: int,
    first: int = 0,
    origin: Stamps | None = None,
    rows: Counts | None = None,
) -> str:
    """The name of that season, or "". Row 0 is in phase `first`, and `origin` is in phase 0."""
    if (frequency.timed and stamps.zone is None) or not (name := _season_like(frequency, period)):
        return ""
    if rows is None:  # a slip lasts, so a few thousand rows show it
        rows = np.unique(np.linspace(0, len(stamps) - 1, min(len(stamps), 2000)).astype(np.int64))
        stamps = stamps[rows]
    if frequency.timed:
        start = stamps if origin is None or origin.zone is None else origin
        return name if (stamps.offsets != start.offsets[0]).any() else ""
    if frequency.unit == "business_day":
        position, cycle = replace(frequency, holidays=()).measure, period
    else:
        position, cycle = Season(name).phases, SEASONS[name].period
    slip = (position(stamps) - (first + rows) % period) % cycle
    return name if (slip != (slip[0] if origin is None else position(origin)[0] % cycle)).any() else ""


def _season_like(frequency: Frequency, period: int) -> str:
    """The season that `period` steps follow until a clock change, holiday or leap year; or ""."""
    plain = replace(frequency, holidays=())
    for name in _UNEVEN_SEASONS:
        near = (SEASONS[name].period, period) in ((period, period), (365, 366), (52, 53))
        if near and SEASONS[name].frequency == plain:
            return name
    if frequency.unit == "business_day" and frequency.steps == (1,):
        return (
            "time_of_week" if period == frequency.weekmask.count("1") * max(len(frequency.times), 1) else ""
        )
    span = sum(frequency.steps) * period if frequency.unit == "elapsed" and period > 1 else 0
    return next((name for name, cycle in CYCLES.items() if cycle * len(frequency.steps) == span), "")


def _holds_times(index: Any) -> bool:
    return index.inferred_type.startswith(("date", "timedelta", "period")) or index.dtype.kind in "Mm"


def _nominal(stamps: Stamps) -> Frequency | None:
    """The round step that a logger with a little jitter aims at."""
    if not (mean := spacing.rounded_step(stamps) * stamps.tick):
        return None
    rounded = (round(mean / unit) * unit for unit in (60 * 10**9, 10**9, 10**6))
    return next((Frequency("elapsed", (step,)) for step in rounded if abs(step - mean) < 1e-3 * mean), None)


def _counts_break(table: Table, periods: Collection[int]) -> bool:
    """Warn if numbers that seem to count time do not rise evenly. Returns whether it warned."""
    counts = table.time.counts
    if counts is None:
        return False
    place = "time column" if table.time.columns else "index"
    if (blank := np.isnan(counts)).any():
        warn(
            f"The {place} of {table.name} is empty in row {blank.argmax()}. If that row is a total, drop it."
        )
        return True
    if (row := spacing.uneven_row(counts, periods)) is None:
        return False
    warn(
        f"The {place} of {table.name} goes from {counts[row]:.10g} to {counts[row + 1]:.10g}, which is not a "
        "usual step forward. If it counts time, rows are missing, repeated or out of order, which shifts the "
        "phase of later samples: sort them, and mark gaps with NaN. If each row is one step, pass the values "
        f"alone. If they came from a file with decimal commas, read it with decimal=','. {spacing.OWN_TIMES}"
    )
    return True


def _warn_of_unread_time(table: Table, calendar: Calendar, place: str = "") -> None:
    """A calendar is about to count rows. Warn if the table seems to say when they are."""
    if calendar.period > 1 and (place := place or may_be_time(table.rows, table.other_columns)):
        warn(
            f"{place} of {table.name} may be its time, but holds text or numbers and not dates, so the rows "
            f"are counted and the calendar {calendar!r} is not used. Convert it, as with pandas.to_datetime; "
            "or give phase=; or, if counting is right, pass the values alone."
        )


def _irregularity(stamps: Stamps, name: str) -> str:
    if len(stamps) < 3 or stamps.freq is not None or spacing.rounded_step(stamps):
        return ""
    frequency, odd = spacing.usual_frequency(stamps)
    if not len(odd):
        return ""
    cure = f"if each row is one step, pass {name}.reset_index(drop=True) or the values alone"
    return spacing.break_in(stamps, name, frequency, int(odd[0]), _if_closed(stamps, frequency, odd) + cure)


def _if_closed(stamps: Stamps, frequency: Frequency, odd: Counts) -> str:
    """For a message, the season to use if the steps after the `odd` rows may be nights or holidays."""
    if not stamps.dated or frequency.length > 1.5 * DAY or not np.diff(stamps.days)[odd].all():
        return ""
    if frequency.length < DAY:
        return 'if these are closing times or holidays, use the season "time_of_day" or "time_of_week"; or, '
    season = "business_day" if frequency.unit == "business_day" else "time_of_week"
    return f'if these are holidays, use the season "{season}"; or, '


def _breaks(stamps: Stamps, grid: Grid) -> Counts:
    """The rows that are off the grid, or are not one step after the row before."""
    frequency = grid.frequency
    size = frequency.steps[0] * (DAY if frequency.unit == "day" else 1)
    even = frequency.unit == "elapsed" or (frequency.unit == "day" and stamps.zone is None)
    if even and len(frequency.steps) == 1 and stamps.step == size:
        stamps = stamps[:1]
    if frequency.unit == "month" and 0 < stamps.step < 14 * DAY:
        return np.array([1])
    counts, on_grid = grid.count(stamps)
    return np.flatnonzero(~on_grid | (np.diff(counts, prepend=counts[0] - 1) != 1))


def _in_calendar(stamps: Stamps, name: str, calendar: Calendar) -> Phases:
    if isinstance(calendar, Season) and calendar.name in CYCLES and stamps.step and not WEEK % stamps.step:
        rows = 3 * WEEK // stamps.step  # even steps on a steady clock repeat these weeks for ever
        if len(stamps) > rows and stamps.keeps_its_clock:
            start = _in_calendar(stamps[:rows], name, calendar)
            if start.each is None:
                return start
    if isinstance(calendar, Grid):
        grid, counts_on = calendar, True
    else:
        calendar = calendar.with_slots_of(stamps)
        stamps = calendar.steadied(stamps)
        quarters = calendar.name == "quarter"
        origin = Stamps((stamps.months[:1] // 3 * 3).view("M8[M]")) if quarters else stamps[:1]
        grid = Grid(origin, calendar.frequency, clock=calendar.zone or stamps.zone_name)
        counts_on = calendar.name not in _UNEVEN_SEASONS or (grid.frequency.timed and stamps.keeps_its_clock)
    breaks = _breaks(stamps, grid)
    if counts_on and not len(breaks):
        phases = Phases(first_phase(calendar, stamps), None, True)
    else:
        phases = Phases.of(calendar.phases(stamps), calendar.period)
    if len(breaks) and breaks[0] and isinstance(calendar, Season):
        breaks = breaks[~calendar.allows_step(stamps, breaks)]
    stated = as_frequency(stamps.freq, stamps) if len(stamps) == 1 and not grid.frequency.times else None
    if len(breaks) or (stated and abs(np.log(stated.length / grid.frequency.length)) > 0.5):
        raise ModelError(_misfit(stamps, name, calendar, grid, breaks))
    return phases


def _misfit(stamps: Stamps, name: str, calendar: Calendar, grid: Grid, breaks: Counts) -> str:
    """Why a record does not follow a calendar, given the rows that break with it."""
    row, wanted = int(breaks[0]) if len(breaks) else 0, grid.frequency
    by_slots = isinstance(calendar, Season) and calendar.name in CYCLES
    if by_slots and wanted.times and stamps.step > HOUR and not stamps.keeps_its_clock:
        return (
            f"The steps of {name} are in true time, so a clock change moves them off the slots of "
            f"{calendar!r}. Use an integer period, or convert {name} to UTC before the fit."
        )
    if by_slots and stamps.step and WEEK % stamps.step:
        return (
            f"The step of {name} does not divide a day, so it has no slots in {calendar!r}. Resample {name}."
        )
    own = spacing.frequency_of(stamps) or (spacing.usual_frequency(stamps)[0] if len(stamps) > 1 else None)
    # The mean step of a schedule with closing times says little, so there most rows must be out of step.
    comparable = 3 * len(breaks) > len(stamps) or not (wanted.times or wanted.weekmask != "1111100")
    differs = own and comparable and len(wanted.steps) == 1 and abs(np.log(own.length / wanted.length)) > 0.05
    if own and differs and (len(stamps) != 2 or own.length < wanted.length):
        return spacing.day_and_month_swapped(stamps, name) or (
            f"{name} has the frequency {own}, but the calendar {calendar!r} has {wanted}. "
            f"Resample {name}, or pass its values alone to count the rows from phase 0."
        )
    if by_slots and not np.all(wanted.holds(stamps[[row]])):
        return (
            f"{name} has the stamp {stamps.text(row)}, which is in none of the {count_slots(wanted)} slots "
            f"of the calendar {calendar!r}. Drop that row, or move it onto a slot."
        )
    if not row:
        return (
            f"{name} starts at {stamps.text(0)}, between two steps of the calendar {calendar!r}. Move its "
            "stamps onto those steps, or state the phases with phase=."
        )
    frequency = grid.frequency.turned(int(grid.count(stamps[[row - 1]])[0][0]))
    cure = "if each row is one step, give phase="
    if not by_slots and calendar != "business_day":
        cure = _if_closed(stamps, wanted, breaks - 1) + cure
    return spacing.break_in(stamps, name, frequency, row - 1, cure)


def check_same(table: Table, other: Table) -> None:
    """Refuse two tables whose rows are not for the same times."""
    a, b, names = table.stamps, other.stamps, f"{table.name} and {other.name}"
    if a is not None and b is not None:
        if len(a) != len(b):
            detail = f"{table.name} has {len(a)} rows and {other.name} has {len(b)}"
        elif (row := _first_difference(a, b)) is None:
            return
        else:
            detail = f"row {row} is {a.text(row)} in {table.name} and {b.text(row)} in {other.name}"
    elif not (table.pandas and other.pandas) or table.rows.equals(other.rows):
        return
    elif len(table.rows) != len(other.rows):
        detail = f"{table.name} has {len(table.rows)} rows and {other.name} has {len(other.rows)}"
    else:
        pairs = enumerate(zip(table.rows, other.rows, strict=True))
        if (found := next(((k, x, y) for k, (x, y) in pairs if x != y), None)) is None:
            return
        detail = f"row {found[0]} is {found[1]} in {table.name} and {found[2]} in {other.name}"
    raise ModelError(
        f"{names} must have the same index, but {detail}. Align them with {other.name}.reindex, "
        f"or pass {other.name}.to_numpy() to pair the rows by position."
    )


def _first_difference(a: Stamps, b: Stamps) -> int | None:
    if a.dated != b.dated:
        return 0
    alike = (a.zone is None) == (b.zone is None)
    differs = a.instants != b.instants if alike else a.wall != b.wall
    if not differs.any():
        return None
    # Month starts, month ends and periods are one frequency.
    if a.dated and len(a) > 1 and (np.diff(a.months) > 0).all() and np.diff(a.days).min() >= 24:
        for size in (1, int(np.diff(a.months).min())):
            if (a.months // size == b.months // size).all():
                return None
    return int(differs.argmax())
