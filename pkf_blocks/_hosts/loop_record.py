"""The record of a closed loop, with its plot and its table."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from mpl_toolkits.axes_grid1 import make_axes_locatable

from systems import PeriodicSystem, Servo
from systems._support import arguments as read
from systems._support import display
from systems._support.linalg import Array

from .._core.signals import numbered

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False)
class Loop:
    """A closed-loop record, time first.

    Attributes
    ----------
    x, z, u : (T, n), (T, m), (T, r)
        The plant's states, samples (NaN where not sampled) and inputs, within the limits and without the
        disturbance.
    y : (T, m)
        The plant's outputs without the sensors' noise, at every step, sampled or not.
    xhat : (T, outputs)
        What the estimator gave the controller.
    process_noise, measurement_noise : (T, n), (T, m)
        G w[k] and v[k], with which another simulator can replay the loop.
    reference, disturbance : (T, tracked outputs), (T, r)
        None for a loop that has none.
    limits : two arrays (r,), or None
    """

    x: Array
    z: Array
    u: Array
    xhat: Array
    process_noise: Array
    measurement_noise: Array
    _plant: PeriodicSystem = field(repr=False)
    _labels: list[str] = field(repr=False)
    reference: Array | None = None
    disturbance: Array | None = None
    limits: tuple[Array, Array] | None = None
    _servo: Servo | None = field(default=None, repr=False)
    _y: Array | None = field(default=None, repr=False)  # of a nonlinear plant

    @property
    def y(self) -> Array:
        """C x + D (u + disturbance) + offset, or a nonlinear plant's h; (T, m)."""
        if self._y is not None:
            return self._y
        plant, y = self._plant, np.empty(self.z.shape)
        applied = self.u if self.disturbance is None else self.u + self.disturbance
        for k in range(min(plant.period, len(y))):
            rows = slice(k, None, plant.period)
            y[rows] = self.x[rows] @ plant.C[k].T + applied[rows] @ plant.D[k].T + plant.offset[k]
        return y

    def plot(self, ax: Axes | None = None, kind: str | None = None) -> Axes:
        """Draw the loop on `ax`, or on new axes, and return the axes; of two panels, the upper.

        Parameters
        ----------
        ax : matplotlib axes, new ones by default
        kind : "state", "output" or "input", optional
            The states, and dashed their estimates; the outputs, for a servo those that it tracks with their
            reference; or the inputs with the limits and the disturbance. By default a servo shows its
            outputs, and any other loop its states. With a servo, limits or a disturbance, the inputs follow
            in a second panel.
        """
        drawings = {"state": self._draw_states, "output": self._draw_outputs, "input": self._draw_inputs}
        time = self._plant._times(len(self.x))
        if kind is not None:
            return drawings[read.choice(kind, "kind", tuple(drawings))](display.axes(ax), time)
        if self._servo is None and self.disturbance is None and self.limits is None:
            return self._draw_states(display.axes(ax), time)
        upper, lower = _two_panels(ax)
        drawings["state" if self._servo is None else "output"](upper, time).set(xlabel="")
        self._draw_inputs(lower, time)
        return upper

    def _draw_states(self, ax: Axes, time: Array) -> Axes:
        labels = self._plant.state_labels
        display.lines(ax, time, self.x, labels, xlabel="time", ylabel="state")
        estimated = len(self._labels) if self._servo is None else self._servo.plant.nstates
        if self._labels == numbered("xhat", len(self._labels)) and estimated == len(labels):
            for line, estimate in zip(ax.lines[-len(labels) :], self.xhat.T[:estimated], strict=True):
                ax.plot(time, estimate, "--", color=line.get_color(), linewidth=1)
            ax.set(ylabel="state (dashed: its estimate)")
        return ax

    def _draw_outputs(self, ax: Axes, time: Array) -> Axes:
        labels, shown = self._plant.output_labels, list(range(self._plant.noutputs))
        if self._servo is not None:
            # The plant's outputs are those of the servo's model: by label, or else by position.
            track, modelled = self._servo.track, self._servo.model.output_labels
            if set(track) <= set(labels):
                shown = [labels.index(label) for label in track]
            elif len(modelled) == len(labels):
                shown = [modelled.index(label) for label in track]
        display.lines(ax, time, self.y[:, shown], [labels[i] for i in shown], xlabel="time", ylabel="output")
        if self.reference is not None:
            _overlay(ax, time, self.reference, "reference", color="k", linestyle="--")
        return ax

    def _draw_inputs(self, ax: Axes, time: Array) -> Axes:
        labels = self._plant.input_labels
        display.lines(ax, time, self.u, labels, xlabel="time", ylabel="input", drawstyle="steps-post")
        if self.disturbance is not None:
            _overlay(ax, time, self.disturbance, "disturbance", color="k")
        if self.limits is not None:
            finite = [bound for bound in np.unique(self.limits) if np.isfinite(bound)]
            _overlay(ax, time, np.tile(finite, (len(time), 1)), "limits", color="C3", linestyle=":")
        return ax

    def to_pandas(self) -> "DataFrame":
        """A DataFrame with one row per step, and a group of columns for each record; y only for a servo."""
        states, outputs, inputs = (
            self._plant.state_labels,
            self._plant.output_labels,
            self._plant.input_labels,
        )
        return display.frame(
            x=(self.x, states),
            z=(self.z, outputs),
            u=(self.u, inputs),
            xhat=(self.xhat, self._labels),
            process_noise=(self.process_noise, states),
            measurement_noise=(self.measurement_noise, outputs),
            y=(None if self._servo is None else self.y, outputs),
            reference=(self.reference, [] if self._servo is None else self._servo.track),
            disturbance=(self.disturbance, inputs),
        )


def _two_panels(ax: Axes | None) -> tuple[Axes, Axes]:
    """New axes, or `ax` with a part of its room given to a second panel below it."""
    if ax is None:
        upper, lower = plt.subplots(2, sharex=True, layout="constrained")[1]
        return upper, lower
    lower = make_axes_locatable(ax).append_axes("bottom", "80%", pad=0.1, sharex=ax)
    ax.tick_params(labelbottom=False)
    return ax, lower


def _overlay(ax: Axes, time: Array, values: Array, label: str, **style: Any) -> None:
    """Thin lines, one for each column, with one entry in the legend."""
    for line in ax.plot(time, values, linewidth=1, drawstyle="steps-post", **style)[:1]:
        display.named(line, label)
    display.legend(ax)
