"""The machinery of a block: fixed parameters, one flat state vector, and a pure step."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from time import perf_counter
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from systems import ModelError
from systems._support import arguments as read
from systems._support.dates.calendars import CalendarLike, read_calendar
from systems._support.levels import planned
from systems._support.linalg import Array
from systems._support.tables import read_sample, stamp_of

from .._kernels.chain import chain
from .._kernels.codes import WHOLE
from .._running import dates, row_inputs, run, samples, stages
from .._running.protocol import Capabilities
from .._running.reading import Record
from .._running.samples import Sample, Signal
from .settings import SettingError, check_assignment
from .signals import Signals
from .states import counts, foreign_state

_LAYOUT = 4  # of the built-in blocks' states and tables

# Looking a name up in NumPy costs a visible share of one step.
_ARRAY, _FLOAT, _PACKED, _empty = np.ndarray, np.dtype(np.float64), (8,), np.empty


class BlockBase(Signals):
    """All of `Block` but the ways to join it to other things, which are built on this."""

    _state: Array  # changed in place, since a link holds its address
    _initial: Array
    _assignable: tuple[str, ...] = ("state",)
    _can = Capabilities()  # a built-in block declares more, and replaces `update` by `_advance`
    _flops = 0.0  # for `_can`, where the cost of a sample is the same for a whole class
    # The short cut for single steps, with the lengths of z and u that may take it unchecked.
    _link: Any = staticmethod(stages.unlinked)
    _z_size: Any = None
    _u_size: Any = None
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
        period: int | None = None,
        calendar: CalendarLike = None,
    ) -> None:
        ninputs = None if ninputs is None else read.integer(ninputs, "ninputs")
        self.ninputs = ninputs
        self.noutputs = ninputs if noutputs is None else read.integer(noutputs, "noutputs")
        self.ncontrols = read.integer(ncontrols, "ncontrols")
        self.dt = None if dt is None or dt is True else read.number(dt, "dt")
        if self.ncontrols:
            self._declare(needs_u=True, feeds_u=True)
        if self._flops:
            self._declare(flops=self._flops)
        self._layout = _LAYOUT
        first = read.real(state, "state").flatten()
        if period is not None or calendar is not None:
            self._join_phases(period, calendar)
            first = np.append(0.0, first)
        self._start(first)

    def _join_phases(self, period: Any, calendar: Any) -> None:
        """Make a user's block periodic. Its phase goes in front of its own state."""
        if type(self).update_at is BlockBase.update_at:
            raise ModelError(
                f"{type(self).__name__} has a period, so it must define update_at(self, phase, state, z, u) "
                "in place of update. The library then keeps the phase, and moves it with dates and phase=."
            )
        count = 1 if period is None else read.integer(period, "period", 1)
        dates = read_calendar(calendar, count)  # a season sets the period
        self._declare(period=dates.period if dates else count, calendar=dates, takes_phase=True)

    def update(self, state: Array, z: Array, u: Array) -> tuple[ArrayLike, ArrayLike]:
        """The next state and the output, from 1-D `state`, `z` and `u`. The block does not change."""
        if type(self)._advance is BlockBase._advance and not self._can.takes_phase:
            raise NotImplementedError(f"{type(self).__name__} must define update(self, state, z, u).")
        with self._tentative():
            row = self._sample(z)
            state, out = self._checked(state), np.empty((1, self.noutputs))
            self._advance(state, row[None], self._control(u, self._can.needs_u)[None], out)
        return state, out[0]

    def update_at(self, phase: int, state: Array, z: Array, u: Array) -> tuple[ArrayLike, ArrayLike]:
        """`update`, for a block with a `period`. `phase` is that of z, and `state` is without it."""
        raise NotImplementedError(f"{type(self).__name__} must define update_at(self, phase, state, z, u).")

    def step(
        self, z: Sample, u: Sample = None, *, phase: int | None = None, R: ArrayLike | None = None
    ) -> Array:
        """Take one sample `z` (ninputs,) and input `u` (ncontrols,); return a fresh (noutputs,) array.

        NaN or a mask in `z` is a gap in that channel, and None is a gap in all. A dict, a named tuple or a
        row of a table is matched by label. `KalmanFilter`, alone or in a pipeline, also takes the sample's
        own `phase`, and its own noise `R`: (m,) variances or (m, m).
        """
        if not (
            type(z) is _ARRAY
            and (z.strides == _PACKED or z.shape == (1,))
            and len(z) == self._z_size
            and z.dtype is _FLOAT
        ):
            if self.ninputs is None:
                with self._tentative():
                    self._sample(z)  # for its width
                    return self.step(z, u, phase=phase, R=R)
            if self._can.calendar is not None and phase is None and type(z) not in samples.UNLABELLED:
                return self._on_its_date(self.step, z, u, R=R)
            z = self._sample(z)
        if u is None and self._no_input is not None:
            u = self._no_input
        elif not (
            type(u) is _ARRAY
            and (u.strides == _PACKED or u.shape == (1,))
            and len(u) == self._u_size
            and u.dtype is _FLOAT
        ):
            u = self._control(u, self._can.needs_u)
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
        times: ArrayLike | None = None,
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
        times : (T,) or (T + 1,), optional
            Each row's own time, for a filter whose model has a continuous plant: numbers in the plant's
            unit, or datetimes or timedeltas, read in seconds. One more stamp is that of the next sample.
            Without it the last step is the model's own. Such a record is taken by one thread.
        workers : int
            Threads that share the record; -1 for one per core.
        """
        return run.run(self, z, u, phase, R, times, workers)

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

    def __setattr__(self, name: str, value: Any) -> None:
        check_assignment(self, name, value)
        object.__setattr__(self, name, value)

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        if self._built_in and attributes.get("_layout") != _LAYOUT:
            raise ModelError(
                f"This {type(self).__name__} was pickled by another version of the library. There, read its "
                "model, phase, x and P, and build it again. To keep a block across versions, use save."
            )
        vars(self).update(attributes)
        if attributes.get("ncontrols") and "_can" not in attributes:  # a user's block, from an older version
            self._declare(needs_u=True, feeds_u=True)
        if "_state" in attributes:
            self._state = self._state.copy()  # a pickle's buffer may be shared, or read-only

    def __copy__(self) -> Self:
        return copy.deepcopy(self)

    def __repr__(self) -> str:
        widths = ("any" if width is None else width for width in (self.ninputs, self.noutputs))
        return "<{}: {} -> {}>".format(type(self).__name__, *widths)

    def _declare(self, **capabilities: Any) -> None:
        """Change some fields of `_can`."""
        vars(self)["_can"] = self._can._replace(**capabilities)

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
        if self._can.takes_phase and not self._members and not counts(state[0], self._can.period - 1):
            raise foreign_state()
        return state.copy()

    def _phase(self, state: Array) -> int:
        """The phase of the next sample. A periodic block's state begins with it."""
        return int(state[0]) if self._can.period > 1 and state.size else 0

    def _enter(self, state: Array, phase: int) -> None:
        """Make `phase` that of the next sample. Unless the block can take any phase, it `_is_fresh`."""
        if self._can.period > 1:
            state[0] = phase

    def _is_fresh(self, state: Array) -> bool:
        """Whether it has taken no sample."""
        return np.array_equal(state, self._initial)

    def _in_turn(self, state: Array, lead: int = 0) -> Iterator[tuple[Any, Array, int]]:
        """Each block inside, its part of `state`, and the steps by which its input is ahead of z."""
        yield self, state, lead

    def _holds_sample(self, state: Array) -> bool:
        """Whether it is between the halves of a step."""
        return False

    def _prediction(self, state: Array) -> Array:
        """x[k|k-1], before the next sample, if the block is a recursive filter."""
        raise NotImplementedError

    def _feedthrough(self, state: Array, u: Array, before: Array) -> Array:
        """How a filter's next sample would change if the input were u, and not `before`."""
        raise NotImplementedError

    # One sample.

    def _sample(self, z: Any) -> Array:
        if type(z) not in samples.UNLABELLED:
            if not (labels := self._labels_for(z)) and isinstance(z, Mapping):
                raise ModelError("z is a dict, and this block has no labels to match it by. Pass a list.")
            z = read_sample(z, "z", labels, self.control_labels)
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
        if phase is not None and not self._can.takes_phase:
            raise self._refusal("phase")
        k = row_inputs.COUNTED if phase is None else (row_inputs.one_phase(phase, self._can.period),)
        if R is None:
            return np.concatenate((u, k))
        if not (m := self._can.noise_width):
            raise self._refusal("R")
        if not (type(R) is _ARRAY and R.dtype is _FLOAT and R.shape in ((m,), (m, m))):
            R = row_inputs.one_noise(R, self._noise_labels())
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

    def _link_soon(self) -> None:
        """Look for machine code again after the next step."""
        self._link_wait = 0

    def _relink(self) -> None:
        m, r, link = self.ninputs, self.ncontrols, stages.link(self._places(), self.ncontrols)
        self._link, self._link_wait = link or stages.unlinked, 0 if link else 32
        self._z_size, self._u_size, self._no_input = m, r, None if self._can.needs_u else np.zeros(r)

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
        periodic, r = self._can.takes_phase, self.ncontrols
        own, name = (state[1:], "update_at") if periodic else (state, "update")
        for t in range(len(z)):
            arguments = own.copy(), z[t].copy(), u[t, :r].copy()
            if periodic:  # the sample's own phase, if it has one, follows the inputs
                phase = int(u[t, r] if u.shape[1] > r and u[t, r] >= 0 else state[0]) % self._can.period
                result, state[0] = self.update_at(phase, *arguments), (phase + 1) % self._can.period
            else:
                result = self.update(*arguments)
            if not isinstance(result, tuple) or len(result) != 2:
                raise ModelError(f"{type(self).__name__}.{name} must return the pair (state, output).")
            for value, target, what in zip(result, (own, out[t]), ("state", "output"), strict=True):
                target[:] = samples.sample(value, f"The {what} of {type(self).__name__}.{name}", len(target))

    def _sweep(self, state: Array, z: Any, u: Any, out: Array, start: int = 0) -> None:
        """`_advance` through records of any dtype, chunk by chunk. Errors count rows from `start`."""
        values = self.ninputs + self.ncontrols + self.noutputs // 4  # few blocks hold a copy of their output
        for rows in samples.spans(len(z), values, self._can.flops):
            try:
                with planned((len(z) - rows.start) / (rows.stop - rows.start)):
                    self._advance(state, samples.chunk(z, rows), samples.control_chunk(u, rows), out[rows])
            except samples.SampleError as error:
                raise error.moved(start + rows.start) from None

    def _sweep_timed(self, state: Array, record: Record, out: Array) -> None:
        """`_sweep`, for a record that has `times`. A block that defines it declares `takes_times`."""
        raise NotImplementedError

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
        moved = state.copy()
        if self._can.period > 1:
            moved[0] = (int(state[0]) + steps) % self._can.period
        return moved

    def _agrees(self, state: Array, other: Array) -> bool:
        """Whether two states give the same outputs from here on, to round-off."""
        return np.array_equal(state, other, equal_nan=True)
