"""The extended and unscented filters, against dense conditioning, filterpy and Monte Carlo."""

import control
import numpy as np
import pandas as pd
import pytest
from nonlinear_plants import (
    DT,
    FILTERS,
    P0,
    X0,
    Q,
    R,
    boat,
    disguised,
    move,
    move_slopes,
    radar,
    radar_slopes,
    voyage,
)
from oracle import Dense, changed, close, random_model, record
from scipy.integrate import solve_ivp

import pkf_blocks as pkf
import systems
from systems import NonlinearModel

both = pytest.mark.parametrize("method", FILTERS)


def linear_pair(seed=0, **changes):
    model = changed(random_model(seed, p=1, cross=False, mask=False, offset=False), G=None, **changes)
    twin = NonlinearModel(disguised(model[0]), Q=model.Q, R=model.R, every=[1, 2])
    return systems.multirate(model, [1, 2]), twin


@both
@pytest.mark.parametrize("start", [np.diag([1.0, 2, 3]), np.ones((3, 3)), np.zeros((3, 3))])
def test_a_linear_plant_gives_dense_conditioning(method, start):
    model, twin = linear_pair()
    (z, u), x0 = record(model, 12, gaps=0.2), np.array([1.0, 0, -2])
    dense, arguments = Dense(model, z, u, x0, start), (twin, z, u, x0, start)
    result, smoothed = pkf.estimate(*arguments, method=method), pkf.smooth(*arguments, method=method)
    found = result.x_filt, result.P_filt, smoothed.x_smooth, smoothed.P_smooth
    for ours, right in zip(found, (*dense.filtered(), *dense.smoothed()), strict=True):
        close(ours, right, 1e-9)
    close(FILTERS[method](twin, x0, start).run(z, u), dense.filtered()[0], 1e-9)
    close([result.loglik, pkf.loglikelihood(*arguments, method=method)], [dense.loglik()] * 2, 1e-9)
    exact = pkf.smooth(model, z, u, x0, start)
    close(smoothed.z_smooth, exact.z_smooth, 1e-9), close(smoothed.z_cov, exact.z_cov, 1e-9)

    ahead = pkf.forecast(twin, z[:9], u, x0, start, steps=3, method=method)
    for k in range(3):
        (
            close(ahead.mean[k], dense.output(9 + k, 9)[0], 1e-9),
            close(ahead.cov[k], dense.output(9 + k, 9)[1], 1e-9),
        )


@both
def test_halves_gates_own_noise_and_assignment_are_the_exact_filters(method):
    model, twin = linear_pair(1, R=np.diag([0.5, 2]))
    blocks = pkf.KalmanFilter(model, P0=1, gate=3), FILTERS[method](twin, P0=1, gate=3)
    calls = [
        lambda f: f.correct([1, np.nan], [0.5], R=[0.1, np.nan]),
        lambda f: f.correct([np.nan, 2]),
        lambda f: f.predict([1.0]),
        lambda f: f.step([50, 0], [0.2]),
        lambda f: f.predict([0.0]),
        lambda f: f.step([0, 1], [0.1], R=[[1, 0.5], [0.5, 2]], phase=0),
        lambda f: setattr(f, "phase", 0),
        lambda f: f.correct([np.nan, -1], [0.3]),
        lambda f: setattr(f, "x", [1, 2, 3]),
        lambda f: setattr(f, "P", 2.0),
        lambda f: f.predict(),
        lambda f: f.run([[1, 2], [3, np.nan]], [0, 1], R=[[1, 2], [3, 4]]),
        lambda f: f.reset(),
    ]
    for call in calls:
        for block in blocks:
            call(block)
        for name in ("x", "P", "innovation", "phase", "rejected", "rejections"):
            close(*(1.0 * getattr(block, name) for block in blocks[::-1]), 1e-9)


@both
def test_a_huge_prior_falls_back_on_square_roots(method):
    model, twin = linear_pair(2)
    z, u = record(model, 10)
    right = pkf.smooth(model, z, u, P0="diffuse")
    close(pkf.smooth(twin, z, u, P0=1e12, method=method).x_smooth, right.x_smooth, 1e-6)
    close(FILTERS[method](twin, P0=1e12, form="sqrt").run(z, u)[-1], right.x_smooth[-1], 1e-6)


CONTINUOUS = {
    "oscillator": [[0, 1, 0], [-4, -0.2, 1], [0, 0, -1]],
    "integrators": np.eye(3, k=1),
    "stiff": [[-0.5, 1, 0], [0, -1, 1e5], [0, 0, -1e5]],
}


@both
@pytest.mark.parametrize("key", CONTINUOUS)
def test_a_linear_continuous_plant_at_its_own_times(method, key):
    plant = control.ss(CONTINUOUS[key], [[0], [0], [1]], [[1, 0, 0]], 0)
    noise = {"noise_density": np.diag([0, 0, 0.5]), "R": 0.1}
    model, twin = systems.discretize(plant, 0.2, **noise), NonlinearModel(disguised(plant), dt=0.2, **noise)
    times, z, u = [1, 1.3, 1.3, 1.31, 9], [1, 0.8, 0.7, 1.1, -0.2], [1, -1, 2, 0.1, 0]
    right, found = (pkf.smooth(each, z, u, P0=1, times=times, method=method) for each in (model, twin))
    close(found.x_smooth, right.x_smooth, 1e-7), close(found.P_smooth, right.P_smooth, 1e-7)


@both
def test_a_known_answer_with_dates_intervals_and_a_forecast(method):
    decay = control.nlsys(lambda t, x, u, _: -x, states=1, inputs=0)
    model = NonlinearModel(decay, dt=0.5, noise_density=2, R=0.1)
    times, z = np.array([0, 0.3, 0.35, 1.7, 2, 4.5]), [1, 0.8, 1.1, -0.2, 0.1, 0.6]
    table = pd.Series(z, pd.Timestamp("2024-05-01") + pd.to_timedelta(times, "s"))
    options = {"P0": 1, "method": method}
    assert pkf.loglikelihood(model, z, times=times, **options) == pytest.approx(-5.465992434371, abs=1e-8)
    assert pkf.smooth(model, table, times=table.index, **options).x_smooth[0, 0] == pytest.approx(0.93699217)

    live, whole = FILTERS[method](model, P0=1), FILTERS[method](model, P0=1)
    for reading, interval in zip(z, np.diff(times, append=5), strict=True):
        last, _ = live.correct(reading), live.predict(dt=interval)
    close(whole.run(table, times=table.index).to_numpy()[-1], last)
    assert whole.time == pytest.approx(5) and live.time == pytest.approx(5)
    ahead = pkf.forecast(model, z, steps=2, times=[*times, 6], **options)
    close(ahead.mean[:, 0], last * np.exp([-1.5, -2]), 1e-8)
    assert list(ahead.to_pandas().index) == [6, 6.5]


def test_the_plant_is_given_each_rows_time():
    clock = control.nlsys(
        lambda t, x, u, _: [np.cos(t)], lambda t, x, u, _: x + t, states=1, inputs=0, outputs=1
    )
    model, gaps = NonlinearModel(clock, dt=0.25, R=1, Q=0.5), np.full(3, np.nan)
    close(model.simulate(3, rng=0).x[0], [0])
    close(pkf.estimate(model, gaps, P0=0).x_pred[:, 0], np.sin([0, 0.25, 0.5]), 1e-8)
    result = pkf.estimate(model, [np.nan, np.nan, 0], P0=0, times=[2, 2, 3])
    close(result.innovations[2], [np.sin(2) - np.sin(3) - 3], 1e-8)
    close(result.P_pred[:, 0, 0], [0, 0, 2])  # Q is in proportion to the interval


def short_way(a, b):
    return np.array([a[0] - b[0], np.angle(np.exp(1j * (a[1] - b[1])))])


@pytest.mark.parametrize("jacobians", [None, (move_slopes, radar_slopes), (None, radar_slopes)])
def test_the_extended_filter_equals_filterpys_across_the_cut_at_pi(jacobians):
    kalman, (_, z, u) = pytest.importorskip("filterpy.kalman"), voyage()
    assert np.abs(np.diff(z[:, 1])).max() > 6
    peer, block = (
        kalman.ExtendedKalmanFilter(4, 2),
        pkf.ExtendedKalmanFilter(boat(jacobians=jacobians), X0, P0),
    )
    peer.x, peer.P, peer.Q, peer.R = X0, P0, Q, R
    for sample, turn in zip(z, u, strict=True):
        slopes, value = (lambda x, f=f: f(0, x, 0, 0) for f in (radar_slopes, radar))
        peer.update(sample, slopes, value, residual=short_way)
        close(block.correct(sample), peer.x, 1e-9), close(block.P, peer.P, 1e-8)
        close(block.innovation, peer.y, 1e-6)
        peer.F, moved = move_slopes(0, peer.x, turn, 0), move(0, peer.x, turn, 0)
        peer.predict(), block.predict(turn)
        peer.x = moved


@pytest.mark.parametrize("weights", [(1, 2, 0), (0.1, 2, -1), (1, 1, 1)])
def test_the_unscented_filter_and_smoother_equal_filterpys(weights):
    kalman, (_, z, _) = pytest.importorskip("filterpy.kalman"), voyage()
    points, u = kalman.MerweScaledSigmaPoints(4, *weights), np.full((len(z), 1), 0.01)

    def mean(values, shares):
        return values[0] + shares @ [short_way(value, values[0]) for value in values]

    functions = {"hx": lambda x: radar(0, x, 0, 0), "fx": lambda x, dt: move(0, x, u[0], 0)}
    peer = kalman.UnscentedKalmanFilter(
        4, 2, DT, points=points, z_mean_fn=mean, residual_z=short_way, **functions
    )
    peer.x, peer.P, peer.Q, peer.R, kept = X0, P0, Q, R, []
    options = dict(zip(("alpha", "beta", "kappa"), weights, strict=True))
    block = pkf.UnscentedKalmanFilter(boat(), X0, P0, **options)
    for sample in z:
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)
        peer.update(sample)
        close(block.correct(sample), peer.x, 1e-10), close(block.P, peer.P, 1e-9)
        kept.append((peer.x, peer.P))
        peer.predict(), block.predict(u[0])
    if weights == (1, 2, 0):
        x, P, _ = peer.rts_smoother(*map(np.array, zip(*kept, strict=True)))
        smoothed = pkf.smooth(boat(), z, u, X0, P0, method="unscented")
        close(smoothed.x_smooth, x, 1e-10), close(smoothed.P_smooth, P, 1e-9)
        close(smoothed.z_smooth, [radar(0, state, 0, 0) for state in x])


def test_a_continuous_step_follows_the_variational_equations():
    def rate(t, x, u, params):
        return np.array([x[1], params["mu"] * (1 - x[0] ** 2) * x[1] - x[0]])

    def moments(t, y, mu):
        J = np.array([[0, 1], [-2 * mu * y[0] * y[1] - 1, mu * (1 - y[0] ** 2)]])
        spread = J @ y[2:].reshape(2, 2)
        return [*rate(t, y, 0, {"mu": mu}), *(spread + spread.T + np.diag([0, 0.1])).ravel()]

    for mu, interval in ((1, 0.3), (1, 7), (1e3, 2)):
        plant = control.nlsys(rate, states=2, inputs=0)
        model = NonlinearModel(plant, dt=interval, noise_density=np.diag([0, 0.1]), R=1, params={"mu": mu})
        block = pkf.ExtendedKalmanFilter(model, [2, 0], 0.01)
        block.predict()
        start = [2, 0, 0.01, 0, 0, 0.01]
        right = solve_ivp(moments, (0, interval), start, "LSODA", args=(mu,), rtol=1e-12, atol=1e-14).y[:, -1]
        close(block.x, right[:2], 1e-8), close(block.P.ravel(), right[2:], 1e-7)


@both
def test_covariances_are_honest(method):
    """The squared error over its covariance has the mean n = 4, here within 3.5 standard errors."""
    rng, scores = np.random.default_rng(1), []
    for seed in range(40):
        x, z, u = voyage(20, seed, rng.multivariate_normal(X0, P0))
        result = pkf.smooth(boat(), z, u, X0, P0, method=method)
        errors = (result.x_smooth - x)[[0, 10, 19], :, None]  # the last is the filter's own
        scores.append((errors * np.linalg.solve(result.P_smooth[[0, 10, 19]], errors)).sum(axis=(1, 2)))
    assert (np.abs(np.mean(scores, axis=0) - 4) < 3.5 * np.sqrt(8 / 40)).all()
    assert abs(np.mean(scores) - 4) < 0.8


@both
def test_units_and_a_far_origin_do_not_matter(method):
    (_, z, u), units, origin = voyage(15), np.array([1e-6, 1e3, 1e-9, 1e9]), np.array([0, 5e9, 0, 0])
    model = boat(
        lambda t, x, u, p: move(t, (x - origin) / units, u, p) * units + origin,
        lambda t, x, u, p: radar(t, (x - origin) / units, u, p),
        Q=Q * np.outer(units, units),
    )
    found = FILTERS[method](model, X0 * units + origin, P0 * np.outer(units, units)).run(z, u)
    close((found - origin) / units, FILTERS[method](boat(), X0, P0).run(z, u), 1e-5)


def test_differences_under_a_vague_prior_and_at_the_edge_of_a_domain():
    plant = control.nlsys(
        lambda t, x, u, _: x, lambda t, x, u, _: [np.sin(x[0]), np.sqrt(x[1])], states=2, dt=1
    )
    result = pkf.estimate(
        NonlinearModel(plant, R=np.eye(2)), [[0, 0.01]], x0=[0, 1e-4], P0=np.diag([1e9, 100])
    )
    close(result.innovation_cov[0].diagonal() / [1e9, 100 * 50**2], [1, 1], 1e-5)


@both
def test_an_update_function_may_wrap_its_heading(method):
    def wrapping(t, x, u, params):
        moved = move(t, x, u, params)
        return np.where(np.arange(4) == 2, moved % (2 * np.pi), moved)

    start = np.array([20, 6, -0.01, 1])
    _, z, u = voyage(10, x0=start)
    right, found = (pkf.smooth(model, z, u, start, P0, method=method) for model in (boat(), boat(wrapping)))
    close(np.exp(1j * found.x_smooth), np.exp(1j * right.x_smooth), 1e-7)
    close(found.P_smooth, right.P_smooth, 1e-7)


def test_sigma_points_may_span_more_than_a_turn():
    compass = NonlinearModel(control.nlsys(lambda t, x, u, _: x, states=1, dt=1), R=0.01, angles=0)
    close(pkf.UnscentedKalmanFilter(compass, 0, 36).step(2 * np.pi + 1), [36 / 36.01])


def test_simulate_draws_the_linear_models_noise():
    (model, twin), u = linear_pair(), np.ones(6)
    close(twin.simulate(6, u, [1, 2, 3], rng=4).z, model.simulate(6, u, [1, 2, 3], rng=4).z)
    decay = NonlinearModel(control.nlsys(lambda t, x, u, _: -x, states=1), dt=0.1, noise_density=2, R=0.25)
    drawn = decay.simulate(1000, rng=0)
    assert np.var(drawn.x[1:] - np.exp(-0.1) * drawn.x[:-1]) == pytest.approx(1 - np.exp(-0.2), rel=0.12)
    assert np.var(drawn.z - drawn.x) == pytest.approx(0.25, rel=0.12) and drawn.to_pandas().shape == (1000, 2)


@both
def test_a_fit_equals_that_of_the_linear_model(method):
    def linear(v):
        return systems.PeriodicSystem(v[0], C=1, Q=v[1], R=0.1)

    def twin(v):
        plant = control.nlsys(lambda t, x, u, p: p["a"] * x, states=1, dt=1)
        return NonlinearModel(plant, Q=v[1], R=0.1, params={"a": v[0]})

    z = linear([-0.6, 1]).simulate(40, rng=0).z
    right, found = (pkf.fit(build, [0.2, 0.5], z, P0=2, method=method) for build in (linear, twin))
    assert found.converged and method in found.summary()
    close(found.params, right.params, 1e-3), close(found.stderr, right.stderr, 1e-2)
    close(found.forecast(2).cov, right.forecast(2).cov, 1e-3), close(found.aic, right.aic, 1e-7)
    close(pkf.smooth(found, z).x_smooth, right.smooth().x_smooth, 1e-3)
    assert found.whiteness(3).to_pandas().shape == right.whiteness(3).to_pandas().shape
