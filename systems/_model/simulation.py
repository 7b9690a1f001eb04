"""Drawing records from a model."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from .._support import arguments as read
from .._support import display
from .._support.errors import check_length
from .._support.jit import Matrix, Stack, Vector, compiled_as
from .._support.labels import aligned
from .._support.levels import kernel, planned
from .._support.linalg import Array
from .._support.tables import Phases, read_table, record_phases

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated record: states ``x`` (T, n) and samples ``z`` (T, m), NaN where not sampled."""

    x: Array
    z: Array
    _model: Any = field(repr=False)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the states against time on `ax`, or on new axes, and return the axes."""
        time = self._model._times(len(self.x))
        return display.lines(ax, time, self.x, self._model.state_labels, xlabel="time", ylabel="state")

    def to_pandas(self) -> DataFrame:
        """A DataFrame with the column groups ``x`` and ``z``."""
        return display.frame(x=(self.x, self._model.state_labels), z=(self.z, self._model.output_labels))


def _combine(out: Array, weights: Array, rows: Array) -> None:
    for j in range(len(out)):
        total = weights[0] * rows[0, j]
        for i in range(1, len(weights)):
            total += weights[i] * rows[i, j]
        out[j] = total


@compiled_as(_combine)
def combine(out: Array, weights: Array, rows: Array) -> None:
    """out = weights rows, summed in order, so that a seed gives the same bits at every level."""
    out[...] = np.add.accumulate(weights[:, None] * rows)[-1]


@kernel(
    seconds=0.5, pace=lambda terms, out: len(out) * (5e-6 + 5e-9 * terms.shape[1] * out.shape[1]), fused=False
)
def _recur(system: Stack, phase: int, x: Vector, terms: Matrix, out: Matrix) -> None:
    """A row of `out` is (x[k+1], z[k]) = terms[k] system[k]. Each row of `terms` gets its x[k] in front."""
    for t in range(len(out)):
        for i in range(len(x)):
            terms[t, i] = x[i]
        combine(out[t], terms[t], system[(phase + t) % len(system)])
        for i in range(len(x)):
            x[i] = out[t, i]


def warm_up() -> None:
    _recur.at().warm_up()


def simulate(model: Any, steps: int, u: Any, x0: Any, rng: Any) -> Simulation:
    steps, n = read.integer(steps, "steps"), model.nstates
    check_length(steps * (n + model.noutputs))
    table = read_table(u, "u", model.input_labels)
    first, each, _ = record_phases(table, model.calendar, {model.period}) if model.calendar else Phases()
    u = read.signal(table.values, "u", steps, model.ninputs)
    state = read.vector(0 if x0 is None else aligned(x0, "x0", model.state_labels), "x0", n)
    rng = read.generator(rng)
    F = model._noise_factor
    system = np.ascontiguousarray(np.block([[model.A, model.B, F[:, :n]], [model.C, model.D, F[:, n:]]]).mT)
    offset = np.where(model.sampled, model.offset, np.nan)
    x, z = np.empty((steps, n)), np.empty((steps, model.noutputs))
    jumps = [] if each is None else (np.flatnonzero((np.diff(each) - 1) % model.period) + 1).tolist()
    for start, stop in pairwise(sorted({*range(0, steps, 16384), *jumps, steps})):
        rows, phase = np.arange(start, stop), first + start if each is None else int(each[start])
        terms = np.empty((len(rows), system.shape[1]))
        terms[:, n:] = np.hstack([u[rows], rng.standard_normal((len(rows), F.shape[2]))])
        out = np.zeros((len(rows), system.shape[2]))
        if terms.size:
            with planned((steps - start) / len(rows)):
                _recur(system, phase, state, terms, out)
        x[rows], z[rows] = terms[:, :n], out[:, n:] + offset[(rows + (phase - start)) % model.period]
    return Simulation(x, z, model)
