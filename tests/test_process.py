"""What can only be seen in a process of its own: limits under caps, Ctrl-C, the cache and shadowing."""

import os
import shutil
import subprocess
import sys
import textwrap

import pytest
from oracle import ROOT

PRELUDE = """
import numpy as np, pytest
from pkf_blocks import *
from systems import *
model = PeriodicSystem(0.5, C=1, Q=1, R=1)
"""


def python(code, cwd=None, **variables):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    env = os.environ | {"PYTHONPATH": str(ROOT)} | variables
    return subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, timeout=240)


def passes(code, **options):
    done = python(PRELUDE + textwrap.dedent(code), **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's resource limits")
def test_limits_are_refused_at_once():
    passes("""
        import resource, time
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**29,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time()) + 20,) * 2)
        for build in [
            lambda: FIRFilter(PeriodicSystem(1, C=1, Q=1e-15, R=1)),
            lambda: FixedLagSmoother(model, 10**12),
            lambda: RandomDelayFilter(model, 0.1, 10**12),
            lambda: LateMeasurementFilter(model, 10**12),
            lambda: Delay(10**12).step(1.0),
            lambda: forecast(model, [1.0], steps=10**12),
        ]:
            with pytest.raises(ModelError, match="limit"):
                build()
    """)


def test_a_long_run_can_be_interrupted():
    """The record would take hours, so the process ends only if the interrupt gets through."""
    passes("""
        import signal, threading
        signal.signal(signal.SIGINT, signal.default_int_handler)
        large = PeriodicSystem(0.5 * np.eye(300), C=np.ones(300), Q=1, R=1)
        block, z = KalmanFilter(large, P0=1, form="sqrt"), np.full(200_000, np.nan)
        block.step(None)
        before = block.state
        for work in (block.run, lambda z: loglikelihood(large, np.tile(z, 50), P0=1, steady=False)):
            threading.Timer(1.0, signal.raise_signal, [signal.SIGINT]).start()
            with pytest.raises(KeyboardInterrupt):
                work(z)
        assert np.array_equal(block.state, before)
    """)


COMPILE = """
    from pkf_blocks._kernels.steady import steady
    assert np.allclose(SteadyStateFilter(model).run(np.ones(200))[0], steady_state(model).filter_gain[0])
    print(len(steady.stats.cache_misses), len(steady.stats.cache_hits))
"""


def test_kernels_are_cached_across_processes(tmp_path):
    assert [passes(COMPILE, NUMBA_CACHE_DIR=str(tmp_path)).split() for _ in range(2)] == [
        ["1", "0"],
        ["0", "1"],
    ]


def test_kernels_work_where_no_cache_can_be_written(tmp_path):
    """Files stand where the folders would go, which stops the superuser too."""
    for package in ("systems", "pkf_blocks"):
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__"))
    for source in list(tmp_path.rglob("__init__.py")):
        (source.parent / "__pycache__").touch()
    (blocked := tmp_path / "file").touch()
    folders = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked / "cache"))
    assert passes(COMPILE, cwd=tmp_path, **folders).split() == ["1", "0"]
    assert not list(tmp_path.rglob("*.nbi"))


def test_a_users_own_systems_module_is_named(tmp_path):
    (tmp_path / "systems.py").write_text("plant = None\n")
    message = python("import pkf_blocks", cwd=tmp_path).stderr
    assert "systems.py" in message.splitlines()[-1]
    assert "Rename" in message


def test_the_layers_and_the_extras_stay_apart():
    done = python("""
        import sys, systems
        assert "pkf_blocks" not in sys.modules
        import pkf_blocks
        assert not {"pathsim", "bdsim", "dask", "statsmodels"} & set(sys.modules)
    """)
    assert done.returncode == 0, done.stderr
