"""The filter with known gains. With e = z - offset - D u - C x::

x[k|k] = x + L e,        x[k+1|k] = A x + K e + B u
"""

import math
from typing import Any

from numba import types
from numba.extending import overload

from systems._support.jit import INLINED, inline, kernel, pasted
from systems._support.linalg import Array

from .layout import (
    ABSENT,
    FAULTS,
    GAP,
    HELD,
    LOGLIK,
    OVERFLOW,
    PHASE,
    USED,
    filter_state,
    gain_row,
    position,
    stride_row,
)
from .measurement import all_finite
from .primitives import Size, copy, count, scratch, take
from .product import add, subtract

LARGEST_STRIDING = 8  # states; with more, one step already keeps the processor busy


def _stride(
    N: Any, M: Any, gains: Array, restart: int, k: int, x: Array, z: Array, u: Array, out: Array, t: int
) -> tuple[int, int]:
    """Four samples at a time, in lifted form. With few states a step mostly waits for the one before,
    and this waits a quarter as often. It leaves the last sample, and any four with a gap, to `follow`.
    """
    n, m, r = count(N), count(M), u.shape[1]
    if len(z) - t < 100 or gains.shape[1] < stride_row(gains[0], n, m, r).end:
        return t, k
    wide = N + N + N + N
    d, estimates, following = scratch(M + M + M + M), scratch(wide), scratch(N)
    while t + 4 < len(z):
        g, samples = stride_row(gains[k], n, m, r), take(z, t * m, (4 * m,))[0]
        if not g.plain[0]:
            for i in range(4 * m):
                d[i] = samples[i] - g.offset[i] if g.sampled[i] else 0.0
            samples = d
        add(N, following, None, samples, take(g.onward, n * n, (4 * m, n))[0])
        add(wide, estimates, None, samples, take(g.outputs, n * 4 * n, (4 * m, 4 * n))[0])
        if r:
            inputs, before = take(u, t * r, (4 * r,))[0], n + 4 * m
            add(N, following, following, inputs, take(g.onward, before * n, (4 * r, n))[0])
            add(wide, estimates, estimates, inputs, take(g.outputs, before * 4 * n, (4 * r, 4 * n))[0])
        add(N, following, following, x, take(g.onward, 0, (n, n))[0])
        if not abs(following[0]) < math.inf:  # any NaN or infinity reaches every entry, even through a zero
            break
        add(wide, take(out, t * n, (4 * n,))[0], estimates, x, take(g.outputs, 0, (n, 4 * n))[0])
        copy(x, following)
        t, k = t + 4, k + 4
        while k >= len(gains):
            k -= len(gains) - restart
    return t, k


def _stride_if_small(*arguments: Any) -> Any:
    """`_stride` for a small fixed size. Choosing by type spares the other sizes its compilation."""


@overload(_stride_if_small, strict=False, jit_options=INLINED)
def _choose(N, M, gains, restart, k, x, z, u, out, t):  # type: ignore[no-untyped-def]
    small = isinstance(N, types.BaseTuple) and len(N) <= LARGEST_STRIDING
    return _stride if small else lambda N, M, gains, restart, k, x, z, u, out, t: (t, k)


@inline
def follow(
    N: Size, M: Size, gains: Array, restart: int, k: int, state: Array,
    z: Array, u: Array, out: Array, t: int, skip: bool, scoring: bool,
) -> tuple[int, int]:  # fmt: skip
    """Go from sample t and row k of `gains`, which repeats from row `restart`. Return the t and k reached.

    It stops before an innovation that is over its limit or NaN, unless `skip` lets a gap pass.
    """
    n, m, r = count(N), count(M), u.shape[1]
    s = filter_state(state, n, m, r)
    x, driven = scratch(N), scratch(N)
    d, e, white = scratch(M), scratch(M), scratch(M)
    copy(x, s.x)
    first, loglik = t, 0.0
    if not scoring:
        t, k = _stride_if_small(N, M, gains, restart, k, x, z, u, out, t)
    while t < len(z):
        g = gain_row(gains[k], n, m, r)
        for i in range(m):
            d[i] = z[t, i] - g.offset[i] if g.sampled[i] else 0.0
        if r:
            subtract(M, d, d, u[t], g.Dt)
        subtract(M, e, d, x, g.Ct)
        usual = True
        for i in range(m):
            usual &= abs(e[i]) <= g.limit[i]  # one test catches gaps, infinities and outliers
        if not usual:
            usual = skip
            for i in range(m):
                e[i] = e[i] if z[t, i] == z[t, i] else 0.0
                usual &= abs(e[i]) <= g.limit[i]
            if not usual:
                break
        if scoring:
            add(M, white, None, e, g.Tt)
            squares = 0.0
            for i in range(m):
                squares += white[i] * white[i]
            loglik += g.constant[0] - squares / 2
        else:
            add(N, out[t], x, e, g.Lt)
        add(N, driven, None, x, g.At)
        if r:
            add(N, driven, driven, u[t], g.Bt)
        add(N, x, driven, e, g.Kt)
        t += 1
        if t == len(z):
            for i in range(m):
                s.e[i], s.status[i] = e[i], USED if g.sampled[i] and z[t - 1, i] == z[t - 1, i] else ABSENT
        k = k + 1 if k + 1 < len(gains) else restart
    if t > first:
        copy(s.x, x)
        s.head[LOGLIK] += loglik
    return t, k


@pasted
def overflow(N: Size, M: Size, state: Array, steps: int) -> int:
    """A fault for the chunk's last row if x has overflowed, which gaps hide from the innovations; else 0."""
    n, m = count(N), count(M)
    return 0 if all_finite(filter_state(state, n, m, 0).x, n) else (steps - 1) * m * FAULTS + OVERFLOW


@kernel
def steady(N: Size, M: Size, gains: Array, state: Array, z: Array, u: Array, out: Array, skip: bool) -> int:
    t, k = follow(N, M, gains, 0, position(state[PHASE], len(gains)), state, z, u, out, 0, skip, False)
    state[PHASE] = k
    return t * count(M) * FAULTS + GAP if t < len(z) else overflow(N, M, state, len(z))


@kernel
def steady_step(gains: Array, state: Array, z: Array, u: Array, out: Array) -> bool:
    """One ordinary sample, with few arguments to unpack. False, with nothing changed, for any other."""
    if state[HELD]:
        return False
    n, m, k = len(out), len(z), position(state[PHASE], len(gains))
    rows = take(z, 0, (1, m))[0], take(u, 0, (1, len(u)))[0], take(out, 0, (1, n))[0]
    t, k = follow(n, m, gains, 0, k, state, rows[0], rows[1], rows[2], 0, False, False)
    state[PHASE] = k
    return t == 1


@kernel
def bank(
    N: Size, M: Size, gains: Array, restart: int, k: int, start: Array, state: Array,
    z: Array, u: Array, out: Array, skip: bool, reached: Array,
) -> None:  # fmt: skip
    """Many series through the same gains. `reached` gets the number of samples that each one took."""
    for i in range(len(z)):
        copy(state, start)
        reached[i] = follow(N, M, gains, restart, k, state, z[i], u[i], out[i], 0, skip, False)[0]
        if overflow(N, M, state, 1):
            reached[i] = 0
