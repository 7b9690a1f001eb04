"""What Series and Parallel share: a block whose state is that of its members."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from systems import ModelError
from systems._support import arguments as read
from systems._support.labels import check_order
from systems._support.linalg import Array
from systems._support.tables import carries, read_table

from .._running import samples
from .._running.protocol import Capabilities
from .._running.row_inputs import RowInputs
from .base import BlockBase
from .binding import Flexible
from .signals import with_suffix

Labels = list[str] | None

_LONG_SERIES = 2**18  # values; a longer series gains nothing from company
# Python's own limit on nested calls is not far beyond; passing down a width takes twice as many.
_DEEPEST = 250


class Composite(Flexible):
    """Members that share u and the sample time. The state is theirs, end to end: none is kept here.

    It is worked out from `units`, which may be members or stand for several, so that adding a block to a
    long series does not visit the others again.
    """

    def __init__(self, units: Sequence[BlockBase], members: tuple[BlockBase, ...]) -> None:
        self._members = members
        takers = [block for block in self._given_u(units) if block.ncontrols]
        for block in takers:
            if block.ncontrols != takers[0].ncontrols:
                raise ModelError(
                    f"{takers[0]!r} takes a u of width {takers[0].ncontrols} and {block!r} one of width "
                    f"{block.ncontrols}, but one u goes to both. Give them the same inputs."
                )
        dt = None
        for block in units:
            dt = read.common_dt(dt, block.dt)
        super().__init__(ncontrols=takers[0].ncontrols if takers else 0, dt=dt)
        self._depth: int = max(getattr(b, "_depth", 0) + (not self._absorbs(b)) for b in units)
        deepest = _DEEPEST // 2 if any(block.ninputs is None for block in units) else _DEEPEST
        if self._depth > deepest:
            raise ModelError(
                f"blocks are nested {self._depth} deep, above the limit of {deepest}. Give them all to one "
                "Parallel or Series, as in Parallel(*blocks)."
            )
        with self._tentative():
            self._settle(units, None)
        self._built_sizes = self._sizes
        for block in units:
            vars(block)["_joined"] = True

    @property
    def blocks(self) -> tuple[Any, ...]:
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
    def _state(self) -> Array:  # type: ignore[override]
        return np.concatenate([block._state for block in self._members])

    @property
    def _initial(self) -> Array:  # type: ignore[override]
        return np.concatenate([block._initial for block in self._members])

    def _start(self, state: Array) -> None:
        """The members have started already."""

    def _commit(self, state: Array) -> None:
        for block, part in self._split(state):
            block._commit(part)

    def _absorbs(self, unit: BlockBase) -> bool:
        """Whether `unit` gives its members, and is not one itself."""
        return False

    def _given_u(self, units: Sequence[BlockBase]) -> Sequence[BlockBase]:
        """The units to which the whole passes on its u."""
        return units

    def _connect(self, units: Sequence[BlockBase], width: int | None) -> None:
        """Give the units, and the whole, every width that follows from theirs and that of z."""
        raise NotImplementedError

    def _end_labels(self, units: Sequence[BlockBase]) -> tuple[Labels, Labels]:
        """Those of the input and of the output."""
        raise NotImplementedError

    def _capabilities(self, units: Sequence[BlockBase]) -> Capabilities:
        """Those of the whole. It takes a sample's own phase only if every periodic member does."""
        each = [block._can for block in units]
        period = max(can.period for can in each)
        all_follow = all(can.takes_phase and can.period == period for can in each if can.period > 1)
        noise_widths = {can.noise_width for can in each} - {0}
        return Capabilities(
            period=period,
            calendar=next((can.calendar for can in each if can.calendar is not None), None),
            takes_phase=all_follow and any(can.takes_phase for can in each),
            noise_width=noise_widths.pop() if len(noise_widths) == 1 else 0,
            needs_u=any(can.needs_u for can in each),
            feeds_u=any(can.feeds_u for can in each),
            member_delays=any(can.lead < 0 or can.member_delays for can in each),
            flops=sum(can.flops for can in each),
        )

    def _bind(self, width: int) -> None:
        with self._tentative():
            self._settle(self._members, width)

    def _settle(self, units: Sequence[BlockBase], width: int | None) -> None:
        self._connect(units, width)
        self._can = self._capabilities(units)
        sizes: list[int] = []
        inner = 0
        for block in units:
            whole: Any = self._absorbs(block) and block
            sizes += whole._sizes if whole else [block._state.size]
            inner += whole._inner if whole else block.noutputs or 0
        self._sizes, self._inner, self._slices = sizes, inner, list[slice]()
        inputs, outputs = self._end_labels(units)
        self._bare_labels = outputs
        if inputs and outputs:  # a host that connects by name would feed such an output back in
            outputs = [with_suffix(name, "_hat") if name in inputs else name for name in outputs]
        self._labels = (inputs, shared_labels(self._given_u(units), 1), outputs)

    def _split(self, state: Array) -> list[tuple[Any, Array]]:
        if self.ninputs is None or not self._slices:
            self._slices = _cut([block._state.size for block in self._members])
        return [(block, state[where]) for block, where in zip(self._members, self._slices, strict=True)]

    def _checked(self, value: Any) -> Array:
        state, sizes = read.real(value, "state"), [block._state.size for block in self._members]
        if state.shape != (sum(sizes),):
            sizes = self._built_sizes  # read before the first sample gave the members their widths
            if state.shape != (sum(sizes),):
                return BlockBase._checked(self, value)
        pairs = zip(self._members, _cut(sizes), strict=True)
        return np.concatenate([block._checked(state[where]) for block, where in pairs])

    def _refusal(self, keyword: str) -> Exception:
        if keyword == "times":
            return ModelError(
                "A pipeline cannot take times=. Run the filter by itself, and pass its estimates to the rest."
            )
        if keyword == "R":
            return ModelError(
                "This pipeline cannot take R=. It needs one KalmanFilter of its samples, on a model without "
                "N, with no delay before it. Run the filter by itself."
            )
        return ModelError(
            "This pipeline cannot take phase=. It needs a KalmanFilter, Gain, Output, Predictor, Linear or a "
            "Block with period=, no other periodic block, one period for all, and no delay before any of "
            "them. Run the filter by itself."
        )

    def _noise_labels(self) -> list[str]:
        return next(block._noise_labels() for block in self._members if block._can.noise_width)

    def _enter(self, state: Array, phase: int) -> None:
        for block, part in self._split(state):
            if block._can.takes_phase:
                block._enter(part, phase % block._can.period)

    def _in_turn(self, state: Array, lead: int = 0) -> Iterator[tuple[Any, Array, int]]:
        for block, part in self._split(state):
            yield from block._in_turn(part, lead)

    def _inner_labels(self) -> Labels:
        """The labels that a member wants of z, looking through users' own code."""
        return next(filter(None, map(inner_labels, self._members)), None)

    def _labels_for(self, z: Any) -> list[str]:
        """The inner labels, if z has them all and the code in front keeps their number."""
        if self._labels[0] or not (labels := self._inner_labels()) or not carries(z, labels):
            return self.input_labels
        if self.ninputs is None:
            width = len(labels)
            with suppress(ModelError):  # a table that can be read by position, as a whole, still is
                width = len(read_table(z, "z", every_number=True).names or ()) if np.ndim(z) == 2 else width
            fits = self._can_take(len(labels)) and (width == len(labels) or not self._can_take(width))
        else:
            fits = self.ninputs == len(labels)
        return labels if fits else self.input_labels

    def _can_take(self, width: int) -> bool:
        with suppress(ModelError):
            copy.deepcopy(self)._fix_width(width)
            return True
        return False

    def _holds_sample(self, state: Array) -> bool:
        return any(block._holds_sample(part) for block, part in self._split(state))

    def _warm_up(self) -> None:
        for block in self._members:
            block._warm_up()

    def _advance(self, state: Array, z: Array, u: Array, out: Array) -> None:
        if len(z) == 1:
            return self._through(state, z, u, out)
        values = self.ninputs + u.shape[1] + self._inner
        for rows in samples.spans(len(z), values, self._can.flops):  # inner signals stay in the cache
            try:
                self._through(state, z[rows], u[rows], out[rows])
            except samples.SampleError as error:
                raise error.moved(rows.start) from None

    def _sweep_many(self, state: Array, z: Any, u: Any, out: Array, first: int = 0) -> None:
        # Each member takes many short series at once, since a filter can share its gains among them.
        values = z.shape[1] * (self.ninputs + self.ncontrols + self._inner)
        if values > _LONG_SERIES or isinstance(u, RowInputs):
            return super()._sweep_many(state, z, u, out, first)
        for some in samples.spans(len(z), values // 16, 0, least=1):
            self._through(state, z[some], u[some], out[some], first + some.start)

    def _through(self, state: Array, z: Any, u: Any, out: Array, first: int | None = None) -> None:
        """Pass one chunk through the members; or some whole series, if they count from `first`."""
        raise NotImplementedError

    def _feed(self, block: BlockBase, state: Array, z: Any, u: Any, out: Array, first: int | None) -> None:
        """Run a member, on the columns of u that it takes."""
        r, width = self.ncontrols, u.shape[-1]
        start, stop = (
            0 if block.ncontrols else r,
            width if block._can.takes_phase or block._can.noise_width else r,
        )
        if first is not None:
            return block._sweep_many(state, z, u[..., start:stop], out, first)
        block._advance(state, z, u if stop - start == width else u[:, start:stop].copy(), out)

    def _jump(self, state: Array, steps: int) -> Array:
        return np.concatenate([block._jump(part, steps) for block, part in self._split(state)])

    def _agrees(self, state: Array, other: Array) -> bool:
        pairs = zip(self._split(state), self._split(other), strict=True)
        return all(block._agrees(mine, theirs) for (block, mine), (_, theirs) in pairs)

    def _memories(self) -> list[int] | None:
        found = [block._memory() for block in self._members]
        return None if None in found else found


def _cut(sizes: Sequence[int]) -> list[slice]:
    return [slice(*pair) for pair in pairwise(accumulate(sizes, initial=0))]


def check_units(units: Sequence[Any]) -> None:
    if not units:
        raise ModelError("blocks is empty. Give at least one block.")
    for block in units:
        if not isinstance(block, BlockBase):
            raise ModelError(
                f"Only blocks can be composed, not a {type(block).__name__}. Wrap a function in Function, "
                "a matrix in Gain and a system in Linear, and unpack a list with *."
            )
    # A block that has never been joined to another can be inside no other unit.
    used = [block for block in units if block._members or "_joined" in vars(block)]
    seen: set[int] = set()
    for part in (part for unit in units for part in (unit._parts() if len(used) > 1 else [unit])):
        if id(part) in seen:
            raise ModelError(
                f"The same {part!r} is used twice, and one state cannot serve two places. "
                "Build a second one, or use copy.copy."
            )
        seen.add(id(part))


def give_width(block: BlockBase, width: int, source: Any) -> None:
    """`source` is what feeds it, in words or as a block."""
    if block.ninputs is None:
        block._fix_width(width)
    elif block.ninputs != width:
        source = source if isinstance(source, str) else f"the output of {source!r}"
        raise ModelError(
            f"{block!r} takes {block.ninputs} channels, but {source} has {width}. "
            "Make the widths match, with Select, Gain or Output."
        )


def labels_after(block: BlockBase, labels: Labels) -> Labels:
    check_order(labels, block._labels[0])
    if labels is None and isinstance(block, Composite):
        return block._bare_labels
    return block._labels_after(labels)


def inner_labels(block: BlockBase) -> Labels:
    return block._labels[0] or (block._inner_labels() if isinstance(block, Composite) else None)


def shared_labels(blocks: Sequence[BlockBase], which: int) -> Labels:
    """The labels of a signal that all the blocks get."""
    given = [labels for block in blocks if (labels := block._labels[which])]
    for labels in given:
        check_order(given[0], labels)
    return given[0] if given else None
