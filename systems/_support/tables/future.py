"""The stamps and phases of the rows that follow a record."""

import sys
from collections.abc import Collection
from contextlib import suppress
from itertools import accumulate
from typing import Any

import numpy as np

from ..dates import spacing, zones
from ..dates.calendars import Calendar, Grid, first_phase
from ..dates.frequencies import Frequency, as_frequency, open_days
from ..dates.seasons import CYCLES, Season
from ..dates.stamps import HOUR, Stamps
from ..errors import ModelError, warn
from .phases import Phases, check_same, is_regular, warn_of_drift
from .records import Table, as_index
from .time_columns import Time


def following(
    table: Table, steps: int, calendar: Calendar | None = None, periods: Collection[int] = ()
) -> Table:
    """The next `steps` rows, without values. Their `index` is None if the record's step cannot be told."""
    stamps, rows, ahead = table.stamps, table.rows, None
    if stamps is not None and len(stamps) and steps and not spacing.disorder(stamps, table.name):
        calendar = calendar if stamps.dated else None
        local = stamps.in_zone(calendar.zone if calendar else None)
        ahead = _next_stamps(local, steps, calendar, periods, rows)
        if ahead is not None and local is not stamps:
            ahead = Stamps(ahead.instants, stamps.zone)
    numbers = rows is not None and not table.time.columns and (stamps is None or rows.dtype.kind == "f")
    index = _next_numbers(rows, steps) if numbers and len(rows) else None
    if stamps is not None and not steps:
        index = table.index[:0]
    elif index is None and ahead is not None:
        with suppress(ValueError, OverflowError, NotImplementedError):  # beyond the dates of pandas
            index = _like(as_index(ahead, table.time_label, rows is not None), rows)
    future = Table(np.empty((steps, 0)), "the forecast", time=Time(ahead))
    future.index = index
    return future


def with_inputs(
    table: Table,
    future: Table,
    inputs: Table,
    calendar: Calendar | None,
    periods: Collection[int],
    given: bool,
) -> Table:
    """The `future` rows, on the dates of their `inputs` if those are another way to go on, as on holidays.

    If the phases are `given`, any later dates will do.
    """
    past, stated = table.stamps, inputs.stamps
    if past is None or stated is None or not len(past) or not len(stated):
        return future
    try:
        if future.stamps is not None:
            check_same(future, inputs)
            return future
    except ModelError:
        if not _goes_on(past, stated, calendar, periods, given):
            raise
        if isinstance(calendar, Season) and not given:  # or a late start would pass for a holiday
            check_same(future[:1], inputs[:1])
    if not _goes_on(past, stated, calendar, periods, given):
        raise ModelError(
            f"{inputs.name} starts at {stated.text(0)}, and does not go on from {table.name}, which ends at "
            f"{past.text(-1)}. Align them, or pass {inputs.name}.to_numpy() to pair the rows by position."
        )
    future = Table(future.values, future.name, time=Time(stated))
    future.index = as_index(stated, table.time_label, table.rows is not None)
    return future


def _goes_on(
    past: Stamps, more: Stamps, calendar: Calendar | None, periods: Collection[int], given: bool
) -> bool:
    if past.dated != more.dated or (past.zone is None) != (more.zone is None):
        return False
    both = Stamps(np.concatenate([past.instants, more.instants]), past.zone)
    return not spacing.disorder(both, "") if given else is_regular(both, calendar, periods)


def future_phases(future: Table, calendar: Calendar | None) -> Phases:
    """The phases of `following` rows; not `dated` if they can only count on."""
    if calendar is None or future.stamps is None or not future.stamps.dated:
        return Phases()
    if isinstance(calendar, Grid):
        return Phases(first_phase(calendar, future.stamps), None, True)
    return Phases.of(calendar.phases(calendar.steadied(future.stamps)), calendar.period)


def _next_stamps(
    stamps: Stamps, steps: int, calendar: Calendar | None, periods: Collection[int], rows: Any
) -> Stamps | None:
    counts = np.arange(1, steps + 1)
    if isinstance(calendar, Season):
        calendar = calendar.with_slots_of(stamps)
    frequency = _next_frequency(stamps, calendar, periods, rows)
    # Only pandas knows its rarer frequencies, and the day on which a month has its stamp.
    rare = frequency is None or (stamps.freq is not None and as_frequency(stamps.freq, stamps) is None)
    if frequency is not None and frequency.unit == "month":
        rare = rare or frequency == spacing.frequency_of(stamps)
    if rare and (ahead := _next_in_pandas(stamps, steps)) is not None:
        return ahead
    if frequency is None:
        size = spacing.rounded_step(stamps)
        if not size or abs(size * steps) + abs(float(stamps.instants.view(np.int64)[-1])) > 9e18:
            return None
        moves = stamps.instants.view(np.int64)[-1] + np.round(size * counts).astype(np.int64)
        return Stamps(moves.view(stamps.instants.dtype), stamps.zone)
    last = (calendar.steadied(stamps) if isinstance(calendar, Season) else stamps)[-60:].finer(frequency.tick)
    reach = 1.01 * frequency.length * steps + abs(float(last.instants.view(np.int64)[-1])) * last.tick
    if reach > 9e18 * last.tick:
        if frequency.tick < 10**9 or reach > 9e27:
            return None
        last = Stamps(last.instants.astype(f"{last.instants.dtype.kind}8[s]"), last.zone)
    if isinstance(calendar, Season) and (calendar.name in CYCLES or calendar.name in ("day_of_year", "week")):
        count = steps + steps // 50 + 8
        while len(enough := _next_in_season(stamps, last, count, calendar)) < steps:
            count *= 2
        return enough[:steps]
    ahead = frequency.after(last, counts)
    if frequency.times and ahead.zone is not None and spacing.disorder(ahead, ""):
        warn(
            "A clock change skips one of the record's times of day, so the forecast repeats a stamp. "
            'Use the season "time_of_day" as the period of the fit, or as the calendar of the model.'
        )
    if isinstance(calendar, Grid):
        first = first_phase(calendar, ahead)
        warn_of_drift(ahead, frequency, calendar.period, first, calendar.first)
    elif calendar is None and stamps.dated:
        for period in periods:
            warn_of_drift(ahead, frequency, period, len(stamps), stamps[:1])
    return ahead


def _next_in_pandas(stamps: Stamps, steps: int) -> Stamps | None:
    """The stamps that the index's own frequency gives, on the local clock. Beyond 10,000 it is too slow."""
    if stamps.freq is not None and stamps.dated and (steps <= 10**4 or not as_frequency(stamps.freq, stamps)):
        with suppress(ValueError, OverflowError, NotImplementedError):  # beyond the dates of pandas
            last = sys.modules["pandas"].Timestamp(stamps[-1:].wall[0])
            wall = np.array([time.asm8 for time in accumulate([stamps.freq] * steps, initial=last)])
            return Stamps.on_the_wall(wall[1:].astype(stamps.instants.dtype), stamps.zone)
    return None


def _next_in_season(record: Stamps, last: Stamps, count: int, season: Season) -> Stamps:
    """The next `count` steps after the `last` rows, less those that the record shows are left out."""
    frequency = season.frequency
    if season.name not in CYCLES:
        ahead = frequency.after(last, np.arange(0, count + 1))
        whole = np.ptp(record.days) == frequency.steps[0] * (len(record) - 1)
        # A record without 29 February, or without week 53, goes on without it.
        return ahead[1:] if whole else ahead[1 + np.flatnonzero(np.diff(season.phases(ahead)))]
    if frequency.times and last.zone is not None and frequency.spacing <= HOUR:
        # Slots this close are passed twice when the clock goes back, and not at all when it goes forward.
        wall = frequency.after(Stamps(last.wall), np.arange(-(HOUR // frequency.spacing), count + 1)).wall
        instants = np.union1d(*(zones.instants_of(wall, last.zone, second) for second in (False, True)))
        ahead = Stamps(instants[instants > last.instants[-1]], last.zone)
    else:
        ahead = frequency.after(last, np.arange(1, count + 1))
    kept = frequency.holds(ahead)
    if (days := open_days(record.freq)) is not None:
        kept = kept & days.is_open(ahead)
    elif season.name == "time_of_day" and not record.step:
        kept = kept & spacing.open_each_week(season.steadied(record), ahead)
    return ahead[np.flatnonzero(np.broadcast_to(kept, len(ahead)))]


def _next_frequency(
    stamps: Stamps, calendar: Calendar | None, periods: Collection[int], rows: Any
) -> Frequency | None:
    """The steps that follow the last stamp."""
    if isinstance(calendar, Grid):
        return calendar.frequency.turned(int(calendar.count(stamps[-1:])[0][0]))
    if calendar is not None:
        stated = as_frequency(stamps.freq, stamps) if calendar.name == "business_day" else None
        return stated if stated and stated.unit == "business_day" else calendar.frequency
    if (own := spacing.frequency_of(stamps, periods)) is not None:
        return own.turned(len(stamps) - 1)
    return as_frequency(getattr(rows, "freq", None), stamps) if len(stamps) == 1 else None


def _like(index: Any, rows: Any) -> Any:
    """The stamps as the kind of index that the record has."""
    freq = getattr(rows, "freq", None)
    if hasattr(rows, "to_timestamp"):
        return index.to_period(freq)
    if freq is not None and len(index) <= 10**4:  # pandas checks some frequencies a stamp at a time
        with suppress(Exception):  # they differ from pandas' own, or it fails at a clock change
            return type(index)(index, freq=freq)
    return index


def _next_numbers(index: Any, steps: int) -> Any:
    if index.dtype.kind not in "iuf" or index.hasnans:
        return None
    values = index.to_numpy()
    sizes = np.diff(values) if len(index) > 1 else np.array([getattr(index, "step", 0)])
    if sizes[0] <= 0 or np.ptp(sizes) > 1e-6 * sizes[0]:
        return None
    size = sizes.mean() if index.dtype.kind == "f" else int(sizes[0])
    return sys.modules["pandas"].Index(values[-1].item() + size * np.arange(1, steps + 1), name=index.name)
