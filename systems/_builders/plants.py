"""Models from python-control plants, sampling schedules and covariance information."""

import math
from collections.abc import Sequence
from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike

from .._model.system import PeriodicSystem
from .._support import arguments as read
from .._support.arguments import common_dt, read_discrete
from .._support.errors import ModelError, check_size
from .._support.linalg import apply, deviations, following, nonzero, outer, symmetric


def as_state_space(plant: Any) -> Any:
    return control.ss(plant) if isinstance(plant, control.TransferFunction) else plant


def labels_of(plant: Any) -> dict[str, Any]:
    return {"inputs": plant.input_labels, "outputs": plant.output_labels, "states": plant.state_labels}


def check_options(options: dict[str, Any], *taken: str) -> None:
    """Refuse an option that is unknown, or that would contradict what the builder works out."""
    allowed = ("B", "D", "G", "N", "offset", "sampled", "dt", "name", "inputs", "outputs", "states")
    allowed_here = [key for key in allowed if key not in taken]
    if wrong := [key for key in options if key not in allowed_here]:
        raise ModelError(f"{wrong[0]} cannot be given here; the options are {', '.join(allowed_here)}.")


def from_control(
    plant_or_list: Any, *, Q: ArrayLike | None, R: ArrayLike | None, **options: Any
) -> PeriodicSystem:
    """A model from one discrete `control.StateSpace`, or from a list with one per phase.

    Parameters
    ----------
    plant_or_list : discrete `control.StateSpace` or `control.TransferFunction`, or a list of them
        Its labels and dt are kept.
    Q, R : (g, g), (m, m)
        Noise covariances, constant or per phase.
    **options
        G, N, offset, sampled, dt, name and labels, as for `PeriodicSystem`. For noise that enters with
        the input, pass ``G=plant.B``.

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
    options = {"dt": dt or 1, **labels_of(plants[0]), **options}
    return PeriodicSystem(A, B, C, D, Q=Q, R=R, **options)


def multirate(
    plant: Any,
    every: Sequence[int],
    *,
    Q: ArrayLike | None,
    R: ArrayLike | None,
    first: Sequence[int] | None = None,
    **options: Any,
) -> PeriodicSystem:
    """A model whose output i is sampled at the steps first[i], first[i] + every[i], ...

    Parameters
    ----------
    plant : discrete `control.StateSpace`, or a list with one per phase
        At the base rate.
    every, first : (m,) integers
        ``0 <= first[i] < every[i]``; first defaults to zeros. The period is the least common multiple.
    Q, R, **options
        As for `from_control`.

    Returns
    -------
    PeriodicSystem
    """
    base = from_control(plant, Q=Q, R=R, **options)
    m = base.noutputs

    def counts(values: Any, name: str, least: int) -> list[int]:
        items = np.asarray(values, object)
        items = items if items.ndim else np.full(m, items)
        if items.shape != (m,):
            raise ModelError(f"{name} must have one integer for each of the {m} outputs; got {values!r}.")
        return [read.integer(item, name, least) for item in items]

    strides, starts = counts(every, "every", 1), counts([0] * m if first is None else first, "first", 0)
    if any(start >= stride for start, stride in zip(starts, strides, strict=True)):
        raise ModelError(f"first={starts} must be below every={strides}, since the schedule repeats.")
    period = math.lcm(base.period, *strides)
    check_size(period, max(base.nstates, base.ninputs, m, base.Q.shape[1]) ** 2)
    arguments = {
        key: read.repeated(value, period) if isinstance(value, np.ndarray) else value
        for key, value in base._arguments().items()
    }
    arguments["sampled"] = arguments["sampled"] & (np.arange(period)[:, None] % strides == starts)
    return PeriodicSystem(**arguments, name=options.get("name"))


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
        offset, sampled, dt, name, labels, B, D and N, as for `PeriodicSystem`.

    Returns
    -------
    PeriodicSystem
    """
    check_options(options, "G")
    step = read.square(A, "A")
    cov = read.covariances(state_cov, "state_cov", step.shape[1])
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
    return PeriodicSystem(step, C=C, Q=root @ root.mT, R=R, **options)
