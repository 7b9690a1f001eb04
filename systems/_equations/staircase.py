"""Zeros and reachability, by orthogonal reductions of one phase at a time.

This is the reduction of Emami-Naeini and Van Dooren, for a system whose sizes vary with the phase.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from .._support.linalg import Array, Complex
from .multipliers import product_eigenvalues
from .scaling import built_up, in_long_strides, in_natural_units, rescaled

_NEGLIGIBLE = 1e-10  # beside signals of size one


class Phase(NamedTuple):
    A: Array
    B: Array
    C: Array
    D: Array


def _phases(A: Array, B: Array, C: Array, D: Array) -> list[Phase]:
    return [Phase(*matrices) for matrices in zip(A, B, C, D, strict=True)]


def _row_space(M: Array) -> tuple[Array, Array]:
    """Orthonormal columns that span the rows of M, and others that span the rest."""
    if not M.size:
        return np.zeros((M.shape[1], 0)), np.eye(M.shape[1])
    _, weights, basis = np.linalg.svd(M)
    rank = np.count_nonzero(weights > _NEGLIGIBLE)
    return basis[:rank].T, basis[rank:].T


def _reduce(phases: list[Phase]) -> list[Phase]:
    """A system with the same finite zeros, whose D has full row rank in every phase.

    An output that no input moves can only be zero if the states that it reads are. Those states are
    dropped, and the rows that produce them become outputs of the phase before.
    """
    phases, waiting = list(phases), deque(range(len(phases)))
    while waiting:  # a phase returns only when a state is dropped, so at most n p times in all
        A, B, C, D = phases[k := waiting.popleft()]
        moved, unmoved = _row_space(D.T)
        if not unmoved.shape[1]:
            continue
        read, kept = _row_space(unmoved.T @ C)
        phases[k] = Phase(A @ kept, B, moved.T @ C @ kept, moved.T @ D)
        A, B, C, D = phases[k - 1]
        phases[k - 1] = Phase(kept.T @ A, kept.T @ B, np.vstack([C, read.T @ A]), np.vstack([D, read.T @ B]))
        if read.shape[1]:
            waiting.append((k - 1) % len(phases))
    return phases


def _dual(phases: list[Phase]) -> list[Phase]:
    return [Phase(A.T, C.T, B.T, D.T) for A, B, C, D in reversed(phases)]


def _reaches_all(A: Array, B: Array) -> bool:
    """Whether the reduction leaves no state that the inputs miss, in the units given."""
    return not any(phase.A.shape[1] for phase in _reduce(_dual(_phases(A, B, A[:, :0], B[:, :0]))))


def reachable(A: Array, B: Array) -> bool:
    """Whether earlier inputs can bring the state anywhere, in every phase."""
    if not A.size:
        return True
    A, B, _, _ = in_natural_units(A, B, A[:, :0], B[:, :0])
    grown = built_up(A)
    A, B = rescaled(A, grown, grown), B * (grown.min() / grown[:, None])
    if not _reaches_all(A, B):
        return False
    # Between the nearly equal rows of a plant that is sampled fast, round-off passes for a coupling.
    if len(A) == 1 or (coarse := in_long_strides(A, B)) is None:
        return True
    return _reaches_all(coarse[0], coarse[1] / np.abs(coarse[1]).max())


def observable(A: Array, C: Array) -> bool:
    """Whether later outputs determine the state, in every phase: the dual, run backwards, is reachable."""
    return reachable(A[::-1].mT, C[::-1].mT)


def finite_zeros(A: Array, B: Array, C: Array, D: Array) -> Complex:
    """The zeros of the form lifted at phase 0, largest first."""
    if not A.size:
        return np.zeros(0, complex)
    phases = _dual(_reduce(_dual(_reduce(_phases(*in_natural_units(A, B, C, D))))))
    # Each D is now invertible, and the zeros are the multipliers of the inverse system.
    n = max(len(phase.A) for phase in phases)
    inverse = np.zeros((len(phases), n, n))
    for step, (A, B, C, D) in zip(inverse, phases, strict=True):
        step[: len(A), : A.shape[1]] = A - B @ np.linalg.pinv(D, 0) @ C
    zeros = product_eigenvalues(inverse)[: phases[0].A.shape[1]]
    zeros[min(len(phase.A) for phase in phases) :] = 0  # the product has no higher rank than its factors
    return zeros
