"""Sampling a continuous plant, constant, switched or varying, on an even or uneven schedule."""

from collections.abc import Sequence
from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._equations import transition
from .._equations.constant_plant import ConstantPlant, sample_each
from .._model.arguments import read_intervals
from .._model.origin import Origin
from .._model.system import PeriodicSystem
from .._support import arguments as read
from .._support.errors import ModelError, check_size, warn
from .._support.labels import aligned
from .._support.linalg import Array, factor
from .._support.transfer import as_state_space
from .continuous import PROBES, Matrices, PlantFunction, alike, matrices_of, repeat_fault
from .interpolation import FourierPlant
from .noise import ProcessNoise, Varying
from .plants import check_options, labels_of


def discretize(
    plant: control.LTI | Sequence[control.StateSpace] | PlantFunction,
    intervals: ArrayLike,
    *,
    noise_density: Varying = 0,
    R: ArrayLike | None = 0,
    C: ArrayLike | None = None,
    D: ArrayLike | None = None,
    G: Varying | None = None,
    **options: Any,
) -> PeriodicSystem:
    """Sample dx/dt = F(t) x + B(t) u + G(t) w on a repeating schedule, with u held.

    With Phi the plant's transition matrix, and the integrals taken from t[k] to t[k+1]::

        A[k] = Phi(t[k+1], t[k])      B[k] = integral of Phi(t[k+1], t) B(t) dt
        Q[k] = integral of Phi(t[k+1], t) G(t) noise_density(t) G(t)' Phi(t[k+1], t)' dt

    A constant plant is sampled exactly, and a function to a relative 1e-9 or better, stiff or not.
    The model of one constant plant remembers that plant and its noise density, so a filter on it can
    take samples at their own times.

    Parameters
    ----------
    plant : continuous `control.StateSpace`, a list with one for each interval, or a function of t
        A function returns a `StateSpace`, and repeats after ``sum(intervals)``. It may jump at a sample
        time; that sample then reads the C and D of the interval that it starts.
    intervals : (p,)
        The time from sample k to sample k + 1; sample 0 is at t = 0. The model keeps them as
        ``intervals``, and its dt is their mean.
    noise_density : (g, g)
        Spectral density of the white noise w: constant, per phase, or a function of t.
    R : (m, m)
        Covariance of one sample's noise; constant or per phase.
    C, D : (m, n), (m, r)
        Constant or per phase, in place of the plant's.
    G : (n, g), the identity by default
        Constant, per phase, or a function of t.
    **options
        offset, sampled, dt, calendar, name and labels, as for `PeriodicSystem`.

    Returns
    -------
    PeriodicSystem
    """
    check_options(options, "B", "D", "G", "intervals")
    steps = read_intervals(intervals)
    function = plant if callable(plant) and not isinstance(plant, control.InputOutputSystem) else None
    if function is not None:
        plants, name = [function(0.0)], "plant(0)"
    elif isinstance(plant, list | tuple):
        plants, name = list(plant), "plant[{}]"
    else:
        plants, name = [as_state_space(plant)], "plant"
    if not plants:
        raise ModelError("plant is an empty list; give one StateSpace, or one for each interval.")
    matrices = matrices_of(plants, name.format)
    labels, n = labels_of(plants[0]), plants[0].nstates
    noise = ProcessNoise(G, noise_density, _names(options.get("states"), labels["states"]))
    period = read.common_period({"intervals": steps, "plant": plants, **noise.first})
    check_size(period, n * n)
    steps = read.repeated(steps, period)
    if function is None and not noise.varies:
        phases = np.arange(read.common_period(noise.first))
        (A, B, Q), origin = _piecewise(
            matrices[0], matrices[1], noise.at(phases, np.zeros(len(phases))), steps
        )
    else:
        (A, B, Q), matrices, origin = _varying(function, plants[0], matrices, noise, steps)
        check_finite(A, B, Q)

    C = matrices[2] if C is None else C
    if read.matrices(aligned(C, "C"), "C", None, n).shape[1] != plants[0].noutputs:
        del labels["outputs"]
    if D is None and matrices[3].any():
        D = matrices[3]
    model = PeriodicSystem(A, B, C, D, Q=Q, R=R, intervals=steps, **labels | options)
    # N is a covariance with the noise of the model's own interval, and says nothing of any other.
    return model._sampled_from(origin._replace(plant=None) if model.N.any() else origin)


def _names(given: object, own: list[str]) -> list[str]:
    return list(given) if isinstance(given, list | tuple) and len(given) == len(own) else own


def check_finite(*matrices: Array) -> None:
    if not all(np.isfinite(M).all() for M in matrices):
        raise ModelError("plant overflows within one of the intervals; check their unit of time.")


def sample_times(steps: Array) -> Array:
    """The start of each interval, without the round-off that a long sum collects."""
    return np.append(0.0, np.cumsum(steps[:-1], dtype=np.longdouble)).astype(float)


def fastest_oscillation(F: Array, weights: Array) -> float:
    """The highest frequency among the eigenvalues of each F, in a mean with these weights."""
    frequencies = np.abs(np.linalg.eigvals(F).imag).max(axis=1, initial=0)
    return float(frequencies @ weights / weights.sum())


@np.errstate(all="ignore")
def _piecewise(F: Array, B: Array, W: Array, steps: Array) -> tuple[Matrices, Origin]:
    """The sampled A, B and Q of a plant that is constant, or constant in each interval."""
    if all((M[0] == M).all() for M in (F, B, W)):
        plant = ConstantPlant(F[0], B[0], W[0], float(steps.mean()))
        distinct, each = np.unique(steps, return_inverse=True)
        sampled, origin = plant.sample(distinct), Origin(plant, fastest_oscillation(F[:1], np.ones(1)))
    else:
        pieces = [read.repeated(M, len(steps)) for M in (F, B, W, steps)]
        keys = np.hstack([M.reshape(len(steps), -1) for M in pieces])
        _, first, each = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        F, B, W, lengths = (M[first] for M in pieces)
        each = each.ravel()
        sampled = sample_each(F, B, W, lengths)
        origin = Origin(fastest=fastest_oscillation(F, np.bincount(each, steps).astype(float)))
    root = factor(sampled[2])  # a variance that cancels to zero may have been rounded below it
    check_finite(*sampled)
    return (sampled[0][each], sampled[1][each], (root @ root.mT)[each]), origin


def _varying(
    function: PlantFunction | None,
    first: control.StateSpace,
    fixed: Matrices,
    noise: ProcessNoise,
    steps: Array,
) -> tuple[Matrices, Matrices, Origin]:
    """The sampled A, B and Q, and the plant's matrices at the samples: `fixed`, without a function."""
    starts = sample_times(steps)

    def plant(phases: NDArray[np.intp], times: Array) -> Matrices:
        if function is None:
            return tuple(M[phases % len(M)] for M in fixed)
        if isinstance(function, FourierPlant):
            return function.matrices(times)
        return matrices_of(map(function, times.tolist()), lambda k: f"plant({times[k]:.6g})", first)

    def named(times: Array) -> dict[str, Array]:
        phases, names = np.zeros(len(times), np.intp), ("its A", "its B", "its C", "its D", "the noise")
        return dict(zip(names, (*plant(phases, times), noise.at(phases, times)), strict=True))

    def coefficients(phases: NDArray[np.intp], times: Array) -> transition.Matrices:
        F, B, _, _ = plant(phases, times)
        return F, B, noise.at(phases, times)

    # The samples may all fall where an entry is zero, so the sizes of the entries come from other times too.
    others, p = PROBES * steps.sum(), len(steps)
    if fault := repeat_fault(named, others, steps.sum(), 1e-6):
        warn(f"{fault} Make sum(intervals) the plant's period.")
    phases = np.append(np.arange(p), np.searchsorted(starts, others) - 1)
    inside = np.append(starts + transition.inset(steps), others)
    at, after = plant(phases, np.append(starts, others)), plant(phases, inside)
    tolerance = 1e-6 if any(_single_precision(M[p:]) for M in at[:2]) else 1e-10
    typical = after[0], after[1], noise.at(phases, inside)
    read_out = (np.where(alike(M, N, 1e-7)[:, None, None], M, N)[:p] for M, N in zip(at, after, strict=True))
    origin = Origin(
        fastest=fastest_oscillation(after[0], np.append(steps, np.full(len(others), steps.mean())))
    )
    return transition.varying(coefficients, starts, steps, typical, tolerance), tuple(read_out), origin


@np.errstate(over="ignore")
def _single_precision(values: Array) -> bool:
    """Whether an entry takes a new float32 value at each time. Shorter steps cannot smooth that."""
    changing = np.diff(np.sort(values, axis=0), axis=0).all(axis=0) & (
        values != values.astype(np.float16)
    ).any(axis=0)
    return bool((changing & (values == values.astype(np.float32)).all(axis=0)).any())
