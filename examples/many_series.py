"""Forecast each series of a long table, with pandas' groupby and then with Dask. It needs both extras."""

import dask
import numpy as np
import pandas as pd
from dask.distributed import Client

from pkf_blocks import fit_auto


def sales(shops):
    """Six years of made-up monthly sales, in the columns shop, month and sales."""
    rng, months = np.random.default_rng(0), pd.date_range("2019-01", periods=72, freq="MS")
    season = 0.2 * np.sin(2 * np.pi * np.arange(72) / 12)
    logs = 5 + rng.normal(0.004, 0.02, (shops, 72)).cumsum(axis=1) + rng.normal(season, 0.05, (shops, 72))
    index = pd.MultiIndex.from_product([range(shops), months], names=["shop", "month"])
    return pd.DataFrame({"sales": np.exp(logs).ravel()}, index).reset_index()


def forecast_one(rows):
    """The next year of one shop. Its dates give the period."""
    return fit_auto(rows).forecast(12).to_pandas(0.95).droplevel(1, axis=1)


def forecast_all(table):
    return table.groupby("shop")[["month", "sales"]].apply(forecast_one)


def forecast_with_dask(table, batches):
    """The same, a batch of shops to a task. The workers must be processes, since a fit holds the GIL."""
    batch = table.groupby("shop").ngroup() % batches
    tasks = [dask.delayed(forecast_all)(rows) for _, rows in table.groupby(batch)]
    return pd.concat(dask.compute(*tasks)).sort_index()


if __name__ == "__main__":
    table = sales(8)
    alone = forecast_all(table)
    print(alone.loc[3].round(1))

    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None):
        shared = forecast_with_dask(table, batches=4)
    pd.testing.assert_frame_equal(shared, alone, rtol=1e-4)
    print(f"Two workers gave the same {len(shared)} forecasts.")
