"""Forecast the cases with statsforecast 2.1, which needs an environment of its own:

    python forecast_peer.py FILE [COUNT] [development]

FILE gets each case's median, 95% bounds and seconds of processor time, for `forecasting.py` to read.
"""

import timing  # noqa: F401  # isort: skip

import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from forecast_cases import Case, cases
from statsforecast.models import MSTL, AutoARIMA, AutoETS


def forecasts(case: Case) -> np.ndarray:
    """(origins, 3, steps). statsforecast takes no gaps, so they are interpolated."""
    present = np.flatnonzero(~np.isnan(case.y))
    y = np.interp(np.arange(len(case.y)), present, case.y[present])
    keys, options = ("mean", "lo-95", "hi-95"), {"h": case.steps, "level": [95]}
    if case.peer == "AutoARIMA on logs":
        model = AutoARIMA(season_length=case.periods[0]).fit(np.log(y[: case.origins[0]]))
        each = [model.forward(np.log(y[:origin]), **options) for origin in case.origins]
        return np.exp([[found[key] for key in keys] for found in each])
    model = MSTL(case.periods) if case.peer == "MSTL" else AutoETS(season_length=case.periods[0])
    found = model.forecast(y[: case.origins[0]], **options)
    return np.array([[found[key] for key in keys]])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    results, count = {}, int(sys.argv[2]) if len(sys.argv) > 2 else 1000
    for case in cases(count, "development" not in sys.argv):
        start = time.process_time()
        results[f"{case.group}: {case.name}"] = forecasts(case).tolist(), time.process_time() - start
    Path(sys.argv[1]).write_text(json.dumps(results))
