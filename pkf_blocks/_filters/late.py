"""The exact filter for time-stamped samples that arrive late or out of order."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from systems import ModelError, PeriodicSystem
from systems._support import arguments as read
from systems._support.errors import MAX_ELEMENTS, check_limit
from systems._support.linalg import Array

from .._core.states import counts, foreign_state
from .._running import samples
from .exact import ExactRecursion
from .halves import ReplayingFilter
from .kalman import read_form
from .state import pack_samples, unpack_samples


class LateMeasurementFilter(ReplayingFilter):
    """A `KalmanFilter` that also takes samples late, as if they had come on time.

    Step with None or NaN for what has not arrived, and `insert` it when it does. The block keeps the
    last ``max_age + 1`` samples and a second filter that runs behind them, from which an insertion replays.

    Parameters
    ----------
    model : PeriodicSystem
    max_age : int
        The most steps by which a sample may be late.
    x0, P0, form
        As for `KalmanFilter`.
    """

    def __init__(
        self,
        model: PeriodicSystem,
        max_age: int,
        x0: ArrayLike | None = None,
        P0: ArrayLike | str | None = None,
        *,
        form: str = "covariance",
    ) -> None:
        super().__init__(model)
        (_, m, r), self.max_age = self._sizes, read.integer(max_age, "max_age")
        kept = (self.max_age + 1) * (2 * m + r)
        check_limit(f"The history for a max_age of {max_age:,}", kept, MAX_ELEMENTS, "Lower max_age.")
        self._exact = exact = ExactRecursion(model, x0, P0, sqrt_steps=read_form(form))
        self._declare(flops=2 * exact.flops)
        self._start(np.concatenate([exact.initial, exact.initial, np.zeros(1 + kept)]))

    def insert(self, z: ArrayLike, age: int) -> Array:
        """Add a sample that was taken `age` steps before the latest, and return the new x[k|k] of the latest.

        Parameters
        ----------
        z : (m,)
            NaN marks the channels that it does not bring.
        age : int
            0 is the latest step: the last one given to `step`, `run` or `correct`.
        """
        row, age, state = self._sample(z)[None], read.integer(age, "age"), self._state.copy()
        current, behind, filled, _ = self._pieces(state)
        pending = int(self._current.corrected)
        if age > self.max_age:
            raise ModelError(
                f"age is {age}, but max_age is {self.max_age}. Drop the sample, or raise max_age."
            )
        if age >= filled[0] + pending:
            raise ModelError(
                f"age is {age}, which is before the first sample. Step with None up to its time."
            )
        if pending and not age:
            return self.correct(z)

        past, inputs = self._history(state)
        sampled = self.model.sampled[(self.phase + pending - 1 - age) % self.model.period]
        slot, new = past[pending - 1 - age], ~np.isnan(row[0]) & sampled
        if (repeated := new & ~np.isnan(slot)).any():
            raise ModelError(
                f"z repeats channel {repeated.argmax()} of the sample at age {age}, which is already taken. "
                "Drop the duplicate, or mark that channel with NaN."
            )
        slot[new] = row[0, new]
        replayed, out = behind.copy(), np.empty((len(past), self.noutputs))
        try:
            self._exact.advance(replayed, past, inputs, out)
        except samples.SampleError as error:
            raise ModelError(f"z, inserted at age {age}, {error.args[2]}") from None
        if pending:
            pending_z, pending_u = self._current.pending()
            self._view(replayed).set_pending(pending_z, pending_u, self._current.has_input)
        current[:] = replayed
        self._keep(state, past, inputs)
        latest = self._completed(state)[1] if pending else out[-1].copy()
        self._commit(state)
        return latest

    def _pieces(self, state: Array) -> tuple[Array, Array, Array, Array]:
        """The current filter, the one behind, the number of samples kept, and rows of (z, present, u)."""
        size = len(self._exact.initial)
        rows = state[2 * size + 1 :].reshape(self.max_age + 1, -1)
        return state[:size], state[size : 2 * size], state[2 * size : 2 * size + 1], rows

    def _history(self, state: Array) -> tuple[Array, Array]:
        """Copies of the kept z and u, oldest first."""
        _, _, filled, rows = self._pieces(state)
        return unpack_samples(rows[: int(filled[0])], self.ninputs)

    def _keep(self, state: Array, z: Array, u: Array) -> None:
        _, _, filled, rows = self._pieces(state)
        filled[0], rows[: len(z)] = len(z), pack_samples(z, u)

    def _recur(self, state: Array, z: Array, u: Array, out: Array) -> None:
        current, behind, _, _ = self._pieces(state)
        self._exact.advance(current, z, u, out)
        past, inputs = (np.concatenate(pair) for pair in zip(self._history(state), (z, u), strict=True))
        leaving = max(len(past) - self.max_age - 1, 0)
        if leaving:
            self._exact.advance(behind, past[:leaving], inputs[:leaving], np.empty((leaving, self.noutputs)))
        self._keep(state, past[leaving:], inputs[leaving:])

    def _enter(self, state: Array, phase: int) -> None:
        if phase != self._phase(state):
            for own in self._pieces(state)[:2]:
                self._exact.view(own).enter(phase)

    def _covariance(self, state: Array) -> Array:
        return self._exact.view(state).covariance()

    def _pending_covariance(self, state: Array) -> Array:
        return self._exact.pending_covariance(state)

    def _warm_up(self) -> None:
        self._exact.warm_up()

    def _checked(self, value: Any) -> Array:
        state = super()._checked(value)
        current, behind, filled, _ = self._pieces(state)
        for own in (current, behind):
            self._exact.view(own).check(self.model.period)
        if not counts(filled, self.max_age + 1):
            raise foreign_state()
        return state
