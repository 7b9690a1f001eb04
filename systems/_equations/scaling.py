"""Scales that follow a model's units, so that solvers and tolerances need not."""

import numpy as np

from .._support.linalg import Array, diagonal, nonzero

SLOW = 0.1  # a state whose `own_change` is less than this adds up its inputs over many steps


def natural_scales(A: Array, C: Array, W: Array, R: Array) -> tuple[Array, Array]:
    """A typical size for each state and each channel, as powers of two.

    Changing the unit of a state or channel changes its scale alike. Variances are passed along the
    couplings of A and C as sums of squares, which cannot cancel.
    """
    coupling, view = np.mean(A**2, axis=0), np.mean(C**2, axis=0)
    state, noise = np.abs(diagonal(W)).mean(axis=0), diagonal(R).mean(axis=0)
    n = len(state)
    while (reached := (state == 0) & (coupling @ state > 0)).any():
        state = np.where(reached, coupling @ state, state)
    damped = coupling / np.abs(np.linalg.eigvals(coupling)).max(initial=1.0)
    for _ in range(n):
        state = np.maximum(state, damped @ state)

    # A state that no noise reaches gets the size at which it would be noticed.
    channel = view @ state + noise
    while (unset := state == 0).any():
        noticed = view.T @ ((channel > 0) / nonzero(channel)) + coupling.T @ (~unset / nonzero(state))
        guess = (noticed > 0) / nonzero(noticed) if noticed[unset].any() else coupling @ state
        if not guess[unset].any():
            guess[np.argmax(unset)] = 1.0
        state = np.where(unset, guess, state)
        channel = np.where(channel == 0, view @ state, channel)
    return _power_of_two(state), _power_of_two(nonzero(channel))


def own_change(A: Array) -> Array:
    """The share of itself by which each state changes in a step, on average: |A[i, i] - 1|."""
    return np.abs(diagonal(A) - 1).mean(axis=0)


def built_up(A: Array) -> Array:
    """How much larger each state grows than one step shows, for A in its natural scales."""
    if (coarse := in_long_strides(A, np.eye(A.shape[1])[None])) is None:
        return np.ones(A.shape[1])
    return _power_of_two(np.maximum((coarse[1] ** 2).sum(axis=2).mean(axis=0), 1))


@np.errstate(all="ignore")
def in_long_strides(A: Array, B: Array) -> tuple[Array, Array] | None:
    """(A, B) with its steps joined in pairs, until no more states lose their own past; None if none is slow.

    The states of a plant that is sampled fast add up their inputs over many steps, so one step says little
    of their sizes. The new B spans what a stride can reach. Nothing here depends on the states' units.
    """
    coarse, slow = None, own_change(A) < SLOW
    if not slow.any():
        return None
    B = np.concatenate([np.broadcast_to(B, (len(A), *B.shape[1:])), 0 * A], axis=2)
    for _ in range(32):
        even = len(A) // 2 * 2
        first, second, rest = slice(0, even or 1, 2), slice(bool(even), None, 2), slice(even or 1, None)
        pairs = np.concatenate([A[second] @ B[first], B[second]], axis=2)
        B = np.concatenate([np.asarray(np.linalg.qr(M.mT, mode="r")).mT for M in (pairs, B[rest])])
        A = np.concatenate([A[second] @ A[first], A[rest]])
        if not (np.abs(diagonal(A)).max() < 100 and np.abs(B).max() < 1e140):
            break
        if (left := slow & (own_change(A) > 0.5)).any():
            coarse, slow = (A, B), slow & ~left
            if not slow.any():
                break
    return coarse


def state_scales(A: Array, W: Array, C: Array | None = None) -> Array:
    """The size that each state reaches when noise of covariance W has driven it for long."""
    C = A[:, :0] if C is None else C
    scale = natural_scales(A, C, W, np.zeros((1, C.shape[1], C.shape[1])))[0]
    return scale * built_up(rescaled(A, scale, scale))


def _power_of_two(variance: Array) -> Array:
    return 2.0 ** np.round(np.log2(np.clip(variance, 1e-280, 1e280)) / 2)


def rescaled(M: Array, rows: Array, columns: Array) -> Array:
    """A map from signals measured in units of `columns` to signals in units of `rows`."""
    return M / rows[:, None] * columns


def in_natural_units(A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array, Array, Array]:
    """The same system in units that give its states, outputs and inputs a size of about one."""
    for _ in range(3):  # the strongest input sets the states' sizes, and the others are then raised to match
        state, channel = natural_scales(A, C, B @ B.mT, D @ D.mT)
        A, B = rescaled(A, state, state), B / state[:, None]
        C, D = rescaled(C, channel, state), D / channel[:, None]
        effect = np.abs(np.concatenate([B, D], axis=1)).max(axis=(0, 1), initial=0)
        effect = _power_of_two(nonzero(effect) ** 2)
        B, D = B / effect, D / effect
    return A, B, C, D
