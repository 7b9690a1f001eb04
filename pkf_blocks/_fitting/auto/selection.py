"""Which members are tried for a series, and with what weight each is kept."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from systems import ModelError
from systems._support.linalg import Array

from ..fit_result import Fit
from ..progress import Progress
from . import structural
from .autoregression import fit_autoregression
from .timeline import nested
from .weights import stacked

_ROWS, _CYCLES = 2000, 8  # an autoregression uses the last so many rows, or longest periods if that is more
_FEWEST_ROWS = 100  # for an autoregression to be judged fairly
_HELD_OUT = 0.25  # the share of those rows on which the members are compared
_ORIGINS = 150
_DEAD, _TEMPER = (-8, 0), 0.3
_STRUCTURAL_PRIOR = 0.5


class Candidate(NamedTuple):
    """A model that was tried. `error` is its root mean square on the held-out rows over the least, or NaN."""

    description: str
    weight: float
    error: float


class Selection(NamedTuple):
    members: tuple[Fit, ...]
    weights: Array
    structure: Fit  # a structural fit, kept or not, which gives the components and the regression
    candidates: tuple[Candidate, ...]
    held_out: int  # rows


def _autoregressions(periods: tuple[float, ...], rows: int) -> Iterator[tuple[list[int], int, int]]:
    """The lags, the period and the period of the mean of each one to try."""
    chain = [period for period in nested(periods) if 3 * period <= rows]
    p, lags = chain[min(1, len(chain) - 1)], {1, 2, 3}
    if p == 1:
        near = [round(period) for period in periods[:1] if 4 * period <= rows]
        yield (
            sorted({*range(1, min(10, rows // 12) + 1), *(lag + i for lag in near for i in (-1, 0, 1))}),
            1,
            1,
        )
        return
    lags |= {p - 1, p, p + 1, 2 * p, 2 * p + 1}
    if (longest := chain[-1]) == p:
        yield sorted(lags), p, p
        return
    lags |= {longest - 1, longest, longest + 1}
    yield sorted(lags | {p + 2, 3 * p, 3 * p + 1, longest - p, longest - p + 1, longest + 2}), p, 1
    yield sorted(lags), p, longest


def _describe(lags: list[int], period: int, mean_period: int) -> str:
    kind = "an autoregression" if period == 1 else "a periodic autoregression"
    mean = "one mean" if mean_period == 1 else f"a mean for each of {mean_period} phases"
    return f"{kind} on {len(lags)} lags up to {lags[-1]}, round {mean}"


def _structural_weights(logliks: list[float]) -> Array:
    if len(logliks) == 1:
        return np.ones(1)
    lead = logliks[0] - logliks[1]
    lead -= np.clip(lead, *_DEAD)
    steady = round(float(expit(_TEMPER * lead)), 2)
    return np.array([steady, 1 - steady])


def select(
    y: Array, X: Array, regressors: tuple[str, ...], periods: tuple[float, ...], progress: Progress
) -> Selection:
    """Fit and weigh the members for the transformed y (T,) and the regressors X (T, r), on the grid."""
    first, structures = structural.first_row(y, X, periods), {}
    for kind, description in structural.KINDS.items():
        fit = structural.fit_structure(kind, periods, y[first:], X[first:], regressors, progress)
        progress.report(fit.loglik, f"fitted {description}", always=True)
        if fit.converged:
            structures[description] = fit
    if not structures:
        raise ModelError(
            "No model of y could be fitted. Look for extreme values in it, or give another transform."
        )
    structure = next(iter(structures.values()))
    y = y - X @ structure.model.D[0, 0]

    # Each autoregression is fitted without the end of the record, to be judged on it, and then to all of it.
    cycle, seen = nested(periods)[-1], np.flatnonzero(~np.isnan(y))
    start = max(seen[-1] + 1 - max(_ROWS, _CYCLES * cycle), seen[0]) // cycle * cycle
    recent = y[start : seen[-1] + 1]
    held_out = int(_HELD_OUT * len(recent))
    split, steps = len(recent) - held_out, int(min(max(2 * (periods or (1,))[0], 8), held_out // 2))
    origins = np.unique(np.linspace(split, len(recent) - steps, _ORIGINS).astype(np.intp))
    autoregressions, forecasts = {}, []
    for form in _autoregressions(periods, split) if len(recent) >= _FEWEST_ROWS else ():
        trial = fit_autoregression(recent[:split], *form)
        if trial is not None and trial.converged:
            autoregressions[_describe(*form)] = form
            forecasts.append(trial.coefficients.predict_from(recent, origins, steps))
            progress.report(trial.loglik, f"fitted {_describe(*form)}", always=True)

    own_weights = _structural_weights([fit.loglik for fit in structures.values()])
    shares, errors = np.ones(1), np.full(1, np.nan)
    if forecasts:
        begin = min(first, max(seen[np.searchsorted(seen, start + split) - 1] - len(y[first:]) // 2, 0))
        own = [
            structural.predict_from(fit, y[begin:], origins + start - begin, steps)
            for fit in structures.values()
        ]
        misses = recent[origins[:, None] + np.arange(steps)] - np.array(
            [np.tensordot(own_weights, own, 1), *forecasts]
        )
        prior = np.append(
            _STRUCTURAL_PRIOR, np.full(len(forecasts), (1 - _STRUCTURAL_PRIOR) / len(forecasts))
        )
        shares, errors = stacked(misses, prior, held_out / steps), np.sqrt(np.nansum(misses**2, axis=(1, 2)))
        errors = errors / errors.min() if errors.min() else np.full(len(errors), np.nan)
    fits: list[Fit | None] = [*structures.values()]
    for form, share in zip(autoregressions.values(), shares[1:], strict=True):
        fits.append(fit_autoregression(y[start:], *form) if share else None)
    repeats = [len(structures)] + [1] * len(autoregressions)
    weights = np.append(shares[0] * own_weights, shares[1:]) * [
        fit is not None and fit.converged for fit in fits
    ]
    if not weights.any():
        weights[: len(structures)] = own_weights
    weights /= weights.sum()
    candidates = map(
        Candidate, [*structures, *autoregressions], weights.tolist(), np.repeat(errors, repeats).tolist()
    )
    members = tuple(fit for fit, weight in zip(fits, weights, strict=True) if fit and weight)
    return Selection(
        members, weights[weights > 0], structure, tuple(candidates), held_out if forecasts else 0
    )
