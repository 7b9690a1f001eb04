"""Filtering a record, with everything that the filter finds."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from systems import NonlinearModel, PeriodicSystem
from systems._support import arguments as read
from systems._support.linalg import Array, symmetric

from .._filters import passes
from .._filters.diffuse import with_diffuse
from .._filters.exact import ExactRecursion, Traced
from .._filters.kalman import read_gate
from .._kernels import layout
from .._kernels.traces import split_trace
from .._running.reading import Record, read_for_model
from .._running.row_inputs import RowInputs
from .._running.samples import Signal
from .fitted import Fitted, method_for, unpacked
from .nonlinear import NonlinearProblem, linearised
from .results import Estimate


def estimate(
    model: PeriodicSystem | NonlinearModel | Fitted,
    z: Signal,
    u: Signal | None = None,
    x0: ArrayLike | None = None,
    P0: ArrayLike | str | None = None,
    *,
    phase: ArrayLike | None = None,
    R: Signal | None = None,
    times: ArrayLike | None = None,
    covariances: bool = True,
    form: str = "auto",
    gate: float | None = None,
    method: str | None = None,
) -> Estimate:
    """Run the equations of `KalmanFilter` over a record, and keep x[k|k], x[k|k-1] and the innovations.

    Parameters
    ----------
    model : PeriodicSystem, NonlinearModel, or a fit
    z : (T, m), or (T,) for one channel
        NaN is a gap. Without dates or `phase`, it starts in phase 0.
    u : (T, r), or 0 for no input
    phase : (T,) integers, optional
        Each row's own phase. A named P0 is that of the first.
    R : (T, m) variances or (T, m, m), optional
        Each row's own noise, in place of the model's. It may be NaN where z is a gap.
    times : (T,) or (T + 1,), optional
        Each row's own time, for a model from `systems.discretize` of one constant plant: numbers in the
        plant's unit, or datetimes or timedeltas, read in seconds. They may repeat, and may not fall.
    x0, P0, gate
        As for `KalmanFilter`.
    covariances : bool
        False leaves out the three covariances, which take most of the memory.
    form : "auto", "covariance" or "sqrt"
        "auto" takes the covariance form, with square roots for as long as round-off calls for them.
    method : "extended" (the default) or "unscented"
        For a `NonlinearModel`, whose filter to run. It needs P0 in finite numbers.

    Returns
    -------
    Estimate
    """
    (given, u, x0, P0), method = unpacked(model, z, u, x0, P0), method_for(model, method)
    record = read_for_model(given, z, u, phase, R, times)
    if isinstance(given, NonlinearModel):
        system, record, _ = linearised(NonlinearProblem(given, record, x0, P0, method, form, read_gate(gate)))
    else:
        system = given

    def work(exact: ExactRecursion) -> Estimate:
        (n, m, _), steps = exact.sizes, len(record.z)
        x_filt, x_pred, e, white = (np.empty((steps, width)) for width in (n, n, m, m))
        P_filt, P_pred, S = (np.empty((steps * covariances, width, width)) for width in (n, n, m))
        rejected, spare = np.zeros((steps, m), bool), np.empty(n * m)

        def keep(rows: slice, piece: Traced) -> None:
            is_usual = piece.rotation is None and _own_noise(record) is None
            vectors = x_filt[rows], x_pred[rows], e[rows], white[rows]
            matrices = P_filt[rows], P_pred[rows], S[rows] if is_usual else S[:0]
            split_trace(n, m, piece.table, piece.rows, *vectors, *matrices, spare)
            if exact.gate < np.inf:
                rejected[rows] = piece.prediction.status == layout.REJECTED
            if covariances and not is_usual:
                S[rows] = sample_covariance(system, record, rows, piece)
            if covariances and piece.rotation is not None:
                P_filt[rows] = with_diffuse(P_filt[rows], piece.filtered_diffuse)
                P_pred[rows] = with_diffuse(P_pred[rows], piece.predicted_diffuse)

        loglik = passes.traced(exact, exact.start(record.first), record, keep)
        kept = [P if covariances else None for P in (P_filt, P_pred, S)]
        rows = record.row_labels, kept_phases(record, system.period)
        return Estimate(x_filt, kept[0], x_pred, kept[1], e, kept[2], white, rejected, loglik, system, *rows)

    return passes.run_with_sqrt_fallback(work, system, x0, P0, form, gate=read_gate(gate))


def kept_phases(record: Record, period: int) -> NDArray[np.int64] | None:
    """Each row's phase for a result to keep, or None if they count from 0."""
    return np.array(record.phases(period)) if record.first or record.own_phases() is not None else None


def _own_noise(record: Record) -> Any:
    """Each row's own R, as it was given, or None."""
    return record.u.R if isinstance(record.u, RowInputs) and record.u.R.size else None


def sample_covariance(model: PeriodicSystem, record: Record, rows: slice, piece: Traced) -> Array:
    """C P C' + R in some rows, with each row's own R if it has one."""
    k, m = piece.phases if model.period > 1 else slice(None), model.noutputs
    C, R = model.C[k] if piece.own is None or piece.own.C is None else piece.own.C, model.R[k]
    if (own_noise := _own_noise(record)) is not None:
        own = read.real(own_noise[rows], "R").reshape(len(piece.rows), -1)
        R = own.reshape(-1, m, m) if own.shape[1] > m else np.where(np.eye(m, dtype=bool), own[:, None], 0.0)
    with np.errstate(over="ignore"):  # the variance of a channel that is marked as unused may be infinite
        S = symmetric(piece.output_covariance(C) + R)
    return with_diffuse(S, piece.predicted_diffuse, C)
