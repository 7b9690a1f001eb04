"""Models from python-control plants, sampling schedules and covariance information."""

import math
from collections.abc import Sequence
from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

from . import _arguments as read
from ._equations.scaling import natural_scales, rescaled
from ._errors import ModelError
from ._forms.constant import read_discrete
from ._linalg import Array, apply, deviations, factor, following, nonzero, outer, symmetric
from ._model import PeriodicSystem, check_size


def _as_state_space(plant: Any) -> Any:
    return control.ss(plant) if isinstance(plant, control.TransferFunction) else plant


def _labels(plant: Any) -> dict[str, Any]:
    return {"inputs": plant.input_labels, "outputs": plant.output_labels, "states": plant.state_labels}


def _check_options(options: dict[str, Any], *taken: str) -> None:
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
    _check_options(options, "B", "D")
    if isinstance(plant_or_list, PeriodicSystem):
        raise ModelError("The plant is already a PeriodicSystem; pass list(model) for its phases.")
    listed = plant_or_list if isinstance(plant_or_list, list | tuple) else [plant_or_list]
    plants = [_as_state_space(plant) for plant in listed]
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
    options = {"dt": dt or 1, **_labels(plants[0]), **options}
    return PeriodicSystem(A, B, C, D, Q=Q, R=R, **options)


def common_dt(first: Any, second: Any) -> Any:
    """The sample time of two things joined. None is no preference, and True any discrete time."""
    if first is None or second is None:
        return second if first is None else first
    if first is True or second is True:
        return second if first is True else first
    if not math.isclose(first, second, rel_tol=1e-9):
        raise ModelError(f"The sample times differ: dt={first} and dt={second}. Build both with one dt.")
    return first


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
        items = np.atleast_1d(np.asarray(values, object))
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


def discretize(
    plant: Any,
    intervals: ArrayLike,
    *,
    noise_density: ArrayLike,
    R: ArrayLike | None,
    C: ArrayLike | None = None,
    D: ArrayLike | None = None,
    G: ArrayLike | None = None,
    **options: Any,
) -> PeriodicSystem:
    """Sample dx/dt = F x + B u + G w exactly, on a repeating uneven schedule, with u held::

        A[k] = exp(F h)      Q[k] = integral from 0 to h of exp(F t) G noise_density G' exp(F' t) dt

    Parameters
    ----------
    plant : continuous `control.StateSpace`
    intervals : (p,)
        h for each phase: the time from sample k to sample k + 1. The model's dt is their mean.
    noise_density : (g, g)
        Spectral density of the white noise w; constant or per phase.
    R : (m, m)
        Covariance of one sample's noise; constant or per phase.
    C, D : (m, n), (m, r)
        Constant or per phase, in place of the plant's.
    G : (n, g), the identity by default
    **options
        offset, sampled, dt, name and labels, as for `PeriodicSystem`.

    Returns
    -------
    PeriodicSystem
    """
    _check_options(options, "B", "D", "G")
    plant = _as_state_space(plant)
    if not isinstance(plant, control.StateSpace) or not plant.isctime():
        raise ModelError(
            "plant must be a continuous control.StateSpace; for a discrete one use from_control."
        )
    steps = np.atleast_1d(read.finite(intervals, "intervals"))
    if steps.ndim != 1 or not steps.size or (steps < 0).any() or not steps.any():
        raise ModelError(
            f"intervals must be a list of times, none negative and not all zero; got {intervals!r}."
        )
    F, B, n = read.finite(plant.A, "plant.A"), read.finite(plant.B, "plant.B"), plant.nstates
    entry = read.matrices(1.0 if G is None else G, "G", n, None, identity=True)
    density = read.covariances(noise_density, "noise_density", entry.shape[2])
    period = read.common_period({"intervals": steps, "G": entry, "noise_density": density})
    check_size(period, n * n)
    W = read.repeated(entry @ density @ entry.mT, period)
    with np.errstate(all="ignore"):
        phases = [_integrate(F, B, W[k], h) for k, h in enumerate(read.repeated(steps, period))]
    A, B, Q = (np.array(M) for M in zip(*phases, strict=True))
    if not all(np.isfinite(M).all() for M in (A, B, Q)):
        raise ModelError("plant overflows within one of the intervals; check their unit of time.")

    labels = _labels(plant)
    C = plant.C if C is None else read.matrices(C, "C", None, n)
    if np.shape(C)[-2] != plant.noutputs:
        del labels["outputs"]
    if D is None and plant.D.any():
        D = plant.D
    options = {"dt": float(steps.mean()), **labels, **options}
    return PeriodicSystem(A, B, C, D, Q=Q, R=R, **options)


def _integrate(F: Array, B: Array, W: Array, h: float) -> tuple[Array, Array, Array]:
    """Van Loan's block exponential over a short step, then doubled: exp(-F h) overflows if F is stiff."""
    n, r = B.shape
    scale = natural_scales((F * h)[None], np.zeros((1, 0, n)), (W * h)[None], np.zeros((1, 0, 0)))[0]
    F, B, W = rescaled(F * h, scale, scale), B * h / scale[:, None], W * h / outer(scale)
    effort = nonzero(np.abs(B).max(axis=0, initial=0))
    halvings = max(0, math.frexp(np.abs(F).sum(axis=1).max(initial=0))[1])
    block = np.zeros((2 * n + r, 2 * n + r))
    block[:n], block[n : 2 * n, n : 2 * n] = np.hstack([F, W, B / effort]), -F.T
    top = expm(block / 2**halvings)[:n]
    A, B, Q = top[:, :n], top[:, 2 * n :], top[:, n : 2 * n] @ top[:, :n].T
    for _ in range(halvings):
        A, B, Q = A @ A, B + A @ B, Q + A @ Q @ A.T
    root = factor(symmetric(Q)) * scale[:, None]
    return rescaled(A, 1 / scale, 1 / scale), B * effort * scale[:, None], root @ root.T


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
    _check_options(options, "G")
    step = read.square(A, "A")
    cov = read.covariances(state_cov, "state_cov", step.shape[1])
    period = read.common_period({"A": step, "state_cov": cov})
    step, cov = read.repeated(step, period), read.repeated(cov, period)
    scale = nonzero(np.maximum(deviations(following(cov)), apply(np.abs(step), deviations(cov))))
    values, vectors = np.linalg.eigh(symmetric(following(cov) - step @ cov @ step.mT) / outer(scale))
    if (values < -1e-10).any():
        raise ModelError(
            f"No process has this A and state_cov: in phase {np.argmin(values[:, 0])}, the noise covariance "
            "state_cov[k+1] - A state_cov[k] A' is not positive semidefinite. "
            "Check A, or raise state_cov[k+1]."
        )
    root = scale[:, :, None] * vectors * np.sqrt(np.where(values > 1e-15, values, 0))[:, None, :]
    return PeriodicSystem(step, C=C, Q=root @ root.mT, R=R, **options)
