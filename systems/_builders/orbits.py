"""Linearising a nonlinear plant round a periodic orbit."""

from collections.abc import Callable, Mapping
from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._equations import transition
from .._equations.jacobians import Function, Jacobian
from .._equations.paths import IntegrationError, follow, is_stiff, state_accuracy
from .._model.arguments import read_intervals
from .._model.origin import Origin
from .._model.system import PeriodicSystem
from .._support import arguments as read
from .._support.errors import ModelError, check_size, warn
from .._support.labels import aligned
from .._support.linalg import Array, following
from .continuous import PROBES, Matrices, repeat_fault
from .noise import ProcessNoise, Varying
from .plants import check_options, labels_of
from .sampling import check_finite, fastest_oscillation, sample_times

_STRAY = 1e-3  # of a state's swing: how far the plant may leave the orbit in one period
_INACCURATE = 1e-4  # of a deviation: how far A may misplace it in one interval


def linearize(
    plant: control.NonlinearIOSystem,
    x: ArrayLike,
    u: ArrayLike | None = None,
    *,
    dt: ArrayLike | None = None,
    Q: ArrayLike | None = 0,
    R: ArrayLike | None = 0,
    noise_density: Varying | None = None,
    params: Mapping[str, object] | None = None,
    **options: Any,
) -> PeriodicSystem:
    """The model of small deviations of `plant` from a periodic orbit.

    Its state, input and output are the differences from x[k], u[k] and the plant's output there. A
    continuous plant is followed from each x[k] for one interval, with u[k] held, and its linearisation
    along that path is sampled as in `discretize`. A warning says if it does not arrive at x[k+1].

    Parameters
    ----------
    plant : `control.NonlinearIOSystem`, continuous or discrete
        It may depend on t, with the period of the orbit. x[0] is at t = 0.
    x : (p, n)
        The states at the samples of one period, without a repeat of the first.
    u : (p, r) or (r,), zero by default
    dt : float or (p,)
        The time between samples. A discrete plant has its own.
    Q, R : (g, g), (m, m)
        Covariances of the noise of one step and of one sample; constant or per phase.
    noise_density : (g, g), optional
        For a continuous plant, in place of Q: the spectral density of white noise on dx/dt.
    params : dict, optional
        Passed to the plant.
    **options
        G, N, offset, sampled, calendar, name and labels, as for `PeriodicSystem`.

    Returns
    -------
    PeriodicSystem
    """
    check_options(options, "B", "D", "intervals")
    check_plant(plant)
    n, r, discrete = plant.nstates, plant.ninputs or 0, plant.isdtime(strict=True)
    steps = _steps(plant, dt)
    orbit = read.per_channel(aligned(x, "x", plant.state_labels), "x", n)
    held = read.per_channel(0 if u is None else aligned(u, "u", plant.input_labels), "u", r)
    p = read.common_period({"x": orbit, "u": held, "dt": steps})
    check_size(p, (n + r) ** 2)
    steps, points = read.repeated(steps, p), np.hstack([read.repeated(orbit, p), read.repeated(held, p)])
    times = np.arange(p) * steps[0] if discrete else sample_times(steps) + transition.inset(steps)

    rate, output = (_function(method, n, params) for method in (plant.dynamics, plant.output))
    probes = [(float(times[k]), points[k]) for k in np.unique(np.append(0, PROBES[:3] * p).astype(int))]
    _check_values(rate, times, points, "update", n)
    _check_values(output, times, points, "output", plant.noutputs)
    dynamics, view = (Jacobian(f, probes, np.abs(points).max(axis=0)) for f in (rate, output))
    J, H = (_slopes(jacobian, times, points) for jacobian in (dynamics, view))
    if discrete:
        A, B = J[:, :, :n], J[:, :, n:]
        ends = np.array([rate(t, point) for t, point in zip(times, points, strict=True)])
        if noise_density is not None:
            raise ModelError("noise_density is for a continuous plant; give a discrete one Q.")
    else:
        if noise_density is not None and Q is not None and np.any(aligned(Q, "Q")):
            raise ModelError("Give Q or noise_density, not both.")
        G, density = (None, 0.0) if noise_density is None else (options.pop("G", None), noise_density)
        noise = ProcessNoise(G, density, plant.state_labels)
        if read.common_period({"x": points, **noise.first}) != p:
            raise ModelError("G and noise_density must be constant, or have one phase for each row of x.")
        A, B, integrated, ends = _sampled(rate, dynamics, J, points, steps, noise)
        Q = Q if noise_density is None else integrated

    def named(at: Array) -> dict[str, Array]:
        here = points[(PROBES * p).astype(int)]
        return {"its update": _slopes(dynamics, at, here), "its output": _slopes(view, at, here)}

    moments = times[(PROBES * p).astype(int)] if discrete else PROBES * steps.sum()
    if fault := repeat_fault(named, moments, steps.sum(), 1e-4):
        warn(f"{fault} Give x for one whole period of the plant.")
    # What round-off and the orbit's own last digits can do to a state that should stay at zero.
    faint = 1e-5 * np.abs(np.concatenate([A, B], axis=2)).max(axis=0) @ np.abs(points).max(axis=0)
    _check_orbit(points[:, :n], ends, faint + 1e-3 * dynamics.steps.max(axis=0)[:n], plant.state_labels)
    known: dict[str, Any] = {key: names or None for key, names in labels_of(plant).items()}
    known |= {"dt": plant.dt if dt is None else steps[0]} if discrete else {"intervals": steps}
    model = PeriodicSystem(A, B, H[:, :, :n], H[:, :, n:], Q=Q, R=R, **known | options)
    return model if discrete else model._sampled_from(Origin(fastest=fastest_oscillation(J[:, :, :n], steps)))


def check_plant(plant: object) -> None:
    if not isinstance(plant, control.NonlinearIOSystem) or not plant.nstates:
        raise ModelError(
            f"plant must be a control.NonlinearIOSystem with states, not {plant!r}. Build it with "
            "control.nlsys(update, output, states=..., inputs=..., outputs=...)."
        )


def _steps(plant: control.NonlinearIOSystem, dt: ArrayLike | None) -> Array:
    if plant.isdtime(strict=True):
        given = None if dt is None else read.number(dt, "dt of a discrete plant")
        return np.array([float(read.common_dt(plant.dt, given))])
    if dt is None:
        raise ModelError("plant is continuous, so give dt: the time from each row of x to the next.")
    return read_intervals(dt, "dt")


def _function(method: Callable[..., Array], n: int, params: Mapping[str, object] | None) -> Function:
    """The update or the output, as a function of t and (x, u). It gets copies, which it may change."""
    return lambda t, point: np.array(method(t, point[:n].copy(), point[n:].copy(), params), float).ravel()


def _check_values(f: Function, times: Array, points: Array, name: str, size: int | None) -> None:
    for k, (t, point) in enumerate(zip(times, points, strict=True)):
        value = f(t, point)
        if len(value) != (size := size or len(value)):
            raise ModelError(
                f"The {name} of plant has size {len(value)} at x[{k}], where {size} is declared."
            )
        if not np.isfinite(value).all():
            raise ModelError(f"The {name} of plant is NaN or infinite at x[{k}]; check the orbit.")


def _slopes(jacobian: Jacobian, times: Array, points: Array) -> Array:
    J = np.array([jacobian(t, point) for t, point in zip(times, points, strict=True)])
    if (faulty := ~np.isfinite(J).all(axis=(1, 2))).any():
        raise ModelError(
            f"plant has no derivative on the orbit at t = {times[faulty][0]:.6g}; move the orbit."
        )
    return J


def _sampled(
    rate: Function, jacobian: Jacobian, J: Array, points: Array, steps: Array, noise: ProcessNoise
) -> Matrices:
    """A, B and Q of each interval, along the path from its own x[k]; and where those paths end."""
    n, starts, edges = J.shape[1], sample_times(steps), transition.inset(steps)
    sizes = np.abs(points).max(axis=0)
    accuracy = state_accuracy(np.abs(J).max(axis=0), sizes, steps.max())

    def path(k: int, nudge: Array | float = 0.0) -> Callable[[Any], Array]:
        start, h, edge, u = starts[k], steps[k], edges[k], points[k, n:]

        def flow(t: float, x: Array) -> Array:
            return rate(start + min(max(t, edge), h - edge), np.append(x, u))

        try:
            return follow(flow, points[k, :n] + nudge, h, accuracy, is_stiff(J[k, :, :n], h))
        except IntegrationError:
            raise ModelError(
                f"plant cannot be followed from x[{k}] for the time {h:g}. Check the orbit and dt."
            ) from None

    paths: dict[int, Callable[[Array], Array]] = {}

    def coefficients(phases: NDArray[np.intp], times: Array) -> transition.Matrices:
        nonlocal paths
        paths = {k: paths.get(k) or path(k) for k in set(phases.tolist())}  # those of finished intervals go
        here = points[phases]
        for rows in np.split(np.arange(len(phases)), np.flatnonzero(np.diff(phases)) + 1):
            here[rows, :n] = paths[k := phases[rows[0]]](times[rows] - starts[k]).T
        slopes = _slopes(jacobian, times, here)
        return slopes[:, :, :n], slopes[:, :, n:], noise.at(phases, times)

    typical = J[:, :, :n], J[:, :, n:], noise.at(np.arange(len(J)), starts + edges)
    A, B, Q = transition.varying(coefficients, starts, steps, typical, 1e-8)  # differences are noisier
    check_finite(A, B, Q)

    # A test of A that needs no derivative: start a little to each side of x[k], and see where the paths end.
    nudge = 0.1 * jacobian.steps.min(axis=0)[:n] * np.cos(2.4 * np.arange(n))
    ends, moved = points[:, :n].copy(), np.tile(nudge, (len(A), 1))
    for k in np.flatnonzero(steps).tolist():
        ends[k], above, below = (path(k, side * nudge)(steps[k]) for side in (0, 1, -1))
        moved[k] = (above - below) / 2
    blur = 1e-12 * sizes[:n] + accuracy  # of one step of the integrator
    _check_transitions(A, nudge, moved, 1e3 * (blur + np.abs(A) @ blur))
    return A, B, Q, ends


def _check_transitions(A: Array, nudge: Array, moved: Array, blur: Array) -> None:
    """A jump in the plant moves neighbouring paths apart, and no derivative along the orbit shows it."""
    size = np.abs(A) @ np.abs(nudge) + np.abs(nudge)
    error = np.maximum(np.abs(moved - A @ nudge) - blur, 0) / size
    if error.max() > _INACCURATE:
        k = int(error.max(axis=1).argmax())
        warn(
            f"The linearisation is inaccurate from row {k} to the next: a small deviation ends up "
            f"{error.max():.1e} of its size away from where A takes it. The plant has a jump there, such as "
            "sign(v), or is not smooth enough to differentiate. Smooth it, as with tanh(v / v0)."
        )


def _check_orbit(orbit: Array, ends: Array, faint: Array, labels: list[str]) -> None:
    """Misses are summed round the period: fine sampling makes each one small, however wrong the orbit."""
    miss = ends - following(orbit)
    turns = 2 * np.pi * np.round(miss / (2 * np.pi))
    miss = np.where(np.abs(miss - turns) < _STRAY, miss - turns, miss)  # an angle may gain whole turns
    swing = np.ptp(np.vstack([orbit, ends]), axis=0) + 1e-3 * np.abs(orbit).max(axis=0) + faint
    stray = np.abs(np.cumsum(miss, axis=0)).max(axis=0) / swing
    if stray.max() > _STRAY:
        i = int(stray.argmax())
        k = int(np.abs(miss[:, i]).argmax())
        warn(
            f"plant does not follow the orbit x: from row {k} it takes {labels[i]} to {ends[k, i]:.6g}, "
            f"where the next row has {following(orbit)[k, i]:.6g}. Check u and dt, and give one whole period "
            "without a repeat of its first row."
        )
