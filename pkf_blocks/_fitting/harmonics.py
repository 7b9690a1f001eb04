"""The parameters of a periodic ARMA fit: a value for each phase, or the terms of a Fourier series."""

from collections.abc import Mapping
from itertools import accumulate
from typing import Any

import numpy as np

from systems import ModelError
from systems._support import fourier
from systems._support.errors import MAX_ELEMENTS, check_limit
from systems._support.linalg import Array

from .score import Parts

MAX_PARAMETERS = 3000  # the information matrix is dense, and is diagonalised in each round

Lags = int | tuple[int, ...]  # n stands for 1, ..., n
Order = tuple[Lags, Lags]
Harmonics = fourier.Numbers | Mapping[str, fourier.Numbers]


def listed(lags: Lags) -> list[int]:
    return list(lags if isinstance(lags, tuple) else range(1, lags + 1))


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
    term. The coefficients of r regressors for each of m channels come last. A lag that was not chosen has
    columns of zeros in the coefficients, and no parameters.
    """

    def __init__(
        self, period: int, ar: Lags, ma: Lags, mean: bool, harmonics: Harmonics, m: int = 1, r: int = 0
    ) -> None:
        self.period, self.given_order, self.m, self.r = period, (ar, ma), m, r
        counts = [len(lags) if isinstance(lags, tuple) else lags for lags in (ar, ma)]
        self.columns = (
            counts[0] * m * m,
            counts[1],
            m * (m + 1) // 2,
            int(mean) * m,
        )  # those with parameters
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
        self.lags = listed(ar), listed(ma)
        self.order = max(self.lags[0], default=0), max(self.lags[1], default=0)
        self.has_every_lag = list(self.order) == counts
        self._all_columns = (self.order[0] * m * m, self.order[1], *self.columns[2:])
        self._free: list[Any] = [slice(None)] * 4
        if not self.has_every_lag:
            ar_lags, ma_lags = (np.array(lags, int) - 1 for lags in self.lags)
            self._free[:2] = (m * m * ar_lags[:, None] + np.arange(m * m)).ravel(), ma_lags

    def zeros(self) -> Parts:
        return Parts(*(np.zeros((self.period, count)) for count in self._all_columns))

    def with_all_lags(self, chosen: Parts) -> Parts:
        """Coefficients of the chosen lags, with zeros put in for the others."""
        if self.has_every_lag:
            return chosen
        whole = self.zeros()
        for part, free, values in zip(whole, self._free, chosen, strict=True):
            part[:, free] = values
        return whole

    def _products(self, parts: Parts, bases: Parts) -> list[Array]:
        each = zip(parts, self._free, bases, strict=True)
        return [(part[:, free].T @ basis).ravel() for part, free, basis in each]

    def _basis(self, terms: list[tuple[str, int]] | None, width: int) -> Array:
        if terms is None or not width:
            return np.eye(self.period, width)
        return fourier.basis(terms, self.period)

    def names(self, regressors: tuple[str, ...] = (), trend: bool = False, phases: Any = None) -> list[str]:
        """As the entries of a PeriodicARMA are indexed; a Fourier series has ":" for the phase."""
        phases, lags = (
            range(self.period) if phases is None else phases,
            dict(ar=self.lags[0], ma=self.lags[1]),
        )
        names, m, (ar, ma) = [], self.m, self.order
        shapes = [(ar, m, m), (ma, m, m), (m, m), (self.columns[3],)]
        for key, terms, shape in zip(Parts._fields, self._terms, shapes, strict=True):
            for entry in np.ndindex(shape):
                if (key == "variance" and entry[1] > entry[0]) or (
                    key in lags and entry[0] + 1 not in lags[key]
                ):
                    continue
                index = "".join(f", {i}" for i in (entry if m > 1 else entry[: key in ("ar", "ma")]))
                if terms is None:
                    names += [f"{key}[{phase}{index}]" for phase in phases]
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
        return self.with_all_lags(
            Parts(*(basis @ x[place].reshape(count, basis.shape[1]).T for basis, place, count in each))
        )

    def gather(self, gradient: Parts, beta: Array) -> Array:
        """The gradient with respect to the parameters, from that with respect to the coefficients."""
        return np.concatenate([*self._products(gradient, self.bases), beta.ravel()])

    def project(self, parts: Parts, beta: Array | None = None) -> Array:
        """The parameters nearest to some coefficients. The columns of each basis are orthogonal."""
        unit = Parts(*(B / (B * B).sum(axis=0) for B in self.bases))
        terms = self._products(parts, unit)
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
        return self.with_all_lags(Parts(*parts))
