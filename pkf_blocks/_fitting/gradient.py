"""The log-likelihood of one record as a function of a model's matrices, with its exact gradient."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dtrtri

from systems import PeriodicSystem
from systems._support.linalg import Array, diagonal, factor
from systems._support.stacks import compact

from .._kernels import gradient as kernels
from .._kernels import stationary

Indices = NDArray[np.int64]

# The most values stored for the backward pass. A longer record is filtered twice, from checkpoints.
_TRACE = 2**22
_WIDE_PRIOR = 1e3  # a prior with so many times the variance that the data suggest is kept out of P
_UNDETERMINED = 1e-20  # of a diffuse state's information, the share that the others do not explain


class Matrices(NamedTuple):
    """A model as the map from x[k] and (u[k], 1) to (z[k], x[k+1]). The others are views of `flat`."""

    flat: Array
    F: Array  # [C; A]
    J: Array  # the covariance of (v, G w)
    H: Array  # [D offset; B 0]
    P0: Array  # the part of the prior's covariance that depends on the parameters; empty if none does

    @classmethod
    def over(cls, flat: Array | None, p: int, n: int, m: int, r: int) -> "Matrices":
        """Views of `flat`, or of zeros."""
        q = m + n
        flat = np.zeros(p * q * (n + q + r + 1)) if flat is None else flat
        a, b = p * q * n, p * q * (n + q)
        c = b + p * q * (r + 1)
        F, J, H = flat[:a].reshape(p, q, n), flat[a:b].reshape(p, q, q), flat[b:c].reshape(p, q, r + 1)
        return cls(flat, F, J, H, flat[c:].reshape(-1, n) if len(flat) > c else flat[c:])

    def with_prior(self, P0: Array) -> "Matrices":
        (p, q, n), r = self.F.shape, self.H.shape[2] - 1
        return self.over(np.append(self.flat, P0), p, n, q - n, r)

    @classmethod
    def of(cls, model: PeriodicSystem, own_R: bool = True) -> "Matrices":
        (p, m, r), G = model.D.shape, compact(model.G)
        _, F, J, H, _ = out = cls.over(None, p, G.shape[1], m, r)
        F[:, :m], F[:, m:], H[:, :m, r] = model.C, model.A, model.offset
        J[:, :m, :m], J[:, m:, m:] = model.R if own_R else 0, G @ compact(model.Q) @ G.mT
        if np.count_nonzero(model.N):
            J[:, m:, :m] = cross = G @ model.N
            J[:, :m, m:] = cross.mT
        if r:
            H[:, :m, :r], H[:, m:, :r] = model.D, model.B
        return out


class SplitPrior(NamedTuple):
    """The prior in the augmented form of de Jong, "The diffuse Kalman filter" (1991).

    The first state is ``x @ [b, 1]`` plus noise of covariance P. The entries of b are independent, with mean
    0 and a `precision` of 1 (a wide prior) or 0 (a diffuse one). Keeping them out of P preserves its digits.
    """

    x: Array
    P: Array | None  # None for the stationary covariance
    precision: Array

    @classmethod
    def split(cls, x0: Array, P0: Array | None, model: PeriodicSystem, z: Array) -> "SplitPrior":
        """Leave in P about the variance that one sample would leave. The split affects only round-off."""
        if P0 is None:
            return cls(x0[:, None], None, np.zeros(0))
        diffuse, information = np.isinf(diagonal(P0)), _information(model, z)
        P = np.where(diffuse | diffuse[:, None], 0.0, P0)
        root = np.zeros((len(P), 0))
        if (width := (diagonal(P) * information).max()) > _WIDE_PRIOR:
            root, P = factor(P) * math.sqrt(1 - 1 / width), P / width
            root = root[:, root.any(axis=0)]
        P += np.diag(np.divide(diffuse, information, np.zeros(len(P)), where=information > 0))
        x = np.column_stack([root, np.eye(len(P))[:, diffuse], x0])
        return cls(x, P, np.repeat([1.0, 0.0], [root.shape[1], diffuse.sum()]))


def _information(model: PeriodicSystem, z: Array) -> Array:
    """Roughly, the inverse variance (n,) that one of the first samples leaves in each state."""
    noise = np.full(z.shape[1], np.inf)
    for i, channel in enumerate(z.T):
        differences = np.abs(np.diff(channel[~np.isnan(channel)][:1000], 2))
        if len(differences := np.sort(differences[differences > 0])):
            noise[i] = differences[len(differences) // 2]
    sensitivity, transition = np.abs(model.C / noise[:, None]).max(axis=(0, 1)), np.eye(model.nstates)
    for k in range(1, model.nstates):
        if sensitivity.all():
            break
        transition = model.A[(k - 1) % model.period] @ transition
        sensitivity = np.where(
            sensitivity > 0,
            sensitivity,
            np.abs(model.C[k % model.period] @ transition / noise[:, None]).max(0),
        )
    return sensitivity**2


class Likelihood:
    """The log-likelihood of z (T, m), in which NaN is a gap, for models of one size.

    It is -inf for a model that has no stationary start when it needs one, that predicts a sample exactly,
    or under which the record does not determine the diffuse states. `dz` is the gradient with respect to z.
    """

    def __init__(
        self, z: Array, u: Array, phase: NDArray[np.intp], R: Array | None, prior: SplitPrior
    ) -> None:
        (steps, m), (n, w) = z.shape, prior.x.shape
        self._prior, self._first, self._count = prior, int(phase[0]), np.count_nonzero(~np.isnan(z))
        q, R = m + n, np.zeros((0, m, m)) if R is None else np.nan_to_num(R)
        length = min(steps, max(_TRACE // (q * (q + w)), math.isqrt(steps)))
        self.z, self.dz = np.array(z, order="C"), np.zeros(z.shape)
        rows = self.z, np.column_stack([u, np.ones(steps)]), R, phase.astype(np.int64), self.dz
        self._stretches = [
            [np.ascontiguousarray(part[k : k + length]) for part in rows] for k in range(0, steps, length)
        ]
        self._work = np.empty((q, w)), np.empty((q, q))
        self._tall, self._wide, self._row = np.empty((q, n)), np.empty((n, q)), np.empty(w)
        self._trace = [np.zeros((length, *shape)) for shape in ((m, w), (m, q), (n, w), (n, n))]
        self._entries = np.empty((q * n, 2))  # where the kernels list the entries of F that are not zero
        self._selected: dict[bytes, tuple[Indices, Indices, Array, Array]] = {}
        self._above, self._identity = 1.0 - np.tri(w), np.eye(w)
        self._U = np.diag(np.append(prior.precision, 0.0))

    def _select(self, moving: bool | NDArray[np.bool_]) -> tuple[Indices, Indices, Array, Array]:
        """The rows and columns of F whose gradient is wanted, and room for those rows of each x and P."""
        if isinstance(moving, np.ndarray):
            rows, columns = (np.flatnonzero(moving.any(axis=axis)).astype(np.int64) for axis in (1, 0))
        else:
            rows, columns = (np.arange(size if moving else 0, dtype=np.int64) for size in self._tall.shape)
        length, count = len(self._trace[0]), len(columns)
        xs, Ps = (
            part.reshape(-1)[: length * count * part.shape[2]].reshape(length, count, part.shape[2])
            for part in self._trace[2:]
        )
        return rows, columns, xs, Ps

    def _forward(self, model: Matrices, stretch: list[Array], state: list[Array], *kept: Any) -> float:
        work = *self._work, self._tall, self._wide, self._row, self._entries
        return float(kernels.forward(*model[1:4], *stretch[:4], *state, *work, *self._trace[:2], *kept))

    def __call__(
        self, model: Matrices, slope: bool = True, moving: bool | NDArray[np.bool_] = True
    ) -> tuple[float, Array | None]:
        """The value and, if `slope`, the gradient laid out as `model.flat`.

        That of F is right only where `moving`, which may be a mask (m + n, n). An entry costs n a step.
        """
        (x, P, _), (p, q, n), w = self._prior, model.F.shape, len(self._U)
        wanted = moving if slope else False
        if (key := np.asarray(wanted).tobytes()) not in self._selected:
            self._selected[key] = self._select(wanted)
        m, (rows, *kept) = q - n, self._selected[key]
        if P is None:
            A, X, work = model.F[:, m:].copy(), np.empty((p, n, n)), np.empty((4, n, n))
            if not stationary.solve(A, model.J[:, m:, m:].copy(), self._first, X, work):
                return -np.inf, None
            P = X[self._first]
        elif model.P0.size:
            P = P + model.P0
        state, starts, total = [x.copy(), P.copy(), self._U.copy()], [], self._count * math.log(2 * math.pi)
        for stretch in self._stretches:
            starts.append([part.copy() for part in state] if stretch is not self._stretches[-1] else [])
            total += self._forward(model, stretch, state, *kept)
        U, mix = state[2], None
        total += U[-1, -1]
        if w > 1:  # integrate b out: add the log determinant of its information
            pivots, above = U.diagonal().tolist()[:-1], U * self._above
            explained = U.diagonal().dot(above * above).tolist()
            if not all(pivot > _UNDETERMINED * part for pivot, part in zip(pivots, explained, strict=False)):
                return -np.inf, None
            total += sum(map(math.log, pivots))
            mix = dtrtri(above + self._identity, unitdiag=1)[0] / np.sqrt([*pivots, 1.0])
        if not math.isfinite(total):
            return -np.inf, None
        if not slope:
            return -total / 2, None

        found = Matrices.over(None, p, n, m, model.H.shape[2] - 1)
        Ft, r, M = model.F.mT.copy(), np.zeros((n, w)), np.zeros((n, n))
        for stretch, start in zip(self._stretches[::-1], starts[::-1], strict=True):
            if start:
                self._forward(model, stretch, start, *kept)
            (z, u, _, phase, dz), (errors, links), (columns, xs, Ps) = stretch, self._trace[:2], kept
            if mix is not None:
                errors = errors.reshape(-1, w).dot(mix).reshape(errors.shape)
                xs = xs.reshape(-1, w).dot(mix).reshape(xs.shape) if xs.size else xs
            trace = errors, links, rows, columns, xs, Ps
            scratch = *self._work, self._wide, self._tall, self._entries
            kernels.backward(Ft, z, u, phase, *trace, r, M, *scratch, *found[1:4], dz)
        if self._prior.P is None:
            dA, dW = np.zeros((2, p, n, n))
            stationary.adjoint(A, X, self._first, M, dA, dW, work)
            found.F[:, m:] += 2 * dA
            found.J[:, m:, m:] += dW
        return -total / 2, found.with_prior(M).flat if model.P0.size else found.flat
