"""Estimating each state from the whole record."""

import numpy as np
from numpy.typing import ArrayLike

from systems import PeriodicSystem
from systems._support import arguments as read
from systems._support.linalg import symmetric

from .._filters import passes
from .._filters.diffuse import with_diffuse
from .._filters.kalman import read_gate
from .._running.reading import read_record
from .._running.samples import Signal, length
from .estimate import kept_phases
from .fitted import Fitted, unpacked
from .results import Smoothed


def smooth(
    model: PeriodicSystem | Fitted,
    z: Signal,
    u: Signal | None = None,
    x0: ArrayLike | None = None,
    P0: ArrayLike | str | None = None,
    *,
    phase: ArrayLike | None = None,
    R: Signal | None = None,
    covariances: bool = True,
    form: str = "auto",
    gate: float | None = None,
) -> Smoothed:
    """The mean and covariance of each x[k] given every sample of the record.

    No covariance is inverted, so singular ones, as in ARMA models, are ordinary.

    Parameters
    ----------
    model, z, u, x0, P0, phase, R, covariances, form, gate
        As for `estimate`.

    Returns
    -------
    Smoothed
    """
    system, u, x0, P0 = unpacked(model, z, u, x0, P0)

    def work(block: passes.Pass) -> Smoothed:
        record = read_record(block, z, u, phase, R)
        x, P, unknown = passes.both_ways(block, record, covariances)
        head, table, phases = None, record.table, kept_phases(record, system.period)
        if unknown is not None:
            C, finite = system.C[record.phases(system.period)[: len(unknown.Z)]], P[: len(unknown.Z)]
            head = with_diffuse(symmetric(C @ finite @ C.mT), unknown, C)
            finite[:] = with_diffuse(finite, unknown)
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

    tolerated, long = passes.SMOOTHING_STRAIN if covariances else 1e6, passes.is_long(system, length(z))
    return passes.carefully(work, system, x0, P0, form, tolerated, hands_over=long, gate=read_gate(gate))
