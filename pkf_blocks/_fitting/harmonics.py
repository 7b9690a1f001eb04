"""The parameters of a periodic ARMA fit: a value for each phase, or the terms of a Fourier series."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from systems import ModelError
from systems._support import arguments as read
from systems._support.errors import MAX_ELEMENTS, check_limit
from systems._support.linalg import Array

from .score import Parts

MAX_PARAMETERS = 3000  # the information matrix is dense, and is diagonalised in each round


def _numbers(value: Any, name: str, period: int) -> list[int] | None:
    """The harmonics above the constant, or None for a free value in each phase."""
    if value is None:
        return None
    listed = isinstance(value, list | tuple | range | set) or np.ndim(value) > 0
    numbers = [read.integer(number, name) for number in (value if listed else [value])]
    if max(numbers, default=0) > period // 2:
        raise ModelError(
            f"{name} asks for harmonic {max(numbers)}, but period {period} has none above {period // 2}. "
            "Ask for fewer, or give None for a free value in each phase."
        )
    return sorted(set(numbers) - {0}) if listed else list(range(1, numbers[0] + 1))


def _terms(numbers: list[int], period: int) -> list[tuple[str, int]]:
    """The sine of harmonic p / 2 is zero at every phase, so it is left out."""
    waves = [(wave, h) for h in numbers for wave in ("cos", "sin") if wave == "cos" or 2 * h < period]
    return [("cos", 0), *waves]


class Layout:
    """The map from a parameter vector to coefficients by phase: each column of a part is basis @ terms.

    Parameters run through ar, ma, variance and mean; within each, by lag; within each lag, by phase or term.
    """

    def __init__(self, period: int, ar: int, ma: int, mean: bool, harmonics: Any) -> None:
        keys = Parts._fields
        if not isinstance(harmonics, Mapping):
            numbers = [_numbers(harmonics, "harmonics", period)] * len(keys)
        elif set(harmonics) <= set(keys):
            numbers = [_numbers(harmonics.get(key), f"harmonics[{key!r}]", period) for key in keys]
        else:
            raise ModelError(f"harmonics may have the keys {', '.join(keys)}, but has {list(harmonics)}.")
        self.period, self.columns = period, (ar, ma, 1, int(mean))
        self._terms = [None if each is None else _terms(each, period) for each in numbers]
        widths = [period if terms is None else len(terms) for terms in self._terms]
        widths = [width if count else 0 for width, count in zip(widths, self.columns, strict=True)]
        sizes = [width * count for width, count in zip(widths, self.columns, strict=True)]
        cure = "Lower the order, or ask for a few harmonics, as in harmonics=3."
        check_limit("The number of parameters", sum(sizes), MAX_PARAMETERS, cure)
        check_limit("The table of harmonics", period * max(widths), MAX_ELEMENTS, cure)
        self.size = sum(sizes)
        self.places = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
        self.bases = Parts(*map(self._basis, self._terms, widths))
        self.by_phase_variance = self._terms[2] is None

    def _basis(self, terms: list[tuple[str, int]] | None, width: int) -> Array:
        if terms is None or not width:
            return np.eye(self.period, width)
        angle = 2 * np.pi * np.arange(self.period) / self.period
        return np.column_stack([getattr(np, wave)(h * angle) for wave, h in terms])

    def names(self) -> list[str]:
        """As the entries of a PeriodicARMA are indexed; a Fourier series has ":" for the phase."""
        names = []
        for key, terms, count in zip(Parts._fields, self._terms, self.columns, strict=True):
            for lag in [f", {i}" if key in ("ar", "ma") else "" for i in range(count)]:
                if terms is None:
                    names += [f"{key}[{phase}{lag}]" for phase in range(self.period)]
                else:
                    series = f"{'log ' * (key == 'variance')}{key}[:{lag}]"
                    names += [f"{series} {wave}{h}" if h else f"{series} const" for wave, h in terms]
        return names

    def expand(self, x: Array) -> Parts:
        """The coefficients by phase."""
        each = zip(self.bases, self.places, self.columns, strict=True)
        return Parts(*(basis @ x[place].reshape(count, basis.shape[1]).T for basis, place, count in each))

    def gather(self, gradient: Parts) -> Array:
        """The gradient with respect to the parameters, from that with respect to the coefficients."""
        return np.concatenate(
            [(part.T @ basis).ravel() for part, basis in zip(gradient, self.bases, strict=True)]
        )

    def project(self, parts: Parts) -> Array:
        """The parameters nearest to some coefficients. The columns of each basis are orthogonal."""
        each = zip(self.bases, self.columns, strict=True)
        return self.gather(parts) / np.concatenate([np.tile((B**2).sum(axis=0), count) for B, count in each])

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
