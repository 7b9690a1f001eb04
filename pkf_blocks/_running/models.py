"""A model in the place of a block, for reading a record without building a filter."""

from typing import Any

from systems import ModelError, NonlinearModel, PeriodicSystem
from systems._support.arguments import check_model

from .protocol import Capabilities
from .times import discrete_refusal

Model = PeriodicSystem | NonlinearModel


def check_nonlinear(model: Any) -> NonlinearModel:
    if not isinstance(model, NonlinearModel):
        raise ModelError(
            f"model must be a NonlinearModel, not a {type(model).__name__}. Give a python-control plant its "
            "noise with systems.NonlinearModel(plant, Q=..., R=...). For a PeriodicSystem use KalmanFilter."
        )
    return model


def frame_of(model: Any, name: str = "model") -> PeriodicSystem:
    """The model itself; or for a nonlinear one, a linear one with its sizes, labels, schedule and noise."""
    return model._frame if isinstance(model, NonlinearModel) else check_model(model, name)


def capabilities(model: Model) -> Capabilities:
    """What any filter of this model can do and needs."""
    if isinstance(model, NonlinearModel):
        can = exact_capabilities(model._frame)
        return can._replace(needs_u=model.ninputs > 0, takes_times=model._dynamics.continuous)
    return check_model(model)._once(_capabilities)


def exact_capabilities(model: PeriodicSystem) -> Capabilities:
    """The exact filter also takes each sample's own phase, and its own R unless the model has N."""
    return check_model(model)._once(_exact_capabilities)


def _capabilities(model: PeriodicSystem) -> Capabilities:
    n, m = model.nstates, model.noutputs
    if not n or not m:
        raise ModelError(f"model has {n} states and {m} outputs; a filter needs both. Give it A and C.")
    feeds_u = bool(model.ninputs and model.D[model.sampled].any())
    needs_u = feeds_u or bool(model.B.any())
    return Capabilities(
        model.period, model.calendar, has_model=True, estimates=True, needs_u=needs_u, feeds_u=feeds_u
    )


def _exact_capabilities(model: PeriodicSystem) -> Capabilities:
    return capabilities(model)._replace(
        takes_phase=True, takes_times=True, noise_width=0 if model.N.any() else model.noutputs
    )


def noise_refusal() -> ModelError:
    return ModelError(
        "R= cannot replace the noise of a model that has a cross covariance N, which is tied to the "
        "model's own R. Drop N, or R=."
    )


class ModelReader:
    """Reads a record as the exact filter of `model` would."""

    def __init__(self, model: Model) -> None:
        self._can = capabilities(model) if isinstance(model, NonlinearModel) else exact_capabilities(model)
        self.model = model
        self.ninputs, self.ncontrols, self.dt = model.noutputs, model.ninputs, model.dt

    @property
    def control_labels(self) -> list[str]:
        return list(self.model.input_labels)

    def _labels_for(self, z: Any) -> list[str]:
        return list(self.model.output_labels)

    def _noise_labels(self) -> list[str]:
        return list(self.model.output_labels)

    def _fix_width(self, width: int) -> None:
        """A model has its width from the start."""

    def _refusal(self, keyword: str) -> Exception:
        return discrete_refusal(keyword) if keyword == "times" else noise_refusal()
