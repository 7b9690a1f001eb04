"""How a filter's kernel begins and ends a call, which may be for half a step."""

from systems._support.jit import llvm_inline
from systems._support.linalg import Array

from .codes import CORRECT, FAULTS, HAS_INPUT, ORDER, OVERFLOW, PREDICT, WHOLE
from .layout import ABSENT, CORRECTED, HAS_OVERRIDE, PHASE, STARTED, MeanState
from .primitives import all_finite, copy, view, zero


@llvm_inline
def begin(mean: MeanState, r: int, u: Array, out: Array, steps: int, mode: int) -> tuple[int, Array, int]:
    """Return the halves to take, the rows of u, and a fault or 0.

    A prediction with no correction before it is a whole step, whose z the caller has made a gap.
    """
    u_rows, halves = view(u, 0, (steps, len(u) // steps)), mode & WHOLE
    if not halves:
        copy(out, mean.x)
    if halves == PREDICT and not mode & HAS_INPUT:
        u_rows = view(mean.pending, len(mean.pending) - r, (1, r))
    if halves == PREDICT and not mean.head[CORRECTED]:
        halves = WHOLE
    return halves, u_rows, ORDER if halves & CORRECT and mean.head[CORRECTED] else 0


@llvm_inline
def finish(mean: MeanState, r: int, k: int, z: Array, u_rows: Array, out: Array, mode: int) -> int:
    """Leave the state in phase k. After a correction alone it keeps the sample. Return a fault, or 0."""
    m = len(mean.e)
    mean.head[PHASE], mean.head[STARTED] = k, 1.0
    if mode & WHOLE == CORRECT:
        mean.head[CORRECTED], mean.head[HAS_OVERRIDE] = (
            2.0 if mode & HAS_INPUT else 1.0,
            u_rows.shape[1] > r + 1,
        )
        copy(mean.filtered, out)
        for i in range(m):
            mean.pending[i], mean.pending[m + i] = (0.0, 0.0) if mean.status[i] == ABSENT else (z[i], 1.0)
        copy(view(mean.pending, 2 * m, (r,)), u_rows)
    elif mean.head[CORRECTED]:
        mean.head[CORRECTED] = mean.head[HAS_OVERRIDE] = 0.0
        zero(mean.filtered)
        zero(mean.pending)
    # A gap hides an overflow of x from the innovations.
    return 0 if all_finite(mean.x) else (len(u_rows) - 1) * m * FAULTS + OVERFLOW
