"""Predicting the samples after a record."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from systems import ModelError, PeriodicSystem
from systems._support import arguments as read
from systems._support.errors import MAX_ELEMENTS, check_limit
from systems._support.linalg import apply, symmetric

from .._kernels import layout
from .._running import samples
from .._running.frames import following, index_of, unwrapped
from .._running.run import arrays
from . import forward
from .results import Forecast


def forecast(
    model: PeriodicSystem,
    z: ArrayLike,
    u: Any = None,
    x0: ArrayLike | None = None,
    P0: ArrayLike | str | None = None,
    *,
    steps: int,
    future_u: ArrayLike | None = None,
    form: str = "auto",
) -> Forecast:
    """The mean and covariance of z[T], ..., z[T + steps - 1] given a record of T samples.

    Parameters
    ----------
    model, z, x0, P0, form
        As for `estimate`.
    u : (T + steps, r), or (T, r) together with `future_u`, or 0 for no input
    steps : int
    future_u : (steps, r), or 0 for no input

    Returns
    -------
    Forecast
    """
    steps, count, index = read.integer(steps, "steps"), forward.length(z), index_of(z)
    if future_u is None and u is not None and np.ndim(u) == 0:
        future_u = u
    elif future_u is None and u is not None and forward.length(u) == count + steps:
        rows = u.iloc if read.is_pandas(u) else u
        u, future_u = rows[:count], rows[count:]

    def work(block: forward.Pass) -> Forecast:
        (record, known), state, (n, m, _) = arrays(block, z, u), block.state, block._sizes
        check_limit("The size of the forecast", steps * (n + m * m), MAX_ELEMENTS, "Lower steps.")
        if future_u is None and block._needs_u and steps:
            raise ModelError(
                f"The forecast needs the future inputs. Give u {count + steps} rows, or pass future_u with "
                f"{steps} rows, or future_u=0 for none."
            )
        gaps, ahead = np.broadcast_to(np.nan, (steps, m)), unwrapped(block, None, future_u)[1]
        ahead = samples.controls(ahead, (steps,), block.ncontrols, False, "future_u")
        spans = forward.chunks(block, count, traced=False)
        for _ in forward.each(spans, record, known, n, lambda *chunk: block._recur(state, *chunk)):
            pass

        x, mean, cov = np.empty((steps, n)), np.empty((steps, m)), np.empty((steps, m, m))
        spans = forward.chunks(block, steps, traced=True)
        traces = forward.each(spans, gaps, ahead, n, lambda *chunk: block._traced(state, *chunk))
        for rows, trace in zip(spans, traces, strict=True):
            step, k = layout.trace_row(trace, n, m), (count + np.arange(rows.start, rows.stop)) % model.period
            x[rows], cov[rows] = step.x, symmetric(step.S)
            mean[rows] = (
                apply(model.C[k], step.x) + apply(model.D[k], samples.chunk(ahead, rows)) + model.offset[k]
            )
        return Forecast(mean, cov, x, model, following(index, steps), count)

    return forward.carefully(work, model, x0, P0, form, steady=forward.is_long(model, z))
