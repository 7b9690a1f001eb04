"""Fitting any model that is a function of some parameters."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from systems import ModelError, NonlinearModel, PeriodicSystem
from systems._support import arguments as read
from systems._support.errors import MAX_ELEMENTS, check_limit, warn
from systems._support.labels import aligned
from systems._support.linalg import Array, diagonal, diagonal_matrix, nonzero
from systems._support.tables import Table

from .._filters.linearisations import read_method
from .._filters.linearising import finite_prior
from .._filters.start import prior
from .._records.estimate import estimate
from .._records.likelihood import loglikelihood
from .._running.models import Model, frame_of
from .._running.reading import read_for_model
from .._running.samples import Signal
from .bfgs import bfgs, with_scaled_variances
from .chain_rule import ChainRuleObjective
from .data import Data, tied_to_record
from .family import Build, ModelFamily, NonlinearFamily, StructureChanged
from .fit_result import Fit
from .gradient import Likelihood, Matrices, SplitPrior
from .maximise import ROUND_ITERATIONS, Optimum, initial_inverse_hessian, maximise
from .objective import Objective
from .progress import Progress, planned_search

_MAX_PARAMETERS = 500  # without the exact gradient, the curvature takes the square of this in likelihoods
_PRIOR_DISTANCE = 4.0  # standard deviations


def fit(
    build: Build,
    start: ArrayLike,
    z: Signal,
    u: Signal | None = None,
    x0: ArrayLike | None = None,
    P0: ArrayLike | str | Callable[[Array], ArrayLike] | None = None,
    *,
    phase: ArrayLike | None = None,
    R: Signal | None = None,
    times: ArrayLike | None = None,
    method: str | None = None,
    names: Sequence[str] | None = None,
    max_iterations: int = 2000,
    progress: bool = False,
) -> Fit:
    """Maximise ``loglikelihood(build(params), z, u, x0, P0)`` over params, searching from `start`.

    Only `build` is differenced, with steps that follow each parameter's own scale. Parameters that the
    model refuses, such as a negative variance, are out of bounds. A maximum at such a limit is returned
    with a standard error of NaN for that parameter. A search that fails gives a warning, and
    ``converged`` is false.

    Parameters
    ----------
    build : function from (k,) to a PeriodicSystem or a NonlinearModel
        It may raise ValueError to put a point out of bounds.
    start : (k,)
    z, u, x0, P0, phase, R, times, method
        As for `estimate`. By default each model starts from its own stationary covariance. For a model
        that has none, such as a wandering level, give ``P0="diffuse"``. P0 may also be a function of the
        parameters that returns the (n, n) covariance, with ``np.inf`` on the diagonal for a diffuse state.
    names : k strings, optional
    max_iterations : int
    progress : bool
        Report the log-likelihood on standard error as the search goes.

    Returns
    -------
    Fit
    """
    if not callable(build) or isinstance(build, PeriodicSystem | NonlinearModel):
        raise ModelError(
            f"build must be a function from parameters to a model, not a {type(build).__name__}."
        )
    first = np.array(read.finite(start, "start"), ndmin=1)
    if first.ndim != 1 or not first.size:
        raise ModelError(f"start must have shape (k,), a value for each parameter, not {first.shape}.")
    check_limit("The number of parameters", len(first), _MAX_PARAMETERS, "Share some between phases.")
    labels, max_iterations = _read_names(names, len(first)), read.integer(max_iterations, "max_iterations", 1)

    def prior_at(x: Array, model: Any) -> Array:
        assert callable(P0)
        return _prior_matrix(frame_of(model), P0(x.copy()), "P0(params)")

    # Nothing is caught at the start, so a mistake in the model or the data is reported as itself.
    model: Any = build(first.copy())
    nonlinear, method = isinstance(model, NonlinearModel), read_method(method)
    frame_of(model, "build(start)")
    data, seen, phases, table = _read_data(
        model, z, u, x0, prior_at(first, model) if callable(P0) else P0, phase, R, times
    )
    if (nobs := int(np.count_nonzero(~np.isnan(seen)))) <= len(first):
        raise ModelError(f"z has {nobs} observations, too few for {len(first)} parameters. Give more data.")
    family = (NonlinearFamily if nonlinear else ModelFamily)(
        build, first, model, R is None, prior_at if callable(P0) else None
    )
    variances, scale = family.variances(), nonzero(np.abs(first)) / np.sqrt(nobs)
    arguments: dict[str, Any] = data.arguments() | {"z": data.z, "phase": phases}

    def filtered(x: Array, model: Any) -> float:
        own: dict[str, Any] = {"P0": prior_at(x, model)} if callable(P0) else {}
        return loglikelihood(
            model, **arguments | own, method=(method or "extended") if nonlinear else "kalman", steady=False
        )

    def search(objective: Objective) -> tuple[Optimum, PeriodicSystem]:
        x, scaled = with_scaled_variances(objective, first, variances, nobs)
        reporter, iterations = Progress(progress), min(max_iterations, ROUND_ITERATIONS)
        with np.errstate(all="ignore"):
            inverse = initial_inverse_hessian(objective, x)
            x = bfgs(objective, x, np.arange(len(x)), inverse, iterations, reporter, variances=scaled)
        optimum = maximise(objective, x, labels, max_iterations - reporter.iterations, reporter)
        return optimum, family.at(optimum.x) or build(optimum.x.copy())

    def confirmed(optimum: Optimum, model: PeriodicSystem) -> bool:
        """Whether the filter gives the same value, where there is reason for doubt.

        Without noise in each channel, round-off can pass for the variance of an exact prediction. And a
        prior that depends on the parameters may be so wide that it costs digits.
        """
        if optimum.converged and R is None and diagonal(model.R).all() and not callable(P0):
            return True
        return abs(optimum.value - filtered(optimum.x, model)) <= 1e-6 * (abs(optimum.value) + nobs)

    is_finite = not np.isinf(data.z).any() and (data.u is None or np.isfinite(data.u).all())
    if R is not None or times is not None or not is_finite:
        filtered(first, model)  # it names the row of a bad value
    found, fixed = None, data
    if callable(P0):  # all that is fixed of the prior is which states are diffuse
        fixed = replace(data, P0=np.where(np.isinf(prior_at(first, model)), np.inf, 0.0))
    with planned_search(20 + 6 * len(first)):
        with suppress(StructureChanged):
            if objective := not nonlinear and _exact_objective(
                family, first, scale, model, fixed, seen, phases
            ):
                found = search(objective)
        if found is None or not confirmed(*found):  # the filter takes any model, and can be differenced
            if not np.isfinite(filtered(first, model)):
                raise ModelError("The record is impossible under build(start). Start with larger variances.")
            found = search(Objective(lambda x: family.value(x, filtered), scale))
    (x, value, cov, converged, message), model = found
    if callable(P0):
        data = replace(data, P0=prior_at(x, model))
    fitted = family.count_correlation_parameters(x, cov, model)
    model = tied_to_record(model, table, u)
    kept: dict[str, Any] = {"_data": data, "_fitted": fitted, "_linearisation": method if nonlinear else None}
    result = Fit(model, x, labels, cov, value, nobs, converged, message, **kept)
    result._warn()
    _check_prior(model, arguments | {"P0": data.P0}, seen, method)
    return result


def _prior_matrix(model: PeriodicSystem, P0: Any, name: str = "P0") -> Array:
    """P0 as an (n, n) array, with inf on the diagonal for a diffuse state."""
    if P0 is None or (isinstance(P0, str) and P0 != "diffuse"):
        raise ModelError(f"{name} must be a covariance, with np.inf for a diffuse state, not {P0!r}.")
    start = prior(model, P0, name)
    return start.of(0) + np.diag(np.where(start.diffuse, np.inf, 0.0))


def _read_data(
    model: Model, z: Any, u: Any, x0: Any, P0: Any, phase: Any, R: Any, times: Any
) -> tuple[Data, Array, Any, Table]:
    """Plain copies of the arguments, z with NaN where it is not sampled, the phases, and z as read."""
    record = read_for_model(model, z, u, phase, R, times)
    frame = frame_of(model)
    prior(frame, P0 if frame is model else finite_prior(frame, P0))  # it refuses a P0 that will not do
    values, phases = read.real(record.z, "z"), np.array(record.phases(model.period))
    if x0 is not None:
        x0 = read.vector(aligned(x0, "x0", model.state_labels), "x0", model.nstates)
    if not (P0 is None or isinstance(P0, str)):
        P0 = _prior_matrix(frame, P0)
    data = Data.of(
        record.table,
        values,
        u=None if u is None else np.array(read.real(record.inputs, "u")),
        x0=x0,
        P0=P0,
        phase=None if phase is None else phases,
        R=None if R is None else np.array(read.real(record.u.R, "R")),
        times=None if record.times is None else record.times.labels(),
    )
    return data, np.where(model.sampled[phases], values, np.nan), phases, record.table


def _exact_objective(
    family: ModelFamily, x: Array, scale: Array, model: PeriodicSystem, data: Data, z: Array, phases: Any
) -> Objective | None:
    """The likelihood with its exact gradient, unless `Likelihood` cannot take this model or this start."""
    matrices, (steps, m), n, P0, R = (
        Matrices.of(model, data.R is None),
        z.shape,
        model.nstates,
        data.P0,
        data.R,
    )
    if data.times is not None:  # the gradient is by the model's matrices, and each row then has others
        return None
    if len(x) * len(matrices.flat) > MAX_ELEMENTS // 8 or (isinstance(P0, str) and P0 == "steady"):
        return None
    if isinstance(P0, str):
        P0 = np.diag(np.full(n, np.inf)) if P0 == "diffuse" else None
    if R is not None and R.ndim < 3:
        R = diagonal_matrix(np.nan_to_num(R.reshape(steps, m)))
    u = np.zeros((steps, model.ninputs)) if data.u is None else data.u
    start = SplitPrior.split(np.zeros(n) if data.x0 is None else data.x0, P0, model, z)
    objective = ChainRuleObjective(family.matrices, Likelihood(z, u, phases, R, start), x, scale)
    return objective if np.isfinite(objective.value_and_gradient(x, np.arange(0))[0]) else None


def _check_prior(model: Model, arguments: dict[str, Any], z: Array, method: str | None) -> None:
    """Warn if the first samples lie far outside the prior, since the fit then inflates its variances."""
    if isinstance(P0 := arguments["P0"], str) and P0 == "diffuse":
        return
    rows = np.flatnonzero(~np.isnan(z).all(axis=1))[: model.nstates][-1] + 1
    head = {
        key: value if key in ("x0", "P0") or value is None else value[:rows]
        for key, value in arguments.items()
    }
    distance = np.abs(
        np.nan_to_num(estimate(model, **head, covariances=False, method=method).standardized)
    ).max()
    if distance > _PRIOR_DISTANCE:
        cure = (
            'give x0, or P0="diffuse"' if P0 is not None else "give the model an offset for the mean, or x0"
        )
        if isinstance(model, NonlinearModel):
            cure = "give a better x0, or a larger P0"
        warn(
            f"The first samples lie {distance:.3g} standard deviations outside the prior (x0, P0), which "
            f"distorts the estimates. Unless they are outliers, {cure}."
        )


def _read_names(names: Any, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"params[{i}]" for i in range(count))
    labels = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    if not all(isinstance(label, str) for label in labels) or not len(labels) == len(set(labels)) == count:
        raise ModelError(f"names must be {count} different strings, one per parameter; got {names!r}.")
    return labels
