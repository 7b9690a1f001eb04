"""The exported headers, compiled and run."""

import shutil
import subprocess

import numpy as np
import pytest
from oracle import Dense, changed, close, in_units, random_model, record

from pkf_blocks import FIRFilter, KalmanFilter, SteadyStateFilter, to_c
from systems import ModelError, PeriodicSystem, steady_state

FLAGS = ["-std=c99", "-O2", "-Wall", "-Wextra", "-pedantic", "-Wconversion", "-Wshadow", "-Werror"]

# A row of input is a call (0 step, 1 correct, 2 predict), z and u. A row of output is a status and xhat.
DRIVER = """
#include <stdio.h>
#include "kf.h"
int main(void)
{
    double row[1 + kf_NOUTPUTS + kf_NINPUTS];
    kf_real in[kf_NOUTPUTS + kf_NINPUTS], xhat[kf_NSTATES] = {0}, *u = kf_NINPUTS ? in + kf_NOUTPUTS : NULL;
    kf_state s;
    kf_init(&s);
    while (fread(row, sizeof row, 1, stdin)) {
        int status = -1;
        for (int i = 0; i < kf_NOUTPUTS + kf_NINPUTS; i++) in[i] = (kf_real)row[1 + i];
        if (row[0] == 0) status = kf_step(&s, in, u, xhat);
#ifndef kf_WINDOW
        if (row[0] == 1) status = kf_correct(&s, in, NULL, xhat);
        if (row[0] == 2) status = kf_predict(&s, u);
#endif
        printf("%d", status);
        for (int i = 0; i < kf_NSTATES; i++) printf(" %.17g", (double)xhat[i]);
        printf("\\n");
    }
    return 0;
}
"""


@pytest.fixture
def build(tmp_path):
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")

    def compiled(files, *flags):
        for name, text in files.items():
            (tmp_path / name).write_text(text, encoding="ascii")
        sources = [name for name in files if name.endswith(".c")]
        command = ["cc", *FLAGS, *flags, *sources, "-o", "program"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr)
        return tmp_path / "program"

    return compiled


@pytest.fixture
def in_c(build):
    def run(block, z, u=None, calls=0, dtype="double"):
        program = build({"kf.h": to_c(block, "kf", dtype), "main.c": DRIVER})
        rows = np.column_stack([np.zeros(len(z)) + calls, z, *([] if u is None else [u])])
        printed = subprocess.run([program], input=rows.tobytes(), capture_output=True, check=True).stdout
        table = np.array([line.split() for line in printed.decode().splitlines()], float)
        return table[:, 0].tolist(), table[:, 1:]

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
    with pytest.raises(ModelError, match="not a KalmanFilter"):
        to_c(KalmanFilter(model), "kf")
    block = SteadyStateFilter(model)
    with pytest.raises(ModelError, match="dtype"):
        to_c(block, "kf", "half")
    block.correct([1, 2], 0)
    with pytest.raises(ModelError, match="Finish it with predict"):
        to_c(block, "kf")
