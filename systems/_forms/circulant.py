"""Flamm's circulant form: p copies of the model, one step apart, as one constant system."""

import control
import numpy as np
from numpy.typing import ArrayLike

from .._equations.unrolled import circulant_covariances, circulant_matrices
from .._model.system import PeriodicSystem, state_space
from .._support import arguments as read
from .._support.arguments import check_model, read_discrete
from .._support.errors import MAX_ELEMENTS, ModelError, check_limit
from .._support.linalg import Array
from .constant import check_dense_order, per_phase, stray_block

_BELOW = {"A": 1, "B": 1, "C": 0, "D": 0}  # how far below the diagonal the blocks stand


def _check(model: PeriodicSystem) -> None:
    check_dense_order(
        "circulant", check_model(model).period * max(model.nstates, model.noutputs, model.ninputs)
    )


def to_circulant(model: PeriodicSystem) -> control.StateSpace:
    """Flamm's form (2) of `model`: n p states, r p inputs and m p outputs, with the same time step.

    Block j of each signal is phase j. A[j] and B[j] stand in block (j + 1 mod p, j), C[j] and D[j]
    in block (j, j). Rows of channels not sampled are zero, and the offset is left out.

    Parameters
    ----------
    model : PeriodicSystem

    Returns
    -------
    control.StateSpace
    """
    _check(model)
    return state_space(circulant_matrices(model.A, model.B, *model._seen()[:2]), model.dt)


def circulant_noise(model: PeriodicSystem) -> tuple[Array, Array, Array]:
    """(Q, R, N) of the circulant form of `model`, entering its states and outputs directly.

    The shapes are (n p, n p), (m p, m p) and (n p, m p). G Q G' of phase j is block j + 1 of Q.
    A channel that is not sampled has noise of its own variance (or 1), correlated with nothing, so
    that R stays invertible and its gain is zero.

    Parameters
    ----------
    model : PeriodicSystem

    Returns
    -------
    Q, R, N : arrays
    """
    _check(model)
    return circulant_covariances(model._noise()[0], model._isolated_noise(), model._seen()[3])


def from_circulant(ss: control.StateSpace, period: int) -> PeriodicSystem:
    """The noise-free model of this `period` whose circulant form is `ss`.

    A matrix with an entry outside Flamm's pattern is refused.

    Parameters
    ----------
    ss : discrete `control.StateSpace` with n p states, r p inputs and m p outputs
    period : int

    Returns
    -------
    PeriodicSystem
    """
    matrices, p = read_discrete(ss, "ss"), read.integer(period, "period", 1)
    per_phase(p, states=ss.nstates, inputs=ss.ninputs, outputs=ss.noutputs)
    phase, blocks = np.arange(p), {}
    for (key, below), M in zip(_BELOW.items(), matrices, strict=True):
        if stray := stray_block(M, phase[:, None] == (phase + below) % p):
            raise ModelError(
                f"ss.{key} does not have the circulant pattern of period {p}: block {stray} must be zero. "
                "Check the period, and keep the state basis that to_circulant gives."
            )
        blocks[key] = M.reshape(p, len(M) // p, p, M.shape[1] // p)[(phase + below) % p, :, phase]
    return PeriodicSystem(blocks["A"], blocks["B"], blocks["C"], blocks["D"], dt=ss.dt or 1)


def _record(signal: ArrayLike) -> Array:
    values = read.real(signal, "signal")
    if values.ndim not in (1, 2):
        raise ModelError(f"signal must have shape (T,) or (T, width), time first, not {values.shape}.")
    return values[:, None] if values.ndim == 1 else values


def inject(signal: ArrayLike, period: int) -> Array:
    """Flamm's injection: `signal` (T, w) to (T, period w), with row k in block k mod period, else zero.

    Parameters
    ----------
    signal : (T, w) or (T,)
    period : int

    Returns
    -------
    (T, period w)
    """
    values, p = _record(signal), read.integer(period, "period", 1)
    check_limit(
        "The number of injected values", values.size * p, MAX_ELEMENTS, "Inject whole periods in pieces."
    )
    steps = np.arange(len(values))
    out = np.zeros((len(values), p, values.shape[1]))
    out[steps, steps % p] = values
    return out.reshape(len(values), p * values.shape[1])


def project(signal: ArrayLike, period: int) -> Array:
    """Flamm's projection: `signal` (T, period w) to (T, w), taking block k mod period of row k.

    Parameters
    ----------
    signal : (T, period w)
    period : int

    Returns
    -------
    (T, w)
    """
    values, p = _record(signal), read.integer(period, "period", 1)
    if values.shape[1] % p:
        raise ModelError(
            f"signal has {values.shape[1]} columns, not a multiple of period={p}; time comes first."
        )
    steps = np.arange(len(values))
    return values.reshape(len(values), p, values.shape[1] // p)[steps, steps % p]
