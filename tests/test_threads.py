import signal
import threading

import numpy as np
import pytest
from oracle import changed, close, random_model, record
from scipy.signal import lfilter

from pkf_blocks import (
    Block,
    Delay,
    Dropout,
    FIRFilter,
    Gain,
    KalmanFilter,
    Linear,
    Noise,
    Output,
    Parallel,
    RandomDelay,
    SteadyStateFilter,
)
from systems import ModelError, PeriodicSystem

MODEL = random_model(0, n=4, m=2, p=7)
Z, U = record(MODEL, 30_001)
WALK = PeriodicSystem(np.eye(2), C=[1, 1], Q=np.diag([1.0, 0.0]), R=1)

FORGETFUL = {
    "exact": lambda: KalmanFilter(MODEL, x0=[1, 2, 3, 4]),
    "steady": lambda: SteadyStateFilter(MODEL),
    "FIR": lambda: FIRFilter(MODEL),
    "pipeline": lambda: (
        Noise(0.1, 0)
        >> RandomDelay([0.1, 0.5], 0)
        >> Delay(3)
        >> Dropout(0.1, 0)
        >> KalmanFilter(MODEL)
        >> Parallel(Output(MODEL) >> Linear(random_model(0, n=4, m=2, r=2)), Delay(5))
    ),
}


@pytest.mark.parametrize("name", FORGETFUL)
def test_threads_share_a_record(name, monkeypatch):
    alone, shared, taken = FORGETFUL[name](), FORGETFUL[name](), []
    for block in (alone, shared):
        block.run(Z[:7], U[:7])
        block.step(Z[7], U[7])
    expected, sweep = alone.run(Z[8:-20], U[8:-20]), Block._sweep

    def counted(self, state, z, *rest):
        taken.append((threading.current_thread() is threading.main_thread()) * len(z))
        sweep(self, state, z, *rest)

    monkeypatch.setattr(Block, "_sweep", counted)
    close(shared.run(Z[8:-20], U[8:-20], workers=3), expected, 1e-12)
    assert sum(taken) == len(expected) // 3  # no stretch had to be redone
    close(shared.run(Z[-20:], U[-20:]), alone.run(Z[-20:], U[-20:]), 1e-12)


def test_threads_against_scipy():
    model, z = PeriodicSystem(0.9, 1, 1, 0), Z[:, 0].copy()
    z[np.isnan(z)] = 0
    close(Linear(model).run(z, workers=-1)[:, 0], lfilter([0, 1], [1, -0.9], z), 1e-13)


def test_a_long_gap_at_a_boundary():
    model = changed(WALK, A=np.diag([1.0, 0.5]), Q=1.0)
    z = model.simulate(30_000, rng=0).z
    z[9_000:21_000] = np.nan
    for build in (lambda: KalmanFilter(model, P0=1.0), lambda: SteadyStateFilter(model, missing="skip")):
        close(build().run(z, workers=3), build().run(z), 1e-12)


def test_a_block_that_never_forgets():
    z = WALK.simulate(20_000, rng=0).z
    close(KalmanFilter(WALK, P0=1.0).run(z, workers=2), KalmanFilter(WALK, P0=1.0).run(z), 0)


@pytest.mark.parametrize("row", [7, 14_994, 29_995])
def test_an_error_names_the_first_row_at_fault(row):
    z, block = Z.copy(), SteadyStateFilter(MODEL)
    z[[row, 29_995], 0] = np.nan
    with pytest.raises(ModelError, match=rf"z\[{row}, 0\] is a gap"):
        block.run(z, U, workers=2)
    close(block.state, SteadyStateFilter(MODEL).state, 0)


@pytest.mark.parametrize("name", FORGETFUL)
def test_threads_share_a_bank(name):
    z, u = Z[:29_400].reshape(42, 700, 2).copy(), U[:29_400].reshape(42, 700, 1).copy()
    expected = [FORGETFUL[name]().run(*pair) for pair in zip(z, u, strict=True)]
    close(FORGETFUL[name]().run_many(z, u, workers=2), expected, 1e-12)
    u[[30, 40], 5] = np.nan
    with pytest.raises(ModelError, match=r"u\[30, 5, 0\]"):
        FORGETFUL[name]().run_many(z, u, workers=4)


@pytest.mark.parametrize("many", [False, True])
def test_ctrl_c_stops_the_threads(many):
    chunks, started = [], threading.Event()

    class Slow(Block):
        _flops = 1e9  # one sample to a chunk

        def _advance(self, state, z, u, out):
            if threading.current_thread() is threading.main_thread():
                started.wait(10)
                signal.raise_signal(signal.SIGINT)
            chunks.append(len(z))
            started.set()
            threading.Event().wait(0.001)

    block, before = Slow(1), threading.active_count()
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            block.run_many(np.zeros((2, 10_000)), workers=2) if many else block.run(
                np.zeros(20_000), workers=2
            )
    finally:
        signal.signal(signal.SIGINT, previous)
    assert 0 < sum(chunks) < 10_000
    assert threading.active_count() <= before


@pytest.mark.parametrize("workers", [0, -2, 1.5, True])
def test_bad_workers(workers):
    with pytest.raises(ModelError, match="workers"):
        Gain(1.0).run([1.0], workers=workers)
