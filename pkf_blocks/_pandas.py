"""pandas in and out. pandas is imported only once a user has passed one of its objects."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from systems import ModelError, PeriodicSystem
from systems import _arguments as read
from systems._extras import require
from systems._linalg import Array

from . import _stamps
from ._binding import parts
from ._block import Block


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
        z = columns(z, "z", block.input_labels, block.control_labels)
    elif read.is_pandas(u):
        _stamps.check(u.index, "u", periods)
    if read.is_pandas(u):
        u = columns(u, "u", block.control_labels, block.input_labels)
    return z, u


def frame(values: Array, index: Any, labels: Sequence[str]) -> Any:
    return require("pandas").DataFrame(values, index=index, columns=list(labels), copy=False)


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


def columns(data: Any, name: str, labels: list[str], others: list[str]) -> Any:
    """The columns that carry `labels`, or else all of them by position. `others` label the other signal."""
    data = data.to_frame() if data.ndim == 1 else data
    names = list(data.columns)
    found = [label for label in labels if label in names]
    by_position = f"or pass {name}.to_numpy() to take the columns by position."
    if found and len(found) < len(labels):
        absent = [label for label in labels if label not in found]
        raise ModelError(
            f"{name} has the columns {found} but not {absent}. Add or rename them (a column of NaN is a "
            f"channel that is all gaps), {by_position}"
        )
    if any(names.count(label) > 1 for label in found):
        raise ModelError(
            f"{name} has more than one column with the same label among {labels}. Keep one of each."
        )
    if labels and not found and (foreign := [label for label in others if label in names]):
        raise ModelError(
            f"{name} should carry {labels}, but has {foreign}, which belongs to the other of z and u. "
            f"Check the order of the arguments, {by_position}"
        )
    if found and names != labels:
        data = data.iloc[:, [names.index(label) for label in labels]]
    kinds = set(data.dtypes)
    if len(kinds) == 1 and isinstance(kind := kinds.pop(), np.dtype) and kind.kind in "fiub":
        return data.to_numpy()  # a view, so a long record is not copied
    values = np.empty(data.shape)
    for i, (label, column) in enumerate(data.items()):
        if column.dtype.kind in "fiub":
            values[:, i] = column.to_numpy(np.float64, na_value=np.nan)
        else:
            values[:, i] = read.real(column.to_numpy(), f"Column {label!r} of {name}")
    return values
