"""The periodic state-space model."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import control
import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._equations.constant_plant import sample_rows
from .._equations.riccati import Problem
from .._equations.scaling import natural_scales
from .._support import arguments as read
from .._support import notebook
from .._support.dates.calendars import Calendar, CalendarLike, common_calendar, read_calendar
from .._support.dates.stamps import read_stamps
from .._support.errors import ModelError, check_size
from .._support.labels import Labels, read_labels
from .._support.linalg import Array, diagonal, diagonal_matrix, factor, frozen, joint, nonzero, symmetric
from .._support.stacks import compact, spread, stored
from .._support.transfer import as_state_space
from .arguments import defaults, in_label_order, new_attributes, read_arrays, read_intervals
from .clock import Clock
from .connections import connect
from .hooks import ConstantHooks
from .origin import Origin
from .simulation import Simulation, simulate, warm_up

T = TypeVar("T")
_ARRAYS = ("A", "B", "C", "D", "Q", "R", "G", "N", "offset", "sampled")
_FIXED = {*_ARRAYS, "period", "dt", "calendar", "intervals", "nstates", "ninputs", "noutputs"}


class _Default(int):
    """Tells an argument that was left out from the same number given."""


_ONE = _Default(1)


class PeriodicSystem(ConstantHooks, control.NonlinearIOSystem, read.Periodic):
    """A linear model whose matrices repeat every p steps. Index k means phase k mod p::

        x[k+1] = A[k] x[k] + B[k] u[k] + G[k] w[k]       cov w = Q[k], E[w v'] = N[k]
        z[k]   = C[k] x[k] + D[k] u[k] + offset[k] + v[k]          cov v = R[k]

    A scalar or 2-D array is constant; a 3-D array or a list of matrices is per phase. A 1-D sequence
    is per-phase values of a 1x1 matrix, or else one row of C or one column of B or G. A scalar Q, R
    or G is that multiple of the identity. The model copies its arguments and cannot be changed.
    Arguments that carry labels, such as a DataFrame, are matched by them.
    python-control simulates it without noise, at phase ``round(t / dt) mod p``.

    Parameters
    ----------
    A, B, C, D : (n, n), (n, r), (m, n), (m, r)
        B, C and D default to zero.
    Q, R, G, N : (g, g), (m, m), (n, g), (g, m)
        G defaults to the identity, the others to zero. Q and R may be singular.
    offset, sampled : (p, m) or (m,)
        Where ``sampled[k, i]`` is false, filters ignore channel i in phase k.
    dt : float
        Time per step: 1, or the mean of `intervals`, by default.
    calendar : str or (origin, freq), optional
        Ties phases to dates. Either phase 0 is at the date `origin` and a step is `freq`, such as "15min"
        or "MS"; or a season: "month", "quarter", "day_of_week", "business_day", "hour", "hour_of_week",
        "day_of_year", "week", "time_of_day" or "time_of_week". The last two have p slots.
    intervals : (p,), optional
        The time from sample k to sample k + 1, for hosts that keep a clock. `discretize` sets it.
    name, inputs, outputs, states
        Name and signal labels, as in python-control.

    Attributes
    ----------
    period : int
    A, B, C, D, Q, R, G, N, offset, sampled : read-only arrays with the phase first
        One that is the same in every phase is stored once, and takes no more memory than one matrix.
    calendar, intervals : None unless given
    """

    A: Array
    B: Array
    C: Array
    D: Array
    Q: Array
    R: Array
    G: Array
    N: Array
    offset: Array
    sampled: NDArray[np.bool_]
    calendar: Calendar | None
    intervals: Array | None
    _derived: dict[Callable[..., Any], Any]
    _origin = Origin()

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike | None = None,
        C: ArrayLike | None = None,
        D: ArrayLike | None = None,
        *,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        G: ArrayLike | None = None,
        N: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        sampled: ArrayLike | None = None,
        dt: float = _ONE,
        calendar: CalendarLike = None,
        intervals: ArrayLike | None = None,
        name: str | None = None,
        inputs: Labels = None,
        outputs: Labels = None,
        states: Labels = None,
    ) -> None:
        given = dict(zip(_ARRAYS, (A, B, C, D, Q, R, G, N, offset, sampled), strict=True))
        arrays, sizes = read_arrays(**in_label_order(given, states, inputs, outputs))
        n, m, r, g = sizes
        intervals = None if intervals is None else read_intervals(intervals)
        period = read.common_period(arrays if intervals is None else arrays | {"intervals": intervals})
        if calendar is not None and (calendar := read_calendar(calendar, period)):
            period = calendar.period
        check_size(period, max(max(n, m, g) ** 2, max(n, m) * r, 1))
        own = self.__dict__  # filled directly, since a fit builds many models and __setattr__ is slow
        own.update(defaults(period, sizes), period=period, calendar=calendar)
        for key, array in arrays.items():
            own[key] = stored(array, period)
        own["intervals"] = None if intervals is None else frozen(read.repeated(intervals, period))
        if N is not None and self.N.any():
            cure = "N is too large for these Q and R: no correlation can exceed 1."
            whole, eps = "The joint covariance [[Q, N], [N', R]]", read.precision(Q, N, R)
            checked = read.correlated(*self._joint_parts(), whole, cure, eps)
            self.Q, self.N, self.R = (stored(M, period) for M in checked)
        if dt is _ONE:
            dt = 1 if self.intervals is None else float(self.intervals.mean())
        elif dt is not True:
            step = read.number(dt, "dt (the model is discrete; see discretize)")
            dt = dt if type(dt) is int else step  # python-control refuses NumPy's scalars
        if name is not None and (not isinstance(name, str) or "." in name):
            raise ModelError(f"name must be a string without a dot; got {name!r}.")
        own.update(
            new_attributes(r, m, n),
            updfcn=self._next_state,
            outfcn=self._measure,
            dt=dt,
            name=self._name_or_default(name),
        )
        if inputs is not None:
            self.set_inputs(read_labels(inputs, "inputs", r))
        if outputs is not None:
            self.set_outputs(read_labels(outputs, "outputs", m))
        if states is not None:
            self.set_states(read_labels(states, "states", n))
        own["_derived"] = {}

    def __setattr__(self, key: str, value: Any) -> None:
        if key in _FIXED and "_derived" in self.__dict__ and value is not getattr(self, key):
            raise AttributeError(f"A PeriodicSystem cannot be changed; build a new one with the new {key}.")
        super().__setattr__(key, value)

    def __reduce__(self) -> tuple[Any, ...]:
        # `sampled` keeps all its phases, and so the period.
        once = {key: compact(getattr(self, key)) for key in _ARRAYS if key != "sampled"}
        return _rebuild, (type(self), self._arguments() | once | {"name": self.name}, self._origin)

    def __getitem__(self, k: int) -> control.StateSpace:
        """The `control.StateSpace` of phase k mod p."""
        k = read.integer(k, "The phase", None) % self.period
        return state_space((self.A[k], self.B[k], self.C[k], self.D[k]), self.dt, **self._labels())

    def __iter__(self) -> Any:
        return (self[k] for k in range(self.period))

    def __repr__(self) -> str:
        return (
            f"<PeriodicSystem {self.name}: {self.input_labels} -> {self.output_labels}, "
            f"{self.nstates} states, period {self.period}, dt={self.dt}"
            + (f", calendar={self.calendar!r}>" if self.calendar else ">")
        )

    __str__ = __repr__

    def _repr_html_(self) -> str:
        return notebook.model(self)

    def shift(self, j: int) -> PeriodicSystem:
        """The same model started at phase j: its phase k is this one's phase k + j.

        The calendar moves too, so every date keeps its matrices.
        """
        j = read.integer(j, "j", None) % self.period
        rolled: dict[str, Any] = {
            key: spread(np.roll(compact(getattr(self, key)), -j, 0), self.period) for key in _ARRAYS
        }
        moved: dict[str, Any] = {
            "calendar": self.calendar and self.calendar.shift(j),
            "intervals": None if self.intervals is None else np.roll(self.intervals, -j),
        }
        return PeriodicSystem(**self._arguments() | rolled | moved)._sampled_from(self._origin)

    def phase_of(self, stamps: object) -> int | NDArray[np.int64]:
        """The phase of each date in the model's calendar.

        Parameters
        ----------
        stamps : one date, or a list, array, index or column of them, in any order
            Text is read as dates. A date between two steps has the phase of the earlier.

        Returns
        -------
        int for one date, or else (T,) ints
        """
        if self.calendar is None:
            raise ModelError(
                'This model has no calendar. Build it with calendar=(origin, freq) or a season ("month").'
            )
        phases = self.calendar.phases(read_stamps(stamps, "stamps"))
        return phases if np.ndim(stamps) else int(phases[0])  # type: ignore[arg-type]

    def simulate(
        self,
        steps: int,
        u: ArrayLike | None = None,
        x0: ArrayLike | None = None,
        rng: int | np.random.Generator | None = None,
    ) -> Simulation:
        """Draw a record with Gaussian noise, from phase 0, or in the phases of a dated `u`.

        Parameters
        ----------
        steps : int
        u : (steps, r), zero by default
        x0 : (n,), the exact first state, zero by default
        rng : seed or `numpy.random.Generator`

        Returns
        -------
        Simulation
            ``x`` (steps, n) and ``z`` (steps, m), with NaN where a channel is not sampled.
        """
        return simulate(self, steps, u, x0, rng)

    def feedback(self, other: Any = 1, sign: float = -1, params: Any = None) -> Any:
        """Close the loop u = input + sign * other(z). The states are this model's, then other's.

        `other` is a gain or a discrete system of any period; `params` goes to a nonlinear one.
        """
        closed = _connect("feedback", self, other, read.number(sign, "sign", -np.inf))
        if closed is NotImplemented and not isinstance(other, control.NonlinearIOSystem):
            raise ModelError(
                f"other must be a system or a gain, not a {type(other).__name__}. For a filter in the "
                "loop use systems.lqg(model, Q, R) with sign=1, or systems.steady_state(model).estimator(). "
                "A block joins python-control through its to_iosystem()."
            )
        return super().feedback(other, sign, params) if closed is NotImplemented else closed

    def __mul__(self, other: Any) -> Any:
        product = _connect("series", other, self)
        return super().__mul__(other) if product is NotImplemented else product

    def __rmul__(self, other: Any) -> Any:
        return _connect("series", self, other)

    def __add__(self, other: Any) -> Any:
        total = _connect("parallel", self, other, 1)
        return super().__add__(other) if total is NotImplemented else total

    def __radd__(self, other: Any) -> Any:
        return _connect("parallel", other, self, 1)

    def __sub__(self, other: Any) -> Any:
        difference = _connect("parallel", self, other, -1)
        return super().__sub__(other) if difference is NotImplemented else difference

    def __rsub__(self, other: Any) -> Any:
        return _connect("parallel", other, self, -1)

    def __neg__(self) -> Any:
        return _connect("series", self, -1)

    @cached_property
    def _clock(self) -> Clock:
        return Clock()

    def _update_params(self, params: Any) -> None:
        """python-control calls this before each simulation."""
        super()._update_params(params)
        self._clock.restart()

    def _phase_at(self, t: float) -> int:
        return self._clock.steps(t, self.dt, self.intervals) % self.period if self.period > 1 else 0

    def _times(self, steps: int, phase: int = 0) -> Array:
        """The time of each sample since the first, which is in `phase`."""
        k = np.arange(steps)
        if self.intervals is None:
            return k.astype(np.float64) * self.dt
        intervals = np.roll(self.intervals, -phase)
        return k // self.period * intervals.sum() + (np.cumsum(intervals) - intervals)[k % self.period]

    def _next_state(self, t: float, x: Array, u: Array, params: Any) -> Array:
        k = self._phase_at(t)
        return self.A[k] @ x + self.B[k] @ u[: self.ninputs]

    def _measure(self, t: float, x: Array, u: Array, params: Any) -> Array:
        k = self._phase_at(t)
        return self.C[k] @ x[: self.nstates] + self.D[k] @ u[: self.ninputs] + self.offset[k]

    def _sampled_from(self, origin: Origin) -> PeriodicSystem:
        """This model, which is being built, with a record of the continuous plant behind its A, B and Q."""
        self._origin = origin
        return self

    def _labels(self) -> dict[str, Any]:
        return {"inputs": self.input_labels, "outputs": self.output_labels, "states": self.state_labels}

    def _arguments(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in _ARRAYS} | self._timing() | self._labels()

    def _timing(self, period: int | None = None) -> dict[str, Any]:
        """What a model with the same phases, or with a `period` of several rounds of them, takes over."""
        if period is None or period == self.period:
            return {"dt": self.dt, "calendar": self.calendar, "intervals": self.intervals}
        intervals = None if self.intervals is None else read.repeated(self.intervals, period)
        return {
            "dt": self.dt,
            "calendar": common_calendar(self.calendar, None, period),
            "intervals": intervals,
        }

    def _warm_up(self) -> None:
        warm_up()
        sample_rows.at().warm_up()

    def _once(self, compute: Callable[[PeriodicSystem], T]) -> T:
        """Compute something from this model and keep it, which immutability makes safe."""
        try:
            return self._derived[compute]
        except KeyError:
            pass
        return self._derived.setdefault(compute, compute(self))

    def _keep(self, compute: Callable[[PeriodicSystem], T], value: T | None) -> None:
        """To save memory, replace what `_once` keeps by an equal view of another array, or by nothing."""
        if value is None:
            self._derived.pop(compute, None)
        else:
            self._derived[compute] = value

    def _noise(self) -> tuple[Array, Array]:
        """W = G Q G' and S = G N: the noise as it enters the state."""
        G, Q, N = compact(self.G), compact(self.Q), compact(self.N)
        return spread(symmetric(G @ Q @ G.mT), self.period), spread(G @ N, self.period)

    def _joint_parts(self) -> tuple[Array, Array, Array]:
        """Q, N and R with as many phases each: one if all three are constant."""
        Q, N, R = compact(self.Q), compact(self.N), compact(self.R)
        return (Q, N, R) if len(Q) == len(N) == len(R) else (self.Q, self.N, self.R)

    def _seen(self) -> tuple[Array, Array, Array, Array]:
        """C, D, R and S with zeros for the channels that are not sampled."""
        rows = self.sampled[:, :, None]
        return self.C * rows, self.D * rows, self.R * (rows & rows.mT), (self.G @ self.N) * rows.mT

    def _problem(self) -> Problem:
        """The Riccati equation of this model's filter."""
        C, _, R, S = self._seen()
        return Problem(self.A, C, self._noise()[0], R, S)

    @cached_property
    def _scales(self) -> tuple[Array, Array]:
        """The natural size of each state and each channel."""
        return natural_scales(self.A, self.C, self._noise()[0], self.R)

    @cached_property
    def _noise_factor(self) -> Array:
        """F[k] such that (G w, v) = F[k] times independent standard normal draws."""
        F, g = factor(joint(*self._joint_parts())), self.Q.shape[1]
        into_state = compact(self.G) @ F[:, :g]
        return spread(np.concatenate([into_state, spread(F[:, g:], len(into_state))], axis=1), self.period)

    def _isolated_noise(self) -> Array:
        """R in which a channel that is not sampled has positive variance and no correlation."""
        return self._seen()[2] + diagonal_matrix(nonzero(diagonal(self.R)) * ~self.sampled)


def state_space(matrices: tuple[Array, ...], dt: float, **labels: Any) -> control.StateSpace:
    A, B, C, D = matrices
    if B.shape[1]:
        return control.StateSpace(A, B, C, D, dt, remove_useless_states=False, **labels)
    # python-control reads a (1, 0) matrix as (0, 0) and then rejects it, so the input is removed afterwards.
    wide_B, wide_D = np.zeros((len(B), 1)), np.zeros((len(D), 1))
    ss = control.StateSpace(A, wide_B, C, wide_D, dt, remove_useless_states=False, **labels | {"inputs": 1})
    ss.B, ss.D = B.copy(), D.copy()
    ss.set_inputs(0)
    return ss


def _connect(how: str, a: Any, b: Any, sign: float = 1) -> Any:
    """Join a and b, of which one is a model. In series, a feeds b. NotImplemented for a nonlinear part."""
    model, other = (a, b) if isinstance(a, PeriodicSystem) else (b, a)
    linear = PeriodicSystem | control.StateSpace | control.TransferFunction
    if not isinstance(other, linear | int | float | list | tuple | np.ndarray | np.number):
        return NotImplemented
    width = model.noutputs if model is a else model.ninputs
    scalar = np.ones(model.shape) if how == "parallel" else np.eye(width)
    parts = _operand(a, scalar), _operand(b, scalar)
    origin = Origin(fastest=max(part._origin.fastest for part in parts))
    return PeriodicSystem(**connect(how, *parts, sign))._sampled_from(origin)


def _operand(value: Any, scalar: Array) -> PeriodicSystem:
    """A linear system or a gain as a model. A number stands for that multiple of `scalar`."""
    if isinstance(value, PeriodicSystem):
        return value
    if isinstance(value, control.InputOutputSystem):
        ss = control.ss(as_state_space(value))
        labels = {"inputs": ss.input_labels, "outputs": ss.output_labels}
        return PeriodicSystem(*read.read_discrete(ss, "The other system"), dt=ss.dt or True, **labels)
    gain = read.finite(value, "The gain")
    D = (gain * scalar)[None] if gain.ndim == 0 else read.matrices(gain, "The gain", None, None)
    m, r = D.shape[1:]
    return PeriodicSystem(np.zeros((0, 0)), np.zeros((0, r)), np.zeros((m, 0)), D, dt=True)


def _rebuild(kind: type, arguments: dict[str, Any], origin: Origin | None = None) -> PeriodicSystem:
    model: PeriodicSystem = object.__new__(kind)
    PeriodicSystem.__init__(model, **arguments)
    return model._sampled_from(origin or Origin())
