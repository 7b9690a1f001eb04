"""Blocks inside PathSim, round a continuous plant."""

import sys

import control
import numpy as np
import pytest
from loops import DT, X0, Observer, Summer, by_hand, cart, sensor_noise
from oracle import Dense, close, random_model, record

from pkf_blocks import Dropout, Gain, KalmanFilter, Select, simulate_loop, to_pathsim
from systems import ModelError, discretize, lqr

pathsim = pytest.importorskip("pathsim")
from pathsim import Connection, Interface, Simulation, Subsystem, blocks, solvers  # noqa: E402

STEPS = 25
V = sensor_noise(STEPS + 1)
FIXED = {"Solver": solvers.RK4, "dt": DT / 20}
ADAPTIVE = {"Solver": solvers.RKDP54, "dt": 1.0, "tolerance_lte_abs": 1e-11, "tolerance_lte_rel": 1e-10}


def diagram(plant, estimator, K=None, options=FIXED, reverse=False):
    """A loop with the noise V. Without K, the estimator's output is u. Returns it and a scope on u."""
    body = blocks.StateSpace(plant.A, plant.B, plant.C, plant.D, X0)
    noises = [blocks.Source(lambda t, i=i: V[round(t / DT), i]) for i in range(2)]
    sums, scope = [blocks.Adder(), blocks.Adder()], blocks.Scope()
    parts, wires, law = [body, *noises, *sums, estimator, scope], [], estimator
    for i in range(2):
        wires += [Connection(body[i], sums[i][0]), Connection(noises[i], sums[i][1])]
        wires.append(Connection(sums[i], estimator[i]))
    if K is not None:
        law = to_pathsim(Gain(-K), dt=DT) if K.ndim == 3 else blocks.Function(lambda *xhat: -K[0] @ xhat)
        parts.append(law)
        wires.append(Connection(estimator[0:3], law[0:3]))
    wires.append(Connection(law[0], body[0], estimator["u[0]"], scope[0]))
    return Simulation(parts[::-1] if reverse else parts, wires, log=False, **options), scope


def inputs(simulation, scope):
    """u from each tick on."""
    simulation.run((STEPS - 0.5) * DT, reset=True)
    t, values = scope.read()
    return values[:, np.searchsorted(t, (np.arange(STEPS) - 1e-6) * DT)].T


@pytest.mark.parametrize("options", [FIXED, ADAPTIVE])
@pytest.mark.parametrize("reverse", [False, True])
def test_the_loop_equals_one_written_by_hand_twice(options, reverse):
    plant, model, _ = cart()
    K, block = lqr(model, 1, 1).gain, KalmanFilter(model, P0=1)
    built = diagram(plant, to_pathsim(block), K[0], options, reverse)
    u = inputs(*built)
    close(u, by_hand(model, K, np.zeros((STEPS, 3)), V[:STEPS])[1], 1e-8)
    close(inputs(*built), u, 0)
    close(block.state, KalmanFilter(model, P0=1).state, 0)


def test_u_may_come_from_a_later_tick_at_the_same_time():
    plant, model, _ = cart()
    K = lqr(model, np.arange(1, 4)[:, None, None] * np.eye(3), 1).gain
    u = inputs(*diagram(plant, to_pathsim(KalmanFilter(model, P0=1)), K))
    close(u, by_hand(model, K, np.zeros((STEPS, 3)), V[:STEPS])[1], 1e-8)


@pytest.mark.parametrize("predictor", [False, True])
@pytest.mark.parametrize("D", [0.0, 0.7])
def test_a_pipeline_feeds_itself(D, predictor):
    plant, model, _ = cart(D)
    K = lqr(model, np.arange(1, 4)[:, None, None] * np.eye(3), 1).gain
    host = to_pathsim(Dropout(0) >> KalmanFilter(model, P0=1) >> Gain(-K), predictor=predictor)
    expected = by_hand(model, K, np.zeros((STEPS, 3)), V[:STEPS], predictor=predictor)[1]
    close(inputs(*diagram(plant, host)), expected, 1e-8)


@pytest.mark.parametrize("make", [Observer, lambda model: Dropout(0.3, 1) >> KalmanFilter(model, P0=1)])
def test_a_users_block_and_a_lossy_pipeline(make):
    plant, model, calm = cart()
    block, design = make(model), lqr(model, 1, 1)
    expected = simulate_loop(calm, block, design, STEPS, 0, x0=X0).u
    close(inputs(*diagram(plant, to_pathsim(block), design.gain[0])), expected, 1e-8)


def open_loop(host, signals, dt=1.0, order=1):
    """Feed rows of `signals`, each held over a step, through sampled blocks."""
    sources = [blocks.Source(lambda t, row=row: row[round(t)]) for row in signals.T]
    hold, scope = blocks.SampleHold(1.0), blocks.Scope()
    wires = [Connection(source, hold[i]) for i, source in enumerate(sources)]
    width, outputs = signals.shape[1], len(host.outputs)
    wires += [Connection(hold[0:width], host[0:width]), Connection(host[0:outputs], scope[0:outputs])]
    Simulation([*sources, *[hold, host][::order], scope], wires, dt=dt, log=False).run(len(signals) - 1)
    return scope.read()[1].T


@pytest.mark.parametrize("validity", [False, True])
def test_gaps_as_nan_or_flags(validity):
    model = random_model(1)
    z, u = record(model, 12, gaps=0.3)
    signals = np.hstack([np.nan_to_num(z), u, ~np.isnan(z)] if validity else [z, u])
    host = to_pathsim(KalmanFilter(model), validity=validity)
    close(open_loop(host, signals), Dense(model, z, u).filtered()[0])


def test_simultaneous_ticks_fire_in_the_order_of_the_block_list():
    z = np.arange(1.0, 6)[:, None]
    close(open_loop(to_pathsim(Select([0]), inputs=1, dt=1), z), z, 0)
    close(open_loop(to_pathsim(Select([0]), inputs=1, dt=1), z, order=-1), z - 1, 0)


def test_an_output_that_depends_on_a_later_u_is_refused():
    signals = np.arange(10.0).reshape(5, 2) ** 2
    close(open_loop(to_pathsim(Summer(), dt=1), signals), Summer().run(*signals.T), 0)
    with pytest.raises(ModelError, match='u="sampled"'):
        open_loop(to_pathsim(Summer(), dt=1), signals, order=-1)


def test_late_and_dropped_ticks_are_reported():
    z = np.ones((5, 1))
    with pytest.raises(ModelError, match="dropped a tick"):
        open_loop(to_pathsim(Select([0]), inputs=1, dt=0.5), z, dt=1.0)
    with pytest.warns(RuntimeWarning, match="due at t = 0.6 came at t = 1"):
        open_loop(to_pathsim(Select([0]), inputs=1, dt=0.6), z, dt=0.5)


def test_the_first_tick_can_be_later():
    z = np.arange(1.0, 6)[:, None]
    close(open_loop(to_pathsim(Select([0]), inputs=1, dt=2, start=1), z)[:, 0], [0, 2, 2, 4, 4], 0)


@pytest.mark.parametrize("options", [{"dt": 0.05}, ADAPTIVE])
@pytest.mark.parametrize("intervals, taken", [([0.1, 0.1, 0.7], 0), ([0.1, 0.1, 0.7], 2), ([0.2, 0, 0.7], 0)])
def test_ticks_follow_an_uneven_schedule(intervals, taken, options):
    model = discretize(
        control.ss([[0, 1], [0, 0]], [[0], [1]], [1, 0], 0), intervals, noise_density=1, R=1e-6
    )
    past = np.cumsum([0, *intervals])[: taken + 1]
    block = KalmanFilter(model, [-past[-1], 1], 100)  # only a sample off its time can move the speed from 1
    block.run(past[:-1] - past[-1], 0)
    source, host, scope = blocks.Source(lambda t: t), to_pathsim(block), blocks.Scope()
    wires = [Connection(source, host[0]), Connection(host[1], scope)]
    Simulation([source, host, scope], wires, log=False, **options).run(9)
    time, (speed,) = scope.read()
    close(speed, np.ones(len(time)), 1e-8)


def nested(block, inputs, depth):
    for _ in range(depth):
        port = Interface()
        block = Subsystem(
            [port, block], [Connection(port[0:inputs], block[0:inputs]), Connection(block[0], port[0])]
        )
    return block


@pytest.mark.parametrize("depth", [1, 3])
def test_a_subsystem_samples_on_time(depth):
    def response(depth):
        model = discretize(control.ss(0, 1, 1, 0), [0.1, 0.3], noise_density=1, R=1)
        host = nested(to_pathsim(KalmanFilter(model, P0=1)), 2, depth)
        plant, law, scope = blocks.Integrator(1.0), blocks.Amplifier(-2.0), blocks.Scope()
        wires = [Connection(plant, host[0]), Connection(host[0], law, scope), Connection(law, plant, host[1])]
        Simulation([host, plant, law, scope], wires, dt=0.05, log=False).run(2)
        return scope.read()[1]

    close(response(depth), response(0), 1e-12)


def test_a_long_run_keeps_time():
    source, host, scope = (
        blocks.Source(lambda t: t),
        to_pathsim(Select([0]), inputs=1, dt=0.1),
        blocks.Scope(),
    )
    wires = [Connection(source, host), Connection(host, scope)]
    Simulation([source, host, scope], wires, dt=0.1, log=False).run(300)
    close(scope.read()[1][0], np.arange(3001) * 0.1)


def test_a_checkpoint_holds_the_blocks_state(tmp_path):
    plant, model, _ = cart()
    built = [diagram(plant, to_pathsim(KalmanFilter(model, P0=1)), lqr(model, 1, 1).gain[0]) for _ in "ab"]
    (first, whole), (second, resumed) = built
    first.run(10 * DT)
    first.save_checkpoint(str(tmp_path / "saved"))
    second.load_checkpoint(str(tmp_path / "saved"))
    for simulation in (first, second):
        simulation.run(10 * DT)
    close(resumed.read()[1][:, -50:], whole.read()[1][:, -50:], 1e-13)


def test_bad_arguments_are_refused(monkeypatch):
    with pytest.raises(ModelError, match="Pass dt="):
        to_pathsim(Summer())
    with pytest.raises(ModelError, match="is given 3 values"):
        open_loop(to_pathsim(Summer(), dt=1), np.ones((3, 3)))
    with pytest.raises(ModelError, match=r"u\[0\] is NaN"):
        open_loop(to_pathsim(Summer(), dt=1), np.array([[1, np.nan]] * 3))
    monkeypatch.setitem(sys.modules, "pathsim.events", None)
    with pytest.raises(ImportError, match=r'pip install "pkf-blocks\[pathsim\]"'):
        to_pathsim(Summer(), dt=1)
