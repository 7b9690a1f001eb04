"""Filtering a record, with everything that the filter finds."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from systems import PeriodicSystem
from systems import _arguments as read
from systems import _display as display
from systems._linalg import Array, deviations, diagonal, symmetric

from .._kernels import layout
from .._pandas import index_of
from .._running import arrays
from . import forward
from .whiteness import Whiteness, whiteness


@dataclass(frozen=True, eq=False)
class Estimate:
    """What the exact filter found in a record. Covariances are None if they were left out.

    Attributes
    ----------
    x_filt, P_filt : (T, n), (T, n, n)
        x[k|k] and its error covariance.
    x_pred, P_pred : (T, n), (T, n, n)
        x[k|k-1] and its error covariance; row 0 is x0 and P0.
    innovations : (T, m)
        Each sample minus its prediction; NaN where there was none.
    innovation_cov : (T, m, m)
        C P_pred C' + R, for every channel, present or not.
    standardized : (T, m)
        Innovations made independent with unit variance, each channel given the earlier ones.
    rejected : (T, m) bool
        Samples that the gate treated as gaps.
    loglik : float
    """

    x_filt: Array
    P_filt: Array | None
    x_pred: Array
    P_pred: Array | None
    innovations: Array
    innovation_cov: Array | None
    standardized: Array
    rejected: NDArray[np.bool_]
    loglik: float
    _model: PeriodicSystem = field(repr=False)
    _index: Any = field(repr=False)

    def whiteness(self, lags: int = 10) -> Whiteness:
        """Test, phase by phase, whether the standardised innovations are white up to `lags`."""
        return whiteness(self.standardized, self._model, read.integer(lags, "lags", 1))

    def plot(self, ax: Any = None, kind: str = "estimate") -> Any:
        """Draw on `ax`, or on new axes, and return the axes.

        `kind` is "estimate" (with bands of two standard deviations), "innovations" or "whiteness".
        """
        if read.choice(kind, "kind", ("estimate", "innovations", "whiteness")) == "whiteness":
            return self.whiteness().plot(ax)
        time = forward.time_axis(self._index, self._model, len(self.x_filt))
        if kind == "estimate":
            return bands(ax, time, self.x_filt, self.P_filt, self._model.state_labels, "filtered state")
        names: dict[str, Any] = {"xlabel": "time", "ylabel": "standardised innovation"}
        ax = display.lines(
            ax, time, self.standardized, self._model.output_labels, **names, ls="none", marker="."
        )
        ax.axhspan(-2, 2, color="0.9", zorder=0)
        return ax

    def to_pandas(self) -> Any:
        """A DataFrame of the estimates, their variances and the innovations, with the record's index."""
        states, channels = self._model.state_labels, self._model.output_labels
        return display.frame(
            self._index,
            x_filt=(self.x_filt, states),
            var_filt=(variances(self.P_filt), states),
            x_pred=(self.x_pred, states),
            var_pred=(variances(self.P_pred), states),
            innovations=(self.innovations, channels),
            standardized=(self.standardized, channels),
        )


def variances(P: Array | None) -> Array | None:
    return None if P is None else diagonal(P)


def bands(ax: Any, time: Any, x: Array, P: Array | None, labels: list[str], ylabel: str) -> Any:
    spread = None if P is None else 2 * deviations(P)
    return display.lines(ax, time, x, labels, xlabel="time", ylabel=ylabel, spread=spread)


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
