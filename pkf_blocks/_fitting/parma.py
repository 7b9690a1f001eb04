"""Fitting a periodic ARMA model to one series."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from systems import ModelError, PeriodicARMA, from_arma, steady_state
from systems._support import arguments as read
from systems._support.errors import MAX_ELEMENTS, MAX_PERIOD, check_limit
from systems._support.linalg import Array, following, outer

from .harmonics import Layout
from .result import ParmaFit
from .score import Parts, radius, score, unstaggered
from .search import Progress, Summit, maximise
from .series import check_enough, read_series, standardised
from .starts import long_shots, starts
from .surface import ScoredSurface


def fit_parma(
    y: ArrayLike,
    period: int,
    order: int | tuple[int, int],
    *,
    harmonics: Any = None,
    mean: bool = True,
    max_iterations: int = 2000,
    progress: bool = False,
) -> ParmaFit:
    """Fit a periodic ARMA model by exact maximum likelihood. With d = y - mean, and s the phase of k::

        d[k] = sum_i ar[s, i] d[k-1-i] + e[k] + sum_j ma[s, j] e[k-1-j]        var e[k] = variance[s]

    The series starts in its stationary distribution. Stationarity is judged over the whole period, so
    a single coefficient may exceed 1. Of the MA parts that are equally likely, the invertible one is
    returned. A search that fails gives a warning, and ``converged`` is false.

    Parameters
    ----------
    y : (T,)
        The series, whose first sample is phase 0. NaN or a mask marks a gap.
    period : int
    order : (ar, ma), or an int for a pure autoregression
    harmonics : int, list of int or dict, optional
        By default each phase has its own parameters. With `harmonics`, each coefficient, the log
        variance and the mean is ``const + sum_h cos_h cos(2 pi h s / p) + sin_h sin(2 pi h s / p)``.
        An int H means h = 1, ..., H, so 0 is a constant model; a list gives the values of h. A dict
        gives either for each of "ar", "ma", "variance" and "mean"; a part left out is free by phase.
    mean : bool
        Whether to estimate the mean. If not, it is zero.
    max_iterations : int
        The limit for each starting point.
    progress : bool
        Report the log-likelihood on standard error as the search goes.

    Returns
    -------
    ParmaFit
        ``arma``, ``model``, ``params``, ``names``, ``stderr``, ``loglik``, ``aic``, ``bic``,
        ``converged`` and ``summary()``. The parameters run through ar, ma, variance and mean.
    """
    period, (ar, ma) = read.integer(period, "period", 1), _read_order(order)
    check_limit("The period", period, MAX_PERIOD, "Give it as a number of samples.")
    max_iterations = read.integer(max_iterations, "max_iterations", 1)
    if not isinstance(mean, bool | np.bool_):
        raise ModelError(f"mean must be True or False, not {mean!r}. Subtract a known mean from y first.")
    layout, y = Layout(period, ar, ma, mean, harmonics), read_series(y, period)
    nobs, states = check_enough(y, layout), max(ar, ma + 1)
    work = max(len(y), period * states) * states
    check_limit("The working storage of the fit", work, MAX_ELEMENTS, "Lower the order, or shorten y.")
    d, centre, unit = standardised(y, layout)

    offset = -nobs * float(np.log(unit))
    best = _search(layout, d, max_iterations, Progress(progress, offset))

    log_unit, gain = np.full((period, 1), np.log(unit)), np.ones(layout.size)
    gain[layout.places[3]] = unit
    shift = Parts(np.zeros((period, ar)), np.zeros((period, ma)), 2 * log_unit, centre)
    params = best.x * gain + layout.project(shift)
    parts, errors = layout.expand(params), layout.errors(best.cov * outer(gain))
    if layout.by_phase_variance:  # reported as variances, though searched for as their logarithms
        place = layout.places[2]
        params[place] = gain[place] = np.exp(params[place])
    arma = PeriodicARMA(parts.ar, parts.ma, np.exp(parts.variance[:, 0]), parts.mean.sum(axis=1))
    result = ParmaFit(
        model=from_arma(arma),
        params=params,
        names=tuple(layout.names()),
        cov=best.cov * outer(gain),
        loglik=best.value + offset,
        nobs=nobs,
        converged=best.converged,
        message=best.message + (_remark(parts.ma) if best.converged else ""),
        arma=arma,
        _errors=errors,
    )
    result._warn()
    return result


def _search(layout: Layout, d: Array, max_iterations: int, progress: Progress) -> Summit:
    """The highest point reached from any start."""
    scale = np.full(layout.size, (layout.period / len(d)) ** 0.5)

    def climbs(points: Iterable[Parts], iterations: int) -> Iterator[Summit]:
        for x in map(layout.project, points):
            surface = ScoredSurface(partial(_score, layout, d), scale)
            if np.isfinite(surface.value(x)):
                yield maximise(
                    surface, x, layout.names(), iterations, progress, partial(_invertible, layout, d)
                )

    summits = list(climbs(starts(d, layout), max_iterations))
    # A long shot can run up a ridge on which two roots cancel on the unit circle. That is no estimate.
    summits += [top for top in climbs(long_shots(d, layout), min(max_iterations, 200)) if top.converged]
    if not summits:
        raise ModelError("y has no stationary model to start from. Remove its trend, or lower the order.")
    return max(summits, key=lambda top: top.value + 1e-4 * top.converged)


def _remark(ma: Array) -> str:
    """What a user should know about an MA part that is not strictly invertible."""
    if (largest := radius(-ma)) > 1 + 1e-4:
        return " The MA part is not invertible: these harmonics cannot express its invertible twin."
    if largest > 1 - 1e-4:
        return " The MA part has a unit root, so its standard errors are only a rough guide."
    return ""


def _read_order(order: Any) -> tuple[int, int]:
    if not isinstance(order, tuple | list) and not np.ndim(order):
        return read.integer(order, "order"), 0
    if len(order) != 2:
        raise ModelError(f"order must be (ar, ma), or an integer for a pure autoregression, not {order!r}.")
    return read.integer(order[0], "The AR order"), read.integer(order[1], "The MA order")


def _score(layout: Layout, d: Array, x: Array) -> tuple[float, Array]:
    found = score(layout.expand(x), d)
    return (-np.inf, np.full(len(x), np.nan)) if found is None else (found[0], layout.gather(found[1]))


def _invertible(layout: Layout, d: Array, x: Array) -> Array:
    """x with the MA part replaced by its innovations form, unless the harmonics cannot express that."""
    parts = layout.expand(x)
    if radius(-parts.ma) <= 1:
        return x
    try:
        moving = from_arma(PeriodicARMA(None, parts.ma, np.exp(parts.variance[:, 0])))
        column = following(steady_state(moving, "structured").P_pred[:, :, 0])
    except ModelError:  # a root on the unit circle, which is its own reflection
        return x
    lags = unstaggered(column / column[:, :1], column.shape[1])[:, 1:]
    other = layout.project(parts._replace(ma=lags, variance=np.log(np.roll(column[:, :1], 1, axis=0))))
    return other if _score(layout, d, other)[0] > _score(layout, d, x)[0] - 1e-6 else x
