import decimal
import pickle

import numpy as np
import pytest
from oracle import Dense, changed, close, in_units, iterated_lyapunov, random_model, record
from statsmodels.tsa.arima.model import ARIMA

from pkf_blocks import ChandrasekharFilter, KalmanFilter, loglikelihood
from pkf_blocks._filters.anchors import Shadow
from pkf_blocks._filters.chandrasekhar import pays
from systems import ModelError, PeriodicARMA, PeriodicSystem, from_arma, steady_state

variants = pytest.mark.parametrize("variant", ["updated", "lagged", "inverse"])


def par(period, order=5):
    rng = np.random.default_rng(period)
    ar = rng.normal(size=(period, order)) / (2 * order**0.5)
    return from_arma(PeriodicARMA(ar, variance=rng.uniform(0.5, 2, period)))


def stepwise(block, z, u=None):
    """In pieces short enough to share one compiled kernel."""
    pieces = range(0, len(z), 99)
    return np.vstack([block.run(z[t : t + 99], None if u is None else u[t : t + 99]) for t in pieces])


def exactly(model, z, P0, digits=60):
    """The textbook filter for one channel and no N, in decimal arithmetic."""

    wide = np.vectorize(decimal.Decimal, otypes=[object])
    A, C, W, R = map(wide, (model.A, model.C[:, 0], model.G @ model.Q @ model.G.mT, model.R[:, 0, 0]))
    x, P, out = wide(np.zeros(model.nstates)), wide(P0), []
    with decimal.localcontext(prec=digits):
        for t, sample in enumerate(wide(np.ravel(z))):
            k = t % model.period
            gain = P @ C[k] / (C[k] @ P @ C[k] + R[k])
            x, P = x + gain * (sample - C[k] @ x), P - np.outer(gain, C[k] @ P)
            out.append(x)
            x, P = A[k] @ x, A[k] @ (P + P.T) @ A[k].T / 2 + W[k]
    return np.array(out, dtype=float)


@pytest.fixture
def anchors(monkeypatch):
    """The periods at which the recursions were started."""
    periods, original = [], Shadow.anchor
    monkeypatch.setattr(Shadow, "anchor", lambda self, count: periods.append(count) or original(self, count))
    return periods


MODELS = {
    "few samples": lambda: random_model(0, n=7, m=2, p=2),
    "many samples": lambda: random_model(1, n=3, m=2, p=4, cross=False),
    "many samples, N": lambda: random_model(2, n=3, m=2, p=4, mask=False),
    "singular A, N": lambda: changed(random_model(3, mask=False), A=np.eye(3, k=1)),
    "period 1": lambda: random_model(4, n=4, m=1, p=1),
    "silent phase": lambda: changed(random_model(5, n=5), sampled=[[1, 0], [0, 0], [1, 1]]),
    "PAR": lambda: par(2),
    "PARMA": lambda: from_arma(PeriodicARMA([[1.5], [0.5]], [[0.4, 0.1], [-0.7, 0.3]], mean=[1.0, 2.0])),
}


@variants
@pytest.mark.parametrize("start", ["stationary", "given", "steady"])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.fixed_where(name=["many samples, N", "singular A, N"])
def test_agrees_with_dense_conditioning_from_one_start_up(name, start, variant, anchors, level):
    model = MODELS[name]()
    n, (z, u) = model.nstates, record(model, 25)
    root, x0 = np.random.default_rng(0).normal(size=(n, n)), np.arange(n)
    P0 = {"stationary": None, "given": root @ root.T, "steady": steady_state(model).P_pred[0]}[start]
    dense = Dense(model, z, u, x0, P0)
    block = ChandrasekharFilter(model, x0, P0 if start == "given" else start, variant=variant)
    close(block.run(z, u), dense.filtered()[0], 1e-11)
    close(block.x, dense.state(25, 25)[0], 1e-11)
    close(block.P, dense.state(25, 25)[1], 1e-11)
    assert anchors == [0]


@pytest.mark.parametrize("name", MODELS)
def test_likelihood_agrees_with_the_dense_density(name):
    model = MODELS[name]()
    z, u = record(model, 30)
    close(loglikelihood(model, z, u, method="chandrasekhar"), Dense(model, z, u).loglik(), 1e-11)


def test_likelihood_agrees_with_statsmodels():
    model = from_arma(PeriodicARMA([[0.5, -0.3, 0.1]], [[0.6]], variance=2.0))
    z = record(model, 90)[0]
    peer = ARIMA(z[:, 0], order=(3, 0, 1), trend="n")
    peer.ssm.tolerance = 0
    close(loglikelihood(model, z, method="chandrasekhar"), peer.loglike([0.5, -0.3, 0.1, 0.6, 2.0]))


@variants
def test_ranks_of_the_papers_example(variant):
    assert [ChandrasekharFilter(par(period), variant=variant).rank for period in (2, 12)] == [2, 5]


@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_rank_is_revealed_in_any_units(unit):
    model = in_units(random_model(0, n=9, m=2, p=2), unit ** np.linspace(-1, 1, 9), unit, unit**2)
    steady, direction = steady_state(model).P_pred[0], unit ** np.linspace(0, 2, 9)
    assert ChandrasekharFilter(model).rank == model.sampled.sum() < 9
    assert ChandrasekharFilter(model, P0=iterated_lyapunov(model)[0]).rank == model.sampled.sum()
    assert ChandrasekharFilter(model, P0="steady").rank == ChandrasekharFilter(model, P0=steady).rank == 0
    assert ChandrasekharFilter(model, P0=steady + np.outer(direction, direction)).rank == 2


@variants
@pytest.mark.parametrize("noise", [1e-12, 1e12])
@pytest.mark.parametrize("given", [False, True])
def test_units_only_scale_the_results(given, noise, variant):
    model, state, channel = random_model(1, n=4, offset=False), 10.0 ** np.array([-6, 0, 6, 3]), [1e6, 1e-6]
    (z, u), size = record(model, 90), noise**0.5
    plain = ChandrasekharFilter(model, P0=1e7 * np.eye(4) if given else None, variant=variant)
    P0 = 1e7 * noise * np.diag(state**2) if given else None
    scaled = ChandrasekharFilter(in_units(model, state, channel, noise), P0=P0, variant=variant)
    close(scaled.run(z * channel * size, u * size) / state / size, plain.run(z, u))


HARD = {
    "P0 1e3": (None, 1e3),
    "P0 1e6": (None, 1e6),
    "P0 1e14": (None, 1e14),
    "P0 zero": (None, 0.0),
    "trend without noise": ({"A": np.eye(3) + np.eye(3, k=1), "C": [[1.0, 0, 0]]}, 1e8),
    "unstable, tiny P0": ({"A": np.diag([1.2, 1.1, 0.5]), "C": [[1.0, 1, 1]]}, 1e-40),
    "unmeasured, huge P0": ({"A": np.diag([0.9, 0.5, 0.3]), "C": [[1.0, 0, 0]], "Q": np.eye(3) + 1}, 1e16),
    "unmeasured walk": ({"A": np.diag([1.0, 0.5, 0.3]), "C": [[0, 1.0, 1]], "Q": np.eye(3) + 1}, 1.0),
    "precise sensor": ({"A": 0.9 * np.eye(3, k=1), "C": [[1.0, 1, 1]], "Q": np.eye(3), "R": 1e-12}, 0.0),
}


@variants
@pytest.mark.parametrize("name", HARD)
def test_hard_starts_agree_with_sixty_digits(name, variant):
    matrices, size = HARD[name]
    model = random_model(7, n=3, m=1, r=0, p=2, cross=False, mask=False, offset=False)
    if matrices:
        model = PeriodicSystem(**{"R": [1.0, 2.0]} | matrices)
    z, P0 = np.random.default_rng(0).normal(size=(400, 1)), size * np.eye(3)
    found, expected = stepwise(ChandrasekharFilter(model, P0=P0, variant=variant), z), exactly(model, z, P0)
    close(found, expected, 1e-10)
    close(found[300:], expected[300:], 1e-10)


@variants
@pytest.mark.parametrize("gap", [1e-3, 1e-6, 1e-9])
def test_nearly_non_stationary(gap, variant):
    model = from_arma(PeriodicARMA([[1 - gap]] * 2, [[0.5], [-0.3]], variance=[1.0, 3.0]))
    z, P0 = np.random.default_rng(0).normal(size=(90, 1)).cumsum(axis=0), KalmanFilter(model).P
    close(ChandrasekharFilter(model, variant=variant).run(z), exactly(model, z, P0), 1e-10)


def test_huge_variance_that_the_channel_cancels():
    model = PeriodicSystem(np.eye(2), C=[[1.0, 1]], Q=0.01 * np.eye(2), R=[1.0, 2.0])
    z = np.random.default_rng(0).normal(size=(90, 1))
    found = ChandrasekharFilter(model, P0=1e9 * np.eye(2)).run(z)
    close(found.sum(axis=1), exactly(model, z, 1e9 * np.eye(2)).sum(axis=1), 1e-10)
    with pytest.warns(RuntimeWarning, match="never measured"):
        ChandrasekharFilter(model, P0=1e14 * np.eye(2))


@variants
def test_a_bias_does_not_drift_in_a_million_samples(variant):
    """The gains never settle here, and the estimate is a weighted mean."""
    model = PeriodicSystem(np.diag([1.0, 0.0]), C=[[1.0, 1]], Q=np.diag([0.0, 1]), R=[1.0, 3.0])
    z, weights = 3 + np.random.default_rng(0).normal(size=10**6), np.tile([0.5, 0.25], 500_000)
    block = ChandrasekharFilter(model, P0=np.diag([1e6, 1]), variant=variant)
    close(block.run(z)[:, 0], np.cumsum(weights * z) / (np.cumsum(weights) + 1e-6), 1e-11)
    assert not block.is_steady


@variants
def test_the_updates_stop_at_the_steady_gains(variant):
    model = random_model(0, n=4, m=2)
    (z, u), block = record(model, 10**6), ChandrasekharFilter(model, variant=variant)
    close(block.run(z, u), KalmanFilter(model).run(z, u), 1e-12)
    assert block.is_steady
    close(block.P, steady_state(model).P_pred[block.phase], 1e-12)
    assert not ((np.abs(block.state) < np.finfo(float).tiny) & (block.state != 0)).any()


@variants
def test_an_anchor_of_too_high_a_rank_still_gives_exact_gains(variant, monkeypatch, anchors):
    monkeypatch.setattr("pkf_blocks._filters.chandrasekhar._SPARE_RANK", -7)
    model = random_model(0, n=4, m=1, p=2)
    z, u = record(model, 20)
    block = ChandrasekharFilter(model, P0=np.eye(4), variant=variant)
    close(block.run(z, u), Dense(model, z, u, P0=np.eye(4)).filtered()[0])
    assert len(anchors) > 2


@variants
def test_known_start_without_measurement_noise(variant):
    model, P0 = par(2), np.zeros((5, 5))
    z = np.vstack([[0.0], np.random.default_rng(0).normal(size=(20, 1))])
    unseen = np.where(np.arange(21)[:, None] == 0, np.nan, z)  # the first sample adds nothing
    close(
        ChandrasekharFilter(model, P0=P0, variant=variant).run(z), Dense(model, unseen, P0=P0).filtered()[0]
    )


@variants
def test_a_redundant_channel_is_checked_and_adds_nothing(variant):
    model = PeriodicSystem(np.diag([0.9, 0.5]), C=[[1.0, 1], [2, 2]], Q=np.eye(2))
    z, block = record(model, 20)[0], ChandrasekharFilter(model, variant=variant)
    close(block.run(z), Dense(model, z * [1, np.nan]).filtered()[0])
    with pytest.raises(ModelError, match=r"z\[0, 1\] contradicts"):
        block.step([1.0, 2.1])


@variants
def test_steps_halves_snapshots_and_pickles_match_run(variant):
    model, P0 = random_model(2), 1e7 * np.eye(3)
    z, u = record(model, 40)
    block, kalman = (
        ChandrasekharFilter(model, P0=P0, variant=variant),
        KalmanFilter(model, P0=P0, form="sqrt"),
    )
    whole = block.run(z, u)
    block.reset()
    close(block.run_many(np.stack([z, z]), u)[1], whole, 0)
    for t in range(40):
        before = block.state
        close(block.correct(z[t], u[t]), kalman.correct(z[t], u[t]))
        close(block.P, kalman.P)
        close(block.innovation, kalman.innovation)
        block.predict()
        kalman.predict()
        close(block.P, kalman.P)
        block = pickle.loads(pickle.dumps(block)) if t % 7 else type(block)(model, P0=P0, variant=variant)
        block.state = before
        close(block.step(z[t], u[t]), whole[t], 0)


@pytest.mark.parametrize("P0", ["stationary", "steady"])
@pytest.mark.parametrize(("value", "message"), [(np.nan, "gap.*KalmanFilter"), (np.inf, "infinite")])
def test_a_bad_sample_is_refused_and_changes_nothing(value, message, P0):
    model = changed(random_model(0), sampled=[[1, 0], [1, 1], [0, 1]])
    (z, u), block = record(model, 12), ChandrasekharFilter(model, P0=P0)
    z[0, 1] = z[2, 0] = value  # not sampled, so harmless
    block.run(z[:3], u[:3])
    z[7, 1], before = value, block.state
    with pytest.raises(ModelError, match=rf"z\[4, 1\].*{message}"):
        block.run(z[3:], u[3:])
    with pytest.raises(ModelError, match="KalmanFilter"):
        block.predict(u[3])
    assert np.array_equal(block.state, before)


def test_overflow_is_reported():
    model = PeriodicSystem(np.diag([1e3, 0.5]), C=[[0, 1.0]], Q=np.eye(2), R=1.0)
    with pytest.raises(ModelError, match="overflow"):
        ChandrasekharFilter(model, P0=np.eye(2)).run(np.zeros(90))


def test_bad_arguments_and_states_are_refused():
    with pytest.raises(ModelError, match=r"variant.*lagged"):
        ChandrasekharFilter(par(2), variant="3.2")
    with pytest.raises(ModelError, match="not stable"):
        ChandrasekharFilter(PeriodicSystem(1.0, C=1.0, R=1.0))
    block = ChandrasekharFilter(par(2))
    for place in range(block._offset, block._offset + 5):
        for value in (-1, 0.5, 1e18, np.nan):
            state = block.state
            state[place] = value
            with pytest.raises(ModelError, match="state is not one"):
                block.state = state


def test_the_state_holds_no_covariance():
    assert len(ChandrasekharFilter(par(2, order=100)).state) < 100**2 / 3


def test_pays_for_long_records_of_large_tame_models_only():
    large = par(2, order=60)
    assert pays(large, 5000)
    assert not pays(large, 20)
    assert not pays(par(12), 10**6)
    assert not pays(changed(large, A=10 * large.A), 5000)
    assert not pays(PeriodicSystem((1 - 1e-9) * np.eye(60), C=np.eye(1, 60), Q=np.eye(60), R=1.0), 5000)
