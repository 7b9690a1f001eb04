"""Exact sampling of a constant plant over any interval, and which models remember their plant."""

import copy
import pickle

import control
import mpmath
import numpy as np
import pytest
from oracle import ROOT, close
from test_saved_files import contents, rewrite

import pkf_blocks as pkf
import systems
from systems import ModelError
from systems._equations.constant_plant import ConstantPlant, sample_each

pytestmark = pytest.mark.filterwarnings("error")
CART = control.ss([[0, 1], [0, -0.5]], [[0], [1]], [[1, 0], [0, 1]], 0)
# The state matrix and the intervals. Input and noise enter the last state.
PLANTS = {
    "integrators": (np.eye(4, k=1), [0, 1e-9, 0.3, 1e6]),
    "stiff": ([[-1e-3, 1], [0, -1e9]], [1e-12, 1e-8, 1, 2e3]),
    "oscillator": ([[0, 1e6], [-4e-4, -0.01]], [0.01, 0.7, 30]),
    "unstable": ([[0.5, 1, 0], [0, -2, 1], [-1, 0, -40]], [0.02, 3, 50]),
    "almost an integrator": ([[-1e-30, 1], [0, -1e-25]], [0.1, 1e4]),
}


def van_loan(F, B, W, h):
    """Van Loan's block exponential of a short step, doubled in 100 digits."""
    n, halvings = len(F), 45
    with mpmath.workdps(100):
        block = np.block([[F, W, B], [0 * F, -F.T, 0 * B], [np.zeros((1, 2 * n + 1))]])
        top = mpmath.expm(mpmath.matrix(block) * h / 2**halvings)
        A, held, Q = top[:n, :n], top[:n, 2 * n :], top[:n, n : 2 * n] * top[:n, :n].T
        for _ in range(halvings):
            A, held, Q = A * A, held + A * held, Q + A * Q * A.T
        return [np.array(M.tolist(), float) for M in (A, held, Q)]


@pytest.mark.parametrize("key", PLANTS)
def test_every_entry_is_accurate(key):
    F, intervals = (np.array(M, float) for M in PLANTS[key])
    B = np.eye(len(F))[:, -1:]
    plant, rows = ConstantPlant(F, B, B @ B.T, 0.1), np.empty((len(intervals), len(F) * (2 * len(F) + 1)))
    assert plant.sample_into(intervals, rows) == -1
    stacks = (np.repeat(M[None], len(intervals), axis=0) for M in (F, B, B @ B.T))
    right = [np.array(M) for M in zip(*(van_loan(F, B, B @ B.T, h) for h in intervals), strict=True)]
    for found in (plant.sample(intervals), plant.split(rows), sample_each(*stacks, intervals)):
        for M, wanted in zip(found[:2], right[:2], strict=True):
            np.testing.assert_allclose(M, wanted, rtol=1e-11, atol=0)
        deviations = np.sqrt(np.einsum("kii->ki", right[2]))  # a covariance may pass through zero
        assert (abs(found[2] - right[2]) <= 1e-11 * deviations[:, :, None] * deviations[:, None]).all()


def test_endless_and_impossible_intervals(level):
    one, rows = np.ones((1, 1)), np.empty((3, 3))
    assert ConstantPlant(-one, one, 2 * one, 1.0).sample_into(np.array([0, 1e5, 1e300]), rows) == -1
    close(rows, [[1, 0, 0], [0, 1, 1], [0, 1, 1]], 1e-14)
    for wrong in (1e3, -1, np.nan, np.inf):
        assert ConstantPlant(one, one, one, 1.0).sample_into(np.array([1, wrong, 1.0]), rows) == 1


def cart(**options):
    return systems.discretize(CART, [0.1, 0.3], G=[0, 1], noise_density=0.2, R=0.01, **options)


def test_a_model_remembers_one_constant_plant(tmp_path):
    pkf.save(cart(), tmp_path / "cart.npz")
    for model in (
        cart(),
        cart().shift(1),
        copy.deepcopy(cart()),
        pickle.loads(pickle.dumps(cart())),
        pkf.load(tmp_path / "cart.npz"),
        pkf.load(ROOT / "tests" / "saved" / "model_continuous.npz"),
        systems.multirate(cart(), [1, 3]),
        systems.discretize([CART, CART], 0.1, noise_density=[np.diag([0, 0.2])] * 2),
    ):
        plant = model._origin.plant
        close(np.hstack([plant.A, plant.B, plant.W]), np.hstack([CART.A, CART.B, np.diag([0, 0.2])]), 0)


def test_any_other_model_has_no_plant():
    for model in (
        cart(N=[[0, 0], [1e-3, 0]]),
        -cart(),
        cart() + cart(),
        cart().feedback([[1, 0]]),
        systems.multirate(cart(), 1, hold=2),
        systems.from_control(list(cart()), Q=1, R=1),
        systems.steady_state(cart()).estimator(),
        systems.discretize([CART, 2 * CART, control.ss(-CART.A, CART.B, CART.C, 0)], 0.1),
        systems.discretize(CART, 0.1, noise_density=[np.eye(2), 2 * np.eye(2)]),
    ):
        assert model._origin.plant is None


def test_multirate_takes_a_model():
    model = systems.multirate(cart(), [1, 3])
    assert model.period == 6 and model.sampled.sum(axis=0).tolist() == [6, 2]
    close(model.Q, np.tile(cart().Q, (3, 1, 1)), 0)
    close(model.intervals, [0.1, 0.3] * 3, 0)
    with pytest.raises(TypeError, match="needs Q and R"):
        systems.multirate(CART.sample(0.1), [1, 3])


def test_a_file_whose_plant_was_changed_is_refused(tmp_path):
    pkf.save(cart(), path := tmp_path / "cart.npz")
    header, arrays = contents(path)
    arrays[header["objects"][-1]["continuous_plant"]["dict"]["W"]["array"]] *= 2
    rewrite(path, header, arrays)
    with pytest.raises(ModelError, match=r"damaged.*not those of its continuous plant"):
        pkf.load(path)
