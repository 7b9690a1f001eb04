"""The periodic regulator equations: the input that holds outputs at given values in every phase.

They are those of Francis, "The linear multivariable regulator problem", for periodic matrices::

    x[k+1] = A[k] x[k] + B[k] v[k],    C[k] x[k] + D[k] v[k] = target[k],    x[p] = x[0]
"""

import operator
from functools import reduce

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._support.linalg import Array, nonzero
from .scaling import rescaled, state_scales

_DAMPING = 1e-10  # an input pattern whose effect is below this, in natural units, counts as having none
_TOLERANCE = 1e-8  # the largest error in an output, relative to its target, that counts as holding it
_LARGEST_STATE = 1e8  # relative to the target; beyond it the output is only the round-off of the states
_REFINEMENTS = 30


def holding_input(A: Array, B: Array, C: Array, D: Array, target: Array) -> Array | None:
    """The v (p, r, columns) of least sum of squares for each column of `target`; None if one has no solution.

    A must be stable. The equations may be too many or too few, and both at once where an input is held. So
    they are solved as damped least squares, and refinement on the undamped equations removes the damping.
    """
    (p, n, r), m = B.shape, C.shape[1]
    state = state_scales(A, B @ B.mT, C)
    A, B, C = rescaled(A, state, state), B / state[:, None], C * state
    channel = nonzero(np.abs(np.concatenate([C, D], axis=2)).max(axis=(0, 2)))[:, None]
    C, D, target = C / channel, D / channel, target / channel

    # The conditions for a minimum, phase by phase, in x, v and the Lagrange multipliers of the two equations.
    size = 2 * n + r + m
    x, v, output, dynamics = slice(0, n), slice(n, n + r), slice(n + r, size - n), slice(size - n, size)
    place = _folded(p)[:, None] * size + np.arange(size)
    blocks = [
        (A, place[:, dynamics], place[:, x]),
        (B, place[:, dynamics], place[:, v]),
        (np.broadcast_to(-np.eye(n), A.shape), place[:, dynamics], np.roll(place[:, x], -1, axis=0)),
        (C, place[:, output], place[:, x]),
        (D, place[:, output], place[:, v]),
    ]
    constraints = reduce(operator.add, (_scattered(*block, p * size) for block in blocks))
    exact = constraints + constraints.T + _on_diagonal(_DAMPING, place[:, v], p * size)
    damped = exact - _on_diagonal(_DAMPING, place[:, output], p * size)
    factors = splu(sparse.csc_matrix(damped), permc_spec="NATURAL")

    right = np.zeros((p * size, target.shape[2]))
    right[place[:, output]] = target
    solution, scale, last = np.zeros_like(right), nonzero(np.abs(target).max(axis=(0, 1))), np.inf
    for _ in range(_REFINEMENTS):
        step = factors.solve(right - exact @ solution)
        solution += step
        change = np.abs(step[place[:, v]] / scale).max()
        if not change < last:
            break
        last = change
    error = np.abs((right - exact @ solution)[place[:, output]] / scale).max()
    if error <= _TOLERANCE and np.abs(solution[place[:, x]] / scale).max() <= _LARGEST_STATE:
        return solution[place[:, v]]
    return None


def _folded(p: int) -> np.ndarray:
    """The place of each phase in the order 0, p - 1, 1, p - 2, ..., which turns a cyclic matrix into a band.

    On the cyclic matrix itself, Gaussian elimination can grow exponentially with the period.
    """
    k = np.arange(p)
    return np.minimum(2 * k, 2 * (p - 1 - k) + 1)


def _scattered(blocks: Array, rows: np.ndarray, columns: np.ndarray, order: int) -> sparse.csr_array:
    """A sparse square matrix with blocks[k] in rows[k] and columns[k]."""
    k, i, j = np.nonzero(blocks)
    return sparse.csr_array((blocks[k, i, j], (rows[k, i], columns[k, j])), shape=(order, order))


def _on_diagonal(value: float, places: np.ndarray, order: int) -> sparse.csr_array:
    return sparse.csr_array((np.full(places.size, value), (places.ravel(),) * 2), shape=(order, order))
