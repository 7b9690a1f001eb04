"""The limits of an actuator, as a stage."""

from systems._support.jit import Size, Vector
from systems._support.levels import kernel


@kernel(seconds=0.3)
def clip(
    _: Size, __: Size, ___: Size, limits: Vector, state: Vector, z: Vector, u: Vector, out: Vector,
    work: Vector, steps: int, mode: int,
) -> int:  # fmt: skip
    """`limits` holds each channel's lowest value, and then its highest. NaN passes, and `out` may be z."""
    m = len(limits) // 2
    for t in range(steps):
        for i in range(m):
            value, low, high = z[t * m + i], limits[i], limits[m + i]
            out[t * m + i] = low if value < low else high if value > high else value
    return 0
