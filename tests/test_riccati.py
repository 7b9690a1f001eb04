import json

import control
import matplotlib.pyplot as plt
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import changed, close, in_units, iterated_lyapunov, monodromy, outside_file, random_model
from scipy.linalg import solve_discrete_are

import systems
from systems import ModelError, NoSteadyStateError, PeriodicSystem, steady_state

METHODS = ["circulant", "lifted", "structured"]
every_method = pytest.mark.parametrize("method", [*METHODS, "auto"])


@every_method
def test_assimakis_adam_examples(method):
    periodic = steady_state(PeriodicSystem([0.8, 0.6], C=[2, 1], Q=[2, 5], R=[2, 1]), method)
    close(periodic.P_pred.ravel(), [5.250649866729, 2.292177057601], 1e-12)
    close(periodic.filter_gain.ravel(), [0.456526652501, 0.696249629803], 1e-12)
    close(periodic.multipliers, [0.012676843581])
    constant = steady_state(PeriodicSystem(0.8, C=1, Q=2, R=0.1), method)
    close([constant.P_pred.item(), constant.filter_gain.item()], [2.061038460853, 0.953725950828], 1e-12)


@every_method
def test_filter_gain_predictor_gain_and_cross_covariance(method):
    memoryless = steady_state(PeriodicSystem(0, C=1, Q=1, R=1), method)
    close([memoryless.filter_gain.item(), memoryless.predictor_gain.item()], [0.5, 0])
    crossed = steady_state(PeriodicSystem(0.5, C=1, Q=1, R=1, N=0.5), method)
    close([crossed.P_pred.item(), crossed.predictor_gain.item()], [0.75, 0.5])


def test_period_one_is_dlqe():
    model = random_model(0, p=1, cross=False, mask=False, radius=1.2)
    W = model.G[0] @ model.Q[0] @ model.G[0].T
    gain, P, poles = control.dlqe(model.A[0], np.eye(3), model.C[0], (W + W.T) / 2, model.R[0])
    design = steady_state(model)
    close(design.predictor_gain[0], gain)
    close(design.P_pred[0], P)
    close(
        np.abs(design.multipliers), np.sort(np.abs(poles))[::-1], 1e-6
    )  # slycot's poles are single precision


@given(
    st.integers(0, 999), st.integers(1, 4), st.integers(1, 3), st.integers(1, 6), st.sampled_from([0.7, 1.2])
)
def test_methods_agree_with_scipy_on_both_forms(seed, n, m, p, radius):
    model = random_model(seed, n, m, 1, p, radius=radius)
    big, (Q, R, N) = systems.to_circulant(model), systems.circulant_noise(model)
    X = solve_discrete_are(big.A.T, big.C.T, Q, R, s=N).reshape(p, n, p, n)
    for method in METHODS:
        design = steady_state(model, method)
        assert design.method == method and design.residual < 1e-13
        close(design.P_pred, X[np.arange(p), :, np.arange(p)])
    lifted, (Q, R, N) = systems.to_lifted(model, seed), systems.lifted_noise(model, seed)
    close(design.P_pred[seed % p], solve_discrete_are(lifted.A.T, lifted.C.T, Q, R, s=N))
    close(steady_state(model.shift(1)).filter_gain, np.roll(design.filter_gain, -1, axis=0))


@every_method
@pytest.mark.parametrize("power", [-1, 1])
def test_gains_do_not_depend_on_units(method, power):
    model = random_model(3, radius=1.1)
    gain = steady_state(model, method).filter_gain
    close(steady_state(in_units(model, noise=1e12**power), method).filter_gain, gain)
    state, channel = np.array([1, 1e6**power, 1]), np.array([1e6**-power, 1])
    close(steady_state(in_units(model, state, channel), method).filter_gain / state[:, None] * channel, gain)


@every_method
@pytest.mark.parametrize("repeats", [1, 3])
@pytest.mark.parametrize(
    ("A", "B", "Q", "R", "X"),
    [  # Abels and Benner, DAREX 1.1, 1.3 and 2.3; then an unstable mode with no weight on it
        ([[2, -1], [1, 0]], [1, 0], np.diag([0, 1]), 0, np.eye(2)),
        ([[0, 1], [0, 0]], [0, 1], [[1, 2], [2, 4]], 1, [[1, 2], [2, 2 + 5**0.5]]),
        ([[0, 1e6], [0, 0]], [0, 1], np.eye(2), 1, np.diag([1, 1 + 1e12])),
        ([[2]], 1, 0, 1, [[3]]),
    ],
)
def test_published_regulators(A, B, Q, R, X, repeats, method):
    close(systems.lqr(PeriodicSystem([A] * repeats, B), Q, R, method=method).cost, [X] * repeats)


CASES = ["darex_1_1", "darex_1_3", "darex_2_1", "darex_2_3", "darex_2_4", "darex_2_5", "darex_4_1"]
CASES += ["hench_laub_ex2_p3", "pittelkau_control_p120", "pittelkau_filter_p120"]


@every_method
@pytest.mark.parametrize(
    ("name", "repeats"), [(name, 1) for name in CASES] + [(name, 3) for name in CASES if "darex" in name]
)
def test_reference_riccati_cases(name, repeats, method):
    case = json.loads(outside_file("cases", f"riccati_{name}.json").read_text())
    A, Q, R, X = (case[key] * repeats for key in "AQRX")
    if "C" in case:
        design = steady_state(PeriodicSystem(A, C=case["C"], Q=Q, R=R), method)
        found = design.P_pred
        np.testing.assert_allclose(
            design.multipliers, np.array(case["closed_loop_multipliers_re_im"]) @ [1, 1j], 1e-8
        )
    else:
        found = systems.lqr(PeriodicSystem(A, case["B"] * repeats), Q, R, method=method).cost
    for actual, expected in zip(found, X, strict=True):
        close(actual, expected, 1e-8 if name == "darex_2_5" else 1e-10)


def test_reference_lyapunov_and_multiplier_cases():
    case = json.loads(outside_file("cases", "lyapunov_dtlex_4_1.json").read_text())
    for repeats in (1, 5):
        close(
            systems.stationary_covariance(PeriodicSystem(case["A"] * repeats, Q=case["Q"])),
            case["X"] * repeats,
        )
    case = json.loads(outside_file("cases", "multipliers_unstable_p10.json").read_text())
    close(abs(systems.multipliers(PeriodicSystem(case["A"]))[0]) ** 0.1, case["max_pole_modulus"])
    case = json.loads(outside_file("cases", "multipliers_kressner_split_p20.json").read_text())
    expected = np.sort_complex(np.array(case["multipliers_computed_re_im"]) @ [1, 1j])
    np.testing.assert_allclose(
        np.sort_complex(systems.multipliers(PeriodicSystem(case["A"]))), expected, 1e-10
    )


@pytest.mark.parametrize("p", [2, 20, 400])
def test_multipliers_of_very_different_size(p):
    rng = np.random.default_rng(p)
    rates = np.array([1.01, 0.9, 0.6, 0.3])
    bases = np.linalg.qr(rng.normal(size=(p, 4, 4)))[0]
    triangles = np.diag(rates) + 0.1 * np.triu(rng.normal(size=(p, 4, 4)), 1)
    model = PeriodicSystem(np.roll(bases, -1, axis=0) @ triangles @ bases.mT)
    np.testing.assert_allclose(systems.multipliers(model), rates**p, 1e-10)
    np.testing.assert_allclose(systems.multipliers(in_units(model, [1e6, 1, 1e-6, 1])), rates**p, 1e-10)


def test_stability_is_judged_over_the_period():
    model = PeriodicSystem([0.5, 1.5], Q=1)
    close(systems.stationary_covariance(model).ravel(), [52 / 7, 20 / 7])
    model = random_model(1, p=5)
    close(systems.stationary_covariance(model), iterated_lyapunov(model))
    with pytest.raises(ModelError, match=r"multiplier 1\.2 "):
        systems.stationary_covariance(PeriodicSystem([0.8, 1.5], Q=1))


def rotated(A, C, Q, seed, p=3):
    """The model with a different dense basis in each phase, which leaves round-off where zeros were."""
    T = np.linalg.qr(np.random.default_rng(seed).normal(size=(p, len(A), len(A))))[0]
    after = np.roll(T, -1, axis=0)
    return PeriodicSystem(after @ A @ T.mT, C=np.atleast_2d(C) @ T.mT, G=after, Q=Q, R=1)


@every_method
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("A", "C", "Q", "message"),
    [
        (np.diag([1.1, 0.5, 1.3]), [0, 1, 1], np.eye(3), r"multiplier 1\.331 .*unseen"),
        (np.diag([1.0, 0.5]), [0, 1], np.eye(2), "multiplier 1 .*unseen"),
        (np.diag([1.0, 0.5]), [1, 1], np.diag([0, 1]), "multiplier 1 .*unexcited"),
        (
            np.array([[1, 1, 0], [0, 1, 0], [0, 0, 0.5]]),
            [1, 0, 1],
            np.diag([0, 0, 1]),
            "multiplier 1 .*unexcited",
        ),
        (np.array([[0.6, 0.8], [-0.8, 0.6]]), [1, 0], np.zeros((2, 2)), "modulus 1.*unexcited"),
    ],
)
def test_no_steady_state_says_why(A, C, Q, message, seed, method):
    model = rotated(A, C, Q, seed) if seed else PeriodicSystem([A] * 3, C=C, Q=Q, R=1)
    with pytest.raises(NoSteadyStateError, match=message):
        steady_state(model, method)
    assert systems.is_detectable(model) == ("unseen" not in message)


def test_zero_on_the_unit_circle_is_refused_and_a_slow_mode_is_not():
    with pytest.raises(NoSteadyStateError, match="zero"):
        steady_state(systems.from_arma(systems.PeriodicARMA(None, [[1.0]])))
    q = 1e-16
    close(steady_state(PeriodicSystem(1, C=1, Q=q, R=1)).P_pred.item(), q / 2 + (q + q * q / 4) ** 0.5, 1e-8)


def test_detectability_depends_on_the_schedule_not_on_units():
    swap = np.array([[0, 1.1], [1.1, 0]])
    for units in ([1, 1], [1e6, 1e-6]):
        always = in_units(PeriodicSystem(swap, [1, 0], [1, 0], Q=1, R=1), units)
        assert systems.is_detectable(always) and systems.is_stabilizable(always)
        assert not systems.is_detectable(changed(always, sampled=[1, 0]))
        assert not systems.is_stabilizable(changed(always, B=always.B * np.array([1, 0])[:, None, None]))
    with pytest.raises(NoSteadyStateError, match="not stabilizable"):
        systems.lqr(PeriodicSystem(np.diag([2, 0.5]), [0, 1]), 1, 1)


def test_long_period_with_an_unstable_plant():
    p = 8760
    angle = 2 * np.pi * np.arange(p) / p
    C = np.stack([np.cos(angle), np.sin(angle) + 2], axis=1)[:, None]
    model = PeriodicSystem([[1.2, 1], [0, 0.9]], C=C, Q=1, R=1, sampled=np.arange(p) % 3 == 0)
    P, A = np.eye(2), model.A[0]
    for k in range(p - 300, p):
        gain = P @ C[k].T / (C[k] @ P @ C[k].T + 1) * model.sampled[k]
        P = A @ (P - gain @ C[k] @ P) @ A.T + np.eye(2)
        P = (P + P.T) / 2
    close(steady_state(model).P_pred[0], P)
    for method in ("circulant", "lifted"):
        with pytest.raises(ModelError, match=r"limit of .*structured"):
            steady_state(model, method)
    with pytest.raises(ModelError, match="limit of"):
        systems.to_circulant(model)


def test_lqr_is_the_limit_of_dynamic_programming():
    model, weights = random_model(4, r=2, radius=1.2), random_model(5)
    Q, R, N = weights.Q, weights.R, weights.N
    X, gains, costs = np.eye(3), np.empty((3, 2, 3)), np.empty((3, 3, 3))
    for k in [2, 1, 0] * 300:
        A, B = model.A[k], model.B[k]
        gains[k] = np.linalg.solve(R[k] + B.T @ X @ B, B.T @ X @ A + N[k].T)
        X = Q[k] + A.T @ X @ A - (A.T @ X @ B + N[k]) @ gains[k]
        costs[k] = X = (X + X.T) / 2
    result = systems.lqr(model, Q, R, N)
    close(result.gain, gains)
    close(result.cost, costs)
    assert np.abs(np.linalg.eigvals(monodromy(model.A - model.B @ result.gain))).max() < 1


def test_error_covariance_matches_monte_carlo():
    true = random_model(6, r=0, p=2, mask=False, offset=False)
    design = steady_state(changed(true, Q=10 * true.Q, N=None))
    real, run, x, errors = (
        systems.error_covariance(true, design),
        true.simulate(60_000, rng=0),
        np.zeros(3),
        [],
    )
    for t, z in enumerate(run.z):
        e = z - true.C[t % 2] @ x
        errors.append([run.x[t] - x, run.x[t] - x - design.filter_gain[t % 2] @ e])
        x = true.A[t % 2] @ x + design.predictor_gain[t % 2] @ e
    errors = np.reshape(errors, (-1, 2, 2, 3))
    close(np.einsum("tkji,tkjl->jkil", errors, errors) / len(errors), [real.P_pred, real.P_filt], 0.03)
    close(systems.error_covariance(true, steady_state(true)).P_filt, steady_state(true).P_filt)
    with pytest.raises(ModelError, match="another A"):
        systems.error_covariance(changed(true, A=true.A / 2), design)


def test_stability_survives_a_transient_that_underflows_the_product():
    grows, shrinks = np.diag([2, 0.5]), np.diag([0.4, 2.1])
    assert not systems.is_stable(PeriodicSystem([grows] * 2000 + [shrinks] * 2000))
    assert systems.is_stable(PeriodicSystem([grows] * 2000 + [0.9 * shrinks] * 2000))


@pytest.mark.parametrize("p", [1, 12])
def test_stationary_covariance_where_poles_crowd_together(p):
    ar = -np.poly([0.99, 0.98, 0.97, 0.96, 0.95])[1:]
    with mpmath.workdps(60):  # the Yule-Walker equations
        equations = mpmath.eye(6)
        for h, i in np.ndindex(6, 5):
            equations[h, abs(h - 1 - i)] -= ar[i]
        expected = np.array(mpmath.lu_solve(equations, [1, 0, 0, 0, 0, 0]).tolist(), float).T
    close(systems.PeriodicARMA([ar] * p).autocovariance(5), expected.repeat(p, axis=0), 1e-7)


@every_method
@pytest.mark.parametrize("q", [1e-20, 1e20])
def test_lopsided_noise_on_an_unstable_plant(q, method):
    b = 3 + q  # P is the positive root of P^2 - b P - q, which is b + q / b at these extremes
    close(steady_state(PeriodicSystem([2] * 3, C=1, Q=q, R=1), method).P_pred.ravel(), [b + q / b] * 3)


def test_lqr_weights_may_have_a_longer_period():
    model = PeriodicSystem([1.5, 0.5], 1)
    result = systems.lqr(model, [1, 2, 3, 4], 1)
    close(result.gain, systems.lqr(PeriodicSystem([1.5, 0.5] * 2, 1), [1, 2, 3, 4], 1).gain)
    close(result.multipliers, [np.prod([1.5, 0.5] * 2 - result.gain.ravel())])
    with pytest.raises(ModelError, match="model has 2, Q has 3"):
        systems.lqr(model, [1, 2, 3], 1)


def test_results_plot_and_tabulate_their_own_numbers():
    model = random_model(7, radius=1.1)
    design, regulator = steady_state(model), systems.lqr(model, 1, 1)
    real = systems.error_covariance(changed(model, R=4 * model.R), design)
    for result, loop in ((design, design.predictor_gain @ model.C), (regulator, model.B @ regulator.gain)):
        ax = plt.figure().add_subplot()
        assert result.plot(ax, kind="multipliers") is ax
        circle, opened, closed = (np.hypot(*line.get_data()) for line in ax.lines)
        close(circle, np.ones(361))
        for drawn, A in ((opened, model.A), (closed, model.A - loop)):
            close(np.sort(drawn), np.sort(np.abs(np.linalg.eigvals(monodromy(A)))))
    for ax, line, expected in (
        (design.plot(), 2, design.filter_gain[:, 1, 0]),
        (design.plot(kind="variance"), 1, design.P_filt[:, 1, 1]),
        (regulator.plot(), 2, regulator.gain[:, 0, 2]),
        (regulator.plot(kind="cost"), 1, regulator.cost[:, 1, 1]),
        (real.plot(), 1, real.P_filt[:, 1, 1]),
        (real.plot(), 4, design.P_filt[:, 1, 1]),
    ):
        close(ax.lines[line].get_ydata(), expected)
    plt.close("all")
    close(design.to_pandas()["predictor_gain", "x[1] from y[0]"], design.predictor_gain[:, 1, 0])
    close(regulator.to_pandas()["gain", "u[0] from x[2]"], regulator.gain[:, 0, 2])
    close(real.to_pandas()["var_pred", "x[1]"], real.P_pred[:, 1, 1])
