"""Norms, zeros, sidebands, observability and LQG, against python-control and simulation."""

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracle import changed, close, in_units, random_model, record, response
from plants import even, zhou_hagiwara
from scipy.linalg import eigvals, solve_discrete_lyapunov
from scipy.signal import butter

import pkf_blocks as pkf
import systems
from systems import ModelError, PeriodicSystem

pytestmark = pytest.mark.filterwarnings("error")
SIZES = [(1, 1, 1, 1), (3, 2, 2, 1), (1, 1, 1, 5), (3, 2, 1, 3), (2, 1, 3, 4), (4, 2, 2, 7)]


def hankel(ss):
    P, Q = solve_discrete_lyapunov(ss.A, ss.B @ ss.B.T), solve_discrete_lyapunov(ss.A.T, ss.C.T @ ss.C)
    return np.sqrt(np.abs(eigvals(P @ Q)).max())


@pytest.mark.parametrize("direct", [0, 1])
@pytest.mark.parametrize("size", SIZES)
def test_norms_match_the_lifted_form(size, direct):
    model = random_model(sum(size), *size, radius=0.97)
    model, p = changed(model, D=direct * model.D), model.period
    lifted = systems.to_lifted(model)
    P = solve_discrete_lyapunov(lifted.A, lifted.B @ lifted.B.T)
    wanted = {
        2: np.sqrt(np.trace(lifted.C @ P @ lifted.C.T + lifted.D @ lifted.D.T) / p),
        "inf": control.linfnorm(lifted, tol=1e-12)[0],
        "hankel": max(hankel(systems.to_lifted(model, k)) for k in range(p)),
    }
    scaled = in_units(model, 1e5 ** np.arange(size[0]), 1e-30)
    for kind, value in wanted.items():
        close(systems.norm(model, kind), value, 1e-9)
        close(systems.norm(scaled, kind), 1e-30 * value, 1e-9)


def test_norms_of_special_models():
    for kind in (2, "inf", np.inf, "hankel"):
        assert systems.norm(PeriodicSystem([2, 0.5], B=1, C=1), kind) == np.inf
        assert systems.norm(PeriodicSystem(0.5, C=1), kind) == 0
        assert systems.norm(PeriodicSystem(np.eye(2) / 2, B=[1, 0], C=[0, 1]), kind) == 0
    gain = PeriodicSystem(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), [3, -4])
    close([systems.norm(gain, kind) for kind in (2, "inf", "hankel")], [12.5**0.5, 4, 0])
    close(systems.norm(PeriodicSystem(1 - 2**-24, B=1, C=1), "inf"), 2**24, 1e-7)
    close(systems.norm(PeriodicSystem(0.5, B=1, C=-0.75, D=0.5), "inf"), 1, 1e-9)  # all-pass
    with pytest.raises(ModelError, match="kind"):
        systems.norm(gain, 1)


def test_norms_of_a_companion_form_with_crowded_poles():
    ss = control.ss(control.tf(*butter(6, 0.02), 1))
    model = systems.from_control([ss, ss], Q=0, R=0)
    close(systems.norm(model, "inf"), 1, 1e-6)
    close(systems.norm(model, 2), np.linalg.norm(response(ss, np.eye(3000, 1))), 1e-7)


def test_finer_sampling_approaches_the_continuous_norm():
    plant = systems.interpolate([zhou_hagiwara(t) for t in np.arange(5) * np.pi / 5], np.pi)
    errors = [
        abs(systems.norm(systems.discretize(plant, even(np.pi, p)), "inf") - 1.7639) for p in (20, 200, 2000)
    ]
    assert errors[2] < errors[1] / 5 < errors[0] / 25 and errors[2] < 1e-3


def lifted_zeros(model):
    """By slycot, with the work space that python-control leaves out."""
    import slycot

    ss = systems.to_lifted(model)
    (n, r), m = ss.B.shape, len(ss.C)
    out = slycot.ab08nd(n, r, m, ss.A, ss.B, ss.C, ss.D, tol=1e-11, ldwork=1000)
    return eigvals(out[8][: out[0], : out[0]], out[9][: out[0], : out[0]]) if out[0] else np.zeros(0)


@pytest.mark.parametrize("mask", [False, True])
@pytest.mark.parametrize("direct", ["all", "none", "some"])
@pytest.mark.parametrize("size", [*SIZES, (1, 1, 1, 3), (1, 1, 1, 8), (4, 1, 1, 3), (3, 2, 1, 2)])
def test_zeros_match_the_lifted_form(size, direct, mask):
    model = random_model(sum(size), *size, mask=mask)
    kept = {"all": 1, "none": 0, "some": np.arange(model.period)[:, None, None] % 2}[direct]
    model = changed(model, D=kept * model.D)
    wanted = lifted_zeros(model)
    scaled = in_units(model, 1e6 ** np.arange(size[0]), 1e-9 ** np.arange(size[1]))
    effort = 1e12 ** np.arange(size[2])
    for each in (model, changed(scaled, B=scaled.B * effort, D=scaled.D * effort)):
        close(np.poly(systems.zeros(each)), np.poly(wanted), 1e-7)


@pytest.mark.parametrize("copies", [(1, 1), (2, 1), (1, 2)])
@pytest.mark.parametrize("p", [1, 300])
def test_zeros_far_apart_in_square_tall_and_wide_systems(p, copies):
    ss = control.ss(control.zpk([2, 0.3], [0.5, 0.6, -0.4, 0.1], 1, dt=1))
    turns = np.linalg.qr(np.random.default_rng(0).normal(size=(p, 4, 4)))[0]
    A, B, C = np.roll(turns, -1, 0) @ ss.A @ turns.mT, np.roll(turns, -1, 0) @ ss.B, ss.C @ turns.mT
    model = PeriodicSystem(A, np.tile(B, copies[1]), np.tile(C, (copies[0], 1)))
    np.testing.assert_allclose(systems.zeros(model), [2.0**p, 0.3**p], rtol=1e-9)


def test_observability_and_reachability_match_the_lifted_form_in_every_phase():
    rng, verdicts = np.random.default_rng(0), set()
    for _ in range(150):
        n, p = rng.integers(1, 5, 2)
        A, B, C = (rng.integers(-2, 3, s) * (rng.random(s) < 0.7) for s in ((p, n, n), (p, n, 1), (p, 1, n)))
        model = PeriodicSystem(A, B, C, sampled=rng.random((p, 1)) < 0.8)
        forms = [systems.to_lifted(model, k) for k in range(p)]
        wanted = (
            all(np.linalg.matrix_rank(control.obsv(ss.A, ss.C)) == n for ss in forms),
            all(np.linalg.matrix_rank(control.ctrb(ss.A, ss.B)) == n for ss in forms),
        )
        for each in (model, in_units(model, 1e7 ** rng.normal(size=n), 1e-12)):
            assert (systems.is_observable(each), systems.is_reachable(each)) == wanted
        verdicts.add(wanted)
    assert len(verdicts) == 4


def test_observability_of_rare_and_of_synchronous_samples():
    spring = control.ss([[0, 1], [-(np.pi**2), 0]], [[0], [1]], [[1, 0]], 0).sample(0.001)
    assert systems.is_observable(systems.multirate(spring, 900, Q=0, R=0)) is True
    assert systems.is_observable(systems.multirate(spring, 1000, Q=0, R=0)) is False  # once each half swing
    chain = control.ss(np.eye(5, k=1), np.eye(5)[:, 4:], np.eye(1, 5), 0)
    fast = systems.discretize(chain, [1e-6, 2e-6])
    assert systems.is_observable(fast) and systems.is_reachable(fast)


@pytest.mark.parametrize("size", SIZES)
def test_sidebands_match_a_simulation(size):
    model = changed(random_model(sum(size), *size, offset=False), dt=0.2)
    omega, p, k = np.array([0, 1.3, -4, 20]), model.period, np.arange(300)
    result = systems.frequency_response(model, omega)
    assert result.response.shape == (4, p, size[1], size[2])
    for speed, amplitudes in zip(omega, result.response, strict=True):
        u = np.random.default_rng(0).normal(size=size[2])
        z = changed(model, Q=0, R=0, N=0).simulate(300, np.cos(speed * k * 0.2)[:, None] * u).z
        waves = np.exp(1j * np.outer(k * 0.2, speed + 2 * np.pi * np.arange(p) / (p * 0.2)))
        close((waves @ (amplitudes @ u)).real[-20:], np.nan_to_num(z[-20:]))


def test_a_constant_plant_has_no_sidebands_even_if_it_is_unstable():
    ss, omega = control.ss([[3, 1], [0, 0.2]], [[0], [1]], [[1, 0]], 0.5, 0.1), np.array([0.1, 2, 30])
    for p in (1, 999):
        found = systems.frequency_response(systems.from_control([ss] * p, Q=0, R=0), omega).response[
            ..., 0, 0
        ]
        close(found, np.eye(1, p) * ss(np.exp(0.1j * omega))[:, None])
    result = systems.frequency_response(PeriodicSystem([2, 0.5], B=1, C=1), [1, 0, 2])
    assert np.array_equal(np.isinf(result.response).all(axis=(1, 2, 3)), [False, True, False])
    assert [line.get_label() for line in result.plot().lines] == ["same frequency", "harmonic +1"]
    close(result.to_pandas().loc[2.0, 1].iloc[0], result.response[2, 1, 0, 0])
    plt.close("all")
    with pytest.raises(ModelError, match="fewer frequencies"):
        systems.frequency_response(PeriodicSystem(np.full(10**4, 0.5), B=1, C=1), np.ones(10**5))


def test_the_estimator_is_the_steady_filter():
    model = random_model(0, r=2)
    (z, u), design = record(model, 40), systems.steady_state(model)
    wanted = pkf.estimate(model, z, u, P0="steady")
    signals = np.hstack([np.nan_to_num(z, nan=7) - model.offset[np.arange(40) % 3], u])
    close(response(design.estimator(), signals), wanted.x_filt)
    close(response(design.estimator(predictor=True), signals), wanted.x_pred[:40])
    assert design.estimator().input_labels == model.output_labels + model.input_labels


@pytest.mark.parametrize("predictor", [False, True])
@pytest.mark.parametrize("size", SIZES)
def test_lqg_separates(size, predictor):
    model = random_model(sum(size), *size, offset=False, radius=1.2)
    N = np.full((size[0], size[2]), 0.1)
    closed = model.feedback(systems.lqg(model, 2, 1, N, predictor=predictor), sign=1)
    wanted = np.append(systems.lqr(model, 2, 1, N).multipliers, systems.steady_state(model).multipliers)
    close(np.poly(systems.multipliers(closed)), np.poly(wanted), 1e-8)
    error = np.hstack([np.eye(size[0]), -np.eye(size[0])])
    close(error @ systems.stationary_covariance(closed) @ error.T, systems.steady_state(model).P_pred, 1e-8)


def test_lqg_feeds_back_the_estimate():
    model = random_model(1, r=2, p=2, offset=False)
    weights = np.arange(1, 7)[:, None, None] * np.eye(3)
    z, gain = (
        np.random.default_rng(0).normal(size=(24, 2)),
        np.tile(systems.lqr(model, weights, 1).gain, (4, 1, 1)),
    )
    for predictor in (False, True):
        u = response(systems.lqg(model, weights, 1, predictor=predictor), z)
        estimates = response(systems.steady_state(model).estimator(predictor), np.hstack([z, u]))
        close(u, -np.einsum("kij,kj->ki", gain, estimates))


def test_lqg_at_period_one_is_dlqr_with_dlqe():
    ss = control.ss([[1, 0.1], [0, 1.1]], [[0], [1]], [[1, 0]], 0, 0.1)
    K, L = control.dlqr(ss, np.eye(2), 3)[0], control.dlqe(ss.A, np.eye(2), ss.C, np.eye(2), 2)[0]
    controller = systems.lqg(systems.from_control(ss, Q=1, R=2), 1, 3, predictor=True)[0]
    close(
        np.block([[controller.A, controller.B], [controller.C, controller.D]]),
        np.block([[ss.A - ss.B @ K - L @ ss.C, L], [-K, 0]]),
    )
