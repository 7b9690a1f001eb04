"""Models from python-control plants, sampling schedules and covariance information."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import control
import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._model.arguments import in_label_order
from .._model.system import PeriodicSystem
from .._support import arguments as read
from .._support.arguments import common_dt, distinct, read_discrete
from .._support.dates.calendars import Season, read_calendar
from .._support.errors import ModelError, check_size
from .._support.labels import aligned, axes_of
from .._support.linalg import apply, deviations, following, nonzero, outer, symmetric
from .._support.transfer import as_state_space

Plants: TypeAlias = control.LTI | Sequence[control.LTI]  # one, or one for each phase
_OPTIONS = "B D G N offset sampled dt calendar intervals name inputs outputs states"
_REQUIRED: Any = ...  # for a plant, and left out for a model, which has its own noise


def labels_of(plant: Any) -> dict[str, Any]:
    return {"inputs": plant.input_labels, "outputs": plant.output_labels, "states": plant.state_labels}


def check_options(options: dict[str, Any], *taken: str) -> None:
    """Refuse an option that is unknown, or that would contradict what the builder works out."""
    allowed_here = [key for key in _OPTIONS.split() if key not in taken]
    if wrong := [key for key in options if key not in allowed_here]:
        raise ModelError(f"{wrong[0]} cannot be given here; the options are {', '.join(allowed_here)}.")


def from_control(
    plant_or_list: Plants, *, Q: ArrayLike | None, R: ArrayLike | None, **options: Any
) -> PeriodicSystem:
    """A model from one discrete `control.StateSpace`, or from a list with one per phase.

    Parameters
    ----------
    plant_or_list : discrete `control.StateSpace` or `control.TransferFunction`, or a list of them
        Its labels and dt are kept.
    Q, R : (g, g), (m, m)
        Noise covariances, constant or per phase.
    **options
        G, N, offset, sampled, dt, calendar, intervals, name and labels, as for `PeriodicSystem`. For
        noise that enters with the input, pass ``G=plant.B``.

    Returns
    -------
    PeriodicSystem
    """
    check_options(options, "B", "D")
    if isinstance(plant_or_list, PeriodicSystem):
        raise ModelError("The plant is already a PeriodicSystem; pass list(model) for its phases.")
    listed = plant_or_list if isinstance(plant_or_list, list | tuple) else [plant_or_list]
    plants = [as_state_space(plant) for plant in listed]
    if not plants:
        raise ModelError("plant_or_list is empty; give one StateSpace, or one per phase.")
    phases = [read_discrete(plant, f"plant (phase {k})") for k, plant in enumerate(plants)]
    dt = None
    for k, plant in enumerate(plants):
        if [M.shape for M in phases[k]] != [M.shape for M in phases[0]]:
            raise ModelError(
                f"The plant of phase {k} differs in size from phase 0; pad the smaller with zeros."
            )
        dt = common_dt(dt, plant.dt)
    A, B, C, D = (np.array(M) for M in zip(*phases, strict=True))
    unknown = dt is None or (dt is True and options.get("intervals") is not None)
    options = ({} if unknown else {"dt": dt}) | labels_of(plants[0]) | options
    return PeriodicSystem(A, B, C, D, Q=Q, R=R, **options)


def multirate(
    plant: Plants | PeriodicSystem,
    every: Sequence[int],
    *,
    Q: ArrayLike | None = _REQUIRED,
    R: ArrayLike | None = _REQUIRED,
    first: Sequence[int] | None = None,
    hold: Sequence[int] | None = None,
    **options: Any,
) -> PeriodicSystem:
    """A model whose output i is sampled at the steps first[i], first[i] + every[i], ...

    Parameters
    ----------
    plant : discrete `control.StateSpace`, a list with one per phase, or a `PeriodicSystem`
        At the base rate. A `PeriodicSystem` brings its own noise, so give no Q, R or options with it.
        One from `discretize` still remembers its plant afterwards, unless inputs are held.
    every, first : (m,) integers
        ``0 <= first[i] < every[i]``; first defaults to zeros. The period is the least common multiple.
    hold : (r,) integers, optional
        Input j is read at the steps 0, hold[j], 2 hold[j], ... and ignored in between. If hold[j] > 1
        its value is kept in an added state, after the plant's own.
    Q, R, **options
        As for `from_control`.

    Returns
    -------
    PeriodicSystem
    """
    calendar = options.pop("calendar", None)
    noise = {key: value for key, value in {"Q": Q, "R": R}.items() if value is not _REQUIRED}
    if not isinstance(plant, PeriodicSystem):
        if len(noise) < 2:
            raise TypeError("multirate needs Q and R, the covariances of the plant's noise.")
        base = from_control(plant, Q=Q, R=R, **options)
    elif given := [key for key in noise | options if key != "name"]:
        raise ModelError(
            f"The plant is already a PeriodicSystem, with its own {given[0]}. Leave {given[0]} out, or pass "
            "list(model) for its phases."
        )
    else:
        base = plant
    strides = _counts(every, "every", base.output_labels, 1)
    starts = _counts(0 if first is None else first, "first", base.output_labels, 0)
    holds = _counts(1 if hold is None else hold, "hold", base.input_labels, 1)
    if any(start >= stride for start, stride in zip(starts, strides, strict=True)):
        raise ModelError(f"first={starts} must be below every={strides}, since the schedule repeats.")
    period = math.lcm(base.period, *strides, *holds)
    if isinstance(season := read_calendar(calendar, 1), Season) and season.period % period == 0:
        period = season.period
    n = base.nstates + sum(count > 1 for count in holds)
    check_size(period, max(n, *base.shape, base.Q.shape[1]) ** 2)
    arguments = {
        key: read.repeated(value, period) if isinstance(value, np.ndarray) else value
        for key, value in base._arguments().items()
    }
    arguments["sampled"] = arguments["sampled"] & (np.arange(period)[:, None] % strides == starts)
    origin = base._origin
    if n > base.nstates:
        arguments |= _with_holds(arguments, np.array(holds))
        origin = origin._replace(plant=None)
    arguments["calendar"] = base._timing(period)["calendar"] if calendar is None else calendar
    return PeriodicSystem(**arguments, name=options.get("name"))._sampled_from(origin)


def _counts(values: Any, name: str, labels: list[str], least: int) -> list[int]:
    """One integer for each signal."""
    if axes_of(values) is not None:
        values = [int(v) if v.is_integer() else v for v in aligned(values, name, labels).ravel()]
    items = np.asarray(values, object)
    items = items if items.ndim else np.full(len(labels), items)
    if items.shape != (len(labels),):
        signals = "inputs" if name == "hold" else "outputs"
        raise ModelError(
            f"{name} must have one integer for each of the {len(labels)} {signals}; got {values!r}."
        )
    return [read.integer(item, name, least) for item in items]


def _with_holds(model: dict[str, Any], holds: NDArray[np.int_]) -> dict[str, Any]:
    """The plant receives u where the input is fresh, and the added state elsewhere; that is also stored."""
    A, B, C, D, G = (model[key] for key in "ABCDG")
    (p, _, r), held = B.shape, np.flatnonzero(holds > 1)
    fresh = (np.arange(p)[:, None] % holds == 0)[:, None, :]
    B = np.concatenate([B, np.broadcast_to(np.eye(r)[held], (p, len(held), r))], axis=1)
    below = ((0, 0), (0, len(held)), (0, 0))
    return {
        "A": np.concatenate([np.pad(A, below), (B * ~fresh)[:, :, held]], axis=2),
        "B": B * fresh,
        "C": np.concatenate([C, (D * ~fresh)[:, :, held]], axis=2),
        "D": D * fresh,
        "G": np.pad(G, below),
        "states": distinct(model["states"] + [f"held {model['inputs'][j]}" for j in held]),
    }


def from_covariance(
    A: ArrayLike, C: ArrayLike, state_cov: ArrayLike, R: ArrayLike, **options: Any
) -> PeriodicSystem:
    """A model from covariance information alone: Q[k] = state_cov[k+1] - A[k] state_cov[k] A[k]'.

    If that Q is indefinite, no such process exists and the call is refused.

    Parameters
    ----------
    A, C, state_cov, R : (n, n), (m, n), (n, n), (m, m)
        Constant or per phase. state_cov[k] is the covariance of x[k], and E[x[k+1] x[k]'] = A state_cov[k].
    **options
        offset, sampled, dt, calendar, intervals, name, labels, B, D and N, as for `PeriodicSystem`.

    Returns
    -------
    PeriodicSystem
    """
    check_options(options, "G")
    labels = (options.get(key) for key in ("states", "inputs", "outputs"))
    given = in_label_order(
        {"A": A, "B": options.pop("B", None), "C": C, "Q": state_cov, "R": R, "G": None}, *labels
    )
    step = read.square(given["A"], "A")
    cov = read.covariances(given["Q"], "state_cov", step.shape[1])
    period = read.common_period({"A": step, "state_cov": cov})
    step, cov = read.repeated(step, period), read.repeated(cov, period)
    scale = nonzero(np.maximum(deviations(following(cov)), apply(np.abs(step), deviations(cov))))
    values, vectors = np.linalg.eigh(symmetric(following(cov) - step @ cov @ step.mT) / outer(scale))
    if (values < -read.slack(step.shape[1], read.precision(A, state_cov))).any():
        raise ModelError(
            f"No process has this A and state_cov: in phase {np.argmin(values[:, 0])}, the noise covariance "
            "state_cov[k+1] - A state_cov[k] A' is not positive semidefinite. "
            "Check A, or raise state_cov[k+1]."
        )
    root = scale[:, :, None] * vectors * np.sqrt(np.where(values > 1e-15, values, 0))[:, None, :]
    return PeriodicSystem(step, given["B"], given["C"], Q=root @ root.mT, R=given["R"], **options)
