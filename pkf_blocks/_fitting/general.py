"""Fitting any model that is a function of some parameters."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from systems import ModelError, PeriodicSystem
from systems._support import arguments as read
from systems._support.arguments import check_model
from systems._support.errors import check_limit
from systems._support.linalg import Array, diagonal, nonzero

from .._filters.passes import Pass
from .._records.likelihood import loglikelihood
from .._running.reading import read_record
from .result import Fit
from .search import Progress, maximise
from .surface import Surface, moved

_MAX_PARAMETERS = 500  # one measurement of the curvature takes the square of this in likelihoods


def fit(
    build: Callable[[Array], PeriodicSystem],
    start: ArrayLike,
    z: ArrayLike,
    u: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    P0: ArrayLike | str | None = None,
    *,
    names: Sequence[str] | None = None,
    max_iterations: int = 2000,
    progress: bool = False,
) -> Fit:
    """Maximise ``loglikelihood(build(params), z, u, x0, P0)`` over params, climbing from `start`.

    Derivatives are differences, with steps that follow each parameter's own scale. Parameters that the
    model refuses, such as a negative variance, are out of bounds. A maximum at such a limit is returned
    with a standard error of NaN for that parameter. A search that fails gives a warning, and
    ``converged`` is false.

    Parameters
    ----------
    build : function from (k,) to PeriodicSystem
        It may raise ValueError to put a point out of bounds.
    start : (k,)
    z, u, x0, P0
        As for `estimate`. By default each model starts from its own stationary covariance.
    names : k strings, optional
    max_iterations : int
    progress : bool
        Report the log-likelihood on standard error as the search goes.

    Returns
    -------
    Fit
        ``model``, ``params``, ``names``, ``stderr``, ``loglik``, ``aic``, ``bic``, ``converged`` and
        ``summary()``.
    """
    if not callable(build) or isinstance(build, PeriodicSystem):
        raise ModelError(
            f"build must be a function from parameters to a model, not a {type(build).__name__}."
        )
    first = np.array(read.finite(start, "start"), ndmin=1)
    if first.ndim != 1 or not first.size:
        raise ModelError(f"start must have shape (k,), a value for each parameter, not {first.shape}.")
    check_limit("The number of parameters", len(first), _MAX_PARAMETERS, "Share some between phases.")
    labels, max_iterations = _read_names(names, len(first)), read.integer(max_iterations, "max_iterations", 1)

    # Nothing is caught at the start, so a mistake in the model or the data is reported as itself.
    model = check_model(build(first.copy()), "build(start)")
    record, known = read_record(Pass(model, x0, P0, hands_over=False), z, u)[:2]
    record, known = read.real(record, "z"), None if u is None else read.real(known, "u")

    def likelihood(model: PeriodicSystem) -> float:
        return loglikelihood(model, record, known, x0, P0, method="kalman", steady=False)

    if not np.isfinite(likelihood(model)):
        raise ModelError("The record is impossible under build(start). Start with larger variances.")
    nobs = int((~np.isnan(record) & model.sampled[np.arange(len(record)) % model.period]).sum())
    if nobs <= len(first):
        raise ModelError(f"z has {nobs} observations, too few for {len(first)} parameters. Give more data.")

    def value(x: Array) -> float:
        try:
            model = build(x.copy())
            found = -np.inf if _clipped(build, model, x, first) else likelihood(model)
        except (ValueError, ArithmeticError):
            return -np.inf
        return found if np.isfinite(found) else -np.inf

    surface = Surface(value, nonzero(np.abs(first)) / np.sqrt(nobs))
    top = maximise(surface, first, labels, max_iterations, Progress(progress))
    result = Fit(build(top.x.copy()), top.x, labels, top.cov, top.value, nobs, top.converged, top.message)
    result._warn()
    return result


def _read_names(names: Any, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"params[{i}]" for i in range(count))
    labels = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    if not all(isinstance(label, str) for label in labels) or not len(labels) == len(set(labels)) == count:
        raise ModelError(f"names must be {count} different strings, one per parameter; got {names!r}.")
    return labels


def _clipped(build: Callable[[Array], PeriodicSystem], model: PeriodicSystem, x: Array, start: Array) -> bool:
    """Whether a variance has turned negative and been read as zero, as a model does with round-off."""
    if diagonal(check_model(model).Q).all() and diagonal(model.R).all():
        return False
    for i in np.flatnonzero((x < 0) & (start >= 0)).tolist():
        try:
            other = build(moved(x, (i, -x[i])))
        except (ValueError, ArithmeticError):
            continue
        if all(map(np.array_equal, model._arguments().values(), other._arguments().values())):
            return True
    return False
