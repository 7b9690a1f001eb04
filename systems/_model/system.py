"""The periodic state-space model."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import control
import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._equations.riccati import Problem
from .._equations.scaling import natural_scales
from .._support import arguments as read
from .._support.columns import Labels, read_labels
from .._support.errors import ModelError, check_size
from .._support.linalg import Array, diagonal, diagonal_matrix, factor, frozen, joint, nonzero, symmetric
from .arguments import read_arrays
from .connections import connect
from .simulation import Simulation, simulate

T = TypeVar("T")
_ARRAYS = ("A", "B", "C", "D", "Q", "R", "G", "N", "offset", "sampled")


class PeriodicSystem(control.NonlinearIOSystem, read.Periodic):
    """A linear model whose matrices repeat every p steps. Index k means phase k mod p::

        x[k+1] = A[k] x[k] + B[k] u[k] + G[k] w[k]       cov w = Q[k], E[w v'] = N[k]
        z[k]   = C[k] x[k] + D[k] u[k] + offset[k] + v[k]          cov v = R[k]

    A scalar or 2-D array is constant; a 3-D array or a list of matrices is per phase. A 1-D sequence
    is per-phase values of a 1x1 matrix, or else one row of C or one column of B or G. A scalar Q, R
    or G is that multiple of the identity. The model copies its arguments and cannot be changed.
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
        Time per step.
    name, inputs, outputs, states
        Name and signal labels, as in python-control.

    Attributes
    ----------
    period : int
    A, B, C, D, Q, R, G, N, offset, sampled : read-only arrays with the phase first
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
        dt: float = 1,
        name: str | None = None,
        inputs: Labels = None,
        outputs: Labels = None,
        states: Labels = None,
    ) -> None:
        arrays = read_arrays(A, B, C, D, Q, R, G, N, offset, sampled)
        self.period = period = read.common_period(arrays)
        check_size(period, max(array[0].size for array in arrays.values()))
        for key, array in arrays.items():
            setattr(self, key, frozen(read.repeated(array, period)))
        if self.N.any():
            cure = "N is too large for these Q and R: no correlation can exceed 1."
            read.covariance(joint(self.Q, self.N, self.R), "The joint covariance [[Q, N], [N', R]]", cure)
        if dt is not True:
            step = read.number(dt, "dt (the model is discrete; see discretize)")
            dt = dt if type(dt) is int else step  # python-control refuses NumPy's scalars
        if name is not None and (not isinstance(name, str) or "." in name):
            raise ModelError(f"name must be a string without a dot; got {name!r}.")
        m, r = self.D.shape[1:]
        super().__init__(
            self._next_state,
            self._measure,
            inputs=read_labels(inputs, "inputs", r),
            outputs=read_labels(outputs, "outputs", m),
            states=read_labels(states, "states", self.A.shape[1]),
            dt=dt,
            name=name,
        )
        self._derived: dict[Callable[..., Any], Any] = {}

    def __setattr__(self, key: str, value: Any) -> None:
        fixed = key in _ARRAYS or key in ("period", "dt", "nstates", "ninputs", "noutputs")
        if fixed and "_derived" in vars(self) and value is not getattr(self, key):
            raise AttributeError(f"A PeriodicSystem cannot be changed; build a new one with the new {key}.")
        super().__setattr__(key, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (type(self), self._arguments() | {"name": self.name})

    def __getitem__(self, k: int) -> control.StateSpace:
        """The `control.StateSpace` of phase k mod p."""
        k = read.integer(k, "The phase", None) % self.period
        return state_space((self.A[k], self.B[k], self.C[k], self.D[k]), self.dt, **self._labels())

    def __iter__(self) -> Any:
        return (self[k] for k in range(self.period))

    def __repr__(self) -> str:
        return (
            f"<PeriodicSystem {self.name}: {self.input_labels} -> {self.output_labels}, "
            f"{self.nstates} states, period {self.period}, dt={self.dt}>"
        )

    __str__ = __repr__

    def shift(self, j: int) -> PeriodicSystem:
        """The same model started at phase j: its phase k is this one's phase k + j."""
        j = read.integer(j, "j", None) % self.period
        rolled = {key: np.roll(getattr(self, key), -j, axis=0) for key in _ARRAYS}
        return PeriodicSystem(**self._arguments() | rolled)

    def simulate(
        self, steps: int, u: ArrayLike | None = None, x0: ArrayLike | None = None, rng: Any = None
    ) -> Simulation:
        """Draw a record with Gaussian noise, from phase 0.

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

    def _next_state(self, t: float, x: Array, u: Array, params: Any) -> Array:
        k = round(t / self.dt) % self.period
        return self.A[k] @ x + self.B[k] @ u[: self.ninputs]

    def _measure(self, t: float, x: Array, u: Array, params: Any) -> Array:
        k = round(t / self.dt) % self.period
        return self.C[k] @ x[: self.nstates] + self.D[k] @ u[: self.ninputs] + self.offset[k]

    def _labels(self) -> dict[str, Any]:
        return {"inputs": self.input_labels, "outputs": self.output_labels, "states": self.state_labels}

    def _arguments(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in _ARRAYS} | {"dt": self.dt} | self._labels()

    def _once(self, compute: Callable[[PeriodicSystem], T]) -> T:
        """Compute something from this model and keep it, which immutability makes safe."""
        if compute not in self._derived:
            self._derived[compute] = compute(self)
        return self._derived[compute]

    def _noise(self) -> tuple[Array, Array]:
        """W = G Q G' and S = G N: the noise as it enters the state."""
        return symmetric(self.G @ self.Q @ self.G.mT), self.G @ self.N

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
        F, g = factor(joint(self.Q, self.N, self.R)), self.Q.shape[1]
        return np.concatenate([self.G @ F[:, :g], F[:, g:]], axis=1)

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
    return PeriodicSystem(**connect(how, _operand(a, scalar), _operand(b, scalar), sign))


def _operand(value: Any, scalar: Array) -> PeriodicSystem:
    """A linear system or a gain as a model. A number stands for that multiple of `scalar`."""
    if isinstance(value, PeriodicSystem):
        return value
    if isinstance(value, control.InputOutputSystem):
        ss = control.ss(value)
        labels = {"inputs": ss.input_labels, "outputs": ss.output_labels}
        return PeriodicSystem(*read.read_discrete(ss, "The other system"), dt=ss.dt or True, **labels)
    gain = read.finite(value, "The gain")
    D = (gain * scalar)[None] if gain.ndim == 0 else read.matrices(gain, "The gain", None, None)
    m, r = D.shape[1:]
    return PeriodicSystem(np.zeros((0, 0)), np.zeros((0, r)), np.zeros((m, 0)), D, dt=True)


def _rebuild(kind: type, arguments: dict[str, Any]) -> PeriodicSystem:
    model: PeriodicSystem = object.__new__(kind)
    PeriodicSystem.__init__(model, **arguments)
    return model
