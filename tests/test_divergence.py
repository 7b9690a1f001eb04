"""Degenerate models and dead sensors give the right answer, a warning or a refusal."""

import warnings

import numpy as np
import pytest
from oracle import close
from precise import agree, conditioned, unrolled

from pkf_blocks import KalmanFilter, RandomDelayFilter, SteadyStateFilter, estimate, smooth, to_c
from systems import ModelError, PeriodicSystem, with_random_delay

FORMS = pytest.mark.parametrize("form", ["covariance", "sqrt"])


def coarse(rng, *shape):
    """Products of these are exact, so a covariance of low rank has that rank exactly."""
    return np.round(16 * rng.normal(size=shape)) / 16


@FORMS
@pytest.mark.parametrize("P0", [1.0, 1e16, "diffuse"])
def test_twin_noise_free_channels_that_disagree(P0, form):
    with pytest.raises(ModelError, match="contradicts"):
        KalmanFilter(PeriodicSystem(1, C=[[1], [1]], Q=1, R=0), P0=P0, form=form).step([20, 25])


def test_fixed_gains_that_a_dead_sensor_makes_unstable():
    A, C = [[1, 0.1, 0.005], [0, 1, 0.1], [0, 0, 1]], [[1, 0, 0]] * 2
    model = PeriodicSystem(A, C=C, Q=np.diag([0, 0, 0.01]), R=np.diag([0.01, 1]), outputs=["fine", "coarse"])
    with pytest.warns(UserWarning, match="channel 'fine' makes"):
        block = SteadyStateFilter(model, missing="skip")
    with pytest.warns(UserWarning, match="channel 'fine' makes"):
        to_c(block)
    z = np.random.default_rng(0).normal(size=(3000, 2))
    assert np.abs(block.run(z * [np.nan, 1])).max() > 1e3
    assert np.abs(KalmanFilter(model, P0="steady").run(z * [np.nan, 1])).max() < 5
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        SteadyStateFilter(PeriodicSystem(0.9, C=[[1], [1]], Q=1, R=1), missing="skip")


@FORMS
@pytest.mark.parametrize(
    "model",
    [
        PeriodicSystem([[0.5, 1], [0, 0]], C=[1, 0], G=[[1], [3]], Q=1),  # ARMA(1, 1), not invertible
        PeriodicSystem(0.5, C=1, G=3.5, Q=1, R=1, N=1),  # the same, with its noise in R
    ],
)
def test_a_known_state_whose_filter_is_unstable(model, form):
    truth = model.simulate(200, x0=np.ones(model.nstates), rng=0)
    try:
        found = KalmanFilter(model, np.ones(model.nstates), 0, form=form).run(truth.z)
    except ModelError as error:
        assert "unstable" in str(error)
    else:  # round-off has given it a variance, and so stable gains
        assert np.abs(found - truth.x).max() < 30


@pytest.mark.parametrize("seed", range(12))
def test_more_noise_free_channels_than_noise_sources(seed):
    rng = np.random.default_rng(seed)
    A = coarse(rng, 2, 4, 4) / 4
    model = PeriodicSystem(A, C=coarse(rng, 2, 2, 4), G=coarse(rng, 2, 4, 1), Q=1)
    truth = model.simulate(300, x0=rng.normal(size=4), rng=rng)
    for form in ("auto", "covariance", "sqrt"):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                found = estimate(model, truth.z, P0=1, form=form).x_filt
        except (ModelError, RuntimeWarning):
            continue
        close(found[9:], truth.x[9:], 1e-4)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("P0", [1.0, 1e14, np.inf])
def test_many_channels_that_share_few_noises(seed, P0):
    rng = np.random.default_rng(seed)
    root, C, G = coarse(rng, 10, 6), coarse(rng, 10, 2), coarse(rng, 2, 1)
    model = PeriodicSystem(coarse(rng, 2, 2), C=C, G=G, Q=1, R=root @ root.T)
    z = PeriodicSystem(model.A, C=C, G=G, Q=1).simulate(4, x0=[1, 2], rng=rng).z + coarse(rng, 4, 6) @ root.T
    z[0] = np.nan
    truth = conditioned(unrolled(model, 4), z, P0=P0)
    agree(estimate(model, z, P0=P0).loglik, truth.loglik, 1e-8)
    agree(smooth(model, z, P0=P0).P_smooth, truth.P_smooth, 1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_channels_that_give_away_the_process_noise(seed):
    rng = np.random.default_rng(seed)
    root, A, C = coarse(rng, 10, 6), coarse(rng, 2, 2), coarse(rng, 8, 2)
    J, noise, x, z = root @ root.T, coarse(rng, 3, 6) @ root.T, np.ones(2), np.empty((3, 8))
    model = PeriodicSystem(A, C=C, Q=J[:2, :2], N=J[:2, 2:], R=J[2:, 2:])
    for t in range(3):
        z[t], x = C @ x + noise[t, 2:], A @ x + noise[t, :2]
    for form in ("auto", "sqrt"):
        agree(estimate(model, z, P0=1, form=form).loglik, conditioned(unrolled(model, 3), z).loglik, 1e-8)


def test_a_huge_prior_leaves_no_trace_in_a_short_record():
    rng = np.random.default_rng(0)
    model, z = PeriodicSystem(coarse(rng, 3, 3), C=coarse(rng, 1, 3), Q=1, R=1), rng.normal(size=3)
    truth = conditioned(unrolled(model, 3), z, P0=1e14)
    agree(estimate(model, z, P0=1e14).P_filt[-1], truth.P_filt[-1])
    agree(smooth(model, z, P0=1e14).P_smooth, truth.P_smooth)


def test_the_random_delay_filter_names_a_cure_that_works():
    model = PeriodicSystem(0.5 * np.eye(2), C=[[1, 1], [1, 1 + 1e-6]], Q=1, R=1e-14)
    z = model.simulate(5, rng=0).z
    with pytest.warns(RuntimeWarning, match=r'with_random_delay\(model, probability\), form="sqrt"'):
        RandomDelayFilter(model, 0.0).run(z)
    cured = KalmanFilter(with_random_delay(model, 0.0), form="sqrt").run(z)
    agree(cured[:, :2], conditioned(unrolled(model, 5), z, P0=4 / 3).x_filt, 1e-7)
