"""Models and their calendars in a file. Every matrix has all its phases, so a small file is a small model."""

from typing import Any

import numpy as np

from systems import PeriodicARMA, PeriodicSystem
from systems._support.dates import calendars

from .archive import Damaged
from .kinds import Fields, Kind

_MATRICES = ("A", "B", "C", "D", "Q", "R", "G", "N")


def _timing_fields(model: PeriodicSystem | PeriodicARMA) -> dict[str, Any]:
    return {"calendar": model.calendar and model.calendar.to_json(), "intervals": model.intervals}


def _timing(fields: Fields, period: int) -> dict[str, Any]:
    calendar = calendars.from_json(fields.optional("calendar", dict))
    if isinstance(calendar, calendars.Season) and calendar.period != period:
        raise Damaged(f"the calendar has {calendar.period} phases and the matrices {period}")
    intervals = None if fields["intervals"] is None else fields.array("intervals", period)
    return {"calendar": calendar, "intervals": intervals}


def _system_fields(model: PeriodicSystem) -> dict[str, Any]:
    return model._arguments() | {"name": model.name} | _timing_fields(model)


def _system(fields: Fields) -> PeriodicSystem:
    p, n, _ = fields.array("A", None, None, None).shape
    _, m, r = fields.array("D", p, None, None).shape
    g = fields.array("Q", p, None, None).shape[1]
    shapes = ((n, n), (n, r), (m, n), (m, r), (g, g), (m, m), (n, g), (g, m))
    arrays: dict[str, Any] = {
        key: fields.array(key, p, *shape) for key, shape in zip(_MATRICES, shapes, strict=True)
    }
    return PeriodicSystem(
        **arrays,
        offset=fields.array("offset", p, m),
        sampled=fields.array("sampled", p, m, dtype=np.bool_),
        dt=fields["dt"],
        **_timing(fields, p),
        name=fields.of("name", str),
        inputs=fields.texts("inputs", r),
        outputs=fields.texts("outputs", m),
        states=fields.texts("states", n),
    )


def _arma_fields(arma: PeriodicARMA) -> dict[str, Any]:
    return arma._full | _timing_fields(arma)


def _arma(fields: Fields) -> PeriodicARMA:
    p, m = fields.array("mean", None, None).shape
    return PeriodicARMA(
        fields.array("ar", p, None, m, m),
        fields.array("ma", p, None, m, m),
        fields.array("variance", p, m, m),
        fields["mean"],
        fields.array("exog", p, None, m, None),
        **_timing(fields, p),
    )


KINDS = {
    PeriodicSystem: Kind("PeriodicSystem", _system_fields, _system),
    PeriodicARMA: Kind("PeriodicARMA", _arma_fields, _arma),
}
