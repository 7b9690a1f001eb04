"""What a newcomer waits for, in a new process with an empty cache, beside the time of `import control`."""

from timing import Row, duration, show  # isort: skip

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

SCRIPT = """
import time
start = time.perf_counter()
import control
unit = time.perf_counter() - start
import peers
from pkf_blocks import *
sizes = [(4, 2, 12), (2, 1, 4), (6, 3, 7), (10, 2, 1), (16, 4, 24)]
problems = [peers.problem(*size, 500) for size in sizes]
model, z = problems[0]
{before}
start = time.perf_counter()
{work}
print(time.perf_counter() - start, unit)
"""


def timed(work, before, cache):
    command = [sys.executable, "-c", SCRIPT.format(work=work, before=before)]
    env = os.environ | {"NUMBA_CACHE_DIR": cache}
    return [
        float(word) for word in subprocess.check_output(command, env=env, cwd=Path(__file__).parent).split()
    ]


def cold(work, before=""):
    """The seconds of the work and of the import, and of the work in a second process."""
    with tempfile.TemporaryDirectory() as cache:
        return [*timed(work, before, cache), timed(work, before, cache)[0]]


def rows():
    for name, work, target in [
        ("First `step`", "KalmanFilter(model, P0=1).step(z[0])", 0.2),
        ("First `run` of 500 samples", "KalmanFilter(model, P0=1).run(z)", 0.3),
        (
            "First `smooth` and `forecast` of 500",
            "smooth(model, z, P0=1); forecast(model, z, P0=1, steps=12)",
            0.4,
        ),
        ("First `estimate` of 500, at five sizes", "for model, z in problems: estimate(model, z, P0=1)", 1),
    ]:
        ours, unit, _ = np.min([cold(work) for _ in range(2)], axis=0)
        measured = f"{duration(ours)}, {ours / unit:.2g} of `import control` ({duration(unit)})"
        yield Row(name, measured, f"at most {target}", ours <= target * unit)
    for name, work, before in [
        (
            "First `run` of a million samples",
            "KalmanFilter(model, P0=1).run(z)",
            "z = z.repeat(2000, axis=0)",
        ),
        ("`warm_up` of a `KalmanFilter`", "warm_up(KalmanFilter(model, P0=1))", ""),
        ("`warm_up` of a model", "warm_up(model)", ""),
    ]:
        first, _, cached = cold(work, before)
        yield Row(name, f"{duration(first)}, then {duration(cached)} in a new process")


if __name__ == "__main__":
    show(rows())
