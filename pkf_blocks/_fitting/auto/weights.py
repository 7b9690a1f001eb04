"""Weighing the members by how well they forecast the end of the record."""

import numpy as np
from scipy.optimize import nnls

from systems._support.linalg import Array

_LEAST_WEIGHT = 0.03
_SHRINK = 1.0


def stacked(errors: Array, prior: Array, independent: float) -> Array:
    """The weights, positive and of sum 1, whose combination has the least squared errors (Breiman, "Stacked
    regressions", 1996).

    `errors` is (candidates, origins, steps), with NaN at gaps. Each horizon counts alike. The weights are
    drawn toward the `prior`, the more so the fewer `independent` forecasts the errors amount to.
    """
    errors = np.nan_to_num(errors)
    scale = np.sqrt((errors**2).sum(axis=1).min(axis=0))
    if not scale.any():
        return prior
    E = (errors[:, :, scale > 0] / scale[scale > 0]).reshape(len(prior), -1).T / np.sqrt(
        np.count_nonzero(scale)
    )
    pull, heavy = np.sqrt(_SHRINK / independent), 100.0
    rows = np.vstack([E, pull * np.eye(len(prior)), np.full(len(prior), heavy)])
    weights = nnls(rows, np.concatenate([np.zeros(len(E)), pull * prior, [heavy]]))[0]
    weights[weights < _LEAST_WEIGHT * weights.sum()] = 0.0
    return weights / weights.sum()
