"""Models and fits come back whole."""

import dataclasses
import inspect

import control
import numpy as np
import pandas as pd
import pytest
from oracle import changed, random_model, record

import pkf_blocks as pkf
import systems
from systems import PeriodicARMA, PeriodicSystem

RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=(120, 4))
SERIES = np.convolve(NOISE[:, 0], [1, 0.6, 0.3], "same") + np.tile([0, 3, 1, 2], 30)
HOLIDAYS = pd.offsets.CustomBusinessDay(holidays=["2021-01-18", "2021-07-05"])


@pytest.fixture
def again(tmp_path):
    def saved_and_loaded(obj):
        pkf.save(obj, tmp_path / "saved.npz")
        return pkf.load(tmp_path / "saved.npz")

    return saved_and_loaded


def plain(value):
    """All that an object holds, found without the storage code, so that what that forgets shows here."""
    if isinstance(value, PeriodicSystem | PeriodicARMA):
        names = {"inputs": "input_labels", "outputs": "output_labels", "states": "state_labels"}
        keys = inspect.signature(type(value)).parameters
        return type(value), {key: plain(getattr(value, names.get(key, key))) for key in keys}
    if dataclasses.is_dataclass(value) and not hasattr(value, "to_json"):
        return type(value), {f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, pd.Index):
        return type(value), list(value.names), value.tolist(), str(value.dtype), getattr(value, "freq", None)
    if isinstance(value, tuple | list):
        return type(value), [plain(item) for item in value]
    return (value.shape, value.dtype, value) if isinstance(value, np.ndarray) else value


MODELS = {
    "labelled": lambda: changed(
        random_model(1),
        dt=0.1,
        name='a "name"',
        inputs="cost ($)",
        outputs=["é\n", "\\"],
        states=["a.b", "", "\0"],
    ),
    "no sample time": lambda: changed(random_model(2, r=0), dt=True),
    "no states": lambda: PeriodicSystem(np.zeros((0, 0)), np.zeros((0, 2)), np.zeros((1, 0)), [[1, 2]]),
    "no channels": lambda: PeriodicSystem(0.5, Q=1),
    "single precision": lambda: PeriodicSystem(
        np.eye(2), C=[1, 0], Q=np.outer(*[np.float32([0.005, 0.1])] * 2)
    ),
    "uneven": lambda: changed(random_model(3), intervals=[0.1, 0.1, 0.7], dt=0.3),
    "continuous": lambda: systems.discretize(
        control.ss([[0, 1], [0, -0.5]], [[0], [1]], np.eye(2), 0),
        [0.1, 0.3],
        G=[0, 1],
        noise_density=0.2,
        R=0.01,
    ),
    "season": lambda: changed(random_model(4, p=12), calendar="month").shift(5),
    "zone": lambda: changed(
        random_model(5), calendar=(pd.Timestamp("2021-03-27 02:30", tz="Europe/Berlin"), "D")
    ),
    "holidays": lambda: changed(random_model(6), calendar=("2021-01-04", HOLIDAYS)).shift(1),
    "arma": lambda: PeriodicARMA(
        [[0.5], [1.2]] * 2, [[0.1, 0.2]], [1, 2] * 2, 3, [[1, 2]], "quarter", [1, 2] * 2
    ),
    "white noise": lambda: PeriodicARMA(None),
    "vector arma": lambda: systems.to_arma(random_model(7, mask=False)),
}


@pytest.mark.parametrize("key", MODELS)
def test_models_come_back(again, key):
    model = MODELS[key]()
    np.testing.assert_equal(plain(again(model)), plain(model))


def level(params):
    return PeriodicSystem([1, 1], B=1, C=1, Q=params[0], R=1, outputs="height")


def general():
    z, u = record(level([0.5]), 120, gaps=0.1)
    table = pd.DataFrame({"height": z[:, 0]}, pd.date_range("2020", periods=120, tz="America/New_York"))
    own = {"phase": NOISE[:, 1].argsort() % 2, "R": np.exp(NOISE[:, 2]), "names": ["q"]}
    return pkf.fit(level, [1], table, u, [2], [[np.inf]], **own)


def chosen():
    y = pd.Series(SERIES + np.arange(120) / 9, pd.period_range("1990Q2", periods=120, freq="Q"), name="flow")
    return pkf.fit_parma(
        y, "quarter", "auto", regressors=pd.DataFrame({"rain": NOISE[:, 1]}, y.index), trend=True
    )


def timed():
    def build(params):
        return systems.discretize(control.ss(-1, 0, 1, 0), 0.5, noise_density=params[0], R=0.1)

    times = pd.Timestamp("2020", tz="Europe/Berlin") + pd.to_timedelta(np.exp(NOISE[:, 1]).cumsum(), "s")
    return pkf.fit(build, [1], SERIES, times=times)


FITS = {
    "timed": timed,
    "general": general,
    "chosen": chosen,
    "harmonics": lambda: pkf.fit_parma(SERIES, 4, (1, 1), harmonics={"ar": [2], "ma": 0}, mean=False),
    "vector": lambda: pkf.fit_parma(NOISE[:, :2], 2, 1, trend=True, phase=np.arange(120) // 3 % 2),
}


@pytest.fixture(scope="module")
def fits():
    return {key: build() for key, build in FITS.items()}


def test_some_fit_uses_every_field(fits):
    for objects in ([*fits.values()], [fit._data for fit in fits.values()]):
        pairs = [(field, getattr(each, field.name)) for each in objects for field in dataclasses.fields(each)]
        used = {f.name for f, value in pairs if type(value) is not type(f.default) or value != f.default}
        unsaved = {"_linearisation"}  # of a nonlinear model, which holds code
        assert used == {field.name for field, _ in pairs} - unsaved


@pytest.mark.parametrize("key", FITS)
def test_fits_come_back(again, fits, key):
    fit = fits[key]
    loaded = again(fit)
    np.testing.assert_equal(plain(loaded), plain(fit))
    assert loaded.summary() == fit.summary()
    future = np.ones(5) if key in ("general", "chosen") else None
    pd.testing.assert_frame_equal(*(each.forecast(5, future).to_pandas(0.9) for each in (loaded, fit)))


def test_a_fit_from_an_old_pickle_saves(again, fits):
    """Unpickling sets only the fields that there were."""
    old = object.__new__(pkf.ParmaFit)
    required = [field.name for field in dataclasses.fields(old) if field.default is dataclasses.MISSING]
    vars(old).update({name: getattr(fits["harmonics"], name) for name in required})
    np.testing.assert_equal(plain(again(old)), plain(old))


DAYS = pd.date_range("2021-03-01", periods=120, name="day")
INDEXES = {
    "range": pd.RangeIndex(5, 245, 2),
    "days": DAYS,
    "no frequency": pd.DatetimeIndex(DAYS.values.astype("M8[s]")),
    "clock change": pd.date_range("2021-10-29", periods=120, freq="h", tz="Europe/Berlin"),
    "offset": DAYS.tz_localize("+05:30"),
    "month ends": pd.date_range("2001", periods=120, freq="ME"),
    "holidays": pd.date_range("2021-01-04", periods=120, freq=HOLIDAYS),
    "periods": pd.period_range("2001", periods=120, freq="M", name=("a", 1)),
    "elapsed": pd.timedelta_range(0, periods=120, freq="20ms"),
    "dates": pd.Index(DAYS.date),
    "text": DAYS.strftime("%Y-%m-%d"),
    "years": pd.Index(1990 + np.arange(120) / 4),
    "levels": pd.MultiIndex.from_product([range(1990, 2000), range(1, 13)], names=["year", "month"]),
}


@pytest.mark.filterwarnings("ignore:.*(drift|season)")
@pytest.mark.parametrize("key", INDEXES)
def test_a_fit_keeps_its_index(again, key):
    fit = pkf.fit_parma(pd.Series(SERIES, INDEXES[key]), 4, 1)
    loaded = again(fit)
    np.testing.assert_equal(plain(loaded), plain(fit))
    pd.testing.assert_frame_equal(loaded.forecast(30).to_pandas(), fit.forecast(30).to_pandas())
