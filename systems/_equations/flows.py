"""What dx/dt = f(t, x, u) + w does over one interval, with u held and w white of density W.

Along the path, with J = df/dx, the transition matrix and the noise that it gathers follow::

    dPhi/dt = J Phi          dQ/dt = J Q + Q J' + W

An interval between samples usually takes a step or a few of Dormand and Prince's method of order 5, for
which SciPy's solvers cost ten times more to start than to run. Any other interval, long or stiff, goes to
`paths.follow` and `transition.varying`.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import RK45, OdeSolution

from .._support.errors import ModelError
from .._support.linalg import EPS, Array, nonzero, outer
from . import transition
from .functions import PlantError, VectorFunction
from .paths import IntegrationError, Rate, follow, is_stiff, state_accuracy

_TOLERANCE = 1e-8  # of the estimate of a step's error, which is that of order 4
_MOST_STEPS = 100  # that are left in an interval, or else the general solvers are cheaper
_REACH = 0.1  # a step that meets the tolerance is about this long, in units of the fastest motion
_WEIGHTS, _NODES = np.vstack([np.pad(RK45.A, ((0, 0), (0, 1))), RK45.B]), [*RK45.C.tolist(), 1.0]


def _clock(t: float, h: float) -> Callable[[float], float]:
    """From the time since t to the plant's own, kept inside the interval so that a jump at an end is not."""
    edge = min(8 * EPS * (abs(t) + h), h / 4)
    return lambda elapsed: t + min(max(elapsed, edge), h - edge)


def _dormand_prince(
    rate: Rate, y: Array, slope: Array, h: float, step: float, allowed: Callable[[Array, Array], Array]
) -> Array | None:
    """y after the time h, or None if that would take too many steps.

    `slope` is the rate at the start. `allowed(y, change)` is the error that each entry may have.
    """
    slopes, elapsed = np.empty((7, y.size)), 0.0
    slopes[0] = slope.ravel()
    for _ in range(2 * _MOST_STEPS):
        if (left := h - elapsed) > _MOST_STEPS * step:
            break
        step = left / math.ceil(left / step - 0.05)
        weights = step * _WEIGHTS
        try:
            for i in range(1, 7):
                after = y + weights[i, :i].dot(slopes[:i]).reshape(y.shape)
                slopes[i] = rate(elapsed + _NODES[i] * step, after).ravel()
            change = step * np.abs(slopes).max(axis=0).reshape(y.shape)
            error = step * (np.abs(RK45.E @ slopes) / (allowed(after, change).ravel() + 1e-300)).max()
        except PlantError:  # a step that is too long may leave the plant's domain
            error = math.inf
        if error <= 1:
            if step == left:
                return after
            y, slopes[0], elapsed = after, slopes[6], elapsed + step
        step *= min(5.0, max(0.2, 0.9 * (error + 1e-10) ** -0.2)) if error < math.inf else 0.2
    return None


def path_from(
    f: VectorFunction, t: float, h: float, x: Array, u: Array, J: Array, sizes: Array
) -> OdeSolution:
    """The whole path, against the time since t. J is the Jacobian near x, and `sizes` those of the states."""
    clock, faults = _clock(t, h), list[PlantError]()

    def rate(elapsed: float, x: Array) -> Array:
        try:
            return f.at(clock(elapsed), x, u)
        except PlantError as fault:  # the solver then tries a shorter step
            if np.isfinite(x).all():
                faults[:] = [fault]
            return np.full(len(x), np.nan)

    try:
        accuracy = state_accuracy(J, sizes + np.abs(f.at(clock(0), x, u)) / (1 / h + np.abs(J.diagonal())), h)
        return follow(rate, x, h, accuracy, is_stiff(J, h))
    except IntegrationError as stall:
        cause = (
            f"There {faults[0]}"
            if faults
            else "The state may run off to infinity there, or chatter at a jump such as sign(v), which "
            "tanh(v / v0) would smooth."
        )
        fault = f.fault(f"cannot be integrated past t = {t + stall.time:.9g}, starting", t, x)
        raise PlantError(f"{fault} {cause}") from faults[0].__cause__ if faults else None


@np.errstate(all="ignore")
def advance(
    f: VectorFunction, t: float, h: float, points: Array, u: Array, tolerance: float = _TOLERANCE
) -> Array:
    """Where each row of `points` is after the time h. They share their steps, so differences are smooth."""
    if h == 0:
        return points
    clock, spread = _clock(t, h), np.ptp(points, axis=0)

    def rate(elapsed: float, points: Array) -> Array:
        return f.at_each(clock(elapsed), points, u)

    def allowed(points: Array, change: Array) -> Array:
        return tolerance * (change + 0.01 * spread) + EPS * np.abs(points)

    ends = _dormand_prince(rate, points, rate(0.0, points), h, h, allowed)
    if ends is None:
        J, sizes = f.linearised_near(clock(0), points[0], u, spread)[1], np.abs(points).max(axis=0)
        ends = np.array([path_from(f, t, h, x, u, J, sizes)(h) for x in points])
    return ends


@np.errstate(all="ignore")
def advance_linearised(
    f: VectorFunction, t: float, h: float, x: Array, u: Array, P: Array, W: Array
) -> tuple[Array, Array, Array]:
    """x after the time h, with Phi and Q. Errors are judged against P, the covariance of x."""
    n, clock, deviations = len(x), _clock(t, h), np.sqrt(np.abs(P.diagonal()))
    if h == 0:
        return x.copy(), np.eye(n), np.zeros((n, n))
    value, J, nearby = f.linearised_near(clock(0), x, u, np.sqrt(deviations**2 + h * W.diagonal()))

    def slope(y: Array, value: Array, J: Array) -> Array:
        """The rows of y are x, Phi' and Q."""
        dy = y.dot(J.T)
        dQ = dy[n + 1 :]
        dy[0], dQ[...] = value, dQ + dQ.T + W
        return dy

    def allowed(y: Array, change: Array) -> Array:
        later = deviations @ np.abs(y[1 : n + 1]) + np.sqrt(np.abs(y[n + 1 :].diagonal()))
        floor = 1e-3 * deviations  # so that a mode which has died away is not followed for ever
        sizes = np.concatenate(
            [change[:1] + 0.01 * later, (later + floor) / deviations[:, None], outer(later + floor)]
        )
        sizes[0] += EPS / _TOLERANCE * np.abs(y[0])
        return _TOLERANCE * np.fmin(sizes, np.inf)  # a state that is known exactly has no say

    speed = math.sqrt(np.abs(J * J.T).sum())  # about the largest eigenvalue, in any units
    if speed * h < 0.4 * _REACH * _MOST_STEPS:
        y = np.eye(2 * n + 1, n, -1)
        y[0] = x
        first = h / math.ceil(speed * h / _REACH + 1e-9)
        end = _dormand_prince(
            lambda elapsed, y: slope(y, *nearby(clock(elapsed), y[0])),
            y,
            slope(y, value, J),
            h,
            first,
            allowed,
        )
        if end is not None:
            return end[0], end[1 : n + 1].T, end[n + 1 :]
    return _collocated(f, t, h, x, u, J, W)


def _collocated(
    f: VectorFunction, t: float, h: float, x: Array, u: Array, J: Array, W: Array
) -> tuple[Array, Array, Array]:
    path, clock = path_from(f, t, h, x, u, J, np.abs(x)), _clock(t, h)
    # A deviation says nothing of how far the state moves, or of how large the terms are that cancel in f.
    sizes = 10 * nonzero(np.abs(path(np.linspace(0, h, 5))).max(axis=1))
    slopes = f.linearised_near(clock(0), x, u, sizes)[2]

    def coefficients(_: NDArray[np.intp], times: Array) -> transition.Matrices:
        F = np.array(
            [
                slopes(clock(s), point)[1].copy()
                for s, point in zip(times.tolist(), path(times).T, strict=True)
            ]
        )
        return F, F[:, :, :0], np.broadcast_to(W, F.shape)

    try:
        typical = J[None], J[None, :, :0], W[None]
        Phi, _, Q = transition.varying(coefficients, np.zeros(1), np.array([h]), typical, _TOLERANCE)
    except PlantError:
        raise
    except ModelError as error:
        raise f.fault(
            f"cannot be integrated with its derivatives for the time {h:g}, starting", t, x
        ) from error
    return path(h), Phi[0], Q[0]
