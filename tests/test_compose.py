import copy
import pickle
import sys

import numpy as np
import pytest
from oracle import Dense, changed, close, random_model, record

from pkf_blocks import (
    Block,
    Delay,
    Dropout,
    FIRFilter,
    Function,
    Gain,
    KalmanFilter,
    Linear,
    Noise,
    Output,
    Parallel,
    Predictor,
    RandomDelay,
    Select,
    Series,
    SteadyStateFilter,
)
from systems import ModelError

MODEL = random_model(1, n=4, m=2, cross=False)
K = np.random.default_rng(0).normal(size=(5, 2, 4))


class Sum(Block):
    def __init__(self, width):
        super().__init__(width, state=np.zeros(width))

    def update(self, state, z, u):
        return state + z, state + z


def everything():
    network = Noise(0.1, 1) >> RandomDelay(0.3, 1) >> Dropout(0.2, 1) >> Delay(2, initial=np.nan)
    branches = Parallel(
        Output(MODEL), Predictor(MODEL, 2) >> Gain(K), Select([3]) >> Linear(random_model(2)) >> Sum(2)
    )
    return network >> KalmanFilter(MODEL) >> branches >> Function(np.tanh)


BLOCKS = {
    "everything": everything,
    "no width yet": lambda: Delay(2) >> Parallel(RandomDelay(0.5, 0), Function(np.sum)) >> Gain(2.0),
    "lines": lambda: Delay(2) >> RandomDelay(0.5, 0) >> Dropout(0.3, 0),
    "Delay": lambda: Delay(3),
    "Gain": lambda: Gain(K.mT),
    "row": lambda: Gain([1.0, 2.0]),
    "Select": lambda: Select([1, 1, 0]),
    "Function": lambda: Function(np.cumsum),
    "Linear": lambda: Linear(random_model(3, r=2), missing="hold"),
    "Noise": lambda: Noise(MODEL.R, 4),
    "Dropout": lambda: Dropout([0.2, 0.6], 4),
    "RandomDelay": lambda: RandomDelay([0.2, 0.9, 0.5], 4),
}


@pytest.fixture(params=BLOCKS)
def case(request):
    build, rng = BLOCKS[request.param], np.random.default_rng(0)
    return build, rng.normal(size=(40, 2)), rng.normal(size=(40, build().ncontrols))


def test_steps_pieces_and_banks_equal_one_run(case):
    build, z, u = case
    expected, stepped, cut = build().run(z, u), build(), build()
    rows = [(z[k], u[k] if u.size else None) for k in range(40)]
    close([stepped.step(*pair) for pair in rows], expected, 1e-13)
    pieces = [cut.run(z[a:b], u[a:b]) for a, b in [(0, 0), (0, 1), (1, 8), (8, 8), (8, 40)]]
    close(np.vstack(pieces), expected, 1e-13)
    bank = np.array([z * (i + 1) for i in range(9)])
    close(build().run_many(bank, u), [build().run(series, u) for series in bank], 1e-12)


def test_snapshots_pickles_and_reset(case):
    build, z, u = case
    block = build()
    start, head = block.state, block.run(z[:11], u[:11])
    middle, twins = block.state, [pickle.loads(pickle.dumps(block)), copy.copy(block)]
    assert not np.isnan(middle).any()
    tail = block.run(z[11:], u[11:])
    block.state = middle
    for twin in [block, *twins]:
        close(twin.run(z[11:], u[11:]), tail, 0)
    block.state = start
    close(block.run(z[:11], u[:11]), head, 0)
    block.reset()
    close(block.run(z[:11], u[:11]), head, 0)


def test_a_snapshot_goes_into_a_new_block(case):
    build, z, u = case
    block, fresh = build(), build()
    block.run(z[:11], u[:11])
    fresh.state = block.state
    close(fresh.run(z[11:], u[11:]), block.run(z[11:], u[11:]), 0)


def test_update_is_pure(case):
    build, z, u = case
    block = build()
    block.run(z[:4], u[:4])
    before = block.state
    known = u[4] if u.size else None
    state, out = block.update(before, z[4], known)
    close(block.state, before, 0)
    close(block.step(z[4], known), out, 0)
    close(block.state, state, 0)


def test_a_pipeline_against_dense_conditioning():
    z, u = record(MODEL, 20, gaps=0.2)
    dense = Dense(MODEL, z, u)
    x = dense.filtered()[0]
    phases = np.arange(20) % MODEL.period
    y = np.einsum("kij,kj->ki", MODEL.C[phases], x) + MODEL.D[phases, :, 0] * u + MODEL.offset[phases]
    pipeline = KalmanFilter(MODEL) >> Parallel(Output(MODEL), Select([2, 0]) >> Sum(2))
    close(pipeline.run(z, u), np.hstack([y, np.cumsum(x[:, [2, 0]], axis=0)]))


def test_members_are_live():
    kalman, delay = KalmanFilter(MODEL), Delay(1)
    pipeline = kalman >> delay >> Gain(K)
    assert pipeline.blocks[:2] == (kalman, delay)
    pipeline.step([1.0, 2.0], 0)
    assert kalman.phase == 1
    kalman.step([1.0, 2.0], 0)
    close(pipeline.state[: len(kalman.state)], kalman.state, 0)


def test_a_refused_call_moves_no_member():
    pipeline = Sum(2) >> Delay(1) >> SteadyStateFilter(changed(MODEL, sampled=True))
    pipeline.run(np.ones((3, 2)), 0)
    before, z = pipeline.state, np.ones((9, 2))
    z[4, 1] = np.nan
    with pytest.raises(ModelError, match=r"z\[5, 1\] is a gap.*what Delay passes to SteadyStateFilter"):
        pipeline.run(z, 0)
    with pytest.raises(ModelError, match=r"z\[1, 5, 1\] is a gap"):
        pipeline.run_many([np.ones((9, 2)), z], 0)
    with pytest.raises(ModelError, match="u is missing"):
        pipeline.step([1.0, 1.0])
    for bad in (before[:-1], np.full_like(before, np.nan), np.full_like(before, 1e9)):
        with pytest.raises(ModelError, match="state"):
            pipeline.state = bad
    close(pipeline.state, before, 0)


def test_a_refused_call_fixes_no_width():
    delay = Delay(1)
    pipeline = delay >> Function(np.copy) >> Gain(np.eye(2))
    for call in (pipeline.step, lambda z: pipeline.run([z]), lambda z: pipeline.run_many([[z]])):
        with pytest.raises(ModelError, match="takes 2 channels"):
            call([1.0, 2.0, 3.0])
    with pytest.raises(ModelError, match="no input"):
        delay.step([1.0, 2.0, 3.0], [1.0])
    with pytest.raises(ModelError, match="takes 2 channels"):
        Series(Gain(np.eye(3)), Function(np.copy), delay, Function(np.copy), Gain(np.eye(2)))
    assert delay.run([]).shape[0] == 0
    assert delay.ninputs is None
    close(pipeline.run([[1, 2], [3, 4]]), [[0, 0], [1, 2]])


def test_widths_and_labels_pass_along():
    model = changed(MODEL, outputs=["speed", "angle"], inputs=["torque"], dt=0.5)
    pipeline = Dropout(0.1, 0) >> Delay(1) >> KalmanFilter(model) >> Select([2, 0]) >> Delay(1)
    assert (pipeline.ninputs, pipeline.noutputs, pipeline.ncontrols, pipeline.dt) == (2, 2, 1, 0.5)
    assert pipeline.input_labels == ["speed", "angle"]
    assert pipeline.control_labels == ["torque"]
    assert pipeline.output_labels == ["xhat[2]", "xhat[0]"]
    assert (KalmanFilter(model) >> Output(model)).output_labels == ["speed_hat", "angle_hat"]
    assert (KalmanFilter(MODEL) >> Output(MODEL)).output_labels == ["y_hat[0]", "y_hat[1]"]
    both = Parallel(KalmanFilter(model) >> Select(0), FIRFilter(model) >> Select(0))
    assert both.output_labels == ["b0_xhat[0]", "b1_xhat[0]"]


def test_faults_are_caught_when_it_is_built():
    gain, swapped = Gain(np.eye(2)), changed(MODEL, outputs=["y[1]", "y[0]"])
    for message, build in {
        "takes 2 channels, but the output of <KalmanFilter": lambda: KalmanFilter(MODEL) >> gain,
        "takes 3 channels": lambda: Parallel(gain, Gain(np.eye(3))),
        "used twice": lambda: gain >> Parallel(Delay(1) >> gain),
        "sample times differ": lambda: KalmanFilter(MODEL) >> Delay(1) >> Output(changed(MODEL, dt=2)),
        "u of width 1": lambda: KalmanFilter(MODEL) >> Output(random_model(0, n=4, r=2)),
        "different orders": lambda: Parallel(KalmanFilter(MODEL), KalmanFilter(swapped)),
        "do not fit": lambda: gain >> Select(2),
        "Wrap a function": lambda: gain >> np.tanh,
        "at least one": Parallel,
    }.items():
        with pytest.raises(ModelError, match=message):
            build()


def test_it_prints_as_a_tree():
    assert repr(KalmanFilter(MODEL) >> Parallel(Select(0), Function(np.tanh))).splitlines() == [
        "<Series: 2 -> 5",
        "  <KalmanFilter: 2 -> 4, period 3>",
        "  <Parallel: 4 -> 5",
        "    <Select: 4 -> 1>",
        "    <Function: 4 -> 4, tanh>>>",
    ]


def calls_made(work):
    """A measure of time that no other process disturbs."""
    count = 0

    def profile(frame, event, argument):
        nonlocal count
        count += 1

    sys.setprofile(profile)
    try:
        work()
    finally:
        sys.setprofile(None)
    return count


@pytest.mark.parametrize("build", [lambda: Gain([[-1.0]]), lambda: Gain(-1.0), lambda: Delay(1)])
def test_joining_one_more_block_does_not_visit_the_others(build):
    row, costs = build(), []
    for i in range(1, 3000):
        if i in (10, 2999):
            costs.append(calls_made(lambda row=row: row >> build()))
        row = row >> build()
    assert costs[1] <= costs[0]
    assert len(row.blocks) == 3000
    close(row.run([1.0, 2.0])[:, 0], [0, 0] if isinstance(row.blocks[0], Delay) else [1, 2], 0)


@pytest.mark.parametrize("wrap", [Parallel, lambda block: Parallel(Gain(1.0) >> block)])
def test_nesting_works_up_to_its_limit_and_is_then_refused(wrap):
    block = Gain([[2.0]])
    with pytest.raises(ModelError, match="nested"):
        for _ in range(300):
            block = wrap(block)
    close([block.step(1.0) for _ in range(3)], [[2.0]] * 3, 0)
    close(block.run([1.0]), [[2.0]], 0)
    close(block.run_many([[1.0]]), [[[2.0]]], 0)
    block.state = block.state
    block.reset()
