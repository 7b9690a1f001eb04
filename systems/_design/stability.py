"""Stability, detectability and the stationary covariance, all linear in the period."""

import numpy as np
from numpy.typing import NDArray

from .._equations import lyapunov
from .._equations.multipliers import describe, log_radius, product_eigenvalues, stable
from .._equations.scaling import natural_scales, rescaled
from .._equations.solver import stabilising_gains
from .._equations.staircase import observable
from .._model.system import PeriodicSystem
from .._support.arguments import check_model
from .._support.errors import ModelError
from .._support.linalg import Array, deviations, factor, nonzero
from .._support.stacks import compact, spread


def multipliers(model: PeriodicSystem) -> NDArray[np.complex128]:
    """Eigenvalues (n,) of A[p-1] ... A[1] A[0] for `model`, largest first.

    The product is not formed, so multipliers many orders of magnitude apart are all accurate.

    Parameters
    ----------
    model : PeriodicSystem

    Returns
    -------
    (n,) complex
    """
    return product_eigenvalues(check_model(model).A)


def is_stable(model: PeriodicSystem) -> bool:
    """Whether every multiplier of `model` is inside the unit circle. Single phases need not be stable.

    Parameters
    ----------
    model : PeriodicSystem

    Returns
    -------
    bool
    """
    return stable(check_model(model).A)


def is_detectable(model: PeriodicSystem) -> bool:
    """Whether some periodic K makes A - K C stable, using only the channels that `model` samples.

    Parameters
    ----------
    model : PeriodicSystem

    Returns
    -------
    bool
    """
    state, channel = check_model(model)._scales
    A, C = rescaled(model.A, state, state), rescaled(model._seen()[0], channel, state)
    return _can_be_stabilised(A, C)


def is_stabilizable(model: PeriodicSystem) -> bool:
    """Whether some periodic K makes A - B K stable for `model`.

    Parameters
    ----------
    model : PeriodicSystem

    Returns
    -------
    bool
    """
    A, B = check_model(model).A[::-1].mT, model.B[::-1].mT
    state, effort = natural_scales(A, B, np.zeros_like(A), np.zeros_like(B @ B.mT))
    A, B = rescaled(A, state, state), rescaled(B, effort, state)
    return _can_be_stabilised(A, B / nonzero(deviations(B @ B.mT).max(axis=0))[:, None])


def _can_be_stabilised(A: Array, C: Array) -> bool:
    """A search for gains can fail on a plant that is sampled very fast, even if every state is seen."""
    return stabilising_gains(A, C) is not None or (log_radius(A) < 1 and observable(A, C))


def stationary_covariance(model: PeriodicSystem) -> Array:
    """Covariance (p, n, n) of the state of a stable `model`: X[k+1] = A X[k] A' + G Q G'.

    Parameters
    ----------
    model : PeriodicSystem

    Returns
    -------
    (p, n, n)
        X[k], the covariance of x[k].
    """
    if not check_model(model)._once(is_stable):
        raise ModelError(
            f"model has no stationary covariance: its multiplier {describe(multipliers(model)[0])} is not "
            "inside the unit circle. For the error covariance of its filter, use steady_state."
        )
    parts = model.A, model._noise()[0], spread(compact(model.G) @ factor(compact(model.Q)), model.period)
    if all(len(compact(M)) == 1 for M in parts):  # a constant plant, however it is sampled
        return lyapunov.solve(*(M[:1].copy() for M in parts)).repeat(model.period, axis=0)
    return lyapunov.solve(*parts)
