"""The terms of a Fourier series in the phase."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from . import arguments as read
from .errors import ModelError
from .linalg import Array

Numbers = int | Iterable[int] | None


def numbers(value: Any, name: str, period: float) -> list[int] | None:
    """The harmonics above the constant, or None for a free value in each phase."""
    if value is None:
        return None
    listed = isinstance(value, list | tuple | range | set) or np.ndim(value) > 0
    found = [read.integer(number, name) for number in (value if listed else [value])]
    if max(found, default=0) > period // 2:
        raise ModelError(
            f"{name} asks for harmonic {max(found)}, but period {period} has none above {int(period // 2)}. "
            "Ask for fewer, or give None for a free value in each phase."
        )
    return sorted(set(found) - {0}) if listed else list(range(1, found[0] + 1))


def terms(harmonics: list[int], period: int) -> list[tuple[str, int]]:
    """The sine of harmonic p / 2 is zero at every phase, so it is left out."""
    waves = [(wave, h) for h in harmonics for wave in ("cos", "sin") if wave == "cos" or 2 * h < period]
    return [("cos", 0), *waves]


def basis(waves: list[tuple[str, int]], period: int) -> Array:
    """The value (p, len(waves)) of each term in each phase."""
    angle = 2 * np.pi * np.arange(period) / period
    return np.array([getattr(np, wave)(h * angle) for wave, h in waves]).reshape(-1, period).T.copy()
