"""Predicting the samples after a record."""

import numpy as np
from numpy.typing import ArrayLike

from systems import ModelError, NonlinearModel, PeriodicSystem
from systems._support import arguments as read
from systems._support.linalg import apply

from .._filters import passes
from .._filters.exact import ExactRecursion, Traced
from .._running import samples
from .._running.models import frame_of
from .._running.samples import Signal
from . import nonlinear
from .estimate import sample_covariance
from .fitted import Fitted, Forecaster, Result, method_for
from .future import read_continued
from .results import Forecast

_HISTORY = 10_000  # rows of the record that a forecast keeps, to plot them


def forecast(
    model: PeriodicSystem | NonlinearModel | Fitted | Forecaster[Result],
    z: Signal,
    u: Signal | None = None,
    x0: ArrayLike | None = None,
    P0: ArrayLike | str | None = None,
    *,
    steps: int,
    phase: ArrayLike | None = None,
    R: Signal | None = None,
    times: ArrayLike | None = None,
    future_phase: ArrayLike | None = None,
    future_u: Signal | None = None,
    form: str = "auto",
    method: str | None = None,
) -> Forecast | Result:
    """The mean and covariance of z[T], ..., z[T + steps - 1] given a record of T samples.

    Parameters
    ----------
    model, z, x0, P0, phase, R, form, method
        As for `estimate`. `model` may also be an `AutoFit`, which takes only z, u and `future_u`, and gives
        an `AutoForecast`.
    u : (T + steps, r), or (T, r) together with `future_u`, or 0 for no input
    steps : int
    times : (T,), (T + 1,) or (T + steps,), optional
        As for `estimate`. They may go on with the times to forecast. Any later step is the model's own.
    future_phase : (steps,) integers, optional
        By default those of the dates ahead, or else they count on from the record's last.
        The future samples have the model's own R.
    future_u : (steps, r), or 0 for no input
        If it has dates, they must follow the record's.

    Returns
    -------
    Forecast
    """
    steps = read.integer(steps, "steps")
    if isinstance(model, Forecaster):
        others = {"x0": x0, "P0": P0, "phase": phase, "R": R, "times": times, "future_phase": future_phase}
        if given := [name for name, value in others.items() if value is not None]:
            raise ModelError(f"An AutoFit takes no {given[0]}. Leave it out; the dates of z set the phases.")
        return model._forecast(z, u, steps, future_u)
    continued = read_continued(
        model,
        z,
        u,
        x0,
        P0,
        steps=steps,
        phase=phase,
        R=R,
        times=times,
        future_phase=future_phase,
        future_u=future_u,
    )
    system, x0, P0, record, future, index, future_index = continued
    n, m, method = system.nstates, system.noutputs, method_for(model, method)
    last = slice(-max(_HISTORY, 2 * steps), None)
    past = np.array(read.real(record.z[last], "z")), None if index is None else index[last]
    rest = frame_of(system), future_index, len(record.z), *past, record.table.names
    if isinstance(system, NonlinearModel):
        problem = nonlinear.NonlinearProblem(system, record, x0, P0, method, form)
        mean, cov, x = nonlinear.forecast(problem, future)
        return Forecast(mean, cov, x, *rest)

    def work(exact: ExactRecursion) -> Forecast:
        state = continued.state_after_record(exact)
        x, mean, cov = np.empty((steps, n)), np.empty((steps, m)), np.empty((steps, m, m))

        def keep(rows: slice, piece: Traced) -> None:
            k, x[rows], cov[rows] = (
                piece.phases,
                piece.prediction.x,
                sample_covariance(system, future, rows, piece),
            )
            mean[rows] = (
                apply(system.C[k], x[rows])
                + apply(system.D[k], samples.chunk(future.inputs, rows))
                + system.offset[k]
            )

        passes.traced(exact, state, future, keep)
        return Forecast(mean, cov, x, *rest)

    return passes.run_with_sqrt_fallback(
        work, system, x0, P0, form, hands_over=passes.is_long(record, system)
    )
