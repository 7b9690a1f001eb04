"""The parameters of a periodic ARMA fit: a value for each phase, or the terms of a Fourier series."""

from collections.abc import Mapping
from itertools import accumulate

import numpy as np

from systems import ModelError
from systems._support import fourier
from systems._support.errors import MAX_ELEMENTS, check_limit
from systems._support.linalg import Array

from .score import Parts

MAX_PARAMETERS = 3000  # the information matrix is dense, and is diagonalised in each round

Harmonics = fourier.Numbers | Mapping[str, fourier.Numbers]


def read_harmonics(harmonics: Harmonics, period: int) -> dict[str, list[int] | None]:
    """The harmonics of each part."""
    keys = Parts._fields
    if not isinstance(harmonics, Mapping):
        return dict.fromkeys(keys, fourier.numbers(harmonics, "harmonics", period))
    if not set(harmonics) <= set(keys):
        raise ModelError(f"harmonics may have the keys {', '.join(keys)}, but has {list(harmonics)}.")
    return {key: fourier.numbers(harmonics.get(key), f"harmonics[{key!r}]", period) for key in keys}


class Layout:
    """The map from a parameter vector to coefficients by phase: each column of a part is basis @ terms.

    Parameters run through ar, ma, variance and mean; within each, by column; within each column, by phase or
    term. The coefficients of r regressors for each of m channels come last.
    """

    def __init__(
        self, period: int, ar: int, ma: int, mean: bool, harmonics: Harmonics, m: int = 1, r: int = 0
    ) -> None:
        self.period, self.order, self.m, self.r = period, (ar, ma), m, r
        self.columns = (ar * m * m, ma, m * (m + 1) // 2, int(mean) * m)
        self.harmonics = read_harmonics(harmonics, period)
        self._terms = [
            None if each is None else fourier.terms(each, period) for each in self.harmonics.values()
        ]
        widths = [period if terms is None else len(terms) for terms in self._terms]
        widths = [width if count else 0 for width, count in zip(widths, self.columns, strict=True)]
        sizes = [width * count for width, count in zip(widths, self.columns, strict=True)]
        cure = "Lower the order, or ask for a few harmonics, as in harmonics=3."
        check_limit("The number of parameters", sum(sizes) + m * r, MAX_PARAMETERS, cure)
        check_limit("The table of harmonics", period * max(widths), MAX_ELEMENTS, cure)
        self.size, self.beta = sum(sizes) + m * r, slice(sum(sizes), None)
        self.places = [slice(end - size, end) for size, end in zip(sizes, accumulate(sizes), strict=True)]
        self.bases = Parts(*map(self._basis, self._terms, widths))
        self.by_phase_variance = self._terms[2] is None

    def _basis(self, terms: list[tuple[str, int]] | None, width: int) -> Array:
        if terms is None or not width:
            return np.eye(self.period, width)
        return fourier.basis(terms, self.period)

    def names(self, regressors: tuple[str, ...] = (), trend: bool = False) -> list[str]:
        """As the entries of a PeriodicARMA are indexed; a Fourier series has ":" for the phase."""
        names, m, (ar, ma) = [], self.m, self.order
        shapes = [(ar, m, m), (ma, m, m), (m, m), (self.columns[3],)]
        for key, terms, shape in zip(Parts._fields, self._terms, shapes, strict=True):
            for entry in np.ndindex(shape):
                if key == "variance" and entry[1] > entry[0]:
                    continue
                index = "".join(f", {i}" for i in (entry if m > 1 else entry[: key in ("ar", "ma")]))
                if terms is None:
                    names += [f"{key}[{phase}{index}]" for phase in range(self.period)]
                else:
                    name = key if key != "variance" else "log variance" if len(set(entry)) == 1 else "loading"
                    names += [f"{name}[:{index}] {f'{wave}{h}' if h else 'const'}" for wave, h in terms]
        for channel in range(m):
            own = f"{channel}, " if m > 1 else ""
            names += [f"beta[{own}{name}]" for name in regressors[: self.r - trend]]
            if trend:
                names.append(f"slope[{channel}]" if m > 1 else "slope")
        return names

    def expand(self, x: Array) -> Parts:
        """The coefficients by phase."""
        each = zip(self.bases, self.places, self.columns, strict=True)
        return Parts(*(basis @ x[place].reshape(count, basis.shape[1]).T for basis, place, count in each))

    def gather(self, gradient: Parts, beta: Array) -> Array:
        """The gradient with respect to the parameters, from that with respect to the coefficients."""
        parts = [(part.T @ basis).ravel() for part, basis in zip(gradient, self.bases, strict=True)]
        return np.concatenate([*parts, beta.ravel()])

    def project(self, parts: Parts, beta: Array | None = None) -> Array:
        """The parameters nearest to some coefficients. The columns of each basis are orthogonal."""
        unit = Parts(*(B / (B * B).sum(axis=0) for B in self.bases))
        terms = [(part.T @ basis).ravel() for part, basis in zip(parts, unit, strict=True)]
        return np.concatenate([*terms, np.zeros(self.m * self.r) if beta is None else beta.ravel()])

    def errors(self, cov: Array) -> Parts:
        """The standard errors of the coefficients by phase."""
        parts = []
        for basis, place, count in zip(self.bases, self.places, self.columns, strict=True):
            width = basis.shape[1]
            blocks = np.einsum("iaib->iab", cov[place, place].reshape(count, width, count, width))
            variances = ((basis @ np.nan_to_num(blocks)) * basis).sum(axis=2)
            unknown = np.isnan(np.einsum("iaa->ia", blocks)) @ (basis != 0).T
            parts.append(np.where(unknown, np.nan, np.sqrt(np.abs(variances))).T)
        return Parts(*parts)
