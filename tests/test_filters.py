"""The exact, steady-state and FIR filters."""

import pickle

import control
import numpy as np
import pytest
from oracle import Dense, changed, close, in_units, random_model, record

from pkf_blocks import FIRFilter, KalmanFilter, SteadyStateFilter
from systems import ModelError, NoSteadyStateError, PeriodicSystem, multirate, steady_state

PERIODIC = PeriodicSystem([0.8, 0.6], C=[2, 1], Q=[2, 5], R=[2, 1])
CONSTANT = PeriodicSystem(0.8, C=1, Q=2, R=0.1)
SIZES = [(1, 1, 0, 1), (3, 2, 1, 3), (2, 4, 2, 2), (5, 1, 0, 7), (4, 3, 2, 1)]
FORMS = ["covariance", "sqrt"]


def test_assimakis_and_adam_periodic_example():
    block = KalmanFilter(PERIODIC, P0=0)
    block.run(np.zeros(40))
    assert block.is_steady
    for P, gain in [(5.250649866729, 0.456526652501), (2.292177057601, 0.696249629803)]:
        close(block.P, [[P]], 1e-12)
        before = block.x
        close((block.correct(1.0) - before) / block.innovation, [gain], 1e-11)
        block.predict()
    assert FIRFilter(PERIODIC).nu == 9


@pytest.mark.parametrize(("eps", "nu"), [(1e-6, 5), (1e-8, 6), (1e-12, 9), (1e-16, 12)])
def test_assimakis_and_adam_constant_example(eps, nu):
    block = FIRFilter(CONSTANT, eps)
    gain = 0.953725950828
    assert (block.nu, block.window) == (nu, nu + 1)
    close(block.taps[0, :, 0, 0], gain * (0.8 * (1 - gain)) ** np.arange(nu + 1), 1e-11)


@pytest.mark.parametrize("form", FORMS)
def test_traps_of_other_libraries(form):
    block = KalmanFilter(PeriodicSystem(1, C=[[1], [1]], R=np.eye(2)), P0=1, form=form)
    close(block.correct([2, np.nan]), [1])
    close(block.P, [[0.5]])
    close(block.innovation, [2, np.nan])
    close(KalmanFilter(PeriodicSystem(1, C=1, Q=1, R=1), P0=1, form=form).step(1), [0.5])
    block = KalmanFilter(PeriodicSystem(0, C=1, Q=1, R=1), form=form)
    close(block.step(1), [0.5])
    assert block.x[0] == 0
    block = KalmanFilter(PeriodicSystem(0.5, C=1, Q=1, R=1, N=0.5), form=form)
    block.run(np.zeros(60))
    close(block.P, [[0.75]])
    block.step(1)
    close(block.x, [0.5])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("sizes", SIZES)
@pytest.mark.fixed_where(sizes=SIZES[1:2])
def test_exact_filter_is_dense_conditioning(sizes, form, level):
    model = random_model(sum(sizes), *sizes)
    z, u = record(model, 25, gaps=0.25)
    x0 = np.arange(model.nstates)
    dense, block = Dense(model, z, u, x0), KalmanFilter(model, x0, form=form)
    close(block.run(z, u), dense.filtered()[0])
    for actual, expected in zip((block.x, block.P), dense.state(25, 25), strict=True):
        close(actual, expected)
    assert np.array_equal(block.P, block.P.T)


@pytest.mark.parametrize("kind", [SteadyStateFilter, FIRFilter])
@pytest.mark.parametrize("sizes", SIZES)
@pytest.mark.fixed_where(sizes=SIZES[:2])
def test_steady_forms_are_dense_conditioning(sizes, kind, level):
    model = random_model(sum(sizes), *sizes)
    z, u = record(model, 60)
    close(kind(model).run(z, u), Dense(model, z, u, P0=steady_state(model).P_pred[0]).filtered()[0])


def test_gains_at_period_one_are_dlqe():
    model = random_model(2, r=0, p=1, cross=False, mask=False, offset=False)
    W = model.G[0] @ model.Q[0] @ model.G[0].T
    K = control.dlqe(model.A[0], np.eye(3), model.C[0], (W + W.T) / 2, model.R[0])[0]
    for i, z in enumerate(np.eye(2)):
        block = SteadyStateFilter(model)
        block.step(z)
        close(block.x, K[:, i])


def test_hand_over_and_return_at_a_gap():
    model = random_model(3, 4, 2, radius=0.6)
    z, u = record(model, 130)
    z[60, 0] = z[63] = np.nan
    block, steady = KalmanFilter(model), []
    out = [(block.step(*pair), steady.append(block.is_steady))[0] for pair in zip(z, u, strict=True)]
    assert [steady[k] for k in (2, 59, 60, 64, 129)] == [False, True, False, False, True]
    close(out, Dense(model, z, u).filtered()[0], 1e-12)
    close(KalmanFilter(model).run(z, u), out, 1e-14)


@pytest.mark.parametrize("noise", [1e-12, 1.0, 1e12])
def test_hand_over_does_not_depend_on_units(noise):
    model, state = random_model(3, r=0), np.array([1e-6, 1, 1e6])
    z = record(model, 90)[0]
    scaled = KalmanFilter(in_units(model, state, noise=noise))
    close(scaled.run(z) / state, KalmanFilter(model, form="sqrt").run(z), 1e-12)
    assert scaled.is_steady


def test_a_multirate_schedule_reaches_the_fast_path_and_ignores_held_values():
    plant = control.ss([[1, 0.1], [0, 0.9]], [[0], [1]], np.eye(2), 0, 0.1)
    model = multirate(plant, [4, 1], Q=0.1, R=0.05)
    z, u = record(model, 96)
    block = KalmanFilter(model, P0=1)
    out = block.run(z, u)
    assert block.is_steady
    for filler in (7.0, np.inf):
        assert np.array_equal(KalmanFilter(model, P0=1).run(np.where(np.isnan(z), filler, z), u), out)


@pytest.mark.parametrize("seed", range(12))
def test_hard_models_hand_over_without_error(seed):
    """Unstable plants, singular noise and R = 0."""
    model = random_model(seed, 4, 1 + seed % 2, 0, 1 + seed % 4, cross=False, radius=[0.9, 1.1][seed % 2])
    model = changed(model, G=model.G[:, :, :2], Q=1, N=None, R=model.R * (seed % 3 > 0))
    z = np.random.default_rng(seed).normal(size=(99, model.noutputs))
    fast, slow = KalmanFilter(model, P0=1), KalmanFilter(model, P0=1, form="sqrt")
    for _ in range(30):
        close(fast.run(z), slow.run(z), 1e-9)
    assert fast.is_steady


def test_a_model_without_a_steady_state_still_filters():
    model = PeriodicSystem(1, C=1, R=4)
    z = np.random.default_rng(0).normal(3, 2, 50)
    close(KalmanFilter(model, P0=4).run(z)[:, 0], np.cumsum(z) / np.arange(2, 52))
    for kind in (SteadyStateFilter, FIRFilter):
        with pytest.raises(NoSteadyStateError, match="unexcited"):
            kind(model)
        with pytest.raises(NoSteadyStateError, match="not detectable"):
            kind(PeriodicSystem(np.diag([2, 0.5]), C=[0, 1], Q=1, R=1))
    with pytest.raises(ModelError, match=r'P0="steady", or P0 as an \(n, n\) array'):
        KalmanFilter(model)


def test_overflow_is_an_error():
    for form in FORMS:
        block = KalmanFilter(PeriodicSystem(1e20, C=1, Q=1, R=1), P0=1, form=form)
        with pytest.raises(ModelError, match="overflow"):
            block.run(np.full(50, np.nan))


@pytest.mark.parametrize("kind", [KalmanFilter, SteadyStateFilter])
def test_halves_make_a_step(kind):
    model = random_model(4, r=2)
    z, u = record(model, 70)
    whole, halves = kind(model, [1, 2, 3]), kind(model, [1, 2, 3])
    dense = Dense(model, z, u, [1, 2, 3], whole.P)
    for k in range(70):
        close(halves.correct(z[k], u[k]), whole.step(z[k], u[k]), 1e-13)
        assert halves.phase == k % 3
        if k % 23 == 0:
            close(halves.x, dense.state(k, k + 1)[0])
            close(halves.P, dense.state(k, k + 1)[1])
        halves.predict(u[k] if k % 2 else None)
        close(halves.state, whole.state, 1e-13)


def test_channels_may_be_corrected_one_at_a_time():
    model = changed(random_model(5, mask=False), D=None)
    block, whole = KalmanFilter(model), KalmanFilter(model)
    block.correct([1, None])
    for refused, words in [
        (lambda: block.correct([1, 2]), "repeats"),
        (lambda: block.step([1, 2], 0), "predict"),
    ]:
        with pytest.raises(ModelError, match=words):
            refused()
    close(block.correct([None, 2]), whole.step([1, 2], 3))
    with pytest.raises(ModelError, match="u is missing"):
        block.predict()
    block.predict(3)
    block.predict(4)
    whole.step(None, 4)
    assert np.array_equal(block.state, whole.state)


def test_skip_zeroes_one_innovation():
    model = random_model(6, mask=False)
    design, (z, u) = steady_state(model), record(model, 30, gaps=0.3)
    x, expected = np.zeros(3), []
    for t in range(30):
        k = t % 3
        e = np.nan_to_num(z[t] - model.C[k] @ x - model.D[k] @ u[t] - model.offset[k])
        expected.append(x + design.filter_gain[k] @ e)
        x = model.A[k] @ x + model.B[k] @ u[t] + design.predictor_gain[k] @ e
    close(SteadyStateFilter(model, missing="skip").run(z, u), expected)


@pytest.mark.parametrize("kind", [KalmanFilter, SteadyStateFilter, FIRFilter])
def test_refused_samples_leave_the_state(kind):
    model = random_model(7, mask=False)
    z, u = record(model, 80)
    block = kind(model)
    block.run(z, u)
    before, cases = (
        block.state,
        [(np.inf, r"z\[41, 1\] is infinite"), (np.nan, r"z\[41, 1\] is a gap.*KalmanFilter")],
    )
    for value, words in cases[: 1 if kind is KalmanFilter else 2]:
        z[41, 1] = value
        with pytest.raises(ModelError, match=words):
            block.run(z, u)
        with pytest.raises(ModelError):
            block.step(z[41], u[41])
    assert np.array_equal(block.state, before)


@pytest.mark.parametrize("gate", [None, 2.5])
@pytest.mark.parametrize("steps", [20, 300])
def test_run_many_is_each_series_alone(steps, gate):
    model = random_model(8, 4, 2)
    z, u = map(
        np.array,
        zip(*(record(model, steps, seed, gaps=0.1 * (seed == 4)) for seed in range(10)), strict=True),
    )
    for block in (KalmanFilter(model, gate=gate), SteadyStateFilter(model, missing="skip")):
        block.step(z[0, 0], u[0, 0])
        z[:, :, :] = np.where(np.isnan(z) & (np.arange(10) != 4)[:, None, None], 0.5, z)
        before = block.state
        for inputs in (u, u[0]):
            out = block.run_many(z, inputs)
            assert np.array_equal(block.state, before)
            for i in range(10):
                close(
                    out[i],
                    pickle.loads(pickle.dumps(block)).run(z[i], inputs[i] if inputs.ndim == 3 else inputs),
                    1e-12,
                )
    z[7, 12] = np.inf
    with pytest.raises(ModelError, match=r"z\[7, 12, \d\] is infinite"):
        KalmanFilter(model).run_many(z, u)


def test_fir_at_reads_only_its_windows():
    model = random_model(9, radius=0.5)
    z, u = record(model, 99)
    block, times = FIRFilter(model, 1e-12), [98, 0, 3]
    expected = SteadyStateFilter(model).run(z, u)
    assert block.window <= model.period * (block.nu + 1)
    z[4 : 99 - block.window] = u[4 : 99 - block.window] = np.inf
    close(block.at(z, times, u), expected[times])
    close(block.at(z, 98, u), expected[98])
    for bad, words in [
        (50, r"z\[.*window of time 50"),
        (99, "from 0 to 98"),
        (-1, "from 0 to 98"),
        (1.5, "integer"),
    ]:
        with pytest.raises(ModelError, match=words):
            block.at(z, [bad], u)


def test_fir_taps_are_the_documented_sum():
    model = random_model(9, mask=False, radius=0.5)
    z, u = record(model, 90)
    block, k = FIRFilter(model), 88
    rows = k - np.arange(block.window)
    total = np.einsum("jnm,jm->n", block.taps[k % 3], z[rows] - model.offset[rows % 3])
    total += np.einsum("jnr,jr->n", block.input_taps[k % 3], u[rows])
    close(total, Dense(model, z, u).state(k, k + 1)[0])


def test_fir_window_follows_the_norm_and_the_worst_phase():
    A = [[[0.5, 1e4], [0, 0.5]], [[0.9, 0], [0, 0.1]]]
    model = PeriodicSystem(A, C=[0, 1], Q=1, R=1e9)
    gain = steady_state(model).filter_gain
    F = (np.eye(2) - gain @ model.C) @ model.A[::-1]
    worst = [
        max(np.linalg.norm(np.linalg.matrix_power(M, k), 2) for M in (F[0] @ F[1], F[1] @ F[0]))
        for k in range(99)
    ]
    assert FIRFilter(model, 1e-8).nu == np.argmax(np.array(worst) <= 1e-8) > np.log(1e-8) / np.log(0.45) + 5


def test_fir_window_too_large_is_refused():
    with pytest.raises(ModelError, match=r"limit.*SteadyStateFilter"):
        FIRFilter(PeriodicSystem(1, C=1, Q=1e-15, R=1))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.fixed_where(form=["covariance"])
def test_gate_treats_an_outlier_as_a_gap(form, level):
    model = random_model(3, mask=False, radius=0.6)
    z, u = record(model, 90)
    gapped = z.copy()
    z[[5, 80], [0, 1]] += 500
    gapped[[5, 80], [0, 1]] = np.nan
    block = KalmanFilter(model, gate=6, form=form)
    close(block.run(z[:81], u[:81]), Dense(model, gapped, u).filtered()[0][:81])
    assert block.rejected.tolist() == [False, True]
    assert block.rejections.tolist() == [1, 1]
    assert block.innovation[1] > 400
