"""Arrays and labels as C text."""

import re
import textwrap
from typing import Any

import numpy as np
from numpy.typing import NDArray

from systems import ModelError
from systems._support.linalg import Array

TYPES: dict[str, type[np.floating[Any]]] = {"double": np.float64, "float": np.float32}
_STATE = ("start", "held", "peak")  # what a running block holds may have decayed to nothing
_NOISES = ("V", "W")  # rows of a variance and its reach
_LEAST_VARIANCE = {"double": 1e-290, "float": 1e-30}  # well above the header's TINY


def harmless(label: str) -> str:
    """A label that can stand in a comment: no star, backslash, trigraph, line break or non-ASCII text."""
    return re.sub(r"[^ -~]|[*\\?]", "_", label[:80])


def table(name: str, key: str, values: NDArray[Any], dtype: str) -> str:
    """The definition of a constant array."""
    if values.dtype.kind != "f":
        kind, literals = "unsigned char", values.astype(int).astype(str)
    else:
        _check_range(values, key, dtype)
        with np.errstate(under="ignore"), np.printoptions(legacy=False):
            # the shortest digits that read back as the same number
            kind, literals = f"{name}_real", values.astype(TYPES[dtype]).astype(str)
        literals = np.char.add(literals, "f" if dtype == "float" else "")
    shape = "".join(f"[{size}]" for size in values.shape)
    return f"static const {kind} {name}_{key}{shape} = {_braces(literals)};\n"


def wide(values: Array) -> Array:
    """The values, and after them on the last axis what rounding them to float leaves out."""
    with np.errstate(over="ignore", under="ignore"):
        return np.concatenate(
            [values, np.nan_to_num(values - values.astype(np.float32), posinf=0, neginf=0)], -1
        )


def _check_range(values: Array, key: str, dtype: str) -> None:
    limits, largest = np.finfo(TYPES[dtype]), float(np.abs(values).max())
    # Tails may underflow harmlessly, but not the digits of a table's largest entry, nor any noise.
    small = dtype == "float" and 0 < largest < float(limits.tiny / limits.eps) and key not in _STATE
    if largest > float(limits.max) or small:
        raise _out_of_range(f"The largest entry of the table {key}", largest, dtype)
    if key in _NOISES:
        least = values[..., 0][values[..., 0] > 0].min(initial=np.inf)
        if least < _LEAST_VARIANCE[dtype]:
            raise _out_of_range("A variance of the noise", least, dtype)


def _out_of_range(what: str, value: float, dtype: str) -> ModelError:
    cure = 'Use dtype="double", or change' if dtype == "float" else "Change"
    return ModelError(
        f"{what} is {value:.3g}, which is outside the range of {dtype}. {cure} the units of the model."
    )


def _braces(literals: NDArray[np.str_]) -> str:
    if literals.ndim == 1:
        return "{" + "\n ".join(textwrap.wrap(", ".join(literals), 96, break_on_hyphens=False)) + "}"
    return "{\n" + textwrap.indent(",\n".join(map(_braces, literals)), "    ") + "\n}"
