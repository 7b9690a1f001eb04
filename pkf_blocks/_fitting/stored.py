"""Fits in a file: their attributes, and the record that they were fitted to."""

from typing import Any

import numpy as np

from systems import PeriodicARMA, PeriodicSystem
from systems._support import arguments as read

from .._core.fields import Damaged, Fields, Kind
from .data import Data
from .fit_result import Fit
from .harmonics import Order
from .parma_result import ParmaFit
from .score import Parts
from .selection import Candidate, Choice
from .stored_index import index_fields, index_from


def record_fields(data: Data) -> dict[str, Any]:
    indexes = {"index": data.index, "times": data.times}
    stored = {key: index_fields(value) for key, value in indexes.items() if hasattr(value, "nlevels")}
    return {"z": data.z, "index": data.index, "names": data.names} | data.arguments() | stored


def _times(fields: Fields, rows: int) -> Any:
    """Files of version 1 have none. There may be one more than there are rows."""
    if isinstance(times := fields.get("times"), dict):
        return index_from(Fields(times), min(max(len(times.get("values", ())), rows), rows + 1))
    if times is not None and fields.of("times", np.ndarray).shape not in ((rows,), (rows + 1,)):
        raise Damaged("times should be those of the rows")
    return times


def record_from(fields: Fields, n: int, m: int, r: int) -> Data:
    """For n states, m channels and r inputs. The record functions check the values, as they do any user's."""
    z, index = fields.array("z", None, m), fields["index"]
    if isinstance(index, dict):
        index = index_from(Fields(index), len(z))
    elif index is not None and not (
        fields.of("index", np.ndarray).dtype.kind in "Mm" and index.shape == z.shape[:1]
    ):
        raise Damaged("index should be the times of the rows")
    names = fields.optional("names", tuple)
    if not len(z) or not all(isinstance(name, str | None) for name in names or ()):
        raise Damaged("the record should have rows, and text for names")
    return Data(
        z,
        u=None if fields["u"] is None else fields.array("u", len(z), r),
        x0=None if fields["x0"] is None else fields.array("x0", n),
        P0=fields["P0"] if isinstance(fields["P0"], str) else fields.optional("P0", np.ndarray),
        phase=None if fields["phase"] is None else fields.array("phase", len(z), dtype=np.int64),
        R=fields.optional("R", np.ndarray),
        index=index,
        names=names,
        times=_times(fields, len(z)),
    )


def estimate_fields(fit: Fit) -> dict[str, Any]:
    """All but the model."""
    return {
        "params": fit.params,
        "names": list(fit.names),
        "cov": fit.cov,
        "loglik": float(fit.loglik),
        "nobs": fit.nobs,
        "converged": fit.converged,
        "message": fit.message,
        "record": fit._data and record_fields(fit._data),
        "fitted_coefficients": float(fit._fitted),
    }


def estimate_arguments(fields: Fields, n: int, m: int, r: int) -> dict[str, Any]:
    """The inverse of `estimate_fields`, for a model of these sizes."""
    k = len(fields.array("params", None))
    if not np.isfinite(fields["params"]).all() or np.isnan(fields.of("loglik", float)):
        raise Damaged("params and loglik should be numbers")
    if (fields.array("cov", k, k).diagonal() < 0).any() or not fields.count("nobs", 2**53):
        raise Damaged("cov should have no negative variance, and nobs should be positive")
    return {
        "params": fields["params"],
        "names": tuple(fields.texts("names", k)),
        "cov": fields.array("cov", k, k),
        "loglik": fields.of("loglik", float),
        "nobs": fields.count("nobs", 2**53),
        "converged": fields.of("converged", bool),
        "message": fields.of("message", str),
        "_data": None if fields["record"] is None else record_from(fields.part("record"), n, m, r),
        "_fitted": fields.of("fitted_coefficients", float),
    }


def _fit_fields(fit: Fit) -> dict[str, Any]:
    return {"model": fit.model} | estimate_fields(fit)


def _fit_arguments(fields: Fields) -> dict[str, Any]:
    model = fields.of("model", PeriodicSystem)
    return {"model": model} | estimate_arguments(fields, model.nstates, *model.D.shape[1:])


def _parma_fields(fit: ParmaFit) -> dict[str, Any]:
    return _fit_fields(fit) | {
        "arma": fit.arma,
        "errors": fit._errors._asdict(),
        "beta": fit.beta,
        "slope": fit.slope,
        "harmonics": fit.harmonics,
        "candidates": [candidate._asdict() for candidate in fit.candidates],
        "regressors": list(fit._regressors),
        "order": fit._order,
    }


def _harmonics(fields: Fields) -> dict[str, Choice]:
    for key, each in fields.items():
        read.choice(key, "a part", Parts._fields)
        for h in each if isinstance(each, tuple) else [each or 0]:
            read.integer(h, "a harmonic")
    return dict(fields)


def _order(fields: Fields) -> Order:
    ar, ma = (
        tuple(read.integer(lag, "a lag", 1) for lag in lags)
        if isinstance(lags, tuple)
        else read.integer(lags, "order")
        for lags in fields.of("order", tuple)
    )
    return ar, ma


def _candidate(fields: Fields) -> Candidate:
    scores = fields.of("parameters", int), fields.of("loglik", float), fields.of("bic", float)
    return Candidate(_order(fields), _harmonics(fields.part("harmonics")), *scores)


def _parma(fields: Fields) -> ParmaFit:
    arma, errors, slope = fields.of("arma", PeriodicARMA), fields.part("errors"), fields["slope"]
    fit = ParmaFit(
        **_fit_arguments(fields),
        arma=arma,
        _errors=Parts(*(errors.array(key, arma.period, None) for key in Parts._fields)),
        beta=fields.optional("beta", np.ndarray),
        slope=slope if isinstance(slope, float) else fields.optional("slope", np.ndarray),
        harmonics=None if fields["harmonics"] is None else _harmonics(fields.part("harmonics")),
        candidates=tuple(_candidate(Fields(each)) for each in fields.of("candidates", list)),
        _regressors=tuple(fields.texts("regressors")),
        _order=None if fields.get("order") is None else _order(fields),  # version 1 has no such field
    )
    _check_regression(fit)
    return fit


def _check_regression(fit: ParmaFit) -> None:
    """The regressors and the trend are the model's inputs, and their coefficients end `params`."""
    (_, m, r), given = fit.model.D.shape, len(fit._regressors)
    trend = any(name.startswith("slope") for name in fit.names)
    if trend != (fit.slope is not None) or given + trend != r:
        raise Damaged("slope and regressors should be those of the model's inputs")
    stored = [np.ravel(each) for each in (fit.beta, fit.slope) if each is not None]
    effects = fit.params[len(fit.params) - m * r :].reshape(m, r)
    expected = np.append(effects[:, :given], effects[:, given:])
    if not np.array_equal(np.concatenate([np.zeros(0), *stored]), expected):
        raise Damaged("beta and slope should be the last of params")
    if fit.arma.period != fit.model.period:
        raise Damaged("arma and model should have the same period")


KINDS = {
    Fit: Kind("Fit", _fit_fields, lambda fields: Fit(**_fit_arguments(fields))),
    ParmaFit: Kind("ParmaFit", _parma_fields, _parma),
}
