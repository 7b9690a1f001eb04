import copy
import gc
import pickle
import subprocess
import sys
import tracemalloc

import control
import numpy as np
import pytest
from oracle import KEYS, changed, close, random_model, record, response
from scipy.integrate import quad_vec
from scipy.linalg import expm

import pkf_blocks as pkf
import systems
from pkf_blocks._filters import tables
from systems import ModelError, PeriodicSystem

I2 = np.eye(2)


def test_spellings():
    model = PeriodicSystem([0.8, 0.6], C=[2, 1], Q=[2, 5], R=1, offset=[3, 4])
    assert (model.period, model.nstates, model.ninputs, model.noutputs) == (2, 1, 0, 1)
    assert model.offset.tolist() == [[3], [4]]
    model = PeriodicSystem(I2, [0, 1], [1, 0], G=[1, 2], Q=[1, 2, 3])
    assert [getattr(model, key).shape for key in "BCGQ"] == [(3, 2, 1), (3, 1, 2), (3, 2, 1), (3, 1, 1)]
    close(PeriodicSystem(I2, Q=3).Q[0], 3 * I2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(A=np.ones((2, 3))), "A must be square"),
        (dict(A=[I2, I2 * np.nan]), "A has a NaN or infinite entry in phase 1"),
        (dict(A=[I2, np.eye(3)]), "A has rows of different shapes"),
        (dict(A=I2 * 1j), "A is complex"),
        (dict(A=I2, C=[1, 2, 3]), r"C has shape \(3,\)"),
        (dict(A=I2, Q=[1, 2]), "np.diag"),
        (dict(A=[1, 2], Q=[1, 2, 3, 4]), "A has 2, Q has 4"),
        (dict(A=I2, Q=[I2, [[1, 2], [2, 1]]]), "Q is not positive semidefinite in phase 1"),
        (dict(A=I2, Q=[[1e12, 2], [2, 1e-12]]), "Q is not positive"),
        (dict(A=I2, Q=np.diag([1, -1e-12])), "Q is not positive"),
        (dict(A=np.eye(3), Q=1.9 * np.eye(3) - 0.9), "Q is not positive"),
        (dict(A=I2, Q=[[1, 0.5], [0, 1]]), "Q is not symmetric"),
        (dict(A=1, C=1, R=-1e-30), "R is not positive"),
        (dict(A=1, C=1, Q=1, R=1, N=1.1), "N is too large"),
        (dict(A=I2, C=I2, offset=[1, 2, 3]), "offset has shape"),
        (dict(A=1, C=1, sampled=[2]), "sampled must hold"),
        (dict(A=1, dt=0), "dt"),
        (dict(A=I2, states=["a", "a"]), "states must be 2 different"),
    ],
)
def test_bad_models_are_refused(arguments, message):
    with pytest.raises(ModelError, match=message):
        PeriodicSystem(**arguments)


def test_round_off_in_a_computed_covariance_is_accepted():
    assert PeriodicSystem(I2, Q=[[-1e-17, 2e-17], [1e-17, 1]]).Q[0].tolist() == [[0, 0], [0, 1]]


def test_model_is_immutable_and_pickles():
    A = np.ones((2, 1, 1))
    model = PeriodicSystem(A, 1, 1, name="plant", outputs="level")
    A[:] = 5
    assert (model.A == 1).all()
    with pytest.raises(ValueError, match="read-only"):
        model.A[0] = 2
    for key in ("A", "dt", "period"):
        with pytest.raises(AttributeError):
            setattr(model, key, 3)
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert (twin.name, twin.output_labels) == ("plant", ["level"])
        assert all(np.array_equal(getattr(twin, key), getattr(model, key)) for key in KEYS)


def test_python_control_finds_the_phase_at_every_step():
    model = changed(random_model(0, p=7, mask=False), Q=None, R=None, N=None, dt=0.1)
    u, x, expected = np.random.default_rng(0).normal(size=(1000, 1)), np.ones(3), []
    for t, now in enumerate(u):
        expected.append(model[t].C @ x + model[t].D @ now + model.offset[t % 7])
        x = model[t].A @ x + model[t].B @ now
    close(response(model, u, np.ones(3)), expected)
    close(model.simulate(1000, u, np.ones(3)).z, expected)
    close(model.shift(9).A[0], model.A[2])


def test_simulated_noise_has_the_stated_joint_covariance():
    model = random_model(1, r=0, p=2)
    run = model.simulate(200_001, rng=0)
    for k in range(2):
        x, seen = run.x[k:-1:2], model.sampled[k]
        w, v = run.x[k + 1 :: 2] - x @ model.A[k].T, run.z[k:-1:2] - x @ model.C[k].T - model.offset[k]
        assert np.isnan(v[:, ~seen]).all()
        G, S = model.G[k], (model.G[k] @ model.N[k])[:, seen]
        expected = np.block([[G @ model.Q[k] @ G.T, S], [S.T, model.R[k][np.ix_(seen, seen)]]])
        close(np.cov(np.hstack([w, v[:, seen]]).T), expected, 0.02)


def test_from_control_and_multirate():
    plant = control.ss(I2 / 2, [[0], [1]], I2, 0, 0.1, inputs="force", outputs=["a", "b"])
    model = systems.multirate(plant, [2, 3], Q=1, R=1, first=[1, 0])
    assert (model.dt, model.input_labels, model.output_labels) == (0.1, ["force"], ["a", "b"])
    assert model.sampled.T.tolist() == [[0, 1, 0, 1, 0, 1], [1, 0, 0, 1, 0, 0]]
    assert systems.from_control([plant, 2 * plant], Q=1, R=1).period == 2
    for every, message in (
        ([999_983, 1009], "period would be"),
        ([2], "one integer for each"),
        ([2.5, 1], "integer"),
    ):
        with pytest.raises(ModelError, match=message):
            systems.multirate(plant, every, Q=1, R=1)
    with pytest.raises(ModelError, match="continuous"):
        systems.from_control(control.ss(1, 1, 1, 0), Q=1, R=1)


def test_discretize_integrates_the_noise():
    rng = np.random.default_rng(2)
    plant = control.ss(rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), np.eye(3), 0)
    W = np.diag([0, 1, 2.0])
    model = systems.discretize(plant, [0.1, 1.7], noise_density=W, R=1, C=rng.normal(size=(2, 1, 3)))
    for k, h in enumerate([0.1, 1.7]):
        close(model.A[k], control.c2d(plant, h).A)
        close(model.B[k], control.c2d(plant, h).B)
        close(
            model.Q[k], quad_vec(lambda t: expm(plant.A * t) @ W @ expm(plant.A * t).T, 0, h, epsrel=1e-13)[0]
        )


def test_discretize_is_exact_for_stiff_plants_and_tiny_entries():
    stiff = systems.discretize(control.ss(-1e6, 1, 1, 0), [10.0], noise_density=4, R=1)
    close(stiff.Q, [[[2e-6]]])
    h, chain = 1e-4, control.ss(np.eye(3, k=1), np.eye(3, 1), np.eye(1, 3), 0)
    Q = systems.discretize(chain, [h], noise_density=1e-12, G=[0, 0, 1], R=1).Q[0]
    np.testing.assert_allclose(np.diag(Q), 1e-12 * np.array([h**5 / 20, h**3 / 3, h]), rtol=1e-12)


def test_connections_match_python_control_across_periods():
    a, b = (random_model(seed, n=2, r=2, p=p, mask=False, offset=False) for seed, p in ((0, 2), (1, 3)))
    u, constant = np.random.default_rng(0).normal(size=(14, 2)), a[0]
    close(response(b * a, u), response(b, response(a, u)))
    close(response(constant * b, u), response(constant, response(b, u)))
    close(response(a + b, u), response(a, u) + response(b, u))
    close(response(a - 2 * b, u), response(a, u) - 2 * response(b, u))
    closed = a.feedback(b)
    assert isinstance(closed, PeriodicSystem) and closed.period == 6
    z = response(closed, u)
    close(z, response(a, u - response(b, z)), 1e-8)
    assert isinstance(control.feedback(a, constant), PeriodicSystem)


def test_connections_carry_noise_and_refuse_what_they_cannot_express():
    a, b = PeriodicSystem(0.5, 1, 1, Q=2, R=3), PeriodicSystem(0.2, 4, 1, 5, Q=7, R=11)
    chain = b * a
    close(chain.Q[0], np.diag([2, 7 + 16 * 3]))
    close(chain.R[0], [[11 + 25 * 3]])
    close(chain.N[0], [[0], [4 * 5 * 3]])
    close((2 * changed(a, offset=1)).offset, [[2]])
    for first, message in (
        (changed(a, offset=1), "offset"),
        (changed(a, sampled=[1, 0]), "not sampled"),
        (changed(a, dt=2), "sample times"),
    ):
        with pytest.raises(ModelError, match=message):
            b * first
    with pytest.raises(ModelError, match="no solution"):
        b.feedback(0.2, sign=1)


def test_systems_stands_alone():
    subprocess.run(
        [sys.executable, "-c", "import sys, systems; assert 'pkf_blocks' not in sys.modules"], check=True
    )


@pytest.mark.parametrize(("n", "m"), [(1, 1), (1, 2), (2, 1)])
def test_models_without_inputs_become_state_spaces(n, m):
    """python-control's constructor rejects a B or D of shape (1, 0)."""
    model = random_model(0, n, m, r=0, p=1, mask=False, offset=False)
    expected = [model.C[0] @ np.linalg.matrix_power(model.A[0], t) @ np.ones(n) for t in range(4)]
    for ss in (model[0], systems.to_lifted(model), systems.to_circulant(model)):
        assert (ss.ninputs, ss.B.shape, ss.D.shape) == (0, (n, 0), (m, 0))
        close(control.initial_response(ss, np.arange(4), np.ones(n), squeeze=False).outputs.T, expected)
    close(systems.from_control(list(model), Q=1, R=1).C, model.C)


def test_numpy_scalars_serve_as_sample_time_and_counts():
    model = PeriodicSystem(I2, dt=np.float32(0.5), states=np.int64(2))
    assert (model.dt, model[0].dt, model.nstates) == (0.5, 0.5, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PeriodicSystem(1, C=1, outputs="a.b"), "outputs cannot contain a dot"),
        (lambda: PeriodicSystem(1, name=3), "name must be a string"),
        (lambda: PeriodicSystem(1, states=1.5), "states must be 1 different"),
        (lambda: PeriodicSystem(1, 1, 1).feedback(1, sign=np.nan), "sign must be"),
        (lambda: PeriodicSystem(1).simulate(3, rng="seed"), "rng must be"),
        (lambda: systems.from_covariance(0.5, 1, 1, 1, G=2), "G cannot be given"),
        (lambda: systems.multirate(PeriodicSystem(1, C=1), [2], Q=1, R=1), "already a PeriodicSystem"),
        (lambda: systems.discretize(control.ss(-1, 1, 1, 0), [1], noise_density=1, R=1, Q=1), "Q cannot"),
        (lambda: systems.discretize(control.ss(1, 1, 1, 0), [1e4], noise_density=1, R=1), "overflows"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ModelError, match=message):
        call()


def test_model_in_a_python_control_interconnection():
    model = random_model(2, m=1, mask=False)
    plant = changed(model, D=None, dt=0.1, name="plant", inputs="u", outputs="z")
    gain = control.ss([], [], [], [[1, -0.1]], 0.1, inputs=["r", "z"], outputs="u")
    loop = control.interconnect([plant.copy("twin"), gain], inputs="r", outputs="z")
    r, x, expected = np.random.default_rng(0).normal(size=(20, 1)), np.zeros(3), []
    for t, now in enumerate(r):
        expected.append(plant[t].C @ x + plant.offset[t % 3])
        x = plant[t].A @ x + plant[t].B @ (now - 0.1 * expected[-1])
    close(response(loop, r), expected)


def test_a_model_has_the_attributes_that_python_control_would_give_it():
    first, second = (PeriodicSystem(np.eye(3), np.ones((3, 1)), np.ones((2, 3)), dt=0.5) for _ in range(2))
    first.update_names(outputs=["a", "b"]), first.params.update(gain=2)
    options = {"inputs": 1, "outputs": 2, "states": 3, "dt": 0.5, "name": second.name}
    expected = vars(control.NonlinearIOSystem(second.updfcn, second.outfcn, **options))
    assert {key: getattr(second, key) for key in expected} == expected and first.name != second.name


@pytest.mark.parametrize("P0", [None, "steady"])
def test_a_large_model_and_its_filter_keep_few_tables(P0, monkeypatch):
    plant = random_model(0, n=10, m=3, p=1, cross=False, mask=False)
    z, u = record(systems.multirate(plant, [1, 4, 25]), 250)

    def run():
        block = pkf.KalmanFilter(systems.multirate(plant, [1, 4, 25]), P0=P0)
        found = [block.run(z[:-1], u[:-1]), block.P, block.correct(z[-1], u[-1]), block.P]
        block.predict(u[-1])
        assert block.is_steady
        return block, found

    expected = run()[1]
    monkeypatch.setattr(tables, "_LARGE", 0)
    tracemalloc.start()
    block, found = run()
    gc.collect()
    kept = tracemalloc.get_traced_memory()[0] - found[0].nbytes
    tracemalloc.stop()
    assert kept < 8.5 * block.model.A.size * 8
    for pair in zip(found, expected, strict=True):
        close(*pair, 0)
    close(pkf.SteadyStateFilter(block.model).run(z, u)[-2], expected[0][-1])
    close(block.run_many(np.stack([z] * 8), u)[0], block.run(z, u))


def test_a_matrix_that_is_the_same_in_every_phase_is_stored_once(tmp_path):
    A, C = np.diag([0.5, 0.2]), np.eye(2)
    plant = PeriodicSystem(A, np.ones((2, 1)), C, Q=np.eye(2), R=np.eye(2), N=0.1 * np.eye(2))
    model = systems.multirate(plant, [8, 125])
    pkf.save(model, tmp_path / "model")
    copies = [model, pickle.loads(pickle.dumps(model)), pkf.load(tmp_path / "model"), model.shift(3), -model]
    for each in copies:
        close(each.A, np.tile(A, (1000, 1, 1)), 0)
        assert each.sampled.sum(axis=0).tolist() == [125, 8]
        for M in (each.A, each.B, each.C, each.Q, each.R, each.G, each.N, each._noise_factor):
            assert len(M) == 1000 and np.shares_memory(M[0], M[-1]) and not M.flags.writeable
    assert len(pickle.dumps(model)) < 5000
    assert pickle.loads(pickle.dumps(PeriodicSystem([0.5] * 3))).period == 3
    assert PeriodicSystem([0.5, 0.5, 0.5, 0.25]).A.ravel().tolist() == [0.5, 0.5, 0.5, 0.25]
    covariance = systems.stationary_covariance(model)
    close(covariance, np.tile(np.diag([1 / 0.75, 1 / 0.96]), (1000, 1, 1)))
    assert covariance.flags.writeable
