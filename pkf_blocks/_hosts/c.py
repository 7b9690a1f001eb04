"""A filter or a whole controller as one C99 header."""

import math
import re
from string import Template
from typing import Any

import numpy as np
from numpy.typing import NDArray

from systems import ModelError, NonlinearModel
from systems._support import arguments as read
from systems._support.linalg import Array

from .._core.block import Block, Series
from .._core.schedule import intervals_of
from .._filters.kalman import KalmanFilter
from .._filters.nonlinear import NonlinearFilter
from .._pipeline.controller import Controller
from . import c_source as source
from .c_controller import controller_parts, with_step
from .c_parts import HeaderParts, check_count, once, parts_of, warn_if_too_vague_for_float
from .c_tables import TYPES, harmless, table, wide

_TIMES_STATE = ("A", "C", "H")  # tables whose rows multiply the state


def to_c(
    block: Block | None = None, name: str = "pkf", dtype: str = "double", *, filter: Block | None = None
) -> str:
    """The text of a C99 header that runs `block`, with no includes and no allocation::

        name_state s;
        name_init(&s);                  /* the state that the block has now */
        name_step(&s, z, u, out);       /* writes the output; returns 0, or refuses and changes nothing */

    A `KalmanFilter` or `SteadyStateFilter` also gets the halves ``name_correct(&s, z, u, out)`` and
    ``name_predict(&s, u)``. A `KalmanFilter` gets ``name_covariance(&s, P)`` and, unless its model has N,
    ``name_stepR(&s, z, u, R, out)`` and ``name_correctR`` for a sample with its own noise. A `Controller` has
    only whole steps, ``name_step(&s, z, r, u)``, from the samples and the reference to the plant's input.

    Parameters
    ----------
    block : KalmanFilter, SteadyStateFilter, FIRFilter, Linear or Controller
        Any but the last may stand in a `Series` before any number of `Gain`, `Output`, `Select` and
        `Predictor`. A `Controller` must be built on one of the first two.
    name : str
        The prefix of every identifier: a letter, then up to 47 letters, digits and underscores.
    dtype : "double" or "float"
        The type of the tables, the arguments and the arithmetic.
    filter
        Another name for `block`.
    """
    if block is not None and filter is not None:
        raise ModelError("filter is another name for block. Give only one of them.")
    block = filter if block is None else block
    inside: Any = block._parts() if isinstance(block, Block) else [block]
    if any(isinstance(part, NonlinearModel | NonlinearFilter) for part in inside):
        raise ModelError(
            "A NonlinearModel holds the plant's Python code, which to_c cannot translate. Export the "
            "KalmanFilter of a model from systems.linearize."
        )
    if not isinstance(block, Block):
        raise ModelError(
            f"block must be a filter, a Linear or a Series that starts with one, not a {type(block).__name__}"
            ". For a model, pass KalmanFilter(model) or Linear(model)."
        )
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,47}", name):
        raise ModelError(
            "name must be a C identifier: an ASCII letter, then up to 47 letters, digits and underscores; "
            f"got {name!r}."
        )
    read.choice(dtype, "dtype", tuple(TYPES))
    if controller := isinstance(block, Controller):
        members, parts = block.blocks[:1], controller_parts(block, dtype)
    else:
        members = block.blocks if isinstance(block, Series) else (block,)
        parts = parts_of(members, block.ncontrols)
    model = parts.model
    if dtype == "float" and isinstance(members[0], KalmanFilter):
        warn_if_too_vague_for_float(members[0])

    periodic, intervals = dict(parts.periodic), intervals_of(block, block.dt)
    uneven = intervals is not None and len(intervals) > 1
    if intervals is not None and uneven:
        periodic["intervals"] = np.roll(intervals, parts.phase)
    period = math.lcm(model.period, *map(len, periodic.values()))
    periodic = {key: once(values) for key, values in periodic.items()}
    check_count(sum(values.size for values in (periodic | parts.fixed).values()))

    flags = {
        "controls": block.ncontrols,
        "states": model.nstates,
        "uneven": uneven,
        "float": dtype == "float",
    }
    arithmetic = (source.FLOAT if dtype == "float" else source.DOUBLE) * (model.nstates > 0)
    text = source.OPENING + arithmetic + parts.text
    text = (with_step(text) if controller else text) + source.CLOSING
    text = _indexed(_chosen(text, parts.conditions | {key for key in flags if flags[key]}), periodic, period)

    estimates = not parts.conditions & {"tail", "linear"}
    out = "xhat" if estimates else "out"
    signals = {"z": block.input_labels, "u": block.control_labels}
    signals[out] = model.state_labels if estimates else block.output_labels
    if controller:
        signals = dict(zip("zru", signals.values(), strict=True))
    sizes = {"NSTATES": model.nstates, "NOUTPUTS": block.ninputs, "NINPUTS": block.ncontrols}
    sizes |= {"NRESULTS": block.noutputs, "PERIOD": period} | parts.sizes
    return Template(text.replace("$_", "${name}_")).substitute(
        name=name,
        real=dtype,
        out=out,
        kind=parts.kind + "".join(f" >> {harmless(type(member).__name__)}" for member in members[1:]),
        timing=_timing(intervals, name),
        phase=parts.phase,
        age=parts.age,
        signals="\n".join(
            f" *   {signal}[{i}]  {harmless(label)}"
            for signal, labels in signals.items()
            for i, label in enumerate(labels)
        ),
        sizes="\n".join(f"#define {name}_{key} {size}" for key, size in sizes.items()),
        tables=_tables(name, periodic, parts, dtype),
    )


def _timing(intervals: Array | None, name: str) -> str:
    if intervals is None:
        return "Step it once for each sample. Its model gives no sample time."
    if len(intervals) > 1:
        return f"Its samples are unevenly spaced: before a step, {name}_interval gives the time to the next."
    return f"Step it once every {intervals[0]:.12g} time units."


def _chosen(text: str, conditions: set[str]) -> str:
    """Keep a line that ends in ``@this !that`` only if this is among the conditions, and that is not."""
    kept = []
    for line in text.splitlines():
        code, _, tags = line.partition(" @")
        if all((tag.lstrip("!") in conditions) != tag.startswith("!") for tag in tags.split()):
            kept.append(code.rstrip() + "\n")
    return "".join(kept)


def _indexed(text: str, periodic: dict[str, NDArray[Any]], period: int) -> str:
    """Make the phase k wrap round each table that repeats sooner than the whole."""
    for key, values in periodic.items():
        if len(values) < period:
            text = text.replace(f"$_{key}[k]", f"$_{key}[k % {len(values)}]")
    return text


def _tables(name: str, periodic: dict[str, NDArray[Any]], parts: HeaderParts, dtype: str) -> str:
    tables = periodic | parts.fixed
    for key, values in tables.items():
        if dtype == "float" and (key in _TIMES_STATE or (key == "start" and values.ndim == 1)):
            tables[key] = wide(values)
    return "\n".join(table(name, key, values, dtype) for key, values in tables.items() if values.size)
