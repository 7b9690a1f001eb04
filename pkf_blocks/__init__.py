"""Periodic Kalman filters as compiled, composable blocks. Models come from the package `systems`."""

from . import _shadowing  # noqa: F401
from ._block import Block
from ._channels import Dropout, Noise, RandomDelay
from ._compose import Parallel, Series
from ._filters.chandrasekhar import ChandrasekharFilter
from ._filters.delay import RandomDelayFilter
from ._filters.fir import FIRFilter
from ._filters.kalman import KalmanFilter
from ._filters.late import LateMeasurementFilter
from ._filters.smoothers import FixedLagSmoother, FixedPointSmoother
from ._filters.steady import SteadyStateFilter
from ._fitting import fit, fit_parma
from ._glue.gains import Gain, Output, Predictor
from ._glue.linear import Linear
from ._glue.signals import Delay, Function, Select
from ._hosts.bdsim import to_bdsim
from ._hosts.c import to_c
from ._hosts.control import to_iosystem
from ._hosts.pathsim import to_pathsim
from ._loop import simulate_loop
from ._records import estimate, forecast, loglikelihood, smooth

__version__ = "0.1.0"

__all__ = [  # noqa: RUF022
    # Filters
    "KalmanFilter",
    "SteadyStateFilter",
    "FIRFilter",
    "ChandrasekharFilter",
    "RandomDelayFilter",
    "LateMeasurementFilter",
    "FixedLagSmoother",
    "FixedPointSmoother",
    "Predictor",
    # Pipelines
    "Block",
    "Series",
    "Parallel",
    "Linear",
    "Gain",
    "Output",
    "Select",
    "Delay",
    "Function",
    # Channels
    "Noise",
    "Dropout",
    "RandomDelay",
    # Records
    "estimate",
    "smooth",
    "loglikelihood",
    "forecast",
    "fit_parma",
    "fit",
    # Loops and hosts
    "simulate_loop",
    "to_iosystem",
    "to_pathsim",
    "to_bdsim",
    "to_c",
]
