import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import Dense, changed, close, in_units, iterated_lyapunov, random_model, response
from statsmodels.tsa.arima_process import arma_acovf

import systems
from systems import ModelError, PeriodicARMA, PeriodicSystem

sizes = given(st.integers(0, 999), st.integers(1, 4), st.integers(1, 3), st.integers(1, 2), st.integers(1, 5))


def inputs(model, periods=6):
    return np.random.default_rng(0).normal(size=(periods * model.period, model.ninputs))


@sizes
def test_lifted_round_trip(seed, n, m, r, p):
    model = random_model(seed, n, m, r, p, offset=False)
    u, shifted = inputs(model), model.shift(seed)
    expected = response(shifted, u) * np.tile(shifted.sampled, (6, 1))
    lifted = systems.to_lifted(model, seed)
    close(response(lifted, u.reshape(6, -1)).reshape(-1, m), expected)
    back = systems.from_lifted(lifted, p)
    assert back.nstates <= n and back.dt == 1
    close(response(back, u), expected)


@sizes
def test_circulant_round_trip(seed, n, m, r, p):
    model = random_model(seed, n, m, r, p, offset=False)
    u, big = inputs(model), systems.to_circulant(model)
    expected = response(model, u) * np.tile(model.sampled, (6, 1))
    close(systems.project(response(big, systems.inject(u, p)), p), expected)
    close(response(systems.from_circulant(big, p), u), expected)


def test_flamms_layout():
    model = PeriodicSystem([1, 2, 3], C=1, Q=[4, 5, 6], R=1)
    assert systems.to_circulant(model).A.tolist() == [[0, 0, 3], [1, 0, 0], [0, 2, 0]]
    assert np.diag(systems.circulant_noise(model)[0]).tolist() == [6, 4, 5]


def test_lifted_noise_is_the_dense_covariance():
    model = random_model(0, mask=False)
    dense = Dense(model, np.zeros((3, 2)), P0=np.zeros((3, 3)))
    M = np.vstack([dense.states[3][1]] + [Z for _, Z in dense.outputs])
    Q, R, N = systems.lifted_noise(model)
    close(np.block([[Q, N], [N.T, R]]), M @ dense.cov @ M.T)


def test_from_lifted_removes_needless_states_in_any_units():
    model = random_model(1, mask=False, offset=False)
    lifted = systems.to_lifted(model)
    doubled = control.similarity_transform(lifted + lifted, np.random.default_rng(0).normal(size=(6, 6)))
    back = systems.from_lifted(doubled, 3)
    assert back.nstates == 3
    close(response(back, inputs(model)), 2 * response(model, inputs(model)))
    back = systems.from_lifted(systems.to_lifted(in_units(model, [1e6, 1, 1e-6], [1e-6, 1e6])), 3)
    assert back.nstates == 3
    close(response(back, inputs(model)) / [1e-6, 1e6], response(model, inputs(model)))


def test_from_lifted_adds_the_states_that_only_other_phases_need():
    memory = control.ss([], [], [], [[0, 0], [3, 0]], 2)
    close(response(systems.from_lifted(memory, 2), np.array([[1.0], [5], [2], [7]])).ravel(), [0, 3, 0, 6])


def test_forms_without_the_structure_are_refused():
    with pytest.raises(ModelError, match="not causal"):
        systems.from_lifted(control.ss(0.5, [[1, 1]], [[1], [1]], [[1, 1e-3], [0, 1]], 2), 2)
    with pytest.raises(ModelError, match=r"ss\.A .*pattern"):
        systems.from_circulant(control.ss(np.eye(2), np.eye(2)[::-1], np.eye(2), 0, 1), 2)
    with pytest.raises(ModelError, match="multiple of period"):
        systems.from_circulant(systems.to_circulant(random_model(0)), 2)


def dense_autocovariance(model, lags):
    p = model.period
    start = p * lags
    dense = Dense(model, np.zeros((start + p, model.noutputs)))
    Z = [M for _, M in dense.outputs]
    out = np.array(
        [[Z[k] @ dense.cov @ Z[k - h].T for h in range(lags + 1)] for k in range(start, start + p)]
    )
    return out[:, :, 0, 0] if model.noutputs == 1 else out


@sizes
def test_arma_round_trip(seed, n, m, r, p):
    model = random_model(seed, n, m, r, p, mask=False)
    arma = systems.to_arma(model)
    assert arma.ar.shape[1] == -(-n // m)
    close(arma.autocovariance(5), dense_autocovariance(model, 5), 1e-9)
    close(response(systems.from_arma(arma), inputs(model)), response(model, inputs(model)), 1e-9)
    quiet = systems.to_arma(changed(model, Q=None, R=None, N=None))
    assert not quiet.variance.any() and quiet.ma.shape[1] == 0
    close(response(systems.from_arma(quiet), inputs(model)), response(model, inputs(model)), 1e-9)


@pytest.mark.parametrize("orders", [(0, 0), (1, 0), (3, 0), (0, 2), (1, 1), (1, 3), (3, 1)])
@pytest.mark.parametrize("channels", [(), (2, 2)])
def test_to_arma_recovers_the_lowest_order(orders, channels):
    rng = np.random.default_rng(5)
    ar, ma = (0.25 * rng.normal(size=(3, order, *channels)) for order in orders)
    variance = np.diag([1e6, 1e6]) if channels else [1e-9, 2e-9, 3e-9]
    back = systems.to_arma(systems.from_arma(PeriodicARMA(ar, ma, variance)))
    close(back.ar, ar, 1e-8)
    close(back.ma, ma, 1e-8)


def test_to_arma_with_blind_phases_and_unreachable_states():
    model = PeriodicSystem(np.diag([0.9, 0.5, 0.3]), [1, 1, 0], [[[1, 1, 1]], [[0, 0, 0]], [[0, 0, 0]]])
    arma = systems.to_arma(model)
    assert arma.ar.shape[1] == 6
    close(response(systems.from_arma(arma), inputs(model)), response(model, inputs(model)))
    with pytest.raises(ModelError, match="not sampled"):
        systems.to_arma(changed(model, sampled=[1, 1, 0]))


def test_arma_follows_its_difference_equation():
    rng = np.random.default_rng(0)
    ar, exog, mean = 0.4 * rng.normal(size=(3, 2)), rng.normal(size=(3, 4)), rng.normal(size=3)
    u, d = np.r_[np.zeros(3), rng.normal(size=12)], np.zeros(15)
    for k in range(3, 15):
        d[k] = ar[k % 3] @ d[[k - 1, k - 2]] + exog[k % 3] @ u[k - np.arange(4)]
    model = systems.from_arma(PeriodicARMA(ar, mean=mean, exog=exog))
    close(response(model, u[3:, None]).ravel(), d[3:] + np.tile(mean, 4))


def test_autocovariances():
    close(
        PeriodicARMA([[0.5, -0.3]], [[0.4]], 2).autocovariance(6)[0],
        arma_acovf([1, -0.5, 0.3], [1, 0.4], 7, 2),
    )
    wild = PeriodicARMA([[1.5], [0.5]])
    assert wild.is_stationary and not PeriodicARMA([[1.5], [0.7]]).is_stationary
    close(wild.autocovariance([0]).ravel(), [52 / 7, 20 / 7])
    with pytest.raises(ModelError, match="two phases"):
        PeriodicARMA([0.5, 0.2])


def test_varma_is_the_same_process():
    rng = np.random.default_rng(1)
    arma = PeriodicARMA(*(0.3 * rng.normal(size=(2, 3, 4))), variance=[1, 2, 3], exog=rng.normal(size=(3, 2)))
    varma, gamma = arma.to_varma(), arma.autocovariance(8)
    assert varma.period == 1
    for h in (1, 2):
        close(varma.autocovariance(2)[0, h], [[gamma[i, 3 * h + i - j] for j in range(3)] for i in range(3)])
    u = rng.normal(size=(5, 3))
    close(
        response(systems.from_arma(varma), u).reshape(-1, 1),
        response(systems.from_arma(arma), u.reshape(-1, 1)),
    )


def test_to_arma_of_a_fast_sampled_plant_is_faithful_or_warns():
    def chain(n, h):
        plant = control.ss(np.eye(n, k=1) - np.diag(np.linspace(0.2, 1, n)), np.eye(n)[-1], np.eye(n)[0], 0)
        return systems.discretize(plant, [h, 2 * h], noise_density=1, R=1)

    model, u = chain(3, 0.05), np.random.default_rng(0).normal(size=(60, 1))
    close(response(changed(systems.from_arma(systems.to_arma(model)), dt=model.dt), u), response(model, u))
    with pytest.warns(UserWarning, match="ill-conditioned"):
        systems.to_arma(chain(7, 0.01))


def test_arma_of_a_model_that_one_phase_predicts_exactly():
    for seed in range(25):
        rng = np.random.default_rng(seed)
        model = PeriodicSystem(
            0.3 * rng.normal(size=(2, 2)), C=rng.normal(size=2), G=rng.normal(size=2), Q=[1, 0]
        )
        expected = model.C @ iterated_lyapunov(model, 4000) @ model.C.mT
        close(systems.to_arma(model).autocovariance(0), expected[:, 0], 1e-8)
