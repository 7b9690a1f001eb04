"""The phases of a record's rows: from its dates where there is a calendar, and else by counting."""

from collections.abc import Collection
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..dates import spacing
from ..dates.calendars import SEASONS, Calendar, Grid, Season, first_phase, read_period, steadied
from ..dates.frequencies import Frequency, as_frequency
from ..dates.stamps import DAY, Stamps
from ..dates.zones import Counts
from ..errors import ModelError, warn
from .records import Table
from .time_columns import is_date_name

_LONGEST_HOLIDAY = 10  # business days; a longer absence is missing data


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
    table: Table, calendar: Calendar | None = None, periods: Collection[int] = (), *, given: bool = False
) -> Phases:
    """Check a record's time, and read its phases from it.

    `periods` are those of the models that will take it. If the phases are `given`, its steps may be any.
    """
    stamps, time = table.stamps, table.time
    if time.doubt and not given:
        if calendar is not None:
            raise ModelError(time.doubt)
        warn(f"{time.doubt} Until then the rows are counted, and their time is not checked.")
    if stamps is None or not len(stamps):
        if time.counts is not None and periods and not given:
            _check_counts(table, periods)
            if calendar is not None and is_date_name(table.time_label):
                warn(
                    f"{table.time_label!r} of {table.name} holds numbers and not dates, so the rows are "
                    "counted from phase 0. Convert it, as with pandas.to_datetime and its unit and origin."
                )
        return Phases()
    problem = spacing.disorder(stamps, table.name)
    if calendar is not None and stamps.dated and not given:
        if problem:
            raise ModelError(problem)
        phases = _in_calendar(stamps, table.name, calendar)
        if isinstance(calendar, Grid):
            warn_of_drift(stamps, calendar.frequency, calendar.period, phases.first, calendar.first)
        return phases
    if not problem and not given:
        if (frequency := spacing.frequency_of(stamps, periods)) is None:
            problem = _irregularity(stamps, table.name)
        for period in periods if frequency and stamps.dated else ():
            warn_of_drift(stamps, frequency, period)
    if problem:
        # Only an index of times leaves no doubt that the rows were meant to follow it.
        typed = not time.columns and table.pandas and _holds_times(table.rows)
        if typed or (time.sure and max(periods, default=1) > 1):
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


def fit_calendar(table: Table, period: object, *, given: bool = False) -> tuple[int, Calendar | None, Phases]:
    """The period of a fit to this record, its calendar, and the rows' phases. `period` may be a season."""
    p, season = read_period(period)
    phases, stamps = record_phases(table, season, {p}, given=given), table.stamps
    if season is not None or given or stamps is None or not stamps.dated:
        return p, season, phases
    if not len(stamps) or spacing.disorder(stamps, table.name):
        return p, None, phases
    frequency = spacing.frequency_of(stamps, {p}) or _nominal(stamps)
    if frequency is None:
        return p, None, phases
    grid = Grid.at(stamps, frequency, p)
    if len(_breaks(stamps, grid)):
        return p, None, phases
    if frequency.unit == "elapsed" and stamps.zone is not None and not _drifts(stamps, frequency, p):
        year = np.arange(0, 366 * DAY, 30 * DAY) // frequency.steps[0] // p * p  # the same phase, each month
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
    if frequency is not None and (season := _drifts(stamps, frequency, period, first, origin, rows)):
        cause = {"bu": "holidays", "ho": "clock changes", "da": "leap days", "we": "years of 53 weeks"}
        warn(
            f"A period of {period} rows drifts against the calendar, because of {cause[season[:2]]}. "
            f'Use the season "{season}" as the period of the fit, or as the calendar of the model.'
        )


def _drifts(
    stamps: Stamps,
    frequency: Frequency,
    period: int,
    first: int = 0,
    origin: Stamps | None = None,
    rows: Counts | None = None,
) -> str:
    """The name of that season, or "". Row 0 is in phase `first`, and `origin` is in phase 0."""
    for name, rule in SEASONS.items():
        near = rule.period == period or (rule.period, period) in ((365, 366), (52, 53))
        steps = (rule.frequency.unit, rule.frequency.steps) == (frequency.unit, frequency.steps)
        if not near or not steps or not _may_slip(name, stamps) or not rule.frequency.holds(stamps).all():
            continue
        if rows is None:  # a slip lasts, so a few thousand rows show it
            rows = np.unique(np.linspace(0, len(stamps) - 1, 2000).astype(np.int64))
            stamps = stamps[rows]
        slip = (Season(name).phases(stamps) - (first + rows) % period) % rule.period
        if origin is not None and origin.zone is not None and stamps.zone is not None:
            origin = Stamps(origin.instants, stamps.zone)
        start = slip[0] if origin is None else Season(name).phases(origin)[0]
        return name if (slip != start).any() else ""
    return ""


def _may_slip(season: str, stamps: Stamps) -> bool:
    """Whether evenly spaced stamps may skip or repeat a phase of the season."""
    if season.startswith("hour"):
        return stamps.zone is not None
    return season in ("business_day", "day_of_year", "week")


def _holds_times(index: Any) -> bool:
    return index.inferred_type.startswith(("date", "timedelta", "period")) or index.dtype.kind in "Mm"


def _nominal(stamps: Stamps) -> Frequency | None:
    """The round step that a logger with a little jitter aims at."""
    if not (mean := spacing.rounded_step(stamps) * stamps.tick):
        return None
    rounded = (round(mean / unit) * unit for unit in (60 * 10**9, 10**9, 10**6))
    return next((Frequency("elapsed", (step,)) for step in rounded if abs(step - mean) < 1e-3 * mean), None)


def _check_counts(table: Table, periods: Collection[int]) -> None:
    counts = table.time.counts
    if (row := spacing.uneven_row(counts, periods)) is not None:
        place = "time column" if table.time.columns else "index"
        warn(
            f"The {place} of {table.name} goes from {counts[row]:.10g} to {counts[row + 1]:.10g}, which is "
            "not a usual step forward. If it counts time, rows are missing, repeated or out of order, which "
            "shifts the phase of later samples: sort them, and mark gaps with NaN. If each row is one step, "
            "pass the values alone."
        )


def _irregularity(stamps: Stamps, name: str) -> str:
    if len(stamps) < 3 or stamps.freq is not None or spacing.rounded_step(stamps):
        return ""
    frequency, odd = spacing.usual_frequency(stamps)
    cure = f"if each row is one step, pass {name}.reset_index(drop=True) or the values alone"
    if frequency.unit == "business_day":
        cure = f'if these are holidays, use the season "business_day"; or, {cure}'
    return spacing.break_in(stamps, name, frequency, int(odd[0]), cure) if len(odd) else ""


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
    stamps = steadied(calendar, stamps)
    grid = calendar if isinstance(calendar, Grid) else Grid.at(stamps, calendar.frequency)
    if isinstance(calendar, Season) and calendar.name == "quarter":
        grid = Grid.at(Stamps((stamps.months[:1] // 3 * 3).view("M8[M]")), calendar.frequency)
    slips = isinstance(calendar, Season) and _may_slip(calendar.name, stamps)
    if not slips or (grid.frequency.timed and stamps.keeps_its_clock):
        phases = Phases(first_phase(calendar, stamps), None, True)
    else:
        phases = Phases.of(calendar.phases(stamps), calendar.period)
    breaks = _breaks(stamps, grid)
    if len(breaks) and isinstance(calendar, Season):
        breaks = breaks[~_excused(stamps, calendar.name, breaks)]
    stated = as_frequency(stamps.freq, stamps) if len(stamps) == 1 else None
    if len(breaks) or (stated and abs(np.log(stated.length / grid.frequency.length)) > 0.5):
        raise ModelError(_misfit(stamps, name, calendar, grid, int(breaks[0]) if len(breaks) else 0))
    return phases


def _excused(stamps: Stamps, season: str, rows: Counts) -> np.ndarray:
    """Which of these rows follow an absence that the season allows."""
    if season == "day_of_year":
        last, following = stamps[rows - 1], stamps[rows]
        from_the_28th = (last.months % 12 == 1) & (last.day_of_month == 28)
        return from_the_28th & (following.days - last.days == 2) & (following.day_of_month == 1)
    if season == "business_day":
        steps = np.diff(SEASONS[season].frequency.measure(stamps))
        daily = len(steps) < 3 or 2 * (steps == 1).sum() >= len(steps)
        return daily & (steps[rows - 1] >= 1) & (steps[rows - 1] <= _LONGEST_HOLIDAY + 1)
    return np.zeros(len(rows), bool)


def _misfit(stamps: Stamps, name: str, calendar: Calendar, grid: Grid, row: int) -> str:
    """Why a record does not follow a calendar from `row` on."""
    own = spacing.frequency_of(stamps) or (spacing.usual_frequency(stamps)[0] if len(stamps) > 1 else None)
    other = own and len(grid.frequency.steps) == 1 and abs(np.log(own.length / grid.frequency.length)) > 0.05
    if other and (len(stamps) != 2 or own.length < grid.frequency.length):  # type: ignore[union-attr]
        return (
            f"{name} has the frequency {own}, but the calendar {calendar!r} has {grid.frequency}. "
            f"Resample {name}, or pass its values alone to count the rows from phase 0."
        )
    if not row:
        return (
            f"{name} starts at {stamps.text(0)}, between two steps of the calendar {calendar!r}. Move its "
            "stamps onto those steps, or state the phases with phase=."
        )
    frequency = grid.frequency.turned(int(grid.count(stamps[[row - 1]])[0][0]))
    return spacing.break_in(stamps, name, frequency, row - 1, "if each row is one step, give phase=")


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
