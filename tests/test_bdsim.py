"""Blocks inside bdsim, round a continuous plant."""

import sys

import control
import numpy as np
import pytest
from loops import DT, X0, Observer, Summer, by_hand, cart, sensor_noise
from oracle import Dense, close, random_model, record
from scipy.linalg import expm

from pkf_blocks import Dropout, Gain, KalmanFilter, Select, simulate_loop, to_bdsim
from systems import ModelError, discretize, lqr

bdsim = pytest.importorskip("bdsim")

STEPS = 20
V = sensor_noise(STEPS + 1)


@pytest.fixture(scope="module")
def sim():
    return bdsim.BDSim(sysargs=False, graphics=False, progress=False, quiet=True, toolboxes=False)


def table(diagram, rows, dt):
    """A source that gives row k at tick k."""
    source = diagram.FUNCTION(lambda t: rows[min(max(round(t / dt) - 1, 0), len(rows) - 1)])
    diagram.connect(diagram.TIME(), source)
    return source


def looped(sim, plant, block, K=None, **options):
    """A loop with the noise V that reaches X0 at the first tick. Without K, the block's output is u."""
    diagram = sim.blockdiagram()
    body = diagram.LTI_SS(plant.A, plant.B, plant.C, plant.D, x0=expm(-plant.A * DT) @ X0)
    host, total = to_bdsim(block, diagram.clock(DT), **options), diagram.SUM("++")
    law = host
    if K is not None:
        law = diagram.FUNCTION(lambda xhat: -K[0] @ xhat)
        diagram.connect(host, law)
    diagram.connect(body, total[0])
    diagram.connect(table(diagram, V, DT), total[1])
    diagram.connect(total, host[0])
    diagram.connect(law, body, host[1])
    diagram.compile()
    return diagram


def states(sim, diagram, **options):
    """The plant's state at each tick."""
    out = sim.run(diagram, STEPS * DT, solver_args={"rtol": 1e-10, "atol": 1e-12}, **options)
    return out.x[np.searchsorted(out.t, (np.arange(STEPS) + 1 - 1e-6) * DT)]


def test_an_uneven_schedule_warns(sim):
    model = discretize(control.ss(0, 1, 1, 0), [0.1, 0.1, 0.7], noise_density=1, R=1)
    with pytest.warns(UserWarning, match="bdsim ticks evenly"):
        to_bdsim(KalmanFilter(model, P0=1), sim.blockdiagram().clock(model.dt))
    with pytest.warns(UserWarning, match="python-control ticks evenly"):
        KalmanFilter(model, P0=1).to_iosystem()


def test_the_loop_equals_one_written_by_hand_twice(sim):
    plant, model, _ = cart()
    K, block = lqr(model, 1, 1).gain, KalmanFilter(model, P0=1)
    diagram = looped(sim, plant, block, K[0])
    x = states(sim, diagram)
    close(x, by_hand(model, K, np.zeros((STEPS, 3)), V[:STEPS])[0], 1e-8)
    close(states(sim, diagram), x, 0)
    close(states(sim, diagram, dt=0.03), x, 1e-8)
    close(block.state, KalmanFilter(model, P0=1).state, 0)


@pytest.mark.parametrize("predictor", [False, True])
@pytest.mark.parametrize("D", [0.0, 0.7])
def test_a_pipeline_feeds_itself(sim, D, predictor):
    plant, model, _ = cart(D)
    K = lqr(model, np.arange(1, 4)[:, None, None] * np.eye(3), 1).gain
    diagram = looped(sim, plant, Dropout(0) >> KalmanFilter(model, P0=1) >> Gain(-K), predictor=predictor)
    expected = by_hand(model, K, np.zeros((STEPS, 3)), V[:STEPS], predictor=predictor)[0]
    close(states(sim, diagram), expected, 1e-8)


@pytest.mark.parametrize("make", [Observer, lambda model: Dropout(0.3, 1) >> KalmanFilter(model, P0=1)])
def test_a_users_block_and_a_lossy_pipeline(sim, make):
    plant, model, calm = cart()
    block, design = make(model), lqr(model, 1, 1)
    expected = simulate_loop(calm, block, design, STEPS, 0, x0=X0).x
    close(states(sim, looped(sim, plant, block, design.gain[0])), expected, 1e-8)


def open_loop(sim, blocks, *records, **options):
    """Feed records to a row of blocks. Returns the first output port half a step after t = 0, 1, ..."""
    diagram = sim.blockdiagram()
    clock, feeds = diagram.clock(1.0), [table(diagram, rows, 1.0) for rows in records]
    for block in blocks:
        host = to_bdsim(block, clock, **options)
        for i, feed in enumerate(feeds):
            diagram.connect(feed, host[i])
        feeds = [host[0]]
    diagram.connect(
        diagram.CONSTANT(0), diagram.INTEGRATOR()
    )  # bdsim logs between ticks only if it integrates
    diagram.compile()
    out = sim.run(diagram, len(records[0]) + 0.5, dt=0.5, watch=feeds)
    return np.reshape(out.y, (len(out.t), -1))[np.searchsorted(out.t, np.arange(len(records[0]) + 1) + 0.4)]


def test_no_tick_at_zero_and_a_sample_of_delay_for_each_block(sim):
    z = np.arange(1.0, 5)
    close(open_loop(sim, [Select([0])], z, inputs=1)[:, 0], [0, 1, 2, 3, 4], 0)
    close(open_loop(sim, [Select([0]), Select([0])], z, inputs=1)[:, 0], [0, 0, 1, 2, 3], 0)
    close(open_loop(sim, [Select([0]) >> Select([0])], z, inputs=1)[:, 0], [0, 1, 2, 3, 4], 0)


def test_a_record_with_gaps_and_a_sampled_u(sim):
    model = random_model(1)
    z, u = record(model, 12, gaps=0.3)
    signals = np.nan_to_num(z), u, 1.0 - np.isnan(z)
    xhat = open_loop(sim, [KalmanFilter(model)], *signals, validity=True, u="sampled")
    close(xhat[1:], Dense(model, z, u).filtered()[0])


def test_gaps_leave_as_flags(sim):
    z = np.arange(1.0, 13).reshape(6, 2)
    out = open_loop(sim, [Dropout(0.5, 1)], z, inputs=2, output_validity=True)
    close(out[1:], np.nan_to_num(Dropout(0.5, 1).run(z)), 0)


def test_bad_wiring_is_refused(sim):
    z = np.arange(4.0)
    for signals, message in [((z, z**2), 'u="sampled"'), ((np.ones((4, 2)), z), "port z needs 1")]:
        with pytest.raises(RuntimeError) as caught:
            open_loop(sim, [Summer()], *signals)
        assert message in str(caught.value.__cause__)


def test_bad_arguments_are_refused(sim, monkeypatch):
    block, diagram = KalmanFilter(cart()[1], P0=1), sim.blockdiagram()
    for clock, message in [
        (diagram.clock(2 * DT), "sample times differ"),
        (diagram.clock(DT, offset=-DT), "never starts"),
        (DT, r"diagram\.clock"),
    ]:
        with pytest.raises(ModelError, match=message):
            to_bdsim(block, clock)
    monkeypatch.setitem(sys.modules, "bdsim.components", None)
    with pytest.raises(ImportError, match=r'pip install "pkf-blocks\[bdsim\]"'):
        to_bdsim(block, diagram.clock(DT))
