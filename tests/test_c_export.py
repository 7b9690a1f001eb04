"""The exported headers, compiled and run."""

import re
import subprocess
from functools import partial

import numpy as np
import pytest
from c_programs import DRIVER, Program, compiled
from oracle import ROOT, Dense, changed, close, in_units, random_model, record

from pkf_blocks import Delay, FIRFilter, FixedLagSmoother, KalmanFilter, Output, SteadyStateFilter, to_c
from systems import ModelError, PeriodicSystem, steady_state


@pytest.fixture
def build(tmp_path):
    return partial(compiled, tmp_path)


@pytest.fixture
def in_c(tmp_path):
    def run(block, z, u=None, calls=0, dtype="double"):
        found = Program(tmp_path, block, dtype).run(z, u, calls)
        return found.status, found.out

    return run


@pytest.mark.parametrize("kind", [SteadyStateFilter, FIRFilter])
@pytest.mark.parametrize("sizes", [(3, 2, 1, 3), (1, 1, 0, 1), (5, 3, 2, 7), (2, 3, 0, 4)])
def test_c_matches_python_from_the_current_state(in_c, kind, sizes):
    model = random_model(1, *sizes)
    z, u = record(model, 95)
    first, rest = (None, None) if u is None else (u[:5], u[5:])
    block = kind(model)
    block.run(z[:5], first)
    status, xhat = in_c(block, z[5:], rest)
    assert not any(status)
    close(xhat, block.run(z[5:], rest), 1e-12)


@pytest.mark.parametrize("kind", [SteadyStateFilter, FIRFilter])
@pytest.mark.parametrize(("dtype", "tolerance"), [("double", 1e-12), ("float", 1e-5)])
def test_c_matches_dense_conditioning(in_c, kind, dtype, tolerance):
    model = random_model(2)
    z, u = record(model, 20)
    expected = Dense(model, z, u, P0=steady_state(model).P_pred[0]).filtered()[0]
    close(in_c(kind(model), z, u, dtype=dtype)[1], expected, tolerance)


def test_a_window_of_one_sample(in_c):
    block = FIRFilter(PeriodicSystem(0, C=1, Q=1, R=1))
    close(in_c(block, np.array([2.0, 6.0]))[1], [[1], [3]], 1e-15)


@pytest.mark.filterwarnings("ignore:With missing")
def test_gaps_are_skipped(in_c):
    model = random_model(3)
    z, u = record(model, 60, gaps=0.3)
    block = SteadyStateFilter(model, [1, 2, 3], missing="skip")
    close(in_c(block, z, u)[1], block.run(z, u), 1e-12)


@pytest.mark.parametrize("kind", [SteadyStateFilter, FIRFilter])
def test_a_refused_sample_changes_nothing(in_c, kind):
    model = random_model(4, mask=False)
    z, u = record(model, 12)
    bad_z, bad_u = [[1, np.nan], [np.inf, 1], [1, 1]], [[0], [0], [np.nan]]
    status, xhat = in_c(kind(model), np.insert(z, 4, bad_z, axis=0), np.insert(u, 4, bad_u, axis=0))
    assert status == [0] * 4 + [1] * 3 + [0] * 8
    close(xhat, kind(model).run(z, u)[[0, 1, 2, 3, 3, 3, 3, *range(4, 12)]], 1e-12)


def test_the_halves_equal_the_step(in_c):
    model = changed(random_model(5, mask=False), D=0)
    z, u = record(model, 12)
    calls = np.tile([2, 1, 1, 0, 2], 12)
    status, xhat = in_c(SteadyStateFilter(model), z.repeat(5, axis=0), u.repeat(5, axis=0), calls)
    assert status == [2, 0, 2, 2, 0] * 12
    close(xhat[1::5], SteadyStateFilter(model).run(z, u), 1e-12)


def test_headers_share_a_program_and_labels_stay_in_comments(build):
    labels = ["*/ #error out /*", "ends in \\", "??/\n#error out", "température $name @skip"]
    model = changed(random_model(6, n=4), states=labels, outputs=labels[:2], inputs=labels[2:3], name="*/")
    names = {"int": SteadyStateFilter, "INT": FIRFilter, "int_state": SteadyStateFilter, "size": FIRFilter}
    names |= {"int_sum": KalmanFilter, "size_t": lambda model: KalmanFilter(model) >> Output(model)}
    files = {
        f"{i}.h": to_c(kind(model), name, "float" if i % 2 else "double")
        for i, (name, kind) in enumerate(names.items())
    }
    includes = "#include <stdlib.h>\n" + "".join(f'#include "{name}"\n' for name in files) * 2
    files["other.c"] = includes + "int other(void) { INT_state s; INT_init(&s); return (int)s.phase; }\n"
    files["main.c"] = includes + "int other(void);\nint main(void) { return other(); }\n"
    assert "#include" not in files["0.h"] + files["1.h"]
    assert subprocess.run([build(files, "-Wdouble-promotion")]).returncode == 0


def test_fast_math_cannot_drop_the_test_for_gaps(build):
    header = to_c(SteadyStateFilter(random_model(7), missing="skip"), "kf")
    with pytest.raises(RuntimeError, match="fno-finite-math-only"):
        build({"kf.h": header, "main.c": DRIVER}, "-ffast-math")


@pytest.mark.parametrize("name", ["", "2x", "_x", "a b", "a;b", "a\n", "é", "a" * 49, None])
def test_a_name_must_be_an_identifier(name):
    with pytest.raises(ModelError, match="name must be a C identifier"):
        to_c(SteadyStateFilter(random_model(8)), name)


@pytest.mark.parametrize("scale", [1e45, 1e-45])
def test_float_refuses_what_it_cannot_hold(in_c, scale):
    model = in_units(random_model(9), state=scale)
    z, u = record(model, 10)
    for block in (SteadyStateFilter(model), FIRFilter(model)):
        with pytest.raises(ModelError, match="outside the range of float"):
            to_c(block, "kf", "float")
        close(in_c(block, z, u)[1], block.run(z, u), 1e-12)


def test_what_cannot_be_exported_is_refused():
    model = random_model(10)
    with pytest.raises(ModelError, match="not a FixedLagSmoother"):
        to_c(FixedLagSmoother(model, 2), "kf")
    with pytest.raises(ModelError, match="not a PeriodicSystem"):
        to_c(model, "kf")
    with pytest.raises(ModelError, match="has a Delay after its first member"):
        to_c(KalmanFilter(model) >> Delay(1), "kf")
    block = SteadyStateFilter(model)
    with pytest.raises(ModelError, match="dtype"):
        to_c(block, "kf", "half")
    block.correct([1, 2], 0)
    with pytest.raises(ModelError, match="Finish it with predict"):
        to_c(block, "kf")


def test_the_block_may_be_passed_as_filter():
    block = SteadyStateFilter(random_model(11))
    assert to_c(filter=block, name="kf") == to_c(block=block, name="kf")
    with pytest.raises(ModelError, match="only one"):
        to_c(block, filter=block)


def test_the_header_states_the_timing_truly(build):
    model = random_model(12)
    assert "once every 0.333333333333 time" in to_c(SteadyStateFilter(changed(model, dt=1 / 3)))
    assert "gives no sample time" in to_c(SteadyStateFilter(changed(model, dt=True)))
    assert "once every 0.5 time" in to_c(SteadyStateFilter(changed(model, dt=0.5, intervals=[0.5] * 3)))
    block = KalmanFilter(changed(model, dt=0.3, intervals=[0.1, 0.1, 0.7]))
    block.step([1, 2], 0)
    header = to_c(block, "kf")
    assert "unevenly spaced" in header and "once every" not in header
    main = """#include <stdio.h>
        #include "kf.h"
        int main(void) {
            kf_state s;
            kf_init(&s);
            for (int i = 0; i < 4; i++) {
                printf("%g ", kf_interval(&s));
                kf_predict(&s, 0);
            }
        }
    """
    assert subprocess.check_output([build({"kf.h": header, "main.c": main})]) == b"0.1 0.7 0.1 0.1 "


def test_exporting_gains_that_a_lost_channel_makes_unstable_warns():
    A = [[1, 0.1, 0.005], [0, 1, 0.1], [0, 0, 1]]
    model = PeriodicSystem(
        A, C=[[1, 0, 0]] * 2, Q=np.diag([0, 0, 0.01]), R=np.diag([0.01, 1]), outputs=["fine", "coarse"]
    )
    with pytest.warns(UserWarning):
        block = SteadyStateFilter(model, missing="skip")
    with pytest.warns(UserWarning, match="channel 'fine' makes these fixed gains unstable"):
        to_c(block >> Output(model))


def test_the_manual_page_compiles(build, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "c-export.md").read_text(encoding="utf-8")
    python, c = re.findall(r"^```\w+\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    exec(python, {})
    main = "int main(void) { const nav_real z[] = {1, 0}; setup(); return !(tick(z) < 0); }\n"
    assert subprocess.run([build({"main.c": c + main})]).returncode == 0
