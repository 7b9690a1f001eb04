"""Samples at their own times, against Gaussian conditioning on matrices from SciPy's exponential."""

import copy
import datetime
import tracemalloc

import control
import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracle import close
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.stats import multivariate_normal

import pkf_blocks as pkf
import systems
from systems import ModelError

F, G = np.array([[0.0, 1, 0], [-4, -0.4, 1], [0, 0, -0.5]]), np.array([[0.0], [1], [0]])
H, W, R = np.array([[1.0, 0, 0], [0, 1, 1]]), np.diag([0.0, 0.3, 0.2]), np.diag([0.05, 0.2])
X0, P0 = np.array([1.0, 0, -1]), np.diag([1.0, 2, 0.5])


def oscillator(dt=0.1, F=F):
    return systems.discretize(control.ss(F, G, H, 0), dt, noise_density=W, R=R)


def decay(density=2.0, R=0.1):
    return systems.discretize(control.ss(-1, 0, 1, 0), 0.5, noise_density=density, R=R)


def step_matrices(h, F=F):
    """For a stable plant Q follows from the stationary covariance, which is safe however stiff it is."""
    A, X = expm(F * h), solve_continuous_lyapunov(F, -W)
    return A, np.linalg.solve(F, (A - np.eye(3)) @ G), X - A @ X @ A.T


def conditioned(t, z, u, F=F):
    """The mean and covariance of the state at each time given all of z, and the log-likelihood."""
    T, mean, cov = len(t), [X0], np.zeros((len(t), 3, len(t), 3))
    cov[0, :, 0] = P0
    for k in range(T - 1):
        A, B, Q = step_matrices(t[k + 1] - t[k], F)
        mean.append(A @ mean[-1] + B @ u[k])
        cov[k + 1, :, : k + 1] = np.einsum("ij,jkl->ikl", A, cov[k, :, : k + 1])
        cov[: k + 1, :, k + 1] = cov[k + 1, :, : k + 1].transpose(1, 2, 0)
        cov[k + 1, :, k + 1] = A @ cov[k, :, k] @ A.T + Q
    mean, cov, seen = np.ravel(mean), cov.reshape(3 * T, 3 * T), ~np.isnan(z.ravel())
    C = np.kron(np.eye(T), H)[seen]
    S, e = C @ cov @ C.T + np.kron(np.eye(T), R)[np.ix_(seen, seen)], z.ravel()[seen] - C @ mean
    K = np.linalg.solve(S, C @ cov).T
    P = (cov - K @ C @ cov).reshape(T, 3, T, 3)
    return (mean + K @ e).reshape(T, 3), np.einsum("kikj->kij", P), multivariate_normal(cov=S).logpdf(e)


def log(steps=25, seed=0):
    """With repeated stamps, one very long interval, and gaps."""
    rng = np.random.default_rng(seed)
    intervals = rng.exponential(0.2, steps) * (rng.random(steps) > 0.15)
    intervals[steps // 2] = 1e6
    z = np.where(rng.random((steps, 2)) < 0.2, np.nan, rng.normal(size=(steps, 2)))
    return np.cumsum(intervals), z, rng.normal(size=(steps, 1))


def test_a_known_answer():
    t, z = [0, 0.3, 0.35, 1.7, 2, 4.5], [1, 0.8, 1.1, -0.2, 0.1, 0.6]
    assert pkf.loglikelihood(decay(), z, P0=1, times=t) == pytest.approx(-5.465992434371, abs=1e-11)
    assert pkf.smooth(decay(), z, P0=1, times=t).x_smooth[0, 0] == pytest.approx(0.93699217, abs=1e-8)


@pytest.mark.parametrize("form", ["covariance", "sqrt"])
@pytest.mark.parametrize("plant", [F, F - np.diag([0, 0, 1e7])], ids=["slow", "stiff"])
def test_every_function_equals_conditioning(form, plant):
    (t, z, u), model = log(), oscillator(F=plant)
    x, P, loglik = conditioned(t, z, u, plant)
    options = {"u": u, "x0": X0, "P0": P0, "times": t, "form": form}
    smoothed, filtered = pkf.smooth(model, z, **options), pkf.estimate(model, z, **options)
    close(smoothed.x_smooth, x, 1e-8)
    close(smoothed.P_smooth, P, 1e-8)
    assert [filtered.loglik, pkf.loglikelihood(model, z, **options)] == pytest.approx([loglik] * 2, abs=1e-7)
    run = pkf.KalmanFilter(model, X0, P0, form=form).run(z, u, times=t)
    for k in (3, 13, 24):
        x, P, _ = conditioned(t[: k + 1], z[: k + 1], u, plant)
        close(run[k], x[-1], 1e-8)
        close(filtered.x_filt[k], x[-1], 1e-8)
        close(filtered.P_filt[k], P[-1], 1e-8)


@pytest.mark.parametrize("given", [20, 21, 25])
def test_a_forecast_goes_on_at_the_times_given_and_then_by_the_models_step(given):
    t, z, u = log()
    z[20:], t[given:] = np.nan, t[given - 1] + 0.1 * np.arange(1, 26 - given)
    x, P, _ = conditioned(t, z, u)
    ahead = pkf.forecast(oscillator(), z[:20], u, X0, P0, steps=5, times=t[:given])
    close(ahead.mean, x[20:] @ H.T, 1e-8)
    close(ahead.cov, H @ P[20:] @ H.T + R, 1e-8)
    close(ahead.to_pandas().index.to_numpy(), t[20:], 1e-14)


@pytest.mark.parametrize("form", ["covariance", "sqrt"])
def test_half_steps_of_any_length(form, level):
    t, z, u = log(60)
    x, P, _ = conditioned(t, z, u)
    by_dt, by_matrices = (pkf.KalmanFilter(oscillator(), X0, P0, form=form) for _ in range(2))
    for k, h in enumerate(np.diff(t)):
        A, B, Q = step_matrices(h)
        if h < 1:  # Van Loan's method, since that difference leaves a tiny Q indefinite
            Q = A @ expm(np.block([[-F, W], [0 * F, F.T]]) * h)[:3, 3:]
        by_dt.correct(z[k])
        by_dt.predict(u[k], dt=h)
        by_matrices.correct(z[k])
        by_matrices.predict(u[k], A=A, B=B, Q=Q)
        if k == 20:
            by_dt = copy.copy(by_dt)
    for block in (by_dt, by_matrices):
        close(block.correct(z[-1]), x[-1], 1e-8)
        close(block.P, P[-1], 1e-8)


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"A": np.full((3, 3), np.nan)}, "A"),
        ({"Q": -np.eye(3)}, "Q"),
        ({"Q": np.array([[1.0, 2, 0], [2, 1, 0], [0, 0, 1]])}, "Q"),
        ({"Q": np.array([[1.0, 0.5, 0], [0, 1, 0], [0, 0, 1]])}, "Q"),
        ({"Q": np.diag([np.inf, 1, 1])}, "Q"),
        ({"dt": -0.1}, "dt must"),
        ({"dt": np.nan}, "dt must"),
    ],
)
def test_a_bad_step_is_refused_also_once_steps_are_compiled(own, message):
    block = pkf.KalmanFilter(oscillator())
    for _ in range(3):
        block.predict(0, dt=0.1)
    before = block.state
    with pytest.raises(ModelError, match=message):
        block.predict(0, **own)
    assert np.array_equal(block.state, before)


def test_runs_join_by_the_next_stamp_and_else_step_by_the_model():
    t, z, u = log()
    whole = pkf.KalmanFilter(oscillator(), X0, P0).run(z, u, times=t)
    block = pkf.KalmanFilter(oscillator(), X0, P0)
    close(np.vstack([block.run(z[:9], u[:9], times=t[:10]), block.run(z[9:], u[9:], times=t[9:])]), whole)
    A, B, _ = step_matrices(0.1)
    close(block.x, A @ whole[-1] + B @ u[-1])


def test_the_models_own_times_give_its_ordinary_result_with_slow_sensors_and_a_diffuse_start():
    model = systems.multirate(oscillator([0.1, 0.3]), [1, 3])
    _, z, u = log(300)
    t, R = np.append(0, np.cumsum(np.resize([0.1, 0.3], 299))), np.full((300, 2), 0.3)
    timed, counted = (pkf.smooth(model, z, u, P0="diffuse", R=R, times=times) for times in (t, None))
    close(timed.x_smooth, counted.x_smooth, 1e-9)
    close(timed.P_smooth, counted.P_smooth, 1e-9)
    blocks = [pkf.KalmanFilter(model, P0="diffuse") for _ in range(2)]
    phase = np.arange(1, 300) % 6
    close(
        blocks[0].run(z[1:], u[1:], phase=phase, times=t[1:]), blocks[1].run(z[1:], u[1:], phase=phase), 1e-9
    )
    close(blocks[0].x, blocks[1].x, 1e-9)
    assert blocks[0].phase == blocks[1].phase


def test_stamps_of_every_kind_are_read_in_seconds():
    ms, z = np.array([0, 300, 350, 1700, 1700, 4500]), [1, 0.8, 1.1, -0.2, 0.1, 0.6]
    elapsed = pd.to_timedelta(ms, "ms")
    dates = pd.Timestamp("2024-03-31 01:59:59", tz="Europe/Berlin") + elapsed  # across a clock change
    expected = pkf.loglikelihood(decay(), z, times=ms / 1000)
    kinds = [
        elapsed,
        dates,
        pd.Series(dates),
        list(dates),
        pl.Series(dates),
        dates.tz_convert(None).to_numpy(),
    ]
    for times in (*kinds, pd.DataFrame({"t": dates}), (ms / 1000)[:, None], list(elapsed.to_pytimedelta())):
        assert pkf.loglikelihood(decay(), z, times=times) == pytest.approx(expected, abs=1e-12)

    table = pd.Series(z, dates)
    with pytest.raises(ModelError, match=r"times=table\.index"):
        pkf.smooth(decay(), table.iloc[:4])
    assert pkf.KalmanFilter(decay()).run(table, times=table.index).index.equals(dates)
    ahead = pkf.forecast(decay(), table, steps=2, times=table.index).to_pandas().index
    assert list(ahead) == [dates[-1] + pd.Timedelta(seconds=s) for s in (0.5, 1)]
    for dt in (datetime.timedelta(milliseconds=300), np.timedelta64(300, "ms"), pd.Timedelta("300ms")):
        block = pkf.KalmanFilter(decay(), 1.0)
        block.predict(dt=dt)
        close(block.x, [np.exp(-0.3)])


def test_what_cannot_be_timed_is_refused_and_changes_nothing():
    block, z = pkf.KalmanFilter(decay()), np.zeros(100_000)
    before, t = block.state, np.arange(100_000.0)
    for bad, message in [(5.0, "falls in row 90000"), (np.nan, "missing or infinite in row 90000")]:
        with pytest.raises(ModelError, match=message):
            block.run(z, times=np.where(t == 90_000, bad, t))
    with pytest.raises(ModelError, match="times has 5 stamps, but z has 3 rows"):
        block.run(z[:3], times=t[:5])
    with pytest.raises(ModelError, match="different orders"):
        block.run(pd.Series([1.0, 2, 3], [2, 0, 1]), times=pd.Series([0.0, 1, 2]))
    assert np.array_equal(block.state, before)

    plain = systems.PeriodicSystem(0.5, C=1, Q=1, R=1)
    for call in (
        lambda: pkf.smooth(plain, [1.0], times=[0]),
        lambda: pkf.KalmanFilter(plain).predict(dt=1.0),
    ):
        with pytest.raises(ModelError, match=r"systems\.discretize"):
            call()
    for other in (pkf.SteadyStateFilter(decay()), pkf.KalmanFilter(decay()) >> pkf.Gain(2.0)):
        with pytest.raises(ModelError, match="cannot take times="):
            other.run([1.0], times=[0])
    unstable = systems.discretize(control.ss(1, 0, 1, 0), 0.5, noise_density=1, R=1)
    with pytest.raises(ModelError, match=r"times\[1\] is followed by an interval of 1e\+06"):
        pkf.estimate(unstable, [0.0, 0, 0], P0=1, times=[0, 1, 1e6 + 1])


def test_stamps_in_another_unit_or_too_coarse_get_a_warning():
    z, t = np.zeros(20), 0.5 * np.arange(20)
    for times in (1000 * t, pd.date_range("2024", periods=20)):
        with pytest.warns(UserWarning, match="plant's unit of time"):
            pkf.smooth(decay(), z, times=times)
    for times in ((1.7e9 + t).astype("f4"), pl.Series(1.7e9 + t, dtype=pl.Float32)):
        with pytest.warns(UserWarning, match="multiples of 128"):
            pkf.KalmanFilter(decay()).run(z, times=times)
    pkf.smooth(decay(), z, times=t.astype("f4"))
    with pytest.raises(ModelError, match="must hold numbers"):
        pkf.smooth(decay(), z, times=t > 3)


def test_a_run_needs_no_memory_beyond_its_output():
    block, extra = pkf.KalmanFilter(decay()), []
    for steps in (200_000, 600_000):
        z, t = np.zeros(steps), np.arange(steps) * 0.37
        block.run(z[:10], times=t[:10])
        tracemalloc.start()
        size = block.run(z, times=t).nbytes
        extra.append(tracemalloc.get_traced_memory()[1] - size)
        tracemalloc.stop()
    assert extra[1] < extra[0] + 400_000  # a byte for each further row


def test_a_fit_finds_the_noise_and_keeps_its_times(tmp_path):
    rng = np.random.default_rng(1)
    t, x = np.cumsum(rng.exponential(0.3, 1500)), [0.0]
    for h in np.diff(t):
        x.append(np.exp(-h) * x[-1] + np.sqrt(1 - np.exp(-2 * h)) * rng.normal())
    stamps = pd.Timestamp("2024-01-01", tz="Asia/Tokyo") + pd.to_timedelta(t, "s")
    z = pd.Series(x + np.sqrt(0.1) * rng.normal(size=len(t)), stamps)
    fit = pkf.fit(lambda v: decay(*v), [1.0, 1.0], z, times=z.index)
    assert fit.converged and (np.abs(fit.params - [2.0, 0.1]) < 3 * fit.stderr).all()
    pkf.save(fit, tmp_path / "fit.npz")
    loaded = pkf.load(tmp_path / "fit.npz")
    close(loaded.smooth().x_smooth, pkf.smooth(fit.model, z, times=t).x_smooth, 1e-6)
    assert loaded.forecast(2).to_pandas().index[0] == stamps[-1] + pd.Timedelta("500ms")
