"""pandas in and out. pandas is imported only once a user has passed one of its objects."""

from typing import Any

from systems import ModelError, PeriodicSystem
from systems._support import arguments as read
from systems._support.columns import by_label
from systems._support.extras import require
from systems._support.linalg import Array

from .._core.binding import Flexible, parts
from .._core.block import Block
from . import stamps as _stamps


def index_of(z: Any) -> Any:
    """The index of a Series or DataFrame; None for anything else."""
    return z.index if read.is_pandas(z) else None


def following(index: Any, steps: int) -> Any:
    """The `steps` stamps after the last of `index`; None if they cannot be told."""
    return None if index is None or not len(index) else _stamps.following(index, steps)


def unwrapped(block: Block, z: Any, u: Any) -> tuple[Any, Any]:
    """z and u as arrays in the block's order of channels, if they were pandas objects."""
    models = (getattr(part, "model", None) for part in parts(block))
    periods = {model.period for model in models if isinstance(model, PeriodicSystem)}
    if read.is_pandas(z):
        _stamps.check(z.index, "z", periods)
        if read.is_pandas(u):
            _check_same(z.index, u.index)
        z = by_label(z, "z", block.input_labels, block.control_labels)
    elif read.is_pandas(u):
        _stamps.check(u.index, "u", periods)
    if read.is_pandas(u):
        u = by_label(u, "u", block.control_labels, block.input_labels)
    return z, u


def frame(values: Array, z: Any, block: Block) -> Any:
    """The outputs for z. A block without labels of its own passes on those of z's columns, if it can."""
    labels, names = block._labels[2], list(z.columns) if z.ndim == 2 else [z.name]
    named = len(names) == block.ninputs and all(isinstance(name, str) for name in names)
    if labels is None and named and isinstance(block, Flexible) and not set(names) & set(block.input_labels):
        labels = block._labels_after(names)
    return require("pandas").DataFrame(
        values, index=z.index, columns=labels or block.output_labels, copy=False
    )


def _check_same(index: Any, other: Any) -> None:
    if index.equals(other):
        return
    if len(index) != len(other):
        detail = f"z has {len(index)} rows and u has {len(other)}"
    else:
        differences = ((k, a, b) for k, (a, b) in enumerate(zip(index, other, strict=True)) if a != b)
        if (found := next(differences, None)) is None:
            return  # the same instants, in another time zone
        detail = "row {} is {} in z and {} in u".format(*found)
    raise ModelError(
        f"z and u must have the same index, but {detail}. Align them with u.reindex(z.index), "
        "or pass u.to_numpy() to pair the rows by position."
    )
