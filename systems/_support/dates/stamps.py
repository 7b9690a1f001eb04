"""Dates and times from any library, as NumPy arrays."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from datetime import date, datetime, timedelta, timezone, tzinfo
from functools import cached_property
from typing import Any

import numpy as np

from ..columns import library_of, to_numpy
from ..errors import ModelError, warn
from . import zones
from .text import parse_dates
from .zones import Counts, Times

NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
HOUR = 3600 * 10**9
DAY = 24 * HOUR
WEEK = 7 * DAY
_FIXED_STEPS = ("Hour", "Minute", "Second", "Milli", "Micro", "Nano")  # which pandas has checked


class Stamps:
    """The times of some rows.

    Attributes
    ----------
    instants : datetime64 or timedelta64, to the second or finer
        In UTC if there is a zone.
    zone : tzinfo or None
    wall : datetime64
        What the local clock shows.
    freq : the pandas frequency that came with the stamps, or None
    """

    def __init__(
        self, instants: Any, zone: tzinfo | None = None, wall: Times | None = None, freq: Any = None
    ) -> None:
        unit, multiple = np.datetime_data(instants.dtype)
        if unit not in NANOSECONDS or multiple != 1 or not instants.dtype.isnative:
            unit = unit if unit in NANOSECONDS else "ns" if unit in ("ps", "fs", "as") else "s"
            instants = instants.astype(f"{instants.dtype.kind}8[{unit}]")
        self.instants, self.zone, self.freq = instants, zone, freq
        if wall is not None:
            self.wall = wall.astype(instants.dtype, copy=False)

    @classmethod
    def on_the_wall(cls, wall: Times, zone: tzinfo | None) -> Stamps:
        """The stamps at which the zone's clock shows `wall`."""
        wall = cls(wall).instants
        return cls(wall) if zone is None else cls(zones.instants_of(wall, zone), zone, wall)

    @cached_property
    def wall(self) -> Times:
        return self.instants if self.zone is None else self.instants + zones.offsets(self.instants, self.zone)

    @cached_property
    def step(self) -> int:
        """The nanoseconds from each stamp to the next, if that is one positive number; else 0."""
        ticks = self.instants.view(np.int64)
        if len(ticks) < 2 or np.isnat(self.instants[:2]).any() or ticks[1] <= ticks[0]:
            return 0
        size = int(ticks[1]) - int(ticks[0])
        if int(ticks[-1]) - int(ticks[0]) != size * (len(ticks) - 1):
            return 0
        if type(self.freq).__name__ in _FIXED_STEPS:
            return size * self.tick
        room = np.empty(min(len(ticks) - 1, 2**14), np.int64)  # pieces that stay in the cache
        for start in range(0, len(ticks) - 1, len(room)):
            part = ticks[start : start + len(room) + 1]
            if not (np.add(part[:-1], size, out=room[: len(part) - 1]) == part[1:]).all():
                return 0
        return size * self.tick

    @property
    def offsets(self) -> Counts:
        """How far the local clock is ahead of UTC, in seconds."""
        return (self.wall - self.instants).astype("m8[s]").view(np.int64)

    @cached_property
    def zone_name(self) -> str | None:
        """The zone as a calendar keeps it: a name, or else the offsets that occur, as "+01:00 or +02:00"."""
        if self.zone is None:
            return None
        if name := zones.database_name(self.zone):
            return name
        known = self if "wall" in vars(self) or not isinstance(self.zone, timezone) else self[:1]
        name = " or ".join(map(zones.offset_name, np.unique(known.offsets).tolist()))
        return "UTC" if name == "+00:00" else name

    def in_zone(self, zone: str | None, name: str = "") -> Stamps:
        """The same instants on the clock of a calendar's `zone`. Stamps without a zone are on it already.

        Offsets do not say when the clock changes. Where that leaves a doubt, the record `name` is warned.
        """
        if zone is None or self.zone is None or not len(self) or (own := self.zone_name) == zone:
            return self
        rules = [zones.read_zone(part) for part in zone.split(" or ")]
        if zone[0] in "+-":
            known = np.array([zones.offsets(self.instants[:1], rule)[0] for rule in rules]).view(np.int64)
            among = np.isin(self.offsets, known)
            # Stamps from summer, for a calendar that was made from text from winter, may be on one clock.
            near = own != "UTC" and np.ptp(np.append(self.offsets, known)) <= 3600
            same_clock = near and (str(own)[0] in "+-" or among.all())
            in_doubt = not among.any() if same_clock else near or len(known) > 1
            if name and in_doubt:
                warn(
                    f"The calendar was made from stamps at {zone}, which names no time zone, and {name} is "
                    f"at {own}. Its phases may be an hour out. Give both one named zone, with tz_convert."
                )
            if same_clock:
                return self
        converted = Stamps(self.instants, rules[0])
        converted.step = self.step
        return converted

    def time_within(self, cycle: int) -> Counts:
        """The nanoseconds on the local clock since midnight, or since Monday if `cycle` is a WEEK."""
        return (self.wall.view(np.int64) + 3 * DAY // self.tick) % (cycle // self.tick) * self.tick

    @property
    def keeps_its_clock(self) -> bool:
        """Whether there is no clock change from the first stamp to the last."""
        if self.zone is None:
            return True
        if "wall" in vars(self):
            return not np.ptp(self.offsets)
        return not zones.changes(self.instants[[0, -1]], self.zone)[0]

    @cached_property
    def tick(self) -> int:
        """The resolution, in nanoseconds."""
        return NANOSECONDS[np.datetime_data(self.instants.dtype)[0]]

    @property
    def dated(self) -> bool:
        """Whether these are dates, and not times since some start."""
        return bool(self.instants.dtype.kind == "M")

    @cached_property
    def days(self) -> Counts:
        """The local date, counted from Thursday 1 January 1970."""
        return self.wall.view(np.int64) // (DAY // self.tick)

    @cached_property
    def months(self) -> Counts:
        """The local month, counted from January 1970."""
        return self.days.view("M8[D]").astype("M8[M]").view(np.int64)

    @property
    def weekdays(self) -> Counts:
        """0 for Monday, and so on."""
        return (self.days + 3) % 7

    @property
    def day_of_month(self) -> Counts:
        return self.days - first_days(self.months) + 1

    def __len__(self) -> int:
        return len(self.instants)

    def __getitem__(self, rows: slice | Sequence[int] | Counts) -> Stamps:
        wall = vars(self).get("wall")
        freq = self.freq if isinstance(rows, slice) and rows.step is None else None
        return Stamps(self.instants[rows], self.zone, None if wall is None else wall[rows], freq)

    def finer(self, tick: int) -> Stamps:
        """The same stamps, to at least the resolution `tick`."""
        if tick >= self.tick:
            return self
        unit = next(unit for unit, size in NANOSECONDS.items() if size == tick)
        return Stamps(self.instants.astype(f"{self.instants.dtype.kind}8[{unit}]"), self.zone, self.wall)

    def text(self, row: int) -> str:
        """One stamp, for a message."""
        one = self[[row]]
        if not self.dated:
            seconds = one.instants[0] / np.timedelta64(1, "s")
            days, rest = divmod(float(seconds), 86400)
            return f"{days:.0f} days {str(timedelta(seconds=rest)).zfill(8 + 7 * bool(rest % 1))}"
        whole = not one.wall.view(np.int64)[0] % (10**9 // self.tick)
        text = str(one.wall[0].astype("M8[s]") if whole else one.wall[0]).replace("T", " ")
        if self.zone is None:
            return text
        return text + zones.offset_name(int(one.offsets[0]))


def first_days(months: Counts) -> Counts:
    """The day on which each month starts; both count from 1970."""
    return months.view("M8[M]").astype("M8[D]").view(np.int64)


def read_stamps(value: Any, name: str) -> Stamps:
    """One date or many, none of them absent."""
    stamps = as_stamps(value if np.ndim(value) or isinstance(value, Stamps) else [value], name)
    if stamps is None or not stamps.dated:
        raise ModelError(f"{name} must hold dates, such as datetime64 values or text like '2024-03-31'.")
    if (absent := np.isnat(stamps.instants)).any():
        raise ModelError(f"{name} has no stamp (NaT) in row {absent.argmax()}. Fill it in, or drop the row.")
    return stamps


def as_stamps(column: Any, name: str) -> Stamps | None:
    """The times in a column or index of any library; None if it holds something else."""
    if isinstance(column, Stamps):
        return column
    library = library_of(column)
    if library == "xarray" and column.ndim == 1:
        column, library = column.to_index(), "pandas"
    if library == "pandas" and (found := _from_pandas(column)) is not None:
        return found
    try:
        values = to_numpy(column)
    except ValueError:
        return None
    kind = getattr(column, "dtype" if library != "pyarrow" else "type", None)
    kind = getattr(kind, "pyarrow_dtype", kind)
    kind = getattr(kind, "value_type", kind)  # of an encoded column
    if (zone := getattr(kind, "time_zone", None) or getattr(kind, "tz", None)) and values.dtype.kind == "M":
        return Stamps(values, zones.read_zone(zone))
    if values.ndim != 1:
        return None
    if values.dtype.kind in "Mm" or not len(values):
        return Stamps(values if values.dtype.kind in "Mm" else values.astype("M8[s]"))
    return _from_objects(values.tolist(), name) if values.dtype.kind in "OUT" else None


def _from_pandas(column: Any) -> Stamps | None:
    pandas = sys.modules["pandas"]
    if isinstance(column.dtype, pandas.PeriodDtype):
        periods = pandas.PeriodIndex(column)
        unit = {"M": "M", "D": "D", "h": "h", "min": "m"}.get(periods.freqstr)
        starts = periods.asi8.view(f"M8[{unit}]") if unit else periods.to_timestamp().to_numpy()
        return Stamps(starts)
    if isinstance(column.dtype, pandas.CategoricalDtype) and column.dtype.categories.dtype.kind in "Mm":
        column = column.astype(column.dtype.categories.dtype)
    if column.dtype.kind not in "Mm" or hasattr(column.dtype, "pyarrow_dtype"):
        return None
    times = getattr(column, "array", column)
    instants = times.asi8.view(f"{column.dtype.kind}8[{times.unit}]")
    freq = column.freq if isinstance(column, pandas.Index) else None
    return Stamps(instants, getattr(times, "tz", None), freq=freq)


def _from_objects(items: list[Any], name: str) -> Stamps | None:
    pandas = sys.modules.get("pandas")
    items = [None if isinstance(item, float) else item for item in items]  # NaN marks a gap among objects
    present = [item for item in items if item is not None]
    if not present:
        return None

    def all_are(*kinds: Any) -> bool:
        return all(isinstance(item, kinds) for item in present)

    if all_are(str):
        parsed = parse_dates(items, name)
        return None if parsed is None else _with_offsets(*parsed)
    if pandas and all_are(pandas.Period):
        items = [item and item.start_time for item in items]
    elif all_are(timedelta, np.timedelta64):
        return Stamps(np.array([getattr(item, "asm8", item) for item in items], "m8[ns]"))
    elif not all_are(date, np.datetime64):
        return None
    aware = [item for item in present if getattr(item, "tzinfo", None) is not None]
    if aware and len(aware) < len(present):
        raise ModelError(f"{name} mixes stamps with and without a time zone. Give one to all, or to none.")
    plain = [item.replace(tzinfo=None) if isinstance(item, datetime) else item for item in items]
    fine = any(getattr(item, "nanosecond", 0) for item in present)
    wall = np.array([getattr(item, "asm8", item) for item in plain], "M8[ns]" if fine else "M8[us]")
    if not aware:
        return Stamps(wall)
    ahead = np.array([item and item.utcoffset() for item in items], "m8[s]")
    return Stamps(wall - ahead, aware[-1].tzinfo, wall)


def _with_offsets(wall: Times, ahead: Any) -> Stamps:
    """Stamps that each state their offset from UTC. Later ones can only be given the last."""
    if ahead is None:
        return Stamps(wall)
    return Stamps(wall - ahead, timezone(ahead[~np.isnat(wall)][-1].item()), wall)
