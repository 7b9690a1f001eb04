"""A whole period as one constant system, circulant or lifted, on plain arrays."""

import numpy as np

from .._support.linalg import Array, preceding, symmetric

Matrices = tuple[Array, Array, Array, Array]


def _place(blocks: Array, below: int) -> Array:
    p, rows, cols = blocks.shape
    phase = np.arange(p)
    M = np.zeros((p, rows, p, cols))
    M[(phase + below) % p, :, phase] = blocks
    return M.reshape(p * rows, p * cols)


def circulant_matrices(A: Array, B: Array, C: Array, D: Array) -> Matrices:
    return _place(A, 1), _place(B, 1), _place(C, 0), _place(D, 0)


def circulant_covariances(W: Array, R: Array, S: Array) -> tuple[Array, Array, Array]:
    return _place(preceding(W), 0), _place(R, 0), _place(S, 1)


def lifted_matrices(A: Array, B: Array, C: Array, D: Array) -> Matrices:
    (p, m, r), n = D.shape, A.shape[1]
    state, outputs = np.eye(n, n + p * r), np.zeros((p, m, n + p * r))  # as maps of (x[0], all inputs)
    for k in range(p):
        now = slice(n + k * r, n + (k + 1) * r)
        outputs[k], state = C[k] @ state, A[k] @ state
        outputs[k, :, now], state[:, now] = D[k], B[k]
    stacked = outputs.reshape(p * m, n + p * r)
    return state[:, :n], state[:, n:], stacked[:, :n], stacked[:, n:]


def lifted_covariances(A: Array, C: Array, W: Array, R: Array, S: Array) -> tuple[Array, Array, Array]:
    p, m, n = C.shape
    X, cross, outputs = np.zeros((n, n)), np.zeros((n, p * m)), np.zeros((p * m, p * m))
    for k in range(p):
        now, past = slice(k * m, (k + 1) * m), slice(k * m)
        outputs[now, past] = C[k] @ cross[:, past]
        outputs[past, now] = outputs[now, past].T
        outputs[now, now] = symmetric(C[k] @ X @ C[k].T) + R[k]
        cross[:, past] = A[k] @ cross[:, past]
        cross[:, now] = A[k] @ X @ C[k].T + S[k]
        X = symmetric(A[k] @ X @ A[k].T) + W[k]
    return X, outputs, cross
