"""Below the limits, ten times the record, period or lag should cost about ten times as much."""

from timing import Row, in_turns, show  # isort: skip

import peers

from pkf_blocks import FixedLagSmoother, KalmanFilter, LateMeasurementFilter, smooth, warm_up
from systems import PeriodicSystem


def with_gaps(steps):
    model, z = peers.problem(4, 2, 12, steps, 0.1)
    return lambda: KalmanFilter(model).run(z)


def smoothing(steps):
    model, z = peers.problem(4, 2, 12, steps, 0.1)
    return lambda: smooth(model, z)


def period(p):
    model, z = peers.problem(4, 2, p, 2 * p)
    return lambda: KalmanFilter(PeriodicSystem(model.A, C=model.C, Q=model.Q, R=model.R)).run(z)


def lag(steps):
    model, z = peers.problem(4, 2, 12, 30_000)
    return lambda: FixedLagSmoother(model, steps).run(z)


def insertion(age):
    model, z = peers.problem(4, 2, 12, 2 * age, 0.1)
    block = LateMeasurementFilter(model, age)
    block.run(z)
    return lambda: block.insert(None, age)


def rows():
    warm_up(FixedLagSmoother(peers.problem(4, 2, 12, 1)[0], 1))
    for work, prepare, size in [
        ("`KalmanFilter.run` with gaps, samples", with_gaps, 200_000),
        ("`smooth` with gaps, samples", smoothing, 100_000),
        ("Model, filter and two periods of samples, period", period, 5_000),
        ("`FixedLagSmoother.run`, lag", lag, 100),
        ("`LateMeasurementFilter.insert`, age", insertion, 5_000),
    ]:
        long, short = in_turns(prepare(10 * size), prepare(size), rounds=5)
        ratio = long / short
        yield Row(f"{work} {size:,} to {10 * size:,}", f"{ratio:.1f} times the cost", "about 10", ratio < 14)


if __name__ == "__main__":
    show(rows())
