"""Estimating each state from the whole record."""

from numpy.typing import ArrayLike

from systems import PeriodicSystem

from .._filters import passes
from .._filters.exact import with_unknown
from .._filters.kalman import read_gate
from .._running.reading import read_record
from .._running.samples import Signal, length
from .results import Smoothed


def smooth(
    model: PeriodicSystem,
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

    def work(block: passes.Pass) -> Smoothed:
        record = read_record(block, z, u, phase, R)
        x, P, unknown = passes.both_ways(block, record, covariances)
        if unknown is not None:
            P[: len(unknown)] = with_unknown(P[: len(unknown)], unknown)
        return Smoothed(x, P if covariances else None, model, record.table.index)

    tolerated, long = passes.SMOOTHING_STRAIN if covariances else 1e6, passes.is_long(model, length(z))
    return passes.carefully(work, model, x0, P0, form, tolerated, hands_over=long, gate=read_gate(gate))
