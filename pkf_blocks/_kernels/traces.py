"""Copying the filter's trace into the arrays of an `Estimate`."""

import math

from systems._support.jit import Matrix, Size, Stack, Vector
from systems._support.levels import kernel

from .layout import ABSENT, USED_FOR_DIFFUSE, correction_row, phase_row, position, trace_row, unpack_tables
from .primitives import copy, count, mirror, row, view
from .product import add


@kernel(seconds=1.0, pace=lambda trace: 3e-5 * len(trace))
def split_trace(
    N: Size, M: Size, table: Vector, trace: Matrix, x_filt: Matrix, x_pred: Matrix, e: Matrix, white: Matrix,
    P_filt: Stack, P_pred: Stack, S: Stack, work: Vector,
) -> None:  # fmt: skip
    """Fill a row of each result from each row of `trace`, with NaN for an innovation that does not exist.

    S = C P[k|k-1] C' + R, with the table's C and R. The three covariances may be empty. `work` holds n m.
    """
    n, m, tables = count(N), count(M), unpack_tables(table)
    for t in range(len(trace)):
        correction, prediction = correction_row(row(trace, t), 0, n, m), trace_row(row(trace, t), n, m)
        copy(view(x_filt, t * n, (n,)), correction.x)
        copy(view(x_pred, t * n, (n,)), prediction.x)
        e_row, white_row = row(e, t), row(white, t)
        for i in range(m):
            has_variance = correction.weight[i] > 0 and prediction.status[i] != USED_FOR_DIFFUSE
            e_row[i] = math.nan if prediction.status[i] == ABSENT else prediction.e[i]
            white_row[i] = correction.white[i] if has_variance else math.nan
        if len(P_filt):
            copy(view(P_filt, t * n * n, (n, n)), correction.P)
            copy(view(P_pred, t * n * n, (n, n)), prediction.P)
        if len(S):
            k = position(prediction.phase[0], len(tables.phases))
            model = phase_row(row(tables.phases, k), n, m, tables.r)
            PC, S_row = view(work, 0, (n, m)), view(S, t * m * m, (m, m))
            add(M, PC, None, prediction.P, model.Ct)
            add(M, S_row, model.R, model.C, PC)
            mirror(S_row)
