"""The exact filter in C."""

import warnings

import numpy as np
import pytest
from c_programs import CORRECT, CORRECT_R, PREDICT, STEP, STEP_R, Program
from oracle import Dense, changed, close, in_units, random_model, record

from pkf_blocks import KalmanFilter, to_c
from systems import ModelError, PeriodicARMA, PeriodicSystem, from_arma, seasonal

NONFINITE, ORDER, INVALID, CONTRADICTION, UNSTABLE = 1, 2, 3, 4, 5


@pytest.mark.parametrize(
    ("dtype", "cross", "tolerance"),
    [("double", True, 1e-12), ("double", False, 1e-12), ("float", True, 1e-5)],
)
def test_halves_match_dense_conditioning(tmp_path, dtype, cross, tolerance):
    model = changed(random_model(1, 4, 3, 2, cross=cross), D=0)
    z, u = record(model, 20, gaps=0.3)
    program = Program(tmp_path, KalmanFilter(model), dtype, checked=True)
    found = program.run(z.repeat(2, axis=0), u.repeat(2, axis=0), np.tile([CORRECT, PREDICT], 20))
    dense = Dense(model, z, u)
    assert not any(found.status)
    close(found.out[::2], dense.filtered()[0], tolerance)
    close(found.P[::2], dense.filtered()[1], tolerance)
    close(found.P[1::2], dense.each(lambda k: dense.state(k + 1, k + 1))[1], tolerance)


@pytest.mark.parametrize(("form", "sizes"), [("covariance", (1, 1, 0, 1)), ("sqrt", (5, 3, 2, 7))])
def test_the_gate_matches_python_from_the_current_state(tmp_path, form, sizes):
    model = random_model(2, *sizes)
    z, u = record(model, 300, gaps=0.1)
    z[100::17] += 30
    block = KalmanFilter(model, form=form, gate=2)
    block.run(z[:95], None if u is None else u[:95])
    before, rest = block.rejections, None if u is None else u[95:]
    found = Program(tmp_path, block, checked=True).run(z[95:], rest)
    close(found.out, block.run(z[95:], rest), 1e-11)
    assert found.rejections[-1].tolist() == (block.rejections - before).tolist()
    assert found.rejections[-1].sum() > 5


@pytest.mark.parametrize(
    ("dtype", "cross", "P0"), [("double", True, "diffuse"), ("float", False, np.diag([np.inf, 2, np.inf, 1]))]
)
def test_a_diffuse_start_is_the_limit_of_a_vague_one(tmp_path, dtype, cross, P0):
    model = random_model(6, n=4, cross=cross)
    z, u = record(model, 20, gaps=0.3)
    z[0] = np.nan
    block = KalmanFilter(model, P0=P0, gate=50)
    vague = KalmanFilter(model, P0=np.where(np.isinf(block.P), 1e18, block.P), form="sqrt")
    found = Program(tmp_path, block, dtype, checked=True).run(z, u)
    tolerance = 1e-4 if dtype == "float" else 1e-9
    close(found.out, vague.run(z, u), tolerance)
    close(found.P[-1], vague.P, tolerance)
    block.run(z[:2], u[:2])
    assert np.isinf(found.P[1]).any()
    np.testing.assert_allclose(found.P[1], block.P, tolerance)
    close(Program(tmp_path, block, dtype).run(z[2:], u[2:]).out, found.out[2:], tolerance)


def test_a_diffuse_start_on_samples_that_are_nearly_alike(tmp_path):
    model = seasonal(365, 5, drift=1e-4, R=1, level=0.1, slope=1e-6)
    z, block = record(model, 700)[0], KalmanFilter(model, P0="diffuse")
    with pytest.warns(UserWarning, match="too vague a start for float"):
        to_c(block, dtype="float")
    found = Program(tmp_path, block).run(z)
    assert np.abs(found.out[-1] - block.run(z)[-1]).max() < 1e-4
    with warnings.catch_warnings(action="error"):  # the cures, and a start that float can take
        for mild in (block, KalmanFilter(model, P0=1e6), KalmanFilter(random_model(6), P0="diffuse")):
            to_c(mild, dtype="float")


def test_a_state_too_large_for_the_stack_is_refused():
    with pytest.raises(ModelError, match=r"state in C.*SteadyStateFilter"):
        to_c(KalmanFilter(PeriodicSystem(0.5, C=np.ones((400, 1)), Q=1, R=1)))


def test_each_sample_may_bring_its_own_noise(tmp_path):
    model, rng = random_model(3, m=3, p=12, cross=False), np.random.default_rng(0)
    root = rng.normal(size=(12, 3, 3))
    root[4, :, 1:] = 0  # singular
    R = root @ root.mT
    z, u = record(changed(model, R=R), 12, gaps=0.2)
    expected = Dense(changed(model, R=R), z, u).filtered()[0]
    absent = np.isnan(z)
    R[absent[:, :, None] | absent[:, None]] = np.nan
    close(Program(tmp_path, KalmanFilter(model), checked=True).run(z, u, STEP_R, R).out, expected, 1e-12)
    assert "stepR" not in to_c(KalmanFilter(random_model(3)))


@pytest.mark.parametrize("dtype", ["double", "float"])
def test_a_refused_call_changes_nothing(tmp_path, dtype):
    model = changed(random_model(4, cross=False, mask=False), D=0)
    z, u = record(model, 2)
    good = [[1, 0], [0, 1]]
    calls = [
        (STEP, [np.inf, 1], 0, good, NONFINITE),
        (STEP, [1, 1], np.nan, good, NONFINITE),
        (PREDICT, [1, 1], np.inf, good, NONFINITE),
        *(
            (call, [1, 1], 0, R, INVALID)
            for call in (STEP_R, CORRECT_R)
            for R in ([[-1, 0], [0, 1]], [[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [[0, 1], [1, 1]])
        ),
        (STEP_R, [1, 1], 0, [[1, 0], [0, np.nan]], INVALID),
        (STEP_R, [1, 1], 0, [[np.inf, 0], [0, 1]], INVALID),
        (CORRECT, z[0], 0, good, 0),
        (CORRECT, z[0], 0, good, ORDER),
        (STEP, z[0], 0, good, ORDER),
        (PREDICT, z[0], u[0, 0], good, 0),
        (PREDICT, z[0], 3, good, 0),
        (STEP, z[1], u[1, 0], good, 0),
    ]
    call, samples, inputs, R, status = map(np.array, zip(*calls, strict=True))
    found = Program(tmp_path, KalmanFilter(model), dtype).run(samples, inputs, call, R)
    assert found.status == status.tolist()
    assert not found.out[:-6].any()
    close(found.out[-1], KalmanFilter(model).run([z[0], None, z[1]], [u[0], [3], u[1]])[-1], 1e-5)


def test_overflow_is_refused(tmp_path):
    found = Program(tmp_path, KalmanFilter(PeriodicSystem(10, C=1, Q=1, R=1), P0=1), "float").run(
        np.r_[np.full(30, np.nan), 5]
    )
    assert found.status[17:] == [0, 0] + [NONFINITE] * 11 + [0]
    close(found.out[-1], [5], 1e-6)


@pytest.mark.parametrize(("dtype", "tolerance"), [("double", 1e-11), ("float", 1e-5)])
def test_channels_without_noise(tmp_path, dtype, tolerance):
    arma = from_arma(PeriodicARMA([[1.5, -0.2], [0.5, 0.1]], [[0.4], [-0.3]]))
    z = record(arma, 200, gaps=0.2)[0]
    close(Program(tmp_path, KalmanFilter(arma), dtype).run(z).out, KalmanFilter(arma).run(z), tolerance)

    twins = KalmanFilter(PeriodicSystem(1, C=[[1], [0.3]], Q=1, R=0), P0=1e16)
    found = Program(tmp_path, twins, dtype).run([[20, 25], [20, 6], [21, 6], [21, np.nan]])
    assert found.status == [CONTRADICTION, 0, CONTRADICTION, 0]
    close(found.out[1::2], [[20], [21]], tolerance)


@pytest.mark.parametrize("dtype", ["double", "float"])
def test_an_unstable_filter_is_refused_before_it_diverges(tmp_path, dtype):
    """From a known start the samples of this moving average fix its noise, by an unstable recursion."""
    model = from_arma(PeriodicARMA([[0.3]], [[1.7]]))
    truth = model.simulate(200, rng=0)
    found = Program(tmp_path, KalmanFilter(model, P0=0), dtype).run(truth.z)
    good = found.status.index(UNSTABLE)
    assert good > 10 and not any(found.status[:good])
    close(found.out[:good], truth.x[:good], 0.03)


def test_large_states_beside_a_precise_channel_are_not_called_unstable(tmp_path):
    """A car follows another, 100 km from the origin. Its accelerometer sees only their difference."""
    A = np.eye(5) + np.diag([0.1, 0, 0.1, 0.1], 1)
    A[4], x0 = [0.5, 1, -0.5, -1, 0], [1e5, 30, 1e5, 30, 0]
    model = PeriodicSystem(A, C=np.eye(5)[::4], Q=np.diag([0, 1e-6, 0, 0, 1e-5]), R=np.diag([4, 1e-4]))
    z, block = np.float32(model.simulate(200, x0=x0, rng=0).z), KalmanFilter(model, x0, 1)
    found = Program(tmp_path, block, "float").run(z)
    assert not any(found.status)
    assert (np.abs(found.out - block.run(z)) < [0.01, 1e-4, 0.01, 1e-4, 1e-6]).all()


def test_units_do_not_matter(tmp_path):
    scale = 1e8
    model, units = random_model(5), np.array([scale, 1, 1 / scale])
    z, u = record(model, 50, gaps=0.2)
    scaled = KalmanFilter(in_units(model, units, [1 / scale, scale]))
    found = Program(tmp_path, scaled, "float").run(z * [1 / scale, scale], u)
    close(found.out / units, KalmanFilter(model).run(z, u), 1e-5)


def test_float_refuses_noise_that_it_would_lose():
    with pytest.raises(ModelError, match="variance of the noise is 1e-35"):
        to_c(KalmanFilter(PeriodicSystem(0.5, C=1, Q=1e-35, R=1)), dtype="float")


def test_float_keeps_the_covariance_over_a_million_steps(tmp_path):
    """From a vague start, with a precise sensor and long outages: the plain recursion fails in float."""
    A = [[1, 0.1, 0.005], [0, 1, 0.1], [0, 0, 1]]
    model = PeriodicSystem(A, C=[1, 0, 0], Q=np.diag([0, 0, 1e-6]), R=1e-6)
    rng = np.random.default_rng(0)
    z = rng.normal(0, 1e-3, 10**6)
    z[(rng.random(len(z)) < 0.3) | (np.arange(len(z)) % 5000 > 4000)] = np.nan
    block = KalmanFilter(model, P0=1e8, form="sqrt")
    found = Program(tmp_path, block, "float").run(z)
    assert not any(found.status)
    assert (found.P.mT == found.P).all()
    spread = np.sqrt(np.diagonal(found.P, axis1=1, axis2=2))
    assert (spread > 0).all()
    # P is positive in its factors; multiplied out in float, it is so to one rounding.
    assert np.linalg.eigvalsh((found.P / spread[:, None] / spread[..., None])[::7]).min() > -3e-7
    assert np.abs((found.out - block.run(z)) / spread).max() < 1e-3
    np.testing.assert_allclose(found.P[-1], block.P, rtol=1e-4)
