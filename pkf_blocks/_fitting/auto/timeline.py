"""The periods of a series, and the place of each of its rows on an even grid of steps.

The members count steps. So that a holiday or a clock change does not shift their seasons, a slot of the
calendar that has no row becomes a gap on the grid, and two rows in one slot share a place.
"""

import numbers
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from systems import ModelError
from systems._support import arguments as read
from systems._support.dates import spacing
from systems._support.dates.calendars import Calendar
from systems._support.dates.stamps import DAY
from systems._support.errors import MAX_PERIOD, check_limit, warn
from systems._support.linalg import Array
from systems._support.tables import Table, fit_calendar, future_phases, record_phases

from ..periods import find_periods

Places = NDArray[np.int64]

_YEAR = 365.25  # days
_FEWEST_CYCLES = 1.2, 2.0  # that a record must cover: of the shortest period, and of each other


def nested(periods: tuple[float, ...]) -> list[int]:
    """1, and then the leading periods that are each a whole multiple of the one before."""
    chain = [1]
    for period in periods:
        if period % chain[-1]:
            break
        chain.append(int(period))
    return chain


class Timeline(NamedTuple):
    """The periods from the shortest, and the calendar of the longest `nested` one.

    Place 0 is the first row of the fitted record, which is in phase `first` of that calendar.
    """

    periods: tuple[float, ...]
    calendar: Calendar | None
    first: int

    @property
    def cycle(self) -> int:
        return nested(self.periods)[-1]

    def places(self, table: Table, rows: int, ahead: Table | None = None) -> Places:
        """The place of each row of a record, and then of those `ahead`. Rows without dates count from 0."""
        cycle, steps = self.cycle, 0 if ahead is None else len(ahead)
        past = record_phases(table, self.calendar, {cycle})
        if not past.dated:
            return np.arange(rows + steps)
        phases = past.array(rows, cycle)
        if ahead is not None and steps:
            future = future_phases(ahead, self.calendar)
            phases = np.append(
                phases, future.array(steps, cycle) if future.dated else phases[-1] + 1 + np.arange(steps)
            )
        back = cycle // 24  # a clock goes back by an hour at most
        moves = (np.diff(phases) - 1 + back + (cycle > 1)) % cycle + 1 - back - (cycle > 1)
        places = (phases[0] - self.first) % cycle + np.append(0, np.cumsum(moves))
        return places if places.min() >= 0 else places + cycle


def on_grid(values: Array, places: Places, blank: float) -> Array:
    """The rows at their places, and `blank` in the others."""
    grid = np.full((places.max() + 1, *values.shape[1:]), blank)
    present = ~np.isnan(values).any(axis=tuple(range(1, values.ndim)))
    grid[places[present]] = values[present]
    return grid


def read_timeline(table: Table, y: Array, period: Any) -> tuple[Timeline, str]:
    """The timeline for a record and the argument `period`, and words on where its periods came from."""
    observed = np.flatnonzero(~np.isnan(y))
    span = observed[-1] - observed[0] + 1
    if period is not None:
        listed = isinstance(period, list | tuple | range) or np.ndim(period) > 0
        wanted, source = list(period) if listed else [period], "as given"
    elif wanted := _from_dates(table):
        source = "from the dates"
    else:
        wanted, source = [_snapped(found, span) for found in find_periods(y, 2)], "by find_periods"
    by_length = {_length(table, each): each for each in wanted}
    lengths = {str(each): length for length, each in by_length.items()}
    day, week = lengths.get("time_of_day", 1), lengths.get("time_of_week", 0)
    # Where some days are shorter, no number of rows is a day, and the week's pattern holds the day's.
    if week % day and span >= _FEWEST_CYCLES[0] * week:
        del by_length[day]
    periods: list[float] = []
    for length in sorted(by_length.keys() - {1}):
        if span >= _FEWEST_CYCLES[bool(periods)] * length:
            periods.append(length)
            continue
        source += f"; the record is too short for {length:g}"
        if period is not None:
            warn(
                f"y covers only {span / length:.2g} periods of {length:g}, too few to fit that pattern. "
                "It is left out."
            )
    cycle = nested(tuple(periods))[-1]
    named = by_length.get(cycle)
    _, calendar, phases = fit_calendar(
        table, cycle if named is None or isinstance(named, numbers.Real) else named
    )
    return Timeline(tuple(periods), calendar, phases.first), source


def _length(table: Table, period: Any) -> float:
    """A period in samples, as an int if it is whole."""
    if not isinstance(period, numbers.Real):
        return fit_calendar(table, period)[0]
    if (length := read.number(period, "period")) < 2 and length != 1:
        raise ModelError(f"period counts samples, so it must be 2 or more, or 1 for none; not {period!r}.")
    check_limit("The period", length, MAX_PERIOD, "Give it as a number of samples.")
    return int(length) if length.is_integer() else length


def _snapped(period: float, span: int) -> float:
    """The nearest whole period, if over the record it slips by less than a tenth of a cycle."""
    return round(period) if abs(span / period - span / round(period)) < 0.1 else float(period)


def _from_dates(table: Table) -> list[Any]:
    """A day and a week for steps shorter than a day, a week and a year for days, and else a year."""
    stamps = table.stamps
    if stamps is None or not stamps.dated or len(stamps) < 3 or spacing.disorder(stamps, table.name):
        return []
    frequency = spacing.frequency_of(stamps) or spacing.usual_frequency(stamps)[0]
    step, elapsed = frequency.length / DAY, float(np.ptp(stamps.days))
    if frequency.unit == "month":
        return [12 / frequency.steps[0]] if frequency.steps[0] <= 6 else []
    if 6 < step <= _YEAR / 2:
        count = _YEAR / step
        return [round(count) if abs(count - round(count)) < 0.02 else count]
    if frequency.unit in ("day", "business_day") and not frequency.times and frequency.steps == (1,):
        return ["time_of_week", _YEAR / 7 * fit_calendar(table, "time_of_week")[0]] if elapsed >= 7 else []
    if frequency.times or (step < 1 and abs(1 / step - round(1 / step)) < 1e-6):
        return ["time_of_day", "time_of_week"][: int(elapsed >= 2) + int(elapsed >= 13)]
    return []
