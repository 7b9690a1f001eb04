"""How the square-root filter passes through an ill-conditioned P, as it does after a diffuse start.

A week of daily samples does determine three yearly harmonics, but only with variances near 1e25. The
estimates are then near 1e13, and their round-off would stay long after they had shrunk. So the filter keeps
its square roots meanwhile, and defers adding up the mean: x = base + F' means, where `means` are those of
the sources, and are of the size of the data. The reflections that mix the sources mix their means too.
"""

from typing import NamedTuple

from systems._support.jit import llvm_inline, out_of_line
from systems._support.linalg import Array

from .primitives import copy, dot, take, view
from .roots import reflect

# The slots of DeferredMean.head.
# Samples for which P still counts as ill-conditioned. It is set when a channel reads an infinite variance, or
# a small difference of large ones.
ILL_CONDITIONED_STEPS = 0
MEAN_DEFERRED = 1  # 1 while `base` and the means are in use
CANCELLING = 1e3  # the ratio of a sum of variances to what is left of it, from which digits count as lost


class DeferredMean(NamedTuple):
    """Part of the filter's state. While it is all zero, nothing is deferred and x is the mean."""

    head: Array
    base: Array  # x less the part that the means give
    means: Array  # of the rows of the array, so that those of F start at 1
    whole: Array  # those three as one vector
    before_correction: Array  # between the halves, what that was before the correction
    end: int


@llvm_inline
def deferred_state(state: Array, start: int, n: int) -> DeferredMean:
    head, at = take(state, start, (2,))
    base, at = take(state, at, (n,))
    means, at = take(state, at, (3 * n + 1,))
    whole = take(state, start, (at - start,))[0]
    before_correction, at = take(state, at, (at - start,))
    return DeferredMean(head, base, means, whole, before_correction, at)


@out_of_line
def reflect_means(means: Array, first: int, column: Array, spare: Array) -> None:
    """What `reflect` will do to the sources from `first` on. `column` is kept."""
    count = len(column)
    copy(view(spare, 0, (count,)), column)
    reflect(1, view(means, first, (count, 1)), view(spare, 0, (count,)))


@llvm_inline
def defer_innovation(means: Array, Fc: Array, e: float, limit: float, spare: Array) -> float:
    """Let the means take up a channel's innovation e from the base. Return what is left for the base.

    Fc holds the channel's weights on the sources, its own noise first. If e^2 is over `limit`, the mean of
    that noise would be the larger number, so the base takes e after all.
    """
    if e * e < limit:
        means[0], e = -e / Fc[0], 0.0
    reflect_means(means, 0, Fc, spare)
    return e


@out_of_line
def cancellation_in(rows: Array, c: Array, weights: Array) -> float:
    """By how much the terms of c x outweigh their sum, in variance, given its `weights` on the sources."""
    terms = 0.0
    for i in range(len(rows)):
        for j in range(len(c)):
            terms += (rows[i, j] * c[j]) ** 2
    return terms / dot(weights, weights) if terms > 0 else 0.0


@out_of_line
def is_ill_conditioned(F: Array) -> bool:
    """Whether the earlier states all but determine one. F is triangular."""
    found = False
    for j in range(len(F)):
        variance = 0.0
        for i in range(j + 1):
            variance += F[i, j] * F[i, j]
        found |= variance > CANCELLING * F[j, j] * F[j, j]
    return found
