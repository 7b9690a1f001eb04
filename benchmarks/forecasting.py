"""`fit_auto` against statsforecast, on the held-out half of the series of `forecast_cases.py`.

statsforecast needs an environment of its own, so `forecast_peer.py` first writes its forecasts to a file:

    peer/bin/python benchmarks/forecast_peer.py peer.json 150
    FORECAST_PEER=peer.json python benchmarks/forecasting.py

Errors and interval scores are divided by each series' mean change over its shortest period, as in the M4
competition, and averaged. Times are processor seconds for one fit and its forecasts, with compiled code.
"""

from timing import Row, show  # isort: skip

import json
import os
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from forecast_cases import Case, cases

import pkf_blocks as pkf

# What each row pools, and its limits on the two ratios and on the coverage.
POOLS = {
    "M3 and Tourism": (("M3 ", "Tourism "), (0.95, 0.85, 0.92)),
    "M4 hourly": (("M4 ",), (0.88, 0.85, 0.90)),
    "Fraser and El Niño": (("Fraser", "El Niño"), (0.99, 1.02, 0.91)),
}


def forecasts(case: Case) -> np.ndarray:
    """The median and the 95% bounds, (origins, 3, steps)."""
    fit = pkf.fit_auto(case.y[: case.origins[0]], case.periods)
    each = [pkf.forecast(fit, case.y[:origin], steps=case.steps) for origin in case.origins]
    return np.array([[found.median, *found.interval(0.95)] for found in each])[..., 0]


def scores(case: Case, found: np.ndarray) -> np.ndarray:
    """The MASE, the scaled 95% interval score and the coverage."""
    each, p = [], case.periods[0]
    for origin, bands in zip(case.origins, found, strict=True):
        past, truth = case.y[:origin], case.y[origin : origin + case.steps]
        (median, lower, upper), truth = bands[:, ~np.isnan(truth)], truth[~np.isnan(truth)]
        outside = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
        errors = np.mean([np.abs(truth - median), upper - lower + 2 / 0.05 * outside], axis=1)
        each.append([*errors / np.nanmean(np.abs(past[p:] - past[:-p])), np.mean(outside == 0)])
    return np.mean(each, axis=0)


def row(name: str, results: list, limits: tuple[float, float, float] | None = None) -> Row:
    ours, theirs = np.mean(results, axis=0)
    mase, score = ours[:2] / theirs[:2]
    measured = (
        f"MASE {ours[0]:.3f}, {mase:.3f} of the peer's; interval score {score:.3f} of the peer's; "
        f"the band holds {ours[2]:.1%} (peer {theirs[2]:.1%}); {ours[3]:.2g} s (peer {theirs[3]:.2g} s)"
    )
    if limits is None:
        return Row(f"{name}, {len(results)} cases", measured)
    met = mase <= limits[0] and score <= limits[1] and ours[2] >= limits[2]
    return Row(f"{name}, {len(results)} cases", measured, "{}; {}; {:.0%}".format(*limits), met)


def rows():
    if "FORECAST_PEER" not in os.environ:
        yield Row("Forecasts", "not run: see benchmarks/forecasting.py for FORECAST_PEER")
        return
    peer, groups = json.loads(Path(os.environ["FORECAST_PEER"]).read_text()), defaultdict(list)
    for case in cases(1000):
        if (theirs := peer.get(f"{case.group}: {case.name}")) is None:
            continue
        if not groups[name := f"{case.group} against {case.peer}"] and case.peer == "AutoETS":
            forecasts(case)  # to compile
        start = time.process_time()
        ours = forecasts(case), time.process_time() - start
        groups[name].append([[*scores(case, np.array(found)), seconds] for found, seconds in (ours, theirs)])
    for name, results in groups.items():
        yield row(name, results)
    for name, (prefixes, limits) in POOLS.items():
        if pooled := [each for key in groups if key.startswith(prefixes) for each in groups[key]]:
            yield row(f"All of {name}", pooled, limits)


if __name__ == "__main__":
    show(rows())
