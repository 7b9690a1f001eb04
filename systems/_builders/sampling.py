"""Exact sampling of a continuous plant on an uneven schedule."""

import math
from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

from .._equations.scaling import natural_scales, rescaled
from .._model.system import PeriodicSystem
from .._support import arguments as read
from .._support.errors import ModelError, check_size
from .._support.linalg import Array, factor, nonzero, outer, symmetric
from .plants import as_state_space, check_options, labels_of


def discretize(
    plant: Any,
    intervals: ArrayLike,
    *,
    noise_density: ArrayLike,
    R: ArrayLike | None,
    C: ArrayLike | None = None,
    D: ArrayLike | None = None,
    G: ArrayLike | None = None,
    **options: Any,
) -> PeriodicSystem:
    """Sample dx/dt = F x + B u + G w exactly, on a repeating uneven schedule, with u held::

        A[k] = exp(F h)      Q[k] = integral from 0 to h of exp(F t) G noise_density G' exp(F' t) dt

    Parameters
    ----------
    plant : continuous `control.StateSpace`
    intervals : (p,)
        h for each phase: the time from sample k to sample k + 1. The model's dt is their mean.
    noise_density : (g, g)
        Spectral density of the white noise w; constant or per phase.
    R : (m, m)
        Covariance of one sample's noise; constant or per phase.
    C, D : (m, n), (m, r)
        Constant or per phase, in place of the plant's.
    G : (n, g), the identity by default
    **options
        offset, sampled, dt, name and labels, as for `PeriodicSystem`.

    Returns
    -------
    PeriodicSystem
    """
    check_options(options, "B", "D", "G")
    plant = as_state_space(plant)
    if not isinstance(plant, control.StateSpace) or not plant.isctime():
        raise ModelError(
            "plant must be a continuous control.StateSpace; for a discrete one use from_control."
        )
    steps = np.atleast_1d(read.finite(intervals, "intervals"))
    if steps.ndim != 1 or not steps.size or (steps < 0).any() or not steps.any():
        raise ModelError(
            f"intervals must be a list of times, none negative and not all zero; got {intervals!r}."
        )
    F, B, n = read.finite(plant.A, "plant.A"), read.finite(plant.B, "plant.B"), plant.nstates
    entry = read.matrices(1.0 if G is None else G, "G", n, None, identity=True)
    density = read.covariances(noise_density, "noise_density", entry.shape[2])
    period = read.common_period({"intervals": steps, "G": entry, "noise_density": density})
    check_size(period, n * n)
    W = read.repeated(entry @ density @ entry.mT, period)
    with np.errstate(all="ignore"):
        phases = [_integrate(F, B, W[k], h) for k, h in enumerate(read.repeated(steps, period))]
    A, B, Q = (np.array(M) for M in zip(*phases, strict=True))
    if not all(np.isfinite(M).all() for M in (A, B, Q)):
        raise ModelError("plant overflows within one of the intervals; check their unit of time.")

    labels = labels_of(plant)
    C = plant.C if C is None else read.matrices(C, "C", None, n)
    if np.shape(C)[-2] != plant.noutputs:
        del labels["outputs"]
    if D is None and plant.D.any():
        D = plant.D
    options = {"dt": float(steps.mean()), **labels, **options}
    return PeriodicSystem(A, B, C, D, Q=Q, R=R, **options)


def _integrate(F: Array, B: Array, W: Array, h: float) -> tuple[Array, Array, Array]:
    """Van Loan's block exponential over a short step, then doubled: exp(-F h) overflows if F is stiff."""
    n, r = B.shape
    scale = natural_scales((F * h)[None], np.zeros((1, 0, n)), (W * h)[None], np.zeros((1, 0, 0)))[0]
    F, B, W = rescaled(F * h, scale, scale), B * h / scale[:, None], W * h / outer(scale)
    effort = nonzero(np.abs(B).max(axis=0, initial=0))
    halvings = max(0, math.frexp(np.abs(F).sum(axis=1).max(initial=0))[1])
    block = np.zeros((2 * n + r, 2 * n + r))
    block[:n], block[n : 2 * n, n : 2 * n] = np.hstack([F, W, B / effort]), -F.T
    top = expm(block / 2**halvings)[:n]
    A, B, Q = top[:, :n], top[:, 2 * n :], top[:, n : 2 * n] @ top[:, :n].T
    for _ in range(halvings):
        A, B, Q = A @ A, B + A @ B, Q + A @ Q @ A.T
    root = factor(symmetric(Q)) * scale[:, None]
    return rescaled(A, 1 / scale, 1 / scale), B * effort * scale[:, None], root @ root.T
