import os

# Test processes run side by side, and the matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import settings

from systems._support import levels

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=15)
settings.load_profile("seeded")


LEVELS = {"interpreted": levels.INTERPRETED, "general": levels.GENERAL, "fixed": levels.FIXED, "auto": None}

# The library's warnings are errors, and a test that expects one says so with pytest.warns. These tests stand
# as they were released, so the start of the warning that each may meet is listed here.
EXPECTED_WARNINGS = {
    "test_a_mean_that_overflows_in_a_gap_is_an_error": 'With missing="skip", a lasting loss',
    "test_skip_zeroes_one_innovation": 'With missing="skip", a lasting loss',
    "test_to_arma_of_a_fast_sampled_plant_is_faithful_or_warns": "python-control ticks evenly",
    "test_unit_roots": "y does not look stationary",
    "test_failure_is_a_warning_and_a_flag": "y does not look stationary",
    "test_bike_rentals": "y has a trend",
}


def pytest_addoption(parser):
    parser.addoption(
        "--level", choices=LEVELS, default="general", help="how kernels run, unless a test chooses"
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "fixed_where(**cases): the cases that also run at the fixed level")
    config.addinivalue_line("filterwarnings", "error::UserWarning")


def pytest_itemcollected(item):
    if warning := EXPECTED_WARNINGS.get(getattr(item, "originalname", "")):
        item.add_marker(pytest.mark.filterwarnings(f"ignore:{warning}"))


def pytest_collection_modifyitems(config, items):
    """Each fixed size costs seconds of compiling. `--level fixed` takes them all."""

    def is_wanted(item):
        given = item.callspec.params if hasattr(item, "callspec") else {}
        mark = item.get_closest_marker("fixed_where")
        if mark is None or given.get("level") != "fixed" or config.getoption("--level") == "fixed":
            return True
        return all(given[name] in values for name, values in mark.kwargs.items())

    items[:] = filter(is_wanted, items)


@pytest.fixture(autouse=True, scope="session")
def usual_level(request):
    """One level throughout, so that no result depends on which tests ran before, or on the cache."""
    with levels.pinned(LEVELS[request.config.getoption("--level")]):
        yield


@pytest.fixture(params=["interpreted", "general", "fixed"])
def level(request):
    with levels.pinned(LEVELS[request.param]):
        yield request.param
