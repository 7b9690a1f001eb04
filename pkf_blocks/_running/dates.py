"""Bringing a block, or the members of a pipeline, into the phase of a date."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from systems import ModelError
from systems._support.dates.calendars import Calendar, Season, first_phase
from systems._support.dates.frequencies import Frequency, as_frequency
from systems._support.dates.stamps import HOUR, Stamps
from systems._support.linalg import Array
from systems._support.tables import Phases, Table, record_phases

from .protocol import Advancing

Member = tuple[Any, Array, int]  # a block without members, its part of the state, and its input's lead


def _leaders(members: list[Member]) -> Iterator[tuple[Member, Calendar]]:
    """The members that read the dates for themselves: the filters with a calendar, or else the first."""
    dated = [(member, member[0]._can.calendar) for member in members if member[0]._can.calendar is not None]
    return (pair for i, pair in enumerate(dated) if not i or pair[0][0]._can.estimates)


def check_time(block: Advancing, table: Table, given: bool) -> list[Phases]:
    """Check a record's time. Returns its phases in the calendar of each leader, if it has dates."""
    members = list(block._in_turn(block._state))
    periods = {part._can.period for part, _, _ in members if part._can.has_model or part._can.period > 1}
    calendars: list[Calendar | None] = [calendar for _, calendar in _leaders(members)]
    found = [record_phases(table, calendar, periods, given=given) for calendar in calendars or [None]]
    return found if found[0].dated else []


def phases_at(block: Advancing, date: Stamps) -> list[Phases]:
    """`check_time` for one sample."""
    leaders = _leaders(list(block._in_turn(block._state)))
    return [Phases(first_phase(calendar, date), None, True) for _, calendar in leaders]


def move_to(block: Advancing, state: Array, stamps: Stamps, phases: list[Phases]) -> None:
    """Put `state` in the phase of the first stamp. Other members move as far as the leader before them."""
    members = list(block._in_turn(state))
    moves: dict[int, tuple[int, int]] = {}
    for ((part, own, lead), calendar), found in zip(_leaders(members), phases, strict=True):
        period, now = part._can.period, part._phase(own)
        steps = (found.first + lead - now) % period
        if steps and not part._is_fresh(own):
            if not _skips_here(calendar, stamps, now):
                cure = "; after a holiday, pass phase=" if block._can.takes_phase else ""
                raise ModelError(
                    f"{stamps.text(0)} is in phase {(now + steps) % period}, but the next phase of this "
                    f"running {type(part).__name__} is {now}. Give the rows that are missing as gaps, or "
                    f"call reset() to start afresh{cure}."
                )
            _check_follows(block, members)
        moves[id(part)] = steps, period
    if any(found.each is not None for found in phases):
        _check_follows(block, members)
    steps, period = next(iter(moves.values()))
    for part, own, _ in members:
        steps, period = moves.get(id(part), (steps, period))
        if steps and period % part._can.period:
            raise ModelError(
                f"The dates move the model on by {steps} of its {period} phases, which does not tell the "
                f"phase of a {type(part).__name__} of period {part._can.period}. Build the blocks on "
                f"model.shift({steps})."
            )
        if steps % part._can.period:
            part._enter(own, (part._phase(own) + steps) % part._can.period)


def _skips_here(calendar: Calendar, stamps: Stamps, now: int) -> bool:
    """Whether the stamp before the first leads to the phase `now`, as at a leap day or a clock change."""
    if not isinstance(calendar, Season):
        return False
    season, stated = calendar.with_slots_of(stamps), as_frequency(stamps.freq, stamps)
    frequency = stated if stated and stated.holidays else season.frequency
    first = season.steadied(stamps)[:1]
    before = frequency.after(first, np.array([-1]))
    if frequency.times and frequency.spacing <= HOUR:  # a clock change skips or repeats such slots
        in_true_time = Frequency("elapsed", (frequency.spacing,)).after(first, np.array([-1]))
        if in_true_time.offsets[0] != first.offsets[0]:
            before = in_true_time
    return bool((season.phases(before)[0] + 1) % season.period == now)


def _check_follows(block: Advancing, members: list[Member]) -> None:
    """Refuse dates that skip or repeat a phase, unless every periodic member can take each row's own."""
    leaders = [calendar for _, calendar in _leaders(members)]
    timely = not any(part._can.period > 1 and (lead or part._can.lead) for part, _, lead in members)
    if not (block._can.takes_phase and timely and all(calendar == leaders[0] for calendar in leaders)):
        raise ModelError(
            f"These dates skip or repeat a phase of the calendar {leaders[0]!r}, which this "
            f"{type(block).__name__} cannot follow. Use a KalmanFilter, with no periodic block beside it but "
            "Gain, Output or Linear and no delay before it; or estimate, smooth or forecast."
        )
