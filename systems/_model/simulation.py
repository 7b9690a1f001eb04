"""Drawing records from a model."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from .._support import arguments as read
from .._support import display
from .._support.columns import aligned
from .._support.dating import Phases, record_phases
from .._support.errors import check_length
from .._support.jit import kernel
from .._support.linalg import Array
from .._support.tables import read_table


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated record: states ``x`` (T, n) and samples ``z`` (T, m), NaN where not sampled."""

    x: Array
    z: Array
    _model: Any = field(repr=False)

    def plot(self, ax: Any = None) -> Any:
        """Draw the states against time on `ax`, or on new axes, and return the axes."""
        time = self._model._times(len(self.x))
        return display.lines(ax, time, self.x, self._model.state_labels, xlabel="time", ylabel="state")

    def to_pandas(self) -> Any:
        """A DataFrame with the column groups ``x`` and ``z``."""
        return display.frame(x=(self.x, self._model.state_labels), z=(self.z, self._model.output_labels))


@kernel
def _recur(system: Array, phase: int, drive: Array, x: Array, out: Array) -> None:
    """(x[k+1], z[k]) = system[k] (x[k], drive[k]). A row of out is (x[k], z[k])."""
    n = len(x)
    for t in range(len(out)):
        M = system[(phase + t) % len(system)]
        for i in range(n):
            out[t, i] = x[i]
        for i in range(len(M)):
            total = 0.0
            for j in range(n):
                total += M[i, j] * out[t, j]
            for j in range(drive.shape[1]):
                total += M[i, n + j] * drive[t, j]
            if i < n:
                x[i] = total
            else:
                out[t, i] = total


def simulate(model: Any, steps: int, u: Any, x0: Any, rng: Any) -> Simulation:
    steps, n = read.integer(steps, "steps"), model.nstates
    check_length(steps * (n + model.noutputs))
    table = read_table(u, "u", model.input_labels)
    first, each, _ = record_phases(table, model.calendar, {model.period}) if model.calendar else Phases()
    u = read.signal(table.values, "u", steps, model.ninputs)
    state = read.vector(0 if x0 is None else aligned(x0, "x0", model.state_labels), "x0", n)
    rng = read.generator(rng)
    F = model._noise_factor
    system = np.ascontiguousarray(np.block([[model.A, model.B, F[:, :n]], [model.C, model.D, F[:, n:]]]))
    offset = np.where(model.sampled, model.offset, np.nan)
    x, z = np.empty((steps, n)), np.empty((steps, model.noutputs))
    jumps = [] if each is None else (np.flatnonzero((np.diff(each) - 1) % model.period) + 1).tolist()
    for start, stop in pairwise(sorted({*range(0, steps, 16384), *jumps, steps})):
        rows, phase = np.arange(start, stop), first + start if each is None else int(each[start])
        drive = np.hstack([u[rows], rng.standard_normal((len(rows), F.shape[2]))])
        out = np.empty((len(rows), system.shape[1]))
        _recur(system, phase, np.ascontiguousarray(drive), state, out)
        x[rows], z[rows] = out[:, :n], out[:, n:] + offset[(rows + (phase - start)) % model.period]
    return Simulation(x, z, model)
