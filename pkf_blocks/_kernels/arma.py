"""The log-likelihood of a one-channel periodic ARMA model, and its gradient.

The model is in companion form: A[k] is a shift whose first column is a[k], the noise g[k] w has variance
q[k], and the sample is the first state. A step then costs n^2, and the backward pass needs only the first
column of each P. It carries r and M, the gradients with respect to the predicted x and P; in the terms of
the smoother, M = (r r' - Y) / 2.

In `forward`, x and P have one more row than the model has states. It stays zero, and is what shifts in.
"""

import math

from systems._support.jit import Matrix, Stack, Vector
from systems._support.levels import kernel

_LOG_2PI = math.log(2 * math.pi)


@kernel(seconds=1.0, pace=lambda trace: 2e-6 * trace.size * trace.shape[1])
def forward(a: Matrix, g: Matrix, q: Vector, d: Vector, x: Vector, P: Matrix, trace: Matrix) -> float:
    """Filter d = y - mean from x and P. Row t of `trace` gets the first column of P, then the innovation
    or, at a gap, the prediction. The result is NaN if round-off has destroyed a variance."""
    p, n = a.shape
    total, k = 0.0, 0
    for t in range(len(d)):
        for i in range(n):
            trace[t, i] = P[0, i]
        S, first = P[0, 0], x[0]
        trace[t, n] = first
        if math.isnan(d[t]):
            for i in range(n):
                x[i] = x[i + 1] + a[k, i] * first
                below = trace[t, i + 1] if i + 1 < n else 0.0
                for j in range(i, n):
                    beside = trace[t, j + 1] if j + 1 < n else 0.0
                    moved = P[i + 1, j + 1] + a[k, i] * (beside + S * a[k, j]) + below * a[k, j]
                    P[i, j] = moved + q[k] * g[k, i] * g[k, j]
        else:
            if not S > 0:
                return math.nan
            e = trace[t, n] = d[t] - first
            total -= (_LOG_2PI + math.log(S) + e * e / S) / 2
            for i in range(n):  # the first state is now known exactly, so a adds nothing to P
                gain = trace[t, i + 1] / S if i + 1 < n else 0.0
                x[i] = x[i + 1] + gain * e + a[k, i] * d[t]
                for j in range(i, n - 1):
                    P[i, j] = P[i + 1, j + 1] - gain * trace[t, j + 1] + q[k] * g[k, i] * g[k, j]
                P[i, n - 1] = q[k] * g[k, i] * g[k, n - 1]
        k = k + 1 if k + 1 < p else 0
    return total


@kernel(seconds=1.0, pace=lambda trace: 3e-6 * trace.size * trace.shape[1])
def backward(
    a: Matrix, d: Vector, trace: Matrix, r: Vector, M: Matrix, work: Vector, da: Matrix, dW: Stack, dd: Vector
) -> None:
    """Add the gradients with respect to a, W = q g g' and d to da, dW and dd, by phase. r and M start at
    zero, and M ends as the gradient with respect to the first P."""
    p, n = a.shape
    k = (len(d) - 1) % p
    for t in range(len(d) - 1, -1, -1):
        gap, S, e = math.isnan(d[t]), trace[t, 0], trace[t, n]
        for i in range(n):
            da[k, i] += r[i] * (e if gap else d[t])
            for j in range(n):
                dW[k, i, j] += M[i, j]
        # Going back shifts r and M down; `head`, `corner` and `work` are their new first entries.
        head = corner = 0.0
        for i in range(n):
            head += a[k, i] * r[i]
        if gap:
            for i in range(n):
                Ma = Mc = 0.0
                for j in range(n):
                    Ma += M[i, j] * a[k, j]
                for j in range(n - 1):
                    Mc += M[i, j] * trace[t, j + 1]
                da[k, i] += 2 * (S * Ma + Mc)
                work[i] = Ma
                corner += a[k, i] * Ma
        else:
            inverse, through = 1 / S, 0.0
            weighted = e * inverse
            for i in range(n - 1):
                Mc = 0.0
                for j in range(n - 1):
                    Mc += M[i, j] * trace[t, j + 1]
                gain = trace[t, i + 1] * inverse
                work[i] = r[i] * weighted / 2 - Mc * inverse
                corner += gain * Mc * inverse
                through += gain * r[i]
            corner += (weighted * weighted - inverse) / 2 - through * weighted
            dd[k] += head + through - weighted
            head = weighted - through
        for i in range(n - 1, 0, -1):
            r[i] = r[i - 1]
            for j in range(1, n):
                M[i, j] = M[i - 1, j - 1]
        for i in range(1, n):
            M[0, i] = M[i, 0] = work[i - 1]
        r[0], M[0, 0] = head, corner
        k = k - 1 if k else p - 1
