"""Reading and checking what users pass: numbers, per-phase matrices, covariances and signals."""

import math
import numbers
import sys
from collections.abc import Mapping
from typing import Any, TypeVar

import control
import numpy as np

from .columns import to_numpy
from .errors import ModelError
from .linalg import EPS, Array, deviations, diagonal, joint, nonzero, outer, symmetric

T = TypeVar("T")


def integer(value: Any, name: str, least: int | None = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ModelError(f"{name} must be an integer, not {value!r}.")
    if least is not None and int(value) < least:
        raise ModelError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def number(value: Any, name: str, low: float = 0.0, high: float = np.inf) -> float:
    """A real number strictly between two bounds."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low < float(value) < high:
        raise ModelError(f"{name} must be a number above {low:g} and below {high:g}, not {value!r}.")
    return float(value)


def choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ModelError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def probabilities(value: Any, each: str) -> Array:
    values = finite(value, "probability")
    if values.ndim > 1 or not values.size or (values < 0).any() or (values > 1).any():
        raise ModelError(f"probability must be a number from 0 to 1, or one for each {each}; got {value!r}.")
    return np.atleast_1d(values).copy()


def generator(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ModelError(f"rng must be a seed (0 or more) or a numpy Generator, not {rng!r}.") from None


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def real(value: Any, name: str) -> Array:
    """A float64 array that may share memory with `value`. Masked entries, None and NA become NaN."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    try:
        array = to_numpy(value)
    except ValueError:
        raise ModelError(f"{name} has rows of different shapes; give them all the same shape.") from None
    if array.dtype.kind == "O":
        items = [np.nan if item is None else item for item in array.flat]
        for item in items:
            if not isinstance(item, numbers.Number | np.bool_):
                raise ModelError(f"{name} must hold real numbers, but holds a {type(item).__name__}.")
        kind = complex if any(isinstance(item, complex | np.complexfloating) for item in items) else float
        array = np.array(items, kind).reshape(array.shape)
    if array.dtype.kind == "c":
        raise ModelError(f"{name} is complex; give its real and imaginary parts as separate real values.")
    if array.dtype.kind not in "fiub":
        raise ModelError(f"{name} must hold real numbers, but has dtype {array.dtype}; convert it first.")
    return array.astype(np.float64, copy=False)


def finite(value: Any, name: str) -> Array:
    if isinstance(value, float | int) and abs(value) < 1e300:
        return np.array(value, np.float64)
    array = real(value, name)
    if np.count_nonzero(np.isfinite(array)) < array.size:
        where = [int(i) for i in np.argwhere(~np.isfinite(array))[0]]
        place = f" at {where}" if where else ""
        if array.ndim == 3:
            place = f" in phase {where[0]}, at {where[1:]}"
        raise ModelError(f"{name} has a NaN or infinite entry{place}; every entry must be finite.")
    return array


def vector(value: Any, name: str, size: int) -> Array:
    """A finite (size,) copy. A single row or column is read as the vector, never broadcast."""
    array = finite(value, name)
    if array.shape == () and array == 0:
        return np.zeros(size)
    if array.shape not in ((size,), (size, 1), (1, size)) and not (size == 1 and array.shape == ()):
        raise ModelError(f"{name} must have shape ({size},), but has shape {array.shape}.")
    return array.reshape(size).copy()


def signal(value: Any, name: str, steps: int, width: int) -> Array:
    """A finite (steps, width) record; zeros where there is none."""
    array = finite(0.0 if value is None else value, name)
    if array.shape == () and array == 0:
        return np.zeros((steps, width))
    if array.shape != (steps, width) and not (width == 1 and array.shape == (steps,)):
        raise ModelError(f"{name} must have shape ({steps}, {width}), time first, not {array.shape}.")
    return array.reshape(steps, width)


def matrices(value: Any, name: str, rows: int | None, cols: int | None, *, identity: bool = False) -> Array:
    """A constant or per-phase matrix as (1 or p, rows, cols). A size of None is read from the value.

    With `identity`, a scalar stands for that multiple of the identity.
    """
    array = finite(value, name)
    given = array.shape
    one_by_one = rows in (1, None) and cols in (1, None)
    if array.ndim == 0 and identity:
        array = array * np.eye(cols or 0 if rows is None else rows)
    elif array.ndim == 0 and array == 0:
        array = np.zeros((1 if rows is None else rows, 1 if cols is None else cols))
    elif array.ndim <= 1 and one_by_one:
        array = array.reshape(-1, 1, 1)
    elif array.ndim == 1 and rows is None:
        array = array[None, :]
    elif array.ndim == 1 and cols is None:
        array = array[:, None]
    if array.ndim == 2:
        array = array[None]
    if (
        array.ndim != 3
        or not len(array)
        or rows not in (None, array.shape[1])
        or cols not in (None, array.shape[2])
    ):
        shape = f"{'rows' if rows is None else rows}, {'columns' if cols is None else cols}"
        raise ModelError(
            f"{name} has shape {given}. Give one matrix of shape ({shape}), or one per phase as "
            f"(p, {shape})" + ("; for a diagonal matrix use np.diag(values)." if identity else ".")
        )
    return array


def square(value: Any, name: str) -> Array:
    array = matrices(value, name, None, None)
    if array.shape[1] != array.shape[2]:
        raise ModelError(f"{name} must be square, (n, n) or (p, n, n), but has shape {np.shape(value)}.")
    return array


def per_channel(value: Any, name: str, m: int) -> Array:
    """Constant or per-phase values for m channels, as (1 or p, m)."""
    array = finite(value, name)
    given = array.shape
    if array.ndim == 0:
        array = np.full((1, m), array)
    elif array.ndim == 1:
        array = array[:, None] if m == 1 else array[None]
    if array.ndim != 2 or array.shape[1] != m or not len(array):
        raise ModelError(f"{name} has shape {given}. Give ({m},) for all phases, or (p, {m}).")
    return array


def common_period(arrays: Mapping[str, Any]) -> int:
    periods = {name: len(array) for name, array in arrays.items() if len(array) != 1}
    if len(set(periods.values())) > 1:
        counts = ", ".join(f"{name} has {period}" for name, period in periods.items())
        raise ModelError(
            f"The periods do not match: {counts} phases. Give each argument once (constant) or once "
            "per phase, repeating the shorter ones."
        )
    return max(periods.values(), default=1)


def repeated(array: Any, period: int) -> Any:
    """The phases of `array` repeated to fill `period`."""
    return array if len(array) == period else array[np.arange(period) % len(array)]


def precision(*values: Any) -> float:
    """The machine epsilon of the coarsest floating-point type among `values`, and at least float64's."""
    found = EPS
    for value in values:
        if isinstance(value, list | tuple):
            found = max(found, precision(*(item for item in value if type(item) not in (float, int))))
        elif is_pandas(value) and value.ndim == 2:
            found = max(found, precision(*(column for _, column in value.items())))
        elif hasattr(value, "__array__") and (kind := np.asarray(value).dtype).kind == "f":
            found = max(found, float(np.finfo(kind).eps))
    return found


def slack(size: int, eps: float = EPS) -> float:
    """How far round-off of precision `eps` can take the correlations of `size` variables past validity."""
    return max(1e-10, min(8 * size * eps, 0.02))


def _correlation(M: Array) -> Array:
    scale = deviations(M)
    return np.clip(M, -outer(scale), outer(scale)) / outer(nonzero(scale))


def _faults(M: Array, eps: float) -> tuple[Any, Any]:
    """Per phase: is M asymmetric, and is it indefinite? Judged on correlations, so in no units."""
    bound, allowed = outer(deviations(M)), slack(M.shape[1], eps)
    asymmetric = (np.abs(M - M.mT) > allowed * bound).any(axis=(1, 2))
    indefinite = (diagonal(M) < 0).any(axis=1) | (np.abs(M) > (1 + allowed) * bound).any(axis=(1, 2))
    if M.shape[1] > 2:
        indefinite |= np.linalg.eigvalsh(_correlation(M))[:, 0] < -allowed
    return asymmetric, indefinite


def _nearest_valid(M: Array) -> Array:
    """M with the same variances, and without the negative eigenvalues of its correlations."""
    values, vectors = np.linalg.eigh(_correlation(M))
    root = vectors * np.sqrt(np.maximum(values, 0))[:, None, :]
    root *= (deviations(M) / nonzero(np.linalg.norm(root, axis=2)))[:, :, None]
    return symmetric(root @ root.mT)


def covariance(
    M: Array, name: str, cure: str = "Check its variances and correlations.", eps: float = EPS
) -> Array:
    """Check a (p, k, k) stack for symmetry and positive semidefiniteness; return it exactly symmetric.

    `eps` is the `precision` in which it was given. The result is valid in float64 too.
    """
    asymmetric, indefinite = _faults(M, eps)
    if (suspect := asymmetric | indefinite).any():
        # A computed covariance often has a row of round-off where there should be zeros.
        largest = np.maximum(np.abs(M), np.abs(M.mT)).max(axis=2)
        noise = np.maximum(64 * EPS, 2 * eps * (diagonal(M) <= 0))
        M = M * outer((largest > noise * largest.max(axis=1, keepdims=True)) | ~suspect[:, None])
        asymmetric, indefinite = _faults(M, eps)
    for fault, what in ((indefinite, "positive semidefinite"), (asymmetric, "symmetric")):
        if fault.any():
            raise ModelError(f"{name} is not {what} in phase {int(np.argmax(fault))}. {cure}")
    M = symmetric(M)
    if eps > EPS and (rounded := _faults(M, EPS)[1]).any():
        M[rounded] = _nearest_valid(M[rounded])
    return M


def covariances(value: Any, name: str, size: int | None = None) -> Array:
    """A constant or per-phase covariance as (1 or p, size, size). A size of None is read from the value."""
    M = square(value, name) if size is None else matrices(value, name, size, size, identity=True)
    if np.count_nonzero(M) == np.count_nonzero(M.diagonal(0, 1, 2) > 0):  # variances alone
        return M + 0.0
    return covariance(M, name, eps=precision(value))


def correlated(Q: Array, N: Array, R: Array, name: str, cure: str, eps: float) -> tuple[Array, Array, Array]:
    """Q, N and R of one period, checked together as the covariance [[Q, N], [N', R]]."""
    if not N.any():
        return Q, N, R
    whole, g = covariance(joint(Q, N, R), name, cure, eps), Q.shape[1]
    return (Q, N, R) if eps == EPS else (whole[:, :g, :g], whole[:, :g, g:], whole[:, g:, g:])


def distinct(labels: list[str]) -> list[str]:
    """The labels, with a prime added to each that repeats an earlier one."""
    found: dict[str, None] = {}
    for label in labels:
        while label in found:
            label += "'"
        found[label] = None
    return list(found)


def common_dt(first: Any, second: Any) -> Any:
    """The sample time of two things joined. None is no preference, and True any discrete time."""
    if first is None or second is None:
        return second if first is None else first
    if first is True or second is True:
        return second if first is True else first
    if not math.isclose(first, second, rel_tol=1e-9):
        raise ModelError(f"The sample times differ: dt={first} and dt={second}. Build both with one dt.")
    return first


def read_discrete(ss: Any, name: str) -> tuple[Array, Array, Array, Array]:
    if not isinstance(ss, control.StateSpace):
        raise ModelError(f"{name} must be a control.StateSpace, not a {type(ss).__name__}; use control.ss.")
    if ss.isctime(strict=True):
        raise ModelError(f"{name} is continuous; sample it with control.c2d or systems.discretize.")
    A, B, C, D = (finite(getattr(ss, key), f"{name}.{key}") for key in "ABCD")
    return A, B, C, D


class Periodic:
    """Marks a PeriodicSystem, for the layers that lie below it."""


class Nonlinear:
    """Marks a NonlinearModel likewise."""


def check_model(model: T, name: str = "model") -> T:
    if isinstance(model, Nonlinear):
        raise ModelError(
            f"{name} must be a PeriodicSystem, not a NonlinearModel. Filter it with ExtendedKalmanFilter or "
            "UnscentedKalmanFilter, or make a linear model of it with systems.linearize."
        )
    if not isinstance(model, Periodic):
        raise ModelError(
            f"{name} must be a PeriodicSystem, not a {type(model).__name__}. "
            "Convert a StateSpace with systems.from_control, or an ARMA model with systems.from_arma."
        )
    return model
