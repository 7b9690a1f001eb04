"""Estimating each state from the whole record."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from systems import PeriodicSystem
from systems._support.linalg import Array

from .._kernels import backward, layout
from .._kernels.primitives import tokens
from .._running.frames import index_of
from .._running.run import arrays
from . import forward
from .results import Smoothed


def smooth(
    model: PeriodicSystem,
    z: ArrayLike,
    u: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    P0: ArrayLike | str | None = None,
    *,
    covariances: bool = True,
    form: str = "auto",
    gate: float | None = None,
) -> Smoothed:
    """The mean and covariance of each x[k] given every sample of the record.

    No covariance is inverted, so singular ones, as in ARMA models, are ordinary.

    Parameters
    ----------
    model, z, u, x0, P0, covariances, form, gate
        As for `estimate`.

    Returns
    -------
    Smoothed
    """

    def work(block: forward.Pass) -> Smoothed:
        record, known = arrays(block, z, u)
        x, P = _both_ways(block, record, known, covariances)
        return Smoothed(x, P if covariances else None, model, index_of(z))

    # The covariance form's error in P_smooth grows as the square of the strain.
    tolerated = 1e3 if covariances else 1e6
    return forward.carefully(
        work, model, x0, P0, form, tolerated, steady=forward.is_long(model, z), gate=gate
    )


def _both_ways(block: forward.Pass, z: Any, u: Any, covariances: bool) -> tuple[Array, Array]:
    """Filter once, keeping the state between chunks; then filter each chunk again and go back through it.

    The trace of one chunk stays in the cache, which costs less than storing that of the record.
    """
    (n, m, r), state = block._sizes, block.state
    spans, starts = forward.chunks(block, len(z), traced=True), [block.state]
    for _ in forward.each(spans[:-1], z, u, n, lambda *chunk: block._recur(state, *chunk)):
        starts.append(state.copy())

    x, P = np.empty((len(z), n)), np.empty((len(z) * covariances, n, n))
    carried, work = layout.rows(2, n * n + layout.width(backward.link_row, n, m))
    if block._sqrt:
        carried[: n * n] = np.eye(n).ravel()
    traces = forward.each(spans[::-1], z, u, n, lambda *chunk: block._traced(starts.pop(), *chunk))
    for rows, trace in zip(spans[::-1], traces, strict=True):
        if block._sqrt:
            backward.backward_sqrt(n, m, trace, carried, work, x[rows], P[rows])
        else:
            N, M = tokens(len(trace), n, m)
            backward.backward(N, M, r, block._phases, rows.start, trace, carried, work, x[rows], P[rows])
        if not np.isfinite(carried).all():
            block.give_up('Smoothing overflows on an unstable mode that is known exactly. Use form="sqrt".')
    return x, P
