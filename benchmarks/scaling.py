"""Two threads against one, and a record larger than memory on a Dask cluster. Sizes are (n, m, p)."""

from timing import Row, in_turns, show  # isort: skip

import time
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import peers
from distributed import Client, LocalCluster

from pkf_blocks import KalmanFilter, warm_up

LIMIT = 2**30  # bytes for each worker, of which the imports take about 0.3 GiB


def two_threads(work, call, z):
    """Also times two unrelated halves side by side, which is the most that the machine's cores allow."""
    peers.agree(call(z, 2), call(z, 1))
    with ThreadPoolExecutor(2) as pool:
        one, two, ideal = in_turns(
            lambda: call(z, 1),
            lambda: call(z, 2),
            lambda: list(pool.map(call, np.split(z, 2), (1, 1))),
            rounds=49,
        )
    measured = f"{one / two:.2f} times workers=1; two unrelated jobs gain {one / ideal:.2f} times"
    return Row(f"workers=2, {work}", measured, "1.7 times", one / two >= 1.7)


def threads():
    model, z = peers.problem(16, 4, 24, 2_000_000)
    warm_up(KalmanFilter(model))

    def record(z, workers):
        return KalmanFilter(model, P0=1).run(z, workers=workers)

    def bank(z, workers):
        return KalmanFilter(model, P0=1).run_many(z, workers=workers)

    yield two_threads("2 million samples (16, 4, 24)", record, z)
    yield two_threads("1,000 series of 2,000 (16, 4, 24)", bank, z.reshape(1000, 2000, 4))


def peak_memory(dask_worker):
    return max(dask_worker.monitor.quantities["memory"])


def spilled(dask_worker):
    return dask_worker.data.cumulative_metrics.get(("disk-write", "bytes"), 0)


def larger_than_memory():
    block = KalmanFilter(peers.problem(4, 2, 12, 1)[0], P0=1)
    warm_up(block)
    steps, chunk = 4 * 2 * LIMIT // 16, 2**19
    z = da.random.default_rng(0).standard_normal((steps, 2), chunks=(chunk, 2))
    estimates = block.run(z)
    # The last 50,000 periods, from phase 0, are far more than the filter remembers.
    end = block.run(z[steps // 12 * 12 - 600_000 :].compute())[-1000:]
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(memory_limit=LIMIT, **options) as cluster, Client(cluster) as client:
        start = time.perf_counter()
        total, last = dask.compute(estimates.sum(), estimates[-1000:])
        seconds = time.perf_counter() - start
        peak, written = max(client.run(peak_memory).values()), sum(client.run(spilled).values())
    peers.agree(last, end)
    assert abs(total) < float("inf")
    return Row(
        f"Dask, {z.nbytes / 2**30:.0f} GiB (4, 2, 12) through two workers of {LIMIT / 2**30:.0f} GiB",
        f"{seconds:.0f} s, at most {peak / 2**30:.2f} GiB in a worker, {written / 2**30:.2f} GiB spilled",
        "4 times their memory",
        z.nbytes >= 4 * 2 * LIMIT and peak <= LIMIT,
    )


def rows():
    yield from threads()
    yield larger_than_memory()


if __name__ == "__main__":
    show(rows())
