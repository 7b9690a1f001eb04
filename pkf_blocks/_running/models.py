"""A model in the place of a block, for reading a record without building a filter."""

from typing import Any

from systems import ModelError, PeriodicSystem
from systems._support.arguments import check_model

from .protocol import Capabilities


def capabilities(model: PeriodicSystem) -> Capabilities:
    """What any filter of this model can do and needs."""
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

    def __init__(self, model: PeriodicSystem) -> None:
        self._can, self.model = exact_capabilities(model), model
        self.ninputs, self.ncontrols = model.noutputs, model.ninputs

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
        return noise_refusal()
