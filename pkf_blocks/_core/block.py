"""The block: fixed parameters, one flat state vector, and a pure step. All else is built on that here."""

from __future__ import annotations

import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from systems import ModelError
from systems._support import arguments as read
from systems._support.columns import by_label
from systems._support.linalg import Array

from .._running import samples

_WIDTHS = ("ninputs", "noutputs", "ncontrols")


class _Unset:
    """Stands in for an attribute until the constructor has set it."""

    def __get__(self, block: Any, kind: type) -> Any:
        if block is None:
            return self
        raise AttributeError(
            f"{kind.__name__}.__init__ must call super().__init__(ninputs, noutputs, state=...)."
        )


class Block:
    """A discrete system with a sample z, an optional known input u, and a flat state::

        state[k+1], output[k] = update(state[k], z[k], u[k])

    To write a block, call this constructor and define `update`. It must be pure: everything that
    changes lives in the state. A refused or interrupted call leaves the state as it was. Pickles and
    state vectors are for use within one version of the library.

    Parameters
    ----------
    ninputs : int, optional
        Width of z. Left out, it is fixed by the first sample or by the block before this one.
    noutputs : int, optional
        Width of the output; that of z by default.
    state : 1-D array, empty by default
        The state at the start and after `reset`.
    ncontrols : int
        Width of u; 0 for a block that takes none.
    dt : float, optional
        Sample time. Left out, the block runs at any.

    Attributes
    ----------
    ninputs, noutputs, ncontrols, dt
    input_labels, control_labels, output_labels : list of str
    """

    ninputs: Any = _Unset()
    ncontrols: Any = _Unset()
    _state: Array
    _initial: Array
    # A built-in block replaces `update` by `_advance`, and may set these.
    _labels: tuple[list[str] | None, list[str] | None, list[str] | None] = (None, None, None)
    _flops = 0.0  # operations per sample, roughly

    def __init__(
        self,
        ninputs: int | None = None,
        noutputs: int | None = None,
        *,
        state: ArrayLike = (),
        ncontrols: int = 0,
        dt: float | None = None,
    ) -> None:
        self.ninputs = None if ninputs is None else read.integer(ninputs, "ninputs")
        self.noutputs: Any = self.ninputs if noutputs is None else read.integer(noutputs, "noutputs")
        self.ncontrols = read.integer(ncontrols, "ncontrols")
        self.dt = None if dt is None or dt is True else read.number(dt, "dt")
        self._needs_u = self.ncontrols > 0  # false if u has no effect, so that it may be left out
        self._feeds_u = self.ncontrols > 0  # false if output[k] is known not to depend on u[k]
        self._start(read.real(state, "state").ravel())

    def update(self, state: Array, z: Array, u: Array) -> tuple[ArrayLike, ArrayLike]:
        """The next state and the output, from 1-D `state`, `z` and `u`. The block does not change."""
        if type(self)._advance is Block._advance:
            raise NotImplementedError(f"{type(self).__name__} must define update(self, state, z, u).")
        row = self._sample(z)
        state, out = self._checked(state), np.empty((1, self.noutputs))
        self._advance(state, row, self._control(u, self._needs_u), out)
        return state, out[0]

    def step(self, z: ArrayLike | None, u: ArrayLike | None = None) -> Array:
        """Take one sample `z` (ninputs,) and input `u` (ncontrols,); return a fresh (noutputs,) array.

        NaN or a mask in `z` is a gap in that channel, and None is a gap in all. A pandas row is
        matched by label.
        """
        if self.ninputs is None:
            from .binding import tentative

            with tentative(self):
                return self.step(self._sample(z)[0], u)
        row, known = self._sample(z), self._control(u, self._needs_u)
        state, out = self._state.copy(), np.empty((1, self.noutputs))
        self._advance(state, row, known, out)
        self._state = state
        return out[0]

    def run(self, z: Any, u: Any = None, *, workers: int = 1) -> Any:
        """Take a record, as T steps from the current state would, and return the (T, noutputs) outputs.

        Parameters
        ----------
        z : (T, ninputs), or (T,) for one channel
            A pandas object gives a DataFrame with the same index. A Dask array gives a lazy one, and
            leaves the state as it was.
        u : (T, ncontrols), or 0 for no input
        workers : int
            Threads that share the record; -1 for one per core.
        """
        from .._running import run as _running

        return _running.run(self, z, u, workers)

    def run_many(self, z: Any, u: Any = None, *, workers: int = 1) -> Any:
        """Run each of many series from the current state, which stays as it was.

        Parameters
        ----------
        z : (series, T, ninputs), or (series, T) for one channel
            A Dask array gives a lazy result.
        u : (series, T, ncontrols), or (T, ncontrols) for all series
        workers : int
            Threads that share the series; -1 for one per core.

        Returns
        -------
        (series, T, noutputs)
        """
        from .._running import run as _running

        return _running.run_many(self, z, u, workers)

    def reset(self) -> None:
        """Return to the state that the block was built with."""
        self._state = self._initial.copy()

    @property
    def state(self) -> Array:
        """A copy of the state vector. Assign one back to restore that moment."""
        return self._state.copy()

    @state.setter
    def state(self, value: ArrayLike) -> None:
        self._state = self._checked(value)

    @property
    def input_labels(self) -> list[str]:
        """Names of the channels of z."""
        return list(self._labels[0] or (f"z[{i}]" for i in range(self.ninputs or 0)))

    @property
    def control_labels(self) -> list[str]:
        """Names of the channels of u."""
        return list(self._labels[1] or (f"u[{i}]" for i in range(self.ncontrols)))

    @property
    def output_labels(self) -> list[str]:
        """Names of the outputs."""
        return list(self._labels[2] or (f"out[{i}]" for i in range(self.noutputs or 0)))

    def to_iosystem(self, **options: Any) -> Any:
        """This block as a python-control system; `pkf_blocks.to_iosystem` lists the `options`."""
        from .iosystem import to_iosystem

        return to_iosystem(self, **options)

    def __setattr__(self, name: str, value: Any) -> None:
        # Kernels trust the widths, and a built-in block's tables would not follow any new parameter.
        if name[0] != "_" and (name in _WIDTHS or type(self).__module__.startswith("pkf_blocks.")):
            old = getattr(self, name, None) if name != "state" else None
            if name in ("Q", "R") or not (old is None or old is value or (type(old) is int and old == value)):
                raise AttributeError(f"{name} of a {type(self).__name__} cannot be set; build a new block.")
        object.__setattr__(self, name, value)

    def __rshift__(self, other: Block) -> Block:
        from .._pipeline.compose import Series

        return Series(self, other)

    def __copy__(self) -> Self:
        return copy.deepcopy(self)

    def __repr__(self) -> str:
        widths = ("any" if width is None else width for width in (self.ninputs, self.noutputs))
        return "<{}: {} -> {}>".format(type(self).__name__, *widths)

    def _start(self, state: Array) -> None:
        """Set the state, now and for every reset."""
        self._initial, self._state = state.copy(), state.copy()

    def _bind(self, width: int) -> None:
        """Fix the width of z, for a block that was built without one."""
        self.ninputs = width
        if self.noutputs is None:
            self.noutputs = width

    def _sample(self, z: Any) -> Array:
        if type(z) is not np.ndarray and read.is_pandas(z):
            z = by_label(z.to_frame().T if z.ndim == 1 else z, "z", self.input_labels, self.control_labels)
        if self.ninputs is not None:
            return samples.sample(z, "z", self.ninputs)
        if z is None:
            raise ModelError(
                "z is None, and this block has no width yet. Pass a row of NaN for the first gap."
            )
        row = samples.sample(z, "z", None)
        self._bind(row.shape[1])
        return row

    def _control(self, u: Any, needed: bool) -> Array:
        if u is None and not self.ncontrols:
            return _NO_INPUT
        if type(u) is not np.ndarray and read.is_pandas(u):
            u = by_label(u.to_frame().T if u.ndim == 1 else u, "u", self.control_labels, self.input_labels)
        return samples.control(u, self.ncontrols, needed)

    def _checked(self, value: Any) -> Array:
        """A copy of a state that came from outside. Subclasses refuse what their steps cannot use."""
        state = read.real(value, "state")
        if state.shape != self._state.shape:
            raise ModelError(
                f"state must have shape {self._state.shape}, not {state.shape}. "
                "Assign a vector that was read from the state of a block like this one."
            )
        return state.copy()

    def _advance(self, state: Array, z: Array, u: Array, out: Array) -> None:
        """Take the rows of z and u, fill those of `out`, and update `state` in place.

        All four are C-ordered, writeable float64 of the right widths, and u is finite. It changes
        nothing else, so threads may share the block. After an error `state` is thrown away.
        """
        for t in range(len(z)):
            result = self.update(state.copy(), z[t].copy(), u[t].copy())
            if not isinstance(result, tuple) or len(result) != 2:
                raise ModelError(f"{type(self).__name__}.update must return the pair (state, output).")
            for value, target, what in zip(result, (state, out[t]), ("state", "output"), strict=True):
                target[:] = samples.sample(value, f"The {what} of {type(self).__name__}.update", len(target))

    def _sweep(self, state: Array, z: Any, u: Any, out: Array, start: int = 0) -> None:
        """`_advance` through records of any dtype, chunk by chunk. Errors count rows from `start`."""
        for rows in samples.spans(len(z), self.ninputs + self.ncontrols + self.noutputs, self._flops):
            try:
                self._advance(state, samples.chunk(z, rows), samples.control_chunk(u, rows), out[rows])
            except samples.SampleError as error:
                raise error.moved(start + rows.start) from None

    def _sweep_many(self, state: Array, z: Any, u: Any, out: Array, first: int = 0) -> None:
        """`_sweep` each series from a copy of `state`. Errors count series from `first`."""
        for i in range(len(z)):
            try:
                self._sweep(state.copy(), z[i], u[i], out[i])
            except samples.SampleError as error:
                raise error.moved(series=first + i) from None

    # Stretches of one record can run apart if the block forgets. Each starts `_memory` samples early,
    # from `_jump`, and is kept only if its state then `_agrees` with the end of the stretch before.

    def _memory(self) -> int | None:
        """Samples after which the start no longer matters, to round-off; None if it always may."""
        return None

    def _jump(self, state: Array, steps: int) -> Array:
        """A fresh state with the right phase and counts for `steps` samples later, and any values."""
        return state.copy()

    def _agrees(self, state: Array, other: Array) -> bool:
        """Whether two states give the same outputs from here on, to round-off."""
        return np.array_equal(state, other, equal_nan=True)


_NO_INPUT = np.zeros((1, 0))
