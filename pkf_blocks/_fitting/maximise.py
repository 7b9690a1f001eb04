"""Maximising a log-likelihood by restarted BFGS, and testing whether the result is a strict maximum."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from systems._support.linalg import Array, nonzero

from . import bounds
from .bfgs import bfgs
from .objective import Indices, Objective
from .progress import Progress

TOLERANCE = 1e-6  # on the Newton decrement g' H^-1 g: the maximum is within 0.001 standard errors
_INITIAL_CURVATURE_FLOOR = 1e-2  # far from the maximum, smaller eigenvalues are unreliable
_ROUNDS = 40
ROUND_ITERATIONS = 200


class Optimum(NamedTuple):
    """Where a search ended."""

    x: Array
    value: float
    cov: Array  # NaN for a parameter that has no standard error
    converged: bool
    message: str


class _Curvature(NamedTuple):
    """The information about the free parameters, scaled to a unit diagonal and diagonalised."""

    free: Indices
    scale: Array
    eigenvalues: Array
    eigenvectors: Array
    is_finite: bool  # whether every entry was finite

    @classmethod
    def of(cls, objective: Objective, information: Array, sides: Array) -> "_Curvature":
        (free,) = (sides == 0).nonzero()
        known = information if len(free) == len(sides) else information[free][:, free]
        known = np.where(finite := np.isfinite(known), known, 0.0)
        own = np.abs(known.diagonal())
        scale = np.where(own * objective.scale[free] ** 2 > 1e-4, nonzero(own) ** -0.5, objective.scale[free])
        eigenvalues, eigenvectors = np.linalg.eigh(known * scale * scale[:, None])
        return cls(free, scale, eigenvalues, eigenvectors, bool(finite.all()))

    def whitening(self, floor: float) -> Array:
        """Columns that are each about one standard error long, and uncorrelated."""
        return self.scale[:, None] * self.eigenvectors / np.sqrt(np.maximum(np.abs(self.eigenvalues), floor))


def initial_inverse_hessian(objective: Objective, x: Array) -> Array:
    """A positive definite inverse Hessian with which to start BFGS, far from the maximum."""
    basis = _Curvature.of(objective, objective.approximate_information(x), np.zeros(len(x))).whitening(
        _INITIAL_CURVATURE_FLOOR
    )
    return basis @ basis.T


def _best_of(objective: Objective, x: Array, free: Indices, steps: Sequence[Array]) -> Array:
    """The best of x and x plus each step."""
    trials = np.tile(x, (len(steps) + 1, 1))
    trials[1:, free] += steps
    return max(trials, key=objective.value)


def _listed(names: Sequence[str], chosen: Indices) -> str:
    return ", ".join(names[i] for i in chosen[:6]) + (" and others" if len(chosen) > 6 else "")


def _assess(
    objective: Objective,
    x: Array,
    curvature: _Curvature,
    sides: Array,
    is_stationary: bool,
    out_of_iterations: bool,
    names: Sequence[str],
) -> Optimum:
    """The covariance of the parameters that the data determine, and a message on how the search ended."""
    weak = curvature.eigenvalues <= objective.min_curvature
    undetermined = curvature.free[(curvature.eigenvectors[:, weak] ** 2).sum(axis=1) > 1e-4]
    root = np.full((len(x), int((~weak).sum())), np.nan)
    root[curvature.free] = curvature.whitening(objective.min_curvature)[:, ~weak]
    cov, at_bound = root @ root.T, np.flatnonzero(sides)
    for unknown in (undetermined, at_bound):
        cov[unknown], cov[:, unknown] = np.nan, np.nan
    converged = False
    if out_of_iterations and not is_stationary:
        message = "max_iterations was reached. Raise it, or fit a smaller model."
    elif bounds.is_coupled(objective, x, sides):
        message = (
            f"The search stopped at a limit that ties {_listed(names, at_bound)} to other parameters. "
            "Write the model so that each limit concerns one parameter, or so that there is none."
        )
    elif len(undetermined) and curvature.is_finite and (is_stationary or curvature.eigenvalues[0] > -1e-3):
        message = (
            f"The data do not determine {_listed(names, undetermined)}. "
            "Use fewer parameters; remove any trend."
        )
    elif not is_stationary:
        message = (
            "The likelihood is still rising where no step can follow it, as it does near a unit root or "
            "a variance of zero. Remove any trend, or fit a model with fewer parameters."
        )
    else:
        converged, message = True, "The maximum was reached."
        if len(at_bound):
            message = (
                f"The maximum is at the limit of {_listed(names, at_bound)}: no standard error applies there."
            )
    return Optimum(x, objective.value(x), cov, converged, message)


@np.errstate(all="ignore")
def maximise(
    objective: Objective,
    x: Array,
    names: Sequence[str],
    max_iterations: int,
    progress: Progress,
    canonical: Callable[[Array], Array] = lambda x: x,
) -> Optimum:
    """Maximise from x in rounds. Each measures the Hessian, tests for convergence, and restarts BFGS.

    `canonical` replaces a point by a preferred one of equal likelihood, such as its invertible MA form.
    """
    last, stalls = progress.iterations + max_iterations, 0
    for remaining in range(_ROUNDS, -1, -1):
        before = objective.value(x)
        progress.report(before, "measuring the curvature", always=True)
        gradient, information = objective.gradient_and_information(x)
        on_bounds, sides = bounds.move_to_bounds(objective, x, gradient, information)
        if (on_bounds != x).any():
            x = on_bounds
            gradient, information = objective.gradient_and_information(x)
            sides *= sides * gradient > 0
        curvature = _Curvature.of(objective, information, sides)
        free, whitening = curvature.free, curvature.whitening(objective.min_curvature)
        slope = gradient[free] @ whitening
        is_stationary = bool(
            slope @ slope < TOLERANCE and curvature.is_finite and np.isfinite(information.trace())
        )
        if is_stationary and (curvature.eigenvalues > objective.min_curvature).all():
            x = _best_of(objective, x, free, [whitening @ slope]) if slope @ slope > TOLERANCE / 500 else x
            break
        if stalls == 2 or not remaining or progress.iterations >= last:
            break
        if not stalls and slope @ slope < 1e-3 and (curvature.eigenvalues > objective.min_curvature).all():
            # On a long record the remaining increase is below the round-off of the value, which defeats
            # a line search. Take the Newton step without one.
            nearer = x.copy()
            nearer[free] += whitening @ slope
            if objective.value(nearer) > before - 1e-12 * abs(before):
                x, stalls = nearer, 1
                continue
        if (is_stationary or stalls) and (curvature.eigenvalues <= 0).any():
            # At a saddle point the gradient is zero. Leave it along the direction of negative curvature.
            direction = curvature.scale * curvature.eigenvectors[:, 0]
            x = _best_of(
                objective, x, free, [sign * 4.0**k * direction for k in range(-2, 3) for sign in (1, -1)]
            )
        # After a stall, use the coordinate directions: the eigenvectors may all point across a bound.
        basis = (
            np.diag(curvature.scale)
            if stalls
            else curvature.whitening(_INITIAL_CURVATURE_FLOOR if remaining == _ROUNDS else 1e-8)
        )
        iterations = min(last - progress.iterations, ROUND_ITERATIONS)
        x = canonical(bfgs(objective, x, free, basis @ basis.T, iterations, progress))
        stalls = 0 if objective.value(x) > before + TOLERANCE / 10 else stalls + 1
    optimum = _assess(objective, x, curvature, sides, is_stationary, progress.iterations >= last, names)
    progress.report(optimum.value, optimum.message, always=True)
    return optimum
