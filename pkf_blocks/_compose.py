"""Blocks made of blocks."""

import re
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from systems import ModelError
from systems import _arguments as read
from systems._builders import common_dt
from systems._linalg import Array

from . import _samples as samples
from ._binding import Flexible, keeps_width, parts, tentative
from ._block import Block
from ._kernels.glue import gather

Labels = list[str] | None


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
        self._labels = (inputs, _shared(members, 1), outputs)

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
        for rows in samples.spans(0, len(z), self._values, self._flops):  # inner signals stay in the cache
            try:
                self._through(state, z[rows], u[rows], out[rows])
            except samples.SampleError as error:
                raise error.moved(rows.start) from None

    def _sweep_many(self, state: Array, z: Any, u: Any, out: Array, first: int = 0) -> None:
        # Each member takes many short series at once, since a filter can share its gains among them.
        values = z.shape[1] * self._values
        if values > _LONG_SERIES:
            return super()._sweep_many(state, z, u, out, first)
        for some in samples.spans(0, len(z), values // 16, 0, least=1):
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


class Series(Composite):
    """Blocks in a row, each fed the output of the one before. ``a >> b`` builds one::

        output[k] = blocks[-1](... blocks[1](blocks[0](z[k], u[k]), u[k]) ..., u[k])

    An output that would have the label of an input gets ``_hat`` added, as in ``y_hat[0]``.

    Parameters
    ----------
    *blocks : Block
        Different instances, with matching widths and sample times. u goes to each that takes one.
        A Series among them gives its members.

    Attributes
    ----------
    blocks : tuple of Block
    """

    def __init__(self, *blocks: Block) -> None:
        super().__init__(
            [part for block in blocks for part in (block.blocks if type(block) is Series else [block])]
        )
        self._transparent = all(keeps_width(block) for block in self._members)

    def _connect(self, width: int | None) -> None:
        members = self._members
        if width is not None:
            _feed(members[0], width, "z")
        for before, after in reversed(list(pairwise(members))):
            if before.ninputs is None and after.ninputs is not None and keeps_width(before):
                before._bind(after.ninputs)
        for before, after in pairwise(members):
            if before.noutputs is not None:
                _feed(after, before.noutputs, f"the output of {before!r}")
        self.ninputs, self.noutputs = members[0].ninputs, members[-1].noutputs

    def _input_labels(self) -> Labels:
        return next((b._labels[0] for b in self._members if not getattr(b, "_transparent", False)), None)

    def _labels_after(self, labels: Labels) -> Labels:
        for block in self._members:
            labels = _after(block, labels)
        return labels

    def _through(self, state: Array, z: Any, u: Any, out: Array, first: int | None = None) -> None:
        for i, (block, part) in enumerate(self._split(state)):
            result = out if block is self._members[-1] else np.empty((*z.shape[:-1], block.noutputs))
            try:
                _call(block, part, z, u, result, first)
            except samples.SampleError as error:
                name, place, problem = error.args
                if i and name == "z":
                    source, target = (type(member).__name__ for member in self._members[i - 1 : i + 1])
                    problem += f" (Here z is what {source} passes to {target}.)"
                raise samples.SampleError(name, place, problem) from None
            z = result

    def _memory(self) -> int | None:
        found = self._memories()
        return None if found is None else sum(found)


class Parallel(Composite):
    """Blocks side by side. Each gets the same z and u, and their outputs are stacked::

        output[k] = [blocks[0](z[k], u[k]), blocks[1](z[k], u[k]), ...]

    Where output labels would repeat, those of block i get the prefix ``b{i}_``.

    Parameters
    ----------
    *blocks : Block
        Different instances, with one input width and sample time.

    Attributes
    ----------
    blocks : tuple of Block
    """

    def __init__(self, *blocks: Block) -> None:
        super().__init__(blocks)

    def _connect(self, width: int | None) -> None:
        source = "z"
        for block in self._members:
            if width is None and block.ninputs is not None:
                width, source = block.ninputs, f"the z that it shares with {block!r}"
        if width is not None:
            for block in self._members:
                _feed(block, width, source)
        widths = [block.noutputs for block in self._members]
        self.ninputs, self.noutputs = width, None if None in widths else sum(widths)

    def _input_labels(self) -> Labels:
        return _shared(self._members, 0)

    def _labels_after(self, labels: Labels) -> Labels:
        groups = [_after(block, labels) for block in self._members]
        if not any(groups) or self.noutputs is None:
            return None
        named = [group or block.output_labels for group, block in zip(groups, self._members, strict=True)]
        clash = len({label for group in named for label in group}) < self.noutputs
        return [f"b{i}_" * clash + label for i, group in enumerate(named) for label in group]

    def _through(self, state: Array, z: Any, u: Any, out: Array, first: int | None = None) -> None:
        rows, column = int(np.prod(z.shape[:-1])), 0
        for block, part in self._split(state):
            width = block.noutputs
            result = np.empty((*z.shape[:-1], width))
            _call(block, part, z, u, result, first)
            gather(result.reshape(rows, width), np.arange(width), out.reshape(rows, self.noutputs), column)
            column += width

    def _memory(self) -> int | None:
        found = self._memories()
        return None if found is None else max(found)


_LONG_SERIES = 2**18  # values; a longer series gains nothing from company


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


def _feed(block: Block, width: int, source: str) -> None:
    if block.ninputs is None:
        block._bind(width)
    elif block.ninputs != width:
        raise ModelError(
            f"{block!r} takes {block.ninputs} channels, but {source} has {width}. "
            "Make the widths match, with Select, Gain or Output."
        )


def _call(block: Block, state: Array, z: Any, u: Any, out: Array, first: int | None) -> None:
    known = u if block.ncontrols else np.empty((*z.shape[:-1], 0))
    if first is None:
        block._advance(state, z, known, out)
    else:
        block._sweep_many(state, z, known, out, first)


def _after(block: Block, labels: Labels) -> Labels:
    return block._labels_after(labels) if isinstance(block, Flexible) else block._labels[2]


def _shared(blocks: tuple[Block, ...], which: int) -> Labels:
    """The labels of a signal that all the blocks get."""
    given = [labels for block in blocks if (labels := block._labels[which])]
    for labels in given:
        if labels != given[0] and sorted(labels) == sorted(given[0]):
            raise ModelError(
                f"One signal goes to blocks that want its channels in different orders, {given[0]} and "
                f"{labels}. List them in one order in both models."
            )
    return given[0] if given else None
