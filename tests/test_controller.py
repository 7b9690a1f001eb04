"""Controller, and servos in simulate_loop: one loop, written out in NumPy and run in every host."""

import copy
import pickle

import control
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from c_programs import Program
from loops import X0, by_hand, cart
from numpy.testing import assert_allclose, assert_array_equal
from servos import PLANTS, RIPPLE, load, motor, textbook_loop, without_noise

import pkf_blocks as pkf
from pkf_blocks import Controller, KalmanFilter, SteadyStateFilter, simulate_loop
from systems import ModelError, PeriodicSystem, lqr, multirate, servo
from systems._support import levels

STEPS, LIMITS = 60, (-1.1, 0.9)


def close(found, expected, tolerance=1e-10):
    assert_allclose(found, expected, rtol=0, atol=tolerance)


class Case:
    """A servo that saturates after a change of reference, and the loop that its equations give."""

    def __init__(self, name):
        self.plant, self.track = PLANTS[name]()
        self.law = servo(self.plant, 1, 0.1, track=self.track, drift=0.02, frequencies=[0, RIPPLE])
        self.options = {"limits": LIMITS, "predictor": bool(self.plant.D.any())}
        self.r = np.where(np.arange(STEPS)[:, None] < 20, 0.1, 2.5) * np.ones(len(self.track))
        self.d, self.true = load(self.plant, STEPS), without_noise(self.plant)
        self.y, self.u = textbook_loop(self.plant, self.law, self.r, self.d, **self.options)
        assert 0 < np.isin(self.u, LIMITS).mean() < 1

    def controller(self, kind=SteadyStateFilter, **options):
        return Controller(kind(self.law.model, **options), self.law, **self.options)

    def loop(self, estimator, controller, **options):
        return simulate_loop(
            self.true, estimator, controller, STEPS, reference=self.r, disturbance=self.d, **options
        )


@pytest.fixture(scope="module", params=["several outputs", "slow sensor", "feedthrough", "offset"])
def case(request):
    return Case(request.param)


@pytest.fixture(scope="module")
def slow():
    return Case("slow sensor")


def stepped(controller, z, r):
    return np.array([controller.step(*row) for row in zip(z, r, strict=True)])


def test_simulate_loop_follows_the_equations(case):
    ways = [
        case.loop(SteadyStateFilter(case.law.model), case.law, **case.options),
        case.loop(KalmanFilter(case.law.model, P0="steady"), case.law, **case.options),
        case.loop(None, case.controller()),
        case.loop(case.controller(), None),
        case.loop(pkf.Gain(1), case.controller()),
        case.loop(None, pkf.Function(np.positive) >> case.controller()),
    ]
    for loop in ways:
        close(loop.u, case.u)
        close(loop.y, case.y)
        close(loop.z, np.where(np.resize(case.plant.sampled, case.y.shape), case.y, np.nan))


@pytest.mark.parametrize("kind", [SteadyStateFilter, KalmanFilter, pkf.ChandrasekharFilter])
def test_steps_and_runs_follow_the_equations(case, kind):
    controller = case.controller(kind, **{} if kind is SteadyStateFilter else {"P0": "steady"})
    close(stepped(controller, case.y, case.r), case.u)
    controller.reset()
    close(controller.run_many([case.y] * 2, case.r), [case.u] * 2)
    close(stepped(pkf.Gain(1) >> copy.copy(controller), case.y, case.r), case.u)
    close(controller.run(case.y, case.r), case.u)


def test_interpreted_code_gives_the_same_loop(case):
    with levels.pinned(levels.INTERPRETED):
        close(stepped(case.controller(), case.y, case.r), case.u)
        close(case.loop(None, case.controller()).u, case.u)


def test_once_compiled_neither_a_step_nor_the_loop_returns_to_python(slow, monkeypatch):
    with levels.pinned(levels.GENERAL):
        controller = slow.controller(KalmanFilter, P0="steady")
        first = controller.step(slow.y[0], slow.r[0])
        monkeypatch.setattr(KalmanFilter, "_advance", None)
        close([first, *stepped(controller, slow.y[1:], slow.r[1:])], slow.u)
        controller.reset()
        close(slow.loop(None, controller).u, slow.u)


def test_a_refused_record_names_its_row_and_changes_nothing(slow):
    controller, z = slow.controller(), slow.y.copy()
    z[41] = np.nan
    with pytest.raises(ModelError, match=r"41"):
        controller.run(z, slow.r)
    close(controller.run(slow.y, slow.r), slow.u)


@pytest.mark.parametrize("predictor", [False, True])
def test_a_regulator_takes_no_reference(predictor):
    model = cart()[1]
    law = lqr(model, 1, [1, 2, 3, 4, 5, 6])
    controller = Controller(KalmanFilter(model, P0=1), law, predictor=predictor)
    loop = simulate_loop(model, None, controller, 30, rng=0, x0=X0)
    u = by_hand(model, law.gain, loop.process_noise, loop.measurement_noise, predictor=predictor)[1]
    close(loop.u, u)
    close([controller.step(z) for z in loop.z], u)


@pytest.mark.parametrize("form", [float, int, np.float32, lambda r: [r], lambda r: {"angle_ref": r}])
def test_the_reference_may_come_in_any_form(slow, form):
    found = stepped(slow.controller(), slow.y, [form(2.0)] * STEPS)
    close(found, slow.controller().run(slow.y, np.full(STEPS, 2.0)))


def test_gaps_and_a_samples_own_noise_reach_the_estimator(slow):
    controller, twin, law = slow.controller(KalmanFilter, P0=1), KalmanFilter(slow.law.model, P0=1), slow.law
    for k, (z, r) in enumerate(zip(slow.y, slow.r, strict=True)):
        z, R = None if k % 3 == 0 else z, [0.5] if k % 5 else None
        u = np.clip(law.reference_gain[k % 4] @ r - law.gain[k % 4] @ twin.correct(z, R=R), *LIMITS)
        twin.predict(u)
        close(controller.step(z, r, R=R), u)


def test_dates_and_phases_move_the_law_with_the_estimator():
    matrices = {"A": np.linspace(0.5, 1.1, 4), "B": 1, "C": 1, "Q": 1, "R": 1}
    plant, z = PeriodicSystem(**matrices, calendar="quarter"), np.arange(6.0)
    laws = [servo(model, 1, 1, track=0, drift=1) for model in (plant, plant.shift(2))]
    dated, phased, shifted = (Controller(KalmanFilter(laws[i].model, P0=1), laws[i]) for i in (0, 0, 1))
    expected = shifted.run(z, np.ones(6))
    close(dated.run(pd.Series(z, pd.date_range("2020-07-01", periods=6, freq="QS")), np.ones(6)), expected)
    close([phased.step(z[0], 1, phase=2), *stepped(phased, z[1:], np.ones(5))], expected)


def test_the_law_follows_the_phase_of_its_estimator():
    case = Case("varying")
    whole, estimator = case.controller(), SteadyStateFilter(case.law.model)
    estimator.step(case.y[0], whole.step(case.y[0], case.r[0]))
    close(Controller(estimator, case.law, limits=LIMITS).run(case.y[1:], case.r[1:]), case.u[1:])
    for take in (
        lambda: [whole.step(z, r=r) for z, r in zip(case.y[:5], case.r, strict=False)],
        lambda: whole.run(case.y[:5], case.r[:5]),
    ):
        whole.estimator.reset()
        close(take(), case.u[:5])


def test_nothing_winds_up_in_a_long_saturation():
    plant = PeriodicSystem([0.9, 0.8], B=1, C=1, Q=0.01, R=0.01)
    law, recoveries = servo(plant, 1, 1, track=0, drift=0.01), []
    for length in (300, 10_000):
        r = np.append(np.full(length, 100.0), np.ones(200))
        options = {"reference": r, "disturbance": 0.3, "limits": (-1, 1)}
        loop = simulate_loop(without_noise(plant), SteadyStateFilter(law.model), law, len(r), **options)
        assert (loop.u[:length] == 1).all()
        recoveries.append(loop.y[length:, 0])
    close(*recoveries)
    assert recoveries[0].min() > 0.99
    close(recoveries[0][-1], 1, 1e-13)


def test_limits_and_a_disturbance_go_with_any_controller():
    plant, d = PeriodicSystem(0.5, B=[[1, 2]], C=1, inputs=["a", "b"]), np.arange(8.0).reshape(4, 2)
    for controller in (lambda z: [5, -5], pkf.Gain([[5], [-5]])):
        options = {
            "limits": ({"b": -2, "a": -np.inf}, [3, 4]),
            "disturbance": pd.DataFrame(d[:, ::-1], columns=["b", "a"]),
        }
        loop = simulate_loop(plant, pkf.Gain(1), controller, 4, x0=[1], **options)
        assert_array_equal(loop.u, [[3, -2]] * 4)
        close(loop.x, plant.simulate(4, loop.u + d, x0=[1]).x)


def test_python_control_gives_the_same_loop(case):
    plant, controller = case.true, case.controller()
    host, loads = controller.to_iosystem(), [f"d{i}" for i in range(plant.ninputs)]
    inputs = [[f"{plant.name}.{u}", f"{host.name}.{u}"] for u in plant.input_labels]
    outputs = [[f"{host.name}.{z}", f"{plant.name}.{z}"] for z in plant.output_labels]
    external = [f"{host.name}.{r}" for r in controller.control_labels] + [pair[0] for pair in inputs]
    closed = control.interconnect(
        [plant, host],
        inputs + outputs,
        external,
        [pair[1] for pair in inputs],
        inputs=controller.control_labels + loads,
    )
    response = control.input_output_response(
        closed, np.arange(STEPS) * plant.dt, np.hstack([case.r, case.d]).T, squeeze=False
    )
    close(response.outputs.T, case.u)


def continuous_case(D):
    """A continuous motor, its controller, and the inputs that the equations give for a step to 3."""
    plant = control.ss([[0, 1], [0, -0.5]], [[0], [1]], [[1, 0]], D)
    model = multirate(plant.sample(0.25), every=[2], Q=1e-3, R=1e-2)
    law, options = servo(model, 1, 0.1, track=0, drift=0.02), {"limits": LIMITS, "predictor": D != 0}
    r = np.where(np.arange(30) < 5, 0.1, 3.0)[:, None]
    u = textbook_loop(model, law, r, np.zeros((30, 1)), **options)[1]
    return plant, Controller(SteadyStateFilter(law.model), law, **options), u[:, 0]


@pytest.mark.parametrize("D", [0, 0.3])
def test_pathsim_gives_the_same_loop(D):
    pathsim = pytest.importorskip("pathsim")
    from pathsim import blocks, solvers

    system, controller, u = continuous_case(D)
    plant, digital = (
        blocks.StateSpace(system.A, system.B, system.C, system.D, [0.0, 0.0]),
        pkf.to_pathsim(controller),
    )
    source, scope = blocks.Source(lambda t: 0.1 if t < 1.1 else 3.0), blocks.Scope()
    wires = [(plant, digital[0]), (source, digital["y_ref[0]"]), (digital, plant, scope)]
    wires = [pathsim.Connection(*wire) for wire in wires]
    pathsim.Simulation(
        [plant, source, digital, scope], wires, dt=0.25 / 8, Solver=solvers.RK4, log=False
    ).run(7.5)
    close(scope.read()[1][0, 4::8][:30], u, 1e-6)


@pytest.mark.parametrize("D", [0, 0.3])
def test_bdsim_gives_the_same_loop(D):
    bdsim = pytest.importorskip("bdsim")
    system, controller, u = continuous_case(D)
    sim = bdsim.BDSim(sysargs=False, graphics=False, progress=False, quiet=True, toolboxes=False)
    diagram = sim.blockdiagram()
    plant, sensor = diagram.LTI_SS(system.A, system.B, system.C, x0=[0, 0]), diagram.SUM("++")
    digital, direct = pkf.to_bdsim(controller, diagram.clock(0.25)), diagram.GAIN(D)
    diagram.connect(plant, sensor[0])
    diagram.connect(direct, sensor[1])
    diagram.connect(sensor, digital[0])
    diagram.connect(diagram.STEP(T=1.35, off=0.1, on=3.0), digital[1])
    diagram.connect(digital, plant, direct)
    diagram.compile()
    out = sim.run(diagram, T=7.8)
    expected = control.forced_response(system.sample(0.25), U=u).states[0]
    close(np.interp(0.25 * np.arange(1, 31), out.t, out.x[:, 0]), expected, 1e-4)


def test_a_continuous_host_refuses_a_feedthrough_that_it_cannot_allow_for():
    pytest.importorskip("pathsim")
    with pytest.raises(ModelError, match="only Noise and Dropout"):
        pkf.to_pathsim(pkf.Gain(2) >> continuous_case(0.3)[1])


@pytest.mark.parametrize(("kind", "dtype"), [(SteadyStateFilter, "double"), (KalmanFilter, "float")])
def test_c_goes_on_with_the_same_loop(case, kind, dtype, tmp_path):
    controller = case.controller(kind, **{"P0": "steady"} if kind is KalmanFilter else {})
    controller.run(case.y[:7], case.r[:7])
    found = Program(tmp_path, controller, dtype).run(case.y[7:], case.r[7:])
    assert not any(found.status)
    close(found.out, case.u[7:], 1e-10 if dtype == "double" else 2e-4)


def test_c_refuses_a_bad_reference_and_takes_a_regulator_with_one_limit(slow, tmp_path):
    z, r = np.insert(slow.y, 9, 1.0, axis=0), np.insert(slow.r, 9, np.nan, axis=0)
    found = Program(tmp_path, slow.controller(), checked=True).run(z, r)
    assert np.flatnonzero(found.status).tolist() == [9]
    close(np.delete(found.out, 9, axis=0), slow.u)
    model = cart()[1]
    controller = Controller(KalmanFilter(model, P0=1), lqr(model, 1, [1, 2, 3, 4, 5, 6]), limits=(None, 0.2))
    loop = simulate_loop(model, None, controller, 30, rng=0, x0=X0)
    assert loop.u.max() == 0.2
    close(Program(tmp_path, controller).run(loop.z).out, loop.u)


def test_it_goes_on_after_save_and_pickle(case, tmp_path):
    controller = case.controller(KalmanFilter, P0="steady")
    stepped(controller, case.y[:7], case.r[:7])
    pkf.save(controller, tmp_path / "servo.npz")
    for twin in (pkf.load(tmp_path / "servo.npz"), pickle.loads(pickle.dumps(controller))):
        close(stepped(twin, case.y[7:], case.r[7:]), case.u[7:])
        assert twin.control_labels == controller.control_labels
        assert_array_equal(twin.law.loop.A, case.law.loop.A)
        twin.reset()
        close(twin.run(case.y, case.r), case.u)


@pytest.mark.parametrize(
    ("z", "r"), [(np.inf, 1.0), (np.nan, 1.0), (0.0, np.nan), (0.0, None), (0.0, [1.0, 2.0])]
)
def test_a_refused_step_changes_nothing(slow, z, r):
    controller = slow.controller()
    stepped(controller, slow.y[:5], slow.r[:5])
    with pytest.raises(ModelError):
        controller.step(z, r)
    close(stepped(controller, slow.y[5:], slow.r[5:]), slow.u[5:])


MOTOR = motor(every=[2])
LAW = servo(MOTOR, 1, 1, track=0, drift=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"limits": (1, -1)}, "limits are in the wrong order for 'volts'"),
        ({"limits": (1, 1)}, "wrong order"),
        ({"limits": (np.nan, 1)}, "limits must be the pair"),
        ({"limits": ([0, 0], 1)}, "limits must be the pair"),
        ({"limits": 12}, "limits must be the pair"),
        ({"estimator": SteadyStateFilter(MOTOR)}, r"Build the filter on \w+\.model"),
        ({"estimator": LAW.model}, "estimator must be"),
    ],
)
def test_bad_parts_are_refused(changes, message):
    parts = {"estimator": SteadyStateFilter(LAW.model), "limits": None} | changes
    with pytest.raises(ModelError, match=message):
        Controller(law=LAW, **parts)
    with pytest.raises(ModelError, match=message):
        simulate_loop(MOTOR, controller=LAW, steps=5, **parts)


def test_a_controller_refuses_an_algebraic_loop_and_other_laws():
    law = Case("feedthrough").law
    with pytest.raises(ModelError, match="predictor=True"):
        Controller(SteadyStateFilter(law.model), law)
    with pytest.raises(ModelError, match="law must be"):
        Controller(SteadyStateFilter(LAW.model), LAW.gain)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reference": np.ones(4)}, r"reference must be constant.*\(5, 1\)"),
        ({"reference": [[1], [1, 2]]}, "reference has rows of different shapes"),
        ({"reference": np.nan}, "reference"),
        ({"reference": np.sin}, "not a function"),
        ({"disturbance": np.ones((5, 2))}, "disturbance must be"),
        ({"limits": (-2, 2)}, "Give them to it"),
        ({"predictor": True}, "Build it with predictor=True"),
        ({"estimator": KalmanFilter(LAW.model, P0=1)}, "estimator of its own"),
        ({"controller": Controller(SteadyStateFilter(LAW.model), LAW) >> pkf.Delay()}, "must come last"),
        ({"estimator": SteadyStateFilter(MOTOR), "controller": lqr(MOTOR, 1, 1)}, "reference needs"),
    ],
)
def test_bad_loops_are_refused(changes, message):
    good = {"estimator": None, "controller": Controller(SteadyStateFilter(LAW.model), LAW), "reference": 1}
    with pytest.raises(ModelError, match=message):
        simulate_loop(MOTOR, steps=5, **good | changes)


@pytest.mark.parametrize("own_axes", [False, True])
def test_the_plot_and_the_table_show_what_was_given(slow, own_axes):
    loop = slow.loop(None, slow.controller())
    upper, lower = loop.plot(plt.subplots()[1] if own_axes else None).figure.axes
    drawn = np.column_stack([line.get_ydata() for line in [*upper.lines, *lower.lines]])
    close(drawn, np.hstack([slow.y, slow.r, slow.u, slow.d, np.tile(LIMITS, (STEPS, 1))]))
    close(loop.plot(kind="state").lines[3].get_ydata(), loop.xhat[:, 1])
    close(loop.to_pandas()[["y", "reference", "disturbance"]], np.hstack([slow.y, slow.r, slow.d]))
    plt.close("all")


def test_an_estimator_on_a_shifted_model_is_refused():
    model = PeriodicSystem([0.5, 1.2], B=[1, 2], C=1, Q=1, R=1)
    with pytest.raises(ModelError, match="shifted in phase"):
        Controller(KalmanFilter(model.shift(1)), lqr(model, 1, 1))
