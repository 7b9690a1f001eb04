"""The power transform of Box and Cox ("An analysis of transformations", 1964), and its choice."""

import numbers
from typing import Any

import numpy as np

from systems import ModelError
from systems._support.linalg import Array

# How much log-likelihood each power must gain on the square root to be chosen: in all, and for each value.
# The logarithm must gain most, since it turns a wrong slope into exponential growth.
_HANDICAPS = {0.5: (0.0, 0.0), 1.0: (3.0, 0.0), 0.25: (3.0, 0.06), 0.0: (3.0, 0.12)}


def transformed(y: Array, power: float, name: str = "y") -> Array:
    """y^power / power, with the sign of y, or log y for power 0.

    Box and Cox subtract 1 / power too, which would cost digits where y is small.
    """
    if power <= 0 and (y <= 0).any():
        row = int((y <= 0).argmax())
        raise ModelError(
            f"{name}[{row}] is {y[row]:g}, and this transform needs positive values. Mark it with NaN if it "
            "is missing, or fit with transform=0.5 or None."
        )
    return np.sign(y) * np.abs(y) ** power / power if power else np.log(y)


@np.errstate(over="ignore", divide="ignore")
def restored(w: Array, power: float) -> Array:
    """The inverse of `transformed`."""
    if power < 0:
        return np.maximum(power * w, 0.0) ** (1 / power)
    return np.sign(w) * np.abs(power * w) ** (1 / power) if power else np.exp(w)


def read_power(transform: Any, y: Array) -> float | None:
    """The power that the argument `transform` names, or None for "auto"."""
    if transform is None or (isinstance(transform, str) and transform in ("auto", "log")):
        return {None: 1.0, "auto": None, "log": 0.0}[transform]
    if (
        isinstance(transform, bool)
        or not isinstance(transform, numbers.Real)
        or not -2 <= float(transform) <= 2
    ):
        raise ModelError(
            f'transform must be "auto", "log", a power from -2 to 2, or None; not {transform!r}.'
        )
    if transform != 1 and (y < 0).any():
        raise ModelError(
            f"y[{(y < 0).argmax()}] is negative, so it has no Box-Cox transform. Use transform=None."
        )
    return float(transform) if abs(float(transform)) > 1e-4 else 0.0


def changes(values: Array, period: int) -> Array:
    """From each observed row of values (T, k) to the next, less the mean change into that phase."""
    rows = np.flatnonzero(~np.isnan(values[:, 0]))
    steps = np.diff(values[rows], axis=0)
    # A change across a gap has another mean, so it is grouped by both of its phases.
    pairs = rows[1:] % period * period + rows[:-1] % period
    _, group, counts = np.unique(pairs, return_inverse=True, return_counts=True)
    if 2 * len(counts) > len(steps):
        group, counts = np.zeros(len(steps), int), np.array([len(steps)])
    means = np.array([np.bincount(group, column) / counts for column in steps.T]).T
    return (steps - means[group]) * np.sqrt(len(steps) / max(len(steps) - len(counts), 1))


def choose_power(y: Array, X: Array, period: int) -> tuple[float, str]:
    """The power under which a random walk with seasonal steps and regressors X is most likely, and why."""
    values = y[~np.isnan(y)]
    if values.min() < 0:
        return 1.0, "y has negative values"
    if values.max() <= 1.2 * values.min():
        return 1.0, "y varies too little for one to matter"
    powers = [power for power in _HANDICAPS if power >= 0.5 or values.min() > 0]
    # Divided by the geometric mean, each transform has a Jacobian of 1. A zero counts as a small value.
    centre = np.exp(np.log(np.maximum(values, values[values > 0].min() / 4)).mean())
    steps = changes(np.column_stack([*(transformed(y / centre, power) for power in powers), X]), period)
    steps, effects = steps[:, : len(powers)], steps[:, len(powers) :]
    if X.size:
        effects = effects / np.abs(effects).max(axis=0, initial=1e-300)
        steps = steps - effects @ np.linalg.lstsq(effects, steps, rcond=None)[0]
    loglik = -len(steps) / 2 * np.log((steps**2).mean(axis=0) + 1e-20)
    best = powers[np.argmax(loglik - np.array([_HANDICAPS[power] for power in powers]) @ [1, len(steps)])]
    reasons = {
        1.0: "the swings of y do not grow with its level",
        0.5: "it is the usual choice for positive data",
    }
    return best, reasons.get(best, "the swings of y grow with its level")
