"""Drivers mark a channel as unused by giving it the largest double as its variance."""

import numpy as np
import pytest
from oracle import close

from pkf_blocks import KalmanFilter, RandomDelayFilter, estimate, fit, forecast, loglikelihood, smooth
from systems import PeriodicSystem

LARGEST = np.finfo(float).max
Z = np.array([[1.0, 5.0], [2.0, 6.0], [3.0, 10.0]])
WAYS = ["model", "variances", "matrices"]


def problem(way, variance, Q=0.1, rows=3):
    """Two random walks. The first is estimated as 23/11, and the second as the mean of its readings."""
    R = np.diag([1.0, variance])
    own = {
        "model": None,
        "variances": np.tile([1.0, variance], (rows, 1)),
        "matrices": np.tile(R, (rows, 1, 1)),
    }
    return PeriodicSystem(np.eye(2), C=np.eye(2), Q=Q, R=R if way == "model" else 1.0), own[way]


@pytest.mark.parametrize("variance", [1e300, 9e306, LARGEST / 2, LARGEST])
@pytest.mark.parametrize("form", ["covariance", "sqrt"])
@pytest.mark.parametrize("way", WAYS)
def test_a_diffuse_start(way, form, variance):
    (model, R), expected = problem(way, variance), [23 / 11, 7.0]
    close(KalmanFilter(model, P0="diffuse", form=form, gate=30).run(Z, R=R)[-1], expected)
    options = {"P0": "diffuse", "form": form, "R": R}
    close(estimate(model, Z, **options).x_filt[-1], expected)
    close(smooth(model, Z, **options).x_smooth[-1], expected)
    close(forecast(model, Z, steps=1, **options).x[0], expected)


@pytest.mark.parametrize("form", ["covariance", "sqrt"])
@pytest.mark.parametrize("way", WAYS)
def test_the_likelihood_has_the_variance_that_was_given(way, form):
    (model, R), alone = problem(way, LARGEST), PeriodicSystem(1, C=1, Q=0.1, R=1)
    each, constant = -np.log(LARGEST) / 2, -np.log(2 * np.pi) / 2
    # From a diffuse start the first reading costs nothing, and the others have variances 2 R and 1.5 R.
    for P0, unused in ((1.0, 3 * (each + constant)), ("diffuse", 2 * each + 3 * constant - np.log(3) / 2)):
        close(loglikelihood(model, Z, P0=P0, R=R, form=form), loglikelihood(alone, Z[:, 0], P0=P0) + unused)


def test_a_fit_and_a_random_delay_ignore_the_channel():
    z, R = np.tile(Z, (3, 1)) * [3, 1], problem("variances", LARGEST, rows=9)[1]
    both = fit(lambda v: problem("variances", LARGEST, np.exp(v[0]))[0], [0.0], z, R=R, P0="diffuse")
    alone = fit(lambda v: PeriodicSystem(1, C=1, Q=np.exp(v[0]), R=1), [0.0], z[:, 0], P0="diffuse")
    close(both.params, alone.params, 1e-4)
    two = PeriodicSystem(0.9 * np.eye(2), C=np.eye(2), Q=0.1, R=np.diag([1.0, LARGEST]))
    one = PeriodicSystem(0.9, C=1, Q=0.1, R=1)
    close(RandomDelayFilter(two, 0.1).run(Z)[:, :1], RandomDelayFilter(one, 0.1).run(Z[:, 0]))
