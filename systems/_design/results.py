"""What the design functions return."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from .._equations.multipliers import product_eigenvalues
from .._model.system import PeriodicSystem
from .._support import arguments as read
from .._support import display
from .._support.linalg import Array, diagonal

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False)
class SteadyState:
    """The periodic limit of the Kalman filter, phase first. With e[k] the innovation::

        x[k|k]   = x[k|k-1] + filter_gain[k] e[k]
        x[k+1|k] = A[k] x[k|k-1] + B[k] u[k] + predictor_gain[k] e[k]

    Attributes
    ----------
    P_pred, P_filt : (p, n, n)
        Error covariances of x[k|k-1] and x[k|k].
    filter_gain, predictor_gain : (p, n, m)
        `control.dlqe` returns the second. Columns of channels not sampled are zero.
    innovation_cov : (p, m, m)
        C P_pred C' + R, for every channel, sampled or not.
    multipliers : (n,) complex
        Of the closed loop A - predictor_gain C, largest first.
    residual : float
        Largest entry of the Riccati residual, relative to the terms of that entry.
    method : str
    """

    P_pred: Array
    P_filt: Array
    filter_gain: Array
    predictor_gain: Array
    innovation_cov: Array
    multipliers: NDArray[np.complex128]
    residual: float
    method: str
    _model: PeriodicSystem = field(repr=False)

    def estimator(self, predictor: bool = False) -> PeriodicSystem:
        """The steady filter as a noise-free model, from (z - offset, u) to the estimate x[k|k].

        Its state is x[k|k-1]. Its inputs carry the model's labels, and its outputs are ``xhat[i]``.

        Parameters
        ----------
        predictor : bool
            Give x[k|k-1] instead, which does not depend on this step's z and u.
        """
        model, K = self._model, self.predictor_gain
        (p, m, r), n = model.D.shape, model.nstates
        L = np.zeros_like(K) if read.flag(predictor, "predictor") else self.filter_gain
        error = np.concatenate([np.broadcast_to(np.eye(m), (p, m, m)), -model.D], axis=2)  # of (z, u)
        return PeriodicSystem(
            model.A - K @ model.C,
            K @ error + model.B @ np.eye(r, m + r, m),
            np.eye(n) - L @ model.C,
            L @ error,
            inputs=read.distinct(model.output_labels + model.input_labels),
            outputs=[f"xhat[{i}]" for i in range(n)],
            states=[f"predicted {label}" for label in model.state_labels],
            **model._timing(),
        )

    def plot(self, ax: Axes | None = None, kind: str = "gain") -> Axes:
        """Draw the design, and return the axes.

        Parameters
        ----------
        ax : matplotlib axes, new ones by default
        kind : "gain", "variance" or "multipliers"
            The filter gains by phase, the variances of P_filt by phase, or the open-loop and
            closed-loop multipliers with the unit circle.
        """
        states = self._model.state_labels
        if read.choice(kind, "kind", ("gain", "variance", "multipliers")) == "multipliers":
            return display.multipliers(ax, product_eigenvalues(self._model.A), self.multipliers)
        if kind == "variance":
            return display.counted(ax, diagonal(self.P_filt), states, "filtered error variance")
        labels = display.pairs(states, self._model.output_labels)
        return display.counted(ax, self.filter_gain, labels, "filter gain")

    def to_pandas(self) -> "DataFrame":
        """A DataFrame of the variances and gains, one row per phase."""
        states = self._model.state_labels
        pairs = display.pairs(states, self._model.output_labels)
        return display.frame(
            var_pred=(diagonal(self.P_pred), states),
            var_filt=(diagonal(self.P_filt), states),
            filter_gain=(self.filter_gain, pairs),
            predictor_gain=(self.predictor_gain, pairs),
        ).rename_axis("phase")


@dataclass(frozen=True, eq=False)
class Regulator:
    """The optimal state feedback u[k] = -gain[k] x[k], phase first.

    Attributes
    ----------
    gain : (p, r, n)
    cost : (p, n, n)
        The cost to go from x in phase k is x' cost[k] x.
    multipliers : (n,) complex
        Of the closed loop A - B gain, largest first.
    model : PeriodicSystem
    """

    gain: Array
    cost: Array
    multipliers: NDArray[np.complex128]
    _model: PeriodicSystem = field(repr=False)

    @property
    def model(self) -> PeriodicSystem:
        """The model that it was designed for."""
        return self._model

    def plot(self, ax: Axes | None = None, kind: str = "gain") -> Axes:
        """Draw the design, and return the axes.

        Parameters
        ----------
        ax : matplotlib axes, new ones by default
        kind : "gain", "cost" or "multipliers"
            The gains by phase, the diagonal of the cost by phase, or the open-loop and closed-loop
            multipliers with the unit circle.
        """
        states = self._model.state_labels
        if read.choice(kind, "kind", ("gain", "cost", "multipliers")) == "multipliers":
            A = read.repeated(self._model.A, len(self.gain))
            return display.multipliers(ax, product_eigenvalues(A), self.multipliers)
        if kind == "cost":
            return display.counted(ax, diagonal(self.cost), states, "cost to go")
        return display.counted(
            ax, self.gain, display.pairs(self._model.input_labels, states), "feedback gain"
        )

    def to_pandas(self) -> "DataFrame":
        """A DataFrame of the gains and the diagonal of the cost, one row per phase."""
        states = self._model.state_labels
        pairs = display.pairs(self._model.input_labels, states)
        return display.frame(gain=(self.gain, pairs), cost=(diagonal(self.cost), states)).rename_axis("phase")


@dataclass(frozen=True, eq=False)
class ErrorCovariance:
    """The errors that a filter really makes, phase first.

    Attributes
    ----------
    P_pred, P_filt : (p, n, n)
        Error covariances of x[k|k-1] and x[k|k].
    """

    P_pred: Array
    P_filt: Array
    _design: SteadyState = field(repr=False)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the variances of P_filt by phase, with those that the design claims dashed; return the axes.

        Parameters
        ----------
        ax : matplotlib axes, new ones by default
        """
        states = self._design._model.state_labels
        ax = display.counted(
            ax, diagonal(self.P_filt), states, "filtered error variance (dashed: as designed)"
        )
        claimed = read.repeated(diagonal(self._design.P_filt), len(self.P_filt))
        for line, values in zip(ax.lines[-len(states) :], claimed.T, strict=True):
            ax.plot(values, "--", color=line.get_color(), marker=line.get_marker(), fillstyle="none")
        return ax

    def to_pandas(self) -> "DataFrame":
        """A DataFrame of the real variances, one row per phase."""
        states = self._design._model.state_labels
        return display.frame(
            var_pred=(diagonal(self.P_pred), states), var_filt=(diagonal(self.P_filt), states)
        ).rename_axis("phase")
