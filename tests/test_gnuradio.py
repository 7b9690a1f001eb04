"""Real flowgraphs against `run`. They need GNU Radio's Python; .ci/gnuradio makes one."""

import gc
import os
import re
import shutil
import subprocess
import sys
import threading
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from blocks import BLOCKS
from oracle import ROOT, changed, close, random_model, record

import pkf_blocks as pkf
from systems import ModelError, PeriodicSystem
from systems._support import levels

if find_spec("gnuradio"):
    from gnuradio import blocks, gr

needs_gnuradio = pytest.mark.skipif(not find_spec("gnuradio"), reason="GNU Radio is not installed")
MODEL = random_model(1)


@pytest.fixture(autouse=True)
def without_warm_up(request, monkeypatch):
    """Code for each size of each block would take minutes to compile."""
    if "compiles" not in request.node.name:
        monkeypatch.setattr(levels.Runner, "warm_up", lambda *args: None)


def finish(graph, *args):
    """Run a flowgraph, and fail rather than hang."""
    thread = threading.Thread(target=graph.run, args=args, daemon=True)
    thread.start()
    thread.join(60)
    assert not thread.is_alive()


class Flowgraph:
    """Sources of the columns of `rows`, a hosted block, and sinks. They carry bytes, to serve any dtype."""

    def __init__(self, hosted, rows, dtype=np.float32, repeat=False):
        self.graph, self.dtype, size = gr.top_block(), dtype, np.dtype(dtype).itemsize
        self.sources = [blocks.vector_source_b([0] * size, repeat, size) for _ in hosted.in_sig()]
        self.sinks = [blocks.vector_sink_b(size) for _ in hosted.out_sig()]
        for i, source in enumerate(self.sources):
            self.graph.connect(source, (hosted, i))
        for i, sink in enumerate(self.sinks):
            self.graph.connect((hosted, i), sink)
        self.feed(rows)

    def feed(self, rows):
        for source, column in zip(self.sources, np.transpose(rows), strict=True):
            source.set_data(np.array(column, self.dtype).view(np.uint8))

    def output(self):
        return np.column_stack([np.array(sink.data(), np.uint8).view(self.dtype) for sink in self.sinks])

    def run(self, *args):
        finish(self.graph, *args)
        return self.output()


@needs_gnuradio
@pytest.mark.parametrize("key", BLOCKS)
def test_every_block_streams_as_it_runs(key):
    with levels.pinned(levels.INTERPRETED):
        block, rng = BLOCKS[key](MODEL), np.random.default_rng(0)
        z, u = rng.normal(size=(70, 2)), rng.normal(size=(70, block.ncontrols))
        block.run(z[:5], u[:5])
        before = block.state
        hosted = pkf.to_gnuradio(block, dtype="float64")
        streamed = Flowgraph(hosted, np.c_[z, u][5:], np.float64).run(7)
        assert hosted.error is None
        assert np.array_equal(block.state, before)
        close(streamed, block.run(z[5:], u[5:]))


@needs_gnuradio
def test_nothing_compiles_once_the_stream_has_started(monkeypatch):
    with levels.pinned(None):
        hosted = pkf.to_gnuradio(pkf.Linear(PeriodicSystem(1, 1, 1)) >> pkf.Gain([[2], [3]]))
        monkeypatch.setattr(levels.Kernel, "_compiled", lambda kernel, fixed: kernel._codes[fixed])
        streamed = Flowgraph(hosted, np.ones((200_000, 1))).run()
    assert hosted.error is None
    close(streamed, np.outer(np.arange(200_000), [2, 3]), 0)


@needs_gnuradio
@pytest.mark.parametrize(("steps", "most"), [(1, 1), (50, 1), (5000, 1021), (150_001, 10**7)])
def test_gaps_through_odd_buffers(steps, most):
    z, u = (np.float32(part) for part in record(MODEL, steps, gaps=0.1))
    hosted = pkf.to_gnuradio(pkf.KalmanFilter(MODEL), name="fusion")
    assert isinstance(hosted, gr.sync_block) and hosted.name() == "fusion"
    close(Flowgraph(hosted, np.c_[z, u]).run(most), pkf.KalmanFilter(MODEL).run(z, u), 1e-7)


@needs_gnuradio
@pytest.mark.parametrize(("setting", "size"), [("set_max_output_buffer", 1024), ("set_output_multiple", 13)])
def test_the_settings_of_any_block_still_apply(setting, size):
    lengths = []
    hosted = pkf.to_gnuradio(pkf.Function(lambda z: lengths.append(len(z)) or z, 1, vectorized=True))
    getattr(hosted, setting)(size)
    close(Flowgraph(hosted, z := np.arange(13_000.0)[:, None]).run(), z, 0)
    assert max(lengths) <= size if size > 13 else not any(length % size for length in lengths)


@needs_gnuradio
def test_a_second_start_goes_on_until_reset():
    z, u = record(MODEL, 100)
    hosted, expected = pkf.to_gnuradio(pkf.KalmanFilter(MODEL)), pkf.KalmanFilter(MODEL).run(z, u)
    flow = Flowgraph(hosted, np.c_[z, u][:50])
    flow.run()
    flow.feed(np.c_[z, u][50:])
    close(flow.run(), expected, 1e-6)
    hosted.block.reset()
    flow.feed(np.c_[z, u])
    close(flow.run()[100:], expected, 1e-6)


@needs_gnuradio
def test_locking_a_live_flowgraph_keeps_the_state():
    hosted = pkf.to_gnuradio(pkf.Linear(PeriodicSystem(1, 1, 1)), buffer=64)
    graph, sink = gr.top_block(), blocks.vector_sink_f()
    graph.connect(blocks.vector_source_f([1], True), blocks.throttle(4, 1e5), hosted, sink)
    graph.start()
    for _ in range(3):
        time.sleep(0.1)
        graph.lock()
        graph.unlock()
    graph.stop()
    graph.wait()
    assert len(sink.data()) > 100
    assert (np.diff(sink.data()) >= 1).all()  # GNU Radio itself may drop what is on its way


@needs_gnuradio
@pytest.mark.parametrize("row", [0, 1, 40_001])
def test_a_refused_sample_ends_even_an_endless_flowgraph(row):
    model = random_model(2, mask=False)
    z, u = record(model, 50_000)
    z[row, 1] = np.nan
    hosted = pkf.to_gnuradio(pkf.SteadyStateFilter(model))
    streamed = Flowgraph(hosted, np.c_[z, u], repeat=True).run()
    assert isinstance(hosted.error, ModelError)
    assert str(hosted.error).startswith(f"z[{row}, 1] is a gap")
    close(streamed, pkf.SteadyStateFilter(model).run(z[:row], u[:row]), 1e-6)


@needs_gnuradio
def test_an_error_in_a_function_is_kept_too():
    hosted = pkf.to_gnuradio(pkf.Function(lambda z: 1 / int(z[0])))
    close(Flowgraph(hosted, [[1], [2], [0], [4]]).run(), [[1], [0.5]])
    assert isinstance(hosted.error, ZeroDivisionError)


@needs_gnuradio
def test_an_output_beyond_float32_is_refused():
    hosted = pkf.to_gnuradio(pkf.Gain(1e30))
    close(Flowgraph(hosted, [[1], [1e30], [1]]).run(), [[1e30]], 1e-7)
    assert re.match(r"The output\[1\] .*float64", str(hosted.error))


@needs_gnuradio
def test_the_flowgraph_alone_keeps_the_block_alive():
    flow = Flowgraph(pkf.to_gnuradio(pkf.Delay(1), inputs=2), [[1, 2], [3, 4]])
    gc.collect()
    close(flow.run(), [[0, 0], [1, 2]])


@needs_gnuradio
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block": MODEL}, r"KalmanFilter\(model\)"),
        ({"dtype": "complex64"}, "two real ones"),
        ({"name": 3}, "name"),
        ({"inputs": 3}, "takes 2 channels"),
        ({"buffer": 0}, "buffer"),
        ({"buffer": 10**12}, "buffer"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ModelError, match=message):
        pkf.to_gnuradio(**{"block": pkf.KalmanFilter(MODEL)} | options)


@needs_gnuradio
def test_an_uneven_schedule_gets_a_warning():
    with pytest.warns(UserWarning, match="GNU Radio ticks evenly"):
        pkf.to_gnuradio(pkf.KalmanFilter(changed(MODEL, intervals=[1, 1, 7], dt=3)))


def test_without_gnuradio_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "gnuradio", None)
    with pytest.raises(ImportError, match="conda-forge"):
        pkf.to_gnuradio(pkf.Gain(2))


@pytest.fixture
def shell(tmp_path):
    """Runs a program of this environment in an empty folder, and returns what it prints."""
    programs = Path(sys.executable).parent
    settings = os.environ | {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}"}
    if not (Path(sys.prefix) / "share/gnuradio/grc/blocks/pkf_blocks_block.block.yml").exists():
        assert not os.environ.get("PKF_INSTALLED"), "Installing did not add the Companion block."
        settings["GRC_BLOCKS_PATH"] = str(ROOT / "grc")
    settings["HOME"] = settings["XDG_CACHE_HOME"] = str(tmp_path)  # for Companion's own files

    def run(*command):
        done = subprocess.run(
            command, cwd=tmp_path, env=settings, capture_output=True, text=True, timeout=300
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


@needs_gnuradio
def test_the_example_builds_and_recovers_the_signal(shell, tmp_path):
    shutil.copytree(ROOT / "examples" / "radio", tmp_path, dirs_exist_ok=True)
    shell(sys.executable, "hum.py")
    shell("grcc", "-o", ".", "hum.grc")
    shell(sys.executable, "hum_flowgraph.py")
    signal, hum, error = map(float, re.findall(r"([\d.]+) rms", shell(sys.executable, "hum.py")))
    assert hum > 50 * signal > 500 * error
    expected = pkf.load(tmp_path / "hum.npz").run(np.fromfile(tmp_path / "probe.f32", np.float32))
    close(np.fromfile(tmp_path / "signal.f32", np.float32), expected[:, 0], 1e-6)


@needs_gnuradio
def test_companion_wires_every_port_and_keeps_names_as_text(shell, tmp_path):
    import yaml

    model = random_model(3, n=2)
    model.update_names(outputs=['"); raise SystemExit(1) #', "${1/0}\n"])
    pkf.save(pkf.KalmanFilter(model), tmp_path / (name := "it's a ${filter}.npz"))
    z, u = map(np.float32, record(model, 30, gaps=0.2))
    graph = yaml.safe_load((ROOT / "examples" / "radio" / "hum.grc").read_text())
    source, hosted, sink = graph["blocks"]
    hosted["parameters"] |= {"file": name, "channels": "2", "controls": "1", "outputs": "2"}
    graph["blocks"], graph["connections"] = [hosted], []
    for i, column in enumerate(np.c_[z, u].T):
        column.tofile(tmp_path / f"in{i}")
        graph["connections"] += [[f"in{i}", "0", "dehum", str(i)], ["dehum", str(i), f"out{i}", "0"]]
        for end, key in ((source, f"in{i}"), (sink, f"out{i}")):
            parameters = end["parameters"] | {"file": repr(key)}
            graph["blocks"].append(end | {"name": key, "parameters": parameters})
    del graph["blocks"][-1], graph["connections"][-1]
    (tmp_path / "wide.grc").write_text(yaml.safe_dump(graph))
    shell("grcc", "-o", ".", "wide.grc")
    shell("env", "NUMBA_DISABLE_JIT=1", sys.executable, "hum_flowgraph.py")
    streamed = np.column_stack([np.fromfile(tmp_path / f"out{i}", np.float32) for i in range(2)])
    close(streamed, pkf.KalmanFilter(model).run(z, u), 1e-6)


@needs_gnuradio
def test_the_manual_page_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "gnuradio.md").read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"^```py\n(.*?)^```", page, re.DOTALL | re.MULTILINE)), found := {})
    assert found["hosted"].error is None
    assert len(found["sink"].data()) == 10_000
