"""The log-likelihood of a one-channel periodic ARMA model, and its gradient.

The model is in companion form: A[k] is a shift whose first column is a[k], the noise has covariance W[k],
and the sample is the first state. The recursions of `gradient` then cost n^2 a step, and the backward pass
needs only the first column of each P.

In `forward`, x and P have one more row than the model has states. It stays zero, and is what shifts in.
"""

import math

import numpy as np

from systems._support.jit import Integers, Matrix, Stack, Vector
from systems._support.levels import kernel

_LOG_2PI = math.log(2 * math.pi)


@kernel(seconds=0.7, pace=lambda trace: 2e-6 * trace.size * trace.shape[1])
def forward(a: Matrix, W: Stack, d: Vector, phase: Integers, x: Vector, P: Matrix, trace: Matrix) -> float:
    """Filter d = y - mean from x and P. Row t of `trace` gets the first column of P, then the innovation
    or, at a gap, the prediction. The result is NaN if round-off has destroyed a variance."""
    n, total = a.shape[1], 0.0
    for t in range(len(d)):
        k = phase[t]
        for i in range(n):
            trace[t, i] = P[0, i]
        S, first = P[0, 0], x[0]
        trace[t, n] = first
        if math.isnan(d[t]):
            for i in range(n):
                x[i] = x[i + 1] + a[k, i] * first
                P_i = trace[t, i + 1] if i + 1 < n else 0.0
                for j in range(i, n):
                    P_j = trace[t, j + 1] if j + 1 < n else 0.0
                    APA = P[i + 1, j + 1] + a[k, i] * (P_j + S * a[k, j]) + P_i * a[k, j]
                    P[i, j] = APA + W[k, i, j]
        else:
            if not S > 0:
                return math.nan
            e = trace[t, n] = d[t] - first
            total -= (_LOG_2PI + math.log(S) + e * e / S) / 2
            for i in range(n):  # the first state is now known exactly, so a adds nothing to P
                gain = trace[t, i + 1] / S if i + 1 < n else 0.0
                x[i] = x[i + 1] + gain * e + a[k, i] * d[t]
                for j in range(i, n - 1):
                    P[i, j] = P[i + 1, j + 1] - gain * trace[t, j + 1] + W[k, i, j]
                P[i, n - 1] = W[k, i, n - 1]
    return total


@kernel(seconds=0.7, pace=lambda trace: 3e-6 * trace.size * trace.shape[1])
def backward(
    a: Matrix, d: Vector, phase: Integers, trace: Matrix, r: Vector, M: Matrix, work: Vector,
    da: Matrix, dW: Stack, dd: Vector,
) -> None:  # fmt: skip
    """Add the gradients with respect to a and W to da and dW, by phase, and put that with respect to d in
    dd. r and M start at zero, and M ends as the gradient with respect to the first P."""
    n = a.shape[1]
    for t in range(len(d) - 1, -1, -1):
        k, gap, S, e = phase[t], math.isnan(d[t]), trace[t, 0], trace[t, n]
        for i in range(n):
            da[k, i] += r[i] * (e if gap else d[t])
            for j in range(n):
                dW[k, i, j] += M[i, j]
        # Going back shifts r and M down; r_first, M_first and `work` are their new first entries.
        r_first = M_first = 0.0
        for i in range(n):
            r_first += a[k, i] * r[i]
        if gap:
            for i in range(n):
                Ma = Mc = 0.0
                for j in range(n):
                    Ma += M[i, j] * a[k, j]
                for j in range(n - 1):
                    Mc += M[i, j] * trace[t, j + 1]
                da[k, i] += 2 * (S * Ma + Mc)
                work[i] = Ma
                M_first += a[k, i] * Ma
        else:
            inverse, gain_r = 1 / S, 0.0
            e_over_S = e * inverse
            for i in range(n - 1):
                Mc = 0.0
                for j in range(n - 1):
                    Mc += M[i, j] * trace[t, j + 1]
                gain = trace[t, i + 1] * inverse
                work[i] = r[i] * e_over_S / 2 - Mc * inverse
                M_first += gain * Mc * inverse
                gain_r += gain * r[i]
            M_first += (e_over_S * e_over_S - inverse) / 2 - gain_r * e_over_S
            dd[t] = r_first + gain_r - e_over_S
            r_first = e_over_S - gain_r
        for i in range(n - 1, 0, -1):
            r[i] = r[i - 1]
            for j in range(1, n):
                M[i, j] = M[i - 1, j - 1]
        for i in range(1, n):
            M[0, i] = M[i, 0] = work[i - 1]
        r[0], M[0, 0] = r_first, M_first


@kernel(seconds=0.3, pace=lambda W: 2e-6 * W.size + 1e-5)
def stagger(ar: Matrix, ma: Matrix, log_variance: Matrix, a: Matrix, g: Matrix, A: Stack, W: Stack) -> None:
    """Write the companion form, as `from_arma` has it, into arrays of zeros. W[k] is g[k] g[k]' q[k]."""
    p, n = a.shape
    for k in range(p):
        for i in range(n):
            later = (k + 1 + i) % p
            a[k, i] = A[k, i, 0] = ar[later, i] if i < ar.shape[1] else 0.0
            g[k, i] = 1.0 if i == 0 else ma[later, i - 1] if i <= ma.shape[1] else 0.0
            if i:
                A[k, i - 1, i] = 1.0
        q = np.exp(log_variance[(k + 1) % p, 0])
        for i in range(n):
            for j in range(n):
                W[k, i, j] = q * g[k, i] * g[k, j]


@kernel(seconds=0.3, pace=lambda W: 2e-6 * W.size + 1e-5)
def unstagger(
    g: Matrix, W: Stack, da: Matrix, dA: Stack, dW: Stack, ar: Matrix, ma: Matrix, log_variance: Matrix
) -> None:
    """The gradients with respect to the first three arguments of `stagger`. dA is half of one."""
    p, n = g.shape
    for k in range(p):
        total = 0.0
        for i in range(n):
            later, dg = (k + 1 + i) % p, 0.0
            for j in range(n):
                dg += (dW[k, i, j] + dW[k, j, i]) * W[k, 0, j]
            total += dg * g[k, i] / 2
            if i < ar.shape[1]:
                ar[later, i] = da[k, i] + 2 * dA[k, i, 0]
            if 0 < i <= ma.shape[1]:
                ma[later, i - 1] = dg
        log_variance[(k + 1) % p, 0] = total
