"""Eigenvalues of a product of matrices."""

from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from .._support.linalg import EPS, Array
from .scaling import SLOW, own_change, rescaled

_SWEEPS = 40


def margin(period: int) -> float:
    """A multiplier closer than this to the unit circle counts as lying on it."""
    return 1e-12 + 4 * EPS * period


def _balanced(A: Array) -> tuple[Array, Array]:
    """A in units that even out its rows and columns, and those units.

    The one on a slow state's diagonal is left out, or it would hide the couplings of a plant sampled fast.
    """
    sizes, change = np.abs(A).mean(axis=0), own_change(A)
    np.fill_diagonal(sizes, np.where(change < SLOW, change, sizes.diagonal()))
    scale = lapack.dgebal(sizes, scale=1)[3]
    return rescaled(A, scale, scale), scale


def _product(A: Array) -> tuple[Array, int, float]:
    """A[p-1] ... A[0] as M * 2**exponent, multiplied in pairs and rescaled so that nothing overflows.

    The third result estimates the round-off in M, which is large where big factors cancel.
    """
    exponent, error = 0, np.zeros(len(A))
    with np.errstate(over="ignore"):
        while len(A) > 1:
            size, powers = np.frexp(np.abs(A).max(axis=(1, 2)))
            A, exponent = np.ldexp(A, -powers[:, None, None]), exponent + int(powers.sum())
            error, even = np.minimum(np.ldexp(error, -powers), 1e300), len(A) // 2 * 2
            first, second = slice(0, even, 2), slice(1, even, 2)
            joined = (error[first] + EPS * size[first]) * size[second] + error[second] * size[first]
            A = np.concatenate([A[second] @ A[first], A[even:]])
            error = np.concatenate([joined, error[even:]])
    return A[0], exponent, float(error[0])


def log_radius(A: Array) -> float:
    """Log of the largest multiplier's modulus: from the formed product, where that is accurate enough."""
    if not np.isfinite(A).all():
        return np.inf
    if not A.size:
        return -np.inf
    M, exponent, error = _product(_balanced(A)[0])
    with np.errstate(divide="ignore"):
        logs = np.log([np.abs(np.linalg.eigvals(M)).max(), np.abs(M).max(), error])
        radius, size, doubt = logs + exponent * np.log(2)
        # Round-off moves the eigenvalues of a matrix far from normal by about its size times the error.
        if doubt + max(size, 0) > 2 * max(radius, 0) + np.log(1e-9):
            return float(np.log(np.abs(product_eigenvalues(A)[0])))
    return float(radius)


def stable(A: Array) -> bool:
    return log_radius(A) < -margin(len(A))


class DiagonalBlock(NamedTuple):
    """Multipliers of like size: the eigenvalues of ``matrix * 2**exponent``."""

    rows: slice
    matrix: Array
    exponent: int
    values: NDArray[np.complex128]  # of matrix


class Split(NamedTuple):
    """A[k] U[k] = U[k+1] T[k] for the states x / scale, with U orthogonal and T block upper triangular."""

    scale: Array
    U: Array
    T: Array
    blocks: list[DiagonalBlock]

    def multipliers(self) -> NDArray[np.complex128]:
        values = np.concatenate([block.values for block in self.blocks]).astype(complex)
        exponents = np.concatenate([[block.exponent] * len(block.values) for block in self.blocks])
        with np.errstate(over="ignore"):
            values.real, values.imag = np.ldexp(values.real, exponents), np.ldexp(values.imag, exponents)
        return values

    def logarithms(self) -> NDArray[np.complex128]:
        """Of the multipliers, in the same order. They neither overflow nor underflow."""
        with np.errstate(divide="ignore"):
            return np.concatenate([np.log(b.values + 0j) + b.exponent * np.log(2) for b in self.blocks])


def split(A: Array) -> Split:
    """Separate the multipliers of A[p-1] ... A[0] by size, without forming the product.

    Orthogonal iteration round the period makes every factor triangular. Multipliers of different
    size then split into diagonal blocks, and only blocks of like size are multiplied out.
    """
    n, (A, scale) = A.shape[1], _balanced(A)
    if len(A) == 1:
        return Split(
            scale, np.eye(n)[None], A, [DiagonalBlock(slice(0, n), A[0], 0, np.linalg.eigvals(A[0]))]
        )
    basis, U, T = np.eye(n), np.empty_like(A, order="C"), np.empty_like(A, order="C")
    for sweep in range(_SWEEPS):
        for k, step in enumerate(A):
            U[k] = basis
            T[k], reflectors = lapack.dgeqrf(step @ basis)[:2]
            basis = lapack.dorgqr(T[k], reflectors)[0]
        turn, T = U[0].T @ basis, np.triu(T)
        # Round-off can keep an ill-conditioned split from closing fully, so later sweeps ask for less.
        tolerance = 4 * n * EPS * 1.2**sweep
        edges = [0, *(j for j in range(1, n) if np.abs(turn[j:, :j]).max() <= tolerance), n]
        blocks = []
        for rows in starmap(slice, pairwise(edges)):
            M, exponent, _ = _product(T[:, rows, rows])
            M, turn[rows.stop :, rows] = turn[rows, rows] @ M, 0
            blocks.append(DiagonalBlock(rows, M, exponent, np.linalg.eigvals(M)))
        if all(np.abs(block.values).max() <= 1e3 * np.abs(block.values).min() for block in blocks):
            break
    T[-1] = turn @ T[-1]
    return Split(scale, U, T, blocks)


def product_eigenvalues(A: Array) -> NDArray[np.complex128]:
    """Eigenvalues of A[p-1] ... A[0], largest first, small ones to high relative accuracy."""
    return _largest_first(split(A).multipliers()) if A.size else np.zeros(0, complex)


def _largest_first(values: NDArray) -> NDArray[np.complex128]:
    return values[np.argsort(-np.abs(values), kind="stable")].astype(complex)


def describe(multiplier: complex) -> str:
    real = abs(multiplier.imag) <= 1e-6 * abs(multiplier)
    return f"{multiplier.real:.6g}" if real else f"{multiplier:.6g} (modulus {abs(multiplier):.6g})"
