"""Many series through one table of gains, which do not depend on the data as long as there are no gaps."""

from typing import Any, NamedTuple

import numpy as np

from systems import ModelError
from systems._support.levels import planned
from systems._support.linalg import Array, diagonal

from .._kernels import kalman, layout
from .._kernels.steady import run_fixed_gains_batch
from .._running import samples
from . import tables
from .base import silence
from .exact import ExactRecursion
from .state import FilterState, Sizes

_FEWEST_SERIES = 8  # for which it pays to compute the exact filter's gains apart
_LARGEST_TRACE = 2**23  # values in the trace from which those gains are taken


class Gains(NamedTuple):
    table: Array
    first: int  # the row for the first sample


def run(gains: Gains, start: FilterState, z: Any, u: Any, out: Array) -> list[int]:
    """Filter each series from `start`. Returns those that these gains could not finish, as at a gap."""
    (count, steps, _), (n, m, _), values = z.shape, start.sizes, sum(start.sizes)
    unfinished = []
    for some in samples.spans(count, steps * values, steps * values**2, least=1):
        inputs, reached = samples.chunk(u, some, "u"), np.zeros(some.stop - some.start)
        if np.isfinite(inputs).all():
            series, state = samples.chunk(z, some), start.vector.copy()
            with planned((count - some.start) / len(reached)):
                run_fixed_gains_batch(n, m, *gains, start.mean.x, state, series, inputs, out[some], reached)
        unfinished += (some.start + np.flatnonzero(reached < steps)).tolist()
    return unfinished


def warm_up(sizes: Sizes) -> None:
    run_fixed_gains_batch.at(*sizes[:2]).warm_up()


def exact_gains(exact: ExactRecursion, vector: Array, series: int, steps: int) -> Gains | None:
    """The exact filter's gains for `steps` samples from this state, or until they are steady."""
    model, start = exact.model, exact.view(vector)
    if series < _FEWEST_SERIES or start.sqrt_form or model._once(tables.is_wide):
        return None
    if (rows := _trace_until_steady(exact, vector, steps)) is None:
        return None
    (n, m, r), done = exact.sizes, len(rows)
    phases = (start.phase + np.arange(done)) % model.period
    correction, P = layout.correction_row(rows, 0, n, m), layout.trace_row(rows, n, m).P
    if ((correction.weight == 0) & model.sampled[phases]).any():
        return None  # a redundant channel must be checked against the others, sample by sample

    # With white = T e: x[k|k] = x + U' white, and the prediction adds V' white.
    T, C = tables.whiteners(model, correction, phases), model.C[phases]
    L, variances = correction.U.mT @ T, (C @ P * C).sum(axis=2) + diagonal(model.R)[phases]
    K = model.A[phases] @ L + correction.V.mT @ T
    gains = tables.gain_table(model, phases, L, K, T, variances, exact.gate)
    restart = 0 if done == steps else done
    if restart:
        steady = layout.unpack_tables(exact.stage(False).table).gains[:, : gains.shape[1]]
        gains = np.concatenate([gains, np.roll(steady, -(start.phase + done), axis=0)])
    gains = tables.with_strides(gains, restart, model, exact.gate)
    return Gains(layout.pack_tables(r, restart=restart, gains=gains), 0)


def _trace_until_steady(exact: ExactRecursion, vector: Array, steps: int) -> Array | None:
    state, traces, done = exact.view(vector.copy()), [], 0
    state.mean.x[:] = 0.0
    while done < steps:
        count = min(max(done, 64), steps - done)
        if (done + count) * exact.trace_width > _LARGEST_TRACE:
            return None
        try:
            traces.append(exact.trace_one_form(state.vector, *silence(exact.model, state.phase, count)).rows)
        except ModelError:
            return None  # each series reports it in its own terms
        done += count
        if exact.targets is not None and kalman.settled(state.cov.P, exact.targets[state.phase]):
            break
    return np.concatenate(traces)
