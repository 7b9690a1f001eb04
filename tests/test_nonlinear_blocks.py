"""Nonlinear filters as blocks: tables, pipelines and loops, and what they refuse."""

import copy
import pickle

import control
import numpy as np
import pandas as pd
import pytest
from loops import DT as STEP
from loops import X0 as START
from loops import by_hand, cart
from nonlinear_plants import FILTERS, P0, X0, boat, disguised, move, move_slopes, radar, radar_slopes, voyage
from oracle import close

import pkf_blocks as pkf
import systems
from systems import ModelError, NonlinearModel

both = pytest.mark.parametrize("method", FILTERS)
_, Z, U = voyage(8)


@both
def test_tables_pipelines_copies_and_many_series(method):
    block = FILTERS[method](boat(), X0, P0)
    right = copy.copy(block).run(Z, U)
    table = pd.DataFrame({"bearing": Z[:, 1], "turn": U[:, 0], "range": Z[:, 0]})
    close(pickle.loads(pickle.dumps(block)).run(table, table[["turn"]]).to_numpy(), right)
    close((copy.copy(block) >> pkf.Select([3])).run(Z, U), right[:, 3:])
    close(block.run_many([Z, Z], U, workers=2), [right, right])
    close(
        control.input_output_response(block.to_iosystem(), 0.5 * np.arange(8), np.hstack([Z, U]).T).y.T, right
    )
    block.run(Z[:4], U[:4])
    block.correct({"bearing": Z[4, 1], "range": np.nan})
    close(copy.deepcopy(block).correct([Z[4, 0], np.nan]), right[4])
    assert block.time == 2 and block.model.plant.dt == 0.5


def twin_of_cart(D=0.0):
    plant, model, _ = cart(D)
    return plant, model, NonlinearModel(disguised(plant), dt=STEP, Q=model.Q[0], R=model.R[0], every=[1, 3])


@both
@pytest.mark.parametrize("D", [0.0, 0.5])
def test_a_loop_round_a_nonlinear_plant_equals_one_written_by_hand(method, D):
    _, model, twin = twin_of_cart(D)
    law, block = systems.lqr(model, 1, 1), FILTERS[method](twin, P0=1)
    loop = pkf.simulate_loop(twin, block, law, 9, rng=0, x0=START, predictor=D != 0)
    right = by_hand(model, law.gain, loop.process_noise, loop.measurement_noise, predictor=D != 0)
    for found, wanted in zip((loop.x, loop.u, loop.xhat), right, strict=True):
        close(found, wanted, 1e-7)
    close(loop.y, loop.x @ model.C[0].T + loop.u @ model.D[0].T)
    close(twin.simulate(9, loop.u, START, rng=0).z, loop.z)
    controller = pkf.Controller(block, law, predictor=D != 0)
    close(controller.run(loop.z), loop.u)
    if D:
        with pytest.raises(ModelError, match="algebraic loop"):
            pkf.simulate_loop(twin, FILTERS[method](twin, P0=1), law, 3)


def test_a_servo_with_limits_round_a_nonlinear_plant():
    plant, _, twin = twin_of_cart()
    model = systems.from_control(plant.sample(STEP), Q=twin.Q[0], R=twin.R[0])
    twin = NonlinearModel(plant, dt=STEP, Q=twin.Q[0], R=twin.R[0])
    law = systems.servo(model, 1, 1, track="fix", drift=1e-3)
    options = {"rng": 1, "reference": 2.0, "disturbance": 0.3, "limits": (-1, 1)}
    right, found = (
        pkf.simulate_loop(p, pkf.KalmanFilter(law.model, P0=1), law, 20, **options) for p in (model, twin)
    )
    close(found.to_pandas(), right.to_pandas(), 1e-7)


@pytest.mark.parametrize("D", [0.0, 0.5])
def test_pathsim_runs_it_as_the_exact_filter(D):
    pytest.importorskip("pathsim")
    from test_pathsim import diagram, inputs

    plant, model, twin = twin_of_cart(D)
    K, blocks = (
        systems.lqr(model, 1, 1).gain[0],
        (pkf.KalmanFilter(model, P0=1), FILTERS["extended"](twin, P0=1)),
    )
    right, found = (inputs(*diagram(plant, pkf.to_pathsim(b, predictor=D != 0), K)) for b in blocks)
    close(found, right, 1e-7)


def test_bdsim_runs_it_as_the_exact_filter():
    bdsim = pytest.importorskip("bdsim")
    from test_bdsim import looped, states

    sim = bdsim.BDSim(sysargs=False, graphics=False, progress=False, quiet=True, toolboxes=False)
    plant, model, twin = twin_of_cart()
    K, blocks = (
        systems.lqr(model, 1, 1).gain,
        (pkf.KalmanFilter(model, P0=1), FILTERS["unscented"](twin, P0=1)),
    )
    right, found = (states(sim, looped(sim, plant, block, K)) for block in blocks)
    close(found, right, 1e-7)


def fails(t, x, u, params):
    raise KeyError("mass")


FAULTS = {
    "raised KeyError: 'mass'": fails,
    "returned NaN or infinity": lambda *arguments: arguments[-1] * np.nan,
    r"returned shape \(5,\)": lambda *arguments: np.ones(5),
    "returned complex numbers": lambda *arguments: arguments[-1] * 1j,
    "returned None": lambda *arguments: None,
}


@both
@pytest.mark.parametrize("name", ["update", "output"])
@pytest.mark.parametrize("message", FAULTS)
def test_a_failing_plant_is_named_with_its_row_and_changes_nothing(method, name, message):
    def faulty(t, x, u, params):
        value = {"update": move, "output": radar}[name](t, x, u, params)
        return value if t < 1.5 else FAULTS[message](t, x, u, value)

    model, wanted = boat(**{name: faulty}), rf"In row 3, the plant's {name} function \(faulty\) {message}"
    block = FILTERS[method](model, X0, P0)
    block.run(Z[:3], U[:3])
    before = block.state
    with pytest.raises(ModelError, match=wanted) as caught:
        block.step(Z[3], U[3])
    assert isinstance(caught.value.__cause__, KeyError) == ("KeyError" in message)
    with pytest.raises(ModelError, match=f"{wanted}.*this record, that is row 0"):
        block.run(Z[3:], U[3:])
    close(block.state, before, 0)
    with pytest.raises(ModelError, match=wanted):
        pkf.smooth(model, Z, U, X0, P0, method=method)
    with pytest.raises(ModelError, match=wanted):
        model.simulate(8, U, X0)


@pytest.mark.parametrize("rate", [lambda x: x**2, lambda x: -np.sign(x)], ids=["blows up", "chatters"])
def test_a_plant_that_cannot_be_integrated(rate):
    model = NonlinearModel(control.nlsys(lambda t, x, u, _: rate(x), states=1), dt=0.6, R=1)
    block = pkf.ExtendedKalmanFilter(model, 1, 1e-4)
    block.predict()
    before = block.state
    with pytest.raises(
        ModelError, match=r"In row 1, .*update function cannot be integrated past t = (1|0\.99)"
    ):
        block.predict()
    close(block.state, before, 0)


def test_a_plant_may_change_its_arguments_and_reuse_its_result():
    result = np.empty(4)

    def careless(t, x, u, params):
        result[:] = move(t, x, u, params)
        x[:], u[:] = 0, 9
        return result

    for kind in FILTERS.values():
        close(kind(boat(careless), X0, P0).run(Z, U), kind(boat(), X0, P0).run(Z, U), 0)


def test_a_wrong_jacobian_is_refused():
    def hidden_at_rest(t, x, u, params):
        return move_slopes(t, x * [1, 1, 1, -1], u, params)

    with pytest.raises(ModelError, match=r"Jacobian F \(hidden_at_rest\) disagrees.*slope in heading"):
        pkf.ExtendedKalmanFilter(boat(jacobians=(hidden_at_rest, None)), X0 * [1, 1, 1, 0], P0)
    with pytest.raises(ModelError, match=r"Jacobian H disagrees with the plant's output"):
        pkf.estimate(boat(jacobians=(None, lambda *a: 1.01 * radar_slopes(*a))), Z, U, X0, P0)
    with pytest.raises(ModelError, match=r"In row 0, the Jacobian F disagrees"):
        pkf.ExtendedKalmanFilter(boat(jacobians=(lambda *a: move_slopes(*a) + a[2], None)), X0, P0).step(
            Z[0], 1
        )
    with pytest.raises(ModelError, match=r"Jacobian H returned shape \(4, 2\), where \(2, 4\)"):
        pkf.estimate(boat(jacobians=(None, lambda *a: radar_slopes(*a).T)), Z, U, X0, P0)


def extended():
    return pkf.ExtendedKalmanFilter(boat(), X0, P0)


DECAY = control.nlsys(lambda t, x, u, _: -x, states=1)
REFUSALS = {
    "P0 in finite numbers": [
        lambda: pkf.ExtendedKalmanFilter(boat(), X0),
        lambda: pkf.smooth(boat(), Z, U, X0, "diffuse"),
        lambda: pkf.fit(lambda v: boat(R=v[0]), [1], Z, U, X0, np.inf),
    ],
    "must be a NonlinearModel": [lambda: pkf.UnscentedKalmanFilter(DECAY, 0, 1)],
    "not a NonlinearModel": [
        lambda: pkf.KalmanFilter(boat()),
        lambda: systems.steady_state(boat()),
        lambda: pkf.sample_paths(boat(), Z, U, X0, P0, count=1),
    ],
    "needs a continuous plant": [
        lambda: extended().predict(0, dt=1),
        lambda: extended().run(Z, U, times=range(8)),
        lambda: pkf.estimate(boat(), Z, U, X0, P0, times=range(8)),
    ],
    "gets its matrices from the plant": [
        lambda: extended().predict(0, A=np.eye(4)),
        lambda: extended().correct(Z[0], C=np.eye(2, 4)),
    ],
    "holds no code": [
        lambda: pkf.save(boat(), "unused"),
        lambda: pkf.save(extended() >> pkf.Delay(), "unused"),
    ],
    "to_c cannot translate": [lambda: pkf.to_c(extended()), lambda: pkf.to_c(boat())],
    "method must be one of": [lambda: pkf.loglikelihood(boat(), Z, U, X0, P0, method="kalman")],
    r"z\[2, 1\] is infinite": [lambda: extended().run(np.where(Z[2, 1] == Z, np.inf, Z), U)],
    "u has a NaN": [lambda: extended().step(Z[0], np.array([np.nan]))],
    "negative variance": [lambda: pkf.UnscentedKalmanFilter(boat(), X0, P0).correct(Z[0], R=[-1e-9, 1])],
    "falls in row 2": [
        lambda: pkf.estimate(NonlinearModel(DECAY, dt=1, R=1), [1, 2, 3], P0=1, times=[0, 2, 1])
    ],
    "kappa must be a number above -4": [lambda: pkf.UnscentedKalmanFilter(boat(), X0, P0, kappa=-4)],
    "so give dt": [lambda: NonlinearModel(DECAY, R=1)],
    "not both": [lambda: NonlinearModel(DECAY, dt=1, R=1, Q=1, noise_density=1)],
    "for a continuous plant": [lambda: boat(Q=None, noise_density=1)],
    "angles must be among": [lambda: boat(angles="heading")],
    "must be a pair": [lambda: boat(jacobians=move_slopes)],
    "sample times differ": [lambda: boat(dt=1)],
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    for call in REFUSALS[message]:
        with pytest.raises(ModelError, match=message):
            call()
