"""Models and their calendars in a file. Every matrix has all its phases, so a small file is a small model."""

from typing import Any

import numpy as np

from systems import PeriodicARMA, PeriodicSystem
from systems._equations.constant_plant import ConstantPlant
from systems._support import arguments as read
from systems._support.dates import calendars
from systems._support.labels import fitted_columns, fitted_to

from .._core.fields import Damaged, Fields, Kind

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
    plant, fastest = model._origin.plant, model._origin.fastest
    continuous = plant and {"A": plant.A, "B": plant.B, "W": plant.W}
    origin = {"continuous_plant": continuous, "fastest_oscillation": fastest}
    columns = {
        "input_columns": fitted_columns(model.input_labels),
        "output_columns": fitted_columns(model.output_labels),
    }
    return model._arguments() | {"name": model.name} | _timing_fields(model) | origin | columns


def _continuous_plant(fields: Fields, model: PeriodicSystem) -> ConstantPlant:
    n, r = model.nstates, model.ninputs
    A, B = read.finite(fields.array("A", n, n), "A"), read.finite(fields.array("B", n, r), "B")
    read.covariances(W := fields.array("W", n, n), "W", n)
    if model.intervals is None or model.N.any():
        raise Damaged("it has a continuous plant, but was not sampled from one")
    plant = ConstantPlant(A, B, W, float(model.intervals.mean()))
    for sampled, stored in zip(
        plant.sample(model.intervals), (model.A, model.B, model._noise()[0]), strict=True
    ):
        # Loosely: another machine rounds differently, and a stiff plant magnifies that.
        if not np.abs(sampled - stored).max(initial=0) <= 1e-4 * np.abs(stored).max(initial=0) + 1e-280:
            raise Damaged("its matrices are not those of its continuous plant")
    return plant


def _system(fields: Fields) -> PeriodicSystem:
    p, n, _ = fields.array("A", None, None, None).shape
    _, m, r = fields.array("D", p, None, None).shape
    g = fields.array("Q", p, None, None).shape[1]
    shapes = ((n, n), (n, r), (m, n), (m, r), (g, g), (m, m), (n, g), (g, m))
    arrays: dict[str, Any] = {
        key: fields.array(key, p, *shape) for key, shape in zip(_MATRICES, shapes, strict=True)
    }
    model = PeriodicSystem(
        **arrays,
        offset=fields.array("offset", p, m),
        sampled=fields.array("sampled", p, m, dtype=np.bool_),
        dt=fields["dt"],
        **_timing(fields, p),
        name=fields.of("name", str),
        inputs=fitted_to(fields.texts("inputs", r), fields.get("input_columns")),  # version 1 has no columns
        outputs=fitted_to(fields.texts("outputs", m), fields.get("output_columns")),
        states=fields.texts("states", n),
    )
    if "continuous_plant" not in fields:  # version 1
        return model
    plant = (
        None
        if fields["continuous_plant"] is None
        else _continuous_plant(fields.part("continuous_plant"), model)
    )
    fastest = read.number(fields["fastest_oscillation"], "fastest_oscillation", -1)
    return model._sampled_from(model._origin._replace(plant=plant, fastest=fastest))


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
