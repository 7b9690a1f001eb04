"""Fits and blocks remember which column is which."""

import pickle

import numpy as np
import pandas as pd
import pytest

import pkf_blocks as pkf
from systems import PeriodicSystem

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(size=(44, 2)), columns=["price", "promo"])
TABLE["sales"] = 2 * TABLE["price"] + RNG.normal(0, 0.01, 44)
PAST, FUTURE = TABLE[:40], TABLE[40:]


def copies(obj, path):
    pkf.save(obj, path / "saved.npz")
    return obj, pickle.loads(pickle.dumps(obj)), pkf.load(path / "saved.npz")


def fits(y, X, path):
    general = pkf.fit(lambda v: PeriodicSystem(0, C=1, D=[v[:2]], R=v[2]), np.ones(3), y, X)
    return *copies(pkf.fit_parma(y, 1, 0, regressors=X), path), *copies(general, path)


def test_regressors_under_other_names_are_not_paired_in_silence(tmp_path):
    plan = FUTURE[["promo", "price"]].add_suffix("_plan")
    for fit in fits(PAST["sales"], PAST[["price", "promo"]], tmp_path):
        with pytest.warns(UserWarning, match=r"taken by position for \['price', 'promo'\]"):
            fit.forecast(4, plan)


@pytest.mark.parametrize("names", [["price", "promo"], [0, 1], [20, 10], ["price.usd", "promo"]], ids=str)
def test_regressors_are_matched_by_label(names, tmp_path):
    X = TABLE[["price", "promo"]].set_axis(names, axis=1)
    for fit in fits(PAST["sales"], X[:40], tmp_path):
        ahead = fit.forecast(4, X[40:][names[::-1]])
        np.testing.assert_allclose(ahead.mean[:, 0], 2 * FUTURE["price"], atol=0.02)


def test_a_fit_to_one_column_finds_it_in_a_wider_table(tmp_path):
    general = pkf.fit(lambda v: PeriodicSystem(v[0], C=1, Q=v[1]), [0.1, 1], PAST["promo"])
    for fit in (*copies(pkf.fit_parma(PAST["promo"], 1, 1), tmp_path), *copies(general, tmp_path)):
        assert fit.model.output_labels == ["y[0]"]
        assert pkf.loglikelihood(fit, PAST) == pytest.approx(fit.loglik)
        assert pkf.loglikelihood(fit, PAST["promo"].rename("other")) == pytest.approx(fit.loglik)
        for block in copies(pkf.KalmanFilter(fit.model), tmp_path):
            expected = pkf.KalmanFilter(fit.model).run(PAST["promo"].to_numpy())
            np.testing.assert_allclose(block.run(PAST), expected)


def test_a_block_keeps_its_labels_when_its_model_is_renamed(tmp_path):
    model = PeriodicSystem(0.9 * np.eye(2), C=np.eye(2), Q=1, R=1, outputs=["price", "promo"])
    blocks = [pkf.KalmanFilter(model), pkf.FixedLagSmoother(model, 2) >> pkf.Output(model)]
    expected = [pickle.loads(pickle.dumps(block)).run(PAST) for block in blocks]
    model.update_names(outputs=["promo", "price"])
    for block, frame in zip(blocks, expected, strict=True):
        for copy in copies(block, tmp_path):
            pd.testing.assert_frame_equal(copy.run(PAST), frame)
    assert pkf.KalmanFilter(model).input_labels == ["promo", "price"]
