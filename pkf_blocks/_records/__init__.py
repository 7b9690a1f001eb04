"""Pure functions of a model and a whole record."""

from .estimate import estimate
from .forecast import forecast
from .likelihood import loglikelihood
from .smooth import smooth

__all__ = ["estimate", "forecast", "loglikelihood", "smooth"]
