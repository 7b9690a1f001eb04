"""The step of a pandas time index. Phases count rows, so one stamp out of step would shift all later ones."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from systems import ModelError
from systems._support.extras import require


class _Calendar(NamedTuple):
    """One way of counting time."""

    ticks: Any  # the count at each stamp
    later: Callable[[Any, int], Any]  # from a stamp to the one so many ticks on

    def fit(self) -> tuple[int, Any]:
        """The most usual step, and the rows after which the step is another."""
        steps = np.diff(self.ticks)
        if (steps == steps[0]).all():
            return int(steps[0]), steps[:0]
        sizes, counts = np.unique(steps, return_counts=True)
        usual = int(sizes[counts.argmax()])
        return usual, np.flatnonzero(steps != usual)


def check(index: Any, name: str, periods: Iterable[int]) -> None:
    """Refuse a time index that is not regular. Uneven steps may repeat with one of the `periods`."""
    index = _as_time(index)
    if index is None:
        return
    if index.hasnans:
        row = index.isna().argmax()
        raise ModelError(f"The index of {name} has no stamp (NaT) in row {row}. Fill it in, or drop the row.")
    steps = np.diff(index.asi8)
    if (steps <= 0).any():
        if index.has_duplicates:
            raise ModelError(
                f"The index of {name} repeats the stamp {index[index.duplicated().argmax()]}. Keep one row "
                f"each, as with {name}.groupby(level=0).mean(); at a clock change, give it a time zone."
            )
        row = (steps <= 0).argmax()
        raise ModelError(
            f"The index of {name} is out of order: {index[row + 1]} comes after {index[row]}. "
            f"Use {name}.sort_index()."
        )
    if len(index) < 3 or (index.freq is not None and not _is_periods(index)):
        return
    calendar, step, odd = _best(index)
    if not len(odd) or _named_step(index) is not None or _rounded_step(index):
        return
    if any(len(steps) >= 2 * p and (steps[p:] == steps[:-p]).all() for p in periods):
        return  # a repeating uneven schedule, as from discretize
    before, after = index[odd[0]], index[odd[0] + 1]
    problem = f"goes from {before} to {after}, which is not its usual step"
    with suppress(ValueError):  # the stamp may not exist on that day's clock
        if (expected := calendar.later(before, step)) < after:
            problem = f"is missing the stamp {expected}: it goes from {before} to {after}"
    raise ModelError(
        f"The index of {name} {problem}. That would shift the phase of every later sample. Put it on a "
        f"regular grid with {name}.asfreq or {name}.reindex, which make absent rows gaps; or, if each row is "
        f"one step, pass {name}.reset_index(drop=True)."
    )


def following(index: Any, steps: int) -> Any:
    """The next stamps of an index that is not empty; None if its step cannot be told."""
    pandas, time = require("pandas"), _as_time(index)
    if time is None:
        if index.dtype.kind not in "iuf" or index.hasnans:
            return None
        values, ahead = index.to_numpy(), np.arange(1, steps + 1)
        sizes = np.diff(values) if len(index) > 1 else np.array([getattr(index, "step", 0)])
        if sizes[0] <= 0 or np.ptp(sizes) > 1e-6 * sizes[0]:
            return None
        size = sizes.mean() if index.dtype.kind == "f" else int(sizes[0])
        return pandas.Index(values[-1].item() + size * ahead, name=index.name)
    if time.hasnans or not (time.is_monotonic_increasing and time.is_unique):
        return None
    with suppress(ValueError, OverflowError):  # a stamp out of range, or absent from that day's clock
        freq = time.freq
        if len(time) > 1 and (freq is None or _is_periods(time)):
            calendar, step, odd = _best(time)
            if not len(odd):
                stamps = [calendar.later(time[-1], step * k) for k in range(1, steps + 1)]
                return pandas.Index(stamps, dtype=time.dtype, name=index.name)
            if size := _rounded_step(time):
                ticks = np.round(size * np.arange(1, steps + 1)).astype(np.int64)
                return (time[-1] + pandas.to_timedelta(ticks, time.unit)).rename(index.name)
            freq = _named_step(time)
        if freq is not None:
            ranges = {"M": pandas.date_range, "m": pandas.timedelta_range}
            build = ranges.get(time.dtype.kind, pandas.period_range)
            return build(time[-1], periods=steps + 1, freq=freq, name=index.name)[1:]
    return None


def _rounded_step(index: Any) -> float:
    """The mean step in ticks, if all are within 1% of it, as at 30 Hz, where none is exact; else 0."""
    steps = np.diff(index.asi8)
    return 0.0 if _is_periods(index) or np.ptp(steps) > 0.01 * steps.mean() else float(steps.mean())


def _is_periods(index: Any) -> bool:
    return isinstance(index, require("pandas").PeriodIndex)


def _as_time(index: Any) -> Any:
    """A DatetimeIndex, TimedeltaIndex or PeriodIndex; None if the index does not hold times."""
    pandas = require("pandas")
    if isinstance(index, pandas.DatetimeIndex | pandas.TimedeltaIndex | pandas.PeriodIndex):
        return index
    if index.dtype.kind == "M" or index.inferred_type in ("date", "datetime"):
        try:
            return pandas.DatetimeIndex(index)
        except (ValueError, TypeError):  # offsets from UTC that change along the index
            return pandas.to_datetime(index, utc=True)
    return pandas.TimedeltaIndex(index) if index.dtype.kind == "m" else None


def _best(index: Any) -> tuple[_Calendar, int, Any]:
    """The calendar in which the index is most nearly regular, with its `fit`."""
    fits = []
    for calendar in _calendars(index):
        fits.append((calendar, *calendar.fit()))
        if not len(fits[-1][2]):
            break
    return min(fits, key=lambda fit: len(fit[2]))


def _calendars(index: Any) -> Iterator[_Calendar]:
    pandas = require("pandas")
    if _is_periods(index):
        yield _Calendar(
            index.asi8, lambda stamp, n: pandas.Period(ordinal=stamp.ordinal + n, freq=stamp.freq)
        )
        if index.freqstr == "D" and (index.dayofweek < 5).all():
            days = index.asi8.astype("M8[D]")
            yield _Calendar(
                np.busday_count(days[0], days),
                lambda stamp, n: (stamp.to_timestamp() + pandas.offsets.BDay(n)).to_period("D"),
            )
        return

    def elapsed(stamp: Any, n: int) -> Any:
        return stamp + pandas.Timedelta(n, index.unit)

    def on_the_wall(later: Callable[[Any, int], Any]) -> Callable[[Any, int], Any]:
        return lambda stamp, n: later(stamp.tz_localize(None), n).tz_localize(index.tz)

    if index.dtype.kind == "m":
        yield _Calendar(index.asi8, elapsed)
        return
    wall = index.tz_localize(None).to_numpy()
    shortest = np.diff(wall).min()
    # A short index may fit several calendars, and the first that fits is taken.
    if shortest >= np.timedelta64(24, "D") and np.ptp(index.day) <= 6:
        months = _months(index)
        yield _Calendar(
            wall.astype("M8[M]").astype(np.int64), on_the_wall(lambda stamp, n: stamp + months(n))
        )
    # With steps of an hour or less, a wall clock that looks regular at a clock change has lost samples.
    if index.tz is not None and shortest > np.timedelta64(1, "h"):
        yield _Calendar(wall.astype(np.int64), on_the_wall(elapsed))
    yield _Calendar(index.asi8, elapsed)
    days = wall.astype("M8[D]")
    if not np.ptp(wall - days) and np.is_busday(days).all():
        business = on_the_wall(lambda stamp, n: stamp + pandas.offsets.BDay(n))
        yield _Calendar(np.busday_count(days[0], days), business)


def _months(index: Any) -> Callable[[int], Any]:
    """The offset of so many months that keeps the day of the month in the way that the index does."""
    offsets = require("pandas").offsets
    for kind in (offsets.MonthEnd, offsets.MonthBegin, offsets.BMonthEnd, offsets.BMonthBegin):
        if all(map(kind().is_on_offset, index)):
            return kind
    return lambda n: offsets.DateOffset(months=n)


def _named_step(index: Any) -> str | None:
    """One of pandas' other uneven frequencies, business hours and half months, if it gives these stamps."""
    if index.dtype.kind != "M" or len(index) < 3:
        return None
    for freq in ("bh", "SMS", "SME"):
        with suppress(ValueError, OverflowError):
            if all(
                (require("pandas").date_range(index[0], periods=len(part), freq=freq) == part).all()
                for part in (index[:3], index)
            ):
                return freq
    return None
