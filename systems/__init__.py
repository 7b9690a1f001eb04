"""Periodic linear models on python-control: building, converting, analysing and steady-state design."""

from ._analysis import is_detectable, is_stabilizable, is_stable, multipliers, stationary_covariance
from ._builders import from_control, from_covariance, multirate
from ._delay import with_random_delay
from ._design import error_covariance, lqr, steady_state
from ._errors import ModelError, NoSteadyStateError
from ._forms.arma import PeriodicARMA, from_arma
from ._forms.circulant import circulant_noise, from_circulant, inject, project, to_circulant
from ._forms.elimination import to_arma
from ._forms.lifted import from_lifted, lifted_noise, to_lifted
from ._model import PeriodicSystem
from ._results import SteadyState
from ._sampling import discretize

__all__ = [  # noqa: RUF022
    # Models
    "PeriodicSystem",
    "PeriodicARMA",
    "from_control",
    "multirate",
    "discretize",
    "from_covariance",
    "with_random_delay",
    # Forms
    "to_lifted",
    "lifted_noise",
    "from_lifted",
    "to_circulant",
    "circulant_noise",
    "from_circulant",
    "inject",
    "project",
    "to_arma",
    "from_arma",
    # Design
    "steady_state",
    "SteadyState",
    "lqr",
    "error_covariance",
    # Analysis
    "stationary_covariance",
    "multipliers",
    "is_stable",
    "is_detectable",
    "is_stabilizable",
    # Errors
    "ModelError",
    "NoSteadyStateError",
]
