"""The law of a `Controller` in a file. It is kept as it was designed, and not designed again."""

from dataclasses import fields as attributes
from typing import Any

import numpy as np

from systems import PeriodicSystem, Regulator, Servo
from systems._support import arguments as read

from .._core.fields import Damaged, Fields, Kind


def _finite(fields: Fields, key: str, *shape: int | None) -> Any:
    return read.finite(fields.array(key, *shape), key)


def _gain(fields: Fields, model: PeriodicSystem) -> Any:
    gain = _finite(fields, "gain", None, model.ninputs, model.nstates)
    if not len(gain) or len(gain) % model.period:
        raise Damaged(f"gain has {len(gain)} phases, and its model {model.period}")
    return gain


def _regulator_fields(law: Regulator) -> dict[str, Any]:
    return {key: getattr(law, key) for key in ("model", "gain", "cost")} | _parts(law)


def _parts(law: Regulator | Servo) -> dict[str, Any]:
    """The multipliers as rows of their real and imaginary parts, since a file holds no complex arrays."""
    return {"multipliers": np.column_stack([law.multipliers.real, law.multipliers.imag])}


def _multipliers(fields: Fields, model: PeriodicSystem) -> Any:
    return fields.array("multipliers", model.nstates, 2) @ np.array([1, 1j])


def _regulator(fields: Fields) -> Regulator:
    model = fields.of("model", PeriodicSystem)
    gain, n = _gain(fields, model), model.nstates
    return Regulator(gain, _finite(fields, "cost", len(gain), n, n), _multipliers(fields, model), model)


def _servo_fields(law: Servo) -> dict[str, Any]:
    return {each.name: getattr(law, each.name) for each in attributes(law)} | _parts(law)


def _servo(fields: Fields) -> Servo:
    model, plant = (fields.of(key, PeriodicSystem) for key in ("model", "plant"))
    gain, track = _gain(fields, model), fields.texts("track")
    if plant.D.shape != model.D.shape or plant.nstates > model.nstates:
        raise Damaged("model is not that of its plant")
    if not 0 < len(track) == len(set(track) & set(model.output_labels)):
        raise Damaged("track should name different outputs of its model")
    reference_gain = _finite(fields, "reference_gain", *gain.shape[:2], len(track))
    bias = _finite(fields, "bias", *gain.shape[:2])
    return Servo(model, gain, reference_gain, bias, track, _multipliers(fields, plant), plant)


KINDS = {
    Regulator: Kind("Regulator", _regulator_fields, _regulator),
    Servo: Kind("Servo", _servo_fields, _servo),
}
