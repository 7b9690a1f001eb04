"""Periodic linear models on python-control: building, converting, analysing and steady-state design."""

from ._analysis.floquet import Floquet, floquet
from ._analysis.frequency import FrequencyResponse, frequency_response
from ._analysis.margins import Margins, margins
from ._analysis.norms import norm
from ._analysis.structure import is_observable, is_reachable, zeros
from ._builders.delay import with_random_delay
from ._builders.interpolation import interpolate
from ._builders.orbits import linearize
from ._builders.plants import from_control, from_covariance, multirate
from ._builders.sampling import discretize
from ._builders.seasons import seasonal
from ._design.disturbances import with_disturbance
from ._design.gains import error_covariance, lqg, lqr, steady_state
from ._design.results import ErrorCovariance, Regulator, SteadyState
from ._design.servo import Servo, servo
from ._design.stability import is_detectable, is_stabilizable, is_stable, multipliers, stationary_covariance
from ._forms.arma import PeriodicARMA, from_arma
from ._forms.circulant import circulant_noise, from_circulant, inject, project, to_circulant
from ._forms.elimination import to_arma
from ._forms.lifted import from_lifted, lifted_noise, to_lifted
from ._model.simulation import Simulation
from ._model.system import PeriodicSystem
from ._nonlinear.model import NonlinearModel
from ._nonlinear.orbit import Orbit, find_orbit
from ._support.errors import ModelError, NoSteadyStateError
from ._support.moves import moved

__all__ = [  # noqa: RUF022
    # Models
    "PeriodicSystem",
    "PeriodicARMA",
    "NonlinearModel",
    "from_control",
    "multirate",
    "discretize",
    "interpolate",
    "linearize",
    "find_orbit",
    "from_covariance",
    "seasonal",
    "with_random_delay",
    "with_disturbance",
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
    "lqr",
    "lqg",
    "servo",
    "error_covariance",
    # Analysis
    "stationary_covariance",
    "multipliers",
    "is_stable",
    "is_detectable",
    "is_stabilizable",
    "is_observable",
    "is_reachable",
    "floquet",
    "norm",
    "zeros",
    "frequency_response",
    "margins",
    # Results
    "SteadyState",
    "Regulator",
    "Servo",
    "ErrorCovariance",
    "Simulation",
    "Floquet",
    "Orbit",
    "FrequencyResponse",
    "Margins",
    # Errors
    "ModelError",
    "NoSteadyStateError",
]


moved("systems._errors", ModelError, NoSteadyStateError)
moved("systems._results", SteadyState, Regulator, ErrorCovariance)
moved("systems._simulation", Simulation)
