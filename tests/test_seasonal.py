import numpy as np
import pytest
from oracle import close
from statsmodels.tsa.statespace.structural import UnobservedComponents

from pkf_blocks import loglikelihood
from systems import ModelError, PeriodicSystem, seasonal


@pytest.mark.parametrize(("period", "harmonics"), [(12, 2), (7, 3), (5, None)])
def test_is_statsmodels_trigonometric_model(period, harmonics):
    model = seasonal(period, harmonics, drift=0.02, R=0.5, level=0.1, slope=0.01)
    z, n = model.simulate(80, rng=0).z[:, 0].copy(), model.nstates
    z[20:26] = np.nan
    waves = [{"period": period, "harmonics": harmonics or period // 2}]
    peer = UnobservedComponents(z, "lltrend", freq_seasonal=waves, loglikelihood_burn=0)
    peer.ssm.initialize_known(np.zeros(n), 3 * np.eye(n))
    close(loglikelihood(model, z, P0=3.0), peer.loglike([0.5, 0.1, 0.01, 0.02]))


@pytest.mark.parametrize(
    ("periods", "harmonics", "drifts"), [([20.005], [3], [0.02]), ([7, 30.4], [3, 2], [0.02, 0.005])]
)
def test_real_and_several_periods_are_statsmodels_too(periods, harmonics, drifts):
    given = (periods, harmonics, drifts) if len(periods) > 1 else (periods[0], harmonics[0], drifts[0])
    model = seasonal(*given[:2], drift=given[2], R=0.5, level=0.1)
    z, n = model.simulate(80, rng=0).z[:, 0].copy(), model.nstates
    z[20:26] = np.nan
    waves = [{"period": p, "harmonics": h} for p, h in zip(periods, harmonics, strict=True)]
    peer = UnobservedComponents(z, "llevel", freq_seasonal=waves, loglikelihood_burn=0)
    start = np.arange(n, dtype=float)
    peer.ssm.initialize_known(start, 3 * np.eye(n))
    close(loglikelihood(model, z, x0=start, P0=3.0), peer.loglike([0.5, 0.1, *drifts]))


def test_a_wave_that_two_periods_share_is_kept_once():
    both = seasonal([4, 12], [None, 4], drift=[0.1, [1, 2, 3, 4]], R=1)
    assert both.state_labels[:4] == ["cos 1 of 4", "sin 1 of 4", "cos 2 of 4", "cos 1 of 12"]
    one = seasonal(12, [1, 2, 3, 4, 6], drift=[1, 2, 0.1, 4, 0.1], R=1)
    z = one.simulate(40, rng=0).z
    close(loglikelihood(both, z, P0=2.0), loglikelihood(one, z, P0=2.0))
    assert seasonal([12.0], 2, drift=1, R=1).period == 12


def test_states_and_calendar():
    model = seasonal("quarter", 2, drift=[1.0, 2.0], R=[1, 2, 3, 4], level=0, outputs="sales")
    assert model.state_labels == ["level", "cos 1", "sin 1", "cos 2"] and model.calendar == "quarter"
    close(model.C[:, 0], [[1, 1, 0, 1], [1, 0, 1, -1], [1, -1, 0, 1], [1, 0, -1, -1]])
    close(model.Q[0], np.diag([0, 1, 1, 2]))
    assert seasonal(168, [7, 1], drift=0, R=1).state_labels == ["cos 1", "sin 1", "cos 7", "sin 7"]
    assert seasonal(12, 3, drift=None, R=1, level=1, slope=0).state_labels == ["level", "slope"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"slope": 1.0}, "level=0"),
        ({"harmonics": 0}, "no state"),
        ({"harmonics": 7}, "none above 6"),
        ({"drift": -1e-30}, "drift must be a variance"),
        ({"drift": [1, 2, 3]}, "each of the 2"),
        ({"level": [1, 2]}, "level must be a variance"),
        ({"period": 0.5}, "at least 1"),
        ({"period": np.nan}, "period must be a number"),
        ({"period": 4.5, "harmonics": 3}, "none above 2"),
        ({"period": []}, "empty"),
        ({"period": [12, "month"]}, "Each entry of period"),
        ({"period": [24, 168], "harmonics": [1, 2, 3]}, "one for each period"),
        ({"period": "months"}, "month"),
        ({"period": 10**6, "harmonics": None}, "limit"),
        ({"period": 8760, "harmonics": 50}, "fewer harmonics"),
        ({"Q": 1}, "Q cannot be given"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ModelError, match=message):
        seasonal(**{"period": 12, "harmonics": 2, "drift": 1.0, "R": 1.0} | change)


def test_a_model_shows_in_a_notebook_with_its_labels_escaped():
    model = PeriodicSystem([0.25, 2.0], C=1.0, R=3.0, states="<script>", outputs="a$b$", name="<i>")
    page = model._repr_html_()
    assert "<script>" not in page and "<i>" not in page and "$b$" not in page
    assert "&lt;script&gt;" in page and "0.25" in page and "A (varies" in page and "<summary>G" not in page
    assert len(seasonal(365, 100, drift=1, R=1)._repr_html_()) < 20_000
