"""What a newcomer waits for, in a new process with an empty cache, beside the time of `import control`."""

from timing import Row, duration, show  # isort: skip

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

START = """
import time
start = time.perf_counter()
import control
unit = time.perf_counter() - start
import peers
from pkf_blocks import *
sizes = [(4, 2, 12), (2, 1, 4), (6, 3, 7), (10, 2, 1), (16, 4, 24)]
problems = [peers.problem(*size, 500) for size in sizes]
model, z = problems[0]
"""
SCRIPT = """
{before}
start = time.perf_counter()
{work}
print(time.perf_counter() - start, unit)
"""


# A loop with gaps goes on until it has run for five seconds at ten times its first speed.
LIVE = """
from statistics import median
z, block = peers.problem(4, 2, 12, 1200, 0.1)[1], KalmanFilter(model, P0=1)
start, longest, first, reached = time.perf_counter(), 0.0, None, float("inf")
while time.perf_counter() - start < min(reached + 5, 120):
    steps = []
    for sample in z:
        before = time.perf_counter()
        block.step(sample)
        steps.append(time.perf_counter() - before)
    longest, first = max(longest, *steps), first or median(steps)
    if median(steps) < first / 10:
        reached = min(reached, time.perf_counter() - start)
print(longest, unit, reached, first, median(steps))
"""


def timed(script, cache):
    command = [sys.executable, "-c", START + script]
    env = os.environ | {"NUMBA_CACHE_DIR": cache}
    return [
        float(word) for word in subprocess.check_output(command, env=env, cwd=Path(__file__).parent).split()
    ]


def cold(work, before=""):
    """The seconds of the work and of the import, and of the work in a second process."""
    script = SCRIPT.format(work=work, before=before)
    with tempfile.TemporaryDirectory() as cache:
        return [*timed(script, cache), timed(script, cache)[0]]


def in_imports(seconds, unit):
    return f"{duration(seconds)}, {seconds / unit:.2g} of `import control` ({duration(unit)})"


def live_loop():
    with tempfile.TemporaryDirectory() as cache:
        longest, unit, reached, first, last = timed(LIVE, cache)
    name = "The longest `step` of a live loop with gaps"
    yield Row(name, in_imports(longest, unit), "at most 0.15", longest <= 0.15 * unit)
    measured = f"{duration(first)} at first, and {duration(last)} after {reached:.1f} s"
    yield Row("Its usual `step`", measured, "compiled", last < first / 10)


def rows():
    yield from live_loop()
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
        yield Row(name, in_imports(ours, unit), f"at most {target}", ours <= target * unit)
    longer = "z = z.repeat({}, axis=0)".format
    for name, work, before, target in [
        ("First `run` of a million samples", "KalmanFilter(model, P0=1).run(z)", longer(2000), 2),
        ("First `smooth` of 100,000", "smooth(model, z, P0=1)", longer(200), 4),
        ("`warm_up` of a `KalmanFilter`", "warm_up(KalmanFilter(model, P0=1))", "", 8),
        ("`warm_up` of a model", "warm_up(model)", "", None),
    ]:
        first, unit, cached = cold(work, before)
        row = Row(name, f"{in_imports(first, unit)}; then {duration(cached)} in a new process")
        yield row._replace(target=f"at most {target}", met=first <= target * unit) if target else row


if __name__ == "__main__":
    show(rows())
