"""What must hold for every block and every model."""

import copy
import pickle

import numpy as np
import pytest
from blocks import BLOCKS, FILTERS
from hypothesis import given
from hypothesis import strategies as st
from oracle import KEYS, Dense, changed, close, in_units, random_model, record

import pkf_blocks
from pkf_blocks import KalmanFilter, estimate, forecast, loglikelihood, smooth
from systems import steady_state

seeds = st.integers(0, 10_000)
every_block = pytest.mark.parametrize("kind", BLOCKS)
every_filter = pytest.mark.parametrize("kind", FILTERS)


@st.composite
def models(draw):
    sizes = [draw(st.integers(low, high)) for low, high in [(1, 5), (1, 3), (0, 2), (1, 5)]]
    model = random_model(draw(seeds), *sizes, cross=draw(st.booleans()), radius=0.7)
    if draw(st.booleans()):  # a singular A, and noise from one source
        A = model.A * (np.arange(model.nstates) != 1)
        A *= 0.8 / max(np.linalg.norm(A, 2, axis=(1, 2)).max(), 0.8)
        model = changed(model, A=A, G=model.G[:, :, :1], Q=model.Q[:, :1, :1], N=model.N[:, :1])
    return model


def takes_gaps(kind):
    return kind not in ("steady", "fir", "chandrasekhar")


def data(kind, model, steps=14):
    return record(model, steps, gaps=0.2 * takes_gaps(kind))


@pytest.mark.parametrize("kind", [kind for kind in FILTERS if kind != "gate"])
@given(model=models())
def test_filters_are_dense_conditioning(kind, model):
    z, u = data(kind, model)
    dense = Dense(model, z, u, P0=steady_state(model).P_pred[0] if kind in ("steady", "fir") else None)
    target = {"lag": lambda k: max(k - 3, 0), "point": lambda k: min(k, 4)}.get(kind, lambda k: k)
    close(FILTERS[kind](model).run(z, u), dense.each(lambda k: dense.state(target(k), k + 1))[0], 1e-9)


@every_filter
@given(model=models(), seed=seeds, noise=st.sampled_from([1e-12, 1, 1e12]))
def test_units_only_scale_the_estimates(kind, model, seed, noise):
    rng, (z, u) = np.random.default_rng(seed), data(kind, model, 60)
    state, channel = (10.0 ** rng.choice([-6, 0, 6], size) for size in (model.nstates, model.noutputs))
    scaled = in_units(model, state, channel, 1 if kind == "gate" else noise)
    close(FILTERS[kind](scaled).run(z * channel, u) / state, FILTERS[kind](model).run(z, u), 1e-9)


@every_filter
@given(model=models(), seed=seeds)
def test_a_change_of_basis_maps_the_estimates(kind, model, seed):
    (z, u), n = data(kind, model), model.nstates
    T = np.linalg.qr(np.random.default_rng(seed).normal(size=(n, n)))[0] * np.arange(1, n + 1)
    back = np.linalg.inv(T)
    mapped = changed(model, A=T @ model.A @ back, B=T @ model.B, G=T @ model.G, C=model.C @ back)
    close(FILTERS[kind](mapped).run(z, u), FILTERS[kind](model).run(z, u) @ T.T, 1e-9)


@every_filter
@given(model=models(), times=st.integers(2, 3))
def test_repeating_the_period_changes_nothing(kind, model, times):
    z, u = data(kind, model, 50)
    longer = changed(model, **{key: np.concatenate([getattr(model, key)] * times) for key in KEYS})
    close(FILTERS[kind](longer).run(z, u), FILTERS[kind](model).run(z, u), 1e-9)


@pytest.mark.parametrize("kind", ["KalmanFilter", "ChandrasekharFilter", "SteadyStateFilter"])
@given(model=models(), cut=st.integers(1, 12))
def test_a_shifted_model_carries_on_from_the_prediction(kind, model, cut):
    make, (z, u) = getattr(pkf_blocks, kind), record(model, 30)
    head, tail = ((z[rows], None if u is None else u[rows]) for rows in (slice(cut), slice(cut, None)))
    block = make(model)
    block.run(*head)
    start = (block.x,) if kind == "SteadyStateFilter" else (block.x, block.P)
    close(make(model.shift(cut), *start).run(*tail), block.run(*tail), 1e-9)


@given(model=models(), seed=seeds, size=st.sampled_from([1e-6, 1, 1e6]))
def test_record_functions_in_any_units(model, seed, size):
    rng, (z, u) = np.random.default_rng(seed), record(model, 14, gaps=0.2)
    z[-2:] = np.nan
    state, channel = (
        10.0 ** rng.choice([-6, 0, 6], count) * size for count in (model.nstates, model.noutputs)
    )
    dense, scaled = Dense(model, z, u), (in_units(model, state, channel), z * channel, u)
    if not dense.seen.any():
        return
    for found, expected in [(smooth(*scaled), dense.smoothed()), (estimate(*scaled), dense.filtered())]:
        x, P = list(vars(found).values())[:2]
        close(x / state, expected[0], 1e-9)
        close(P / np.outer(state, state), expected[1], 1e-9)
    close(loglikelihood(*scaled) + dense.seen.sum(axis=0) @ np.log(channel), dense.loglik(), 1e-9)
    close(forecast(scaled[0], scaled[1][:-2], u, steps=2).mean[1] / channel, dense.output(13, 12)[0], 1e-9)


@every_block
@given(seed=st.integers(0, 3), cuts=st.lists(st.integers(0, 40), max_size=4))
def test_a_record_may_be_cut_anywhere(kind, seed, cuts):
    model = random_model(seed, r=0)
    z, block = np.random.default_rng(seed).normal(size=(40, 2)), BLOCKS[kind](model)
    whole = block.run(z)
    block.reset()
    close(np.concatenate([block.run(piece) for piece in np.split(z, sorted(cuts))]), whole, 1e-12)
    block.reset()
    close([block.step(sample) for sample in z], whole, 1e-12)


@every_block
@given(seed=st.integers(0, 3), cut=st.integers(0, 39))
def test_a_snapshot_restores_the_stream(kind, seed, cut):
    model = random_model(seed, r=0)
    z, block, fresh = (
        np.random.default_rng(seed).normal(size=(40, 2)),
        BLOCKS[kind](model),
        BLOCKS[kind](model),
    )
    block.run(z[:cut])
    fresh.state = snapshot = block.state
    twins = [fresh, pickle.loads(pickle.dumps(block)), copy.copy(block)]
    many, first = block.run_many(np.stack([z[cut:], -z[cut:]])), block.update(snapshot, z[cut], None)[1]
    assert np.array_equal(block.state, snapshot, equal_nan=True)
    rest = block.run(z[cut:])
    close(many[0], rest, 1e-12)
    close(first, rest[0], 1e-12)
    for twin in twins:
        assert np.array_equal(twin.run(z[cut:]), rest, equal_nan=True)


@pytest.mark.parametrize("inputs", [0, 1])
@pytest.mark.parametrize("period", [1, 3, 8])
def test_long_runs_equal_their_steps(period, inputs):
    """From 100 samples on, the kernels are specialised and take four steady steps at once."""
    model = random_model(period, 4, 2, inputs, period, radius=0.6)
    z, u = record(model, 1203, gaps=0.002)
    block = KalmanFilter(model, form="sqrt")
    close(
        KalmanFilter(model).run(z, u),
        [block.step(z[k], None if u is None else u[k]) for k in range(1203)],
        1e-12,
    )
