"""Smoothing blocks, and estimation from delayed and late samples."""

import numpy as np
import pytest
from oracle import Dense, changed, close, random_model, record

from pkf_blocks import (
    FixedLagSmoother,
    FixedPointSmoother,
    KalmanFilter,
    LateMeasurementFilter,
    RandomDelayFilter,
)
from systems import ModelError, PeriodicARMA, PeriodicSystem, from_arma, from_covariance, with_random_delay

MODELS = [
    random_model(1),
    random_model(2, 2, 3, 2, 4),
    from_arma(PeriodicARMA([[1.2, -0.3], [0.4, 0.1]], [[0.5]])),
]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("size", [0, 1, 5, 40])
@pytest.mark.parametrize("kind", [FixedLagSmoother, FixedPointSmoother])
@pytest.mark.fixed_where(model=MODELS[:1], kind=[FixedLagSmoother])
def test_smoothers_are_dense_conditioning(kind, size, model, level):
    (z, u), x0 = record(model, 16, gaps=0.2), np.ones(model.nstates)
    dense, block = Dense(model, z, u, x0), kind(model, size, x0)
    x, P = dense.each(
        lambda k: dense.state(max(k - size, 0) if kind is FixedLagSmoother else min(k, size), k + 1)
    )
    close(block.run(z, u), x)
    block.reset()
    found = []
    for k in range(16):
        if k % 2:
            block.step(z[k], None if u is None else u[k])
            found.append((block.x, block.P))
        else:
            found.append((block.correct(z[k], None if u is None else u[k]), block.P))
            block.predict()
    close([pair[0] for pair in found], x)
    close([pair[1] for pair in found], P)


def test_fixed_lag_over_many_chunks():
    model = random_model(3, 4, 2, radius=0.5)
    z, u = record(model, 9000, gaps=0.1)
    expected = Dense(model, z[-90:], u[-90:]).state(86, 90)[0]
    close(FixedLagSmoother(model, 3).run(z, u)[-1], expected)


@pytest.mark.parametrize(
    ("R", "chance", "variances"),
    [
        (0.09, 0, (0.04701680, 0.03915498, 0.03796638)),
        (0.09, 0.1, (0.06018825, 0.05019127, 0.04813282)),
        (0.09, 0.5, (0.11280912, 0.09747025, 0.09183933)),
        (0.09, 1, (0.09844572, 0.04670958, 0.03797924)),
        (0.01, 0.3, (0.05999824, 0.05166022, 0.05040083)),
    ],
)
def test_nakamoris_example_corrected(R, chance, variances):
    model = from_covariance([[0, 1], [0.8, 0.1]], [1, 0], [[0.25, 0.125], [0.125, 0.25]], R)
    for lag, variance in zip((0, 2, 5), variances, strict=True):
        block = RandomDelayFilter(model, chance, lag)
        block.run(np.zeros(99))
        block.correct(0)
        assert abs(block.P[0, 0] - variance) < 1e-8


def wiener_hopf(model, chance, z):
    """The best linear estimate of x[j] from z[0..k], from the second moments of the delayed samples."""
    steps, m = z.shape
    dense = Dense(model.shift(-1), np.zeros((steps + 1, m)))  # from one step before the first sample
    means, maps = (np.array(part) for part in zip(*dense.outputs, strict=True))
    q = np.resize(chance, steps)[:, None]
    mean = (1 - q) * means[1:] + q * means[:-1]
    Z = ((1 - q[..., None]) * maps[1:] + q[..., None] * maps[:-1]).reshape(steps * m, -1)
    cov = Z @ dense.cov @ Z.T
    for k in range(steps):  # one sample is one or the other, never a blend
        raw = [maps[i] @ dense.cov @ maps[i].T + np.outer(means[i], means[i]) for i in (k + 1, k)]
        cov[k * m : (k + 1) * m, k * m : (k + 1) * m] = (
            (1 - q[k]) * raw[0] + q[k] * raw[1] - np.outer(mean[k], mean[k])
        )

    def best(j, k):
        X, used = dense.states[j + 1][1], slice((k + 1) * m)
        cross = X @ dense.cov @ Z[used].T
        gain = np.linalg.solve(cov[used, used], cross.T).T
        return gain @ (z - mean).ravel()[used], X @ dense.cov @ X.T - gain @ cross.T

    return best


@pytest.mark.parametrize("chance", [0, 0.3, 1, [0.1, 1, 0.6]])
@pytest.mark.parametrize("lag", [0, 3])
def test_random_delay_is_the_wiener_hopf_solution(lag, chance):
    model = random_model(4, r=0, mask=False)
    z = record(model, 14)[0]
    best, block = wiener_hopf(model, chance, z), RandomDelayFilter(model, chance, lag)
    close(block.run(z[:13]), [best(max(k - lag, 0), k)[0] for k in range(13)])
    block.correct(z[13])
    close(block.P, best(13 - lag, 13)[1])
    block.predict()
    assert block.x.shape == (3,)
    point = FixedPointSmoother(with_random_delay(model, chance), lag)
    close(point.run(z)[:, :3], [best(min(k, lag), k)[0] for k in range(14)])
    if chance == 0:
        close(RandomDelayFilter(model, 0, lag).run(z), FixedLagSmoother(model, lag).run(z))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("lag", [0, 2])
def test_a_sample_that_surely_repeats_adds_nothing(lag, seed):
    model = random_model(seed, 3, 2, 0, 2, radius=0.6, mask=False)
    z = record(model, 60)[0]
    received, z[1::2] = np.repeat(z[::2], 2, axis=0), np.nan
    dense = Dense(model, z)
    close(RandomDelayFilter(model, [0, 1], lag).run(received)[-1], dense.state(59 - lag, 60)[0])
    close(
        KalmanFilter(with_random_delay(model, [0, 1]), form="sqrt").run(received)[-1, :3],
        dense.state(59, 60)[0],
    )


def test_models_outside_the_theory_are_refused():
    for model in (random_model(1, mask=False), PeriodicSystem(1, C=1, Q=1, R=1)):
        with pytest.raises(ModelError, match="LateMeasurementFilter"):
            RandomDelayFilter(model, 0.1)


@pytest.mark.parametrize("halves", [False, True])
@pytest.mark.parametrize("max_age", [0, 4])
def test_late_samples_count_as_if_on_time(max_age, halves):
    model = changed(random_model(5), D=None)
    z, u = record(model, 30)
    arrival = np.arange(30)[:, None] + np.random.default_rng(0).integers(-1, max_age + 1, z.shape)
    block = LateMeasurementFilter(model, max_age)
    size = len(block.state)
    for k in range(30):
        first = np.where(arrival[k] < k, z[k], np.nan)
        latest = block.correct(first) if halves else block.step(first, u[k])
        for j, channel in np.argwhere(arrival[: k + 1] == k)[::-1]:
            latest = block.insert(np.where(np.arange(2) == channel, z[j], np.nan), k - j)
        if halves:
            block.predict(u[k])
        dense = Dense(model, np.where(arrival <= k, z, np.nan), u)
        if dense.seen[: k + 1].any():
            close(latest, dense.state(k, k + 1)[0])
            close(block.P, dense.state(k + 1, k + 1)[1])
    assert len(block.state) == size


def test_a_late_sample_after_a_long_run():
    model = random_model(5, 4, 2, mask=False)
    z, u = record(model, 500)
    expected, block, late = KalmanFilter(model).run(z, u)[-1], LateMeasurementFilter(model, 7), z[492].copy()
    z[492] = np.nan
    block.run(z, u)
    close(block.insert(late, 7), expected)


def test_refused_insertions_change_nothing():
    block = LateMeasurementFilter(random_model(5, r=0, mask=False), 3)
    block.run([[1, np.nan], [np.nan, np.nan]])
    before = block.state
    for z, age, words in [
        ([1, 1], 4, "max_age is 3"),
        ([1, 1], 2, "before the first"),
        ([1, 1], 1, "repeats channel 0"),
        ([np.inf, 1], 0, "infinite"),
        ([1, 1], -1, "at least 0"),
        ([1, 1, 1], 0, "shape"),
    ]:
        with pytest.raises(ModelError, match=words):
            block.insert(z, age)
        assert np.array_equal(block.state, before)
