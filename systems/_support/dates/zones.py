"""Time zones on NumPy datetimes, through the standard library's rules."""

import re
from collections.abc import Hashable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from numpy.typing import NDArray

from ..errors import ModelError

Times = NDArray[np.datetime64]
Counts = NDArray[np.int64]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_WEEK = 7 * 86400  # no zone changes its clock and back within this time
_YEAR = 52 * _WEEK
_SETTLED, _CYCLE = 4102444800, 146097 * 86400  # the year 2100, and 400 years
_FIRST, _LAST = -62135510400, 253402128000  # the seconds that `datetime` can hold, less a day


def read_zone(name: str) -> tzinfo:
    """The zone of a name such as "Europe/Berlin" or "+01:00"."""
    if name.upper() in ("UTC", "Z"):
        return UTC
    if fixed := re.fullmatch(r"([+-])(\d\d):?(\d\d)?", name):
        return timezone(int(fixed[1] + "1") * timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0)))
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError):
        raise ModelError(f"The time zone {name!r} is unknown. Check its name, or install tzdata.") from None


def database_name(zone: tzinfo) -> str:
    """The zone's name in the tz database, or "" if it has none, as for a fixed offset."""
    path = str(getattr(zone, "_filename", "")).partition("zoneinfo/")[2]  # dateutil keeps only a path
    return str(getattr(zone, "key", None) or getattr(zone, "zone", None) or path)


def offset_name(seconds: int) -> str:
    """An offset from UTC, such as "+01:00"."""
    return "{}{:02}:{:02}".format("-" if seconds < 0 else "+", *divmod(abs(seconds // 60), 60))


def zone_name(zone: tzinfo, instant: Times) -> str:
    """The zone's name in the tz database, or else its offset from UTC at the one `instant`."""
    return database_name(zone) or offset_name(int(offsets(instant, zone)[0].astype(np.int64)))


def _ahead(second: int, zone: tzinfo) -> int:
    moment = _EPOCH + timedelta(seconds=min(max(second, _FIRST), _LAST))
    return int((moment.astimezone(zone).utcoffset() or timedelta()).total_seconds())


def _span(instants: Times) -> list[int]:
    ticks = instants.view(np.int64)
    ends = np.array([ticks.min(), ticks.max()]).view(instants.dtype).astype("M8[s]").view(np.int64)
    return [min(max(end, _FIRST), _LAST) for end in ends.tolist()]


def changes(instants: Times, zone: tzinfo) -> tuple[list[int], list[int]]:
    """The seconds at which the clock changes among these instants, and its offset before and after each."""
    if isinstance(zone, timezone):
        return [], [_ahead(0, zone)]
    low, high = _span(instants)
    in_year = _changes_in if isinstance(zone, Hashable) else _changes_in.__wrapped__
    years = range(low // _YEAR, high // _YEAR + 1)
    found = [change for year in years for change in in_year(zone, year) if low < change[0] <= high]
    return [second for second, _ in found], [_ahead(low, zone), *(offset for _, offset in found)]


@lru_cache(4096)
def _changes_in(zone: tzinfo, year: int) -> list[tuple[int, int]]:
    """The second and the new offset of each clock change in 52 weeks, by bisection within each week."""
    found, offset = [], _ahead(year * _YEAR, zone)
    for before in range(year * _YEAR, (year + 1) * _YEAR, _WEEK):
        after = before + _WEEK
        if (new := _ahead(after, zone)) != offset:
            while after - before > 1:
                middle = (before + after) // 2
                before, after = (middle, after) if _ahead(middle, zone) == offset else (before, middle)
            found.append((after, offset := new))
    return found


def _rule(instants: Times, zone: tzinfo, margin: int = 0) -> tuple[Counts, Counts, Counts]:
    """The instants in seconds, those of the clock changes among them, and the offsets round each change."""
    seconds = instants.astype("M8[s]").view(np.int64)
    if seconds.max() > _SETTLED + _CYCLE:  # the rules repeat with the calendar
        seconds = np.minimum(seconds, _SETTLED + (seconds - _SETTLED) % _CYCLE)
    ends = np.array([seconds.min() - margin, seconds.max() + margin], "M8[s]")
    edges, values = (np.array(each, np.int64) for each in changes(ends, zone))
    return seconds, edges, values


def offsets(instants: Times, zone: tzinfo) -> NDArray[np.timedelta64]:
    """How far the zone's clock is ahead of UTC at each instant."""
    if isinstance(zone, timezone):  # a fixed offset
        return np.full(len(instants), _ahead(0, zone), "m8[s]")
    if not len(instants) or np.ptp(_span(instants)) // _WEEK + 2 >= len(instants) < 10**4:
        return np.array([_ahead(s, zone) for s in instants.astype("M8[s]").view(np.int64).tolist()], "m8[s]")
    seconds, edges, values = _rule(instants, zone)
    return values[np.searchsorted(edges, seconds, "right")].view("m8[s]")


def instants_of(wall: Times, zone: tzinfo, second: bool = False) -> Times:
    """When the zone's clock shows `wall`: the first time if twice, and an hour later if it skips it.

    With `second`: the second time if twice, and an hour earlier if it skips it.
    """
    if not len(wall):
        return wall
    seconds, edges, values = _rule(wall, zone, 86400)
    on_the_wall = edges + (np.minimum if second else np.maximum)(values[:-1], values[1:])
    return wall - values[np.searchsorted(on_the_wall, seconds, "right")].view("m8[s]")
