"""The three levels give the same results, and after `warm_up` nothing compiles."""

import contextlib
import sys

import numpy as np
import pytest
from blocks import BLOCKS, FILTERS
from oracle import changed, close, random_model, record

import pkf_blocks as pkf
import systems
from pkf_blocks._kernels.codes import WHOLE
from systems import ModelError
from systems._support import levels

PLAIN = random_model(1, r=0, cross=False, mask=False)
DRIVEN = changed(random_model(2), D=0)
KERNELS = {
    value
    for name, module in [*sys.modules.items()]
    if name.partition(".")[0] in ("systems", "pkf_blocks")
    for value in vars(module).values()
    if isinstance(value, levels.Kernel)
}


def use(block, model):
    """All that can be done with a block that takes the model's samples. Returns the outputs."""
    z, u = record(model, 36)
    inputs = [None] * len(z) if u is None else u
    found = [block.run_many(np.stack([z] * 8), u)[-1], block.run(z, u)]
    found += [[block.step(*row) for row in zip(z[:6], inputs, strict=False)]]
    if hasattr(block, "correct"):
        found += [block.correct(z[0], inputs[0]), block.x, block.P]
        block.predict(inputs[0])
        block.run(z[1:3], None if u is None else u[1:3])
    with contextlib.suppress(ModelError):  # not every block takes gaps
        found += [block.run(record(model, 12, gaps=0.3)[0], None if u is None else u[:12])]
    if isinstance(block, pkf.FIRFilter):
        found += [block.at(z, [20, 30], u)]
    if isinstance(block, pkf.LateMeasurementFilter):
        block.run(np.full((3, 2), np.nan), None if u is None else u[:3])
        block.insert(np.ones(2), 2)
        found += [block.x]
    if u is not None:
        found += [pkf.simulate_loop(model, block, systems.lqr(model, 1, 1), 9, 0).x]
    return found


def analyse(model):
    """What the functions of whole records give."""
    (z, u), found = record(model, 30, gaps=0.2), []
    for options in ({}, {"form": "sqrt"}, {"P0": "diffuse"}, {"P0": 1e12}):
        smoothed, estimate = pkf.smooth(model, z, u, **options), pkf.estimate(model, z, u, **options)
        found += [smoothed.x_smooth, smoothed.P_smooth, estimate.x_filt[9:], estimate.P_filt[9:]]
        found += [pkf.forecast(model, z, u, steps=2, future_u=None if u is None else u[:2], **options).mean]
        found += [pkf.loglikelihood(model, z, u, **options)]
    z, u = record(model, 30)
    return [*found, z, pkf.loglikelihood(model, z, u, method="chandrasekhar")]


def agrees_with_interpreted(work):
    found = work()
    with levels.pinned(levels.INTERPRETED):
        for actual, expected in zip(found, work(), strict=True):
            close(actual, expected, 1e-11)


@pytest.mark.fixed_where(
    name=set(BLOCKS)
    - {"extended", "unscented", "sqrt", "point", "random delay filter", "random delay smoother"}
)
@pytest.mark.parametrize("level", ["general", "fixed"], indirect=True)
@pytest.mark.parametrize("name", BLOCKS)
def test_compiled_blocks_agree_with_interpreted_ones(name, level):
    agrees_with_interpreted(lambda: use(BLOCKS[name](PLAIN), PLAIN))


def test_compiled_records_agree_with_interpreted_ones():
    agrees_with_interpreted(lambda: analyse(PLAIN))


@pytest.fixture
def requests(monkeypatch):
    """A new process with an empty cache and a free compiler, which lists the code that it is asked for.

    Whatever is not warm is asked for at its first call. The general code stands in for that of one size.
    """
    asked, compiled = set(), levels.Kernel._compiled
    general = {kernel: kernel._codes for kernel in KERNELS}

    def recorded(kernel, fixed):
        asked.add((kernel.function.__module__, kernel.function.__name__, fixed))
        kernel._codes = general[kernel]
        try:
            return compiled(kernel, (0,) * len(fixed))
        finally:
            kernel._codes = {}

    monkeypatch.setattr(levels.Kernel, "_compiled", recorded)
    monkeypatch.setattr(levels.Kernel, "_order", recorded)
    monkeypatch.setattr(levels, "_ORDER", 0.0)
    monkeypatch.setattr(levels.Entry, "exists", lambda entry: False)
    for kernel in KERNELS:
        for name, value in {"seconds": 1e-12, "_runners": {}, "_codes": {}}.items():
            monkeypatch.setattr(kernel, name, value)
    with levels.pinned(None):
        yield asked


def needs_more(requests, warmed, work):
    """The code that `work` asks for after `warm_up(warmed)`."""
    pkf.warm_up(warmed)
    before = set(requests)
    work(), work()
    return requests - before


def test_without_warm_up_work_compiles(requests):
    assert needs_more(requests, pkf.Gain([[1.0]]), lambda: use(pkf.KalmanFilter(PLAIN), PLAIN))


CASES = [(name, PLAIN) for name in BLOCKS] + [(name, DRIVEN) for name in FILTERS]


@pytest.mark.parametrize(("name", "model"), CASES, ids=[f"{name}, {m.ninputs} inputs" for name, m in CASES])
def test_a_warm_block_compiles_nothing(name, model, requests):
    block = BLOCKS[name](model)
    before = block.state
    model._warm_up()  # the records are simulated

    def work():
        close(block.state, before, 0)
        use(block, model)
        block.reset()

    assert not needs_more(requests, block, work)


@pytest.mark.parametrize("model", [PLAIN, DRIVEN], ids=["plain", "driven"])
def test_a_warm_model_compiles_nothing(model, requests):
    def work():
        analyse(model)
        for name in set(FILTERS) - {"point"}:  # which has twice the states
            use(FILTERS[name](model), model)
        (pkf.KalmanFilter(model) >> pkf.Output(model)).run(*record(model, 9))

    assert not needs_more(requests, model, work)


def test_fits_compile_nothing_after_warm_up(requests):
    def build(params):
        return systems.PeriodicSystem(np.tanh(params[:2]), C=1, Q=np.exp(params[2]), R=0.1)

    def work():
        z = model.simulate(100, rng=0).z
        pkf.fit(build, [0.5, 0.5, 0.0], z), pkf.fit_parma(z, 2, 1)

    model = build(np.array([1.0, 0.3, 0.0]))
    assert not needs_more(requests, model, work)


def test_warm_up_forgets_no_kernel(requests):
    glue = pkf.Noise(np.eye(2), 0) >> pkf.Unwrap() >> pkf.Delay() >> pkf.Select([0])
    pkf.warm_up(DRIVEN), pkf.warm_up(glue)
    names = {(kernel.function.__module__, kernel.function.__name__) for kernel in KERNELS}
    assert len(names) > 20
    assert names == {request[:2] for request in requests}


def test_after_warm_up_one_step_links_a_pipeline(requests):
    block = pkf.Gain(np.eye(2)) >> pkf.KalmanFilter(PLAIN) >> pkf.Output(PLAIN)
    pkf.warm_up(block)
    block.step(np.ones(2))
    assert block._link(np.ones(2), np.zeros(0), np.empty(2), WHOLE) == 0


@pytest.mark.parametrize(("what", "message"), [(pkf.Delay(), "no width"), (np.eye(2), "must be a Block")])
def test_bad_arguments(what, message):
    with pytest.raises(ModelError, match=message):
        pkf.warm_up(what)
