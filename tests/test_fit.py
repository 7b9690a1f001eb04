import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from oracle import Dense, close
from scipy.optimize import minimize
from statsmodels.tsa.statespace.structural import UnobservedComponents

from pkf_blocks import fit, fit_parma
from systems import ModelError, PeriodicARMA, PeriodicSystem, from_arma

pytestmark = pytest.mark.filterwarnings("error:The fit did not converge")

NOISE = np.random.default_rng(0).normal(size=90)


def level(x):
    return PeriodicSystem(1.0, C=1.0, R=x[0], Q=x[1])


def white(x):
    return PeriodicSystem(0.0, C=0.0, offset=x[0], R=x[1])


@pytest.mark.parametrize(
    ("unit", "start"),
    [(1.0, [0, 1]), (1e-6, [0, 1]), (1e6, [0, 1]), (1.0, [-50, 1e-6]), (1e-9, [1e-9, 1e-18])],
)
def test_textbook_estimates_from_any_start_in_any_units(unit, start):
    z = unit * (3 + NOISE)
    result = fit(white, start, z)
    errors = np.array([z.std() / 90**0.5, z.var() / 45**0.5])
    assert np.abs((result.params - [z.mean(), z.var()]) / errors).max() < 1e-4
    np.testing.assert_allclose(result.stderr, errors, rtol=1e-3)


def test_local_level_is_statsmodels():
    z = level([2.0, 0.5]).simulate(90, rng=1).z[:, 0]
    peer = UnobservedComponents(z, "llevel", loglikelihood_burn=0)
    peer.ssm.initialize_known(np.zeros(1), np.eye(1) * 100)
    peer.ssm.tolerance = 0
    theirs, ours = peer.fit(disp=False, cov_type="approx"), fit(level, [1.0, 1.0], z, P0=100.0)
    assert abs(peer.loglike(ours.params) - ours.loglik) < 1e-8
    assert ours.loglik >= theirs.llf - 1e-8
    np.testing.assert_allclose(ours.stderr, theirs.bse, rtol=2e-3)


def test_inputs_gaps_and_a_schedule():
    def build(x):
        A, sampled = [x[0], 0.4], [[True, True], [True, False]]
        return PeriodicSystem(A, x[1], [[1.0], [2.0]], Q=np.exp(x[2]), R=0.3, sampled=sampled)

    u = np.random.default_rng(1).normal(size=(40, 1))
    z = build([1.3, 2.0, 0.0]).simulate(40, u=u, rng=2).z
    z[[4, 9], 0] = np.nan
    result = fit(build, [0.0, 0.0, 0.0], z, u, x0=[0.5], P0=2.0, names=["a", "b", "log q"])
    dense = minimize(lambda x: -Dense(build(x), z, u, [0.5], [[2.0]]).loglik(), [1.3, 2.0, 0.0])
    close(result.params, dense.x, 1e-5)
    close(result.loglik, -dense.fun, 1e-9)
    assert result.nobs == 58
    assert list(result.to_pandas().index) == ["a", "b", "log q"] and "log q" in result.summary()
    close(result.plot().lines[0].get_xdata().astype(float), result.params)
    plt.close("all")


def test_no_input_may_be_given_as_zero():
    result = fit(lambda x: PeriodicSystem(0.0, 1.0, 1.0, offset=x[0], R=1.0), 0.0, NOISE, u=0)
    close(result.params, [NOISE.mean()], 1e-6)


def test_agrees_with_fit_parma_near_the_edge_of_stationarity():
    def build(x):
        return from_arma(PeriodicARMA(x[:2, None], None, x[2:]))

    z = build(np.array([1.9, 0.51, 1.0, 3.0])).simulate(96, rng=0).z[:, 0]
    general, special = fit(build, [0.0, 0.0, 1.0, 1.0], z), fit_parma(z, 2, 1, mean=False)
    close(general.params, special.params, 1e-5)
    np.testing.assert_allclose(general.stderr, special.stderr, rtol=1e-3)


@pytest.mark.parametrize("start", [[1.0, 1.0], [5.0, 0.0], [1e-3, 20.0]])
def test_a_variance_of_zero(start):
    z = np.diff(NOISE)  # it varies less slowly than white noise, so a moving level only does harm
    result = fit(level, start, z, P0=0.0, names=["R", "Q"])
    assert result.params[1] == 0 and np.isnan(result.stderr[1]) and "limit of Q" in result.message
    close(result.params[0], np.mean(z**2), 1e-5)
    close(result.stderr[0], np.mean(z**2) * (2 / len(z)) ** 0.5, 1e-3)


def test_a_variance_leaves_zero():
    z = level([1.0, 1.0]).simulate(90, rng=3).z
    close(fit(level, [1.0, 0.0], z, P0=1.0).params, fit(level, [1.0, 1.0], z, P0=1.0).params, 1e-4)


def test_a_zero_variance_beside_a_far_larger_one():
    def build(x):
        return PeriodicSystem(np.eye(2), C=[[1.0, 0.0]], Q=np.diag([x[1], 1e14]), R=x[0])

    result = fit(build, [1.0, 1.0], np.diff(NOISE), P0=0.0)
    assert result.params[1] == 0 and np.isnan(result.stderr[1])


def test_a_limit_set_by_build():
    def build(x):
        if x[0] > 2.5:
            raise ValueError
        return white(x)

    result = fit(build, [0.0, 1.0], 3 + NOISE)
    close(result.params, [2.5, np.mean((0.5 + NOISE) ** 2)], 1e-5)


def test_a_limit_that_ties_parameters_is_not_called_a_maximum():
    def build(x):
        if x[0] + x[1] > 3:
            raise ValueError
        return white(x)

    with pytest.warns(UserWarning, match="ties"):
        assert not fit(build, [0.0, 1.0], 3 + NOISE).converged


def test_a_start_on_a_saddle():
    result = fit(lambda x: white([x[0] ** 2, x[1]]), [0.0, 1.0], 4 + NOISE)
    close(result.params[0] ** 2, 4 + NOISE.mean(), 1e-5)


@pytest.mark.parametrize(("weight", "loose"), [(1.0, "a, b"), (0.0, "b")])
def test_parameters_that_the_data_cannot_determine(weight, loose):
    with pytest.warns(UserWarning, match=f"do not determine {loose}\\."):
        result = fit(lambda x: white([x[0] + weight * x[1], x[2]]), [1, 1, 1], NOISE, names=["a", "b", "R"])
    assert not result.converged and np.isnan(result.stderr[1])
    close(result.stderr[2], NOISE.var() / 45**0.5, 1e-3)


def test_failure_is_a_warning_and_a_flag(capsys):
    with pytest.warns(UserWarning, match="max_iterations"):
        assert not fit(white, [9.0, 0.1], NOISE, max_iterations=1, progress=True).converged
    assert "log-likelihood" in capsys.readouterr().err
    with pytest.warns(UserWarning, match="still rising"):
        assert not fit(lambda x: white([1.0, x[0]]), [1.0], np.ones(20)).converged


def test_columns_are_matched_by_label_and_arguments_are_left_alone():
    def build(x):
        model = PeriodicSystem(0.0, C=[[0.0], [0.0]], R=1.0, offset=x, outputs=["a", "b"])
        x[:] = np.nan
        return model

    start = np.zeros(2)
    result = fit(build, start, pd.DataFrame({"b": NOISE + 5, "a": NOISE}))
    close(result.params, NOISE.mean() + np.array([0, 5]), 1e-6)
    assert not start.any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"build": level([1, 1])}, "build"),
        ({"build": lambda x: PeriodicARMA(0.5)}, "from_arma"),
        ({"build": level}, "P0"),
        ({"start": [0.0, -1.0]}, "R is not positive"),
        ({"start": [0.0, np.nan]}, "start"),
        ({"start": []}, "start"),
        ({"z": NOISE[:2]}, "too few"),
        ({"z": NOISE.reshape(-1, 2)}, "shape"),
        ({"z": np.r_[NOISE, np.inf]}, "infinite"),
        ({"names": ["a"]}, "names"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ModelError, match=message):
        fit(**{"build": white, "start": [0.0, 1.0], "z": NOISE} | change)
