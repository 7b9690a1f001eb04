"""What Series and Parallel share: a block whose state is that of its members."""

import re
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from systems import ModelError
from systems._support import arguments as read
from systems._support.arguments import common_dt
from systems._support.columns import check_order
from systems._support.linalg import Array

from .._running import samples
from .binding import Flexible, parts, tentative
from .block import Block

Labels = list[str] | None

_LONG_SERIES = 2**18  # values; a longer series gains nothing from company


class Composite(Flexible):
    """Members that share u and the sample time. The state is theirs, end to end: none is kept here."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self._members = tuple(blocks)
        _check_members(self._members)
        takers = [block for block in blocks if block.ncontrols]
        for block in takers:
            if block.ncontrols != takers[0].ncontrols:
                raise ModelError(
                    f"{takers[0]!r} takes a u of width {takers[0].ncontrols} and {block!r} one of width "
                    f"{block.ncontrols}, but one u goes to both. Give them the same inputs."
                )
        dt = None
        for block in blocks:
            dt = common_dt(dt, block.dt)
        super().__init__(ncontrols=takers[0].ncontrols if takers else 0, dt=dt)
        self._needs_u = any(block._needs_u for block in blocks)
        self._feeds_u = any(block._feeds_u for block in blocks)
        with tentative(*blocks):
            self._connect(None)
            self._settle()
        self._built_slices = self._slices

    @property
    def blocks(self) -> tuple[Block, ...]:
        """The members themselves, not copies: they move when the whole does."""
        return self._members

    def reset(self) -> None:
        """Reset every member."""
        for block in self._members:
            block.reset()

    def __repr__(self) -> str:
        members = "".join(f"\n{block!r}" for block in self._members).replace("\n", "\n  ")
        return f"{super().__repr__()[:-1]}{members}>"

    @property
    def _state(self) -> Array:
        return np.concatenate([block._state for block in self._members])

    @_state.setter
    def _state(self, state: Array) -> None:
        for block, part in self._split(state):
            block._state = part.copy()

    @property
    def _initial(self) -> Array:  # type: ignore[override]
        return np.concatenate([block._initial for block in self._members])

    def _start(self, state: Array) -> None:
        """The members have started already."""

    def _connect(self, width: int | None) -> None:
        """Give the members, and the whole, every width that follows from theirs and that of z."""
        raise NotImplementedError

    def _input_labels(self) -> Labels:
        raise NotImplementedError

    def _bind(self, width: int) -> None:
        with tentative(self):
            self._connect(width)
            self._settle()

    def _settle(self) -> None:
        members = self._members
        self._slices = self._cut()
        self._flops = sum(block._flops for block in members)
        self._values = (self.ninputs or 0) + self.ncontrols + sum(block.noutputs or 0 for block in members)
        inputs, outputs = self._input_labels(), self._labels_after(None)
        if inputs and outputs:  # a host that connects by name would feed such an output back in
            outputs = [
                re.sub(r"(?=(\[\d+\])?$)", "_hat" * (name in inputs), name, count=1) for name in outputs
            ]
        self._labels = (inputs, shared_labels(members, 1), outputs)

    def _cut(self) -> list[slice]:
        edges = accumulate((block._state.size for block in self._members), initial=0)
        return [slice(*pair) for pair in pairwise(edges)]

    def _split(self, state: Array) -> list[tuple[Block, Array]]:
        slices = self._cut() if self.ninputs is None else self._slices
        return [(block, state[where]) for block, where in zip(self._members, slices, strict=True)]

    def _checked(self, value: Any) -> Array:
        state, slices = read.real(value, "state"), self._cut()
        if state.shape != (slices[-1].stop,):
            slices = self._built_slices  # read before the first sample gave the members their widths
            if state.shape != (slices[-1].stop,):
                return Block._checked(self, value)
        pairs = zip(self._members, slices, strict=True)
        return np.concatenate([block._checked(state[where]) for block, where in pairs])

    def _advance(self, state: Array, z: Array, u: Array, out: Array) -> None:
        if len(z) == 1:
            return self._through(state, z, u, out)
        for rows in samples.spans(len(z), self._values, self._flops):  # inner signals stay in the cache
            try:
                self._through(state, z[rows], u[rows], out[rows])
            except samples.SampleError as error:
                raise error.moved(rows.start) from None

    def _sweep_many(self, state: Array, z: Any, u: Any, out: Array, first: int = 0) -> None:
        # Each member takes many short series at once, since a filter can share its gains among them.
        values = z.shape[1] * self._values
        if values > _LONG_SERIES:
            return super()._sweep_many(state, z, u, out, first)
        for some in samples.spans(len(z), values // 16, 0, least=1):
            self._through(state, z[some], u[some], out[some], first + some.start)

    def _through(self, state: Array, z: Any, u: Any, out: Array, first: int | None = None) -> None:
        """Pass one chunk through the members; or some whole series, if they count from `first`."""
        raise NotImplementedError

    def _jump(self, state: Array, steps: int) -> Array:
        return np.concatenate([block._jump(part, steps) for block, part in self._split(state)])

    def _agrees(self, state: Array, other: Array) -> bool:
        pairs = zip(self._split(state), self._split(other), strict=True)
        return all(block._agrees(mine, theirs) for (block, mine), (_, theirs) in pairs)

    def _memories(self) -> list[int] | None:
        found = [memory(block) for block in self._members]
        return None if None in found else [steps or 0 for steps in found]


def memory(block: Block) -> int | None:
    """The block's `_memory`. One without a state has none, whoever wrote it."""
    return block._memory() if block._state.size else 0


def _check_members(blocks: tuple[Block, ...]) -> None:
    if not blocks:
        raise ModelError("blocks is empty. Give at least one block.")
    for block in blocks:
        if not isinstance(block, Block):
            raise ModelError(
                f"Only blocks can be composed, not a {type(block).__name__}. Wrap a function in Function, "
                "a matrix in Gain and a system in Linear, and unpack a list with *."
            )
    seen: set[int] = set()
    for part in (part for block in blocks for part in parts(block)):
        if id(part) in seen:
            raise ModelError(
                f"The same {part!r} is used twice, and one state cannot serve two places. "
                "Build a second one, or use copy.copy."
            )
        seen.add(id(part))


def shared_labels(blocks: tuple[Block, ...], which: int) -> Labels:
    """The labels of a signal that all the blocks get."""
    given = [labels for block in blocks if (labels := block._labels[which])]
    for labels in given:
        check_order(given[0], labels)
    return given[0] if given else None
