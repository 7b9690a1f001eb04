"""The exact Gaussian log-likelihood of a record."""

import contextlib
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from systems import PeriodicSystem
from systems._support import arguments as read
from systems._support.arguments import check_model
from systems._support.linalg import Array

from .._filters.chandrasekhar import ChandrasekharFilter, pays
from .._kernels.layout import LOGLIK
from .._running import samples
from .._running.run import arrays
from . import forward


def loglikelihood(
    model: PeriodicSystem,
    z: ArrayLike,
    u: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    P0: ArrayLike | str | None = None,
    *,
    method: str = "auto",
    form: str = "auto",
    steady: bool | None = None,
) -> float:
    """The log density of the samples that are present. With innovations e[k] of covariance S[k]::

        -1/2 sum_k (log det(2 pi S[k]) + e[k]' S[k]^-1 e[k])

    A noise-free channel that the others determine adds nothing. Memory does not grow with the record.

    Parameters
    ----------
    model, z, u, x0, P0, form
        As for `estimate`.
    method : "auto", "kalman" or "chandrasekhar"
        "auto" takes Chandrasekhar's recursions where they are cheaper, the start is stationary and
        the record has no gaps.
    steady : bool, optional
        Whether "kalman" solves for the steady gains, to move to them. By default, for long records.
    """
    read.choice(method, "method", ("auto", "kalman", "chandrasekhar"))
    read.choice(form, "form", forward.FORMS)
    check_model(model)
    stationary = P0 is None or (isinstance(P0, str) and P0 == "stationary")
    if method == "chandrasekhar":
        return _total(ChandrasekharFilter(model, x0, P0), z, u)
    if method == form == "auto" and stationary and pays(model, forward.length(z)):
        # At a gap or a fault, start again on the full recursion, which takes the one and reports the other.
        with contextlib.suppress(samples.SampleError):
            return _total(ChandrasekharFilter(model, x0, P0), z, u)
    steady = forward.is_long(model, z) if steady is None else bool(steady)
    return forward.carefully(lambda block: _total(block, z, u), model, x0, P0, form, steady=steady)


def _total(block: Any, z: Any, u: Any) -> float:
    (record, known), state = arrays(block, z, u), block.state

    def score(z: Array, u: Array, out: Array) -> np.float64:
        state[LOGLIK] = 0.0  # summing chunk by chunk keeps round-off from growing with the record
        block._recur(state, z, u, out, scoring=True)
        return state[LOGLIK]

    spans = forward.chunks(block, len(record), traced=False)
    return math.fsum(forward.each(spans, record, known, block.noutputs, score))
