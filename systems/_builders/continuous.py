"""Reading continuous plants: one, a list of them, or a function of time."""

from collections.abc import Callable, Iterable

import control
import numpy as np

from .._support.errors import ModelError
from .._support.labels import check_order
from .._support.linalg import Array

PlantFunction = Callable[[float], control.StateSpace]
Matrices = tuple[Array, ...]

# Parts of the period at which repetition is checked. No jump is likely to stand on one.
PROBES = np.arange(1, 6) * 0.6180339887 % 1


def matrices_of(
    plants: Iterable[object], name: Callable[[int], str], first: control.StateSpace | None = None
) -> Matrices:
    """A, B, C and D of continuous plants, stacked. All must match the `first`."""
    rows = []
    for k, plant in enumerate(plants):
        if not isinstance(plant, control.StateSpace):
            raise ModelError(
                f"{name(k)} must be a continuous control.StateSpace, not a {type(plant).__name__}. Build it "
                "with control.ss(A, B, C, D), in one state basis. For a nonlinear plant use linearize."
            )
        if plant.dt:
            raise ModelError(
                f"{name(k)} is discrete, but must be a continuous control.StateSpace; "
                "for a discrete one use from_control."
            )
        first = plant if first is None else first
        if _size(plant) != _size(first):
            raise ModelError(
                f"{name(k)} has another size than the first: (states, inputs, outputs) are {_size(plant)}, "
                f"not {_size(first)}. Keep one size, and pad with zeros."
            )
        for key in ("state_index", "input_index", "output_index"):
            if getattr(plant, key) != getattr(first, key):
                check_order(list(getattr(plant, key)), list(getattr(first, key)))
        rows.append(
            [M.copy() for M in (plant.A, plant.B, plant.C, plant.D)]
        )  # a function may reuse one plant
    stacks = tuple(np.array(M, float) for M in zip(*rows, strict=True))
    for key, M in zip("ABCD", stacks, strict=True):
        if (faulty := ~np.isfinite(M).all(axis=(1, 2))).any():
            raise ModelError(
                f"{name(int(faulty.argmax()))}.{key} has a NaN or infinite entry; make it finite."
            )
    return stacks


def _size(plant: control.StateSpace) -> tuple[int, int, int]:
    return plant.nstates, plant.ninputs, plant.noutputs


def alike(first: Array, second: Array, tolerance: float) -> Array:
    """For each matrix of two stacks: do they agree, entry by entry, to a part of that entry's size in any?"""
    size = np.maximum(np.abs(first), np.abs(second)).max(axis=0)
    # An entry that is the round-off of others is judged by its row and its column.
    beside = np.sqrt(size.max(axis=0, initial=0) * size.max(axis=1, initial=0)[:, None])
    return (np.abs(first - second) <= tolerance * size + 1e-12 * beside).all(axis=(1, 2))


def repeat_fault(
    values: Callable[[Array], dict[str, Array]], times: Array, period: float, tolerance: float
) -> str | None:
    """What to tell the user, unless the named matrices are the same at `times` and one period later."""
    now = values(times)
    try:
        later = values(times + period)
    except (LookupError, ValueError) as error:
        fault = f"one period later it raised {error!r}"
    else:
        differing = [name for name in now if not alike(now[name], later[name], tolerance).all()]
        if not differing:
            return None
        fault = f"{differing[0]} is different one period later"
    return f"plant does not repeat after {period:.10g}: {fault}. The model repeats its first period."
