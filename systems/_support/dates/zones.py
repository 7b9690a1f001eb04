"""Time zones on NumPy datetimes, through the standard library's rules."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from numpy.typing import NDArray

from ..errors import ModelError

Times = NDArray[np.datetime64]
Counts = NDArray[np.int64]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_WEEK = 7 * 86400  # no zone changes its clock and back within this time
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
    return np.clip(ends, _FIRST, _LAST).tolist()


def changes(instants: Times, zone: tzinfo) -> tuple[list[int], list[int]]:
    """The seconds at which the clock changes among these instants, and its offset before and after each."""
    low, high = (0, 0) if isinstance(zone, timezone) else _span(instants)
    seconds, values = [], [_ahead(low, zone)]
    for before in range(low, high, _WEEK):
        after = min(before + _WEEK, high)
        if (value := _ahead(after, zone)) != values[-1]:
            while after - before > 1:
                middle = (before + after) // 2
                before, after = (middle, after) if _ahead(middle, zone) == values[-1] else (before, middle)
            seconds.append(after)
            values.append(value)
    return seconds, values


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
