"""Reading a python-control plant: its sizes, and its two functions."""

from collections.abc import Mapping
from typing import Any

import control

from .._equations.functions import CheckedFunction, UserFunction, VectorFunction
from .._support.errors import ModelError
from .._support.linalg import Array


class _FirstStates:
    """The output of a plant that has no output function."""

    def __init__(self, count: int) -> None:
        self.count = count

    def __call__(self, t: float, x: Array, u: Array, params: Any) -> Array:
        return x[: self.count]


def parameters_of(plant: control.NonlinearIOSystem, params: Mapping[str, object] | None) -> dict[str, Any]:
    if params is not None and not isinstance(params, Mapping):
        raise ModelError(f"params must be a dict, which is passed to the plant, not {params!r}.")
    return {**plant.params, **(params or {})}


def update_of(
    plant: control.NonlinearIOSystem, params: dict[str, Any], jacobian: UserFunction | None = None
) -> VectorFunction:
    n = plant.nstates
    F = None if jacobian is None else CheckedFunction(jacobian, params, (n, n), "the Jacobian F")
    return VectorFunction(plant.updfcn, params, n, "the plant's update function", F)


def output_of(
    plant: control.NonlinearIOSystem,
    params: dict[str, Any],
    m: int,
    jacobian: UserFunction | None,
    angles: tuple[int, ...],
) -> VectorFunction:
    H = None if jacobian is None else CheckedFunction(jacobian, params, (m, plant.nstates), "the Jacobian H")
    return VectorFunction(
        plant.outfcn or _FirstStates(m), params, m, "the plant's output function", H, angles
    )
