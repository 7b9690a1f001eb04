"""Print all that docs/performance.md is drawn from, or with names such as `filters` those parts of it."""

from timing import show  # isort: skip

import importlib
import sys

PARTS = [
    "filters",
    "live",
    "own_times",
    "nonlinear",
    "first_calls",
    "scaling",
    "pipeline",
    "flowgraph",
    "dates",
    "chandrasekhar",
    "models",
    "paths",
    "fitting",
    "forecasting",
    "many_fits",
    "riccati",
    "analysis",
    "servos",
    "growth",
    "soak",
]

if __name__ == "__main__":
    show(row for part in sys.argv[1:] or PARTS for row in importlib.import_module(part).rows())
