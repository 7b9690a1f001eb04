"""What the benchmarks share. Import this first: it limits BLAS to one thread."""

import os

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import time  # noqa: E402
from collections.abc import Callable, Iterable  # noqa: E402
from typing import NamedTuple  # noqa: E402


class Row(NamedTuple):
    work: str
    measured: str
    target: str = ""
    met: bool | None = None


def best_time(work: Callable[[], object], repeats: int = 5, warm: bool = True) -> float:
    """The shortest of several runs, in seconds."""
    if warm:
        work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def in_turns(*works: Callable[[], object], rounds: int = 9) -> list[float]:
    """The shortest time of each. They take turns, so that a slow spell of the machine hits them all."""
    times = [[best_time(work, 1, warm=not turn) for work in works] for turn in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def show(rows: Iterable[Row]) -> None:
    print("| Work | Measured | Target | Met |\n|---|---|---|---|")
    for work, measured, target, met in rows:
        print(
            f"| {work} | {measured} | {target} | {'' if met is None else 'yes' if met else 'no'} |",
            flush=True,
        )


def duration(seconds: float) -> str:
    scale, unit = next((s, u) for s, u in ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (0, "ns")) if seconds >= s)
    return f"{seconds / (scale or 1e-9):.3g} {unit}"


def faster(work: str, ours: float, target: float | None = None, **peers: float) -> Row:
    """Our time, and how many times faster that is than each peer's. The target is for the first."""
    ratios = ", ".join(
        f"{theirs / ours:.3g} times {name.replace('_', '-')}" for name, theirs in peers.items()
    )
    row = Row(work, f"{duration(ours)}; {ratios}")
    return (
        row._replace(target=f"{target} times", met=next(iter(peers.values())) / ours >= target)
        if target
        else row
    )
