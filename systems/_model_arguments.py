"""Working out a model's sizes and labels from the arguments of PeriodicSystem."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from . import _arguments as read
from ._errors import ModelError

Labels = int | str | Sequence[str] | None


def read_arrays(
    A: Any, B: Any, C: Any, D: Any, Q: Any, R: Any, G: Any, N: Any, offset: Any, sampled: Any
) -> dict[str, Any]:
    def given(value: Any, default: Any = 0.0) -> Any:
        return default if value is None else value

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
    G = read.matrices(given(G, 1.0), "G", n, None, identity=True)
    mask = read.per_channel(given(sampled, 1.0), "sampled", m)
    if ((mask != 0) & (mask != 1)).any():
        raise ModelError("sampled must hold only True and False, one for each phase and channel.")
    return {
        "A": A,
        "B": given(B, np.zeros((1, n, r))),
        "C": given(C, np.zeros((1, m, n))),
        "D": read.matrices(given(D), "D", m, r),
        "Q": read.covariances(given(Q), "Q", G.shape[2]),
        "R": read.covariances(given(R), "R", m),
        "G": G,
        "N": read.matrices(given(N), "N", G.shape[2], m),
        "offset": read.per_channel(given(offset), "offset", m),
        "sampled": mask == 1,
    }


def read_labels(labels: Labels, name: str, count: int) -> Any:
    if labels is None or (isinstance(labels, int | np.integer) and labels == count):
        return count
    names = list(labels) if isinstance(labels, Iterable) and not isinstance(labels, str) else [labels]
    if not all(isinstance(label, str) for label in names) or not len(names) == len(set(names)) == count:
        raise ModelError(f"{name} must be {count} different strings, one per signal; got {labels!r}.")
    if name != "states" and any("." in str(label) for label in names):
        raise ModelError(f"{name} cannot contain a dot, which python-control reserves; got {labels!r}.")
    return [str(label) for label in names] or 0
