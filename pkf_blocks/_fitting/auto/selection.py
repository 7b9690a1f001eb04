"""Which members are tried for a series, and with what weight each is kept."""

from typing import NamedTuple

import numpy as np

from systems import ModelError
from systems._support.linalg import Array

from ..fit_result import Fit
from ..progress import Progress, planned_search
from ..stationarity import slow_share
from . import structural, weights
from .autoregression import Form, fit_autoregression
from .timeline import nested

_ROWS, _CYCLES = 2000, 8  # an autoregression uses the last so many rows, or longest periods if that is more
_FEWEST_ROWS = 100  # for an autoregression to be judged fairly
_HELD_OUT = 0.25  # the share of those rows on which the models are compared
_LONGEST_LAG = 3000  # a forecast keeps a covariance of so many rows
_ORIGINS = 150  # the most forecasts that each makes there
# An autoregression returns to its mean. If the level has wandered, with this `slow_share`, it must have at
# most this share of the structural models' error: the few years that are held out may be calm by chance.
_WANDERED, _CLEAR_WIN = 0.4, 0.8


class Candidate(NamedTuple):
    """A model that was tried. `error` is its root mean square on the held-out rows over the least, or NaN."""

    description: str
    weight: float
    error: float


class Selection(NamedTuple):
    """The members, and how they were chosen."""

    members: tuple[Fit, ...]
    weights: Array
    structure: Fit  # the best structural fit, member or not, which gives the components and the regression
    candidates: tuple[Candidate, ...]
    reason: str  # for the weights


class _Comparison(NamedTuple):
    """The first of `shares` and of `errors` is that of the structural models together."""

    forms: list[Form]
    shares: Array
    errors: Array
    reason: str


def _forms(periods: tuple[float, ...], rows: int) -> list[Form]:
    """The autoregressions to try on so many rows."""
    chain = [period for period in nested(periods) if 2.2 * period <= rows]
    if len(chain) == 1:
        near = [round(period) + i for period in periods[:1] if 4 * period <= rows for i in (-1, 0, 1)]
        return [Form({*range(1, min(10, rows // 12) + 1), *near}, 1, 1)]
    day, week = chain[1], chain[-1]  # or any period, and the longest multiple of it
    daily = {1, 2, 3, day - 1, day, day + 1, 2 * day, 2 * day + 1}
    if week == day:
        return [Form(daily, day, day)]
    weekly = daily | {week - 1, week, week + 1}
    more = weekly | {day + 2, 3 * day, 3 * day + 1, week - day, week - day + 1, week + 2}
    forms = [Form(more, day, 1), Form(weekly, day, week), Form(daily, day, week)]
    return [*forms, Form(daily, day, week, differenced=True)] if week > max(daily) else forms


def _compare(
    y: Array, start: int, periods: tuple[float, ...], fits: list[Fit], own: Array, progress: Progress
) -> _Comparison:
    """Compare autoregressions of y[start:] with the structural `fits`, whose weights are `own`.

    They all forecast the last rows from many origins. The autoregressions are fitted without those rows. The
    structural models have so few parameters that they are not fitted again.
    """
    recent, shortest = y[start:], (periods or (1,))[0]
    held_out = int(_HELD_OUT * len(recent))
    split, steps = len(recent) - held_out, int(min(max(2 * shortest, 8), held_out // 2))
    origins = np.unique(np.linspace(split, len(recent) - steps, _ORIGINS).astype(np.intp))
    forms, forecasts = [], []
    for form in _forms(periods, split) if len(recent) >= _FEWEST_ROWS else ():
        if form.longest_lag <= _LONGEST_LAG and (trial := fit_autoregression(recent[:split], form)):
            forms.append(form)
            forecasts.append(trial.coefficients.predict_from(recent, origins, steps))
            progress.report(trial.loglik, f"fitted {form}", always=True)
    if not forms:
        return _Comparison(
            [],
            np.ones(1),
            np.full(1, np.nan),
            "Weights: equal unless one is far less likely; no autoregression suits this record",
        )

    first = structural.first_row(y[: start + split], periods)
    each = [structural.predict_from(fit, y[first:], origins + start - first, steps) for fit in fits]
    truth = recent[origins[:, None] + np.arange(steps)]
    misses = np.nan_to_num(truth - np.array([np.tensordot(own, each, 1), *forecasts]))
    sizes = np.linalg.norm(misses, axis=(1, 2))
    errors = sizes / sizes.min() if sizes.min() else np.full(len(sizes), np.nan)
    reason = (
        f"Weights: by forecasts of the last {held_out} steps, whose errors are shown relative to the least"
    )
    if (
        len(periods) < 2
        and sizes[1] > _CLEAR_WIN * sizes[0]
        and slow_share(recent, forms[0].period) > _WANDERED
    ):
        reason += "\nThe level has wandered, so the model that returns to a mean is left out."
        return _Comparison(forms, np.eye(len(sizes))[0], errors, reason)
    return _Comparison(forms, weights.by_errors(misses, held_out / steps), errors, reason)


def select(
    y: Array, X: Array, regressors: tuple[str, ...], periods: tuple[float, ...], progress: Progress
) -> Selection:
    """Fit and weigh the members for the transformed y (T,) and the regressors X (T, r), on the grid."""
    first, fits, descriptions = structural.first_row(y, periods, X), [], []
    with planned_search(100):
        for kind, description in structural.KINDS.items():
            fit = structural.fit_structure(kind, periods, y[first:], X[first:], regressors, progress)
            progress.report(fit.loglik, f"fitted {description}", always=True)
            if fit.converged:
                fits.append(fit)
                descriptions.append(description)
    if not fits:
        raise ModelError(
            "No model of y could be fitted. Look for extreme values in it, or give another transform."
        )
    own = weights.by_likelihood(np.array([fit.loglik for fit in fits]))
    structure = fits[own.argmax()]

    y, cycle, seen = y - X @ structure.model.D[0, 0], nested(periods)[-1], np.flatnonzero(~np.isnan(y))
    start = max(seen[-1] + 1 - max(_ROWS, _CYCLES * cycle), seen[0]) // cycle * cycle  # a row in phase 0
    forms, shares, errors, reason = _compare(y[: seen[-1] + 1], start, periods, fits, own, progress)
    others = [
        fit_autoregression(y[start:], form) if share else None
        for form, share in zip(forms, shares[1:], strict=True)
    ]
    shares = shares * [True, *map(bool, others)]
    shares = shares / shares.sum() if shares.any() else np.eye(len(shares))[0]
    each, errors = np.append(shares[0] * own, shares[1:]), np.append([errors[0]] * len(own), errors[1:])
    candidates = tuple(map(Candidate, [*descriptions, *map(str, forms)], each.tolist(), errors.tolist()))
    members = tuple(fit for fit, weight in zip([*fits, *others], each, strict=True) if fit and weight)
    return Selection(members, each[each > 0], structure, candidates, reason)
