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

from systems._support.jit import Integers, Matrix, Stack, Vector, compiled_as, llvm_inline
from systems._support.levels import kernel
from systems._support.linalg import EPS, Array

from .primitives import accumulate, copy, dot, mirror, transpose, view, zero
from .sparse import add_listed_product, list_entries

_FORGOTTEN = 1e-140  # the prior's effect decays without end, and subnormal numbers are slow


@llvm_inline
def _add_to_regression(U: Array, row: Array, weight: float) -> None:
    """Add a row, which is destroyed, by Gentleman's rotations without square roots (1973)."""
    for j in range(len(row)):
        entry, U_row = row[j], U[j]
        added = weight * entry * entry
        if added != 0.0:
            pivot = U_row[j] + added
            cosine, sine = U_row[j] / pivot, weight * entry / pivot
            U_row[j] = 1.0  # so that both rows stay zero on the left, and whole rows can be taken
            for k in range(len(row)):
                row[k], U_row[k] = row[k] - entry * U_row[k], cosine * U_row[k] + sine * row[k]
            U_row[j], weight = pivot, weight * cosine


@llvm_inline
def _sandwich(out: Array, F: Array, entries: Array, X: Array, FX: Array, XF: Array) -> None:
    """out += F X F', for a symmetric X. FX and XF are left holding F X and X F'."""
    zero(FX)
    add_listed_product(FX, F, entries, X)
    transpose(XF, FX)
    add_listed_product(out, F, entries, XF)


def _add_block(out: Array, rows: Integers, columns: Integers, factor: float, X: Array, Y: Array) -> None:
    for a in range(len(rows)):
        for b in range(len(columns)):
            out[rows[a], columns[b]] += factor * dot(X[rows[a]], Y[b])


@compiled_as(_add_block)
def add_block(out: Array, rows: Integers, columns: Integers, factor: float, X: Array, Y: Array) -> None:
    """out += factor X Y', in those rows and columns only. Y has a row for each of the columns."""
    out[rows[:, None], columns] += factor * X[rows].dot(Y.T)


def _keep_rows(out: Array, X: Array, rows: Integers) -> None:
    for b in range(len(rows)):
        copy(out[b], X[rows[b]])


@compiled_as(_keep_rows)
def keep_rows(out: Array, X: Array, rows: Integers) -> None:
    X.take(rows, axis=0, out=out, mode="clip")


def _pace(z: Array, mean: Array) -> float:
    return z.size * (4e-5 + 3e-6 * mean.size)


@kernel(seconds=2.0, pace=_pace)
def forward(
    F: Stack, J: Stack, H: Stack, z: Matrix, u: Matrix, R: Stack, phase: Integers,
    x: Matrix, P: Matrix, U: Matrix, mean: Matrix, cov: Matrix, FP: Matrix, PF: Matrix, row: Vector,
    room: Matrix, mean_rows: Stack, cov_rows: Stack, columns: Integers, xs: Stack, Ps: Stack,
) -> float:  # fmt: skip
    """Advance x, P and U over z, and return the sum of log S. It is NaN if some S is zero to round-off.

    R, unless empty, is added to J row by row. `mean_rows` and `cov_rows` get each channel's row of `mean` and
    `cov`; `xs` and `Ps` get the rows of x and P for the `columns` of F whose gradient is wanted.
    """
    m, n, w, q, total = z.shape[1], len(P), len(U), len(cov), 0.0
    entries = list_entries(F, room)
    for t in range(len(z)):
        k = phase[t]
        if len(columns):
            keep_rows(xs[t], x, columns)
            keep_rows(Ps[t], P, columns)
        copy(cov, J[k])
        _sandwich(cov, F[k], entries, P, FP, PF)
        zero(mean)
        add_listed_product(mean, F[k], entries, x)
        for a in range(q):
            mean[a, w - 1] += dot(H[k, a], u[t])
        for i in range(m):
            if len(R):
                for j in range(m):
                    cov[i, j] += R[t, i, j]
            cov_rows[t, i, i] = cov[i, i]
        for i in range(m):
            if math.isnan(z[t, i]):
                continue
            S, cov_row, mean_row = cov[i, i], cov_rows[t, i], mean_rows[t, i]
            if not 64 * EPS * abs(cov_row[i]) < S:
                return math.nan
            total += math.log(S)
            mean[i, w - 1] -= z[t, i]
            copy(mean_row, mean[i])
            copy(cov_row, cov[i])
            inverse = 1 / S
            for a in range(i + 1, q):
                accumulate(cov[a], -cov_row[a] * inverse, cov_row)
                accumulate(mean[a], -cov_row[a] * inverse, mean_row)
            copy(row, mean_row)
            _add_to_regression(U, row, inverse)
        for a in range(n):
            copy(P[a], view(cov, (m + a) * q + m, (n,)))
        mirror(P)
        copy(x, view(mean, m * w, (n, w)))
        if t % 16 == 0:
            for a in range(n):
                for j in range(w - 1):
                    if abs(x[a, j]) <= _FORGOTTEN:
                        x[a, j] = 0.0
    return total


@kernel(seconds=2.0, pace=_pace)
def backward(
    Ft: Stack, z: Matrix, u: Matrix, phase: Integers, mean_rows: Stack, cov_rows: Stack,
    rows: Integers, columns: Integers, xs: Stack, Ps: Stack,
    r: Matrix, M: Matrix, mean: Matrix, cov: Matrix, FM: Matrix, MF: Matrix, room: Matrix,
    dF: Stack, dJ: Stack, dH: Stack, dz: Matrix,
) -> None:  # fmt: skip
    """Take r and M back over z, set dz, and add the gradients to dJ, dH and those `rows` and `columns` of dF.

    Ft is F transposed. `mean_rows` and `xs` come with their columns changed from (b, 1) to
    (the uncertainty of b, 1) at the best b, so that a sum over columns is an expectation over b.
    `mean` and `cov` hold the gradients with respect to their namesakes in `forward`.
    """
    m, n, w, q = z.shape[1], len(M), r.shape[1], len(cov)
    entries = list_entries(Ft, room)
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
            cov_row, mean_row, inverse = cov_rows[t, i], mean_rows[t, i], 1 / cov_rows[t, i, i]
            for a in range(i + 1, q):
                accumulate(cov[i], -cov_row[a] * inverse, cov[a])
                accumulate(mean[i], -cov_row[a] * inverse, mean[a])
            dS = (dot(mean_row, mean_row) * inverse - 1) / 2 - dot(mean_row, mean[i]) - dot(cov_row, cov[i])
            accumulate(mean[i], -inverse, mean_row)
            for a in range(i + 1, q):
                cov[a, i] = cov[i, a] = cov[i, a] - dot(mean[a], mean_row) * inverse / 2
            cov[i, i], dz[t, i] = dS * inverse, -mean[i, w - 1]
        accumulate(view(dJ, k * q * q, (q * q,)), 1.0, view(cov, 0, (q * q,)))
        for a in range(q):
            accumulate(dH[k, a], mean[a, w - 1], u[t])
        zero(M)
        _sandwich(M, Ft[k], entries, cov, FM, MF)
        zero(r)
        add_listed_product(r, Ft[k], entries, mean)
        if len(columns):
            add_block(dF[k], rows, columns, 2.0, MF, Ps[t])
            add_block(dF[k], rows, columns, 1.0, mean, xs[t])
