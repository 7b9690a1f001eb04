"""Filling a table of one row with the matrices that a caller gives for one prediction."""

import math

import numpy as np

from systems._support.jit import Matrix, Vector, llvm_inline
from systems._support.levels import kernel
from systems._support.linalg import EPS, Array

from .layout import PHASE, phase_row, position, unpack_tables
from .primitives import copy, row, take, view, zero
from .roots import factorise

_ROUND_OFF = 1e-13  # of a covariance, relative to its standard deviations


@llvm_inline
def _transposed(out: Array, M: Array) -> bool:
    """Write M' to `out`, and return whether it is finite."""
    finite = True
    for i in range(M.shape[0]):
        for j in range(M.shape[1]):
            out[j, i] = M[i, j]
            finite &= abs(M[i, j]) < math.inf
    return finite


@llvm_inline
def _covariance(W: Array, root: Array, Q: Array, rest: Array) -> bool:
    """Write Q, made symmetric, to W and its Cholesky factor to `root`. Return whether it is a covariance."""
    n, valid = len(W), True
    for i in range(n):
        for j in range(n):
            W[i, j] = rest[i, j] = (Q[i, j] + Q[j, i]) / 2
    factorise(root, rest, W, 8 * n * EPS)
    for i in range(n):
        for j in range(i + 1):
            allowed = _ROUND_OFF * np.sqrt(W[i, i] * W[j, j])
            valid &= abs(rest[i, j]) + abs(Q[i, j] - Q[j, i]) <= allowed < math.inf
        valid &= W[i, i] >= 0
    return valid


@kernel(seconds=1.0)
def fill_step(
    n: int,
    m: int,
    source: Vector,
    target: Vector,
    state: Vector,
    A: Matrix,
    B: Matrix,
    Q: Matrix,
    work: Vector,
) -> int:
    """Give `target` the row of `source` for the state's phase, with A, B and Q unless they have no rows.

    Returns 1 if one of them is not plainly valid, so that Python must judge it; and else 0.
    """
    model, own = unpack_tables(source), unpack_tables(target)
    k = position(state[PHASE], len(model.phases))
    copy(row(own.phases, 0), row(model.phases, k))
    step, valid = phase_row(row(own.phases, 0), n, m, model.r), True
    zero(step.noisy_from)  # it was worked out for the model's own matrices
    if len(A):
        valid &= _transposed(step.At, A)
    if len(B):
        valid &= _transposed(step.Bt, B)
    rest, at = take(work, 0, (n, n))
    root = view(work, at, (n, n))
    if len(Q):
        valid &= _covariance(step.W, root, Q, rest)
    if len(own.noise_factors):
        copy(
            view(own.noise_factors, 0, (n, n)),
            root if len(Q) else view(row(model.noise_factors, k), 0, (n, n)),
        )
    return 0 if valid else 1
