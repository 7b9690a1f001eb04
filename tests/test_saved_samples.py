"""Files of format versions 1 and 2, which every later release must read.

Run this module to write the samples of new cases. It never replaces one, and nor should you.
"""

import numpy as np
import pytest
from oracle import ROOT, close
from test_saved_blocks import CASES, HALVES, MODEL, signals
from test_saved_models import FITS, MODELS, plain

import pkf_blocks as pkf


def running(key):
    block = CASES[key](MODEL)
    block.run(*signals(block, 1 if "diffuse" in key else 7))
    return block


def halfway(key, form):
    block = pkf.KalmanFilter(HALVES[key][0], form=form)
    HALVES[key][1](block)
    return block


BLOCKS = {key: lambda key=key: running(key) for key in CASES} | {
    f"halfway {key} {form}": lambda key=key, form=form: halfway(key, form)
    for key, form in [("phase", "covariance"), ("C and N", "covariance"), ("C and N", "sqrt")]
}
SOME_MODELS = {
    key: MODELS[key] for key in ("labelled", "no states", "season", "zone", "holidays", "arma", "continuous")
}


def path(group, key):
    return ROOT / "tests" / "saved" / f"{group}_{key.replace(' ', '_').lower()}.npz"


@pytest.mark.parametrize("key", BLOCKS)
def test_blocks(key):
    loaded, block = pkf.load(path("block", key)), BLOCKS[key]()
    if "halfway" in key:
        loaded.predict()
        block.predict()
    for _ in range(2):
        z, u = signals(block, 12, 1)
        close(loaded.run(z, u), block.run(z, u), 1e-9)
        loaded.reset()
        block.reset()


@pytest.mark.parametrize("key", SOME_MODELS)
def test_models(key):
    loaded, model = pkf.load(path("model", key)), MODELS[key]()
    for name, expected in plain(model)[1].items():
        if isinstance(getattr(model, name, None), np.ndarray):
            close(getattr(loaded, name), getattr(model, name), 1e-12)
        elif name != "name" or not expected.startswith("sys["):
            assert plain(loaded)[1][name] == expected


@pytest.mark.parametrize("key", FITS)
def test_fits(key):
    fit = pkf.load(path("fit", key))
    assert fit.estimate().loglik == pytest.approx(fit.loglik, rel=1e-9)
    assert "120 rows" in fit.summary()


if __name__ == "__main__":
    for group, cases in {"block": BLOCKS, "model": SOME_MODELS, "fit": FITS}.items():
        for key, build in cases.items():
            if not path(group, key).exists():
                pkf.save(build(), path(group, key))
