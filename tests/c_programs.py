"""Compiling an exported header with a driver, and running it."""

import shutil
import subprocess
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest

from pkf_blocks import to_c

FLAGS = ["-std=c99", "-O2", "-Wall", "-Wextra", "-pedantic", "-Wconversion", "-Wshadow", "-Werror"]
SANITIZERS = ["-O1", "-fsanitize=address,undefined,float-divide-by-zero", "-fno-sanitize-recover=all"]
STEP, CORRECT, PREDICT, STEP_R, CORRECT_R = range(5)

# A row of input is a call, z, u and perhaps R. A row of output is a status, the output and perhaps P.
DRIVER = """
#include <stdio.h>
#include "kf.h"
#ifndef NOISE
#define NOISE 0
#endif
#define M kf_NOUTPUTS
int main(void)
{
    double row[1 + M + kf_NINPUTS + NOISE];
    kf_real in[M + kf_NINPUTS + NOISE], out[kf_NRESULTS] = {0}, *u = kf_NINPUTS ? in + M : NULL;
    kf_state s;
    kf_init(&s);
    while (fread(row, sizeof row, 1, stdin)) {
        double result[1 + kf_NRESULTS + kf_NSTATES * kf_NSTATES + M] = {-1};
        for (int i = 0; i < M + kf_NINPUTS + NOISE; i++) in[i] = (kf_real)row[1 + i];
        if (row[0] == 0) result[0] = kf_step(&s, in, u, out);
#ifdef HALVES
        if (row[0] == 1) result[0] = kf_correct(&s, in, NULL, out);
        if (row[0] == 2) result[0] = kf_predict(&s, u);
#endif
#if NOISE
        if (row[0] == 3) result[0] = kf_stepR(&s, in, u, in + M + kf_NINPUTS, out);
        if (row[0] == 4) result[0] = kf_correctR(&s, in, NULL, in + M + kf_NINPUTS, out);
#endif
        for (int i = 0; i < kf_NRESULTS; i++) result[1 + i] = (double)out[i];
#ifdef kf_INVALID
        kf_real P[kf_NSTATES * kf_NSTATES];
        double *next = result + 1 + kf_NRESULTS;
        kf_covariance(&s, P);
        for (int i = 0; i < kf_NSTATES * kf_NSTATES; i++) *next++ = (double)P[i];
        for (int i = 0; i < M; i++) *next++ = (double)s.rejections[i];
#endif
        fwrite(result, sizeof result, 1, stdout);
    }
    return 0;
}
"""


def compiled(folder, files, *flags):
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    for name, text in files.items():
        (folder / name).write_text(text, encoding="ascii")
    sources = [name for name in files if name.endswith(".c")]
    command = ["cc", *FLAGS, *flags, *sources, "-o", "program"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return folder / "program"


@cache
def _has_sanitizers():
    found = subprocess.run(["cc", "-print-file-name=libasan.so"], capture_output=True, text=True)
    return "/" in found.stdout


class Results(NamedTuple):
    status: list
    out: np.ndarray
    P: np.ndarray
    rejections: np.ndarray


class Program:
    """`block` as it is now, in C. With `checked`, under the address and undefined-behaviour sanitizers."""

    def __init__(self, folder, block, dtype="double", *flags, checked=False):
        header = to_c(block, "kf", dtype)
        self._widths = block.ninputs, block.ncontrols, block.noutputs
        self._noise = block.ninputs**2 * ("kf_stepR" in header)
        flags = [*flags, "-Wdouble-promotion", f"-DNOISE={self._noise}"]
        flags += ["-DHALVES"] * ("kf_correct(" in header)
        flags += SANITIZERS * (checked and bool(shutil.which("cc")) and _has_sanitizers())
        self._path = compiled(folder, {"kf.h": header, "main.c": DRIVER}, *flags)

    def run(self, z, u=None, calls=STEP, R=None):
        (m, r, width), steps = self._widths, len(z)
        u = np.zeros((steps, r)) if u is None else u
        R = np.zeros((steps, self._noise)) if R is None else np.reshape(R, (steps, -1))
        rows = np.column_stack([np.zeros(steps) + calls, z, u, R])
        done = subprocess.run(
            [self._path], input=rows.tobytes(), capture_output=True, env={"ASAN_OPTIONS": "detect_leaks=0"}
        )
        assert done.returncode == 0, done.stderr.decode()
        status, out, P, rejections = np.split(
            np.frombuffer(done.stdout).reshape(steps, -1), [1, 1 + width, -m], axis=1
        )
        n = round(P.shape[1] ** 0.5)
        return Results(status[:, 0].tolist(), out, P.reshape(steps, n, n), rejections)
