"""Samples and steps that bring their own phase or matrices, and filters that are set in mid-run."""

import copy
import re

import dask.array as da
import numpy as np
import pytest
from oracle import changed, close, random_model, record
from precise import agree, conditioned, unrolled

from pkf_blocks import (
    ChandrasekharFilter,
    FIRFilter,
    FixedLagSmoother,
    Gain,
    KalmanFilter,
    SteadyStateFilter,
    Unwrap,
    estimate,
    forecast,
    loglikelihood,
    smooth,
)
from systems import ModelError, PeriodicSystem, stationary_covariance, steady_state

MODEL, CROSSED = (random_model(3, cross=cross) for cross in (False, True))
UNMASKED = random_model(4, cross=False, mask=False)
FORMS = pytest.mark.parametrize("form", ["covariance", "sqrt"])
FIELDS = ("x_filt", "P_filt", "x_pred", "P_pred", "innovations", "loglik")


def own(kind, z, seed=0):
    """Keywords for a record of MODEL. R is NaN where z is a gap."""
    rng, found = np.random.default_rng(seed), {}
    root = rng.normal(size=(len(z), 2, 3)) + 0 * z[:, :, None]
    if "phase" in kind:
        found["phase"] = np.append(2, rng.integers(0, 3, len(z) - 1))
    if "variances" in kind or "matrices" in kind:
        found["R"] = root @ root.mT if "matrices" in kind else (root**2).sum(axis=2)
    return found


def row(keywords, t):
    return {key: value[t] for key, value in keywords.items()}


def settled(model):
    """A filter on its steady gains, in phase 0."""
    block = KalmanFilter(model, P0="steady")
    block.run(*record(model, 6, seed=9))
    assert block.is_steady
    return block


@pytest.mark.parametrize(
    ("model", "kind"), [(CROSSED, "phase"), (MODEL, "variances"), (MODEL, "phase matrices")]
)
def test_records_against_dense_conditioning(model, kind, level):
    z, u = record(model, 6, gaps=0.2)
    given = own(kind, z)
    truth = conditioned(unrolled(model, 6, **given), z, u, 1.0, 2.0)
    for form in ("covariance", "sqrt") if level != "fixed" else ("covariance",):
        found, smoothed = (f(model, z, u, np.ones(3), 2, **given, form=form) for f in (estimate, smooth))
        for name in FIELDS:
            agree(getattr(found, name), getattr(truth, name))
        seen = ~np.isnan(z)[:, :, None] & ~np.isnan(z)[:, None]
        agree(found.innovation_cov[seen], truth.innovation_cov[seen])
        agree(smoothed.x_smooth, truth.x_smooth)
        agree(smoothed.P_smooth, truth.P_smooth)
        agree(loglikelihood(model, z, u, np.ones(3), 2, **given, form=form), truth.loglik)


@FORMS
@pytest.mark.parametrize("kind", ["phase", "variances", "phase matrices"])
def test_every_way_to_run_a_block(kind, form):
    z, u = record(MODEL, 9, gaps=0.2)
    given = own(kind, z)
    truth = conditioned(unrolled(MODEL, 9, **given), z, u, kept=0)
    stepped, halved, whole = (KalmanFilter(MODEL, P0=1, form=form) for _ in range(3))
    piped = Gain(1.0) >> KalmanFilter(MODEL, P0=1, form=form) >> Gain(2.0)
    agree(whole.run_many(np.stack([z] * 9), u, **given, workers=2), [truth.x_filt] * 9)
    agree(whole.run(da.from_array(z, (4, 2)), u, **given).compute(), truth.x_filt)
    agree(copy.copy(piped).run(z, u, **given), 2 * truth.x_filt)
    agree(whole.run(z, u, **given), truth.x_filt)
    for t in range(9):
        agree(stepped.step(z[t], u[t], **row(given, t)), truth.x_filt[t])
        agree(piped.step(z[t], u[t], **row(given, t)), 2 * truth.x_filt[t])
        agree(halved.correct(z[t], u[t], **row(given, t)), truth.x_filt[t])
        agree(halved.P, truth.P_filt[t])
        halved.predict()
    for block in (stepped, halved, whole):
        agree(block.x, truth.x)
        agree(block.P, truth.P)
        assert block.phase == (given.get("phase", [8])[-1] + 1) % 3


@pytest.mark.parametrize("kind", ["phase", "variances"])
def test_a_long_record_in_stretches(kind):
    z, u = record(MODEL, 60_000, gaps=0.01)
    given = own(kind, z)
    expected = estimate(MODEL, z, u, **given, covariances=False).x_filt
    tail = {key: value[-99:] for key, value in given.items()}
    close(expected[-9:], conditioned(unrolled(MODEL, 99, **tail), z[-99:], u[-99:], kept=0).x_filt[-9:], 1e-8)
    close(KalmanFilter(MODEL).run(z, u, **given, workers=2), expected)
    lazy = {key: da.from_array(value, 7000) if key == "R" else value for key, value in given.items()}
    close(KalmanFilter(MODEL).run(da.from_array(z, (20_000, 2)), u, **lazy).compute(), expected)


def test_each_of_many_series_has_its_own_noise():
    z, u = record(MODEL, 7)
    R = np.array([own("variances", z, seed)["R"] for seed in range(9)])
    found = KalmanFilter(MODEL, P0=1).run_many(np.stack([z] * 9), u, R=R)
    for i in (0, 8):
        agree(found[i], conditioned(unrolled(MODEL, 7, R=R[i]), z, u, kept=0).x_filt)


@pytest.mark.parametrize("future", [None, [0, 0, 2]])
def test_forecast(future):
    z, u = record(MODEL, 8)
    given, z[5:] = own("phase variances", z[:5]), np.nan
    later = (given["phase"][-1] + np.arange(1, 4)) % 3 if future is None else future
    truth = conditioned(unrolled(MODEL, 8, [*given["phase"], *later], given["R"]), z, u, kept=0)
    found = forecast(MODEL, z[:5], u, P0=1, steps=3, future_phase=future, **given)
    agree(found.cov, truth.innovation_cov[5:])
    for t, k in enumerate(later):
        agree(found.mean[t], MODEL.C[k] @ truth.x_pred[5 + t] + MODEL.D[k] @ u[5 + t] + MODEL.offset[k])


@FORMS
@pytest.mark.parametrize("name", ["stationary", "steady"])
def test_a_named_start_is_that_of_the_first_phase(name, form):
    P0 = (steady_state(MODEL).P_pred if name == "steady" else stationary_covariance(MODEL))[2]
    (z, u), phase = record(MODEL, 4), [2, 2, 0, 1]
    truth = conditioned(unrolled(MODEL, 4, phase), z, u, P0=P0)
    agree(smooth(MODEL, z, u, P0=name, phase=phase, form=form).x_smooth, truth.x_smooth)
    block = KalmanFilter(MODEL, P0=name, form=form)
    agree(block.run(z, u, phase=phase), truth.x_filt)
    for first in (block.step, block.step, block.correct):  # later ones come through the compiled short cut
        block.reset()
        agree(first(z[0], u[0], phase=2), truth.x_filt[0])
    block.reset()
    block.phase = 2
    agree(block.P, P0)


@pytest.mark.parametrize("given", [{"phase": 2}, {"R": [9.0, 0.1]}])
def test_leaving_and_regaining_the_steady_gains(given):
    block, (z, u) = settled(UNMASKED), record(UNMASKED, 60)
    rows = unrolled(
        UNMASKED, 60, (given.get("phase", 0) + np.arange(60)) % 3, [given.get("R", UNMASKED.R[2])]
    )
    truth = conditioned(rows, z, u, block.x, block.P, kept=0)
    agree(block.step(z[0], u[0], **given), truth.x_filt[0])
    assert not block.is_steady
    agree(block.run(z[1:], u[1:]), truth.x_filt[1:])
    assert block.is_steady
    block.step(z[0], u[0], phase=block.phase)
    assert block.is_steady


@pytest.mark.parametrize("start", ["steady", "covariance", "sqrt", "diffuse"])
@pytest.mark.parametrize(("model", "keys"), [(MODEL, "C A B Q CRABQ"), (CROSSED, "C A CAB")])
def test_matrices_for_one_half(model, keys, start):
    rng, (z, u) = np.random.default_rng(0), record(model, 4)
    for some in keys.split():
        block = (
            settled(model)
            if start == "steady"
            else KalmanFilter(model, P0=1, form=start.replace("diffuse", "covariance"))
        )
        if start == "diffuse":
            block.P = "diffuse"
        rows, root = unrolled(model, 4), rng.normal(size=(3, 2))
        given = {key: rng.normal(size=getattr(rows[0], key).shape) for key in "ABC"}
        given = {
            key: M for key, M in (given | {"Q": root @ root.T, "R": root.T @ root}).items() if key in some
        }
        for t in (0, 2):
            vars(rows[t]).update(given | ({"G": np.eye(3)} if "Q" in given else {}))
        truth = conditioned(rows, z, u, block.x, block.P, kept=0)
        for t in range(4):
            first, second = (
                {key: given[key] for key in half if key in given and t % 2 == 0} for half in ("CR", "ABQ")
            )
            agree(block.correct(z[t], u[t], **first), truth.x_filt[t])
            agree(block.P, truth.P_filt[t])
            block.predict(**second)
        agree(block.x, truth.x)
        agree(block.P, truth.P)
        assert block.phase == 1


@FORMS
def test_a_prediction_alone_with_its_own_matrices(form):
    block = KalmanFilter(PeriodicSystem([1, 2], B=1, C=1, Q=1, R=1), 1, 2, form=form)
    block.predict(1, A=3, B=5, Q=7)
    agree([block.x[0], block.P[0, 0], block.phase], [8, 25, 1])


@pytest.mark.parametrize("P0", ["steady", 1.0, "diffuse"])
@FORMS
def test_second_corrections(form, P0):
    model, (z, u) = changed(UNMASKED, R=np.diag([1.0, 2])), record(UNMASKED, 4)
    block = KalmanFilter(model, P0=P0, form=form)
    rows, C = unrolled(model, 4, R=[[1, 5], [3, 2], [1, 2], [1, 2]]), np.array([[0, 0, 0], [1.0, 2, 3]])
    rows[2].C = np.array([rows[2].C[0], C[1]])
    truth = conditioned(rows, z, u, P0=block.P, kept=0)
    for t, (first, second) in enumerate([({}, {"R": [np.nan, 5]}), ({"R": 3}, {}), ({}, {"C": C}), ({}, {})]):
        block.correct([z[t, 0], np.nan], u[t], **first)
        agree(block.correct([np.nan, z[t, 1]], **second), truth.x_filt[t])
        agree(block.P, truth.P_filt[t])
        assert not np.isnan(block.innovation).any()
        block.predict()
    agree(block.P, truth.P)


@FORMS
@pytest.mark.parametrize("between", [False, True])
@pytest.mark.parametrize("new", [{"x": [1, 2, 3]}, {"P": 4.0}, {"P": np.diag([np.inf, 0, 2]), "x": 0}])
def test_assigning_x_and_P(new, between, form):
    block, (z, u) = KalmanFilter(MODEL, P0="steady", form=form), record(MODEL, 12)
    block.run(z[:6], u[:6])
    if between:
        block.correct(z[6], u[6])
        z[6] = np.nan
    start = {"x": block.x, "P": block.P} | new
    truth = conditioned(unrolled(MODEL, 6), z[6:], u[6:], start["x"], start["P"], kept=0)
    for name, value in new.items():
        setattr(block, name, value)
    agree(block.x, truth.x_pred[0])
    agree(block.P, truth.P_pred[0])
    if between:
        block.predict()
    agree(block.run(z[6 + between :], u[6 + between :]), truth.x_filt[between:])


def test_assigning_the_phase_keeps_x_and_P():
    block, (z, u) = settled(MODEL), record(MODEL, 3)
    truth = conditioned(unrolled(MODEL, 3, [2, 0, 1]), z, u, block.x, block.P)
    block.phase = 2
    agree(block.run(z, u), truth.x_filt)


def test_a_setting_is_followed_or_refused():
    block = KalmanFilter(PeriodicSystem(1, C=1, Q=1, R=1), P0=1)
    for name, cure in (("x0", "kalman.x = 100"), ("F", "A="), ("R", "R="), ("P0", "Assign its P")):
        with pytest.raises(ModelError, match=re.escape(cure)):
            setattr(block, name, 2)
    block.x[0] = block.P[0, 0] = 7  # copies
    assert block.x[0] == 0 and block.P[0, 0] == 1
    block.x = 100
    assert block.step(100)[0] == 100


def test_a_poor_fix_counts_for_little():
    model = PeriodicSystem(1, C=1, Q=1, R=25)
    block = KalmanFilter(model, P0=100)
    block.step(0)
    assert block.step(40, R=2500)[0] == pytest.approx(0.333201, abs=1e-6)
    assert estimate(model, [0, 40], P0=100, R=[25, 2500]).x_filt[1, 0] == pytest.approx(0.333201, abs=1e-6)


INDEFINITE = np.array([[1.0, 2], [2, 1]])


@FORMS
@pytest.mark.parametrize(
    ("key", "value"),
    [
        *[("R", R) for R in ([1, -1.0], [np.nan, 1], [np.inf, 1], INDEFINITE, [[1, 0.5], [0, 1]])],
        *[("phase", phase) for phase in (3, -1, 0.5)],
    ],
)
def test_a_bad_value_names_its_row_and_changes_nothing(key, value, form):
    z, u = record(UNMASKED, 3000)
    values = np.array([np.eye(2) if np.ndim(value) == 2 else np.ones_like(value)] * 3000, float)
    values[2900], block = value, KalmanFilter(UNMASKED, form=form)
    for t in range(3):
        block.step(z[t], u[t])
    before = block.state
    for call in (block.run, *(lambda *a, f=f, **k: f(UNMASKED, *a, **k) for f in (smooth, loglikelihood))):
        with pytest.raises(ModelError, match=rf"{key}\[2900"):
            call(z, u, **{key: values})
    for call in (block.step, block.correct):
        with pytest.raises(ModelError, match=key):
            call(z[0], u[0], **{key: value})
    assert np.array_equal(block.state, before)


@pytest.mark.parametrize("held", [False, True])
def test_other_refusals_change_nothing(held):
    block, z, u = settled(UNMASKED), np.ones(2), np.ones(1)
    if held:
        block.correct([1, np.nan], u)
    before, indefinite = block.state, np.diag([1.0, -1, 1])
    for name, call in [
        ("R", lambda: block.correct([np.nan, 1], u, R=np.ones(3))),
        ("R", lambda: block.correct([np.nan, 1], u, R=[1, -1])),
        ("R", lambda: block.run(np.ones((4, 2)), 0, R=np.ones(4))),
        ("C", lambda: block.correct(z, u, C=np.ones((3, 2)))),
        ("A", lambda: block.predict(u, A=np.full((3, 3), np.nan))),
        ("B", lambda: block.predict(u, B=np.ones(2))),
        ("Q", lambda: block.predict(u, Q=indefinite)),
        ("P", lambda: setattr(block, "P", indefinite)),
        ("P", lambda: setattr(block, "P", -np.inf)),
        ("x", lambda: setattr(block, "x", [1, np.nan, 2])),
        ("x", lambda: setattr(block, "x", [1, 2])),
        ("phase", lambda: setattr(block, "phase", 1 if held else 3)),
    ]:
        with pytest.raises(ModelError, match=name):
            call()
        assert np.array_equal(block.state, before)


def test_what_cannot_follow_refuses():
    model, z = random_model(1, r=0, cross=False), np.ones((4, 2))
    blocks = [kind(model) for kind in (SteadyStateFilter, FIRFilter, ChandrasekharFilter)]
    for block in [*blocks, FixedLagSmoother(model, 2), Gain(1.0) >> SteadyStateFilter(model)]:
        with pytest.raises(ModelError, match="R="):
            block.run(z, R=z)
        with pytest.raises(ModelError, match="R="):
            block.step(z[0], R=z[0])
    for call in (lambda: blocks[0].correct(z[0], C=model.C[0]), lambda: blocks[0].predict(A=model.A[0])):
        with pytest.raises(ModelError, match="KalmanFilter"):
            call()
    block = KalmanFilter(CROSSED)
    for call in (lambda: block.step(z[0], 0, R=z[0]), lambda: block.predict(0, Q=np.eye(3))):
        with pytest.raises(ModelError, match="cross covariance"):
            call()


@FORMS
@pytest.mark.parametrize("P0", ["steady", "diffuse"])
def test_the_short_cut_equals_the_slow_path(form, P0):
    z, u = record(MODEL, 150, gaps=0.02)
    z[100], given = 1e3, own("phase matrices", z)
    quick = KalmanFilter(MODEL, P0=P0, form=form, gate=6)
    quick.run(z[:1], u[:1])
    for t in range(1, 150):
        slow, keywords = copy.copy(quick), row(given, t) if t % 50 in (3, 4) else {}  # a copy has no link
        for block in (quick, slow):
            (block.step if t % 3 else block.correct)(z[t], u[t], **keywords)
        assert np.array_equal(quick.state, slow.state)
        if t % 3 == 0:
            slow = copy.copy(quick)
            quick.predict()
            slow.predict()
            assert np.array_equal(quick.state, slow.state)
    assert quick.rejections.sum() > 0


def test_a_heading_that_wraps(level):
    block = Unwrap(period=360) >> KalmanFilter(PeriodicSystem(1, C=1, R=1), P0="diffuse")
    agree([block.step(359), block.step(1)], [[359], [360]])


def test_unwrap_across_gaps():
    rng = np.random.default_rng(0)
    truth = np.cumsum(rng.normal(0.2, 0.2, (500, 3)), axis=0)
    z = np.where(rng.random(truth.shape) < 0.3, np.nan, (truth + np.pi) % (2 * np.pi) - np.pi)
    expected = np.column_stack([truth[:, 0], z[:, 1], truth[:, 2]]) + 0 * z
    block = Unwrap([0, 2])
    close([*(block.step(sample) for sample in z[:50]), *block.run(z[50:])], expected)
    close(Unwrap().run(da.from_array(z, (70, 3))).compute(), truth + 0 * z)
    for arguments in ({"period": 0}, {"period": np.inf}, {"indices": 3}):
        with pytest.raises(ModelError, match=next(iter(arguments))):
            Unwrap(**arguments).run(z)
