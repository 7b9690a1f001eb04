"""Choosing a Riccati method, checking what it returns, and saying why there is no solution."""

from collections.abc import Callable
from typing import NamedTuple, TypeGuard

import numpy as np
from numpy.typing import NDArray
from slycot.exceptions import SlycotError

from .._support import arguments as read
from .._support.errors import (
    MAX_CIRCULANT_SOLVE,
    MAX_LIFTED_SOLVE,
    ModelError,
    NoSteadyStateError,
    check_limit,
)
from .._support.linalg import Array, diagonal, diagonal_matrix, outer, whitening
from .dense import by_circulant, by_lifting
from .doubling import by_doubling, rough_deviations
from .multipliers import describe, margin, product_eigenvalues, stable
from .riccati import Problem, Solution, refine
from .scaling import built_up, natural_scales, rescaled

_SMALL = 24  # n p up to which the circulant solve is about as quick as the structured one
# Each method, with the amounts of extra noise to try in turn. Newton's method removes it again.
_METHODS: dict[str, tuple[Callable[[Problem], Array], tuple[float, ...]]] = {
    "circulant": (by_circulant, (0.0, 1e-8, 1.0)),
    "lifted": (by_lifting, (0.0, 1e-8, 1.0)),
    "structured": (by_doubling, (1e-8, 1.0)),
}


class Wording(NamedTuple):
    """Why there is no solution, in the terms of a filter or of a regulator."""

    unseen: str
    unexcited: str
    zero: str


def solve(problem: Problem, method: str, wording: Wording) -> tuple[Solution, str]:
    """The checked stabilising solution in the problem's own units, and the method that found it."""
    read.choice(method, "method", ("auto", *_METHODS))
    p, m, n = problem.C.shape
    if n == 0:
        raise ModelError("model has no states, so there is no Riccati equation to solve.")
    cure = 'Use method="structured", which is linear in the period.'
    if method == "circulant":
        check_limit("The order of the circulant solve", p * max(n, m // 2), MAX_CIRCULANT_SOLVE, cure)
    if method == "lifted":
        check_limit("The number of lifted outputs", p * m, MAX_LIFTED_SOLVE, cure)
    first = method if method != "auto" else "circulant" if p * max(n, m) <= _SMALL else "structured"

    natural, channel = natural_scales(*problem[:4])
    state, scaled = natural, problem.in_units(natural, channel)
    solution, used = _best_attempt(scaled, first)
    for better_units in (_built_up_errors, rough_deviations):
        if not (_solved(solution) and used == first) and (growth := better_units(scaled)).max() > 1:
            again = _best_attempt(problem.in_units(natural * growth, channel), first)
            if _solved(again[0]):
                (solution, used), state = again, natural * growth
    if not _solved(solution):
        raise NoSteadyStateError(_diagnose(scaled, solution, wording))
    if method not in ("auto", used):
        raise ModelError(
            f"slycot could not solve the {method} form, though a solution exists: a plant that grows by many "
            f"orders of magnitude in one period is beyond its precision. {cure}"
        )
    gains = rescaled(solution.gains, 1 / state, 1 / channel)
    return solution._replace(P=solution.P * outer(state), gains=gains), used


def _solved(solution: Solution | None) -> TypeGuard[Solution]:
    return solution is not None and solution.stabilising


def _best_attempt(problem: Problem, first: str) -> tuple[Solution | None, str]:
    for used in dict.fromkeys([first, "structured"]):
        if _solved(solution := _attempt(problem, used)):
            break
    return solution, used


@np.errstate(all="ignore")
def _built_up_errors(problem: Problem) -> Array:
    """Better units for a plant that is sampled fast, from the closed loop of a rough solution."""
    nearby = problem.regularised(1e-8)
    try:
        return built_up(problem.closed_loop(nearby.gains(by_doubling(nearby))[1]))
    except np.linalg.LinAlgError:
        return np.ones(problem.A.shape[1])


def _attempt(problem: Problem, method: str) -> Solution | None:
    with np.errstate(all="ignore"):
        gains = _first_gains(problem, *_METHODS[method])
        if gains is None and method == "structured":
            gains = stabilising_gains(problem.A, problem.C)
        elif gains is None:
            gains = _gains_for_unit_noise(problem.A, problem.C, _METHODS[method][0])
        return None if gains is None else refine(problem, gains)


def _first_gains(
    problem: Problem, method: Callable[[Problem], Array], amounts: tuple[float, ...]
) -> Array | None:
    """No solver is trusted: its answer counts only if its gain makes the closed loop stable."""
    for amount in amounts:
        nearby = problem.regularised(amount)
        try:
            gains = nearby.gains(method(nearby))
        except (SlycotError, np.linalg.LinAlgError, FloatingPointError):
            continue
        # Gains this large act through the round-off in C: the mode they move is not really seen.
        loop = problem.closed_loop(gains[1])
        if stable(loop) and stable(loop + 1e-13 * np.abs(gains[1]) @ (np.abs(problem.C) * _signs(problem.C))):
            return gains
    return None


def _signs(M: Array) -> Array:
    return np.random.default_rng(0).uniform(-1, 1, M.shape[1:])


def _unit_problem(A: Array, C: Array) -> tuple[Problem, Array]:
    """(A, C) with unit noise, in units that make every state equally visible."""
    p, m, n = C.shape
    W, R = np.zeros((p, n, n)), diagonal_matrix(np.ones((p, m)))
    state = natural_scales(A, C, W, R)[0]
    return Problem(A, C, W, 0 * R, np.zeros((p, n, m))).in_units(state, np.ones(m)), state


def stabilising_gains(A: Array, C: Array) -> Array | None:
    """Some gains that make A - K C stable, or None if (A, C) is not detectable."""
    if stable(A):
        return np.zeros((2, *C.mT.shape))
    return _gains_for_unit_noise(A, C, by_doubling)


def _gains_for_unit_noise(A: Array, C: Array, method: Callable[[Problem], Array]) -> Array | None:
    """A start for Newton's method where the real noise is too lopsided for `method`."""
    problem, state = _unit_problem(A, C)
    with np.errstate(all="ignore"):
        gains = _first_gains(problem, method, (1.0,))
    return None if gains is None else gains * state[:, None]


def _nearest(values: NDArray, others: NDArray) -> tuple[complex, float]:
    """The one of `values` that is relatively closest to one of `others`, and how close."""
    with np.errstate(invalid="ignore"):
        distance = np.nan_to_num(np.abs(values[:, None] - others).min(axis=1) / np.abs(values))
    return complex(values[np.argmin(distance)]), float(distance.min())


def _on_circle(multipliers: NDArray, period: int) -> NDArray:
    """Those that lie on the unit circle, and not merely near it as all do in a plant that is sampled fast.

    Round-off scatters a repeated multiplier widely, but leaves the mean of its copies in place.
    """
    near = multipliers[np.abs(np.abs(multipliers) - 1) < 1e-4]
    together = np.abs(near[:, None] - near) < 2e-4
    means = together @ near / together.sum(axis=1)
    return near[np.abs(np.abs([near, means]) - 1).min(axis=0) < 100 * margin(period)]


def _diagnose(problem: Problem, failed: Solution | None, wording: Wording) -> str:
    open_loop = product_eigenvalues(problem.A)
    if failed is None:
        # An unseen multiplier is one that no gain moves.
        unit = _unit_problem(problem.A, problem.C)[0].regularised(1.0)
        moved = product_eigenvalues(unit.closed_loop(unit.gains(unit.W)[1]))
        unstable = open_loop[: max(1, np.sum(np.abs(open_loop) >= 1 - margin(len(problem.A))))]
        multiplier = _nearest(unstable, moved)[0]
        lost = " (A mode that grows by 1e13 between two chances to correct it is lost in round-off.)"
        return wording.unseen.format(describe(multiplier)) + lost * (abs(multiplier) > 1e12)
    stuck = product_eigenvalues(problem.closed_loop(failed.gains[1]))[:1]
    if abs(stuck[0]) >= 0.95 and len(on_circle := _on_circle(open_loop, len(problem.A))):
        multiplier, distance = _nearest(on_circle, stuck)
        if distance < 0.05 and np.isfinite(failed.residual):
            return wording.unexcited.format(describe(multiplier))
    # A zero needs a measurement without noise of its own.
    independent = not problem.S.any() and (diagonal(whitening(problem.R)) > 0)[problem.C.any(axis=2)].all()
    if abs(stuck[0]) < 0.95 or independent or not np.isfinite(failed.residual):
        return (
            "The Riccati equation is too ill-conditioned to solve in double precision (relative residual "
            f"{failed.residual:.1e}). Remove redundant noise-free channels, choose a better state basis, or "
            "sample more slowly if the multipliers crowd against 1."
        )
    return wording.zero.format(describe(complex(stuck[0])))
