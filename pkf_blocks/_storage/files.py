"""`save` and `load`. The header lists objects, each after those that it refers to. The last was saved."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from systems import ModelError, NonlinearModel, PeriodicARMA, PeriodicSystem

from .._core.block import Block
from .._core.fields import Damaged, Fields, Kind
from .._filters import stored as filters
from .._filters.nonlinear import NonlinearFilter
from .._fitting import stored as fits
from .._fitting.auto import stored as auto_fits
from .._fitting.auto.result import AutoFit
from .._fitting.fit_result import Fit
from .._pipeline import stored as glue
from .._pipeline.signals import Function
from . import laws, models
from .archive import DTYPES, Archive, write

Storable = PeriodicSystem | PeriodicARMA | Fit | AutoFit | Block

KINDS: dict[type, Kind] = {
    **models.KINDS,
    **fits.KINDS,
    **auto_fits.KINDS,
    **filters.KINDS,
    **glue.KINDS,
    **laws.KINDS,
}
_BY_NAME = {kind.name: kind for kind in KINDS.values()}
_DEEPEST = 16  # lists within the lists of one field


def save(obj: Storable, path: str | os.PathLike[str]) -> None:
    """Write `obj` to one ``.npz`` file, which this and later versions of the library can `load`.

    The file is written under another name and then renamed, so a save that fails leaves the old file.

    Parameters
    ----------
    obj : PeriodicSystem, PeriodicARMA, Fit, AutoFit, or a built-in block or pipeline
        A block is saved with its running state, even between `correct` and `predict`. `Function`, and
        classes of your own, hold code and are refused.
    path : str or path
        It is used as given: no suffix is added.
    """
    if isinstance(obj, str | os.PathLike):
        raise ModelError("obj is a path. The order is save(obj, path).")
    if not isinstance(obj, Storable | NonlinearModel):
        raise ModelError(
            f"obj must be a model, an ARMA model, a fit or a block, not a {type(obj).__name__}. "
            "Save the model that it came from, or convert it with systems.from_control."
        )
    target, packer = _path(path), _Packer()
    # Members first, so that a deep pipeline needs no deep recursion. A block may also have private ones.
    members = [part for part in obj._parts() if type(part) in KINDS] if isinstance(obj, Block) else []
    for part in [*reversed(members), obj]:
        packer.value(part, "")
    write(target, {"objects": packer.objects}, packer.arrays)


def load(path: str | os.PathLike[str]) -> Any:
    """The model, ARMA model, fit or block that `save` wrote to `path`. Loading runs no code from the file.

    A block goes on as the one that was saved would have, and `reset` takes it back to the same start. A
    file that is damaged, is someone else's or has a newer format raises a `ModelError` that says which.

    Parameters
    ----------
    path : str or path
    """
    source = _path(path)
    with open(source, "rb") as file:
        try:
            return _unpacked(Archive(file, str(source)))
        except Damaged as error:
            problem = str(error).rstrip(".")
            raise ModelError(f"{source} is damaged: {problem}. Restore a copy, or save it again.") from None


def _path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"path must be a string or a path, not a {type(path).__name__}.")
    return Path(os.fsdecode(path))


class _Packer:
    """Turns values into JSON, and gathers the objects and the arrays that this refers to."""

    def __init__(self) -> None:
        self.objects: list[dict[str, Any]] = []
        self.arrays: dict[str, NDArray[Any]] = {}
        self._places: dict[int, tuple[int, object]] = {}  # holding each object keeps its id its own

    def value(self, value: Any, key: str) -> Any:
        if isinstance(value, np.bool_ | np.integer | np.floating | np.str_):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, np.ndarray) and value.dtype.kind in DTYPES:
            name = f"{key}_{len(self.arrays)}"
            self.arrays[name] = value
            return {"array": name}
        if type(value) is list:
            return [self.value(item, key) for item in value]
        if type(value) is tuple:
            return {"tuple": self.value(list(value), key)}
        if type(value) is dict:
            return {"dict": {name: self.value(item, name) for name, item in value.items()}}
        if id(value) not in self._places:
            kind = _kind_of(value, key)
            fields = {name: self.value(item, name) for name, item in kind.describe(value).items()}
            self._places[id(value)] = len(self.objects), value
            self.objects.append({"kind": kind.name} | fields)
        return {"object": self._places[id(value)][0]}


def _kind_of(value: object, key: str) -> Kind:
    if type(value) in KINDS:
        return KINDS[type(value)]
    if isinstance(value, NonlinearModel | NonlinearFilter):
        raise ModelError(
            "A NonlinearModel holds the plant's Python functions, and a saved file holds no code. Build the "
            "model again in code, and keep a filter's state, or a fit's params, with numpy.save. "
            "Or use pickle."
        )
    if isinstance(value, Function):
        what, cure = f"{value!r} holds a Python function", "Save the blocks before and after it"
    elif isinstance(value, Storable):
        what, cure = f"{type(value).__name__} is a class of your own", "Save its built-in parts"
    else:
        raise ModelError(f"obj cannot be saved: its {key} holds a {type(value).__name__}, not plain data.")
    raise ModelError(f"{what}, and a saved file holds no code. {cure}, and put them together after load.")


def _unpacked(archive: Archive) -> Any:
    built: list[Any] = []
    for entry in Fields(archive.header).of("objects", list):
        name = entry.get("kind") if isinstance(entry, dict) else None
        if not isinstance(name, str) or name not in _BY_NAME:
            raise Damaged(f"object {len(built)} is of no known kind")
        try:
            fields = Fields({key: _value(item, archive, built, _DEEPEST) for key, item in entry.items()})
            with np.errstate(all="ignore"):
                built.append(_BY_NAME[name].build(fields))
        except (ValueError, TypeError, LookupError, ArithmeticError) as error:
            raise Damaged(f"in its {name}, {error}") from None
    if not built or not isinstance(built[-1], Storable):
        raise Damaged("it holds no model, fit or block")
    return built[-1]


def _value(item: Any, archive: Archive, built: list[Any], depth: int) -> Any:
    """The inverse of `_Packer.value`."""
    if not depth:
        raise Damaged("a field is nested too deeply")
    match item:
        case list():
            return [_value(part, archive, built, depth - 1) for part in item]
        case {"float": "nan" | "inf" | "-inf" as text}:
            return float(text)
        case {"array": str(name)}:
            return archive.array(name)
        case {"tuple": list(parts)}:
            return tuple(_value(parts, archive, built, depth))
        case {"dict": dict(parts)}:
            return {name: _value(part, archive, built, depth - 1) for name, part in parts.items()}
        case {"object": int(place)} if 0 <= place < len(built):
            return built[place]
        case dict():
            raise Damaged("a field is neither a value, an array nor an earlier object")
    return item
