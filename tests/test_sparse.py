"""Transitions that are mostly zeros take other products, which must give the dense answers."""

import numpy as np
import pytest
from oracle import Dense, changed, close, record
from scipy.linalg import block_diag

from pkf_blocks import KalmanFilter, estimate, loglikelihood, smooth
from pkf_blocks._fitting import gradient
from pkf_blocks._kernels.sparse import pack_pattern
from systems import PeriodicSystem

N = 27


def transition(kind, rng):
    A = np.tile(np.eye(N), (3, 1, 1))
    if kind == "trend":
        A[:, 0, 1] = 1.0
    elif kind == "companion":
        A = np.tile(np.eye(N, k=-1), (3, 1, 1))
        A[:, 0] = rng.normal(size=(3, N)) / 9
    elif kind == "kinematic":
        A[:] = block_diag(*[[[1, 0.5, 0.125], [0, 1, 0.5], [0, 0, 1]]] * (N // 3))
    elif kind == "by phase":  # each phase has entries of its own, and some rows are zero
        A[0, 3, 20], A[1, 20, 3], A[2, 7, 7], A[:, 9, 9], A[1, 11, 11] = 0.4, -0.7, 0.2, 0.0, 0.0
    return A


def model_of(kind, noise):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(3, N + 2, N + 4)) / 5
    J = root @ root.mT
    Q = np.diag(rng.random(N)) if noise == "diagonal" else J[:, 2:, 2:]
    B, C, cross = rng.normal(size=(N, 1)), rng.normal(size=(3, 2, N)), J[:, 2:, :2] * (noise == "cross")
    return PeriodicSystem(transition(kind, rng), B, C, Q=Q, R=J[:, :2, :2], N=cross)


@pytest.mark.parametrize("noise", ["diagonal", "full", "cross"])
@pytest.mark.parametrize("kind", ["identity", "trend", "companion", "kinematic", "by phase"])
def test_sparse_models_agree_with_dense_conditioning(kind, noise):
    model = model_of(kind, noise)
    assert pack_pattern(model.A, model.Q).size
    z, u = record(changed(model, A=0.5 * model.A), 7, gaps=0.2)
    x0, P0 = np.linspace(-1, 1, N), np.eye(N)
    dense, found = Dense(model, z, u, x0, P0), estimate(model, z, u, x0, P0)
    close(found.x_filt, dense.filtered()[0])
    close(found.P_filt, dense.filtered()[1])
    close(smooth(model, z, u, x0, P0).x_smooth, dense.smoothed()[0])
    close(loglikelihood(model, z, u, x0, P0), dense.loglik())
    assert (found.P_pred == found.P_pred.mT).all()


def test_a_step_with_its_own_dense_matrices_ignores_the_models_zeros():
    rng, block = np.random.default_rng(1), KalmanFilter(model_of("trend", "diagonal"), np.ones(N), 1.0)
    A, root = rng.normal(size=(2, N, N))
    block.correct([1.0, 2.0], [0.0])
    x, P = np.array(block.x), np.array(block.P)
    block.predict([0.0], A=A, Q=root @ root.T)
    close(block.x, A @ x)
    close(block.P, A @ P @ A.T + root @ root.T)


@pytest.mark.parametrize("P0", [1.0, 1e4])
def test_gradient_by_chosen_entries_of_a_sparse_transition(P0):
    model, x0, P0 = model_of("trend", "diagonal"), np.ones(N), P0 * np.eye(N)
    z, u = record(changed(model, A=0.5 * model.A), 20, gaps=0.1)
    direction = np.zeros((3, N, N))
    direction[:, 1, 1], direction[1, 4, 9] = 1.0, -2.0  # the second is zero in the model
    moving = np.vstack([np.zeros((2, N), bool), direction.any(axis=0)])
    likelihood = gradient.Likelihood(
        z, u, np.arange(20) % 3, None, gradient.SplitPrior.split(x0, P0, model, z)
    )
    slope = likelihood(gradient.Matrices.of(model), moving=moving)[1]
    up, down = (changed(model, A=model.A + h * direction) for h in (1e-5, -1e-5))
    expected = loglikelihood(up, z, u, x0, P0) - loglikelihood(down, z, u, x0, P0)
    close(slope @ (gradient.Matrices.of(up).flat - gradient.Matrices.of(down).flat), expected, 1e-4)
