"""Filtering a record, with everything that the filter finds."""

import math

import numpy as np
from numpy.typing import ArrayLike

from systems import PeriodicSystem
from systems._support.linalg import Array, diagonal, symmetric

from .._kernels import layout
from .._running.frames import index_of
from .._running.run import arrays
from . import forward
from .results import Estimate


def estimate(
    model: PeriodicSystem,
    z: ArrayLike,
    u: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    P0: ArrayLike | str | None = None,
    *,
    covariances: bool = True,
    form: str = "auto",
    gate: float | None = None,
) -> Estimate:
    """Run the equations of `KalmanFilter` over a record, and keep x[k|k], x[k|k-1] and the innovations.

    Parameters
    ----------
    model : PeriodicSystem
    z : (T, m), or (T,) for one channel
        It starts in phase 0. NaN is a gap.
    u : (T, r), or 0 for no input
    x0, P0, gate
        As for `KalmanFilter`.
    covariances : bool
        False leaves out the three covariances, which take most of the memory.
    form : "auto", "covariance" or "sqrt"
        "auto" takes the covariance form, unless round-off calls for square roots.

    Returns
    -------
    Estimate
    """

    def work(block: forward.Pass) -> Estimate:
        record, known = arrays(block, z, u)
        (n, m, _), steps, state = block._sizes, len(record), block.state
        x_filt, x_pred, e, white = (np.empty((steps, width)) for width in (n, n, m, m))
        P_filt, P_pred, S = (np.empty((steps * covariances, width, width)) for width in (n, n, m))
        rejected, scores = np.empty((steps, m), bool), []

        def chunk(z: Array, u: Array, out: Array) -> tuple[Array, Array]:
            state[layout.LOGLIK] = 0.0
            return block._traced(state, z, u, out, scoring=True), out

        spans = forward.chunks(block, steps, traced=True)
        for rows, (trace, out) in zip(spans, forward.each(spans, record, known, n, chunk), strict=True):
            step = layout.trace_row(trace, n, m)
            x_filt[rows], x_pred[rows], rejected[rows] = out, step.x, step.status == layout.REJECTED
            e[rows] = np.where(step.status == layout.ABSENT, np.nan, step.e)
            white[rows] = np.where(diagonal(step.T) > 0, step.white, np.nan)
            scores.append(state[layout.LOGLIK])
            if covariances:
                P_filt[rows], P_pred[rows], S[rows] = step.Pf, step.P, symmetric(step.S)
        kept = [P if covariances else None for P in (P_filt, P_pred, S)]
        loglik = math.fsum(scores)
        return Estimate(
            x_filt, kept[0], x_pred, kept[1], e, kept[2], white, rejected, loglik, model, index_of(z)
        )

    return forward.carefully(work, model, x0, P0, form, steady=False, gate=gate)
