"""The machinery of a block: fixed parameters, one flat state vector, and a pure step."""

import copy
import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import perf_counter
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from systems import ModelError
from systems._support import arguments as read
from systems._support.levels import planned
from systems._support.linalg import Array
from systems._support.rows import read_sample, stamp_of

from .._kernels.chain import chain
from .._kernels.codes import WHOLE
from .._running import dates, known, run, samples, stages
from .._running.samples import Sample, Signal

_WIDTHS = ("ninputs", "noutputs", "ncontrols")
# Names that configure other libraries' filters, where assigning them here would do nothing.
_SETTINGS = frozenset([*"ABCDFGHKMNPQRSx", "x0", "P0", "x_prior", "P_prior", "x_post", "P_post", "alpha"])
_LAYOUT = 2  # of the built-in blocks' states and tables
_journal: ContextVar[dict[int, tuple[Any, dict[str, Any]]] | None] = ContextVar("journal", default=None)

# Looking a name up in NumPy costs a visible share of one step.
_ARRAY, _FLOAT, _PACKED, _empty = np.ndarray, np.dtype(np.float64), (8,), np.empty


class SettingError(AttributeError, ModelError):
    """An assignment that a block would not follow."""


class _Unset:
    """Stands in for an attribute until the constructor has set it."""

    def __get__(self, block: Any, kind: type) -> Any:
        if block is None:
            return self
        raise AttributeError(
            f"{kind.__name__}.__init__ must call super().__init__(ninputs, noutputs, state=...)."
        )


class BlockBase:
    """All of `Block` but the ways to join it to other things, which are built on this."""

    ninputs: Any = _Unset()
    ncontrols: Any = _Unset()
    _state: Array  # changed in place, since a link holds its address
    _initial: Array
    # A built-in block replaces `update` by `_advance`, and may set these.
    _built_in = False
    _labels: tuple[list[str] | None, list[str] | None, list[str] | None] = (None, None, None)
    _members: tuple[Any, ...] = ()
    _flops = 0.0  # operations per sample, roughly
    _period = 1
    _has_calendar = False  # whether it, or a member, is on a model with one
    _takes_phase = False  # whether it follows a phase that comes after the inputs in a row of u
    _noise_width = 0  # the channels of an R that it takes after that
    _lead = 0  # the steps by which its output is ahead of its input
    _estimates = False  # whether it turns samples into estimates of a model's state
    _recursive = False  # whether it has a `_prediction`
    _runs_users_code = False  # so that nothing is known of what it does with the channels
    _transparent = False  # whether output i is a version of input i, so that widths and labels pass through
    _always_forgets = True  # whether `_memory` holds for any data, long gaps included
    _assignable: tuple[str, ...] = ("state",)
    # The short cut for single steps, with the shapes that may take it unchecked.
    _link: Any = staticmethod(stages.unlinked)
    _z_shape: Any = None
    _u_shape: Any = None
    _no_input: Any = None
    _link_wait = 0.0

    def __init__(
        self,
        ninputs: int | None = None,
        noutputs: int | None = None,
        *,
        state: ArrayLike = (),
        ncontrols: int = 0,
        dt: float | None = None,
    ) -> None:
        ninputs = None if ninputs is None else read.integer(ninputs, "ninputs")
        self.ninputs = ninputs
        self.noutputs: Any = ninputs if noutputs is None else read.integer(noutputs, "noutputs")
        self.ncontrols = read.integer(ncontrols, "ncontrols")
        self.dt = None if dt is None or dt is True else read.number(dt, "dt")
        self._needs_u = self.ncontrols > 0  # false if u has no effect, so that it may be left out
        self._feeds_u = self.ncontrols > 0  # false if output[k] is known not to depend on u[k]
        self._layout = _LAYOUT
        self._start(read.real(state, "state").flatten())

    def update(self, state: Array, z: Array, u: Array) -> tuple[ArrayLike, ArrayLike]:
        """The next state and the output, from 1-D `state`, `z` and `u`. The block does not change."""
        if type(self)._advance is BlockBase._advance:
            raise NotImplementedError(f"{type(self).__name__} must define update(self, state, z, u).")
        with self._tentative():
            row = self._sample(z)
            state, out = self._checked(state), np.empty((1, self.noutputs))
            self._advance(state, row[None], self._control(u, self._needs_u)[None], out)
        return state, out[0]

    def step(
        self, z: Sample, u: Sample = None, *, phase: int | None = None, R: ArrayLike | None = None
    ) -> Array:
        """Take one sample `z` (ninputs,) and input `u` (ncontrols,); return a fresh (noutputs,) array.

        NaN or a mask in `z` is a gap in that channel, and None is a gap in all. A dict, a named tuple or a
        row of a table is matched by label. `KalmanFilter`, alone or in a pipeline, also takes the sample's
        own `phase`, and its own noise `R`: (m,) variances or (m, m).
        """
        if not (
            type(z) is _ARRAY and z.shape == self._z_shape and z.dtype is _FLOAT and z.strides == _PACKED
        ):
            if self.ninputs is None:
                with self._tentative():
                    self._sample(z)  # for its width
                    return self.step(z, u, phase=phase, R=R)
            if self._has_calendar and phase is None and type(z) not in samples.UNLABELLED:
                return self._on_its_date(self.step, z, u, R=R)
            z = self._sample(z)
        if u is None and self._no_input is not None:
            u = self._no_input
        elif not (
            type(u) is _ARRAY and u.shape == self._u_shape and u.dtype is _FLOAT and u.strides == _PACKED
        ):
            u = self._control(u, self._needs_u)
        if phase is not None or R is not None:
            u = self._with_own(u, phase, R)
        out = _empty(self.noutputs)
        if self._link(z, u, out, WHOLE):
            with self._unlinked(u) as state:
                self._advance(state, z[None].copy(), u[None].copy(), out[None])
        return out

    def run(
        self,
        z: Signal,
        u: Signal | None = None,
        *,
        phase: ArrayLike | None = None,
        R: Signal | None = None,
        workers: int = 1,
    ) -> Any:
        """Take a record, as T steps from the current state would, and return the (T, noutputs) outputs.

        Parameters
        ----------
        z : (T, ninputs), or (T,) for one channel
            A pandas object gives a DataFrame with the same index. A Dask array gives a lazy one, and
            leaves the state as it was. If the model has a calendar, dates set the phases.
        u : (T, ncontrols), or 0 for no input
        phase : (T,) integers, optional
            Each row's own phase, in place of the count.
        R : (T, m) variances or (T, m, m), optional
            Each row's own noise, in place of the model's. It may be NaN where z is a gap.
        workers : int
            Threads that share the record; -1 for one per core.
        """
        return run.run(self, z, u, phase, R, workers)

    def run_many(
        self,
        z: Signal,
        u: Signal | None = None,
        *,
        phase: ArrayLike | None = None,
        R: ArrayLike | None = None,
        workers: int = 1,
    ) -> Any:
        """Run each of many series from the current state, which stays as it was.

        Parameters
        ----------
        z : (series, T, ninputs), or (series, T) for one channel
            Or a list of tables, each in the phases of its dates. A Dask array gives a lazy result.
        u : (series, T, ncontrols), or (T, ncontrols) for all series
        phase : (T,) integers, for all series
        R : (series, T, m) or (series, T, m, m); or without the first axis, for all series
        workers : int
            Threads that share the series; -1 for one per core.

        Returns
        -------
        (series, T, noutputs)
        """
        return run.run_many(self, z, u, phase, R, workers)

    def reset(self) -> None:
        """Return to the state that the block was built with."""
        self._commit(self._initial)

    @property
    def state(self) -> Array:
        """A copy of the state vector. Assign one back to restore that moment."""
        return self._state.copy()

    @state.setter
    def state(self, value: ArrayLike) -> None:
        with self._tentative():
            if self.ninputs is None:
                self._fit_state(read.real(value, "state").size)
            self._commit(self._checked(value))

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

    def __setattr__(self, name: str, value: Any) -> None:
        # Kernels trust the widths, and a built-in block's tables would not follow any new parameter.
        ours = name[0] != "_" and type(self).__module__.startswith("pkf_blocks.")
        if (ours or name in _WIDTHS) and name not in self._assignable:
            old = vars(self).get(name)
            if not (old is None or old is value or (type(old) is int and old == value)):
                raise self._cannot_set(name)
            if ours and name not in vars(self) and name in _settings(cast(Any, type(self))):
                raise self._cannot_set(name)
        object.__setattr__(self, name, value)

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        if self._built_in and attributes.get("_layout") != _LAYOUT:
            raise ModelError(
                f"This {type(self).__name__} was pickled by another version of the library. There, read its "
                "model, phase, x and P, and build it again. To keep a block across versions, use save."
            )
        vars(self).update(attributes)
        if "_state" in attributes:
            self._state = self._state.copy()  # a pickle's buffer may be shared, or read-only

    def __copy__(self) -> Self:
        return copy.deepcopy(self)

    def __repr__(self) -> str:
        widths = ("any" if width is None else width for width in (self.ninputs, self.noutputs))
        return "<{}: {} -> {}>".format(type(self).__name__, *widths)

    def _cannot_set(self, name: str) -> Exception:
        return SettingError(f"{name} of a {type(self).__name__} cannot be set; build a new block.")

    def _refusal(self, keyword: str) -> Exception:
        return ModelError(
            f"{type(self).__name__} cannot take {keyword}=. Use KalmanFilter, which works out its gains for "
            "each sample."
        )

    # The state.

    def _start(self, state: Array) -> None:
        """Set the state, now and for every reset. The block keeps that array."""
        self._initial, self._state = state, state.copy()

    def _commit(self, state: Array) -> None:
        self._state[...] = state

    def _checked(self, value: Any) -> Array:
        """A copy of a state that came from outside. Subclasses refuse what their steps cannot use."""
        state = read.real(value, "state")
        if state.shape != self._state.shape:
            raise ModelError(
                f"state must have shape {self._state.shape}, not {state.shape}. "
                "Assign a vector that was read from the state of a block like this one."
            )
        return state.copy()

    def _phase(self, state: Array) -> int:
        """The phase of the next sample."""
        return 0

    def _enter(self, state: Array, phase: int) -> None:
        """Make `phase` that of the next sample. Unless the block `_takes_phase`, it `_is_fresh`."""

    def _is_fresh(self, state: Array) -> bool:
        """Whether it has taken no sample."""
        return np.array_equal(state, self._initial)

    def _in_turn(self, state: Array, lead: int = 0) -> Iterator[tuple[Any, Array, int]]:
        """Each block inside, its part of `state`, and the steps by which its input is ahead of z."""
        yield self, state, lead

    def _holds_sample(self, state: Array) -> bool:
        """Whether it is between the halves of a step."""
        return False

    # Widths and labels, which a block may learn late: from a neighbour, or from the first sample.

    def _parts(self) -> Iterator[Any]:
        """The block and all that it is made of."""
        waiting = [self]
        while waiting:
            yield (part := waiting.pop())
            waiting += reversed(part._members)

    def _fix_width(self, width: int) -> None:
        if (journal := _journal.get()) is not None:
            journal.setdefault(id(self), (self, dict(vars(self))))
        self._bind(width)

    def _bind(self, width: int) -> None:
        """Take `width` as that of z."""
        self.ninputs = width
        if self.noutputs is None:
            self.noutputs = width

    def _fit_state(self, size: int) -> None:
        """Take the width of the twin from which a state of this size was read, if the size tells it."""

    @contextmanager
    def _tentative(self) -> Iterator[None]:
        """Take back any width that a block is given in here, if what follows fails."""
        outer, journal = _journal.get(), dict[int, Any]()
        token = _journal.set(journal)
        try:
            yield
        except BaseException:
            for part, attributes in journal.values():
                vars(part).clear()
                vars(part).update(attributes)
            raise
        finally:
            _journal.reset(token)
        if outer is not None:
            outer.update(journal | outer)

    def _keeps_width(self) -> bool:
        """Whether a block without a width will have as many outputs as inputs."""
        return self._transparent if self._built_in else self.noutputs is None

    def _labels_after(self, labels: list[str] | None) -> list[str] | None:
        """The labels of the output, given those of the input."""
        return labels if self._transparent else self._labels[2]

    def _column_labels(self, names: list[Any] | None) -> list[str]:
        """For the output from a table. A block without labels of its own passes on `names`, if it can."""
        named = names and len(names) == self.ninputs and all(isinstance(name, str) for name in names)
        if self._labels[2] is None and names and named and not set(names) & set(self.input_labels):
            return self._labels_after(names) or self.output_labels
        return self.output_labels

    def _labels_for(self, z: Any) -> list[str]:
        """The labels by which to read this table or sample."""
        return self.input_labels

    def _noise_labels(self) -> list[str]:
        return self.input_labels

    # One sample.

    def _sample(self, z: Any) -> Array:
        if type(z) not in samples.UNLABELLED:
            z = read_sample(z, "z", self._labels_for(z), self.control_labels)
        if self.ninputs is not None:
            return samples.sample(z, "z", self.ninputs)
        if z is None:
            raise ModelError(
                "z is None, and this block has no width yet. Pass a row of NaN for the first gap."
            )
        row = samples.sample(z, "z", None)
        self._fix_width(len(row))
        return row

    def _on_its_date(self, take: Callable[..., Array], z: Any, u: Any, **options: Any) -> Array:
        """`take` a sample, in the phase of the date that it carries, if it does."""
        date, z = stamp_of(z, "z"), self._sample(z)
        if date is None:
            return take(z, u, **options)
        before, state = self.state, self.state
        dates.move_to(self, state, date, dates.phases_at(self, date))
        try:
            self._commit(state)
            return take(z, u, **options)
        except BaseException:
            self._commit(before)
            raise

    def _control(self, u: Any, needed: bool) -> Array:
        if type(u) not in samples.UNLABELLED:
            u = read_sample(u, "u", self.control_labels, self.input_labels)
        return samples.control(u, self.ncontrols, needed)

    def _with_own(self, u: Array, phase: Any, R: Any) -> Array:
        """u, followed by the sample's own phase and noise."""
        if phase is not None and not self._takes_phase:
            raise self._refusal("phase")
        k = known.COUNTED if phase is None else (known.one_phase(phase, self._period),)
        if R is None:
            return np.concatenate((u, k))
        if not (m := self._noise_width):
            raise self._refusal("R")
        if not (type(R) is _ARRAY and R.dtype is _FLOAT and R.shape in ((m,), (m, m))):
            R = known.one_noise(R, self._noise_labels())
        return np.concatenate((u, k, R if R.ndim == 1 else R.ravel()))

    @contextmanager
    def _unlinked(self, u: Array) -> Iterator[Array]:
        """For a step that the link did not take: a copy of the state, which is kept if all goes well."""
        samples.check_known(u[: self.ncontrols])
        state, start = self.state, perf_counter()
        yield state
        self._commit(state)
        if self._built_in:
            chain.at().spend(perf_counter() - start)
            self._link_wait -= 1
            if self._link_wait < 0:
                self._relink()

    def _relink(self) -> None:
        m, r, link = self.ninputs, self.ncontrols, stages.link(self._places(), self.ncontrols)
        self._link, self._link_wait = link or stages.unlinked, 0 if link else 32
        self._z_shape, self._u_shape, self._no_input = (m,), (r,), None if self._needs_u else np.zeros(r)

    def _places(
        self, source: int = 0, target: int | None = None, free: int | None = None
    ) -> list[stages.Place]:
        """The blocks inside, in order, given where z and the output lie and where free signals begin."""
        target = self.ninputs if target is None else target
        found: list[stages.Place] = []
        self._lay_out(found, source, target, target + self.noutputs if free is None else free)
        return found

    def _lay_out(self, places: list[stages.Place], source: int, target: int, free: int) -> int:
        """Add to `places`, and return where free signals then begin."""
        ends = slice(source, source + self.ninputs), slice(target, target + self.noutputs)
        places.append(stages.Place(self, *ends))
        return free

    def _stage(self, state: Array, steps: int) -> stages.Stage | None:
        """The kernel that can take the next `steps` steps from `state` by itself, if there is one."""
        return None

    def _warm_up(self) -> None:
        """Compile every kernel that the block can come to need."""
        if stage := self._stage(self._state, 1):
            stage.warm_up()

    # Records.

    def _advance(self, state: Array, z: Array, u: Array, out: Array) -> None:
        """Take the rows of z and u, fill those of `out`, and update `state` in place.

        All four are C-ordered, writeable float64 of the right widths, and the inputs are finite. It changes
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
                with planned((len(z) - rows.start) / (rows.stop - rows.start)):
                    self._advance(state, samples.chunk(z, rows), samples.control_chunk(u, rows), out[rows])
            except samples.SampleError as error:
                raise error.moved(start + rows.start) from None

    def _sweep_many(self, state: Array, z: Any, u: Any, out: Array, first: int = 0) -> None:
        """`_sweep` each series from a copy of `state`. Errors count series from `first`."""
        for i in range(len(z)):
            try:
                with planned(len(z) - i):
                    self._sweep(state.copy(), z[i], u[i], out[i])
            except samples.SampleError as error:
                raise error.moved(series=first + i) from None

    # Stretches of one record can run apart if the block forgets. Each starts `_memory` samples early,
    # from `_jump`, and is kept only if its state then `_agrees` with the end of the stretch before.

    def _memory(self) -> int | None:
        """Samples after which the start no longer matters, to round-off; None if it always may."""
        return None if self._state.size else 0

    def _jump(self, state: Array, steps: int) -> Array:
        """A fresh state with the right phase and counts for `steps` samples later, and any values."""
        return state.copy()

    def _agrees(self, state: Array, other: Array) -> bool:
        """Whether two states give the same outputs from here on, to round-off."""
        return np.array_equal(state, other, equal_nan=True)


@functools.cache
def _settings(kind: Any) -> frozenset[str]:
    """What a user may expect to configure by assignment, and the block does not keep under that name."""
    own = set(inspect.signature(kind).parameters) | {"phase"}
    kept = {"model", "lag", "point", "max_age", "horizon", "steps", "indices", "f", "seed", "period"}
    return (_SETTINGS | own) - kept - set(_WIDTHS)


def counts(value: Any, largest: float) -> bool:
    """Whether entries of a state vector are whole numbers from 0 to `largest`."""
    return bool(np.all((value >= 0) & (value <= largest) & (value == np.floor(value))))


def foreign_state() -> ModelError:
    return ModelError(
        "state is not one that this block can be in. Assign a vector that was read from its state."
    )


def half_done() -> ModelError:
    return ModelError("correct has begun this step. Finish it with predict before the next step or run.")


def numbered(stem: str, count: int) -> list[str]:
    return [f"{stem}[{i}]" for i in range(count)]
