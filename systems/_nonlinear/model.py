"""A nonlinear plant with its noise."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike

from .._builders.orbits import check_plant
from .._builders.plants import labels_of, multirate
from .._equations.dynamics import Dynamics
from .._equations.functions import PlantError, UserFunction
from .._model.simulation import Simulation
from .._model.system import PeriodicSystem
from .._support import arguments as read
from .._support.display import chosen
from .._support.errors import ModelError, check_length
from .._support.labels import aligned
from .._support.linalg import Array, factor, frozen
from .._support.tables import read_table
from .plant import output_of, parameters_of, update_of


class NonlinearModel(read.Nonlinear):
    """A python-control plant with additive Gaussian noise. Row k of a record is at t = k dt::

        x[k+1] = f(t, x[k], u[k]) + w[k]          cov w = Q        (a discrete plant)
        dx/dt  = f(t, x, u[k]) + w(t)             w has the density `noise_density`        (a continuous one)
        z[k]   = h(t, x[k], u[k]) + v[k]          cov v = R

    A continuous plant is integrated with its error controlled, stiff or not, and may be sampled at any
    times. The noise that it gathers in a step is that of its linearisation along the path.

    Parameters
    ----------
    plant : `control.NonlinearIOSystem`
        Its labels are kept.
    R : (m, m)
        A scalar is that multiple of the identity, here and for the other noises.
    Q : (n, n), zero by default
        The covariance of one step of `dt`. A step of another length has it in proportion.
    noise_density : (n, n), optional
        For a continuous plant, in place of Q: the spectral density of white noise on dx/dt.
    dt : float
        The time between samples. A discrete plant has its own.
    every : (m,) integers, optional
        Channel i is sampled in the rows 0, every[i], 2 every[i] and so on.
    angles : labels or indices, optional
        The channels, in radians, that are compared modulo a turn.
    jacobians : (F, H), optional
        Functions of ``(t, x, u, params)`` for df/dx (n, n) and dh/dx (m, n). A filter checks them at its
        start. Without them, or for one that is None, it takes differences.
    params : dict, optional
        Passed to the plant, over its own.

    Attributes
    ----------
    plant, dt, params
    nstates, ninputs, noutputs, period : int
    state_labels, input_labels, output_labels : lists of str
    Q, R, noise_density, sampled : read-only arrays with the phase first
        Q is None if there is a `noise_density`, and the other way round.
    angles : list of int
    """

    Q: Array | None
    noise_density: Array | None
    calendar, intervals = None, None  # which only a linear model has

    def __init__(
        self,
        plant: control.NonlinearIOSystem,
        *,
        R: ArrayLike,
        Q: ArrayLike | None = None,
        noise_density: ArrayLike | None = None,
        dt: float | None = None,
        every: Sequence[int] | None = None,
        angles: str | int | Sequence[str | int] | None = None,
        jacobians: tuple[UserFunction | None, UserFunction | None] | None = None,
        params: Mapping[str, object] | None = None,
    ) -> None:
        check_plant(plant)
        continuous, values = not plant.isdtime(strict=True), parameters_of(plant, params)
        if noise_density is not None and not continuous:
            raise ModelError("noise_density is for a continuous plant; give a discrete one Q.")
        if noise_density is not None and Q is not None:
            raise ModelError("Give Q or noise_density, not both.")
        n, r, m = plant.nstates, plant.ninputs or 0, _count_outputs(plant, values, R)
        if noise_density is not None:
            states = plant.state_labels
            Q = read.covariances(aligned(noise_density, "noise_density", states, states), "noise_density", n)
        labels: dict[str, Any] = {key: names or None for key, names in labels_of(plant).items()}
        A, B, C = np.zeros((n, n)), np.zeros((n, r)), np.zeros((m, n))
        frame = PeriodicSystem(A, B, C, Q=Q, R=R, dt=_sample_time(plant, dt), **labels)
        frame = frame if every is None else multirate(frame, every)
        F, H = _read_jacobians(jacobians)
        self.plant, self.params, self.dt, self.period = plant, values, frame.dt, frame.period
        self.nstates, self.ninputs, self.noutputs, self.R, self.sampled = n, r, m, frame.R, frame.sampled
        self.Q, self.noise_density = (frame.Q, None) if noise_density is None else (None, frame.Q)
        self.state_labels, self.input_labels = frame.state_labels, frame.input_labels
        self.output_labels, self.angles = frame.output_labels, _read_angles(angles, frame.output_labels)
        # A linear model with the same sizes, labels, schedule and R. A filter fills in its matrices.
        self._frame = frame
        f, h = update_of(plant, values, F), output_of(plant, values, m, H, tuple(self.angles))
        self._dynamics = Dynamics(f, h, float(frame.dt), continuous, frozen(frame.Q), self.noise_density)

    def __setattr__(self, key: str, value: Any) -> None:
        if "_dynamics" in vars(self) and key in vars(self):
            raise AttributeError(f"A NonlinearModel cannot be changed; build a new one with the new {key}.")
        super().__setattr__(key, value)

    def __repr__(self) -> str:
        kind = "continuous" if self._dynamics.continuous else "discrete"
        return (
            f"<NonlinearModel of the {kind} plant {self.plant.name}: {self.input_labels} -> "
            f"{self.output_labels}, {self.nstates} states, dt={self.dt}>"
        )

    def simulate(
        self,
        steps: int,
        u: ArrayLike | None = None,
        x0: ArrayLike | None = None,
        rng: int | np.random.Generator | None = None,
    ) -> Simulation:
        """Draw a record with Gaussian noise, from t = 0.

        Parameters
        ----------
        steps : int
        u : (steps, r), zero by default
        x0 : (n,), the exact first state, zero by default
        rng : seed or `numpy.random.Generator`

        Returns
        -------
        Simulation
            ``x`` (steps, n) and ``z`` (steps, m), with NaN where a channel is not sampled.
        """
        steps, n, m = read.integer(steps, "steps"), self.nstates, self.noutputs
        check_length(steps * (n + m))
        inputs = read.signal(read_table(u, "u", self.input_labels).values, "u", steps, self.ninputs)
        first = read.vector(0 if x0 is None else aligned(x0, "x0", self.state_labels), "x0", n)
        plant = self._started(first, read.generator(rng))
        x, z = np.empty((steps, n)), np.empty((steps, m))
        for k in range(steps):
            if k:
                plant.advance(inputs[k - 1])
            x[k], z[k] = plant.x, plant.sample(plant.output(inputs[k]))
        return Simulation(x, z, self._frame)

    def _started(self, x0: Array, rng: np.random.Generator) -> "NoisyPlant":
        return NoisyPlant(self, x0, rng)


class NoisyPlant:
    """A nonlinear model that is being simulated. In the present `row`, its state is `x` and the noise `v`."""

    v: Array
    _w: Array

    def __init__(self, model: NonlinearModel, x0: Array, rng: np.random.Generator) -> None:
        self.x, self.row, self._model, self._rng = x0, 0, model, rng
        frame = model._frame
        self._white = model.noise_density is not None and bool(frame.Q.any())
        self._factors = factor(model.R) if self._white else frame._noise_factor
        self._last_Q = frame.Q[0] * model.dt
        self._draw()

    def _draw(self) -> None:
        """The noise of this row. White noise stays as standard draws until its path is known."""
        n, F = len(self.x), self._factors[self.row % self._model.period]
        draws = self._rng.standard_normal(n + self._model.noutputs)
        self._w, self.v = (draws[:n], F @ draws[n:]) if self._white else (F[:n] @ draws, F[n:] @ draws)

    def output(self, u: Array) -> Array:
        """h, without noise."""
        try:
            return self._model._dynamics.h.at(self.row * self._model.dt, self.x, u)
        except PlantError as fault:
            raise fault.in_row(self.row) from fault.__cause__

    def sample(self, y: Array) -> Array:
        """z for that output, with NaN for a channel that is not sampled."""
        return np.where(self._model.sampled[self.row % self._model.period], y + self.v, np.nan)

    def advance(self, u: Array) -> Array:
        """Move to the next row, and return the process noise that was added."""
        dynamics, phase, w = self._model._dynamics, self.row % self._model.period, self._w
        t = self.row * dynamics.dt
        try:
            if self._white:  # errors of integration need only be small beside the noise, so P may be wide
                x, _, self._last_Q = dynamics.linearised(t, dynamics.dt, phase, self.x, u, 1e3 * self._last_Q)
                w = factor(self._last_Q) @ w
            else:
                x = dynamics.advance(t, dynamics.dt, self.x[None], u)[0]
        except PlantError as fault:
            raise fault.in_row(self.row) from fault.__cause__
        self.x, self.row = x + w, self.row + 1
        self._draw()
        return w


def _sample_time(plant: control.NonlinearIOSystem, dt: float | None) -> float:
    given = None if dt is None else read.number(dt, "dt")
    if plant.isdtime(strict=True):
        return float(read.common_dt(plant.dt, given))
    if given is None:
        raise ModelError(
            "plant is continuous, so give dt: the usual time between samples. If its update function returns "
            "the next state, build it with control.nlsys(..., dt=...)."
        )
    return given


def _count_outputs(plant: control.NonlinearIOSystem, params: dict[str, Any], R: Any) -> int:
    if plant.noutputs:
        return int(plant.noutputs)
    if plant.noutputs is None:
        if plant.outfcn is None:
            return int(plant.nstates)
        if np.ndim(R) >= 2:
            return int(np.shape(R)[-1])
        with suppress(Exception), np.errstate(all="ignore"):
            return int(
                np.size(plant.outfcn(0.0, np.ones(plant.nstates), np.ones(plant.ninputs or 0), params))
            )
    raise ModelError("plant declares no outputs. Build it with control.nlsys(update, output, outputs=...).")


def _read_jacobians(jacobians: Any) -> tuple[UserFunction | None, UserFunction | None]:
    pair = (None, None) if jacobians is None else jacobians
    if not (
        isinstance(pair, tuple | list) and len(pair) == 2 and all(J is None or callable(J) for J in pair)
    ):
        raise ModelError(
            "jacobians must be a pair (F, H) of functions of (t, x, u, params), for the update and the "
            "output. Either may be None."
        )
    return pair[0], pair[1]


def _read_angles(angles: Any, labels: list[str]) -> list[int]:
    if angles is None or not np.size(angles):
        return []
    if np.asarray(angles).dtype == bool:  # a mask, which as numbers would name channels 0 and 1
        if np.shape(angles) != (len(labels),):
            raise ModelError(f"angles must name channels among {labels}, or have one True or False for each.")
        return np.flatnonzero(angles).tolist()
    return sorted(set(chosen(angles, labels, "angles")))
