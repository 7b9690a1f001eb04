"""Steps never wait for the compiler, its processes end with the program, and its failures cost only time."""

import importlib
import os
import signal
import subprocess
import sys
import threading
import time
import warnings

import numba
import numpy as np
import pytest
from numba.core import compiler, event
from oracle import ROOT

from systems._support import background, cache, levels

posix = pytest.mark.skipif(os.name != "posix", reason="uses fork and signals")
KERNELS = """
import os, time
from systems._support.jit import Vector
from systems._support.levels import kernel

if os.environ.get("PROGRAM") not in (None, str(os.getpid())):  # a compiler process that never finishes
    with open("draft", "w") as file:
        file.write(str(os.getpid()))
    os.replace("draft", "compiler.pid")
    time.sleep(600)

@kernel(seconds=5.0)
def double(x: Vector) -> float:
    return 2.0 * x[0]

@kernel(seconds=4.0)
def triple(x: Vector) -> float:
    return 3.0 * x[0]

@kernel(seconds=5.0)
def python_only(x: Vector) -> float:
    return float(sum(x.tolist()))
"""
ONE = np.ones(1)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (package := tmp_path / "tiny").mkdir()
    (package / "__init__.py").touch()
    (package / "kernels.py").write_text(KERNELS)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path


@pytest.fixture
def tiny(folder, monkeypatch):
    """New kernels, an empty cache and no compiler process so far."""
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(levels, "compilers", compilers := background.Compilers())
    monkeypatch.setattr(levels, "_has_warned", False)
    cache.sources.cache_clear()
    with levels.pinned(None):
        yield importlib.import_module("tiny.kernels")
    compilers.stop()
    del sys.modules["tiny.kernels"], sys.modules["tiny"]


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def only_warning(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work()
    (warning,) = caught
    return str(warning.message)


def broken(*arguments, **options):
    raise AttributeError("a private name is gone")


def test_a_live_loop_in_a_script_without_a_guard_reaches_machine_code_with_no_cache(folder):
    (folder / "cache").touch()  # so nothing can be written there, even by root
    (folder / "numba.py").write_text("raise SystemExit('the working folder must not shadow a module')")
    (script := folder / "tiny" / "script.py").write_text("""
print("started")
import numpy as np
from numba.core import event
from pkf_blocks import Delay
from pkf_blocks._running.stages import Link

block, k = Delay(1), 0
with event.install_recorder("numba:compile") as compiled:
    while k == 0 or not isinstance(block._link, Link):
        assert block.step(k + 1.0) == k
        k += 1
assert block.step(0.0) == k and not compiled.buffer
""")
    command, env = [sys.executable, "-W", "error::RuntimeWarning", script], {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(command, cwd=folder, env=os.environ | env, capture_output=True, timeout=240)
    assert (done.returncode, done.stdout.split(), done.stderr) == (0, [b"started"], b"")


def test_a_long_call_waits_and_a_step_after_it_does_not(tiny):
    tiny.double.at().expect(6.0)
    assert tiny.double.at().code() is not None
    tiny.triple.at().expect(0.1)
    with levels.planned(2):
        tiny.triple.at().spend(0.2), tiny.triple.at().spend(0.2)
    tiny.triple.at().spend(100.0)
    assert tiny.triple(ONE) == 3.0 and tiny.triple.at().code() is None


def test_warm_up_shares_the_work_and_fills_the_cache(tiny, monkeypatch):
    monkeypatch.setattr(levels, "spare_cores", lambda: 1)
    monkeypatch.setattr(background, "monotonic", iter([0.0, 5.0]).__next__)  # our own share took its time
    with levels.side_by_side():
        tiny.triple.at().warm_up(), tiny.double.at().warm_up()
    was_loaded = [bool(kernel.at().code().owner._cache_hits) for kernel in (tiny.double, tiny.triple)]
    assert was_loaded == [False, True] and tiny.triple._entry(()).exists()
    assert (tiny.double(ONE), tiny.triple(ONE)) == (2.0, 3.0)


def test_if_compiling_raises_there_is_one_warning(tiny, monkeypatch):
    monkeypatch.setattr(numba.core.dispatcher.Dispatcher, "compile", broken)

    def work():
        tiny.double.at().warm_up(), tiny.triple.at().expect(100.0)
        assert (tiny.double(ONE), tiny.triple(ONE), tiny.double.at().code()) == (2.0, 3.0, None)

    assert "a private name is gone" in only_warning(work)


def test_if_compiling_raises_in_the_other_process_there_is_one_warning(tiny):
    runner = tiny.python_only.at()

    def work():
        until(lambda: runner.spend(6.0) or levels.compilers.problem)
        runner.spend(6.0), runner.warm_up()
        assert (tiny.python_only(ONE), runner.code()) == (1.0, None)

    assert "TypingError" in only_warning(work)


def test_if_loading_raises_there_is_one_warning_and_no_step_compiles(tiny, monkeypatch):
    tiny.double.at().warm_up()
    later = levels.kernel(seconds=5.0)(tiny.double.function)
    monkeypatch.setattr(compiler.CompileResult, "_rebuild", broken)

    def work():
        until(lambda: later.at().spend(6.0) or later._has_failed)
        assert (later(ONE), later.at().code()) == (2.0, None)

    assert "could not load" in only_warning(work)


@pytest.mark.parametrize("executable", ["", "/usr/bin/an-application", "/nowhere/python"])
def test_where_no_process_can_start_only_records_compile(tiny, monkeypatch, executable):
    monkeypatch.setattr(sys, "executable", executable)
    runner = tiny.double.at()
    assert "warm_up" in only_warning(lambda: [runner.spend(3.0) for _ in range(5)])
    assert (tiny.double(ONE), runner.code()) == (2.0, None)
    runner.expect(0.1)
    assert runner.code() is not None


def test_code_is_not_taken_from_sources_that_changed(tiny):
    with pytest.raises(RuntimeError, match="changed"):
        tiny.double.serialized((), "0" * 20)


@posix
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_while_a_thread_compiles_a_step_goes_on_and_the_child_of_a_fork_runs(tiny):
    compiling, stepped = threading.Event(), threading.Event()

    class Pause(event.Listener):
        def on_start(self, found):
            compiling.set(), stepped.wait(60)

        def on_end(self, found):
            pass

    with event.install_listener("numba:compile", Pause()):
        (thread := threading.Thread(target=tiny.double.at().warm_up)).start()
        compiling.wait(60)
        tiny.triple.at().spend(100.0)
        assert tiny.triple(ONE) == 3.0 and thread.is_alive()
        stepped.set()
        if not (child := os.fork()):
            try:
                signal.signal(signal.SIGALRM, signal.SIG_DFL), signal.alarm(60)
                tiny.triple.at().warm_up()
                os._exit(0 if tiny.triple.at().code().entry(ONE) == 3.0 else 1)
            finally:
                os._exit(2)
        thread.join()
    assert os.waitpid(child, 0)[1] == 0


def test_after_an_interrupt_in_the_compiler_it_is_tried_again(tiny):
    class Interrupt(event.Listener):
        def on_start(self, found):
            raise KeyboardInterrupt

        def on_end(self, found):
            pass

    with event.install_listener("numba:run_pass", Interrupt()), pytest.raises(KeyboardInterrupt):
        tiny.double.at().warm_up()
    tiny.double.at().warm_up()
    assert tiny.double.at().code().entry(ONE) == 2.0


# The package's __init__ is skipped, since importing python-control would triple the time of the test.
PROGRAM = """
import importlib.util, os, signal, sys, time
sys.modules["systems"] = importlib.util.module_from_spec(importlib.util.find_spec("systems"))
signal.signal(signal.SIGINT, signal.default_int_handler)
os.environ["PROGRAM"] = str(os.getpid())
from tiny.kernels import double
double.at().spend(100.0)
while not os.path.exists("compiler.pid"):
    time.sleep(0.01)
"""
ENDINGS = {
    "exit": "",
    "Ctrl-C while waiting": "import threading; threading.Timer(0.1, os.killpg, [0, signal.SIGINT]).start()\n"
    "double.seconds = 10.0; double.at().warm_up()",
    "killed, leaving a forked child": "os.kill(os.getpid(), 9) if os.fork() else sys.stdin.read()",
}


def is_running(pid):
    try:
        with open(f"/proc/{pid}/stat") as file:
            return file.read().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(
    ("ending", "status"), [*zip(ENDINGS.values(), [0, -2, -9], strict=True)], ids=list(ENDINGS)
)
def test_the_compiler_process_ends_with_the_program(folder, ending, status):
    command, env = [sys.executable, "-c", PROGRAM + ending], os.environ | {"PYTHONPATH": str(ROOT)}
    with subprocess.Popen(command, cwd=folder, env=env, stdin=subprocess.PIPE, start_new_session=True) as run:
        assert run.wait(60) == status
        until(lambda: not is_running(int((folder / "compiler.pid").read_text())))
