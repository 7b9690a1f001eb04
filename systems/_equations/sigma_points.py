"""The scaled unscented transform, written as the linear model that it implies.

With P = L L' and g^2 = alpha^2 (n + kappa), a function is evaluated at x and at x +- g L[:, j]. Let y be its
value at x, d[j] half the difference of pair j over g, and a[j] the mean of that pair less y. Then Wan and
van der Merwe's weighted sums are the mean and the covariance of ``mean + A (error in x) + e``, with::

    mean = y + b,  b = sum a[j] / g^2          A L[:, j] = d[j]
    cov e = sum a[j] a[j]' / g^2 + (beta - alpha^2) b b'

This is the statistical linear regression of Lefebvre, Bruyninckx and De Schutter. No large weights cancel in
it, however small alpha is.
"""

import math

from .._support.jit import Matrix, Vector
from .._support.levels import kernel
from .._support.linalg import EPS


@kernel(seconds=0.7, pace=lambda P: 2e-5 + 2e-7 * len(P) ** 3)
def sigma_points(x: Vector, P: Matrix, spread: float, L: Matrix, points: Matrix) -> None:
    """Fill L and the 2 n + 1 points. A state that the earlier ones determine gets a zero column of L."""
    n = len(x)
    for j in range(n):
        pivot = 0.0
        for i in range(n):
            entry = 0.0
            if i >= j:
                entry = P[i, j]
                for k in range(j):
                    entry -= L[i, k] * L[j, k]
                if i == j and entry > 8 * n * EPS * P[j, j]:
                    pivot = math.sqrt(entry)
                entry = entry / pivot if pivot > 0 else 0.0
            L[i, j] = entry
            points[1 + j, i], points[1 + n + j, i] = x[i] + spread * entry, x[i] - spread * entry
        points[0, j] = x[j]


@kernel(seconds=1.0, pace=lambda A: 2e-5 + 5e-7 * A.size * (len(A) + A.shape[1]))
def regress(
    values: Matrix, L: Matrix, spread: float, excess: float, mean: Vector, A: Matrix, residual: Matrix
) -> None:
    """Fill `mean`, A and the covariance of e from the `values` at the sigma points, which are overwritten.

    `excess` is beta - alpha^2.
    """
    m, n = A.shape
    for i in range(m):
        centre, shift = values[0, i], 0.0
        for j in range(n - 1, -1, -1):
            ahead, behind = values[1 + j, i], values[1 + n + j, i]
            slope = (ahead - behind) / (2 * spread)
            for k in range(j + 1, n):
                slope -= A[i, k] * L[k, j]
            A[i, j] = slope / L[j, j] if L[j, j] > 0 else 0.0
            bend = (ahead - centre) / 2 + (behind - centre) / 2
            if abs(bend) <= 2 * EPS * (abs(ahead) + abs(behind)):  # only round-off, as of a linear function
                bend = 0.0
            values[1 + j, i] = bend / spread
            shift += bend / (spread * spread)
        mean[i], values[0, i] = centre + shift, shift
        for k in range(i + 1):
            total = excess * shift * values[0, k]
            for j in range(n):
                total += values[1 + j, i] * values[1 + j, k]
            residual[i, k] = residual[k, i] = total
