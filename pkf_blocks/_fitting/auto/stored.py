"""An `AutoFit` and its autoregressive members in a file."""

from dataclasses import replace
from typing import Any

import numpy as np

from systems._support import arguments as read
from systems._support.dates.calendars import from_json, read_calendar
from systems._support.errors import MAX_PERIOD
from systems._support.labels import fitted_columns, fitted_to

from ..._core.fields import Damaged, Fields, Kind
from ..fit_result import Fit
from ..stored import estimate_arguments, estimate_fields, record_fields, record_from
from .autoregression import Autoregression, AutoregressionFit
from .result import AutoFit
from .selection import Candidate, Selection
from .timeline import Timeline, nested


def _autoregression_fields(fit: AutoregressionFit) -> dict[str, Any]:
    return estimate_fields(fit) | fit.coefficients._asdict()


def _autoregression(fields: Fields) -> AutoregressionFit:
    lags, variance = fields.array("lags", None, dtype=np.int64), fields.array("variance", None)
    found = Autoregression(
        lags, fields.array("ar", len(variance), len(lags)), variance, fields.array("mean", None)
    )
    if not (all(part.size and np.isfinite(part).all() for part in found) and variance.min() > 0):
        raise Damaged("the coefficients should be numbers, and the variances positive")
    if (np.diff(lags, prepend=0) <= 0).any() or lags[-1] > 3 * MAX_PERIOD:
        raise Damaged("lags should rise from 1")
    return AutoregressionFit(found, **estimate_arguments(fields, int(lags[-1]), 1, 0))


def _auto_fields(fit: AutoFit) -> dict[str, Any]:
    selection, (periods, calendar, first) = fit._selection, fit._timeline
    return {
        "members": list(selection.members),
        "weights": selection.weights,
        "structure": selection.structure,
        "candidates": [candidate._asdict() for candidate in selection.candidates],
        "weights_reason": selection.reason,
        "periods": periods,
        "calendar": calendar and calendar.to_json(),
        "first_phase": first,
        "power": fit._power,
        "closed": fit._closed,
        "regressors": list(map(str, fit._regressors)),
        "regressor_columns": fitted_columns(fit._regressors),
        "record": record_fields(fit._data),
        "reasons": list(fit._reasons),
    }


def _is_structural(fit: Any, regressors: int) -> bool:
    if type(fit) is not Fit or fit.model.D.shape != (1, 1, regressors) or not fit.model.sampled.all():
        return False
    P0 = fit._start()[1]
    return isinstance(P0, np.ndarray) and P0.dtype == np.float64 and P0.shape == fit.model.A.shape[1:]


def _selection(fields: Fields, regressors: int) -> Selection:
    members, structure = tuple(fields.of("members", list)), fields["structure"]
    for fit in (structure, *(member for member in members if not isinstance(member, AutoregressionFit))):
        if not _is_structural(fit, regressors):
            raise Damaged("members should be fits of one series, with its regressors")
    weights = fields.array("weights", len(members))
    if not ((weights > 0).all() and abs(weights.sum() - 1) < 1e-9):
        raise Damaged("weights should be positive, and sum to 1")
    candidates = tuple(
        Candidate(each.of("description", str), each.of("weight", float), each.of("error", float))
        for each in map(Fields, fields.of("candidates", list))
    )
    return Selection(members, weights, structure, candidates, fields.of("weights_reason", str))


def _auto(fields: Fields) -> AutoFit:
    periods = fields.of("periods", tuple)
    for period in periods:
        read.number(period, "a period", 1, MAX_PERIOD + 1)
    cycle, names = nested(periods)[-1], fields.texts("regressors")
    calendar = read_calendar(from_json(fields.optional("calendar", dict)), cycle)
    data, (source, reason) = record_from(fields.part("record"), 0, 1, len(names)), fields.texts("reasons", 2)
    return AutoFit(
        _selection(fields, len(names)),
        Timeline(periods, calendar, fields.count("first_phase", cycle - 1)),
        read.number(fields["power"], "power", -2.001, 2.001),
        fields.array("closed", cycle),
        tuple(fitted_to(names, fields.of("regressor_columns", list))),
        replace(data, u=fields.part("record").array("u", len(data.z), len(names))),
        (source, reason),
    )


KINDS = {
    AutoregressionFit: Kind("AutoregressionFit", _autoregression_fields, _autoregression),
    AutoFit: Kind("AutoFit", _auto_fields, _auto),
}
