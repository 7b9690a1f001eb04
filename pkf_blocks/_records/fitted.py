"""A fit in the place of a model."""

from typing import Any, Generic, TypeVar

from systems import ModelError, PeriodicSystem

from .._filters.linearisations import read_method
from .._running.models import Model

Result = TypeVar("Result")


class Fitted:
    """What the record functions need from a fit: its model, its start, and inputs that it makes itself."""

    model: PeriodicSystem

    def _start(self) -> tuple[Any, Any]:
        """x0 and P0."""
        return None, None

    def _method(self) -> str | None:
        """How a nonlinear model was linearised."""
        return None

    def _inputs(self, z: Any, u: Any) -> Any:
        """The model's u for the record z, from the user's."""
        return u

    def _future_inputs(self, z: Any, u: Any, future_u: Any, steps: int) -> Any:
        """The same for the steps after z, where `u` is the model's."""
        return future_u


class Forecaster(Generic[Result]):
    """A fit that is not one model. `forecast` leaves the work to it, and the others refuse it."""

    def _forecast(self, z: Any, u: Any, steps: int, future_u: Any) -> Result:
        raise NotImplementedError


def model_of(model: Model | Fitted) -> Model:
    if isinstance(model, Forecaster):
        raise ModelError(
            "An AutoFit is a set of models, which only forecast takes. For random futures use "
            "fit.forecast(steps).paths(count), and for the trend and the season fit.components()."
        )
    return model.model if isinstance(model, Fitted) else model


def method_for(model: Any, method: Any) -> str | None:
    """The `method` that was asked for, or else that of a fit."""
    return model._method() if method is None and isinstance(model, Fitted) else read_method(method)


def unpacked(model: Model | Fitted, z: Any, u: Any, x0: Any, P0: Any) -> tuple[Model, Any, Any, Any]:
    """The model, u, x0 and P0."""
    system = model_of(model)
    if not isinstance(model, Fitted):
        return system, u, x0, P0
    own = model._start()
    return system, model._inputs(z, u), own[0] if x0 is None else x0, own[1] if P0 is None else P0
