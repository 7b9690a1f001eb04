"""A block that is saved and loaded goes on as the original does."""

import copy
import inspect

import numpy as np
import pandas as pd
import pytest
from blocks import BLOCKS, FILTERS, Average, delayable
from oracle import changed, random_model

import pkf_blocks as pkf
from systems import ModelError, PeriodicSystem, Regulator, Servo, servo

MODEL, PLAIN = random_model(1), random_model(2, cross=False, mask=False)
X0, P0 = [1, 2, 3], np.diag([4.0, 5, 6])
HOLDS_CODE = ("extended", "unscented", "function", "parallel", "user")


def servo_controller():
    """With a D, an offset, one limit, and weights whose period is twice the plant's."""
    law = servo(random_model(14, r=1), 1, [1, 2, 3, 4, 5, 6], track=0, drift=0.1, frequencies=[0, 1])
    return pkf.Controller(pkf.KalmanFilter(law.model, P0=1), law, limits=(None, 2), predictor=True)


# With these, every argument of every block differs from its default somewhere.
CASES = {key: build for key, build in BLOCKS.items() if key not in HOLDS_CODE} | {
    "diffuse": lambda model: pkf.KalmanFilter(model, X0, "diffuse"),
    "partly diffuse": lambda model: pkf.KalmanFilter(
        model, P0=np.diag([np.inf, 2, np.inf]), form="sqrt", gate=1
    ),
    "skip": lambda model: pkf.SteadyStateFilter(model, X0, missing="skip"),
    "short fir": lambda model: pkf.FIRFilter(model, 1e-2),
    "inverse": lambda model: pkf.ChandrasekharFilter(model, X0, 1e6 * P0, variant="inverse"),
    "lag from a start": lambda model: pkf.FixedLagSmoother(model, 5, X0, "steady"),
    "point from a start": lambda model: pkf.FixedPointSmoother(model, 1, X0, P0),
    "late from a start": lambda model: pkf.LateMeasurementFilter(model, 4, X0, "diffuse", form="sqrt"),
    "delay by phase": lambda model: pkf.RandomDelayFilter(delayable(model), [0.1, 0.5, 0.2] * 2),
    "holding": lambda _: pkf.Linear(random_model(12, r=2), X0, missing="hold"),
    "no width yet": lambda _: pkf.Series(
        pkf.Noise(0.5, 3),
        pkf.Dropout([0.1, 0.4], 3),
        pkf.Unwrap(period=1.0),
        pkf.Delay(2, initial=np.nan),
        pkf.RandomDelay([0.2, 0.9], 3),
        pkf.Gain(3),
        pkf.Select([-1, 0]),
    ),
    "rows": lambda _: pkf.Gain([1, -2]) >> pkf.Gain([1, 2, 3]) >> pkf.Noise([1, 2], 2**100),
    "together": lambda _: pkf.Dropout([0.2, 0.9, 0.5], 4, together=True) >> pkf.Unwrap(1, 0.5),
    "servo": lambda _: servo_controller(),
    "nested": lambda model: pkf.Parallel(
        pkf.KalmanFilter(model) >> pkf.Output(model), pkf.Parallel(pkf.Delay(4), pkf.Gain(2) >> pkf.Delay(0))
    ),
}


@pytest.fixture
def again(tmp_path):
    def saved_and_loaded(obj):
        pkf.save(obj, tmp_path / "saved.npz")
        return pkf.load(tmp_path / "saved.npz")

    return saved_and_loaded


def signals(block, steps, seed=0):
    """Samples, with gaps if the block takes them, and inputs."""
    rng = np.random.default_rng(seed)
    z, u = 2 * rng.normal(size=(steps, 2)), rng.normal(size=(steps, block.ncontrols))
    gappy = np.where((rng.random(z.shape) < 0.2) & (np.arange(steps) < 20)[:, None], np.nan, z)
    try:
        copy.copy(block).run(gappy, u)
    except ModelError:
        return z, u
    return gappy, u


def shown(block):
    """Every public attribute that holds data, of the block and of its members."""
    found = {"repr": repr(block), "type": type(block)}
    for name in dir(block):
        value = None if name[0] == "_" or name in ("state", "design") else getattr(block, name)
        if name == "blocks":
            found[name] = [shown(member) for member in value]
        elif isinstance(value, pkf.Block | Servo | Regulator):
            found[name] = shown(value) if name == "estimator" else value.to_pandas().to_dict("split")
        elif isinstance(value, PeriodicSystem):
            found[name] = value._arguments()
        elif not callable(value):
            found[name] = value
    return found


def assert_twins(block, loaded):
    """They agree to the last bit: now, in what follows, and after a reset."""
    for _ in range(2):
        np.testing.assert_equal(shown(loaded), shown(block))
        z, u = signals(block, 30, 1)
        np.testing.assert_array_equal(loaded.run(z, u), block.run(z, u))
        np.testing.assert_equal(shown(loaded), shown(block))
        block.reset()
        loaded.reset()
        np.testing.assert_array_equal(loaded.state, block.state)


def test_no_block_and_no_argument_is_forgotten(monkeypatch):
    kinds = {kind for kind in map(vars(pkf).get, pkf.__all__) if inspect.isclass(kind)}
    kinds = {kind for kind in kinds if issubclass(kind, pkf.Block)} - {pkf.Block, pkf.Function}
    kinds -= {pkf.ExtendedKalmanFilter, pkf.UnscentedKalmanFilter}  # which hold code too
    unused = {(kind, name) for kind in kinds for name in inspect.signature(kind).parameters}

    def watch(kind, constructor):
        def watched(self, *args, **options):
            given = inspect.signature(constructor).bind(self, *args, **options).arguments
            unused.difference_update((kind, name) for name in given)
            constructor(self, *args, **options)

        monkeypatch.setattr(kind, "__init__", watched)

    for kind in kinds:
        watch(kind, kind.__init__)
    for build in CASES.values():
        build(MODEL)
    assert not unused, "Add a case with these, and teach the stored.py of its folder to save it."


@pytest.mark.parametrize("steps", [0, 1, 8, 101])
@pytest.mark.parametrize("key", CASES)
def test_a_loaded_block_goes_on_as_the_original(again, key, steps):
    block = CASES[key](MODEL)
    if steps:
        block.run(*signals(block, steps))
    loaded = again(block)
    if not steps:  # by which it knows to start in the phase of its first date
        np.testing.assert_array_equal(loaded.state, block.state)
    assert_twins(block, loaded)


@pytest.mark.parametrize(("steps", "with_u"), [(0, True), (101, False)])
@pytest.mark.parametrize("key", [key for key in CASES if hasattr(CASES[key](MODEL), "correct")])
def test_between_correct_and_predict(again, key, steps, with_u):
    block = CASES[key](MODEL if with_u else changed(MODEL, D=0))
    z, u = signals(block, steps + 1)
    block.run(z[:-1], u[:-1])
    block.correct(z[-1], u[-1] if with_u else None)
    loaded = again(block)
    np.testing.assert_equal(shown(loaded), shown(block))
    for twin in (block, loaded):
        twin.predict(None if with_u else u[-1])
    assert_twins(block, loaded)


def assign(block):
    block.correct([1, np.nan], 2)
    block.x, block.P = [3, 2, 1], np.diag([1, np.inf, 2])


HALVES = {
    "R": (PLAIN, lambda block: block.correct([1, np.nan], 2, R=[9, 1])),
    "outlier": (PLAIN, lambda block: block.correct([90, np.nan], 2, R=[9, 1])),
    "C": (PLAIN, lambda block: block.correct([1, np.nan], 2, C=np.ones((2, 3)))),
    "C and N": (MODEL, lambda block: block.correct([1, 3], 2, C=np.ones((2, 3)))),
    "phase": (PLAIN, lambda block: block.correct([1, np.nan], 2, phase=2)),
    "assigned": (PLAIN, assign),
}


@pytest.mark.parametrize("options", [{"gate": 3}, {"form": "sqrt"}, {"P0": "diffuse"}], ids=str)
@pytest.mark.parametrize("key", HALVES)
def test_a_sample_that_differs_from_the_model(again, key, options):
    model, correct = HALVES[key]
    model = model if model.N.any() else changed(model, R=np.diag([1, 2]))
    block = pkf.KalmanFilter(model, **options)
    correct(block)
    loaded = again(block)
    np.testing.assert_equal(shown(loaded), shown(block))
    for twin in (block, loaded):
        if not model.N.any():
            twin.correct([np.nan, 4])
        twin.predict(A=np.eye(3) / 2)
    assert_twins(block, loaded)


def test_a_late_sample_can_still_be_inserted(again):
    block = FILTERS["late"](PLAIN)
    block.run([[1, 2], [3, 4], [np.nan, 5], None, [6, 7]], 0)
    np.testing.assert_array_equal(again(block).insert([8, np.nan], 2), block.insert([8, np.nan], 2))


def test_a_seed_that_was_chosen_is_kept(again):
    block = pkf.Noise(1)
    assert_twins(block, again(block))


def test_members_share_their_model_again(again):
    first, second = again(pkf.KalmanFilter(MODEL) >> pkf.Output(MODEL)).blocks
    assert first.model is second.model


def test_long_and_deep_pipelines(again):
    deep = pkf.Gain([[2]])
    for _ in range(240):
        deep = pkf.Parallel(deep)
    assert again(deep).step([3]) == 6
    assert again(pkf.Series(*(pkf.Gain(-1) for _ in range(1001)))).step([3]) == -3


class Tuned(pkf.KalmanFilter):
    pass


@pytest.mark.parametrize(
    ("block", "name"),
    [
        (pkf.Delay(1) >> pkf.Function(np.tanh), "Function.*tanh"),
        (pkf.Parallel(pkf.Gain(1), Average()), "Average is a class of your own"),
        (Tuned(MODEL), "Tuned is a class of your own"),
    ],
)
def test_code_is_refused_by_name_before_anything_is_written(tmp_path, block, name):
    with pytest.raises(ModelError, match=name):
        pkf.save(block, tmp_path / "saved.npz")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("key", ["kalman", "steady", "fir", "nested", "assigned"])
def test_dates_still_start_a_fresh_block_and_bind_a_running_one(again, key):
    model = changed(random_model(3, p=4, r=0, mask=False), calendar="quarter")
    block = CASES.get(key, pkf.KalmanFilter)(model)
    if key == "assigned":
        block.P = P0
    z = pd.DataFrame(np.ones((6, 2)), pd.date_range("2020-07", periods=6, freq="QS"))
    pd.testing.assert_frame_equal(again(block).run(z), block.run(z))
    with pytest.raises(ModelError, match="phase"):
        again(block).run(z)
