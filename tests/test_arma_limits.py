"""ARMA forms at the edge: crowded poles, long lags and high orders."""

import warnings

import control
import mpmath
import numpy as np
import pytest
from oracle import close, random_model
from scipy.signal import butter

import systems
from systems import ModelError, PeriodicARMA, PeriodicSystem


@pytest.mark.parametrize("step", [1e-1, 1e-2, 1e-3, 1e-4])
@pytest.mark.parametrize("order", [2, 3, 4])
def test_autocovariances_of_a_fast_sampled_plant_are_right_or_come_with_a_warning(order, step):
    plant = control.ss(control.tf(1, np.poly(-np.arange(1, order + 1))))
    model = systems.discretize(plant, [step], noise_density=1, R=0.01)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        arma = systems.to_arma(model)
    assert not caught if step >= 0.1 else all("ill-conditioned" in str(w.message) for w in caught)
    if not caught:
        lags, X = [1, 2, round(1 / step)], control.lyap(plant.A, np.eye(order))
        wanted = [(plant.C @ plant.sample(lag * step).A @ X @ plant.C.T).item() for lag in lags]
        close(arma.autocovariance(lags)[0], wanted, 1e-7)


def test_long_lags_take_no_longer_than_their_digits():
    assert PeriodicARMA([[0.5]]).autocovariance([10**8, 10**11]).tolist() == [[0, 0]]
    slow = 1 - 2**-27
    found = PeriodicARMA([[slow]]).autocovariance([10**8, 0])[0]
    close(found[0] / found[1], slow**10**8, 1e-7)
    arma, lags = systems.to_arma(random_model(0, p=5, mask=False, radius=0.999)), [2777, 3, 0, 3, 1200, 64]
    close(arma.autocovariance(lags), arma.autocovariance(2777)[:, lags])


def test_a_long_lag_of_crowded_poles_matches_high_precision():
    arma = PeriodicARMA([-butter(4, 0.002)[1][1:]])
    with mpmath.workdps(60):
        step = mpmath.matrix(systems.from_arma(arma).A[0])
        power, X = step, mpmath.diag([1, 0, 0, 0])
        for _ in range(20):
            power, X = power * power, X + power * X * power.T
        close(arma.autocovariance([1111]), [[float((step**1111 * X)[0, 0])]], 1e-7)


def test_an_order_past_the_limit_is_refused_before_the_riccati_equation(monkeypatch):
    monkeypatch.setattr("systems._forms.elimination.steady_state", None)
    with pytest.raises(ModelError, match="limit of 400"):
        systems.to_arma(systems.from_arma(PeriodicARMA(0.5 * np.eye(1, 401, 400))))


@pytest.mark.parametrize("period", [70, 402])
def test_an_order_that_comes_from_blind_phases(period):
    model = PeriodicSystem(0.999, B=1, C=np.eye(1, period)[0] + np.eye(1, period, 1)[0])
    if period > 400:
        with pytest.raises(ModelError, match="limit of 400"):
            systems.to_arma(model)
    else:
        assert systems.to_arma(model).ar.shape == (period, period - 1)


@pytest.mark.parametrize("growth", [1e4, 1e8, 1e30, 1e200])
def test_the_lifted_solver_succeeds_or_names_the_structured_one(growth):
    model = PeriodicSystem(np.tile(np.diag([growth**0.01, 0.9, 0.5]), (100, 1, 1)), C=[1, 1, 1], Q=1, R=1)
    try:
        found = systems.steady_state(model, "lifted")
    except ModelError as error:
        assert 'method="structured"' in str(error)
    else:
        close(found.P_pred, systems.steady_state(model, "structured").P_pred)


def test_zeros_that_cancel_crowded_poles_leave_white_noise():
    a = butter(8, 0.03)[1][None, 1:]
    close(PeriodicARMA(-a, a).autocovariance(2), [[1, 0, 0]], 1e-7)
