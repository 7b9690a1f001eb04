"""The update and output functions of a nonlinear plant: checked calls, and derivatives with respect to x."""

import copy
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from .._support.errors import ModelError
from .._support.linalg import EPS, Array
from .jacobians import Jacobian

UserFunction = Callable[[float, Array, Array, Any], Any]  # of (t, x, u, params)
Linearisation = Callable[[float, Array], tuple[Array, Array]]  # from (t, x) to the value and the Jacobian

_STEP = 1e-4  # of a state's standard deviation: the step of its central difference
_AGREEMENT = 1e-5  # of the differences with one shorter step, or else the steps are chosen by search
_WRONG = 1e-3  # the relative error from which a given Jacobian is refused

# Looking a name up in NumPy costs a visible share of a call.
_ARRAY, _FLOAT, _COPIED = np.ndarray, np.dtype(np.float64), (np.ndarray, list)


class PlantError(ModelError):
    """A function of the plant failed. Whoever knows the row adds it with `in_row`."""

    def in_row(self, row: int) -> ModelError:
        error = ModelError(f"In row {row}, {self}")
        error.__cause__ = self.__cause__
        return error


def wrapped(angle: Array) -> Array:
    """The same angle between -pi and pi. One that is already there keeps every digit."""
    return angle - 2 * np.pi * np.rint(angle / (2 * np.pi))


class CheckedFunction:
    """A user's function of (t, x, u, params), whose values must be finite and of one shape.

    It is given copies, which it may change, and may return the same array every time.
    """

    def __init__(
        self, function: UserFunction, params: Mapping[str, Any], shape: tuple[int, ...], name: str
    ) -> None:
        self.function, self.params, self.shape, self.name = function, params, shape, name
        self._zeros = np.zeros(shape)

    def at(self, t: float, x: Array, u: Array) -> Array:
        try:
            value = self.function(t, x.copy(), u.copy(), self.params)
        except Exception as error:
            raise self._raised(error, t, x) from error
        return self._checked(value, t, x).copy()

    def _checked(self, given: Any, t: float, x: Array) -> Array:
        value = self._converted(given, t, x)
        if not math.isfinite(np.vdot(value, value)) and not np.isfinite(value).all():
            raise self.fault("returned NaN or infinity", t, x)
        return value

    def at_each(self, t: float, points: Array, u: Array) -> Array:
        """The value at each row of `points`."""
        function, params, found = self.function, self.params, []
        try:
            for x in points.copy():
                value = function(t, x, u.copy(), params)
                found.append(value.copy() if type(value) in _COPIED else copy.copy(value))
        except Exception as error:
            raise self._raised(error, t, points[len(found)]) from error
        try:
            values = np.array(found)
        except ValueError:
            values = np.empty(0)
        if values.shape[1:] != self.shape or values.dtype is not _FLOAT:
            values = np.array([self._converted(value, t, x) for value, x in zip(found, points, strict=True)])
        if not math.isfinite(np.vdot(values, values)) and not (finite := np.isfinite(values)).all():
            raise self.fault("returned NaN or infinity", t, points[np.argwhere(~finite)[0, 0]])
        return values

    def _raised(self, error: Exception, t: float, x: Array) -> PlantError:
        return self.fault(f"raised {type(error).__name__}: {error},", t, x)

    def fault(self, what: str, t: float, x: Array) -> PlantError:
        own = getattr(self.function, "__name__", "")
        name = f"{self.name} ({own})" if own.isidentifier() else self.name
        state = np.array2string(x, precision=6, separator=", ", threshold=12, max_line_width=200)
        return PlantError(f"{name} {what} at t = {t:.9g} and x = {state}.")

    def _converted(self, given: Any, t: float, x: Array) -> Array:
        try:
            value = np.asarray(given)
        except ValueError:  # entries of different shapes, as when u is written for u[0]
            raise self.fault(f"returned {given!r}, where shape {self.shape} is wanted,", t, x) from None
        if value.shape == self.shape and value.dtype is _FLOAT:
            return value
        if value.dtype.kind not in "fiub":
            found = "complex numbers" if value.dtype.kind == "c" else repr(value.tolist())
            raise self.fault(f"returned {found}, where real numbers are wanted,", t, x)
        if value.squeeze().shape != self._zeros.squeeze().shape:
            raise self.fault(f"returned shape {value.shape}, where {self.shape} is wanted,", t, x)
        return value.astype(np.float64).reshape(self.shape)


@lru_cache
def _stencil(n: int) -> Array:
    """In steps: the centre, both sides in each state, and both sides along a shorter slanted direction."""
    slanted = np.cos(2.4 * np.arange(n) + 0.7) / 4
    return np.vstack([np.zeros(n), np.eye(n), -np.eye(n), slanted, -slanted])


class VectorFunction(CheckedFunction):
    """The plant's f or h, with its Jacobian if the user gave one. `angles` are entries that may wrap."""

    def __init__(
        self,
        function: UserFunction,
        params: Mapping[str, Any],
        size: int,
        name: str,
        jacobian: CheckedFunction | None = None,
        angles: tuple[int, ...] = (),
    ) -> None:
        super().__init__(function, params, (size,), name)
        self.jacobian, self.angles = jacobian, list(angles)

    def difference(self, a: Array, b: Array) -> Array:
        """a - b for values of this function, or rows of them, with angles taken the short way round."""
        difference = a - b
        for i in self.angles:
            difference[..., i] = wrapped(difference[..., i])
        return difference

    def linearised(self, t: float, x: Array, u: Array, P: Array) -> tuple[Array, Array]:
        """The value and the Jacobian at x, whose covariance is P. The next call may overwrite them."""
        if (jacobian := self.jacobian) is None:
            return self._differenced(t, x, u, np.sqrt(np.abs(P.diagonal())))[:2]
        # This is `at` for both, written out: it is most of the cost of a step of the extended filter.
        called: CheckedFunction = self
        try:
            value = self.function(t, x.copy(), u.copy(), self.params)
            called = jacobian
            J = jacobian.function(t, x.copy(), u.copy(), self.params)
        except Exception as error:
            raise called._raised(error, t, x) from error
        if type(value) is not _ARRAY or value.shape != self.shape or value.dtype is not _FLOAT:
            value = self._converted(value, t, x)
        if type(J) is not _ARRAY or J.shape != jacobian.shape or J.dtype is not _FLOAT:
            J = jacobian._converted(J, t, x)
        if J.size <= 64 and math.isfinite(sum(value.tolist(), sum(J.ravel().tolist()))):  # quicker than NumPy
            return value, J
        return self._checked(value, t, x), jacobian._checked(J, t, x)

    def linearised_near(
        self, t: float, x: Array, u: Array, deviations: Array
    ) -> tuple[Array, Array, Linearisation]:
        """The value and the Jacobian at x, and a function that gives them near x.

        The states' standard `deviations` set the difference steps, so that units do not matter.
        """
        if self.jacobian is None:
            return self._differenced(t, x, u, deviations)

        P = np.diag(deviations**2)

        def given(t: float, x: Array) -> tuple[Array, Array]:
            return self.linearised(t, x, u, P)

        value, J = given(t, x)
        return value.copy(), J.copy(), given

    def check_jacobian(self, t: float, x: Array, u: Array, deviations: Array, labels: list[str]) -> None:
        """Refuse a given Jacobian with an entry that is wrong on both sides of x.

        At x itself a wrong term often vanishes, as with a speed or an angle of zero, and a right one may
        sit on a kink. Points at which a function fails are left for the filter to report, if it goes there.
        """
        if self.jacobian is None:
            return
        steps, aside, found = _steps(x, deviations), 0.3 * _stencil(len(x))[-1] * deviations, []
        for point in (x + aside, x - aside, x):
            with suppress(PlantError), np.errstate(all="ignore"):
                given, (value, J, _) = (
                    self.jacobian.at(t, point, u),
                    self._differenced(t, point, u, deviations),
                )
                noise = _allowed(value, J, point, steps)
                wrong = np.abs(given - J) > _WRONG * np.abs(J) + noise[:, None] / steps
                found.append((wrong, given, J, point))
            if len(found) == 2:
                break
        if found and (wrong := np.all([each[0] for each in found], axis=0)).any():
            (i, j), (_, given, J, point) = np.argwhere(wrong)[0], found[0]
            entry = (
                f"its entry [{i}, {j}], the slope in {labels[j]}, is {given[i, j]:.6g}, not {J[i, j]:.6g},"
            )
            fault = self.jacobian.fault(f"disagrees with {self.name}: {entry}", t, point)
            raise PlantError(f"{fault} Correct it, or leave jacobians out.")

    @np.errstate(all="ignore")
    def _differenced(
        self, t: float, x: Array, u: Array, deviations: Array
    ) -> tuple[Array, Array, Linearisation]:
        n, steps = len(x), _steps(x, deviations)
        shifts, widths = _stencil(n) * steps, 2 * steps
        paired = shifts[:-2]

        def central(values: Array) -> Array:
            return self.difference(values[1 : n + 1], values[n + 1 : 2 * n + 1]).T / widths

        def nearby(t: float, x: Array) -> tuple[Array, Array]:
            values = self.at_each(t, x + paired, u)
            return values[0], central(values)

        with suppress(PlantError):
            values = self.at_each(t, points := x + shifts, u)
            J = central(values)
            miss = np.abs(self.difference(values[-2], values[-1]) - J @ (points[-2] - points[-1]))
            if (miss <= _allowed(values[0], J, x, steps)).all():
                return values[0], J, nearby
        # The steps were too long for the curvature, as under a vague prior, or left the function's domain.
        searched = self.searched(t, x, u)
        return *searched(t, x), searched

    def searched(self, t: float, x: Array, u: Array) -> Linearisation:
        """Derivatives near x with a step that is searched for each entry: slow, and needing no scale."""
        centre = self.at(t, x, u)

        def unwrapped(t: float, point: Array) -> Array:
            value = self.at(t, point, u)
            return centre + self.difference(value, centre) if self.angles else value

        jacobian = Jacobian(unwrapped, [(t, x)], np.abs(x))

        def linearisation(t: float, x: Array) -> tuple[Array, Array]:
            value, J = self.at(t, x, u), jacobian(t, x)
            if not np.isfinite(J).all():
                raise self.fault("has no derivative", t, x)
            return value, J

        return linearisation


def _steps(x: Array, deviations: Array) -> Array:
    """Powers of two, which add to x exactly.

    A state that is known to be exactly zero has no scale, and its derivatives hardly matter.
    """
    steps = np.maximum(_STEP * deviations, 1e-9 * np.abs(x))
    return np.ldexp(0.5, np.frexp(steps if steps.all() else np.where(steps > 0, steps, 1e-6))[1])


def _allowed(value: Array, J: Array, x: Array, steps: Array) -> Array:
    """By how much two differences of about these steps may disagree in each value."""
    return np.abs(J).dot(_AGREEMENT * steps + 8 * EPS * np.abs(x)) + 8 * EPS * np.abs(value)
