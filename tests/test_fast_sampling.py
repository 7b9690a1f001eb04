"""Plants sampled far above their bandwidth, whose A is nearly the identity, against 80 digits."""

import math

import control
import mpmath
import numpy as np
import pytest
from scipy.linalg import block_diag

import systems
from systems import PeriodicSystem

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.parametrize("period", [1, 3, 40])]


def chain(n, rate, dt):
    """A chain of integrators, or of lags."""
    return control.ss(np.eye(n, k=1) - rate * np.eye(n), np.eye(n)[:, -1:], np.eye(n)[:1], 0).sample(dt)


@pytest.fixture(params=[(4, 0, 1e-5), (4, 1, 1e-3), (6, 0, 1e-4), (6, 1, 1e-5)], ids=str)
def plant(request):
    return chain(*request.param)


def repeated(plant, period):
    return PeriodicSystem([plant.A] * period, B=plant.B, C=plant.C, Q=plant.B @ plant.B.T, R=1, dt=plant.dt)


def precise(plant):
    return [mpmath.matrix(M.tolist()) for M in (plant.A, plant.B, plant.C)]


@mpmath.workdps(80)
def test_the_steady_covariance(plant, period):
    A, B, C = precise(plant)
    F, G, P = A.T, C.T * C, B * B.T
    for _ in range(40):  # each round doubles the steps of the Riccati recursion
        W = (mpmath.eye(len(A)) + G * P) ** -1
        F, G, P = F * W * F, G + F * W * G * F.T, P + F.T * P * W * F
    P = np.array(P.tolist(), float)
    error = systems.steady_state(repeated(plant, period)).P_pred - P
    assert np.abs(error / np.sqrt(np.outer(P.diagonal(), P.diagonal()))).max() < 1e-6


@mpmath.workdps(80)
def test_the_frequency_response(plant, period):
    A, B, C = precise(plant)
    gain = (C * (mpmath.expj(mpmath.mpf(plant.dt) * 0.7) * mpmath.eye(len(A)) - A) ** -1 * B)[0]
    found = systems.frequency_response(repeated(plant, period), [0.7]).response[0, 0, 0, 0]
    assert found == pytest.approx(complex(gain), rel=1e-8)


def test_one_copy_is_minimal_and_two_are_not(plant, period):
    one = repeated(plant, period)
    A, B, C = (
        block_diag(plant.A, plant.A),
        np.vstack([plant.B, 2 * plant.B]),
        np.hstack([plant.C, 3 * plant.C]),
    )
    two = PeriodicSystem([A] * period, B=B, C=C)
    assert systems.is_reachable(one) and systems.is_observable(one)
    assert not systems.is_reachable(two) and not systems.is_observable(two)


@pytest.mark.parametrize(("n", "dt"), [(7, 1e-3), (8, 1e-5), (10, 1e-3)])
def test_the_norms_of_many_lags(n, dt, period):
    model = repeated(chain(n, 1, dt), period)
    energy = math.comb(2 * n - 2, n - 1) / 2 ** (2 * n - 1)  # of the impulse response of 1 / (s + 1)^n
    assert systems.norm(model, 2) == pytest.approx(math.sqrt(energy * dt), rel=1e-7)
    assert systems.norm(model, "inf") == pytest.approx(1, rel=1e-7)


@pytest.mark.parametrize("n", [6, 8])
@mpmath.workdps(80)
def test_the_exponents_of_a_companion_form(n, period):
    lags = control.ss(control.tf([1, 2], np.poly(-100 * np.arange(3.0, n + 3))), method="scipy")
    A, dt = lags.sample(1e-8).A.T, 1e-8
    values = mpmath.eig(mpmath.matrix(A.tolist()), left=False, right=False)
    expected = sorted((float(mpmath.log(value).real) / dt for value in values), reverse=True)
    found = systems.floquet(PeriodicSystem([A] * period, dt=dt))
    assert found.exponents.real == pytest.approx(expected, rel=1e-3)


def test_an_unstable_plant_is_stabilizable(period):
    rng = np.random.default_rng(6)
    plant = control.ss(rng.normal(size=(6, 6)), rng.normal(size=(6, 1)), rng.normal(size=(1, 6)), 0)
    assert plant.poles().real.max() > 0 and np.linalg.matrix_rank(control.ctrb(plant.A, plant.B)) == 6
    assert systems.is_stabilizable(repeated(plant.sample(1e-6), period))
