"""What dx/dt = F(t) x + B(t) u + w does over an interval, with u held and w white of density W(t)::

A = Phi(h, 0)      B = integral of Phi(h, t) B(t) dt      Q = integral of Phi(h, t) W(t) Phi(h, t)' dt
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from .._support.errors import MAX_DENSE_ORDER, ModelError, check_limit
from .._support.linalg import EPS, Array, factor, nonzero, outer, symmetric
from .scaling import natural_scales, rescaled

Matrices = tuple[Array, Array, Array]
# F, B and W, stacked, at some times. The first argument says which interval each time is in.
Coefficients = Callable[[NDArray[np.intp], Array], Matrices]

_STAGES = 12
_MAX_STEPS = 100_000  # in one interval
_BATCH = 2**20  # entries of the collocation matrices that are solved at once


def _radau() -> Matrices:
    """Radau IIA on [0, 1]: 0 and its nodes, its matrix, and the last two Legendre terms of values there."""
    x = np.append(legendre.legroots([0] * (_STAGES - 1) + [-1, 1])[:-1], 1.0)
    integrals = legendre.legval(x, legendre.legint(np.eye(_STAGES), lbnd=-1)).T / 2
    matrix = integrals @ np.linalg.inv(legendre.legvander(x, _STAGES - 1))
    x = np.append(-1.0, x)
    return (x + 1) / 2, matrix, np.linalg.inv(legendre.legvander(x, _STAGES))[-2:]


_POINTS, _MATRIX, _TAIL = _radau()


def _state_scale(F: Array, W: Array) -> Array:
    return natural_scales(F, F[:, :0], W, W[:, :0, :0])[0]


@np.errstate(all="ignore")
def _in_own_units(A: Array, B: Array, Q: Array, scale: Array) -> Matrices:
    root = factor(symmetric(Q)) * scale[:, None]
    return rescaled(A, 1 / scale, 1 / scale), B * scale[:, None], root @ root.mT


def inset(steps: Array) -> Array:
    """How far inside an interval its plant is read, so that a jump at a sample time falls outside."""
    return np.minimum(1e-12 * steps.sum(), steps / 4)


def varying(
    coefficients: Coefficients, starts: Array, steps: Array, typical: Matrices, tolerance: float
) -> Matrices:
    """The matrices of every interval, by adaptive collocation.

    `typical` holds F, B and W at one time in each interval, and then at any other times.
    Phi(h, t) is followed from the end of the interval to its start, which makes B and Q quadratures.
    The method is L-stable, so a fast mode costs steps only until it has decayed.
    """
    p, (n, r), hidden = len(steps), typical[1].shape[1:], inset(steps)
    state = np.tile(np.eye(n), (p, 1, 1)), np.zeros((p, n, r)), np.zeros((p, n, n))
    if not n:
        return state
    cure = "Reduce the plant, or give one constant StateSpace for each interval."
    check_limit("The number of states of a plant that varies", n, MAX_DENSE_ORDER // 16, cure)
    scale = _state_scale(typical[0] * steps.mean(), typical[2] * steps.mean())

    def scaled(phases: NDArray[np.intp], before_end: Array) -> Matrices:
        h, edge = steps[phases, None], hidden[phases, None]
        times = starts[phases, None] + np.clip(h - before_end, edge, h - edge)
        found = coefficients(phases.repeat(len(_POINTS)), times.ravel())
        F, B, W = (M.reshape(times.shape + M.shape[1:]) for M in found)
        return rescaled(F, scale, scale), B / scale[:, None], W / outer(scale)

    speeds = np.abs(rescaled(typical[0][:p], scale, scale)).sum(axis=2).max(axis=1)
    phases, count = np.flatnonzero(steps), 1  # one interval goes first, so that a refusal comes early
    while len(phases):
        _march(scaled, phases[:count], steps, 4 / nonzero(speeds), state, tolerance)
        phases, count = phases[count:], 1 + _BATCH // (_STAGES * n) ** 2
    return _in_own_units(*state, scale)


def _march(
    coefficients: Coefficients,
    phases: NDArray[np.intp],
    steps: Array,
    first: Array,
    state: Matrices,
    tolerance: float,
) -> None:
    """Carry `state` across some intervals together, each with a step size of its own."""
    shortest = 1e-13 * steps.sum()  # a jump is located no better than the clock can tell
    done, h, checked = np.zeros_like(steps), np.maximum(first, shortest), np.zeros_like(steps)
    growth, attempts = np.full_like(steps, 4.0), 0
    while len(phases):
        rest = steps[phases] - done[phases]
        size = np.where(h[phases] > 0.9 * rest, rest, h[phases])
        values = coefficients(phases, done[phases, None] + size[:, None] * _POINTS)
        with np.errstate(all="ignore"):
            after, error = _step(*values, size, *(M[phases] for M in state))
        overflowed = ~np.isfinite(error) & (np.abs(state[0][phases]).max(axis=(1, 2)) > 1e100)
        error = np.fmin(error, 1e10) / tolerance + 1e-20
        good = (error <= 1) | (h[phases] <= shortest) | overflowed
        for M, new in zip(state, after, strict=True):
            M[phases[good]] = new[good]
        done[phases[good]] += size[good]
        h[phases] = np.maximum(size * np.clip(0.8 * error ** (-1 / _STAGES), 0.1, growth[phases]), shortest)
        growth[phases] = np.where(good, 4.0, 1.0)
        phases, attempts = phases[~(good & (size == rest) | overflowed)], attempts + 1
        if attempts % 1000 == 0:
            if (slow := (done - checked)[phases] < steps[phases] * 1000 / _MAX_STEPS).any():
                raise ModelError(
                    f"plant would need over {_MAX_STEPS:,} steps in interval {phases[slow][0]}: it is not a "
                    "smooth function of t there, or it oscillates too fast. Put a sample at each jump, or "
                    "use more intervals."
                )
            checked = done.copy()


def _step(
    F: Array, B: Array, W: Array, h: Array, Phi: Array, held: Array, Q: Array
) -> tuple[Matrices, Array]:
    """One step back in time, and the relative size of what its polynomials do not resolve.

    That is of order 12 in h, and the error of the step itself, for a smooth plant, of order 24.
    """
    count, _, n, _ = F.shape
    F, B, W = (h[:, None, None, None] * M for M in (F, B, W))
    # Phi[i] = Phi + sum over j of matrix[i, j] Phi[j] F[j], transposed and stacked.
    coupling = (_MATRIX[:, None, :, None] * F[:, None, 1:].transpose(0, 1, 4, 2, 3)).reshape(
        count, _STAGES * n, -1
    )
    stages = np.linalg.solve(np.eye(_STAGES * n) - coupling, np.tile(Phi.mT, (1, _STAGES, 1)))
    path: Array = np.concatenate([Phi[:, None], stages.reshape(count, _STAGES, n, n).mT], axis=1)
    inputs, noise = path @ B, path @ W @ path.mT
    held, Q = (M + _MATRIX[-1] @ part[:, 1:].swapaxes(1, 2) for M, part in ((held, inputs), (Q, noise)))

    def tail(values: Array) -> Array:
        return np.abs(_TAIL @ values.swapaxes(1, 2)).max(axis=2)

    def unresolved(values: Array, total: Array, axis: tuple[int, ...]) -> Array:
        size = np.maximum(np.abs(values).max(axis=1), np.abs(total)).max(axis=axis, keepdims=True)
        return (tail(values) / np.maximum(size, 1e-290)).max(axis=(1, 2), initial=0)

    entries = np.abs(F).max(axis=1)
    stiffness = entries.max(axis=(1, 2))
    # The last digits of a stiff F move the solution, and no shorter step would cure that.
    blur = 1 + np.minimum(1e10 * EPS * stiffness, 1e3)
    terms = (np.abs(path) @ np.abs(B)).max(axis=1), (np.abs(path) @ np.abs(W) @ np.abs(path).mT).max(axis=1)
    errors = [
        unresolved(path, Phi, (1, 2)) / blur,
        unresolved(inputs, np.abs(held) + 1e-4 * terms[0], (1,)) / blur,
        unresolved(noise, np.abs(Q) + 1e-4 * terms[1], (1, 2)) / blur,
        (tail(F) / (1 + entries + 1e-4 * stiffness[:, None, None])).max(axis=(1, 2)),
    ]
    return (path[:, -1], held, Q), np.max(errors, axis=0)
