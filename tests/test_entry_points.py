"""Every public call that takes a record reads its labels and its dates. A new one must be listed here."""

import inspect

import numpy as np
import pandas as pd
import pytest
from oracle import changed, close, random_model, record

import pkf_blocks as pkf
import systems
from systems import ModelError

pl = pytest.importorskip("polars")

MODEL = changed(
    random_model(2, r=0, p=4, mask=False, cross=False, radius=0.5), outputs=["a", "b"], calendar="quarter"
)
SHIFTED = changed(MODEL.shift(3), outputs=["a", "b"])
Z = record(SHIFTED, 120)[0]
TABLE = pd.DataFrame(Z[:, ::-1], pd.date_range("1990-10", periods=120, freq="QS", name="date"), ["B", "a"])
K = np.arange(8.0).reshape(4, 1, 2)


def driven(model):
    return changed(
        model, B=np.ones((3, 2)).cumsum(axis=1), D=None, inputs=["a", "b"], calendar=model.calendar
    )


def with_noise(model, scale):
    return changed(model, R=np.exp(scale[0]) * model.R, outputs=["a", "b"], calendar=model.calendar)


def controller(model):
    plant = changed(model, B=np.ones((model.nstates, 1)), D=0, outputs=["a", "b"], calendar=model.calendar)
    return pkf.Controller(pkf.KalmanFilter(plant), systems.lqr(plant, 1, 1))


BLOCKS = {
    "Controller": controller,
    "KalmanFilter": pkf.KalmanFilter,
    "SteadyStateFilter": pkf.SteadyStateFilter,
    "FIRFilter": lambda model: pkf.FIRFilter(model, 1e-6),
    "FixedLagSmoother": lambda model: pkf.FixedLagSmoother(model, 2),
    "FixedPointSmoother": lambda model: pkf.FixedPointSmoother(model, 0),
    "LateMeasurementFilter": lambda model: pkf.LateMeasurementFilter(model, 2),
    "RandomDelayFilter": lambda model: pkf.RandomDelayFilter(model, 0.2, 1),
    "Linear": lambda model: pkf.Linear(driven(model)),
    "Series": lambda model: pkf.Function(np.tanh) >> pkf.SteadyStateFilter(model) >> pkf.Output(model),
    "Predictor": lambda model: (
        pkf.KalmanFilter(model) >> pkf.Predictor(model, 1) >> pkf.Output(model.shift(1))
    ),
    "Delay": lambda model: pkf.Delay(1, initial=np.nan) >> pkf.KalmanFilter(model.shift(-1)),
    "Parallel": lambda model: pkf.Parallel(pkf.KalmanFilter(model), pkf.FIRFilter(model, 1e-3)),
}
CALLS = {
    "estimate": lambda model, z: pkf.estimate(model, z).x_filt,
    "smooth": lambda model, z: pkf.smooth(model, z).x_smooth,
    "forecast": lambda model, z: pkf.forecast(model, z, steps=3).mean,
    "loglikelihood": lambda model, z: [
        pkf.loglikelihood(model, z, method=m) for m in ("kalman", "chandrasekhar")
    ],
    "sample_paths": lambda model, z: pkf.sample_paths(model, z, count=2, steps=2, rng=0).z,
    "fit": lambda model, z: pkf.fit(lambda scale: with_noise(model, scale), [0.0], z).loglik,
    "FIRFilter.at": lambda model, z: pkf.FIRFilter(model, 1e-6).at(z, [1, 50]),
    "PeriodicSystem.simulate": lambda model, z: driven(model).simulate(len(z), z, rng=0).z,
    "Block.run_many": lambda model, z: pkf.KalmanFilter(model).run_many([z, z]),
    **{name: lambda model, z, make=make: make(model).run(z) for name, make in BLOCKS.items()},
}
# From the one channel "a", by phase.
SERIES = {
    "fit_parma": lambda y, period: pkf.fit_parma(y, period, 1).model.offset,
    "periodic_acf": lambda y, period: pkf.periodic_acf(y, period, 2).acf,
}
ELSEWHERE = {
    *(
        "Block.run",
        "Block.step",
        "Block.update",
        "correct",
        "predict",
        "LateMeasurementFilter.insert",
    ),  # by BLOCKS
    *("Fit.forecast", "ChandrasekharFilter"),  # below
    *("Gain", "Output", "Select", "Function", "Unwrap", "Noise", "Dropout", "RandomDelay"),  # as members
    *("fit_auto", "AutoFit.forecast", "backtest", "find_periods", "Block.update_at"),  # in their own tests
    *("ExtendedKalmanFilter", "UnscentedKalmanFilter", "NonlinearModel.simulate"),  # which have no calendar
    *(
        "find_orbit",
        "inject",
        "project",
        "linearize",
        "to_pathsim",
        "to_bdsim",
    ),  # whose arguments are not records
}


def test_none_is_left_out():
    found = set()
    for package in (systems, pkf):
        for name in package.__all__:
            public = getattr(package, name)
            calls = {name: public} if inspect.isfunction(public) else {}
            if inspect.isclass(public):
                found |= {name} if issubclass(public, pkf.Block) and public is not pkf.Block else set()
                for key, method in inspect.getmembers(public, inspect.isfunction):
                    owner = (
                        "Block" if hasattr(pkf.Block, key) else "Fit" if issubclass(public, pkf.Fit) else name
                    )
                    if key[0] != "_" and method.__module__.startswith(("pkf_blocks", "systems")):
                        calls[key if key in ("correct", "predict") else f"{owner}.{key}"] = method
            records = {"z", "y", "u", "future_u", "regressors"}
            found |= {key for key, call in calls.items() if records & set(inspect.signature(call).parameters)}
    assert not found - {*CALLS, *SERIES, *ELSEWHERE}


def tables(table):
    return table, pl.from_pandas(table.reset_index()), table.set_axis(table.index.strftime("%Y-%m"))


@pytest.mark.parametrize("name", CALLS)
def test_labels_and_dates_are_read(name):
    expected = CALLS[name](SHIFTED, Z)
    for table in tables(TABLE):
        close(CALLS[name](MODEL, table), expected, 1e-9)
    for table in tables(TABLE.drop(TABLE.index[7])):
        with pytest.raises(ModelError, match="missing the stamp 1992-07-01"):
            CALLS[name](MODEL, table)


@pytest.mark.parametrize("name", SERIES)
def test_a_season_is_read(name):
    expected = SERIES[name](Z[:116, 0], 4)
    for table in tables(TABLE[["a"]][:116]):
        close(SERIES[name](table, 4), expected, 1e-9)
        close(SERIES[name](table, "quarter"), np.roll(expected, 3, axis=0), 1e-4)
    for table in tables(TABLE[["a"]].drop(TABLE.index[7])):
        for period in (4, "quarter"):
            with pytest.raises(ModelError, match="missing the stamp 1992-07-01"):
                SERIES[name](table, period)


@pytest.mark.parametrize("name", BLOCKS)
def test_blocks_step_on_dates_and_refuse_a_jump(name):
    block, expected = BLOCKS[name](MODEL), BLOCKS[name](SHIFTED).run(Z[:9])
    close([block.step(row) for row in TABLE[:3].itertuples()], expected[:3])
    for call, rows in ((block.run, TABLE[4:]), (block.step, TABLE.iloc[4])):
        with pytest.raises(ModelError, match="next phase"):
            call(rows)
    close(block.run(TABLE[3:9]), expected[3:])


def test_the_halves_of_a_step_read_the_date():
    for make in (pkf.KalmanFilter, BLOCKS["FixedLagSmoother"]):
        close(make(MODEL).correct(TABLE.iloc[0]), make(SHIFTED).step(Z[0]))


def test_a_pipeline_moves_its_members_together():
    def pipeline(model, K):
        return (
            pkf.Gain(np.eye(2) * K[..., :1]) >> pkf.KalmanFilter(model) >> pkf.Select([0, 1]) >> pkf.Gain(K)
        )

    dated = TABLE[["a", "B"]]
    close(pipeline(MODEL, K + 1).run(dated), pipeline(SHIFTED, np.roll(K + 1, -3, axis=0)).run(Z))
    with pytest.raises(ModelError, match=r"period 3.*shift\(3\)"):
        pipeline(MODEL, K[:3]).run(dated)


def test_an_assigned_start_is_kept():
    block = pkf.KalmanFilter(MODEL)
    block.x, block.P = [1, 2, 3], 5
    close(block.run(TABLE), pkf.KalmanFilter(SHIFTED, [1, 2, 3], 5).run(Z))


def test_chandrasekhar_names_the_cure():
    with pytest.raises(ModelError, match=r"model\.shift\(3\)"):
        pkf.ChandrasekharFilter(MODEL).run(TABLE)
    close(pkf.ChandrasekharFilter(MODEL.shift(3)).run(TABLE), pkf.KalmanFilter(SHIFTED).run(Z))


def test_a_fit_forecasts_from_its_dates():
    ahead = pkf.fit(lambda scale: with_noise(MODEL, scale), [0.0], TABLE).forecast(2)
    close(ahead.mean, pkf.fit(lambda scale: with_noise(SHIFTED, scale), [0.0], Z).forecast(2).mean, 1e-7)
    assert ahead.to_pandas().index[0] == pd.Timestamp("2020-10")


def test_many_series_each_start_on_their_own_date():
    block, stretches = pkf.SteadyStateFilter(MODEL), [TABLE[k : k + 20] for k in range(3)]
    close(block.run_many(stretches), [pkf.SteadyStateFilter(MODEL).run(table) for table in stretches])
    xr = pytest.importorskip("xarray")
    cube = xr.concat([xr.DataArray(TABLE * k, dims=["time", "name"]) for k in (1, 2)], "site")
    close(block.run_many(cube.transpose("time", ...)), pkf.SteadyStateFilter(SHIFTED).run_many([Z, 2 * Z]))


def test_dask_takes_the_dates_of_u_and_refuses_lazy_tables():
    da, xr = pytest.importorskip("dask.array"), pytest.importorskip("xarray")
    block, lazy = pkf.KalmanFilter(driven(MODEL)), da.from_array(Z, chunks=50)
    expected = pkf.KalmanFilter(driven(SHIFTED)).run(Z, Z)
    close(block.run(lazy, TABLE).compute(), expected)
    close(block.run(TABLE[["a", "B"]].set_axis(["p", "q"], axis=1), lazy).compute(), expected)
    close(block.run_many(lazy[None], TABLE).compute(), [expected])
    with pytest.raises(ModelError, match="lazy DataArray"):
        block.run(xr.DataArray(TABLE).chunk(50), 0)
