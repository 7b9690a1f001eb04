"""Whole controllers in C, and the accuracy of float."""

import control
import numpy as np
import pytest
from c_programs import CORRECT, PREDICT, Program
from oracle import changed, close, random_model, record

import systems
from pkf_blocks import (
    FIRFilter,
    Gain,
    KalmanFilter,
    Linear,
    Output,
    Predictor,
    Select,
    SteadyStateFilter,
    simulate_loop,
    to_c,
)

MODEL = random_model(1, cross=False)
DRIVEN = random_model(2, n=4, m=3, r=2, p=2)
BY_PHASE = np.random.default_rng(0).normal(size=(4, 2, 3))
PIPELINES = {
    "gain of another period": lambda: KalmanFilter(MODEL) >> Gain(BY_PHASE),
    "output": lambda: SteadyStateFilter(MODEL) >> Output(MODEL),
    "fir": lambda: FIRFilter(MODEL) >> Select([-1, 0, 0]) >> Gain(2),
    "chain": lambda: KalmanFilter(MODEL) >> Predictor(MODEL, 2) >> Output(MODEL.shift(2)) >> Gain([1, -2]),
    "linear": lambda: Linear(DRIVEN, [1, 2, 3, 4]),
    "linear and output": lambda: Linear(DRIVEN) >> Output(MODEL),
    "no states": lambda: Linear(control.ss([], [], [], [[1, 2]], 1)),
}


@pytest.mark.parametrize("key", PIPELINES)
def test_pipelines_match_python_from_the_current_state(tmp_path, key):
    block, rng = PIPELINES[key](), np.random.default_rng(1)
    z, u = rng.normal(size=(60, 2)), rng.normal(size=(60, block.ncontrols))
    block.run(z[:7], u[:7])
    dtype, tolerance = ("float", 1e-5) if key in ("fir", "chain", "linear") else ("double", 1e-12)
    found = Program(tmp_path, block, dtype, checked=True).run(z[7:], u[7:])
    assert not any(found.status)
    close(found.out, block.run(z[7:], u[7:]), tolerance)


@pytest.mark.filterwarnings("ignore:.*phase")
def test_a_gain_keeps_its_own_phase(tmp_path):
    first, (z, u) = SteadyStateFilter(MODEL), record(MODEL, 30)
    first.step(z[0], u[0])
    block = first >> Gain(BY_PHASE[:3])
    close(Program(tmp_path, block).run(z[1:], u[1:]).out, block.run(z[1:], u[1:]), 1e-12)


def test_linear_holds_or_refuses_gaps(tmp_path):
    z = np.array([[1, 2], [np.nan, 3], [np.inf, 1], [4, np.nan]])
    block = Linear(DRIVEN, missing="hold")
    block.step([5, 6])
    found = Program(tmp_path, block, checked=True).run(z[1:])
    assert found.status == [0, 1, 0]
    close(found.out[::2], block.run(z[1::2]), 1e-12)
    assert Program(tmp_path, Linear(DRIVEN)).run(z).status == [0, 1, 1, 1]


def test_the_halves_close_the_loop(tmp_path):
    plant = changed(MODEL, D=0)
    regulator = systems.lqr(plant, Q=np.eye(3), R=1)
    loop = simulate_loop(plant, KalmanFilter(plant), regulator, 40, rng=1)
    program = Program(tmp_path, KalmanFilter(plant) >> Gain(-regulator.gain))
    found = program.run(loop.z.repeat(2, axis=0), loop.u.repeat(2, axis=0), np.tile([CORRECT, PREDICT], 40))
    close(found.out[::2], loop.u, 1e-12)


def car(basis):
    """Ten minutes at 30 m/s, with the position every second and the speed every 10 ms."""
    plant = control.ss([[1, 0.001], [0, 1]], np.zeros((2, 1)), np.eye(2), 0, 0.001)
    model = systems.multirate(plant, [1000, 10], Q=np.diag([1e-8, 1e-6]), R=np.diag([1, 0.01]))
    back = np.linalg.inv(basis)
    model = changed(model, A=basis @ model.A @ back, B=None, C=model.C @ back, D=None, G=basis)
    return model, np.column_stack([0.03 * np.arange(600_000), np.full(600_000, 30.0)])


@pytest.mark.parametrize(
    ("kind", "basis", "flags"),
    [
        (SteadyStateFilter, np.eye(2), []),
        (SteadyStateFilter, np.eye(2), ["-std=gnu99", "-O3", "-march=native", "-ffast-math"]),
        (SteadyStateFilter, np.array([[1, 0], [1, -0.001]]), []),  # this position and the last
        (lambda model, x0: KalmanFilter(model, x0, "steady"), np.array([[0.6, 0.8], [-0.8, 0.6]]), []),
    ],
)
def test_float_does_not_drift(tmp_path, kind, basis, flags):
    model, truth = car(basis)
    found = Program(tmp_path, kind(model, basis @ truth[0]) >> Output(model), "float", *flags).run(truth)
    assert (np.abs(found.out - truth).max(axis=0) < [0.01, 1e-4]).all()


def test_a_slow_controller_keeps_its_poles_in_float(tmp_path):
    block = Linear(control.tf([1, 0.5], [1, 0.3, 0]).sample(0.01))
    z = np.full(100_000, 0.125)
    close(Program(tmp_path, block, "float").run(z).out, block.run(z), 1e-6)


def test_a_constant_matrix_is_stored_once():
    assert "pkf_A[1][2][2] " in to_c(SteadyStateFilter(car(np.eye(2))[0]))
