"""The diffuse part of a covariance: the directions of the state whose variance is infinite."""

from typing import NamedTuple

import numpy as np

from systems._support.linalg import Array

from .._kernels.roots import exact_product


class DiffusePart(NamedTuple):
    """kappa Z' metric Z as kappa goes to infinity, or a stack of them.

    It is Durbin and Koopman's P_inf, in factors. A row of Z is a direction that no sample has determined.
    """

    Z: Array
    metric: Array

    def independent(self) -> Array:
        """Rows whose metric is the identity."""
        return np.linalg.cholesky(self.metric).T @ self.Z


def with_diffuse(P: Array, diffuse: DiffusePart | None, C: Array | None = None) -> Array:
    """The finite part P, with an infinity wherever the diffuse part is not zero.

    With C, P is the covariance of C x, and `diffuse` is still that of x.
    """
    if diffuse is None or not diffuse.Z.size:
        return P
    Z = diffuse.Z if C is None else exact_product(diffuse.Z, C.mT)
    Z = Z / np.where(Z.any(axis=-2), np.abs(Z).max(axis=-2), 1.0)[..., None, :]
    P_inf = exact_product(Z.mT, exact_product(diffuse.metric, Z))
    P_inf = np.tril(P_inf) + np.tril(P_inf, -1).mT
    return np.where(P_inf != 0, np.copysign(np.inf, P_inf), P)
