"""Where the covariance form fails, against arithmetic with 80 digits."""

import warnings

import mpmath
import numpy as np
import pytest
from oracle import Dense, close, random_model, record
from scipy.stats import norm

from pkf_blocks import (
    FixedLagSmoother,
    KalmanFilter,
    LateMeasurementFilter,
    SteadyStateFilter,
    estimate,
    loglikelihood,
    smooth,
)
from systems import ModelError, PeriodicSystem

TREND = PeriodicSystem([[1, 1], [0, 1]], C=[1, 0], Q=np.diag([0.5, 0.01]), R=1)


def precisely(model, z, P0):
    """Filtered and smoothed means and covariances, and the log-likelihood, by the textbook equations."""
    with mpmath.workdps(80):
        x, P, loglik, steps = mpmath.zeros(model.nstates, 1), mpmath.matrix(P0.tolist()), 0, []
        for t, sample in enumerate(np.reshape(z, (len(z), -1))):
            A, C, G, Q, R = (mpmath.matrix(getattr(model, key)[t % model.period].tolist()) for key in "ACGQR")
            e, S = mpmath.matrix(sample.tolist()) - C * x, C * P * C.T + R
            K = P * C.T * S**-1
            loglik -= (mpmath.log(mpmath.det(2 * mpmath.pi * S)) + (e.T * S**-1 * e)[0]) / 2
            xf, Pf = x + K * e, P - K * C * P
            x, P = A * xf, A * Pf * A.T + G * Q * G.T
            steps.append((xf, Pf, x, P, Pf * A.T * P**-1))
        back = [steps[-1][:2]]
        for xf, Pf, x, P, J in steps[-2::-1]:
            back.insert(0, (xf + J * (back[0][0] - x), Pf + J * (back[0][1] - P) * J.T))
        xf, Pf, xs, Ps = (
            np.array([row[i].tolist() for row in rows], float) for rows in (steps, back) for i in (0, 1)
        )
        return xf[:, :, 0], Pf, xs[:, :, 0], Ps, float(loglik)


def hard_cases():
    yield TREND, np.arange(12.0) ** 1.5, 1e16 * np.eye(2)
    model = random_model(1, 4, 2, 0, cross=False, mask=False, offset=False, radius=1.0)
    yield model, record(model, 12)[0], 1e16 * np.eye(4)
    parallel = PeriodicSystem(np.eye(3), C=[[1, 1, 1], [1, 1, 1 + 2**-30]], R=2**-60)
    yield parallel, np.tile([3, 3 + 2**-30], (3, 1)), np.eye(3)


HARD = list(hard_cases())


@pytest.mark.parametrize(("model", "z", "P0"), HARD)
@pytest.mark.fixed_where(model=[HARD[2][0]])
def test_square_roots_stay_accurate(model, z, P0, level):
    xf, Pf, xs, Ps, loglik = precisely(model, z, P0)
    # The parallel sensors differ in the 30th bit, so their difference is known to 23 bits.
    tolerance = 1e-6 if model.nstates == 3 else 1e-10
    block, smoothed = KalmanFilter(model, P0=P0, form="sqrt"), smooth(model, z, P0=P0)
    for k, sample in enumerate(z):
        close(block.correct(sample), xf[k], tolerance)
        close(block.P, Pf[k], tolerance)
        close(smoothed.P_smooth[k], Ps[k], tolerance)
        block.predict()
    close(smoothed.x_smooth, xs, tolerance)
    close(estimate(model, z, P0=P0).x_filt, xf, tolerance)
    close(loglikelihood(model, z, P0=P0), loglik, tolerance)


@pytest.mark.parametrize(("model", "z", "P0"), HARD)
@pytest.mark.fixed_where(model=[HARD[2][0]])
def test_the_covariance_form_says_when_it_fails(model, z, P0, level):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises((ModelError, RuntimeWarning), match='form="sqrt"'):
            KalmanFilter(model, P0=P0).run(z)


@pytest.mark.parametrize("size", [1e2, 1e4, 1e6, 1e8])
def test_a_large_prior_costs_the_smoothers_no_more_than_the_filter(size):
    z, P0 = np.arange(12.0) ** 1.5, size * np.eye(2)
    xf, _, xs, Ps, _ = precisely(TREND, z, P0)
    close(KalmanFilter(TREND, P0=P0).run(z), xf, 1e-15 * size)
    close(smooth(TREND, z, P0=P0).P_smooth, Ps)
    block = FixedLagSmoother(TREND, 11, P0=P0)
    close(block.run(z)[-1], xs[0], 1e-14 * size)
    close(block.P, Ps[0])


def test_a_precise_sensor_is_no_cause_for_alarm():
    block = KalmanFilter(PeriodicSystem(0.5, C=1, Q=1, R=1e-20))
    block.run(np.ones(5))
    block.correct(2)
    close(block.P, [[1e-20]])


@pytest.mark.parametrize("form", ["covariance", "sqrt"])
@pytest.mark.fixed_where(form=[])
def test_redundant_noise_free_channels(form, level):
    A, C = [[0.5, 0.3], [0.1, 0.7]], np.array([[1, 0.3]])
    single, double = (PeriodicSystem(A, C=rows, Q=1) for rows in (C, np.vstack([C, 3.1 * C])))
    z = record(single, 30)[0]
    both = np.hstack([z, 3.1 * z])
    both[5, 0] = np.nan
    block = KalmanFilter(double, form=form)
    close(block.run(both), Dense(single, z).filtered()[0])
    with pytest.raises(ModelError, match=r"z\[0, 1\] contradicts the model.*noise in R"):
        block.step([1, 3])


@pytest.mark.parametrize("form", ["covariance", "sqrt"])
@pytest.mark.fixed_where(form=[])
def test_a_state_that_becomes_exactly_known(form, level):
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    model = PeriodicSystem(turn, C=[1, 0.2])
    record = model.simulate(40, x0=[3, -1])
    block = KalmanFilter(model, P0=7, form=form)
    close(block.run(record.z)[1:], record.x[1:])
    with pytest.raises(ModelError, match="contradicts"):
        block.step(100.0)


def test_noise_that_reaches_a_noise_free_channel_late_still_counts():
    model = PeriodicSystem([[1, 1], [0, 1]], C=[1, 0], Q=np.diag([0, 1e-8]))
    z = model.simulate(90, x0=[1, 0.01], rng=0).z[:, 0]
    # Two samples fix the start, and then each second difference is one draw of the noise.
    expected = norm.logpdf(z[0], scale=1e7) + norm.logpdf(z[1] - z[0], scale=1e7)
    close(loglikelihood(model, z, P0=1e14), expected + norm.logpdf(np.diff(z, 2), scale=1e-4).sum(), 1e-9)
    with pytest.warns(RuntimeWarning, match="sqrt"):
        KalmanFilter(model, P0=1e8).run(z)


@pytest.mark.parametrize("form", ["covariance", "sqrt"])
@pytest.mark.fixed_where(form=[])
def test_a_singular_prior_with_singular_measurement_noise(form, level):
    model = PeriodicSystem(0.5 * np.eye(2), C=[[1, 0.3], [0.7, 1]], Q=1)
    truth = model.simulate(9, x0=[1, 0], rng=0)
    close(KalmanFilter(model, P0=np.diag([1.0, 0]), form=form).run(truth.z), truth.x)


def test_a_huge_prior_hides_no_contradiction():
    with pytest.raises(ModelError, match=r"z\[1, 1\] contradicts"):
        estimate(PeriodicSystem(1, C=[[1], [1]], Q=1), [[1, 1], [2, 7]], P0=1e14)


def test_a_slow_filter_has_no_bias_at_a_large_level():
    model = PeriodicSystem(1, C=1, Q=1e-10, R=1)
    z = (model.simulate(1_000_000, rng=0).z + 1e9) - 1e9
    low, high = (KalmanFilter(model, level, "steady") for level in (0, 1e9))
    error = high.run(z + 1e9) - 1e9 - low.run(z)
    assert np.abs(error).max() < 0.05 * np.sqrt(low.P[0, 0])


def test_an_unstable_mode_that_is_known_exactly():
    model, P0 = PeriodicSystem(np.diag([30, 0.5]), C=[1, 1], Q=np.diag([0, 1]), R=1), np.diag([0, 1.0])
    z = np.sin(np.arange(300))
    close(
        smooth(model, z, P0=P0).x_smooth[:, 1:], smooth(PeriodicSystem(0.5, C=1, Q=1, R=1), z, P0=1).x_smooth
    )
    with pytest.raises(ModelError, match="sqrt"):
        smooth(model, z, P0=P0, form="covariance")


def test_a_mean_that_overflows_in_a_gap_is_an_error():
    noisy, quiet = (PeriodicSystem(1e6, C=1, Q=Q, R=1) for Q in (1, 0))
    blocks = [KalmanFilter(quiet, 1, 0, form=form) for form in ("covariance", "sqrt")]
    for block in [*blocks, SteadyStateFilter(noisy, 1, missing="skip")]:
        for run, shape in ((block.run, 60), (block.run_many, (9, 60))):
            with pytest.raises(ModelError, match="overflow"):
                run(np.full(shape, np.nan))


def test_each_warning_names_a_cure_that_the_block_has():
    z = np.arange(9.0)
    with pytest.warns(RuntimeWarning, match="smooth on the whole record"):
        FixedLagSmoother(TREND, 2, P0=1e14).run(z)
    block = LateMeasurementFilter(TREND, 2, P0=1e14, form="sqrt")
    block.run([*z[:7], None, z[8]])
    close(block.insert(z[7], 1), precisely(TREND, z, 1e14 * np.eye(2))[0][-1])


def test_a_smoother_that_is_held_to_the_covariance_form_warns_before_its_covariances_are_wrong():
    model, z = PeriodicSystem([[1, 1], [0, 1]], C=[1, 0], Q=np.diag([0.5, 0.01]), R=1), np.arange(30.0)
    close(smooth(model, z, P0=1e5, form="covariance").P_smooth, smooth(model, z, P0=1e5).P_smooth, 1e-5)
    with pytest.warns(RuntimeWarning, match="smoothed covariances"):
        smooth(model, z, P0=1e8, form="covariance")
