"""`fit_auto` on the 240 series of a long table, by one Dask worker and by two. The workers are warm."""

from timing import Row, best_time, duration, show  # isort: skip

import runpy
from functools import partial
from pathlib import Path

from dask.distributed import Client


def rows():
    example = runpy.run_path(str(Path(__file__).resolve().parents[1] / "examples" / "many_series.py"))
    work, seconds = partial(example["forecast_with_dask"], example["sales"](240), 24), []
    for workers in (1, 2):
        with Client(n_workers=workers, threads_per_worker=1, dashboard_address=None):
            seconds.append(best_time(work, 2))
    one, two = seconds
    measured = f"{duration(two)}; {one / two:.2f} times as fast as one"
    yield Row("fit_auto on 240 series, two Dask workers", measured, "1.7 times", one / two >= 1.7)


if __name__ == "__main__":
    show(rows())
