"""The pandas index of a fit's record, as arrays and names."""

import datetime
from contextlib import suppress
from typing import Any

import numpy as np

from systems._support.dates import zones
from systems._support.extras import require

from .._core.fields import Damaged, Fields


def _label(value: object) -> object:
    """The name of an index. One that is not a number, text or a tuple of those becomes text."""
    if isinstance(value, tuple):
        return tuple(map(_label, value))
    return value if isinstance(value, str | int | float | np.integer | np.floating | None) else str(value)


def index_fields(index: Any) -> dict[str, Any]:
    pd = require("pandas")
    if isinstance(index, pd.MultiIndex):
        levels = [index_fields(index.get_level_values(i)) for i in range(index.nlevels)]
        return {"type": "levels", "levels": levels}
    named = {"name": _label(index.name)}
    if isinstance(index, pd.RangeIndex):
        return named | {"type": "range", "start": index.start, "step": index.step}
    if isinstance(index, pd.PeriodIndex):
        return named | {"type": "periods", "values": index.asi8, "freq": index.freqstr}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        zone = getattr(index, "tz", None)
        instants = (index if zone is None else index.tz_convert(None)).to_numpy()
        times = {"values": instants, "freq": index.freqstr}
        if isinstance(index.freq, pd.offsets.CustomBusinessDay):
            times |= {"weekmask": index.freq.calendar.weekmask, "holidays": index.freq.calendar.holidays}
        return named | {"type": "times", "zone": zone and zones.zone_name(zone, instants[:1])} | times
    values = np.asarray(index)
    if values.dtype == object and all(type(value) is datetime.date for value in values):
        return named | {"type": "dates", "values": values.astype("M8[D]")}
    if values.dtype == object:
        values = np.array(values.tolist()) if index.inferred_type in ("integer", "floating") else values
    return named | {"type": "values", "values": values.astype(str) if values.dtype == object else values}


def index_from(fields: Fields, length: int) -> Any:
    """The index, which must have `length` rows."""
    pd, kind = require("pandas"), fields["type"]
    if kind == "levels":
        levels = [index_from(Fields(level), length) for level in fields.of("levels", list)]
        return pd.MultiIndex.from_arrays(levels)
    name = _label(fields["name"])
    if kind == "range":
        start, step = fields.of("start", int), fields.of("step", int)
        return pd.RangeIndex(start, start + length * step, step, name=name)
    if kind == "periods":
        ordinals = fields.array("values", length, dtype=np.int64)
        return pd.PeriodIndex.from_ordinals(ordinals, freq=fields.of("freq", str), name=name)
    values = fields.of("values", np.ndarray)
    if values.shape != (length,) or (kind in ("times", "dates") and values.dtype.kind not in "Mm"):
        raise Damaged(f"the index should have {length} {kind}")
    index = pd.Index(values.astype(object) if kind == "dates" else values, name=name)
    if kind != "times":
        return index
    if (zone := fields.optional("zone", str)) is not None:
        rules = zones.read_zone(zone)  # by name if it has one, since pandas 2 has a class of its own for it
        index = pd.DatetimeIndex(index).tz_localize("UTC").tz_convert(getattr(rules, "key", rules))
    with suppress(ValueError):  # pandas renames frequencies, and the stamps still tell theirs
        freq = fields.optional("freq", str)
        if "weekmask" in fields:
            days = fields.array("weekmask", 7, dtype=np.bool_).tolist(), fields.of("holidays", np.ndarray)
            every = pd.tseries.frequencies.to_offset(fields.of("freq", str)).n
            freq = pd.offsets.CustomBusinessDay(every, calendar=np.busdaycalendar(*days))
        index = type(index)(index, freq=freq)
    return index
