"""The infinite part of a covariance."""

from typing import NamedTuple

import numpy as np

from systems._support.linalg import Array

from .._kernels.roots import exact_product


class Unknown(NamedTuple):
    """infinity Z' metric Z, or a stack of them. A row of Z is a direction that no sample has determined."""

    Z: Array
    metric: Array

    def independent(self) -> Array:
        """Rows whose metric is the identity."""
        return np.linalg.cholesky(self.metric).T @ self.Z


def with_unknown(P: Array, unknown: Unknown | None, C: Array | None = None) -> Array:
    """The finite part P joined to the infinite one. With C, P is that of C x and `unknown` that of x."""
    if unknown is None or not unknown.Z.size:
        return P
    Z = unknown.Z if C is None else exact_product(unknown.Z, C.mT)
    Z = Z / np.where(Z.any(axis=-2), np.abs(Z).max(axis=-2), 1.0)[..., None, :]
    shared = exact_product(Z.mT, exact_product(unknown.metric, Z))
    shared = np.tril(shared) + np.tril(shared, -1).mT
    return np.where(shared != 0, np.copysign(np.inf, shared), P)
