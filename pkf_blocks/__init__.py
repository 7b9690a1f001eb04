"""Periodic Kalman filters as compiled, composable blocks. Models come from the package `systems`."""

from . import _shadowing  # noqa: F401

# isort: split
from systems._support.moves import moved

from ._core.block import Block, Series
from ._core.iosystem import to_iosystem
from ._filters.chandrasekhar import ChandrasekharFilter
from ._filters.delay import RandomDelayFilter
from ._filters.fir import FIRFilter
from ._filters.kalman import KalmanFilter
from ._filters.late import LateMeasurementFilter
from ._filters.nonlinear import ExtendedKalmanFilter, UnscentedKalmanFilter
from ._filters.smoothers import FixedLagSmoother, FixedPointSmoother
from ._filters.steady import SteadyStateFilter
from ._fitting.auto.automatic import fit_auto
from ._fitting.auto.outputs import AutoForecast, Components
from ._fitting.auto.result import AutoFit
from ._fitting.backtest_result import Backtest
from ._fitting.backtests import backtest
from ._fitting.correlations import PeriodicACF, periodic_acf
from ._fitting.fit_result import Fit
from ._fitting.general import fit
from ._fitting.parma import fit_parma
from ._fitting.parma_result import ParmaFit
from ._fitting.periods import find_periods
from ._hosts.bdsim import to_bdsim
from ._hosts.c import to_c
from ._hosts.gnuradio import to_gnuradio
from ._hosts.loop import simulate_loop
from ._hosts.loop_record import Loop
from ._hosts.pathsim import to_pathsim
from ._pipeline.controller import Controller
from ._pipeline.gains import Gain, Output, Predictor
from ._pipeline.impairments import Dropout, Noise, RandomDelay
from ._pipeline.linear import Linear
from ._pipeline.parallel import Parallel
from ._pipeline.signals import Delay, Function, Select, Unwrap
from ._records.estimate import estimate
from ._records.forecast import forecast
from ._records.likelihood import loglikelihood
from ._records.paths import Paths
from ._records.results import Estimate, Forecast, Smoothed
from ._records.sampling import sample_paths
from ._records.smooth import smooth
from ._records.whiteness import Whiteness
from ._storage.files import load, save
from ._warming import warm_up

__version__ = "0.1.0"

__all__ = [  # noqa: RUF022
    # Filters
    "KalmanFilter",
    "ExtendedKalmanFilter",
    "UnscentedKalmanFilter",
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
    "Unwrap",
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
    "sample_paths",
    "find_periods",
    "periodic_acf",
    "fit_auto",
    "fit_parma",
    "fit",
    "backtest",
    # Loops and hosts
    "Controller",
    "simulate_loop",
    "to_iosystem",
    "to_pathsim",
    "to_bdsim",
    "to_c",
    "to_gnuradio",
    # Compilation
    "warm_up",
    # Files
    "save",
    "load",
    # Results
    "Estimate",
    "Smoothed",
    "Forecast",
    "Paths",
    "Whiteness",
    "Fit",
    "ParmaFit",
    "AutoFit",
    "AutoForecast",
    "Components",
    "PeriodicACF",
    "Backtest",
    "Loop",
]


moved("pkf_blocks._fitting.result", Fit, ParmaFit)
moved("pkf_blocks._loop", Loop)
# These refuse a pickle from before they moved, and must be found to say so.
moved("pkf_blocks._compose", Series, Parallel)
moved("pkf_blocks._channels", Noise, Dropout, RandomDelay)
moved("pkf_blocks._pipeline.channels", Noise, Dropout, RandomDelay)
moved("pkf_blocks._glue.gains", Gain, Output, Predictor)
moved("pkf_blocks._glue.signals", Select, Delay, Function)
moved("pkf_blocks._glue.linear", Linear)
