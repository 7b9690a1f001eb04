"""Time zones on NumPy datetimes, through the standard library's rules."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from numpy.typing import NDArray

from .errors import ModelError

Times = NDArray[np.datetime64]
Counts = NDArray[np.int64]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_WEEK = 7 * 86400  # no zone changes its clock and back within this time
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


def zone_name(zone: tzinfo, instant: Times) -> str:
    """The zone's name in the tz database, or else its offset from UTC at the one `instant`."""
    path = str(getattr(zone, "_filename", "")).partition("zoneinfo/")[2]  # dateutil keeps only a path
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None) or path:
        return str(name)
    minutes = int(offsets(instant, zone)[0].astype(np.int64)) // 60
    return "{}{:02}:{:02}".format("-" if minutes < 0 else "+", *divmod(abs(minutes), 60))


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


def offsets(instants: Times, zone: tzinfo) -> NDArray[np.timedelta64]:
    """How far the zone's clock is ahead of UTC at each instant."""
    if not len(instants) or np.ptp(_span(instants)) // _WEEK + 2 >= len(instants):
        return np.array([_ahead(s, zone) for s in instants.astype("M8[s]").view(np.int64).tolist()], "m8[s]")
    seconds, values = changes(instants, zone)
    edges = np.array(seconds, "M8[s]").astype(instants.dtype)
    return np.array(values, "m8[s]")[np.searchsorted(edges.view(np.int64), instants.view(np.int64), "right")]


def instants_of(wall: Times, zone: tzinfo) -> Times:
    """When the zone's clock shows `wall`: the first time if twice, and an hour later if it skips it."""
    day = np.timedelta64(1, "D")
    before, after = offsets(wall - day, zone), offsets(wall + day, zone)
    instants = wall - before
    near = np.flatnonzero(before != after)
    if len(near):
        late = wall[near] - after[near]
        changed = (offsets(instants[near], zone) != before[near]) & (offsets(late, zone) == after[near])
        instants[near[changed]] = late[changed]
    return instants
