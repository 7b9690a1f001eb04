"""Choosing the order and the harmonics of a periodic ARMA model by BIC."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np

from systems import ModelError
from systems._support.linalg import Array, diagonal

from .harmonics import Harmonics, Lags, Layout, Order, listed, read_harmonics
from .maximise import ROUND_ITERATIONS, Optimum
from .parma_search import ParmaLikelihood
from .progress import Progress
from .score import Parts, covariance
from .series import Regression, Standard, check_enough, standardised
from .starts import SMALL_MODEL, stabilised, starts

MAX_AR, MAX_MA = 12, 3
_PATIENCE = 3  # further sets of harmonics to try after the last one that lowered the BIC
_BIC_MARGIN = 20.0  # in BIC: another order within this of the best has its harmonics searched too
_SHORT_SEARCH = 20  # iterations
_SHORT_RECORD = 5000  # values, up to which a grid of candidates costs little
_TRIES = 3  # failed searches, after which only autoregressions with a simple variance are tried
_SEASONAL_SIZE = 200_000  # the largest period times squared lag for which a seasonal lag is tried
_COLLAPSED = 1e-2  # see `_has_collapsed`

Choice = int | tuple[int, ...] | None


class Candidate(NamedTuple):
    """A model that order="auto" tried.

    The BIC is infinite if no maximum was found. The search is cut short where it is far behind the best.
    """

    order: Order
    harmonics: dict[str, Choice]
    parameters: int
    loglik: float
    bic: float


class _Specification(NamedTuple):
    order: Order
    ar: Choice
    ma: Choice
    variance: Choice
    mean: Choice

    @property
    def harmonics(self) -> dict[str, Choice]:
        return dict(zip(Parts._fields, self[1:], strict=True))


def shortest(numbers: list[int] | None) -> Choice:
    """Harmonics as a user would write them."""
    if numbers is None:
        return None
    return len(numbers) if numbers == list(range(1, len(numbers) + 1)) else tuple(numbers)


def _harmonic_sequences(period: int) -> list[list[Choice]]:
    """Sequences of growing sets of harmonics. A period of several days also gets the daily ones alone."""
    counts = sorted({*range(7), *(size << k for size in (2, 3) for k in range(2, 9))})
    sequences: list[list[Choice]] = [[*(count for count in counts if count < period // 2), None]]
    if period % 24 == 0 and (days := period // 24) > 1:
        sequences.append([tuple(range(days, days * count + 1, days)) for count in counts if 0 < count <= 12])
    return sequences


def _short_part(lags: Lags) -> int:
    """How many of the lags are 1, 2, 3, ..."""
    return sum(lag == place for place, lag in enumerate(listed(lags), 1))


def _has_collapsed(problem: ParmaLikelihood, parts: Parts) -> bool:
    """Whether the model has fitted the few samples of one phase almost exactly.

    With fewer periods than parameters, the likelihood grows without bound as that phase's variance goes to
    zero. The sign is a phase whose unexplained share of the variance is far below the usual share.
    """
    layout, (d, _, phase) = problem.layout, problem.series[:3]
    if len(d) / layout.period > layout.size:
        return False
    variance = diagonal(covariance(parts.variance, layout.m)[0])
    for channel, own in zip(d.T, variance.T, strict=True):
        seen = ~np.isnan(channel)
        squares, counts = (np.bincount(phase[seen], w, layout.period) for w in (channel[seen] ** 2, None))
        shares = (own * counts)[squares > 0] / squares[squares > 0]
        if shares.min() < _COLLAPSED * np.median(shares) and own.min() < _COLLAPSED * np.median(own):
            return True
    return False


def _highest(choice: Choice) -> float:
    return math.inf if choice is None else choice if isinstance(choice, int) else max(choice)


class Selection:
    """A local search from the constant AR(1), which changes the order or one part's harmonics at a time.
    A short record also gets a grid.

    Each candidate gets a few iterations on the exact likelihood, and the best one the whole search.
    """

    def __init__(
        self,
        series: Regression,
        period: int,
        mean: bool,
        harmonics: Harmonics,
        iterations: int,
        progress: Progress,
    ) -> None:
        if len(series.y) <= period:
            raise ModelError(
                f'y has {len(series.y)} rows, too few periods of {period} for order="auto" to tell a season '
                "from a trend. Give more than one period, or state the order and a few harmonics."
            )
        self._series, self._period, self._mean = series, period, mean
        self._iterations, self._progress, self._harmonic_sequences = (
            iterations,
            progress,
            _harmonic_sequences(period),
        )
        given = {key: shortest(each) for key, each in read_harmonics(harmonics, period).items()}
        named = harmonics if isinstance(harmonics, Mapping) else () if harmonics is None else given
        self._searched_parts = [key for key in given if key not in named]
        self._first = _Specification(
            (1, 0), **given | dict.fromkeys(self._searched_parts, self._harmonic_sequences[0][0])
        )
        self._tried: dict[_Specification, tuple[Candidate, Parts] | None] = {}
        self._standard: dict[tuple[Choice, bool], Standard] = {}
        self._failures = 0
        self._problem(self._first)  # what is wrong with the data is reported as itself

    def _problem(self, form: _Specification) -> ParmaLikelihood:
        (_, m), r = self._series.y.shape, len(self._series.regressors)
        layout = Layout(self._period, *form.order, self._mean, form.harmonics, m, r)
        self._count = check_enough(self._series, layout)
        if (key := (form.mean, form.variance is None)) not in self._standard:
            unit = next((series.unit for series in self._standard.values()), None)
            self._standard[key] = standardised(self._series, layout, unit)
        return ParmaLikelihood(self._standard[key], layout)

    def _record(self, form: _Specification, problem: ParmaLikelihood, value: float, x: Array) -> None:
        loglik = float(value + problem.series.offset)
        found = Candidate(
            form.order, form.harmonics, len(x), loglik, len(x) * math.log(self._count) - 2 * loglik
        )
        parts = problem.layout.expand(x)
        self._tried[form] = found, parts._replace(mean=0 * parts.mean)
        if form != self._first and _has_collapsed(problem, parts):
            self._reject(form)
        self._progress.offset = problem.series.offset
        self._progress.report(
            value, f"{len(self._tried)} candidates; order {form.order}, BIC {found.bic:.1f}"
        )

    def _reject(self, form: _Specification) -> None:
        if found := self._tried[form]:
            self._tried[form] = found[0]._replace(bic=math.inf), found[1]

    def _used(self, form: _Specification) -> list[str]:
        used = {"mean": self._mean, "variance": True, "ar": form.order[0], "ma": form.order[1]}
        return [key for key in used if used[key] and key in self._searched_parts]

    def _try(self, form: _Specification, near: _Specification | None = None) -> _Specification:
        """Fit a form, if that is new, from the coefficients of one `near` it.

        Returns the form with the harmonics of its absent parts reset, so that equal models compare equal.
        """
        form = form._replace(
            **{key: getattr(self._first, key) for key in {*self._searched_parts} - {*self._used(form)}}
        )
        if form in self._tried:
            return form
        self._tried[form] = None
        if self._is_ruled_out(form):
            return form
        with suppress(ModelError, np.linalg.LinAlgError):  # more parameters than the data allow
            problem = self._problem(form)
            layout, known = problem.layout, self._tried[near] if near else None
            if layout.size > self._count / 3 and form != self._first:
                return form  # a likelihood can then grow without bound, and BIC means little
            if known:
                start = layout.expand(layout.project(known[1]))
                start = start._replace(ar=stabilised(start.ar, layout.m))
            else:
                start = next(starts(problem.series, layout))
            bic_to_beat = min(map(self._bic, self._tried)) + _BIC_MARGIN
            needed_value = (layout.size * math.log(self._count) - bic_to_beat) / 2 - problem.series.offset
            limit = min(self._iterations, _SHORT_SEARCH * (2 if layout.size <= SMALL_MODEL else 1))
            quiet = Progress(False)
            self._record(
                form, problem, *problem.short_search(start, limit, quiet, 1e-2, needed_value=needed_value)
            )
            self._progress.iterations += quiet.iterations
            if quiet.iterations == limit and layout.size > SMALL_MODEL and all(form.order):
                # Its AR and MA parts nearly cancel, and the search would converge very slowly.
                self._reject(form)
        return form

    def _is_ruled_out(self, form: _Specification) -> bool:
        """After several failures: whether the form has an MA part, or many harmonics in its variance."""
        flexible = "variance" in self._searched_parts and _highest(form.variance) > 1
        return self._failures >= _TRIES and form != self._first and (bool(form.order[1]) or flexible)

    def _bic(self, form: _Specification) -> float:
        found = self._tried[form]
        return math.inf if found is None else found[0].bic

    def _scan(self, form: _Specification, key: str, patience: int = _PATIENCE) -> _Specification:
        """The best harmonics for one part, going up and down each sequence from where it is."""
        best = form

        def walk(choices: Iterable[Choice], margin: float = math.inf) -> None:
            nonlocal best
            misses = 0
            for choice in choices:
                other = self._try(form._replace(**{key: choice}), best)  # type: ignore[arg-type]
                best, misses = (other, 0) if self._bic(other) <= self._bic(best) else (best, misses + 1)
                if misses == patience or self._bic(other) > self._bic(best) + margin:
                    return

        for sequence in self._harmonic_sequences:
            place = sum(_highest(choice) < _highest(getattr(form, key)) for choice in sequence)
            walk(sequence[place:])
            walk(sequence[:place][::-1], 5 * _BIC_MARGIN)
        walk([None] if self._period <= 31 else [])
        return best

    def _orders(self, form: _Specification) -> None:
        (ar, ma), most = map(_short_part, form.order), MAX_MA if self._series.y.shape[1] == 1 else 0
        near = [*product((ar - 1, ar, ar + 1), (ma - 1, ma, ma + 1)), (ar + 2, ma), (ar + ma + 2, 0), (0, 0)]
        for order in near:
            if 0 <= order[0] <= MAX_AR and 0 <= order[1] <= most:
                self._try(form._replace(order=order))
                if {"ar", "ma"} <= {*self._searched_parts}:  # a part that is new may vary as the other does
                    shared = form.ar if ar else form.ma
                    self._try(form._replace(order=order, ar=shared, ma=form.ma if ma else shared))

    def _seasonal_lags(self, form: _Specification) -> None:
        """The present low order, or a pure autoregression, with AR lags of one period or one day as well.

        The product (1 - a L)(1 - b L^p) has lags 1, p and p + 1, so the lags just after p are tried too.
        """
        (ar, ma), (steps, m) = map(_short_part, form.order), self._series.y.shape
        seasons = {self._period, 24 if self._period % 24 == 0 else self._period}
        for season, (low, moving) in product(
            sorted(seasons), dict.fromkeys([(ar, ma), (ar + ma, 0), (1, 0)])
        ):
            if (
                low < season - 1
                and 3 * season <= steps
                and self._period * (m * season) ** 2 <= _SEASONAL_SIZE
            ):
                for extra in sorted({0, 1, min(low, 2)}):
                    lags = (*range(1, low + 1), *range(season, season + extra + 1))
                    self._try(form._replace(order=(lags, moving)))
                    if "ar" in self._searched_parts:
                        self._try(form._replace(order=(lags, moving), ar=self._first.ar))

    def _grid(self, form: _Specification) -> None:
        """Every low order with every few harmonics. A local search misses where AR and MA trade roles."""
        choices = [
            self._harmonic_sequences[0][:count] if key in self._searched_parts else [getattr(form, key)]
            for key, count in (("ar", 5), ("ma", 3))
        ]
        for order in product(range(4), range(3 if self._series.y.shape[1] == 1 else 1)):
            for ar, ma in product(*choices) if sum(order) <= 3 else ():
                self._try(form._replace(order=order, ar=ar, ma=ma))

    def _local_search(self) -> _Specification:
        count = 0
        while count < (count := len(self._tried)):
            best = min(self._tried, key=self._bic)
            for key in self._used(best):
                best = self._scan(best, key)
            self._orders(best)
            self._seasonal_lags(best)
            leaders = {form.order: form for form in sorted(self._tried, key=self._bic, reverse=True)}
            for form in sorted(leaders.values(), key=self._bic)[1:4]:
                for key in self._used(form) if self._bic(form) < self._bic(best) + _BIC_MARGIN else ():
                    form = self._scan(form, key, 1) if key in ("ar", "ma") else form
        return min(self._tried, key=self._bic)

    @np.errstate(all="ignore")
    def choose(self) -> tuple[ParmaLikelihood, Optimum, tuple[Candidate, ...]]:
        """The best model, and all that were tried, from the least BIC."""
        form = self._try(self._first)
        if "mean" in self._used(form):
            self._scan(form, "mean", len(self._harmonic_sequences[0]))
        if self._series.y.size <= _SHORT_RECORD:
            self._grid(self._local_search())
        searched: dict[_Specification, tuple[ParmaLikelihood, Optimum]] = {}
        while (form := self._local_search()) not in searched:
            problem, known = self._problem(form), self._tried[form]
            names = problem.layout.names(*self._series[3:])
            optimum = problem.search(
                min(self._iterations, ROUND_ITERATIONS), self._progress, names, *(known[1:] if known else ())
            )
            searched[form] = problem, optimum
            self._record(form, problem, optimum.value, optimum.x)
            if not optimum.converged:
                self._failures += 1
                for other in [form, *filter(self._is_ruled_out, self._tried)]:
                    self._reject(other)
            if self._failures == 4 * _TRIES or min(map(self._bic, self._tried)) == math.inf:
                break
        if self._bic(form) == math.inf:  # nothing converged, as when max_iterations is very low
            form = min(searched, key=lambda form: (not searched[form][1].converged, len(searched[form][1].x)))
            self._record(form, searched[form][0], searched[form][1].value, searched[form][1].x)
        candidates = sorted((found[0] for found in self._tried.values() if found), key=lambda each: each.bic)
        return *searched[form], tuple(candidates)
