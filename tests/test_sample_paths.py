"""`sample_paths` against dense Gaussian conditioning, jointly over all rows, states and channels.

A path is affine in its normal draws. Unit vectors in their place therefore give its mean and its covariance
exactly, and the comparison needs no sampling error.
"""

import control
import numpy as np
import pandas as pd
import pytest
from oracle import Dense, changed, close, in_units, random_model, record

import pkf_blocks as pkf
import systems
from pkf_blocks._filters import passes
from systems import ModelError, PeriodicSystem

COUNT = 500


class UnitDraws(np.random.Generator):
    """Path 0 gets zeros, and path j a one in the j-th of its draws."""

    def __init__(self):
        super().__init__(np.random.PCG64(0))
        self.used = 1

    def standard_normal(self, shape):
        each = shape[:-2] + shape[-1:]
        first, self.used = self.used, self.used + int(np.prod(each))
        assert self.used <= COUNT
        return np.moveaxis(np.eye(COUNT)[:, first : self.used].reshape(COUNT, *each), 0, -2)


def flat(paths):
    return np.hstack([paths.x.reshape(len(paths.x), -1), paths.z.reshape(len(paths.z), -1)])


def moments(*arguments, **options):
    values = flat(pkf.sample_paths(*arguments, count=COUNT, rng=UnitDraws(), **options))
    return values[0], (values - values[0]).T @ (values - values[0])


def conditioned(model, z, u=None, x0=None, P0=None, steps=0):
    """States with an infinite variance in P0 are unknown constants, found by generalised least squares."""
    finite = None if P0 is None else np.where(np.isinf(P0), 0, P0)
    dense = Dense(model, np.vstack([z, np.full((steps, model.noutputs), np.nan)]), u, x0, finite)
    mean, X = (np.concatenate(part) for part in zip(*dense.states[:-1], *dense.outputs, strict=True))
    (error, Z), unknown = dense._data(len(z)), [] if P0 is None else np.flatnonzero(np.isinf(P0.diagonal()))
    weights = np.linalg.inv(Z @ dense.cov @ Z.T)
    gain, H = X @ dense.cov @ Z.T @ weights, Z[:, unknown]
    gain += (X - gain @ Z)[:, unknown] @ np.linalg.solve(H.T @ weights @ H, H.T @ weights)
    return mean + gain @ error, (X - gain @ Z) @ dense.cov @ (X - gain @ Z).T


def agree(found, expected, tolerance=1e-9):
    close(found[0], expected[0], tolerance), close(found[1], expected[1], tolerance)


MODELS = {
    "correlated noise": random_model(0),
    "correlated channels": random_model(1, cross=False),
    "more channels than states": random_model(2, n=1, m=3),
    "exact readings": changed(random_model(3, cross=False), R=0),
    "no process noise": changed(random_model(4, cross=False), Q=0),
    "one noise for both": PeriodicSystem([0.9, -0.4], 1, C=1, G=0.5, Q=1, N=1, R=1),
    "ARMA": systems.from_arma(systems.PeriodicARMA([[0.9, 0.1], [-0.4, 0.2]], [[0.3, 0.5]], mean=[1, 5])),
}


@pytest.mark.parametrize("steps", [0, 4])
@pytest.mark.parametrize("model", MODELS.values(), ids=list(MODELS))
def test_joint_distribution(model, steps):
    (z, u), x0 = record(model, 10 + steps, gaps=0.3), np.arange(model.nstates)
    z, P0 = z[:10], np.eye(model.nstates) + 0.5
    z[9, 0] = np.nan
    agree(moments(model, z, u, x0, P0, steps=steps), conditioned(model, z, u, x0, P0, steps))


def test_a_stationary_start_in_chunks_and_in_any_units(monkeypatch):
    model, unit = random_model(5), np.array([1e-9, 1.0, 1e7])
    z, u = record(model, 14, gaps=0.3)
    monkeypatch.setattr(passes, "spans", lambda r, *_: [slice(k, k + 2) for k in range(0, len(r.z), 2)])
    mean, cov = moments(in_units(model, unit, unit[:2]), z[:10] * unit[:2], u, steps=4)
    units = np.r_[np.tile(unit, 14), np.tile(unit[:2], 14)]
    agree((mean / units, cov / np.outer(units, units)), conditioned(model, z[:10], u, steps=4))


@pytest.mark.parametrize("variances", [[np.inf] * 3, [2.0, np.inf, 0.0]])
@pytest.mark.parametrize("model", [random_model(6), systems.seasonal(3, 1, drift=0, R=1, level=0.1)])
def test_a_diffuse_start(model, variances):
    z, u = record(model, 12, gaps=0.3)
    z[:2] = np.nan
    expected = conditioned(model, z[:9], u, None, np.diag(variances), 3)
    agree(moments(model, z[:9], u, P0=np.diag(variances), steps=3), expected)


def test_a_long_record_of_an_unstable_plant_agrees_with_the_smoother():
    model = PeriodicSystem(np.diag([1.2, 0.5]), C=[[1, 1]], Q=np.diag([0, 1]), R=1)
    z = np.random.default_rng(0).normal(size=150)
    z[:70] = np.nan
    (mean, cov), smoothed = (
        moments(model, z, P0=np.diag([np.inf, 1])),
        pkf.smooth(model, z, P0=np.diag([np.inf, 1])),
    )
    close(mean[:300], smoothed.x_smooth.ravel())
    close(cov.diagonal()[:300], smoothed.P_smooth.diagonal(0, 1, 2).ravel())


def test_own_phases_and_noises():
    model, rng = random_model(7, cross=False, r=0), np.random.default_rng(0)
    phase, z, R = rng.integers(3, size=10), rng.normal(size=(8, 2)), rng.uniform(0.5, 2, (8, 2))
    z[[2, 5], [0, 1]] = R[5, 1] = np.nan
    by_row = {key: getattr(model, key)[phase] for key in ("A", "C", "Q", "R", "G", "offset", "sampled")}
    by_row["R"][:8] = np.where(np.isnan(R), model.R[phase[:8]].diagonal(0, 1, 2), R)[:, None] * np.eye(2)
    found = moments(model, z, P0=1, steps=2, phase=phase[:8], future_phase=phase[8:], R=R)
    agree(found, conditioned(PeriodicSystem(**by_row), z, P0=np.eye(3), steps=2))


def test_samples_at_their_own_times():
    plant = control.ss([[0, 1], [-4, -0.3]], [[0], [1]], [[1, 0]], 0)
    times, noises = (
        np.cumsum(np.random.default_rng(0).uniform(0.1, 1, 11)),
        {"noise_density": np.eye(2), "R": 1},
    )
    uneven = systems.discretize(plant, np.diff(times), **noises)
    z, u = record(uneven, 10, gaps=0.3)
    found = moments(systems.discretize(plant, [0.5], **noises), z[:7], u, P0=1, steps=3, times=times[:10])
    agree(found, conditioned(uneven, z[:7], u, P0=np.eye(2), steps=3))


def test_random_draws_have_that_distribution_and_keep_the_readings():
    model = MODELS["correlated noise"]
    z, u = record(model, 8, gaps=0.3)
    paths = pkf.sample_paths(model, z[:6], u, count=20_000, steps=2, rng=0)
    mean, cov = conditioned(model, z[:6], u, steps=2)
    was_read, deviation = ~np.isnan(z[:6]), np.sqrt(cov.diagonal()) + 1e-6
    assert (paths.z[:, :6][:, was_read] == z[:6][was_read]).all()
    assert (np.abs(flat(paths).mean(axis=0) - mean) < 0.03 * deviation).all()
    assert (np.abs(np.cov(flat(paths).T) - cov) < 0.04 * np.outer(deviation, deviation)).all()
    close(*(pkf.sample_paths(model, z, u, count=2, rng=1).z for _ in range(2)), 0)


def test_a_fit_with_dates_and_a_trend():
    dates = pd.date_range("2000-07-01", periods=42, freq="QS", name="quarter")
    y = pd.Series(np.random.default_rng(0).normal(size=42) + 0.5 * np.arange(42) + 3 * dates.quarter, dates)
    y.iloc[7] = np.nan
    fit = pkf.fit_parma(y[:39].rename("sales"), "quarter", 1, harmonics={"ar": 0, "variance": 0}, trend=True)
    paths = pkf.sample_paths(fit, y[:39].rename("sales"), count=COUNT, steps=3, rng=UnitDraws())
    ahead, frame = fit.forecast(3), paths.to_pandas()
    close(paths.z[0, 39:], ahead.mean), close(paths.z[0, :39], fit.smooth().z_smooth)
    close(((paths.z - paths.z[0])[:, 39:] ** 2).sum(axis=0), ahead.cov[:, 0])
    assert frame.index.names == ["path", "quarter"] and frame.loc[5].index.tolist() == dates.tolist()
    close(frame.loc[5]["z"], paths.z[5], 0)
    ax = paths.plot(count=5, history=8)
    assert (len(ax.lines), len(ax.lines[0].get_xdata()), ax.get_ylabel()) == (6, 11, "sales")
    close(paths.plot(states=0, count=1).lines[0].get_ydata(), paths.x[0, :, 0], 0)


@pytest.mark.parametrize(
    "index",
    [
        ["2001-10", "2001-11", "2001-12"],
        pd.MultiIndex.from_product([[2001], [10, 11, 12]], names=["year", "month"]),
    ],
)
def test_dates_in_other_forms_continue_as_timestamps(index):
    model = PeriodicSystem(0.5, C=1, Q=1, R=1, calendar="month")
    frame = pkf.sample_paths(model, pd.Series([1.0, 2.0, 3.0], index), count=1, steps=2).to_pandas()
    assert frame.loc[0].index.tolist() == pd.date_range("2001-10", periods=5, freq="MS").tolist()


def test_without_a_record_the_paths_are_simulations():
    model = PeriodicSystem([0.9, 0.5], C=1, Q=1, R=2)
    agree(moments(model, np.empty((0, 1)), steps=3), moments(model, np.full(3, np.nan)))
    assert pkf.sample_paths(model, [], count=2).to_pandas().shape == (0, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 0}, "count"),
        ({"count": 10**9}, "Lower count"),
        ({"steps": -1}, "steps"),
        ({"rng": "a"}, "rng"),
        ({"steps": 2, "u": np.ones(4)}, "future inputs"),
        ({"P0": "diffuse"}, "undetermined"),
        ({"P0": "diffuse", "steps": 2}, "undetermined"),
        ({"z": [1, 2, np.inf, 3]}, r"z\[2"),
    ],
)
def test_bad_arguments(options, message):
    model = PeriodicSystem(0.5 * np.eye(2), [[1], [0]], [[1, 0]], Q=1, R=1)
    with pytest.raises(ModelError, match=message):
        pkf.sample_paths(model, **{"z": np.ones(4), "u": 0, "count": 3} | options)
