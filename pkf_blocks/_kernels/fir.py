"""The steady filter as a finite sum over a window of v = (z - offset, u)."""

import math

from systems._support.jit import kernel
from systems._support.linalg import Array

from .layout import FAULTS, GAP, PHASE, position
from .primitives import Size, copy, take
from .product import add


@kernel
def impulse_responses(Ft: Array, drive: Array, keep: Array, direct: Array, work: Array, taps: Array) -> None:
    """Fill taps (p, window, width, n), oldest sample first, by following an impulse from each phase.

    All four are transposed maps: prediction to next prediction, v to next prediction, prediction to
    estimate, and v to estimate.
    """
    p, window, _, n = taps.shape
    for start in range(p):
        copy(taps[start, window - 1], direct[start])
        copy(work[0], drive[start])
        for age in range(1, window):
            k = (start + age) % p
            add(n, taps[k, window - 1 - age], None, work[0], keep[k])
            add(n, work[1], None, work[0], Ft[k])
            copy(work[0], work[1])


@kernel
def fir(
    N: Size,
    taps: Array,
    offset: Array,
    sampled: Array,
    state: Array,
    z: Array,
    u: Array,
    out: Array,
    line: Array,
) -> int:
    """The state is the phase and the last window - 1 rows of v. `line` has room for those and the chunk."""
    p, m, r, past = len(taps), z.shape[1], u.shape[1], len(state) - 1
    k = position(state[PHASE], p)
    copy(line[:past], state[1:])
    for t in range(len(z)):
        v = take(line, past + t * (m + r), (m + r,))[0]
        for i in range(m):
            v[i] = z[t, i] - offset[k, i] if sampled[k, i] else 0.0
            if not abs(v[i]) < math.inf:
                return (t * m + i) * FAULTS + GAP
        for i in range(r):
            v[m + i] = u[t, i]
        add(N, out[t], None, line[t * (m + r) :], taps[k])
        k = k + 1 if k + 1 < p else 0
    copy(state[1:], line[len(z) * (m + r) :])
    state[PHASE] = k
    return 0
