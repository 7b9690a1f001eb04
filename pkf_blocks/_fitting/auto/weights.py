"""The weights of the members."""

import numpy as np
from scipy.optimize import nnls
from scipy.special import softmax

from systems._support.linalg import Array

_LEAST_WEIGHT = 0.03
_TIE, _TEMPERING = 8.0, 0.3  # see `by_likelihood`
_SHRINKAGE = 0.5  # in independent forecasts: what the belief in equal weights counts for


def by_likelihood(logliks: Array) -> Array:
    """Equal weights, but for a model that is far behind the most likely one.

    The likelihood judges one step ahead, and says little on which of two slopes will last. Where it is
    close, their average forecasts better than the more likely one.
    """
    return _without_small(softmax(_TEMPERING * np.minimum(logliks - logliks.max() + _TIE, 0.0)))


def by_errors(errors: Array, independent: float) -> Array:
    """The weights whose combination has the least squared errors (Breiman, "Stacked regressions", 1996).

    `errors` is (models, origins, steps), with 0 at gaps. Each horizon counts alike. The weights are drawn
    toward equal ones, the more so the fewer `independent` forecasts the errors amount to.
    """
    count, scale = len(errors), np.sqrt((errors**2).sum(axis=1).min(axis=0))
    E = (errors[:, :, scale > 0] / scale[scale > 0]).reshape(count, -1).T / np.sqrt(errors.shape[2])
    pull, heavy = np.sqrt(_SHRINKAGE / independent), 100.0  # the last row holds the sum at 1
    rows = np.vstack([E, pull * np.eye(count), np.full(count, heavy)])
    target = np.concatenate([np.zeros(len(E)), np.full(count, pull / count), [heavy]])
    return _without_small(nnls(rows, target)[0])


def _without_small(weights: Array) -> Array:
    kept = weights * (weights >= _LEAST_WEIGHT * weights.sum())
    return kept / kept.sum()
