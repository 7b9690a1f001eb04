"""Working out a model's sizes from the arguments of PeriodicSystem."""

from typing import Any

import numpy as np

from .._support import arguments as read
from .._support.errors import ModelError
from .._support.labels import aligned, axes_of
from .._support.linalg import Array

# The signals along the rows and the columns of each argument.
_AXES = {"A": "xx", "B": "xu", "C": "zx", "D": "zu", "G": "xw", "Q": "ww", "R": "zz", "N": "wz"}


def in_label_order(given: dict[str, Any], states: Any, inputs: Any, outputs: Any) -> dict[str, Any]:
    """The arguments, with those that carry labels put in the model's order, or else in that of the first."""
    known = {
        signal: [labels] if isinstance(labels, str) else list(labels)
        for signal, labels in (("x", states), ("u", inputs), ("z", outputs))
        if labels is not None and (isinstance(labels, str) or np.ndim(labels) == 1)
    }
    for key, value in given.items():
        if value is None or isinstance(value, np.ndarray | float | int):
            continue
        signals = _AXES.get(key, "z").replace("w", "x" if given["G"] is None else "w")
        axes = axes_of(value[0] if isinstance(value, list) and value else value) or []
        if len(axes) == 1 and key in "BG":
            signals = signals[0]
        for signal, names in zip(signals, axes, strict=False) if len(axes) == len(signals) == 2 else ():
            if all(isinstance(name, str) for name in names) and len(set(names)) == len(names):
                known.setdefault(signal, names)
        if axes:
            given[key] = aligned(value, key, *map(known.get, signals))
    return given


def read_intervals(intervals: Any, name: str = "intervals") -> Array:
    steps = np.atleast_1d(read.finite(intervals, name))
    if steps.ndim != 1 or not steps.size or (steps < 0).any() or not steps.any():
        raise ModelError(
            f"{name} must be a list of times, none negative and not all zero; got {intervals!r}."
        )
    return steps


def read_arrays(
    A: Any, B: Any, C: Any, D: Any, Q: Any, R: Any, G: Any, N: Any, offset: Any, sampled: Any
) -> dict[str, Any]:
    """Each argument with a first axis of 1 or p. Defaults skip the checks: a fit builds many models."""
    A = read.square(A, "A")
    n = A.shape[1]
    B = None if B is None else read.matrices(B, "B", n, None)
    C = None if C is None else read.matrices(C, "C", None, n)
    m, r = None if C is None else C.shape[1], None if B is None else B.shape[2]
    if D is not None and (np.ndim(read.finite(D, "D")) or np.any(D)):
        m, r = read.matrices(D, "D", m, r).shape[1:]
    if m is None:
        m = 0 if R is None else read.square(R, "R").shape[1]
    r = r or 0
    G = np.eye(n)[None] if G is None else read.matrices(G, "G", n, None, identity=True)
    g, mask = G.shape[2], np.ones((1, m)) if sampled is None else read.per_channel(sampled, "sampled", m)
    if sampled is not None and ((mask != 0) & (mask != 1)).any():
        raise ModelError("sampled must hold only True and False, one for each phase and channel.")
    return {
        "A": A,
        "B": np.zeros((1, n, r)) if B is None else B,
        "C": np.zeros((1, m, n)) if C is None else C,
        "D": np.zeros((1, m, r)) if D is None else read.matrices(D, "D", m, r),
        "Q": np.zeros((1, g, g)) if Q is None else read.covariances(Q, "Q", g),
        "R": np.zeros((1, m, m)) if R is None else read.covariances(R, "R", m),
        "G": G,
        "N": np.zeros((1, g, m)) if N is None else read.matrices(N, "N", g, m),
        "offset": np.zeros((1, m)) if offset is None else read.per_channel(offset, "offset", m),
        "sampled": mask == 1,
    }
