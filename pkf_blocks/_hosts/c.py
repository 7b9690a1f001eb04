"""A filter with fixed gains as one C99 header."""

import re
import textwrap
from string import Template
from typing import Any

import numpy as np

from systems import ModelError
from systems._support import arguments as read
from systems._support.errors import check_limit
from systems._support.linalg import Array

from .._filters.base import half_done
from .._filters.fir import FIRFilter
from .._filters.steady import SteadyStateFilter
from .._kernels.layout import HELD
from . import c_source as source

_MOST_NUMBERS = 2**22  # about 100 MB of text
_TYPES: dict[str, Any] = {"double": np.float64, "float": np.float32}


def to_c(filter: SteadyStateFilter | FIRFilter, name: str = "pkf", dtype: str = "double") -> str:
    """The text of a C99 header that runs `filter`, with no includes and no allocation::

        name_state s;
        name_init(&s);                  /* the state that the filter has now */
        name_step(&s, z, u, xhat);      /* writes x[k|k]; returns 0, or refuses and changes nothing */

    A `SteadyStateFilter` also gets the halves ``name_correct(&s, z, u, xhat)`` and ``name_predict(&s, u)``.

    Parameters
    ----------
    filter : SteadyStateFilter or FIRFilter
    name : str
        The prefix of every identifier: a letter, then up to 47 letters, digits and underscores.
    dtype : "double" or "float"
        The type of the tables, the arguments and the arithmetic.
    """
    if not isinstance(filter, SteadyStateFilter | FIRFilter):
        raise ModelError(
            f"filter must be a SteadyStateFilter or FIRFilter, not a {type(filter).__name__}: only fixed "
            "gains are exported. Pass SteadyStateFilter(model)."
        )
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,47}", name):
        raise ModelError(
            "name must be a C identifier: an ASCII letter, then up to 47 letters, digits and underscores; "
            f"got {name!r}."
        )
    read.choice(dtype, "dtype", tuple(_TYPES))
    model, steady = filter.model, isinstance(filter, SteadyStateFilter)
    sizes = {"NSTATES": model.nstates, "NOUTPUTS": model.noutputs, "NINPUTS": model.ninputs}
    sizes["PERIOD"] = model.period
    if isinstance(filter, SteadyStateFilter):
        tables, skip = _steady_tables(filter), filter._skip
    else:
        tables, skip, sizes["WINDOW"] = _fir_tables(filter), False, filter.window
    tables |= {"offset": model.offset * model.sampled, "sampled": model.sampled}
    cure = "Shorten the period; for a FIRFilter, raise eps or use SteadyStateFilter."
    check_limit(
        "The number of constants in the header", sum(map(np.size, tables.values())), _MOST_NUMBERS, cure
    )

    signals = {"z": model.output_labels, "u": model.input_labels, "xhat": model.state_labels}
    text = source.OPENING + (source.STEADY if steady else source.FIR) + source.CLOSING
    return Template(_chosen(text, inputs=model.ninputs > 0, skip=skip)).substitute(
        name=name,
        real=dtype,
        kind="Steady-state" if steady else "FIR",
        dt=f"{model.dt:g}",
        phase=filter.phase,
        signals="\n".join(
            f" *   {signal}[{i}]  {_harmless(label)}"
            for signal, labels in signals.items()
            for i, label in enumerate(labels)
        ),
        sizes="\n".join(f"#define {name}_{key} {size}" for key, size in sizes.items()),
        tables="\n".join(_table(name, key, values, dtype) for key, values in tables.items() if values.size),
    )


def _steady_tables(filter: SteadyStateFilter) -> dict[str, Any]:
    if filter._state[HELD]:
        raise half_done()
    model, design = filter.model, filter.design
    C, D = model._seen()[:2]
    gains = {"L": design.filter_gain, "K": design.predictor_gain}
    return {"A": model.A, "B": model.B, "C": C, "D": D, **gains, "start": filter.x}


def _fir_tables(filter: FIRFilter) -> dict[str, Any]:
    width = filter.ninputs + filter.ncontrols
    past = np.concatenate([np.zeros(width), filter._state[1:]]).reshape(filter.window, width)
    return {"taps": filter._newest_first(), "start": past}


def _chosen(text: str, **conditions: bool) -> str:
    """Keep a line that ends in ``@condition`` or ``@!condition`` only if that holds."""
    lines = (line.partition(" @") for line in text.splitlines())
    kept = (code for code, _, tag in lines if not tag or conditions[tag.lstrip("!")] != tag.startswith("!"))
    return "".join(code.rstrip() + "\n" for code in kept)


def _harmless(label: str) -> str:
    """A label that can stand in a comment: no star, backslash, trigraph, line break or non-ASCII text."""
    return re.sub(r"[^A-Za-z0-9 _\[\]()/^%+,:=-]", "_", label[:80])


def _table(name: str, key: str, values: Any, dtype: str) -> str:
    if values.dtype == bool:
        kind, literals = "unsigned char", values.astype(int).astype(str)
    else:
        with np.printoptions(legacy=False):  # the shortest digits that read back as the same number
            kind, literals = f"{name}_real", _rounded(values, key, dtype).astype(str)
        literals = np.char.add(literals, "f" * (dtype == "float"))
    shape = "".join(f"[{size}]" for size in values.shape)
    return f"static const {kind} {name}_{key}{shape} = {_braces(literals)};\n"


def _rounded(values: Array, key: str, dtype: str) -> Any:
    limits, largest = np.finfo(_TYPES[dtype]), float(np.abs(values).max())
    # Tails may underflow harmlessly, but not the digits of a table's largest entry.
    small = dtype == "float" and 0 < largest < float(limits.tiny / limits.eps)
    if largest > float(limits.max) or (small and key != "start"):
        raise ModelError(
            f"The largest entry of the table {key} is {largest:.3g}, which is outside the range of {dtype}. "
            'Use dtype="double", or change the units of the model.'
        )
    with np.errstate(under="ignore"):
        return values.astype(_TYPES[dtype])


def _braces(literals: Any) -> str:
    if literals.ndim == 1:
        return "{" + "\n ".join(textwrap.wrap(", ".join(literals), 96, break_on_hyphens=False)) + "}"
    return "{\n" + textwrap.indent(",\n".join(map(_braces, literals)), "    ") + "\n}"
