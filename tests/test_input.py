"""Whatever users pass gives the clean result or a clear error."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import pytest
from blocks import BLOCKS
from oracle import close, random_model

from pkf_blocks import FIRFilter, KalmanFilter, estimate, forecast, loglikelihood, smooth
from systems import ModelError

MODEL, DRIVEN = random_model(1, r=0, mask=False), random_model(1, r=2, mask=False)
Z = np.random.default_rng(0).integers(-9, 9, (12, 2)).astype(float)
every_block = pytest.mark.parametrize("kind", BLOCKS)


def spellings(values, folder):
    np.save(folder / "values.npy", values)
    frozen, unaligned = (
        values.copy(),
        np.zeros(values.nbytes + 1, np.uint8)[1:].view(float).reshape(values.shape),
    )
    frozen.flags.writeable, unaligned[:] = False, values
    with warnings.catch_warnings(action="ignore", category=PendingDeprecationWarning):
        matrix = np.matrix(values)
    return [
        values.tolist(),
        tuple(values),
        *(values.astype(kind) for kind in (np.int8, np.float16, np.float32, np.longdouble, ">f8", object)),
        frozen,
        unaligned,
        np.repeat(values, 3, axis=0)[::3],
        values[::-1].copy()[::-1],
        np.asfortranarray(values),
        np.ma.array(values),
        np.load(folder / "values.npy", mmap_mode="r"),
        matrix,
        pd.DataFrame(values).astype("Int64"),
    ]


@every_block
def test_every_spelling_of_a_record(kind, tmp_path):
    block = BLOCKS[kind](MODEL)
    expected = block.run(Z)
    for z in spellings(Z, tmp_path):
        block.reset()
        assert np.array_equal(block.run(z), expected, equal_nan=True)
        assert np.array_equal(np.asarray(z, float), Z)
    for empty in ([], np.zeros((0, 2))):
        assert block.run(empty).shape == (0, block.noutputs)
    assert block.run_many(np.zeros((0, 5, 2))).shape == (0, 5, block.noutputs)
    assert block.run_many(np.zeros((9, 0, 2))).shape == (9, 0, block.noutputs)


@pytest.mark.parametrize(
    "work",
    [
        lambda z, u: estimate(DRIVEN, z, u).x_filt,
        lambda z, u: smooth(DRIVEN, z, u).x_smooth,
        lambda z, u: loglikelihood(DRIVEN, z, u),
        lambda z, u: forecast(DRIVEN, z, u, steps=2, future_u=0).mean,
        lambda z, u: FIRFilter(DRIVEN).at(z, [3, 11], u),
        lambda z, u: KalmanFilter(DRIVEN).run(z, u),
    ],
)
def test_every_spelling_with_inputs(work, tmp_path):
    for values in spellings(Z, tmp_path):
        close(work(values, values), work(Z, Z), 1e-14)


@pytest.mark.parametrize("P0", ["stationary", "steady"])
def test_every_spelling_of_a_sample(P0, tmp_path):
    block = KalmanFilter(DRIVEN, P0=P0)
    block.run(Z, Z)
    start, expected = block.state, block.step(Z[0], Z[1])
    for values in [*spellings(Z, tmp_path)[:-1], Z[:, :, None], Z[:, None, :]]:
        block.state = start
        assert np.array_equal(block.step(values[0], values[1]), expected)


def test_a_pandas_row_is_matched_by_label():
    block, plain = KalmanFilter(DRIVEN, P0="steady"), KalmanFilter(DRIVEN, P0="steady")
    z, u = pd.Series({"y[1]": 2.0, "y[0]": 1.0}), pd.Series({"u[1]": 4, "u[0]": 3})
    for _ in range(3):
        close(block.step(z, u), plain.step([1, 2], [3, 4]))
    close(block.correct(z, u), plain.step([1, 2], [3, 4]))
    close(KalmanFilter(MODEL).step(Z[0], np.zeros(0)), KalmanFilter(MODEL).step(Z[0]))


def test_every_spelling_of_a_gap():
    gapped = Z.copy()
    gapped[3], gapped[5, 1] = np.nan, np.nan
    rows = [None if k == 3 else [Z[5, 0], None] if k == 5 else Z[k] for k in range(12)]
    masked = np.ma.array(Z, mask=np.isnan(gapped))
    expected = KalmanFilter(MODEL).run(gapped)
    for z in (rows, masked, list(masked), pd.DataFrame(gapped).astype("Float64")):
        assert np.array_equal(KalmanFilter(MODEL).run(z), expected)
    for z in (rows, masked):
        block = KalmanFilter(MODEL)
        assert np.array_equal([block.step(sample) for sample in z], expected)


@every_block
def test_bad_records_are_refused_with_nothing_changed(kind):
    block = BLOCKS[kind](MODEL)
    block.run(Z)
    before = block.state
    for call, z, words in [
        (block.run, Z.T, "Transpose"),
        (block.run, Z[0], "shape"),  # as long as a sample is wide, and still not a record
        (block.run, Z + 1j, "complex"),
        (block.run, Z.astype(str), "real numbers"),
        (block.run, [[1, 2], [3]], "different shapes"),
        (block.run, 3.0, "shape"),
        (block.run, None, "shape"),
        (block.run_many, Z, "series"),
        (block.step, Z, "one sample"),
        (block.step, 1.0, "one sample"),
        (block.step, [1j, 0], "complex"),
        (lambda z: block.run(z, Z), Z, "u was given"),
    ]:
        with pytest.raises(ModelError, match=words):
            call(z)
    assert np.array_equal(block.state, before, equal_nan=True)


def test_bad_inputs_and_starts_are_refused():
    block, holed = KalmanFilter(DRIVEN), np.where(np.arange(12)[:, None] == 7, np.nan, Z)
    for call, words in [
        (lambda: block.run(Z), "u is missing"),
        (lambda: block.step(Z[0]), "u is missing"),
        (lambda: block.run(Z, Z[1:]), r"u must have shape \(12, 2\)"),
        (lambda: block.run(Z, holed), r"u\[7, 0\] is NaN"),
        (lambda: block.step(Z[0], holed[7]), "u has a NaN"),
        (lambda: KalmanFilter(MODEL, [1, 2]), r"x0 must have shape \(3,\)"),
        (lambda: KalmanFilter(MODEL, P0=-np.eye(3)), "P0 is not positive semidefinite"),
        (lambda: KalmanFilter(MODEL, P0=[1, 2, 3]), "np.diag"),
        (lambda: KalmanFilter(MODEL, P0=MODEL.Q), r"P0\[0\]"),
        (lambda: KalmanFilter(MODEL, P0="vague"), "'stationary', 'steady'"),
        (lambda: KalmanFilter(MODEL, form="ud"), "form must be"),
        (lambda: KalmanFilter(MODEL[0]), "from_control"),
        (lambda: smooth(MODEL[0], Z), "from_control"),
    ]:
        with pytest.raises(ModelError, match=words):
            call()
    close(block.run(Z, 0), KalmanFilter(DRIVEN).run(Z, 0 * Z))


def test_outputs_and_states_are_fresh():
    block = KalmanFilter(MODEL, P0="steady")
    expected = KalmanFilter(MODEL, P0="steady").run(Z)
    for k, sample in enumerate(Z):
        out = block.step(sample)
        close(out, expected[k], 1e-14)
        for array in (out, block.state, block.x, block.P, block.innovation):
            array[...] = 1e9


@every_block
def test_a_damaged_state_is_refused_or_harmless(kind):
    """Any entry may be an index or a count. None may crash a kernel or raise an obscure error."""
    block = BLOCKS[kind](MODEL)
    block.run(Z)
    good, expected = block.state, block.run(Z)
    with pytest.raises(ModelError, match="state must have shape"):
        block.state = np.zeros(len(good) + 1)
    for place in range(min(len(good), 300)):
        for value in (-1e9, 1e18, 2.5, np.nan):
            damaged = good.copy()
            damaged[place] = value
            with contextlib.suppress(ModelError), warnings.catch_warnings(action="ignore"):
                block.state = damaged
                block.run(Z[:3])
    block.state = good
    assert np.array_equal(block.run(Z), expected, equal_nan=True)
