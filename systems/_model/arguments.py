"""Working out a model's sizes from the arguments of PeriodicSystem."""

from typing import Any

import numpy as np

from .._support import arguments as read
from .._support.errors import ModelError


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
