"""How a filter's kernel begins and ends a call, which may be for half a step."""

from systems._support.jit import llvm_inline
from systems._support.linalg import Array

from .codes import CORRECT, FAULTS, HAS_INPUT, ORDER, OVERFLOW, PREDICT, WHOLE
from .layout import ABSENT, CORRECTED, HAS_OVERRIDE, PHASE, STARTED, MeanState
from .primitives import all_finite, copy, view, zero


@llvm_inline
def begin(s: MeanState, r: int, u: Array, out: Array, steps: int, mode: int) -> tuple[int, Array, int]:
    """The halves to take, the rows of u, and a fault or 0. A prediction alone first takes z, as a gap."""
    known, halves = view(u, 0, (steps, len(u) // steps)), mode & WHOLE
    if not halves:
        copy(out, s.x)
    if halves == PREDICT and not mode & HAS_INPUT:
        known = view(s.pending, len(s.pending) - r, (1, r))
    if halves == PREDICT and not s.head[CORRECTED]:
        halves = WHOLE
    return halves, known, ORDER if halves & CORRECT and s.head[CORRECTED] else 0


@llvm_inline
def finish(s: MeanState, r: int, k: int, z: Array, known: Array, out: Array, mode: int) -> int:
    """Leave the state in phase k, holding the sample or not. Return a fault, or 0."""
    m = len(s.e)
    s.head[PHASE], s.head[STARTED] = k, 1.0
    if mode & WHOLE == CORRECT:
        s.head[CORRECTED], s.head[HAS_OVERRIDE] = 2.0 if mode & HAS_INPUT else 1.0, known.shape[1] > r + 1
        copy(s.filtered, out)
        for i in range(m):
            s.pending[i], s.pending[m + i] = (0.0, 0.0) if s.status[i] == ABSENT else (z[i], 1.0)
        copy(view(s.pending, 2 * m, (r,)), known)
    elif s.head[CORRECTED]:
        s.head[CORRECTED] = s.head[HAS_OVERRIDE] = 0.0
        zero(s.filtered)
        zero(s.pending)
    # A gap hides an overflow of x from the innovations.
    return 0 if all_finite(s.x) else (len(known) - 1) * m * FAULTS + OVERFLOW
