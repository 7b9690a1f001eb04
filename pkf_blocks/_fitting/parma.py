"""Fitting a periodic ARMA model to a series."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from systems import ModelError, PeriodicARMA, PeriodicSystem, from_arma
from systems._support import arguments as read
from systems._support.errors import warn
from systems._support.labels import fitted_columns, fitted_to
from systems._support.linalg import Array, diagonal

from .closed import OpenPhases, closed_values
from .data import Data, PhasedSeries, distinct_names, elapsed, read_regressors, read_series, regressor_labels
from .harmonics import Harmonics, Lags, Layout, Order, read_harmonics
from .maximise import Optimum
from .parma_result import ParmaFit
from .parma_search import ParmaLikelihood
from .progress import Progress, planned_search
from .score import Parts, covariance, spectral_radius
from .selection import Candidate, Selection, shortest
from .series import Regression, Standard, check_enough, standardised
from .starts import starts
from .stationarity import looks_nonstationary

_TREND_GAIN = 6.0  # in log-likelihood; a line seldom gains so much even on a random walk


def fit_parma(
    y: ArrayLike,
    period: int | str,
    order: int | tuple[int | Sequence[int], int | Sequence[int]] | Literal["auto"],
    *,
    harmonics: Harmonics = None,
    mean: bool = True,
    regressors: ArrayLike | None = None,
    trend: bool = False,
    phase: ArrayLike | None = None,
    max_iterations: int = 2000,
    progress: bool = False,
) -> ParmaFit:
    """Fit a periodic ARMA model by exact maximum likelihood. With s the phase of k::

        y[k] = mean[s] + X[k] beta + slope k + d[k]
        d[k] = sum_i ar[s, i] d[k-1-i] + e[k] + sum_j ma[s, j] e[k-1-j]        var e[k] = variance[s]

    d starts in its stationary distribution. Stationarity is judged over the whole period, so a single
    coefficient may exceed 1. Of the MA parts that are equally likely, the invertible one is returned.
    A search that fails gives a warning, and ``converged`` is false.

    Parameters
    ----------
    y : (T,), or (T, m) for a vector autoregression; an array or a table
        NaN or a mask marks a gap.
    period : int, or a season such as "month" or "hour"
        With an int the first sample is phase 0. With a season the dates give the phases.
    order : (ar, ma), an int for a pure autoregression, or "auto"
        ar or ma may be a list of the only lags to use, as in ``([1, 2, 24, 168], 0)``. "auto" searches for
        the order of least BIC, with seasonal lags too, and for the harmonics of each part that has none
        given. It takes a phase in which y is constant, such as a closed day, as known.
    harmonics : int, list of int or dict, optional
        By default each phase has its own parameters. With `harmonics`, each coefficient, the log
        variance and the mean is ``const + sum_h cos_h cos(2 pi h s / p) + sin_h sin(2 pi h s / p)``.
        An int H means h = 1, ..., H, so 0 is a constant model; a list gives the values of h. A dict
        gives either for each of "ar", "ma", "variance" and "mean"; a part left out is free by phase.
    mean : bool
        Whether to estimate the mean. If not, it is zero.
    regressors : (T, r), optional
        X, without gaps and without a constant. It is the model's input u.
    trend : bool
        Whether to estimate the slope. k, the steps since the first sample, is then the model's last input.
    phase : (T,) ints, optional
        The phase of each row.
    max_iterations : int
        The limit for each starting point.
    progress : bool
        Report the log-likelihood on standard error as the search goes.

    Returns
    -------
    ParmaFit
        Its parameters run through ar, ma, variance, mean, beta and slope.
    """
    orders, max_iterations = _read_order(order), read.integer(max_iterations, "max_iterations", 1)
    if not isinstance(mean, bool | np.bool_):
        raise ModelError(f"mean must be True or False, not {mean!r}. Subtract a known mean from y first.")
    if not isinstance(trend, bool | np.bool_):
        raise ModelError(f"trend must be True or False, not {trend!r}. Give other curves as regressors.")
    record = read_series(y, period, phase)
    series, m, shown = _with_regressors(record, regressors, trend), record.y.shape[1], Progress(progress)
    if m > 1 and orders and orders[1]:
        raise ModelError(
            f"y has {m} channels, and an MA part needs one series. Give order as one integer, for a vector "
            "autoregression, or write the model as a function and use fit."
        )
    data = Data.of(record.table, record.y, u=series.X, phase=None if phase is None else record.phase)
    candidates: tuple[Candidate, ...] = ()
    closed = closed_values(record.y, record.phase, record.period)
    skips_closed = orders is None and _can_skip(closed, mean, harmonics)
    phases = OpenPhases(closed if skips_closed else np.full(closed.shape, np.nan))
    series = phases.select(series)
    if orders is None:
        selection = Selection(series, len(phases.numbers), mean, harmonics, max_iterations, shown)
        with planned_search(1000):
            problem, best, candidates = selection.choose()
    else:
        layout = Layout(record.period, *orders, mean, harmonics, m, len(series.regressors))
        check_enough(series, layout)
        problem = ParmaLikelihood(standardised(series, layout), layout)
        with planned_search(50 + 3 * layout.size):
            best = problem.search(max_iterations, shown, layout.names(series.regressors, series.trend))
    result = _result(problem, best, record, series, phases, data, candidates)
    if not skips_closed and not np.isnan(closed).all():
        warn(
            f"y is constant in phase {np.isnan(closed[:, 0]).argmin()}, which this model cannot describe. "
            'Use order="auto" without harmonics, or fit_auto: both leave such phases out of the fit.'
        )
    result._warn()
    if not trend and mean and _shows_trend(series, problem, result.loglik):
        warn(
            "y has a trend, so it does not look stationary, but this model's forecasts return to the mean. "
            "Fit it with trend=True, or use fit_auto."
        )
    elif looks_nonstationary(problem.series.d, series.phase):
        warn(
            "y does not look stationary: its level or its seasonal pattern moves across the record. This "
            "model's forecasts return to a fixed pattern, and their bands may be far too narrow. "
            "Use fit_auto."
        )
    return result


def _can_skip(closed: Array, mean: bool, harmonics: Harmonics) -> bool:
    """Whether the model that was asked for means the same on the open phases alone."""
    given = read_harmonics(harmonics, len(closed)).values()
    return not any(given) and (mean or not np.nan_to_num(closed).any())


def _read_order(order: Any) -> Order | None:
    if isinstance(order, str) and order == "auto":
        return None
    if not isinstance(order, tuple | list | str) and not np.ndim(order):
        return read.integer(order, "order"), 0
    if isinstance(order, str) or len(order) != 2:
        raise ModelError(
            f'order must be (ar, ma), an integer for a pure autoregression, or "auto"; not {order!r}. '
            "For chosen lags, give a list in the place of ar or ma, as in ([1, 2, 12], 0)."
        )
    return _read_lags(order[0], "AR"), _read_lags(order[1], "MA")


def _read_lags(value: Any, part: str) -> Lags:
    if not isinstance(value, tuple | list | range | set) and not np.ndim(value):
        return read.integer(value, f"The {part} order")
    if (lags := [read.integer(lag, f"Each {part} lag") for lag in value]) and (
        0 in lags or len({*lags}) < len(lags)
    ):
        raise ModelError(
            f"The {part} lags must be different numbers from 1 up, such as [1, 2, 12], not {lags}. "
            "List the lags themselves, not a 0 or 1 for each."
        )
    return shortest(sorted(lags)) or 0


def _signals(names: Sequence[str] | None, prefix: str, count: int, columns: Any) -> list[str]:
    """The model's labels for some columns. python-control allows no dot in one."""
    if not names or "." in "".join(names):
        names = [f"{prefix}[{i}]" for i in range(count)]
    return fitted_to(names, columns)


def _with_regressors(record: PhasedSeries, regressors: ArrayLike | None, trend: bool) -> Regression:
    table, steps = record.table, len(record.y)
    X, names = np.zeros((steps, 0)), None
    if regressors is not None:
        X, names = read_regressors(regressors, "regressors", table, steps)
    labels = regressor_labels(names, X.shape[1])
    if trend:
        if "trend" in labels:
            raise ModelError("A regressor is named 'trend'. Rename it, or leave out trend=True.")
        X = np.column_stack([X, elapsed(table, steps, table, record.calendar)])
        labels.append("trend")
    return Regression(record.y, X, record.phase, tuple(labels), bool(trend))


@np.errstate(all="ignore")
def _shows_trend(series: Regression, problem: ParmaLikelihood, loglik: float) -> bool:
    """Whether a line in time would explain a good part of some channel, beyond any doubt."""
    old, d, time = problem.layout, np.nan_to_num(problem.series.d), np.arange(len(series.y))
    line = (time - time.mean()) / np.linalg.norm(time - time.mean())
    if ((line @ d) ** 2 < 0.1 * (d * d).sum(axis=0)).all():
        return False
    with suppress(ModelError):
        series = series._replace(X=np.column_stack([series.X, time]), regressors=(*series.regressors, ""))
        layout = Layout(old.period, *old.given_order, True, old.harmonics, old.m, old.r + 1)
        problem = ParmaLikelihood(standardised(series, layout), layout)
        value = problem.short_search(next(starts(problem.series, layout)), 30, Progress(False), 0.1)[0]
        return value + problem.series.offset - loglik > _TREND_GAIN + old.m
    return False


def _in_units(layout: Layout, series: Standard, x: Array) -> tuple[Array, Array]:
    """The parameters for y from those for the standardised series, and the matrix of that affine map."""
    m, unit, (a, b), r = layout.m, series.unit, np.tril_indices(layout.m), layout.r
    _, ma, _, means = layout.columns
    ratio = unit[:, None] / unit
    gains = np.tile(ratio.ravel(), len(layout.lags[0])), np.ones(ma), ratio[a, b], unit[:means]
    widths = (basis.shape[1] for basis in layout.bases)
    gain = np.diag(np.concatenate([*map(np.repeat, gains, widths), np.zeros(m * r)]))
    zero = layout.zeros()
    for channel, j in np.ndindex(m, r):
        own = unit[channel] * (np.arange(m) == channel)
        effect = zero._replace(mean=-series.overlap[channel, :, j, None] * own[:means])
        place = layout.beta.start + channel * r + j
        gain[:, place] = layout.project(effect, own[:, None] * series.unmix[channel, :, j])
    shift = zero._replace(
        variance=zero.variance + (a == b) * 2 * np.log(unit[a]), mean=series.centre[:, :means]
    )
    return gain @ x + layout.project(shift, series.beta), gain


def _transformed_covariance(cov: Array, gain: Array) -> Array:
    """The covariance of gain x. What depends on a parameter without a standard error has none."""
    unknown = (gain[:, np.isnan(cov.diagonal())] != 0).any(axis=1)
    return np.where(unknown | unknown[:, None], np.nan, gain @ np.where(np.isnan(cov), 0.0, cov) @ gain.T)


def _result(
    problem: ParmaLikelihood,
    best: Optimum,
    record: PhasedSeries,
    series: Regression,
    phases: OpenPhases,
    data: Data,
    candidates: tuple[Candidate, ...],
) -> ParmaFit:
    layout, p, m = problem.layout, problem.layout.period, problem.layout.m
    params, gain = _in_units(layout, problem.series, best.x)
    cov, parts, beta = (
        _transformed_covariance(best.cov, gain),
        layout.expand(params),
        params[layout.beta].reshape(m, -1),
    )
    errors, (variance, slopes), (a, b) = layout.errors(cov), covariance(parts.variance, m), np.tril_indices(m)
    if m > 1:  # the errors of the log variances, not of their factors
        own = cov[layout.places[2], layout.places[2]]
        rows = np.einsum("scaa,sw->sacw", slopes, layout.bases.variance).reshape(p, m, -1)
        errors = errors._replace(variance=np.sqrt((rows @ own * rows).sum(axis=2)) / diagonal(variance))
    if layout.by_phase_variance:  # reported as covariances, though searched for as their factors
        places, gain = np.arange(layout.size)[layout.places[2]].reshape(-1, p).T, np.eye(layout.size)
        params[places], gain[places[:, None, :], places[:, :, None]] = variance[:, a, b], slopes[:, :, a, b]
        cov = _transformed_covariance(cov, gain)

    def by_lag(part: Array, width: int) -> Array:
        return phases.by_lag(part.reshape(p, part.shape[1] // width**2, width, width))

    ar, ma = by_lag(parts.ar, m), by_lag(parts.ma, 1)
    mean = phases.by_phase(parts.mean if parts.mean.size else np.zeros((p, m))) + np.nan_to_num(phases.values)
    coefficients = ar, ma if m == 1 else None, phases.by_phase(variance), mean
    D = phases.by_phase(np.tile(beta, (p, 1, 1)))
    errors = Parts(
        by_lag(errors.ar, m).reshape(record.period, -1),
        by_lag(errors.ma, 1)[:, :, 0, 0],
        *map(phases.by_phase, errors[2:]),
    )
    exog = np.concatenate([D[:, None], -ar @ beta], axis=1) if layout.r else None
    arma = PeriodicARMA(*coefficients, exog, record.calendar)
    plain = from_arma(PeriodicARMA(*coefficients) if layout.r else arma)
    # One channel keeps the default label, so that it takes a series of any name.
    labels: Any = {
        "inputs": _signals(series.regressors, "u", layout.r, fitted_columns(series.regressors)),
        "outputs": _signals(distinct_names(data.names) if m > 1 else None, "y", m, record.table.names),
    }
    model = PeriodicSystem(
        plain.A, None, plain.C, D, G=plain.G, Q=plain.Q, offset=mean, calendar=record.calendar, **labels
    )
    effects, given = beta[0] if m == 1 else beta, layout.r - series.trend
    return ParmaFit(
        model=model,
        params=params,
        names=tuple(layout.names(series.regressors, series.trend, phases.numbers)),
        cov=cov,
        loglik=best.value + problem.series.offset,
        nobs=int(np.count_nonzero(~np.isnan(series.y))),
        converged=best.converged,
        message=best.message + (_invertibility_remark(parts.ma) if best.converged else ""),
        arma=arma,
        _errors=errors,
        beta=effects[..., :given].copy(),
        slope=None if not series.trend else float(beta[0, -1]) if m == 1 else beta[:, -1].copy(),
        harmonics={key: shortest(each) for key, each in layout.harmonics.items()},
        candidates=candidates,
        _regressors=tuple(map(str, series.regressors[:given])),
        _data=data,
        _order=layout.given_order,
        _fitted=sum(
            len(lags) * basis.shape[1] for lags, basis in zip(layout.lags, layout.bases, strict=False)
        ),
    )


def _invertibility_remark(ma: Array) -> str:
    """What a user should know about an MA part that is not strictly invertible."""
    if (largest := spectral_radius(-ma)) > 1 + 1e-4:
        return " The MA part is not invertible: these harmonics cannot express its invertible twin."
    if largest > 1 - 1e-4:
        return " The MA part has a unit root, so its standard errors are only a rough guide."
    return ""
