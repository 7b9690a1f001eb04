"""Finding the most likely periodic ARMA model of one order and one set of harmonics."""

from collections.abc import Iterator

import numpy as np

from systems import ModelError, PeriodicARMA, from_arma, steady_state
from systems._support.errors import MAX_ELEMENTS, check_limit
from systems._support.linalg import Array, following

from .bfgs import bfgs
from .harmonics import Layout
from .maximise import ROUND_ITERATIONS, Optimum, initial_inverse_hessian, maximise
from .objective import GradientObjective
from .progress import Progress
from .score import Multivariate, Parts, Univariate, spectral_radius, unstaggered
from .series import Standard
from .starts import SMALL_MODEL, approximate_covariance, cancelling_starts, stabilised, starts

_LONG_RECORD = 20_000  # rows, beyond which further starts cost more than they are likely to find
_RANDOM_STARTS = 4  # further starts, drawn from a fixed seed
_FIRST_ITERATIONS = 100  # iterations, after which measuring the curvature is likely to pay


class ParmaLikelihood:
    """The log-likelihood of a standardised series, as a function of the parameters of a layout."""

    def __init__(self, series: Standard, layout: Layout) -> None:
        (steps, m), p, (ar, ma) = series.d.shape, layout.period, layout.order
        states = m * max(ar, ma + 1)
        work = max(steps * m, 8 * p * states) * states
        check_limit("The working storage of the fit", work, MAX_ELEMENTS, "Lower the order, or shorten y.")
        self.series, self.layout = series, layout
        self._likelihood = (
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
        if (found := self._likelihood(parts, self.deviations(parts, x))) is None:
            return -np.inf, np.full(len(x), np.nan)
        value, coefficients, dd = found
        mean = np.empty(parts.mean.shape)
        for channel in range(parts.mean.shape[1]):
            mean[:, channel] = -np.bincount(phase, dd[:, channel], layout.period)
        return value, layout.gather(Parts(*coefficients, mean), -dd.T[:, None] @ Z if Z.size else x[:0])

    def short_search(
        self,
        start: Parts,
        iterations: int,
        progress: Progress,
        tolerance: float,
        measure_curvature: bool = False,
        needed_value: float = -np.inf,
    ) -> tuple[float, Array]:
        """The value and the point that a few iterations of BFGS reach.

        The first Hessian is that of a regression. With `measure_curvature` it is differenced at the start,
        which costs more and leads away from saddle points.
        """
        x, objective = self.layout.project(start), GradientObjective(self.score, self._scale)
        if not objective.is_feasible(x):
            return -np.inf, x
        if measure_curvature:
            inverse = initial_inverse_hessian(objective, x)
        else:
            noise = self.series.d
            if isinstance(self._likelihood, Univariate):
                noise = np.where(np.isnan(noise), np.nan, self._likelihood.innovations)
            inverse = approximate_covariance(self.series, self.layout, self.layout.expand(x), noise)
        x = bfgs(
            objective,
            x,
            np.arange(len(x)),
            inverse,
            iterations,
            progress,
            tolerance,
            needed_value=needed_value,
        )
        return objective.value(x), x

    def _attempts(self, more: tuple[Parts, ...]) -> Iterator[tuple[Parts, bool, bool]]:
        """Each start, whether to measure the curvature there, and whether it is speculative.

        A small model with an MA part that varies with the phase often has several maxima, and the two
        kinds of first Hessian reach different ones.
        """
        layout = self.layout
        multimodal = (
            layout.order[1] > 0
            and layout.size <= SMALL_MODEL
            and (layout.period > 1 or sum(layout.columns[:2]) > 3)
        )
        multimodal &= len(self.series.d) <= _LONG_RECORD
        for start in more if more and layout.size > SMALL_MODEL else (*more, *starts(self.series, layout)):
            yield start, multimodal, False
            if multimodal:
                yield start, False, True
        for start in cancelling_starts(self.series, layout):
            yield start, True, True
            if multimodal:
                yield start, False, True
        if multimodal and layout.period > 1:
            start, rng = next(starts(self.series, layout)), np.random.default_rng(0)
            for _ in range(_RANDOM_STARTS):
                ar, ma = (0.5 * rng.normal(size=part.shape) for part in start[:2])
                x = layout.project(start._replace(ar=start.ar / 2 + ar, ma=start.ma / 2 + ma))
                yield (parts := layout.expand(x))._replace(ar=stabilised(parts.ar)), False, True

    @np.errstate(all="ignore")
    def search(self, max_iterations: int, progress: Progress, names: list[str], *more: Parts) -> Optimum:
        """The highest point reached from any start. For a large model, those in `more` are all."""
        progress.offset, ends, iterations = self.series.offset, [], min(max_iterations, _FIRST_ITERATIONS)
        for start, measure_curvature, speculative in self._attempts(more):
            before = progress.iterations
            value, x = self.short_search(start, iterations, progress, 1e-9, measure_curvature)
            if np.isfinite(value):
                ends.append((value, speculative, progress.iterations - before, x))
        optima: list[Optimum] = []
        for value, speculative, spent, x in sorted(ends, key=lambda end: 1e-6 * end[1] - end[0]):
            has_stopped = spent < _FIRST_ITERATIONS and spectral_radius(-self.layout.expand(x).ma) < 1
            if has_stopped and any(optimum.converged and optimum.value > value - 1e-6 for optimum in optima):
                continue
            left = min(max_iterations - spent, ROUND_ITERATIONS if speculative else max_iterations)
            objective = GradientObjective(self.score, self._scale)
            optimum = maximise(objective, self.invertible(x), names, left, progress, self.invertible)
            # A speculative start can end where an AR and an MA root cancel on the unit circle. That is no
            # estimate, so keep its result only if it converged.
            optima += [optimum] if optimum.converged or not speculative else []
        if not optima:
            raise ModelError("y has no stationary model to start from. Try trend=True, or lower the order.")
        return max(optima, key=lambda optimum: optimum.value + 1e-4 * optimum.converged)

    def invertible(self, x: Array) -> Array:
        """x with the MA part replaced by its innovations form, unless the harmonics cannot express that."""
        parts = self.layout.expand(x)
        if spectral_radius(-parts.ma) <= 1:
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
