"""What release 0.1.0 wrote, and what was written against it, still works. See released/write.py."""

import copy
import dataclasses
import inspect
import lzma
import pickle
from pathlib import Path

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracle import close
from released.cases import BLOCKS, MODEL, U, Z, parameters, results, surface

import pkf_blocks as pkf
import systems
from systems import ModelError

STORED = pickle.loads(lzma.decompress((Path(__file__).parent / "released/stored.pickle.xz").read_bytes()))
OBJECTS = STORED["objects"]
RESULTS = [name for name in OBJECTS if "frame" in OBJECTS[name]]


def opened(name):
    return pickle.loads(OBJECTS[name]["pickle"])


@pytest.fixture(autouse=True)
def no_figures():
    yield
    plt.close("all")


def takes_the_same_calls(old, new):
    """Each old argument keeps its name, place and default, and each new one may be left out."""
    kinds, empty = inspect.Parameter, repr(inspect.Parameter.empty)
    today = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if kind in (kinds.VAR_POSITIONAL, kinds.VAR_KEYWORD):
            assert kind in [entry[1] for entry in new]
            continue
        assert kind == kinds.KEYWORD_ONLY or today[name][:2] == (place, kind), name
        assert default == empty or today[name][2] == default, name
    for name, kind, default in new:
        known = name in [entry[0] for entry in old]
        assert known or default != empty or kind in (kinds.VAR_POSITIONAL, kinds.VAR_KEYWORD), name


def keeps_its_surface(thing, old):
    new = surface(thing)
    inherited = dir(control.NonlinearIOSystem) if isinstance(thing, control.NonlinearIOSystem) else []
    ours = set(old) - set(inherited)  # those are python-control's to keep
    assert ours <= set(new)
    for name in ours:
        if old[name] is not None:
            takes_the_same_calls(old[name], new[name])


@pytest.mark.parametrize(("package", "name"), STORED["signatures"])
def test_released_calls_are_still_taken(package, name):
    package = {"systems": systems, "pkf_blocks": pkf}[package]
    assert name in package.__all__
    old = STORED["signatures"][package.__name__, name]
    if name == "to_c":  # its first argument has a new name, and keeps the old one as a keyword
        assert pkf.to_c(filter=pkf.SteadyStateFilter(MODEL)) == pkf.to_c(pkf.SteadyStateFilter(MODEL))
        old = [("block", *old[0][1:]), *old[1:]]
    takes_the_same_calls(old, parameters(getattr(package, name)))


@pytest.mark.parametrize("name", OBJECTS)
def test_a_pickle_opens_whole(name):
    thing = opened(name)
    for again in (thing, pickle.loads(pickle.dumps(thing)), copy.deepcopy(thing)):
        for key, value in OBJECTS[name]["values"].items():
            np.testing.assert_equal(getattr(again, key), value, key)
    keeps_its_surface(thing, OBJECTS[name]["surface"])
    assert type(thing).__name__ in systems.__all__ + pkf.__all__
    assert repr(thing)
    if dataclasses.is_dataclass(thing):
        assert type(dataclasses.replace(thing)) is type(thing)


@pytest.mark.parametrize("name", RESULTS)
def test_a_stored_result_gives_the_table_that_it_gave(name):
    frame, (index, columns, values) = opened(name).to_pandas(), OBJECTS[name]["frame"]
    assert ([*map(str, frame.index)], [*map(str, frame.columns)]) == (index, columns)
    close(frame.to_numpy(float), values, 1e-14)


@pytest.mark.parametrize("name", RESULTS)
def test_all_that_a_stored_result_has_works_or_says_what_it_lacks(name):
    thing, old = opened(name), OBJECTS[name]["surface"]
    calls = {"forecast": (3,)}
    for key in [*surface(thing), "_repr_html_"]:
        try:
            member = getattr(thing, key, None) if key[0] == "_" else getattr(thing, key)
            if inspect.ismethod(member):
                member(*calls.get(key, ()))
        except ModelError as error:
            assert key not in old
            assert "again" in str(error) or "covariances=True" in str(error), key


def test_stored_models_filter_as_they_did():
    model = opened("PeriodicSystem")
    assert (model.calendar, model.intervals, model.name) == (None, None, "tank")
    assert (model.state_labels, model.output_labels) == (MODEL.state_labels, MODEL.output_labels)
    close(pkf.smooth(model, Z, U).x_smooth, opened("Smoothed").x_smooth)
    for name, result in results(Z).items():
        for key, value in OBJECTS[name]["values"].items():
            close(np.asarray(getattr(result, key), float), np.asarray(value, float))


def test_stored_arma_models_work():
    arma = opened("PeriodicARMA")
    assert arma.calendar is None
    twin = systems.PeriodicARMA([[0.5], [0.9]], [[0.3], [0.1]], [1.0, 2.0], [3.0, 4.0])
    close(arma.autocovariance(3), twin.autocovariance(3), 0)
    close(pkf.loglikelihood(systems.from_arma(opened("vector ARMA")), Z, 0), pkf.loglikelihood(MODEL, Z, 0))


@pytest.mark.parametrize("name", ["Fit", "ParmaFit"])
def test_a_stored_fit_stands_for_its_model(name):
    fit = opened(name)
    close(pkf.forecast(fit, Z[:, 0], steps=3).mean, pkf.forecast(fit.model, Z[:, 0], steps=3).mean, 0)


def test_stored_designs_close_a_loop():
    loop = pkf.simulate_loop(MODEL, pkf.KalmanFilter(MODEL), opened("Regulator"), 9, 0)
    close(loop.x, opened("Loop").x)
    close(systems.error_covariance(MODEL, opened("SteadyState")).P_filt, opened("ErrorCovariance").P_filt)
    close(opened("SteadyState").estimator().A, systems.steady_state(MODEL).estimator().A)


@pytest.mark.parametrize("name", BLOCKS)
def test_a_block_has_what_it_had_and_gives_what_it_gave(name):
    block, old = BLOCKS[name](), STORED["blocks"][name]
    close(block.run(Z)[5:], old["rest"])
    keeps_its_surface(block, old["surface"])


@pytest.mark.parametrize("name", BLOCKS)
def test_a_pickled_block_goes_on_or_is_refused(name):
    old = STORED["blocks"][name]
    if name == "own":
        block = pickle.loads(old["pickle"])
        close([block.step(z) for z in Z[5:9]], old["rest"][:4], 0)
        close((block >> pkf.Gain(1.0)).run(Z[9:]), old["rest"][4:], 0)
    elif name == "FixedLagSmoother":  # it held an object of a private class that is gone
        with pytest.raises(AttributeError, match="FullRecursion"):
            pickle.loads(old["pickle"])
    else:
        with pytest.raises(ModelError, match="another version"):
            pickle.loads(old["pickle"])


@pytest.mark.parametrize("has_width", [False, True])
@pytest.mark.parametrize("name", BLOCKS)
def test_a_stored_state_vector_goes_on_or_is_refused(name, has_width):
    block, old = BLOCKS[name](), STORED["blocks"][name]
    if has_width:
        block.step(Z[0])
    before = block.state
    try:
        block.state = old["state"]
        rest = block.run(Z[5:])
    except ModelError:
        assert has_width is False or np.array_equal(block.state, before)
    else:
        close(rest, old["rest"])
