"""What can only be seen in a process of its own: limits under caps, Ctrl-C, the cache and shadowing."""

import os
import re
import shutil
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import matplotlib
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


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's resource limits")
def test_the_longest_delay_runs_in_four_gigabytes():
    passes("""
        import resource
        resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
        block = Delay(2**26, initial=7.0)
        assert block.run([1.0, 2.0, 3.0]).tolist() == [[7.0]] * 3
        assert [block.step(4.0).item() for _ in range(2)] == [7.0] * 2
    """)


def test_a_long_run_can_be_interrupted():
    """The record would take hours, so the process ends only if the interrupt gets through."""
    passes("""
        import signal, threading
        from systems._support import levels
        (pin := levels.pinned(levels.GENERAL)).__enter__()  # interpreted code can always be interrupted
        signal.signal(signal.SIGINT, signal.default_int_handler)
        large = PeriodicSystem(0.5 * np.eye(300), C=np.ones(300), Q=1, R=1)
        block, z = KalmanFilter(large, P0=1, form="sqrt"), np.full(200_000, np.nan)
        block.step(None), loglikelihood(large, z[:2], P0=1, steady=False)
        before = block.state
        for work in (block.run, lambda z: loglikelihood(large, np.tile(z, 50), P0=1, steady=False)):
            threading.Timer(1.0, signal.raise_signal, [signal.SIGINT]).start()
            with pytest.raises(KeyboardInterrupt):
                work(z)
        assert np.array_equal(block.state, before)
    """)


# It prints the kernels that Numba compiles.
WATCH = """
from numba.core import event
from systems._support import levels

class Watch(event.Listener):
    def on_start(self, found):
        if "nogil" in found.data["dispatcher"].targetoptions:
            print(found.data["dispatcher"].py_func.__name__)

    def on_end(self, found):
        pass

event.register("numba:compile", Watch())
"""
FILTER = """
z = np.sin(np.arange(50.0))
gain, x, expected = steady_state(model).filter_gain.item(), 0.0, []
for reading in z:
    expected.append(x + gain * (reading - x))
    x = 0.5 * expected[-1]
"""
COMPILE = f"""{WATCH}{FILTER}
with levels.pinned(levels.GENERAL):
    assert np.allclose(SteadyStateFilter(model).run(z)[:, 0], expected)
"""


def copied(folder):
    for package in ("systems", "pkf_blocks"):
        shutil.copytree(ROOT / package, folder / package, ignore=shutil.ignore_patterns("__pycache__"))
    return folder


def files(folder):
    return {path for path in folder.rglob("*") if path.is_file()}


def test_only_long_work_compiles_and_the_next_process_has_the_code_at_once(tmp_path):
    code = f"""{WATCH}
wide = PeriodicSystem(0.5 * np.eye(3), np.ones((3, 1)), np.ones((2, 3)), Q=1, R=1)
z = wide.simulate(100, 0, rng=0).z
KalmanFilter(wide).step(z[0], 0), (Gain(2.0) >> KalmanFilter(wide) >> Output(wide)).run(z, 0)
estimate(wide, z, 0), smooth(wide, z, 0), forecast(wide, z, 0, steps=3, future_u=0), loglikelihood(wide, z, 0)
simulate_loop(wide, SteadyStateFilter(wide), lqr(wide, 1, 1), 20)
print("long")
SteadyStateFilter(model).run(np.zeros(3_000_000))
"""
    assert passes(code, NUMBA_CACHE_DIR=str(tmp_path)).split() == ["long", "steady"]
    again = f"""{WATCH}{FILTER}
from pkf_blocks._kernels.steady import steady
assert np.allclose(SteadyStateFilter(model).run(z[:1]), expected[0])
assert steady.at(1, 1, 0).level > levels.INTERPRETED
"""
    assert not passes(again, NUMBA_CACHE_DIR=str(tmp_path))


def test_the_cache_lies_outside_the_package_and_follows_its_constants(tmp_path):
    code = f"""{WATCH}
with levels.pinned(levels.GENERAL):
    Delay(1).run([1.0, 2.0])
"""
    source, home = copied(tmp_path / "source"), tmp_path / "home"
    options = dict.fromkeys(["HOME", "LOCALAPPDATA"], str(home)) | {
        "NUMBA_CACHE_DIR": "",
        "XDG_CACHE_HOME": "",
    }
    options |= {"cwd": source, "MPLCONFIGDIR": matplotlib.get_cachedir()}
    before = files(source)
    assert passes(code, **options).split() == ["delay"]
    assert {path.suffix for path in files(source) - before} <= {".pyc"}
    assert len(files(home)) == 1
    linalg = source / "systems/_support/linalg.py"
    linalg.write_text(re.sub(r"(?m)^EPS\b.*", "EPS = 2.0**-51", linalg.read_text("utf-8")), "utf-8")
    assert passes(code, **options).split() == ["delay"]
    assert len(files(home)) == 2


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's resource limits")
def test_the_filter_runs_from_a_zip_on_a_full_disk(tmp_path):
    archive = shutil.make_archive(tmp_path / "packages", "zip", copied(tmp_path / "source"))
    code = f"""
import resource, pkf_blocks
assert ".zip" in pkf_blocks.__file__
resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))  # a write fails part of the way
{COMPILE}"""
    cache = tmp_path / "cache"
    assert passes(code, cwd=tmp_path, PYTHONPATH=archive, NUMBA_CACHE_DIR=str(cache)).split() == ["steady"]
    assert cache.exists()
    assert not files(cache)


def test_everything_runs_with_the_compiler_switched_off(tmp_path):
    code = f"""{COMPILE}
warm_up(model), warm_up(block := Gain(1.0) >> KalmanFilter(model, P0="steady"))
assert np.allclose([block.step(reading)[0] for reading in z], expected)
assert np.allclose(smooth(model, z, P0="steady", form="sqrt").x_smooth[-1], expected[-1])
assert fit_parma(model.simulate(60, rng=0).z, 2, 1).converged
"""
    assert not passes(code, NUMBA_DISABLE_JIT="1", NUMBA_CACHE_DIR=str(tmp_path))
    assert not files(tmp_path)


def test_processes_that_compile_at_once_keep_their_own_code(tmp_path):
    code = f"""{WATCH}
for width in WIDTHS:
    with levels.pinned(levels.FIXED):
        z = np.arange(3.0 * width).reshape(3, width)
        assert np.array_equal(Delay(1).run(z)[1:], z[:-1])
"""
    with ThreadPoolExecutor(2) as pool:
        programs = [code.replace("WIDTHS", widths) for widths in ("1, 3", "2, 3")]
        assert all(pool.map(lambda program: passes(program, NUMBA_CACHE_DIR=str(tmp_path)), programs))
    assert len(files(tmp_path)) == 3
    assert not passes(code.replace("WIDTHS", "1, 2, 3"), NUMBA_CACHE_DIR=str(tmp_path))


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
        assert not {"pathsim", "bdsim", "dask", "statsmodels", "polars", "xarray"} & set(sys.modules)
    """)
    assert done.returncode == 0, done.stderr
