import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from oracle import Dense, changed, close, random_model, record
from scipy.optimize import minimize
from scipy.stats import chi2
from statsmodels import datasets
from statsmodels.tools.numdiff import approx_fprime, approx_hess3
from statsmodels.tsa.statespace.structural import UnobservedComponents

from pkf_blocks import fit, fit_parma, forecast, loglikelihood, smooth
from pkf_blocks._fitting import gradient
from systems import ModelError, PeriodicARMA, PeriodicSystem, from_arma, seasonal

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


def nile():
    return datasets.nile.load_pandas().data["volume"].to_numpy()


@pytest.mark.parametrize("shape", [np.asarray, np.exp, np.square])
def test_the_nile_from_a_diffuse_start(shape):
    result = fit(lambda x: level(shape(x)), [1.0, 1.0], nile(), P0="diffuse")
    assert np.abs(shape(result.params) - [15099, 1469.1]).max() < 0.6
    peer = UnobservedComponents(nile(), "llevel", use_exact_diffuse=True)
    peer.ssm.tolerance = 0
    theirs = peer.smooth(shape(result.params), cov_type="approx")
    close(result.loglik, theirs.llf)
    np.testing.assert_allclose(
        shape(result.params + 1e-6 * result.stderr) - shape(result.params), 1e-6 * theirs.bse, rtol=1e-3
    )
    close(result.smooth().x_smooth[:, 0], theirs.smoothed_state[0])
    close(result.forecast(3).cov[:, 0, 0], theirs.get_forecast(3).var_pred_mean)
    close(forecast(result, nile(), steps=3).mean, result.forecast(3).mean)
    plain = result.estimate().whiteness(9).overall_pvalue
    close(result.whiteness(9).overall_pvalue, chi2.sf(chi2.isf(plain, 9), 8), 1e-8)


@pytest.mark.parametrize("P0", ["steady", 1e3])
def test_a_prior_far_from_the_first_samples(P0):
    with pytest.warns(UserWarning, match='outside the prior.*P0="diffuse"'):
        fit(level, [1e4, 1e3], nile(), P0=P0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit(level, [1e4, 1e3], nile(), x0=1100, P0=P0)


@pytest.mark.parametrize("P0", [None, 2.0, 1e5])
@pytest.mark.parametrize("stretch", [1, 2**22])
def test_gradient_is_that_of_the_dense_likelihood(P0, stretch, monkeypatch):
    monkeypatch.setattr(gradient, "_TRACE", stretch)
    model, other = random_model(0), random_model(1)
    (z, u), phase, x0 = record(model, 14, gaps=0.2), np.arange(14) % 3, np.ones(3)
    z[~model.sampled[phase]], P0 = np.nan, P0 and P0 * np.eye(3)
    likelihood = gradient.Likelihood(z, u, phase, None, gradient.SplitPrior.split(x0, P0, model, z))
    value, slope = likelihood(gradient.Matrices.of(model))
    close(value, Dense(model, z, u, x0, P0).loglik())
    for key in ("A", "B", "C", "D", "Q", "R", "G", "N", "offset"):
        up, down = (
            changed(model, **{key: getattr(model, key) + h * getattr(other, key)}) for h in (1e-4, -1e-4)
        )
        expected = Dense(up, z, u, x0, P0).loglik() - Dense(down, z, u, x0, P0).loglik()
        close(slope @ (gradient.Matrices.of(up).flat - gradient.Matrices.of(down).flat), expected, 1e-4)


def tangled(x):
    A = [[[x[0] * x[1], 0.2], [0.0, 1.0]], [[np.sin(x[1]), 0.0], [0.0, 1.0]]]
    return PeriodicSystem(
        A, C=[[1.0, 1.0], [x[2], 0.0]], G=[[x[2], 0], [x[0], 1]], Q=np.diag([1, x[3] ** 2]), R=0.5
    )


@pytest.mark.parametrize("R", [None, "variances", "matrices"])
def test_own_phases_and_noises_with_a_partly_diffuse_start(R):
    rng, true = np.random.default_rng(0), np.array([0.6, 0.9, 1.2, 0.5])
    z, phase = tangled(true).simulate(300, rng=1).z, (np.arange(300) + np.arange(300) // 50 + 1) % 2
    z[rng.random(z.shape) < 0.1] = np.nan
    noise = np.where(np.isnan(z), np.nan, rng.uniform(0.3, 0.8, z.shape))
    R = {None: None, "variances": noise, "matrices": np.nan_to_num(noise)[:, None] * np.eye(2) + 0.1}[R]
    given = {"P0": np.diag([2.0, np.inf]), "phase": phase, "R": R}
    result = fit(tangled, true, z, **given)

    def value(x):
        return loglikelihood(tangled(x), z, **given)

    close(result.loglik, value(result.params))
    close(result.estimate().loglik, result.loglik)
    assert np.abs(approx_fprime(result.params, value, centered=True) * result.stderr).max() < 1e-3
    close(result.cov, np.linalg.inv(-approx_hess3(result.params, value)), 1e-3)


def test_models_without_an_exact_gradient():
    z = level([1.0, 1.0]).simulate(90, rng=3).z

    def twice(x):
        return PeriodicSystem(1.0, C=[[1.0], [1.0]], Q=x[0])

    def unseen(x):
        return PeriodicSystem(np.eye(2), C=[[1.0, 1.0]], Q=x[1] / 2, R=x[0])

    close(fit(twice, [1.0], np.c_[z, z], P0="diffuse").params, [np.mean(np.diff(z.T) ** 2)], 1e-4)
    close(fit(unseen, [1, 1], z, P0="diffuse").params, fit(level, [1, 1], z, P0="diffuse").params, 1e-4)


def test_a_seasonal_model_is_unobserved_components_and_follows_its_calendar():
    def build(x):
        return seasonal("month", 2, R=x[0], level=x[1], slope=x[2], drift=x[3])

    z = build([1.0, 0.3, 0.01, 0.05]).simulate(243, rng=0).z[3:, 0] + 1e4
    dated = pd.Series(z, pd.date_range("1990-04", periods=240, freq="MS"))
    ours, waves = fit(build, np.ones(4), dated, P0="diffuse"), [{"period": 12, "harmonics": 2}]
    peer = UnobservedComponents(z, "lltrend", freq_seasonal=waves, use_exact_diffuse=True)
    theirs = peer.smooth(ours.params)
    assert abs(theirs.llf - ours.loglik) < 1e-6 and ours.loglik > peer.fit(disp=False).llf - 1e-6
    close(ours.forecast(12).mean[:, 0], theirs.forecast(12))
    assert ours.forecast(1).to_pandas().index[0] == pd.Timestamp("2010-04") and "1990-04-01" in ours.summary()
    close(
        ours.smooth().x_smooth, smooth(ours.model, z, P0="diffuse", phase=(np.arange(240) + 3) % 12).x_smooth
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"R": np.r_[NOISE[:-1] ** 2, -1.0]}, "89"),
        ({"R": np.ones(5)}, "R must have shape"),
        ({"phase": np.ones(90, int)}, "phase"),
        ({"P0": None}, '"diffuse"'),
    ],
)
def test_refusals_of_a_record(change, message):
    with pytest.raises(ModelError, match=message):
        fit(**{"build": level, "start": [1.0, 1.0], "z": NOISE, "P0": "diffuse"} | change)
