"""What a model costs before any sample: the time to build it, and the memory that it and its filter keep."""

from timing import Row, faster, in_turns, show  # isort: skip

import gc
import tracemalloc

import control
import numpy as np

from pkf_blocks import KalmanFilter, warm_up
from systems import PeriodicSystem, multirate


def building():
    A, B, C, D = 0.5 * np.eye(4), np.ones((4, 1)), np.ones((2, 4)), np.zeros((2, 1))
    Q, R = np.eye(4), np.eye(2)
    for name, ours, theirs in [
        (
            "scalars",
            lambda: PeriodicSystem(1.0, C=1.0, Q=2.0, R=3.0),
            lambda: control.ss(1.0, 1.0, 1.0, 0.0, 1),
        ),
        ("4 states", lambda: PeriodicSystem(A, B, C, D, Q=Q, R=R), lambda: control.ss(A, B, C, D, 1)),
    ]:
        mine, peer = in_turns(ours, theirs, rounds=300)
        yield faster(f"Building a `PeriodicSystem` of {name}", mine, python_control=peer)


def memory(n=10, every=(1, 16, 625)):
    rng = np.random.default_rng(0)
    plant = control.ss(0.9 * np.linalg.qr(rng.normal(size=(n, n)))[0], np.ones((n, 1)), np.eye(3, n), 0, 1)
    z = rng.normal(size=(30_000, 3))
    warm_up(KalmanFilter(multirate(plant, [1, 2, 2], Q=np.eye(n), R=np.eye(3))))

    def kept():
        gc.collect()
        return tracemalloc.get_traced_memory()[0] / (8 * model.period * n * n)

    tracemalloc.start()
    model = multirate(plant, list(every), Q=np.eye(n), R=np.eye(3))
    alone, block = kept(), KalmanFilter(model)
    block.run(z, 0)
    both = kept()
    tracemalloc.stop()
    name = f"Memory of a constant plant of {n} states at three rates, period {model.period:,}, and its filter"
    yield Row(name, f"{both:.2g} tables of p n^2; the model alone {alone:.1g}", "at most 8", both <= 8)


def rows():
    yield from building()
    yield from memory()


if __name__ == "__main__":
    show(rows())
