"""A covariance is judged by the round-off of the precision in which it is given."""

import pickle

import control
import numpy as np
import pandas as pd
import pytest
from oracle import close

import pkf_blocks as pkf
import systems
from systems import ModelError, PeriodicSystem

g = np.array([0.005, 0.1], np.float32)
RANK_ONE = np.outer(g, g)
STEP = np.array([[0.9, 0.1], [0, 0.8]])


@pytest.mark.parametrize("wrap", [np.asarray, list, pd.DataFrame, lambda Q: [Q, np.eye(2)]])
def test_rank_one_noise_is_accepted_and_stays_valid(wrap):
    model = PeriodicSystem(STEP, C=[1, 0], Q=wrap(RANK_ONE), R=1)
    np.testing.assert_allclose(model.Q[0], RANK_ONE, rtol=3e-7)
    assert np.array_equal(pickle.loads(pickle.dumps(model)).Q, model.Q)


@pytest.mark.parametrize("size", [2, 3, 6, 20])
def test_low_rank_products_in_any_units(size):
    rng = np.random.default_rng(size)
    root = (rng.normal(size=(50, size, size // 2)) * 10 ** rng.uniform(-6, 6, (size, 1))).astype(np.float32)
    Q = root @ root.mT
    model = PeriodicSystem(np.eye(size), Q=Q).shift(0)
    scale = np.sqrt(np.einsum("kii->ki", Q))
    assert np.abs((model.Q - Q) / scale[:, :, None] / scale[:, None, :]).max() < 2e-6


def test_every_covariance_argument():
    model = PeriodicSystem(STEP, [0, 1], np.eye(2), Q=1, R=RANK_ONE)
    close(pkf.KalmanFilter(model, P0=RANK_ONE).P, RANK_ONE, 1e-6)
    close(
        systems.lqr(model, RANK_ONE, 1).gain, systems.lqr(model, np.outer(*[[0.005, 0.1]] * 2), 1).gain, 1e-6
    )
    close(systems.PeriodicARMA(None, variance=RANK_ONE).variance[0], RANK_ONE, 1e-6)
    still = control.ss(np.zeros((2, 2)), [[0], [1]], [[1, 0]], 0)
    close(systems.discretize(still, [1], noise_density=RANK_ONE, R=1).Q[0], RANK_ONE, 1e-6)
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]], np.float32)
    assert np.abs(systems.from_covariance(turn, [1, 0], np.eye(2), 1).Q).max() < 1e-6


def test_real_faults_are_still_refused():
    for Q in (RANK_ONE.astype(float), np.float32([[1, 1.001], [1.001, 1]]), np.float32([[1, 0], [0, -1e-5]])):
        with pytest.raises(ModelError, match="Q is not positive semidefinite"):
            PeriodicSystem(STEP, Q=Q)


def test_noise_that_is_perfectly_correlated_with_the_measurement():
    root = np.random.default_rng(0).normal(size=(20, 3, 1)).astype(np.float32)
    J = root @ root.mT
    model = PeriodicSystem(STEP, C=[1, 0], Q=J[:, :2, :2], N=J[:, :2, 2:], R=J[:, 2:, 2:]).shift(0)
    close(model.N, J[:, :2, 2:], 1e-6)
