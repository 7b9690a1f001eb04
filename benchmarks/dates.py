"""What dates and `phase=` add to a run, and the dates of a long forecast."""

from timing import Row, in_turns, show  # isort: skip

import numpy as np
import pandas as pd
import peers

from pkf_blocks import KalmanFilter, forecast, warm_up
from systems import PeriodicSystem

STEPS = 1_000_000


def running(model, z, **options):
    block = KalmanFilter(model, P0=1)

    def work():
        block.reset()
        return block.run(z, **options)

    return work


def rows():
    plain, z = peers.problem(4, 2, 24, STEPS)
    warm_up(plain)
    stated = pd.date_range("1900-01-01 05:00", periods=STEPS, freq="h")
    hours = pd.DatetimeIndex(stated.to_numpy())  # as from a file, with no freq
    for name, calendar, index in [
        ('`"hour"`', "hour", stated),
        ('`"hour"`, index without `freq`', "hour", hours),
        ('`"time_of_day"`', "time_of_day", stated),
        ("`(origin, freq)`, in UTC", (pd.Timestamp("1900", tz="UTC"), "h"), stated.tz_localize("UTC")),
    ]:
        model = PeriodicSystem(**plain._arguments() | {"calendar": calendar})
        works = running(model, pd.DataFrame(z, index)), running(plain.shift(5), z)
        peers.agree(works[0]().to_numpy(), works[1]())
        dated, bare, stamps = in_turns(*works, lambda index=index: np.diff(index.asi8), rounds=40)
        yield Row(
            f"A million dated rows, calendar {name} (4, 2, 24)",
            f"{dated * 1e3:.1f} ms, {dated / bare:.2f} times the bare array",
            "at most 1.5 times, plus one pass over the stamps",
            dated <= 1.5 * bare + stamps,
        )

    rng = np.random.default_rng(0)
    phase, holed = rng.integers(24, size=STEPS), np.where(rng.random(z.shape) < 0.05, np.nan, z)
    for name, record in (("", z), (" and gaps", holed)):
        given, gaps = in_turns(running(plain, record, phase=phase), running(plain, holed), rounds=5)
        yield Row(
            f"Random `phase=`{name} (4, 2, 24)",
            f"{given / STEPS * 1e9:.0f} ns, {given / gaps:.2f} times the run with gaps",
            "at most 1.3 times",
            given <= 1.3 * gaps,
        )

    small, y = PeriodicSystem(0.5, C=1, Q=1, R=1), pd.Series(z[:100, 0], hours[:100])
    dated, bare = in_turns(
        *(lambda y=y: forecast(small, y, steps=10**7) for y in (y, y.to_numpy())), rounds=2
    )
    yield Row(
        "A forecast of 10⁷ steps, with dates", f"{dated:.2f} s, {dated / bare:.2f} times that of an array"
    )


if __name__ == "__main__":
    show(rows())
