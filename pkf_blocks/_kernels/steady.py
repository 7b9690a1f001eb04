"""The filter with known gains. With d = z - offset - D u and e = d - C x::

    x[k|k] = x + L e,        x[k+1|k] = (A - K C) x + K d + B u

In this form the next state waits for one product only; all the rest overlaps with it.
"""

from systems._jit import inline, kernel
from systems._linalg import Array

from .layout import ABSENT, FAULTS, GAP, LOGLIK, PHASE, USED, filter_state, gain_row, position
from .primitives import Size, add, copy, count, scratch, subtract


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
    x, driven, following = scratch(N), scratch(N), scratch(N)
    d, e, white = scratch(M), scratch(M), scratch(M)
    copy(x, s.x)
    first, loglik = t, 0.0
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
            if not skip:
                break
            add(M, white, None, x, g.Ct)
            usual = True
            for i in range(m):
                if z[t, i] != z[t, i]:
                    d[i], e[i] = white[i], 0.0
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
        add(N, driven, None, d, g.Kt)
        if r:
            add(N, driven, driven, u[t], g.Bt)
        add(N, following, driven, x, g.Ft)
        copy(x, following)
        t += 1
        if t == len(z):
            for i in range(m):
                s.e[i], s.status[i] = e[i], USED if g.sampled[i] and z[t - 1, i] == z[t - 1, i] else ABSENT
        k = k + 1 if k + 1 < len(gains) else restart
    if t > first:
        copy(s.x, x)
        s.head[LOGLIK] += loglik
    return t, k


@kernel
def steady(N: Size, M: Size, gains: Array, state: Array, z: Array, u: Array, out: Array, skip: bool) -> int:
    t, k = follow(N, M, gains, 0, position(state[PHASE], len(gains)), state, z, u, out, 0, skip, False)
    state[PHASE] = k
    return 0 if t == len(z) else t * count(M) * FAULTS + GAP


@kernel
def bank(
    N: Size, M: Size, gains: Array, restart: int, k: int, start: Array, state: Array,
    z: Array, u: Array, out: Array, skip: bool, reached: Array,
) -> None:  # fmt: skip
    """Many series through the same gains. `reached` gets the number of samples that each one took."""
    for i in range(len(z)):
        copy(state, start)
        reached[i] = follow(N, M, gains, restart, k, state, z[i], u[i], out[i], 0, skip, False)[0]
