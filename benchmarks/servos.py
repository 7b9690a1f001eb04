"""A servo's design against steady_state, and its steps against filterpy's update and predict."""

from timing import Row, duration, faster, in_turns, show  # isort: skip

from functools import partial

import control
import numpy as np
import peers

import systems
from pkf_blocks import Controller, KalmanFilter, simulate_loop, warm_up

STEPS, LIMITS = 5_000, (-2.0, 2.0)


def varying_plant(period):
    """Four lags in a row, of which one varies over the period, with the first and the last measured."""

    def plant(t):
        A = np.eye(4, k=1) - np.diag([1, 2 + np.sin(2 * np.pi * t), 3, 4])
        return control.ss(A, np.eye(4)[:, 3:], np.eye(4)[[0, 3]], 0)

    return systems.discretize(plant, np.full(period, 1 / period), noise_density=1, R=1)


def design(plant):
    return systems.servo(plant, 1, 1, track=0, drift=1e-3)


def design_times(period):
    """Those of steady_state, servo and margins. The loop has 9 states: the plant's 4 and the filter's 5."""
    plant = varying_plant(period)
    works = partial(systems.steady_state, plant), partial(design, plant)
    return in_turns(*works, partial(systems.margins, design(plant).loop), rounds=3)


def rows():
    (steady, *short), (_, *long) = design_times(1000), design_times(4000)
    for name, ours, later in zip(("`servo`", "`margins` of its loop"), short, long, strict=True):
        measured = f"{duration(ours)}, {ours / steady:.1f} times `steady_state`"
        measured += f"; {later / ours:.1f} times as long at p = 4,000"
        yield Row(f"{name} (4, 2, 1000)", measured, "at most 20 times", ours <= 20 * steady)

    # Three states and a constant load make a filter of the size of the other live rows.
    plant, _ = peers.problem(3, 2, 12, 1, inputs=1)
    law = design(plant)
    controller = Controller(KalmanFilter(law.model, P0=1), law, limits=LIMITS)
    warm_up(controller)
    r = np.sin(np.arange(20 * STEPS) / 100)[:, None]
    loop = partial(simulate_loop, plant, None, controller, len(r), 0, reference=r, disturbance=0.3)
    record = loop()
    peer = peers.filterpy_steps(law.model, record.z[:STEPS], record.u)
    peers.agree(record.xhat[STEPS - 1], peer())
    ours, theirs = in_turns(loop, peer)
    yield faster(
        "`simulate_loop` with a servo and limits (4, 2, 12)", ours / len(r), 50, filterpy=theirs / STEPS
    )

    def steps(z, references):
        controller.reset()
        for sample, reference in zip(z, references, strict=True):
            u = controller.step(sample, reference)
        return u

    for name, references in (("an array", list(r[:STEPS])), ("a float", r[:STEPS, 0].tolist())):
        work = partial(steps, list(record.z[:STEPS]), references)
        peers.agree(work(), record.u[STEPS - 1])
        ours, theirs = in_turns(work, peer, rounds=15)
        yield faster(
            f"`Controller.step(z, r)`, r {name} (4, 2, 12)", ours / STEPS, 10, filterpy=theirs / STEPS
        )


if __name__ == "__main__":
    show(rows())
