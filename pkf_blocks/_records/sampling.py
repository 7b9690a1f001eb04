"""Drawing the states and the missing samples of a record jointly: forward filtering, backward sampling.

The method is Carter and Kohn's ("On Gibbs sampling for state space models"), in the variables of the
square-root filter. There each predicted state is an affine function of independent unit sources s, and the
filter's rotation says how they follow from those of the next step::

    x[k] = x[k|k-1] + s[k] F[k]          s[k] = shift[k] + s[k+1] J[k] + e[k],   e[k] ~ N(0, V[k])

e[k] is independent of all later sources and samples. So the last sources are drawn first, and no covariance
of the state is inverted.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from systems import ModelError, PeriodicSystem
from systems._support import arguments as read
from systems._support.errors import MAX_ELEMENTS, check_limit
from systems._support.linalg import Array, apply, diagonal, diagonal_matrix, factor, joint, whitening
from systems._support.tables.records import as_index

from .._filters import passes
from .._filters.exact import ExactRecursion, Traced
from .._filters.state import ExactState
from .._running import samples
from .._running.reading import Record
from .._running.row_inputs import RowInputs
from .._running.samples import Signal
from .fitted import Fitted, model_of
from .future import read_continued
from .paths import Paths


def sample_paths(
    model: PeriodicSystem | Fitted,
    z: Signal,
    u: Signal | None = None,
    x0: ArrayLike | None = None,
    P0: ArrayLike | str | None = None,
    *,
    count: int,
    steps: int = 0,
    rng: Any = None,
    phase: ArrayLike | None = None,
    R: Signal | None = None,
    times: ArrayLike | None = None,
    future_phase: ArrayLike | None = None,
    future_u: Signal | None = None,
) -> Paths:
    """Draw paths of the states and the samples from their joint distribution, given a record of T samples.

    Use them for the uncertainty of a sum or a peak over a horizon, and to impute gaps.

    Parameters
    ----------
    model : PeriodicSystem, or a fit
    z, u, x0, phase, times, future_phase, future_u : arrays or tables
        As for `forecast`.
    P0 : (n, n), or a name
        As for `forecast`. After a diffuse start the record must determine every state.
    R : (T, m) or (T, m, m), optional
        Each row's own noise. Where it is NaN, a gap is drawn with the model's.
    count : int
        The number of paths, which are independent.
    steps : int
        The number of rows by which they go on after the record.
    rng : seed or numpy.random.Generator, optional

    Returns
    -------
    Paths
    """
    count, steps, rng = read.integer(count, "count", 1), read.integer(steps, "steps"), read.generator(rng)
    options = {"phase": phase, "R": R, "times": times, "future_phase": future_phase, "future_u": future_u}
    read.check_model(model_of(model))
    continued = read_continued(model, z, u, x0, P0, steps=steps, **options)
    system, x0, P0, record, future, past_index, future_index = continued
    length = len(record.z)
    size = count * (length + steps) * (system.nstates + system.noutputs)
    cure = "Lower count and draw in batches, or give only the end of the record."
    check_limit("The number of values in the paths", size, 4 * MAX_ELEMENTS, cure)

    def work(exact: ExactRecursion) -> _Sampler:
        sampler = _Sampler(system, count, length + steps, rng)
        if steps:
            sampler.through(exact, continued.state_after_record(exact), future, length)
        sampler.through(exact, exact.start(record.first), record, 0)
        return sampler

    drawn = passes.run_with_sqrt_fallback(work, system, x0, P0, "sqrt")
    if record.table.stamps is not None and type(past_index) is not type(future_index):
        # Dates that came as text, or as years and months, are continued as timestamps.
        past_index = as_index(record.table.stamps, None, not isinstance(future_index, np.ndarray))
    past_index = past_index if steps else record.row_labels
    layout = drawn.was_read, length, past_index, future_index, record.first or 0, record.table.names
    return Paths(drawn.x, drawn.z, system, *layout)


class _Sampler:
    """Fills all paths at once, from their last row to their first."""

    def __init__(self, model: PeriodicSystem, count: int, length: int, rng: np.random.Generator) -> None:
        self.x, self.z = (np.empty((count, length, width)) for width in (model.nstates, model.noutputs))
        self.was_read = np.empty((length, model.noutputs), bool)
        self._model, self._rng, self._count = model, rng, count
        self._sources: Array | None = None  # (count, sources), of the earliest row so far

    def through(self, exact: ExactRecursion, state: Array, record: Record, first: int) -> None:
        """Draw the rows of a record, which begins in row `first` of the paths with the filter in `state`."""

        def take(rows: slice, piece: Traced, after: ExactState) -> None:
            self._draw_states(first + rows.start, piece, after)
            self._draw_samples(first + rows.start, piece, record, rows)

        passes.traced_backward(exact, state, record, take)

    def _draw_states(self, first: int, piece: Traced, after: ExactState) -> None:
        rotation, n, sources = piece.rotation, self._model.nstates, self._sources
        assert rotation is not None
        if sources is None:
            sources = after.deferred_mean.means[1 : n + 1] + self._rng.standard_normal((self._count, n))
        if sources.shape[1] < rotation.J.shape[1]:  # from here back to the start, n more sources are diffuse
            if after.diffuse_rows:
                raise ModelError(
                    f"The record leaves {after.diffuse_rows} of the diffuse states undetermined, and nothing "
                    "can be drawn with an infinite variance. Give more data, or a finite P0."
                )
            sources = np.pad(sources, ((0, 0), (0, n)))
        roots = factor(rotation.V)
        roots = roots[:, :, roots.any(axis=(0, 1))].mT  # V has at most the rank of the noise
        drawn = self._rng.standard_normal((len(roots), self._count, roots.shape[1])) @ roots
        drawn += rotation.shift[:, None]
        for row, J in zip(drawn[::-1], rotation.J[::-1], strict=True):
            row += sources.dot(J)
            sources = row
        self.x[:, first : first + len(drawn)] = (rotation.x[:, None] + drawn @ rotation.F).swapaxes(0, 1)
        self._sources = sources.copy()

    def _draw_samples(self, first: int, piece: Traced, record: Record, rows: slice) -> None:
        """z = C x + D u + offset + v. In a gap, v is drawn given the noises that the path already implies.

        Those are the v of the channels that were read, and with a cross covariance the step's G w.
        """
        model, values = self._model, samples.chunk(record.z, rows)
        was_read = ~np.isnan(values) & model.sampled[piece.phases]
        span = slice(first, first + len(values))
        self.z[:, span], self.was_read[span] = values, was_read
        if not len(some := np.flatnonzero(~was_read.all(axis=1))):
            return
        k, u, is_known = piece.phases[some], samples.chunk(record.inputs, rows)[some], was_read[some]
        x = self.x[:, first + some].swapaxes(0, 1)  # (rows, count, n)
        mean = x @ model.C[k].mT + (apply(model.D[k], u) + model.offset[k])[:, None]
        noise, cov = values[some, None] - mean, _measurement_noise(model, record, rows, k, some)
        if model.N.any():  # such a model has no matrices by row
            # No sample follows the last step, so its w is not drawn, and counts as unknown.
            later = np.minimum(first + some + 1, self.x.shape[1] - 1)
            w = self.x[:, later].swapaxes(0, 1) - x @ model.A[k].mT - apply(model.B[k], u)[:, None]
            G, has_later = model.G[k], np.broadcast_to((later > first + some)[:, None], (len(k), w.shape[2]))
            noise, is_known = np.concatenate([w, noise], axis=2), np.hstack([has_later, is_known])
            cov = joint(G @ model.Q[k] @ G.mT, G @ model.N[k], cov)
        v = _draw_given(cov, is_known, noise, self._rng)[..., -model.noutputs :]
        self.z[:, first + some] = np.where(was_read[some, None], values[some, None], mean + v).swapaxes(0, 1)


def _measurement_noise(model: PeriodicSystem, record: Record, rows: slice, phases: Any, some: Any) -> Array:
    """R in some of these rows: their own, if they have one, with the model's variance where it has none."""
    if not (isinstance(record.u, RowInputs) and record.u.R.size):
        return model.R[phases]
    m, own = model.noutputs, read.real(record.u.R[rows], "R")[some].reshape(len(some), -1)
    R = own.reshape(-1, m, m) if own.shape[1] > m else diagonal_matrix(np.where(np.isfinite(own), own, -1.0))
    is_absent = ~(np.isfinite(diagonal(R)) & (diagonal(R) >= 0))
    R = np.where(is_absent[:, :, None] | is_absent[:, None] | ~np.isfinite(R), 0.0, R)
    return R + np.where(is_absent[:, :, None] & is_absent[:, None], model.R[phases], 0.0)


def _draw_given(cov: Array, is_known: Any, values: Array, rng: np.random.Generator) -> Array:
    """Draws (rows, count, size) from N(0, cov), given `values` of the entries that are known in each row.

    A free draw is corrected by the regression on the known entries, as in Matheron's rule.
    """
    free = rng.standard_normal(values.shape) @ factor(cov).mT
    T = whitening(np.where(is_known[:, :, None] & is_known[:, None], cov, 0.0))
    return free + np.where(is_known[:, None], values - free, 0.0) @ T.mT @ (T @ cov)
