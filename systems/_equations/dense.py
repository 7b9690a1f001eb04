"""The methods that hand a constant form of the problem to slycot."""

import numpy as np
import slycot

from .._support.linalg import Array, diagonal_matrix, symmetric
from .riccati import Problem
from .unrolled import circulant_covariances, circulant_matrices, lifted_covariances, lifted_matrices


def _dare(A: Array, C: Array, W: Array, R: Array, S: Array) -> Array:
    if not all(np.isfinite(M).all() for M in (A, C, W, R, S)):
        raise FloatingPointError("the form overflowed")
    n = len(A)
    if not len(C):
        C, R, S = np.zeros((1, n)), np.ones((1, 1)), np.zeros((n, 1))
    # sb02od scales the problem and allows singular A and R. It overwrites what it is given.
    A, C, W, R, S = (np.array(M, order="F") for M in (A.T, C.T, W, R, S))
    return symmetric(slycot.sb02od(n, C.shape[1], A, C, W, R, "D", L=S)[0])


def _with_unit_noise_on_empty_channels(problem: Problem) -> Problem:
    empty = ~(problem.C.any(axis=2) | problem.R.any(axis=2))
    return problem._replace(R=problem.R + diagonal_matrix(np.where(empty, 1.0, 0.0)))


def by_circulant(problem: Problem) -> Array:
    """Flamm's Proposition 1: the solution is block diagonal, and block j is P[j]."""
    A, C, W, R, S = _with_unit_noise_on_empty_channels(problem)
    p, m, n = C.shape
    big_A, _, big_C, _ = circulant_matrices(A, np.zeros((p, n, 0)), C, np.zeros((p, m, 0)))
    X = _dare(big_A, big_C, *circulant_covariances(W, R, S))
    return X.reshape(p, n, p, n)[np.arange(p), :, np.arange(p)]


def by_lifting(problem: Problem) -> Array:
    """Flamm's section 7: one solve of order n gives P[0], and the recursion gives the rest."""
    A, C, W, R, S = _with_unit_noise_on_empty_channels(problem)
    p, m, n = C.shape
    big_A, _, big_C, _ = lifted_matrices(A, np.zeros((p, n, 0)), C, np.zeros((p, m, 0)))
    P = np.empty(W.shape)
    P[0] = _dare(big_A, big_C, *lifted_covariances(A, C, W, R, S))
    for k in range(p - 1):
        phase = Problem(*(M[k : k + 1] for M in problem))
        P[k + 1] = phase.advance(P[k : k + 1], phase.gains(P[k : k + 1])[1])[0]
    return P
