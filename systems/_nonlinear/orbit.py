"""Finding a periodic orbit by multiple shooting.

The unknowns are the states s[k] at N even times, and the period T. With flow[k] the plant's motion over
one of the N segments, the equations are::

    flow[k](s[k]) - s[k + 1 mod N] = 0          f(s[0])' (the change in s[0]) = 0

The last one fixes where on the orbit time starts, and a forced plant has neither it nor T. No segment is
long enough for an instability to grow much. Levenberg and Marquardt's method solves them, since the orbits
of a plant without damping come in families, which makes Newton's matrix singular.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import control
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import spsolve

from .._builders.continuous import PROBES
from .._builders.orbits import check_plant
from .._equations.flows import advance, path_from
from .._equations.functions import PlantError, VectorFunction
from .._equations.paths import state_accuracy
from .._support import arguments as read
from .._support import display
from .._support.errors import ModelError, check_size
from .._support.labels import aligned
from .._support.linalg import Array, following
from .plant import parameters_of, update_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_LEAST_SEGMENTS = 24
_ITERATIONS = 30
_PATIENCE = 12  # iterations in which the misses must halve, or the next start is tried
_CLOSED = 1e-8  # of a state's swing: the largest miss with which an orbit is accepted
_ROUGH = 1e-5  # the integrator's tolerance for starts, derivatives and the first iterations
_SHORTEST = 0.05  # of the guess: any point is an orbit of period zero
_SETTLING = 8  # periods of simulation, where the search from x0 itself has failed

Start = tuple[Array, Array, Array, float]


@dataclass(frozen=True, eq=False)
class Orbit:
    """A periodic motion of a plant, ready for ``linearize(plant, orbit.x, dt=orbit.dt)``.

    Attributes
    ----------
    x : (samples, n)
        The states at the times 0, dt, 2 dt and so on, without a repeat of the first.
    period, dt : float
    residual : float
        The most by which the plant, started at one row, misses the next, as a share of that state's swing.
    """

    x: Array
    period: float
    dt: float
    residual: float
    _labels: list[str] = field(repr=False)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the states through one period on `ax`, or on new axes, and return the axes."""
        times = self.dt * np.arange(len(self.x))
        return display.lines(ax, times, self.x, self._labels, xlabel="time", ylabel="state")

    def to_pandas(self) -> DataFrame:
        """A DataFrame of the states, indexed by time."""
        times = self.dt * np.arange(len(self.x))
        return display.frame(times, x=(self.x, self._labels))["x"].rename_axis("time")


def find_orbit(
    plant: control.NonlinearIOSystem,
    x0: ArrayLike,
    period: float,
    u: ArrayLike | None = None,
    *,
    samples: int = 50,
    forced: bool = False,
    params: Mapping[str, object] | None = None,
) -> Orbit:
    """A periodic orbit of a continuous plant near a guess, stable or not.

    Parameters
    ----------
    plant : continuous `control.NonlinearIOSystem`
        A state that is an angle may gain whole turns in a period.
    x0 : (n,), or (k, n)
        A guess of a point on the orbit; for a forced plant, of the one at t = 0. For a very unstable
        orbit, give a guess of the whole path: k states at even times through one period.
    period : float
        A guess of the period, or that of the forcing.
    u : (r,) or (samples, r), zero by default
        The input, held from each sample to the next.
    samples : int
        The number of rows of the result. It does not affect their accuracy.
    forced : bool
        Whether t or u drives the plant with this `period`, which is then kept.
    params : dict, optional
        Passed to the plant.

    Returns
    -------
    Orbit

    Raises
    ------
    ModelError
        If the search finds nothing, or only an equilibrium.
    """
    check_plant(plant)
    if plant.isdtime(strict=True):
        raise ModelError("find_orbit needs a continuous plant, and this one is discrete.")
    n, guess = plant.nstates, read.finite(aligned(x0, "x0", plant.state_labels), "x0")
    if not (guess.ndim == 2 and guess.shape[1] == n and len(guess) > 1):
        guess = read.vector(guess, "x0", n)[None]
    period, samples = read.number(period, "period"), read.integer(samples, "samples", 1)
    held = read.per_channel(0 if u is None else aligned(u, "u", plant.input_labels), "u", plant.ninputs or 0)
    if len(held) not in (1, samples):
        raise ModelError(f"u has {len(held)} rows. Give one, or one for each of the samples={samples}.")
    check_size(samples, n**2)
    parts = math.ceil(_LEAST_SEGMENTS / samples)
    inputs = read.repeated(held, samples).repeat(parts, axis=0)
    f = update_of(plant, parameters_of(plant, params))
    try:
        shooting = _Shooting(f, guess, period, inputs, read.flag(forced, "forced"))
    except PlantError as fault:
        raise ModelError(f"At x0, {fault}") from fault.__cause__
    states, period, residual = shooting.solve()
    return Orbit(states[::parts].copy(), period, period / samples, residual, plant.state_labels)


class _Return(NamedTuple):
    time: float
    distance: float  # as a share of the swing


class _Shooting:
    """The search from one guess. `inputs` has a row for each segment."""

    def __init__(self, f: VectorFunction, guess: Array, period: float, inputs: Array, forced: bool) -> None:
        self.f, self.guess, self.period, self.inputs, self.forced = f, guess, period, inputs, forced
        self.x0, self.count = guess[0], len(inputs)
        self.J = f.searched(0.0, self.x0, inputs[0])(0.0, self.x0)[1]
        # A motion smaller than this is round-off.
        self.faint = 1e4 * state_accuracy(self.J, np.abs(guess).max(axis=0), period)
        times = np.append(PROBES, PROBES + 1) * period
        now, later = np.split(np.array([f.at(t, self.x0, inputs[0]) for t in times]), 2)
        if not forced and (np.ptp(now, axis=0).any() or np.ptp(inputs, axis=0).any()):
            raise ModelError(
                "The plant depends on t, or u varies. Pass forced=True, with the forcing's period."
            )
        if (np.abs(later - now) > 1e-4 * np.ptp(now, axis=0) + 1e-12 * np.abs(now)).any():
            raise ModelError(
                f"The plant does not repeat after period={period:.9g}. Give that of its forcing."
            )

    @np.errstate(all="ignore")
    def solve(self) -> tuple[Array, float, float]:
        """The states, the period and the residual, from the first start that leads to an orbit."""
        at_rest = None
        for states, turns, scale, guess in self._starts():
            if (scale <= 2 * self.faint).all():
                at_rest = states[0]
                break
            with suppress(PlantError):
                states, period, misses = self._refined(states, turns, scale, guess)
                swing = np.ptp(states, axis=0)
                size = np.maximum(swing, 1e-3 * scale * (swing / scale).max()) + self.faint
                if period < _SHORTEST * self.period:
                    continue
                if self._has_collapsed(states, scale):
                    at_rest = states[0]
                elif (residual := float(np.abs(misses / size).max())) < _CLOSED:
                    return states, period, residual
        cure = "If the plant has an orbit, start nearer to it: check x0 and period, or give x0 a whole path."
        if at_rest is None:
            raise ModelError(f"No orbit was found near x0. {cure}")
        raise ModelError(f"The search found only an equilibrium, near x = {at_rest.round(6)}. {cure}")

    def _has_collapsed(self, states: Array, scale: Array) -> bool:
        return bool((np.ptp(states, axis=0) < 1e-3 * scale + self.faint).all())

    def _starts(self) -> Iterator[Start]:
        """The state at the start of each segment, the turns that it gains in a period, its scale, and T.

        A stable orbit attracts forward in time, a repelling one backward, and a saddle strays least if
        half is followed each way.
        """
        N, guess = self.count, self.guess

        def start(states: Array, turns: Array, period: float = self.period) -> Start:
            return states, turns, np.ptp(states, axis=0) + self.faint, period

        def forward(x: Array, period: float) -> Start:
            path = self._simulated(x, N, period)
            return start(path[:-1], self._turns(path, path[-1] - x), period)

        if len(guess) > 1:
            turns = self._turns(guess, 2 * guess[-1] - guess[-2] - guess[0])
            closed, at = np.vstack([guess, guess[0] + turns]), np.arange(N) * len(guess) / N
            yield start(np.transpose([np.interp(at, np.arange(len(closed)), x) for x in closed.T]), turns)
        with suppress(PlantError):
            if first := self._next_return(self.x0):
                path = self._simulated(self.x0, N, first.time)
                second = self._next_return(path[-1])
                attracts = second and second.distance < 0.2 * first.distance
                yield forward(path[-1], second.time) if second and attracts else forward(self.x0, first.time)
        backward_is_stiff = np.linalg.eigvals(self.J).real.min() * self.period < -100
        for ahead in (N,) if backward_is_stiff else (N, N // 2, 0):
            with suppress(PlantError):
                after, before = (self._simulated(self.x0, count, self.period) for count in (ahead, ahead - N))
                turns = self._turns(after, after[-1] - before[-1])
                yield start(np.vstack([after[:-1], before[:0:-1] + turns]), turns)
        with suppress(PlantError):
            settled = self._simulated(self.x0, _SETTLING * N, self.period)[-1]
            back = self._next_return(settled)
            yield forward(settled, back.time if back else self.period)
        if self.forced:  # however unstable the plant is, the forcing may lead from a constant to the orbit
            rates = [self.f.at(k * self.period / N, self.x0, u) for k, u in enumerate(self.inputs)]
            scale = np.abs(self.x0) + np.abs(rates).max(axis=0) * self.period / N + self.faint
            yield np.tile(self.x0, (N, 1)), np.zeros(len(scale)), scale, self.period

    def _next_return(self, x: Array) -> _Return | None:
        """When the plant next passes close to x, if that is near the guess of the period.

        An orbit with fast jumps is found only from a period that puts them in the right segments.
        """
        if self.forced:
            return None
        N, step = self.count, self.period / self.count
        path, first = self._simulated(x, round(1.6 * N), self.period), round(0.6 * N)
        scale = np.ptp(path, axis=0) + self.faint
        k = first + int(_nearest((path[first:] - x) / scale)[0])
        if not first < k < len(path) - 2:
            return None
        place, distance = _nearest((self._simulated(path[k - 1], N, 3 * step) - x) / scale)  # more finely
        return _Return((k - 1 + 3 * place / N) * step, distance) if distance < 0.1 else None

    def _simulated(self, x: Array, segments: int, period: float) -> Array:
        """x and the state after each segment, backward in time for a negative count."""
        f, h, states = self.f, period / self.count, [x]
        if segments < 0:
            f = VectorFunction(lambda t, x, u, _: -self.f.at(-t, x, u), {}, len(self.x0), f.name)
        for k in range(abs(segments)):
            u = self.inputs[(k if segments > 0 else -1 - k) % self.count]
            states.append(advance(f, k * h, h, states[-1][None], u, _ROUGH)[0])
            reach = np.abs(x) + (k + 1) * np.abs(states[1] - x) + self.faint
            if not self.forced and np.abs(states[-1]).max() > 10 * reach.max():
                raise PlantError("the state runs away")
        return np.array(states)

    def _turns(self, states: Array, gain: Array) -> Array:
        """The whole turns in a period's `gain`, for the states in which the plant repeats every 2 pi."""
        turns, u = 2 * np.pi * np.rint(gain / (2 * np.pi)), self.inputs[0]
        for i in np.flatnonzero(turns):
            here, turned = (self.f.at_each(0.0, states + s * np.eye(len(gain))[i], u) for s in (0, 2 * np.pi))
            if (np.abs(turned - here) > 1e-9 * np.abs(here).max(axis=0)).any():
                turns[i] = 0
        return turns

    def _misses(self, states: Array, period: float, turns: Array, precise: bool) -> Array:
        """Where each segment ends, less where the next one starts."""
        h, sizes, ends = period / self.count, np.abs(states).max(axis=0), np.empty_like(states)
        for k, (x, u) in enumerate(zip(states, self.inputs, strict=True)):
            if precise:
                J = self.f.linearised_near(k * h, x, u, sizes)[1]
                ends[k] = path_from(self.f, k * h, h, x, u, J, sizes)(h)
            else:
                ends[k] = advance(self.f, k * h, h, x[None], u, _ROUGH)[0]
        ends[-1] -= turns
        return ends - following(states)

    def _derivatives(self, states: Array, period: float, scale: Array) -> sparse.sparray:
        """Those of the equations by the states and then log T, with states in units of `scale`."""
        (N, n), h, step = states.shape, period / self.count, 1e-7
        blocks, by_period, shifts = [], [], np.vstack([np.zeros(n), np.diag(step * scale)])
        for k, (x, u) in enumerate(zip(states, self.inputs, strict=True)):
            ends = advance(self.f, k * h, h, x + shifts, u, _ROUGH)
            blocks.append(sparse.coo_array(((ends[1:] - ends[0]) / (step * scale)).T))
            by_period.append(h * self.f.at((k + 1) * h, ends[0], u) / scale)
        to_next = sparse.eye_array(N * n, k=n) + sparse.eye_array(N * n, k=n - N * n)
        matrix = sparse.block_diag(blocks) - to_next
        if self.forced:
            return matrix
        along = self.f.at(0.0, states[0], self.inputs[0]) / scale
        along = np.pad(along / (np.linalg.norm(along) or 1.0), (0, (N - 1) * n))
        return sparse.block_array([[matrix, np.concatenate(by_period)[:, None]], [along[None], None]])

    def _refined(
        self, states: Array, turns: Array, scale: Array, period: float
    ) -> tuple[Array, float, Array]:
        """Levenberg-Marquardt steps, with a damping that vanishes with the misses."""
        damping, precise = 1e-3 / self.count, False
        matrix, misses = (
            self._derivatives(states, period, scale),
            self._misses(states, period, turns, precise),
        )
        sizes: list[Any] = []
        for _ in range(_ITERATIONS):
            size, unit = np.linalg.norm(misses / scale), sparse.eye_array(matrix.shape[0])
            sizes.append(size)
            if len(sizes) > _PATIENCE and size > sizes[-_PATIENCE] / 2:
                break
            wanted = np.pad(-(misses / scale).ravel(), (0, 2 * unit.shape[0] - misses.size))
            # The least-squares step, from an augmented matrix whose condition is not squared.
            root = math.sqrt(damping * size + 1e-14)
            augmented = sparse.block_array([[root * unit, matrix], [matrix.T, -root * unit]], format="csc")
            step = spsolve(augmented, wanted)[unit.shape[0] :]
            trial = states + step[: states.size].reshape(states.shape) * scale
            longer = period if self.forced else period * math.exp(np.clip(step[-1], -0.3, 0.3))
            try:
                closer = self._misses(trial, longer, turns, precise)
            except PlantError:
                closer = np.full_like(misses, np.inf)
            if (after := np.linalg.norm(closer / scale)) < size:
                states, period, misses, damping = trial, longer, closer, damping / 5
                if period < _SHORTEST * self.period or self._has_collapsed(states, scale):
                    break
                if after > 1e-3 * size and after > 1e-11:  # or else the derivatives still serve
                    matrix = self._derivatives(states, period, scale)
            else:
                damping *= 30
            if precise and (after < 1e-11 or (not after < size and size < 0.1 * _CLOSED)):
                break
            if not precise and min(after, size) < 10 * _ROUGH:
                precise, misses = True, self._misses(states, period, turns, True)
        return states, period, misses if precise else np.full_like(misses, np.inf)


def _nearest(path: Array) -> tuple[float, float]:
    """Where the straight lines through these rows come nearest to zero, counted in rows; and how near."""
    starts, chords = path[:-1], np.diff(path, axis=0)
    along = np.clip(-(starts * chords).sum(axis=1) / ((chords**2).sum(axis=1) + 1e-300), 0, 1)
    distances = np.linalg.norm(starts + along[:, None] * chords, axis=1)
    k = int(distances.argmin())
    return k + along[k], distances[k]
