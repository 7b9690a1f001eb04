"""Steps of pipelines, and closed loops, run as machine code and give what Python gives."""

import copy
import pickle

import numpy as np
import pytest
from blocks import BLOCKS
from loops import X0, by_hand
from oracle import changed, close, random_model, record

import pkf_blocks as pkf
from pkf_blocks._core.base import BlockBase
from pkf_blocks._hosts import loop as loops
from systems import ModelError, PeriodicSystem, lqr
from systems._support import levels

pytestmark = pytest.mark.filterwarnings('ignore:With missing="skip"')

MODEL = changed(random_model(5, r=1, radius=1.02), D=0)
THROUGH = random_model(5, r=1, radius=1.02)
WHOLE = changed(MODEL, sampled=None)
DESIGN = lqr(MODEL, 1, 1)
TURN = np.array([[[1.0, 0.1], [0.0, 1.0]], [[0.9, 0.0], [0.1, 1.1]], [[1.0, 0.0], [0.0, 1.0]]])


def kalman(model=MODEL, **options):
    return pkf.KalmanFilter(model, **{"P0": 1} | options)


def smoothing(width):
    eye = np.eye(width)
    return pkf.Linear(PeriodicSystem(0.2 * eye, eye, 0.1 * eye, 0.9 * eye), missing="hold")


# Each turns the two channels of a model into three estimates, and has machine code for all its parts.
ESTIMATORS = {
    "kalman": kalman,
    "sqrt": lambda model: kalman(model, form="sqrt"),
    "diffuse": lambda model: kalman(model, P0="diffuse"),
    "gate": lambda model: kalman(model, gate=1.5),
    "steady": pkf.SteadyStateFilter,
    "skip": lambda model: pkf.Dropout(0.05, 3) >> pkf.SteadyStateFilter(model, missing="skip"),
    "fir": pkf.FIRFilter,
    "gains": lambda model: pkf.Gain(TURN) >> kalman(model) >> pkf.Gain(0.9),
    "select": lambda model: pkf.Select([0, 1]) >> kalman(model) >> pkf.Select([0, 1, 2]),
    "delay": lambda model: pkf.Delay(2, initial=np.nan) >> pkf.Gain(0.1) >> kalman(model) >> pkf.Delay(0),
    "unwrap": lambda model: pkf.Unwrap([0], 50.0) >> kalman(model),
    "channels": lambda model: pkf.Noise(0.1, 1) >> pkf.Dropout(0.2, 2) >> kalman(model),
    "linear": lambda model: kalman(model) >> smoothing(3),
    "predictor": lambda model: kalman(model) >> pkf.Predictor(changed(model, B=None, D=None, N=None), 1),
    "two filters": lambda model: (
        kalman(model) >> pkf.Output(changed(model, D=0)) >> kalman(changed(model, D=0))
    ),
    "parallel": lambda model: (
        kalman(model)
        >> pkf.Parallel(pkf.Select([0]), pkf.Parallel(pkf.Select([1]) >> smoothing(1), pkf.Select([2])))
    ),
    "filters side by side": lambda model: (
        pkf.Parallel(kalman(model), pkf.Noise(0.1, 4) >> pkf.SteadyStateFilter(model))
        >> pkf.Gain(np.hstack([np.eye(3), np.eye(3)]) / 2)
    ),
}
# These have parts that only Python can run.
MIXED = {
    "function": lambda model: kalman(model) >> pkf.Function(np.positive),
    "random delay": lambda model: pkf.RandomDelay(0.1, 1) >> kalman(model),
    "coloured noise": lambda model: pkf.Noise([[0.2, 0.1], [0.1, 0.2]], 1) >> kalman(model),
    "chandrasekhar": lambda model: pkf.ChandrasekharFilter(model, P0=1),
    "late": lambda model: pkf.LateMeasurementFilter(model, 2, P0=1),
    "lag": lambda model: pkf.FixedLagSmoother(model, 0, P0=1),
}
CONTROLLERS = {
    "gain": lambda: pkf.Gain(-DESIGN.gain),
    "dynamic": lambda: smoothing(3) >> pkf.Gain(-DESIGN.gain) >> pkf.Noise(0.01, 5),
    "delayed": lambda: pkf.Gain(-0.1 * DESIGN.gain) >> pkf.Delay(1),
    "filter": lambda: pkf.Output(MODEL) >> kalman() >> pkf.Gain(-DESIGN.gain),
}


@pytest.fixture(autouse=True)
def compiled():
    with levels.pinned(levels.GENERAL):
        yield


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(1) or original(*arguments))
    return calls


@pytest.fixture
def python_steps(monkeypatch):
    return counted(monkeypatch, BlockBase, "_unlinked")


@pytest.fixture
def python_stretches(monkeypatch):
    return counted(monkeypatch, loops, "run_interpreted")


def in_python(monkeypatch, *arguments, **options):
    with monkeypatch.context() as patch:
        patch.setattr(loops, "run_compiled", lambda *_: False)
        return pkf.simulate_loop(*arguments, **options)


def same_loops(actual, expected):
    for key in ("x", "z", "u", "xhat"):
        close(getattr(actual, key), getattr(expected, key), 1e-11)


def stepped(block, z, u):
    return np.array([block.step(*row) for row in zip(z, u, strict=True)])


@pytest.mark.parametrize("name", ESTIMATORS | MIXED)
def test_steps_equal_a_run(name, python_steps):
    """Long enough to use up the draws that a channel makes ahead."""
    build, steps = (ESTIMATORS | MIXED)[name], 1101 if name in ESTIMATORS else 51
    z, u = record(changed(THROUGH, A=0.8 * THROUGH.A), steps)
    block, twin = build(THROUGH), build(THROUGH)
    close(stepped(block, z, u), twin.run(z, u))
    close(block.step(z[0], u[0]), twin.step(z[0], u[0]))
    assert name in MIXED or len(python_steps) < 10


@pytest.mark.parametrize("name", BLOCKS)
def test_a_block_that_has_stepped_follows_every_change_of_its_state(name):
    model = random_model(2, r=0, cross=False)
    block, z = BLOCKS[name](model), np.random.default_rng(0).normal(size=(12, 2))
    expected = BLOCKS[name](model).run(z)

    def goes_on(block, start):
        close([block.step(row) for row in z[start:]], expected[start:])

    for row in z[:5]:
        block.step(row)
    saved, twins = block.state, [copy.copy(block), copy.deepcopy(block), pickle.loads(pickle.dumps(block))]
    for each in (block, *twins):
        goes_on(each, 5)
    block.state = saved
    goes_on(block, 5)
    block.reset()
    goes_on(block, 0)
    block.reset()
    block.run(z[:7])
    goes_on(block, 7)


def test_a_pipeline_follows_what_is_done_to_its_members():
    (z, u), first, second = record(THROUGH, 40), kalman(THROUGH), kalman(THROUGH)
    pipeline = first >> pkf.Gain(2.0)
    changes = [
        lambda block: setattr(block, "P", np.diag([np.inf, 1, 1])),
        lambda block: setattr(block, "x", [1, 2, 3]),
        lambda block: block.step(z[0], u[0]),
        lambda block: setattr(block, "phase", 1),
        lambda block: block.reset(),
    ]
    for change in changes:
        close(stepped(pipeline, z, u), 2 * second.run(z, u))
        change(first), change(second)
    close(stepped(pipeline, z, u), 2 * second.run(z, u))


def test_a_samples_own_phase_and_noise_go_down_a_compiled_pipeline(python_steps):
    model, rng = random_model(3, cross=False), np.random.default_rng(1)
    (z, u), phase, R = record(model, 60), rng.integers(3, size=60), rng.uniform(0.5, 2, (60, 2))
    block, twin = (
        pkf.Gain(TURN) >> pkf.Noise(0.1, 1) >> kalman(model) >> pkf.Parallel(pkf.Output(model), pkf.Gain(2.0))
        for _ in range(2)
    )
    found = [block.step(z[k], u[k], phase=phase[k], R=R[k]) for k in range(60)]
    close(found, twin.run(z, u, phase=phase, R=R))
    assert len(python_steps) < 10


@pytest.mark.parametrize("fault", ["gap", "infinity", "u", "half"])
def test_a_fault_in_the_last_member_moves_none(fault, python_steps):
    def build():
        first = pkf.Noise(0.1, 1) >> pkf.Unwrap(period=50.0) >> pkf.Gain(TURN)
        others = smoothing(2), pkf.Delay(2), pkf.Dropout(0.1, 1) >> kalman(WHOLE)
        return first >> pkf.Parallel(*others, last := pkf.SteadyStateFilter(WHOLE)), last

    (block, last), (z, u) = build(), record(WHOLE, 20)
    stepped(block, z[:10], u[:10])
    assert len(python_steps) < 3
    good = block.state
    if fault == "half":
        last.correct(z[10])
    before = block.state
    bad = {"gap": ([1, np.nan], u[10]), "infinity": ([1, np.inf], u[10]), "u": (z[10], [np.nan])}
    with pytest.raises(ModelError):
        block.step(*map(np.array, bad.get(fault, (z[10], u[10]))))
    close(block.state, before, 0)
    block.state = good
    close(stepped(block, z[10:], u[10:]), build()[0].run(z, u)[10:])


@pytest.mark.parametrize("predictor", [False, True])
@pytest.mark.parametrize("form", ["covariance", "sqrt"])
def test_a_compiled_loop_equals_one_written_by_hand(form, predictor, python_stretches):
    model = THROUGH if predictor else MODEL
    loop = pkf.simulate_loop(model, kalman(model, form=form), DESIGN, 700, 1, x0=X0, predictor=predictor)
    expected = by_hand(model, DESIGN.gain, loop.process_noise, loop.measurement_noise, predictor=predictor)
    close([loop.x, loop.xhat], expected[::2])
    close(loop.u, expected[1])
    assert not python_stretches


@pytest.mark.parametrize("predictor", [False, True])
@pytest.mark.parametrize("name", ESTIMATORS | MIXED)
def test_a_compiled_loop_equals_the_one_in_python(name, predictor, monkeypatch, python_stretches):
    model = THROUGH if predictor else MODEL
    estimator = (ESTIMATORS | MIXED)[name](model)
    arguments, before = (model, estimator, DESIGN, 300 if name in ESTIMATORS else 30, 1), estimator.state
    if predictor and name in ("fir", "filters side by side"):
        with pytest.raises(ModelError, match="recursive filter"):
            pkf.simulate_loop(*arguments, predictor=True)
        return
    loop = pkf.simulate_loop(*arguments, predictor=predictor)
    assert name in MIXED or len(python_stretches) == (name == "diffuse")  # which changes its form once
    same_loops(loop, in_python(monkeypatch, *arguments, predictor=predictor))
    close(estimator.state, before, 0)
    if not predictor:
        close(loop.xhat, estimator.run(loop.z, loop.u))


@pytest.mark.parametrize("predictor", [False, True])
@pytest.mark.parametrize("name", CONTROLLERS)
def test_controllers_run_compiled(name, predictor, monkeypatch, python_stretches):
    arguments = MODEL, kalman(), (controller := CONTROLLERS[name]()), 200, 1
    loop = pkf.simulate_loop(*arguments, predictor=predictor)
    assert not python_stretches
    same_loops(loop, in_python(monkeypatch, *arguments, predictor=predictor))
    close(loop.u, controller.run(loop.xhat, loop.u if controller.ncontrols else None))


def test_a_fault_late_in_a_loop_names_its_step_and_changes_nothing():
    lost = np.isnan(pkf.Dropout(0.001, 1).run(np.zeros((5000, 2)))).any(axis=1).argmax()
    assert lost > 128
    estimator = pkf.Dropout(0.001, 1) >> pkf.SteadyStateFilter(WHOLE)
    before = estimator.state
    with pytest.raises(ModelError, match=f"In step {lost} .* gap"):
        pkf.simulate_loop(WHOLE, estimator, DESIGN, 5000, 0)
    close(estimator.state, before, 0)


def test_a_single_value_is_read_whatever_its_stride():
    model = PeriodicSystem(0.9, B=1, C=1, Q=1, R=1)
    z, u = np.arange(40.0)[:, None], np.arange(80.0).reshape(2, 40).T[:, :1]  # strides of 0 and 320
    block = pkf.KalmanFilter(model)
    close(
        [block.step(*row) for row in zip(z, u, strict=True)], pkf.KalmanFilter(model).run(z.copy(), u.copy())
    )
