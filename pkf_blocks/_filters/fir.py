"""The steady filter as a finite window of samples (Assimakis and Adam)."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from systems import ModelError, PeriodicSystem
from systems._support import arguments as read
from systems._support import display
from systems._support.errors import MAX_ELEMENTS, check_limit
from systems._support.linalg import Array

from .._kernels import layout
from .._kernels.fir import fir, impulse_responses, window_table
from .._running import samples
from .._running.reading import read_record
from .._running.stages import Stage
from . import forgetting, tables
from .base import Filter


class FIRFilter(Filter):
    """The steady-state estimate from a window of past samples alone. With s the phase of k::

        x[k|k] = sum_j taps[s, j] (z[k-j] - offset) + input_taps[s, j] u[k-j],      j < window

    Terms from before the first sample are zero. It differs from `SteadyStateFilter` by about `eps`
    times the size of the state. It takes no gaps.

    Parameters
    ----------
    model : PeriodicSystem
        It must have a steady state.
    eps : float
        How far the closed loop must have shrunk a sample before it is dropped.

    Attributes
    ----------
    nu : int
        The fewest periods over which the closed loop's norm is at most `eps`, from the worst phase.
    window : int
        Samples that one estimate reads, at most p (nu + 1).
    taps, input_taps : (p, window, n, m) and (p, window, n, r), read-only
    """

    def __init__(self, model: PeriodicSystem, eps: float = 1e-16) -> None:
        super().__init__(model)
        (n, m, r), p = self._sizes, model.period
        self._eps = read.number(eps, "eps", 0, 1)
        self.nu = forgetting.periods(model, self._eps)
        self.window = min(p * (self.nu + 1), forgetting.memory(model, eps))
        self._declare(flops=self.window * (m + r) * n)
        cure = "The filter forgets too slowly: raise eps, or use SteadyStateFilter, which needs no window."
        check_limit(
            f"The number of taps for a window of {self.window:,}", p * self._can.flops, MAX_ELEMENTS, cure
        )

        g = layout.gain_row(model._once(tables.steady_rows), n, m, r)
        drive = np.concatenate([g.Kt, g.Bt - g.Dt @ g.Kt], axis=1)
        direct = np.concatenate([g.Lt, -g.Dt @ g.Lt], axis=1)
        maps = (np.array(M, order="C") for M in (g.At - g.Ct @ g.Kt, drive, np.eye(n) - g.Ct @ g.Lt, direct))
        self._table = layout.rows(1, layout.width(window_table, n, m, p, self.window * (m + r)))[0]
        self._table[:3], given = (
            (p, self.window, r),
            window_table(self._table, n, m, p, self.window * (m + r)),
        )
        given.offset[:], given.sampled[:] = model.offset, model.sampled
        impulse_responses(*maps, np.empty((2, m + r, n)), self._taps.reshape(-1, m + r, n), self.window)
        self._start(np.zeros(1 + (self.window - 1) * (m + r)))

    @property
    def taps(self) -> Array:
        """Weights of the samples, newest first."""
        return self._newest_first()[..., : self.ninputs]

    @property
    def input_taps(self) -> Array:
        """Weights of the inputs, newest first."""
        return self._newest_first()[..., self.ninputs :]

    def at(self, z: ArrayLike, times: ArrayLike, u: ArrayLike | None = None) -> Array:
        """Estimates at chosen times, reading only their windows. The block's state is not used or changed.

        Parameters
        ----------
        z : (T, m)
            A record that starts in phase 0, or in that of its first date. It may be memory-mapped.
        times : int, or a sequence of them, from 0 to T - 1
        u : (T, r)

        Returns
        -------
        (len(times), n), or (n,) for one time
        """
        record, known, first = read_record(self, z, u, state=self._initial)[:3]
        wanted, (n, m, r), p = _read_times(times, len(record)), self._sizes, self.model.period
        out = np.empty((wanted.size, n))
        for some in samples.spans(wanted.size, int(self._can.flops), self._can.flops, least=1):
            ends = wanted.ravel()[some]
            rows = ends[:, None] + np.arange(1 - self.window, 1)
            inside, rows = rows[..., None] >= 0, np.maximum(rows, 0)
            phases = (rows + (first or 0)) % p
            v = read.real(record[rows], "z") - self.model.offset.take(phases, axis=0)
            v = np.where(self.model.sampled.take(phases, axis=0), v, 0)
            if r:
                v = np.concatenate([v, read.real(known[rows], "u")], axis=2)
            if not np.isfinite(v).all():
                *where, i = np.argwhere(~np.isfinite(v))[0]
                problem = (
                    f"is NaN or infinite, and in the window of time {ends[where[0]]}. {self._report.gap_cure}"
                )
                raise samples.SampleError(
                    "z" if i < m else "u", (rows[*where], i if i < m else i - m), problem
                )
            taps = self._taps[phases[:, -1]].reshape(len(ends), -1, n)
            out[some] = ((v * inside).reshape(len(ends), 1, self.window * (m + r)) @ taps)[:, 0]
        return out.reshape(*wanted.shape, n)

    def plot(self, ax: Axes | None = None, phase: int = 0) -> Axes:
        """Draw the taps of one `phase` against the sample's age, on `ax` or new axes; return the axes."""
        labels = display.pairs(self.model.state_labels, self.model.output_labels)
        taps = self.taps[read.integer(phase, "phase", None) % self.model.period]
        return display.counted(ax, taps, labels, "tap", "age of the sample")

    @property
    def _taps(self) -> Array:
        (n, m, r), p = self._sizes, self._can.period
        return window_table(self._table, n, m, p, self.window * (m + r)).taps.reshape(p, -1, m + r, n)

    def _newest_first(self) -> Array:
        view = self._taps[:, ::-1].mT
        view.flags.writeable = False
        return view

    def _stage(self, state: Array, steps: int) -> Stage:
        n, m, r = self._sizes
        return Stage(fir, (n, m, 0), self._table, len(state) + steps * (m + r))

    def _advance(self, state: Array, z: Array, u: Array, out: Array) -> None:
        phase = self._phase(state)
        if code := self._stage(state, len(z)).run(state, z, u, out):
            self._report(code, z, phase)

    def _memory(self) -> int | None:
        return self.window


def past_samples(block: FIRFilter, state: Array) -> Array:
    """A view of the last window - 1 rows of (z - offset, u), oldest first."""
    return state[1:].reshape(block.window - 1, block.ninputs + block.ncontrols)


def _read_times(times: Any, steps: int) -> Any:
    wanted = np.asarray(times)
    if wanted.ndim > 1 or (wanted.size and wanted.dtype.kind not in "iu"):
        raise ModelError(
            f"times must be an integer or a sequence of integers, not {wanted.dtype} of shape {wanted.shape}."
        )
    if ((wanted < 0) | (wanted >= steps)).any():
        raise ModelError(
            f"times must lie from 0 to {steps - 1}, the rows of z; got {wanted.min()} to {wanted.max()}."
        )
    return wanted.astype(np.int64)
