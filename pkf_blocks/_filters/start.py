"""The mean and the covariance from which a filter starts."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from systems import ModelError, PeriodicSystem, is_stable, stationary_covariance
from systems._support import arguments as read
from systems._support.labels import aligned
from systems._support.linalg import Array, diagonal, nonzero, whitening
from systems._support.stacks import stored

from . import tables


class Prior(NamedTuple):
    """The covariance of a state before its sample is seen: P, and an infinite variance where `diffuse`."""

    P: Array  # (1, n, n); or (p, n, n), if it has a name and so depends on the phase
    diffuse: NDArray[np.bool_]
    definite: bool  # whether it holds as much noise as any number of steps could have brought
    name: str | None = None

    def of(self, phase: int) -> Array:
        return self.P[phase % len(self.P)]

    def as_argument(self) -> Array | str:
        """A P0 that gives this prior."""
        return self.name or np.where(np.diag(self.diffuse), np.inf, self.P[0])


def mean(model: PeriodicSystem, x0: Any, name: str = "x0") -> Array:
    return read.vector(0 if x0 is None else aligned(x0, name, model.state_labels), name, model.nstates)


def prior(model: PeriodicSystem, P0: Any, name: str = "P0") -> Prior:
    n = model.nstates
    if P0 is None or isinstance(P0, str):
        kinds = ("stationary", "steady", "diffuse")
        kind = kinds[0] if P0 is None else read.choice(P0, f"{name} (unless an array)", kinds)
        P = np.zeros((1, n, n)) if kind == "diffuse" else _named(model, kind)
        return Prior(P, np.full(n, kind == "diffuse"), True, kind)
    if type(P0) in (int, float) and P0 > 0:
        return (
            prior(model, "diffuse") if np.inf == P0 else Prior(P0 * np.eye(n)[None], np.zeros(n, bool), True)
        )
    P0 = aligned(P0, name, model.state_labels, model.state_labels)
    values, diffuse = read.real(P0, name), np.zeros(n, bool)
    if np.isposinf(values).any() and (values.shape == (n, n) or values.size == 1):
        diffuse = np.isposinf(np.broadcast_to(values.flat[0] if values.size == 1 else diagonal(values), n))
        # What a diffuse state shares with the others does not matter, so np.inf * np.eye(n) will do.
        P0 = np.where(diffuse[:, None] | diffuse, 0.0, values.squeeze()).astype(_precision(P0))
    P = read.covariances(P0, name, n)
    if len(P) != 1:
        raise ModelError(
            f"{name} must be one matrix of shape {P.shape[1:]}, not {len(P)}; for a table by phase, pass "
            f"{name}[0]."
        )
    plain = np.count_nonzero(P) == np.count_nonzero(diagonal(P))
    return Prior(P, diffuse, bool(((diagonal(P if plain else whitening(P))[0] > 0) | diffuse).all()))


def is_huge(model: PeriodicSystem, P0: Any, start: Prior) -> bool:
    """Whether a P0 given in numbers dwarfs the noise, so that its round-off would show in what is left."""
    if P0 is None or isinstance(P0, str):
        return False
    return bool((diagonal(start.P) > model._once(_huge_variances)).any())


def _huge_variances(model: PeriodicSystem) -> Array:
    """For each state, from the noise that moves it or else from the best channel that reads it."""
    driven, squares = diagonal(model._problem().W).max(axis=0), model.C**2
    read_with = np.where(squares > 0, diagonal(model.R)[:, :, None] / nonzero(squares), np.inf).min(
        axis=(0, 1)
    )
    return 1e6 * np.where(driven > 0, driven, read_with)


def _precision(value: Any) -> Any:
    return np.float64 if read.precision(value) < 1e-10 else np.float32


def _named(model: PeriodicSystem, kind: str) -> Array:
    if kind == "steady":
        return model._once(tables.steady_covariances)[0]
    if not model._once(is_stable):
        raise ModelError(
            'model is not stable, so it has no "stationary" covariance to start from. If nothing is known '
            'of the first state, as with most data, pass P0="diffuse". Otherwise pass P0="steady", or P0 as '
            "an (n, n) array: the covariance of the first state."
        )
    return model._once(stationary)


def stationary(model: PeriodicSystem) -> Array:
    """The stationary covariance by phase, stored once if the plant is constant."""
    return stored(stationary_covariance(model), model.period)


def finite_only(model: PeriodicSystem, P0: Any, block: str, instead: str) -> Any:
    """P0, for a block that cannot take a diffuse one."""
    if P0 is None and not model._once(is_stable):
        raise ModelError(
            'model is not stable, so it has no "stationary" covariance to start from. Pass P0="steady", or '
            f'P0 as an (n, n) array. If nothing is known of the first state, use {instead} with P0="diffuse".'
        )
    if prior(model, P0).diffuse.any():
        raise ModelError(f"{block} cannot take a diffuse P0. Give it a finite one, or use {instead}.")
    return P0
