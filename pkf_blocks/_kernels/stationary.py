"""The stationary covariance that a likelihood starts from, and the gradient through it.

A search needs these at every trial point, so they are summed by doubling, without the refinement of
`systems.stationary_covariance`.
"""

from systems._support.jit import Matrix, Stack, compiled_as, llvm_inline
from systems._support.levels import kernel
from systems._support.linalg import Array

from .primitives import accumulate, copy, mirror, row, transpose, view, zero
from .product import add

# A power of the monodromy matrix this small has vanished in any units. A multiplier within 1e-9 of the
# unit circle does not get there in so many squarings, and its covariance would be mostly round-off.
_VANISHED, _SQUARINGS = 1e-100, 38


def _add_product(out: Array, X: Array, Y: Array) -> None:
    for i in range(X.shape[0]):
        for k in range(X.shape[1]):
            factor = X[i, k]
            if factor != 0.0:
                accumulate(row(out, i), factor, row(Y, k))


@compiled_as(_add_product)
def add_product(out: Array, X: Array, Y: Array) -> None:
    """out += X Y. Compiled, it skips the zeros that make up most of a structural or companion matrix X."""
    out += X.dot(Y)


@llvm_inline
def sandwich(out: Array, A: Array, X: Array, AX: Array, XA: Array) -> None:
    """out += A X A', for a symmetric X. AX and XA are left holding A X and X A'."""
    zero(AX)
    add_product(AX, A, X)
    transpose(XA, AX)
    add_product(out, A, XA)


@llvm_inline
def _sum_by_doubling(X: Array, M: Array, left: Array, right: Array) -> bool:
    """Replace X by the sum of M^j X M'^j, and say whether it converged. M is destroyed."""
    for _ in range(_SQUARINGS):
        add(len(M), left, None, M, X)
        transpose(right, left)
        add(len(M), X, X, M, right)
        mirror(X)
        add(len(M), left, None, M, M)
        copy(M, left)
        size = 0.0
        for entry in left.flat:
            size += abs(entry)
        if size < _VANISHED:
            return True
    return False


def _pace(A: Array) -> float:
    return 2e-5 * len(A) + 3e-4 + 2e-6 * A[0].size


@kernel(seconds=1.0, pace=_pace)
def solve(A: Stack, W: Stack, first: int, X: Stack, work: Stack) -> bool:
    """X[k+1] = A[k] X[k] A[k]' + W[k], if A is stable. `work` is (4, n, n), and is kept for `adjoint`."""
    p, monodromy, M, left, right = len(A), work[0], work[1], work[2], work[3]
    copy(monodromy, A[first])
    zero(X[first])
    for step in range(2 * p - 1):  # once round from zero, and then on from the solution
        k = (first + step) % p
        copy(M, W[k])
        sandwich(M, A[k], X[k], left, right)
        copy(X[(k + 1) % p], M)
        if 0 < step < p:
            zero(M)
            add_product(M, A[k], monodromy)
            copy(monodromy, M)
        if step == p - 1:
            copy(M, monodromy)
            if not _sum_by_doubling(X[first], M, left, right):
                return False
    return True


@kernel(seconds=1.0, pace=_pace)
def adjoint(A: Stack, X: Stack, first: int, L: Matrix, dA: Stack, dW: Stack, work: Stack) -> None:
    """Add to dW, and half to dA, what follows from L, the gradient by X[first], which is destroyed.

    The adjoint equation L[k] = A[k]' L[k+1] A[k], driven at that phase, runs backwards in time.
    """
    p, monodromy, M, left, right = len(A), work[0], work[1], work[2], work[3]
    transpose(M, monodromy)
    _sum_by_doubling(L, M, left, right)
    for step in range(p):
        k = (first + p - 1 - step) % p
        accumulate(view(dW[k], 0, (L.size,)), 1.0, view(L, 0, (L.size,)))
        transpose(M, A[k])
        zero(monodromy)
        sandwich(monodromy, M, L, left, right)
        add_product(dA[k], right, X[k])
        copy(L, monodromy)
