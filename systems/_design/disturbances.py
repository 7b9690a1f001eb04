"""Unknown constants and sinusoids at a plant's inputs, as further states."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._model.origin import Origin
from .._model.system import PeriodicSystem
from .._support import arguments as read
from .._support import display
from .._support.arguments import check_model
from .._support.errors import ModelError, check_size
from .._support.linalg import Array
from .stability import is_detectable

_SAME_ANGLE = 1e-9  # radians


class Disturbance(NamedTuple):
    """A constant or a sinusoid at one input."""

    input: int
    frequency: float
    drift: float


def with_disturbance(
    model: PeriodicSystem, frequencies: ArrayLike = (0,), *, drift: ArrayLike, disturbed: Any = None
) -> PeriodicSystem:
    """`model` with an unknown d[k] added to its input, so that a filter estimates d with the state::

        x[k+1] = A x[k] + B (u[k] + d[k]) + G w[k]
        z[k]   = C x[k] + D (u[k] + d[k]) + offset + v[k]

    At each input, d is a sum of a constant and sinusoids, which wander as random walks. Their states follow
    the plant's, input by input. A constant has one. A sinusoid has two, which turn by its frequency times the
    length of the step; the first is its present value. At the Nyquist frequency it has only the first.

    A disturbance that the sensors cannot see, or cannot tell from another, is refused.

    Parameters
    ----------
    model : PeriodicSystem
    frequencies : (count,)
        In radians per unit time. 0 is a constant.
    drift : float, (count,) or (count, inputs)
        The variance of one step of each state, in the input's unit squared. More gives faster, noisier
        estimates.
    disturbed : labels or indices, optional
        The inputs that are disturbed; all by default.

    Returns
    -------
    PeriodicSystem
    """
    return augmented(model, read_disturbances(model, frequencies, drift, disturbed))[0]


def read_disturbances(
    model: PeriodicSystem, frequencies: ArrayLike, drift: ArrayLike, disturbed: Any
) -> list[Disturbance]:
    if not check_model(model).ninputs:
        raise ModelError("model has no inputs for a disturbance to act on; give it a B matrix.")
    inputs = distinct_choice(disturbed, model.input_labels, "disturbed")
    speeds, variances = np.atleast_1d(read.finite(frequencies, "frequencies")), read.finite(drift, "drift")
    if speeds.ndim != 1 or (speeds < 0).any():
        raise ModelError(
            f"frequencies must be a list of numbers, 0 or more, in radians per unit time; "
            f"got {frequencies!r}."
        )
    shape = len(speeds), len(inputs)
    if variances.shape not in ((), shape[:1], shape) or (variances < 0).any():
        raise ModelError(
            f"drift must be a variance, 0 or more: one for all, one for each of the {len(speeds)} "
            f"frequencies, or one for each frequency and input as {shape}; got {drift!r}."
        )
    variances = np.broadcast_to(variances[:, None] if variances.ndim == 1 else variances, shape)
    return [
        Disturbance(place, float(speed), float(variances[i, j]))
        for j, place in enumerate(inputs)
        for i, speed in enumerate(speeds)
    ]


def distinct_choice(choice: Any, labels: list[str], name: str) -> list[int]:
    """The places of one or several labels or indices, none of them twice."""
    places = display.chosen(choice, labels, name)
    if any(isinstance(item, bool) for item in np.atleast_1d(np.asarray(choice, object))):
        raise ModelError(f"{name} takes labels or indices, not True and False; choose among {labels}.")
    if len(set(places)) < len(places):
        raise ModelError(f"{name} names a signal twice: {choice!r}. Name each once.")
    return places


def augmented(model: PeriodicSystem, disturbances: list[Disturbance]) -> tuple[PeriodicSystem, Array]:
    """The model with the disturbances' states, and the matrix (r, added states) that gives d from them."""
    whole, effect = _joined(model, disturbances)
    for item in disturbances:
        # Round-off in sin(2 pi) would pass for a view of the second state, so test this case apart.
        if item.frequency * model.dt > np.pi and _is_multiple(item.frequency * _steps(model), 2 * np.pi):
            raise ModelError(
                f"The sampling aliases the frequency {item.frequency:g} onto 0: it makes whole turns in "
                "every step. Remove it from frequencies, or sample faster."
            )
    if not is_detectable(whole) and is_detectable(model):
        raise ModelError(_why_unseen(model, disturbances))
    return whole, effect


def _steps(model: PeriodicSystem) -> Array:
    return np.full(model.period, float(model.dt)) if model.intervals is None else model.intervals


def _is_multiple(angles: ArrayLike, unit: float) -> bool:
    return bool(np.abs((np.add(angles, unit / 2)) % unit - unit / 2).max() < _SAME_ANGLE)


def _joined(model: PeriodicSystem, disturbances: list[Disturbance]) -> tuple[PeriodicSystem, Array]:
    (p, n, g), r = model.G.shape, model.ninputs
    angles = [item.frequency * _steps(model) for item in disturbances]
    widths = [1 if _is_multiple(angle, np.pi) else 2 for angle in angles]
    added = sum(widths)
    check_size(p, (max(n, g) + added) ** 2)

    def padded(M: Array, rows: int, columns: int) -> Array:
        return np.pad(M, ((0, 0), (0, rows), (0, columns)))

    A, G, Q = (padded(M, added, added) for M in (model.A, model.G, model.Q))
    effect, labels, first = np.zeros((r, added)), list(model.state_labels), 0
    for item, angle, width in zip(disturbances, angles, widths, strict=True):
        states, noises = slice(n + first, n + first + width), slice(g + first, g + first + width)
        cos, sin = np.cos(angle), np.sin(angle)
        A[:, states, states] = np.array([[cos, -sin], [sin, cos]]).transpose(2, 0, 1)[:, :width, :width]
        G[:, states, noises], Q[:, noises, noises] = np.eye(width), item.drift * np.eye(width)
        effect[item.input, first] = 1.0
        labels += _labels(model.input_labels[item.input], item.frequency)[:width]
        first += width
    A[:, :n, n:] = model.B @ effect
    changes: dict[str, Any] = {
        "A": A,
        "B": padded(model.B, added, 0),
        "C": np.concatenate([model.C, model.D @ effect], axis=2),
        "G": G,
        "Q": Q,
        "N": padded(model.N, added, 0),
        "states": read.distinct(labels),
    }
    origin = Origin(fastest=model._origin.fastest)
    return PeriodicSystem(**model._arguments() | changes)._sampled_from(origin), effect


def _labels(signal: str, frequency: float) -> list[str]:
    if frequency == 0:
        return [f"{signal} bias"]
    speed = f"{frequency:.4g}".replace(".", "_")  # python-control allows no dot in a label
    return [f"{signal} cos {speed}", f"{signal} sin {speed}"]


def _why_unseen(model: PeriodicSystem, disturbances: list[Disturbance]) -> str:
    """The smallest set of disturbances that is not detectable, and its cause."""
    duration, names = _steps(model).sum(), model.input_labels

    def unseen(*some: Disturbance) -> bool:
        return not is_detectable(_joined(model, list(some))[0])

    def aliased(first: float, second: float) -> bool:
        """Whether the two have a multiplier in common, and so look alike once a period."""
        return any(_is_multiple((first + sign * second) * duration, 2 * np.pi) for sign in (1, -1))

    for item in disturbances:
        if not unseen(item):
            continue
        nearby = item._replace(frequency=item.frequency + 0.1 / duration)
        if item.frequency and aliased(item.frequency, item.frequency) and not unseen(nearby):
            other = 0 if aliased(item.frequency, 0) else -item.frequency
            return (
                f"The sampling aliases the frequency {item.frequency:g} onto {other:g}, so the sensors "
                f"cannot see all of that disturbance at {names[item.input]!r}. Remove it from frequencies, "
                "or sample at another rate."
            )
        return (
            f"The sensors cannot see a disturbance of frequency {item.frequency:g} at "
            f"{names[item.input]!r}, so it is not detectable: the plant has a zero there, or a mode of its "
            "own that looks the same. Add a sensor, remove it from frequencies, or leave that input out of "
            "disturbed."
        )
    for first, second in combinations(disturbances, 2):
        if (
            first.input == second.input
            and aliased(first.frequency, second.frequency)
            and unseen(first, second)
        ):
            if first.frequency == second.frequency:
                return (
                    f"frequencies has {first.frequency:g} twice, so one is an alias of the other. Remove one."
                )
            return (
                f"The sampling aliases the frequency {second.frequency:g} onto {first.frequency:g}, so the "
                "sensors cannot tell the two apart. Remove one from frequencies, or sample at another rate."
            )
    inputs = list(dict.fromkeys(names[item.input] for item in disturbances))
    if len(inputs) == 1:
        return (
            "The sampling aliases the frequencies onto one another: a period has too few samples to tell "
            "them all apart. Remove some from frequencies, or sample more often."
        )
    return (
        f"The sensors cannot see the disturbances at {inputs} apart, so they are not detectable. That takes "
        "an independent sensor for each input. Add one, or name fewer inputs with disturbed=."
    )
