import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from oracle import Dense, close, outside_file
from statsmodels.tsa.arima.model import ARIMA

from pkf_blocks import estimate, fit_parma, loglikelihood
from pkf_blocks._fitting.harmonics import Layout
from pkf_blocks._fitting.series import Standard
from pkf_blocks._fitting.summit import Problem
from systems import ModelError, PeriodicARMA, from_arma

pytestmark = pytest.mark.filterwarnings("error:The fit did not converge")

TRUE = PeriodicARMA([[1.4], [0.3], [-0.7]], [[0.4], [-0.5], [0.6]], [1.0, 0.5, 2.0], [3.0, -1.0, 10.0])


def draw(arma, steps, seed=0, gaps=0.0):
    rng = np.random.default_rng(seed)
    y = from_arma(arma).simulate(steps + 50 * arma.period, rng=rng).z[-steps:, 0].copy()
    y[rng.random(steps) < gaps] = np.nan
    return y


def flat(arma):
    return np.concatenate([arma.ar.T.ravel(), arma.ma.T.ravel(), arma.variance, arma.mean])


def problem(layout, y):
    """The likelihood of y as it stands."""
    rows = np.arange(len(y)) % layout.period
    return Problem(Standard(y[:, None], np.zeros((1, len(y), 0)), rows, *[None] * 5), layout)


def by_pieces(layout, x):
    parts = layout.expand(x)
    return PeriodicARMA(parts.ar, parts.ma, np.exp(parts.variance[:, 0]), parts.mean.sum(axis=1))


@pytest.mark.parametrize(
    "form",
    [
        (3, 2, 1, True, None),
        (1, 3, 0, True, None),
        (5, 1, 3, False, 1),
        (2, 0, 0, True, None),
        (2, 5, 2, True, None),
        (6, 0, 2, True, {"ma": [3], "variance": 0}),
    ],
)
def test_score_is_the_gradient_of_the_dense_likelihood(form):
    layout, rng = Layout(*form), np.random.default_rng(0)
    x, y = 0.2 * rng.normal(size=layout.size), rng.normal(size=23)
    y[[0, 5, 6, 14, 22]] = np.nan

    def dense(x):
        return Dense(from_arma(by_pieces(layout, x)), y).loglik()

    value, gradient = problem(layout, y).score(x)
    close(value, dense(x), 1e-12)
    close(gradient, [(dense(x + h) - dense(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))], 1e-7)


@pytest.mark.filterwarnings("ignore::UserWarning:statsmodels")
@pytest.mark.parametrize("gaps", [0.0, 0.15])
@pytest.mark.parametrize(
    ("ar", "ma"), [([0.97], []), ([], [0.6, -0.2]), ([0.5, -0.3], [0.4]), ([1.2, -0.6], [-0.3, 0.4])]
)
def test_period_one_is_statsmodels_arima(ar, ma, gaps):
    y = draw(PeriodicARMA([ar], [ma], 2.0, 5.0), 400, 1, gaps)
    ours, peer = fit_parma(y, 1, (len(ar), len(ma))), ARIMA(y, order=(len(ar), 0, len(ma)))
    peer.ssm.tolerance = 0  # it would stop updating its gain
    order = [-1, *range(len(ours.params) - 1)]
    assert abs(peer.loglike(ours.params[order]) - ours.loglik) < 1e-8
    theirs = peer.fit()
    assert theirs.llf - 1e-8 <= ours.loglik < theirs.llf + 1e-2
    assert (ours.aic - theirs.aic) == pytest.approx(2 * (theirs.llf - ours.loglik), abs=1e-8)
    errors = peer.smooth(ours.params[order], cov_type="approx").bse
    np.testing.assert_allclose(ours.stderr[order], errors, rtol=1e-3)


def test_standard_errors_describe_the_scatter_of_simulated_fits():
    fits = [fit_parma(draw(TRUE, 3000, seed, 0.1), 3, (1, 1)) for seed in range(12)]
    scores = np.array([(fit.params - flat(TRUE)) / fit.stderr for fit in fits])
    assert np.abs(scores).max() < 4.5
    assert 0.85 < scores.std() < 1.15
    assert np.abs(scores.mean(axis=0)).max() < 4 / np.sqrt(len(fits))
    assert all(fit.arma.ar[0, 0] > 1 and fit.arma.is_stationary for fit in fits)


def test_result_describes_its_own_model():
    y = draw(TRUE, 96, 3, 0.05)
    fit = fit_parma(y, 3, 1)
    close(fit.loglik, Dense(fit.model, y).loglik())
    close(fit.loglik, loglikelihood(fit.model, y))
    close(fit.params, flat(fit.arma))
    assert fit.nobs == np.isfinite(y).sum()
    assert fit.bic == pytest.approx(9 * np.log(fit.nobs) - 2 * fit.loglik)
    for name, value in fit.to_pandas()["params"].items():
        assert eval(f"fit.arma.{name}") == value
        assert name in fit.summary()
    close(pickle.loads(pickle.dumps(fit)).stderr, fit.stderr, 0)
    for kind, place in (("coefficients", slice(0, 3)), ("variance", slice(3, 6)), ("mean", slice(6, 9))):
        ax = fit.plot(kind=kind)
        close(ax.lines[0].get_ydata(), fit.params[place])
        top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
        close(top, (fit.params + 1.959964 * fit.stderr)[place].max(), 1e-6)
    plt.close("all")


def test_white_noise_has_the_textbook_estimates():
    y = np.random.default_rng(0).normal(size=(50, 4)) * [1, 1e-4, 3, 1e4]
    fit, zero = fit_parma(y.ravel(), 4, 0), fit_parma(y.ravel(), 4, 0, mean=False)
    np.testing.assert_allclose(fit.params, np.r_[y.var(axis=0), y.mean(axis=0)], rtol=1e-7)
    np.testing.assert_allclose(fit.stderr, np.r_[y.var(axis=0) / 5, y.std(axis=0) / 50**0.5], rtol=1e-5)
    np.testing.assert_allclose(zero.params, (y**2).mean(axis=0), rtol=1e-7)
    assert not zero.arma.mean.any()


@pytest.mark.parametrize(("unit", "level"), [(1e-12, 0.0), (1e12, 0.0), (1.0, 1e8), ([1e-5, 1.0, 1e5], 0.0)])
def test_units_do_not_matter(unit, level):
    y, unit = draw(TRUE, 600, 0, 0.1), np.ones(3) * unit
    base, other = fit_parma(y, 3, (1, 1)), fit_parma(y * np.tile(unit, 200) + level, 3, (1, 1))
    gain = np.r_[unit / np.roll(unit, 1), unit / np.roll(unit, 1), unit**2, unit]
    assert (
        np.abs(((other.params - np.repeat([0, level], [9, 3])) / gain - base.params) / base.stderr).max()
        < 1e-4
    )
    np.testing.assert_allclose(other.stderr / gain, base.stderr, rtol=1e-3)


def test_harmonics_recover_a_long_period_with_phases_never_seen():
    angle = 2 * np.pi * np.arange(100) / 100
    cos, sin = np.cos(angle), np.sin(angle)
    arma = PeriodicARMA((0.6 + 0.3 * cos)[:, None], [[0.3]], np.exp(1 - 0.5 * sin), 4 + np.cos(7 * angle))
    y = draw(arma, 3000)
    y[np.arange(3000) % 100 >= 90] = np.nan
    fit = fit_parma(y, 100, (1, 1), harmonics={"ar": 1, "ma": 0, "variance": 1, "mean": [7]})
    expected = {"ar[:, 0] const": 0.6, "ar[:, 0] cos1": 0.3, "ma[:, 0] const": 0.3, "mean[:] const": 4}
    expected |= {"log variance[:] const": 1, "log variance[:] sin1": -0.5, "mean[:] cos7": 1}
    assert len(fit.names) == 10 and set(expected) < set(fit.names)
    assert np.abs((fit.params - [expected.get(name, 0) for name in fit.names]) / fit.stderr).max() < 3.5
    close(fit.arma.ar[:, 0], fit.params[0] + fit.params[1] * cos + fit.params[2] * sin)
    close(fit.arma.variance, np.exp(fit.params[4] + fit.params[5] * cos + fit.params[6] * sin))


def test_no_harmonics_is_a_constant_model_and_all_of_them_a_free_one():
    y = draw(TRUE, 600)
    close(fit_parma(y, 3, 2, harmonics=0).loglik, fit_parma(y, 1, 2).loglik)
    for period in (3, 6):
        close(fit_parma(y, period, 1, harmonics=period // 2).loglik, fit_parma(y, period, 1).loglik)


def test_many_parameters():
    wave = np.cos(2 * np.pi * np.arange(60) / 60)
    arma = PeriodicARMA((0.5 + 0.6 * wave)[:, None], None, 2 + wave, wave)
    fit = fit_parma(draw(arma, 6000, 0, 0.1), 60, 1)
    assert 0.8 < np.std((fit.params - flat(arma)) / fit.stderr) < 1.25


def test_ma_part_is_made_invertible():
    close(fit_parma(draw(PeriodicARMA(None, [[2.0]]), 4000), 1, (0, 1)).params[:2], [0.5, 4.0], 0.05)
    layout, y = Layout(3, 1, 2, False, None), draw(TRUE, 30)
    x = np.array([0.5, 0.2, -0.9, 2.0, -1.5, 3.0, 1.2, 2.0, -0.4, 0.0, 0.5, -0.5])
    before, after = by_pieces(layout, x), by_pieces(layout, problem(layout, y).invertible(x))
    close(after.autocovariance(4), before.autocovariance(4))
    assert PeriodicARMA(-after.ma).is_stationary and not PeriodicARMA(-before.ma).is_stationary


def test_unit_roots():
    noise = np.random.default_rng(2).normal(size=500)
    walk = fit_parma(noise.cumsum(), 2, 1)
    assert walk.arma.is_stationary and walk.arma.ar.prod() > 0.9
    assert "unit root" in fit_parma(np.diff(noise), 1, (0, 1), mean=False).message


def test_failure_is_a_warning_and_a_flag():
    with pytest.warns(UserWarning, match="max_iterations") as caught:
        fit = fit_parma(draw(TRUE, 600), 3, (1, 1), max_iterations=1)
    assert caught[0].filename == __file__
    assert not fit.converged and "NOT CONVERGED" in fit.summary() and "not converged" in repr(fit)
    for exact in (np.sin(0.7 * np.arange(100)), np.arange(100.0)):
        with pytest.warns(UserWarning, match="did not converge"):
            assert not fit_parma(exact, 1, 2).converged


def test_progress_goes_to_standard_error(capsys):
    y = draw(TRUE, 300) * 100
    fit_parma(y, 3, 1)
    assert capsys.readouterr() == ("", "")
    fit = fit_parma(y, 3, 1, progress=True)
    assert f"log-likelihood {fit.loglik:.6f}" in capsys.readouterr().err


def test_kinds_of_series():
    y = draw(TRUE, 120, 0, 0.1)
    y.flags.writeable = False
    months = pd.Series(y, pd.period_range("2000-01", periods=120, freq="M"))
    masked = np.ma.masked_array(np.nan_to_num(y, nan=1e9), np.isnan(y))
    listed = [None if np.isnan(value) else value for value in y]
    for given in (
        listed,
        masked,
        y[:, None],
        y.astype(">f8"),
        months,
        months.astype("Float64"),
        months.to_frame(),
    ):
        close(fit_parma(given, 3, 1).params, fit_parma(y, 3, 1).params, 0)
    with pytest.raises(ModelError, match=r"2000-0[678]"):
        fit_parma(months.drop(months.index[6]), 3, 1)


Y = np.random.default_rng(0).normal(size=120)
PHASE = np.arange(120) % 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": Y[:12]}, "12 observations, too few for 12 parameters"),
        ({"y": []}, "0 observations"),
        ({"y": np.where(PHASE == 2, np.nan, Y)}, "0 observations in phase 2"),
        ({"y": np.where(PHASE > 1, np.nan, Y), "harmonics": 1}, "observed in 2 phases"),
        ({"y": np.full(120, 0.1)}, "constant"),
        ({"y": 0.1 * PHASE}, "repeats exactly"),
        ({"y": np.where(PHASE == 1, 0.3, Y)}, "constant in phase 1"),
        ({"y": np.r_[Y, np.inf]}, r"y\[120\] is infinite"),
        ({"y": Y * 1e200}, "Rescale"),
        ({"y": Y * 1j}, "complex"),
        ({"y": Y.reshape(60, 2), "order": (1, 1)}, "one series"),
        ({"period": 0}, "period"),
        ({"period": 4.5}, "period"),
        ({"period": 5000}, "harmonics"),
        ({"order": (1, 0, 1)}, "order"),
        ({"order": (1, -1)}, "MA order"),
        ({"order": 10**9}, "limit"),
        ({"harmonics": 3}, "none above 2"),
        ({"harmonics": [1.5]}, "integer"),
        ({"harmonics": {"sigma": 1}}, "keys"),
        ({"mean": 2.5}, "True or False"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ModelError, match=message):
        fit_parma(**{"y": Y, "period": 4, "order": 1} | change)


def column(name):
    return np.genfromtxt(outside_file("data", name), delimiter=",", skip_header=1)[:, -1]


def held_out(fit, y, known):
    return estimate(fit.model, y).loglik - estimate(fit.model, y[:known]).loglik


def test_fraser_river():
    y = np.log(column("fraser_hope_monthly.csv"))
    periodic = fit_parma(y[:960], 12, (1, 1))
    constant = fit_parma(y[:960], 12, (1, 1), harmonics={"ar": 0, "ma": 0, "variance": 0})
    assert periodic.aic < constant.aic
    assert held_out(periodic, y, 960) > held_out(constant, y, 960)


def test_bike_rentals():
    y, daily, mean = np.log(column("bikeshare_hourly.csv"))[:5000], [7, 14], [1, 6, 7, 8, 14, 21]
    periodic = fit_parma(y[:4000], 168, (1, 1), harmonics=dict(ar=daily, ma=daily, variance=daily, mean=mean))
    constant = fit_parma(y[:4000], 168, (1, 1), harmonics=dict(ar=0, ma=0, variance=0, mean=mean))
    assert held_out(periodic, y, 4000) > held_out(constant, y, 4000)


@pytest.mark.parametrize("spacing", [3, 5])
def test_a_series_with_no_two_readings_adjacent(spacing):
    y = from_arma(PeriodicARMA([[0.9]])).simulate(1500, rng=0).z[:, 0]
    found = fit_parma(np.where(np.arange(1500) % spacing, np.nan, y), 1, 1)
    thinned = ARIMA(y[::spacing], order=(1, 0, 0)).fit()  # an AR(1) again, with the coefficient's power
    assert found.converged
    assert abs(found.loglik - thinned.llf) < 1e-3
    assert abs(found.params[0] ** spacing - thinned.params[1]) < 1e-3
