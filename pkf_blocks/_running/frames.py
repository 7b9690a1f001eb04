"""pandas in and out. pandas is imported only once a user has passed one of its objects."""

from typing import Any

from systems import PeriodicSystem
from systems._support import arguments as read
from systems._support import future
from systems._support.dating import check_same, record_phases
from systems._support.extras import require
from systems._support.linalg import Array
from systems._support.tables import read_table

from .._core.binding import Flexible, parts
from .._core.block import Block


def index_of(z: Any) -> Any:
    """What labels the rows of a table; None for anything else."""
    return z.index if read.is_pandas(z) else None


def following(index: Any, steps: int) -> Any:
    """The `steps` stamps after the last of `index`; None if they cannot be told."""
    if index is None:
        return None
    return future.following(read_table(require("pandas").DataFrame(index=index), "z"), steps).index


def unwrapped(block: Block, z: Any, u: Any) -> tuple[Any, Any]:
    """z and u as arrays in the block's order of channels, if they were tables."""
    models = (getattr(part, "model", None) for part in parts(block))
    periods = {model.period for model in models if isinstance(model, PeriodicSystem)}
    z = read_table(z, "z", block.input_labels, block.control_labels, every_number=True)
    u = read_table(u, "u", block.control_labels, block.input_labels, every_number=True)
    record_phases(z if z.pandas else u, None, periods)
    check_same(z, u)
    return z.values, u.values


def frame(values: Array, z: Any, block: Block) -> Any:
    """The outputs for z. A block without labels of its own passes on those of z's columns, if it can."""
    labels, names = block._labels[2], list(z.columns) if z.ndim == 2 else [z.name]
    named = len(names) == block.ninputs and all(isinstance(name, str) for name in names)
    if labels is None and named and isinstance(block, Flexible) and not set(names) & set(block.input_labels):
        labels = block._labels_after(names)
    return require("pandas").DataFrame(
        values, index=z.index, columns=labels or block.output_labels, copy=False
    )
