"""What a network does to samples: it adds noise, loses them and delays them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from systems import ModelError
from systems._support import arguments as read
from systems._support.linalg import Array, factor

from .._filters.base import counts, foreign_state
from .._kernels.glue import affine
from .._kernels.primitives import tokens
from .glue import Glue, alike, packed, table, unpacked

_COUNT = 0  # the state begins with the number of steps taken


class Channel(Glue):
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

    def _draw(self, state: Array, steps: int, width: int) -> tuple[int, Array]:
        """Move the count on. Return what it was, and (steps, width) uniform draws from [0, 1)."""
        count = int(state[_COUNT])
        state[_COUNT] += steps
        counter, used = divmod(count * width, 4)  # Philox gives four numbers for each value of its counter
        generator = np.random.Generator(np.random.Philox(key=self._key, counter=counter))
        return count, generator.random(used + steps * width)[used:].reshape(steps, width)

    def _happens(self, state: Array, steps: int, chances: Array) -> Any:
        """Events (steps, width) with the given chances, (1 or p, width)."""
        count, draws = self._draw(state, steps, chances.shape[1])
        if len(chances) > 1:
            return draws < chances.take(np.arange(count, count + steps) % len(chances), axis=0)
        return draws < (chances if np.ptp(chances) else chances[0, 0])

    def _checked(self, value: Any) -> Array:
        state = super()._checked(value)
        if not counts(state[_COUNT], 2**53):
            raise foreign_state()
        return state

    def _jump(self, state: Array, steps: int) -> Array:
        moved = state.copy()
        moved[_COUNT] += steps
        return moved


class Noise(Channel):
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
        F = factor(read.covariance(read.square(given, "cov"), "cov"))
        super().__init__(seed)
        self._deviation = F.item() if given.ndim == 0 else None
        self._table = table(np.zeros(F.shape[:2]), F.mT)
        if given.ndim > 1:
            super()._bind(F.shape[1])

    def _bind(self, width: int) -> None:
        if self._deviation is None and width != 1:
            raise ModelError(
                f"cov is 1-D, which means one channel by phase, but z has {width} channels. "
                "For a variance in each channel, use np.diag(cov)."
            )
        super()._bind(width)

    def _advance(self, state: Array, z: Array, u: Array, out: Array) -> None:
        count, draws = self._draw(state, *z.shape)
        # Inversion spends exactly one draw on each value, so the count fixes the place in the stream.
        white = ndtri(np.maximum(draws, 2.0**-54, out=draws), out=draws)
        if self._deviation is None:
            sizes = tokens(len(z), self.ninputs, self.ninputs)
            affine(*sizes, self._table, count % len(self._table), white, u, out)
        else:
            np.multiply(white, self._deviation, out=out)
        out += z


class Dropout(Channel):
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
        super()._bind(width)

    def _advance(self, state: Array, z: Array, u: Array, out: Array) -> None:
        lost = self._happens(state, len(z), self._chances)
        out[:] = z
        (out if self._together else out.reshape(-1))[np.flatnonzero(lost)] = np.nan


class RandomDelay(Channel):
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
        self._start(np.zeros(0))

    def _bind(self, width: int) -> None:
        super()._bind(width)
        self._start(np.zeros(1 + 2 * width))

    def _checked(self, value: Any) -> Array:
        return Glue._checked(self, value) if self.ninputs is None else super()._checked(value)

    def _advance(self, state: Array, z: Array, u: Array, out: Array) -> None:
        if not len(z):
            return
        started = state[_COUNT] > 0
        late = self._happens(state, len(z), self._chances)[:, 0]
        z.take(np.arange(len(z)) - late, axis=0, out=out, mode="clip")
        if late[0] and started:
            out[0] = unpacked(state[1:], self.ninputs)
        state[1:] = packed(z[-1])

    def _memory(self) -> int | None:
        return 1

    def _agrees(self, state: Array, other: Array) -> bool:
        lines = (unpacked(part[1:], self.ninputs) for part in (state, other))
        return state[_COUNT] == other[_COUNT] and alike(*lines)
