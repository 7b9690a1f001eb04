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
        times = {"values": instants, "offset": _offset_fields(index.freq)}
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
    # The stamps still tell their step if this pandas has no such frequency, or counts it in another way.
    with suppress(Exception):
        index = type(index)(index, freq=_offset(fields))
    return index


def _offset_fields(freq: Any) -> dict[str, Any] | None:
    """A pandas frequency, as its class and arguments. Its name would drop its holidays and opening hours."""
    if freq is None:
        return None
    arguments = dict(freq.kwds)
    for key, value in arguments.items():
        if key == "calendar":
            arguments[key] = {"weekmask": value.weekmask, "holidays": value.holidays}
        elif key == "holidays":
            arguments[key] = np.array(value, "M8[D]")
        elif key in ("start", "end"):
            arguments[key] = [time.strftime("%H:%M") for time in value]
        elif isinstance(value, datetime.timedelta):
            arguments[key] = value.total_seconds()
        elif hasattr(value, "weekday"):  # dateutil's, such as the second Friday
            arguments[key] = (value.weekday, value.n)
    return {"class": type(freq).__name__, "n": freq.n, "normalize": freq.normalize, "arguments": arguments}


def _offset(fields: Fields) -> Any:
    offsets = require("pandas").offsets
    if "offset" not in fields:  # version 1 has the frequency's name, and the holidays of business days
        if "weekmask" not in fields:
            return fields["freq"]
        every = require("pandas").tseries.frequencies.to_offset(fields["freq"]).n
        days = np.busdaycalendar(fields["weekmask"].tolist(), fields["holidays"])
        return offsets.CustomBusinessDay(every, calendar=days)
    if fields["offset"] is None:
        return None
    stored = fields.part("offset")
    kind, arguments = getattr(offsets, stored.of("class", str)), dict(stored.part("arguments"))
    if not issubclass(kind, offsets.BaseOffset):
        raise Damaged("the frequency of the index should be one of pandas' offsets")
    if "calendar" in arguments:
        days = arguments["calendar"]
        arguments["calendar"] = np.busdaycalendar(days["weekmask"].tolist(), days["holidays"])
        arguments["holidays"] = tuple(arguments["holidays"])
    if "offset" in arguments:
        arguments["offset"] = datetime.timedelta(seconds=arguments["offset"])
    if isinstance(arguments.get("weekday"), tuple):
        arguments["weekday"] = require("dateutil.relativedelta").weekday(*arguments["weekday"])
    return kind(stored["n"], stored["normalize"], **arguments)
