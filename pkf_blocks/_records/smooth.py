"""Estimating each state from the whole record."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from systems import NonlinearModel, PeriodicSystem
from systems._support import arguments as read
from systems._support.linalg import symmetric

from .._filters import passes
from .._filters.diffuse import with_diffuse
from .._filters.exact import ExactRecursion
from .._filters.kalman import read_gate
from .._running.reading import Record, read_for_model
from .._running.samples import Signal
from .estimate import kept_phases
from .fitted import Fitted, method_for, unpacked
from .nonlinear import NonlinearProblem, linearised, smoothed_channels
from .results import Smoothed


def smooth(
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
) -> Smoothed:
    """The mean and covariance of each x[k] given every sample of the record.

    No covariance is inverted, so singular ones, as in ARMA models, are ordinary. A nonlinear model is
    smoothed on the linearisations that its filter made, as by Rauch, Tung and Striebel.

    Parameters
    ----------
    model, z, u, x0, P0, phase, R, times, covariances, form, gate, method
        As for `estimate`.

    Returns
    -------
    Smoothed
    """
    (system, u, x0, P0), method = unpacked(model, z, u, x0, P0), method_for(model, method)
    record = read_for_model(system, z, u, phase, R, times)
    if not isinstance(system, NonlinearModel):
        return _smoothed(system, record, x0, P0, covariances, form, gate)
    problem = NonlinearProblem(system, record, x0, P0, method, form, read_gate(gate))
    frame, linear, clock = linearised(problem)
    result = _smoothed(frame, linear, x0, P0, covariances, form, gate)
    # A result keeps no code, so the properties that need the plant are filled now.
    vars(result).update(smoothed_channels(problem, clock, result.x_smooth, result.P_smooth))
    return result


def _smoothed(
    system: PeriodicSystem, record: Record, x0: Any, P0: Any, covariances: bool, form: str, gate: float | None
) -> Smoothed:
    def work(exact: ExactRecursion) -> Smoothed:
        x, P, diffuse = passes.forward_backward(exact, record, covariances)
        head, table, phases = None, record.table, kept_phases(record, system.period)
        if diffuse is not None:
            C, finite = system.C[record.phases(system.period)[: len(diffuse.Z)]], P[: len(diffuse.Z)]
            head = with_diffuse(symmetric(C @ finite @ C.mT), diffuse, C)
            finite[:] = with_diffuse(finite, diffuse)
        values = np.array(read.real(record.z, "z"))
        inputs = np.array(read.real(record.inputs, "u")) if system.D.any() else None
        return Smoothed(
            x,
            P if covariances else None,
            system,
            record.row_labels,
            phases,
            values,
            inputs,
            table.names,
            head,
        )

    limit, long = passes.SMOOTHING_CANCELLATION if covariances else 1e6, passes.is_long(record, system)
    return passes.run_with_sqrt_fallback(
        work, system, x0, P0, form, limit, hands_over=long, gate=read_gate(gate)
    )
