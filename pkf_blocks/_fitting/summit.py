"""Finding the most likely periodic ARMA model of one order and one set of harmonics."""

from collections.abc import Iterator

import numpy as np

from systems import ModelError, PeriodicARMA, from_arma, steady_state
from systems._support.errors import MAX_ELEMENTS, check_limit
from systems._support.linalg import Array, following

from .climb import Progress, climb
from .harmonics import Layout
from .score import Multivariate, Parts, Univariate, radius, unstaggered
from .search import ROUND_ITERATIONS, Summit, first_guess, maximise
from .series import Standard
from .starts import SMALL, damped, long_shots, rough_covariance, starts
from .surface import ScoredSurface

_LONG_RECORD = 20_000  # rows, beyond which further starts cost more than they are likely to find
_SCATTERED = 4  # further starts, at random but always the same
_FIRST_CLIMB = 100  # iterations, after which measuring the curvature is likely to pay


class Problem:
    """The log-likelihood of a standardised series, as a function of the parameters of a layout."""

    def __init__(self, series: Standard, layout: Layout) -> None:
        (steps, m), p, (ar, ma) = series.d.shape, layout.period, layout.order
        states = m * max(ar, ma + 1)
        work = max(steps * m, 8 * p * states) * states
        check_limit("The working storage of the fit", work, MAX_ELEMENTS, "Lower the order, or shorten y.")
        self.series, self.layout = series, layout
        self._of = (
            Univariate(series.phase, p, (ar, ma)) if m == 1 else Multivariate(series.phase, series.d, ar)
        )
        self._scale = np.full(layout.size, (p / steps) ** 0.5)

    def deviations(self, parts: Parts, x: Array) -> Array:
        """The series (T, m) less its mean and its regression."""
        d, Z, phase = self.series[:3]
        if parts.mean.size:
            d = d - parts.mean.take(phase, axis=0)
        if Z.size:
            d = d - (Z @ x[self.layout.beta].reshape(len(Z), -1, 1))[:, :, 0].T
        return np.ascontiguousarray(d)

    def score(self, x: Array) -> tuple[float, Array]:
        layout, (_, Z, phase) = self.layout, self.series[:3]
        parts = layout.expand(x)
        if (found := self._of(parts, self.deviations(parts, x))) is None:
            return -np.inf, np.full(len(x), np.nan)
        value, coefficients, dd = found
        mean = np.empty(parts.mean.shape)
        for channel in range(parts.mean.shape[1]):
            mean[:, channel] = -np.bincount(phase, dd[:, channel], layout.period)
        return value, layout.gather(Parts(*coefficients, mean), -dd.T[:, None] @ Z if Z.size else x[:0])

    def approach(
        self,
        start: Parts,
        iterations: int,
        progress: Progress,
        tolerance: float,
        measured: bool = False,
        wanted: float = -np.inf,
    ) -> tuple[float, Array]:
        """The value and the point that a short climb reaches. It is steered by the curvature of a
        regression, or by that `measured` at the start, which costs more and leads away from saddles."""
        x, surface = self.layout.project(start), ScoredSurface(self.score, self._scale)
        if not surface.allows(x):
            return -np.inf, x
        if measured:
            inverse = first_guess(surface, x)
        else:
            noise = self.series.d
            if isinstance(self._of, Univariate):
                noise = np.where(np.isnan(noise), np.nan, self._of.innovations)
            inverse = rough_covariance(self.series, self.layout, self.layout.expand(x), noise)
        x = climb(surface, x, np.arange(len(x)), inverse, iterations, progress, tolerance, wanted=wanted)
        return surface.value(x), x

    def _attempts(self, more: tuple[Parts, ...]) -> Iterator[tuple[Parts, bool, bool]]:
        """Each start, whether to measure the curvature there, and whether it is a long shot.

        A small model with an MA part that varies with the phase often has several maxima, and the two
        kinds of steering reach different ones.
        """
        layout = self.layout
        rugged = layout.order[1] > 0 and layout.size <= SMALL and (layout.period > 1 or sum(layout.order) > 3)
        rugged &= len(self.series.d) <= _LONG_RECORD
        for start in more if more and layout.size > SMALL else (*more, *starts(self.series, layout)):
            yield start, rugged, False
            if rugged:
                yield start, False, True
        for start in long_shots(self.series, layout):
            yield start, True, True
            if rugged:
                yield start, False, True
        if rugged and layout.period > 1:
            start, rng = next(starts(self.series, layout)), np.random.default_rng(0)
            for _ in range(_SCATTERED):
                ar, ma = (0.5 * rng.normal(size=part.shape) for part in start[:2])
                x = layout.project(start._replace(ar=start.ar / 2 + ar, ma=start.ma / 2 + ma))
                yield (parts := layout.expand(x))._replace(ar=damped(parts.ar)), False, True

    @np.errstate(all="ignore")
    def search(self, max_iterations: int, progress: Progress, names: list[str], *more: Parts) -> Summit:
        """The highest point reached from any start. For a large model, those in `more` are all."""
        progress.offset, ends, iterations = self.series.offset, [], min(max_iterations, _FIRST_CLIMB)
        for start, measured, long_shot in self._attempts(more):
            before = progress.iterations
            value, x = self.approach(start, iterations, progress, 1e-9, measured)
            if np.isfinite(value):
                ends.append((value, long_shot, progress.iterations - before, x))
        summits: list[Summit] = []
        for value, long_shot, spent, x in sorted(ends, key=lambda end: 1e-6 * end[1] - end[0]):
            at_rest = spent < _FIRST_CLIMB and radius(-self.layout.expand(x).ma) < 1
            if at_rest and any(top.converged and top.value > value - 1e-6 for top in summits):
                continue
            left = min(max_iterations - spent, ROUND_ITERATIONS if long_shot else max_iterations)
            surface = ScoredSurface(self.score, self._scale)
            top = maximise(surface, self.invertible(x), names, left, progress, self.invertible)
            # A long shot can run up a ridge where two roots cancel on the unit circle. That is no estimate.
            summits += [top] if top.converged or not long_shot else []
        if not summits:
            raise ModelError("y has no stationary model to start from. Try trend=True, or lower the order.")
        return max(summits, key=lambda top: top.value + 1e-4 * top.converged)

    def invertible(self, x: Array) -> Array:
        """x with the MA part replaced by its innovations form, unless the harmonics cannot express that."""
        parts = self.layout.expand(x)
        if radius(-parts.ma) <= 1:
            return x
        try:
            moving = from_arma(PeriodicARMA(None, parts.ma, np.exp(parts.variance[:, 0])))
            column = following(steady_state(moving, "structured").P_pred[:, :, 0])
        except ModelError:  # a root on the unit circle, which is its own reflection
            return x
        lags = unstaggered(column / column[:, :1], column.shape[1])[:, 1:]
        twin = parts._replace(ma=lags, variance=np.log(np.roll(column[:, :1], 1, axis=0)))
        other = self.layout.project(twin, x[self.layout.beta])
        return other if self.score(other)[0] > self.score(x)[0] - 1e-6 else x
