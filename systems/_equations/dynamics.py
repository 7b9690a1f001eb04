"""One step of a nonlinear model, discrete or continuous, on plain arrays."""

from contextlib import suppress

import numpy as np

from .._support.linalg import Array
from . import flows
from .functions import PlantError, VectorFunction, wrapped


class Dynamics:
    """x[k+1] = (f, or its flow)(x[k], u[k]) + w[k] and z[k] = h(x[k], u[k]) + v[k].

    A step starts at the time t in some `phase`, and lasts `interval`. `Q` is the covariance of w in each
    phase for a step of `dt`. A continuous plant may have the spectral `density` of a white noise instead.
    """

    def __init__(
        self,
        f: VectorFunction,
        h: VectorFunction,
        dt: float,
        continuous: bool,
        Q: Array,
        density: Array | None,
    ) -> None:
        self.f, self.h, self.dt, self.continuous, self.Q, self.density = (
            f,
            h,
            dt,
            continuous,
            list(Q),
            density,
        )
        self._no_noise = np.zeros(Q.shape[1:])

    def advance(self, t: float, interval: float, points: Array, u: Array) -> Array:
        """The next state of each row of `points`, without noise."""
        if self.continuous:
            return flows.advance(self.f, t, interval, points, u)
        return self.f.at_each(t, points, u)

    def linearised(
        self, t: float, interval: float, phase: int, x: Array, u: Array, P: Array
    ) -> tuple[Array, Array, Array]:
        """The next state without noise, its Jacobian, and the covariance of w. P is that of x."""
        if not self.continuous:
            value, A = self.f.linearised(t, x, u, P)
            return value, A, self.Q[phase]
        W = self._no_noise if self.density is None else self.density[phase]
        value, A, Q = flows.advance_linearised(self.f, t, interval, x, u, P, W)
        return value, A, self.noise(t, interval, phase, x, u, P) if self.density is None else Q

    def noise(self, t: float, interval: float, phase: int, x: Array, u: Array, P: Array) -> Array:
        """The covariance of w alone. Without a density, it is in proportion to the interval."""
        if self.density is not None:
            return self.linearised(t, interval, phase, x, u, P)[2]
        return self.Q[phase] if interval == self.dt else self.Q[phase] * (interval / self.dt)

    def wraps_state(self, i: int, t: float, x: Array, u: Array) -> bool:
        """Whether a discrete f wraps state i: it follows a small change, but not one of 2 pi."""
        with suppress(PlantError):
            if not self.continuous:
                points = x + np.outer([0, 0.01, 2 * np.pi], np.eye(len(x))[i])
                here, nudged, turned = self.f.at_each(t, points, u)[:, i]
                return bool(abs(turned - here) < 1e-9 and abs(wrapped(nudged - here) - 0.01) < 0.005)
        return False

    @np.errstate(all="ignore")
    def output_reads_input(self, x: Array, deviations: Array, r: int) -> bool:
        """Whether h depends on u, as far as some trials near x show. If all of them fail, it may."""
        pattern, tried = np.cos(2.4 * np.arange(max(len(x), r)) + 0.7), False
        for size in (0.0, 0.3, -0.3) if r else ():
            t, point = abs(size) * self.dt, x + size * deviations * pattern[: len(x)]
            try:
                usual = self.h.at(t, point, np.zeros(r))
            except PlantError:
                continue
            with suppress(PlantError):
                inputs = np.outer([1, -1, 1e6, -1e6], pattern[:r])
                if all((self.h.at(t, point, u) == usual).all() for u in inputs):
                    tried = True
                    continue
            return True
        return r > 0 and not tried
