"""The models that a user's `build` makes, and what can be learnt of its parameters by trying them."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from systems import PeriodicSystem
from systems._support.linalg import Array, deviations, diagonal, nonzero, preceding

from .._running.models import Model, frame_of
from .bfgs import VarianceParameters
from .gradient import Matrices
from .objective import memoized, shifted

Build = Callable[[Array], Any]  # to a PeriodicSystem or a NonlinearModel
PriorFunction = Callable[
    [Array, PeriodicSystem], Array
]  # P0 (n, n) for parameters and their model; inf is diffuse


class StructureChanged(Exception):
    """The sizes of the model, the channels that it samples or its diffuse states depend on the parameters."""


def _variances(model: Model) -> Array:
    return np.concatenate([diagonal(frame_of(model).Q), diagonal(model.R)], axis=None)


class ModelFamily:
    """The models build(x), of which `first` is build(start). Out of bounds, methods give None or -inf."""

    def __init__(
        self,
        build: Build,
        start: Array,
        first: PeriodicSystem,
        own_R: bool,
        prior: PriorFunction | None = None,
    ) -> None:
        self._prior, self._diffuse = prior, prior and np.isinf(diagonal(prior(start, first))).tobytes()
        self._build, self._start, self._own_R, self._variances = build, start, own_R, _variances(first)
        self._nonnegative = np.flatnonzero(start >= 0).tolist()
        self.at = memoized(self._at)
        self._structure = frame_of(first).B.shape, first.sampled.tobytes()

    def _at(self, x: Array) -> PeriodicSystem | None:
        try:
            model = self._build(x.copy())
        except (ValueError, ArithmeticError):
            return None
        return None if self._has_clipped_variance(frame_of(model, "build(params)"), x) else model

    def matrices(self, x: Array) -> Matrices | None:
        if (model := self.at(x)) is None:
            return None
        if (model.B.shape, model.sampled.tobytes()) != self._structure:
            raise StructureChanged
        matrices = Matrices.of(model, self._own_R)
        if self._prior is None:
            return matrices
        try:
            P0 = self._prior(x, model)
        except (ValueError, ArithmeticError):
            return None
        if np.isinf(diagonal(P0)).tobytes() != self._diffuse:
            raise StructureChanged
        return matrices.with_prior(np.where(np.isinf(P0), 0.0, P0))

    def value(self, x: Array, likelihood: Callable[[Array, PeriodicSystem], float]) -> float:
        with suppress(ValueError, ArithmeticError):
            if (model := self.at(x)) is not None and np.isfinite(found := likelihood(x, model)):
                return found
        return -np.inf

    def _has_clipped_variance(self, model: PeriodicSystem, x: Array) -> bool:
        """Whether a variance has turned negative and been read as zero, as a model does with round-off."""
        for i in [i for i in self._nonnegative if x[i] < 0]:
            with suppress(ValueError, ArithmeticError):
                same = Matrices.of(model).flat == Matrices.of(self._build(shifted(x, (i, -x[i])))).flat
                if same.all() and not _variances(model).all():
                    return True
            self._nonnegative.remove(i)  # it has a meaning below zero
        return False

    @np.errstate(all="ignore")
    def variances(self) -> VarianceParameters:
        """Which parameters are variances, standard deviations or their logarithms, at the start."""
        x, noisy = self._start, self._variances > 0
        rates, is_power = np.zeros((len(x), int(noisy.sum()))), np.zeros(len(x), bool)
        for i, step in enumerate(np.where(x, x / 2, 0.5)):
            other = self.at(shifted(x, (i, step)))
            if other is None or len(found := _variances(other)) != len(noisy):
                continue
            logs = np.log(found[noisy] / self._variances[noisy])
            if np.isfinite(logs).all():
                power = np.abs(logs).max(initial=0) / np.log(1.5)
                is_power[i] = x[i] and min(abs(power - 1), abs(power - 2)) < 1e-9
                rates[i] = logs / (np.log(1.5) * x[i] if is_power[i] else step)
        size = np.abs(rates).max(axis=1, initial=0)
        scaled = rates.T / nonzero(size)
        common_factor = np.linalg.lstsq(scaled, np.ones(len(scaled)), rcond=1e-9)[0] / nonzero(size)
        return VarianceParameters(is_power, size, common_factor)

    def count_correlation_parameters(self, x: Array, cov: Array, model: PeriodicSystem) -> float:
        """How many parameters shape the autocorrelations of one channel's innovations.

        Those of the mean do not, nor do the combinations that only set the variances of phases and channels.
        """
        here, m, count, variances = Matrices.of(model), model.noutputs, 0, []
        for i, error in enumerate(deviations(cov)):
            other = self.at(shifted(x, (i, 1e-3 * error))) if error > 0 else None
            if other is None or len((there := Matrices.of(other)).flat) != len(here.flat):
                continue
            change = there.J - here.J
            count += bool((moves := (there.F != here.F).any()) or change.any())
            if change.any() and not moves:
                seen = diagonal(change[:, :m, :m] + model.C @ preceding(change[:, m:, m:]) @ model.C.mT)
                variances.append(seen.ravel() / nonzero(np.abs(seen).max()))
        if variances and self._own_R:
            count -= int(np.linalg.matrix_rank(variances / nonzero(np.abs(variances).max(axis=0)), 1e-6))
        return count / m


class NonlinearFamily(ModelFamily):
    """The same for nonlinear models. All that can be seen of a parameter is whether it moves a variance."""

    def _moves_variance(self, i: int) -> bool:
        other = self.at(shifted(self._start, (i, abs(self._start[i]) / 2 or 0.5)))
        return other is not None and not np.array_equal(_variances(other), self._variances)

    def _has_clipped_variance(self, model: PeriodicSystem, x: Array) -> bool:
        for i in [i for i in self._nonnegative if x[i] < 0 and self._moves_variance(i)]:
            with suppress(ValueError, ArithmeticError):
                if np.array_equal(_variances(model), _variances(self._build(shifted(x, (i, -x[i]))))):
                    return not _variances(model).all()
        return False

    def count_correlation_parameters(self, x: Array, cov: Array, model: PeriodicSystem) -> float:
        """Every parameter that was estimated, but for one that sets the scale of all the noise."""
        scales = any(map(self._moves_variance, range(len(x))))
        return max(int((deviations(cov) > 0).sum()) - scales, 0) / model.noutputs
