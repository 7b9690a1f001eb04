"""The log-likelihood of any model, and its gradient with respect to every matrix.

A step forms the joint Gaussian of the sample and the next state, and then eliminates the channels that
are present, one at a time. With F = [C; A], J = cov(v, G w) and H = [D offset; B 0]::

    mean = F x + H (u, 1)        cov = F P F' + J

So F, J and H are all that has a gradient, and the backward pass is these lines in reverse. It carries r
and M, the gradients with respect to the predicted x and P; in the terms of the smoother, M = (r r' - Y) / 2.

A wide or diffuse prior is kept out of P, where it would cost digits. Instead x is a matrix: the state is
x (b, 1) for some unknown b, and the innovations are a regression on b (de Jong, 1991). Its triangular
factor U, with the pivots on the diagonal, is built by Givens rotations without square roots.
"""

import math

from systems._support.jit import Integers, Matrix, Stack, Vector, llvm_inline
from systems._support.levels import kernel
from systems._support.linalg import EPS, Array

from .primitives import accumulate, copy, dot, mirror, view, zero
from .stationary import add_product, sandwich

_FORGOTTEN = 1e-140  # the prior's effect decays without end, and subnormal numbers are slow


@llvm_inline
def _rotate(U: Array, row: Array, weight: float) -> None:
    """Add a row, which is destroyed, to the regression."""
    for j in range(len(row)):
        here, own = row[j], U[j]
        added = weight * here * here
        if added != 0.0:
            pivot = own[j] + added
            kept, moved = own[j] / pivot, weight * here / pivot
            own[j] = 1.0  # so that both rows stay zero on the left, and whole rows can be taken
            for k in range(len(row)):
                row[k], own[k] = row[k] - here * own[k], kept * own[k] + moved * row[k]
            own[j], weight = pivot, weight * kept


def _pace(z: Array, mean: Array) -> float:
    return z.size * (4e-5 + 3e-6 * mean.size)


@kernel(seconds=2.0, pace=_pace)
def forward(
    F: Stack, J: Stack, H: Stack, z: Matrix, u: Matrix, R: Stack, phase: Integers,
    x: Matrix, P: Matrix, U: Matrix, mean: Matrix, cov: Matrix, FP: Matrix, PF: Matrix, row: Vector,
    errors: Stack, links: Stack, xs: Stack, Ps: Stack,
) -> float:  # fmt: skip
    """Advance x, P and U over z, and return the sum of log S. It is NaN if some S is zero to round-off.

    R, unless empty, is added to J row by row. `errors` and `links` get each channel's row of `mean` and
    `cov`; `xs` and `Ps`, unless empty, get x and P.
    """
    m, n, w, q, total = z.shape[1], len(P), len(U), len(cov), 0.0
    for t in range(len(z)):
        k = phase[t]
        if len(xs):
            copy(xs[t], x)
            copy(Ps[t], P)
        copy(cov, J[k])
        sandwich(cov, F[k], P, FP, PF)
        zero(mean)
        add_product(mean, F[k], x)
        for a in range(q):
            mean[a, w - 1] += dot(H[k, a], u[t])
        for i in range(m):
            for j in range(m if len(R) else 0):
                cov[i, j] += R[t, i, j]
            links[t, i, i] = cov[i, i]
        for i in range(m):
            if math.isnan(z[t, i]):
                continue
            S, link, error = cov[i, i], links[t, i], errors[t, i]
            if not 64 * EPS * abs(link[i]) < S:
                return math.nan
            total += math.log(S)
            mean[i, w - 1] -= z[t, i]
            copy(error, mean[i])
            copy(link, cov[i])
            inverse = 1 / S
            for a in range(i + 1, q):
                accumulate(cov[a], -link[a] * inverse, link)
                accumulate(mean[a], -link[a] * inverse, error)
            copy(row, error)
            _rotate(U, row, inverse)
        for a in range(n):
            copy(P[a], view(cov, (m + a) * q + m, (n,)))
        mirror(P)
        copy(x, view(mean, m * w, (n, w)))
        for a in range(n if t % 16 == 0 else 0):
            for j in range(w - 1):
                x[a, j] *= abs(x[a, j]) > _FORGOTTEN
    return total


@kernel(seconds=2.0, pace=_pace)
def backward(
    Ft: Stack, z: Matrix, u: Matrix, phase: Integers, errors: Stack, links: Stack, xs: Stack, Ps: Stack,
    r: Matrix, M: Matrix, mean: Matrix, cov: Matrix, FM: Matrix, MF: Matrix,
    dF: Stack, dJ: Stack, dH: Stack, dz: Matrix,
) -> None:  # fmt: skip
    """Take r and M back over z, add the gradients to dJ, dH and (unless `xs` is empty) dF, and set dz.

    Ft is F transposed. `errors`, and `xs` transposed, come with their columns changed from (b, 1) to
    (the uncertainty of b, 1) at the best b, so that a sum over columns is an expectation over b.
    `mean` and `cov` hold the gradients with respect to their namesakes in `forward`. `Ps` comes doubled.
    """
    m, n, w, q = z.shape[1], len(M), r.shape[1], len(cov)
    for t in range(len(z) - 1, -1, -1):
        k = phase[t]
        zero(cov)
        zero(mean)
        mirror(M)
        for a in range(n):
            copy(view(cov, (m + a) * q + m, (n,)), M[a])
        copy(view(mean, m * w, (n, w)), r)
        for i in range(m - 1, -1, -1):
            if math.isnan(z[t, i]):
                continue
            link, error, inverse = links[t, i], errors[t, i], 1 / links[t, i, i]
            for a in range(i + 1, q):
                accumulate(cov[i], -link[a] * inverse, cov[a])
                accumulate(mean[i], -link[a] * inverse, mean[a])
            corner = (dot(error, error) * inverse - 1) / 2 - dot(error, mean[i]) - dot(link, cov[i])
            accumulate(mean[i], -inverse, error)
            for a in range(i + 1, q):
                cov[a, i] = cov[i, a] = cov[i, a] - dot(mean[a], error) * inverse / 2
            cov[i, i], dz[t, i] = corner * inverse, -mean[i, w - 1]
        accumulate(view(dJ, k * q * q, (q * q,)), 1.0, view(cov, 0, (q * q,)))
        for a in range(q):
            accumulate(dH[k, a], mean[a, w - 1], u[t])
        zero(M)
        sandwich(M, Ft[k], cov, FM, MF)
        zero(r)
        add_product(r, Ft[k], mean)
        if len(xs):
            add_product(dF[k], MF, Ps[t])
            add_product(dF[k], mean, xs[t])
