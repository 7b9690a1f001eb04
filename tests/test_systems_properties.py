"""What must hold for any model: invariances of the solvers, the delay model's optimality, and the limits."""

import os
import subprocess
import sys

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import KEYS, changed, close, in_units, iterated_lyapunov, monodromy, random_model

import systems
from systems import ModelError, NoSteadyStateError, PeriodicSystem, steady_state

methods = st.sampled_from(["auto", "circulant", "lifted", "structured"])
seeds = st.integers(0, 9999)


def models(radii=(0.6, 0.95, 1.2), r=1, **options):
    sizes = {"n": st.integers(1, 4), "m": st.integers(1, 3), "p": st.integers(1, 5)}
    fixed = {key: st.just(value) for key, value in (options | {"r": r}).items()}
    return st.builds(random_model, seeds, radius=st.sampled_from(radii), **sizes, **fixed)


def recursion(model, periods=300):
    """P_pred by the textbook Riccati recursion."""
    P, out = np.eye(model.nstates), np.empty_like(model.A)
    for k in np.tile(np.arange(model.period), periods):
        seen, A, G = model.sampled[k], model.A[k], model.G[k]
        C, R = model.C[k][seen], model.R[k][seen][:, seen]
        cross = A @ P @ C.T + G @ model.N[k][:, seen]
        out[k], P = P, A @ P @ A.T + G @ model.Q[k] @ G.T - cross @ np.linalg.solve(C @ P @ C.T + R, cross.T)
        P = (P + P.T) / 2
    return out


@given(models(), methods, st.sampled_from(["A", "Q", "R", "nothing"]))
def test_steady_state_is_the_limit_of_the_recursion(model, method, singular):
    first = np.arange(model.nstates) == 0
    if singular == "A":
        model = changed(model, A=model.A * ~first)
    if singular == "Q":
        model = changed(model, Q=model.Q * np.outer(first, first), N=model.N * first[:, None])
    if singular == "R":
        noisy = np.arange(model.noutputs) > 0
        model = changed(model, R=model.R * np.outer(noisy, noisy), N=model.N * noisy)
    close(steady_state(model, method).P_pred, recursion(model))


@given(models(), methods, seeds, st.sampled_from([1e-12, 1e8, 1e12]))
def test_changing_units(model, method, seed, noise):
    rng = np.random.default_rng(seed)
    state, channel = (rng.choice([1e-6, 1, 1e6], size) for size in (model.nstates, model.noutputs))
    scaled, both = in_units(model, state, channel, noise), np.outer(state, state)
    design, other = steady_state(model), steady_state(scaled, method)
    close(other.P_pred / both / noise, design.P_pred)
    close(other.P_filt / both / noise, design.P_filt)
    close(other.predictor_gain / state[:, None] * channel, design.predictor_gain)
    close(np.abs(systems.multipliers(scaled)), np.abs(systems.multipliers(model)))
    regulator = systems.lqr(scaled, noise * np.diag(state**-2), noise, method=method)
    close(regulator.gain * state, systems.lqr(model, 1, 1).gain)
    assert systems.is_detectable(scaled) and systems.is_stabilizable(scaled)
    assert systems.is_stable(scaled) == (np.abs(np.linalg.eigvals(monodromy(model.A))).max() < 1)
    if systems.is_stable(model):
        close(systems.stationary_covariance(scaled) / both / noise, iterated_lyapunov(model))


@given(models(), methods, seeds)
def test_changing_the_state_basis_in_every_phase(model, method, seed):
    rng = np.random.default_rng(seed)
    T = np.linalg.qr(rng.normal(size=model.A.shape))[0] * rng.uniform(0.3, 3, model.A.shape[:2])[:, None]
    after, back = np.roll(T, -1, axis=0), np.linalg.inv(T)
    moved = changed(model, A=after @ model.A @ back, B=after @ model.B, G=after @ model.G, C=model.C @ back)
    design, other = steady_state(model), steady_state(moved, method)
    close(other.P_pred, T @ design.P_pred @ T.mT)
    close(other.filter_gain, T @ design.filter_gain)
    close(other.predictor_gain, after @ design.predictor_gain)
    close(np.abs(systems.multipliers(moved)), np.abs(systems.multipliers(model)))
    close(systems.lqr(moved, back.mT @ back, 1, method=method).gain, systems.lqr(model, 1, 1).gain @ back)


@given(models(), methods, st.integers(-7, 7), st.integers(1, 3))
def test_shifting_the_phase_and_repeating_the_period(model, method, shift, repeats):
    phases = (np.arange(model.period * repeats) + shift) % model.period
    longer = PeriodicSystem(**{key: np.concatenate([getattr(model, key)] * repeats) for key in KEYS})
    longer = longer.shift(shift)
    design, other = steady_state(model), steady_state(longer, method)
    for key in ("P_pred", "P_filt", "filter_gain", "predictor_gain", "innovation_cov"):
        close(getattr(other, key), getattr(design, key)[phases])
    close(np.abs(systems.multipliers(longer)), np.abs(systems.multipliers(model)) ** repeats)
    close(systems.lqr(longer, 1, 1, method=method).cost, systems.lqr(model, 1, 1).cost[phases])
    if systems.is_stable(model):
        close(systems.stationary_covariance(longer), systems.stationary_covariance(model)[phases])


@given(models(), seeds)
def test_no_other_design_beats_the_optimal_one(model, seed):
    wrong = random_model(seed, model.nstates, model.noutputs, p=model.period)
    design = steady_state(changed(model, Q=wrong.Q, R=wrong.R, N=wrong.N))
    real, best = systems.error_covariance(model, design), steady_state(model)
    assert np.linalg.eigvalsh(real.P_filt - best.P_filt).min() > -1e-12 * real.P_filt.max()


@pytest.mark.parametrize("method", ["circulant", "lifted", "structured"])
def test_solvers_leave_fortran_arrays_alone_and_keep_double_precision(method):
    """slycot overwrites Fortran-ordered arguments, and returns single-precision eigenvalues."""
    source = random_model(0, p=1, r=2, mask=False, radius=1.2)
    given_arrays = {key: np.asfortranarray(getattr(source, key)[0]) for key in "ABCQRN"}
    model = PeriodicSystem(**given_arrays)
    design = steady_state(model, method)
    systems.lqr(model, *(given_arrays[key] for key in "QRN"), method=method)
    for key, array in given_arrays.items():
        assert np.array_equal(array, getattr(source, key)[0]) and np.array_equal(
            array, getattr(model, key)[0]
        )
    poles = np.linalg.eigvals(model.A[0] - design.predictor_gain[0] @ model.C[0])
    close(np.sort_complex(design.multipliers), np.sort_complex(poles), 1e-13)


def test_noise_that_is_asymmetric_by_round_off_is_accepted():
    model = random_model(0, p=1, cross=False, mask=False)
    W = model.G[0] @ model.Q[0] @ model.G[0].T
    W[0, 1] *= 1 + 1e-15
    assert not np.array_equal(W, W.T)
    close(steady_state(changed(model, G=None, Q=W)).P_pred, recursion(model))


@pytest.mark.parametrize("method", ["circulant", "lifted", "structured"])
def test_a_mode_that_the_schedule_hides_is_refused(method):
    """Both slycot and scipy return a huge matrix, and no error, on such a circulant system."""
    model = PeriodicSystem([[0, 1.1], [1.1, 0]], C=[1, 0], Q=1, R=1, sampled=[1, 0])
    with pytest.raises(NoSteadyStateError, match=r"1\.21 .*unseen"):
        steady_state(model, method)


def wiener_hopf(model, chance, steps):
    """Error covariance of x at the last step, and the mean of z, from the moments of delayed samples."""
    p, m, n = model.C.shape
    X, phase = iterated_lyapunov(model), np.arange(-1, steps) % p  # of the times -1, ..., steps - 1
    yy, xy = np.zeros((steps + 1, m, steps + 1, m)), np.zeros((n, steps + 1, m))
    for s, j in enumerate(phase):
        cross = X[j] @ model.C[j].T
        yy[s, :, s] = model.C[j] @ cross + model.R[j]
        for t in range(s + 1, steps + 1):
            cross = model.A[phase[t - 1]] @ cross + (t == s + 1) * model.G[j] @ model.N[j]
            yy[t, :, s] = model.C[phase[t]] @ cross
            yy[s, :, t] = yy[t, :, s].T
        xy[:, s] = cross
    q, mean = np.resize(chance, p)[phase[1:]], model.offset[phase]
    mix = np.eye(steps, steps + 1) * q[:, None] + np.eye(steps, steps + 1, 1) * (1 - q)[:, None]
    zz = np.einsum("as,sitj,bt->aibj", mix, yy, mix, optimize=True)
    for t in range(steps):  # one draw picks the sample, so its moments mix rather than its values
        raw = sum(mix[t, s] * (yy[s, :, s] + np.outer(mean[s], mean[s])) for s in (t, t + 1))
        zz[t, :, t] = raw - np.outer(mix[t] @ mean, mix[t] @ mean)
    xz = np.einsum("isj,ts->itj", xy, mix).reshape(n, -1)
    # Probability 0 and then 1 repeats a sample, which makes zz singular.
    return X[phase[-1]] - xz @ np.linalg.pinv(zz.reshape(steps * m, -1), 1e-12) @ xz.T, mix @ mean


@given(
    models(radii=[0.6], r=0, mask=False), st.lists(st.sampled_from([0, 0.2, 0.5, 1]), min_size=1, max_size=5)
)
def test_delay_model_solves_the_wiener_hopf_equations(model, chances):
    chance, n, steps = np.resize(chances, model.period), model.nstates, 60
    expected, mean = wiener_hopf(model, chance, steps)
    delayed = systems.with_random_delay(model, chance)
    close(steady_state(delayed).P_filt[(steps - 1) % model.period, :n, :n], expected, 1e-9)
    close(delayed.offset, mean[: model.period])


@pytest.mark.parametrize(
    ("R", "probability", "variance"),
    [
        (0.09, 0, 0.04701680),
        (0.09, 0.1, 0.06018825),
        (0.09, 0.5, 0.11280912),
        (0.09, 1, 0.09844572),
        (0.01, 0.3, 0.05999824),
    ],
)
def test_nakamoris_example(R, probability, variance):
    model = systems.from_covariance([[0, 1], [0.8, 0.1]], [1, 0], [[0.25, 0.125], [0.125, 0.25]], R)
    close(model.Q[0], np.diag([0, 0.0675]))
    found = steady_state(systems.with_random_delay(model, probability)).P_filt[0, 0, 0]
    assert found == pytest.approx(variance, abs=1e-8)


@given(models(radii=[0.6, 0.95], r=0, cross=False), st.sampled_from([1e-6, 1, 1e6]))
def test_from_covariance_recovers_the_noise(model, unit):
    state = np.where(np.arange(model.nstates) == 0, unit, 1.0)
    scaled = in_units(model, state)
    built = systems.from_covariance(scaled.A, scaled.C, iterated_lyapunov(scaled), scaled.R)
    close(built.Q / np.outer(state, state), model.G @ model.Q @ model.G.mT)


def test_models_outside_the_delay_theory_are_refused():
    with pytest.raises(ModelError, match=r"No process .* phase 1"):
        systems.from_covariance([0.5, 1.5], 1, [1e-20, 1e-20], 1)
    plain = PeriodicSystem([0.5, 0.2], C=1, Q=1, R=1)
    for model in (changed(plain, A=1.0), changed(plain, B=1, D=0), changed(plain, sampled=[1, 0])):
        with pytest.raises(ModelError, match="LateMeasurementFilter"):
            systems.with_random_delay(model, 0.1)
    for probability in (-0.1, 1.1, np.nan, [0.1, 0.2, 0.3], [[0.1]], []):
        with pytest.raises(ModelError, match="probability"):
            systems.with_random_delay(plain, probability)


def test_a_circulant_design_equals_python_controls():
    model = random_model(1, cross=False, radius=1.1)
    big, (Q, R, _) = systems.to_circulant(model), systems.circulant_noise(model)
    gain = control.dlqe(big.A, np.eye(9), big.C, Q, R)[0].reshape(3, 3, 3, 2)
    close(steady_state(model).predictor_gain, gain[[1, 2, 0], :, [0, 1, 2]])


PAST_THE_LIMITS = """
import resource
import control, numpy as np, systems
from systems import PeriodicARMA, PeriodicSystem

one = np.eye(4)
long = PeriodicSystem([one / 2] * 20_000, one, one, Q=1, R=1)
prime, other = (PeriodicSystem(np.full(p, 0.5), 1, 1, Q=1, R=1) for p in (9973, 9967))
design, plant = systems.steady_state(other), control.ss(one / 2, one, one, 0, 1)

# Half a gigabyte and twenty seconds of CPU beyond what the imports took.
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
spent = int(sum(resource.getrusage(resource.RUSAGE_SELF)[:2]))
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (spent + 20,) * 2)
for number, call in enumerate([
    lambda: systems.steady_state(long, "circulant"),
    lambda: systems.steady_state(long, "lifted"),
    lambda: systems.lqr(long, 1, 1, method="circulant"),
    lambda: systems.to_circulant(long),
    lambda: systems.circulant_noise(long),
    lambda: systems.to_lifted(long),
    lambda: systems.lifted_noise(long),
    lambda: systems.inject(np.ones(100_000), 100_000),
    lambda: systems.multirate(plant, [997, 991, 983, 977], Q=1, R=1),
    lambda: systems.multirate(plant, [10**400, 1, 1, 1], Q=1, R=1),
    lambda: systems.error_covariance(prime, design),
    lambda: prime * other,
    lambda: prime.simulate(10**12),
    lambda: PeriodicSystem(np.eye(200), offset=np.zeros(100_000), C=np.ones(200)),
    lambda: PeriodicARMA(np.zeros((20_000, 1))).to_varma(),
    lambda: PeriodicARMA([[0.5]]).autocovariance(10**12),
    lambda: PeriodicARMA([[0.5]]).autocovariance([10**12]),
    lambda: systems.from_arma(PeriodicARMA(np.zeros((1, 100_000)))),
]):
    try:
        call()
    except systems.ModelError as error:
        assert "above the limit of" in str(error), (number, error)
    else:
        raise AssertionError(f"call {number} was not refused")
assert systems.steady_state(long).residual < 1e-13
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are set through /proc and setrlimit")
def test_limits_are_refused_at_once_under_a_cap_on_memory_and_time():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    subprocess.run([sys.executable, "-c", PAST_THE_LIMITS], check=True, env=environment, timeout=300)
