"""How soon the steady filter forgets, which sets the FIR window and the warm-up of a stretch."""

from collections.abc import Callable

import numpy as np

from systems import PeriodicSystem
from systems._equations.powers import across, first_count
from systems._equations.scaling import rescaled
from systems._support.linalg import EPS, Array, deviations, preceding

from . import tables
from .state import FilterState


def transitions(model: PeriodicSystem) -> Array:
    """The maps from one estimate to the next: the papers' (I - K C) A, or A - K C if N is not zero."""
    problem, steady = model._problem(), tables.design(model)
    if problem.S.any():
        return problem.closed_loop(steady.predictor_gain)
    return (np.eye(model.nstates) - steady.filter_gain @ problem.C) @ preceding(model.A)


def _fades(model: PeriodicSystem, eps: float) -> Callable[[int], bool]:
    """A test of whether so many steps shrink any start by eps, from every phase.

    It asks this of the norm in the model's units and in natural ones, so that no state's share of
    the error hides behind a small unit.
    """
    F, scale = transitions(model), model._scales[0]

    def small(steps: int) -> bool:
        M = across(F, steps)
        M = np.concatenate([M, rescaled(M, scale, scale)])
        return bool(np.abs(M).max() <= eps and np.linalg.norm(M, 2, axis=(1, 2)).max() <= eps)

    return small


def periods(model: PeriodicSystem, eps: float) -> int:
    """The papers' nu: whole periods until the start has shrunk by eps."""
    small = _fades(model, eps)
    return first_count(lambda count: small(count * model.period), exact=True)


def memory(model: PeriodicSystem, eps: float = EPS / 4) -> int:
    """Samples until the start, and the input just before it, have shrunk by eps."""
    return first_count(_fades(model, eps), exact=False) + 1


def same_mean(a: FilterState, b: FilterState, P: Array) -> bool:
    """Whether two filters are in the same phase, with means that differ by round-off."""
    size = np.abs(a.mean.x) + deviations(P)
    return a.phase == b.phase and bool((np.abs(a.mean.x - b.mean.x) <= 1e-13 * size).all())
