"""What a network does to samples: it adds noise, loses them and delays them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from systems import ModelError
from systems._support import arguments as read
from systems._support.linalg import Array, factor

from .._core.binding import Flexible
from .._core.states import counts, foreign_state
from .._kernels.glue import affine, disturb, glue_table
from .._running.stages import Stage
from .glue import Glue, alike

_COUNT = 0  # the state begins with the number of steps taken
_MOST_DRAWS = 2**22  # that are made ahead for compiled steps


class Impairment(Glue):
    """A block with random draws. A counter-based generator reaches those of any step at once."""

    _transparent = True
    _stream = 0  # differs between kinds, so that one seed may serve them all
    _flops = 100.0

    def __init__(self, seed: int | None) -> None:
        sequence = np.random.SeedSequence(
            None if seed is None else read.integer(seed, "seed"), spawn_key=(self._stream,)
        )
        self.seed, self._key = sequence.entropy, sequence.generate_state(2, np.uint64)
        super().__init__(state=[0.0])

    def _uniform(self, count: int, steps: int, width: int) -> Array:
        """(steps, width) draws from [0, 1), for the steps from `count` on."""
        counter, used = divmod(count * width, 4)  # Philox gives four numbers for each value of its counter
        generator = np.random.Generator(np.random.Philox(key=self._key, counter=counter))
        return generator.random(used + steps * width)[used:].reshape(steps, width)

    def _drawn(self, count: int, steps: int) -> Array:
        """What happens to the samples from `count` on: by default, what is added to them."""
        raise NotImplementedError

    def _stage(self, state: Array, steps: int) -> Stage | None:
        if steps * self.ninputs > _MOST_DRAWS:
            return None
        drawn = self._drawn(int(state[_COUNT]), steps)
        return Stage(disturb, (self.ninputs, 0, 0), np.concatenate([state[:1], drawn.ravel()]))

    def _advance(self, state: Array, z: Array, u: Array, out: Array) -> None:
        np.add(z, self._drawn(int(state[_COUNT]), len(z)), out=out)
        state[_COUNT] += len(z)

    def _phase(self, state: Array) -> int:
        return int(state[_COUNT]) % self._can.period if state.size else 0

    def _enter(self, state: Array, phase: int) -> None:
        state[_COUNT] += (phase - self._phase(state)) % self._can.period

    def _happens(self, count: int, steps: int, chances: Array) -> Any:
        """Events (steps, width) with the given chances, (1 or p, width)."""
        draws = self._uniform(count, steps, chances.shape[1])
        if len(chances) > 1:
            return draws < chances.take(np.arange(count, count + steps) % len(chances), axis=0)
        return draws < (chances if np.ptp(chances) else chances[0, 0])

    def _checked(self, value: Any) -> Array:
        state = Flexible._checked(self, value)
        if state.size and (np.isnan(state).any() or not counts(state[_COUNT], 2**53)):
            raise foreign_state()
        return state

    def _jump(self, state: Array, steps: int) -> Array:
        moved = state.copy()
        moved[_COUNT] += steps
        return moved


class Noise(Impairment):
    """Adds white Gaussian noise. A gap stays a gap::

        output[k] = z[k] + v[k]          cov v[k] = cov[k]

    Parameters
    ----------
    cov : (m, m), or (p, m, m) by phase
        It may be singular. A number is the variance of each of any number of channels, and a 1-D
        sequence that of one channel by phase.
    seed : int, optional
        Draws depend on it and on the step count alone. Left out, one is chosen and kept as `seed`.
    """

    _stream = 1

    def __init__(self, cov: ArrayLike, seed: int | None = None) -> None:
        given = read.finite(cov, "cov")
        checked = read.covariances(cov, "cov")
        super().__init__(seed)
        self._cov, F = checked.reshape(given.shape), factor(checked)
        self._deviation = F.item() if given.ndim == 0 else None
        self._table = glue_table(np.zeros(F.shape[:2]), F.mT)
        self._declare(period=len(F))
        if given.ndim > 1:
            super()._bind(F.shape[1])

    def _bind(self, width: int) -> None:
        if self._deviation is None and width != 1:
            raise ModelError(
                f"cov is 1-D, which means one channel by phase, but z has {width} channels. "
                "For a variance in each channel, use np.diag(cov)."
            )
        super()._bind(width)

    def _drawn(self, count: int, steps: int) -> Array:
        draws = self._uniform(count, steps, self.ninputs)
        # Inversion spends exactly one draw on each value, so the count fixes the place in the stream.
        white = ndtri(np.maximum(draws, 2.0**-54, out=draws), out=draws)
        if self._deviation is not None:
            return np.multiply(white, self._deviation, out=white)
        noise = np.empty_like(white)
        self._colouring().run(np.array([count % self._can.period], float), white, np.empty((steps, 0)), noise)
        return noise

    def _colouring(self) -> Stage:
        return Stage(affine, (self.ninputs, self.ninputs, 0), self._table)

    def _warm_up(self) -> None:
        super()._warm_up()
        if self._deviation is None:
            self._colouring().warm_up()


class Dropout(Impairment):
    """Loses values at random, and leaves gaps::

        output[k, i] = NaN with the given probability, else z[k, i]

    Parameters
    ----------
    probability : float, (m,) by channel, or (p, m) by phase and channel
        With one channel, or with `together`, a 1-D sequence is by phase.
    seed : int, optional
        Draws depend on it and on the step count alone. Left out, one is chosen and kept as `seed`.
    together : bool
        Lose whole samples, as packets are lost, instead of each channel by itself.
    """

    _stream = 2

    def __init__(self, probability: ArrayLike, seed: int | None = None, *, together: bool = False) -> None:
        self._chances, self._together = read.finite(probability, "probability").copy(), bool(together)
        read.probabilities(self._chances.ravel() if self._chances.ndim == 2 else probability, "channel")
        super().__init__(seed)
        if together:
            self._chances = read.probabilities(probability, "phase")[:, None]
        elif self._chances.ndim == 2:
            self._bind(self._chances.shape[1])

    def _bind(self, width: int) -> None:
        if not self._together:
            self._chances = read.per_channel(self._chances, "probability", width)
        self._declare(period=len(self._chances))
        super()._bind(width)

    def _drawn(self, count: int, steps: int) -> Array:
        added = np.zeros((steps, self.ninputs))
        lost = np.flatnonzero(self._happens(count, steps, self._chances))
        (added if self._together else added.reshape(-1))[lost] = np.nan
        return added


class RandomDelay(Impairment):
    """Replaces a whole sample by the one before, at random and unmarked::

        output[k] = z[k-1] with the given probability, else z[k]

    The first sample always passes. `RandomDelayFilter` is the estimator for this channel.

    Parameters
    ----------
    probability : float, or (p,) by phase
    seed : int, optional
        Draws depend on it and on the step count alone. Left out, one is chosen and kept as `seed`.
    """

    _stream = 3

    def __init__(self, probability: ArrayLike, seed: int | None = None) -> None:
        self._chances = read.probabilities(probability, "phase")[:, None]
        super().__init__(seed)
        self._declare(period=len(self._chances))
        self._start(np.zeros(0))

    def _bind(self, width: int) -> None:
        super()._bind(width)
        self._start(np.zeros(1 + 2 * width))

    def _drawn(self, count: int, steps: int) -> Array:
        return self._happens(count, steps, self._chances)

    def _last(self, state: Array) -> Array:
        """The last sample, which the state holds as values and then flags for its gaps."""
        values, gaps = state[1:].reshape(2, self.ninputs)
        return np.where(gaps, np.nan, values)

    def _advance(self, state: Array, z: Array, u: Array, out: Array) -> None:
        late = self._drawn(int(state[_COUNT]), len(z))[:, 0].astype(np.intp)
        z.take(np.arange(len(z)) - late, axis=0, out=out, mode="clip")
        if late[0] and state[_COUNT]:
            out[0] = self._last(state)
        gaps = np.isnan(z[-1])
        state[:] = np.concatenate([[state[_COUNT] + len(z)], np.where(gaps, 0.0, z[-1]), gaps])

    def _memory(self) -> int | None:
        return 1

    def _agrees(self, state: Array, other: Array) -> bool:
        lines = (self._last(part)[None] for part in (state, other))
        return state[_COUNT] == other[_COUNT] and alike(*lines)
